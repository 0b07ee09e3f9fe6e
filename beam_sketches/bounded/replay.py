"""A lane over bounded input: ordered events go in, and each tick comes out when its result is ready."""

from collections.abc import Iterable, Iterator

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

#: Chunks are unpacked together until they take this many bytes.
_UNPACKED_AT_ONCE = 512 << 10
#: About what a chunk takes in memory beside its events.
_CHUNK_BYTES = 256
#: More running results than this, over a wild span of time, are taken for a mistake.
MOST_TICKS = 1_000_000
_TO_ORDER = "give every event a time, or pass the requests as erasures="
ACT_AT_THE_END = f"operations with no time act at the end of every result; {_TO_ORDER}"
MISS_TIMED_EVENTS = f"a forget with no time does not erase its item's events that have one; {_TO_ORDER}"


class Replay:
    """Feeds a lane, and yields its ticks.

    While a tick is yielded, the lane's sketches hold exactly the events before it.
    """

    def __init__(self, lane: Lane) -> None:
        self.lane = lane
        #: The first and the last tick that are still to come, as far as is known.
        self._first_tick = END
        self._last_tick = NO_TIME
        self._has_yielded = False

    def expect(self, ticks: list[int]) -> None:
        """See that these ticks come, and those between, even if the lane has no events for them."""
        self._last_tick = max([self._last_tick, *ticks])
        if not self._has_yielded:
            self._first_tick = min([self._first_tick, *ticks])

    def feed(self, batch: Batch) -> Iterator[int | SideOutput]:
        """Apply the next events, of which there is at least one. Yields the ticks that fall among them."""
        lane = self.lane
        plan = lane.plan
        if plan.every:
            self.expect(plan.ticks_of(batch.time, lane.span))
            newest = min(int(batch.time[-1]), lane.window_end - 1)
            for tick in self._coming_ticks():
                if tick > newest:
                    break
                batch = yield from lane.advance(batch, tick)
                self._first_tick = end_of(plan.every, tick)
                self._has_yielded = True
                yield tick
        yield from lane.advance(batch)

    def finish(self) -> Iterable[int]:
        """The ticks after the last event. There is at least one."""
        return self._coming_ticks()

    def _coming_ticks(self) -> Iterable[int]:
        lane = self.lane
        return checked_schedule(lane.plan, lane.span, self._first_tick, self._last_tick, lane.resumed_until)


def checked_schedule(plan: Plan, span: Span, first: int, last: int, resumed_until: int) -> Iterable[int]:
    """As `Plan.schedule`, but an error if one wrong time would flood the output."""
    every = length_of(plan.every or 0)
    if every and span == GLOBAL and last - first > max(WILD, MOST_TICKS * every):
        raise ValueError(
            f"{plan.label} would give {(last - first) // every:,} results between the times "
            f"{first // MICROS} and {last // MICROS}; one of them is likely wrong"
        )
    return plan.schedule(span, first, last, resumed_until)


class _Survey:
    """What a lane must know of all its records before it applies the first event."""

    def __init__(self, listed: ErasureList | None) -> None:
        self.listed = listed
        #: The numbers of the listed items that the events have.
        self.listed_items = np.zeros(0, np.int64)
        #: The erasures that came among the records.
        self.erasure_chunks: list[Chunk] = []
        self.packed_bytes = 0
        #: Whether there are earlier sketches to continue.
        self.is_continued = False
        #: The earliest time of an event, or `END` if none has a time.
        self.earliest = END
        self.has_timeless_insertions = False
        self.has_timeless_operations = False

    def see(self, batch: Batch) -> Batch:
        """Take note of some events, and return them."""
        if not len(batch):
            return batch
        if self.listed:
            items = self.listed.items_in(batch)
            if len(items):
                self.listed_items = np.union1d(self.listed_items, items)
        earliest = int(batch.time.min())
        if earliest == NO_TIME:
            is_timeless = batch.time == NO_TIME
            is_insertion = batch.op == INSERT
            self.has_timeless_insertions |= bool(np.any(is_timeless & is_insertion))
            self.has_timeless_operations |= bool(np.any(is_timeless & ~is_insertion))
            earliest = int(batch.time[~is_timeless].min(initial=END))
        self.earliest = min(self.earliest, earliest)
        return batch


