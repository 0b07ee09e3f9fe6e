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


@dataclass(frozen=True)
class CountingSettings:
    """None stands for UTC, and for plain counts. With a `unit`, a sketch's counts are multiples of it."""

    time_zone: str | None = None
    unit: Decimal | None = None
    normalize: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def flag(self, name: str) -> str:
        """How a message names one of the settings."""
        value, flag = getattr(self, name), "--" + name.replace("_", "-")
        return f"{flag} {','.join(value) if isinstance(value, tuple) else value}" if value else f"no {flag}"

    def differences(self, other: "CountingSettings") -> list[str]:
        """The names of the settings that differ."""
        return [one.name for one in fields(self) if getattr(self, one.name) != getattr(other, one.name)]

    def filled_from(self, other: "CountingSettings") -> "CountingSettings":
        """With the other's settings where this has none."""
        return CountingSettings(**{name: value or getattr(other, name) for name, value in vars(self).items()})

    def amount(self, count: float, p: float = 1) -> Decimal | float:
        """A count, or a sum of counts to the power p, in the values' own terms. A whole one stays exact."""
        if isinstance(count, int) and p == int(p):
            return EXACT.multiply(count, EXACT.power(self.unit or 1, int(p)))
        return count * float(self.unit or 1) ** p


def counting_settings(
    time_zone: object = None, unit: object = None, normalize: str | Iterable[str] | None = ()
) -> CountingSettings:
    """The settings as users give them, checked."""
    words = normalize.split(",") if isinstance(normalize, str) else normalize or ()
    rules = {rule.strip().lower() for word in words for rule in str(word).split(",")}
    for rule in sorted(rules - {*RULES}):
        raise ValueError(f"--normalize takes rules from {', '.join(sorted(RULES))}, not {rule!r:.80}")
    zone = check_zone(None if time_zone is None else str(time_zone))
    return CountingSettings(zone, None if unit is None else _unit(unit), tuple(sorted(rules)))


def _unit(unit: object) -> Decimal:
    with suppress(ArithmeticError):
        number = Decimal(str(unit)).normalize(EXACT)
        if Decimal("1e-18") <= number <= 10**18 and len(number.as_tuple().digits) <= 9:
            return Decimal(f"{number:f}")
    raise ValueError(f"--unit takes a number above 0 with few digits, such as 0.01, not {unit!r:.80}")
