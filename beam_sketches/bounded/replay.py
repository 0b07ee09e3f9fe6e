"""A lane over bounded input: ordered events go in, and each tick comes out when its result is ready."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from beam_sketches.bounded.spill import Sorter
from beam_sketches.lanes.chunks import EVERYWHERE, Chunk, Saved, Span, events_of
from beam_sketches.lanes.erasures import ErasureList, among, during
from beam_sketches.lanes.lane import Lane, Meter, SideOutput
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import END, GLOBAL, WILD, Plan
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.model.times.spans import end_of, length_of

#: Chunks are unpacked together until they take this many bytes, each counted with its overhead.
_UNPACKED_AT_ONCE, _CHUNK_BYTES = 512 << 10, 256
#: More running results than this, over a wild span of time, are taken for a mistake.
MOST_TICKS = 1_000_000
_TO_ORDER = "give every event a time, or pass the requests as erasures="
ACT_AT_THE_END = f"operations with no time act at the end of every result; {_TO_ORDER}"
MISS_TIMED_EVENTS = f"a forget with no time does not erase its item's events that have one; {_TO_ORDER}"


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

    def feed(self, batch: Batch) -> Iterator[int | SideOutput]:
        """Take the next events, of which there is at least one."""
        lane, plan = self.lane, self.lane.plan
        if plan.every:
            self.expect(plan.ticks_of(batch.time, lane.span))
            newest = min(int(batch.time[-1]), lane.span[1] - 1)
            for tick in self._ticks():
                if tick > newest:
                    break
                batch = yield from lane.advance(batch, tick)
                self._first, self._begun = end_of(plan.every, tick), True
                yield tick
        yield from lane.advance(batch)

    def finish(self) -> Iterable[int]:
        """The ticks after the last event. There is at least one."""
        return self._ticks()

    def _ticks(self) -> Iterable[int]:
        return checked_schedule(
            self.lane.plan, self.lane.span, self._first, self._last, self.lane.resumed_until
        )


def checked_schedule(plan: Plan, span: Span, first: int, last: int, resumed_until: int) -> Iterable[int]:
    """As `Plan.schedule`, unless one wrong time would flood the output."""
    every = length_of(plan.every or 0)
    if every and span == GLOBAL and last - first > max(WILD, MOST_TICKS * every):
        raise ValueError(
            f"{plan.label} would give {(last - first) // every:,} results between the times "
            f"{first // MICROS} and {last // MICROS}; one of them is likely wrong"
        )
    return plan.schedule(span, first, last, resumed_until)


class _Survey:
    """What a lane must know of all its events before it applies the first."""

    def __init__(self, listed: ErasureList | None) -> None:
        self._listed = listed
        #: The numbers of the listed items that the events have.
        self.items = np.zeros(0, np.int64)
        self.earliest, self.timeless_insertions, self.timeless_operations = END, False, False

    def see(self, batch: Batch) -> Batch:
        if not len(batch):
            return batch
        if self._listed and len(items := self._listed.items_in(batch)):
            self.items = np.union1d(self.items, items)
        if (earliest := int(batch.time.min())) == NO_TIME:
            timeless, operations = batch.time == NO_TIME, batch.op != INSERT
            self.timeless_insertions |= bool(np.any(timeless & ~operations))
            self.timeless_operations |= bool(np.any(timeless & operations))
            earliest = int(batch.time[~timeless].min(initial=END))
        self.earliest = min(self.earliest, earliest)
        return batch


def replay_unordered(
    lane: Lane,
    records: Iterable[Chunk | Saved],
    meter: Meter,
    listed: ErasureList | None = None,
    number: int = 0,
) -> Iterator[int | SideOutput]:
    """As `Replay`, from all of a lane's records in any order. `number` is the lane's among its key's."""
    replay, survey, size, continued = Replay(lane), _Survey(listed), 0, False
    chunks: list[Chunk] = []
    own: list[Chunk] = []
    with Sorter() as sorter:
        waiting = 0
        for record in records:
            if isinstance(record, Saved):
                lane.restore(record)
                continued = True
                continue
            replay.expect(record.ticks)
            (own if record.span == EVERYWHERE else chunks).append(record)
            size, waiting = size + len(record.events), waiting + len(record.events) + _CHUNK_BYTES
            if waiting >= _UNPACKED_AT_ONCE:
                sorter.add(survey.see(events_of(chunks)))
                chunks, waiting = [], 0
        sorter.add(survey.see(events_of(chunks)))
        meter.record_state(size)
        batches: Iterable[Batch] = sorter
        if survey.timeless_operations and survey.earliest < END:
            batches = _without_order(
                lane, iter(sorter), meter, move=not (survey.timeless_insertions or continued)
            )
        erasures = events_of(own)
        if listed and continued:
            erasures = _all_for(replay, listed.all, number)
        elif listed and len(survey.items):
            erasures = listed.of(survey.items)
            if not survey.timeless_insertions:
                erasures = erasures[(erasures.time >= survey.earliest) | (erasures.time == NO_TIME)]
        for batch in _with_erasures(lane, batches, erasures) if len(erasures) else batches:
            yield from replay.feed(batch)
    yield from replay.finish()


def _all_for(replay: Replay, erasures: Batch, number: int) -> Batch:
    """A lane's share of all erasures, for earlier sketches whose items are not known."""
    lane, plan = replay.lane, replay.lane.plan
    if plan.lanes == 1 or not len(erasures):
        return erasures
    replay.expect(plan.ticks_of(during(erasures, lane.span, lane.resumed_until).time, lane.span))
    return erasures[split_by_shard(erasures.hashes(plan.seed), plan.lanes).get(number, np.zeros(0, np.int64))]


def _with_erasures(lane: Lane, batches: Iterable[Batch], erasures: Batch) -> Iterator[Batch]:
    plan, timed = lane.plan, during(erasures, lane.span, lane.resumed_until)
    lane.at_end = among(NO_EVENTS, in_order(erasures[erasures.time == NO_TIME]), plan)
    for batch in batches:
        due = int(timed.time.searchsorted(batch.time[-1]))
        yield among(batch, timed[:due], plan)
        timed = timed[due:]
    if len(timed):
        yield among(NO_EVENTS, timed, plan)


def _without_order(lane: Lane, batches: Iterator[Batch], meter: Meter, move: bool) -> Iterator[Batch]:
    """Operations with no time, among events that have one.

    They come first. Where nothing is there yet for them to act on, they can only be meant for the end.
    """
    hashes = np.zeros(0, np.int64)
    for batch in batches:
        count = int(batch.time.searchsorted(NO_TIME, "right"))
        if count and move:
            first = batch[:count].hashed(lane.plan.seeds)
            lane.at_end = Batch.concat([lane.at_end, first]) if len(lane.at_end) else first.compacted()
            meter.warn(ACT_AT_THE_END)
            batch = batch[count:]
        elif not move:
            hashes = np.union1d(hashes, batch[np.flatnonzero(batch.op[:count] != INSERT)].hashes(0))
            if np.isin(batch[count:].hashes(0), hashes).any():
                meter.warn(MISS_TIMED_EVENTS)
                yield from chain([batch], batches)
                return
        if len(batch):
            yield batch
