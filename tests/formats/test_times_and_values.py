"""Times and numbers in their many spellings."""

from datetime import datetime

import fastavro
import pytest

import beam_sketches as bs
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.errors import InputError
from tests.formats.reading import bad_rows, read

MARCH_15 = 1_710_460_800 * 10**6
TEN = MARCH_15 + 10 * 3600 * 10**6


@pytest.fixture
def times(write):
    def times(*texts, **layout):
        path = write("item,time\n" + "".join(f'a,"{text}"\n' for text in texts))
        return [event.micros for event in read(path, **layout)]

    return times


SPELLINGS = {
    "2024-03-15T10:00:00Z": TEN,
    "2024-03-15 10:00:00": TEN,
    " 2024-03-15T10:00 ": TEN,
    "2024-03-15T15:30:00+05:30": TEN,
    "2024-03-15T06:00:00-0400": TEN,
    "2024-03-15 11:00:00+01": TEN,
    "2024-03-15 11:00:00 +0100": TEN,
    "2024-03-15 10:00:00 UTC": TEN,
    "2024-03-15 13:00:00 GMT+3": TEN,
    "2024-03-15T10:00:00.5Z": TEN + 500_000,
    "2024-03-15T10:00:00,25Z": TEN + 250_000,
    "2024-03-15T10:00:00.123456789Z": TEN + 123_456,
    "2024-03-15T10:00:00.123456789012+00:00": TEN + 123_456,
    "20240315T100000Z": TEN,
    "2024-03-15": MARCH_15,
    "2024/03/15 10:00": TEN,
    "15.03.2024 10:00:00": TEN,
    "15/3/2024": MARCH_15,
    "15 March 2024": MARCH_15,
    "Fri, 15 Mar 2024 10:00:00 GMT": TEN,
    "1969-12-31T23:59:59Z": -(10**6),
    "1710496800": TEN,
    "1710496800.25": TEN + 250_000,
    "1.7104968e9": TEN,
    "-1710496800": -TEN,
    "0": 0,
}
OTHER_UNITS = {
    "1710496800123": TEN + 123_000,
    "1710496800123456": TEN + 123_456,
    "1710496800123456789": TEN + 123_456,
    "-1710496800123": -TEN - 123_000,
    "3/15/2024 9:00 AM": TEN - 3600 * 10**6,
}


@pytest.mark.parametrize(("text", "micros"), (SPELLINGS | OTHER_UNITS).items())
def test_a_spelling_of_time(times, text, micros):
    assert times(text) == [micros]


def test_spellings_may_be_mixed(times):
    assert times(*SPELLINGS) == list(SPELLINGS.values())


@pytest.mark.parametrize("pattern", [None, "%Y-%m-%d %H:%M %Z"])
@pytest.mark.parametrize(
    ("text", "zone", "utc"),
    [
        ("2024-07-15 12:00 CEST", None, "2024-07-15 10:00"),
        ("2024-07-15 12:00 GMT", "Europe/Oslo", "2024-07-15 12:00"),
        ("2024-07-15 12:00 -03", None, "2024-07-15 15:00"),
        ("2024-07-15 12:00 IST", "Asia/Kolkata", "2024-07-15 06:30"),
        ("2024-07-15 12:00 IST", "Europe/Dublin", "2024-07-15 11:00"),
        ("2024-07-15 12:00 CST", "America/Chicago", "2024-07-15 18:00"),
        ("2024-07-15 12:00 EDT", "Europe/Oslo", "2024-07-15 16:00"),
        ("2024-10-27 02:30 CEST", "Europe/Oslo", "2024-10-27 00:30"),
        ("2024-10-27 02:30 CET", "Europe/Oslo", "2024-10-27 01:30"),
    ],
)
def test_an_abbreviation_is_applied_whatever_the_machines_zone(times, monkeypatch, pattern, text, zone, utc):
    monkeypatch.setattr("time.tzname", ("CET", "CEST"))
    assert times(text, time_format=pattern, counting=CountingSettings(zone)) == times(utc)


@pytest.mark.parametrize("pattern", [None, "%Y-%m-%d %H:%M %Z"])
@pytest.mark.parametrize(("name", "cause"), [("CST", "settle it with --time-zone"), ("XYZ", "no time zone")])
def test_an_abbreviation_is_never_dropped(times, pattern, name, cause):
    with pytest.raises(InputError, match=f"line 2: .*{name}.*{cause}"):
        times(f"2024-01-15 12:00 {name}", time_format=pattern, counting=CountingSettings("Europe/Oslo"))


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("2024-03-15 11:00", None),
        ("15 March 2024 11:00", None),
        ("15.03.2024 11:00", None),
        ("2024-03-15T10:00Z", None),
        ("2024-03-15 10:00", "utc"),
        ("1710496800", None),
        ("45366.458333333", "excel"),
        ("2024-03-15T10Z", "%Y-%m-%dT%HZ"),
        ("10 UTC 20240315", "%H UTC %Y%m%d"),
        ("2024031511", "%Y%m%d%H"),
    ],
)
def test_only_times_with_no_offset_are_in_the_zone(times, text, pattern):
    assert times(text, time_format=pattern, counting=CountingSettings("Europe/Oslo")) == [TEN]


