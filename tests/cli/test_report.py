"""`report` and `sample`, from files to results."""

import csv
import gzip
import io
import json
import math
import os
import threading
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.formats.readers import parquet
from beam_sketches.store.files import load
from beam_sketches.store.scopes import Scope
from tests.cli.conftest import EVENTS, counts


def exactly(value):
    return {"value": value, "low": value, "high": value, "exact": True}


def test_the_json_report(cli):
    run = cli("report events.csv --json --moments 0,2,3 --top 2")
    entropy = -sum(n / 8 * math.log2(n / 8) for n in (5, 2, 1))
    assert run.result == {
        "events": 7,
        "insertions": 5,
        "forgets": 1,
        "contractions": 1,
        "deletions": 0,
        "distinct": exactly(3),
        "total": exactly(8),
        "entropy": exactly(pytest.approx(entropy)),
        "moments": {"0": exactly(3), "2": exactly(30), "3": exactly(134)},
        "top": [{"item": "a", **exactly(5)}, {"item": "c", **exactly(2)}],
    }
    assert run.err == ""


def test_the_text_report(cli):
    assert cli("report events.csv").out == (
        "7 events: 5 insertions, 1 forget, 1 contraction\n"
        "\n"
        "                 Estimate   95% interval\n"
        "Distinct items          3          exact\n"
        "Total count             8          exact\n"
        "Entropy (bits)   1.298795          exact\n"
        "Moment F2              30          exact\n"
        "\n"
        "Top items   Count   95% interval\n"
        "a               5          exact\n"
        "c               2          exact\n"
        "007             1          exact\n"
    )


def test_every_format_gives_the_local_sketches_and_the_same_report(cli, monkeypatch):
    monkeypatch.setattr(parquet, "PIECE_ROWS", 5000)
    assert cli("demo big.csv --events 20000").code == 0
    table = pyarrow.csv.read_csv("big.csv").drop_columns("region")
    pq.write_table(table, "big.parquet", row_group_size=5000)
    Path("big.jsonl").write_text("".join(json.dumps(row, default=str) + "\n" for row in table.to_pylist()))
    fields = [{"name": name, "type": "string"} for name in ("op", "item")]
    fields.append({"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}})
    with open("big.avro", "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Event", "fields": fields}, table.to_pylist())

    local = [family(memory="8KB", seed=3, shards=2).update(table) for family in (bs.Summary, bs.HeavyHitters)]
    reports = set()
    for kind in ("csv", "jsonl", "avro", "parquet"):
        reports.add(cli(f"report big.{kind} --memory 8KB --seed 3 --shards 2 --save saved.avro"))
        assert load("saved.avro") == {Scope(): local}
    assert len(reports) == 1
    assert not local[0].distinct().exact


def test_an_item_is_the_same_in_every_format_and_files_apply_in_the_order_given(cli):
    pq.write_table(pa.table({"item": [42, 7, 7]}), "z.parquet")
    Path("a.csv.gz").write_bytes(gzip.compress(b"op,item\nforget,42\n"))
    assert counts(cli("report z.parquet a.csv.gz --json").result) == {"7": 2}
    assert counts(cli("report a.csv.gz z.parquet --json").result) == {"7": 2, "42": 1}


def test_time_orders_the_events_and_row_order_breaks_ties(cli):
    Path("t.csv").write_text("time,op,item\n9,forget,a\n1,insert,a\n5,forget,b\n5,insert,b\n")
    assert counts(cli("report t.csv --json").result) == {"b": 1}
    assert counts(cli("report t.csv --json --time=").result) == {"a": 1, "b": 1}


def test_files_with_and_without_times_are_not_mixed(cli):
    Path("more.csv").write_text("op,item\nforget,a\n")
    cli("report events.csv more.csv").refused(1, "more.csv, line 2", "no times", "--time ''")


def test_standard_input(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(EVENTS.encode()))))
    assert counts(cli("report --json").result) == {"a": 5, "c": 2, "007": 1}
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"item,op\na,oops\n")))
    cli("report -").refused(1, "standard input, line 2")


