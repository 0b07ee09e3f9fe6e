"""The table of --output, and `bs.report`."""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.results import figures

COLUMNS = ["start", "end", "measure", "item", "rank", "value", "low", "high", "exact"]
VISITS = {
    "time": [datetime(2025, 1, 31, 23, 30), *[datetime(2025, 2, 1, 0, 30)] * 3],
    "user": ["kim", "Kim", "lou", "max"],
    "country": ["NO", "NO", "NO", "SE"],
}
MONTHLY = {"item": "user", "group": "country", "window": "month", "time_zone": "Europe/Oslo"}


def distinct(table):
    return [row["value"] for row in table.to_pylist() if row["measure"] == "distinct"]


def test_each_format_has_one_row_for_each_figure(cli):
    flags = "--group site --window month --time-zone Asia/Tokyo --count a --top 1 --moments 0.5"
    for name in ("out.parquet", "out.csv", "out.jsonl"):
        assert cli(f"report events.csv {flags} --output {name}").code == 0
    table = pq.read_table("out.parquet")
    assert table.column_names == ["site", *COLUMNS] and table.schema.field("end").type.tz == "Asia/Tokyo"
    first = table.to_pylist()[:6]
    assert [(row["measure"], row["item"], row["rank"]) for row in first] == [
        *((name, None, None) for name in ("distinct", "total", "entropy", "moment_0.5")),
        ("top", "a", 1),
        ("count", "a", None),
    ]
    assert [*first[1].values()] == [
        "x",
        *(datetime(2024, m, 1, tzinfo=ZoneInfo("Asia/Tokyo")) for m in (3, 4)),
        "total",
        None,
        None,
        4,
        4,
        4,
        True,
    ]
    for frame in (
        pd.read_csv("out.csv"),
        pd.DataFrame(map(json.loads, Path("out.jsonl").read_text().splitlines())),
    ):
        assert list(frame) == table.column_names and frame["start"][0] == "2024-03-01T00:00:00+09:00"
        assert list(frame["value"]) == pytest.approx(table["value"].to_pylist()) and frame["exact"].all()


def test_samples_truths_and_files_have_columns_of_their_own(cli):
    Path("in.csv").write_text("item,value\na,1\n")
    cli("sample in.csv --p 1 --exact --output out.parquet")
    drawn = pq.read_table("out.parquet").to_pylist()[-1]
    assert (drawn["measure"], drawn["item"], drawn["probability"], drawn["truth"]) == ("sample", "a", 1, 1)
    for name in "ab":
        cli(f"report in.csv --group value --save {name}.avro")
    cli("query a.avro b.avro --output out.parquet")
    assert pq.read_schema("out.parquet").names == ["file", "group_value", *COLUMNS]
    cli("query a.avro b.avro --union all --output out.parquet")
    assert pq.read_schema("out.parquet").names == COLUMNS


def test_no_events_give_a_table_with_no_rows(cli):
    Path("in.csv").write_text("time,item,site\n")
    cli("report in.csv --group site --window day --output out.parquet")
    table = pq.read_table("out.parquet")
    assert (len(table), table.column_names) == (0, ["site", *COLUMNS])


def test_many_results_go_only_to_the_file(cli):
    Path("in.csv").write_text("item,site\n,0\n" + "".join(f"a,{n}\n" for n in range(1001)))
    done = cli("report in.csv --group site --skip-empty --output out.parquet")
    assert done.out == "" and "1,001 results are in out.parquet; 1 row with no item left out" in done.err
    assert distinct(pq.read_table("out.parquet")) == [1] * 1001


def test_users_text_stays_text(cli):
    items = ["=1+1", "@cmd", "+47 1", "-2+3", "-5", 'a";=b', "x\ny\x1b[0m", "ø"]
    pq.write_table(pa.table({"item": items, "=g": ["=g"] * len(items)}), "in.parquet")
    for name in ("out.csv", "out.jsonl"):
        cli(f"report in.parquet --group =g --output {name}")
    with open("out.csv", newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["measure"] == "top"]
    assert {row["item"] for row in rows} == {
        "'=1+1",
        "'@cmd",
        "'+47 1",
        "'-2+3",
        "-5",
        'a";=b',
        "x\\ny\\x1b[0m",
        "ø",
    }
    assert rows[0]["'=g"] == "'=g"
    assert {json.loads(line)["item"] for line in Path("out.jsonl").read_text().splitlines()} == {None, *items}


def test_the_file_appears_whole_or_not_at_all(cli, monkeypatch):
    def fail(file, *_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(figures, "write_csv", fail)
    cli("report events.csv --output out.csv --save s.avro").refused(1, "No space")
    assert Path("out.csv").read_text() == "old" and {path.name for path in Path().iterdir()} == {
        "events.csv",
        "out.csv",
    }
    cli("report events.csv --output out.xlsx").refused(2, ".parquet")
    cli("report events.csv --output events.csv").refused(2, "would overwrite an input")


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        lambda columns: pd.DataFrame(columns).set_index("time").assign(other=[1, "a", None, [2]]),
        pl.DataFrame,
        pa.table,
        lambda columns: pa.table(columns).to_reader(1),
        lambda _: Path("in.parquet"),
    ],
)
def test_one_call_gives_what_the_command_writes(cli, capsys, make):
    pq.write_table(pa.table(VISITS), "in.parquet")
    Path("erase.txt").write_text("KIM\n")
    flags = "--item user --group country --window month --time-zone Europe/Oslo --normalize case"
    cli(f"report in.parquet {flags} --forget erase.txt --output out.parquet")
    table = bs.report(make(VISITS), **MONTHLY, normalize="case", forget=["KIM"])
    assert table == pq.read_table("out.parquet") and distinct(table) == [0, 1, 1]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "requests",
    [
        {"forget": "erase.txt"},
        {"forget": ["erase.txt"]},
        {"forget": {"lou", 7}},
        {"forget": pd.Series(["lou"])},
        {"forget": pa.array(["lou"])},
        {"forget": pd.DataFrame({"ticket": [1], "who": ["lou"]}), "forget_column": "who"},
        {"forget": [("lou", "NO")], "item": ["user", "country"]},
    ],
)
def test_requests_in_any_form(cli, requests):
    Path("erase.txt").write_text("lou\n")
    assert distinct(bs.report(pa.table(VISITS), **{"item": "user"} | requests)) == [3]


def test_warnings_and_errors_name_keywords(cli):
    table = pa.table(VISITS)
    with pytest.warns(UserWarning, match=r'line 1\); normalize="case" erases'):
        bs.report(table, item="user", forget=["kim"])
    with pytest.warns(UserWarning, match="lists no item"):
        assert distinct(bs.report(table, item="user", forget=[], window=timedelta(days=7), combine=True)) == [
            4
        ]
    with pytest.raises(ValueError, match="^the table: there is no column 'item'.*with item="):
        bs.report(table)
    with pytest.raises(ValueError, match="window=: expected a duration"):
        bs.report(table, window="fortnight")
    with pytest.raises(TypeError, match="'zone'"):
        bs.report(table, zone="UTC")
    with pytest.raises(TypeError, match="files, a frame or an Arrow stream"):
        bs.report(7)
    assert distinct(bs.report(pd.DataFrame({"item": []}))) == [0]


def test_a_true_amount_of_nothing_is_a_double_like_the_others(cli):
    assert cli("report events.csv --unit 0.5 --exact --count nobody --output out.parquet").code == 0
    assert pq.read_table("out.parquet").to_pylist()[-1]["truth"] == 0
