"""One shard of a `CompactSampler`: arrays of a fixed size, and the text of each trial's candidate."""

from typing import NamedTuple

import numpy as np

from beam_sketches.sketches.common.packing import COLUMN_BYTES
from beam_sketches.sketches.compact import loop
from beam_sketches.sketches.compact.finders import FINDER, can_run
from beam_sketches.sketches.linear.stable import Projections, projection_bytes
from beam_sketches.sketches.shard import ShardEvents, State
from beam_sketches.sketches.stored import Stored, require

#: A draw's probability needs F_p, which these few p-stable projections estimate (paper §3.6).
_PROJECTIONS = 64
#: The size of a candidate's text, and the kind of its item.
_LABEL = np.dtype([("size", "<u4"), ("kind", "u1")])
#: An item's kind is stored modulo this. The text itself tells a composite from a string.
_STORED_KINDS = 3
_CELL_BYTES = 8
#: The stored columns: those of `_Columns`, and three of the projections.
_COLUMN_COUNT = 8
_NO_EVENT = -1


class _Columns(NamedTuple):
    """The first stored columns. Those of the projections follow."""

    trials: bytes
    cells: bytes
    finders: bytes
    labels: bytes
    text: bytes


class Run(NamedTuple):
    """What some insertions did to the trials."""

    #: How many came before the one that the run stopped after; all of them if it did not stop.
    events_before_stop: int
    #: For each trial, the last event that gave it a new candidate, or -1.
    candidate_events: np.ndarray


class Trials(State):
    """For each trial: its F2 tracker and its candidate, its CountSketch, and its finders."""

    def __init__(self, count: int, p: float, finder_kind: int) -> None:
        self.p = p
        self.finder_kind = finder_kind
        self.trials = np.zeros(count, loop.TRIAL)
        self.cells = np.zeros((count, loop.ROWS, loop.WIDTH))
        self.finders = np.zeros((count, loop.GROUPS), FINDER)
        #: The text and the kind of each candidate's item. Plain pairs are much the quickest to copy.
        self.names = [(b"", 0)] * count
        # With no exact table and no buffer, the projections have a fixed size too.
        self.projections = Projections(exact_items=-1, p=p, buckets=1, projections=_PROJECTIONS)
        self.projections.buffer_items = 0

    @staticmethod
    def size(count: int, p: float) -> int:
        """The stored bytes of so many trials, apart from text."""
        cell_bytes = _CELL_BYTES * loop.ROWS * loop.WIDTH
        finder_bytes = loop.GROUPS * FINDER.itemsize
        trial_bytes = loop.TRIAL.itemsize + cell_bytes + finder_bytes + _LABEL.itemsize
        return count * trial_bytes + _PROJECTIONS * projection_bytes(p) + _COLUMN_COUNT * COLUMN_BYTES

    @staticmethod
    def moment(shards: list["Trials"], z: float) -> float:
        """A rough estimate of F_p over all the shards."""
        return sum(shard.projections.moment(z).value for shard in shards)

    def run(self, hashes: np.ndarray, counts: np.ndarray, stop_at_change: bool = False) -> Run:
        """Give insertions to the trials; with `stop_at_change`, up to the first that changes the draw."""
        candidate_events = np.full(len(self.trials), _NO_EVENT)
        sizes = np.empty(len(self.trials))
        events_before_stop = loop.apply(
            self.trials,
            self.cells,
            self.finders,
            self.finder_kind,
            self.p,
            hashes,
            counts,
            candidate_events,
            stop_at_change,
            sizes,
        )
        return Run(events_before_stop, candidate_events)

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Run the trials on the insertions, and keep the text of each trial's new candidate.

        The projections take the events too, with `clock`, the number from which coins are drawn.
        """
        run = self.run(events.hash, events.value)
        for trial, event in enumerate(run.candidate_events.tolist()):
            if event != _NO_EVENT:
                text = events.data[events.start[event] : events.end[event]].tobytes()
                kind = int(events.kind[event]) % _STORED_KINDS
                self.names[trial] = (text, kind)
        self.projections.apply(events, clock)

    def dump(self) -> Stored:
        """The trials' arrays and their candidates' text as columns, followed by the projections' columns."""
        labels = np.array([(len(text), kind) for text, kind in self.names], _LABEL)
        columns = _Columns(
            trials=self.trials.tobytes(),
            cells=self.cells.tobytes(),
            finders=self.finders.tobytes(),
            labels=labels.tobytes(),
            text=b"".join(text for text, _ in self.names),
        )
        return Stored([], [*columns, *self.projections.dump().columns], shape=[len(self.trials)])

    def load(self, stored: Stored) -> None:
        """Fill this new state from the columns that `dump` gave.

        `stored.shape` is None in version 1 of the stored form.
        """
        own_count = len(_Columns._fields)
        columns = _Columns._make(stored.columns[:own_count])
        require(stored.shape is None or stored.shape == [len(self.trials)], "the number of trials")
        _fill(self.trials, columns.trials)
        _fill(self.cells, columns.cells)
        _fill(self.finders, columns.finders)
        require(can_run(self.finder_kind, self.finders), "a finder's round")

        labels = np.frombuffer(columns.labels, _LABEL).reshape(len(self.trials))
        self.names = []
        start = 0
        for size, kind in labels.tolist():
            self.names.append((columns.text[start : start + size], kind))
            start += size
        require(start == len(columns.text), "the items' text")
        self.projections.load(Stored([], stored.columns[own_count:], shape=None))


def _fill(array: np.ndarray, data: bytes) -> None:
    """Overwrite an array from the bytes of one of its type and shape."""
    array[:] = np.frombuffer(data, array.dtype).reshape(array.shape)
