"""Transforms take the user's dicts, rows and tables by the names of their fields."""

import pickle
import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime, timezone
from enum import Enum
from typing import Any
from uuid import UUID

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches.transforms import (
    BuildSketch,
    EstimateDistinct,
    EstimateMoment,
    FindHeavyHitters,
    ReadEvents,
    SampleLp,
)
from beam_sketches.transforms.common.beam_internals import HAVE_SCHEMAS
from tests.transforms.harness import apply, run

NAMES = {"item": "user_id", "op": "action", "time": "at", "value": "n", "forget_when": ["erased"]}
ROWS = [
    {"user_id": "ann", "action": "Erased", "at": "2024-03-02T00:00:00Z", "n": None},
    {"user_id": "ann", "action": "click", "at": "2024-03-01T10:00:00+01:00", "n": 5},
    {"user_id": "bob", "action": "view", "at": "2024-03-01 12:00", "n": 2},
]
HITTERS = bs.HeavyHitters(memory="64KB")


@dataclass
class Click:
    user_id: str
    action: str
    at: str
    n: int | None


def counts(top):
    return {item: count.value for item, count in top}


@pytest.mark.parametrize(
    "elements",
    [
        ROWS,
        [beam.Row(**row) for row in ROWS],
        [Click(**row) for row in ROWS],
        [pa.Table.from_pylist(ROWS)],
        [pd.DataFrame(ROWS)],
        [{name.replace("_", " ").title(): value for name, value in row.items()} for row in ROWS],
    ],
    ids=["dicts", "rows", "dataclasses", "table", "frame", "other spelling"],
)
def test_fields_give_the_bytes_that_a_files_columns_do(elements, tmp_path):
    pd.DataFrame(ROWS).to_csv(tmp_path / "rows.csv", index=False)

    def build(pipeline):
        return (
            pipeline | beam.Create(elements) | "Rows" >> BuildSketch.Globally(HITTERS, **NAMES),
            pipeline | ReadEvents(tmp_path / "rows.csv", **NAMES) | "File" >> BuildSketch.Globally(HITTERS),
        )

    outcome = run(build)
    assert outcome.values(0) == outcome.values(1) and counts(outcome.only.top()) == {"bob": 2}


def test_times_of_any_kind_and_unit_are_each_read_alone():
    moment = datetime(2024, 3, 1, tzinfo=timezone.utc)
    seconds = int(moment.timestamp())
    times = [moment, moment.date(), seconds, float(seconds), seconds * 1000, str(seconds), Timestamp(seconds)]
    outcome = apply(
        EstimateDistinct.Globally(item="u", time="t", every=1),
        [{"u": n, "t": t} for n, t in enumerate(times)],
    )
    assert [(output.tick, output.value.value) for output in outcome.main] == [(seconds + 1, len(times))]


class Action(Enum):
    BOUGHT, LEFT = 1, 2


def test_nested_fields_composite_items_and_enums():
    user = UUID(int=7)
    rows = [
        ("k", {"who": {"id": user}, "site": 1.0, "did": Action.BOUGHT, "seq": 1}),
        ("k", {"who": beam.Row(id=str(user)), "site": "1", "did": Action.BOUGHT, "seq": 2}),
        ("k", {"who": {"id": "a,b"}, "site": "c", "seq": 3}),
        ("k", {"who": {"id": "a"}, "site": "b,c", "seq": 4}),
        ("k", {"who": {"id": "a"}, "site": "b,c", "did": Action.LEFT, "seq": 5}),
    ]
    transform = FindHeavyHitters.PerKey(item=("who.id", "site"), op="did", forget_when="left")
    assert counts(apply(transform, rows).only[1]) == {(str(user), 1): 2, ("a,b", "c"): 1}


def test_a_dead_letter_is_the_original_element():
    bad = [
        {"user": None, "at": 1, "more": [1]},
        {"name": "a", "at": 1},
        {"user": "a"},
        {"user": "a", "at": "03/04/2024"},
        beam.Row(user=2.5, at=1, other="kept"),
        {"user": "a", "at": 1, "op": "explode"},
    ]
    transform = EstimateDistinct.Globally(item="user", time="at").with_exception_handling()
    outcome = apply(transform, [*bad, {"user": "good", "at": 1}])
    assert outcome.only.value == 1
    assert sorted(repr(element) for element, _ in outcome.values(1)) == sorted(map(repr, bad))
    messages = " ".join(message for _, (_, message, _) in outcome.values(1))
    assert "forget_when=" in messages and "time_format=" in messages and "--" not in messages


