"""Events that were admitted, as a chunk for each lane that needs them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Address, Chunk, Span, seeds_of
from beam_sketches.lanes.packing import pack
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.model.batch import Batch
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.operations import FORGET
from beam_sketches.model.quantities import NO_TIME

_NO_ROWS = np.zeros(0, np.int64)


class Admitted(NamedTuple):
    """Events, and the rows of each key. With no events, this is a `heartbeat` at a time for one key."""

    batch: Batch
    keys: dict[bytes, np.ndarray]
    heartbeat: int = NO_TIME


def address_of(plan: Plan, key: bytes, lane: int, span: Span) -> Address:
    """Bounded windows are worked on apart. In a stream a lane has them all, to know which have closed."""
    span = GLOBAL if span == EVERYWHERE else span
    return Address(key, lane, span, span[1]) if plan.bounded else Address(key, lane)


def route(plan: Plan, span: Span, events: Admitted) -> Iterator[tuple[Address, Chunk]]:
    """The events of one window, or erasures. They have no text, unless something can name an item."""
    batch, erasures = events.batch, span == EVERYWHERE
    if erasures or not plan.needs_text:
        batch = batch.without_text(plan.seeds)
    addresses, chunks, runs = [], [], []
    for key, rows in events.keys.items():
        own = slice(None) if len(events.keys) == 1 else rows
        times = batch.time[own] if len(rows) else np.array([events.heartbeat])
        # With windows, an erasure calls for no result.
        ticks = [] if erasures and plan.windowed else plan.ticks_of(times, GLOBAL if erasures else span)
        erases = not plan.bounded and (erasures or FORGET in batch.op[own])
        for lane, share in _shares(plan, batch, rows).items():
            addresses.append(address_of(plan, key, lane, span))
            chunks.append(Chunk(span, ticks, erases, len(share), b"", seeds_of(batch)))
            runs.append(share)
    for address, chunk, packed in zip(addresses, chunks, pack(batch, runs), strict=True):
        yield address, chunk._replace(events=packed)


def _shares(plan: Plan, batch: Batch, rows: np.ndarray) -> dict[int, np.ndarray]:
    """Each lane's rows. Lanes that have none must still learn of ticks: in a stream, from an announcer."""
    if plan.lanes == 1:
        return {0: rows}
    shares = split_by_shard(batch.hashes(plan.seed), plan.lanes)
    lanes = range(plan.lanes) if plan.bounded and (plan.every or not shares) else shares or [0]
    return {lane: shares.get(lane, _NO_ROWS) for lane in lanes}
