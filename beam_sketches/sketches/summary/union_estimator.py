"""The estimator for a union, whose rows may have several insertions that the coin sampled.

A row has seen C insertions, of which the coin sampled m at the row's rate r, and was never flipped for the
rest. With N = Binomial(m, q/r) + Binomial(C - m, q), the number of samples at the rate q has the law
Binomial(c, q) for the true count c, however the stream was split. So for any f with f(0) = 0, and
g(c) = E f(Binomial(c, q)),

    key below π:  X = (φ(c) - (1 - π)g(c)) / π
    otherwise:    X = E f(N)

is unbiased. For large N, f is φ(N/q) less its second-order Taylor term; its first values are fitted to
the least variance. A row's variance is estimated by leaving out each of its samples in turn.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beam_sketches.jit import compiled
from beam_sketches.sketches.common.intervals import Phi, crossing_variance
from beam_sketches.sketches.summary.row_groups import Rates, Risks, RowGroups

#: The values of f from 1 to this are fitted.
_FITTED = 12
#: Beyond this mean of N, a row's count is known well enough to be put into φ directly.
_HEAVY = 60
#: Up to that mean, N is below this.
_N_LIMIT = 128
#: From this mean of N on, an item is seldom without a row.
_SEEN = 6
#: The law of N is cut off where its probabilities fall to this.
_NEGLIGIBLE = 1e-17
#: A fit to the few largest rows below theta would hide the very errors that they are there to correct.
_LEFT_OUT = 3
# So many counts of all sizes, each with so many items, keep the fit sound where the sample shows none.
_PRIOR_COUNTS = 40
_PRIOR_ITEMS = 0.003
#: For the fit, counts are rounded to so many steps for each factor of e.
_STEPS_PER_E = 12
_LARGEST_COUNT = 2.0**62
#: A row's samples pin its count down if the count is at least so many standard deviations.
_SURE_SIGMAS = 3
#: The prior's counts go up to the one whose mean of N is so many times `_FITTED`.
_PRIOR_REACH = 3
#: Stands in for a divisor of zero.
_LEAST_DIVISOR = 1e-300
#: A rare row below theta stands for at most one in so many of the items that there can be.
_JUMP_DIVISOR = 4


class _Expectations(NamedTuple):
    """Three estimates for each group of rows, under one φ."""

    #: E f(N).
    means: np.ndarray
    #: What one sampled insertion adds to that.
    sample_effects: np.ndarray
    #: φ of the likely count, less its second-order Taylor term.
    taylor: np.ndarray


@compiled
def _expect(
    f: np.ndarray,
    q: float,
    unflipped: np.ndarray,
    samples: np.ndarray,
    shares: np.ndarray,
    law: np.ndarray,
    means: np.ndarray,
    next_means: np.ndarray,
) -> None:
    """Write each row's E f(N) to `means` and its E f(N + 1) to `next_means`.

    N is Binomial(unflipped, q) + Binomial(samples, share). `law` is space to work in, for its probabilities.
    """
    for row in range(len(unflipped)):
        # The law of the first binomial, each probability from the one before it.
        trials = unflipped[row]
        law[0] = math.exp(trials * math.log1p(-q))
        size = 1
        while size < _N_LIMIT and size <= trials and (size <= trials * q or law[size - 1] > _NEGLIGIBLE):
            law[size] = law[size - 1] * (trials - size + 1) / size * q / (1 - q)
            size += 1
        # Each sample adds 1 to N with the probability `share`.
        share = shares[row]
        for _ in range(samples[row]):
            if size < _N_LIMIT and law[size - 1] > _NEGLIGIBLE:
                law[size] = 0
                size += 1
            for n in range(size - 1, 0, -1):
                law[n] += share * (law[n - 1] - law[n])
            law[0] *= 1 - share
        means[row] = 0
        next_means[row] = 0
        for n in range(size):
            means[row] += law[n] * f[n]
            next_means[row] += law[n] * f[n + 1]


def _interpolated(phi: Phi, counts: np.ndarray) -> np.ndarray:
    """φ of counts that need not be whole, on straight lines between the whole ones."""
    counts = np.clip(counts, 0, _LARGEST_COUNT)
    whole = counts.astype(np.int64)
    return phi(whole) + (counts - whole) * (phi(whole + 1) - phi(whole))


class UnionEstimator:
    """Each row's term of an estimated sum, and its risks, where a row may have several sampled insertions."""

    def __init__(self, groups: RowGroups, rates: Rates) -> None:
        self.groups = groups
        self.rates = rates
        #: Each row's likely count, in which a sampled insertion stands for 1 / rate.
        self._likely = groups.counts + groups.samples * (1 / groups.rates - 1)
        #: The standard deviation of that.
        self._sigma = np.sqrt(groups.samples * (1 - groups.rates)) / groups.rates
        #: The groups for which E f(N) is worked out from the law of N.
        self._light = np.flatnonzero(self._likely * rates.coin <= _HEAVY)
        self._items_per_row = self._items_per_row_above_theta()
        self._fit_counts, self._fit_items = self._histogram_to_fit()
        #: For each fitted n and each count of that histogram, the chance that N is n. It is g for an f that
        #: is 1 at n and 0 elsewhere.
        indicators = np.eye(_N_LIMIT + 1)[1 : _FITTED + 1]
        self._chances = np.stack([self._g(indicator, self._fit_counts) for indicator in indicators])
        # One question asks for these several times under the same φ.
        self._f = lru_cache(maxsize=2)(self._fit_f)
        self._expectations = lru_cache(maxsize=2)(self._compute_expectations)

    def _items_per_row_above_theta(self) -> np.ndarray:
        """How far each row above theta stands for an item of about its likely count, from 0 to 1.

        A large row does, and so does one whose samples pin its count down. Other rows held at a high rate
        count for less the more of them there are: they may be the lucky tail of lighter items.
        """
        groups = self.groups
        pi, q, threshold = self.rates
        above_theta = ~groups.below_theta
        is_large = above_theta & (self._likely * q >= _SEEN)
        is_heavy = (self._likely > 2 * threshold) | groups.filtered
        is_held = above_theta & (groups.rates > 2 * q) & is_heavy
        is_sure = is_large | (is_held & (_SURE_SIGMAS * self._sigma <= self._likely))
        is_doubtful = is_held & ~is_sure
        doubtful_rows = groups.repeats[is_doubtful].sum()
        items = np.zeros(len(groups.counts))
        items[is_sure] = 1
        items[is_doubtful] = 1 / (1 + (pi * doubtful_rows) ** 2)
        return items

    def _histogram_to_fit(self) -> tuple[np.ndarray, np.ndarray]:
        """Some counts, and roughly how many items have each. f is fitted to the least variance over them."""
        groups = self.groups
        pi = self.rates.item
        q = self.rates.coin
        items = groups.repeats * self._items_per_row

        # The rows below theta stand for the items that the coin may miss, but for the few largest of them.
        sampled = np.flatnonzero(groups.below_theta & (self._likely * q < _SEEN))
        largest_first = sampled[np.argsort(-groups.counts[sampled], kind="stable")]
        repeats = groups.repeats[largest_first]
        items[largest_first] = np.clip(np.cumsum(repeats) - _LEFT_OUT, 0, repeats) / pi

        prior_counts = np.geomspace(1, _PRIOR_REACH * _FITTED / q, _PRIOR_COUNTS)
        counts = np.append(self._likely[self._light], prior_counts)
        items = np.append(items[self._light], np.full(_PRIOR_COUNTS, _PRIOR_ITEMS))
        rounded_logs = np.round(np.log(np.maximum(counts, 1)) * _STEPS_PER_E) / _STEPS_PER_E
        rounded_counts = np.exp(rounded_logs).round().clip(1, _LARGEST_COUNT).astype(np.int64)
        distinct_counts, places = np.unique(rounded_counts, return_inverse=True)
        return distinct_counts, np.bincount(places, items)

    def _means(
        self, f: np.ndarray, unflipped: np.ndarray, samples: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """E f(N) and E f(N + 1), for each N = Binomial(unflipped, q) + Binomial(samples, share)."""
        means = np.empty(len(unflipped))
        next_means = np.empty(len(unflipped))
        law = np.empty(_N_LIMIT)
        _expect(np.array(f), self.rates.coin, np.array(unflipped), samples, shares, law, means, next_means)
        return means, next_means

    def _g(self, f: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """g(c) = E f(Binomial(c, q)) for each count c."""
        no_samples = np.zeros(len(counts), np.int64)
        means, _ = self._means(f, counts, no_samples, shares=np.zeros(len(counts)))
        return means

    def _fit_f(self, phi: Phi) -> np.ndarray:
        """The values of f from 0 to `_N_LIMIT`.

        Beyond `_FITTED`, f(n) is φ(n/q) less its second-order Taylor term. The variance of the estimate is
        quadratic in the values up to there, so those that make it least solve a linear system.
        """
        pi = self.rates.item
        q = self.rates.coin
        n = np.arange(_N_LIMIT + 1)
        below = _interpolated(phi, (n - 1) / q)
        middle = _interpolated(phi, n / q)
        above = _interpolated(phi, (n + 1) / q)
        curvature = above - 2 * middle + below
        f = middle - (1 - q) * n / 2 * curvature
        f[: _FITTED + 1] = 0

        g_unfitted = self._g(f, self._fit_counts)
        targets = (phi(self._fit_counts) - g_unfitted) / pi + g_unfitted
        weighted_chances = self._chances * self._fit_items
        matrix = np.diag(weighted_chances.sum(axis=1)) + (1 / pi - 1) * weighted_chances @ self._chances.T
        f[1 : _FITTED + 1] = np.linalg.solve(matrix, weighted_chances @ targets)
        return f

    def _compute_expectations(self, phi: Phi) -> _Expectations:
        """Each row's E f(N), what one sample adds to that, and Taylor's estimate from its likely count."""
        groups = self.groups
        likely = self._likely
        q = self.rates.coin

        # A heavy row keeps these, which come from φ around its likely count.
        middle = _interpolated(phi, likely)
        above = _interpolated(phi, likely + self._sigma)
        below = _interpolated(phi, likely - self._sigma)
        taylor = 2 * middle - (above + below) / 2
        means = taylor.copy()
        per_sample = 1 / np.where(groups.samples > 0, groups.rates, q)
        effects = (_interpolated(phi, likely + per_sample) - _interpolated(phi, likely - per_sample)) / 2

        # A light row's come from the law of N with one sample left out, which is then added back.
        light = self._light
        samples = groups.samples[light]
        has_sample = samples > 0
        shares = np.minimum(q / groups.rates[light], 1)
        unflipped = groups.counts[light] - samples
        without, with_sample = self._means(self._f(phi), unflipped, np.maximum(samples - 1, 0), shares)
        effects[light] = (with_sample - without) * np.where(has_sample, shares, 1)
        means[light] = np.where(has_sample, without + effects[light], without)
        return _Expectations(means, effects, taylor)

    def terms(self, phi: Phi) -> np.ndarray:
        """What one row of each group adds to the estimate of Σ φ(count)."""
        means = self._expectations(phi).means
        pi = self.rates.item
        terms_below_theta = (phi(self.groups.counts) - (1 - pi) * means) / pi
        return np.where(self.groups.below_theta, terms_below_theta, means)

    def risks(self, phi: Phi) -> Risks:
        """For each group, the part of a row's term that is due to chance, and the variance of its rows."""
        groups = self.groups
        pi, q, threshold = self.rates
        expected = self._expectations(phi)
        jumps_below_theta = (phi(groups.counts) - expected.means) / pi
        jumps = np.where(groups.below_theta, jumps_below_theta, expected.sample_effects)
        # A filtered row missed up to a threshold's worth of insertions, among which a sample is rare.
        factors = np.where(groups.filtered, -math.expm1(-threshold * q), groups.samples * (1 - groups.rates))
        factors = np.where(groups.below_theta, 1 - pi, factors)
        return Risks(jumps, variances=factors * jumps**2 * groups.repeats)

    def theta_jumps(self, phi: Phi) -> np.ndarray:
        """What a rare row below theta would add for a light item whose g is not even between 0 and φ.

        Items that the coin's rows show to be few can err by no more than their number allows.
        """
        counts = self._fit_counts[self._fit_counts * self.rates.coin < _SEEN]
        g = self._g(self._f(phi), counts)
        errors = phi(counts) - g
        errors = np.where(g * errors < 0, errors, 0)
        all_terms = np.abs(self.terms(phi)) @ self.groups.repeats
        most_items = all_terms / np.maximum(np.abs(g), _LEAST_DIVISOR)
        return errors * np.minimum(1 / self.rates.item - 1, most_items / _JUMP_DIVISOR)

    def crossing(self, phi: Phi) -> float:
        """The variance, which the rows do not show, from items that may lie across a step of φ.

        g blurs the steps of φ, and among large counts only rare rows below theta make up for that. A filtered
        row may also have missed enough insertions to belong across one.
        """
        groups = self.groups
        expected = self._expectations(phi)
        blur = self._items_per_row * (expected.means - expected.taylor)
        from_blur = float(blur**2 @ groups.repeats + (blur @ groups.repeats) ** 2)
        counts = groups.counts[groups.filtered]
        most_missed = np.array(2 * self.rates.threshold)
        return from_blur + crossing_variance(phi, counts, most_missed, np.full(len(counts), np.inf))
