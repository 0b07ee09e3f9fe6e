"""The continuous sampler (paper §3.5): a valid sample after every event, which seldom changes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from beam_sketches.ingest.iterables import batches
from beam_sketches.model.batch import Batch
from beam_sketches.model.estimate import Sample
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.shard import StateT

#: `changes` looks at least so many events ahead, and otherwise so many times its last step.
_LEAST_LOOK_AHEAD = 256
_LOOK_AHEAD_GROWTH = 4


class Standing(NamedTuple):
    """A sampler's first draw, which is valid until the sampler's next event."""

    #: A number that identifies the item, if there is one.
    leader: int | None
    #: Works out the draw's `Sample`.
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
        standing = self._standing()
        look_ahead = _LEAST_LOOK_AHEAD
        done = 0
        for batch in batches(events):
            self._check(batch, done)
            done += len(batch)
            while len(batch):
                # Apply the events that change nothing together, and with them the first one that may.
                step = min(standing.events_before_change(batch[:look_ahead]) + 1, look_ahead)
                self._apply(batch[:step])
                batch = batch[step:]
                look_ahead = max(_LOOK_AHEAD_GROWTH * step, _LEAST_LOOK_AHEAD)
                last_leader = standing.leader
                standing = self._standing()
                if standing.leader == last_leader:
                    continue
                position = self.events
                sample = None if standing.leader is None else standing.sample()
                yield position, sample
                if self.events != position:
                    # The caller updated the sketch meanwhile. The next change is from what it last saw.
                    standing = self._standing()._replace(leader=standing.leader)
