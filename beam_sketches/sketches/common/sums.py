"""Questions of the form "sum of φ(count) over all items"."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import MOST_MEMORY, format_memory, is_number, real_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.common.intervals import Phi, Spread, Unseen, bounded
from beam_sketches.sketches.shard import StateT

#: Up to this many counts, plain Python is faster than NumPy.
_FEW = 32
_ROUNDING = 1e-12
_TOO_WIDE = 2
_EXACT_BYTES_PER_INSERTION = 24


class Evidence(ABC):
    """What a sketch holds, in a form that can estimate any sum."""

    #: The counts held.
    counts: np.ndarray
    unseen = Unseen(np.zeros(0, np.int64), np.zeros(0))

    @abstractmethod
    def total(self, phi: Phi) -> float:
        """An unbiased estimate of the sum."""

    @abstractmethod
    def spread(self, phi: Phi) -> Spread:
        """The uncertainty of `total`, as far as the rows show it."""

    def reach(self, phi: Phi, z: float) -> tuple[float, float]:
        """How far the sum may lie below `total`, and above it."""
        with np.errstate(over="ignore", invalid="ignore"):  # a high power of a count above all that were seen
            return self.spread(phi).reach(z, self.jumps_of(self.unseen.possible(z), phi).tolist())

    def jumps_of(self, unseen: Unseen, phi: Phi) -> np.ndarray:
        """What the rare rows of unseen items would add to the estimate."""
        return unseen.jumps(phi)


class Census(Evidence):
    """Every item's true count."""

    def __init__(self, parts: list[np.ndarray]) -> None:
        counts = parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, np.int64), *parts])
        self.counts = counts[counts > 0]
        self.sizes = _sizes(self.counts)

    def total(self, phi: Phi) -> float:
        return math.fsum(phi(self.counts))

    def spread(self, phi: Phi) -> Spread:
        return Spread(0)


def _sizes(counts: np.ndarray) -> list[tuple[int, int]]:
    """Each different size of count above 0, and how many items have it."""
    if len(counts) <= _FEW:
        found = [abs(count) for count in counts.tolist() if count]
        return [(size, found.count(size)) for size in sorted(set(found))]
    sizes, repeats = np.unique(np.abs(counts[counts != 0]), return_counts=True)
    return list(zip(sizes.tolist(), repeats.tolist(), strict=True))


def _exact_shannon(pairs: list[tuple[int, int]]) -> Estimate:
    mass = sum(size * repeat for size, repeat in pairs)
    return exactly(math.fsum(size * repeat / mass * math.log2(mass / size) for size, repeat in pairs))


def exact_moment(counts: np.ndarray, p: float) -> Estimate:
    """F_p of known counts, as an `int` when p is whole."""
    return _moment_of(_sizes(counts), p)


def _moment_of(pairs: list[tuple[int, int]], p: float) -> Estimate:
    check_moment_fits(pairs[-1][0] if pairs else 1, p)
    if p == int(p):
        return exactly(sum(size ** int(p) * repeat for size, repeat in pairs))
    return exactly(math.fsum(size**p * repeat for size, repeat in pairs))


def check_moment_fits(largest: float, p: float) -> None:
    if p * math.log2(max(largest, 1)) > 900:
        raise OverflowError(
            f"F_{p:g} of counts up to {largest:,.0f} is too large for a float; choose a smaller p"
        )


def _power(p: float, unit: float) -> Phi:
    return lambda counts: np.where(counts > 0, (counts / unit) ** p, 0.0)


def _count_log_count(counts: np.ndarray) -> np.ndarray:
    return counts * np.log2(np.maximum(counts, 1))


def _tabulated(fn: Callable[[int], Any]) -> Phi:
    """The user's function, called once for each different count."""
    known = {0: 0.0}

    def phi(counts: np.ndarray) -> np.ndarray:
        sizes, places = np.unique(counts, return_inverse=True)
        for size in set(map(int, sizes.tolist())) - known.keys():
            result = fn(size)
            if not (is_number(result) or isinstance(result, bool | np.bool_)) or not math.isfinite(result):
                raise ValueError(f"sum needs finite numbers, but the function turns {size} into {result!r}")
            known[size] = float(result)
        return np.array([known[int(size)] for size in sizes.tolist()])[places]

    return phi


