"""The Parquet store from the command line, and unions that would count a span twice."""

import os
import shutil
from datetime import date, datetime, timezone
from decimal import Decimal
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.model.errors import InputError
from beam_sketches.store import files, table
from tests.cli.conftest import counts

DAYS = "--group site --window day"
FIXTURES = Path(__file__).parent.parent / "fixtures" / "files"


def log(name, *rows):
    Path(name).write_text("time,site,item\n" + "".join(f"2025-05-{row}\n" for row in rows))


def contents(cli, path="s.parquet"):
    return [(one["start"][8:10], one["group"], *counts(one)) for one in cli(f"query {path} --json").results]


@pytest.fixture
def stored(cli):
    log("first.csv", "01,x,kim", "01,y,lou", "02,x,kim", "02,y,max", "03,x,kim")
    Path("erase.txt").write_text("kim\n")
    assert cli(f"report first.csv {DAYS} --save s.parquet").code == 0
    return contents(cli)


@pytest.mark.parametrize("flags", ["", "--group site", "--window day", DAYS, f"{DAYS} --runner FnApiRunner"])
def test_a_table_holds_what_the_avro_file_does(cli, flags):
    for name in ("s.avro", "s.parquet"):
        cli(f"report events.csv {flags} --unit 0.5 --time-zone Asia/Tokyo --save {name}")
        cli(f"report events.csv {flags} --resume {name} --save {name}")
    assert bs.load("s.parquet") == bs.load("s.avro") and cli("query s.parquet") == cli("query s.avro")
    assert Path("s.parquet").is_dir() == ("--window" in flags)
    cli("query s.parquet --save again.avro")
    assert Path("again.avro").read_bytes() == Path("s.avro").read_bytes()


def test_others_open_it_without_our_package(cli, stored):
    rows = duckdb.sql("SELECT site, octet_length(summary) > 0 FROM 's.parquet/*.parquet'").fetchall()
    frame = pl.read_parquet("s.parquet")
    assert (
        frame.columns == ["site", "start", "end", "summary", "heavy_hitters"] and len(rows) == len(frame) == 5
    )
    assert frame["end"][0] == datetime(2025, 5, 2, tzinfo=timezone.utc)


def test_a_table_that_sql_made_is_read_by_its_bytes(cli, stored):
    duckdb.sql("COPY (FROM 's.parquet/*.parquet' WHERE site = 'y') TO 'some.bin' (FORMAT parquet)")
    assert contents(cli, "some.bin") == [one for one in stored if one[1] == "y"]
    assert "says nothing of a time zone" in cli("query some.bin").err
    pq.write_table(pa.table({"item": ["a"]}), "events.parquet")
    cli("query events.parquet").refused(1, "holds no saved sketches")


@pytest.mark.parametrize("one_file", [False, True])
def test_running_a_day_again_replaces_it(cli, stored, one_file):
    if one_file:
        pq.write_table(pq.read_table("s.parquet"), "one.tmp")
        shutil.rmtree("s.parquet")
        os.rename("one.tmp", "s.parquet")
    log("again.csv", "02,x,ned", "04,x,ned")
    log("none.csv")
    for name in ("again.csv", "none.csv"):
        assert cli(f"report {name} {DAYS} --save s.parquet").code == 0
        assert contents(cli) == [*stored[:2], ("02", "x", "ned"), stored[-1], ("04", "x", "ned")]
    assert Path("s.parquet").is_file() == one_file and not Path("s.parquet.pending").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (f"{DAYS} --normalize case", "--normalize case"),
        ("--window day", "columns"),
        ("--group site", "no windows"),
    ],
)
def test_a_store_takes_only_sketches_like_its_own(cli, stored, flags, cause):
    log("later.csv", "09,x,ned")
    done = cli(f"report later.csv {flags} --save s.parquet")
    assert (done.code, cause in done.err, contents(cli)) == (1, True, stored)
    assert not Path("s.parquet.pending").exists()


