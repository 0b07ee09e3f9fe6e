"""What is sent to a lane, and what it saves. Times are microseconds."""

from collections.abc import Sequence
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
    """A lane's sketches for one window. `resumed_until` is the last time in the sketches that they continue.

    A lane with retention has a set of sketches for each of `ticks`, end to end.
    """

    span: Span
    resumed_until: int
    sketches: list[bytes]
    ticks: tuple[int, ...] = ()


def chunk_of(span: Span, batch: Batch) -> Chunk:
    """Events as a chunk to store, which calls for no result."""
    (events,) = pack(batch, [np.arange(len(batch))])
    return Chunk(span, ticks=[], size=len(batch), events=events, seeds=seeds_of(batch))


def events_of(chunks: Sequence[Chunk]) -> Batch:
    """The chunks' events, end to end."""
    chunks = [chunk for chunk in chunks if chunk.size or chunk.events]
    if not chunks:
        return NO_EVENTS
    seeds = max(chunk.seeds for chunk in chunks)
    if any(chunk.seeds != seeds for chunk in chunks):
        # A job that was updated finds chunks with text, and chunks with hashes, in its state.
        return Batch.concat([events_of([chunk]).hashed(seeds) for chunk in chunks])
    runs = [chunk.events for chunk in chunks]
    sizes = [chunk.size for chunk in chunks]
    return unpack(runs, sizes, seeds, nameless=bool(seeds))


def seeds_of(batch: Batch) -> tuple[int, ...]:
    """The `seeds` of a chunk of these events."""
    return tuple(map(int, batch.extra))
