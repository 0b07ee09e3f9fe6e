"""Linear sketches: they take insertions in any order, merge whatever they hold, and subtract.

Each starts as an exact table of counts. Past its budget the table is projected onto an array of integer
sums. Those do not depend on the order of their terms, so neither do the bytes.
"""

import math
from abc import abstractmethod
from copy import deepcopy
from typing import NamedTuple, TypeVar

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import MAX_COUNT, CountOverflowError, whole_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.packing import COLUMN_BYTES
from beam_sketches.sketches.linear.counts import Counts, SignedCounts
from beam_sketches.sketches.shard import Shard, ShardEvents, State, Sum
from beam_sketches.sketches.sharded import MAX_SHARDS
from beam_sketches.sketches.stored import Stored, require


class _Columns(NamedTuple):
    """A state's stored columns: its exact table, and its sums if it has any."""

    hashes: bytes
    counts: bytes
    sums: bytes


OVERHEAD_BYTES = len(_Columns._fields) * COLUMN_BYTES
#: A hash and a count in the exact table.
_BYTES_PER_ITEM = 16

#: The shape of an array of sums.
Shape = tuple[int, ...]


class LinearState(State):
    """Counts by item hash that are not projected yet, and the sums that the rest went into."""

    #: Up to so many items wait to be projected, so that an item's repeats are projected once.
    buffer_items = 0

    def __init__(self, exact_items: int, shape: Shape) -> None:
        #: Up to so many items are kept exactly.
        self.exact_items = exact_items
        self.shape = shape
        #: None until there are more items than that.
        self.sums: np.ndarray | None = None
        self.pending = SignedCounts()

    @abstractmethod
    def zeros(self) -> np.ndarray:
        """Sums of nothing, in the type that they are stored in."""

    @abstractmethod
    def project(self, sums: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
        """Add signed counts to the sums."""

    @abstractmethod
    def allows_shape(self, shape: Shape) -> bool:
        """Whether a state of this kind could have been stored with this other shape."""

    @abstractmethod
    def common_shape(self, shapes: list[Shape]) -> Shape:
        """The largest shape within this state's that sums of all these shapes fold into."""

    @abstractmethod
    def folded(self, sums: np.ndarray) -> np.ndarray:
        """Sums of a larger shape, added together into this state's shape."""

    def combine(self, sums: np.ndarray, others: np.ndarray, sign: int) -> None:
        """Add `others` to `sums`, or subtract them if `sign` is -1."""
        sums += sign * others

    def apply(self, events: ShardEvents, clock: int) -> None:
        """Add the insertions to the pending counts, which are flushed whenever they fill up.

        `sums` is None while the counts are exact. Once there are sums, a state with no buffer projects at
        once. `clock` is not used, since no coins are drawn.
        """
        hashes = events.hash
        counts = events.value
        while len(hashes):
            if self.sums is None:
                # One item more than fits is what shows that the table has overflowed.
                most_pending = max(self.buffer_items, self.exact_items + 1, 1)
            elif self.buffer_items:
                most_pending = self.buffer_items
            else:
                self.project(self.sums, hashes, counts)
                return
            taken = self.pending.add(hashes, counts, most_pending)
            hashes = hashes[taken:]
            counts = counts[taken:]
            if len(hashes):
                self._flush()

    def _flush(self) -> None:
        """Project the pending counts, unless they are still the whole state and fit in the exact table."""
        pending = self.pending
        if self.sums is None:
            if np.count_nonzero(pending.counts) <= self.exact_items:
                pending.drop_zeros()
                return
            self.sums = self.zeros()
        self.pending = SignedCounts()
        if pending.size:
            self.project(self.sums, frozen(pending.hashes), frozen(pending.counts))

    def settle(self) -> Counts:
        """Project what does not fit, and return the exact counts: all of them, or none if there are sums."""
        self._flush()
        return self.pending.items()

    def add(self, other: "LinearState", sign: int) -> None:
        """Add another state to this one, or subtract it if `sign` is -1."""
        if other.sums is not None:
            if self.sums is None or self.sums.shape != other.sums.shape:
                self.sums = self._fold_to_suit(other.shape)
            self.combine(self.sums, self.folded(other.sums), sign)
        theirs = other.pending.items()
        self.pending.add(theirs.hashes, sign * theirs.counts)
        if self.pending.size > 2 * max(self.exact_items, self.buffer_items):
            self._flush()

    def _fold_to_suit(self, other_shape: Shape) -> np.ndarray:
        """Change to a shape that sums of the other shape fold into, and return this state's sums in it."""
        if self.sums is None:
            self.shape = self.common_shape([other_shape])
            return self.zeros()
        self.shape = self.common_shape([other_shape, self.shape])
        sums = self.zeros()
        self.combine(sums, self.folded(self.sums), 1)
        return sums

    def dump(self) -> Stored:
        """The exact counts and the sums, which are empty until the exact table has overflowed."""
        exact = self.settle()
        sums = b"" if self.sums is None else self.sums.tobytes()
        columns = _Columns(exact.hashes.tobytes(), exact.counts.tobytes(), sums)
        return Stored([], list(columns), [self.exact_items, *self.shape])

    def load(self, stored: Stored) -> None:
        """Turn this new state into the one that was dumped.

        `stored.shape` is None in version 1 of the stored form.
        """
        columns = _Columns._make(stored.columns)
        require(len(columns.hashes) == len(columns.counts), "the exact table")
        if stored.shape is not None:
            self._read_version_2_shape(stored.shape)
        if columns.sums:
            self.sums = np.frombuffer(columns.sums, self.zeros().dtype).reshape(self.shape).copy()
        self.pending.add(np.frombuffer(columns.hashes, np.int64), np.frombuffer(columns.counts, np.int64))

    def _read_version_2_shape(self, numbers: list[int]) -> None:
        """Take the stored sizes in place of those that follow from the memory, which version 1 keeps."""
        exact_items, *lengths = numbers
        shape = tuple(lengths)
        is_near_own = len(shape) == len(self.shape) and all(
            0 < length <= 2 * own for length, own in zip(shape, self.shape, strict=True)
        )
        require(is_near_own and exact_items >= 0 and self.allows_shape(shape), "the cells' shape")
        self.exact_items = exact_items
        self.shape = shape


class _AddedLinear(Sum):
    """Linear states add as they are. The union needs no more room than one part, unless all are exact."""

    def __init__(self, sketch: "LinearSketch", states: list[LinearState]) -> None:
        self._sketch = sketch
        self._states = states
        if all(state.sums is None for state in states):
            hashes = np.unique(np.concatenate([state.settle().hashes for state in states]))
            self.needs = OVERHEAD_BYTES + _BYTES_PER_ITEM * len(hashes)
        else:
            self.needs = sketch._budget

    def state(self, budget: int) -> LinearState:
        """The sum as a state of `budget` bytes, in a shape that all the parts' sums fold into."""
        memory = self._sketch._memory_for(budget, shards=1)
        whole = self._sketch._resized(memory)._new_state()
        if shapes := [state.shape for state in self._states if state.sums is not None]:
            whole.shape = whole.common_shape(shapes)
            whole.sums = whole.zeros()
        for state in self._states:
            whole.add(state, 1)
        return whole


def divisor_within(number: int, most: int) -> int:
    """The largest divisor of `number` that is at most `most`."""
    small = [divisor for divisor in range(1, math.isqrt(number) + 1) if number % divisor == 0]
    large = [number // divisor for divisor in small]
    return max(divisor for divisor in small + large if divisor <= most)


LinearT = TypeVar("LinearT", bound=LinearState)
SelfT = TypeVar("SelfT", bound="LinearSketch")


class LinearSketch(Sketch[LinearT], family=False):
    """A sketch of insertions that needs no order, and so no shards: `shards` is accepted and always 1."""

    _linear = True
    _operations = frozenset({Op.INSERT})

    def __init__(self, *, memory: int | str = "1MB", seed: int = 0, shards: int = 1) -> None:
        whole_number(shards, "shards", 1, MAX_SHARDS)
        super().__init__(memory=memory, seed=seed)

    def __sub__(self: SelfT, other: SelfT) -> SelfT:
        """The sketch of the difference between the two streams' counts."""
        difference = deepcopy(self)
        difference._absorb(other, sign=-1)
        return difference

    @property
    def _exact_items(self) -> int:
        """How many items the budget holds exactly."""
        return (self._budget - OVERHEAD_BYTES) // _BYTES_PER_ITEM

    def _sum(self, states: list[LinearT]) -> Sum:
        """The states of several sketches, each settled first, added up for a union."""
        for state in states:
            state.settle()
        return _AddedLinear(self, list(states))

    def _settled(self) -> tuple[LinearT, Counts]:
        """The one shard's state with nothing left to project, and its exact counts if it has no sums."""
        state = self._shards[0].state if self._shards else self._new_state()
        return state, state.settle()

    def _absorb(self: SelfT, other: SelfT, sign: int = 1) -> None:
        """Add `other` in place, or subtract it if `sign` is -1. The two may share items."""
        self._require_like(other)
        if self._weight + other._weight > MAX_COUNT:
            raise CountOverflowError(
                f"counts would overflow: {self!r} and {other!r} hold over {MAX_COUNT} together"
            )
        for theirs in other._shards.values():
            mine = self._shards.setdefault(0, Shard(self._new_state()))
            mine.state.add(theirs.state, sign)
            mine.count_all_of(theirs)
