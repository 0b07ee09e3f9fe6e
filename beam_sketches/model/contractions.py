"""Contractions: functions of a count that keep 0 at 0 and never move two counts apart (paper §5.1)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Any

import cloudpickle
import numpy as np

from beam_sketches.jit import compiled
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import DENOMINATOR_BITS, DENOMINATOR_MASK, Op, contract_count
from beam_sketches.model.quantities import is_number, real_number, whole_number

#: A user's function is checked on every count below this.
_SMALL_COUNTS = 2049
# It is also checked around the powers with these exponents, from the first to just before the end.
_FIRST_POWER_OF_TWO = 11
_END_POWER_OF_TWO = 41
_FIRST_POWER_OF_TEN = 4
_END_POWER_OF_TEN = 13


def _probe_counts() -> list[int]:
    """The counts that a user's function is checked on: all small ones, and those around powers of 2 and 10.

    They go up to 2**40 only, so that functions written with floats still pass.
    """
    counts = set(range(_SMALL_COUNTS))
    powers_of_two = [2**exponent for exponent in range(_FIRST_POWER_OF_TWO, _END_POWER_OF_TWO)]
    powers_of_ten = [10**exponent for exponent in range(_FIRST_POWER_OF_TEN, _END_POWER_OF_TEN)]
    for middle in powers_of_two + powers_of_ten:
        counts.update((middle - 1, middle, middle + 1))
    return sorted(counts)


_PROBES = _probe_counts()
#: To bound a function over a range of counts, it is called about so many times at most.
_MOST_EVALUATIONS = 4096

# A batch names a user's contraction by number, so that no code is ever stored or shuffled.
_registry: dict[int, "Contraction"] = {}


@dataclass(frozen=True)
class Contraction:
    """A checked contraction; call it with a count. Make one with `scale`, `cap`, `contraction` and so on.

    Args:
        name: What messages call it.
        op, argument: How an event carries it.
        monotone: Whether it never gives less for a larger count, as `Summary` needs.
        function: The function, if it is your own.

    >>> bs.scale(0.5)(9)
    4
    """

    name: str
    op: Op
    argument: int
    monotone: bool = True
    function: Callable[[int], Any] | None = field(default=None, compare=False)

    def __call__(self, count: int) -> int:
        if self.function is None:
            return contract_count(int(self.op), self.argument, count)
        return _evaluate(self.name, self.function, count)

    def __repr__(self) -> str:
        return self.name if self.function is None else f"contraction({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        """Beam pickles elements with plain pickle, which cannot take a lambda."""
        pickled_function = cloudpickle.dumps(self.function) if self.function else None
        return self.__dict__ | {"function": pickled_function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling a user's contraction also registers it, so that batches can name it in this process."""
        self.__dict__.update(state)
        if state["function"] is not None:
            known = _registry.get(self.argument)
            self.__dict__["function"] = known.function if known else cloudpickle.loads(state["function"])
            _registry[self.argument] = self

    def image(self, low: int, high: int) -> tuple[int, int]:
        """Bounds on the result for a count between `low` and `high`."""
        stride = (high - low) // _MOST_EVALUATIONS + 1
        counts = [*range(low, high, stride), high]
        results = [self(count) for count in counts]
        _check_steps(self.name, counts, results)
        # A count that was skipped is within half a stride of one that was tried, and so is its result.
        least = max(min(results) - stride // 2, 0)
        most = min(max(results) + stride // 2, high)
        return least, most


def _evaluate(name: str, function: Callable[[int], Any], count: int) -> int:
    """A user's function of a count, rounded down. Raises ValueError unless that is from 0 to the count."""
    try:
        result = function(count)
    except Exception as error:
        raise ValueError(f"the contraction {name!r} failed on the count {count}: {error!r}") from error
    if not is_number(result) or not 0 <= result < count + 1:
        raise ValueError(
            f"{name!r} is not a contraction: it turns {count} into {result!r}, not a number from 0 to {count}"
        )
    return int(result)


def _check_steps(name: str, counts: list[int], results: list[int]) -> None:
    """Raise ValueError if the results of two neighbouring counts are further apart than the counts."""
    for (left, before), (right, after) in pairwise(zip(counts, results, strict=True)):
        if abs(after - before) > right - left:
            raise ValueError(
                f"{name!r} is not a contraction: it turns {left} into {before} and {right} into {after}, "
                "which are further apart"
            )


def _fraction(op: Op, number: float) -> Contraction:
    """A scale or a power, whose argument is the number as a packed fraction.

    Reading 0.29 as 29/100 makes it scale 100 to 29, where floats give 28.
    """
    name = f"{op.name.lower()}({number})"
    ratio = Fraction(number).limit_denominator(DENOMINATOR_MASK)
    if number and not ratio:
        raise ValueError(f"{name} is too close to 0; the least argument is 5e-10")
    argument = (ratio.numerator << DENOMINATOR_BITS) | ratio.denominator
    return Contraction(name, op, argument)


def scale(factor: float) -> Contraction:
    """count <- floor(count * factor).

    Args:
        factor: A number from 0 to 1.

    >>> bs.scale(0.29)(100)
    29
    """
    return _fraction(Op.SCALE, real_number(factor, "the factor of scale", 0, 1))


def cap(limit: int) -> Contraction:
    """count <- min(count, limit).

    Args:
        limit: The largest count that stays as it is.

    >>> bs.cap(5)(8), bs.cap(5)(3)
    (5, 3)
    """
    limit = whole_number(limit, "the limit of cap")
    return Contraction(f"cap({limit})", Op.CAP, limit)


def subtract(amount: int) -> Contraction:
    """count <- max(count - amount, 0).

    Args:
        amount: A whole number, 0 or more.

    >>> bs.subtract(5)(8), bs.subtract(5)(3)
    (3, 0)
    """
    amount = whole_number(amount, "the amount of subtract")
    return Contraction(f"subtract({amount})", Op.SUBTRACT, amount)


def power(exponent: float) -> Contraction:
    """count <- floor(count ** exponent).

    Args:
        exponent: A number above 0 and up to 1.

    >>> bs.power(0.5)(100)
    10
    """
    return _fraction(Op.POWER, real_number(exponent, "the exponent of power", 0, 1, "(]"))


BUILT_IN: dict[Op, Callable[[Any], Contraction]] = {
    Op.SCALE: scale,
    Op.CAP: cap,
    Op.SUBTRACT: subtract,
    Op.POWER: power,
}


def contraction(name: str, fn: Callable[[int], Any]) -> Contraction:
    """Your own contraction: count <- floor(fn(count)).

    `fn(0)` must be 0 and `|fn(x) - fn(y)| <= |x - y|`. That is checked now on about 2,000 counts, and
    again on the counts that a sketch applies it to. For a pipeline, create it before the transform.

    Args:
        name: What stands for the function in events and messages.
        fn: A function from a count to a number.

    >>> bs.contraction("third", lambda count: count / 3)(10)
    3
    """
    if not isinstance(name, str) or not callable(fn):
        raise TypeError(f"contraction takes a name and a function, not {name!r} and {fn!r}")
    results = [_evaluate(name, fn, count) for count in _PROBES]
    _check_steps(name, _PROBES, results)
    number = hash_bytes(repr((name, results)).encode(), 0)
    monotone = results == sorted(results)
    _registry[number] = Contraction(name, Op.CUSTOM, number, monotone, fn)
    return _registry[number]


def registered() -> tuple[Contraction, ...]:
    """The users' contractions known here. Pickle them with a DoFn to make them known on its workers."""
    return tuple(_registry.values())


@lru_cache(maxsize=256)
def _built_in(op: Op, argument: int) -> Contraction:
    """The built-in contraction that an event carries as this operation and argument."""
    make = BUILT_IN[op]
    if op in (Op.SCALE, Op.POWER):
        numerator = argument >> DENOMINATOR_BITS
        denominator = argument & DENOMINATOR_MASK
        return make(numerator / denominator)
    return make(argument)


def look_up(op: Op, argument: int) -> Contraction:
    """The contraction that a batch's `op` and `value` stand for."""
    if op != Op.CUSTOM:
        return _built_in(op, argument)
    if argument not in _registry:
        raise ValueError(
            "an event uses a contraction that this process does not know; "
            "call bs.contraction(...) before the pipeline is built, not inside one of its steps"
        )
    return _registry[argument]


@compiled
def _contract_each(op: int, argument: int, counts: np.ndarray) -> None:
    """Apply a built-in contraction to each count, in place."""
    for at in range(len(counts)):
        counts[at] = contract_count(op, argument, counts[at])


def contracted(by: Contraction, counts: np.ndarray) -> np.ndarray:
    """The contraction's result for each count. A user's function is called once for each different one."""
    if by.function is None:
        results = np.array(counts, np.int64)
        _contract_each(int(by.op), by.argument, results)
        return results
    distinct_counts, places = np.unique(counts, return_inverse=True)
    distinct_results = np.array([by(count) for count in distinct_counts.tolist()], np.int64)
    return distinct_results[places]
