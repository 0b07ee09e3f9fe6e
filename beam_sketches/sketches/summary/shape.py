"""How one shard of a `Summary` shares out its bytes."""

from functools import lru_cache
from typing import NamedTuple

from beam_sketches.sketches.common import prefilter
from beam_sketches.sketches.common.packing import COLUMN_BYTES, KeyCode
from beam_sketches.sketches.summary.codec import Columns

_PREFILTER_SHARE = 0.16
#: The most that a table takes beyond its rows and the prefilter's cells.
_OVERHEAD_BYTES = 16 + prefilter.NUMBER_BYTES + len(Columns._fields) * COLUMN_BYTES
_TYPICAL_ROW_BITS = 40
_LEAST_KEY_BITS = 44
_MOST_KEY_BITS = 62
#: The bits that a key has beyond twice those of the expected number of rows.
_EXTRA_KEY_BITS = 14


class SummaryShape(NamedTuple):
    """The sizes that are stored with a table."""

    #: How many of a hash's leading bits make its key.
    key_bits: int
    #: The keys' code suits about 2**spread rows.
    spread: int
    #: The prefilter's number of columns.
    width: int
    #: The bits that rows may take.
    bits: int


def prefilter_width(budget: int) -> int:
    """The number of columns that the prefilter's share of so many bytes has room for."""
    return int(budget * _PREFILTER_SHARE) // prefilter.BYTES_PER_COLUMN


@lru_cache(maxsize=64)
def shape_for(budget: int, key_bits: int = 0, width: int = 0) -> SummaryShape:
    """The shape for so many bytes. `key_bits` and `width` follow from the budget, unless they are given."""
    width = width or prefilter_width(budget)
    bits = 8 * (budget - width * prefilter.BYTES_PER_COLUMN - _OVERHEAD_BYTES)
    expected_rows = bits // _TYPICAL_ROW_BITS
    if not key_bits:
        # Keys are long enough that two of a full table's are equal with probability under 2**-15.
        key_bits = 2 * expected_rows.bit_length() + _EXTRA_KEY_BITS
        key_bits = min(max(key_bits, _LEAST_KEY_BITS), _MOST_KEY_BITS)
    code = KeyCode.expecting(key_bits, expected_rows)
    return SummaryShape(key_bits=code.bits, spread=code.spread, width=width, bits=bits - code.fixed)
