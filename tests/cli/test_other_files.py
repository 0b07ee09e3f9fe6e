"""A save never removes or replaces a file that holds something other than sketches."""

from pathlib import Path

import apache_beam as beam
import duckdb
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.model.errors import InputError

EVENTS = pa.table({"item": ["ann", "bob"], "time": [1_740_000_000, 1_740_100_000]})


def write_events(path, table=EVENTS):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path)


def as_spark_writes():
    write_events("target.parquet/part-00000-5e1f-c000.snappy.parquet")
    Path("target.parquet/_SUCCESS").touch()
    return "target.parquet"


def under_one_of_our_names():
    write_events("target.parquet/part-00.parquet")
    return "target.parquet"


def in_partitions():
    write_events("target.parquet/day=1/events.parquet")
    return "target.parquet"


def with_no_suffix():
    write_events("target.parquet/000000_0")
    return "target.parquet"


def with_binary_ids():
    write_events("target.parquet/ids.parquet", pa.table({"item": [b"\x01\x02\x03\x04\x05"]}))
    return "target.parquet"


def beside_sketches():
    bs.report("events.csv", window="day", save="target.parquet")
    write_events("target.parquet/events.parquet")
    return "target.parquet"


def one_parquet_file():
    write_events("target.parquet")
    return "target.parquet"


def one_avro_file():
    schema = {"type": "record", "name": "Click", "fields": [{"name": "item", "type": "string"}]}
    with open("target.avro", "wb") as file:
        fastavro.writer(file, schema, [{"item": "ann"}])
    return "target.avro"


def one_text_file():
    Path("target.csv").write_text("item\nann\n")
    return "target.csv"


every_target = pytest.mark.parametrize(
    "make_target",
    [
        as_spark_writes,
        under_one_of_our_names,
        in_partitions,
        with_no_suffix,
        with_binary_ids,
        beside_sketches,
        one_parquet_file,
        one_avro_file,
        one_text_file,
    ],
)


def all_files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def write_sketch(pipeline, path):
    _ = pipeline | beam.Create([("north", bs.Summary().update(["ann"]))]) | transforms.WriteSketches(path)


@every_target
@pytest.mark.parametrize("flags", ["", "--window day"])
def test_the_command_refuses_before_it_reads(cli, make_target, flags):
    target = make_target()
    Path("unreadable.csv").write_text("time,item\nnever,ann\n")
    before = all_files()
    cli(f"report unreadable.csv --time time {flags} --save {target}").refused(1, f"cannot save to {target}")
    assert all_files() == before


def test_a_folder_of_events_is_not_replaced_by_its_own_sketches(cli):
    target = as_spark_writes()
    before = all_files()
    cli(f"report {target} --save {target}").refused(1, "not a store", "part-00000")
    assert all_files() == before


@every_target
def test_a_pipeline_refuses_as_it_is_built(cli, make_target):
    target = make_target()
    with pytest.raises(InputError, match=f"cannot save to {target}"):
        write_sketch(beam.Pipeline("FnApiRunner", argv=[]), target)


@pytest.mark.parametrize("make_target", [as_spark_writes, one_avro_file])
def test_events_that_appear_during_the_run_stay(cli, make_target):
    pipeline = beam.Pipeline("FnApiRunner", argv=[])
    write_sketch(pipeline, "target.avro" if make_target is one_avro_file else "target.parquet")
    make_target()
    before = all_files()
    with pytest.raises(Exception, match="cannot save to target"):
        pipeline.run().wait_until_finish()
    assert all_files() == before


def test_what_holds_sketches_or_nothing_is_replaced(cli):
    Path("empty.avro").touch()
    Path("one.sketch").write_bytes(bs.Summary().to_bytes())
    Path("folder.parquet").mkdir()
    cli("report events.csv --save ours.parquet")
    duckdb.sql("COPY (FROM 'ours.parquet') TO 'copy.parquet'")
    for target in ("empty.avro", "one.sketch", "folder.parquet", "ours.parquet", "copy.parquet"):
        assert cli(f"report events.csv --seed 5 --save {target}").code == 0
        assert bs.load(target)[0].sketches[0].seed == 5


def test_a_store_may_have_notes_in_it(cli):
    cli("report events.csv --window day --save days.parquet")
    Path("days.parquet/README.txt").write_text("daily users")
    assert cli("report events.csv --window day --save days.parquet").code == 0
    assert Path("days.parquet/README.txt").read_text() == "daily users"
