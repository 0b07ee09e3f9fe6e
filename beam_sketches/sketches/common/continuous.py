"""The continuous sampler (paper §3.5): a valid sample after every event, which seldom changes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from beam_sketches.ingest.iterables import batches
from beam_sketches.model.batch import Batch
from beam_sketches.model.estimate import Sample
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import StateT


class Standing(NamedTuple):
    """A sampler's first draw, until its next event."""

    #: A number that identifies the item, if there is one.
    leader: int | None
    sample: Callable[[], Sample]
    #: How many of a batch's first events surely leave the leader in place.
    events_before_change: Callable[[Batch], int]


class ContinuousSampler(Sketch[StateT], family=False):
    """A sampler that can report each change of its first draw."""

    _names_items = True

    @abstractmethod
    def _standing(self) -> Standing:
        """The first draw as the sketch is now."""

    def changes(self, events: Any) -> Iterator[tuple[int, Sample | None]]:
        """Apply the events, yielding `(position, sample)` each time the leading sample changes.

        `position` counts all events applied, from 1, and the sketch stands at that event while you
        hold the pair. The sample is None when there is no longer anything to draw. A refused event
        ends the iteration, and what was applied before stays.
        """
        now, done, reach = self._standing(), 0, 256
        for batch in batches(events):
            self._check(batch, done)
            done += len(batch)
            while len(batch):
                count = min(now.events_before_change(batch[:reach]) + 1, reach)
                self._apply(batch[:count])
                batch, reach = batch[count:], max(4 * count, 256)
                before, now = now, self._standing()
                if now.leader != before.leader:
                    events_applied = self.events
                    yield events_applied, None if now.leader is None else now.sample()
                    if self.events != events_applied:  # the caller updated the sketch meanwhile
                        now = self._standing()._replace(leader=now.leader)
