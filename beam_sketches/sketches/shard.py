"""One shard of a sketch: the state that a family supplies, and the bookkeeping that all share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from operator import add
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from beam_sketches.jit import compiled, frozen
from beam_sketches.model.batch import Batch
from beam_sketches.model.contractions import Contraction
from beam_sketches.model.hashing import split_by_shard
from beam_sketches.model.operations import CUSTOM, FORGET, INSERT
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.sketches.stored import Stored, require

#: Counts are summed in two halves of so many bits, since their sum may not fit in 64.
_HALF_BITS = 32
_LOWER_HALF = (1 << _HALF_BITS) - 1


class ShardEvents(NamedTuple):
    """One shard's events as a compiled loop takes them: `Batch`'s columns and the item hashes.

    Event i's item is `data[start[i]:end[i]]`. Every column but `data` has one entry for each event.
    """

    hash: np.ndarray
    op: np.ndarray
    value: np.ndarray
    time: np.ndarray
    data: np.ndarray
    start: np.ndarray
    end: np.ndarray
    kind: np.ndarray

    def take(self, rows: np.ndarray) -> "ShardEvents":
        """A copy of the events in these rows."""
        columns = (column if column is self.data else frozen(column.take(rows)) for column in self)
        return ShardEvents(*columns)

    def starting_at(self, first: int) -> "ShardEvents":
        """A view of the events from this one on."""
        columns = (column if column is self.data else column[first:] for column in self)
        return ShardEvents(*columns)


def route(
    batch: Batch, seed: int, shards: int, first_position: int | None
) -> Iterator[tuple[int, ShardEvents, np.ndarray]]:
    """For each shard that gets any events: its index, its events, and their times as the batch gives them.

    With `first_position`, an event that has no time gets its position in the stream as its time.
    """
    if not len(batch):
        return
    hashes = batch.hashes(seed)
    times = batch.time if first_position is None else _times_or_positions(batch.time, first_position)
    events = ShardEvents(hashes, batch.op, batch.value, times, batch.data, batch.start, batch.end, batch.kind)
    if shards == 1:
        yield 0, events, batch.time
        return
    for index, rows in split_by_shard(hashes, shards).items():
        if len(rows) == len(batch):
            yield index, events, batch.time
        else:
            shard_events = events.take(rows)
            given_times = shard_events.time if first_position is None else frozen(batch.time.take(rows))
            yield index, shard_events, given_times


def _times_or_positions(times: np.ndarray, first_position: int) -> np.ndarray:
    """The times in microseconds. A missing one becomes the event's position, read as seconds."""
    filled = np.arange(first_position, first_position + len(times), dtype=np.int64)
    filled *= MICROS
    np.copyto(filled, times, where=times != NO_TIME)
    return frozen(filled)


class ExactKeys(NamedTuple):
    """The keys of all of a shard's items. A key is the leading `bits` of a hash."""

    keys: np.ndarray
    bits: int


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
        """Which of these items the state surely has. It may have others."""
        return np.zeros(len(hashes), bool)

    def exact_keys(self) -> ExactKeys | None:
        """The keys of its items, if it is sure to have a row for each and no trace of any other."""
        return None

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
        """The sum as a state, thinned if it needs more than `budget` bytes. It may be called only once."""


class Presence(NamedTuple):
    """A shard's sample of its items: all whose key, the leading `bits` of the hash, is below `theta`."""

    keys: np.ndarray
    counts: np.ndarray
    bits: int
    theta: int
    #: A sketch with more than this sample also gives its best estimate of the number of items, that
    #: estimate's variance, and for each key how much of its 1 the estimate takes from this sample.
    best: tuple[float, float, np.ndarray] | None = None
    #: The variance, in items, from those that the sample may lack or has no exact count of.
    doubt: float = 0.0


class Tally(NamedTuple):
    """How many events of each kind were applied."""

    insertions: int = 0
    forgets: int = 0
    contractions: int = 0
    deletions: int = 0

    @property
    def removals(self) -> int:
        """How many of the events were not insertions."""
        return self.forgets + self.contractions + self.deletions

    def plus(self, other: "Tally") -> "Tally":
        """Both tallies together."""
        return Tally(*map(add, self, other))


class Survey(NamedTuple):
    """What some events add to a shard's bookkeeping."""

    tally: Tally
    #: The sum of the counts that they insert.
    weight: int
    last_time: int


StateT = TypeVar("StateT", bound=State)


@dataclass
class Shard(Generic[StateT]):
    """A state with its bookkeeping."""

    state: StateT
    tally: Tally = Tally()
    #: The sum of all counts that were inserted.
    weight: int = 0
    #: The latest time that an event was given.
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

    def to_record(self, index: int) -> dict[str, Any]:
        """The shard's Avro record in the stored form."""
        stored = self.state.dump()
        return {
            "index": index,
            "tally": list(self.tally),
            "weight": self.weight,
            "last_time": self.last_time,
            "sweeps": self.bulk_changes,
            "skipped_forgets": self.skipped_forgets,
            "numbers": stored.numbers,
            "columns": stored.columns,
            "shape": stored.shape,
        }

    def load(self, record: dict[str, Any]) -> None:
        """Turn a new shard into the one whose Avro record this is."""
        require(min(record["weight"], *record["tally"]) >= 0, "a negative count")
        self.tally = Tally(*record["tally"])
        self.weight = record["weight"]
        self.last_time = record["last_time"]
        # Version 2 added "sweeps" and "shape", and version 3 added "skipped_forgets".
        self.bulk_changes = record.get("sweeps", 0)
        self.skipped_forgets = record.get("skipped_forgets", 0)
        self.state.load(Stored(record["numbers"], record["columns"], record.get("shape")))


@compiled
def _survey(op: np.ndarray, value: np.ndarray, time: np.ndarray) -> tuple[int, int, int, int, int, int]:
    """Insertions, forgets, time deletions, the inserted weight in two halves, and the latest time."""
    insertions = 0
    forgets = 0
    deletions = 0
    upper_weight = 0
    lower_weight = 0
    last_time = NO_TIME
    # Comparisons are used as 0 or 1, so that the loop has no branches.
    for row in range(len(op)):
        count = value[row] * (op[row] == INSERT)
        insertions += op[row] == INSERT
        forgets += op[row] == FORGET
        deletions += op[row] > CUSTOM  # the time deletions have the highest codes
        upper_weight += count >> _HALF_BITS
        lower_weight += count & _LOWER_HALF
        last_time = max(last_time, time[row])
    return insertions, forgets, deletions, upper_weight, lower_weight, last_time


def survey(events: ShardEvents | Batch, time: np.ndarray) -> Survey:
    """The events' tally, their inserted weight and the latest of these times."""
    insertions, forgets, deletions, upper_weight, lower_weight, latest = _survey(
        events.op, events.value, time
    )
    contractions = len(events.op) - insertions - forgets - deletions
    weight = (upper_weight << _HALF_BITS) + lower_weight
    return Survey(Tally(insertions, forgets, contractions, deletions), weight, latest)
