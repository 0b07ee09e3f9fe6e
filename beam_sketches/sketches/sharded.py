"""The half of a sketch that holds its shards, checks events, and hands each event to its shard.

`Sketch` adds the memory, the stored form, and the methods that users call.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import chain, islice
from operator import attrgetter
from typing import Any, ClassVar, Generic

import numpy as np

from beam_sketches.ingest.iterables import at_event, batches
from beam_sketches.ingest.objects import batch_of
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import Batch
from beam_sketches.model.contractions import Contraction
from beam_sketches.model.disorder import OrderWatch
from beam_sketches.model.events import Event, contract
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import CONTRACTIONS, CUSTOM, TIME_DELETIONS, Op
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME, CountOverflowError, whole_number
from beam_sketches.sketches.backlog import Backlog
from beam_sketches.sketches.shard import Presence, Shard, ShardEvents, StateT, Survey, Tally, route, survey

MAX_SHARDS = 65_536
_MAX_SEED = 2**32 - 1
#: Sketches that keep times take the most working memory, so each shard gets about so many events at a time.
_TIMED_PIECE = 8192
#: Each bulk change moves the clock this far ahead of the events', so that it draws coins of its own.
_CLOCKS_PER_BULK_CHANGE = 1 << 40
#: A shard's index is hashed as so many bytes.
_INDEX_BYTES = 4


@dataclass
class _ShardWork:
    """One shard's part of a batch, checked and ready to apply."""

    index: int
    shard: Shard
    events: ShardEvents
    survey: Survey
    #: Whether the events call a user's contraction, which may raise. Then `shard` is a copy.
    may_fail: bool


