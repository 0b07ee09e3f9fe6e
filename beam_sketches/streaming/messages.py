"""What the steps of a stream send each other, and what they keep in state. Times are microseconds.

Fields are stored by their position, so their order never changes.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from beam_sketches.lanes.chunks import END, Chunk, Saved, Span
from beam_sketches.model.quantities import NO_TIME


class Overdue(NamedTuple):
    """Late events. They apply after the events before `time`, and after overdue ones of a lower `number`."""

    time: int
    number: int
    chunk: Chunk


class Delayed(NamedTuple):
    """Events that may be late, with what their roster knew when they passed through it."""

    #: The roster's frontier.
    frontier: int
    #: The roster knew all erasures from this time on.
    horizon: int
    chunk: Chunk
    #: Requests for the chunk's items that went out earlier. No result may come between the chunk and these.
    missed: Chunk | None = None


class Erased(NamedTuple):
    """Remembered erasures: an item's hash and a time for each, as little-endian 64-bit numbers."""

    entries: bytes


class Cursor(NamedTuple):
    """A streaming lane's progress as it is stored. The module `progress` has its invariants."""

    #: The watermark less `wait`, as of the last firing.
    frontier: int
    #: When the lane will next look at its stored events.
    target: int
    #: How many reports it has sent.
    reports: int
    #: The runs of ticks still to give, as (window, first tick, last tick).
    schedule: list[tuple[Span, int, int]]
    #: The fields of a `CursorDetails`. Version 1 has none.
    details: tuple[int, ...] = ()
    #: The windows that gave their result and still take events, each with whether it has changed since.
    ended: Sequence[tuple[Span, bool]] = ()
    #: For each window, a digest of the sketches that the gathering step keeps.
    sent: Sequence[tuple[Span, int]] = ()
    #: What an `ErasureMemory` stores. It is empty without `remember`.
    memory: tuple[int, ...] = ()


class CursorDetails(NamedTuple):
    """The numbers that version 2 added to a `Cursor`."""

    #: Events before this time are late.
    settled: int
    #: A digest of the options for which the timers were set.
    options: int = 0
    #: The time of the last event that the frontier has passed, from which a key's expiry is counted.
    newest: int = NO_TIME
    #: How many `Overdue` records are stored.
    overdue: int = 0


class ReportKind(IntEnum):
    """What a report with a `Saved` says. The numbers are stored."""

    #: These are the lane's sketches at the tick.
    RESULT = 0
    #: The sketches are those that the lane last sent for the window.
    SAME = 1
    #: The sketches that the lane sent for the window are out of date, and must not be kept.
    VOID = 2
    #: The window takes no more events. These are its sketches, which have not changed since it ended.
    FINAL = 3
    #: As `FINAL`, but the sketches have changed since the window ended.
    REVISED = 4


class Report(NamedTuple):
    """A lane's numbered message to the gathering step."""

    lane: int
    number: int
    tick: int
    #: The sketches as of `tick`. None says that the lane has sent everything through `tick`.
    saved: Saved | None = None
    #: Whether this is the lane's last share, which holds for later ticks too.
    lasting: bool = False
    kind: int = ReportKind.RESULT


class Joined(NamedTuple):
    """The (lane, number) of stored reports whose results were given."""

    reports: list[tuple[int, int]]


class ReportCounts(NamedTuple):
    """Which reports the gathering step has received."""

    #: For each lane, how many of its reports have come with no gap in their numbers.
    counts: list[int]
    #: For each lane, the tick through which those reports are complete.
    through: list[int]
    #: The reports that came after a gap, as (lane, number, the tick through which it says all is sent).
    early: list[tuple[int, int, int]]


class Announced(NamedTuple):
    """An announcer's frontier, and each (window, tick, `Chunk.erases`) that it has announced beyond that."""

    frontier: int
    announcements: list[tuple[Span, int, bool]]


class Member(NamedTuple):
    """A key on a roster. Its lane, at `address`, needs the erasures that come before `until`."""

    address: bytes
    until: int
    #: Only version 2 used this.
    renewal: bool = False
    #: The fingerprints of the key's items, or nothing if it may hold any item.
    items: bytes = b""


class Members(NamedTuple):
    """Many members as one record. Each is the fields of a `Member`."""

    members: Sequence[tuple[bytes, int, bool, bytes]]


class Passing(NamedTuple):
    """A lane's record on its way through a roster. `address`, `until` and `items` are as in `Member`."""

    address: bytes
    until: int
    items: bytes
    #: The time of the record's first event.
    earliest: int
    #: The time of its last forget.
    last_forget: int
    chunk: Chunk | Saved


class Fresh(NamedTuple):
    """Tells a roster that its job has had rosters from the start, so it has seen all its keys' items."""

    is_fresh: bool = True


class RosterCursor(NamedTuple):
    """A roster's progress as it is stored."""

    frontier: int
    #: The time for which the roster's main timer is set.
    target: int
    #: When it will next drop the members that need no more erasures.
    prune_at: int = END
    #: How many members it had when it last rewrote their list.
    size: int = 0
    #: How many records it has added to the list since.
    added: int = 0
    #: The time of the last request that went out and is still kept.
    newest_sent: int = NO_TIME
    #: Whether a request goes only to the keys that may hold its item.
    by_item: bool = False
    #: The time of the last timer that was set for when a key stops remembering a forget.
    lapse: int = NO_TIME
    #: What an `ErasureMemory` stores.
    memory: tuple[int, ...] = ()
