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
from beam_sketches.streaming.memory import ErasureMemory, lapse_of
from beam_sketches.streaming.messages import Delayed, Fresh, Member, Members, Passing, RosterCursor

#: How many rosters share a transform's keys. Stored state depends on it.
ROSTERS = 16
#: Members are merged once more than so many were added, and more than the last merge left.
_LEAST_ADDED = 1024
#: Requests go out a millisecond before their period ends. On Prism, a lane's timer for the end itself would
#: not wait for them.
_SEND_EARLY_BY = 1000

#: Lanes' addresses, and the record to send to each of them.
Message = tuple[list[bytes], Chunk | Saved | Delayed]


def passing(plan: Plan, address: bytes, record: Chunk | Saved) -> Passing:
    """A lane's record with a summary of it, so that its roster seldom has to unpack the events."""
    if isinstance(record, Saved):
        member = members.member_for(plan, address, record.span, record.resumed_until, insertions=None)
        return Passing(address, member.until, member.items, earliest=END, last_forget=NO_TIME, chunk=record)
    batch = events_of([record])
    insertions = batch[batch.op == INSERT]
    # Any event keeps its key from expiring, so a chunk with no insertions is listed too.
    listed_events = insertions if len(insertions) else batch
    newest = int(batch.time.max(initial=NO_TIME))
    member = members.member_for(plan, address, record.span, newest, listed_events)
    return Passing(
        address=address,
        until=member.until if len(batch) else NO_TIME,
        items=member.items,
        earliest=int(batch.time.min(initial=END)),
        last_forget=int(batch.time[batch.op == FORGET].max(initial=NO_TIME)),
        chunk=record,
    )


class RosterStore(Protocol):
    """One roster's state and timers."""

    cursor: RosterCursor | Member | None
    members: Bag
    #: The requests that wait for the end of their period.
    gathered: Bag
    #: The requests that went out and are not yet settled.
    sent: Bag
    remembered: Bag

    def set_timer(self, time: int, name: str = "") -> None:
        """Set the timer of this name, in place of its last setting. The main timer has no name."""


def _current_cursor(stored: RosterCursor | Member | None) -> RosterCursor:
    """A roster's cursor, from what any version stored."""
    if stored is None:
        return RosterCursor(frontier=NO_TIME, target=END)
    if isinstance(stored, Member):
        # Version 2 kept only the time of its timer, and sent requests at once.
        return RosterCursor(frontier=NO_TIME, target=END, prune_at=stored.until, newest_sent=END)
    return stored


