"""Linear sketches: they take insertions in any order, merge whatever they hold, and subtract.

One starts as an exact table of counts. Past its budget the table is projected onto integer cells.
Integer sums do not depend on their order, so neither do the bytes.
"""

import math
from abc import abstractmethod
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from beam_sketches.model.hashing import frozen
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import MAX_COUNT, CountOverflowError, whole_number
from beam_sketches.sketches.base import MAX_SHARDS, Sketch
from beam_sketches.sketches.packing import COLUMN_BYTES
from beam_sketches.sketches.shard import Events, Shard, State, Sum
from beam_sketches.sketches.stored import Stored, require

OVERHEAD_BYTES = 3 * COLUMN_BYTES
_BYTES_PER_ITEM = 16


class LinearState(State):
    """Counts by item hash that are not projected yet, and the cells that the rest went into."""

    #: How many events may wait, so that repeats of an item are projected once.
    patience = 0

    def __init__(self, exact_items: int, shape: tuple[int, ...]) -> None:
        self.exact_items, self.shape = exact_items, shape
        self.cells: np.ndarray | None = None
        self.waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self.waiting_size = 0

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

    def apply(self, events: Events, clock: int) -> None:
        self._take(events.hash, events.value.copy())

    def _take(self, hashes: np.ndarray, counts: np.ndarray) -> None:
        if self.cells is not None and not self.patience:
            self.project(self.cells, frozen(hashes), frozen(counts))
            return
        self.waiting.append((hashes, counts))
        self.waiting_size += len(hashes) + 16  # so that many tiny batches also count
        if self.waiting_size > 2 * max(self.exact_items, self.patience):
            self.settle(self.patience)

    def settle(self, may_wait: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Combine repeats, and project them unless they fit. Returns the hashes and counts that stay."""
        nothing = np.zeros(0, np.int64), np.zeros(0, np.int64)
        hashes, counts = map(np.concatenate, zip(nothing, *self.waiting, strict=True))
        if len(hashes):
            order = np.argsort(hashes)
            hashes = hashes[order]
            firsts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
            counts = np.add.reduceat(counts[order], firsts)
            hashes, counts = hashes[firsts][counts != 0], counts[counts != 0]
        if self.cells is None and len(hashes) > self.exact_items:
            self.cells = self.blank()
        if self.cells is not None and len(hashes) > may_wait:
            self.project(self.cells, frozen(hashes), frozen(counts))
            hashes, counts = nothing
        self.waiting, self.waiting_size = [(hashes, counts)], len(hashes)
        return hashes, counts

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
        for hashes, counts in other.waiting:
            self._take(hashes, sign * counts)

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
        self._take(np.frombuffer(hashes, np.int64), np.frombuffer(counts, np.int64))


class _Added(Sum):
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
        return _Added(self, list(states))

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
            mine.count(theirs.tally, theirs.weight, theirs.last_time)
