"""A lane over bounded input: ordered events go in, and each tick comes out when its result is ready."""

from collections.abc import Iterable, Iterator

from beam_sketches.lanes.lane import Aside, Lane, Meter
from beam_sketches.lanes.plan import END
from beam_sketches.lanes.records import Chunk, Saved, events_of
from beam_sketches.lanes.spill import Sorter
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME

#: Chunks are unpacked together until they take this many bytes, each counted with its overhead.
_UNPACKED_AT_ONCE, _CHUNK_BYTES = 512 << 10, 256


class Replay:
    """While a tick is yielded, the lane's sketches hold exactly the events before it."""

    def __init__(self, lane: Lane) -> None:
        self.lane = lane
        self._first, self._last, self._begun = END, NO_TIME, False

    def expect(self, ticks: list[int]) -> None:
        """See that these ticks come, and those between, even if the lane has no events for them."""
        self._last = max([self._last, *ticks])
        if not self._begun:
            self._first = min([self._first, *ticks])

    def feed(self, batch: Batch) -> Iterator[int | Aside]:
        """Take the next events, of which there is at least one."""
        lane, plan = self.lane, self.lane.plan
        if plan.every:
            self.expect(plan.ticks_of(batch.time, lane.span))
            newest = min(int(batch.time[-1]), lane.span[1] - 1)
            for tick in self._ticks():
                if tick > newest:
                    break
                batch = yield from lane.advance(batch, tick)
                self._first, self._begun = tick + plan.every, True
                yield tick
        yield from lane.advance(batch)

    def finish(self) -> Iterable[int]:
        """The ticks after the last event. There is at least one."""
        return self._ticks()

    def _ticks(self) -> Iterable[int]:
        return self.lane.plan.schedule(self.lane.span, self._first, self._last, self.lane.floor)


def replay_unordered(lane: Lane, records: Iterable[Chunk | Saved], meter: Meter) -> Iterator[int | Aside]:
    """As `Replay`, from all of a lane's records in any order."""
    replay, size = Replay(lane), 0
    chunks: list[Chunk] = []
    with Sorter() as sorter:
        waiting = 0
        for record in records:
            if isinstance(record, Saved):
                lane.restore(record)
                continue
            replay.expect(record.ticks)
            chunks.append(record)
            size, waiting = size + len(record.events), waiting + len(record.events) + _CHUNK_BYTES
            if waiting >= _UNPACKED_AT_ONCE:
                sorter.add(events_of(chunks))
                chunks, waiting = [], 0
        sorter.add(events_of(chunks))
        meter.record_state(size)
        for batch in sorter:
            yield from replay.feed(batch)
    yield from replay.finish()
