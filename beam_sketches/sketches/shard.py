"""One shard of a sketch: the state that a family supplies, and the bookkeeping that all share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from operator import add
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from beam_sketches.jit import compiled, frozen
from beam_sketches.model.batch import Batch
from beam_sketches.model.contractions import Contraction
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.operations import CUSTOM, FORGET, INSERT
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.sketches.stored import Stored


class ShardEvents(NamedTuple):
    """One shard's events as a compiled loop takes them: `Batch`'s columns and the item hashes."""

    hash: np.ndarray
    op: np.ndarray
    value: np.ndarray
    time: np.ndarray
    data: np.ndarray
    start: np.ndarray
    end: np.ndarray
    kind: np.ndarray


def route(
    batch: Batch, seed: int, shards: int, first_place: int | None
) -> Iterator[tuple[int, ShardEvents, np.ndarray]]:
    """Each shard's events, and their times as given. With `first_place`, places stand in for absent times."""
    if not len(batch):
        return
    hashes, time = batch.hashes(seed), batch.time
    if first_place is not None:
        places = np.arange(first_place, first_place + len(batch), dtype=np.int64)
        places *= MICROS
        np.copyto(places, time, where=time != NO_TIME)
        time = frozen(places)
    whole = ShardEvents(hashes, batch.op, batch.value, time, batch.data, batch.start, batch.end, batch.kind)
    for index, rows in (split_by_shard(hashes, shards) if shards > 1 else {0: hashes}).items():
        if len(rows) == len(batch):
            yield index, whole, batch.time
        else:
            part = ShardEvents(
                *(column if column is batch.data else frozen(column.take(rows)) for column in whole)
            )
            yield index, part, part.time if time is batch.time else frozen(batch.time.take(rows))


class State(ABC):
    """What one shard holds. `copy.deepcopy` must give an independent state."""

    @abstractmethod
    def apply(self, events: ShardEvents, clock: int) -> None:
        """Take checked events in order. Event i draws its coins from `clock + i` and no other count."""

    @abstractmethod
    def dump(self) -> Stored:
        """The state, the same for the same events however they were cut into batches."""

    @abstractmethod
    def load(self, stored: Stored) -> None:
        """Turn a new state into the one that was dumped."""

    def holds(self, hashes: np.ndarray) -> np.ndarray:
        """Which of these items it surely has. It may have others."""
        return np.zeros(len(hashes), bool)

    def remove_traces(self, hashes: np.ndarray, clock: int) -> None:  # noqa: B027
        """Make items that were just forgotten look like items never seen, where a forget leaves a trace."""

    def contract_all(self, by: Contraction, clock: int) -> None:
        """Contract every count. The families that take contractions supply this."""
        raise NotImplementedError


class Sum(ABC):
    """Some states of one shard, added up with nothing left out. Their order does not matter."""

    #: A budget in bytes that holds it all.
    needs: int

    @abstractmethod
    def state(self, budget: int) -> State:
        """The sum as a state, thinned if it needs more. Called once."""


class Presence(NamedTuple):
    """A shard's sample of its items: all whose key, the leading `bits` of the hash, is below `theta`.

    A sketch with more than that sample also gives its best estimate of the number of items, that
    estimate's variance, and for each key how much of its 1 the estimate takes from this sample.
    """

    keys: np.ndarray
    counts: np.ndarray
    bits: int
    theta: int
    best: tuple[float, float, np.ndarray] | None = None
    #: The variance, in items, from those that the sample may lack or has no exact count of.
    doubt: float = 0.0


class Tally(NamedTuple):
    """How many events of each kind were applied."""

    insertions: int = 0
    forgets: int = 0
    contractions: int = 0
    deletions: int = 0

    def plus(self, other: "Tally") -> "Tally":
        """Both tallies together."""
        return Tally(*map(add, self, other))


StateT = TypeVar("StateT", bound=State)


@dataclass
class Shard(Generic[StateT]):
    """A state with its bookkeeping: the sum of all counts inserted, and the latest time given."""

    state: StateT
    tally: Tally = Tally()
    weight: int = 0
    last_time: int = NO_TIME
    #: How many times counts fell with no event: by a contraction of all, or by `erase`.
    bulk_changes: int = 0
    #: The input's forgets less those in `tally`, where combining dropped the forgotten insertions beforehand.
    #: Only the count of events reads it. It is negative if forgets were applied to several parts.
    skipped_forgets: int = 0

    def count(self, tally: Tally, weight: int, last_time: int) -> None:
        """Take note of more events."""
        self.tally = self.tally.plus(tally)
        self.weight += weight
        self.last_time = max(self.last_time, last_time)

    def count_all_of(self, other: "Shard") -> None:
        """Take over the bookkeeping of a shard whose state was added to this one's."""
        self.count(other.tally, other.weight, other.last_time)
        self.bulk_changes += other.bulk_changes
        self.skipped_forgets += other.skipped_forgets


@compiled
def _survey(op: np.ndarray, value: np.ndarray, time: np.ndarray) -> tuple[int, int, int, int, int, int]:
    """Insertions, forgets, time deletions, the inserted weight in two halves, and the latest time."""
    insertions = forgets = deletions = upper = lower = 0
    latest = NO_TIME
    for row in range(len(op)):
        count = value[row] * (op[row] == INSERT)
        insertions += op[row] == INSERT
        forgets += op[row] == FORGET
        deletions += op[row] > CUSTOM
        upper += count >> 32
        lower += count & 0xFFFFFFFF
        latest = max(latest, time[row])
    return insertions, forgets, deletions, upper, lower, latest


def survey(events: ShardEvents | Batch, time: np.ndarray) -> tuple[Tally, int, int]:
    """The events' tally, their inserted weight and the latest of these times."""
    insertions, forgets, deletions, upper, lower, latest = _survey(events.op, events.value, time)
    contractions = len(events.op) - insertions - forgets - deletions
    return Tally(insertions, forgets, contractions, deletions), (upper << 32) + lower, latest
