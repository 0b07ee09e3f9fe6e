"""`query` over several files and windows."""

import os
import shutil
from pathlib import Path

import pytest

import beam_sketches as bs
from tests.cli.conftest import counts


@pytest.fixture
def saved(cli):
    """The usual three days in march.avro, and one more in april.avro, by day and by site."""
    Path("april.csv").write_text("time,item,site\n2024-04-01,a,x\n2024-04-01,d,y\n")
    for events, name in (("events.csv", "march"), ("april.csv", "april")):
        assert cli(f"report {events} --window 1d --group site --save {name}.avro").code == 0


def outline(run):
    return [(r.get("group"), r["start"][5:10], r["end"][5:10], counts(r)) for r in run.results]


def test_union_over_time_groups_and_both(cli, saved):
    assert outline(cli("query march.avro april.avro --union time --json")) == [
        ("x", "03-01", "04-02", {"a": 4, "b": 4, "007": 1}),
        ("y", "03-01", "04-02", {"a": 2, "c": 5, "d": 1}),
    ]
    assert outline(cli("query *.avro --union groups --since 2024-03-02 --json")) == [
        (None, "03-02", "03-03", {"a": 2}),
        (None, "03-04", "03-05", {"007": 1}),
        (None, "04-01", "04-02", {"a": 1, "d": 1}),
    ]
    result = cli("query *.avro --union all --until 2024-03-03 --json").result
    assert (counts(result), result["total"]["value"], result["events"]) == ({"a": 5, "b": 4, "c": 5}, 14, 5)


def test_several_files_with_no_union_are_told_apart(cli, saved):
    results = cli("query april.avro march.avro --json").results
    assert [result["file"] for result in results] == ["march.avro"] * 6 + ["april.avro"] * 2
    assert "april.avro" in cli("query april.avro march.avro --html page.html").out


def test_a_window_that_is_cut_or_none_at_all_is_remarked_on(cli, saved):
    run = cli("query march.avro --since 2024-03-01T12:00Z --union all --json")
    assert run.result["start"].startswith("2024-03-02") and "2024-03-01T00:00:00Z to" in run.err
    run = cli("query march.avro --since 1800000000 --union all --json")
    assert run.results == [] and "no saved window" in run.err


def test_forgets_come_before_adding_and_the_union_is_saved(cli, saved):
    Path("gone.txt").write_text("007\n")
    run = cli("query *.avro --union all --forget gone.txt --save all.bin --json")
    assert "007" not in counts(run.result) and "on each" in run.err
    (record,) = bs.load("all.bin")
    assert record[:3] == (None, 1709251200, 1712016000) and record.sketches[0].distinct().value == 4
    assert b"007" not in Path("all.bin").read_bytes()
    assert cli("query all.bin --json").result == run.result
    cli("report april.csv --resume all.bin").refused(2, "no --window gives")


def test_the_same_file_twice_is_an_error_under_any_name(cli, saved):
    os.link("march.avro", "link.avro")
    cli("query march.avro ./march.avro --union all").refused(2, "march.avro again", "count twice")
    cli("query march.avro *.avro --union all").refused(2, "count twice")
    cli("query march.avro link.avro --union time").refused(2, "link.avro is march.avro again")
    shutil.copy("april.avro", "copy.avro")
    assert "both cover 2024-04-01" in cli("query april.avro copy.avro --union all").err
    cli("query april.avro copy.avro --save both.bin").refused(2, "needs --union")


@pytest.mark.parametrize(
    ("line", "code", "phrase"),
    [
        ("march.avro --since soon", 2, "a time such as"),
        ("march.avro --since 2024-03-02 --until 2024-03-01", 2, "before --until"),
        ("march.avro --since 2024-03-02 --save march.avro", 2, "would overwrite"),
        ("march.avro april.avro --union all --save april.avro", 2, "would overwrite"),
        ("plain.bin --since 2024-03-02", 2, "without --window"),
        ("plain.bin march.avro --union all", 1, "groups or windows"),
        ("plain.bin seeded.bin --union all", 1, "cannot add up plain.bin, seeded.bin: "),
        ("plain.bin nowhere.avro", 1, "no such file"),
    ],
)
def test_mistakes(cli, saved, line, code, phrase):
    cli("report events.csv --save plain.bin")
    cli("report events.csv --seed 1 --save seeded.bin")
    cli(f"query {line}").refused(code, phrase)
