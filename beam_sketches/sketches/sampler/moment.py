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

import numpy as np

from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.common.intervals import Spread, Unseen, bounded, counts_up_to, typical_jump
from beam_sketches.sketches.common.prefilter import ROWS
from beam_sketches.sketches.common.sums import check_moment_fits, exact_moment
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.sampler.draws import log_scales

_MARGIN_SIGMAS = 3.0
_RAMP_SIGMAS = 6.0
_LEAST_RAMP = 0.25
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = (_NODES + 1) / 2
_NODE_WEIGHTS = _NODE_WEIGHTS * 3 * _NODES * (1 - _NODES)  # W's slope
# H - σ²H''/2 by central differences, as (shift in σ, weight).
_TAYLOR = ((0, 2.0), (-1, -0.5), (1, -0.5))
# The terms left out make the estimate low, by up to about this share of the one taken out.
_NEXT_TERM = 0.25


class _Weighing:
    """One overflowed shard's rows. Scaled counts are in units of the threshold."""

    def __init__(self, table: Counters) -> None:
        rows, self.p = table.by_key(), table.spec.p
        scalars, self.log_threshold = table.prefilter.scalars[0], table.prefilter.log_threshold
        self.sigma = math.sqrt(scalars["energy"] / table.prefilter.width) / ROWS / scalars["threshold"]
        self.start = 1 + _MARGIN_SIGMAS * self.sigma
        self.ramp = max(_RAMP_SIGMAS * self.sigma, _LEAST_RAMP)
        self.scales = np.exp2(np.clip(log_scales(rows["key"], self.p) - self.log_threshold, -500, 500))
        self.remaining, self.seen = rows["low"].astype(float), rows["spare"] > 0
        self.at_forget = rows["spare"] + table.consult(rows["key"], 0.5)[0]

    def _weight(self, counts: np.ndarray) -> np.ndarray:
        """W(x·s) / Q(x)."""
        rise = np.clip((counts * self.scales - self.start) / self.ramp, 0, 1)
        out, some = np.zeros(len(counts)), rise > 0
        out[some] = (rise * rise * (3 - 2 * rise))[some] / self.chance(counts[some])
        return out

    def chance(self, counts: np.ndarray) -> np.ndarray:
        """Q(x)."""
        thresholds = (self.start + self.ramp * _NODES) ** self.p * 2 ** (self.p * self.log_threshold)
        return -np.expm1(-np.outer(counts**self.p, 1 / thresholds)) @ _NODE_WEIGHTS

    def unseen(self, z: float) -> Unseen:
        """The counts whose scale may leave them with no weight."""
        counts = counts_up_to((self.start + self.ramp) * 2**self.log_threshold * z ** (2 / self.p))
        with np.errstate(divide="ignore"):
            return Unseen(counts, -np.log1p(-np.minimum(self.chance(counts), 1))).possible(z)

    def terms(self, power: float, unit: float, forgets: bool, taylor: bool) -> np.ndarray:
        """Each row's estimate of (g / unit)**power."""
        out = np.zeros(len(self.scales))
        for shift, weight in _TAYLOR if taylor else ((0, 1.0),):
            before = self.at_forget + shift * self.sigma / self.scales
            whole = np.maximum(before + self.remaining, 0)
            kept = self._weight(whole)
            term = (whole * (kept > 0) / unit) ** power
            out += weight * kept * term
            if forgets:
                out -= weight * self._weight(before * self.seen) * (term - (self.remaining / unit) ** power)
        return out


def estimate_moment(
    tables: list[Counters], p: float, z: float, forgets: bool = True, taylor: bool = True
) -> Estimate:
    """F_p over all shards. The two switches exist to measure what each correction is worth."""
    rows = [table.by_key() for table in tables]
    if not any(table.prefilter.is_open for table in tables):
        return exact_moment(np.concatenate([np.zeros(0, np.int64), *(part["low"] for part in rows)]), p)
    largest = max(float((part["low"] + part["spare"]).max(initial=1)) for part in rows)
    check_moment_fits(largest, p)
    value = variance = jump = correction = 0.0
    unseen: list[float] = []
    for table, part in zip(tables, rows, strict=True):
        if not table.prefilter.is_open:
            value += float(np.sum((part["low"] / largest) ** p))
            continue
        weighing = _Weighing(table)
        terms = weighing.terms(p, largest, forgets, taylor)
        variances = terms**2 - weighing.terms(2 * p, largest, forgets, taylor)
        chances = terms - ((part["low"] + part["guess"]) / largest) ** p
        value += float(terms.sum())
        correction += abs(float(terms.sum() - weighing.terms(p, largest, forgets, False).sum()))
        variance += max(float(variances.sum()), 0)
        jump = max(jump, typical_jump(chances, variances))
        unseen += weighing.unseen(z).jumps(lambda counts: (counts / largest) ** p).tolist()
    down, up = Spread(variance, jump, over=_NEXT_TERM * correction).reach(z, unseen)
    unit = largest**p
    least = math.fsum(float(np.sum(part["low"].astype(float) ** p)) for part in rows)
    return bounded(value * unit, (down * unit, up * unit), least)
