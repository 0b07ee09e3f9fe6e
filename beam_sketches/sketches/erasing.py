"""`erase`: forgets that do not count as events, after which each family removes what traces it can."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.hashing import key_of, split_by_shard
from beam_sketches.sketches.shard import State, route
from beam_sketches.sketches.sharded import Sharded


class Membership(NamedTuple):
    """For each of some items, whether a sketch surely has it, and whether it surely has not."""

    present: np.ndarray
    absent: np.ndarray


def erase(sketch: Sharded, forgets: Batch) -> Membership:
    """Erase the items of some forgets, and return which the sketch surely had, and which surely not.

    A sketch that surely has none of them stays as it is.
    """
    # The events are all forgets, so the first stands for the rest.
    if refusals := sketch._refusals(forgets[:1]):
        raise refusals[0]
    forgets = forgets.hashed([sketch.seed])
    before = _membership(sketch, forgets.hashes(sketch.seed))
    if before.absent.all():
        return before

    forgets = replace(forgets, time=constant(len(forgets), sketch._last_time))
    sketch._memo = None
    first_position = sketch.events + 1 if sketch._timed else None
    for index, events, _ in route(forgets, sketch.seed, sketch.shards, first_position):
        if shard := sketch._shards.get(index):
            clock = sketch._bulk_clock(index, shard)
            shard.state.apply(events, clock)
            shard.state.remove_traces(events.hash, clock)
    # Every shard counts the change, so as not to show which ones had the items.
    for shard in sketch._shards.values():
        shard.bulk_changes += 1
    return before


def _membership(sketch: Sharded, hashes: np.ndarray) -> Membership:
    """What the sketch knows of these items. A shard that has had no events has none of them."""
    present = np.zeros(len(hashes), bool)
    absent = np.ones(len(hashes), bool)
    for index, rows in split_by_shard(hashes, sketch.shards).items():
        if shard := sketch._shards.get(index):
            in_shard = _membership_in_shard(sketch, shard.state, hashes[rows])
            present[rows] = in_shard.present
            absent[rows] = in_shard.absent
    return Membership(present, absent)


def _membership_in_shard(sketch: Sharded, state: State, hashes: np.ndarray) -> Membership:
    """An item is surely absent only if the shard's sample of its items would have it, and does not."""
    present = state.holds(hashes)
    try:
        sample = sketch._presence(state)
    except ValueError:  # this family keeps no sample of its items
        return Membership(present, absent=np.zeros(len(hashes), bool))
    keys = key_of(hashes, sample.bits)
    present = present | np.isin(keys, sample.keys)
    return Membership(present, absent=(keys < sample.theta) & ~present)
