"""`erase`: forgets that are no events, after which each family removes what traces it can."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.hashing import key_of, split_by_shard
from beam_sketches.sketches.shard import route

if TYPE_CHECKING:
    from beam_sketches.sketches.base import Sketch


def _holds(sketch: "Sketch", batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Which of the events' items it surely has, and which it surely has not."""
    hashes = batch.hashes(sketch.seed)
    present, absent = np.zeros(len(batch), bool), np.ones(len(batch), bool)
    for index, rows in split_by_shard(hashes, sketch.shards).items():
        if index in sketch._shards:
            state = sketch._shards[index].state
            present[rows], absent[rows] = state.holds(hashes[rows]), False
            with suppress(ValueError):  # the sketch keeps no sample of its items
                sample = sketch._presence(state)
                keys = key_of(hashes[rows], sample.bits)
                present[rows] |= np.isin(keys, sample.keys)
                absent[rows] = keys < sample.theta
    return present, absent & ~present


def erase(sketch: "Sketch", forgets: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Erase the items of some forgets, and return which it surely had, and which surely not.

    A sketch that surely has none of them stays as it is.
    """
    if refusals := sketch._refusals(forgets[:1]):
        raise refusals[0]
    forgets = forgets.hashed([sketch.seed])
    present, absent = _holds(sketch, forgets)
    if absent.all():
        return present, absent
    forgets, sketch._memo = replace(forgets, time=constant(len(forgets), sketch._last_time)), None
    place = sketch.events + 1 if sketch._timed else None
    for index, events, _ in route(forgets, sketch.seed, sketch.shards, place):
        if shard := sketch._shards.get(index):
            clock = sketch._clock(index, shard) + (shard.bulk_changes + 1 << 40)
            shard.state.apply(events, clock)
            shard.state.remove_traces(events.hash, clock)
    for shard in sketch._shards.values():  # all of them, so as not to show which ones had the items
        shard.bulk_changes += 1
    return present, absent
