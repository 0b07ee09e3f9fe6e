"""Time zones, all by `zoneinfo`.

An instant counts from 1970 in UTC. A wall time is what the zone's clocks show, counted as if it were UTC.
"""

from bisect import bisect_left
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from difflib import get_close_matches
from functools import cache, lru_cache, partial
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from beam_sketches.model.quantities import MICROS, to_micros

DAY = 86_400 * MICROS
UTC_NAMES = ("UTC", "GMT", "UT", "Z")
_MICROSECOND, _EPOCH = timedelta(microseconds=1), datetime(1970, 1, 1)
_EARLIEST, _LATEST = to_micros(datetime.min) + 2 * DAY, to_micros(datetime.max) - 2 * DAY

# "localtime" differs from machine to machine.
_zones = cache(lambda: sorted(available_timezones() - {"localtime"}))


@lru_cache(maxsize=64)
def check_zone(name: str | None) -> str | None:
    """A zone's IANA name in its proper case, or None for UTC."""
    if name is None or name.upper() in (*UTC_NAMES, "ETC/UTC"):
        return None
    by_city = {zone.rpartition("/")[2].lower(): zone for zone in _zones()}
    known = {zone.lower(): zone for zone in _zones()}
    if name.lower() in known:
        return known[name.lower()]
    close = get_close_matches(name.lower().replace(" ", "_"), by_city | known, n=1, cutoff=0.8)
    hint = f"; did you mean {(by_city | known)[close[0]]}?" if close else ""
    raise ValueError(f"--time-zone takes an IANA name such as Europe/Oslo, not {name!r:.80}{hint}")


def _naive(micros: int) -> datetime:
    return _EPOCH + min(max(micros, _EARLIEST), _LATEST) * _MICROSECOND


def _offset(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // _MICROSECOND


def offset_at(zone: str | None, instant: int) -> int:
    """How far the zone's clocks are ahead of UTC."""
    return _offset(_naive(instant).replace(tzinfo=timezone.utc).astimezone(ZoneInfo(zone))) if zone else 0


def _offsets_of_wall(zone: str, wall: int) -> tuple[int, int]:
    """The offsets before and after a change of clocks. They differ if it skips or repeats this time."""
    moment = _naive(wall).replace(tzinfo=ZoneInfo(zone))
    return _offset(moment), _offset(moment.replace(fold=1))


def first_change(function: Callable[[int], object], since: int, until: int) -> int:
    """The first second after `since` at which the function has changed, or else `until`.

    No zone changes its clocks and changes them back within a day, so bisection finds it in such a span.
    """
    before = function(since)
    if function(until - 1) == before:
        return until
    seconds = range((since // MICROS + 1) * MICROS, until, MICROS)
    return seconds[bisect_left(seconds, True, key=lambda time: function(time) != before)]


def reaching(zone: str | None, wall: int) -> int:
    """The first instant at which the zone's clocks show this time, or jump past it."""
    before, after = _offsets_of_wall(zone, wall) if zone else (0, 0)
    if after <= before:
        return wall - before
    return first_change(partial(offset_at, zone), wall - after, wall - before + 1)


def by_stretch(times: np.ndarray, stretch: Callable[[int], tuple[int, int]]) -> np.ndarray:
    """A number for each time. `stretch` gives one time's number, and the time until which it stays so."""
    if not len(times):
        return times
    number, end = stretch(int(times.min()))
    if end > times.max():
        return np.full(len(times), number)
    ordered, place = times if np.all(times[1:] >= times[:-1]) else np.sort(times), 0
    places, numbers = [], []
    while place < len(ordered):
        number, end = stretch(int(ordered[place]))
        places.append(place)
        numbers.append(number)
        place = int(ordered.searchsorted(end))
    if ordered is times:
        return np.repeat(numbers, np.diff(places, append=len(times)))
    return np.array(numbers)[ordered[places].searchsorted(times, "right") - 1]


def instants(zone: str, walls: np.ndarray) -> tuple[np.ndarray, set[int]]:
    """The instants of wall times, each by the offset before any change of clocks that skips or repeats it.

    The set has 1 if some wall time was skipped, and -1 if some was repeated.
    """
    offsets, doubts = partial(_offsets_of_wall, zone), set[int]()

    def stretch(wall: int) -> tuple[int, int]:
        before, after = offsets(wall)
        doubts.add((after > before) - (after < before))
        return before, first_change(offsets, wall, wall + DAY)

    return walls - by_stretch(walls, stretch), doubts - {0}


def time_text(instant: int, zone: str | None = None) -> str:
    """ISO 8601, with the zone's offset. The bound of a long window may lie beyond the years that it has."""
    offset = offset_at(zone, instant)
    try:
        wall = _EPOCH + (instant + offset) * _MICROSECOND
    except OverflowError:
        wall = datetime.max if instant > 0 else datetime.min
    return (
        wall.replace(tzinfo=timezone(offset * _MICROSECOND)).isoformat() if zone else f"{wall.isoformat()}Z"
    )


@lru_cache(maxsize=256)
def abbreviations(year: int, zone: str | None = None) -> dict[str, set[int]]:
    """The offsets that each abbreviation stands for in a year: in one zone, or in any."""
    found: dict[str, set[int]] = {}
    for info in map(ZoneInfo, [zone] if zone else _zones()):
        for moment in datetime(year, 1, 15, tzinfo=info), datetime(year, 7, 15, tzinfo=info):
            found.setdefault(str(moment.tzname()), set()).add(_offset(moment))
    return found


def offset_named(name: str, wall: datetime, zone: str | None) -> int:
    """The offset that an abbreviation such as CEST stands for. The user's zone settles an ambiguous one."""
    if name in UTC_NAMES:
        return 0
    own: set[int] | None = None
    if zone:
        moments = [wall.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1)]
        own = {_offset(one) for one in moments if one.tzname() == name}
        own = own or abbreviations(wall.year, zone).get(name)
    offsets = own or abbreviations(wall.year).get(name, set())
    if len(offsets) == 1:
        return min(offsets)
    if not offsets:
        raise LookupError(f"has the abbreviation {name}, which no time zone used that year; write an offset")
    raise LookupError(f"has the abbreviation {name}, which has several meanings; settle it with --time-zone")
