"""The span of a shard's insertion times, which sets how few bits one of them takes when stored."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from beam_sketches.jit import inlined
from beam_sketches.jit.instructions import bit_length
from beam_sketches.model.quantities import MAX_TIME, MICROS
from beam_sketches.sketches.common.packing import pack_all, unpack
from beam_sketches.sketches.stored import require

#: The most that `Timeline.numbers` take when stored.
NUMBER_BYTES = 24

SCALARS = np.dtype(
    [
        ("earliest", "i8"),
        ("latest", "i8"),
        ("tick", "i8"),  # a power of ten that divides every time; 0 before the first
        ("shuffled", "i8"),  # whether any time came after a later one
        ("stamp_bits", "i8"),
    ],
    align=True,
)


@inlined
def observe(line: Any, time: int) -> None:
    """Take note of an insertion's time."""
    if line.tick == 0:
        line.earliest, line.latest, line.tick = time, time, MICROS
    line.shuffled |= time < line.latest
    while time % line.tick:
        line.tick //= 10
    line.earliest, line.latest = min(line.earliest, time), max(line.latest, time)
    line.stamp_bits = bit_length((line.latest - line.earliest) // line.tick) + 1


class Timeline:
    """The scalars, and the stored form of times that lie on them."""

    def __init__(self) -> None:
        self.scalars = np.zeros(1, SCALARS)

    def numbers(self) -> list[int]:
        return self.scalars.view(np.int64)[:4].tolist()

    def load(self, numbers: list[int]) -> None:
        earliest, latest, tick, _ = numbers
        require(
            -MAX_TIME <= earliest <= latest <= MAX_TIME and tick in (0, *(10**n for n in range(7))),
            "the times",
        )
        self.scalars[0] = (*numbers, ((latest - earliest) // tick).bit_length() + 1 if tick else 0)

    def pack(self, parts: Iterable[np.ndarray]) -> bytes:
        earliest, _, tick, _, bits = self.scalars[0].item()
        return pack_all(((times - earliest) // max(tick, 1) for times in parts), max(bits - 1, 0))

    def unpack(self, data: bytes, count: int) -> np.ndarray:
        earliest, _, tick, _, bits = self.scalars[0].item()
        require(tick or not count, "times without a timeline")
        return unpack(data, count, max(bits - 1, 0)) * tick + earliest


def joined(lines: Sequence[Timeline]) -> Timeline:
    """A timeline that all the times of these lie on, in no order."""
    whole, used = Timeline(), [line.numbers() for line in lines if line.scalars["tick"].item()]
    if used:
        earliest, latest, ticks, shuffled = zip(*used, strict=True)
        whole.load([min(earliest), max(latest), min(ticks), int(len(used) > 1 or shuffled[0])])
    return whole
