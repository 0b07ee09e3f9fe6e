"""`combine=True`: what it refuses, what it says, and what it sends through the shuffle."""

from functools import partial

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.bounded.combining import cutoffs
from beam_sketches.transforms import (
    BuildSketch,
    EstimateDistinct,
    EstimateEntropy,
    EstimateMoment,
    FindHeavyHitters,
    ReadEvents,
    SampleLp,
)
from beam_sketches.transforms.bounded import combining
from benchmarks import logs
from benchmarks.shuffle import shuffled
from tests.transforms.harness import LOCAL_RUNNERS, apply, history, run, script

COUNTERS = ("insertions", "forgets", "bad_elements", "late_events")


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
def test_every_question_has_the_ordered_answer(runner):
    questions = [
        EstimateDistinct.Globally,
        EstimateEntropy.Globally,
        partial(EstimateMoment.Globally, 1.5, "levels"),
        FindHeavyHitters.Globally,
        partial(SampleLp.Globally, 0.5, 3, shards=1),
    ]

    def build(pipeline, combine):
        events = pipeline | beam.Create(history(2000))
        return tuple(events | question(combine=combine) for question in questions)

    assert run(partial(build, combine=True), runner).outputs == run(partial(build, combine=False)).outputs


def test_no_events_and_no_requests():
    def build(pipeline):
        nothing = pipeline | beam.Create([])
        options = {"erasures": nothing, "combine": True}
        return (
            nothing | "Once" >> EstimateDistinct.Globally(**options),
            nothing | "Running" >> EstimateDistinct.Globally(every=5, **options),
            nothing | EstimateDistinct.PerKey(**options),
        )

    zero = (None, None, bs.Estimate(0, 0, 0, True))
    assert run(build).outputs == [[zero], [zero], []]


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda: EstimateDistinct.Globally(combine=True, history=True), "history"),
        (lambda: EstimateMoment.PerKey(1, "reservoir", combine=True), "history"),
        (lambda: EstimateDistinct.Globally(combine=True, halve_every=5), "halve_every"),
        (lambda: SampleLp.Globally(2, combine=True), "cannot be added up"),
        (lambda: BuildSketch.Globally(bs.CompactSampler(1), combine=True), "cannot be added up"),
    ],
)
def test_what_needs_order_is_refused_when_the_transform_is_made(make, phrase):
    with pytest.raises(ValueError, match=f"{phrase}.*leave out combine=True"):
        make()


def test_streams_and_sessions_are_refused_when_the_pipeline_is_built():
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=[])
    items, stream = pipeline | beam.Create(["a"]), pipeline | script([])
    with pytest.raises(ValueError, match="never ends; leave that out.*CombineFn"):
        stream | "Events" >> EstimateDistinct.Globally(combine=True)
    with pytest.raises(ValueError, match="never ends"):
        items | "Requests" >> EstimateDistinct.Globally(combine=True, erasures=stream)
    with pytest.raises(ValueError, match=r"EstimateDistinct\.CombineFn"):
        items | beam.WindowInto(Sessions(5)) | EstimateDistinct.Globally(combine=True)
    with pytest.raises(ValueError, match="cannot divert"):
        BuildSketch.Globally(bs.Summary(), items, combine=True, on_late="divert")


def test_a_contraction_fails_or_is_a_dead_letter():
    events = [bs.insert("a", 4, time=1), halving := bs.contract("a", bs.scale(0.5), time=2)]
    with pytest.raises(ValueError, match=r"cannot take contract\('a'.*leave out combine=True"):
        apply(EstimateDistinct.Globally(combine=True), events)
    outcome = apply(EstimateMoment.Globally(1, combine=True).with_exception_handling(), events)
    assert (outcome.only.value, [element for element, _ in outcome.values(1)]) == (4, [halving])


