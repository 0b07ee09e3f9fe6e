"""With `TestStream`, every tick and window gives the local sketch's answer, once."""

from collections import Counter

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.transforms import BuildSketch, EstimateDistinct
from beam_sketches.transforms.common import metrics
from tests.transforms.harness import history, local, shuffled, stream

EVENTS = history(1200, items=50_000, seconds=60)
HEARTBEAT = pa.table({"item": []})


@pytest.fixture(params=[1, 4], ids=["one shard", "four shards"])
def sketch(request):
    return bs.Summary(memory=1000 * request.param, shards=request.param)


@pytest.fixture
def counted(monkeypatch):
    """The counters. The one local runner that takes a TestStream reports only each step's first bundle."""
    counters = Counter()
    monkeypatch.setattr(metrics, "count", lambda name, how_many=1: counters.update({name: how_many}))
    return counters


def disorder(events, lag=19, step=14):
    """Steps in which each event comes up to `lag` seconds early, and the watermark moves in between."""
    arrivals = {}
    for number, event in enumerate(events):
        arrivals.setdefault((event.time - number * 7 % lag) // step * step, []).append(event)
    return [one for time in sorted(arrivals) for one in (time, shuffled(arrivals[time]))]


def ticks(outcome):
    return [(output.tick, output.value) for output in outcome.main]


def totals(outcome):
    return [(tick, sketch.total().value) for tick, sketch in ticks(outcome)]


def test_out_of_order_arrival(sketch, counted):
    outcome = stream(BuildSketch.Globally(sketch, every=10), disorder(EVENTS))
    assert ticks(outcome) == [(tick, local(sketch, EVENTS, end=tick)) for tick in range(10, 61, 10)]
    assert not outcome.main[-1].value.distinct().exact
    assert counted["late_events"] == 0
    assert counted["insertions"] + counted["forgets"] == len(EVENTS)


def test_without_every_the_result_comes_when_the_stream_ends(sketch):
    assert ticks(stream(BuildSketch.Globally(sketch), disorder(EVENTS))) == [(None, local(sketch, EVENTS))]


def test_a_forget_that_arrives_before_its_insertion(sketch):
    steps = [[bs.forget("a", time=15)], 1, [bs.insert("a", 2, time=5), bs.insert("a", 3, time=25)]]
    assert totals(stream(BuildSketch.Globally(sketch, every=10), steps)) == [(10, 2), (20, 0), (30, 3)]


def test_idle_shards_and_a_quiet_spell(sketch):
    events = [
        bs.insert("a", time=1),
        bs.insert("b", time=2),
        bs.insert("a", time=12),
        bs.insert("c", time=71),
    ]
    steps = [events[:2], 10, events[2:3], 20, 45, 70, events[3:], 80, 200]
    outcome = stream(BuildSketch.Globally(sketch, every=10), steps)
    assert ticks(outcome) == [(tick, local(sketch, events, end=tick)) for tick in range(10, 81, 10)]


def test_an_empty_table_keeps_results_coming(sketch):
    steps = [[bs.insert("a", time=1)], 10, [TimestampedValue(HEARTBEAT, 25)], 30]
    assert totals(stream(BuildSketch.Globally(sketch, every=10), steps)) == [(10, 1), (20, 1), (30, 1)]


LATE = [bs.forget("a", time=1), *(bs.insert(item, 10, time=3) for item in "wxyz")]
WITH_LATE = [[bs.insert("a", time=2), bs.insert("b", 2, time=2)], 10, LATE]


def test_late_events_are_applied_on_arrival_and_reach_the_next_result(sketch, counted):
    outcome = stream(BuildSketch.Globally(sketch, every=10), WITH_LATE)
    assert totals(outcome) == [(10, 3), (20, 42)]
    assert counted["late_events"] == 5


def test_late_events_are_diverted_and_a_late_forget_still_erases(sketch, counted):
    outcome = stream(BuildSketch.Globally(sketch, every=10, on_late="divert"), WITH_LATE)
    assert totals(outcome) == [(10, 3), (20, 2)]
    assert (outcome.values(1), counted["late_events"]) == (LATE, 5)


def test_wait_keeps_events_in_order_behind_the_watermark(sketch, counted):
    outcome = stream(BuildSketch.Globally(sketch, every=10, wait=8), WITH_LATE[:1] + [8, LATE, 18, LATE[1:2]])
    assert totals(outcome) == [(10, 43), (20, 53)]
    assert counted["late_events"] == 1


@pytest.mark.parametrize(
    ("windows", "starts"),
    [(FixedWindows(20), range(0, 60, 20)), (SlidingWindows(20, 10), range(-10, 60, 10))],
)
def test_windows(sketch, windows, starts):
    outcome = stream(BuildSketch.Globally(sketch), disorder(EVENTS), windows)
    assert outcome.main == [
        ((start, start + 20), start + 20, local(sketch, EVENTS, start, start + 20)) for start in starts
    ]


def test_running_results_per_key_and_window(sketch):
    events = EVENTS[::10]
    steps = [[(e.seq % 20, e) for e in step] if isinstance(step, list) else step for step in disorder(events)]
    outcome = stream(BuildSketch.PerKey(sketch, every=15), steps, FixedWindows(30))
    assert outcome.main == [
        (
            (start, start + 30),
            tick,
            (key, local(sketch, [e for e in events if e.seq % 20 == key], start, tick)),
        )
        for start in (0, 30)
        for tick in (start + 15, start + 30)
        for key in (0, 10)
    ]


def test_a_closed_window_gives_no_second_result(sketch, caplog, counted):
    outcome = stream(BuildSketch.Globally(sketch), WITH_LATE, FixedWindows(10))
    assert totals(outcome) == [(10, 3)]
    assert (counted["late_events"], counted["dropped_events"]) == (5, 5)
    assert "for a window that closed at 10" in caplog.text

    counted.clear()
    outcome = stream(BuildSketch.Globally(sketch, on_late="divert"), WITH_LATE, FixedWindows(10))
    assert (totals(outcome), counted["dropped_events"]) == ([(10, 3)], 0)
    assert [(output.window, output.value) for output in outcome.outputs[1]] == [((0, 10), e) for e in LATE]


@pytest.mark.parametrize(("wait", "results"), [(0, [(10, 3), (10, 43)]), (10, [(10, 43)])])
def test_a_window_is_corrected_once_its_allowed_lateness_is_over(sketch, wait, results):
    outcome = stream(
        BuildSketch.Globally(sketch, wait=wait), WITH_LATE, FixedWindows(10), allowed_lateness=10
    )
    assert sorted(totals(outcome)) == results


@pytest.mark.parametrize("wild", [7_258_118_400, 1.79e12, 0])
def test_an_implausible_time_is_one_dead_letter(wild):
    now, week = 1_790_000_000, 7 * 86_400
    steps = [now, [bs.insert("a", time=now), TimestampedValue(bs.insert("b", time=wild), now)]]
    outcome = stream(EstimateDistinct.Globally(every=week).with_exception_handling(), steps)
    ((element, (_, message, _)),) = outcome.values(1)
    assert (outcome.only.value, element.item) == (1, "b") and "its time is" in message


@pytest.mark.parametrize("bounded", [False, True])
def test_bounded_overrides_what_the_input_says(bounded):
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=[])
    events = pipeline | beam.Create(["a"])
    events.is_bounded = not bounded
    _ = events | "X" >> EstimateDistinct.Globally(bounded=bounded)
    assert ("X/Order" in pipeline.applied_labels, "X/Replay" in pipeline.applied_labels) == (
        not bounded,
        bounded,
    )


