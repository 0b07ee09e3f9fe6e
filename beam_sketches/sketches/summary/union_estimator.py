"""The estimator for a union, whose rows may have several heads of the coin.

A row has seen C insertions, of which m are heads at its rate r and the rest were never flipped. With
N = Binomial(m, q/r) + Binomial(C - m, q), the number of heads at the rate q has the law Binomial(c, q)
for the true count c, however the stream was split. So for any f with f(0) = 0, and
g(c) = E f(Binomial(c, q)),

    key below π:  X = (φ(c) - (1 - π)g(c)) / π
    otherwise:    X = E f(N)

is unbiased. For large N, f is φ(N/q) less its second-order Taylor term; its first values are fitted to
the least variance. A row's variance is estimated by leaving out each of its heads in turn.
"""

import math
from functools import lru_cache

import numpy as np

from beam_sketches.jit import compiled
from beam_sketches.sketches.common.intervals import Phi, crossing_variance
from beam_sketches.sketches.summary.kinds import Kinds, Rates

_FITTED = 12
#: Beyond this mean of N, a row's count is known well enough to stand in φ. Up to there N is below 128.
_HEAVY, _WIDTH = 60, 128
#: From this mean of N on, an item is seldom without a row.
_SEEN = 6
#: A fit to the few largest rows below theta would hide the very errors that they are there to correct.
_LEFT_OUT = 3


@compiled
def _expect(
    f: np.ndarray,
    q: float,
    rest: np.ndarray,
    heads: np.ndarray,
    shares: np.ndarray,
    law: np.ndarray,
    out: np.ndarray,
) -> None:
    """E f(N) and E f(N + 1), for N = Binomial(heads, share) + Binomial(rest, q)."""
    for row in range(len(rest)):
        size, law[0] = 1, math.exp(rest[row] * math.log1p(-q))
        while size < _WIDTH and size <= rest[row] and (size <= rest[row] * q or law[size - 1] > 1e-17):
            law[size] = law[size - 1] * (rest[row] - size + 1) / size * q / (1 - q)
            size += 1
        for _ in range(heads[row]):
            if size < _WIDTH and law[size - 1] > 1e-17:
                law[size] = 0
                size += 1
            for n in range(size - 1, 0, -1):
                law[n] += shares[row] * (law[n - 1] - law[n])
            law[0] *= 1 - shares[row]
        out[0, row] = out[1, row] = 0
        for n in range(size):
            out[0, row] += law[n] * f[n]
            out[1, row] += law[n] * f[n + 1]


def _between(phi: Phi, counts: np.ndarray) -> np.ndarray:
    """φ, joined by straight lines between whole counts."""
    counts = np.clip(counts, 0, 2.0**62)
    whole = counts.astype(np.int64)
    return phi(whole) + (counts - whole) * (phi(whole + 1) - phi(whole))


