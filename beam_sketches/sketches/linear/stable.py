"""`StableSketch`: F_p from p-stable projections and their geometric mean (paper §3.6).

Each item hashes to one bucket of projections, so its cost does not grow with `memory`. A projection
is distributed as the bucket's lp norm times one p-stable variate. Projections are fixed-point
integers, as wide as that p's range of magnitudes needs, so sums and differences are exact.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.jit import U, compiled, inlined
from beam_sketches.model.estimate import Estimate, exactly, z_score
from beam_sketches.model.hashing import below, remix, top_bits, uniform
from beam_sketches.model.quantities import real_number, whole_number
from beam_sketches.sketches.common.intervals import Spread, bounded, typical_jump
from beam_sketches.sketches.common.sums import exact_moment
from beam_sketches.sketches.goal import EUCLIDEAN_P, Goal
from beam_sketches.sketches.linear import OVERHEAD_BYTES, LinearSketch, LinearState, Shape, divisor_within

LEAST_P = 0.01
_LEAST_PROJECTIONS = 8
_MOST_PROJECTIONS = 2**30
#: An item's bucket comes from this salt, and its variates from those that follow.
_BUCKET_SALT = 4
#: log2 of the largest norm that is sure to fit in a float.
_MOST_NORM_BITS = 1020

# A variate is a product of two factors (Chambers, Mallows, Stuck), from an angle and from an exponential.
# Each is looked up among _BINS quantiles as a logarithm, except in its tails, where it is computed.
_ANGLE = 0
_EXPONENTIAL = 1
_BIN_BITS = 12
_BINS = 1 << _BIN_BITS
_TAIL_BINS = 16
_ALMOST_ONE = 1 - 2.0**-53

#: A base-2 logarithm is a fixed-point number with so many bits of fraction.
_LOG_BITS = 10
_LOG_ONE = 1 << _LOG_BITS
#: 2**fraction for each such fraction, itself with _MANTISSA_BITS bits of fraction.
_MANTISSA_BITS = 11
_MANTISSAS = np.rint(2 ** (_MANTISSA_BITS + np.arange(_LOG_ONE) / _LOG_ONE)).astype(np.int64)

# A projection is a long integer, held in limbs.
_LOG_LIMB_BITS = 5
_LIMB_BITS = 1 << _LOG_LIMB_BITS
_LIMB_BYTES = _LIMB_BITS // 8
_LIMB_MASK = (1 << _LIMB_BITS) - 1
#: A count is taken in pieces of so many bits, so that piece * mantissa << 31 fits in 64.
_PIECE_BITS = 19
_PIECE_MASK = (1 << _PIECE_BITS) - 1
_LONGEST_SHIFT = 63
# A projection's bits after the point: a fixed number, and a number that is divided by p.
_LEAST_FRACTION_BITS = 14
_MORE_FRACTION_BITS = 4
#: log2 of the number of items that a projection has room for.
_LOG_ITEMS = 32
#: A projection has room for a variate that is exceeded about once in 2 to this power.
_LOG_RARITY = 10
#: A goal gets so many times the projections that their variance calls for.
_MARGIN = 1.25


@compiled
def _log_factor(factor: int, draw: float, p: float) -> int:
    """The fixed-point log2 of one factor of a variate, from a uniform draw."""
    if factor == _EXPONENTIAL:
        log = (p - 1) / p * math.log(-math.log(draw))
    else:
        angle = draw * math.pi / 2
        log = math.log(math.sin(p * angle)) - math.log(math.cos(angle)) / p
        log += (1 - p) / p * math.log(math.cos((1 - p) * angle))
    return int(np.rint(log / math.log(2) * _LOG_ONE))


@lru_cache(maxsize=8)
def _quantiles(p: float) -> np.ndarray:
    """For each of the two factors, `_log_factor` at the middle of each bin."""
    middles = [(bin_number + 0.5) / _BINS for bin_number in range(_BINS)]
    return np.array([[_log_factor(factor, draw, p) for draw in middles] for factor in (_ANGLE, _EXPONENTIAL)])


@inlined
def _draw_log_factor(quantiles: np.ndarray, factor: int, pattern: int, p: float) -> int:
    """A random `_log_factor`. Each of the two factors takes its bin from other bits of the pattern."""
    bin_number = top_bits(pattern << (_BIN_BITS * factor), _BIN_BITS)
    if _TAIL_BINS <= bin_number < _BINS - _TAIL_BINS:
        return quantiles[factor, U(bin_number)]
    draw = (bin_number + uniform(remix(pattern, factor + 1))) / _BINS
    return _log_factor(factor, min(draw, _ALMOST_ONE), p)


@inlined
def _magnitude(quantiles: np.ndarray, pattern: int, p: float, fraction_bits: int) -> tuple[int, int]:
    """The absolute value of a variate in fixed point, as a mantissa and how far to shift it left."""
    log = _draw_log_factor(quantiles, _ANGLE, pattern, p)
    log += _draw_log_factor(quantiles, _EXPONENTIAL, pattern, p)
    mantissa = _MANTISSAS[U(log & (_LOG_ONE - 1))]
    shift = (log >> _LOG_BITS) + fraction_bits - _MANTISSA_BITS
    if shift < 0:
        # Shift right instead, rounding to the nearest whole number but never to 0.
        doubled = (2 * mantissa) >> min(-shift, _LONGEST_SHIFT)
        mantissa = max((doubled + 1) >> 1, 1)
        shift = 0
    return mantissa, shift


@compiled
def _project(
    sums: np.ndarray,
    hashes: np.ndarray,
    counts: np.ndarray,
    quantiles: np.ndarray,
    p: float,
    fraction_bits: int,
) -> None:
    """Add count * variate to each projection of each item's bucket.

    Each 32-bit limb is held in 64 bits here, and the caller does the carries.
    """
    buckets, projections, limbs = sums.shape
    for at in range(len(hashes)):
        bucket = sums[below(remix(hashes[at], _BUCKET_SALT), buckets)]
        rest = abs(counts[at])
        piece_shift = 0
        while rest:
            piece = (rest & _PIECE_MASK) * (1 if counts[at] > 0 else -1)
            for projection in range(projections):
                pattern = remix(hashes[at], _BUCKET_SALT + 1 + projection)
                mantissa, shift = _magnitude(quantiles, pattern, p, fraction_bits)
                shift += piece_shift
                limb = shift >> _LOG_LIMB_BITS
                if limb < limbs - 1:  # a larger term wraps around to nothing
                    sign = 1 - (pattern & 2)
                    term = (sign * piece * mantissa) << (shift & (_LIMB_BITS - 1))
                    bucket[projection, U(limb)] += term & _LIMB_MASK
                    bucket[projection, U(limb + 1)] += term >> _LIMB_BITS
            rest >>= _PIECE_BITS
            piece_shift += _PIECE_BITS


def _fraction_bits(p: float) -> int:
    """How many bits of a projection lie after the point. Variates get smaller as p does."""
    return math.ceil(_LEAST_FRACTION_BITS + _MORE_FRACTION_BITS / p)


def projection_bytes(p: float) -> int:
    """The size of a projection with room for any stream and a variate that is exceeded once in 1,000."""
    count_bits = 64  # for 2**63 insertions, and the sign
    item_bits = _LOG_ITEMS * max(1 / p - 1, 0)  # by which the items' lp norm may exceed their sum
    variate_bits = _LOG_RARITY / p
    bits = _fraction_bits(p) + count_bits + item_bits + variate_bits
    return _LIMB_BYTES * math.ceil(bits / _LIMB_BITS)


def _log_moment(p: float, power: float) -> float:
    """log E|X|**power for a standard p-stable X."""
    return (
        math.log(2 / math.pi * math.sin(math.pi * power / 2))
        + math.lgamma(power)
        + math.lgamma(1 - power / p)
    )


class _Dimensions(NamedTuple):
    """The shape of an array of projections."""

    buckets: int
    projections: int
    limbs: int


class Projections(LinearState):
    """Buckets of projections. Each is a two's complement number in 32-bit limbs, the lowest first."""

    buffer_items = 240_000

    def __init__(self, exact_items: int, p: float, buckets: int, projections: int) -> None:
        limbs = projection_bytes(p) // _LIMB_BYTES
        super().__init__(exact_items, (buckets, projections, limbs))
        self.p = p

    def allows_shape(self, shape: Shape) -> bool:
        """Whether stored sums of this shape have enough projections, each of this state's size."""
        other = _Dimensions(*shape)
        return other.projections >= _LEAST_PROJECTIONS and other.limbs == _Dimensions(*self.shape).limbs

    def common_shape(self, shapes: list[Shape]) -> Shape:
        """The largest shape within this state's that sums of all these shapes fold into."""
        own = _Dimensions(*self.shape)
        others = [_Dimensions(*shape) for shape in shapes]
        common_divisor = math.gcd(*(other.buckets for other in others))
        buckets = divisor_within(common_divisor, own.buckets)
        projections = min(own.projections, *(other.projections for other in others))
        return buckets, projections, own.limbs

    def folded(self, sums: np.ndarray) -> np.ndarray:
        """Neighbouring buckets add up, in limbs whose carries are still to come."""
        buckets, projections, limbs = self.shape
        grouped = sums[:, :projections].reshape(buckets, -1, projections, limbs)
        return grouped.sum(axis=1, dtype=np.int64)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.shape, np.uint32)

    def project(self, sums: np.ndarray, hashes: np.ndarray, counts: np.ndarray) -> None:
        """Add to `sums` each item's count times its p-stable variates, which follow from its hash."""
        buckets, projections, limbs = self.shape
        # One more limb takes what the highest spills, and is then dropped.
        terms = np.zeros((buckets, projections, limbs + 1), np.int64)
        _project(terms, hashes, counts, _quantiles(self.p), self.p, _fraction_bits(self.p))
        self.combine(sums, terms, 1)

    def combine(self, sums: np.ndarray, others: np.ndarray, sign: int) -> None:
        """Add or subtract limb by limb, with carries."""
        buckets, projections, limbs = self.shape
        carry = np.zeros((buckets, projections), np.int64)
        for limb in range(limbs):
            carry += sums[:, :, limb]
            if sign > 0:
                carry += others[:, :, limb]
            else:
                carry -= others[:, :, limb]
            sums[:, :, limb] = carry & _LIMB_MASK
            carry >>= _LIMB_BITS

    def moment(self, z: float) -> Estimate:
        """F_p, as the sum over the buckets of the geometric-mean estimator, which is unbiased in each."""
        exact = self.settle()
        if self.sums is None:
            return exact_moment(exact.counts, self.p)
        projections = _Dimensions(*self.shape).projections
        # The logarithms of the estimator's mean and mean square in a bucket whose F_p is 1.
        log_mean = projections * _log_moment(self.p, self.p / projections)
        log_mean_square = projections * _log_moment(self.p, 2 * self.p / projections)
        log_unit = self.p * _fraction_bits(self.p) * math.log(2)

        log_geometric_means = _log_magnitudes(self.sums).mean(axis=1)
        has_items = self.sums.any(axis=(1, 2))
        terms = np.where(has_items, np.exp(self.p * log_geometric_means - log_unit - log_mean), 0.0)
        relative_variance = math.expm1(log_mean_square - 2 * log_mean)
        variances = relative_variance * terms**2
        spread = Spread(float(variances.sum()), typical_jump(2 * relative_variance * terms, variances))
        return bounded(float(terms.sum()), spread.reach(z))


