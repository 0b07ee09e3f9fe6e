"""`CountSketch`: point counts and F2 from five rows of signed sums (paper §2)."""

import math
from typing import Any

import numpy as np

from beam_sketches.jit import compiled, frozen
from beam_sketches.model.estimate import Estimate, check_confidence, exactly, z_score
from beam_sketches.model.items import Item
from beam_sketches.sketches.common.intervals import Spread, bounded
from beam_sketches.sketches.common.prefilter import spot
from beam_sketches.sketches.common.sums import exact_moment
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.linear import OVERHEAD_BYTES, LinearSketch, LinearState, divisor_within

_ROWS = 5


@compiled
def _project(cells: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
    for row in range(_ROWS):
        for at in range(len(hashes)):
            place, sign = spot(cells, hashes[at], row)
            cells[row, place] += sign * counts[at]


@compiled
def _readings(cells: np.ndarray, item_hash: int, out: np.ndarray) -> None:
    for row in range(_ROWS):
        place, sign = spot(cells, item_hash, row)
        out[row] = sign * cells[row, place]


#: Narrower rows are too small a sample of their own noise to give an interval.
_LEAST_FOLDED = 64


class CountCells(LinearState):
    """Five rows of 64-bit cells."""

    def __init__(self, exact_items: int, width: int) -> None:
        super().__init__(exact_items, (_ROWS, width))

    def is_sound(self, shape: list[int]) -> bool:
        return shape[0] == _ROWS

    def common_shape(self, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
        widths = sorted({shape[1] for shape in shapes})
        width = divisor_within(math.gcd(*widths), self.shape[1])
        if width < min(_LEAST_FOLDED, *widths):
            raise ValueError(
                f"overflowed CountSketches with rows of {' and '.join(map(str, widths))} cells cannot "
                f"be added into rows of at most {self.shape[1]}: cells only fold by a whole factor; "
                "give the parts and the union the same memory"
            )
        return _ROWS, width

    def folded(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(*self.shape, -1).sum(axis=2)

    def blank(self) -> np.ndarray:
        return np.zeros(self.shape, np.int64)

    def project(self, cells: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
        _project(cells, hashes, frozen(counts))


def _row_risk(risk: float) -> float:
    """The chance of one row erring to one side at which three of five do so with probability `risk`."""
    low, high = 0.0, 0.5
    for _ in range(50):
        rate = (low + high) / 2
        low, high = (rate, high) if rate**3 * (10 - 15 * rate + 6 * rate**2) < risk else (low, rate)
    return low


class CountSketch(LinearSketch[CountCells]):
    """Point counts and F2 of insertions. `a - b` gives those of the difference between two streams.

    Args:
        memory, seed: As for `Sketch`.
        shards: It is accepted and ignored, since the sketch needs no order.

    >>> (bs.CountSketch().update(["a", "a"]) - bs.CountSketch().update(["a", "b"])).count("b")
    Estimate(value=-1, low=-1, high=-1, exact=True)
    """

    def _new_state(self) -> CountCells:
        return CountCells(self._exact_items, (self._budget - OVERHEAD_BYTES) // (8 * _ROWS))

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        goal.forbid_forgetting(cls.__name__)
        return 24 * goal.draws

    def count(self, item: Item, *, confidence: float = 0.95) -> Estimate:
        """The item's count: the median of its five cells."""
        risk = 1 - check_confidence(confidence)
        item_hash, _ = self._locate(item)
        state, hashes, counts = self._settled()
        if state.cells is None:
            return exactly(int(counts[hashes == item_hash].sum()))
        readings = np.empty(_ROWS, np.int64)
        _readings(state.cells, item_hash, readings)
        # The cells are themselves a sample of the noise that an item meets.
        margin = int(np.quantile(np.abs(state.cells), 1 - 2 * _row_risk(risk / 2), method="higher"))
        median = int(np.sort(readings)[_ROWS // 2])
        return Estimate(median, median - margin, median + margin)

    def moment(self, p: float = 2, *, confidence: float = 0.95) -> Estimate:
        """F2: the mean over the rows of the sum of squared cells."""
        if p != 2:
            raise ValueError(
                f"CountSketch estimates moment(2) only, not moment({p!r}): use Summary or StableSketch"
            )
        z, (state, _, counts) = z_score(confidence), self._settled()
        if state.cells is None:
            return exact_moment(counts, 2)
        value = float(np.square(state.cells, dtype=float).sum()) / _ROWS
        relative = 2 / state.cells.size
        return bounded(value, Spread(relative * value**2, 2 * relative * value).reach(z))
