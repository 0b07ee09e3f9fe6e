"""The interface that every sketch shares: updating, sharding, merging and saving.

A family of sketches supplies a `State` (what one shard holds and how it takes events) and its
questions. Underscored members are for the families; the other layers go through `engine`.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import chain, islice
from operator import attrgetter
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from beam_sketches.ingest.iterables import at_event, batches, erasures_of
from beam_sketches.ingest.objects import batch_of
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.batch import Batch
from beam_sketches.model.contractions import Contraction
from beam_sketches.model.disorder import OrderWatch
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.events import Event, contract
from beam_sketches.model.hashing import hash_bytes, split_by_shard
from beam_sketches.model.items import Item, identity
from beam_sketches.model.operations import CONTRACTIONS, CUSTOM, TIME_DELETIONS, Op
from beam_sketches.model.quantities import (
    MAX_COUNT,
    NO_TIME,
    CountOverflowError,
    format_memory,
    parse_memory,
    whole_number,
)
from beam_sketches.sketches import erasing, stored
from beam_sketches.sketches.backlog import Backlog
from beam_sketches.sketches.goal import ASSUMED_ITEMS, Goal
from beam_sketches.sketches.shard import Presence, Shard, ShardEvents, StateT, Sum, Tally, route, survey

MAX_SHARDS = 65_536
#: Sketches that keep times take the most working memory, so their columns are made so many events at a time.
_TIMED_PIECE = 8192
_families: dict[str, type["Sketch"]] = {}
SketchT = TypeVar("SketchT", bound="Sketch")


@dataclass
class _ShardWork:
    """One shard's part of a batch, checked and ready to apply."""

    index: int
    shard: Shard
    events: ShardEvents
    survey: tuple[Tally, int, int]
    may_fail: bool


