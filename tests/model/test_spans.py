"""Spans of a calendar, across the changes of clocks."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketches.model.quantities import to_micros
from beam_sketches.model.times.spans import HOUR, Calendar, end_of, longest, start_of
from beam_sketches.model.times.zones import check_zone, instants, offset_at, time_text

#: An instant at which each zone's clocks changed.
CHANGES = [
    ("Europe/Oslo", "2025-03-30T01:00"),
    ("Europe/Oslo", "2045-10-29T01:00"),
    ("America/Sao_Paulo", "2018-11-04T03:00"),
    ("America/Sao_Paulo", "2018-02-18T02:00"),
    ("America/Havana", "2024-11-03T05:00"),
    ("America/St_Johns", "2006-10-29T02:31"),
    ("Australia/Lord_Howe", "2025-04-05T15:00"),
    ("Australia/Lord_Howe", "2025-10-04T15:30"),
    ("Pacific/Apia", "2011-12-30T10:00"),
    ("Asia/Kathmandu", "1985-12-31T18:30"),
]


def at(text):
    return to_micros(datetime.fromisoformat(text))


@pytest.mark.parametrize(
    ("span", "zone", "time", "start", "hours"),
    [
        ("day", "Europe/Oslo", "2025-03-30T12:00", "2025-03-30T00:00:00+01:00", 23),
        ("day", "Europe/Oslo", "2025-10-26T12:00", "2025-10-26T00:00:00+02:00", 25),
        ("day", "Europe/Oslo", "2045-10-29T12:00", "2045-10-29T00:00:00+02:00", 25),
        ("day", "America/Sao_Paulo", "2018-11-04T12:00", "2018-11-04T01:00:00-02:00", 23),
        ("day", "America/Havana", "2024-11-03T05:30", "2024-11-03T00:00:00-04:00", 25),
        ("week", "Pacific/Apia", "2011-12-29T12:00", "2011-12-26T00:00:00-10:00", 6 * 24),
        ("week", None, "1969-12-31T12:00", "1969-12-29T00:00:00Z", 7 * 24),
        ("month", None, "2024-02-29T23:59", "2024-02-01T00:00:00Z", 29 * 24),
        ("quarter", "Asia/Kolkata", "2025-03-31T18:30", "2025-04-01T00:00:00+05:30", 91 * 24),
        ("year", "Pacific/Kiritimati", "2024-12-31T10:00", "2025-01-01T00:00:00+14:00", 365 * 24),
        ("6h", "Europe/Oslo", "2025-10-26T02:00", "2025-10-26T00:00:00+02:00", 7),
        ("1h", "Europe/Oslo", "2025-10-26T01:30", "2025-10-26T02:00:00+01:00", 1),
        ("1h", "Asia/Kathmandu", "2025-01-01T00:00", "2025-01-01T05:00:00+05:45", 1),
        ("1h", "Australia/Lord_Howe", "2025-10-04T15:45", "2025-10-05T02:30:00+11:00", 0.5),
    ],
)
def test_a_span(span, zone, time, start, hours):
    first, last = (bound(Calendar(span, zone), at(time)) for bound in (start_of, end_of))
    assert (time_text(first, zone), last - first) == (start, hours * HOUR)


@given(
    st.sampled_from(CHANGES),
    st.sampled_from(["7m", "15m", "1h", "2h", "day", "2d", "week", "month", "year"]),
    st.lists(
        st.integers(-100, 100).map(lambda n: n * HOUR // 4) | st.integers(-30 * HOUR, 30 * HOUR), min_size=1
    ),
)
def test_spans_cover_time_once_and_arrays_agree_with_single_times(change, span, shifts):
    step, times = Calendar(span, change[0]), at(change[1]) + np.array(shifts)
    starts, ends = start_of(step, times).tolist(), end_of(step, times).tolist()
    for time, start, end in zip(times.tolist(), starts, ends, strict=True):
        assert start <= time < end <= start + longest(step)
        assert (start_of(step, time), start_of(step, end - 1), start_of(step, end)) == (start, start, end)
        assert (end_of(step, start), end_of(step, start - 1)) == (end, start)


@given(st.sampled_from(CHANGES), st.lists(st.integers(-30 * HOUR, 30 * HOUR), min_size=1))
def test_what_a_clock_showed_is_that_instant_or_the_first_of_two(change, shifts):
    zone, times = change[0], at(change[1]) + np.array(shifts)
    walls = np.array([time + offset_at(zone, time) for time in times.tolist()])
    found, doubts = instants(zone, walls)
    assert [time + offset_at(zone, time) for time in found.tolist()] == walls.tolist()
    assert np.all(found <= times) and (doubts == {-1} or (not doubts and np.all(found == times)))


@pytest.mark.parametrize("time", [-(2**61), at("0001-01-01"), at("9999-12-31T23:59"), 2**61])
def test_the_ends_of_time(time):
    step = Calendar("month", "Pacific/Auckland")
    assert start_of(step, time) <= time < end_of(step, time)


def test_names_of_zones():
    assert (check_zone("europe/oslo"), check_zone("utc")) == ("Europe/Oslo", None)
    for name, hint in ("Oslo", "did you mean Europe/Oslo"), ("../etc/passwd", "IANA"), ("localtime", "IANA"):
        with pytest.raises(ValueError, match=hint):
            check_zone(name)