def test_a_named_pipe(cli):
    os.mkfifo("pipe")
    writer = threading.Thread(target=Path("pipe").write_text, args=["a\nb\na\n"], daemon=True)
    writer.start()
    assert counts(cli("report pipe --json").result) == {"a": 2, "b": 1}


def test_an_empty_file(cli):
    Path("empty.csv").touch()
    run = cli("report empty.csv --json --exact --html page.html")
    assert (run.result["events"], run.result["distinct"], run.result["top"]) == (
        0,
        exactly(0) | {"truth": 0},
        [],
    )
    assert "empty.csv: the file is empty" in run.err
    assert cli("report empty.csv --window 1d --html page.html").out == "No events.\n"


def test_windows(cli):
    results = cli("report events.csv --window 1d --json").results
    assert [(result["start"], result["end"], counts(result)) for result in results] == [
        ("2024-03-01T00:00:00Z", "2024-03-02T00:00:00Z", {"a": 3, "b": 4, "c": 5}),
        ("2024-03-02T00:00:00Z", "2024-03-03T00:00:00Z", {"a": 2}),
        ("2024-03-04T00:00:00Z", "2024-03-05T00:00:00Z", {"007": 1}),
    ]


def test_running_results_cover_the_events_before_each_tick(cli):
    assert cli("report events.csv --every 1d --shards 3 --moments=").out.splitlines() == [
        "Before (UTC)   Events   Forgets   Distinct items   Total count   Entropy (bits)   Top item",
        "2024-03-02          3         0                3            12         1.554585   c (5)",
        "2024-03-03          5         1                2            10                1   a (5)",
        "2024-03-04          5         1                2            10                1   a (5)",
        "2024-03-05          7         1                3             8         1.298795   a (5)",
    ]


def test_groups(cli):
    results = cli("report events.csv --group site --json").results
    assert [(result["group"], counts(result)) for result in results] == [
        ("x", {"a": 3, "007": 1}),
        ("y", {"a": 2, "c": 2}),
    ]


def test_a_forget_with_no_group_is_remarked_on(cli):
    Path("t.csv").write_text("op,item,site\ninsert,a,x\nforget,a,\n")
    run = cli("report t.csv --group site --json")
    assert [(result["group"], counts(result)) for result in run.results] == [("", {}), ("x", {"a": 1})]
    assert "erases in no other group" in run.err


def test_too_many_running_results_are_refused(cli):
    cli("report events.csv --every 1ms").refused(1, "259,200,000 results", "line 2", "line 7")


HISTORY = """\
time,op,item,value
1,insert,a,1
2,insert,a,2
3,insert,a,4
4,insert,a,8
5,subtract,a,2
6,delete_suffix,a,4
7,insert,b,3
8,insert,b,1
9,delete_prefix,b,7
"""


def test_history(cli):
    Path("t.csv").write_text(HISTORY)
    result = cli("report t.csv --history --exact --json").result
    assert [(figure["item"], figure["value"], figure["truth"]) for figure in result["top"]] == [
        ("a", 5, 5),
        ("b", 1, 1),
    ]
    assert (result["deletions"], result["moments"]["2"]["value"]) == (2, 26)


def test_a_time_deletion_names_the_switch_and_is_no_bad_row(cli):
    Path("t.csv").write_text(HISTORY)
    cli("report t.csv --bad-rows bad.csv").refused(1, "t.csv, line 7", "--history")


@pytest.mark.parametrize("flag", ["--history", "--every=1d", "--window=1d"])
def test_flags_that_need_times(cli, flag):
    Path("t.csv").write_text("item\na\n")
    cli("report t.csv", flag).refused(1, "no column 'time'", "--time")


