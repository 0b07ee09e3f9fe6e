"""Time zones, all by `zoneinfo`.

An instant counts from 1970 in UTC. A wall time is what the zone's clocks show, counted as if it were UTC.
"""

from bisect import bisect_left
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from difflib import get_close_matches
from functools import cache, lru_cache, partial
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from beam_sketches.model.quantities import MICROS, to_micros

DAY = 86_400 * MICROS
UTC_NAMES = ("UTC", "GMT", "UT", "Z")
#: A change of clocks has skipped a wall time, or has repeated it.
SKIPPED = 1
REPEATED = -1

_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1)
# Between these times, a `datetime` has room for any zone's offset.
_EARLIEST = to_micros(datetime.min) + 2 * DAY
_LATEST = to_micros(datetime.max) - 2 * DAY
#: The day of the month on which a zone's abbreviation is looked up.
_MID_MONTH = 15


class _Offsets(NamedTuple):
    """A wall time's offsets from UTC by the clocks before a change, and by those after it."""

    before: int
    after: int


class Piece(NamedTuple):
    """The value that a function of time has at some time, and the time until which it keeps that value."""

    value: int
    until: int


@cache
def _zone_names() -> list[str]:
    """The IANA names, without "localtime", which differs from machine to machine."""
    return sorted(available_timezones() - {"localtime"})


@lru_cache(maxsize=64)
def check_zone(name: str | None) -> str | None:
    """A zone's IANA name in its proper case, or None for UTC."""
    if name is None or name.upper() in (*UTC_NAMES, "ETC/UTC"):
        return None
    by_name = {zone.lower(): zone for zone in _zone_names()}
    if name.lower() in by_name:
        return by_name[name.lower()]
    by_city = {zone.split("/")[-1].lower(): zone for zone in _zone_names()}
    spellings = by_city | by_name
    close = get_close_matches(name.lower().replace(" ", "_"), spellings, n=1, cutoff=0.8)
    hint = f"; did you mean {spellings[close[0]]}?" if close else ""
    raise ValueError(f"--time-zone takes an IANA name such as Europe/Oslo, not {name!r:.80}{hint}")


def _naive(micros: int) -> datetime:
    """Microseconds since 1970 as a `datetime` with no zone, held within the years that it has."""
    return _EPOCH + min(max(micros, _EARLIEST), _LATEST) * _MICROSECOND


def _offset(moment: datetime) -> int:
    """A datetime's offset from UTC in microseconds."""
    return (moment.utcoffset() or timedelta()) // _MICROSECOND


def offset_at(zone: str | None, instant: int) -> int:
    """How far the zone's clocks are ahead of UTC."""
    if not zone:
        return 0
    moment = _naive(instant).replace(tzinfo=timezone.utc)
    return _offset(moment.astimezone(ZoneInfo(zone)))


def _offsets_of_wall(zone: str, wall: int) -> _Offsets:
    """The offsets before and after a change of clocks. They differ if it skips or repeats this time."""
    moment = _naive(wall).replace(tzinfo=ZoneInfo(zone))
    return _Offsets(before=_offset(moment), after=_offset(moment.replace(fold=1)))


