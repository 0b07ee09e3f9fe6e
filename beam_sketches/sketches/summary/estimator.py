"""From a `Summary`'s rows to an unbiased estimate of any sum, with its variance.

The coin would have found an item of count c with probability 1 - m, where m = (1 - q)**c. Its
share of φ is ψ(c) = φ(c)(1 - m) / (1 - (1 - π)m), and the item door estimates the rest:

    key below π:  X = (φ(c) - (1 - π)ψ(c)) / π
    otherwise:    X = ψ(c) + (1/r - 1)(ψ(c) - ψ(c - 1))      r is the row's own rate

X(φ)² - X(φ²) estimates a row's variance.
"""

import math

import numpy as np

from beam_sketches.sketches.coin import RATES
from beam_sketches.sketches.summary.heads import SeveralHeads
from beam_sketches.sketches.summary.kinds import AT_DOOR, Kinds, Rates
from beam_sketches.sketches.summary.loop import CERTAIN
from beam_sketches.sketches.summary.table import Table
from beam_sketches.sketches.sums import Evidence, Phi, Spread, crossing_variance, typical_jump


def coin_share(counts: np.ndarray, rates: Rates) -> np.ndarray:
    """ψ/φ."""
    found = _found(counts, rates)
    return found / (rates.item + (1 - rates.item) * found)


def _found(counts: np.ndarray | float, rates: Rates) -> np.ndarray:
    """1 - m."""
    return -np.expm1(counts * math.log1p(-min(rates.coin, 1 - 2.0**-53)))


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
        return np.where(kinds.at_door, (phi(kinds.counts) - (1 - pi) * psi) / pi, by_coin)

    def risks(self, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of row, the size of its chance part and the variance of all such rows."""
        kinds, (pi, q, bar), terms = self.kinds, self.rates, self.terms(phi)
        jumps, variances = terms - phi(kinds.counts), terms**2 - self.terms(lambda c: phi(c) ** 2)
        # A heavy row's negative share is offset only by a rare door row, and could cancel all the rest.
        variances = np.where((variances < 0) & (kinds.counts * q >= 2), jumps**2 / pi, variances)
        # A gated row missed up to a bar's worth of insertions. The rare coin among those is what keeps
        # the estimate unbiased, and no row here shows its variance.
        hidden = (self._psi(phi) - self._psi(phi, 1)) * (1 / q - 1)
        variances = np.where(kinds.gated, variances + _found(bar, self.rates) * hidden**2, variances)
        return np.where(kinds.gated, hidden, jumps), variances * kinds.repeats

    def crossing(self, phi: Phi) -> float:
        """The variance from rows that missed insertions, where φ is flat."""
        kinds = self.kinds
        weights = 1 / np.where(kinds.gated, self.rates.coin, kinds.rates)
        missed = np.where(kinds.gated, self.rates.bar, weights - 1)
        return crossing_variance(
            phi, *(np.repeat(x, kinds.repeats) for x in (kinds.counts, 2 * missed, weights))
        )


def _estimator(kinds: Kinds, rates: Rates, added: bool) -> "_OneHead | SeveralHeads":
    return SeveralHeads(kinds, rates) if added and rates.coin < 1 else _OneHead(kinds, rates)


class _OldGeneration:
    """Σ φ(whole count) - φ(count since the new generation began), from the old rows at their own rates."""

    def __init__(self, table: Table) -> None:
        rows, marks, olds = table.sorted_rows()
        rows, marks, olds = rows[olds > 0], marks[olds > 0], olds[olds > 0]
        door, size, coin = table.dial("old_door"), len(rows), RATES[table.dial("old_step")]
        marks = np.where(np.tile(rows["key"] < door, 2), AT_DOOR, np.append(marks, np.full(size, CERTAIN)))
        # The rows stand twice under one estimator, so that both sums share one ψ.
        both = Kinds(np.append(rows["count"], rows["count"] - olds), marks, np.repeat([1, 0], size))
        self._both = _estimator(both, Rates(_rate(door, table), coin, 1 / coin), bool(table.dial("added")))
        self.kinds = Kinds(rows["count"], marks[:size], np.ones(size, np.int64))

    def terms(self, phi: Phi) -> np.ndarray:
        return np.subtract(*np.split(self._both.terms(phi), 2))

    def risks(self, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        jumps = self.terms(phi) - np.subtract(*np.split(phi(self._both.kinds.counts), 2))
        hidden = np.split(self._both.risks(phi)[1], 2)[0]
        return jumps, np.where(self.kinds.gated, hidden, jumps**2)

    def crossing(self, phi: Phi) -> float:
        return self._both.crossing(phi)


def _rate(door: int, table: Table) -> float:
    return max(door / (1 << table.code.bits), 2.0**-64)


def rates_of(table: Table) -> Rates:
    """The current generation's rates."""
    bar = 2**table.gate.log_bar if table.gate.is_open else 0.0
    return Rates(_rate(table.dial("door"), table), table.dials["coin_rate"].item(), bar)


def _current_generation(table: Table) -> "_OneHead | SeveralHeads":
    rows, marks, olds = table.slots
    counts = rows["count"]
    if len(olds):
        counts, marks = (counts - olds) * (counts > 0), np.where(olds > 0, CERTAIN, marks)
    kinds = Kinds.of(counts, np.where(rows["key"] < table.dial("door"), AT_DOOR, marks))
    return _estimator(kinds, rates_of(table), bool(table.dial("added")))


class SummaryEvidence(Evidence):
    """The rows of all shards and generations. Their estimates and variances add."""

    def __init__(self, tables: list[Table]) -> None:
        self.parts: list[_OneHead | SeveralHeads | _OldGeneration] = [*map(_current_generation, tables)]
        self.parts += [_OldGeneration(table) for table in tables if table.dial("old_rows")]
        self.counts = np.concatenate([part.kinds.counts for part in self.parts])
        self._faintest = min(
            min(max(rates_of(table)[:2]), _rate(table.dial("faint"), table) if table.dial("faint") else 1)
            for table in tables
        )

    def total(self, phi: Phi) -> float:
        return math.fsum(part.terms(phi) @ part.kinds.repeats for part in self.parts)

    def spread(self, phi: Phi) -> Spread:
        jumps, variances = map(np.concatenate, zip(*(part.risks(phi) for part in self.parts), strict=True))
        # What an unseen item of count 1 would have added. It keeps an empty table from looking certain.
        least = float(phi(np.ones(1, np.int64))[0]) * (1 / self._faintest - 1)
        crossing = sum(part.crossing(phi) for part in self.parts)
        return Spread(float(variances.sum()) + crossing, typical_jump(jumps, variances, least))