def test_an_idle_key_gives_its_result_and_expires():
    steps = [
        [("k", bs.insert("a", time=1)), ("k", bs.insert("b", time=2))],
        200,
        [("k", bs.insert("c", time=201))],
        400,
    ]
    outcome = stream(EstimateDistinct.PerKey(expire_after=60), steps)
    assert [(output.tick, output.value[1].value) for output in outcome.main] == [(62, 2), (261, 1)]


def test_a_stream_continues_a_saved_sketch(sketch):
    def transform(pipeline):
        return BuildSketch.Globally(sketch, pipeline | beam.Create([local(sketch, EVENTS, end=30)]), every=10)

    outcome = stream(transform, disorder([event for event in EVENTS if event.time >= 30]))
    assert ticks(outcome) == [(tick, local(sketch, EVENTS, end=tick)) for tick in (40, 50, 60)]


def test_linear_sketches_give_running_results_too():
    sketch, events = bs.CountSketch(memory="2KB"), history(300, seconds=20, forgets=0)
    outcome = stream(BuildSketch.Globally(sketch, every=10), disorder(events))
    assert ticks(outcome) == [(tick, local(sketch, events, end=tick)) for tick in (10, 20)]


def test_bad_and_late_elements_have_an_output_each():
    steps = [[bs.insert("a", time=1), TimestampedValue(0.5, 2)], 10, [bs.insert("b", time=3)]]
    outcome = stream(EstimateDistinct.Globally(every=10, on_late="divert").with_exception_handling(), steps)
    assert (outcome.only.value, outcome.values(1)[0][0], outcome.values(2)) == (1, 0.5, steps[2])
