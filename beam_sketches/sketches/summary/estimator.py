"""From a `Summary`'s rows to an unbiased estimate of any sum, with its variance.

The coin would have found an item of count c with probability 1 - m, where m = (1 - q)**c. Its
share of φ is ψ(c) = φ(c)(1 - m) / (1 - (1 - π)m), and the item door estimates the rest:

    key below π:  X = (φ(c) - (1 - π)ψ(c)) / π
    otherwise:    X = ψ(c) + (1/r - 1)(ψ(c) - ψ(c - 1))      r is the row's own rate

X(φ)² - X(φ²) estimates a row's variance.
"""

import math

import numpy as np

from beam_sketches.sketches.summary.loop import GATED, RATES
from beam_sketches.sketches.summary.table import Table
from beam_sketches.sketches.sums import Evidence, Phi, Spread, crossing_variance, typical_jump

_AT_DOOR = -2


class _Sampled:
    """One shard's rows. Rows that are alike stand once, with how many there are."""

    def __init__(self, table: Table) -> None:
        keys, counts, steps = table.sorted_rows()
        steps = np.where(keys < table.dials["door"][0], _AT_DOOR, steps) - _AT_DOOR
        sizes, size_numbers = np.unique(counts, return_inverse=True)
        kinds, self.repeats = np.unique(size_numbers * 1024 + steps, return_counts=True)
        self.counts, steps = sizes[kinds // 1024], kinds % 1024 + _AT_DOOR
        self.at_door, self.gated = steps == _AT_DOOR, steps == GATED
        self.rates = RATES[np.maximum(steps, 0)]
        self.item_rate = max(table.item_rate, 2.0**-64)
        self.coin_rate = float(table.dials["coin_rate"][0])
        self.bar = 2**table.gate.log_bar if table.gate.is_open else 0.0

    def _found(self, counts: np.ndarray | float) -> np.ndarray:
        """1 - m."""
        return -np.expm1(counts * math.log1p(-min(self.coin_rate, 1 - 2.0**-53)))

    def _psi(self, phi: Phi, counts: np.ndarray) -> np.ndarray:
        found = self._found(counts)
        return phi(counts) * found / (self.item_rate + (1 - self.item_rate) * found)

    def terms(self, phi: Phi) -> np.ndarray:
        psi = self._psi(phi, self.counts)
        by_door = (phi(self.counts) - (1 - self.item_rate) * psi) / self.item_rate
        by_coin = psi + (1 / self.rates - 1) * (psi - self._psi(phi, self.counts - 1))
        return np.where(self.at_door, by_door, by_coin)

    def risks(self, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of row, the size of its chance part and the variance of all such rows."""
        terms = self.terms(phi)
        jumps, variances = terms - phi(self.counts), terms**2 - self.terms(lambda c: phi(c) ** 2)
        # A heavy row's negative share is offset only by a rare door row, and could cancel all the rest.
        heavy = (variances < 0) & (self.counts * self.coin_rate >= 2)
        variances = np.where(heavy, jumps**2 / self.item_rate, variances)
        # A gated row missed up to a bar's worth of insertions. The rare coin among those is what keeps
        # the estimate unbiased, and no row here shows its variance.
        rise = self._psi(phi, self.counts) - self._psi(phi, self.counts - 1)
        hidden = rise * (1 / self.coin_rate - 1)
        variances = np.where(self.gated, variances + self._found(self.bar) * hidden**2, variances)
        return np.where(self.gated, hidden, jumps), variances * self.repeats

    def crossing(self, phi: Phi) -> float:
        """The variance from rows that missed insertions, where φ is flat."""
        weights = 1 / np.where(self.gated, self.coin_rate, self.rates)
        missed = np.where(self.gated, self.bar, weights - 1)
        return crossing_variance(
            phi, *(np.repeat(x, self.repeats) for x in (self.counts, 2 * missed, weights))
        )

    def least_jump(self, phi: Phi) -> float:
        """What an unseen item of count 1 would have added. It keeps an empty table from looking certain."""
        return float(phi(np.ones(1, np.int64))[0]) * (1 / max(self.item_rate, self.coin_rate) - 1)


class SummaryEvidence(Evidence):
    """All shards' rows. Their estimates and variances add."""

    def __init__(self, tables: list[Table]) -> None:
        self.shards = [_Sampled(table) for table in tables]
        self.counts = np.concatenate(
            [np.zeros(0, np.int64), *(s.counts.repeat(s.repeats) for s in self.shards)]
        )

    def total(self, phi: Phi) -> float:
        return math.fsum(shard.terms(phi) @ shard.repeats for shard in self.shards)

    def spread(self, phi: Phi) -> Spread:
        jumps, variances = map(np.concatenate, zip(*(shard.risks(phi) for shard in self.shards), strict=True))
        least = max((shard.least_jump(phi) for shard in self.shards), key=abs)
        crossing = sum(shard.crossing(phi) for shard in self.shards)
        return Spread(float(variances.sum()) + crossing, typical_jump(jumps, variances, least))