class Sketch(ABC, Generic[StateT]):
    """A summary of a stream, in bounded memory. Items are split over `shards` by their hash.

    Args:
        memory: The most bytes that the sketch stores, as a number or such as "64KB". The text of the items
            that it names comes on top.
        seed: The seed of the hash and of every random choice, from 0 to 2**32 - 1.
        shards: How many parts the items and the memory are split over. Beam builds them in parallel.

    >>> sketch = bs.Summary(memory="64KB").update(["ann", "bob", "ann"])
    >>> isinstance(sketch, bs.Sketch), sketch.events
    (True, 3)
    """

    #: Linear sketches take events in any order and merge whatever they hold.
    _linear: ClassVar[bool] = False
    #: Whether the sketch keeps any item's text.
    _names_items: ClassVar[bool] = False
    #: The fewest bytes that a shard's state works in.
    _least_bytes: ClassVar[int] = 256
    #: The operations that the sketch takes.
    _operations: frozenset[Op]
    #: What a family has worked out from its state. Every change of the state drops it.
    _memo: Any = None
    #: What `update` has seen of the order of times, once it was given any. It is not stored.
    _watch: OrderWatch | None = None
    #: Single events that were checked and are not yet applied. Reading `_shards` applies them.
    _backlog: Backlog | None = None
    #: The smaller memory that `sized` gave for the same goal before version 0.3. Such sketches go on.
    _earlier_memory = 0

    def __init_subclass__(cls, family: bool = True, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if family and cls.__module__.startswith(__package__):
            _families[cls.__name__] = cls

    def __init__(self, *, memory: int | str = "1MB", seed: int = 0, shards: int = 1) -> None:
        self._memory = parse_memory(memory)
        self._seed = whole_number(seed, "seed", 0, 2**32 - 1)
        self._shard_count = whole_number(shards, "shards", 1, MAX_SHARDS)
        self._shards = {}
        self._require_memory(self._least_bytes)

    @classmethod
    def sized(
        cls: type[SketchT],
        eps: float,
        alpha: float = 0,
        *,
        delta: float = 0.05,
        p: float | None = None,
        items: int | None = None,
        shards: int = 1,
        **options: Any,
    ) -> SketchT:
        """An empty sketch with the memory for a relative error of `eps`, except with probability `delta`.

        `alpha` is the largest share of F_p that operations take away, and `items` the number of
        different items. p > 2 needs it; otherwise it is taken as 2**32, which can cost memory. Other
        arguments go to the constructor.
        """
        shards = whole_number(shards, "shards", 1, MAX_SHARDS)
        return cls._for_goal(Goal(eps, alpha, delta, p, items), shards, options)

    @property
    def memory(self) -> int:
        """The bound on `len(to_bytes())`, apart from the text of the items that the sketch names."""
        return self._memory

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

    def update(self: SketchT, events: Any) -> SketchT:
        """Apply events in the order given, and return this sketch. If any is refused, nothing changes.

        `events` is a table, a frame or an array, or an iterable of those or of events, items and dict rows.
        It warns if the order goes against the events' times where that changes a count.
        """
        if type(events) is list and len(events) == 1 and not self._linear:
            backlog = self._backlog or self._new_backlog()
            if backlog.take(events[0]):
                self._memo = None
                return self
        return self._update(events)

    def _new_backlog(self) -> Backlog:
        self._backlog = Backlog(Op.FORGET in self._operations, self._weight, self._last_time)
        return self._backlog

    @property
    def _shards(self) -> dict[int, Shard[StateT]]:
        if self._backlog:
            self._catch_up()
        return self._applied

    @_shards.setter
    def _shards(self, shards: dict[int, Shard[StateT]]) -> None:
        self._applied, self._backlog = shards, None

    def _catch_up(self) -> None:
        if self._backlog:
            backlog, self._backlog = self._backlog, None
            if backlog.events:
                self._update(backlog.events)

    def _update(self: SketchT, events: Any) -> SketchT:
        self._catch_up()
        slices = batches(events)
        ahead = deque(islice(slices, 2))
        # One slice is checked whole before it is applied. Only longer input needs a way back.
        before = deepcopy(self._shards) if len(ahead) > 1 else None
        done = 0
        try:
            for batch in chain((ahead.popleft() for _ in range(len(ahead))), slices):
                self._check(batch, done)
                if batch.time.max() != NO_TIME:
                    self._watch = self._watch or OrderWatch()
                    self._watch.see(batch, self.seed, done)
                self._apply(batch, positions=True)
                done += len(batch)
        except BaseException:
            if before is not None:
                self._shards, self._memo = before, None
            raise
        return self

    def erase(self: SketchT, items: Any) -> SketchT:
        """Forget these items, leave them looking like items that were never seen, and return this sketch.

        `items` is an iterable, an array or a table of items. Unlike a forget, this adds nothing to `events`.
        """
        erasing.erase(self, erasures_of(items))
        return self

    def contract_all(self: SketchT, by: Contraction) -> SketchT:
        """Replace every item's count with `by(count)`, wholly or not at all, and return this sketch."""
        self._check_contraction(by)
        shards = deepcopy(self._shards) if by.op == CUSTOM else self._shards
        for index, shard in shards.items():
            shard.state.contract_all(by, self._clock(index, shard) + (shard.bulk_changes + 1 << 40))
            shard.bulk_changes += 1
        self._shards, self._memo = shards, None
        return self

    def merge(self: SketchT, other: SketchT) -> SketchT:
        """A new sketch of both sides' events. They must hold different shards of one stream."""
        if isinstance(other, Sketch) and self.memory == other._earlier_memory:
            self, other = other, self
        merged = deepcopy(self)
        merged._absorb(deepcopy(other))
        return merged

    def to_bytes(self) -> bytes:
        """The stored form, which `from_bytes` opens in this and every later release."""
        shards = [
            {"index": index, "tally": list(shard.tally), "weight": shard.weight, "last_time": shard.last_time}
            | {"sweeps": shard.bulk_changes, "skipped_forgets": shard.skipped_forgets}
            | shard.state.dump()._asdict()
            for index, shard in sorted(self._shards.items())
        ]
        return stored.seal({"family": self._family, "parameters": self._parameters(), "shards": shards})

    def __eq__(self, other: object) -> bool:
        return self.to_bytes() == other.to_bytes() if isinstance(other, Sketch) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        earlier = {"_earlier_memory": self._earlier_memory} if self._earlier_memory else None
        return from_bytes, (self.to_bytes(),), earlier

    def __copy__(self: SketchT) -> SketchT:
        return deepcopy(self)

    def __deepcopy__(self: SketchT, memo: dict[int, Any]) -> SketchT:
        twin = self._empty()
        twin._shards = deepcopy(self._shards, memo)
        return twin

    def __repr__(self) -> str:
        return f"<{self._description}: {self.events:,} events>"

    # What a family supplies.

    @abstractmethod
    def _new_state(self) -> StateT:
        """An empty shard, whose dump never exceeds `_budget` bytes."""

    def _sum(self, states: list[StateT]) -> Sum:
        """States of one shard, from sketches that may differ in their memory, added up."""
        raise ValueError(
            f"{self._family} cannot be added up: its parts keep only their own leaders, and the sum's may be "
            "another item; use LpSampler"
        )

    def _require_addable(self) -> None:
        """Refuse now if sketches like this one could ever be refused by `_sum`."""
        self._sum([self._new_state()])

    def _presence(self, state: StateT) -> Presence:
        """What a shard knows of which items it has."""
        raise ValueError(
            f"{self._family} keeps no sample of its items: use Summary, LevelSets or HeavyHitters"
        )

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes of state over all shards that meet the goal. May add arguments to `options`."""
        raise NotImplementedError

    @classmethod
    def _unseen_variance(cls, p: float, items: float, budget: float, options: dict[str, Any]) -> float:
        """The relative variance of F_p in one shard, when half of it lies in items that can just hide."""
        return 0.0

    @classmethod
    def _for_goal(cls: type[SketchT], goal: Goal, shards: int, options: dict[str, Any]) -> SketchT:
        """An empty sketch that meets the goal on even counts, grown until it does so on the hardest."""
        shards = 1 if cls._linear else shards
        budget = least = 2 * cls._least_bytes + math.ceil(cls._bytes_for(goal, options) / shards)
        p, items = 1 if goal.p is None else goal.p, (goal.items or ASSUMED_ITEMS) / shards
        while cls._unseen_variance(p, items, budget * (1 - goal.alpha), options) * goal.draws > shards:
            budget += budget // 16
        earlier, memory = (math.ceil(cls._memory_for(one, shards) / 1024) * 1024 for one in (least, budget))
        sketch = cls(**options | {"memory": memory, "shards": shards})
        sketch._earlier_memory = earlier * (earlier < memory)
        return sketch

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments. Two sketches merge only if these agree."""
        return {"memory": self.memory, "seed": self.seed, "shards": self.shards}

    # What families and `engine` build on.

    @staticmethod
    def _memory_for(budget: int, shards: int) -> int:
        """The `memory` that leaves each shard's state `budget` bytes."""
        return stored.HEADER_BYTES + shards * (stored.SHARD_BYTES + budget)

    def _require_memory(self, budget: int) -> None:
        if self._budget < budget:
            raise ValueError(
                f"memory={format_memory(self.memory)} is too small: {type(self).__name__} with "
                f"{self.shards} shard(s) needs at least {self._memory_for(budget, self.shards)} bytes"
            )

    @property
    def _budget(self) -> int:
        return (self._memory - stored.HEADER_BYTES) // self._shard_count - stored.SHARD_BYTES

    @property
    def _family(self) -> str:
        return next(cls.__name__ for cls in type(self).__mro__ if _families.get(cls.__name__) is cls)

    @property
    def _description(self) -> str:
        shown = {k: format_memory(v) if k == "memory" else v for k, v in self._parameters().items()}
        return f"{self._family}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @property
    def _timed(self) -> bool:
        """Whether the sketch remembers when insertions happened."""
        return Op.DELETE_PREFIX in self._operations

    @property
    def _tally(self) -> Tally:
        return reduce(Tally.plus, [shard.tally for shard in self._shards.values()] or [Tally()])

    @property
    def _input_tally(self) -> Tally:
        """As `_tally`, with the forgets that never had to reach a state."""
        return self._tally.plus(Tally(forgets=sum(shard.skipped_forgets for shard in self._shards.values())))

    @property
    def _weight(self) -> int:
        return sum(shard.weight for shard in self._shards.values())

    @property
    def _bulk_changes(self) -> int:
        """How often `erase` or `contract_all` has been applied."""
        return max((shard.bulk_changes for shard in self._shards.values()), default=0)

    @property
    def _last_time(self) -> int:
        """The latest time that an event was given, in microseconds; `NO_TIME` if none had one."""
        return max((shard.last_time for shard in self._shards.values()), default=NO_TIME)

    @property
    def _states(self) -> list[StateT]:
        return [shard.state for _, shard in sorted(self._shards.items())]

    def _known_total(self, p: float) -> Estimate | None:
        """F_p, if p is 1 and nothing was ever taken away."""
        if p != 1 or any(self._tally[1:]) or self._bulk_changes:
            return None
        return exactly(self._weight)

    def _locate(self, item: Item) -> tuple[int, StateT | None]:
        """An item's hash, and its shard's state if that has had events."""
        item_hash = hash_bytes(identity(item), self.seed)
        (index,) = split_by_shard(np.array([item_hash]), self.shards)
        return item_hash, self._shards[index].state if index in self._shards else None

    def _empty(self: SketchT) -> SketchT:
        """A sketch with the same parameters and no events."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _applied={}, _memo=None, _watch=None, _backlog=None)
        return twin

    def _resized(self: SketchT, memory: int) -> SketchT:
        """An empty sketch that differs only in its memory."""
        if "memory" not in self._parameters():
            raise ValueError(f"{self._family} has no memory to set")
        return cast(SketchT, _families[self._family](**self._parameters() | {"memory": memory}))

    def _split(self: SketchT) -> dict[int, SketchT]:
        """A sketch for each shard that has had events. They share state with this one."""
        parts = {index: self._empty() for index in self._shards}
        for index, part in parts.items():
            part._shards[index] = self._shards[index]
        return parts

    def _require_like(self, other: object) -> None:
        if not isinstance(other, Sketch):
            raise TypeError(f"cannot combine {self._description} with {type(other).__name__}")
        earlier = {"memory": other.memory} if other.memory == self._earlier_memory else {}
        if (self._family, self._parameters() | earlier) != (other._family, other._parameters()):
            raise ValueError(
                f"cannot combine {self._description} with {other._description}: they must be alike"
            )

    def _absorb(self: SketchT, other: SketchT) -> None:
        """Merge in place. `other` is unchanged, but may share state with this sketch afterwards."""
        self._require_like(other)
        if overlap := sorted(self._shards.keys() & other._shards.keys()):
            raise ValueError(
                f"cannot merge {self!r} with {other!r}: both hold events of shard {overlap[0]}, and "
                "merge joins only different shards; bs.union adds up sketches that share items"
            )
        self._shards.update(other._shards)
        self._memo = None

    def _refusals(self, batch: Batch) -> Rejects:
        """The rows whose operation this sketch cannot take, each with a sketch that can."""
        rejects: Rejects = {}
        highest = int(batch.op.max(initial=0))
        for op in Op:
            if op <= highest and op not in self._operations:
                error = ValueError(f"{self._family} cannot take {op.name.lower()}: {_advice(op)}")
                rejects |= dict.fromkeys(np.flatnonzero(batch.op == op).tolist(), error)
        return rejects

    def _check_contraction(self, by: Contraction) -> None:
        if refusals := self._refusals(_one_contraction(contract("", by))):
            raise refusals[0]

    def _check(self, batch: Batch, done: int) -> None:
        if rejects := self._refusals(batch):
            raise at_event(rejects[min(rejects)], done + min(rejects) + 1)

    def _apply(self, batch: Batch, positions: bool = False) -> None:
        """Apply events that passed `_refusals`, in the batch's order, wholly or not at all.

        With `positions`, an event with no time gets its place in the stream as its time.
        """
        piece = _TIMED_PIECE * self.shards
        if self._timed and len(batch) > piece and self._cannot_fail(batch):
            for at in range(0, len(batch), piece):
                self._apply(batch[at : at + piece], positions)
            return
        self._memo = None
        first_place = self.events + 1 if positions and self._timed else None
        jobs = [self._job(*share) for share in route(batch, self.seed, self.shards, first_place)]
        # A user's contraction may raise halfway through, so those shards go first, and on a copy.
        for job in sorted(jobs, key=attrgetter("may_fail"), reverse=True):
            job.shard.state.apply(job.events, self._clock(job.index, job.shard))
            job.shard.count(*job.survey)
        for job in jobs:
            self._shards[job.index] = job.shard

    def _cannot_fail(self, batch: Batch) -> bool:
        tally, weight, _ = survey(batch, batch.time)
        return self._weight + weight <= MAX_COUNT and not (tally.contractions and CUSTOM in batch.op)

    def _clock(self, index: int, shard: Shard) -> int:
        """The number from which a shard's next event draws its coins."""
        return (hash_bytes(index.to_bytes(4, "little"), self._seed) >> 2) + sum(shard.tally)

    def _job(self, index: int, events: ShardEvents, given_times: np.ndarray) -> _ShardWork:
        shard = self._shards.get(index) or Shard(self._new_state())
        tally, weight, _ = found = survey(events, given_times)
        if shard.weight + weight > MAX_COUNT:
            raise CountOverflowError(
                f"counts would overflow: a shard takes insertions up to a sum of {MAX_COUNT}, "
                f"and these bring it to {shard.weight + weight}"
            )
        may_fail = tally.contractions > 0 and CUSTOM in events.op
        return _ShardWork(index, deepcopy(shard) if may_fail else shard, events, found, may_fail)


@lru_cache(maxsize=16)
def _one_contraction(event: Event) -> Batch:
    return batch_of([event])


def _advice(op: Op) -> str:
    if op in TIME_DELETIONS:
        return "use Reservoir, or HeavyHitters or LevelSets with history=True (--history on the command line)"
    if op in CONTRACTIONS:
        return "use Summary, HeavyHitters or LevelSets"
    return "use Summary, HeavyHitters, LevelSets, LpSampler or Reservoir"


def from_bytes(data: bytes) -> Any:
    """The sketch whose `to_bytes()` gave `data`.

    Args:
        data: Bytes from this release or any earlier one.

    >>> print(bs.from_bytes(bs.Summary().update(["ann", "bob"]).to_bytes()).distinct())
    2 (exact)
    """
    record = stored.unseal(data)
    if record["family"] not in _families:
        raise stored.FormatError(
            f"this release has no sketch named {record['family']!r}; upgrade beam-sketches"
        )
    try:
        sketch = _families[record["family"]](**record["parameters"])
        for entry in record["shards"]:
            stored.require(
                0 <= entry["index"] < sketch.shards and entry["index"] not in sketch._shards,
                "a shard's number",
            )
            stored.require(min(entry["weight"], *entry["tally"]) >= 0, "a negative count")
            shard = Shard(sketch._new_state(), Tally(*entry["tally"]), entry["weight"], entry["last_time"])
            shard.state.load(stored.Stored(entry["numbers"], entry["columns"], entry.get("shape")))
            shard.bulk_changes, shard.skipped_forgets = (
                entry.get("sweeps", 0),
                entry.get("skipped_forgets", 0),
            )
            sketch._shards[entry["index"]] = shard
    except stored.FormatError:
        raise
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        raise stored.FormatError(f"the sketch's bytes are damaged: {error}") from error
    return sketch
