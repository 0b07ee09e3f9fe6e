"""Gets a stream's erasures to its keys. Each key's events pass through a roster, which is sent all requests.

A roster gathers the requests of one `period`. When the watermark passes its end, each key that may hold
some of the items is sent those in one message. The lanes' clocks move by the same periods, so none has gone
past a request by then.

A key cannot know of a request that it was not sent. So the roster also looks at events that are older than
requests which have gone out. It sends such a request with them if it can still take its place in the order,
drops the insertions that it remembers an erasure for, and tells the lane that the rest are late.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Chunk, Saved, chunk_of, events_of
from beam_sketches.lanes.lane import Meter
from beam_sketches.lanes.order import slices
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.operations import FORGET, INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import longest
from beam_sketches.streaming import members
from beam_sketches.streaming.journal import Bag
from beam_sketches.streaming.memory import Memory, lapse_of
from beam_sketches.streaming.messages import Delayed, Fresh, Member, Members, Passing, RosterCursor

#: How many rosters share a transform's keys. Stored state depends on it.
ROSTERS = 16
#: Members are merged once so many were added, and as many as the last merge left.
_LEAST_ADDED = 1024
#: Requests go out a millisecond before their period ends. On Prism, a lane's alarm for the end itself would
#: not wait for them.
_EARLY = 1000

#: Lanes' addresses, and a record for each of them.
Message = tuple[list[bytes], Chunk | Saved | Delayed]


def passing(plan: Plan, address: bytes, record: Chunk | Saved) -> Passing:
    """A lane's record, with all that its roster needs to know of it as a rule."""
    if isinstance(record, Saved):
        member = members.member(plan, address, record.span, record.resumed_until, None)
        return Passing(address, member.until, member.items, END, NO_TIME, record)
    batch = events_of([record])
    insertions, newest = batch[batch.op == INSERT], int(batch.time.max(initial=NO_TIME))
    # Any event keeps its key from expiring, so a chunk with no insertions is listed too.
    member = members.member(plan, address, record.span, newest, insertions if len(insertions) else batch)
    until = member.until if len(batch) else NO_TIME
    forgot = batch.time[batch.op == FORGET].max(initial=NO_TIME)
    return Passing(address, until, member.items, int(batch.time.min(initial=END)), int(forgot), record)


class RosterStore(Protocol):
    """One roster's state and alarms. `sent` has the requests that went out and are not yet settled."""

    cursor: RosterCursor | Member | None
    members: Bag
    gathered: Bag
    sent: Bag
    remembered: Bag

    def wake_at(self, time: int, name: str = "") -> None:
        """Set the alarm of this name."""


