"""What a table of counters is for, and the sizes that follow from that."""

from functools import lru_cache
from typing import NamedTuple

from beam_sketches.sketches.common import prefilter, timeline
from beam_sketches.sketches.common.packing import KeyCode
from beam_sketches.sketches.counters import codec
from beam_sketches.sketches.counters.layout import KEY_BITS

_TYPICAL_ROW_BYTES = 10


class CounterSpec(NamedTuple):
    """What a table is for."""

    #: The bytes that the stored table may take.
    budget: int
    #: The prefilter's share of the bytes. Until the first overflow, rows use them too.
    prefilter_share: float
    #: The share of the rows that is kept for an exact sample of the items.
    theta_share: float = 0.0
    #: Whether rows keep their items' text.
    named: bool = False
    #: Whether rows keep the times of their insertions.
    history: bool = False
    #: Above 0, items are scaled for lp sampling.
    p: float = 0.0


class CounterShape(NamedTuple):
    """The sizes that are stored with a table."""

    #: The keys' code suits about 2**spread rows.
    spread: int
    #: The prefilter's number of columns.
    width: int
    #: The bits that rows may take before the prefilter opens.
    bits: int


@lru_cache(maxsize=64)
def shape_for(spec: CounterSpec, width: int = 0) -> CounterShape:
    """The shape that a spec gives. A union's prefilter is no wider than its parts' `width`."""
    room = spec.budget - codec.OVERHEAD_BYTES
    if spec.history:
        room -= timeline.NUMBER_BYTES
    expected_rows = int(room * (1 - spec.prefilter_share)) // _TYPICAL_ROW_BYTES
    code = KeyCode.expecting(KEY_BITS, expected_rows)
    widest = int(room * spec.prefilter_share) // prefilter.BYTES_PER_COLUMN
    return CounterShape(spread=code.spread, width=min(width or widest, widest), bits=8 * room - code.fixed)
