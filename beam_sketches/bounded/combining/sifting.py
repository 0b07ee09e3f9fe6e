"""Which pane each event of a pipeline belongs to, and whether a forget or a request there erases it.

An event that is in exactly those sliding windows which cover its time goes to one pane that they share. Any
other event goes to a pane of each of its windows: a runner or an earlier step may have parted its windows,
and its time may differ from its element's timestamp. If any forget is such an event, all events go that
way, since an insertion might then be erased in some of its windows only.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from beam_sketches.bounded.combining.cutoffs import Collector, Cutoffs, Seen, forget_ids, request_ids, without
from beam_sketches.bounded.combining.panes import Panes
from beam_sketches.bounded.combining.parts import Part, hashes_of
from beam_sketches.bounded.combining.waiting import WindowedEvents
from beam_sketches.bounded.replay import ACT_AT_THE_END, MISS_TIMED_EVENTS
from beam_sketches.lanes.chunks import Address, Span
from beam_sketches.lanes.lane import Meter
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.windows import Rows, split_rows
from beam_sketches.model.batch import GROUP, Batch, constant
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Step, end_of

#: Stands for the window of a pane that sliding windows share.
SHARED: Span = (END, END)


def pane_ends(plan: Plan, span: Span, times: np.ndarray) -> np.ndarray:
    """The end of each time's pane. Times before and after the window have a pane each, as has no time."""
    steps: list[tuple[Step, int]] = [(plan.every, 0)] if plan.every else []
    if plan.sliding:
        size, period, offset = plan.sliding
        steps += [(period, offset), (period, offset + size)]
    if not steps:
        return np.full(len(times), span[1])
    ends = np.minimum.reduce([end_of(step, times - start) + start for step, start in steps])
    if span in (GLOBAL, SHARED):
        return np.where(times == NO_TIME, NO_TIME, ends)
    return np.where(times < span[0], span[0], np.where(times < span[1], ends.clip(max=span[1]), span[1] + 1))


def windows_at(plan: Plan, time: int) -> list[Span]:
    """The sliding windows that cover a time, from the earliest."""
    assert plan.sliding
    size, period, offset = plan.sliding
    latest = time - (time - offset) % period
    return [(start, start + size) for start in range(latest, time - size, -period)][::-1]


def _placed(plan: Plan, events: WindowedEvents, sharing: bool = True) -> Iterator[tuple[Span, Batch]]:
    """The events of the shared panes, then those of each window's own."""
    windows, batch = sorted(events.windows), events.batch
    if plan.sliding and sharing:
        # The times that these windows cover and their neighbours on both sides do not.
        start = max(windows[-1][0], windows[0][1] - plan.sliding.period)
        end = min(windows[0][1], windows[-1][0] + plan.sliding.period)
        shared = (batch.time >= start) & (batch.time < end) & (windows == windows_at(plan, start))
        if shared.any():
            yield SHARED, batch if shared.all() else batch[shared]
        batch = batch[~shared]
    for span in windows if len(batch) else ():
        yield span, batch


def _ids(plan: Plan, keys: Sequence[bytes], span: Span, batch: Batch, ends: np.ndarray) -> np.ndarray:
    window = b"%d,%d," % span
    streams = np.array([hash_bytes(window + key, 0) for key in keys])
    each = streams[batch.extra[GROUP]] if GROUP in batch.extra else streams.repeat(len(batch))
    return forget_ids(batch.hashes(plan.seeds[0]), each, ends)


def collect_forgets(plan: Plan, events: WindowedEvents, collector: Collector) -> None:
    """The first pass: note the cut-offs of events that are all forgets."""
    for span, forgets in _placed(plan, events):
        ids = _ids(plan, events.keys, span, forgets, pane_ends(plan, span, forgets.time))
        collector.add(np.stack([ids, forgets.time, forgets.seq]))
        if plan.sliding and span != SHARED:
            collector.seen |= Seen.UNSHARED_FORGETS


def _runs(
    keys: Sequence[bytes], span: Span, batch: Batch, ends: np.ndarray
) -> Iterator[tuple[Address, Rows]]:
    if GROUP not in batch.extra and ends.min() == ends.max():
        return iter([(Address(keys[0], 0, span, int(ends[0])), slice(None))])
    found = split_rows(ends, batch.extra.get(GROUP), 1)
    return ((Address(keys[number], 0, span, end or 0), rows) for number, end, rows in found)


def request_parts(plan: Plan, requests: Batch, span: Span) -> Iterator[tuple[int, Part]]:
    """Requests as forgets of a window's panes, each with the pane's end. Those with no time come first."""
    timeless = requests.time == NO_TIME
    requests = requests[timeless | ((requests.time >= span[0]) & (requests.time < span[1]))]
    if len(requests):
        ends = np.where(requests.time == NO_TIME, NO_TIME, pane_ends(plan, span, requests.time))
        hashes = hashes_of(plan, requests)
        for address, rows in _runs([b""], span, requests, ends):
            yield address.tick, Part(forgotten=hashes[rows].tobytes())