def test_an_empty_store(cli):
    log("none.csv")
    cli(f"report none.csv {DAYS} --save s.parquet")
    assert (cli("query s.parquet").out, bs.load("s.parquet"), len(pl.read_parquet("s.parquet"))) == (
        "No events.\n",
        [],
        0,
    )
    log("one.csv", "01,x,kim")
    cli(f"report one.csv {DAYS} --save s.parquet")
    assert sorted(os.listdir("s.parquet"))[1:] == ["_history.parquet"] and len(contents(cli)) == 1
    cli("query nowhere.parquet").refused(1, "no such file")


@pytest.mark.parametrize(
    "values",
    [
        [7, None],
        [1.5, 2.0],
        [True, False],
        [date(2025, 1, 2)],
        [datetime(2025, 1, 2, 3, tzinfo=timezone.utc)],
        [Decimal("1.50")],
        ["007", ""],
    ],
)
def test_groups_keep_their_types(cli, values):
    pq.write_table(pa.table({"g": values, "start": values, "item": ["a"] * len(values)}), "in.parquet")
    cli("report in.parquet --group g,start --save s.parquet --output out.parquet")
    for name in ("s.parquet", "out.parquet"):
        found = pq.read_table(name)
        assert {*found["g"].to_pylist()} == {*found["group_start"].to_pylist()} == {*values}
    assert [record.group for record in bs.load("s.parquet", only=[(values[0],) * 2])] == [(values[0],) * 2]


def test_groups_of_several_types_are_text(cli):
    pq.write_table(pa.table({"g": [7], "item": ["a"]}), "a.parquet")
    Path("b.csv").write_text("g,item\n007,a\n")
    cli("report a.parquet b.csv --group g --save s.parquet")
    assert [record.group for record in bs.load("s.parquet")] == ["007", "7"]


def test_a_question_reads_only_its_days_and_groups(cli, monkeypatch):
    monkeypatch.setattr(table, "_ROW_GROUP_ROWS", 2)
    log("in.csv", *(f"0{day},s{site},kim" for day in (1, 2, 3) for site in range(10)))
    cli(f"report in.csv {DAYS} --save s.parquet")
    max(Path("s.parquet").glob("2025*")).write_bytes(b"PAR1 damaged")
    read, original = [], pq.ParquetFile.read_row_group
    monkeypatch.setattr(
        pq.ParquetFile,
        "read_row_group",
        lambda *given, **more: read.append(given[1]) or original(*given, **more),
    )
    assert contents(cli, "s.parquet --until 2025-05-03 --only s5") == [
        ("01", "s5", "kim"),
        ("02", "s5", "kim"),
    ]
    assert read == [2, 2] * 2  # in each of two files: the row group's scopes, and then its sketches
    assert "no saved window" in cli("query s.parquet --until 2025-05-03 --only nowhere").err
    cli("query s.parquet").refused(1, "2025-05-03T000000Z_", "damaged")


def test_erasing_in_place_is_all_or_nothing_wherever_it_stops(cli, stored, monkeypatch):
    """The process dies at each step on the disk in turn: that step and all after it fail."""
    erased, seen = [one[:2] if "kim" in one else one for one in stored], set()
    shutil.copytree("s.parquet", "copy")
    for last in range(100):
        steps = iter(range(1000))

        def dying(original, last=last, steps=steps):
            def step(*arguments, **options):
                if next(steps) >= last:
                    raise OSError(5, "the machine is gone")
                return original(*arguments, **options)

            return step

        with monkeypatch.context() as patch:
            for name in ("replace", "remove", "unlink", "rmdir", "mkdir", "fsync"):
                patch.setattr(os, name, dying(getattr(os, name)))
            code = cli("query s.parquet --forget erase.txt --save s.parquet").code
        assert (now := contents(cli)) in ((erased,) if code == 0 else (stored, erased)) and len(
            pl.read_parquet("s.parquet")
        ) == 5
        seen.add((code, now == erased))
        assert (
            cli("query s.parquet --forget erase.txt --save s.parquet").code == 0 and contents(cli) == erased
        )
        assert not any(b"kim" in path.read_bytes() for path in Path().glob("s.parquet*/*"))
        if code == 0:
            break
        shutil.copytree("copy", "s.parquet", dirs_exist_ok=True)
    assert seen == {(1, False), (1, True), (0, True)}


