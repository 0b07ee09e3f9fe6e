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
from beam_sketches.sketches.summary.loop import CERTAIN
from beam_sketches.sketches.summary.row_groups import BELOW_THETA, Rates, Risks, RowGroups
from beam_sketches.sketches.summary.table import PREFILTER_SIGMAS, SummaryTable
from beam_sketches.sketches.summary.thinning import KEPT_FROM
from beam_sketches.sketches.summary.union_estimator import UnionEstimator

#: The largest float below 1.
_ALMOST_ONE = 1 - 2.0**-53
#: Stands for the rate of a theta of 0.
_LEAST_RATE = 2.0**-64


def _hazard(rate: float) -> float:
    """The h for which exp(-h) is the chance that one trial at this rate fails. It is finite even at 1."""
    return -math.log1p(-min(rate, _ALMOST_ONE))


def _chance_found(counts: np.ndarray | float, rates: Rates) -> np.ndarray:
    """The chance that the coin samples at least one insertion of an item of each count: 1 - (1 - q)**c."""
    return -np.expm1(counts * -_hazard(rates.coin))


def coin_share(counts: np.ndarray, rates: Rates) -> np.ndarray:
    """ψ/φ: the share of an item's φ that the coin's rows estimate. The rows below theta estimate the rest."""
    found = _chance_found(counts, rates)
    return found / (rates.item + (1 - rates.item) * found)


class _SampleAndHold:
    """Each row's term of an estimated sum, and its risks, where a row has at most one sampled insertion."""

    def __init__(self, groups: RowGroups, rates: Rates) -> None:
        self.groups = groups
        self.rates = rates

    def _psi(self, phi: Phi, less: int = 0) -> np.ndarray:
        """ψ(c - less) for each group's count c, where ψ is the coin's share of φ."""
        counts = np.maximum(self.groups.counts - less, 0)
        return phi(counts) * coin_share(counts, self.rates)

    def terms(self, phi: Phi) -> np.ndarray:
        """What one row of each group adds to the estimate of Σ φ(count)."""
        groups = self.groups
        pi = self.rates.item
        psi = self._psi(phi)
        by_coin = psi + (1 / groups.rates - 1) * (psi - self._psi(phi, less=1))
        by_theta = (phi(groups.counts) - (1 - pi) * psi) / pi
        return np.where(groups.below_theta, by_theta, by_coin)

    def risks(self, phi: Phi) -> Risks:
        """For each group, the part of a row's term that is due to chance, and the variance of its rows."""
        groups = self.groups
        pi, q, threshold = self.rates
        terms = self.terms(phi)
        jumps = terms - phi(groups.counts)
        variances = terms**2 - self.terms(lambda counts: phi(counts) ** 2)
        # Only a rare row below theta offsets a negative share, which could cancel all the rest.
        variances = np.where(variances < 0, jumps**2 / pi, variances)

        # A filtered row missed up to a threshold's worth of insertions. The rare sample among those keeps
        # the estimate unbiased, and no row here shows its variance.
        hidden_jumps = (self._psi(phi) - self._psi(phi, less=1)) * (1 / q - 1)
        hidden_variances = _chance_found(threshold, self.rates) * hidden_jumps**2
        jumps = np.where(groups.filtered, hidden_jumps, jumps)
        variances = np.where(groups.filtered, variances + hidden_variances, variances)
        return Risks(jumps, variances * groups.repeats)

    def crossing(self, phi: Phi) -> float:
        """The variance, which the rows do not show, from rows that may belong across a step of φ."""
        groups = self.groups
        weights = 1 / np.where(groups.filtered, self.rates.coin, groups.rates)
        missed = np.where(groups.filtered, self.rates.threshold, weights - 1)
        return crossing_variance(phi, groups.counts, 2 * missed, weights, groups.repeats)


def _estimator(groups: RowGroups, rates: Rates, is_union: bool) -> _SampleAndHold | UnionEstimator:
    """The estimator for these rows. Even a union's rows have no samples while the coin's rate is 1."""
    if is_union and rates.coin < 1:
        return UnionEstimator(groups, rates)
    return _SampleAndHold(groups, rates)


class _OldGeneration:
    """Σ φ(whole count) - φ(count since the new generation began), from the old rows at their own rates."""

    def __init__(self, table: SummaryTable) -> None:
        rows, origins, old_counts = table.sorted_rows()
        is_old = old_counts > 0
        rows = rows[is_old]
        recent_counts = rows["count"] - old_counts[is_old]
        is_below_theta = rows["key"] < table["old_theta"]
        whole_origins = np.where(is_below_theta, BELOW_THETA, origins[is_old].astype(np.int64))
        recent_origins = np.where(is_below_theta, BELOW_THETA, CERTAIN)
        self.groups = RowGroups(rows["count"], whole_origins, np.ones(len(rows), np.int64))

        # One estimator takes each row twice, with its whole count and with its recent one, so that both sums
        # share one ψ. The second half has 0 repeats, since it stands for no further items.
        both_halves = RowGroups(
            counts=np.append(rows["count"], recent_counts),
            origins=np.append(whole_origins, recent_origins),
            repeats=np.repeat([1, 0], len(rows)),
        )
        coin_rate = RATES[table["old_step"]]
        rates = Rates(item=_share_of_keys(table["old_theta"], table), coin=coin_rate, threshold=1 / coin_rate)
        self._both_halves = _estimator(both_halves, rates, bool(table["is_union"]))

    def terms(self, phi: Phi) -> np.ndarray:
        """What each old row adds to the current generation's estimate of Σ φ(count)."""
        whole, recent = np.split(self._both_halves.terms(phi), 2)
        return whole - recent

    def risks(self, phi: Phi) -> Risks:
        """For each old row, the part of its term that is due to chance, and its variance."""
        phi_of_whole, phi_of_recent = np.split(phi(self._both_halves.groups.counts), 2)
        jumps = self.terms(phi) - (phi_of_whole - phi_of_recent)
        # A filtered row's jump does not show what it missed, so it keeps the variance of its whole count.
        variances_of_whole, _ = np.split(self._both_halves.risks(phi).variances, 2)
        return Risks(jumps, np.where(self.groups.filtered, variances_of_whole, jumps**2))

    def crossing(self, phi: Phi) -> float:
        """The variance, which the rows do not show, from old rows that may lie across a step of φ."""
        return self._both_halves.crossing(phi)