class SumSketch(Sketch[StateT], family=False):
    """A sketch that answers any sum over the items, chosen after the stream."""

    @abstractmethod
    def _evidence(self) -> Evidence: ...

    def _weighed(self) -> Evidence:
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
        p, z = real_number(p, "p", 0, math.inf, "[)"), z_score(confidence)
        if total := self._known_total(p):
            return total
        answer = moment_from(self._weighed(), p, z, self._weight)
        warn_if_too_wide(self, p, answer)
        return answer

    def sum(self, fn: Callable[[int], float], *, confidence: float = 0.95) -> Estimate:
        """The sum of `fn(count)` over the items whose count is above 0."""
        return _sum(self._weighed(), _tabulated(fn), z_score(confidence), -math.inf)

    def histogram(self, *, confidence: float = 0.95) -> list[tuple[tuple[int, int], Estimate]]:
        """How many items have count 1, 2-3, 4-7 and so on, as `((least, most), Estimate)` pairs."""
        evidence, z = self._weighed(), z_score(confidence)
        bands = [(1 << n, (2 << n) - 1) for n in range(int(evidence.counts.max(initial=0)).bit_length())]
        return [(band, _sum(evidence, _within(*band), z, 0.0)) for band in bands]

    def entropy(self, order: float = 1, *, confidence: float = 0.95) -> Estimate:
        """The entropy of the counts in bits: Shannon's, or Rényi's of another order. 0 with no items."""
        order, z = real_number(order, "order", 0, math.inf, "[)"), z_score(confidence)
        evidence, most = self._weighed(), math.log2(max(self._weight, 1))
        if order == 1 and isinstance(evidence, Census):
            return _exact_shannon(evidence.sizes)
        largest = float(evidence.counts.max(initial=1))
        mass = evidence.total(_power(1, 1))
        other = _count_log_count if order == 1 else _power(order, largest)
        weighed = evidence.total(other)
        if mass <= 0 or (order != 1 and weighed <= 0):
            return exactly(0.0) if isinstance(evidence, Census) else Estimate(0.0, 0.0, most)
        # Entropy is a function of two sums. Its error is, to first order, that of one sum with these slopes.
        if order == 1:
            value = math.log2(mass) - weighed / mass
            by_mass, by_other = (1 / math.log(2) + weighed / mass) / mass, -1 / mass
        else:
            value = (math.log2(weighed) + order * math.log2(largest / mass)) / (1 - order)
            by_mass, by_other = (x / ((1 - order) * math.log(2)) for x in (-order / mass, 1 / weighed))
        if isinstance(evidence, Census):
            return exactly(max(0.0, value) if len(evidence.counts) > 1 else 0.0)
        reach = evidence.reach(lambda counts: by_mass * counts + by_other * other(counts), z)
        return bounded(value, reach, most=most)


class ExactCounts(SumSketch, family=False):
    """Answers from a few known counts as an exact sketch does, without the cost of making one."""

    def __init__(self, counts: Iterable[int]) -> None:
        self._memo, self._shards = Census([np.fromiter(counts, np.int64)]), {}

    def _known_total(self, p: float) -> None:
        return None

    def _evidence(self) -> Evidence:
        return self._memo

    def _new_state(self) -> NoReturn:
        raise TypeError("known counts take no events")


def moment_from(evidence: Evidence, p: float, z: float, inserted: int) -> Estimate:
    """F_p, which up to p = 1 is at most the sum of all counts that were inserted."""
    if isinstance(evidence, Census):
        return _moment_of(evidence.sizes, p)
    largest = float(evidence.counts.max(initial=1))
    check_moment_fits(largest, p)
    phi, unit = _power(p, largest), largest**p
    value = evidence.total(phi) * unit
    down, up = (reach * unit + _ROUNDING * abs(value) for reach in evidence.reach(phi, z))
    return bounded(value, (down, up), most=inserted) if p <= 1 else bounded(value, (down, up))


def warn_if_too_wide(sketch: Sketch, p: float, moment: Estimate) -> None:
    """Above p = 1, a few items that have no row can outweigh all that have one."""
    if p <= 1 or moment.high <= _TOO_WIDE * moment.value:
        return
    # The largest count that can hide falls as the root of the memory, and enough memory counts exactly.
    exact = _EXACT_BYTES_PER_INSERTION * (4 if sketch._timed else 1) * sketch._tally.insertions
    excess = 4 * (moment.high - moment.value) / max(moment.value, 1)
    enough = min(
        max(min(sketch.memory * min(excess, 1e30) ** (2 / p), exact), 2 * sketch.memory), MOST_MEMORY
    )
    warn(
        f"moment({p:g}) may be over {_TOO_WIDE} times the estimate, since items that {sketch._description} "
        f"has no row for could outweigh the rest; a memory of about "
        f"{format_memory(1 << math.ceil(math.log2(enough)))} would tell",
        stacklevel=3,
    )


def _within(least: int, most: int) -> Phi:
    return lambda counts: ((counts >= least) & (counts <= most)).astype(float)


def _sum(evidence: Evidence, phi: Phi, z: float, least: float) -> Estimate:
    if isinstance(evidence, Census):
        value = evidence.total(phi)
        return exactly(int(value) if value.is_integer() else value)
    return bounded(evidence.total(phi), evidence.reach(phi, z), least)
