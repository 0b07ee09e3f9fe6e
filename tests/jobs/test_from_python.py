"""`bs.report` and `bs.query` call the jobs, and give the table that the command writes."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import fields
from datetime import date, datetime, timezone
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.cli.arguments import _parsers, flags_of
from beam_sketches.jobs.spec import QuerySpec, ReportSpec, SampleSpec, flag_name

ROOT = Path(__file__).parents[2]
VISITS = {"time": [1_740_000_000, 1_740_000_001, 1_740_100_000], "item": ["ann", "bob", "ann"]}


def figure(table, measure):
    return [row["value"] for row in table.to_pylist() if row["measure"] == measure]


@pytest.fixture
def days(cli):
    assert (
        cli("report events.csv --group site --window day --time-zone Asia/Tokyo --save days.parquet").code
        == 0
    )


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--union time --memory 64KB", {"union": "time", "memory": "64KB"}),
        ("--union all --moments 0.5,3 --top 1", {"union": "all", "moments": [0.5, 3], "top": 1}),
        ("--only x --count a --count c", {"only": ["x"], "count": ["a", "c"]}),
        ("--only y --histogram --heavy 0.5", {"only": "y", "histogram": True, "heavy": 0.5}),
        ("--since 2024-03-02", {"since": date(2024, 3, 2), "until": None}),
        ("--until 2024-03-01T15:00Z", {"until": datetime(2024, 3, 1, 15, tzinfo=timezone.utc)}),
    ],
)
def test_query_gives_what_the_command_writes(cli, days, capsys, flags, keywords):
    assert cli(f"query days.parquet {flags} --output out.parquet").code == 0
    table = bs.query(Path("days.parquet"), **keywords)
    assert len(table) > 0 and table == pq.read_table("out.parquet")
    assert capsys.readouterr() == ("", "")


def test_query_erases_and_writes_its_files(days):
    outputs = {"save": "days.parquet", "receipt": "done.csv", "html": "page.html", "output": "out.parquet"}
    table = bs.query("days.parquet", forget=["a", "nobody"], **outputs)
    assert table == pq.read_table("out.parquet") == bs.query("days.parquet")
    assert "a" not in table["item"].to_pylist() and "c" in table["item"].to_pylist()
    assert Path("done.csv").read_text().splitlines() == ["line,matched", '1,"yes"', '2,"no"']
    assert "<svg" in Path("page.html").read_text()


def test_query_takes_groups_in_their_own_types(cli):
    bs.report(pa.table({"item": ["a", "b"], "shop": [7, 8]}), group="shop", save="shops.parquet")
    assert set(bs.query("shops.parquet", only=[8])["shop"].to_pylist()) == {8}


def test_querys_warnings_and_errors_name_keywords(days):
    with pytest.warns(UserWarning, match="days.parquet is unchanged; add save="):
        bs.query("days.parquet", forget=["a"])
    with pytest.warns(UserWarning, match="no saved window is of a group of only="):
        assert len(bs.query("days.parquet", only=[])) == 0
    with pytest.raises(ValueError, match="union= takes one of time, groups, all, not 'days'"):
        bs.query("days.parquet", union="days")
    with pytest.raises(ValueError, match="since=: expected a time"):
        bs.query("days.parquet", since="soon")
    with pytest.raises(ValueError, match="receipt= is about the requests"):
        bs.query("days.parquet", receipt="done.csv")
    with pytest.raises(TypeError, match=r"query\(\) got an unexpected keyword argument 'json'"):
        bs.query("days.parquet", json=True)
    with pytest.raises(TypeError, match="takes a path"):
        bs.query(pa.table(VISITS))


@pytest.mark.parametrize("spec", [ReportSpec, QuerySpec])
def test_every_flag_is_a_field_of_the_spec(spec):
    flags = set(flags_of(_parsers()[1][spec.command])) - {"-h", "--help", "--json"}
    names = {field.name for field in fields(spec)} - {"files", "beam", "warn_of_bad_rows"}
    assert flags == set(map(flag_name, names))


def test_every_flag_of_sample_is_a_field_too():
    flags = set(flags_of(_parsers()[1]["sample"])) - {"-h", "--help", "--json"}
    assert {flag.lstrip("-").replace("-", "_") for flag in flags} <= {f.name for f in fields(SampleSpec)}


def test_the_command_line_is_never_loaded(cli):
    script = (
        "import sys, beam_sketches as bs\n"
        "bs.report('events.csv', save='s.avro', html='page.html', output='out.csv')\n"
        "bs.query('s.avro', forget=['a'], save='s.avro', html='page.html')\n"
        "print([name for name in sys.modules if name.startswith(('beam_sketches.cli', 'apache_beam'))])"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.fixture
def temporary_files(tmp_path, monkeypatch):
    """The files that temporary directories held when they were removed."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    seen = []
    cleanup = shutil.rmtree

    def recording(directory, **options):
        seen.extend(path for path in folder.rglob("*") if path.is_file())
        cleanup(directory, **options)

    monkeypatch.setattr(shutil, "rmtree", recording)
    return seen


@pytest.mark.parametrize("combine", [False, True])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_a_frame_needs_no_temporary_file(temporary_files, make, combine):
    table = bs.report(make(VISITS), forget=make({"item": ["bob"]}), combine=combine, exact=True)
    assert figure(table, "total") == [2] and temporary_files == []


def test_a_stream_is_held_on_disk_and_not_in_memory(temporary_files):
    table = bs.report(duckdb.sql("SELECT range % 3 AS item FROM range(10)"))
    assert figure(table, "distinct") == [3]
    assert len(set(temporary_files)) == 1
    assert not any(path.exists() for path in temporary_files)


def test_a_frame_is_not_read_as_a_change_feed():
    with pytest.raises(ValueError, match="^the table: a feed of debezium is read from"):
        bs.report(pa.table(VISITS), format="debezium", item="item")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"forget": ["a", ("b", "c")]}, "the same number of parts"),
        ({"forget": ["a", 2.5]}, "forget=: request 2"),
        ({"window": "day", "every": "day"}, "every=: not allowed with argument window="),
        ({"deletes": "drop"}, "drop"),
        ({"format": "xls"}, "xls"),
    ],
)
def test_keywords_that_make_no_sense(keywords, message):
    with pytest.raises(ValueError, match=message):
        bs.report(pa.table(VISITS), **keywords)
