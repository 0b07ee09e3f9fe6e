"""Choosing some of the saved records, by their groups and windows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.group_types import TEXT, key_as_group
from beam_sketches.ingest.conditions import Condition, conditions_of
from beam_sketches.ingest.groups import cells_of, columns_of, meeting, texts_for
from beam_sketches.ingest.times import parse_time
from beam_sketches.model import arrays
from beam_sketches.model.errors import UsageError
from beam_sketches.model.notices import note
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.runs import run_bounds
from beam_sketches.model.times.zones import time_text
from beam_sketches.store.description import Description
from beam_sketches.store.names import Window
from beam_sketches.store.scopes import column_of


class Selection(NamedTuple):
    """The records of `only` some groups, whose windows lie from `since` to `until`. None takes all.

    The times are as the user gave them, since one with no offset is in the zone of the file that is read.
    """

    since: Any = None
    until: Any = None
    only: frozenset[str] | None = None
    #: The conditions that a record's group must also meet.
    where: tuple[Condition, ...] = ()

    @property
    def limits_time(self) -> bool:
        """Whether it has a `since` or an `until`."""
        return self.since is not None or self.until is not None


EVERYTHING = Selection()


#: A range with no bounds, which holds even the events that have no time.
ALL_TIMES = Window(NO_TIME, 2**63 - 1)


class TimeRange:
    """A selection's times in microseconds, as they are read in a `zone`."""

    def __init__(self, selection: Selection, zone: str | None) -> None:
        since = ALL_TIMES.start if selection.since is None else parse_time(selection.since, zone)
        until = ALL_TIMES.end if selection.until is None else parse_time(selection.until, zone)
        if since >= until:
            raise UsageError("--since must be before --until")
        self.bounds = Window(since, until)
        self.zone = zone

    def touches(self, start: int, end: int) -> bool:
        """Whether any of a window lies in the range."""
        return self.bounds.start < end and start < self.bounds.end

    def contains(self, start: int, end: int) -> bool:
        """Whether all of a window lies in the range."""
        return self.bounds.start <= start and end <= self.bounds.end


def selection_of(since: Any, until: Any, only: Iterable[Any] | None, where: Iterable[str] = ()) -> Selection:
    """The selection that a user's arguments give, checked. `only` has keys of any type."""
    if isinstance(only, str | bytes):
        raise TypeError(f"only takes a list of groups, such as [{only!r:.80}]")
    groups = None
    if only is not None:
        groups = frozenset(group for group, _types in map(key_as_group, only))
    selection = Selection(since, until, groups, conditions_of(where))
    TimeRange(selection, zone=None)  # which refuses times that make no range
    return selection


class ScopeFilter:
    """A selection as it applies to the file at `path`, which has a description."""

    def __init__(self, selection: Selection, path: str, description: Description) -> None:
        zone = description.counting.time_zone
        self._width = len(description.groups)
        self._is_typed = [kind != TEXT for kind in description.group_types]
        places = description.places_of([condition.column for condition in selection.where], "--where", path)
        self._conditions = list(zip(places, selection.where, strict=True))
        self._only = selection.only
        self._path = path
        self._zone = zone
        self._range = TimeRange(selection, zone) if selection.limits_time else None

    def cells(self, columns: int) -> dict[int, set[str]]:
        """By its place among so many group columns, the only texts that a selected record can have there."""
        cells_by_place = {
            place: texts_for(condition, self._is_typed[place])
            for place, condition in self._conditions
            if not condition.is_negated
        }
        if self._only is None:
            return cells_by_place
        rows = [
            cells for cells in (cells_of(group, columns) for group in self._only) if len(cells) == columns
        ]
        return {place: {cells[place] for cells in rows} for place in range(columns)} | cells_by_place

    def places_in(self, scopes: pa.Table) -> np.ndarray:
        """The places of the selected scopes. A window that the times cut is left out, with a note."""
        places = np.arange(len(scopes))
        if self._only is not None:
            if not column_of(scopes, "has_group").all():
                raise UsageError(f"--only chooses groups, and {self._path} was saved without --group")
            wanted_groups = arrays.text_of(self._only)
            places = np.flatnonzero(arrays.flags(pc.is_in(arrays.single(scopes["group"]), wanted_groups)))
        if self._conditions:
            columns = columns_of(arrays.single(scopes["group"]), self._width)
            for place, condition in self._conditions:
                places = places[meeting(condition, columns[place], self._is_typed[place])[places]]
        if self._range is None or not len(places):
            return places
        starts = column_of(scopes, "start")[places]
        ends = column_of(scopes, "end")[places]
        bounds = run_bounds(starts, ends)
        windows = zip(starts[bounds[:-1]].tolist(), ends[bounds[:-1]].tolist(), strict=True)
        is_taken = [self._takes_window(self._range, start, end) for start, end in windows]
        return places[np.repeat(np.array(is_taken, bool), np.diff(bounds))]

    def _takes_window(self, times: TimeRange, start: int, end: int) -> bool:
        if NO_TIME in (start, end):
            raise UsageError(
                f"--since and --until choose windows, and {self._path} was saved without --window"
            )
        if times.contains(start, end):
            return True
        if times.touches(start, end):
            start_text = time_text(start, self._zone)
            end_text = time_text(end, self._zone)
            note(f"the window from {start_text} to {end_text} lies partly outside, and is left out")
        return False