def first_change(function: Callable[[int], object], since: int, until: int) -> int:
    """The first second after `since` at which the function has changed, or else `until`.

    No zone changes its clocks and changes them back within a day, so bisection finds it in such a span.
    """
    before = function(since)
    if function(until - 1) == before:
        return until
    next_second = (since // MICROS + 1) * MICROS
    seconds = range(next_second, until, MICROS)
    first_changed = bisect_left(seconds, True, key=lambda time: function(time) != before)
    return seconds[first_changed]


def first_instant_at(zone: str | None, wall: int) -> int:
    """The first instant at which the zone's clocks show this wall time, or jump past it."""
    if not zone:
        return wall
    before, after = _offsets_of_wall(zone, wall)
    if after <= before:
        return wall - before
    # The clocks skip this time. They jump between the instants that the two offsets would give it.
    return first_change(partial(offset_at, zone), wall - after, wall - before + 1)


def piecewise(times: np.ndarray, piece_at: Callable[[int], Piece]) -> np.ndarray:
    """Each time's value under a function that is constant in pieces.

    `piece_at` is called for the earliest time in each piece, and not for every time.
    """
    if not len(times):
        return times
    first_piece = piece_at(int(times.min()))
    if first_piece.until > times.max():
        return np.full(len(times), first_piece.value)

    is_sorted = np.all(times[1:] >= times[:-1])
    ordered = times if is_sorted else np.sort(times)
    first_places = []
    values = []
    place = 0
    while place < len(ordered):
        piece = piece_at(int(ordered[place]))
        first_places.append(place)
        values.append(piece.value)
        place = int(ordered.searchsorted(piece.until))

    if is_sorted:
        return np.repeat(values, np.diff(first_places, append=len(times)))
    piece_numbers = ordered[first_places].searchsorted(times, "right") - 1
    return np.array(values)[piece_numbers]


def instants(zone: str, walls: np.ndarray) -> tuple[np.ndarray, set[int]]:
    """The instants of wall times, each by the offset before any change of clocks that skips or repeats it.

    Also returns a set that has `SKIPPED` if some wall time was skipped, and `REPEATED` if some was repeated.
    """
    offsets_of = partial(_offsets_of_wall, zone)
    changes: set[int] = set()

    def offset_piece_at(wall: int) -> Piece:
        before, after = offsets_of(wall)
        if after > before:
            changes.add(SKIPPED)
        elif after < before:
            changes.add(REPEATED)
        return Piece(value=before, until=first_change(offsets_of, wall, wall + DAY))

    offsets = piecewise(walls, offset_piece_at)
    return walls - offsets, changes


def time_text(instant: int, zone: str | None = None) -> str:
    """An instant as ISO 8601 text, with the zone's offset.

    The bound of a long window may lie beyond the years 1 to 9999. It is then written as the nearest time
    within them.
    """
    offset = offset_at(zone, instant)
    try:
        wall = _EPOCH + (instant + offset) * _MICROSECOND
    except OverflowError:
        wall = datetime.max if instant > 0 else datetime.min
    if not zone:
        return f"{wall.isoformat()}Z"
    return wall.replace(tzinfo=timezone(offset * _MICROSECOND)).isoformat()


@lru_cache(maxsize=256)
def abbreviations(year: int, zone: str | None = None) -> dict[str, set[int]]:
    """The offsets that each abbreviation stands for in a year: in one zone, or in any."""
    found: dict[str, set[int]] = {}
    zone_names = [zone] if zone else _zone_names()
    for zone_name in zone_names:
        for month in (1, 7):  # winter and summer
            moment = datetime(year, month, _MID_MONTH, tzinfo=ZoneInfo(zone_name))
            found.setdefault(str(moment.tzname()), set()).add(_offset(moment))
    return found


def _offsets_in_zone(name: str, wall: datetime, zone: str) -> set[int]:
    """The offsets that an abbreviation stands for in one zone: at this wall time, or else in its year."""
    moments = [wall.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1)]
    offsets = {_offset(moment) for moment in moments if moment.tzname() == name}
    return offsets or abbreviations(wall.year, zone).get(name, set())


def offset_named(name: str, wall: datetime, zone: str | None) -> int:
    """The offset that an abbreviation such as CEST stands for. The user's zone settles an ambiguous one."""
    if name in UTC_NAMES:
        return 0
    offsets = _offsets_in_zone(name, wall, zone) if zone else set()
    if not offsets:
        offsets = abbreviations(wall.year).get(name, set())
    if len(offsets) == 1:
        return min(offsets)
    if not offsets:
        raise LookupError(f"has the abbreviation {name}, which no time zone used that year; write an offset")
    raise LookupError(f"has the abbreviation {name}, which has several meanings; settle it with --time-zone")
