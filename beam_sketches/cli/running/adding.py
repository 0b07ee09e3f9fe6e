"""The saved records that `query` answers from, sorted on disk by the result that each is for."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from beam_sketches.cli.messages import say
from beam_sketches.formats.temporary import SortedDiskMap
from beam_sketches.model.errors import InputError
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.store.files import parts_in, reading
from beam_sketches.store.records import Description, Scope, Selection, naming, require_alike


class Entry(NamedTuple):
    """A record's key. Those of one union have the same first two fields. Absent times are `NO_TIME`."""

    result_time: int
    result_part: int | str
    group: str
    start: int
    end: int
    file: int
    number: int


class Chosen:
    """The selected records of some files and stores. `union` is as the flag has it."""

    def __init__(self, paths: Sequence[str], selection: Selection, union: str | None) -> None:
        self.paths, self._union, self._shelf = (
            paths,
            union,
            SortedDiskMap(len(Entry._fields), "sort the sketches"),
        )
        kinds, every, filled = (
            dict[tuple[bool, bool], str](),
            dict[str, Description](),
            dict[str, Description](),
        )
        for file, path in enumerate(paths):
            for part in parts_in(path, selection):
                with reading(part, selection) as (every[part.path], records):
                    for scope, sketches in records:
                        kinds[scope.group is None, scope.start is None], filled[part.path] = (
                            path,
                            every[part.path],
                        )
                        self._shelf[self._entry(scope, file)] = sketches
        if len(kinds) > 1:
            one, other, *_ = kinds.values()
            raise InputError(f"{one} and {other} differ in whether they have groups or windows")
        self._grouped = not next(iter(kinds), (True, True))[0]
        self.description = require_alike(filled) if filled else next(iter(every.values()))
        self._said: set[tuple[int, int]] = set()

    def _entry(self, scope: Scope, file: int) -> Entry:
        group, start, end = scope.group or "", *(NO_TIME if time is None else time for time in scope[1:])
        results: dict[str | None, tuple[int, int | str]] = {
            None: (end, start),
            "groups": (end, start),
            "time": (0, group),
            "all": (0, 0),
        }
        return Entry(*results[self._union], group, start, end, file, len(self._shelf))

    def __len__(self) -> int:
        return len(self._shelf)

    def __iter__(self) -> Iterator[Entry]:
        return map(Entry._make, self._shelf)

    def sketches(self, entry: Entry) -> list[Sketch]:
        """A record's sketches, opened anew."""
        with naming(self.paths[entry.file]):
            return [*map(from_bytes, self._shelf[entry])]

    def scope(self, group: str | None, start: int, end: int) -> Scope:
        """The scope of an entry's fields."""
        return Scope(
            group if self._grouped else None, *(None if time == NO_TIME else time for time in (start, end))
        )

    def by_result(self, keep_last: bool) -> Iterator[Iterable[Entry]]:
        """The records of each result. With `keep_last`, none that later files cover the whole time of."""
        for _, entries in groupby(self, lambda entry: entry[:2]):
            groups = ([*some] for _, some in groupby(entries, lambda entry: entry.group))
            kept = (
                entry
                for some in groups
                for entry in self._checked(_uncovered(some) if keep_last else some, keep_last)
            )
            yield from [kept] if self._union else ([entry] for entry in kept)

    def _checked(self, entries: list[Entry], keep_last: bool) -> list[Entry]:
        """One group's records by time, with a warning where a union of them would count a span twice."""
        furthest, copies = entries[0], dict[tuple[int, ...], Entry]()
        for entry in entries[1:] if self._union and entries[0].start != NO_TIME else ():
            if entry.start < furthest.end:
                self._warn(furthest, entry, self._overlap(furthest, entry, keep_last))
            furthest = max(furthest, entry, key=lambda one: one.end)
        for entry in entries if self._union and entries[1:] and entries[0].start == NO_TIME else ():
            if (first := copies.setdefault(tuple(map(hash, self._shelf[entry])), entry)) is not entry:
                self._warn(first, entry, "hold the same sketches, and both are counted")
        return entries

    def _overlap(self, one: Entry, other: Entry, keep_last: bool) -> str:
        start, end = (
            time_text(time, self.description.counting.time_zone)
            for time in (other.start, min(one.end, other.end))
        )
        remedy = (
            "choose windows that do not overlap"
            if keep_last or one.file == other.file
            else "--keep-last uses only the file that is named last"
        )
        return f"both cover {start} to {end}, so the same events may count twice; {remedy}"

    def _warn(self, one: Entry, other: Entry, what: str) -> None:
        """Once for each pair of files, and for the first few pairs."""
        pair = min(one.file, other.file), max(one.file, other.file)
        if pair not in self._said and len(self._said) < 5:
            self._said.add(pair)
            names = " and ".join(self.paths[file] for file in pair)
            say(f"warning: {names if pair[0] != pair[1] else 'two windows of ' + self.paths[pair[0]]} {what}")


def _uncovered(entries: list[Entry]) -> list[Entry]:
    """Of one group's records by time, those whose window the later files do not wholly cover."""
    runs, reached = list[list[Entry]](), NO_TIME
    for entry in entries:  # only records that overlap need to be compared
        runs += [[]] if entry.start >= reached else []
        runs[-1].append(entry)
        reached = max(reached, entry.end)
    return [entry for run in runs for entry in run if not _is_covered(entry, run)]


def _is_covered(entry: Entry, others: list[Entry]) -> bool:
    reached = entry.start
    for other in others:
        if other.file > entry.file and other.start <= reached:
            reached = max(reached, other.end)
    return reached >= entry.end > NO_TIME
