"""One shard of a `CompactSampler`: arrays of a fixed size, and the text of each trial's champion."""

import numpy as np

from beam_sketches.sketches.common.packing import COLUMN_BYTES
from beam_sketches.sketches.compact import loop
from beam_sketches.sketches.compact.finders import FINDER, is_sound
from beam_sketches.sketches.linear.stable import Projections, cell_bytes
from beam_sketches.sketches.shard import ShardEvents, State
from beam_sketches.sketches.stored import Stored, require

# A draw's probability needs F_p, which these few p-stable projections estimate (paper §3.6).
_PROJECTIONS = 64
_LABEL = np.dtype([("size", "<u4"), ("kind", "u1")])


class Trials(State):
    """Each trial's tracker and champion, CountSketch and finders."""

    def __init__(self, count: int, p: float, kind: int) -> None:
        self.p, self.kind = p, kind
        self.trials = np.zeros(count, loop.TRIAL)
        self.cells = np.zeros((count, loop.ROWS, loop.WIDTH))
        self.finders = np.zeros((count, loop.GROUPS), FINDER)
        self.names = [(b"", 0)] * count
        self.projections = Projections(-1, p, 1, _PROJECTIONS)
        self.projections.patience = 0

    @staticmethod
    def size(count: int, p: float) -> int:
        """The stored bytes, apart from text."""
        trial = (
            loop.TRIAL.itemsize + 8 * loop.ROWS * loop.WIDTH + loop.GROUPS * FINDER.itemsize + _LABEL.itemsize
        )
        return count * trial + _PROJECTIONS * cell_bytes(p) + 8 * COLUMN_BYTES

    @staticmethod
    def moment(shards: list["Trials"], z: float) -> float:
        return sum(shard.projections.moment(z).value for shard in shards)

    def run(self, hashes: np.ndarray, counts: np.ndarray, watch: bool = False) -> tuple[int, np.ndarray]:
        """`loop.apply`'s result, and the event at which each trial got its champion, or -1."""
        crowned_at, sizes = np.full(len(self.trials), -1), np.empty(len(self.trials))
        arrays = self.trials, self.cells, self.finders
        return loop.apply(*arrays, self.kind, self.p, hashes, counts, crowned_at, watch, sizes), crowned_at

    def apply(self, events: ShardEvents, clock: int) -> None:
        for number, at in enumerate(self.run(events.hash, events.value)[1].tolist()):
            if at >= 0:
                self.names[number] = (
                    events.data[events.start[at] : events.end[at]].tobytes(),
                    int(events.kind[at]) % 3,
                )
        self.projections.apply(events, clock)

    def dump(self) -> Stored:
        labels = np.array([(len(text), kind) for text, kind in self.names], _LABEL)
        arrays = [array.tobytes() for array in (self.trials, self.cells, self.finders, labels)]
        return Stored(
            [],
            [*arrays, b"".join(text for text, _ in self.names), *self.projections.dump().columns],
            [len(self.trials)],
        )

    def load(self, stored: Stored) -> None:
        trials, cells, finders, labels, text, *projections = stored.columns
        require(stored.shape in (None, [len(self.trials)]), "the number of trials")
        for array, data in (self.trials, trials), (self.cells, cells), (self.finders, finders):
            array[:] = np.frombuffer(data, array.dtype).reshape(array.shape)
        require(is_sound(self.kind, self.finders), "a finder's round")
        self.names, at = [], 0
        for size, kind in np.frombuffer(labels, _LABEL).reshape(len(self.trials)).tolist():
            self.names.append((text[at : at + size], kind))
            at += size
        require(at == len(text), "the items' text")
        self.projections.load(Stored([], projections, None))
