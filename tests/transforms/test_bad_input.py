"""Bad elements fail the pipeline with their cause and place, or go to the dead-letter output."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue

import beam_sketches as bs
from beam_sketches.transforms import BuildSketch, EstimateDistinct
from tests.transforms.harness import LOCAL_RUNNERS, apply, run

SUMMARY = bs.Summary(memory="8KB")


@pytest.mark.parametrize(
    ("element", "error", "message"),
    [
        (1.5, TypeError, "cannot take 1.5: an item is text"),
        (("key", bs.insert("a")), TypeError, r"cannot take \('key', insert\('a'\)\): .*PerKey"),
        (bs.forget("a"), ValueError, r"cannot take forget\('a'\): .*give it time=.*seq="),
        (bs.contract("a", bs.cap(1)), ValueError, "no place"),
        (bs.delete_prefix("a", 5, seq=1), ValueError, "needs a time itself"),
        (pa.table({"item": ["a", "b"], "value": [1, -1]}), ValueError, "row 2 of a table: count must be 0"),
        (
            pa.table({"item": ["a", "a"], "op": ["insert", "forget"]}),
            ValueError,
            "row 2 of a table: .*no place",
        ),
        (pa.table({"user": ["a"]}), ValueError, "a table: .*there is no column 'item'"),
        (beam.Row(item="a", op="cap", time=1), ValueError, "cap needs its argument"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_bad_element_fails_the_pipeline(element, error, message):
    with pytest.raises(error, match=message):
        apply(BuildSketch.Globally(bs.HeavyHitters(history=True)), [element])


def test_a_table_with_a_seq_column_may_count_from_0():
    table = pa.table({"item": ["a", "a"], "op": ["forget", "insert"], "seq": [0, 1]})
    assert apply(EstimateDistinct.Globally(), [table]).only.value == 1


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
def test_bad_elements_are_set_aside_and_the_rest_applied(runner):
    table = pa.table({"item": ["b", None, "c", "d"], "op": ["insert", "insert", "forget", "insert"]})
    elements = ["a", None, bs.forget("a"), table, bs.insert("e", 2)]
    outcome = apply(BuildSketch.Globally(SUMMARY).with_exception_handling(), elements, runner)
    assert (outcome.only.total().value, outcome.only.events, outcome.counter("bad_elements")) == (5, 4, 4)
    faults = {
        repr(bad.to_pylist() if isinstance(bad, pa.Table) else bad): why for bad, why in outcome.values(1)
    }
    assert {element: why[0] for element, why in faults.items()} == {
        "None": TypeError,
        "forget('a')": ValueError,
        "[{'item': None, 'op': 'insert'}]": TypeError,
        "[{'item': 'c', 'op': 'forget'}]": ValueError,
    }


def test_bad_pairs_keep_their_keys():
    elements = [("k", "a"), ("k", 1.5), "no pair", ("other", None)]
    outcome = apply(EstimateDistinct.PerKey().with_exception_handling(), elements)
    assert [(key, count.value) for key, count in outcome.values()] == [("k", 1)]
    assert {element for element, _ in outcome.values(1)} == set(elements[1:])


def test_outputs_can_be_picked_by_tag():
    transform = EstimateDistinct.Globally(on_late="divert").with_exception_handling(dead_letter_tag="faults")
    outputs = beam.Pipeline(runner="FnApiRunner") | beam.Create(["a"]) | transform
    assert list(outputs) == [outputs.good, outputs["faults"], outputs.late]
    assert len(set(outputs)) == 3


def fails_on_5001(count):
    return count + (count == 5001)


def test_an_event_that_fails_only_when_applied_changes_no_sketch():
    picky = bs.contraction("fails on 5001", fails_on_5001)
    bad = [bs.contract("a", picky, time=2), bs.insert("c", 2**62, time=4)]
    good = [bs.insert("a", 5001, time=1), bs.insert("b", 2**62, time=3), bs.insert("d", time=5)]
    sketches = [SUMMARY, bs.HeavyHitters()]
    outcome = apply(BuildSketch.Globally(sketches).with_exception_handling(), good + bad)
    assert outcome.only == [bs.Summary(memory="8KB").update(good), bs.HeavyHitters().update(good)]
    assert [element for element, _ in outcome.values(1)] == bad
    with pytest.raises(ValueError, match="counts would overflow"):
        apply(BuildSketch.Globally(sketches), good + bad[1:])


def windowed(element, timestamp):
    def build(pipeline):
        elements = pipeline | beam.Create([element])
        if timestamp is not None:
            elements = elements | beam.Map(TimestampedValue, timestamp)
        return elements | beam.WindowInto(FixedWindows(10)) | EstimateDistinct.Globally()

    return run(build)


def test_a_table_that_spans_windows_is_refused():
    assert windowed(pa.table({"item": ["a", "b"], "time": [10, 19.5]}), 12).only.value == 2
    with pytest.raises(ValueError, match=r"row 2 of a table: its time is outside the window \[10.0, 20.0\)"):
        windowed(pa.table({"item": ["a", "b"], "time": [10, 20]}), 12)


def test_a_single_events_window_is_its_elements_whatever_its_time():
    assert [(output.window, output.value.value) for output in windowed(bs.insert("a", time=99), 12).main] == [
        ((10, 20), 1)
    ]
    with pytest.raises(ValueError, match="this element has none"):
        windowed(bs.insert("a", time=99), None)


def test_session_windows_are_refused_when_the_pipeline_is_built():
    events = beam.Pipeline(runner="FnApiRunner") | beam.Create(["a"]) | beam.WindowInto(Sessions(10))
    with pytest.raises(ValueError, match="cannot take Sessions windows"):
        events | EstimateDistinct.Globally()


@pytest.mark.parametrize(
    ("variant", "saved", "message"),
    [
        ("Globally", [bs.Summary(memory="8KB", seed=1)], "seed=0.*seed=1"),
        ("Globally", [[SUMMARY, SUMMARY]], "an element of initial holds"),
        ("Globally", [b"bytes"], "cannot combine Summary.* with bytes"),
        (
            "Globally",
            [bs.Summary(memory="8KB").update([item]) for item in "ab"],
            "both hold events of shard 0",
        ),
        ("PerKey", [SUMMARY], r"\(key, sketch\) pairs"),
    ],
)
def test_initial_must_fit(variant, saved, message):
    def build(pipeline):
        initial = pipeline | "Saved" >> beam.Create(saved)
        return pipeline | beam.Create([]) | getattr(BuildSketch, variant)(SUMMARY, initial)

    with pytest.raises((TypeError, ValueError), match=message):
        run(build)


def test_initial_must_have_the_events_windows():
    pipeline = beam.Pipeline(runner="FnApiRunner")
    initial = pipeline | "Saved" >> beam.Create([SUMMARY])
    with pytest.raises(ValueError, match="same windows"):
        pipeline | beam.Create([]) | beam.WindowInto(FixedWindows(1)) | BuildSketch.Globally(SUMMARY, initial)
