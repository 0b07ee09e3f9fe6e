"""Rare mistakes in calls of the sketches and the transforms."""

import json

import apache_beam as beam
import duckdb
import pandas as pd
import pytest

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.transforms import rows
from tests.transforms.harness import run


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bs.contraction(min, "name"), "takes a name and a function"),
        (lambda: bs.Summary().update([()]), "a composite item has from 1 to"),
        (lambda: bs.insert(pd.Timestamp(1)), "is not"),
        (lambda: bs.Summary().update(["a"]).moment("2"), "must be a number"),
        (lambda: bs.StableSketch(0.01, memory="8KB").update(range(5000)).norm(), "too large for a float"),
        (lambda: transforms.CalendarWindows(60), "FixedWindows takes seconds"),
        (lambda: transforms.EraseFromSketches("ann"), r"such as \['ann'\]"),
    ],
)
def test_a_call_is_refused(call, cause):
    with pytest.raises((TypeError, ValueError, OverflowError), match=cause):
        call()


def test_a_union_of_samplers_needs_room():
    parts = [bs.LpSampler(1, memory="16KB").update(range(first, first + 20_000)) for first in (0, 20_000)]
    with pytest.raises(ValueError, match="a union of overflowed LpSamplers needs"):
        bs.union(parts, memory=1200)


def test_a_contraction_that_dips_only_at_an_items_count_changes_nothing():
    sketch = bs.Summary().update([bs.insert("a", 123_457)])
    folding = bs.contraction("folding", lambda count: count - 2 if count == 123_457 else count)
    with pytest.raises(ValueError, match="Summary needs a contraction that never"):
        sketch.update([bs.contract("a", folding)])
    assert sketch.total().value == 123_457


def test_a_stream_refuses_a_second_snapshot_of_live_rows():
    messages = [
        json.dumps({"op": "r", "after": {"id": 1}, "source": {"ts_ms": 1, "lsn": lsn, "snapshot": "true"}})
        for lsn in (10, 20)
    ]
    parse = transforms.ParseChanges("debezium", item="id", deletes="retract")
    with pytest.raises(Exception, match="snapshotted again"):
        run(lambda pipeline: pipeline | beam.Create(messages, reshuffle=False) | parse)


def test_sql_names_the_families():
    with duckdb.connect() as connection:
        bs.register_sql(connection)
        with pytest.raises(duckdb.Error, match="the family is one of summary"):
            connection.sql("SELECT bs_sketch(['a'], family := 'hll')").fetchall()


@pytest.fixture
def pipeline():
    return beam.Pipeline("FnApiRunner", argv=[])


def test_options_that_do_not_go_together(pipeline):
    events = pipeline | "Events" >> beam.Create(["a"])
    earlier = pipeline | "Earlier" >> beam.Create([bs.Summary()])
    with pytest.raises(ValueError, match="need the transform's PerKey form"):
        _ = events | transforms.EstimateDistinct.Globally(expire_after=60)
    with pytest.raises(ValueError, match="retain cannot continue from initial"):
        _ = events | transforms.BuildSketch.Globally(bs.Summary(), earlier, every=1, retain=2)


def test_a_stream_cannot_be_saved_or_be_the_requests(pipeline, tmp_path):
    stream = pipeline | beam.Create([bs.Summary()])
    stream.is_bounded = False
    with pytest.raises(ValueError, match="so they must be bounded"):
        transforms.EraseFromSketches(stream)
    with pytest.raises(ValueError, match="it needs bounded input"):
        _ = stream | transforms.WriteSketches(tmp_path / "s.avro")


def test_yaml_inputs_and_error_handling(pipeline):
    events = pipeline | beam.Create([beam.Row(user="a")])
    with pytest.raises(ValueError, match="under that name, erasures"):
        _ = {"clicks": events, "views": events} | "Two" >> rows.estimate_distinct(item="user")
    with pytest.raises(ValueError, match="error_handling takes one setting"):
        _ = events | "Other" >> rows.estimate_distinct(item="user", error_handling={"threshold": "1"})


def test_elements_with_and_without_keys_are_not_saved_together(tmp_path):
    elements = [bs.Summary(), ("north", bs.Summary())]
    with pytest.raises(Exception, match="both with keys and without"):
        run(lambda pipeline: pipeline | beam.Create(elements) | transforms.WriteSketches(tmp_path / "s.avro"))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (("north", bs.Summary()), bs.Summary(), "in whether it has groups or windows"),
        ((7, bs.Summary()), ("north", bs.Summary()), "its keys have other types"),
    ],
)
def test_unlike_files_are_not_read_together(tmp_path, first, second, cause):
    for name, element in (("a.avro", first), ("b.avro", second)):
        with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
            _ = pipeline | beam.Create([element]) | transforms.WriteSketches(tmp_path / name)
    with pytest.raises(Exception, match=cause):
        run(lambda pipeline: pipeline | transforms.ReadSketches(tmp_path / "*.avro"))


def test_two_earlier_sketches_of_one_key_are_refused_when_combining():
    def build(pipeline):
        earlier = pipeline | "Earlier" >> beam.Create(
            [bs.Summary().update(["a"]), bs.Summary().update(["b"])]
        )
        events = pipeline | beam.Create(["c"])
        return events | transforms.BuildSketch.Globally(bs.Summary(), earlier, combine=True)

    with pytest.raises(Exception, match="two elements of initial"):
        run(build)


def test_one_wild_time_does_not_flood_a_pipeline_with_results():
    events = [bs.insert("a", time=1), bs.insert("a", time=2_000_000_000)]
    with pytest.raises(Exception, match="results between the times"):
        run(lambda pipeline: pipeline | beam.Create(events) | transforms.EstimateDistinct.Globally(every=1))


def test_a_table_is_not_counted_in_another_unit_than_it_was_read_in(cli):
    (table,) = bs.read("events.csv", unit="0.5")
    with pytest.raises(Exception, match="was read with unit=0.5"):
        run(
            lambda pipeline: (
                pipeline | beam.Create([table]) | transforms.EstimateDistinct.Globally(unit="0.1")
            )
        )