@pytest.mark.parametrize("flags", ["--every 1d --group site", "--window 2d"])
def test_exact_answers_agree_with_sketches_that_are_exact(cli, flags):
    Path("gone.txt").write_text("007\n")
    results = cli(
        f"report events.csv --exact --json --moments 0.5,2 --histogram --forget gone.txt {flags}"
    ).results
    assert len(results) > 1
    for result in results:
        figures = [result["distinct"], result["total"], result["entropy"], *result["moments"].values()]
        for figure in figures + result["top"] + result["histogram"]:
            assert figure["exact"]
            assert figure["truth"] == pytest.approx(figure["value"])


def test_exact_answers_beside_estimates(cli):
    Path("many.txt").write_text("".join(f"{n}\n" for n in range(5000)))
    (line,) = [
        line for line in cli("report many.txt --memory 4KB --exact").out.splitlines() if "Distinct" in line
    ]
    _, _, value, _, to, _, truth, error = line.split()
    assert (to, truth) == ("to", "5,000")
    assert float(error.rstrip("%")) == pytest.approx(int(value.replace(",", "")) / 50 - 100, abs=0.02)


def test_the_users_own_words(cli):
    Path("t.csv").write_text("who,what\nann,click\nbo,view\nann,Deleted\n")
    run = cli("report t.csv --item who --op what --forget-when deleted,erazed --json")
    assert counts(run.result) == {"bo": 1}
    assert "no row has the operation 'erazed'" in run.err
    assert "counted as insertions: click, view" in run.err


def test_a_bad_row_stops_the_run_even_in_a_later_file(cli):
    Path("more.csv").write_text("time,item,value\n1,a,1\n2,b,-4\n")
    cli("report events.csv more.csv").refused(1, "more.csv, line 3: count must be 0 or more", "--bad-rows")


def test_bad_rows_are_set_aside_as_inert_text(cli):
    Path("-t.csv").write_text('item,value\n=cmd(),x\na,2\n"\x1b[2J",-1\n')
    run = cli("report --bad-rows bad.csv -- -t.csv")
    assert run.out.startswith("1 event: ")
    assert run.out.endswith("2 bad rows left out\n")
    with open("bad.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["file"], row["row"], row["text"]) for row in rows] == [
        ("'-t.csv", "2", "'=cmd(),x"),
        ("'-t.csv", "4", '"\\x1b[2J",-1'),
    ]
    assert "'x' is not a number" in rows[0]["cause"]


def test_counts_that_overflow(cli):
    Path("t.csv").write_text(f"item,value\na,{2**62}\nb,{2**62}\n")
    run = cli("report t.csv")
    run.refused(1, "overflow")
    assert "while running" not in run.err


def test_sample_draws_what_the_local_sampler_draws(cli):
    table = pa.table({"item": [f"item{n % 40}" for n in range(100)]})
    pq.write_table(table, "t.parquet")
    local = bs.LpSampler(0.5, k=6, replacement=True, seed=5).update(table).sample()
    result = cli("sample t.parquet --p 0.5 -k 6 --replacement --seed 5 --json").result
    assert [(draw["item"], draw["value"], draw["probability"]) for draw in result["sample"]] == [
        (draw.item, draw.count.value, draw.probability) for draw in local
    ]


def test_sample_says_when_nothing_is_left(cli):
    Path("t.csv").write_text("op,item\ninsert,a\nforget,a\n")
    assert cli("sample t.csv --p 1").out.endswith("There is nothing to draw.\n")


def test_sample_refuses_a_contraction_with_its_place(cli):
    cli("sample events.csv --p 1").refused(1, "events.csv, line 7", "cannot take scale")


def test_beams_options_pass_through(cli):
    Path("scratch").mkdir()
    run = cli(
        "report --runner BundleBasedDirectRunner events.csv --temp_location=scratch --json --group site"
    )
    assert [counts(result) for result in run.results] == [{"a": 3, "007": 1}, {"a": 2, "c": 2}]
    assert list(Path("scratch").iterdir()) == []
