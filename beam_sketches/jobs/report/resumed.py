"""What a run must know of the sketches that it resumes, found in one pass over them."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches import engine
from beam_sketches.sketches.many import sets
from beam_sketches.store.checks import naming
from beam_sketches.store.records import sketches_of
from beam_sketches.store.saved import SavedSketches


class Resumed(NamedTuple):
    """The saved records, and what their sketches say."""

    saved: SavedSketches
    #: For each record in order, the time of its last event, and whether it has had any forgets.
    last_times: np.ndarray
    has_forgets: np.ndarray
    #: How many events they have had in all.
    events: int
    #: The different lists of parameters that the records' sketches have.
    parameters: list[list[dict[str, Any]]]


class _Survey:
    """Gathers the fields of a `Resumed`, batch by batch."""

    def __init__(self) -> None:
        self.last_times = [np.zeros(0, np.int64)]
        self.has_forgets = [np.zeros(0, bool)]
        self.events = 0
        self.parameters: list[list[dict[str, Any]]] = []

    def look_at(self, records: pa.Table) -> None:
        last_times = np.full(len(records), NO_TIME)
        has_forgets = np.zeros(len(records), bool)
        (places, columns), others = sets.opened(sketches_of(records))
        if columns:
            tallies = columns[0].tallies()
            last_times[places] = np.max([column.totals["last_time"] for column in columns], axis=0)
            has_forgets[places] = tallies["forgets"] > 0
            self.events += sum(sum(counts.tolist()) for counts in tallies.values())
            self._note_parameters([column.template.empty for column in columns])
        for place, open_sketches in others.items():
            sketches = open_sketches()
            last_times[place] = engine.last_time(sketches)
            has_forgets[place] = engine.tally(sketches[0]).forgets > 0
            self.events += sketches[0].events
            self._note_parameters(sketches)
        self.last_times.append(last_times)
        self.has_forgets.append(has_forgets)

    def _note_parameters(self, sketches: list[Any]) -> None:
        parameters = list(map(engine.parameters, sketches))
        if parameters not in self.parameters:
            self.parameters.append(parameters)


def survey(saved: SavedSketches) -> Resumed:
    """Look at all the records."""
    found = _Survey()
    with naming(saved.path):
        for records in saved.batches():
            found.look_at(records)
    last_times = np.concatenate(found.last_times)
    return Resumed(saved, last_times, np.concatenate(found.has_forgets), found.events, found.parameters)
