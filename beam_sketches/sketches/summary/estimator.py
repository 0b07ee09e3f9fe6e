"""From a `Summary`'s rows to an unbiased estimate of any sum, with its variance.

The coin would have found an item of count c with probability 1 - m, where m = (1 - q)**c. Its
share of φ is ψ(c) = φ(c)(1 - m) / (1 - (1 - π)m), and the items below theta estimate the rest:

    key below π:  X = (φ(c) - (1 - π)ψ(c)) / π
    otherwise:    X = ψ(c) + (1/r - 1)(ψ(c) - ψ(c - 1))      r is the row's own rate

X(φ)² - X(φ²) estimates a row's variance.
"""

import math

import numpy as np

from beam_sketches.sketches.common.coin import RATES
from beam_sketches.sketches.common.intervals import (
    Phi,
    Spread,
    Unseen,
    counts_up_to,
    crossing_variance,
    is_flat,
    typical_jump,
)
from beam_sketches.sketches.common.sums import Evidence
from beam_sketches.sketches.summary.heads import SeveralHeads
from beam_sketches.sketches.summary.kinds import BELOW_THETA, Kinds, Rates
from beam_sketches.sketches.summary.loop import CERTAIN
from beam_sketches.sketches.summary.table import PREFILTER_SIGMAS, SummaryTable
from beam_sketches.sketches.summary.thinning import KEPT_FROM


def coin_share(counts: np.ndarray, rates: Rates) -> np.ndarray:
    """ψ/φ."""
    found = _found(counts, rates)
    return found / (rates.item + (1 - rates.item) * found)


def _hazard(rate: float) -> float:
    return -math.log1p(-min(rate, 1 - 2.0**-53))


def _found(counts: np.ndarray | float, rates: Rates) -> np.ndarray:
    """1 - m."""
    return -np.expm1(counts * -_hazard(rates.coin))


