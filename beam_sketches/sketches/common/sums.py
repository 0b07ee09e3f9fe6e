"""Questions of the form "sum of φ(count) over all items"."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import MOST_MEMORY, format_memory, is_number, real_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Phi, Reach, Spread, Unseen, bounded
from beam_sketches.sketches.shard import StateT

#: Up to this many counts, plain Python is faster than NumPy.
_FEW = 32
#: An interval is widened by this share of its estimate, for the error of floats.
_ROUNDING = 1e-12
#: log2 of the largest term that a moment may have, which leaves room in a float to add many.
_MOST_TERM_BITS = 900
#: A moment gets a warning if its interval reaches above so many times the estimate.
_TOO_WIDE = 2
#: The memory that is sure to count exactly, and how many times as much that takes with history.
_EXACT_BYTES_PER_INSERTION = 24
_HISTORY_COST = 4
#: Keeps the powers of a ratio within a float.
_MOST_EXCESS = 1e30
#: Advice on memory aims at an estimate so many times the distance up to its interval's high end.
_VALUE_PER_REACH = 4

#: For each different count above 0, how many items have it.
Frequencies = dict[int, int]


class Evidence(ABC):
    """What a sketch holds, in a form that can estimate any sum."""

    #: The counts held.
    counts: np.ndarray
    #: The counts that an item without a row may have.
    unseen = Unseen(np.zeros(0, np.int64), np.zeros(0))

    @abstractmethod
    def total(self, phi: Phi) -> float:
        """An unbiased estimate of the sum."""

    @abstractmethod
    def spread(self, phi: Phi) -> Spread:
        """The uncertainty of `total`, as far as the rows show it."""

    def reach(self, phi: Phi, z: float) -> Reach:
        """How far the sum may lie below `total`, and above it."""
        with np.errstate(over="ignore", invalid="ignore"):  # a high power of a count above all that were seen
            spread = self.spread(phi)
            unseen_jumps = self.jumps_of(self.unseen.possible(z), phi)
            return spread.reach(z, unseen_jumps.tolist())

    def jumps_of(self, unseen: Unseen, phi: Phi) -> np.ndarray:
        """What the rare rows of unseen items would add to the estimate."""
        return unseen.jumps(phi)


class Census(Evidence):
    """Every item's true count."""

    def __init__(self, parts: list[np.ndarray]) -> None:
        counts = parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, np.int64), *parts])
        self.counts = counts[counts > 0]
        self.frequencies = _frequencies(self.counts)

    def total(self, phi: Phi) -> float:
        """The exact sum of φ(count) over all items."""
        return math.fsum(phi(self.counts))

    def spread(self, phi: Phi) -> Spread:
        """No error, whatever φ is, since every count is known."""
        return Spread(0)


def _frequencies(counts: np.ndarray) -> Frequencies:
    """How often each absolute value occurs among the counts, apart from 0."""
    if len(counts) <= _FEW:
        sizes = [abs(count) for count in counts.tolist() if count]
        return {size: sizes.count(size) for size in set(sizes)}
    different, repeats = np.unique(np.abs(counts[counts != 0]), return_counts=True)
    return dict(zip(different.tolist(), repeats.tolist(), strict=True))


def _exact_shannon(frequencies: Frequencies) -> Estimate:
    total = sum(count * items for count, items in frequencies.items())
    terms = (count * items / total * math.log2(total / count) for count, items in frequencies.items())
    return exactly(math.fsum(terms))


def exact_moment(counts: np.ndarray, p: float) -> Estimate:
    """F_p of known counts, as an `int` when p is whole."""
    return _moment_of(_frequencies(counts), p)


def _moment_of(frequencies: Frequencies, p: float) -> Estimate:
    check_moment_fits(max(frequencies, default=1), p)
    if p == int(p):
        return exactly(sum(count ** int(p) * items for count, items in frequencies.items()))
    return exactly(math.fsum(count**p * items for count, items in frequencies.items()))


def check_moment_fits(largest: float, p: float) -> None:
    """Refuse a p at which the F_p of counts up to `largest` could overflow a float."""
    if p * math.log2(max(largest, 1)) > _MOST_TERM_BITS:
        raise OverflowError(
            f"F_{p:g} of counts up to {largest:,.0f} is too large for a float; choose a smaller p"
        )