def _share_of_keys(theta: int, table: SummaryTable) -> float:
    """The share of the table's possible keys that lie below this theta. It is never quite 0."""
    return max(theta / (1 << table.code.bits), _LEAST_RATE)


def rates_of(table: SummaryTable) -> Rates:
    """The current generation's rates."""
    return Rates(
        item=_share_of_keys(table["theta"], table),
        coin=table.scalars["coin_rate"].item(),
        threshold=2**table.prefilter.log_threshold if table.prefilter.is_open else 0.0,
    )


def _current_generation(table: SummaryTable) -> _SampleAndHold | UnionEstimator:
    """The estimator for what the table has counted since its current generation began."""
    rows, origins, old_counts = table.slots
    counts = rows["count"]
    if len(old_counts):
        counts = np.where(counts > 0, counts - old_counts, 0)  # a free slot may have a stale old count
        origins = np.where(old_counts > 0, CERTAIN, origins)  # an old row has seen all of this generation
    origins = np.where(rows["key"] < table["theta"], BELOW_THETA, origins)
    return _estimator(RowGroups.of(counts, origins), rates_of(table), bool(table["is_union"]))


def _lowest_rates(table: SummaryTable) -> Rates:
    """The lowest rates that an item has met, and the count up to which it stays in the prefilter."""
    pi, q, threshold = rates_of(table)
    if table["is_union"]:  # an item may have been below the threshold in each part
        threshold = max(threshold, table.prefilter.largest)
    if table["old_step"] or table["old_theta"]:
        pi = min(pi, _share_of_keys(table["old_theta"], table))
        q = min(q, RATES[table["old_step"]])
    if table["past_rate"]:
        past_rate = _share_of_keys(table["past_rate"], table)
        pi = min(pi, past_rate)
        q = min(q, past_rate)
        # An earlier generation's threshold is not kept. This is what items of equal counts give it.
        threshold = max(threshold, PREFILTER_SIGMAS * math.sqrt(max(pi, q)) / q)
    return Rates(pi, q, threshold)


def _unseen(rates: Rates, bulk_changes: int) -> Unseen:
    """The counts that an item without a row may have, and how likely it is to be missed at each.

    Theta and the coin must both have missed it. It hides beyond the prefilter's threshold if its row was
    dropped, or if an erasure, which is one of the `bulk_changes`, replaced its cells. Each of those is taken
    as an even chance, and hides another threshold's worth of insertions.
    """
    threshold = max(rates.threshold, 1)
    counts = counts_up_to((KEPT_FROM + bulk_changes) * threshold)
    thresholds_passed = np.ceil(counts / threshold) - 1
    hazards = _hazard(rates.item) + counts * _hazard(rates.coin) + math.log(2) * thresholds_passed
    return Unseen(counts, hazards)


class SummaryEvidence(Evidence):
    """The rows of all shards and generations. Their estimates and variances add."""

    def __init__(self, tables: list[SummaryTable], bulk_changes: int = 0) -> None:
        self.parts: list[_SampleAndHold | UnionEstimator | _OldGeneration] = []
        self.parts += [_current_generation(table) for table in tables]
        self.parts += [_OldGeneration(table) for table in tables if table["old_rows"]]
        self.counts = np.concatenate([part.groups.counts for part in self.parts])
        rates_of_shards = [_lowest_rates(table) for table in tables if not table.is_exact]
        #: The rates under which an item is most easily missed.
        self._rates = Rates(
            item=min(rates.item for rates in rates_of_shards),
            coin=min(rates.coin for rates in rates_of_shards),
            threshold=max(rates.threshold for rates in rates_of_shards),
        )
        self.unseen = _unseen(self._rates, bulk_changes)

    def total(self, phi: Phi) -> float:
        """The estimated sum of φ(count) over all items."""
        return math.fsum(part.terms(phi) @ part.groups.repeats for part in self.parts)

    def spread(self, phi: Phi) -> Spread:
        """How far `total(phi)` may be from the truth: its variance, and what one more row would add."""
        risks_of_parts = [part.risks(phi) for part in self.parts]
        jumps = np.concatenate([risks.jumps for risks in risks_of_parts])
        variances = np.concatenate([risks.variances for risks in risks_of_parts])
        crossing = sum(part.crossing(phi) for part in self.parts)
        return Spread(float(variances.sum()) + crossing, typical_jump(jumps, variances))

    def jumps_of(self, unseen: Unseen, phi: Phi) -> np.ndarray:
        """What a rare row would add to the sum of φ, for the counts that `unseen` items may have."""
        steps = np.where(is_flat(phi, unseen.counts), np.diff(phi(unseen.counts), prepend=0), 0)
        # A step of φ shows only in a row whose count happens to end just on it.
        jumps_on_steps = steps * coin_share(unseen.counts, self._rates) * (1 / self._rates.coin - 1)
        jumps = [unseen.jumps(phi), jumps_on_steps]
        jumps += [part.theta_jumps(phi) for part in self.parts if isinstance(part, UnionEstimator)]
        return np.concatenate(jumps)
