"""Events parted by group and by window. Times are microseconds."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from beam_sketches.formats.reading import FileChunk
from beam_sketches.model import arrays
from beam_sketches.model.batch import constant
from beam_sketches.model.groups import Groups
from beam_sketches.model.runs import bounds_of
from beam_sketches.model.times.spans import Step, end_of, start_of
from beam_sketches.store.scopes import table_of_columns

#: Some rows of a batch: their numbers, or a slice if they are neighbours.
Rows = np.ndarray | slice


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different values in the order in which they come, and each row's place among them."""
    if values.min() == values.max():
        return values[:1], constant(len(values), 0)
    coded = arrays.as_array(np.ascontiguousarray(values)).dictionary_encode()
    return arrays.numbers_of(coded.dictionary), arrays.numbers_of(coded.indices).astype(np.int64)


class Parts:
    """Splits at least one event into a part for each group and window, numbered in the order met.

    With no groups, all have the group number 0. With no windows, all have the start 0.
    """

    def __init__(self, times: np.ndarray, groups: np.ndarray | None, window: Step | None) -> None:
        zeros = constant(len(times), 0)
        starts, window_numbers = _numbered(start_of(window, times) if window else zeros)
        pairs = zeros if groups is None else groups
        if len(starts) > 1:
            pairs = pairs * len(starts) + window_numbers
        different_pairs, owners = _numbered(pairs)
        #: The number of each event's part.
        self.owners = owners
        #: Each part's group, the start of its window, and how many events it has.
        self.groups = different_pairs // len(starts)
        self.starts = starts[different_pairs % len(starts)]
        self.sizes = np.bincount(owners)

    def __len__(self) -> int:
        return len(self.sizes)

    def rows(self, part: int) -> Rows:
        """The rows of one part, in their order."""
        first = int(self._bounds[part])
        stop = int(self._bounds[part + 1])
        return slice(first, stop) if self._order is None else self._order[first:stop]

    @cached_property
    def _bounds(self) -> np.ndarray:
        return bounds_of(self.sizes)

    @cached_property
    def _order(self) -> np.ndarray | None:
        """The rows part after part; or None, if they are so already."""
        if np.all(self.owners[1:] >= self.owners[:-1]):
            return None
        # NumPy sorts numbers of one or two bytes by counting them.
        return np.argsort(self.owners.astype(np.min_scalar_type(len(self))), kind="stable")


def scopes_of(parts: Parts, groups: Groups | None, window: Step | None) -> pa.Table:
    """The parts' scopes, as `SCOPES`. `groups` has numbered them, if there are any."""
    names = None if groups is None else groups.names.take(arrays.as_array(parts.groups))
    if not window:
        return table_of_columns(len(parts), names)
    return table_of_columns(len(parts), names, parts.starts, end_of(window, parts.starts))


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
    parts = Parts(times, groups, window)
    for part in np.lexsort((parts.starts, parts.groups)).tolist():
        start = int(parts.starts[part]) if window else None
        yield int(parts.groups[part]), start, parts.rows(part)


def partition(chunk: FileChunk, window: Step | None) -> Iterator[tuple[str | None, int | None, Rows]]:
    """As `split_rows`, with each group by its name, which is None if the chunk has no groups."""
    groups = Groups()
    numbers = None if chunk.groups is None else groups.numbers(chunk.groups)
    names = groups.names.to_pylist()
    for number, start, rows in split_rows(chunk.batch.time, numbers, window):
        name = None if numbers is None else names[number]
        yield name, start, rows
