"""Groups and windows with few events, whose sketches are built together, as columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.small import SmallLanes
from beam_sketches.model import arrays
from beam_sketches.model.batch import Batch
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.adding import DealtEvents, continued, from_events
from beam_sketches.store.index import ABSENT
from beam_sketches.store.records import ExactRecords, exact_records, records_in, sketches_of
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope, table_of_scopes


class Earlier(NamedTuple):
    """The sketches of an earlier run, for a scope that has no new events."""

    scope: Scope
    sketches: list[Sketch]


class ColumnBuilder:
    """Builds the small scopes of one run, and keeps track of which of its `earlier` records were used."""

    def __init__(self, plan: Plan, earlier: SavedSketches) -> None:
        self.small = SmallLanes(plan)
        self._earlier = earlier
        self._is_used = np.zeros(len(earlier), bool)

    def has_earlier(self, scopes: pa.Table) -> np.ndarray:
        """Which of some scopes have earlier sketches."""
        return self._places_of(scopes) != ABSENT

    def _places_of(self, scopes: pa.Table) -> np.ndarray:
        if not self._earlier:
            return np.full(len(scopes), ABSENT)
        return self._earlier.index.places_of(scopes)

    def take_earlier(self, scope: Scope) -> list[Sketch] | None:
        """A scope's earlier sketches, if it has any."""
        places = self._places_of(table_of_scopes([scope]))
        if places[0] == ABSENT:
            return None
        self._is_used[places] = True
        ((_, stored),) = records_in([self._earlier.take(places)])
        return self._earlier.opened(stored)

    def new(self, scopes: pa.Table, dealt: DealtEvents) -> ExactRecords:
        """The sketches of small scopes that have no earlier ones."""
        return ExactRecords(scopes, [from_events(template, dealt) for template in self.small.templates])

    def build(
        self, scopes: pa.Table, events: Batch, owners: np.ndarray, is_chosen: np.ndarray
    ) -> tuple[ExactRecords | None, np.ndarray]:
        """The sketches of the chosen scopes, which are small; and which scopes those turned out to be.

        `owners` has the place of each event's scope. One whose earlier sketches are large is left out.
        """
        places = self._places_of(scopes)
        resumed = np.flatnonzero(is_chosen & (places != ABSENT))
        earlier = self._small_earlier(resumed, places)
        is_built = is_chosen.copy()
        is_built[resumed] = False
        is_built[earlier.places] = True
        if not is_built.any():
            return None, is_built
        self._is_used[places[earlier.places]] = True

        numbers = np.cumsum(is_built) - 1
        if not is_built.all():
            rows = np.flatnonzero(is_built[owners])
            events = events[rows]
            owners = numbers[owners[rows]]
            scopes = scopes.take(arrays.as_array(np.flatnonzero(is_built)))
        dealt = DealtEvents(events, owners, len(scopes))
        if not len(earlier.places):
            return self.new(scopes, dealt), is_built
        columns = [continued(column, numbers[earlier.places], dealt) for column in earlier.columns]
        return ExactRecords(scopes, columns), is_built

    def _small_earlier(self, resumed: np.ndarray, places: np.ndarray) -> sets.ExactSets:
        """The earlier sketches of some scopes, where those are small. Their places are the scopes' own."""
        if not len(resumed):
            return sets.NO_SETS
        resumed = resumed[np.argsort(places[resumed])]
        # Large records are not even read, so that the others fit in memory.
        resumed = resumed[self._earlier.index.sizes[places[resumed]] <= self.small.most_stored_bytes]
        if not len(resumed):
            return sets.NO_SETS
        exact = sets.exact_among(sketches_of(self._earlier.take(places[resumed])), self.small.templates)
        has_room = np.ones(len(exact.places), bool)
        for column in exact.columns:
            has_room &= self.small.have_room(column)
        exact = exact.take(np.flatnonzero(has_room))
        return exact._replace(places=resumed[exact.places])

    def unused(self) -> Iterator[ExactRecords | Earlier]:
        """The earlier records that no scope has gone on from."""
        first = 0
        for batch in self._earlier.batches():
            rows = np.flatnonzero(~self._is_used[first : first + len(batch)])
            first += len(batch)
            records = batch.take(arrays.as_array(rows))
            exact = sets.NO_SETS
            if len(records) >= sets.FEWEST:
                exact = sets.exact_among(sketches_of(records), self.small.templates)
            if len(exact.places):
                yield exact_records(records, exact)
            others = records.take(arrays.as_array(np.delete(np.arange(len(records)), exact.places)))
            for scope, stored in records_in([others]):
                yield Earlier(scope, self._earlier.opened(stored))