class SeveralHeads:
    """Terms and risks for each kind of row."""

    def __init__(self, kinds: Kinds, rates: Rates) -> None:
        self.kinds, self.rates = kinds, rates
        self.likely = kinds.counts + kinds.heads * (1 / kinds.rates - 1)
        self.light = np.flatnonzero(self.likely * rates.coin <= _HEAVY)
        self.sigma = np.sqrt(kinds.heads * (1 - kinds.rates)) / kinds.rates
        self.seen = self._seen()
        self._fit = lru_cache(maxsize=2)(self._fit_anew)
        self._weigh = lru_cache(maxsize=2)(self._weigh_anew)
        self.sizes, self.weights = self._picture()
        self.chances = np.stack([self._g(unit, self.sizes) for unit in np.eye(_WIDTH + 1)[1 : _FITTED + 1]])

    def _seen(self) -> np.ndarray:
        """How far each row above theta stands for an item of about its likely count.

        A large row does, and so does one whose heads pin its count down. Other rows held at a high rate
        count for less the more of them there are: they may be the lucky tail of lighter items.
        """
        kinds, (pi, q, threshold) = self.kinds, self.rates
        held = ~kinds.below_theta & (kinds.rates > 2 * q) & ((self.likely > 2 * threshold) | kinds.filtered)
        sure = (~kinds.below_theta & (self.likely * q >= _SEEN)) | (held & (3 * self.sigma <= self.likely))
        others = held & ~sure
        return sure + others / (1 + (pi * (others @ kinds.repeats)) ** 2)

    def _picture(self) -> tuple[np.ndarray, np.ndarray]:
        """Some counts, and roughly how many items have each: what f is fitted over."""
        kinds, (pi, q, _) = self.kinds, self.rates
        theta = np.flatnonzero(kinds.below_theta & (self.likely * q < _SEEN))
        theta = theta[np.argsort(-kinds.counts[theta], kind="stable")]
        items = kinds.repeats * self.seen
        items[theta] = np.clip(np.cumsum(kinds.repeats[theta]) - _LEFT_OUT, 0, kinds.repeats[theta]) / pi
        # A few items of every size keep the fit sound where the sample shows none.
        counts = np.append(self.likely[self.light], np.geomspace(1, 3 * _FITTED / q, 40))
        rounded = np.exp(np.round(np.log(np.maximum(counts, 1)) * 12) / 12).round().clip(1, 2.0**62)
        sizes, places = np.unique(rounded.astype(np.int64), return_inverse=True)
        return sizes, np.bincount(places, np.append(items[self.light], np.full(40, 0.003)))

    def _means(self, f: np.ndarray, rest: np.ndarray, heads: np.ndarray, shares: np.ndarray) -> np.ndarray:
        out = np.empty((2, len(rest)))
        _expect(np.array(f), self.rates.coin, np.array(rest), heads, shares, np.empty(_WIDTH), out)
        return out

    def _g(self, f: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self._means(f, counts, np.zeros(len(counts), np.int64), np.zeros(len(counts)))[0]

    def _fit_anew(self, phi: Phi) -> np.ndarray:
        (pi, q, _), heads = self.rates, np.arange(_WIDTH + 1)
        down, level, up = (_between(phi, (heads + shift) / q) for shift in (-1, 0, 1))
        f = (level - (1 - q) * heads / 2 * (up - 2 * level + down)) * (heads > _FITTED)
        rest, weighed = self._g(f, self.sizes), self.chances * self.weights
        squares = np.diag(weighed.sum(axis=1)) + (1 / pi - 1) * weighed @ self.chances.T
        f[1 : _FITTED + 1] = np.linalg.solve(squares, weighed @ ((phi(self.sizes) - rest) / pi + rest))
        return f

    def _weigh_anew(self, phi: Phi) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's E f(N), what one head adds to that, and Taylor's estimate from its likely count."""
        kinds, light, q = self.kinds, self.light, self.rates.coin
        sigma, level = self.sigma, _between(phi, self.likely)
        direct = 2 * level - (_between(phi, self.likely + sigma) + _between(phi, self.likely - sigma)) / 2
        stride = 1 / np.where(kinds.heads > 0, kinds.rates, q)
        means = direct.copy()
        effects = (_between(phi, self.likely + stride) - _between(phi, self.likely - stride)) / 2
        heads, shares = kinds.heads[light], np.minimum(q / kinds.rates[light], 1)
        without, with_one = self._means(
            self._fit(phi), kinds.counts[light] - heads, np.maximum(heads - 1, 0), shares
        )
        effects[light] = (with_one - without) * np.where(heads > 0, shares, 1)
        means[light] = without + effects[light] * (heads > 0)
        return means, effects, direct

    def terms(self, phi: Phi) -> np.ndarray:
        means, pi = self._weigh(phi)[0], self.rates.item
        return np.where(self.kinds.below_theta, (phi(self.kinds.counts) - (1 - pi) * means) / pi, means)

    def risks(self, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of row, the size of its chance part and the variance of all such rows."""
        kinds, (pi, q, threshold), (means, effects, _) = self.kinds, self.rates, self._weigh(phi)
        jumps = np.where(kinds.below_theta, (phi(kinds.counts) - means) / pi, effects)
        # A filtered row missed up to a threshold's worth of insertions, among which a head is rare.
        chances = np.where(kinds.filtered, -math.expm1(-threshold * q), kinds.heads * (1 - kinds.rates))
        variances = np.where(kinds.below_theta, 1 - pi, chances) * jumps**2 * kinds.repeats
        return jumps, variances

    def theta_jumps(self, phi: Phi) -> np.ndarray:
        """What a rare row below theta would add for a light item whose g is not even between 0 and φ.

        Items that the coin's rows show to be few can err by no more than their number allows.
        """
        counts = self.sizes[self.sizes * self.rates.coin < _SEEN]
        values, means = phi(counts), self._g(self._fit(phi), counts)
        errors = (values - means) * (means * (values - means) < 0)
        items = np.abs(self.terms(phi)) @ self.kinds.repeats / np.maximum(np.abs(means), 1e-300)
        return errors * np.minimum(1 / self.rates.item - 1, items / 4)

    def crossing(self, phi: Phi) -> float:
        """g blurs the steps of φ, and among large counts only rare rows below theta make up for that."""
        kinds, (means, _, direct) = self.kinds, self._weigh(phi)
        blur = self.seen * (means - direct)
        counts = kinds.counts[kinds.filtered]
        unseen = crossing_variance(
            phi, counts, np.array(2 * self.rates.threshold), np.full(len(counts), np.inf)
        )
        return float(blur**2 @ kinds.repeats + (blur @ kinds.repeats) ** 2) + unseen
