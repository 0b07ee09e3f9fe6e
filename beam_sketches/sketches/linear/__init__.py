"""Linear sketches: they take insertions in any order, merge whatever they hold, and subtract.

One starts as an exact table of counts. Past its budget the table is projected onto integer cells.
Integer sums do not depend on their order, so neither do the bytes.
"""

import math
from abc import abstractmethod
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import MAX_COUNT, CountOverflowError, whole_number
from beam_sketches.sketches.base import MAX_SHARDS, Sketch
from beam_sketches.sketches.common.packing import COLUMN_BYTES
from beam_sketches.sketches.linear.counts import SignedCounts
from beam_sketches.sketches.shard import Shard, ShardEvents, State, Sum
from beam_sketches.sketches.stored import Stored, require

OVERHEAD_BYTES = 3 * COLUMN_BYTES
_BYTES_PER_ITEM = 16


class LinearState(State):
    """Counts by item hash that are not projected yet, and the cells that the rest went into."""

    #: How many items may wait, so that their repeats are projected once.
    patience = 0

    def __init__(self, exact_items: int, shape: tuple[int, ...]) -> None:
        self.exact_items, self.shape = exact_items, shape
        self.cells: np.ndarray | None = None
        self.waiting = SignedCounts()

    @abstractmethod
    def blank(self) -> np.ndarray:
        """Cells of zeros, in the type that they are stored in."""

    @abstractmethod
    def project(self, cells: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
        """Add signed counts to the cells."""

    @abstractmethod
    def is_sound(self, shape: list[int]) -> bool:
        """Whether the cells could have this other shape."""

    @abstractmethod
    def common_shape(self, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
        """The largest shape within this state's that cells of all these shapes fold into."""

    @abstractmethod
    def folded(self, cells: np.ndarray) -> np.ndarray:
        """Cells of a shape that folds into this state's, in this state's."""

    def combine(self, cells: np.ndarray, others: np.ndarray, sign: int) -> None:
        """Add or subtract another state's cells."""
        cells += sign * others

    def apply(self, events: ShardEvents, clock: int) -> None:
        hashes, counts = events.hash, events.value
        while len(hashes) and (self.cells is None or self.patience):
            most = max(self.patience, self.exact_items + 1 if self.cells is None else 0, 1)
            taken = self.waiting.add(hashes, counts, most)
            hashes, counts = hashes[taken:], counts[taken:]
            if len(hashes):
                self._flush()
        if len(hashes) and self.cells is not None:
            self.project(self.cells, hashes, counts)

    def _flush(self) -> None:
        """Project what waits, unless it is still all that there is and fits."""
        waiting = self.waiting
        if self.cells is None and np.count_nonzero(waiting.counts) <= self.exact_items:
            waiting.drop_zeros()
            return
        if self.cells is None:
            self.cells = self.blank()
        self.waiting = SignedCounts()
        if waiting.size:
            self.project(self.cells, frozen(waiting.hashes), frozen(waiting.counts))

    def settle(self) -> tuple[np.ndarray, np.ndarray]:
        """Project what does not fit. Returns the hashes and counts that stay, by hash."""
        self._flush()
        return self.waiting.items()

    def add(self, other: "LinearState", sign: int) -> None:
        if other.cells is not None:
            mine = self.cells
            if mine is None or mine.shape != other.cells.shape:
                self.shape = self.common_shape([other.shape, *([] if mine is None else [self.shape])])
                self.cells = self.blank()
                if mine is not None:
                    self.combine(self.cells, self.folded(mine), 1)
            assert self.cells is not None
            self.combine(self.cells, self.folded(other.cells), sign)
        hashes, counts = other.waiting.items()
        self.waiting.add(hashes, sign * counts)
        if self.waiting.size > 2 * max(self.exact_items, self.patience):
            self._flush()

    def dump(self) -> Stored:
        hashes, counts = self.settle()
        columns = [hashes.tobytes(), counts.tobytes(), b"" if self.cells is None else self.cells.tobytes()]
        return Stored([], columns, [self.exact_items, *self.shape])

    def load(self, stored: Stored) -> None:
        hashes, counts, cells = stored.columns
        require(len(hashes) == len(counts), "the exact table")
        if stored.shape is not None:
            exact_items, *shape = stored.shape
            fits = len(shape) == len(self.shape) and all(
                0 < n <= 2 * m for n, m in zip(shape, self.shape, strict=True)
            )
            require(fits and exact_items >= 0 and self.is_sound(shape), "the cells' shape")
            self.exact_items, self.shape = exact_items, tuple(shape)
        if cells:
            self.cells = np.frombuffer(cells, self.blank().dtype).reshape(self.shape).copy()
        self.waiting.add(np.frombuffer(hashes, np.int64), np.frombuffer(counts, np.int64))


class _AddedLinear(Sum):
    """Linear states add as they are. The union needs no more room than one part, unless all are exact."""

    def __init__(self, sketch: "LinearSketch", states: list[LinearState]) -> None:
        self._sketch, self._states = sketch, states
        self.needs = sketch._budget
        if all(state.cells is None for state in states):
            items = np.unique(np.concatenate([state.settle()[0] for state in states]))
            self.needs = OVERHEAD_BYTES + _BYTES_PER_ITEM * len(items)

    def state(self, budget: int) -> LinearState:
        whole = self._sketch._resized(self._sketch._memory_for(budget, 1))._new_state()
        if shapes := [state.shape for state in self._states if state.cells is not None]:
            whole.shape = whole.common_shape(shapes)
            whole.cells = whole.blank()
        for state in self._states:
            whole.add(state, 1)
        return whole


def divisor_within(number: int, most: int) -> int:
    """The largest divisor of `number` that is at most `most`."""
    small = [n for n in range(1, math.isqrt(number) + 1) if not number % n]
    return max(n for n in (*small, *(number // n for n in small)) if n <= most)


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
        difference._absorb(other, -1)
        return difference

    @property
    def _exact_items(self) -> int:
        return (self._budget - OVERHEAD_BYTES) // _BYTES_PER_ITEM

    def _sum(self, states: list[LinearT]) -> Sum:
        for state in states:
            state.settle()
        return _AddedLinear(self, list(states))

    def _settled(self) -> tuple[LinearT, np.ndarray, np.ndarray]:
        """The state, and its exact hashes and counts if it has no cells."""
        state = self._shards[0].state if self._shards else self._new_state()
        return state, *state.settle()

    def _absorb(self, other: Any, sign: int = 1) -> None:
        self._require_like(other)
        if self._weight + other._weight > MAX_COUNT:
            raise CountOverflowError(
                f"counts would overflow: {self!r} and {other!r} hold over {MAX_COUNT} together"
            )
        for theirs in other._shards.values():
            mine = self._shards.setdefault(0, Shard(self._new_state()))
            mine.state.add(theirs.state, sign)
            mine.count_all_of(theirs)
