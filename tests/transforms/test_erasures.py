"""An erasure reaches every key and every open window, and no forget fails in silence."""

from functools import partial

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from hypothesis import Phase, given, settings

import beam_sketches as bs
from beam_sketches.transforms import (
    BuildSketch,
    EstimateDistinct,
    EstimateMoment,
    FindHeavyHitters,
    ReadEvents,
)
from tests.exact import stories
from tests.transforms.harness import LOCAL_RUNNERS, apply, history, local, run, stamp

few = settings(max_examples=12, deadline=None, derandomize=True, phases=[Phase.generate])


def sketched(story, events, erasures):
    """The story's transform on PCollections of its (key, event) pairs and of its erasures."""
    if story.window:
        events = events | beam.WindowInto(FixedWindows(story.window))
    sketch, options = (
        bs.HeavyHitters(memory="64KB", shards=story.shards),
        {"every": story.every, "erasures": erasures},
    )
    if story.keyed:
        return events | BuildSketch.PerKey(sketch, **options)
    return events | beam.Values() | BuildSketch.Globally(sketch, **options) | beam.WithKeys("")


def check(story, outcome):
    story.check([(key, window and window[0], tick, sketch) for window, tick, (key, sketch) in outcome.main])


@few
@given(stories())
def test_bounded_input_gives_the_exact_models_counts(story):
    def build(pipeline):
        events = pipeline | beam.Create(story.events) | beam.Map(stamp)
        return sketched(story, events, pipeline | "Requests" >> beam.Create(story.erasures))

    check(story, run(build))


@pytest.mark.long
@settings(few, max_examples=4)
@given(stories())
def test_a_stream_gives_the_exact_models_counts(story):
    script, steps = Script(), [*story.events, *((None, erasure) for erasure in story.erasures)]
    for start in range(0, 80, 20):
        script.advance_watermark_to(start)
        script.add_elements([stamp(step) for step in steps[::-1] if start <= step[1].time < start + 20])

    def build(pipeline):
        both = pipeline | script.advance_watermark_to_infinity()
        erasures = both | beam.FlatMap(lambda step: [step[1]] if step[0] is None else [])
        return sketched(story, both | beam.Filter(lambda step: step[0] is not None), erasures)

    check(story, run(build, "BundleBasedDirectRunner", ["--streaming"]))


def with_erasures(make, elements, requests, runner="FnApiRunner", windows=None):
    def build(pipeline):
        events = pipeline | beam.Create(elements)
        if windows:
            events = events | beam.Map(stamp) | beam.WindowInto(windows)
        return events | make(erasures=pipeline | "Requests" >> beam.Create(requests))

    return run(build, runner)


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
def test_a_request_with_no_time_acts_at_the_end_of_every_result(runner):
    events = [(key, bs.insert(item, time=time)) for key in "xy" for item in "ab" for time in (1, 7, 12)]
    outcome = with_erasures(
        partial(FindHeavyHitters.PerKey, every=5), events, ["a"], runner, FixedWindows(10)
    )
    assert [(tick, key, [item for item, _ in top]) for _, tick, (key, top) in outcome.main] == [
        (tick, key, ["b"]) for tick in (5, 10, 15, 20) for key in "xy"
    ]


@pytest.mark.parametrize("shards", [1, 4])
def test_erasures_give_the_bytes_of_local_forgets(shards):
    sketch, events = bs.Summary(memory=2000 * shards, shards=shards), history(4000, items=50_000)
    requests = [bs.forget("item-1", time=100), bs.forget("nobody", time=101), bs.forget("item-2")]
    outcome = with_erasures(partial(BuildSketch.Globally, sketch), events, requests)
    assert outcome.only == local(sketch, events).update(requests) and not outcome.only.distinct().exact


@pytest.mark.parametrize("form", ["Globally", "PerKey"])
def test_erasures_reach_the_sketches_that_are_continued(form):
    sketch, keyed = (
        bs.Summary(shards=2),
        (lambda value: ("k", value)) if form == "PerKey" else lambda value: value,
    )
    earlier = bs.Summary(shards=2).update([bs.insert(item, time=10) for item in "abcd"])

    def build(pipeline):
        initial = pipeline | "Saved" >> beam.Create([keyed(earlier)])
        requests = pipeline | "Requests" >> beam.Create(
            ["a", bs.forget("b", time=3), bs.forget("c", time=30)]
        )
        events = pipeline | beam.Create([keyed(bs.insert("e", time=20))])
        return events | getattr(BuildSketch, form)(sketch, initial, erasures=requests)

    result = run(build).only
    assert (result[1] if form == "PerKey" else result).distinct().value == 2


def test_an_erasure_reaches_every_retained_tick():
    events = [("k", bs.insert(item, time=time)) for item in "ab" for time in (1, 11)]
    make = partial(EstimateMoment.PerKey, 1, every=10, retain=30)
    outcome = with_erasures(make, events, [bs.forget("a", time=25)])
    assert [(tick, total.value) for _, tick, (_, total) in outcome.main] == [(10, 2), (20, 4), (30, 2)]


