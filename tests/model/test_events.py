import pickle
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches.model.quantities import format_memory, parse_memory


@pytest.mark.parametrize(
    "item",
    [
        None,
        1.5,
        2.0**53,
        float("nan"),
        True,
        np.True_,
        ["a"],
        ("a", None),
        (("a", "b"), "c"),
        np.timedelta64(1),
    ],
)
def test_only_text_bytes_and_integers_are_items(item):
    for make in bs.insert, bs.forget:
        with pytest.raises(TypeError, match="an item is text, bytes, a whole number"):
            make(item)


def test_a_lone_surrogate_is_refused():
    with pytest.raises(ValueError, match="event 2.*not valid Unicode"):
        bs.Summary().update(["a", "\ud800"])


def test_integers_have_any_width():
    huge = -(7**9000)
    assert bs.HeavyHitters().update([huge, huge, 5]).top(1)[0][0] == huge


@pytest.mark.parametrize(
    ("count", "words"),
    [(-1, "linear space"), (1.5, "whole number"), (float("nan"), "whole number"), (2**63, "at most")],
)
def test_bad_counts_are_refused(count, words):
    with pytest.raises(ValueError, match=words):
        bs.insert("a", count)


@pytest.mark.parametrize("count", [3, 3.0, np.uint8(3), Decimal(3)])
def test_whole_counts_come_in_any_type(count):
    assert bs.insert("a", count) == bs.insert("a", 3)


@pytest.mark.parametrize(
    "time",
    [
        86400.000001,
        Decimal("86400.000001"),
        datetime(1970, 1, 2, microsecond=1),
        datetime(1970, 1, 2, 2, microsecond=1, tzinfo=timezone(timedelta(hours=2))),
        np.datetime64("1970-01-02T00:00:00.000001999"),
        Timestamp(86400, 1),
    ],
)
def test_times_are_kept_to_the_microsecond(time):
    assert bs.forget("a", time=time).micros == 86_400_000_001


def test_dates_and_negative_times():
    assert bs.insert("a", time=date(1969, 12, 31)) == bs.insert("a", time=-86400)
    assert bs.insert("a", time=-0.25).time == -0.25


@pytest.mark.parametrize(
    "time", [float("nan"), float("inf"), 1.7e18, np.datetime64("NaT"), "2024-01-01", True]
)
def test_bad_times_are_refused(time):
    with pytest.raises((TypeError, ValueError), match="time"):
        bs.insert("a", time=time)


def test_events_pickle_and_print_as_they_are_written():
    for text in [
        "insert('a')",
        "insert(7, 3, time=1.5, seq=2)",
        "forget(b'a')",
        "contract('a', scale(0.5))",
        "delete_prefix('a', 3.0, time=4.0)",
    ]:
        event = eval(text, vars(bs))
        assert repr(event) == text
        assert pickle.loads(pickle.dumps(event)) == event


def test_memory_sizes():
    assert [parse_memory(text) for text in ("128KB", "1.5 mb", "2GiB", "900", 900)] == [
        2**17,
        3 * 2**19,
        2**31,
        900,
        900,
    ]
    assert [format_memory(size) for size in (2**17, 3 * 2**19, 900)] == ["128KB", "1536KB", "900B"]
    with pytest.raises(ValueError, match="such as"):
        parse_memory("lots")