class Sharded(ABC, Generic[StateT]):
    """Shards by their index, each with a `State`. A shard exists once it has had an event."""

    #: The name of the family, which messages and the stored form use.
    _family: ClassVar[str]
    #: The operations that the sketch takes.
    _operations: frozenset[Op]
    #: What a family has worked out from its state. Every change of the state drops it.
    _memo: Any = None
    #: What `update` has seen of the order of times, once it was given any. It is not stored.
    _watch: OrderWatch | None = None
    #: Single events that were checked and are not yet applied. Reading `_shards` applies them.
    _backlog: Backlog | None = None
    #: The stored form, if it was checked and has not been needed yet. Reading `_shards` opens it.
    _unopened: bytes | None = None

    def __init__(self, seed: int, shards: int) -> None:
        self._seed = whole_number(seed, "seed", 0, _MAX_SEED)
        self._shard_count = whole_number(shards, "shards", 1, MAX_SHARDS)
        self._shards = {}

    @property
    def seed(self) -> int:
        """The seed of the hash and of every random choice."""
        return self._seed

    @property
    def shards(self) -> int:
        """How many independent parts the items are split over."""
        return self._shard_count

    @property
    def events(self) -> int:
        """How many events were applied."""
        return sum(self._input_tally)

    # What a family supplies.

    @abstractmethod
    def _new_state(self) -> StateT:
        """An empty shard's state, whose dump never exceeds the shard's share of the memory."""

    @abstractmethod
    def _shards_in(self, data: bytes) -> dict[int, Shard[StateT]]:
        """The shards of a stored form."""

    def _presence(self, state: StateT) -> Presence:
        """What a shard knows of which items it has."""
        raise ValueError(
            f"{self._family} keeps no sample of its items: use Summary, LevelSets or HeavyHitters"
        )

    def _sample(self, state: StateT) -> Presence:
        """As `_presence`, where no estimate is needed."""
        return self._presence(state)

    # The shards, and their bookkeeping taken together.

    @property
    def _shards(self) -> dict[int, Shard[StateT]]:
        """The shards by their index, with the backlog applied."""
        if unopened := self._unopened:
            self._shards = self._shards_in(unopened)
        if self._backlog:
            self._apply_backlog()
        return self._applied

    @_shards.setter
    def _shards(self, shards: dict[int, Shard[StateT]]) -> None:
        self._applied = shards
        self._backlog = None
        self._unopened = None

    @property
    def _states(self) -> list[StateT]:
        """The shards' states, in the order of their indexes."""
        return [shard.state for _, shard in sorted(self._shards.items())]

    @property
    def _timed(self) -> bool:
        """Whether the sketch remembers when insertions happened."""
        return Op.DELETE_PREFIX in self._operations

    @property
    def _tally(self) -> Tally:
        """How many events of each kind reached a state."""
        tallies = [shard.tally for shard in self._shards.values()]
        return reduce(Tally.plus, tallies) if tallies else Tally()

    @property
    def _input_tally(self) -> Tally:
        """As `_tally`, with the forgets that never had to reach a state."""
        skipped_forgets = sum(shard.skipped_forgets for shard in self._shards.values())
        return self._tally.plus(Tally(forgets=skipped_forgets))

    @property
    def _weight(self) -> int:
        """The sum of all counts that were inserted."""
        return sum(shard.weight for shard in self._shards.values())

    @property
    def _bulk_changes(self) -> int:
        """How often `erase` or `contract_all` has been applied."""
        return max((shard.bulk_changes for shard in self._shards.values()), default=0)

    @property
    def _last_time(self) -> int:
        """The latest time that an event was given, in microseconds; `NO_TIME` if none had one."""
        return max((shard.last_time for shard in self._shards.values()), default=NO_TIME)

    def _clock(self, index: int, shard: Shard) -> int:
        """The number from which a shard's next event draws its coins."""
        # Dropping two bits leaves room to count on without overflowing 64.
        start = hash_bytes(index.to_bytes(_INDEX_BYTES, "little"), self._seed) >> 2
        return start + sum(shard.tally)

    def _bulk_clock(self, index: int, shard: Shard) -> int:
        """The number from which a shard's next `erase` or `contract_all` draws its coins."""
        return self._clock(index, shard) + (shard.bulk_changes + 1) * _CLOCKS_PER_BULK_CHANGE

    # Checking events.

    def _refusals(self, batch: Batch) -> Rejects:
        """The rows whose operation this sketch cannot take, each with an error that names one that can."""
        rejects: Rejects = {}
        highest_op = int(batch.op.max(initial=0))
        for op in Op:
            if op <= highest_op and op not in self._operations:
                error = ValueError(f"{self._family} cannot take {op.name.lower()}: {_advice(op)}")
                rows = np.flatnonzero(batch.op == op).tolist()
                rejects |= dict.fromkeys(rows, error)
        return rejects

    def _check(self, batch: Batch, events_before: int) -> None:
        """Raise the error of the batch's first refused event, with that event's position in the input."""
        if rejects := self._refusals(batch):
            row = min(rejects)
            raise at_event(rejects[row], events_before + row + 1)

    def _check_contraction(self, by: Contraction) -> None:
        """Raise the error that an event with this contraction would get."""
        if refusals := self._refusals(_batch_of_one(contract("", by))):
            raise refusals[0]

    # Applying events.

    def _new_backlog(self) -> Backlog:
        """Start an empty backlog, in which single events wait to be applied together."""
        self._backlog = Backlog(Op.FORGET in self._operations, self._weight, self._last_time)
        return self._backlog

    def _apply_backlog(self) -> None:
        """Apply the events that wait in the backlog, if there are any, and drop it."""
        backlog = self._backlog
        self._backlog = None
        if backlog and backlog.events:
            self._update(backlog.events)

    def _update(self, events: object) -> None:
        """Read, check and apply anything that `update` takes, wholly or not at all."""
        self._apply_backlog()
        unread = batches(events)
        read_ahead = deque(islice(unread, 2))
        # One batch is checked whole before it is applied. Only longer input needs a copy to go back to.
        backup = deepcopy(self._shards) if len(read_ahead) > 1 else None
        done = 0
        try:
            for batch in chain(_drain(read_ahead), unread):
                self._check(batch, done)
                if batch.time.max() != NO_TIME:
                    if self._watch is None:
                        self._watch = OrderWatch()
                    self._watch.see(batch, self.seed, done)
                self._apply(batch, positions=True)
                done += len(batch)
        except BaseException:
            if backup is not None:
                self._shards = backup
                self._memo = None
            raise

    def _apply(self, batch: Batch, positions: bool = False) -> None:
        """Apply events that passed `_refusals`, in the batch's order, wholly or not at all.

        With `positions`, an event with no time gets its position in the stream as its time.
        """
        piece = _TIMED_PIECE * self.shards
        if self._timed and len(batch) > piece and self._cannot_fail(batch):
            for start in range(0, len(batch), piece):
                self._apply(batch[start : start + piece], positions)
            return
        self._memo = None
        first_position = self.events + 1 if positions and self._timed else None
        jobs = [
            self._prepare(index, events, given_times)
            for index, events, given_times in route(batch, self.seed, self.shards, first_position)
        ]
        # A user's contraction may raise halfway through, so those shards go first, and on a copy.
        for job in sorted(jobs, key=attrgetter("may_fail"), reverse=True):
            job.shard.state.apply(job.events, self._clock(job.index, job.shard))
            job.shard.count(job.survey.tally, job.survey.weight, job.survey.last_time)
        for job in jobs:
            self._shards[job.index] = job.shard

    def _cannot_fail(self, batch: Batch) -> bool:
        """Whether the batch can neither overflow a count nor call a user's contraction."""
        found = survey(batch, batch.time)
        calls_user = found.tally.contractions > 0 and CUSTOM in batch.op
        return self._weight + found.weight <= MAX_COUNT and not calls_user

    def _prepare(self, index: int, events: ShardEvents, given_times: np.ndarray) -> _ShardWork:
        """Check that a shard can take its events, without changing anything."""
        shard = self._shards.get(index)
        if shard is None:
            shard = Shard(self._new_state())
        found = survey(events, given_times)
        if shard.weight + found.weight > MAX_COUNT:
            raise CountOverflowError(
                f"counts would overflow: a shard takes insertions up to a sum of {MAX_COUNT}, "
                f"and these bring it to {shard.weight + found.weight}"
            )
        may_fail = found.tally.contractions > 0 and CUSTOM in events.op
        if may_fail:
            shard = deepcopy(shard)
        return _ShardWork(index, shard, events, found, may_fail)


def _drain(queue: deque[Batch]) -> Iterator[Batch]:
    """Take the batches out one by one, so that each can be freed once it is applied."""
    while queue:
        yield queue.popleft()


@lru_cache(maxsize=16)
def _batch_of_one(event: Event) -> Batch:
    return batch_of([event])


def _advice(op: Op) -> str:
    """The part of a message that names the sketches which take an operation."""
    if op in TIME_DELETIONS:
        return "use Reservoir, or HeavyHitters or LevelSets with history=True (--history on the command line)"
    if op in CONTRACTIONS:
        return "use Summary, HeavyHitters or LevelSets"
    return "use Summary, HeavyHitters, LevelSets, LpSampler or Reservoir"