def replay_unordered(
    lane: Lane,
    records: Iterable[Chunk | Saved],
    meter: Meter,
    listed: ErasureList | None = None,
    number: int = 0,
) -> Iterator[int | SideOutput]:
    """As `Replay`, from all of a lane's records in any order.

    Erasures come among the records, or else are `listed`. `number` is the lane's among its key's.
    """
    replay = Replay(lane)
    survey = _Survey(listed)
    with Sorter() as sorter:
        _read_records(records, replay, survey, sorter)
        meter.record_state(survey.packed_bytes)
        batches: Iterable[Batch] = sorter
        if survey.has_timeless_operations and survey.earliest < END:
            # Operations with no time come before the events that have one. Where nothing is there yet for
            # them to act on, they can only be meant for the end.
            if survey.has_timeless_insertions or survey.is_continued:
                batches = _warning_of_missed_events(iter(sorter), meter)
            else:
                batches = _with_timeless_at_end(lane, sorter, meter)
        erasures = _erasures_for(replay, survey, number)
        if len(erasures):
            batches = _with_erasures(lane, batches, erasures)
        for batch in batches:
            yield from replay.feed(batch)
    yield from replay.finish()


def _read_records(records: Iterable[Chunk | Saved], replay: Replay, survey: _Survey, sorter: Sorter) -> None:
    """Hand saved sketches to the lane, ticks to the replay, and events to the survey and the sorter."""
    waiting: list[Chunk] = []
    waiting_bytes = 0
    for record in records:
        if isinstance(record, Saved):
            replay.lane.restore(record)
            survey.is_continued = True
            continue
        replay.expect(record.ticks)
        if record.span == EVERYWHERE:
            survey.erasure_chunks.append(record)
        else:
            waiting.append(record)
        survey.packed_bytes += len(record.events)
        waiting_bytes += len(record.events) + _CHUNK_BYTES
        if waiting_bytes >= _UNPACKED_AT_ONCE:
            sorter.add(survey.see(events_of(waiting)))
            waiting = []
            waiting_bytes = 0
    sorter.add(survey.see(events_of(waiting)))


def _erasures_for(replay: Replay, survey: _Survey, number: int) -> Batch:
    """The erasures that could change the sketches of the lane that has this number."""
    listed = survey.listed
    if listed and survey.is_continued:
        # Earlier sketches do not say which items they have.
        return _share_of_lane(replay, listed.all, number)
    if not listed or not len(survey.listed_items):
        return events_of(survey.erasure_chunks)
    erasures = listed.of(survey.listed_items)
    if survey.has_timeless_insertions:
        return erasures
    # One that is before all events finds nothing to erase.
    return erasures[(erasures.time >= survey.earliest) | (erasures.time == NO_TIME)]


def _share_of_lane(replay: Replay, erasures: Batch, number: int) -> Batch:
    """The erasures of one lane's items. The replay expects the ticks of all, so that the lanes agree."""
    lane = replay.lane
    plan = lane.plan
    if plan.lanes == 1 or not len(erasures):
        return erasures
    times = during(erasures, lane.span, lane.resumed_until).time
    replay.expect(plan.ticks_of(times, lane.span))
    rows_by_lane = split_by_shard(erasures.hashes(plan.seed), plan.lanes)
    return erasures[rows_by_lane.get(number, np.zeros(0, np.int64))]


def _with_erasures(lane: Lane, batches: Iterable[Batch], erasures: Batch) -> Iterator[Batch]:
    """Ordered batches with the erasures in their places. Those with no time become the lane's `at_end`."""
    plan = lane.plan
    coming = during(erasures, lane.span, lane.resumed_until)
    lane.at_end = among(NO_EVENTS, in_order(erasures[erasures.time == NO_TIME]), plan)
    for batch in batches:
        due = int(coming.time.searchsorted(batch.time[-1]))
        yield among(batch, coming[:due], plan)
        coming = coming[due:]
    if len(coming):
        yield among(NO_EVENTS, coming, plan)


def _with_timeless_at_end(lane: Lane, batches: Iterable[Batch], meter: Meter) -> Iterator[Batch]:
    """Ordered batches without their events that have no time, which are added to the lane's `at_end`."""
    for batch in batches:
        timeless_count = int(batch.time.searchsorted(NO_TIME, "right"))
        if timeless_count:
            timeless = batch[:timeless_count].hashed(lane.plan.seeds)
            lane.at_end = Batch.concat([lane.at_end, timeless]) if len(lane.at_end) else timeless.compacted()
            meter.warn(ACT_AT_THE_END)
            batch = batch[timeless_count:]
        if len(batch):
            yield batch


def _warning_of_missed_events(batches: Iterator[Batch], meter: Meter) -> Iterator[Batch]:
    """The same ordered batches. Warns once if an operation with no time misses its item's timed events."""
    hashes = np.zeros(0, np.int64)
    for batch in batches:
        timeless_count = int(batch.time.searchsorted(NO_TIME, "right"))
        operations = np.flatnonzero(batch.op[:timeless_count] != INSERT)
        hashes = np.union1d(hashes, batch[operations].hashes(0))
        if np.isin(batch[timeless_count:].hashes(0), hashes).any():
            meter.warn(MISS_TIMED_EVENTS)
            yield batch
            yield from batches
            return
        yield batch
