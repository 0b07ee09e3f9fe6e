"""The union of the last few sets of sketches, at a cost that does not depend on how many those are.

A union cannot be taken apart. So the sets are a queue of two stacks: the newer ones with their sum, and the
older ones each with the sum of itself and those after it. A result is the union of one sum from each.
"""

from collections.abc import Sequence
from typing import NamedTuple

from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.union import union_each


class _Entry(NamedTuple):
    end: int
    sketches: Sequence[Sketch]


class RollingUnion:
    """Each sum is thinned to `memory`, or else to that of the largest set so far."""

    def __init__(self, memory: int | None, ever_drops: bool) -> None:
        self._memory = memory
        self._ever_drops = ever_drops
        self._largest: list[Sketch] = []
        self._newer: list[_Entry] = []
        self._sum_of_newer: list[Sequence[Sketch]] = []
        #: The oldest is last.
        self._older: list[_Entry] = []

    def _union(self, sets: Sequence[Sequence[Sketch]]) -> list[Sketch]:
        return union_each(sets, self._memory or [sketch.memory for sketch in self._largest])

    def add(self, end: int, sketches: Sequence[Sketch]) -> None:
        """Take the set of the time before `end`, which is later than all before."""
        pairs = zip(self._largest or sketches, sketches, strict=False)
        self._largest = [max(pair, key=lambda sketch: sketch.memory)._empty() for pair in pairs]
        self._sum_of_newer = [self._union([*self._sum_of_newer, sketches])]
        if self._ever_drops:
            self._newer.append(_Entry(end, sketches))

    def drop_through(self, time: int) -> None:
        """Let go of the sets that end at this time or before."""
        if self._newer and self._newer[0].end <= time:
            self._older = []
            later: list[Sequence[Sketch]] = []
            for entry in reversed(self._newer):
                if entry.end > time:
                    later = [self._union([entry.sketches, *later])]
                    self._older.append(_Entry(entry.end, later[0]))
            self._newer = []
            self._sum_of_newer = []
        while self._older and self._older[-1].end <= time:
            self._older.pop()

    def result(self) -> list[Sketch]:
        """New sketches of all the sets that are held. There has been at least one."""
        sums = [entry.sketches for entry in self._older[-1:]] + self._sum_of_newer
        return self._union(sums or [self._largest])
