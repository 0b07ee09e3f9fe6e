"""Events parted by group and by window. Times are microseconds."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from beam_sketches.formats.reading import FileChunk
from beam_sketches.model.times.spans import Step, start_of

#: Some rows of a batch: their numbers, or a slice if they are neighbours.
Rows = np.ndarray | slice


class Groups:
    """Numbers the groups in the order in which they are met. `names` has each number's group."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}

    def numbers(self, column: pa.Array) -> np.ndarray:
        """The number of each group in an Arrow array."""
        coded = column.dictionary_encode()
        numbers = np.fromiter(map(self.number, coded.dictionary.to_pylist()), np.int64)
        return numbers.take(coded.indices.to_numpy())

    def number(self, name: str) -> int:
        """The number of one group, which is the next free one if the group is new."""
        number = self._numbers.get(name)
        if number is None:
            number = len(self.names)
            self._numbers[name] = number
            self.names.append(name)
        return number


def run_bounds(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where each run of rows that are equal in both columns begins, and where the last one ends."""
    changes = (first[1:] != first[:-1]) | (second[1:] != second[:-1])
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(first)]])


def split_rows(
    times: np.ndarray, groups: np.ndarray | None, window: Step | None
) -> Iterator[tuple[int, int | None, Rows]]:
    """For each group and window that has events: the group's number, the window's start, and the rows.

    The rows keep their order. With no groups the number is 0, and with no windows the start is None.
    """
    if not len(times):
        return
    if groups is None and window is None:
        yield 0, None, slice(None)
        return
    if groups is None:
        groups = np.zeros(len(times), np.int64)
    starts = start_of(window, times) if window else np.zeros(len(times), np.int64)
    order = None
    if not _is_sorted(groups, starts):
        order = np.lexsort((starts, groups))
        groups = groups[order]
        starts = starts[order]
    for begin, end in pairwise(run_bounds(groups, starts).tolist()):
        start = int(starts[begin]) if window else None
        rows = slice(begin, end) if order is None else order[begin:end]
        yield int(groups[begin]), start, rows


def _is_sorted(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether rows are in the order of the first column, and where that is equal, of the second."""
    steps = np.diff(first)
    return not np.any(np.where(steps != 0, steps, np.diff(second)) < 0)


def partition(chunk: FileChunk, window: Step | None) -> Iterator[tuple[str | None, int | None, Rows]]:
    """As `split_rows`, with each group by its name, which is None if the chunk has no groups."""
    groups = Groups()
    numbers = None if chunk.groups is None else groups.numbers(chunk.groups)
    for number, start, rows in split_rows(chunk.batch.time, numbers, window):
        name = None if numbers is None else groups.names[number]
        yield name, start, rows
