"""Reading, saving, resuming and erasing on S3 and Cloud Storage: `make test-cloud`."""

import gzip
import io
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.formats import remote, storage
from beam_sketches.store.files import load
from tests.cli.conftest import EVENTS, counts
from tests.portable.servers import free_port
from tests.store.scheduler import on_bucket
from tests.store.simulation import simulate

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
step, left = sys.argv.pop(1), int(sys.argv.pop(1))
function = getattr(storage, step)
def dying(*arguments):
    global left
    if not left:
        os.kill(os.getpid(), signal.SIGKILL)
    left -= 1
    return function(*arguments)
setattr(storage, step, dying)
main(sys.argv[1:])
"""


@pytest.mark.parametrize(
    ("name", "step", "total"),
    [("days.avro", "rename 0", 15), ("days.parquet", "create_new 0", 15), ("days.parquet", "rename 1", 30)],
)
def test_a_save_that_is_killed_leaves_the_old_sketches_or_the_new(cli, bucket, name, step, total):
    """A store is killed before its journal, and after the first of its files has been moved."""
    Path("days.csv").write_text("time,item,value\n2024-03-01,a,4\n2024-03-02,b,5\n2024-03-03,c,6\n")
    flags = ["--window=1d", f"--save={bucket}/{name}"]
    assert cli("report days.csv", *flags).code == 0
    command = [sys.executable, "-c", KILLED, *step.split(), "report", "days.csv", "./days.csv", *flags]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
    assert cli(f"query {bucket}/{name} --union time --json").result["total"]["value"] == total
    assert cli("report days.csv", *flags).code == 0
    assert cli(f"query {bucket}/{name} --union time --json").result["total"]["value"] == 15


def test_a_nightly_append_an_erasure_and_a_backfill(cli, bucket):
    store = f"{bucket}/days.parquet"
    flags = f"--window day --save {store}"
    put(f"{bucket}/logs/1.csv", LATER)
    for _ in range(2):
        assert cli(f"report {bucket}/logs {flags} --mode append").code == 0
        put(f"{bucket}/logs/2.csv", "time,item\n2024-03-05T14:00:00Z,a\n")
    assert bs.erase(store, forget=["secret"], remember=True)["matched"].to_pylist() == ["yes"]
    assert (
        cli(f"report {bucket}/logs/1.csv {flags} --mode overwrite --since 2024-03-04 --until 2024-03-05").code
        == 0
    )
    assert counts(cli(f"query {store} --union time --json").result) == {"a": 2}
    assert len(cli(f"describe {store} --json").result["history"]) == 4


def test_conditional_requests(bucket):
    path = f"{bucket}/file"
    assert [storage.create_new(path, data) for data in (b"first", b"second")] == [True, False]
    version = storage.version_of(path)
    put(path, "third")
    storage.remove_version(path, version)
    if path.startswith("s3:"):  # the stand-in for Cloud Storage deletes whatever the condition
        assert get(path) == b"third"
    with suppress(FileNotFoundError):
        storage.remove_version(path, storage.version_of(path))
    assert contents(bucket) == {}


def test_a_rename_that_keeps_failing_leaves_the_old_file(cli, bucket, monkeypatch):
    def refusing(*_):
        raise OSError(429, "slow down")

    cli(f"report events.csv --save {bucket}/all.avro")
    before = contents(bucket)
    monkeypatch.setattr(type(remote.files_at(bucket)), "_copy", refusing)
    assert cli(f"report events.csv events.csv --save {bucket}/all.avro").code == 1
    assert contents(bucket) == before


def test_one_group_is_fetched_without_the_others_through_one_client(cli, bucket, monkeypatch):
    sites = np.arange(400_000) % 20
    pyarrow.parquet.write_table(
        pyarrow.table({"site": sites + 10, "item": np.arange(len(sites))}), "in.parquet"
    )
    cli("report in.parquet --group site --save s.parquet")
    size = len(get(put(f"{bucket}/s.parquet", Path("s.parquet").read_bytes())))
    files = remote.files_at(bucket)
    fetched = []
    fetch = files._fetch
    monkeypatch.setattr(files, "_fetch", lambda *given: fetched.append(fetch(*given)) or fetched[-1])
    assert cli(f"query {bucket}/s.parquet --only 17 --json").result["distinct"]["value"] == 20_000
    assert 0 < sum(map(len, fetched)) < size / 3


def test_a_bucket_that_cannot_be_reached(cli, cloud, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    closed = f"--s3_endpoint_url=http://127.0.0.1:{free_port()}"
    try:
        for command in ("query", "describe", "erase --forget events.csv", "report events.csv --save"):
            cli(f"{command} s3://bucket/s.parquet {closed}").refused(1, "s3://bucket/s.parquet", "connect")
    finally:
        remote.use_options([])


@pytest.mark.parametrize("bucket", ["s3"], indirect=True)
@pytest.mark.parametrize("seed", range(int(os.environ.get("SIMULATION_SEEDS", "2"))))
def test_the_stores_simulation(bucket, seed):
    simulate(seed, bucket, partial(on_bucket, kind=type(remote.files_at(bucket))))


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
