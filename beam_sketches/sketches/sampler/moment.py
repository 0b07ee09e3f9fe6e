"""F_p from a sampler's rows (paper §4.1, §4.2), with the corrections of §3.6.

Let f be an item's count had nothing been forgotten, a its f at the last forget, g = f - a, and s its
scale. W rises smoothly from 0 to 1 well above the threshold, so that an item with W(x·s) > 0 has had a row
since its count was x, and Q(x) is the mean of W(x·s) over the item's exponential. Then

    Σ W(f·s) f**p / Q(f)  -  Σ [forget seen] W(a·s) (f**p - g**p) / Q(a)

is unbiased. The second sum stands for the forgets that came before admission and went unseen.

Both f and a include the prefilter's noisy estimate of the insertions before admission. A smooth function
H of a noisy argument is off by σ²H''/2 + σ⁴H''''/8 + ..., so the Taylor estimator takes those terms
out. It is applied to the whole term, which covers x**p, 1/Q and W at once.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.common.intervals import Reach, Spread, Unseen, bounded, counts_up_to, typical_jump
from beam_sketches.sketches.common.prefilter import ROWS
from beam_sketches.sketches.common.sums import check_moment_fits, exact_moment
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.sampler.draws import log_scales

#: W starts to rise so many σ above the threshold, and reaches 1 after so many more.
_MARGIN_SIGMAS = 3.0
_RAMP_SIGMAS = 6.0
#: The least length of that ramp, in units of the threshold.
_LEAST_RAMP = 0.25
#: Keeps a scale and its powers within a float.
_MOST_LOG_SCALE = 500

# Q is an integral over the ramp, by Gauss-Legendre quadrature. The weights include W's slope.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = (_LEGENDRE_NODES + 1) / 2
_NODE_WEIGHTS = _LEGENDRE_WEIGHTS * 3 * _NODES * (1 - _NODES)


class _Point(NamedTuple):
    """A point of a finite difference."""

    #: In units of σ.
    shift: int
    weight: float


#: H itself, and H - σ²H''/2 by central differences.
_PLAIN = (_Point(0, 1.0),)
_TAYLOR = (_Point(0, 2.0), _Point(-1, -0.5), _Point(1, -0.5))
#: The terms left out make the estimate low, by up to about this share of the one taken out.
_NEXT_TERM = 0.25


class _ShardEstimator:
    """The estimator for one overflowed shard's rows. Scaled counts are in units of the threshold."""

    def __init__(self, table: Counters) -> None:
        rows = table.by_key()
        scalars = table.prefilter.scalars[0]
        self.p = table.spec.p
        self.log_threshold = table.prefilter.log_threshold
        #: The standard deviation of the prefilter's estimates.
        self.sigma = math.sqrt(scalars["energy"] / table.prefilter.width) / ROWS / scalars["threshold"]
        self.ramp_start = 1 + _MARGIN_SIGMAS * self.sigma
        self.ramp_length = max(_RAMP_SIGMAS * self.sigma, _LEAST_RAMP)
        relative_log_scales = log_scales(rows["key"], self.p) - self.log_threshold
        #: Each row's s.
        self.scales = np.exp2(np.clip(relative_log_scales, -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
        #: What each row has counted since the last forget that it saw.
        self.remaining = rows["low"].astype(float)
        forgotten = _forgotten(rows)
        self.saw_forget = forgotten > 0
        before_admission, _ = table.consult(rows["key"], 0.5)  # the risk affects only the unused bounds
        #: The rest of each row's f. If the row saw a forget, this is its a.
        self.earlier = forgotten + before_admission

    def _weights(self, counts: np.ndarray) -> np.ndarray:
        """W(x·s) / Q(x), given an x for each row."""
        rise = np.clip((counts * self.scales - self.ramp_start) / self.ramp_length, 0, 1)
        # The cubic smoothstep, 3x² - 2x³.
        smooth_step = rise * rise * (3 - 2 * rise)
        has_weight = rise > 0
        weights = np.zeros(len(counts))
        weights[has_weight] = smooth_step[has_weight] / self._chances(counts[has_weight])
        return weights

    def _chances(self, counts: np.ndarray) -> np.ndarray:
        """Q(x), the mean of W(x·s) over an item's random scale, for each of these counts."""
        thresholds = (self.ramp_start + self.ramp_length * _NODES) ** self.p
        thresholds *= 2 ** (self.p * self.log_threshold)
        chances_above = -np.expm1(-np.outer(counts**self.p, 1 / thresholds))
        return chances_above @ _NODE_WEIGHTS

    def unseen(self, z: float) -> Unseen:
        """The counts whose scale may leave them with no weight."""
        ramp_end = (self.ramp_start + self.ramp_length) * 2**self.log_threshold
        counts = counts_up_to(ramp_end * z ** (2 / self.p))
        with np.errstate(divide="ignore"):
            hazards = -np.log1p(-np.minimum(self._chances(counts), 1))
        return Unseen(counts, hazards).possible(z)

    def terms(self, power: float, unit: float, forgets: bool, taylor: bool) -> np.ndarray:
        """Each row's estimate of (g / unit)**power.

        `forgets` corrects for the forgets that went unseen, and `taylor` for the prefilter's noise.
        """
        points = _TAYLOR if taylor else _PLAIN
        terms = np.zeros(len(self.scales))
        for point in points:
            earlier = self.earlier + point.shift * self.sigma / self.scales
            unforgotten = np.maximum(earlier + self.remaining, 0)
            weights = self._weights(unforgotten)
            # A count with no weight may be so large that its power would overflow.
            whole_term = (np.where(weights > 0, unforgotten, 0.0) / unit) ** power
            terms += point.weight * weights * whole_term
            if forgets:
                forget_weights = self._weights(np.where(self.saw_forget, earlier, 0.0))
                lost_by_forget = whole_term - (self.remaining / unit) ** power
                terms -= point.weight * forget_weights * lost_by_forget
        return terms


def _forgotten(rows: np.ndarray) -> np.ndarray:
    """What each row counted before the last forget that it saw."""
    return rows["extra_mass"]


def estimate_moment(
    tables: list[Counters], p: float, z: float, forgets: bool = True, taylor: bool = True
) -> Estimate:
    """F_p over all shards. The two switches exist to measure what each correction is worth."""
    rows_by_table = [table.by_key() for table in tables]
    if not any(table.prefilter.is_open for table in tables):
        counts = np.concatenate([np.zeros(0, np.int64), *(rows["low"] for rows in rows_by_table)])
        return exact_moment(counts, p)
    # Counts are taken in units of the largest, so that the squares of their powers fit in a float.
    largest = max(float((rows["low"] + _forgotten(rows)).max(initial=1)) for rows in rows_by_table)
    check_moment_fits(largest, p)
    shards = [
        _estimate_shard(table, rows, p, largest, z, forgets, taylor)
        for table, rows in zip(tables, rows_by_table, strict=True)
    ]
    total = reduce(_ShardMoment.plus, shards)
    spread = Spread(total.variance, total.jump, over=_NEXT_TERM * total.correction)
    reach = spread.reach(z, [total.unseen_jump])
    unit = largest**p
    counted = math.fsum(float(np.sum(rows["low"].astype(float) ** p)) for rows in rows_by_table)
    return bounded(total.value * unit, Reach(reach.down * unit, reach.up * unit), least=counted)


class _ShardMoment(NamedTuple):
    """An estimate of the sum of (count / unit)**p over some shards."""

    value: float
    variance: float = 0.0
    #: What one more sampled item would typically add.
    jump: float = 0.0
    #: How much the Taylor correction changed the value.
    correction: float = 0.0
    #: The largest jump of an item that may have no weight.
    unseen_jump: float = 0.0

    def plus(self, other: "_ShardMoment") -> "_ShardMoment":
        """The estimate over both sides' shards."""
        return _ShardMoment(
            value=self.value + other.value,
            variance=self.variance + other.variance,
            jump=max(self.jump, other.jump),
            correction=self.correction + other.correction,
            unseen_jump=max(self.unseen_jump, other.unseen_jump),
        )


def _estimate_shard(
    table: Counters, rows: np.ndarray, p: float, unit: float, z: float, forgets: bool, taylor: bool
) -> _ShardMoment:
    """The sum of (count / unit)**p over one shard, whose rows by key are `rows`."""
    if not table.prefilter.is_open:
        return _ShardMoment(float(np.sum((rows["low"] / unit) ** p)))
    estimator = _ShardEstimator(table)
    terms = estimator.terms(p, unit, forgets, taylor)
    variances = terms**2 - estimator.terms(2 * p, unit, forgets, taylor)
    # What each row adds beyond its own item, on behalf of those that have no row.
    jumps = terms - ((rows["low"] + rows["guess"]) / unit) ** p
    uncorrected = estimator.terms(p, unit, forgets, taylor=False)
    unseen_jumps = estimator.unseen(z).jumps(lambda counts: (counts / unit) ** p)
    return _ShardMoment(
        value=float(terms.sum()),
        variance=max(float(variances.sum()), 0),
        jump=max(0.0, typical_jump(jumps, variances)),
        correction=abs(float(terms.sum() - uncorrected.sum())),
        unseen_jump=max([0.0, *unseen_jumps.tolist()]),
    )
