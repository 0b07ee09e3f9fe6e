"""Appending to a store and overwriting it, from the command."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.jobs.report import new_files, run
from beam_sketches.store import folder
from tests.formats.bucket import Bucket
from tests.store.conftest import DAYS, S, files_in, history, log, stored

APPEND = f"{DAYS} --mode append"
OVERWRITE = f"{DAYS} --mode overwrite"
SITES = "time,item,site"
FIXTURES = Path(__file__).parent.parent / "fixtures" / "files"
WAYS = ["", "--combine", pytest.param("--runner FnApiRunner", marks=pytest.mark.long)]


def distinct(cli):
    return [result["distinct"]["value"] for result in cli(f"query {S} --json").results]


@pytest.fixture
def late_row(cli):
    log("first.csv", *(f"03-01 u{number}" for number in range(100)))
    log("second.csv", "03-02 a", "03-01T23:00 late")
    assert cli(f"report first.csv {DAYS}").err == ""


def test_a_late_row_with_no_mode_is_warned_of(cli, late_row):
    done = cli(f"report second.csv {DAYS}")
    assert "2025-03-01T00:00:00Z to 2025-03-02T00:00:00Z had 100 events, and now has 1" in done.err
    assert "--mode append" in done.err and "--mode overwrite" in done.err
    assert distinct(cli) == [1, 1]
    assert cli(f"report first.csv second.csv {DAYS}").err == ""


@pytest.mark.parametrize("way", WAYS)
def test_a_late_row_is_appended_once(cli, late_row, way):
    assert cli(f"report second.csv {APPEND} {way}").code == 0
    before = files_in()
    shutil.copy("second.csv", "renamed.csv")
    again = cli(f"report first.csv second.csv renamed.csv {APPEND} {way}")
    assert (again.code, "already has 3 files" in again.err, files_in()) == (0, True, before)
    assert distinct(cli) == [101, 1]


def test_utc_files_make_local_days(cli):
    for day in (1, 2, 3):
        log(f"{day}.csv", *(f"03-0{day}T{hour:02}:00Z u{day}-{hour}" for hour in range(24)))
        assert cli(f"report {day}.csv --time-zone America/New_York {APPEND}").err == ""
    assert distinct(cli) == [5, 24, 24, 19]


def test_two_sites_of_one_day(cli):
    log("x.csv", "03-01 a x", head=SITES)
    log("y.csv", "03-01 b y", head=SITES)
    cli(f"report x.csv --group site {DAYS}")
    assert "had 1 event in 1 group, and now has 1 in 1" in cli(f"report y.csv --group site {DAYS}").err
    cli(f"report {log('z.csv', '03-01 c z', head=SITES)} --group site {APPEND}")
    assert stored() == {"03-01 y": {"b": 1}, "03-01 z": {"c": 1}}


rows = st.tuples(
    st.integers(1, 3), st.sampled_from("xy"), st.integers(0, 5), st.sampled_from(["", "", "forget"])
)


@settings(
    max_examples=12,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.lists(rows, max_size=12), min_size=1, max_size=3), st.booleans())
def test_appends_give_the_bytes_of_one_run(cli, files, windowed):
    for path in (S, "all.parquet"):
        shutil.rmtree(path, ignore_errors=True)
    flags = "--group site" + " --window day" * windowed
    names = []
    for hour, file in enumerate(files):
        day_of = (lambda day: day) if windowed else (lambda day: 1)
        lines = [f"03-0{day_of(day)}T0{hour}:00 u{item} {site} {op}" for day, site, item, op in file]
        names.append(log(f"{hour}.csv", *lines, head=f"{SITES},op"))
        assert cli(f"report {' '.join(names)} {flags} --save {S} --mode append").code == 0
    cli(f"report {' '.join(names)} {flags} --save all.parquet --mode overwrite")
    assert bs.load(S) == bs.load("all.parquet")


def test_an_append_to_a_full_sketch_has_the_bytes_of_one_run(cli):
    for part in (1, 2):
        log(f"{part}.csv", *(f"03-01T0{part}:00 u{number * part}" for number in range(5000)))
    cli(f"report 1.csv --memory 4KB --seed 3 --time-zone Asia/Tokyo {APPEND}")
    cli(f"report 2.csv --save {S} --mode append")
    cli("report 1.csv 2.csv --memory 4KB --seed 3 --time-zone Asia/Tokyo --window day --save all.parquet")
    assert bs.load(S) == bs.load("all.parquet")
    assert not bs.load(S)[0].sketches[0].distinct().exact


def test_an_append_leaves_the_other_files_untouched_and_reads_no_known_file(cli, late_row, monkeypatch):
    (first_day,) = Path(S).glob("2025*")
    before = first_day.stat()
    digested = []
    sha256_of = new_files.LoadedFiles._digest_of
    monkeypatch.setattr(
        new_files.LoadedFiles,
        "_digest_of",
        lambda self, piece: digested.append(piece.name) or sha256_of(self, piece),
    )
    cli(f"report first.csv {log('third.csv', '03-03 a')} {APPEND}")
    assert (first_day.stat().st_ino, first_day.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert digested == ["third.csv"]


def test_a_changed_file_needs_an_overwrite(cli):
    cli(f"report {log('a.csv', '03-01 a', '03-02 bot', '03-03 c')} {APPEND}")
    log("a.csv", "03-01 a", "03-03 c")
    cli(f"report a.csv {APPEND}").refused(1, "a.csv has changed", "--mode overwrite")
    assert cli(f"report a.csv {OVERWRITE} --since 2025-03-01 --until 2025-04-01").code == 0
    assert cli(f"report a.csv {log('b.csv', '03-03 d')} {APPEND}").code == 0
    assert stored() == {"03-01": {"a": 1}, "03-03": {"c": 1, "d": 1}}
    assert [entry["action"] for entry in history(cli)] == ["append", "overwrite", "append"]


def test_a_file_that_grows_while_it_is_read_is_refused(cli, monkeypatch):
    count = run._count

    def growing(*arguments):
        log("a.csv", "03-01 a", "03-01 b")
        return count(*arguments)

    monkeypatch.setattr(run, "_count", growing)
    done = cli(f"report {log('a.csv', '03-01 a')} {APPEND}")
    assert (done.code, "changed while it was being read" in done.err, Path(S).exists()) == (1, True, False)


def test_expired_days_do_not_load_again(cli):
    cli(f"report {log('a.csv', '03-01 a')} {log('b.csv', '03-02 b')} {APPEND}")
    for _ in range(2):
        min(Path(S).iterdir()).unlink()
        cli(f"report a.csv b.csv {APPEND}")
    assert stored() == {}
    cli(f"report a.csv b.csv {log('c.csv', '03-03 c')} {APPEND}")
    assert stored() == {"03-03": {"c": 1}}


def test_equal_bytes_in_two_partitions_are_two_files(cli):
    for name in ("site=x/load=1", "site=y/load=1", "site=y/load=2"):
        log(f"events/{name}/part.csv", "03-01 a")
    assert "already has events/site=y/load=2" in cli(f"report events --group site {APPEND}").err
    assert stored() == {"03-01 x": {"a": 1}, "03-01 y": {"a": 1}}


@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_rows_that_a_range_left_out_come_with_the_next_append(cli, mode):
    log("a.csv", "03-01 a", "03-02 b", "03-03 c")
    ranged = cli(f"report a.csv {DAYS} --mode {mode} --since 2025-03-02 --until 2025-03-03")
    assert "2 rows outside --since and --until" in ranged.err and stored() == {"03-02": {"b": 1}}
    for _ in range(2):
        cli(f"report a.csv {APPEND}")
        assert stored() == {"03-01": {"a": 1}, "03-02": {"b": 1}, "03-03": {"c": 1}}


@pytest.mark.parametrize("command", ["report", "report --exact", "report --combine", "sample --p 1 -k 5"])
def test_a_range_leaves_out_rows(cli, command):
    flags = "--time-zone Asia/Tokyo --json"
    log("a.csv", "03-01T14:59Z a", "03-01T15:00Z b", "03-02T14:59Z b", "03-02T15:00Z c")
    log("b.csv", "03-01T15:00Z b", "03-02T14:59Z b")
    ranged = cli(f"{command} a.csv {flags} --since 2025-03-02 --until 2025-03-03")
    assert ranged.result == cli(f"{command} b.csv {flags}").result


def test_an_id_makes_a_pipe_count_once(cli, monkeypatch):
    for flags, note in [("--write-id 1", ""), ("--write-id 1", "already has the write '1'"), ("", "twice")]:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"time,item\n2025-03-01,a\n")))
        done = cli(f"report - {APPEND} {flags}")
        assert done.code == 0 and note in done.err
    bs.report(pa.table({"time": ["2025-03-01"], "item": ["a"]}), save=S, mode="append", write_id="2")
    assert stored() == {"03-01": {"a": 3}}


@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        ("--save s.avro --mode append", 2, "s.avro is an Avro file"),
        ("--save s.avro --mode overwrite", 2, "s.avro is an Avro file"),
        ("--save one.parquet --mode append", 2, "one.parquet is one file"),
        ("--mode append", 2, "--save"),
        (f"{DAYS} --write-id 1", 2, "--mode append"),
        (f"{APPEND} --resume {S}", 2, "leave out --resume"),
        (f"{APPEND} --exact", 2, "--exact"),
        (f"{OVERWRITE} --since 2025-03-01T12:00", 2, "cuts a window"),
        (f"{OVERWRITE} --resume one.parquet --since 2025-03-01", 2, "--resume"),
        ("--since 2025-03-02 --until 2025-03-01", 2, "--since must be before --until"),
        ("--since 2025-03-02 --time=", 2, "--since needs the events' times"),
        ("--sketches summary --top 3", 2, "cannot answer --top"),
        ("--sketches theta", 2, "summary or heavy_hitters"),
    ],
)
def test_flags_that_cannot_work(cli, flags, code, cause):
    cli("report events.csv --save one.parquet")
    cli(f"report events.csv {flags}").refused(code, cause)
    assert not Path(S).exists()


MISFITS = ["--seed 7", "--shards 4", "--item site", "--window 1h"]


@pytest.mark.parametrize("mode", ["append", "overwrite"])
@pytest.mark.parametrize(
    "flags", [*MISFITS, "--sketches summary", "--normalize case", "--group site", "--window month"]
)
def test_a_misfit_is_refused_before_the_run(cli, monkeypatch, mode, flags):
    cli(f"report {log('a.csv', '03-01 a x', head=SITES)} {DAYS}")
    before = files_in()
    monkeypatch.setattr(run, "_count", None)
    done = cli(f"report {log('b.csv', '04-02 b x', head=SITES)} {DAYS} --mode {mode} {flags}")
    assert (done.code > 0, done.out, S in done.err, files_in()) == (True, "", True, before)


@pytest.mark.parametrize("flags", MISFITS)
def test_with_no_mode_a_misfit_is_warned_of_before_the_run(cli, monkeypatch, capsys, flags):
    cli(f"report {log('a.csv', '03-01 a x', head=SITES)} {DAYS}")
    said = []
    count = run._count
    monkeypatch.setattr(run, "_count", lambda *given: said.append(capsys.readouterr().err) or count(*given))
    done = cli(f"report {log('b.csv', '03-02 b x', head=SITES)} {DAYS} {flags}")
    assert (done.code, f"warning: {S}" in said[0], done.err, len(bs.load(S))) == (0, True, "", 2)


def test_sketches_that_replace_all_need_not_fit(cli):
    cli(f"report {log('a.csv', '03-01T01:00 a', '03-01T02:00 b')} --window 1h --save {S}")
    assert "overlaps a new one" in cli(f"report a.csv --window 2h --save {S}").err
    assert cli(f"report a.csv {OVERWRITE} --seed 7 --sketches heavy_hitters").err == ""
    assert stored() == {"03-01": {"a": 1, "b": 1}}
    assert pl.read_parquet(S).columns == ["start", "end", "heavy_hitters"]


def test_a_damaged_window_is_mended_by_writing_it_again(cli, late_row):
    next(Path(S).glob("2025*")).write_bytes(b"PAR1 damaged")
    assert cli(f"report first.csv {DAYS}").code == 0 and distinct(cli) == [100]


def test_a_roll_up_that_is_saved_again(cli):
    roll_up = f"query {S} --union time --save all.parquet"
    cli(f"report {log('a.csv', '03-01 a', '03-02 b')} {APPEND}")
    cli(roll_up)
    cli(f"report {log('b.csv', '03-03 c')} {APPEND}")
    assert cli(roll_up).err.count("overlaps a new one") == 1 and len(bs.load("all.parquet")) == 2
    assert cli(f"{roll_up} --mode overwrite").err == "" and len(bs.load("all.parquet")) == 1


@pytest.mark.parametrize("flags", ["--only x", "--union time"])
def test_part_of_a_store_cannot_replace_it_through_a_glob(cli, flags):
    cli(f"report events.csv --group site {DAYS}")
    cli(f"query {S}/*.parquet {flags} --save {S}").refused(2, "would overwrite an input")


def test_groups_take_the_types_of_the_store(cli):
    pq.write_table(pa.table({"time": ["2025-03-01"], "item": ["a"], "site": [7]}), "a.parquet")
    cli(f"report a.parquet --group site {APPEND}")
    for day, mode in [(1, "append"), (2, "append"), (3, "overwrite")]:
        assert (
            cli(
                f"report {log(f'{day}.csv', f'03-0{day} b 7', head=SITES)} --group site {DAYS} --mode {mode}"
            ).code
            == 0
        )
    assert pl.read_parquet(S)["site"].to_list() == [7, 7, 7]
    done = cli(f"report {log('x.csv', '03-04 b x', head=SITES)} --group site {APPEND}")
    assert (done.code, "types int64" in done.err, len(bs.load(S))) == (1, True, 3)


def test_a_store_of_summaries_has_no_text(cli):
    cli(f"report {log('a.csv', '03-01 secret-person')} --sketches summary {APPEND}")
    done = cli(f"report {log('b.csv', '03-01 other-person')} --save {S} --mode append --json --html a.html")
    assert done.result["distinct"]["value"] == 2 and "top" not in done.result
    assert b"person" not in b"".join(pq.read_table(S)["summary"].to_pylist())
    assert pq.read_table(S).column_names == ["start", "end", "summary"]


def test_an_event_from_before_a_halving_is_refused(cli):
    flags = "--every 1d --halve-every 6h"
    cli(f"report {log('a.csv', '01-01T01:00 ann 64', head='time,item,value')} {flags} --save s.avro")
    log("b.csv", "01-01T03:00 bob 64", head="time,item,value")
    cli(f"report b.csv {flags} --resume s.avro").refused(1, "b.csv, line 2", "halved since")
    log("b.csv", "01-01T19:00 bob 64", head="time,item,value")
    assert cli(f"report b.csv {flags} --resume s.avro --json").result["total"]["value"] == 72


def others_see(path=S):
    """The number of rows that DuckDB, Polars and PyArrow read, by the folder and by its glob."""
    (by_glob,) = duckdb.sql(f"SELECT count(summary) FROM '{path}/*.parquet'").fetchall()[0]
    (by_folder,) = duckdb.sql(f"SELECT count(summary) FROM read_parquet('{path}')").fetchall()[0]
    frames = [pl.read_parquet(path), pl.read_parquet(f"{path}/*.parquet"), pq.read_table(path)]
    frames.append(pq.read_table(sorted(map(str, Path(path).glob("*.parquet")))))
    return {by_glob, by_folder, *map(len, frames)}


@pytest.mark.parametrize(("name", "first"), [("store-v1.parquet", 0), ("store-v2.parquet", 3)])
def test_stored_stores_take_appends_with_their_journals_pending(cli, name, first):
    """In both, a process died once it had written the journal that gives the second day "ned"."""
    shutil.copytree(FIXTURES / name, S)
    shutil.copytree(FIXTURES / f"{name}.pending", f"{S}.pending")
    assert len(history(cli)) == first
    group = cli(f"describe {S} --json").result["group"][0]
    done = cli(f"report {log('a.csv', '05-02 oda 7', head=f'time,item,{group}')} --group {group} {APPEND}")
    assert done.code == 0, done.err
    assert stored() == {"05-01 7": {"kim": 1}, "05-02 7": {"ned": 1, "oda": 1}}
    assert others_see() == {2} and not Path(f"{S}.pending").exists()


def test_the_stored_history_knows_its_files_and_its_erasure(cli):
    shutil.copytree(FIXTURES / "store-v2.parquet", S)
    log("first.csv", "05-01 kim 7", "05-01 lou 7", head=SITES)
    assert "already has first.csv" in cli(f"report first.csv --group site {APPEND}").err
    cli(f"report {log('again.csv', '05-01 lou 7', head=SITES)} --group site {APPEND}")
    assert stored()["05-01 7"] == {"kim": 1}


def test_describe(cli, monkeypatch):
    log("a.csv", "03-01 a x 1.50", "03-03 b y 2", head=f"{SITES},value")
    cli(
        "report a.csv --group site --unit 0.01 --time-zone Europe/Oslo --normalize case --memory 8KB "
        f"{APPEND}"
    )
    monkeypatch.setattr(bs.Summary, "_new_state", None)
    found = cli(f"describe {S} --json").result
    assert found | {"history": None, "bytes": None, "columns": list(found["columns"])} == {
        "path": S,
        "columns": ["site", "start", "end", "summary", "heavy_hitters"],
        "group": ["site"],
        "item": ["item"],
        "time_zone": "Europe/Oslo",
        "unit": 0.01,
        "normalize": ["case"],
        "sketches": {
            "summary": {"family": "Summary", "memory": 8192, "seed": 0, "shards": 1},
            "heavy_hitters": {
                "family": "HeavyHitters",
                "history": False,
                "memory": 8192,
                "seed": 0,
                "shards": 1,
            },
        },
        "window": "day",
        "windows": 2,
        "start": "2025-03-01T00:00:00+01:00",
        "end": "2025-03-04T00:00:00+01:00",
        "rows": 2,
        "files": 2,
        "bytes": None,
        "history": None,
    }
    assert found["bytes"] == sum(file.stat().st_size for file in Path(S).glob("2025*"))
    text = cli(f"describe {S}").out
    assert (
        "Summary(memory=8KB, seed=0, shards=1)" in text and "append   1 input file, 2 files written" in text
    )


def test_describe_a_file_and_nothing(cli):
    cli("report events.csv --window day --save s.avro")
    found = cli("describe s.avro --json").result
    assert (found["windows"], found["window"], found["history"]) == (3, "1d", [])
    cli(f"describe {S}").refused(1, "no such file")
    cli("describe events.csv").refused(1, "not one of saved sketches")


@pytest.mark.parametrize("text", ["{}", "[]", "", '{"version": 2, "files": 7}'])
def test_a_damaged_journal(cli, late_row, text):
    Path(f"{S}.pending").mkdir()
    Path(f"{S}.pending/a.journal").write_text(text)
    cli(f"query {S}").refused(1, "a.journal", "damaged")
    cli(f"query {S}.pending/a.journal").refused(1, "not finished")


def test_a_history_that_is_damaged_or_newer(cli, late_row, monkeypatch):
    path = Path(S, "_history.parquet")
    data = path.read_bytes()
    path.write_bytes(data.replace(b"overwrite", b"overwrote"))
    cli(f"report second.csv {APPEND}").refused(1, "_history.parquet", "damaged")
    path.write_bytes(data)
    with monkeypatch.context() as patch:
        patch.setattr("beam_sketches.store.history.VERSION", 2)
        cli(f"report second.csv {APPEND}")
    cli(f"report second.csv {APPEND}").refused(1, "version 2", "upgrade")


@pytest.mark.parametrize("stop", [SystemExit(143), OSError(30, "Read-only file system")])
def test_a_run_that_is_stopped_after_its_journal_has_succeeded(cli, late_row, monkeypatch, stop):
    def stopping(*_):
        raise stop

    with monkeypatch.context() as patch:
        patch.setattr(folder.Store, "_move", stopping)
        done = cli(f"report second.csv --resume {S} --save {S}")
    assert (done.code, "took effect" in done.err, distinct(cli)) == (0, True, [101, 1])
    cli(f"report {log('third.csv', '03-03 a')} {APPEND}")
    assert others_see() == {3}


def test_a_folder_that_cannot_be_written_is_refused(cli, late_row, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, _: path != S)
    cli(f"report second.csv --resume {S} --save {S}").refused(1, "permission denied")


def test_permissions_are_kept(cli, late_row):
    for file in Path(S).iterdir():
        file.chmod(0o600)
    cli(f"report second.csv {APPEND}")
    bs.erase(S, forget=["a"])
    assert {file.stat().st_mode & 0o777 for file in Path(S).iterdir()} == {0o600}


def test_a_link_to_another_disk_with_a_journal_stuck_beside_it(cli, tmp_path):
    elsewhere = Path("/dev/shm") / f"{tmp_path.name}-{os.getpid()}"
    if not elsewhere.parent.is_dir():
        pytest.skip("this system has no second file system at /dev/shm")
    try:
        shutil.copytree(FIXTURES / "store-v1.parquet", elsewhere / "real")
        shutil.copytree(FIXTURES / "store-v1.parquet.pending", f"{S}.pending")
        Path(S).symlink_to(elsewhere / "real")
        bs.erase(S, forget=["kim"])
        assert stored(S) == {"05-01 7": {}, "05-02 7": {"ned": 1}} and os.listdir(elsewhere) == ["real"]
        assert not Path(f"{S}.pending").exists() and Path(S).is_symlink()
    finally:
        shutil.rmtree(elsewhere)


@pytest.mark.long
def test_a_mount_point_whose_surroundings_do_not_last(cli):
    """As a container has it: each run mounts the volume in a folder of its own."""
    if subprocess.run(["unshare", "--mount", "--map-root-user", "true"]).returncode:
        pytest.skip("this system has no mount namespaces")
    Path("volume").mkdir()
    for night in (1, 2):
        log(f"in/{night}.csv", f"03-01 u{night}")
        Path(f"{night}/{S}").mkdir(parents=True)
        command = f"{sys.executable} -m beam_sketches report in --json --window day --mode append"
        script = f"mount --bind volume {night}/{S} && chmod 500 {night} && {command} --save {night}/{S}"
        done = subprocess.run(
            ["unshare", "--mount", "--map-root-user", "sh", "-c", script], capture_output=True
        )
        assert json.loads(done.stdout)["total"]["value"] == night, done.stderr
        assert os.listdir(str(night)) == [S]
    assert others_see("volume") == {1}


def test_a_resumed_run_keeps_the_groups_that_came_meanwhile(cli, monkeypatch):
    """With no windows, a new group may be in a file that the run does not have."""
    flags = {"group": "site", "save": S}
    bs.report(pa.table({"item": ["a"], "site": ["x"]}), mode="append", write_id="1", **flags)
    count = run._count

    def while_another_appends(*arguments):
        monkeypatch.setattr(run, "_count", count)
        bs.report(pa.table({"item": ["b"], "site": ["y"]}), mode="append", write_id="2", **flags)
        return count(*arguments)

    monkeypatch.setattr(run, "_count", while_another_appends)
    bs.report(pa.table({"item": ["c"], "site": ["x"]}), resume=S, **flags)
    assert stored() == {"x": {"a": 1, "c": 1}, "y": {"b": 1}}


def test_a_file_system_with_no_conditional_requests(cli, monkeypatch):
    monkeypatch.setattr(Bucket, "files", {})
    for name in ("a", "b", "b"):
        cli(f"report {log(f'{name}.csv', f'03-01 {name}')} --window day --save bucket://b/{S} --mode append")
    bs.erase(f"bucket://b/{S}", forget=["a"])
    assert stored(f"bucket://b/{S}") == {"03-01": {"b": 1}} and len(Bucket.files) == 2
