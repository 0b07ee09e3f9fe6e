"""The saved records that `query` answers from, sorted on disk by the result that each is for."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from beam_sketches.formats.temporary import SortedDiskMap
from beam_sketches.model.errors import InputError
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description, require_alike
from beam_sketches.store.files import files_in, reading
from beam_sketches.store.scopes import Scope, overlapping, time_as_key, time_from_key
from beam_sketches.store.selection import Selection

_MOST_PAIRS_WARNED_OF = 5


class Entry(NamedTuple):
    """The key that a record is sorted by. A time that a record does not have is `NO_TIME`."""

    #: These two are the same for all the records of one union.
    union_time: int
    union_part: int | str
    group: str
    start: int
    end: int
    #: The place of the record's file or store among those that the user named.
    file: int
    #: Tells apart records that are otherwise the same.
    number: int


class _Kind(NamedTuple):
    has_group: bool
    has_window: bool


class SelectedRecords:
    """The selected records of some files and stores. `union` is as the flag has it."""

    def __init__(self, paths: Sequence[str], selection: Selection, union: str | None) -> None:
        self.paths = paths
        self._union = union
        self._stored = SortedDiskMap(len(Entry._fields), "sort the sketches")
        self._path_by_kind: dict[_Kind, str] = {}
        #: A warning for each of the first few pairs of files in which `by_result` has met the same events.
        self.counted_twice: dict[tuple[int, int], str] = {}
        self.description = self._read(selection)
        self._has_groups = any(kind.has_group for kind in self._path_by_kind)

    def _read(self, selection: Selection) -> Description:
        """Take in the records, and return the description that their files share."""
        of_all_files = []
        of_files_with_records = {}
        for place, path in enumerate(self.paths):
            for file in files_in(path, selection):
                with reading(file, selection) as (description, records):
                    of_all_files.append(description)
                    for scope, sketches in records:
                        of_files_with_records[file.path] = description
                        self._path_by_kind[_Kind(scope.group is not None, scope.start is not None)] = path
                        self._stored[self._entry(scope, place)] = sketches
        if len(self._path_by_kind) > 1:
            paths = list(self._path_by_kind.values())
            raise InputError(f"{paths[0]} and {paths[1]} differ in whether they have groups or windows")
        return require_alike(of_files_with_records) if of_files_with_records else of_all_files[0]

    def _entry(self, scope: Scope, file: int) -> Entry:
        group = scope.group or ""
        start = time_as_key(scope.start)
        end = time_as_key(scope.end)
        union_time = 0
        union_part: int | str = 0
        if self._union == "time":
            union_part = group
        elif self._union != "all":
            union_time = end
            union_part = start
        return Entry(union_time, union_part, group, start, end, file, number=len(self._stored))

    def __len__(self) -> int:
        return len(self._stored)

    def __iter__(self) -> Iterator[Entry]:
        return map(Entry._make, self._stored)

    def sketches(self, entry: Entry) -> list[Sketch]:
        """A record's sketches, opened anew."""
        with naming(self.paths[entry.file]):
            return [from_bytes(data) for data in self._stored[entry]]

    def scope(self, group: str, start: int, end: int) -> Scope:
        """The scope of a result, from the fields of its entries."""
        has_group = self._has_groups and self._union not in ("groups", "all")
        return Scope(group if has_group else None, time_from_key(start), time_from_key(end))

    def by_result(self, keep_last: bool) -> Iterator[Iterable[Entry]]:
        """The records of each result. With `keep_last`, none whose whole window later files cover."""
        for _, entries in groupby(self, lambda entry: (entry.union_time, entry.union_part)):
            kept = self._kept(entries, keep_last)
            if self._union:
                yield kept
            else:
                yield from ([entry] for entry in kept)

    def _kept(self, entries: Iterable[Entry], keep_last: bool) -> Iterator[Entry]:
        """The entries that count. Where a union of them would count events twice, a warning is kept."""
        for _, same_group in groupby(entries, lambda entry: entry.group):
            by_time = list(same_group)
            if keep_last:
                by_time = _not_covered_by_later_files(by_time)
            if self._union and len(by_time) > 1:
                if by_time[0].start == NO_TIME:
                    self._look_for_copies(by_time)
                else:
                    self._look_for_overlaps(by_time, keep_last)
            yield from by_time

    def _look_for_copies(self, entries: list[Entry]) -> None:
        first_by_content: dict[tuple[int, ...], Entry] = {}
        for entry in entries:
            content = tuple(map(hash, self._stored[entry]))
            first = first_by_content.setdefault(content, entry)
            if first is not entry:
                self._keep_warning(first, entry, "hold the same sketches, and both are counted")

    def _look_for_overlaps(self, by_time: list[Entry], keep_last: bool) -> None:
        zone = self.description.counting.time_zone
        for earlier, later in overlapping(by_time):
            start = time_text(later.start, zone)
            end = time_text(min(earlier.end, later.end), zone)
            if keep_last or earlier.file == later.file:
                remedy = "choose windows that do not overlap"
            else:
                remedy = "--keep-last uses only the file that is named last"
            fault = f"both cover {start} to {end}, so the same events may count twice; {remedy}"
            self._keep_warning(earlier, later, fault)

    def _keep_warning(self, entry: Entry, other: Entry, fault: str) -> None:
        first, second = sorted([entry.file, other.file])
        if first == second:
            subject = f"two windows of {self.paths[first]}"
        else:
            subject = f"{self.paths[first]} and {self.paths[second]}"
        if len(self.counted_twice) < _MOST_PAIRS_WARNED_OF:
            self.counted_twice.setdefault((first, second), f"{subject} {fault}")


def _not_covered_by_later_files(by_time: list[Entry]) -> list[Entry]:
    """Of one group's records, those whose window the files named after their own do not wholly cover."""
    # Only records that overlap need to be compared, so they are first cut into runs at each gap.
    runs: list[list[Entry]] = []
    reached = NO_TIME
    for entry in by_time:
        if entry.start >= reached:
            runs.append([])
        runs[-1].append(entry)
        reached = max(reached, entry.end)
    return [entry for run in runs for entry in run if not _is_covered(entry, run)]


def _is_covered(entry: Entry, by_time: list[Entry]) -> bool:
    """Whether the windows of later files, laid end to end, reach from the entry's start to its end."""
    if entry.end == NO_TIME:
        return False
    reached = entry.start
    for other in by_time:
        if other.file > entry.file and other.start <= reached:
            reached = max(reached, other.end)
    return reached >= entry.end