def test_a_bad_row_with_standard_fields_is_the_original_too():
    row = beam.Row(item="a", op="forget", note="no time")
    assert (
        apply(EstimateDistinct.Globally().with_exception_handling(), [row]).values(1)[0][0].note == row.note
    )


@pytest.mark.parametrize("element", [beam.Row(user="a", action="erased"), pa.table({"user": ["a"]})])
def test_a_named_field_that_a_schema_lacks_is_an_error(element):
    with pytest.raises(ValueError, match="'acton'.*Name one with op="):
        apply(EstimateDistinct.Globally(item="user", op="acton", forget_when="erased"), [element])


@pytest.mark.parametrize(
    ("options", "row", "warning"),
    [
        ({}, {"action": "Deleted"}, "rows whose 'action' is 'Deleted' count as insertions"),
        ({"op": "acton"}, {"action": "x"}, "no row of a bundle has the field 'acton'"),
        ({"op": "action", "forget_when": "erased"}, {"action": "erase"}, "'erase' is not in forget_when"),
        ({}, {"value": 30}, 'value="" counts each row once'),
        ({"op": "", "value": ""}, {"action": "deleted", "value": 30}, None),
        ({}, {"action": "click"}, None),
    ],
)
def test_operations_that_go_unapplied_get_a_warning(options, row, warning, caplog):
    assert apply(EstimateDistinct.Globally(item="user", **options), [{"user": "a"} | row]).only.value == 1
    said = [record.message for record in caplog.records if record.name == "beam_sketches"]
    assert [warning in message for message in said] == ([True] if warning else [])


with_schemas = pytest.mark.skipif(not HAVE_SCHEMAS, reason="this Beam has no schemas for dataclasses")


@with_schemas
def test_results_have_schemas():
    def build(pipeline):
        items = pipeline | beam.Create(["a"])
        estimates = items | EstimateDistinct.Globally()
        samples = items | SampleLp.Globally(1) | beam.FlatMap()
        assert [name for name, _ in named_fields_from_element_type(estimates.element_type)] == [*vars(one)]
        assert named_fields_from_element_type(samples.element_type)[2][0] == "probability"
        return (
            estimates | beam.Reshuffle(),
            samples | "Again" >> beam.Reshuffle(),
            estimates | beam.Select("value", "exact") | beam.Map(tuple),
        )

    one = bs.Estimate(1, 1, 1, True)
    outcome = run(build)
    assert [outcome.values(number) for number in range(3)] == [[one], [bs.Sample("a", one, 1.0)], [(1, True)]]


@with_schemas
def test_another_process_decodes_a_result_as_its_class():
    coder = beam.coders.registry.get_coder(bs.Estimate)
    program = (
        "import pickle, sys, beam_sketches.transforms\n"
        "coder, data = pickle.load(sys.stdin.buffer)\n"
        "print(repr(coder.decode(data)))"
    )
    sent = pickle.dumps((coder, coder.encode(bs.Estimate(2, 1, 3))))
    done = subprocess.run([sys.executable, "-c", program], input=sent, capture_output=True, check=True)
    assert done.stdout.startswith(b"Estimate(value=2, low=1, high=3,")


@with_schemas
def test_counts_stay_integers_through_beams_coder():
    coder = beam.coders.registry.get_coder(bs.Estimate)
    for numbers in (7, 7, 7), (7, 0, 2**52), (7.0, 6.5, 7.5), (0.5, 0.5, 0.5), (0.0, 0.0, float("inf")):
        back = coder.decode(coder.encode(bs.Estimate(*numbers)))
        assert repr((back.value, back.low, back.high)) == repr(numbers)
    assert repr(bs.Summary().update(["a", "b"]).entropy().value) == "1.0"


@with_schemas
def test_an_exact_figure_that_a_float_rounds_no_longer_says_that_it_is_exact():
    def build(pipeline):
        moment = pipeline | beam.Create([bs.insert("a", 2**31 + 1)]) | EstimateMoment.Globally(2)
        untyped = moment | beam.Map(lambda same: same).with_output_types(Any)
        return moment | beam.Reshuffle(), untyped | "Untyped" >> beam.Reshuffle()

    outcome, truth = run(build), (2**31 + 1) ** 2
    (as_row,), (untyped,) = outcome.values(0), outcome.values(1)
    assert as_row.low < truth < as_row.high and not as_row.exact
    assert (untyped.value, untyped.exact) == (truth, True)


def test_a_job_that_keeps_an_older_beams_coders_still_runs():
    def build(pipeline):
        return pipeline | beam.Create(["a"]) | EstimateDistinct.Globally() | beam.Reshuffle()

    assert run(build, flags=["--update_compatibility_version=2.70.0"]).only == bs.Estimate(1, 1, 1, True)
