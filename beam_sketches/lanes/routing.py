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
    """Where a lane's events of one window are sent.

    In bounded input, each window has an address of its own. In a stream a lane gets all its windows at one
    address, so that it knows which have closed.
    """
    if not plan.bounded:
        return Address(key, lane)
    if span == EVERYWHERE:
        span = GLOBAL
    _, end = span
    return Address(key, lane, span, end)


def route(plan: Plan, span: Span, events: Admitted) -> Iterator[tuple[Address, Chunk]]:
    """The events of one window, or erasures, as a chunk for each key and lane.

    The chunks have no text, unless something can name an item.
    """
    batch = events.batch
    are_erasures = span == EVERYWHERE
    if are_erasures or not plan.needs_text:
        batch = batch.without_text(plan.seeds)
    addresses = []
    chunks = []
    runs = []
    for key, rows in events.keys.items():
        # A slice copies no column.
        selection = slice(None) if len(events.keys) == 1 else rows
        if are_erasures and plan.windowed:
            ticks = []  # with windows, an erasure calls for no result
        else:
            times = batch.time[selection] if len(rows) else np.array([events.heartbeat])
            ticks = plan.ticks_of(times, GLOBAL if are_erasures else span)
        erases = not plan.bounded and (are_erasures or FORGET in batch.op[selection])
        for lane, lane_rows in _rows_by_lane(plan, batch, rows).items():
            addresses.append(address_of(plan, key, lane, span))
            chunks.append(Chunk(span, ticks, erases, len(lane_rows), seeds=seeds_of(batch)))
            runs.append(lane_rows)
    # All the chunks' events are packed in one call, since each call has a fixed cost.
    for address, chunk, packed in zip(addresses, chunks, pack(batch, runs), strict=True):
        yield address, chunk._replace(events=packed)


def _rows_by_lane(plan: Plan, batch: Batch, rows: np.ndarray) -> dict[int, np.ndarray]:
    """One key's rows, for each lane that gets a chunk. With several lanes, that key has the whole batch.

    Lanes that have no rows must still learn of ticks. In bounded input they get an empty chunk for that, and
    in a stream an announcer tells them.
    """
    if plan.lanes == 1:
        return {0: rows}
    by_lane = split_by_shard(batch.hashes(plan.seed), plan.lanes)
    if plan.bounded and (plan.every or not by_lane):
        return {lane: by_lane.get(lane, _NO_ROWS) for lane in range(plan.lanes)}
    return by_lane or {0: _NO_ROWS}
