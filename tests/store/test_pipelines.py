"""`WriteSketches` with its modes and columns, beside the command."""

import os
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches import transforms as t
from beam_sketches.transforms.stored import saving
from tests.store.conftest import DAYS, S, files_in, history, log, stored
from tests.transforms.harness import apply, run

HEAD = "time,item,site,country"
MARCH_1 = 1740787200


def write(name, sketches=None, **options):
    sketches = sketches or [bs.Summary(), bs.HeavyHitters()]
    read = t.ReadEvents(name, group=["site", "country"], window="day")
    run(
        lambda p: (
            p
            | read
            | t.BuildSketch.PerKey(sketches)
            | t.WriteSketches(S, group=["site", "country"], **options)
        )
    )


def test_a_pipeline_and_the_command_append_to_one_store(cli):
    command = f"--group site,country {DAYS} --mode append"
    cli(f"report {log('a.csv', '03-01 a x NO', '03-01 a y NO', head=HEAD)} {command}")
    log("b.csv", "03-01 a x NO", "03-01 b x SE", "03-02 c x NO", head=HEAD)
    write("b.csv", mode="append", write_id="b")
    with pytest.warns(RuntimeWarning, match="already has the write 'b'"):
        write("b.csv", mode="append", write_id="b")
    assert cli(f"report {log('c.csv', '03-01 d x NO', head=HEAD)} {command}").code == 0
    assert stored() == {
        "03-01 x NO": {"a": 2, "d": 1},
        "03-01 x SE": {"b": 1},
        "03-01 y NO": {"a": 1},
        "03-02 x NO": {"c": 1},
    }
    assert [entry["write_id"] for entry in history(cli)] == [None, "b", None]
    assert not Path(f"{S}.pending").exists()


def test_appended_sketches_keep_their_size_and_the_command_goes_on(cli):
    for part in range(3):
        log(
            f"{part}.csv",
            *(f"03-01 u{part}-{number} s{number % 2 * number % 20} NO" for number in range(6000)),
            head=HEAD,
        )
    for part in "01":
        write(
            f"{part}.csv",
            [bs.Summary(memory="4KB"), bs.HeavyHitters(memory="4KB")],
            mode="append",
            write_id=part,
        )
    assert cli(f"report 2.csv --group site,country {DAYS} --mode append").code == 0
    summaries = [record.sketches[0] for record in bs.load(S)]
    assert {summary.memory for summary in summaries} == {4096}
    assert sum(summary.events for summary in summaries) == 18_000
    estimate = summaries[0].distinct(confidence=0.9999)
    assert not estimate.exact and estimate.low <= 9000 <= estimate.high


def test_with_no_mode_a_loss_is_warned_of(cli, recwarn):
    write(log("a.csv", "03-01 a x NO", "03-01 b x NO", head=HEAD))
    with pytest.warns(RuntimeWarning, match='had 2 events, and now has 1.*mode="append"'):
        write(log("b.csv", "03-01 c x NO", head=HEAD))
    write(log("b.csv", "03-01 c y NO", head=HEAD), mode="overwrite")
    assert not [warning for warning in recwarn if S in str(warning.message)]
    assert stored() == {"03-01 y NO": {"c": 1}}


def test_a_misfit_is_refused(cli, monkeypatch):
    write(log("a.csv", "03-01 a x NO", head=HEAD))
    before = files_in()
    other_seed = [bs.Summary(seed=7), bs.HeavyHitters(seed=7)]
    with pytest.raises(ValueError, match="seed=7"):
        write(log("b.csv", "03-02 a x NO", head=HEAD), other_seed, mode="overwrite")
    monkeypatch.setattr(saving, "as_record", None)
    with pytest.raises(ValueError, match="seed=7"):
        write("b.csv", other_seed, mode="append", write_id="b")
    assert files_in() == before and not Path(f"{S}.pending").exists()


def grouped_rows(*fields, **options):
    def build(pipeline):
        rows = [beam.Row(site="x", shop=shop, user=user) for shop, user in [(7, "a"), (7, "b"), (None, "c")]]
        events = (
            pipeline
            | beam.Create(rows).with_output_types(object)
            | beam.Map(TimestampedValue, MARCH_1)
            | beam.WindowInto(FixedWindows(86_400))
        )
        grouped = (
            beam.GroupBy(*fields)
            .aggregate_field("user", t.BuildSketch.CombineFn(bs.Summary()), "users")
            .aggregate_field("user", t.BuildSketch.CombineFn(bs.HeavyHitters()), "top")
        )
        return events | grouped | t.WriteSketches(S, **options)

    run(build)


def test_the_rows_of_group_by(cli):
    grouped_rows("site", "shop")
    assert [record.columns for record in bs.load(S)] == [
        {"site": "x", "shop": None},
        {"site": "x", "shop": 7},
    ]
    assert (
        cli(
            f"report {log('a.csv', '03-01 d x 7', head='time,item,site,shop')} --group site,shop {DAYS} "
            "--mode append"
        ).code
        == 0
    )
    grouped_rows("shop", "site", group="site,shop", mode="append", write_id="2")
    assert stored()["03-01 x 7"] == {"a": 2, "b": 2, "d": 1}


def test_rows_go_on_in_a_store_that_took_them_for_pairs(cli):
    apply(t.WriteSketches(S), [("x", bs.Summary())])
    apply(t.WriteSketches(S, mode="append", write_id="1"), [beam.Row(site="y", users=bs.Summary())])
    assert [record.columns for record in bs.load(S)] == [{"key": "x"}, {"key": "y"}]


@pytest.mark.parametrize(
    ("path", "options", "cause"),
    [
        (S, {"mode": "append"}, "needs text for write_id"),
        (S, {"write_id": "1"}, 'mode="append"'),
        (S, {"mode": "add"}, "not 'add'"),
        (S, {"group": ["a", "b"]}, "keys have 1 parts"),
        (S, {"group": [""]}, "names of the key's columns"),
        ("s.avro", {"mode": "overwrite"}, "Avro file"),
    ],
)
def test_options_that_cannot_work(cli, path, options, cause):
    with pytest.raises(ValueError, match=cause):
        apply(t.WriteSketches(path, **options), [("x", bs.Summary())])
    assert not os.path.exists(path)


def test_what_was_read_from_a_store_does_not_undo_another_job(cli):
    cli(f"report {log('a.csv', '03-01 a x NO', '03-01 b y NO', head=HEAD)} --group site {DAYS}")
    with pytest.raises(ValueError, match="by the part of it"):
        run(lambda p: p | t.ReadSketches(f"{S}/*.parquet", only=["x"]) | t.WriteSketches(S))
    with pytest.raises(ValueError, match="what ReadSketches reads from it"):
        run(lambda p: p | t.ReadSketches(S) | t.WriteSketches(S, mode="append", write_id="1"))

    def erasing_meanwhile(element):
        if element[0] == "y":
            bs.erase(S, forget=["a"])
        return element

    with pytest.raises(ValueError, match="another job has changed"):
        run(lambda p: p | t.ReadSketches(S) | beam.Map(erasing_meanwhile) | t.WriteSketches(S))
    assert stored() == {"03-01 x": {}, "03-01 y": {"b": 1}}