def _log_magnitudes(sums: np.ndarray) -> np.ndarray:
    """The logarithm of each projection's absolute value, by bucket. One that is 0 is taken as a half."""
    buckets, projections, limbs = sums.shape
    size = _LIMB_BYTES * limbs
    data = sums.tobytes()
    values = (
        int.from_bytes(data[start : start + size], "little", signed=True)
        for start in range(0, len(data), size)
    )
    logs = [math.log(abs(value) if value else 0.5) for value in values]
    return np.array(logs).reshape(buckets, projections)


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
        self._p = real_number(p, "p", LEAST_P, EUCLIDEAN_P)
        self._projections = whole_number(projections, "projections", _LEAST_PROJECTIONS, _MOST_PROJECTIONS)
        super().__init__(memory=memory, seed=seed, shards=shards)
        self._require_memory(OVERHEAD_BYTES + _LEAST_PROJECTIONS * projection_bytes(self.p))

    @property
    def p(self) -> float:
        """The exponent of the counts."""
        return self._p

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments, which must agree for two sketches to merge."""
        return {"p": self.p, "projections": self._projections} | super()._parameters()

    def _new_state(self) -> Projections:
        """An empty state with as many buckets of projections as the budget holds."""
        all_projections = (self._budget - OVERHEAD_BYTES) // projection_bytes(self.p)
        projections = min(self._projections, all_projections)
        buckets = all_projections // projections
        return Projections(self._exact_items, self.p, buckets, projections)

    @classmethod
    def _bytes_for(cls, goal: Goal, options: dict[str, Any]) -> float:
        """The bytes of one bucket with enough projections to meet the goal however skewed the counts are."""
        goal.forbid_forgetting(cls.__name__)
        p = real_number(goal.needs_p(cls.__name__), "p", LEAST_P, EUCLIDEAN_P)
        # Each projection has the relative variance π²/12 · (p² + 2).
        needed = math.ceil(_MARGIN * math.pi**2 / 12 * (p * p + 2) * goal.draws)
        projections = max(needed, _LEAST_PROJECTIONS)
        options.update(p=p, projections=projections)
        return OVERHEAD_BYTES + projections * projection_bytes(p)

    def moment(self, p: float | None = None, *, confidence: float = 0.95) -> Estimate:
        """F_p, the sum of |count|**p, for the sketch's own p."""
        if p is not None and p != self.p:
            raise ValueError(
                f"this StableSketch estimates moment({self.p:g}) only, not moment({p!r}): use Summary"
            )
        state, _ = self._settled()
        return state.moment(z_score(confidence))

    def norm(self, *, confidence: float = 0.95) -> Estimate:
        """The lp norm, F_p**(1/p)."""
        moment = self.moment(confidence=confidence)
        if self.p == 1:
            return moment
        if math.log2(max(moment.high, 1)) / self.p > _MOST_NORM_BITS:
            raise OverflowError(f"the l{self.p:g} norm is too large for a float; use moment()")
        root = 1 / self.p
        if moment.exact:
            return exactly(moment.value**root)
        return Estimate(moment.value**root, moment.low**root, moment.high**root)
