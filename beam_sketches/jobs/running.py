"""`query --every`: running and rolling results, from the sum of each group's records in each tick.

The groups whose sums are all exact move on together, as columns. From its first sum that is not, a group has
a `RollingUnion` of its own. As in `report`, a group has results from its first tick to its last.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from beam_sketches.bounded.replay import MOST_TICKS
from beam_sketches.jobs.answering import Sums
from beam_sketches.jobs.roll_up import RollUp
from beam_sketches.jobs.selected import SelectedRecords
from beam_sketches.model import arrays
from beam_sketches.model.errors import UsageError
from beam_sketches.model.groups import Groups
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.runs import run_bounds
from beam_sketches.model.times.spans import bounds_from, length_of, step_text
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.sketches.many.sliding import moved, spread
from beam_sketches.sketches.many.unions import as_objects
from beam_sketches.sketches.rolling import RollingUnion
from beam_sketches.store.scopes import column_of, table_of_columns


class _Part(NamedTuple):
    """Some of the sums of one tick, each known by its group's number."""

    tick: int
    exact: sets.ExactSets
    others: dict[int, list[Sketch]]


class _Tick(NamedTuple):
    """The exact sums of a tick, in columns that have a sketch for every group."""

    end: int
    columns: list[ExactColumn]


class Running:
    """The results of one job. Its groups are numbered in the order of their text."""

    def __init__(self, records: SelectedRecords, roll_up: RollUp, memory: int | None) -> None:
        self._roll_up = roll_up
        self._memory = memory
        spans = records.target_spans()
        self._names = arrays.single(spans["group"])
        self._groups = Groups()
        self._groups.numbers(self._names)
        self._first_ticks = column_of(spans, "first")
        self._last_ticks = column_of(spans, "last")
        self._has_groups = records.results_have_groups
        #: The sums of the ticks that are retained, and those ticks if any is ever dropped.
        self._sums: list[ExactColumn] = []
        self._retained: deque[_Tick] = deque()
        self._empty: list[ExactColumn] = []
        self._unions: dict[int, RollingUnion] = {}
        self._is_exact = np.ones(len(self._names), bool)

    def results(self, all_sums: Iterable[Sums]) -> Iterator[Sums]:
        """The results of each tick, from sums that are in order of their ticks and groups."""
        by_tick = groupby((part for sums in all_sums for part in self._parts_of(sums)), attrgetter("tick"))
        coming = next(by_tick, None)
        for tick in self._ticks():
            parts: list[_Part] = []
            if coming and coming[0] == tick:
                parts = list(coming[1])
                coming = next(by_tick, None)
            self._move_to(tick, parts)
            yield self._result_at(tick)

    def _ticks(self) -> Iterator[int]:
        step = self._roll_up.step
        assert step is not None
        first = int(self._first_ticks.min())
        last = int(self._last_ticks.max())
        count = (last - first) // length_of(step)
        if count > MOST_TICKS:
            raise UsageError(
                f"--every {step_text(step)} would give {count:,} results; the limit is {MOST_TICKS:,}"
            )
        return bounds_from(step, first, last + 1)

    def _parts_of(self, sums: Sums) -> Iterator[_Part]:
        """A batch's sums, tick by tick."""
        ticks = column_of(sums.scopes, "end")
        numbers = self._groups.find(arrays.single(sums.scopes["group"]))
        exact, others = sums.opened
        for first, stop in pairwise(run_bounds(ticks).tolist()):
            own = exact.take(np.flatnonzero((first <= exact.places) & (exact.places < stop)))
            objects = {int(numbers[place]): others[place]() for place in others if first <= place < stop}
            yield _Part(int(ticks[first]), own._replace(places=numbers[own.places]), objects)

    def _move_to(self, tick: int, parts: list[_Part]) -> None:
        since = self._roll_up.retained_since(tick)
        objects: dict[int, list[Sketch]] = {}
        exact_parts = []
        for part in parts:
            objects |= part.others
            if len(part.exact.places):
                exact_parts.append(self._that_stay_exact(part.exact, objects))
        for number, sketches in objects.items():
            self._union_of(number, tick, since != NO_TIME).add(tick, sketches)
        for union in self._unions.values():
            union.drop_through(since)
        if not self._sums:
            return

        added = self._spread([part for part in exact_parts if len(part.places)])
        taken = self._empty
        if self._retained and self._retained[0].end <= since:
            taken = self._retained.popleft().columns
        if since != NO_TIME:
            self._retained.append(_Tick(tick, added))
        self._sums = list(map(moved, self._sums, added, taken))

    def _that_stay_exact(self, exact: sets.ExactSets, objects: dict[int, list[Sketch]]) -> sets.ExactSets:
        """The sums that the columns can take. The others are added to the `objects`."""
        if not self._sums:
            no_places = np.zeros(0, np.int64)
            self._empty = [
                spread(column.take(no_places), no_places, len(self._names)) for column in exact.columns
            ]
            self._sums = self._empty
        stays = self._is_exact[exact.places] & sets.can_be_added(self._sums, exact.columns)
        for place in np.flatnonzero(~stays).tolist():
            objects[int(exact.places[place])] = as_objects(exact.columns, place)
        return exact.take(np.flatnonzero(stays))

    def _spread(self, parts: list[sets.ExactSets]) -> list[ExactColumn]:
        if not parts:
            return self._empty
        places = np.concatenate([part.places for part in parts])
        by_family = zip(*(part.columns for part in parts), strict=True)
        return [spread(ExactColumn.concat(columns), places, len(self._names)) for columns in by_family]

    def _union_of(self, number: int, tick: int, ever_drops: bool) -> RollingUnion:
        """A group's union. A new one takes over what the columns have of the group."""
        if number not in self._unions:
            union = RollingUnion(self._memory, ever_drops)
            earlier = self._retained if ever_drops else [_Tick(tick, self._sums)]
            for end, columns in earlier:
                if columns and any(counts[number] for counts in columns[0].tallies().values()):
                    union.add(end, as_objects(columns, number))
            self._unions[number] = union
            self._is_exact[number] = False
        return self._unions[number]

    def _result_at(self, tick: int) -> Sums:
        numbers = np.flatnonzero((self._first_ticks <= tick) & (tick <= self._last_ticks))
        is_exact = self._is_exact[numbers]
        exact = sets.NO_SETS
        if is_exact.any():
            exact = sets.ExactSets(
                np.flatnonzero(is_exact), [sums.take(numbers[is_exact]) for sums in self._sums]
            )
        others: dict[int, Callable[[], list[Sketch]]] = {}
        for place in np.flatnonzero(~is_exact).tolist():
            number = int(numbers[place])
            others[place] = partial(list, self._unions[number].result())
            if tick == self._last_ticks[number]:
                del self._unions[number]
        groups = self._names.take(arrays.as_array(numbers)) if self._has_groups else None
        scopes = table_of_columns(len(numbers), groups, ends=np.full(len(numbers), tick))
        scopes = scopes.append_column("file", arrays.as_array(np.zeros(len(numbers), np.int64)))
        return Sums(scopes, sets.Opened(exact, others))
