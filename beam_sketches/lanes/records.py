"""What passes between lanes, and what a streaming lane keeps. Times are microseconds."""

from collections.abc import Sequence
from typing import NamedTuple

from beam_sketches.lanes.packing import unpack
from beam_sketches.model.batch import NO_EVENTS, Batch

#: A window's start and end.
Span = tuple[int, int]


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


class Cursor(NamedTuple):
    """A streaming lane's progress.

    It has applied the events before `frontier`, will next do so at `target`, and has sent `reports`
    reports. `owed` has each open window with the first and last tick still to give.
    """

    frontier: int
    target: int
    reports: int
    owed: list[tuple[Span, int, int]]


class Report(NamedTuple):
    """A lane's numbered message: a `Saved` as of `tick`, or with none, word that all through `tick` is sent.

    A `lasting` one is the lane's last, and holds for later ticks too.
    """

    lane: int
    number: int
    tick: int
    saved: Saved | None = None
    lasting: bool = False


class Ledger(NamedTuple):
    """Each lane's count of reports with no gap and the tick they complete, and the reports after a gap."""

    counts: list[int]
    through: list[int]
    early: list[tuple[int, int, int]]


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