class _OneHead:
    """Terms and risks for each kind of row."""

    def __init__(self, kinds: Kinds, rates: Rates) -> None:
        self.kinds, self.rates = kinds, rates

    def _psi(self, phi: Phi, less: int = 0) -> np.ndarray:
        counts = np.maximum(self.kinds.counts - less, 0)
        return phi(counts) * coin_share(counts, self.rates)

    def terms(self, phi: Phi) -> np.ndarray:
        kinds, pi, psi = self.kinds, self.rates.item, self._psi(phi)
        by_coin = psi + (1 / kinds.rates - 1) * (psi - self._psi(phi, 1))
        return np.where(kinds.below_theta, (phi(kinds.counts) - (1 - pi) * psi) / pi, by_coin)

    def risks(self, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of row, the size of its chance part and the variance of all such rows."""
        kinds, (pi, q, threshold), terms = self.kinds, self.rates, self.terms(phi)
        jumps, variances = terms - phi(kinds.counts), terms**2 - self.terms(lambda c: phi(c) ** 2)
        # Only a rare row below theta offsets a negative share, which could cancel all the rest.
        variances = np.where(variances < 0, jumps**2 / pi, variances)
        # A filtered row missed up to a threshold's worth of insertions. The rare coin among those keeps
        # the estimate unbiased, and no row here shows its variance.
        hidden = (self._psi(phi) - self._psi(phi, 1)) * (1 / q - 1)
        variances = np.where(kinds.filtered, variances + _found(threshold, self.rates) * hidden**2, variances)
        return np.where(kinds.filtered, hidden, jumps), variances * kinds.repeats

    def crossing(self, phi: Phi) -> float:
        """The variance from rows that missed insertions, where φ is flat."""
        kinds = self.kinds
        weights = 1 / np.where(kinds.filtered, self.rates.coin, kinds.rates)
        missed = np.where(kinds.filtered, self.rates.threshold, weights - 1)
        return crossing_variance(
            phi, *(np.repeat(x, kinds.repeats) for x in (kinds.counts, 2 * missed, weights))
        )


def _estimator(kinds: Kinds, rates: Rates, added: bool) -> "_OneHead | SeveralHeads":
    return SeveralHeads(kinds, rates) if added and rates.coin < 1 else _OneHead(kinds, rates)


class _OldGeneration:
    """Σ φ(whole count) - φ(count since the new generation began), from the old rows at their own rates."""

    def __init__(self, table: SummaryTable) -> None:
        rows, origins, olds = table.sorted_rows()
        rows, origins, olds = rows[olds > 0], origins[olds > 0], olds[olds > 0]
        theta, size, coin = table["old_theta"], len(rows), RATES[table["old_step"]]
        origins = np.where(
            np.tile(rows["key"] < theta, 2), BELOW_THETA, np.append(origins, np.full(size, CERTAIN))
        )
        # The rows stand twice under one estimator, so that both sums share one ψ.
        both = Kinds(np.append(rows["count"], rows["count"] - olds), origins, np.repeat([1, 0], size))
        self._both = _estimator(both, Rates(_rate(theta, table), coin, 1 / coin), bool(table["added"]))
        self.kinds = Kinds(rows["count"], origins[:size], np.ones(size, np.int64))

    def terms(self, phi: Phi) -> np.ndarray:
        return np.subtract(*np.split(self._both.terms(phi), 2))

    def risks(self, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        jumps = self.terms(phi) - np.subtract(*np.split(phi(self._both.kinds.counts), 2))
        hidden = np.split(self._both.risks(phi)[1], 2)[0]
        return jumps, np.where(self.kinds.filtered, hidden, jumps**2)

    def crossing(self, phi: Phi) -> float:
        return self._both.crossing(phi)


def _rate(theta: int, table: SummaryTable) -> float:
    return max(theta / (1 << table.code.bits), 2.0**-64)


def rates_of(table: SummaryTable) -> Rates:
    """The current generation's rates."""
    threshold = 2**table.prefilter.log_threshold if table.prefilter.is_open else 0.0
    return Rates(_rate(table["theta"], table), table.scalars["coin_rate"].item(), threshold)


def _current_generation(table: SummaryTable) -> "_OneHead | SeveralHeads":
    rows, origins, olds = table.slots
    counts = rows["count"]
    if len(olds):
        counts, origins = (counts - olds) * (counts > 0), np.where(olds > 0, CERTAIN, origins)
    kinds = Kinds.of(counts, np.where(rows["key"] < table["theta"], BELOW_THETA, origins))
    return _estimator(kinds, rates_of(table), bool(table["added"]))


def _lowest_rates(table: SummaryTable) -> Rates:
    """The lowest rates that an item has met, and the count up to which it stays in the prefilter."""
    pi, q, threshold = rates_of(table)
    if table["added"]:  # an item may have been below the threshold in each part
        threshold = max(threshold, table.prefilter.largest)
    if table["old_step"] or table["old_theta"]:
        pi, q = min(pi, _rate(table["old_theta"], table)), min(q, RATES[table["old_step"]])
    if table["past_rate"]:
        pi, q = (min(rate, _rate(table["past_rate"], table)) for rate in (pi, q))
        # An earlier generation's threshold is not kept. This is what items of equal counts give it.
        threshold = max(threshold, PREFILTER_SIGMAS * math.sqrt(max(pi, q)) / q)
    return Rates(pi, q, threshold)


def _unseen(rates: Rates, bulk_changes: int) -> Unseen:
    """An item hides beyond the threshold if its row was dropped, or if an erasure replaced its cells.

    Each is taken as an even chance, and hides another threshold's worth of insertions.
    """
    threshold = max(rates.threshold, 1)
    counts = counts_up_to((KEPT_FROM + bulk_changes) * threshold)
    kept = math.log(2) * (np.ceil(counts / threshold) - 1)
    return Unseen(counts, _hazard(rates.item) + counts * _hazard(rates.coin) + kept)


class SummaryEvidence(Evidence):
    """The rows of all shards and generations. Their estimates and variances add."""

    def __init__(self, tables: list[SummaryTable], bulk_changes: int = 0) -> None:
        self.parts: list[_OneHead | SeveralHeads | _OldGeneration] = [*map(_current_generation, tables)]
        self.parts += [_OldGeneration(table) for table in tables if table["old_rows"]]
        self.counts = np.concatenate([part.kinds.counts for part in self.parts])
        items, coins, thresholds = zip(
            *(_lowest_rates(one) for one in tables if not one.is_exact), strict=True
        )
        self._rates = Rates(min(items), min(coins), max(thresholds))
        self.unseen = _unseen(self._rates, bulk_changes)

    def total(self, phi: Phi) -> float:
        return math.fsum(part.terms(phi) @ part.kinds.repeats for part in self.parts)

    def spread(self, phi: Phi) -> Spread:
        jumps, variances = map(np.concatenate, zip(*(part.risks(phi) for part in self.parts), strict=True))
        crossing = sum(part.crossing(phi) for part in self.parts)
        return Spread(float(variances.sum()) + crossing, typical_jump(jumps, variances))

    def jumps_of(self, unseen: Unseen, phi: Phi) -> np.ndarray:
        steps = np.where(is_flat(phi, unseen.counts), np.diff(phi(unseen.counts), prepend=0), 0)
        # A step of φ shows only in a row whose count happens to end just on it.
        on_steps = steps * coin_share(unseen.counts, self._rates) * (1 / self._rates.coin - 1)
        added = (part for part in self.parts if isinstance(part, SeveralHeads))
        return np.concatenate([unseen.jumps(phi), on_steps, *(part.theta_jumps(phi) for part in added)])
