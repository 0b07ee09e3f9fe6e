"""`CountSketch`: point counts and F2 from five rows of signed sums (paper §2)."""

import math
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import compiled, frozen
from beam_sketches.model.estimate import Estimate, check_confidence, exactly, z_score
from beam_sketches.model.items import Item
from beam_sketches.sketches.common.intervals import Spread, bounded
from beam_sketches.sketches.common.prefilter import spot
from beam_sketches.sketches.common.sums import exact_moment
from beam_sketches.sketches.goal import EUCLIDEAN_P, Goal
from beam_sketches.sketches.linear import OVERHEAD_BYTES, LinearSketch, LinearState, Shape, divisor_within

_ROWS = 5
_CELL_BYTES = 8
#: Narrower rows are too small a sample of their own noise to give an interval.
_LEAST_FOLDED_WIDTH = 64
#: The bytes for each sample that a goal needs.
_BYTES_PER_DRAW = 24
_BISECTIONS = 50


class _CellShape(NamedTuple):
    rows: int
    width: int


@compiled
def _project(cells: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
    """Add each item's count, with the item's sign, to one cell of each row."""
    for row in range(_ROWS):
        for at in range(len(hashes)):
            column, sign = spot(cells, hashes[at], row)
            cells[row, column] += sign * counts[at]


@compiled
def _readings(cells: np.ndarray, item_hash: int, out: np.ndarray) -> None:
    """Write each row's estimate of an item's count to `out`."""
    for row in range(_ROWS):
        column, sign = spot(cells, item_hash, row)
        out[row] = sign * cells[row, column]


class CountCells(LinearState):
    """A state whose sums are five rows of 64-bit cells."""

    def __init__(self, exact_items: int, width: int) -> None:
        super().__init__(exact_items, (_ROWS, width))

    def allows_shape(self, shape: Shape) -> bool:
        """Whether stored cells of this shape can be loaded: any width will do, but not other rows."""
        return _CellShape(*shape).rows == _ROWS

    def common_shape(self, shapes: list[Shape]) -> Shape:
        """The widest shape within this state's that cells of all these shapes fold into."""
        own_width = _CellShape(*self.shape).width
        widths = sorted({_CellShape(*shape).width for shape in shapes})
        width = divisor_within(math.gcd(*widths), own_width)
        if width < min(_LEAST_FOLDED_WIDTH, *widths):
            raise ValueError(
                f"overflowed CountSketches with rows of {' and '.join(map(str, widths))} cells cannot "
                f"be added into rows of at most {own_width}: cells only fold by a whole factor; "
                "give the parts and the union the same memory"
            )
        return _ROWS, width

    def folded(self, sums: np.ndarray) -> np.ndarray:
        """Neighbouring cells of a row add up."""
        return sums.reshape(*self.shape, -1).sum(axis=2)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.shape, np.int64)

    def project(self, sums: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
        """Add the signed counts of the items with these hashes to the cells in `sums`."""
        _project(sums, hashes, frozen(counts))


def _row_risk(risk: float) -> float:
    """The chance of one row erring to one side at which the median of five does so with this `risk`."""
    low = 0.0
    high = 0.5
    for _ in range(_BISECTIONS):
        rate = (low + high) / 2
        # The binomial tail P(X >= 3) for five trials, as a polynomial in their rate.
        at_least_three_of_five = rate**3 * (10 - 15 * rate + 6 * rate**2)
        if at_least_three_of_five < risk:
            low = rate
        else:
            high = rate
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
        width = (self._budget - OVERHEAD_BYTES) // (_CELL_BYTES * _ROWS)
        return CountCells(self._exact_items, width)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes that meet the goal, which must allow no forgetting. `options` is not used."""
        goal.forbid_forgetting(cls.__name__)
        return _BYTES_PER_DRAW * goal.draws

    def count(self, item: Item, *, confidence: float = 0.95) -> Estimate:
        """The item's count: the median of its five cells."""
        risk = 1 - check_confidence(confidence)
        item_hash, _ = self._locate(item)
        state, exact = self._settled()
        cells = state.sums
        if cells is None:
            return exactly(int(exact.counts[exact.hashes == item_hash].sum()))
        readings = np.empty(_ROWS, np.int64)
        _readings(cells, item_hash, readings)
        # The cells are themselves a sample of the noise that an item meets.
        share_within_margin = 1 - 2 * _row_risk(risk / 2)
        margin = int(np.quantile(np.abs(cells), share_within_margin, method="higher"))
        median = int(np.sort(readings)[_ROWS // 2])
        return Estimate(median, median - margin, median + margin)

    def moment(self, p: float = 2, *, confidence: float = 0.95) -> Estimate:
        """F2: the mean over the rows of the sum of squared cells."""
        if p != EUCLIDEAN_P:
            raise ValueError(
                f"CountSketch estimates moment(2) only, not moment({p!r}): use Summary or StableSketch"
            )
        z = z_score(confidence)
        state, exact = self._settled()
        cells = state.sums
        if cells is None:
            return exact_moment(exact.counts, EUCLIDEAN_P)
        value = float(np.square(cells, dtype=float).sum()) / _ROWS
        relative_variance = 2 / cells.size
        spread = Spread(relative_variance * value**2, jump=2 * relative_variance * value)
        return bounded(value, spread.reach(z))