class Sifter:
    """The second pass: puts events into `panes`, with a count of 0 for those erased within their pane."""

    def __init__(
        self, plan: Plan, cutoffs: Cutoffs, meter: Meter, floors: Mapping[tuple[bytes, Span], int]
    ) -> None:
        """`floors` has the last time in the earlier sketches of each key and window."""
        self._floors = floors
        self._plan, self._cutoffs, self._meter, self._seen = plan, cutoffs, meter, cutoffs.seen
        self.panes = Panes[Address](plan)

    def add(self, events: WindowedEvents) -> None:
        """Take events."""
        plan, keys = self._plan, events.keys
        for span in events.windows if self._floors else ():
            floors = np.array([self._floors.get((key, span), NO_TIME) for key in keys])
            late = events.batch.time < floors[events.batch.extra.get(GROUP, 0)]
            self._meter.count("late_events", int(np.count_nonzero(late)))
        hashed = events._replace(batch=events.batch.hashed(plan.seeds))
        for span, batch in _placed(plan, hashed, sharing=Seen.UNSHARED_FORGETS not in self._seen):
            ends, erased = pane_ends(plan, span, batch.time), np.zeros(len(batch), bool)
            if Seen.FORGETS in self._seen:
                erased |= self._forgotten(keys, span, batch, ends)
            if Seen.REQUESTS in self._seen:
                reach = (min(events.windows)[0], max(events.windows)[1]) if span == SHARED else span
                erased[self._requested(keys, span, reach, batch, ends)] = True
            self.panes.add_events(without(batch, erased), _runs(keys, span, batch, ends))

    def add_heartbeat(self, windows: Sequence[Span], key: bytes, time: int) -> None:
        """Call for the results that cover a time."""
        for span in windows:
            self.panes.add(
                Address(key, 0, span, int(pane_ends(self._plan, span, np.array([time]))[0])), Part()
            )

    def _forgotten(self, keys: Sequence[bytes], span: Span, batch: Batch, ends: np.ndarray) -> np.ndarray:
        plan, cutoffs, seen = self._plan, self._cutoffs, self._seen
        erased = cutoffs.erases(_ids(plan, keys, span, batch, ends), batch)
        if plan.sliding and span != SHARED:
            inside = (batch.time >= span[0]) & (batch.time < span[1])
            erased |= inside & cutoffs.erases(_ids(plan, keys, SHARED, batch, ends), batch)
        if Seen.TIMELESS_FORGETS in seen and Seen.TIMED_EVENTS in seen:
            # They come first. Where nothing is there yet for them to act on, they are meant for the end.
            first = pane_ends(plan, span, constant(len(batch), NO_TIME))
            found = cutoffs.find(_ids(plan, keys, span, batch, first), NO_TIME)
            named = (found >= 0) & (cutoffs.times[found] == NO_TIME) & (batch.time != NO_TIME)
            if Seen.TIMELESS_INSERTIONS not in seen and not plan.continued:
                self._meter.warn(ACT_AT_THE_END)
                erased |= named
            elif (named & (batch.op == INSERT)).any():
                self._meter.warn(MISS_TIMED_EVENTS)
        return erased

    def _requested(
        self, keys: Sequence[bytes], span: Span, reach: Span, batch: Batch, ends: np.ndarray
    ) -> np.ndarray:
        """The rows that a request erases within their pane. Requests act during `reach`."""
        plan, cutoffs = self._plan, self._cutoffs
        ids = request_ids(batch.hashes(plan.seeds[0]))
        firsts = cutoffs.find(ids, reach[0])
        rows = np.flatnonzero(firsts >= 0)
        if len(rows) and (plan.every or plan.sliding) and (plan.key_coder is not None or plan.windowed):
            self._pass_on(keys, span, reach, batch[rows], firsts[rows])
        following = cutoffs.find(ids[rows], np.maximum(batch.time[rows], reach[0]))
        within = (following >= 0) & (cutoffs.times[following] < ends[rows].clip(max=reach[1]))
        return rows[within | (cutoffs.find(ids[rows], END) >= 0)]

    def _pass_on(
        self, keys: Sequence[bytes], span: Span, reach: Span, batch: Batch, firsts: np.ndarray
    ) -> None:
        """Give the requests for these events' items to the panes of their keys that they fall in."""
        cutoffs = self._cutoffs
        rows = np.unique(firsts * len(keys) + batch.extra.get(GROUP, 0), return_index=True)[1]
        sizes = cutoffs.ids.searchsorted(cutoffs.ids[firsts[rows]], "right") - firsts[rows]
        entries = np.repeat(firsts[rows] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
        requests = replace(batch[rows.repeat(sizes)], time=cutoffs.times[entries])
        requests = requests[requests.time < reach[1]]
        if len(requests):
            hashes = hashes_of(self._plan, requests)
            for address, some in _runs(keys, span, requests, pane_ends(self._plan, span, requests.time)):
                self.panes.add(address, Part(forgotten=hashes[some].tobytes(), due=False))
