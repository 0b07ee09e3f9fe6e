"""Spans of time as the flags spell them, such as 15m."""

import re
from decimal import Decimal

from beam_sketches.model.quantities import MICROS

_SECONDS = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1}
_UNITS = {unit: seconds * MICROS for unit, seconds in _SECONDS.items()} | {"ms": 1000}


def parse_span(text: str) -> int:
    """Microseconds, or 0 if the text is no span."""
    found = re.fullmatch(rf"(\d+(?:\.\d+)?) *({'|'.join(_UNITS)})?", text.strip())
    return int(Decimal(found[1]) * _UNITS[found[2] or "s"]) if found else 0


def span_text(micros: int) -> str:
    """The inverse of `parse_span`."""
    whole = (f"{micros // size}{unit}" for unit, size in _UNITS.items() if not micros % size)
    return next(whole, f"{micros / MICROS}s")
