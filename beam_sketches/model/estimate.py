"""Answers, each with its interval."""

import math
from dataclasses import dataclass
from decimal import Decimal
from statistics import NormalDist

from beam_sketches.model.items import WHOLE_FLOATS, Item
from beam_sketches.model.quantities import real_number

_USUAL_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A number and an interval that holds the truth at the confidence asked for (95% by default).

    Args:
        value: The estimate, which `float()` also gives.
        low, high: The ends of the interval.
        exact: Whether the value is known to be the truth.

    >>> print(bs.Summary(memory="4KB").update(range(10_000)).distinct())
    10,000 (9,484.46 to 10,000)
    """

    value: float
    low: float
    high: float
    exact: bool = False

    def __post_init__(self) -> None:
        # Beam's row coder carries the numbers as floats, and counts must come back as the integers they were.
        if type(self.value) is not float or self.value % 1 or self.low % 1 or self.high % 1:
            return
        # The class is frozen, so its fields are set through `vars`.
        if abs(self.value) < WHOLE_FLOATS:
            vars(self).update(value=int(self.value), low=int(self.low), high=int(self.high))
        elif self.exact:  # a float may have rounded the count
            step = math.ulp(self.value)
            vars(self).update(low=self.value - step, high=self.value + step, exact=False)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if self.exact:
            return f"{self.value:,.12g} (exact)"
        return f"{self.value:,.6g} ({self.low:,.6g} to {self.high:,.6g})"


@dataclass(frozen=True)
class Sample:
    """A drawn item, its count, and the probability count**p / F_p that a single draw gives it.

    Args:
        item: The item that was drawn.
        count: An `Estimate` of its count.
        probability: Its chance in one draw.

    >>> bs.LpSampler(1).update([bs.insert("ann", 3)]).sample()
    [Sample(item='ann', count=Estimate(value=3, low=3, high=3, exact=True), probability=1.0)]
    """

    item: Item
    count: Estimate
    probability: float


def exactly(value: float) -> Estimate:
    """An answer with no error."""
    answer = Estimate(0, 0, 0, exact=True)
    # The constructor would turn a whole float, such as an entropy of 1.0, into an integer.
    vars(answer).update(value=value, low=value, high=value)
    return answer


def as_floats(
    value: Decimal | float, low: Decimal | float, high: Decimal | float, exact: bool
) -> tuple[float, float, float, bool]:
    """An estimate's value, low, high and exact, with the three numbers as floats.

    An exact value that loses a digit as a float is no longer exact, and gets the nearest floats as its ends.
    """
    number = float(value)
    if exact and not isinstance(value, float) and value not in (number, Decimal(repr(number))):
        step = math.ulp(number)
        return number, number - step, number + step, False
    return number, float(low), float(high), exact


def check_confidence(confidence: float) -> float:
    """The confidence as a float. It must lie strictly between 0 and 1."""
    return real_number(confidence, "confidence", 0, 1, "()")


def z_score(confidence: float) -> float:
    """How many standard deviations each way hold this share of a normal distribution."""
    if type(confidence) is float and confidence == _USUAL_CONFIDENCE:
        return _USUAL_Z_SCORE
    return _two_sided_quantile(check_confidence(confidence))


def _two_sided_quantile(confidence: float) -> float:
    return -NormalDist().inv_cdf((1 - confidence) / 2)


_USUAL_Z_SCORE = _two_sided_quantile(_USUAL_CONFIDENCE)
