"""The time zone, unit and rules in which events are counted. Whatever asks or adds later needs the same."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from decimal import Context, Decimal

from beam_sketches.model.times.zones import check_zone

#: The rules of --normalize, from the narrowest to the widest.
RULES = ("uuid", "ip", "number", "space", "unicode", "case")
#: Arithmetic with room for every digit, whatever context the caller has set.
EXACT = Context(prec=400)

_SMALLEST_UNIT = Decimal("1e-18")
_LARGEST_UNIT = 10**18
_MOST_UNIT_DIGITS = 9


@dataclass(frozen=True)
class CountingSettings:
    """How events are counted. The settings are false when all of them have their defaults.

    Args:
        time_zone: An IANA name, or None for UTC.
        unit: What a sketch's counts are multiples of, or None for plain counts.
        normalize: The `RULES` that are applied to items.
    """

    time_zone: str | None = None
    unit: Decimal | None = None
    normalize: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def flag(self, name: str) -> str:
        """How a message names one of the settings: "--unit 0.01", or "no --unit"."""
        value = getattr(self, name)
        flag = "--" + name.replace("_", "-")
        if not value:
            return f"no {flag}"
        if isinstance(value, tuple):
            value = ",".join(value)
        return f"{flag} {value}"

    def differences(self, other: "CountingSettings") -> list[str]:
        """The names of the settings that differ."""
        names = [field.name for field in fields(self)]
        return [name for name in names if getattr(self, name) != getattr(other, name)]

    def filled_from(self, other: "CountingSettings") -> "CountingSettings":
        """A copy that has the other's settings where this has none."""
        return CountingSettings(
            time_zone=self.time_zone or other.time_zone,
            unit=self.unit or other.unit,
            normalize=self.normalize or other.normalize,
        )

    def amount(self, count: float, p: float = 1) -> Decimal | float:
        """A count times the unit, or a sum of counts to the power p times the unit to that power.

        The result is an exact `Decimal` if the count is an `int` and p is whole.
        """
        unit = self.unit or 1
        if isinstance(count, int) and p == int(p):
            return EXACT.multiply(count, EXACT.power(unit, int(p)))
        return count * float(unit) ** p


def counting_settings(
    time_zone: object = None, unit: object = None, normalize: str | Iterable[str] | None = ()
) -> CountingSettings:
    """The settings as users give them, checked."""
    rules = _check_rules(normalize)
    zone = None if time_zone is None else check_zone(str(time_zone))
    checked_unit = None if unit is None else _check_unit(unit)
    return CountingSettings(zone, checked_unit, rules)


def _check_rules(normalize: str | Iterable[str] | None) -> tuple[str, ...]:
    """The sorted names of the rules in one text or several. Each text may list rules with commas."""
    if isinstance(normalize, str):
        normalize = [normalize]
    rules: set[str] = set()
    for text in normalize or ():
        rules.update(rule.strip().lower() for rule in str(text).split(","))
    unknown = rules.difference(RULES)
    if unknown:
        raise ValueError(f"--normalize takes rules from {', '.join(sorted(RULES))}, not {min(unknown)!r:.80}")
    return tuple(sorted(rules))


def _check_unit(unit: object) -> Decimal:
    """The unit as a `Decimal` that has no exponent, and no zeros at the end of a fraction."""
    with suppress(ArithmeticError):  # it is no number
        number = Decimal(str(unit)).normalize(EXACT)
        digits = number.as_tuple().digits
        if _SMALLEST_UNIT <= number <= _LARGEST_UNIT and len(digits) <= _MOST_UNIT_DIGITS:
            return Decimal(f"{number:f}")
    raise ValueError(f"--unit takes a number above 0 with few digits, such as 0.01, not {unit!r:.80}")
