"""The two passes over a pipeline's events: the first notes the forgets, and the second applies them.

In the second pass, a forget or a request erases the insertions before it within its own segment.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from beam_sketches.bounded.combining.cutoffs import Collector, Cutoffs, Seen, forget_ids, request_ids, without
from beam_sketches.bounded.combining.parts import SegmentPart, hashes_of
from beam_sketches.bounded.combining.placement import SHARED, events_by_window, rows_by_segment, segment_ends
from beam_sketches.bounded.combining.segments import Segments
from beam_sketches.bounded.combining.waiting import WindowedEvents
from beam_sketches.bounded.replay import ACT_AT_THE_END, MISS_TIMED_EVENTS
from beam_sketches.lanes.chunks import Address, Span
from beam_sketches.lanes.erasures import joined_ranges
from beam_sketches.lanes.lane import Meter
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.batch import GROUP, Batch, constant
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME


def _forget_ids(plan: Plan, keys: Sequence[bytes], span: Span, batch: Batch, ends: np.ndarray) -> np.ndarray:
    """Each event's id in the table of cut-offs, from its item, its key, the window and its segment's end."""
    window = b"%d,%d," % span
    hash_of_key = np.array([hash_bytes(window + key, 0) for key in keys])
    owners = hash_of_key[batch.extra[GROUP]] if GROUP in batch.extra else hash_of_key.repeat(len(batch))
    return forget_ids(batch.hashes(plan.seeds[0]), owners, ends)


def collect_forgets(plan: Plan, events: WindowedEvents, collector: Collector) -> None:
    """The first pass: note the cut-offs of events that are all forgets."""
    for span, forgets in events_by_window(plan, events):
        ids = _forget_ids(plan, events.keys, span, forgets, segment_ends(plan, span, forgets.time))
        collector.add(np.stack([ids, forgets.time, forgets.seq]))
        if plan.sliding and span != SHARED:
            collector.seen |= Seen.UNSHARED_FORGETS


def request_parts(plan: Plan, requests: Batch, span: Span) -> Iterator[tuple[int, SegmentPart]]:
    """Requests as forgets of a window's segments, each with its segment's end.

    Those with no time come first, in a segment that ends at `NO_TIME`.
    """
    start, end = span
    is_in_window = (requests.time >= start) & (requests.time < end)
    requests = requests[is_in_window | (requests.time == NO_TIME)]
    if not len(requests):
        return
    ends = np.where(requests.time == NO_TIME, NO_TIME, segment_ends(plan, span, requests.time))
    hashes = hashes_of(plan, requests)
    for address, rows in rows_by_segment([b""], span, requests, ends):
        yield address.tick, SegmentPart(forgotten=hashes[rows].tobytes())


class ForgetApplier:
    """The second pass: puts events into `segments`, with a count of 0 for those erased within their own."""

    def __init__(
        self, plan: Plan, cutoffs: Cutoffs, meter: Meter, resumed_until: Mapping[tuple[bytes, Span], int]
    ) -> None:
        """`resumed_until` has the last time in the earlier sketches of each key and window."""
        self._plan = plan
        self._cutoffs = cutoffs
        self._seen = cutoffs.seen
        self._meter = meter
        self._resumed_until = resumed_until
        self.segments: Segments[Address] = Segments(plan)

    def add(self, events: WindowedEvents) -> None:
        """Apply the cut-offs to events, and add those to their segments."""
        plan = self._plan
        keys = events.keys
        if self._resumed_until:
            self._count_late(events)
        hashed = events._replace(batch=events.batch.hashed(plan.seeds))
        sharing = Seen.UNSHARED_FORGETS not in self._seen
        for span, batch in events_by_window(plan, hashed, sharing):
            ends = segment_ends(plan, span, batch.time)
            erased = np.zeros(len(batch), bool)
            if Seen.FORGETS in self._seen:
                erased |= self._erased_by_forgets(keys, span, batch, ends)
            if Seen.REQUESTS in self._seen:
                reach = _covered_by(events.windows) if span == SHARED else span
                erased[self._erased_by_requests(keys, span, reach, batch, ends)] = True
            self.segments.add_events(without(batch, erased), rows_by_segment(keys, span, batch, ends))

    def add_heartbeat(self, windows: Sequence[Span], key: bytes, time: int) -> None:
        """Call for the results that cover a time, by adding an empty part to its segment in each window."""
        for span in windows:
            (end,) = segment_ends(self._plan, span, np.array([time])).tolist()
            self.segments.add(Address(key, 0, span, end), SegmentPart())

    def _count_late(self, events: WindowedEvents) -> None:
        """Count the events that are older than the earlier sketches of their key, once for each window."""
        key_numbers = events.batch.extra.get(GROUP, 0)
        for span in events.windows:
            resumed_until = np.array([self._resumed_until.get((key, span), NO_TIME) for key in events.keys])
            is_late = events.batch.time < resumed_until[key_numbers]
            self._meter.count("late_events", int(np.count_nonzero(is_late)))

    def _erased_by_forgets(
        self, keys: Sequence[bytes], span: Span, batch: Batch, ends: np.ndarray
    ) -> np.ndarray:
        """Which of a window's events a forget erases within their segment."""
        plan = self._plan
        erased = self._cutoffs.erases(_forget_ids(plan, keys, span, batch, ends), batch)
        if plan.sliding and span != SHARED:
            # A forget in a shared segment acts in each window that covers its time.
            start, end = span
            is_in_window = (batch.time >= start) & (batch.time < end)
            erased |= is_in_window & self._cutoffs.erases(_forget_ids(plan, keys, SHARED, batch, ends), batch)
        if Seen.TIMELESS_FORGETS in self._seen and Seen.TIMED_EVENTS in self._seen:
            # Forgets with no time come before the events that have one. Where nothing is there yet for them
            # to act on, they can only be meant for the end.
            has_timeless_forget = self._timed_with_timeless_forget(keys, span, batch)
            if Seen.TIMELESS_INSERTIONS not in self._seen and not plan.continued:
                self._meter.warn(ACT_AT_THE_END)
                erased |= has_timeless_forget
            elif (has_timeless_forget & (batch.op == INSERT)).any():
                self._meter.warn(MISS_TIMED_EVENTS)
        return erased

    def _timed_with_timeless_forget(self, keys: Sequence[bytes], span: Span, batch: Batch) -> np.ndarray:
        """Which events have a time, while their item's cut-off in the segment of no time has none."""
        timeless_ends = segment_ends(self._plan, span, constant(len(batch), NO_TIME))
        entries = self._cutoffs.find(_forget_ids(self._plan, keys, span, batch, timeless_ends), NO_TIME)
        return (entries >= 0) & (self._cutoffs.times[entries] == NO_TIME) & (batch.time != NO_TIME)

    def _erased_by_requests(
        self, keys: Sequence[bytes], span: Span, reach: Span, batch: Batch, ends: np.ndarray
    ) -> np.ndarray:
        """The numbers of the rows that a request erases within their segment.

        Only the requests during `reach` count, and those with no time, which erase all their item's events.
        """
        plan = self._plan
        cutoffs = self._cutoffs
        reach_start, reach_end = reach
        ids = request_ids(batch.hashes(plan.seeds[0]))
        first_entries = cutoffs.find(ids, reach_start)
        rows = np.flatnonzero(first_entries >= 0)
        # Without keys and windows, the pipeline itself sends all requests to the segments.
        has_keys_or_windows = plan.key_coder is not None or plan.windowed
        if len(rows) and (plan.every or plan.sliding) and has_keys_or_windows:
            self._add_requests_to_segments(keys, span, reach_end, batch[rows], first_entries[rows])
        next_entries = cutoffs.find(ids[rows], np.maximum(batch.time[rows], reach_start))
        next_is_in_segment = (next_entries >= 0) & (
            cutoffs.times[next_entries] < ends[rows].clip(max=reach_end)
        )
        has_timeless_request = cutoffs.find(ids[rows], END) >= 0
        return rows[next_is_in_segment | has_timeless_request]

    def _add_requests_to_segments(
        self, keys: Sequence[bytes], span: Span, until: int, batch: Batch, first_entries: np.ndarray
    ) -> None:
        """Add the requests for these events' items to their keys' segments, to erase from the earlier ones.

        `first_entries` has each event's first request in the table. Requests from `until` on are left out.
        """
        cutoffs = self._cutoffs
        # One event stands for each item and key.
        _, rows = np.unique(first_entries * len(keys) + batch.extra.get(GROUP, 0), return_index=True)
        starts = first_entries[rows]
        sizes = cutoffs.ids.searchsorted(cutoffs.ids[starts], "right") - starts
        # That event is repeated with the time of each request for its item.
        requests = replace(batch[rows.repeat(sizes)], time=cutoffs.times[joined_ranges(starts, sizes)])
        requests = requests[requests.time < until]
        if not len(requests):
            return
        hashes = hashes_of(self._plan, requests)
        ends = segment_ends(self._plan, span, requests.time)
        for address, segment_rows in rows_by_segment(keys, span, requests, ends):
            self.segments.add(address, SegmentPart(forgotten=hashes[segment_rows].tobytes(), due=False))


def _covered_by(windows: Sequence[Span]) -> Span:
    """The span from the start of the first of some sliding windows to the end of the last."""
    start, _ = min(windows)
    _, end = max(windows)
    return start, end