class Roster:
    """Does the work of one element or one firing on a roster's state."""

    def __init__(self, plan: Plan, store: RosterStore, meter: Meter) -> None:
        self._plan = plan
        self._store = store
        self._meter = meter
        self._stored = store.cursor
        self._cursor = _current_cursor(self._stored)
        self._memory = ErasureMemory(plan, store.remembered, self._cursor.memory, self._settled)

    def receive(self, record: Passing | Chunk | Member | Fresh) -> Iterator[Message]:
        """Take a key's record, or a chunk of requests. Yields what is to go to the lanes now."""
        if isinstance(record, Passing):
            yield from self._pass_on(record)
        elif isinstance(record, Fresh):
            self._update(by_item=True)
        elif isinstance(record, Member):  # A job of version 2 left it on its way here.
            self._add_member(record)
        else:
            yield from self._take_requests(record)
        self._finish()

    def fire(self, passed: int) -> Iterator[Message]:
        """Send the requests before the time `passed`, and drop what is no longer needed."""
        store = self._store
        frontier = max(self._cursor.frontier, self._plan.round_down(passed))
        gathered = _read_requests(store.gathered)
        sent = _read_requests(store.sent)
        send_before = max(frontier, self._plan.round_down(passed + _SEND_EARLY_BY))
        due = gathered[gathered.time < send_before]
        waiting = gathered[gathered.time >= send_before]

        needs_members = len(due) > 0 or self._cursor.prune_at <= frontier
        listed = self._read_members() if needs_members else []
        if len(due):
            yield from self._send(due, listed)
            _rewrite_requests(store.gathered, [waiting])

        self._update(frontier=frontier, target=END)
        if needs_members:
            self._prune_members(listed, always_rewrite=False)
        unsettled = self._prune_sent(sent, due)
        self._memory.prune(frontier)

        wake_times = [self._next_wake_time(requests) for requests in (waiting, *unsettled)]
        self._wake_by(min(self._cursor.prune_at, *wake_times))
        self._wake_to_send(waiting)
        self._finish()

    @property
    def _settled(self) -> int:
        """Events and requests before this time are late."""
        return max(self._cursor.frontier - self._plan.allowed_lateness, NO_TIME)

    def _update(self, **fields: int) -> None:
        """Change fields of the cursor, which `_finish` stores."""
        self._cursor = self._cursor._replace(**fields)  # type: ignore[arg-type]

    def _finish(self) -> None:
        """See that a timer will prune the remembered erasures, and store the cursor if it has changed."""
        self._wake_by(self._memory.lapse)
        cursor = self._cursor._replace(memory=self._memory.stored())
        if cursor != self._stored:
            self._store.cursor = cursor

    # Requests.

    def _take_requests(self, chunk: Chunk) -> Iterator[Message]:
        """Gather requests until their period ends, or send them at once if the runner cannot wait."""
        requests = events_of([chunk])
        if not len(requests):
            return
        if self._plan.gathers:
            self._store.gathered.add(chunk)
            self._wake_to_send(requests)
        else:
            yield from self._send(requests, self._read_members())
            self._store.sent.add(chunk)
            self._update(newest_sent=max(self._cursor.newest_sent, int(requests.time.max())))
        self._wake_by(self._next_wake_time(requests))

    def _send(self, requests: Batch, listed: list[Member]) -> Iterator[Message]:
        """Remember the requests, and address them to the members in which they may erase something."""
        self._memory.add([requests])
        for part in slices(requests):
            for addresses, share in members.shares(listed, part, self._cursor.by_item):
                chunk = self._chunk_of_requests(share)
                if share.time.min() < self._settled:
                    yield addresses, Delayed(self._cursor.frontier, horizon=NO_TIME, chunk=chunk)
                else:
                    yield addresses, chunk

    def _chunk_of_requests(self, requests: Batch) -> Chunk:
        """Requests as a lane takes them. With windows, they call for no result."""
        ticks = [] if self._plan.windowed else self._plan.ticks_of(requests.time, GLOBAL)
        return chunk_of(EVERYWHERE, requests)._replace(ticks=ticks, erases=True)

    def _prune_sent(self, sent_before: Batch, sent_now: Batch) -> list[Batch]:
        """Keep only the sent requests that are not yet settled, and return them."""
        unsettled = [batch[batch.time >= self._settled] for batch in (sent_before, sent_now) if len(batch)]
        if len(sent_now) or sum(map(len, unsettled)) < len(sent_before):
            _rewrite_requests(self._store.sent, unsettled)
        newest_times = [int(batch.time.max()) for batch in unsettled if len(batch)]
        self._update(newest_sent=max(newest_times, default=NO_TIME))
        return unsettled

    # The keys' records.

    def _pass_on(self, record: Passing) -> Iterator[Message]:
        """List a record's key, and send the record to its lane: as `Delayed` if it may be late."""
        plan = self._plan
        frontier = self._cursor.frontier
        if record.until != NO_TIME:
            # A late event is in the next result, whatever its time.
            next_result_by = frontier + longest(plan.every) + (plan.period or 0)
            until = min(max(record.until, next_result_by), END)
            self._add_member(Member(record.address, until, items=record.items))
        if plan.remember and plan.expire_after and record.last_forget != NO_TIME:
            self._wake_when_forget_lapses(record.last_forget)

        chunk = record.chunk
        is_in_time = record.earliest >= frontier and record.earliest > self._cursor.newest_sent
        if isinstance(chunk, Saved) or is_in_time:
            yield [record.address], chunk
            return
        if plan.remember and record.earliest < self._settled:
            chunk = self._without_erased(chunk)
        missed = self._missed_requests(chunk, record.earliest)
        yield [record.address], Delayed(frontier, self._memory.horizon, chunk, missed)

    def _missed_requests(self, chunk: Chunk, earliest: int) -> Chunk | None:
        """The requests that went out before these events came, and can still take their place after them.

        `earliest` is the time of the chunk's first event.
        """
        if earliest > self._cursor.newest_sent:
            return None
        sent = _read_requests(self._store.sent)
        names_its_item = np.isin(sent.hashes(0), events_of([chunk]).hashes(0))
        missed = sent[(sent.time >= earliest) & names_its_item]
        return self._chunk_of_requests(missed) if len(missed) else None

    def _without_erased(self, chunk: Chunk) -> Chunk:
        """The chunk, less the insertions that precede a settled request for their item."""
        batch = events_of([chunk])
        gathered = _read_requests(self._store.gathered)
        is_erased = self._memory.erases(batch, [gathered], self._settled)
        how_many = int(is_erased.sum())
        self._meter.count("late_events", how_many)
        self._meter.count("suppressed_events", how_many)
        return chunk_of(chunk.span, batch[~is_erased])._replace(ticks=chunk.ticks, erases=chunk.erases)

    # Members.

    def _read_members(self) -> list[Member]:
        return members.merged(self._store.members.read())

    def _add_member(self, member: Member) -> None:
        """Append a member to the stored list, which is merged and pruned if that has doubled it."""
        self._store.members.add(member)
        self._update(added=self._cursor.added + 1, prune_at=min(self._cursor.prune_at, member.until))
        if self._cursor.added > max(self._cursor.size, _LEAST_ADDED):
            self._prune_members(self._read_members(), always_rewrite=True)
        self._wake_by(self._cursor.prune_at)

    def _prune_members(self, listed: list[Member], always_rewrite: bool) -> None:
        """Store the members that still need erasures. The next pruning is when half of them do not.

        Without `always_rewrite`, the list is left as it is unless a member goes or the list has doubled.
        """
        kept = [member for member in listed if member.until > self._cursor.frontier]
        ends = sorted(member.until for member in kept if member.until < END)
        self._update(prune_at=ends[len(ends) // 2] if ends else END)
        if always_rewrite or len(kept) < len(listed) or self._cursor.added > self._cursor.size:
            self._store.members.clear()
            if kept:
                self._store.members.add(Members(kept))
            self._update(size=len(kept), added=0)

    # Timers.

    def _next_wake_time(self, requests: Batch) -> int:
        """The next start or end of these requests' periods, or when the first of them is settled."""
        frontier = self._cursor.frontier
        first = int(requests.time.min(initial=END))
        if first < frontier:
            settled_at = first + 1 + self._plan.allowed_lateness
            ahead = requests[requests.time >= frontier]
            return min(settled_at, self._next_wake_time(ahead))
        period_start = self._plan.round_down(first)
        # `_wake_by` rounds a time after the request up to the end of its period.
        return period_start if period_start > frontier else first + 1

    def _wake_to_send(self, requests: Batch) -> None:
        """Wake just before the period of the first of these requests ends."""
        if len(requests):
            self._wake_by(int(requests.time.min()) + 1, early_by=_SEND_EARLY_BY)

    def _wake_by(self, time: int, early_by: int = 0) -> None:
        """Move the main timer to the first end of a period from this time on, if that is earlier."""
        target = self._plan.round_up(time) - early_by
        if target < self._cursor.target:
            self._update(target=target)
            self._store.set_timer(target)

    def _wake_when_forget_lapses(self, forget_time: int) -> None:
        """Set a timer for when a key stops remembering its forget, and may expire.

        From then on, only the roster's frontier can show that an insertion before the forget is too late.
        """
        lapse = self._plan.round_up(lapse_of(self._plan, forget_time))
        if lapse == self._cursor.lapse:
            return
        self._store.set_timer(lapse, name=str(lapse))
        self._update(lapse=lapse)
        # While a bundle runs, Flink moves the watermark up to the earliest timer that the last one set.
        # That must not be beyond the timer that sends requests.
        if self._cursor.target < END:
            self._store.set_timer(self._cursor.target)


def _read_requests(bag: Bag) -> Batch:
    return events_of(list(bag.read()))


def _rewrite_requests(bag: Bag, batches: list[Batch]) -> None:
    bag.clear()
    for batch in batches:
        if len(batch):
            bag.add(chunk_of(EVERYWHERE, batch))