@pytest.mark.parametrize(("kind", "hours"), [("timestamp-micros", 0), ("local-timestamp-micros", 1)])
def test_avro_says_which_times_are_local(tmp_path, kind, hours):
    fields = [
        {"name": "item", "type": "string"},
        {"name": "time", "type": {"type": "long", "logicalType": kind}},
    ]
    with open(tmp_path / "in.avro", "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "R", "fields": fields}, [{"item": "a", "time": TEN}])
    assert (
        read(tmp_path / "in.avro", counting=CountingSettings("Europe/Oslo"))[0].micros
        == TEN - hours * 3600 * 10**6
    )


def test_years_of_two_digits(times):
    assert times("17/06/09", time_format="ymd") == times("09/06/17", time_format="dmy") == times("2017-06-09")
    assert times("03/04/24", "12/31/24") == times("2024-03-04", "2024-12-31")
    assert times("31/12/99") == times("99/12/31") == times("1999-12-31")
    with pytest.raises(
        InputError, match="ambiguous; settle it with --time-format dmy .* or --time-format ymd"
    ):
        times("17/06/09")


@pytest.mark.parametrize("text", ["03/04/2024", "03/04/24"])
def test_an_ambiguous_date_names_the_flag(times, text):
    with pytest.raises(InputError, match=f"line 3: the date '{text}' is ambiguous.*--time-format dmy"):
        times("2024-01-01", text, keep_going=True)
    assert times(text, time_format="dmy") == times("2024-04-03")
    assert times(text, time_format="mdy") == times("2024-03-04")


def test_one_date_settles_the_order_of_the_others(times):
    assert times("03/04/2024", "13/04/2024") == times("2024-04-03", "2024-04-13")
    assert times("03/04/2024", "04/13/2024") == times("2024-03-04", "2024-04-13")


def test_a_date_in_the_other_order_is_not_swapped(times):
    with pytest.raises(InputError, match="'04/13/2024' is not a time"):
        times("04/13/2024", time_format="dmy")


def test_digits_that_spell_a_date_are_ambiguous(times):
    with pytest.raises(InputError, match="--time-format %Y%m%d or --time-format s"):
        times("20240315")
    assert times("20240315", time_format="%Y%m%d") == [MARCH_15]
    assert times("20240315", time_format="s") == [20240315 * 10**6]


def test_a_pattern_reads_any_other_form(times):
    assert times("15/Mar/2024:03:00:00 -0700", time_format="%d/%b/%Y:%H:%M:%S %z") == [TEN]


def test_mixed_units_are_not_guessed(times):
    with pytest.raises(InputError, match="line 4: .* other times, which are in ms.*--time-format"):
        times(1710496800000, 1710496800001, 1710496800)
    assert times(1710496800000, 1500, time_format="ms") == [TEN, 1_500_000]


@pytest.mark.parametrize(
    "text", ["soon", "10:00", "March 2024", "2024-02-30", "2024-13-01", "inf", "1e400", "1e30"]
)
def test_what_is_no_time_is_a_bad_row(write, text):
    assert [row.row for row in bad_rows(write(f"item,time\na,2024-01-01\nb,{text}\n"))] == [3]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("3.0", 3),
        (" 3 ", 3),
        ("+3", 3),
        ("1.2e3", 1200),
        ("1,200", 1200),
        ("1\u00a0200", 1200),
        ("３", 3),
        ("", 1),
    ],
)
def test_a_spelling_of_a_count(write, text, count):
    assert read(write(f'item,value\na,"{text}"\n')) == [bs.insert("a", count)]


def test_a_mark_that_could_be_either_names_the_flag(write):
    path = write("item;value\na;1.000\n")
    with pytest.raises(InputError, match="line 2: the value '1.000' .*--decimal"):
        read(path, keep_going=True)
    assert read(path, decimal=",") == [bs.insert("a", 1000)]
    assert read(path, decimal=".") == [bs.insert("a", 1)]


@pytest.mark.parametrize("count", [5, 2**53 + 1])
@pytest.mark.parametrize("through", ["2024-03-15T10:00:00.000001Z", "1710496800000001"])
def test_counts_fractions_and_times_share_the_value_column_exactly(write, count, through):
    path = write(f"op,item,value\ninsert,a,{count}\nscale,a,0.29\nDelete Prefix,a,{through}\ncap,a,2\n")
    assert read(path) == [
        bs.insert("a", count),
        bs.contract("a", bs.scale(0.29)),
        bs.delete_prefix("a", datetime(2024, 3, 15, 10, 0, 0, 1)),
        bs.contract("a", bs.cap(2)),
    ]