@pytest.mark.parametrize("windows", [None, FixedWindows(20), SlidingWindows(30, 10)], ids=range(3))
def test_dead_letters_and_metrics_are_those_of_the_ordered_way(windows):
    """The table's last row lies in some of the table's sliding windows only."""
    table = pa.table({"item": ["a", None, "b", "c"], "time": [11, 12, 13, 25]})
    elements = [*((event, event.time) for event in history(60, seconds=40)), (2.5, 3), (table, 10)]

    def outcome(combine):
        def build(pipeline):
            events = pipeline | beam.Create(elements) | beam.MapTuple(TimestampedValue)
            events = events | beam.WindowInto(windows) if windows else events
            count = FindHeavyHitters.Globally(combine=combine, on_late="divert").with_exception_handling()
            good, bad, late = events | count
            return good, bad | beam.MapTuple(lambda element, error: (str(element), error[1])), late

        found = run(build)
        return found.outputs, {name: found.counter(name) for name in COUNTERS}

    ordered = outcome(False)
    assert len(ordered[0][1]) >= 2 and outcome(True) == ordered


def test_events_older_than_the_initial_sketch_are_counted_as_late():
    def build(pipeline):
        initial = pipeline | "Initial" >> beam.Create([("k", bs.Summary().update([bs.insert("a", time=10)]))])
        events = [
            ("k", bs.insert("b", time=5)),
            ("k", bs.forget("a", time=11)),
            ("new", bs.insert("b", time=5)),
        ]
        built = pipeline | beam.Create(events) | BuildSketch.PerKey(bs.Summary(), initial, combine=True)
        return built | beam.MapTuple(lambda key, sketch: (key, sketch.distinct().value, sketch.events))

    outcome = run(build)
    assert (outcome.values(), outcome.counter("late_events")) == ([("k", 1, 3), ("new", 1, 1)], 1)


@pytest.mark.parametrize(
    ("events", "left", "phrase"),
    [
        ([bs.insert("a", time=1), bs.insert("b", time=2), bs.forget("a", seq=1)], 1, "act at the end"),
        ([bs.insert("a", time=1), bs.insert("b", seq=1), bs.forget("a", seq=2)], 2, "does not erase"),
        ([bs.insert("a", time=1), bs.forget("a", time=2)], 0, "only in its own key"),
    ],
)
@pytest.mark.parametrize("every", [None, 10])
def test_forgets_that_may_erase_too_little_are_remarked_on(events, left, phrase, every, caplog):
    outcome = apply(EstimateDistinct.PerKey(combine=True, every=every), [("k", event) for event in events])
    assert outcome.only[1].value == left and phrase in caplog.text


def test_the_table_is_loaded_once_for_many_bundles_and_has_a_limit(monkeypatch):
    loads, table = [], combining.load_cutoffs
    monkeypatch.setattr(combining, "load_cutoffs", lambda *sides: loads.append(1) or table(*sides))
    events = [bs.forget(number, time=number) for number in range(400)]

    def build(pipeline):
        return pipeline | beam.Create(events) | EstimateDistinct.Globally(combine=True)

    shuffled(build, parts=4)
    assert len(loads) == 1
    monkeypatch.setattr(cutoffs, "MOST_ENTRIES", 399)
    with pytest.raises(ValueError, match="over 399 forgotten items"):
        shuffled(build, parts=4)


def test_a_pipeline_that_is_run_again_reads_its_forgets_again(tmp_path):
    path, out = tmp_path / "events.csv", tmp_path / "out"
    path.write_text("op,item\ninsert,a\ninsert,b\nforget,a\n")
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=[])
    top = pipeline | ReadEvents(path) | FindHeavyHitters.Globally(combine=True)
    _ = top | beam.Map(lambda pairs: out.write_text(pairs[0][0]))
    pipeline.run()
    assert out.read_text() == "b"
    path.write_text("op,item\ninsert,a\ninsert,b\nforget,b\n")
    pipeline.run()
    assert out.read_text() == "a"


@pytest.mark.long
def test_the_shuffle_follows_the_forgets_and_not_the_events(tmp_path):
    rows = 400_000
    files = logs.write_parts(tmp_path / "log", logs.log(rows, rows // 4))

    def size(combine, windows):
        def build(pipeline):
            events = pipeline | ReadEvents(files, window=200 if windows else None)
            events = events | beam.WindowInto(SlidingWindows(200 * windows, 200)) if windows else events
            return events | EstimateDistinct.Globally(memory="8KB", combine=combine)

        return shuffled(build, parts=4).total() / rows

    assert size(True, 0) < 1 < 10 < size(False, 0)
    assert size(True, 8) < size(False, 8) / 20