def _power(p: float, unit: float) -> Phi:
    """The function (count / unit)**p, which is 0 at 0 whatever p is."""
    return lambda counts: np.where(counts > 0, (counts / unit) ** p, 0.0)


def _count_log_count(counts: np.ndarray) -> np.ndarray:
    return counts * np.log2(np.maximum(counts, 1))


def _within(least: int, most: int) -> Phi:
    """The function that is 1 from `least` to `most`, and 0 elsewhere."""
    return lambda counts: ((counts >= least) & (counts <= most)).astype(float)


def _tabulated(fn: Callable[[int], Any]) -> Phi:
    """The user's function over arrays. It is called once for each different count."""
    known = {0: 0.0}

    def phi(counts: np.ndarray) -> np.ndarray:
        different, indexes = np.unique(counts, return_inverse=True)
        different_counts = list(map(int, different.tolist()))
        for count in set(different_counts) - known.keys():
            result = fn(count)
            is_numeric = is_number(result) or isinstance(result, bool | np.bool_)
            if not is_numeric or not math.isfinite(result):
                raise ValueError(f"sum needs finite numbers, but the function turns {count} into {result!r}")
            known[count] = float(result)
        values = np.array([known[count] for count in different_counts])
        return values[indexes]

    return phi


class _Entropy(NamedTuple):
    """An entropy in bits, worked out from two estimated sums."""

    value: float
    #: To first order, the entropy has the same error as the sum of this function.
    linearized: Phi


def _shannon(evidence: Evidence) -> _Entropy | None:
    """log2(F1) - Σ count·log2(count) / F1, or None if no item seems to be left."""
    total = evidence.total(_power(1, unit=1))
    log_sum = evidence.total(_count_log_count)
    if total <= 0:
        return None
    value = math.log2(total) - log_sum / total
    total_slope = (1 / math.log(2) + log_sum / total) / total
    log_sum_slope = -1 / total
    return _Entropy(value, lambda counts: total_slope * counts + log_sum_slope * _count_log_count(counts))


def _renyi(evidence: Evidence, order: float) -> _Entropy | None:
    """log2(F_order / F1**order) / (1 - order), or None if no item seems to be left."""
    largest = float(evidence.counts.max(initial=1))
    power = _power(order, unit=largest)
    total = evidence.total(_power(1, unit=1))
    moment = evidence.total(power)
    if total <= 0 or moment <= 0:
        return None
    value = (math.log2(moment) + order * math.log2(largest / total)) / (1 - order)
    divisor = (1 - order) * math.log(2)
    total_slope = -order / total / divisor
    moment_slope = 1 / moment / divisor
    return _Entropy(value, lambda counts: total_slope * counts + moment_slope * power(counts))


class SumSketch(Sketch[StateT], family=False):
    """A sketch that answers any sum over the items, chosen after the stream."""

    @abstractmethod
    def _evidence(self) -> Evidence:
        """What the shards hold now."""

    def _cached_evidence(self) -> Evidence:
        """The evidence, worked out once for all the questions until the next event."""
        if self._memo is None:
            self._memo = self._evidence()
        return self._memo

    def distinct(self, *, confidence: float = 0.95) -> Estimate:
        """How many items have a count above 0 (F0)."""
        return self.moment(0, confidence=confidence)

    def total(self, *, confidence: float = 0.95) -> Estimate:
        """The sum of all counts (F1)."""
        return self.moment(1, confidence=confidence)

    def moment(self, p: float, *, confidence: float = 0.95) -> Estimate:
        """F_p, the sum of count**p, for any p >= 0."""
        p = real_number(p, "p", 0, math.inf, "[)")
        z = z_score(confidence)
        if total := self._known_total(p):
            return total
        answer = moment_from(self._cached_evidence(), p, z, self._weight)
        warn_if_too_wide(self, p, answer)
        return answer

    def sum(self, fn: Callable[[int], float], *, confidence: float = 0.95) -> Estimate:
        """The sum of `fn(count)` over the items whose count is above 0."""
        return _estimate_sum(self._cached_evidence(), _tabulated(fn), z_score(confidence), least=-math.inf)

    def histogram(self, *, confidence: float = 0.95) -> list[tuple[tuple[int, int], Estimate]]:
        """How many items have count 1, 2-3, 4-7 and so on, as `((least, most), Estimate)` pairs."""
        evidence = self._cached_evidence()
        z = z_score(confidence)
        largest = int(evidence.counts.max(initial=0))
        bands = []
        for exponent in range(largest.bit_length()):
            least = 2**exponent
            most = 2 * least - 1
            items = _estimate_sum(evidence, _within(least, most), z, least=0.0)
            bands.append(((least, most), items))
        return bands

    def entropy(self, order: float = 1, *, confidence: float = 0.95) -> Estimate:
        """The entropy of the counts in bits: Shannon's, or Rényi's of another order. 0 with no items."""
        order = real_number(order, "order", 0, math.inf, "[)")
        z = z_score(confidence)
        evidence = self._cached_evidence()
        if order == 1 and isinstance(evidence, Census):
            return _exact_shannon(evidence.frequencies)
        entropy = _shannon(evidence) if order == 1 else _renyi(evidence, order)
        if isinstance(evidence, Census):
            if entropy is None or len(evidence.counts) <= 1:
                return exactly(0.0)
            return exactly(max(0.0, entropy.value))
        most = math.log2(max(self._weight, 1))  # as if every insertion were of another item
        if entropy is None:
            return Estimate(0.0, 0.0, most)
        return bounded(entropy.value, evidence.reach(entropy.linearized, z), most=most)


