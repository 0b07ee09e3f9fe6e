"""Times that are not written in ISO 8601, but in a local order, by a pattern, or with a zone's name."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from beam_sketches.model.arrays import flags, numbers_of
from beam_sketches.model.errors import RowError
from beam_sketches.model.times.zones import UTC_NAMES, abbreviations, offset_named

_LOCAL_DATE = r"^(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)[-/.](?P<c>\d{4}|\d\d?)(?P<rest>$|[ T,].*)"
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_ZONE = re.compile(r"(?<![A-Za-z])[A-Za-z]{1,5}(?![A-Za-z])|[-+]\d\d(?::?\d\d)?")
_LITERAL_ZONE = re.compile(r"(?<!%)(Z|[A-Z]{3,5})(?![A-Za-z]|[-+]|%z)")
_UNREADABLE = (ValueError, ArithmeticError, re.error)


def year_first(column: pa.Array, order: str | None) -> tuple[pa.Array, str | None]:
    """Dates such as 31/12/2024 rewritten as 2024-12-31, with all others as they are; and their order.

    With no `order` given, the dates must fit only one.
    """
    found = pc.extract_regex(column, _LOCAL_DATE)
    local = flags(found.is_valid())
    if not local.any():
        return column, order
    if order is None:
        if len(orders := _orders_that_fit(found.filter(local))) != 1:
            ways = (f"--time-format {one} ({_FIRST[one]} first)" for one in orders or _FIRST)
            place = int(local.argmax())
            raise RowError(
                f"the date {column[place].as_py()!r:.80} is ambiguous; settle it with {' or '.join(ways)}",
                place,
            )
        (order,) = orders
    first, _, second, third, rest = found.flatten()
    day, month, year = map(dict(zip(order, (first, second, third), strict=True)).get, "dmy")
    fits = pc.and_(pc.greater(pc.binary_length(year), 1), pc.less(pc.binary_length(day), 3))
    year = pc.replace_substring_regex(year, r"^(69|[7-9]\d)$", r"19\1")
    year = pc.replace_substring_regex(year, r"^(\d\d)$", r"20\1")
    dates = pc.binary_join_element_wise(year, pc.utf8_lpad(month, 2, "0"), pc.utf8_lpad(day, 2, "0"), "-")
    rest = pc.replace_substring_regex(rest, r"^,? +(\d:)", r" 0\1")
    return pc.if_else(fits.fill_null(False), pc.binary_join_element_wise(dates, rest, ""), column), order


def _orders_that_fit(found: pa.Array) -> list[str]:
    """Where a year has four digits, dots between the parts show that the day is first."""
    first, mark, second, third, _ = found.flatten()
    a, b, c = (numbers_of(part.cast(pa.int16())) for part in (first, second, third))
    long_year = numbers_of(pc.binary_length(third)).max() == 4
    fit = {
        "dmy": a.min() > 0 and a.max() <= 31 and b.max() <= 12,
        "mdy": a.max() <= 12 and not (long_year and pc.any(pc.equal(mark, ".")).as_py()),
        "ymd": numbers_of(pc.binary_length(first)).min() == 2
        and b.max() <= 12
        and 0 < c.min() <= c.max() <= 31,
    }
    if long_year:  # an impossible day is then a bad row, and not a doubt about all the dates
        fit["dmy"] = b.max() <= 12
    return [order for order in fit if fit[order]]


def written_time(text: str, pattern: str | None, zone: str | None) -> datetime:
    """A time by a `strptime` pattern, or else in any usual form. It has an offset if the text names one."""
    for moment, name in _by_pattern(text.strip(), pattern) if pattern else _freely(text.strip()):
        if moment.tzinfo or not name:
            return moment
        try:
            return moment.replace(tzinfo=timezone(timedelta(microseconds=offset_named(name, moment, zone))))
        except LookupError as error:
            raise ValueError(*error.args) from None
    if pattern:
        raise ValueError(f"does not match the pattern {pattern} of --time-format")
    raise ValueError("is not a time; use ISO 8601 or an epoch number, or give a pattern with --time-format")


def _by_pattern(text: str, pattern: str) -> Iterator[tuple[datetime, str | None]]:
    """`strptime` knows only this machine's own names for %Z, and drops them. So we try each as text."""
    pattern = _with_zone_directive(pattern)
    for name in reversed(_ZONE.findall(text)) if "%Z" in pattern else [""]:
        with suppress(*_UNREADABLE):
            moment = datetime.strptime(text, pattern.replace("%Z", name))
            if name.startswith(("+", "-")):  # the name of a zone that has no abbreviation
                moment = moment.replace(tzinfo=parser.isoparser().parse_tzstr(name))
            yield moment, name if name == "ChST" else name.upper()


@lru_cache(maxsize=16)
def _with_zone_directive(pattern: str) -> str:
    """A zone that is spelled out in a pattern, as in "%H:%M:%SZ", is applied as well."""
    for found in _LITERAL_ZONE.finditer(pattern) if "%Z" not in pattern else ():
        if found[0] in UTC_NAMES or found[0] in abbreviations(2020):
            return f"{pattern[: found.start()]}%Z{pattern[found.end() :]}"
    return pattern


def _freely(text: str) -> Iterator[tuple[datetime, str | None]]:
    if len(text) > 100:
        return
    with suppress(*_UNREADABLE):
        yield parser.isoparse(text), None
    # dateutil would guess at anything: insist on a year first or a month by name, and on a whole date.
    if not re.match(r"\d{4}[-/.](0?[1-9]|1[0-2])[-/.]\d|(?=.*\b\d{4}\b)[\d\s-]*[A-Za-z]{3}", text):
        return
    text = re.sub(r"(?:UTC|GMT)(?=[-+]\d)", "", text)  # which dateutil reads with the opposite sign
    names: list[str | None] = []

    def zone(name: str | None, offset: int | None) -> timezone | None:
        names.append(name)
        return None if offset is None else timezone(timedelta(seconds=offset))

    with suppress(*_UNREADABLE):
        first, second = (parser.parse(text, default=datetime(n, n, n), tzinfos=zone) for n in (1, 3))
        if first == second:
            yield first, names[0]
