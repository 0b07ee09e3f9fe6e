"""The interface that every sketch shares: updating, sizing, merging and saving.

A family of sketches supplies a `State` (what one shard holds and how it takes events) and its
questions. Underscored members are for the families; the other layers go through `engine`.
"""

import math
from copy import deepcopy
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.model.contractions import Contraction
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.hashing import hash_bytes, split_by_shard
from beam_sketches.model.items import Item, identity
from beam_sketches.model.operations import CUSTOM
from beam_sketches.model.quantities import format_memory, parse_memory, whole_number
from beam_sketches.sketches import erasing, stored
from beam_sketches.sketches.goal import ASSUMED_ITEMS, Goal
from beam_sketches.sketches.shard import Shard, StateT, Sum
from beam_sketches.sketches.sharded import MAX_SHARDS, Sharded

_KILOBYTE = 1024
#: A budget that is too small for a goal grows by one part in so many at each step.
_GROWTH_DIVISOR = 16
#: The class of each family, by its name in the stored form.
_families: dict[str, type["Sketch"]] = {}
SketchT = TypeVar("SketchT", bound="Sketch")


class Sketch(Sharded[StateT]):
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
    #: The smaller memory that `sized` gave for the same goal before version 0.3, or 0 if it gave the same.
    #: A sketch of that memory is accepted in place of this one.
    _earlier_memory = 0

    def __init_subclass__(cls, family: bool = True, **kwargs: Any) -> None:
        """Register a family. A user's subclass, or one with `family=False`, keeps the family of its base."""
        super().__init_subclass__(**kwargs)
        if family and cls.__module__.startswith(__package__):
            cls._family = cls.__name__
            _families[cls._family] = cls

    def __init__(self, *, memory: int | str = "1MB", seed: int = 0, shards: int = 1) -> None:
        self._memory = parse_memory(memory)
        super().__init__(seed, shards)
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

    def update(self: SketchT, events: Any) -> SketchT:
        """Apply events in the order given, and return this sketch. If any is refused, nothing changes.

        `events` is a table, a frame or an array, or an iterable of those or of events, items and dict rows.
        It warns if the order goes against the events' times where that changes a count.
        """
        if type(events) is list and len(events) == 1 and not self._linear:
            backlog = self._backlog
            if backlog is None:
                backlog = self._new_backlog()
            if backlog.take(events[0]):
                self._memo = None
                return self
        self._update(events)
        return self

    def erase(self: SketchT, items: Any) -> SketchT:
        """Forget these items, leave them looking like items that were never seen, and return this sketch.

        `items` is an iterable, an array or a table of items. Unlike a forget, this adds nothing to `events`.
        """
        erasing.erase(self, erasing.Erasures(erasures_of(items)))
        return self

    def contract_all(self: SketchT, by: Contraction) -> SketchT:
        """Replace every item's count with `by(count)`, wholly or not at all, and return this sketch."""
        self._check_contraction(by)
        # A user's contraction may raise halfway through, so it works on a copy.
        shards = deepcopy(self._shards) if by.op == CUSTOM else self._shards
        for index, shard in shards.items():
            shard.state.contract_all(by, self._bulk_clock(index, shard))
            shard.bulk_changes += 1
        self._shards = shards
        self._memo = None
        return self

    def merge(self: SketchT, other: SketchT) -> SketchT:
        """A new sketch of both sides' events. They must hold different shards of one stream."""
        if isinstance(other, Sketch) and self.memory == other._earlier_memory:
            # Only the side that knows of the earlier memory accepts the other.
            self, other = other, self
        merged = deepcopy(self)
        merged._absorb(deepcopy(other))
        return merged

    def to_bytes(self) -> bytes:
        """The stored form, which `from_bytes` opens in this and every later release."""
        if unopened := self._unopened:
            return unopened
        shards = [shard.to_record(index) for index, shard in sorted(self._shards.items())]
        return stored.seal({"family": self._family, "parameters": self._parameters(), "shards": shards})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the stored form, and the one attribute that the stored form lacks."""
        attributes = {"_earlier_memory": self._earlier_memory} if self._earlier_memory else None
        return from_bytes, (self.to_bytes(),), attributes

    def __copy__(self: SketchT) -> SketchT:
        return deepcopy(self)

    def __deepcopy__(self: SketchT, memo: dict[int, Any]) -> SketchT:
        copy = self._empty()
        if unopened := self._unopened:
            copy._unopened = unopened
        else:
            copy._shards = deepcopy(self._shards, memo)
        return copy

    def __repr__(self) -> str:
        return f"<{self._description}: {self.events:,} events>"

    # What a family may supply, beside `_operations`, `_new_state` and `_presence`.

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments. Two sketches merge only if these agree."""
        return {"memory": self.memory, "seed": self.seed, "shards": self.shards}

    def _sum(self, states: list[StateT]) -> Sum:
        """States of one shard, from sketches that may differ in their memory, added up."""
        raise ValueError(
            f"{self._family} cannot be added up: its parts keep only their own leaders, and the sum's may be "
            "another item; use LpSampler"
        )

    def _require_addable(self) -> None:
        """Refuse now if sketches like this one could ever be refused by `_sum`."""
        self._sum([self._new_state()])

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes of state over all shards that meet the goal. May add arguments to `options`."""
        raise NotImplementedError

    @classmethod
    def _unseen_variance(cls, p: float, items: float, budget: float, options: dict[str, Any]) -> float:
        """The relative variance of one shard's F_p, if half of it lies in items just too small for a row."""
        return 0.0

    # Memory.

    @classmethod
    def _for_goal(cls: type[SketchT], goal: Goal, shards: int, options: dict[str, Any]) -> SketchT:
        """An empty sketch that meets the goal on even counts, grown until it does so on the hardest."""
        if cls._linear:
            shards = 1
        even_budget = 2 * cls._least_bytes + math.ceil(cls._bytes_for(goal, options) / shards)

        p = 1 if goal.p is None else goal.p
        all_items = ASSUMED_ITEMS if goal.items is None else goal.items
        items = all_items / shards
        budget = even_budget
        while cls._unseen_variance(p, items, budget * (1 - goal.alpha), options) * goal.draws > shards:
            budget += budget // _GROWTH_DIVISOR

        memory = _whole_kilobytes(cls._memory_for(budget, shards))
        earlier_memory = _whole_kilobytes(cls._memory_for(even_budget, shards))
        arguments = options | {"memory": memory, "shards": shards}
        sketch = cls(**arguments)
        sketch._earlier_memory = earlier_memory if earlier_memory < memory else 0
        return sketch

    @staticmethod
    def _memory_for(budget: int, shards: int) -> int:
        """The `memory` that leaves each shard's state `budget` bytes."""
        return stored.HEADER_BYTES + shards * (stored.SHARD_BYTES + budget)

    @property
    def _budget(self) -> int:
        """The most bytes that the dump of one shard's state may take."""
        return (self._memory - stored.HEADER_BYTES) // self._shard_count - stored.SHARD_BYTES

    def _require_memory(self, budget: int) -> None:
        """Refuse a memory that leaves a shard's state less than `budget` bytes."""
        if self._budget < budget:
            raise ValueError(
                f"memory={format_memory(self.memory)} is too small: {type(self).__name__} with "
                f"{self.shards} shard(s) needs at least {self._memory_for(budget, self.shards)} bytes"
            )

    # What families and `engine` build on.

    @property
    def _description(self) -> str:
        """The call that makes such a sketch, for messages."""
        parameters = self._parameters()
        if "memory" in parameters:
            parameters["memory"] = format_memory(parameters["memory"])
        arguments = ", ".join(f"{name}={value!r}" for name, value in parameters.items())
        return f"{self._family}({arguments})"

    def _known_total(self, p: float) -> Estimate | None:
        """F_p, if p is 1 and nothing was ever taken away."""
        if p != 1 or self._tally.removals or self._bulk_changes:
            return None
        return exactly(self._weight)

    def _locate(self, item: Item) -> tuple[int, StateT | None]:
        """An item's hash, and its shard's state if that has had events."""
        item_hash = hash_bytes(identity(item), self.seed)
        (index,) = split_by_shard(np.array([item_hash]), self.shards)
        if index not in self._shards:
            return item_hash, None
        return item_hash, self._shards[index].state

    def _empty(self: SketchT) -> SketchT:
        """A sketch with the same parameters and no events."""
        empty = object.__new__(type(self))
        empty.__dict__.update(self.__dict__, _applied={}, _memo=None, _watch=None, _backlog=None)
        empty._unopened = None
        return empty

    def _shards_in(self, data: bytes) -> dict[int, Shard[StateT]]:
        return from_bytes(data)._shards

    def _resized(self: SketchT, memory: int) -> SketchT:
        """An empty sketch that differs only in its memory."""
        parameters = self._parameters()
        if "memory" not in parameters:
            raise ValueError(f"{self._family} has no memory to set")
        parameters["memory"] = memory
        return cast(SketchT, _families[self._family](**parameters))

    def _split(self: SketchT) -> dict[int, SketchT]:
        """A sketch for each shard that has had events. They share state with this one."""
        parts = {}
        for index, shard in self._shards.items():
            part = self._empty()
            part._shards[index] = shard
            parts[index] = part
        return parts

    def _require_like(self, other: object) -> None:
        """Refuse all but a sketch of the same family and parameters. It may have `_earlier_memory`."""
        if not isinstance(other, Sketch):
            raise TypeError(f"cannot combine {self._description} with {type(other).__name__}")
        expected = self._parameters()
        if other.memory == self._earlier_memory:
            expected["memory"] = other.memory
        if other._family != self._family or other._parameters() != expected:
            raise ValueError(
                f"cannot combine {self._description} with {other._description}: they must be alike"
            )

    def _absorb(self: SketchT, other: SketchT) -> None:
        """Merge in place. `other` is unchanged, but may share state with this sketch afterwards."""
        self._require_like(other)
        if shared := self._shards.keys() & other._shards.keys():
            raise ValueError(
                f"cannot merge {self!r} with {other!r}: both hold events of shard {min(shared)}, and "
                "merge joins only different shards; bs.union adds up sketches that share items"
            )
        self._shards.update(other._shards)
        self._memo = None


def _whole_kilobytes(size: int) -> int:
    """A number of bytes, rounded up."""
    return math.ceil(size / _KILOBYTE) * _KILOBYTE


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
        for shard_record in record["shards"]:
            index = shard_record["index"]
            stored.require(0 <= index < sketch.shards and index not in sketch._shards, "a shard's number")
            shard = Shard(sketch._new_state())
            shard.load(shard_record)
            sketch._shards[index] = shard
    except stored.FormatError:
        raise
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        raise stored.FormatError(f"the sketch's bytes are damaged: {error}") from error
    return sketch