class Roster:
    """One element's or one firing's work on a roster's state."""

    def __init__(self, plan: Plan, store: RosterStore, meter: Meter) -> None:
        self._plan, self._store, self._meter = plan, store, meter
        self._stored = stored = store.cursor
        if isinstance(stored, Member):  # version 2 kept only the time of its alarm, and sent requests at once
            stored = RosterCursor(NO_TIME, END, sweep=stored.until, newest_sent=END)
        self._now = stored or RosterCursor(NO_TIME, END)
        self._memory = Memory(plan, store.remembered, self._now.memory, self._settled)

    @property
    def _settled(self) -> int:
        return max(self._now.frontier - self._plan.allowed_lateness, NO_TIME)

    def _change(self, **fields: int) -> None:
        self._now = self._now._replace(**fields)  # type: ignore[arg-type]

    def receive(self, record: Passing | Chunk | Member | Fresh) -> Iterator[Message]:
        """Take a key's record, or requests."""
        if isinstance(record, Passing):
            yield from self._pass_on(record)
        elif isinstance(record, Fresh):
            self._change(by_item=True)
        elif isinstance(record, Member):  # which version 2 left on its way here
            self._list(record)
        elif len(requests := events_of([record])):
            if self._plan.gathers:
                self._store.gathered.add(record)
                self._aim_to_send(requests)
            else:
                yield from self._send(requests, members.merged(self._store.members.read()))
                self._store.sent.add(record)
                self._change(newest_sent=max(self._now.newest_sent, int(requests.time.max())))
            self._aim_at(self._next_for(requests))
        self._finish()

    def fire(self, passed: int) -> Iterator[Message]:
        """Send the requests that the watermark has passed, and let go what is no longer needed."""
        store, frontier = self._store, max(self._now.frontier, self._plan.round_down(passed))
        gathered, sent = events_of([*store.gathered.read()]), events_of([*store.sent.read()])
        is_due = gathered.time < max(frontier, self._plan.round_down(passed + _EARLY))
        due, waiting = gathered[is_due], gathered[~is_due]
        listed = members.merged(store.members.read()) if len(due) or self._now.sweep <= frontier else None
        if listed is not None and len(due):
            yield from self._send(due, listed)
            _replace(store.gathered, [waiting])
        self._change(frontier=frontier, target=END)
        if listed is not None:
            self._relist(listed, only_if_needed=True)
        kept = [batch[batch.time >= self._settled] for batch in (sent, due) if len(batch)]
        if len(due) or sum(map(len, kept)) < len(sent):
            _replace(store.sent, kept)
        self._change(newest_sent=max([NO_TIME, *(int(batch.time.max(initial=NO_TIME)) for batch in kept)]))
        self._memory.prune(frontier)
        self._aim_at(min([self._now.sweep, *map(self._next_for, [waiting, *kept])]))
        self._aim_to_send(waiting)
        self._finish()

    def _next_for(self, requests: Batch) -> int:
        """The next start or end of these requests' periods, or when the first of them is settled."""
        plan, frontier, times = self._plan, self._now.frontier, requests.time
        first = int(times.min(initial=END))
        if first >= frontier:
            start = plan.round_down(first)
            return start if start > frontier else first + 1
        return min(first + 1 + plan.allowed_lateness, self._next_for(requests[times >= frontier]))

    def _send(self, requests: Batch, listed: list[Member]) -> Iterator[Message]:
        self._memory.add([requests])
        for part in slices(requests):
            for addresses, share in members.shares(listed, part, self._now.by_item):
                chunk, is_late = self._as_chunk(share), share.time.min() < self._settled
                yield addresses, Delayed(self._now.frontier, NO_TIME, chunk) if is_late else chunk

    def _as_chunk(self, requests: Batch) -> Chunk:
        ticks = [] if self._plan.windowed else self._plan.ticks_of(requests.time, GLOBAL)
        return chunk_of(EVERYWHERE, requests)._replace(ticks=ticks, erases=True)

    def _pass_on(self, record: Passing) -> Iterator[Message]:
        plan, chunk, frontier = self._plan, record.chunk, self._now.frontier
        if record.until != NO_TIME:
            # A late event is in the next result, whatever its time.
            until = max(record.until, frontier + longest(plan.every) + (plan.period or 0))
            self._list(Member(record.address, min(until, END), items=record.items))
        if plan.remember and plan.expire_after and record.forgot != NO_TIME:
            self._outlast(record.forgot)
        if isinstance(chunk, Saved) or record.earliest >= max(frontier, self._now.newest_sent + 1):
            yield [record.address], chunk
            return
        if plan.remember and record.earliest < self._settled:
            chunk = self._without_erased(chunk)
        yield (
            [record.address],
            Delayed(frontier, self._memory.horizon, chunk, self._missed(chunk, record.earliest)),
        )

    def _missed(self, chunk: Chunk, earliest: int) -> Chunk | None:
        """The requests that went out before these events came, and can still take their place after them."""
        if earliest > self._now.newest_sent:
            return None
        sent = events_of([*self._store.sent.read()])
        missed = sent[(sent.time >= earliest) & np.isin(sent.hashes(0), events_of([chunk]).hashes(0))]
        return self._as_chunk(missed) if len(missed) else None

    def _outlast(self, forgot: int) -> None:
        """When an expired key lets a forget go, the roster must know that what preceded it is too late."""
        if (lapse := self._plan.round_up(lapse_of(self._plan, forgot))) != self._now.lapse:
            self._store.wake_at(lapse, str(lapse))
            self._change(lapse=lapse)
            # While a bundle runs, Flink moves the watermark up to the earliest alarm that the last one set.
            # That must not be beyond the alarm that sends requests.
            if self._now.target < END:
                self._store.wake_at(self._now.target)

    def _without_erased(self, chunk: Chunk) -> Chunk:
        batch, recent = events_of([chunk]), events_of([*self._store.gathered.read()])
        erased = self._memory.erases(batch, [recent], self._settled)
        for name in ("late_events", "suppressed_events"):
            self._meter.count(name, int(erased.sum()))
        return chunk_of(chunk.span, batch[~erased])._replace(ticks=chunk.ticks, erases=chunk.erases)

    def _list(self, member: Member) -> None:
        self._store.members.add(member)
        self._change(added=self._now.added + 1, sweep=min(self._now.sweep, member.until))
        if self._now.added > max(self._now.size, _LEAST_ADDED):
            self._relist(members.merged(self._store.members.read()))
        self._aim_at(self._now.sweep)

    def _relist(self, listed: list[Member], only_if_needed: bool = False) -> None:
        """Store the members that are still needed. The next sweep is when half of them are not."""
        kept = [one for one in listed if one.until > self._now.frontier]
        ends = sorted(one.until for one in kept if one.until < END)
        self._change(sweep=ends[len(ends) // 2] if ends else END)
        if not only_if_needed or len(kept) < len(listed) or self._now.added > self._now.size:
            self._store.members.clear()
            if kept:
                self._store.members.add(Members(kept))
            self._change(size=len(kept), added=0)

    def _aim_to_send(self, requests: Batch) -> None:
        if len(requests):
            self._aim_at(int(requests.time.min()) + 1, _EARLY)

    def _aim_at(self, time: int, early: int = 0) -> None:
        if (time := self._plan.round_up(time) - early) < self._now.target:
            self._change(target=time)
            self._store.wake_at(time)

    def _finish(self) -> None:
        self._aim_at(self._memory.lapse)
        if (cursor := self._now._replace(memory=self._memory.stored())) != self._stored:
            self._store.cursor = cursor


def _replace(bag: Bag, batches: list[Batch]) -> None:
    bag.clear()
    for batch in filter(len, batches):
        bag.add(chunk_of(EVERYWHERE, batch))