def test_requests_may_be_rows_and_tables_under_either_name():
    rows = [{"user": user, "at": 5} for user in "abcdef"]
    requests = [
        {"user": "a"},
        beam.Row(user="b", at=9),
        {"item": "c", "op": "forget"},
        pa.table({"item": ["d"], "seq": [1]}),
        pa.table({"user": ["e", "f"], "at": [6, 4]}),
    ]
    outcome = with_erasures(partial(FindHeavyHitters.Globally, item="user", time="at"), rows, requests)
    assert [item for item, _ in outcome.only] == ["f"]


@pytest.mark.parametrize(
    ("request_", "options", "message"),
    [
        (bs.insert("a"), {}, "no other operation"),
        (pa.table({"item": ["a"], "op": ["insert"]}), {}, "no other operation"),
        ({"name": "a"}, {}, "needs a field named 'item'"),
        ("a", {"item": ("user", "site")}, "tuples of user, site"),
        (("site", "a"), {"item": "user"}, "no item"),
        ("a", {"bounded": False}, "no end for an erasure to act at"),
    ],
)
def test_a_request_that_could_erase_nothing_is_refused(request_, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        with_erasures(partial(EstimateDistinct.Globally, **options), [], [request_])


def test_a_bad_request_is_a_dead_letter_in_any_windows():
    def make(erasures):
        return EstimateDistinct.Globally(erasures=erasures).with_exception_handling()

    events = [bs.insert(item, time=1) for item in "ab"]
    outcome = with_erasures(make, events, ["a", 2.5], windows=FixedWindows(10))
    assert (outcome.only.value, [element for element, _ in outcome.values(1)]) == (1, [2.5])


def test_a_sketch_that_cannot_forget_refuses_erasures():
    requests = beam.Pipeline(runner="FnApiRunner", argv=[]) | beam.Create(["a"])
    with pytest.raises(ValueError, match="CountSketch cannot take forget"):
        BuildSketch.Globally(bs.CountSketch(), erasures=requests)
    with pytest.raises(TypeError, match="erasures must be a PCollection"):
        EstimateDistinct.Globally(erasures=["a"])


@pytest.mark.parametrize("every", [None, 10])
def test_a_forget_with_no_time_erases_events_that_have_one(every, caplog):
    events = [bs.insert("a", time=1), bs.insert("b", time=12), bs.forget("a", seq=1)]
    outcome = apply(EstimateDistinct.Globally(every=every), events)
    assert [one.value for one in outcome.values()] == ([0, 1] if every else [1])
    assert "act at the end of every result" in caplog.text


def test_a_history_with_no_times_still_comes_first_with_a_warning(caplog):
    events = [bs.insert("a", seq=1), bs.forget("a", seq=2), bs.insert("a", 5, time=1)]
    assert apply(EstimateMoment.Globally(1), events).only.value == 5
    assert "does not erase its item's events that have one" in caplog.text


@pytest.mark.parametrize("clicks", ["time,item\n1,b\n2,b\n3,a\n", "item\nb\nb\na\n"])
def test_clicks_flattened_with_an_erasure_file_that_has_no_times(clicks, tmp_path, caplog):
    (tmp_path / "clicks.csv").write_text(clicks)
    (tmp_path / "erased.csv").write_text("item,op\na,forget\n")

    def build(pipeline):
        reads = [pipeline | name >> ReadEvents(tmp_path / name) for name in ("clicks.csv", "erased.csv")]
        return reads | beam.Flatten() | EstimateDistinct.Globally()

    assert run(build).only == bs.Estimate(1, 1, 1, True)
    assert "erasures=" in caplog.text


@pytest.mark.parametrize("keyed", [False, True])
def test_a_forget_under_another_key_or_in_a_later_window_gets_a_warning(keyed, caplog):
    events = [("x", bs.insert("a", time=1)), ("y", bs.forget("a", time=15))]
    if keyed:
        outcome = apply(EstimateDistinct.PerKey(), events)
    else:
        outcome = apply(EstimateDistinct.Globally(), [event for _, event in events], windows=FixedWindows(10))
    assert len(outcome.main) == 2 and "pass it in erasures=" in caplog.text


@pytest.mark.parametrize("fused", [False, True])
def test_timestamps_within_a_millisecond_give_one_answer(fused):
    def build(pipeline):
        stamped = pipeline | beam.Create([(bs.forget("a"), 1.0001), (bs.insert("a"), 1.0009)])
        stamped |= beam.MapTuple(TimestampedValue)
        if not fused:
            stamped = (stamped, pipeline | "None" >> beam.Create([])) | beam.Flatten()
        return stamped | EstimateDistinct.Globally()

    assert run(build).only.value == 0
