"""Events parted by group and by window. Times are microseconds."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketches.formats.reading import FileChunk
from beam_sketches.model.times.spans import Step, start_of

Rows = np.ndarray | slice


class Groups:
    """Numbers the groups in the order in which they are met. `names` has each number's group."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}

    def numbers(self, column: Any) -> np.ndarray:
        """The number of each group in an Arrow array."""
        coded = column.dictionary_encode()
        numbers = np.fromiter(map(self.number, coded.dictionary.to_pylist()), np.int64)
        return numbers.take(coded.indices.to_numpy())

    def number(self, name: str) -> int:
        """The number of one group."""
        if (number := self._numbers.setdefault(name, len(self.names))) == len(self.names):
            self.names.append(name)
        return number


def run_bounds(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where each run of rows that are equal in both columns begins, and where the last one ends."""
    changes = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(first)]])


def parts(
    times: np.ndarray, groups: np.ndarray | None, window: Step | None
) -> Iterator[tuple[int, int | None, Rows]]:
    """Each part's group number, the start of its window and its rows, which keep their order."""
    if not len(times):
        return
    if groups is None and window is None:
        yield 0, None, slice(None)
        return
    groups = np.zeros(len(times), np.int64) if groups is None else groups
    starts = start_of(window, times) if window else np.zeros(len(times), np.int64)
    rows, steps = None, (np.diff(groups), np.diff(starts))
    if np.any(np.where(steps[0] != 0, *steps) < 0):
        rows = np.lexsort((starts, groups))
        groups, starts = groups[rows], starts[rows]
    for begin, end in pairwise(run_bounds(groups, starts).tolist()):
        start = int(starts[begin]) if window else None
        yield int(groups[begin]), start, slice(begin, end) if rows is None else rows[begin:end]


def partition(chunk: FileChunk, window: Step | None) -> Iterator[tuple[str | None, int | None, Rows]]:
    """As `parts`, with the groups by name."""
    groups = Groups()
    numbers = None if chunk.groups is None else groups.numbers(chunk.groups)
    for number, start, rows in parts(chunk.batch.time, numbers, window):
        yield None if numbers is None else groups.names[number], start, rows
