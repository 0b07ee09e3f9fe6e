"""Rare bad files and flags, each of which the command refuses in one line that names the cause."""

import io
import json
import signal
import tarfile
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.cli import main
from beam_sketches.formats.cells import MAX_LINE
from beam_sketches.ingest.numbers import in_units
from beam_sketches.jobs.report.scratch import Scratch


def tar_archive(path):
    with tarfile.open(path, "w") as archive:
        archive.add("events.csv")


def duckdb_database(path):
    with duckdb.connect(path) as connection:
        connection.sql("CREATE TABLE events AS SELECT 'a' AS item")


def arrow_file(path):
    table = pa.table({"item": ["a"]})
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write_table(table)


def text(content):
    return lambda path: Path(path).write_text(content)


def messages(*records):
    return text("".join(json.dumps(record) + "\n" for record in records))


def columns(**values):
    return lambda path: pq.write_table(pa.table({"item": ["a"]} | values), path)


DEBEZIUM = "--format debezium --item id"
BAD_FILES = {
    "tar": (tar_archive, "", "a tar archive"),
    "duckdb": (duckdb_database, "", "a DuckDB database"),
    "controls": (text("a" + "\x01\x02" * 40 + "\n"), "--encoding utf-8", "is not text"),
    "deep": (text('[{"item": "a"},\n' + "[" * 100_000 + "]" * 100_001), "--format jsonl", "deep"),
    "long number": (text('[\n{"item": ' + "1" * 5000 + "}\n]"), "--format jsonl", "too long to read"),
    "zeek": (text("#separator ,\n#fields,ts,uid\n1,a\n"), "--format zeek --item uid", "a Zeek log has"),
    "w3c": (text("2025-01-01 00:00:00 a\n"), "--format w3c --item c-ip", "before any line #Fields:"),
    "feed in arrow": (arrow_file, DEBEZIUM, "is read from JSON, Parquet or Avro"),
    "no new row": (messages({"op": "c", "after": None, "source": {}}), DEBEZIUM, "line 1"),
    "no times": (messages({"op": "c", "after": {"id": 1}}), f"{DEBEZIUM} --window day", "have no times"),
    "bad time": (messages({"op": "c", "after": {"id": 1}, "source": {"ts_ms": 10**18}}), DEBEZIUM, "line 1"),
    "maxwell": (messages({"type": "insert", "table": "t"}), "--format maxwell --item id", "line 1"),
    "canal": (messages({"type": "INSERT", "table": "t"}), "--format canal --item id", "line 1"),
    "list of values": (columns(value=[[1]]), "", "must hold numbers"),
    "list of amounts": (columns(value=[[1]]), "--unit 0.01", "must hold numbers"),
    "infinite amount": (columns(value=[float("inf")]), "--unit 0.01", "row 1"),
    "list of times": (columns(time=[[1]]), "--time time", "must hold times"),
    "lists as parts": (columns(day=[[1]], hour=[[1]]), "--time day,hour", "the parts of a time"),
    "pattern": (
        text("time,item\n2025,a\n"),
        "--time time --time-format %d/%m/%Y",
        "does not match the pattern",
    ),
    "nanoseconds": (columns(item=pa.array([1], pa.timestamp("ns"))), "", "the item column"),
}


@pytest.mark.parametrize(("write", "flags", "cause"), BAD_FILES.values(), ids=BAD_FILES)
def test_a_bad_file(cli, write, flags, cause):
    write("input")
    cli(f"report input {flags}").refused(1, "input", cause)


@pytest.mark.long
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ("", "")])
def test_a_json_record_beyond_the_limit(cli, opening, closing):
    fields = ",\n".join(f'"k{number}": "{"x" * 100_000}"' for number in range(2 * MAX_LINE // 100_000))
    Path("in.json").write_text(f"{opening}\n{{\n{fields}\n}}\n{closing}")
    cli("report in.json").refused(1, "longer than the limit of 16 MB")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--forget-when gone --op=", "need an op column"),
        ("--forget-if deleted --op op", "takes the place of the op column"),
        ("--table orders", "only a change feed has tables"),
        ("--unit 0.01 --value=", "name their column with --value"),
        ("--normalize accents", "--normalize takes rules from"),
        ("--item item,site --count a", "an item's 2 parts"),
        ("--top 1.5", "a whole number"),
    ],
)
def test_flags_that_make_no_sense(cli, flags, cause):
    cli(f"report events.csv {flags}").refused(2, cause)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"decimal": ";"}, "the decimal mark is"),
        ({"negatives": "keep"}, "negatives can only be"),
        ({"item": [f"part{number}" for number in range(300)]}, "an item has at most"),
    ],
)
def test_keywords_that_no_flag_could_give(cli, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        bs.read("events.csv", **keywords)


def test_read_needs_files_and_single_columns(cli):
    with pytest.raises(ValueError, match="read needs at least one file"):
        bs.read([])
    with pytest.raises(TypeError, match="value takes the name of one field"):
        bs.read("events.csv", value=["a", "b"])


def test_a_terminal_is_no_input(cli, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stdin", Terminal())
    cli("report").refused(2, "needs a FILE, or events on standard input")


def test_a_request_with_no_item_stops_the_run_even_with_bad_rows(cli):
    Path("erase.csv").write_text("item,ticket\na,1\n,2\n")
    run = cli("report events.csv --forget erase.csv --bad-rows bad.csv --save s.avro")
    run.refused(1, "--forget: erase.csv, line 3")
    assert "--skip-empty" not in run.err and not Path("s.avro").exists()


def test_a_folder_that_cannot_be_written(cli, monkeypatch):
    monkeypatch.setattr("os.access", lambda *_: False)
    cli("report events.csv --output out.csv").refused(1, "cannot write out.csv: permission denied")


def test_workers_that_share_no_folder_give_no_empty_report(cli, monkeypatch):
    monkeypatch.setattr(Scratch, "records", lambda *_: iter(()))
    cli("report events.csv --runner FnApiRunner").refused(1, "did not come back", "--temp_location")


def test_sigterm_unwinds_with_the_shells_code(cli, monkeypatch):
    monkeypatch.setitem(main.COMMANDS, "report", lambda _: main._terminate(signal.SIGTERM, None))
    assert cli("report events.csv").code == 143


def test_not_a_number_is_no_amount():
    with pytest.raises(ValueError, match="is not an amount"):
        in_units(Decimal("NaN"), Decimal("0.01"))
