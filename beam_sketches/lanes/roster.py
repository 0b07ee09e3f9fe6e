"""Gets a stream's erasures to every key. A roster lists some of the keys' lanes, and is sent all erasures.

An erasure goes at once to the lanes that are listed. It is also kept until the watermark has passed it,
for lanes that are listed later. No output comes from a timer, which some runners would let be overtaken.
"""

from collections.abc import Iterator

from beam_sketches.lanes.journal import Bag
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.records import Chunk, Member, Saved, events_of
from beam_sketches.model.quantities import NO_TIME

#: How many rosters share a transform's keys. Stored state depends on it.
ROSTERS = 16


def needed_until(plan: Plan, record: Chunk | Saved) -> int:
    """Until when a lane that takes this record may hold any of it."""
    if record.span != GLOBAL:
        return record.span[1] + plan.grace
    if plan.expire_after is None:
        return END
    newest = record.floor if isinstance(record, Saved) else int(events_of([record]).time.max(initial=NO_TIME))
    if newest == NO_TIME:
        return END
    # Rounded up, so that a busy key is listed anew only now and then.
    return (newest // plan.expire_after + 2) * plan.expire_after + (plan.every or 0)


class Roster:
    """The lanes in `members`, and the `erasures` that the watermark has not passed."""

    def __init__(self, plan: Plan, members: Bag, erasures: Bag) -> None:
        self._plan, self._members, self._erasures = plan, members, erasures

    def receive(self, record: Member | Chunk) -> Iterator[tuple[bytes, Chunk]]:
        """The erasures to send now, each with its lane's address."""
        if isinstance(record, Member):
            self._members.add(record)
            yield from (
                (record.address, chunk) for chunk in (() if record.renewal else self._erasures.read())
            )
        elif record.size:
            self._erasures.add(record)
            yield from ((address, record) for address in {member.address for member in self._members.read()})

    def until(self, record: Member | Chunk) -> int:
        """When the record can be let go."""
        if isinstance(record, Member):
            return record.until
        return int(events_of([record]).time.max(initial=0)) + 1 + self._plan.grace

    def prune(self, passed: int) -> int:
        """Let go what the watermark has passed. Returns when to do so again; `END` for never."""
        times = []
        for bag in (self._members, self._erasures):
            records = [(self.until(record), record) for record in bag.read()]
            ends = sorted(until for until, _ in records if passed < until < END)
            times += ends[len(ends) // 2 :][:1]
            if any(until <= passed for until, _ in records):
                bag.clear()
                for until, record in records:
                    if until > passed:
                        bag.add(record)
        return min(times, default=END)
