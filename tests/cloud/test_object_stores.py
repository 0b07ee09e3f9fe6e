"""Reading, saving, resuming and erasing on S3 and Cloud Storage: `make test-cloud`."""

import gzip
import io
import signal
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import pyarrow.csv
import pyarrow.parquet
import pytest

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.formats import storage
from beam_sketches.store.files import load
from tests.cli.conftest import EVENTS, counts

pytestmark = pytest.mark.portable

LATER = "time,item\n2024-03-04T12:00:00Z,secret\n2024-03-05T12:00:00Z,secret\n2024-03-05T13:00:00Z,a\n"
FORMS = pytest.mark.parametrize("name", ["days.avro", "days.parquet"])


def put(path, data):
    with storage.create_file(path) as file:
        file.write(data.encode() if isinstance(data, str) else data)
    return path


def get(path):
    with storage.open_file(path) as file:
        return file.read()


def contents(bucket):
    return {file.path.removeprefix(f"{bucket}/"): get(file.path) for file in storage.match(f"{bucket}/**")}


def test_a_new_process_needs_only_the_environment(cli, bucket):
    """No pipeline has been made there, so Beam's file systems have no options."""
    command = [sys.executable, "-m", "beam_sketches", "report", put(f"{bucket}/events.csv", EVENTS), "--json"]
    done = subprocess.run([*command, "--save", f"{bucket}/all.avro"], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == (cli("report events.csv --json").out, 0), done.stderr
    assert [line for line in done.stderr.splitlines() if not line.startswith("beam-sketches: ")] == []
    assert sorted(contents(bucket)) == ["all.avro", "events.csv"]
    done = subprocess.run([*command, "--save", f"{bucket}-gone/x.avro"], capture_output=True, text=True)
    assert done.stderr == f"beam-sketches: error: cannot write {bucket}-gone/x.avro: no such file or bucket\n"


def test_files_globs_and_folders_are_read(cli, bucket):
    pyarrow.parquet.write_table(pyarrow.csv.read_csv("events.csv"), parquet := io.BytesIO())
    put(f"{bucket}/logs/day=1/events.csv.gz", gzip.compress(EVENTS.encode()))
    put(f"{bucket}/logs/_SUCCESS", "")
    put(f"{bucket}/logs2/events.parquet", parquet.getvalue())
    for pattern in "logs", "logs/", "logs/*/*.gz", "logs2/events.parquet":
        assert cli(f"report {bucket}/{pattern} --json").result == cli("report events.csv --json").result
    assert bs.Summary().update(bs.read(f"{bucket}/logs2")).total().value == 8


@FORMS
def test_saving_resuming_and_erasing_give_the_local_answers(cli, bucket, name):
    Path("later.csv").write_text(LATER)
    Path("erase.txt").write_text("secret\n")
    for file in "events.csv", "later.csv", "erase.txt":
        put(f"{bucket}/{file}", Path(file).read_text())

    def answers(at, holds_secret):
        found = [cli(f"report {at}/events.csv --window 1d --save {at}/{name} --json").results]
        found.append(cli(f"report {at}/later.csv --resume {at}/{name} --save {at}/{name} --json").results)
        assert holds_secret()
        found.append(cli(f"query {at}/{name} --forget {at}/erase.txt --save {at}/{name} --json").results)
        assert not holds_secret()
        return [*found, cli(f"query {at}/{name} --union time --since 2024-03-02 --json").result]

    def stored():
        return [data for path, data in contents(bucket).items() if path.startswith(name)]

    remote = answers(bucket, lambda: any(b"secret" in data for data in stored()))
    assert remote == answers(".", lambda: any(b"secret" in one.to_bytes() for one in local_sketches(name)))
    assert counts(remote[-1]) == {"a": 3, "007": 1}
    assert not [path for path in contents(bucket) if ".pending" in path or path.endswith(".part")]


def local_sketches(name):
    return [sketch for sketches in load(name).values() for sketch in sketches]


def test_a_glob_finds_stores_and_files(cli, bucket):
    for name in "a.parquet", "b.parquet":
        assert cli(f"report events.csv --window 1d --save {bucket}/{name}").code == 0
    assert cli(f"query {bucket}/*.parquet --union all --json").result["events"] == 14


def test_a_run_with_no_events_writes_its_outputs(cli, bucket):
    empty = put(f"{bucket}/empty.csv", "time,item\n")
    outputs = f"--save {bucket}/days.parquet --output {bucket}/r.jsonl --bad-rows {bucket}/bad.csv"
    assert cli(f"report {empty} --window 1d {outputs}").code == 0
    assert not get(f"{bucket}/r.jsonl").strip() and not cli(f"query {bucket}/days.parquet --json").results


def test_every_other_output_is_written(cli, bucket):
    names = {"--html": "r.html", "--output": "r.csv", "--bad-rows": "bad.csv", "--receipt": "receipt.csv"}
    Path("erase.txt").write_text("a\n")
    Path("events.csv").write_text(EVENTS + "no time,insert,d,1,x\n")
    for at in ".", bucket:
        flags = [f"{flag}={at}/{name}" for flag, name in names.items()]
        assert cli("report events.csv --forget erase.txt", *flags).code == 0
    assert contents(bucket) == {name: Path(name).read_bytes() for name in names.values()}
    assert cli(f"demo {bucket}/demo.csv --events 10").code == 0
    cli(f"demo {bucket}/demo.csv --events 10").refused(2, "exists")


@pytest.mark.parametrize(
    "output", ["--save x.avro", "--save x.parquet", "--html x.html", "--output x.csv", "--bad-rows x.csv"]
)
def test_a_missing_bucket_is_named_before_the_input_is_read(cli, bucket, output):
    flag, name = output.split()
    cli(f"report absent.csv {flag} {bucket}-gone/{name}").refused(1, f"cannot write {bucket}-gone/{name}")


def test_a_missing_input_is_named(cli, bucket):
    for command in "report", "query", "report events.csv --resume", "report events.csv --forget":
        for path in f"{bucket}/x.avro", f"{bucket}/x.parquet", f"{bucket}-gone/x.avro":
            run = cli(command, path)
            run.refused(1, path)
            assert "damaged" not in run.err


KILLED = """
import os, signal, sys
from beam_sketches.cli.main import main
from beam_sketches.formats import storage
rename, left = storage.rename, int(sys.argv.pop(1))
def dying(*paths):
    global left
    if not left:
        os.kill(os.getpid(), signal.SIGKILL)
    left -= 1
    rename(*paths)
storage.rename = dying
main(sys.argv[1:])
"""


@pytest.mark.parametrize(
    ("name", "renames", "total"), [("days.avro", 0, 15), ("days.parquet", 3, 15), ("days.parquet", 5, 30)]
)
def test_a_save_that_is_killed_leaves_the_old_sketches_or_the_new(cli, bucket, name, renames, total):
    """A store of three days takes three renames to stage them, one for its journal and three to move them."""
    Path("days.csv").write_text("time,item,value\n2024-03-01,a,4\n2024-03-02,b,5\n2024-03-03,c,6\n")
    flags = ["--window=1d", f"--save={bucket}/{name}"]
    assert cli("report days.csv", *flags).code == 0
    command = [sys.executable, "-c", KILLED, str(renames), "report", "days.csv", "./days.csv", *flags]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert cli(f"query {bucket}/{name} --union time --json").result["total"]["value"] == total
    assert cli("report days.csv", *flags).code == 0
    assert cli(f"query {bucket}/{name} --union time --json").result["total"]["value"] == 15


@FORMS
def test_pipelines_write_and_erase(cli, bucket, name):
    with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
        events = pipeline | transforms.ReadEvents(put(f"{bucket}/later.csv", LATER), window=86_400)
        days = events | transforms.BuildSketch.Globally(bs.HeavyHitters())
        _ = days | transforms.WriteSketches(f"{bucket}/{name}")
    assert counts(cli(f"query {bucket}/{name} --union time --json").result) == {"secret": 2, "a": 1}
    with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
        days, requests = (
            pipeline | transforms.ReadSketches(f"{bucket}/{name}"),
            pipeline | beam.Create(["secret"]),
        )
        _ = days | transforms.EraseFromSketches(requests) | transforms.WriteSketches(f"{bucket}/{name}")
    assert counts(cli(f"query {bucket}/{name} --union time --json").result) == {"a": 1}

    with pytest.raises(ValueError, match=f"cannot write {bucket}-gone"):
        _ = days | "Elsewhere" >> transforms.WriteSketches(f"{bucket}-gone/{name}")


def test_the_command_runs_on_beam_with_its_temporary_files_in_a_bucket(cli, bucket):
    line = f"report {put(f'{bucket}/events.csv', EVENTS)} --json --runner FnApiRunner --temp_location"
    assert cli(line, f"{bucket}/tmp").result == cli("report events.csv --json").result
    assert list(contents(bucket)) == ["events.csv"]
    cli(line, f"{bucket}-gone/tmp").refused(1, f"cannot write {bucket}-gone/tmp")
