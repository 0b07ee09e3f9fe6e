"""Times that are not written in ISO 8601, but in a local order, by a pattern, or with a zone's name."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from beam_sketches.model.arrays import flags, numbers_of
from beam_sketches.model.errors import RowError
from beam_sketches.model.times.zones import UTC_NAMES, abbreviations, offset_named

#: Matches a date whose first number has at most two digits, and what follows it: "31/12/2024 9:30".
_LOCAL_DATE = (
    r"^(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.](?P<third>\d{4}|\d\d?)(?P<rest>$|[ T,].*)"
)
#: Matches the years "69" to "99". As in `strptime`, these are of the 1900s, and the others of the 2000s.
_YEAR_OF_1900S = r"^(69|[7-9]\d)$"
_TWO_DIGIT_YEAR = r"^(\d\d)$"
#: Matches the start of what follows a date, if its hour has one digit: ", 9:" in "31/12/2024, 9:30".
_ONE_DIGIT_HOUR = r"^,? +(\d:)"
_FIRST_PART_BY_ORDER = {"dmy": "day", "mdy": "month", "ymd": "year"}
_LAST_DAY = 31
_LAST_MONTH = 12
_SHORT_YEAR_DIGITS = 2
_LONG_YEAR_DIGITS = 4

#: Matches what could be a zone in a written time: a short word such as "CEST", or an offset such as "+05:30".
_POSSIBLE_ZONE = re.compile(r"(?<![A-Za-z])[A-Za-z]{1,5}(?![A-Za-z])|[-+]\d\d(?::?\d\d)?")
#: Matches what could be a zone that a pattern spells out: "Z" in "%H:%M:%SZ", but not "GMT" in "%H GMT%z".
_LITERAL_ZONE = re.compile(r"(?<!%)(Z|[A-Z]{3,5})(?![A-Za-z]|[-+]|%z)")
#: The year whose abbreviations of zones a pattern may spell out.
_YEAR_OF_ABBREVIATIONS = 2020
#: Guam's zone has the only abbreviation with a small letter.
_MIXED_CASE_ZONE = "ChST"
#: Matches a time that has its year first, as "2024/3/1", or its month by name and a year, as "1 Mar 2024".
_UNAMBIGUOUS_DATE = re.compile(r"\d{4}[-/.](0?[1-9]|1[0-2])[-/.]\d|(?=.*\b\d{4}\b)[\d\s-]*[A-Za-z]{3}")
#: Matches "GMT" in "GMT+2".
_UTC_BEFORE_OFFSET = re.compile(r"(?:UTC|GMT)(?=[-+]\d)")
_LONGEST_TIME = 100
_UNREADABLE = (ValueError, ArithmeticError, re.error)

#: A time, and the name of the zone that its text has, if any.
_Parsed = tuple[datetime, str | None]


def year_first(column: pa.Array, order: str | None) -> tuple[pa.Array, str | None]:
    """Rewrite dates such as 31/12/2024 as 2024-12-31, and leave all other text as it is.

    Returns the column and the order of its dates, such as "dmy". With no `order` given, the dates must fit
    only one.
    """
    found = pc.extract_regex(column, _LOCAL_DATE)
    is_local = flags(found.is_valid())
    if not is_local.any():
        return column, order
    if order is None:
        orders = _orders_that_fit(found.filter(pa.array(is_local)))
        if len(orders) != 1:
            raise _ambiguity(column, int(is_local.argmax()), orders)
        (order,) = orders
    first, _mark, second, third, rest = found.flatten()
    by_letter = dict(zip(order, (first, second, third), strict=True))
    day = by_letter["d"]
    month = by_letter["m"]
    year = by_letter["y"]
    # A year has two digits or more, and a day has at most two.
    fits = pc.and_(pc.greater(pc.binary_length(year), 1), pc.less(pc.binary_length(day), 3))
    year = pc.replace_substring_regex(year, _YEAR_OF_1900S, r"19\1")
    year = pc.replace_substring_regex(year, _TWO_DIGIT_YEAR, r"20\1")
    dates = pc.binary_join_element_wise(year, pc.utf8_lpad(month, 2, "0"), pc.utf8_lpad(day, 2, "0"), "-")
    rest = pc.replace_substring_regex(rest, _ONE_DIGIT_HOUR, r" 0\1")
    rewritten = pc.binary_join_element_wise(dates, rest, "")
    return pc.if_else(fits.fill_null(False), rewritten, column), order


def _orders_that_fit(found: pa.Array) -> list[str]:
    """The orders in which all of some matches of `_LOCAL_DATE` could be dates."""
    first_text, mark, second_text, third_text, _rest = found.flatten()
    first = numbers_of(first_text.cast(pa.int16()))
    second = numbers_of(second_text.cast(pa.int16()))
    third = numbers_of(third_text.cast(pa.int16()))
    ends_in_long_year = numbers_of(pc.binary_length(third_text)).max() == _LONG_YEAR_DIGITS
    may_begin_with_year = numbers_of(pc.binary_length(first_text)).min() == _SHORT_YEAR_DIGITS
    second_may_be_month = second.max() <= _LAST_MONTH

    orders = []
    # Beside a year of four digits, an impossible day is a bad row, and not a doubt about all the dates.
    first_may_be_day = ends_in_long_year or (first.min() > 0 and first.max() <= _LAST_DAY)
    if first_may_be_day and second_may_be_month:
        orders.append("dmy")
    # Beside a year of four digits, dots between the numbers show that the day is first.
    dots_show_day_first = ends_in_long_year and pc.any(pc.equal(mark, ".")).as_py()
    if first.max() <= _LAST_MONTH and not dots_show_day_first:
        orders.append("mdy")
    third_may_be_day = third.min() > 0 and third.max() <= _LAST_DAY
    if may_begin_with_year and second_may_be_month and third_may_be_day:
        orders.append("ymd")
    return orders


def _ambiguity(column: pa.Array, row: int, fitting_orders: list[str]) -> RowError:
    """The error for dates that fit several orders, or none. It shows the date in `row`."""
    orders = fitting_orders or list(_FIRST_PART_BY_ORDER)
    choices = " or ".join(f"--time-format {order} ({_FIRST_PART_BY_ORDER[order]} first)" for order in orders)
    return RowError(f"the date {column[row].as_py()!r:.80} is ambiguous; settle it with {choices}", row)


def written_time(text: str, pattern: str | None, zone: str | None) -> datetime:
    """A time by a `strptime` pattern, or else in any usual form. It has an offset if the text names one.

    `zone` is the user's, and settles an abbreviation that has several meanings.
    """
    parsed = _parse_by_pattern(text.strip(), pattern) if pattern else _parse_freely(text.strip())
    if parsed is None and pattern:
        raise ValueError(f"does not match the pattern {pattern} of --time-format")
    if parsed is None:
        raise ValueError(
            "is not a time; use ISO 8601 or an epoch number, or give a pattern with --time-format"
        )
    moment, zone_name = parsed
    if moment.tzinfo or not zone_name:
        return moment
    try:
        offset = timedelta(microseconds=offset_named(zone_name, moment, zone))
    except LookupError as error:
        raise ValueError(*error.args) from None
    return moment.replace(tzinfo=timezone(offset))


def _parse_by_pattern(text: str, pattern: str) -> _Parsed | None:
    """The time by a `strptime` pattern, or None if it does not match.

    For %Z, `strptime` knows only this machine's own names, and drops them. So each word of the text that
    could be a zone is put into the pattern in turn, from the last.
    """
    pattern = _with_zone_directive(pattern)
    zone_names = _POSSIBLE_ZONE.findall(text) if "%Z" in pattern else [""]
    for name in reversed(zone_names):
        with suppress(*_UNREADABLE):
            moment = datetime.strptime(text, pattern.replace("%Z", name))
            # A zone that has no abbreviation is named by its offset.
            if name.startswith(("+", "-")):
                moment = moment.replace(tzinfo=parser.isoparser().parse_tzstr(name))
            return moment, name if name == _MIXED_CASE_ZONE else name.upper()
    return None


@lru_cache(maxsize=16)
def _with_zone_directive(pattern: str) -> str:
    """The pattern with %Z for a zone that it spells out, as in "%H:%M:%SZ", so that the zone is applied."""
    if "%Z" in pattern:
        return pattern
    for found in _LITERAL_ZONE.finditer(pattern):
        name = found.group()
        if name in UTC_NAMES or name in abbreviations(_YEAR_OF_ABBREVIATIONS):
            return f"{pattern[: found.start()]}%Z{pattern[found.end() :]}"
    return pattern


def _parse_freely(text: str) -> _Parsed | None:
    """The time in ISO 8601 or any other form that has only one reading, or else None."""
    if len(text) > _LONGEST_TIME:
        return None
    with suppress(*_UNREADABLE):
        return parser.isoparse(text), None
    # dateutil would guess at anything.
    if not _UNAMBIGUOUS_DATE.match(text):
        return None
    # dateutil reads "GMT+2" with the opposite sign.
    text = _UTC_BEFORE_OFFSET.sub("", text)
    zone_names: list[str | None] = []

    def note_zone(name: str | None, offset: int | None) -> timezone | None:
        zone_names.append(name)
        return None if offset is None else timezone(timedelta(seconds=offset))

    with suppress(*_UNREADABLE):
        # dateutil takes what the text lacks from a default. So the date is whole if two defaults agree.
        moment = parser.parse(text, default=datetime(1, 1, 1), tzinfos=note_zone)
        by_other_default = parser.parse(text, default=datetime(3, 3, 3), tzinfos=note_zone)
        if moment == by_other_default:
            return moment, zone_names[0]
    return None
