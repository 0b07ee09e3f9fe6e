"""What passes between lanes, and what a streaming lane keeps. Times are microseconds."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.model.batch import NO_EVENTS, Batch
from beam_sketches.model.quantities import NO_TIME

#: A window's start and end.
Span = tuple[int, int]
#: The end of the global window, after every event.
END = 2**62
#: The span of erasures, which belong to no one window.
EVERYWHERE: Span = (NO_TIME, NO_TIME)


class Address(NamedTuple):
    """What a shuffle groups by. A lane is a part of a key's items that is put in order by itself."""

    key: bytes
    lane: int = 0
    span: Span = (0, 0)
    tick: int = 0


class Chunk(NamedTuple):
    """A lane's share of some events of one window.

    `ticks` (the results that the events bear on) and `erases` (whether any is a forget) speak for
    the other lanes' shares too, so that all lanes give the same results. With `seeds`, the events
    have their items' hashes under those seeds in place of the text.
    """

    span: Span
    ticks: list[int]
    erases: bool = False
    size: int = 0
    events: bytes = b""
    seeds: tuple[int, ...] = ()


class Saved(NamedTuple):
    """A lane's sketches for one window. `floor` is the last time in the sketches that they continue.

    A lane with retention has a set of sketches for each of `ticks`, end to end.
    """

    span: Span
    floor: int
    sketches: list[bytes]
    ticks: tuple[int, ...] = ()


class Overdue(NamedTuple):
    """Late events. They apply after those before `time`, and after overdue ones of a lower `number`."""

    time: int
    number: int
    chunk: Chunk


class Delayed(NamedTuple):
    """Events that a roster got when it had reached `frontier`, and knew the erasures from `horizon` on.

    `missed` has requests for their items that went out earlier. A result must not come between the two.
    """

    frontier: int
    horizon: int
    chunk: Chunk
    missed: Chunk | None = None


class Erased(NamedTuple):
    """Remembered erasures: an item's hash and a time for each, as little-endian 64-bit numbers."""

    entries: bytes


class Cursor(NamedTuple):
    """A streaming lane's progress, of which `lanes.progress` says more.

    It has reached `frontier`, will next look at its events at `target`, and has sent `reports` reports.
    `owed` has the runs of ticks still to give. `marks` are the fields of `Marks`, or none in version 1.
    `ended` has the windows that gave their result and still take events, each with whether it has since.
    `sent` has a digest of the sketches that the gathering step keeps for each window.
    `memory` is what a `Memory` stores, with `remember`.
    """

    frontier: int
    target: int
    reports: int
    owed: list[tuple[Span, int, int]]
    marks: tuple[int, ...] = ()
    ended: Sequence[tuple[Span, bool]] = ()
    sent: Sequence[tuple[Span, int]] = ()
    memory: tuple[int, ...] = ()


class Marks(NamedTuple):
    """Events before `settled` are late, and `overdue` records of them wait.

    A key expires by `newest`, the time of its last event that the frontier has passed. The alarms were set
    for the options whose digest is `options`.
    """

    settled: int
    options: int = 0
    newest: int = NO_TIME
    overdue: int = 0


class Says(IntEnum):
    """What a report with a `Saved` says. The numbers are stored."""

    #: These are the sketches.
    RESULT = 0
    #: They are those that the lane last sent for the window.
    SAME = 1
    #: Those are out of date, and must not be kept.
    VOID = 2
    #: These are the window's sketches now that it takes no more events; they are as at its end, or not.
    FINAL = 3
    REVISED = 4


class Report(NamedTuple):
    """A lane's numbered message: a `Saved` as of `tick`, or with none, word that all through `tick` is sent.

    A `lasting` one is the lane's last, and holds for later ticks too.
    """

    lane: int
    number: int
    tick: int
    saved: Saved | None = None
    lasting: bool = False
    says: int = Says.RESULT


class Joined(NamedTuple):
    """The lanes and numbers of stored reports whose results were given."""

    reports: list[tuple[int, int]]


class Ledger(NamedTuple):
    """Each lane's count of reports with no gap and the tick they complete, and the reports after a gap."""

    counts: list[int]
    through: list[int]
    early: list[tuple[int, int, int]]


class Announced(NamedTuple):
    """An announcer's frontier, and the windows and ticks that it has announced, each with `erases`."""

    frontier: int
    calls: list[tuple[Span, int, bool]]


class Member(NamedTuple):
    """A key's lane, which needs the erasures that come before `until`.

    `items` has the fingerprints of its items, or nothing if it may hold any. Only version 2 used `renewal`.
    """

    address: bytes
    until: int
    renewal: bool = False
    items: bytes = b""


class Members(NamedTuple):
    """Many members as one record."""

    members: Sequence[tuple[bytes, int, bool, bytes]]


class Passing(NamedTuple):
    """A lane's record on its way through a roster, with a `Member`'s fields.

    `earliest` is the time of its first event, and `forgot` that of its last forget.
    """

    address: bytes
    until: int
    items: bytes
    earliest: int
    forgot: int
    chunk: Chunk | Saved


class Fresh(NamedTuple):
    """Word to a roster that its job has had rosters from the start, so it has seen all its keys' items."""

    is_fresh: bool = True


class RosterCursor(NamedTuple):
    """A roster's progress. It has reached `frontier`, and its alarm is set for `target`.

    It will look for members to let go at `sweep`. It had `size` members when it last did, and has `added`
    records since. `newest_sent` is the time of the last request that went out and is still kept. With
    `by_item`, a request goes only to the keys that may hold its item. `lapse` is the last alarm that was set
    for a forget, and `memory` is what a `Memory` stores.
    """

    frontier: int
    target: int
    sweep: int = END
    size: int = 0
    added: int = 0
    newest_sent: int = NO_TIME
    by_item: bool = False
    lapse: int = NO_TIME
    memory: tuple[int, ...] = ()


def chunk_of(span: Span, batch: Batch) -> Chunk:
    """Events to store."""
    (events,) = pack(batch, [np.arange(len(batch))])
    return Chunk(span, [], False, len(batch), events, seeds_of(batch))


def events_of(chunks: Sequence[Chunk]) -> Batch:
    """The chunks' events, end to end."""
    chunks = [chunk for chunk in chunks if chunk.size or chunk.events]
    if not chunks:
        return NO_EVENTS
    seeds = max(chunk.seeds for chunk in chunks)
    if any(chunk.seeds != seeds for chunk in chunks):  # a job that was updated finds both kinds in its state
        return Batch.concat([events_of([chunk]).hashed(seeds) for chunk in chunks])
    return unpack([chunk.events for chunk in chunks], [chunk.size for chunk in chunks], seeds, bool(seeds))


def seeds_of(batch: Batch) -> tuple[int, ...]:
    """The `seeds` of a chunk of these events."""
    return tuple(map(int, batch.extra))
