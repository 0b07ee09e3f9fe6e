"""Records of one result and one group whose windows overlap, so that a union may count events twice."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.zones import time_text
from beam_sketches.store.scopes import bounds_of_equal, column_of, overlapping

_MOST_PAIRS_WARNED_OF = 5


class Entry(NamedTuple):
    """What is compared of a record. A time that it does not have is `NO_TIME`."""

    start: int
    end: int
    #: The place of the record's file or store among those that the user named.
    file: int
    #: Tells apart records that are otherwise the same.
    number: int
    #: A hash of its sketches, if it has no window.
    content: int


class OverlapFinder:
    """Takes sorted batches that have the columns of an `Entry`, and finds the runs that have an overlap.

    A run is the records that agree in the columns `keys`. They are sorted by their starts.
    """

    def __init__(self, keys: Sequence[str]) -> None:
        self._keys = keys
        #: The last run so far, which the next batch may continue.
        self._unfinished: list[pa.Table] = []

    def add(self, batch: pa.Table) -> Iterator[list[Entry]]:
        """Those runs with an overlap that end before this batch does."""
        columns = list(dict.fromkeys([*self._keys, *Entry._fields]))
        table = pa.concat_tables([*self._unfinished, batch.select(columns)]).combine_chunks()
        bounds = bounds_of_equal(table, self._keys)
        self._unfinished = [table[bounds[-2] :]]
        return _with_overlap(table, bounds[:-1])

    def finish(self) -> Iterator[list[Entry]]:
        """The last run, if it has an overlap."""
        for table in self._unfinished:
            yield from _with_overlap(table, np.array([0, len(table)]))


def _with_overlap(table: pa.Table, bounds: np.ndarray) -> Iterator[list[Entry]]:
    """If any two windows of a run overlap, so do two neighbours. Records with no window always do."""
    starts = column_of(table, "start")[1:]
    overlaps_next = (starts < column_of(table, "end")[:-1]) | (starts == NO_TIME)
    overlaps_next = np.append(overlaps_next, False)[: bounds[-1]]
    overlaps_next[bounds[1:] - 1] = False
    columns = [column_of(table, name) for name in Entry._fields]
    for run in np.unique(bounds.searchsorted(np.flatnonzero(overlaps_next), "right") - 1).tolist():
        rows = slice(bounds[run], bounds[run + 1])
        yield list(map(Entry, *(column[rows].tolist() for column in columns)))


class DoubleCounts:
    """Keeps a warning for each of the first few pairs of files that a union meets the same events in."""

    def __init__(self, paths: Sequence[str], zone: str | None, keep_last: bool) -> None:
        self._paths = paths
        self._zone = zone
        self._keep_last = keep_last
        self.warnings: dict[tuple[int, int], str] = {}

    def look_at(self, by_time: list[Entry]) -> None:
        """Look at one group's parts of one union."""
        if by_time[0].start == NO_TIME:
            self._look_for_copies(by_time)
        else:
            self._look_for_overlaps(by_time)

    def _look_for_copies(self, entries: list[Entry]) -> None:
        first_by_content: dict[int, Entry] = {}
        for entry in entries:
            first = first_by_content.setdefault(entry.content, entry)
            if first is not entry:
                self._keep_warning(first, entry, "hold the same sketches, and both are counted")

    def _look_for_overlaps(self, by_time: list[Entry]) -> None:
        for earlier, later in overlapping(by_time):
            start = time_text(later.start, self._zone)
            end = time_text(min(earlier.end, later.end), self._zone)
            if self._keep_last or earlier.file == later.file:
                remedy = "choose windows that do not overlap"
            else:
                remedy = "--keep-last uses only the file that is named last"
            fault = f"both cover {start} to {end}, so the same events may count twice; {remedy}"
            self._keep_warning(earlier, later, fault)

    def _keep_warning(self, entry: Entry, other: Entry, fault: str) -> None:
        first, second = sorted([entry.file, other.file])
        if first == second:
            subject = f"two windows of {self._paths[first]}"
        else:
            subject = f"{self._paths[first]} and {self._paths[second]}"
        if len(self.warnings) < _MOST_PAIRS_WARNED_OF:
            self.warnings.setdefault((first, second), f"{subject} {fault}")


def covered_by_later_files(by_time: list[Entry]) -> list[Entry]:
    """Of one group's records, those whose window the files named after their own wholly cover."""
    # Only records that overlap need to be compared, so they are first cut into runs at each gap.
    runs: list[list[Entry]] = []
    reached = NO_TIME
    for entry in by_time:
        if entry.start >= reached:
            runs.append([])
        runs[-1].append(entry)
        reached = max(reached, entry.end)
    return [entry for run in runs for entry in run if _is_covered(entry, run)]


def _is_covered(entry: Entry, by_time: list[Entry]) -> bool:
    """Whether the windows of later files, laid end to end, reach from the entry's start to its end."""
    if entry.end == NO_TIME:
        return False
    reached = entry.start
    for other in by_time:
        if other.file > entry.file and other.start <= reached:
            reached = max(reached, other.end)
    return reached >= entry.end
