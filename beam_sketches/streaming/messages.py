"""What the steps of a stream send each other, and what they keep. Times are microseconds."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from beam_sketches.lanes.chunks import END, Chunk, Saved, Span
from beam_sketches.model.quantities import NO_TIME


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
    """A streaming lane's progress, of which `progress` says more.

    It has reached `frontier`, will next look at its events at `target`, and has sent `reports` reports.
    `schedule` has the runs of ticks still to give. `details` are a `CursorDetails`, or none in version 1.
    `ended` has the windows that gave their result and still take events, each with whether it has since.
    `sent` has a digest of the sketches that the gathering step keeps for each window.
    `memory` is what a `Memory` stores, with `remember`.
    """

    frontier: int
    target: int
    reports: int
    schedule: list[tuple[Span, int, int]]
    details: tuple[int, ...] = ()
    ended: Sequence[tuple[Span, bool]] = ()
    sent: Sequence[tuple[Span, int]] = ()
    memory: tuple[int, ...] = ()


class CursorDetails(NamedTuple):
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


class ReportCounts(NamedTuple):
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