def test_a_reader_that_a_write_overtakes_stops(cli, stored):
    parts = files.files_in("s.parquet")
    cli("query s.parquet --forget erase.txt --save s.parquet")
    with pytest.raises(InputError, match="another job replaced the file"), files.reading(parts[0]):
        pass


def test_a_newer_store_says_to_upgrade(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(table, "VERSION", 2)
        cli("report events.csv --save s.parquet")
    cli("query s.parquet").refused(1, "version 2", "upgrade")


def test_a_store_of_version_1_opens_with_the_write_that_a_crash_left(cli):
    """Its second day was run again with "ned", and the process died once the journal was written."""
    assert contents(cli, FIXTURES / "store-v1.parquet") == [("01", "7", "kim"), ("02", "7", "ned")]
    assert [record.group for record in bs.load(FIXTURES / "store-v1.parquet")] == [7, 7]


@pytest.mark.parametrize("suffix", ["avro", "parquet"])
def test_a_day_in_two_files(cli, suffix):
    log("a.csv", "01,x,kim", "02,x,kim", "02,y,lou")
    log("b.csv", "02,x,kim", "02,x,max")
    for name in "ab":
        cli(f"report {name}.csv {DAYS} --save {name}.{suffix}")
    twice, once = (cli(f"query [ab].{suffix} --union all --json {flag}") for flag in ("", "--keep-last"))
    assert (
        f"a.{suffix} and b.{suffix} both cover 2025-05-02T00:00:00Z to" in twice.err
        and "--keep-last" in twice.err
    )
    assert (twice.result["total"]["value"], once.result["total"]["value"], once.err) == (5, 4, "")
    assert cli(f"query [ab].{suffix} --union time --only y").err == ""


def test_days_beside_their_own_roll_up(cli, stored):
    cli("query s.parquet --union time --save all.avro")
    assert "both cover" in cli("query s.parquet all.avro --union all").err
    for order in ("s.parquet all.avro", "all.avro s.parquet"):
        assert cli(f"query {order} --union all --keep-last --json").result["total"]["value"] == 5
    log("b.csv", "02,x,max")
    cli(f"report b.csv {DAYS} --save b.avro")
    partly = cli("query all.avro b.avro --union all --keep-last --json")
    assert partly.result["total"]["value"] == 6 and "choose windows that do not overlap" in partly.err


def test_sketches_of_another_column_get_a_warning(cli, stored):
    log("later.csv", "09,x,ned")
    cli(f"report later.csv {DAYS} --item site --save sites.avro")
    for command in (
        "query s.parquet sites.avro --union all",
        f"report later.csv {DAYS} --item site --resume s.parquet",
        f"report later.csv {DAYS} --item site --save s.parquet",
    ):
        assert "column 'item' are put together with those of the column 'site'" in cli(command).err


def test_a_union_can_be_thinned_and_is_added_in_stages(cli, monkeypatch):
    monkeypatch.setattr("beam_sketches.sketches.union.HELD_BYTES", 10_000)
    log("in.csv", *(f"{n % 20 + 1:02},x,u{n}" for n in range(5000)))
    cli(f"report in.csv {DAYS} --save s.parquet")
    assert cli("query s.parquet --union time --json").result["distinct"] == vars(
        bs.Estimate(5000, 5000, 5000, True)
    )
    assert not cli("query s.parquet --union time --memory 8KB --save m.avro --json").result["distinct"][
        "exact"
    ]
    assert bs.load("m.avro")[0].sketches[0].memory == 8192
