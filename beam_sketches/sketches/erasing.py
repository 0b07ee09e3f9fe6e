"""`erase`: forgets that do not count as events, after which each family removes what traces it can."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.hash_index import HashIndex, are_among
from beam_sketches.model.hashing import key_of, split_by_shard
from beam_sketches.sketches.shard import State, route
from beam_sketches.sketches.sharded import Sharded


class Erasures:
    """Forgets to erase from many sketches, with an index of their keys. Each is known by its number.

    Several threads may use it at once.
    """

    def __init__(self, forgets: Batch) -> None:
        self._forgets = forgets
        #: By a seed, and the number of bits in a key.
        self._indexes: dict[tuple[int, int], HashIndex] = {}

    def __len__(self) -> int:
        return len(self._forgets)

    def forgets(self, seed: int) -> Batch:
        """The forgets, with their hashes under this seed."""
        hashed = self._forgets.hashed([seed])
        self._forgets = hashed
        return hashed

    def find(self, keys: np.ndarray, seed: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
        """The places of those keys, of so many bits, that are to be erased; and the erasures' numbers."""
        if (seed, bits) not in self._indexes:
            self._indexes[seed, bits] = HashIndex(key_of(self.forgets(seed).hashes(seed), bits))
        return self._indexes[seed, bits].find(keys)


class Held(NamedTuple):
    """The numbers of the erasures whose items a sketch surely had, and of those where it cannot tell."""

    surely: np.ndarray
    perhaps: np.ndarray


class Membership(NamedTuple):
    """For each of some items, whether a sketch surely has it, and whether it surely has not."""

    present: np.ndarray
    absent: np.ndarray


def erase(sketch: Sharded, erasures: Erasures) -> Held:
    """Erase the items, and return which the sketch had. If it surely had none, it stays as it is."""
    forgets = erasures.forgets(sketch.seed)
    # The events are all forgets, so the first stands for the rest.
    if refusals := sketch._refusals(forgets[:1]):
        raise refusals[0]
    numbers = _that_may_matter(sketch, erasures)
    if len(numbers) < len(forgets):
        forgets = forgets[numbers]
    before = _membership(sketch, forgets.hashes(sketch.seed))
    if not before.absent.all():
        _apply(sketch, forgets)
    return Held(surely=numbers[before.present], perhaps=numbers[~before.present & ~before.absent])


def has_any(sketch: Sharded, erasures: Erasures) -> bool:
    """Whether the sketch surely has any of the items."""
    hashes = erasures.forgets(sketch.seed).hashes(sketch.seed)
    return bool(_membership(sketch, hashes[_that_may_matter(sketch, erasures)]).present.any())


def _that_may_matter(sketch: Sharded, erasures: Erasures) -> np.ndarray:
    """The numbers of all erasures; or, for an exact sketch, of those that it has rows for."""
    numbers = [np.zeros(0, np.int64)]
    for state in sketch._states:
        exact = state.exact_keys()
        if exact is None:
            return np.arange(len(erasures))
        _, found = erasures.find(exact.keys, sketch.seed, exact.bits)
        numbers.append(found)
    return np.unique(np.concatenate(numbers))


def _apply(sketch: Sharded, forgets: Batch) -> None:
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
        sample = sketch._sample(state)
    except ValueError:  # this family keeps no sample of its items
        return Membership(present, absent=np.zeros(len(hashes), bool))
    keys = key_of(hashes, sample.bits)
    present = present | are_among(keys, sample.keys)
    return Membership(present, absent=(keys < sample.theta) & ~present)
