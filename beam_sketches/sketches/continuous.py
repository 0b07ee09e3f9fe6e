"""The continuous sampler (paper §3.5): a valid sample after every event, which seldom changes."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from beam_sketches.model.batch import Batch
from beam_sketches.model.encoding import batches
from beam_sketches.model.estimate import Sample
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import StateT


class ContinuousSampler(Sketch[StateT], family=False):
    """A sampler that can report each change of its first draw."""

    _names_items = True

    @abstractmethod
    def _leader(self) -> int | None:
        """A number that identifies the item of the first draw."""

    @abstractmethod
    def _leading_sample(self) -> Sample:
        """The first draw, when there is one."""

    @abstractmethod
    def _events_before_change(self, batch: Batch) -> int:
        """How many of the batch's first events surely leave the leader in place."""

    def changes(self, events: Any) -> Iterator[tuple[int, Sample | None]]:
        """Apply the events, yielding `(position, sample)` each time the leading sample changes.

        `position` counts all events applied, from 1, and the sketch stands at that event while you
        hold the pair. The sample is None when there is no longer anything to draw. A refused event
        ends the iteration, and what was applied before stays.
        """
        leader, done, reach = self._leader(), 0, 256
        for batch in batches(events):
            self._check(batch, done)
            done += len(batch)
            while len(batch):
                count = min(self._events_before_change(batch[:reach]) + 1, reach)
                self._apply(batch[:count])
                batch, reach = batch[count:], max(4 * count, 256)
                if leader != (leader := self._leader()):
                    yield self.events, None if leader is None else self._leading_sample()
