"""`StableSketch`: F_p from p-stable projections and their geometric mean (paper §3.6).

Each item hashes to one bucket of projections, so its cost does not grow with `memory`. A projection
is distributed as the bucket's lp norm times one p-stable variate. Cells are fixed-point integers,
as wide as that p's range of magnitudes needs, so sums and differences are exact.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from beam_sketches.jit import U, compiled, inlined
from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.model.hashing import below, remix, top_bits, uniform
from beam_sketches.model.quantities import real_number, whole_number
from beam_sketches.sketches.common.intervals import Spread, bounded, typical_jump
from beam_sketches.sketches.common.sums import exact_moment
from beam_sketches.sketches.goal import Goal
from beam_sketches.sketches.linear import OVERHEAD_BYTES, LinearSketch, LinearState, divisor_within

_LEAST_PROJECTIONS = 8
_BUCKET_SALT = 4
# A variate is a product of two factors (Chambers, Mallows, Stuck). Each is looked up among _BINS
# quantiles as a logarithm, except in its tails, where it is computed.
_BIN_BITS, _TAIL_BINS = 12, 16
_BINS = 1 << _BIN_BITS
_LOG_BITS = 10  # of the fraction of a base-2 logarithm
_MANTISSA_BITS = 11
_MANTISSAS = np.rint(2 ** (_MANTISSA_BITS + np.arange(1 << _LOG_BITS) / (1 << _LOG_BITS))).astype(np.int64)
_PIECE_BITS = 19  # of a count, so that piece * mantissa << 31 fits
_LIMB = (1 << 32) - 1


@compiled
def _log_factor(which: int, draw: float, p: float) -> int:
    if which:
        log = (p - 1) / p * math.log(-math.log(draw))
    else:
        angle = draw * math.pi / 2
        log = math.log(math.sin(p * angle)) - math.log(math.cos(angle)) / p
        log += (1 - p) / p * math.log(math.cos((1 - p) * angle))
    return int(np.rint(log / math.log(2) * (1 << _LOG_BITS)))


@lru_cache(maxsize=8)
def _quantiles(p: float) -> np.ndarray:
    return np.array([[_log_factor(which, (n + 0.5) / _BINS, p) for n in range(_BINS)] for which in (0, 1)])


@inlined
def _factor(quantiles: np.ndarray, which: int, pattern: int, p: float) -> int:
    place = top_bits(pattern << (_BIN_BITS * which), _BIN_BITS)
    if _TAIL_BINS <= place < _BINS - _TAIL_BINS:
        return quantiles[which, U(place)]
    return _log_factor(which, min((place + uniform(remix(pattern, which + 1))) / _BINS, 1 - 2.0**-53), p)


@compiled
def _project(
    sums: np.ndarray,
    hashes: np.ndarray,
    counts: np.ndarray,
    quantiles: np.ndarray,
    p: float,
    fraction_bits: int,
) -> None:
    """Add count * variate to cells of 32-bit limbs. Limbs are 64 bits wide here; carries come later."""
    buckets, projections, limbs = sums.shape
    for at in range(len(hashes)):
        cells = sums[below(remix(hashes[at], _BUCKET_SALT), buckets)]
        rest, offset = abs(counts[at]), 0
        while rest:
            piece = (rest & ((1 << _PIECE_BITS) - 1)) * (1 if counts[at] > 0 else -1)
            for column in range(projections):
                pattern = remix(hashes[at], _BUCKET_SALT + 1 + column)
                log = _factor(quantiles, 0, pattern, p) + _factor(quantiles, 1, pattern, p)
                mantissa = _MANTISSAS[U(log & ((1 << _LOG_BITS) - 1))]
                shift = (log >> _LOG_BITS) + fraction_bits - _MANTISSA_BITS
                if shift < 0:
                    mantissa, shift = max(((2 * mantissa >> min(-shift, 63)) + 1) >> 1, 1), 0
                shift += offset
                if shift >> 5 < limbs - 1:
                    term = (1 - (pattern & 2)) * piece * mantissa << (shift & 31)
                    cells[column, U(shift >> 5)] += term & _LIMB
                    cells[column, U((shift >> 5) + 1)] += term >> 32
            rest, offset = rest >> _PIECE_BITS, offset + _PIECE_BITS


def _fraction_bits(p: float) -> int:
    return math.ceil(14 + 4 / p)


def cell_bytes(p: float) -> int:
    """Room for 2**63 insertions of 2**32 items, times a variate that is exceeded once in 1,000."""
    return 4 * math.ceil((_fraction_bits(p) + 64 + 32 * max(1 / p - 1, 0) + 10 / p) / 32)


def _log_moment(p: float, power: float) -> float:
    """log E|X|**power for a standard p-stable X."""
    return (
        math.log(2 / math.pi * math.sin(math.pi * power / 2))
        + math.lgamma(power)
        + math.lgamma(1 - power / p)
    )


class Projections(LinearState):
    """Buckets of projections. A cell is a two's complement number in 32-bit limbs, the lowest first."""

    patience = 240_000

    def __init__(self, exact_items: int, p: float, buckets: int, projections: int) -> None:
        super().__init__(exact_items, (buckets, projections, cell_bytes(p) // 4))
        self.p = p

    def is_sound(self, shape: list[int]) -> bool:
        return shape[1] >= _LEAST_PROJECTIONS and shape[2] == self.shape[2]

    def common_shape(self, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
        buckets = divisor_within(math.gcd(*(shape[0] for shape in shapes)), self.shape[0])
        return buckets, min(shape[1] for shape in (self.shape, *shapes)), self.shape[2]

    def folded(self, cells: np.ndarray) -> np.ndarray:
        """Neighbouring buckets add up, in limbs whose carries are still to come."""
        buckets, projections, limbs = self.shape
        return cells[:, :projections].reshape(buckets, -1, projections, limbs).sum(axis=1, dtype=np.int64)

    def blank(self) -> np.ndarray:
        return np.zeros(self.shape, np.uint32)

    def project(self, cells: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
        sums = np.zeros((*self.shape[:2], self.shape[2] + 1), np.int64)
        _project(sums, hashes, counts, _quantiles(self.p), self.p, _fraction_bits(self.p))
        self.combine(cells, sums, 1)

    def combine(self, cells: np.ndarray, others: np.ndarray, sign: int) -> None:
        carry = np.zeros(self.shape[:2], np.int64)
        for limb in range(self.shape[2]):
            carry += cells[:, :, limb]
            (np.add if sign > 0 else np.subtract)(carry, others[:, :, limb], out=carry)
            cells[:, :, limb] = carry & _LIMB
            carry >>= 32

    def moment(self, z: float) -> Estimate:
        """The sum over buckets of the geometric-mean estimator, each unbiased."""
        _, counts = self.settle()
        if self.cells is None:
            return exact_moment(counts, self.p)
        (buckets, k, limbs), data = self.shape, self.cells.tobytes()
        cells = (
            int.from_bytes(data[at : at + 4 * limbs], "little", signed=True)
            for at in range(0, len(data), 4 * limbs)
        )
        logs = np.array([math.log(abs(cell) or 0.5) for cell in cells]).reshape(buckets, k)
        first, second = (k * _log_moment(self.p, power * self.p / k) for power in (1, 2))
        scale = self.p * _fraction_bits(self.p) * math.log(2)
        terms = np.exp(self.p * logs.mean(axis=1) - scale - first) * self.cells.any(axis=(1, 2))
        relative = math.expm1(second - 2 * first)
        variances = relative * terms**2
        spread = Spread(float(variances.sum()), typical_jump(2 * relative * terms, variances))
        return bounded(float(terms.sum()), spread.reach(z))


class StableSketch(LinearSketch[Projections]):
    """F_p and the lp norm of insertions, for p from 0.01 to 2. `(a - b).norm()` is the lp distance.

    One item that outweighs all others is measured by its own bucket's `projections` alone, whatever
    the memory: about 14% error at p = 2 with the default.

    Args:
        p: The exponent of the counts.
        projections: How many projections each item gets. It sets the cost of an item.
        memory, seed, shards: As for `CountSketch`.

    >>> (bs.StableSketch(1).update(["a", "a", "b"]) - bs.StableSketch(1).update(["b", "c"])).norm()
    Estimate(value=3, low=3, high=3, exact=True)
    """

    def __init__(
        self, p: float, *, projections: int = 256, memory: int | str = "1MB", seed: int = 0, shards: int = 1
    ) -> None:
        self._p = real_number(p, "p", 0.01, 2)
        self._projections = whole_number(projections, "projections", _LEAST_PROJECTIONS, 2**30)
        super().__init__(memory=memory, seed=seed, shards=shards)
        self._require_memory(OVERHEAD_BYTES + _LEAST_PROJECTIONS * cell_bytes(self.p))

    @property
    def p(self) -> float:
        """The exponent of the counts."""
        return self._p

    def _parameters(self) -> dict[str, Any]:
        return {"p": self.p, "projections": self._projections} | super()._parameters()

    def _new_state(self) -> Projections:
        cells = (self._budget - OVERHEAD_BYTES) // cell_bytes(self.p)
        projections = min(self._projections, cells)
        return Projections(self._exact_items, self.p, cells // projections, projections)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """One bucket with enough projections, which meets the goal however skewed the counts are."""
        goal.forbid_forgetting(cls.__name__)
        p = options["p"] = real_number(goal.needs_p(cls.__name__), "p", 0.01, 2)
        options["projections"] = max(
            math.ceil(1.25 * math.pi**2 / 12 * (p * p + 2) * goal.draws), _LEAST_PROJECTIONS
        )
        return OVERHEAD_BYTES + options["projections"] * cell_bytes(p)

    def moment(self, p: float | None = None, *, confidence: float = 0.95) -> Estimate:
        """F_p, the sum of |count|**p, for the sketch's own p."""
        if p is not None and p != self.p:
            raise ValueError(
                f"this StableSketch estimates moment({self.p:g}) only, not moment({p!r}): use Summary"
            )
        return self._settled()[0].moment(z_score(confidence))

    def norm(self, *, confidence: float = 0.95) -> Estimate:
        """The lp norm, F_p**(1/p)."""
        moment = self.moment(confidence=confidence)
        if self.p == 1:
            return moment
        if math.log2(max(moment.high, 1)) / self.p > 1020:
            raise OverflowError(f"the l{self.p:g} norm is too large for a float; use moment()")
        value, low, high = (x ** (1 / self.p) for x in (moment.value, moment.low, moment.high))
        return exactly(value) if moment.exact else Estimate(value, low, high)
