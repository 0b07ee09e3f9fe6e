"""Lanes with few events, which wait for each other so that their sketches are built as columns."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from beam_sketches.lanes.chunks import EVERYWHERE, Chunk, Saved, events_of
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.small import SmallLanes
from beam_sketches.model.batch import GROUP
from beam_sketches.model.operations import INSERT
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.adding import DealtEvents, from_events


class Peeked(NamedTuple):
    """All of a lane's records; and the same as a list, if they are few events and nothing else."""

    records: Iterable[Chunk | Saved]
    few_chunks: list[Chunk] | None


def peek(records: Iterator[Chunk | Saved], most_events: int) -> Peeked:
    """Read no more of the records than it takes to tell whether they are few."""
    chunks: list[Chunk] = []
    events = 0
    for record in records:
        if (
            isinstance(record, Saved)
            or record.span == EVERYWHERE
            or not 0 < record.size <= most_events - events
        ):
            return Peeked(chain(chunks, [record], records), None)
        chunks.append(record)
        events += record.size
    return Peeked(chunks, chunks)


def sketches_of_each(small: SmallLanes, lanes: list[list[Chunk]]) -> Iterator[list[Sketch] | None]:
    """For the chunks of each lane, its sketches; or None, if it needs a replay of its own after all."""
    if len(lanes) < sets.FEWEST:
        return iter([None] * len(lanes))
    sizes = np.array([sum(chunk.size for chunk in chunks) for chunks in lanes])
    owners = np.repeat(np.arange(len(lanes)), sizes)
    events = events_of(list(chain.from_iterable(lanes))).with_column(GROUP, owners)
    is_built = small.are_small(events, owners, sizes)
    # Among events that have times, a forget that has none may be meant for the end.
    is_timeless = events.time == NO_TIME
    is_built[np.intersect1d(owners[is_timeless & (events.op != INSERT)], owners[~is_timeless])] = False
    if not is_built.any():
        return iter([None] * len(lanes))

    events = in_order(events[is_built[owners]], by_group=True)
    numbers = np.cumsum(is_built) - 1
    dealt = DealtEvents(events, numbers[events.extra[GROUP]], int(is_built.sum()))
    columns = [from_events(template, dealt) for template in small.templates]
    built = sets.unopened(columns, sets.stored_columns(columns))
    return (next(built) if has_sketches else None for has_sketches in is_built.tolist())
