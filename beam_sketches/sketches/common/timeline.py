"""The span of a shard's insertion times, which sets how few bits one of them takes when stored.

A time is stored as its number of ticks since the earliest.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import inlined
from beam_sketches.jit.instructions import bit_length
from beam_sketches.model.quantities import MAX_TIME, MICROS
from beam_sketches.sketches.common.packing import pack_all, unpack
from beam_sketches.sketches.stored import require

#: The most that `Timeline.numbers` take when stored.
NUMBER_BYTES = 24
_VALID_TICKS = (0, 1, 10, 100, 1_000, 10_000, 100_000, MICROS)

SCALARS = np.dtype(
    [
        ("earliest", "i8"),
        ("latest", "i8"),
        ("tick", "i8"),  # a power of ten that divides every time; 0 before the first
        ("shuffled", "i8"),  # whether any time came after a later one
        ("stamp_bits", "i8"),  # the most that one stored time takes
    ],
    align=True,
)


class _Span(NamedTuple):
    """The scalars that are stored, in their stored order."""

    earliest: int
    latest: int
    tick: int
    shuffled: int


@inlined
def observe(timeline: Any, time: int) -> None:
    """Take note of an insertion's time in a record of `SCALARS`."""
    if timeline.tick == 0:
        timeline.earliest = time
        timeline.latest = time
        timeline.tick = MICROS
    timeline.shuffled |= time < timeline.latest
    while time % timeline.tick:
        timeline.tick //= 10
    timeline.earliest = min(timeline.earliest, time)
    timeline.latest = max(timeline.latest, time)
    timeline.stamp_bits = bit_length((timeline.latest - timeline.earliest) // timeline.tick) + 1


class Timeline:
    """The scalars, and the stored form of times that lie within their span."""

    def __init__(self) -> None:
        self.scalars = np.zeros(1, SCALARS)

    def _span(self) -> _Span:
        return _Span._make(self.scalars[name].item() for name in _Span._fields)

    @property
    def _code_order(self) -> int:
        """The order of the exponential-Golomb code in which every time takes `stamp_bits`."""
        return max(self.scalars["stamp_bits"].item() - 1, 0)

    def numbers(self) -> list[int]:
        """The scalars as they are stored."""
        return list(self._span())

    def load(self, numbers: list[int]) -> None:
        """The inverse of `numbers`."""
        span = _Span(*numbers)
        require(
            -MAX_TIME <= span.earliest <= span.latest <= MAX_TIME and span.tick in _VALID_TICKS, "the times"
        )
        stamp_bits = 0
        if span.tick:
            ticks = (span.latest - span.earliest) // span.tick
            stamp_bits = ticks.bit_length() + 1
        self.scalars[0] = (*span, stamp_bits)

    def pack(self, parts: Iterable[np.ndarray]) -> bytes:
        """The stored form of some arrays of times, end to end."""
        span = self._span()
        ticks = ((times - span.earliest) // max(span.tick, 1) for times in parts)
        return pack_all(ticks, self._code_order)

    def unpack(self, data: bytes, count: int) -> np.ndarray:
        """The inverse of `pack`, for so many times."""
        span = self._span()
        require(span.tick or not count, "times without a timeline")
        return unpack(data, count, self._code_order) * span.tick + span.earliest


def joined(timelines: Sequence[Timeline]) -> Timeline:
    """A timeline that spans all of these. The times of several are taken to be out of order."""
    spans = [timeline._span() for timeline in timelines if timeline.scalars["tick"].item()]
    whole = Timeline()
    if spans:
        joined_span = _Span(
            earliest=min(span.earliest for span in spans),
            latest=max(span.latest for span in spans),
            tick=min(span.tick for span in spans),
            shuffled=1 if len(spans) > 1 else spans[0].shuffled,
        )
        whole.load(list(joined_span))
    return whole