class ExactCounts(SumSketch, family=False):
    """Answers from a few known counts as an exact sketch does, without the cost of making one."""

    def __init__(self, counts: Iterable[int]) -> None:
        self._memo = Census([np.fromiter(counts, np.int64)])
        self._shards = {}

    def _known_total(self, p: float) -> None:
        """None for every p: there is no tally of events to read F_p from."""
        return None

    def _evidence(self) -> Evidence:
        """The known counts, which `_memo` holds."""
        return self._memo

    def _new_state(self) -> NoReturn:
        raise TypeError("known counts take no events")


def moment_from(evidence: Evidence, p: float, z: float, inserted: int) -> Estimate:
    """Estimate F_p. `inserted` is the sum of all counts that were inserted, which bounds F_p up to p = 1."""
    if isinstance(evidence, Census):
        return _moment_of(evidence.frequencies, p)
    largest = float(evidence.counts.max(initial=1))
    check_moment_fits(largest, p)
    # The sums are taken in units of the largest term, so that their squares fit in a float.
    phi = _power(p, unit=largest)
    unit = largest**p
    value = evidence.total(phi) * unit
    in_units = evidence.reach(phi, z)
    rounding = _ROUNDING * abs(value)
    reach = Reach(in_units.down * unit + rounding, in_units.up * unit + rounding)
    if p <= 1:
        return bounded(value, reach, most=inserted)
    return bounded(value, reach)


def warn_if_too_wide(sketch: Sketch, p: float, moment: Estimate) -> None:
    """Warn the caller of a sketch's `moment` if the interval reaches far above the estimate.

    That happens above p = 1, where a few items that have no row can outweigh all that have one.
    """
    if p <= 1 or moment.high <= _TOO_WIDE * moment.value:
        return
    warn(
        f"moment({p:g}) may be over {_TOO_WIDE} times the estimate, since items that {sketch._description} "
        f"has no row for could outweigh the rest; a memory of about "
        f"{format_memory(_memory_to_narrow(sketch, p, moment))} would tell",
        stacklevel=3,
    )


def _memory_to_narrow(sketch: Sketch, p: float, moment: Estimate) -> int:
    """A power of two of bytes at which the interval would reach about a quarter above the estimate."""
    excess = _VALUE_PER_REACH * (moment.high - moment.value) / max(moment.value, 1)
    # The largest count that can go without a row falls as the square root of the memory.
    to_narrow = sketch.memory * min(excess, _MOST_EXCESS) ** (2 / p)
    to_count_exactly = _EXACT_BYTES_PER_INSERTION * sketch._tally.insertions
    if sketch._timed:
        to_count_exactly *= _HISTORY_COST
    enough = min(to_narrow, to_count_exactly)
    advised = min(max(enough, 2 * sketch.memory), MOST_MEMORY)
    return 1 << math.ceil(math.log2(advised))


def _estimate_sum(evidence: Evidence, phi: Phi, z: float, least: float) -> Estimate:
    """The sum of φ over the items, which is known to be at least `least`."""
    value = evidence.total(phi)
    if isinstance(evidence, Census):
        return exactly(int(value) if value.is_integer() else value)
    return bounded(value, evidence.reach(phi, z), least)
