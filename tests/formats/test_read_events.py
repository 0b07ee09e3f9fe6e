"""The reader as a transform, and paths on another of Beam's file systems."""

import gzip
import json

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

import beam_sketches as bs
from beam_sketches.cli.main import main
from beam_sketches.model.errors import InputError
from beam_sketches.transforms import BuildSketch, EstimateDistinct, ReadEvents
from tests.formats.bucket import Bucket

CLICKS = "when,user,what,site\n1,a,click,x\n2,b,click,y\n61,c,click,x\n61,a,erased,x\n"
COLUMNS = {"item": "user", "op": "what", "time": "when", "forget_when": ["erased"]}


def test_tables_have_the_documented_columns(write):
    path = write("op,item,value,other\nFORGET,007,,z\ninsert,007,2,z\n")
    with beam.Pipeline(FnApiRunner()) as pipeline:
        rows = pipeline | ReadEvents(path) | beam.FlatMap(lambda table: table.to_pylist())
        expected = [
            {"item": "007", "op": "forget", "value": None, "seq": 2},
            {"item": "007", "op": "insert", "value": 2, "seq": 3},
        ]
        assert_that(rows, equal_to(expected))


def test_files_with_no_times_apply_in_order(write, tmp_path):
    write("op,item\ninsert,a\ninsert,b\n", "1.csv")
    write('{"op": "forget", "item": "a"}\n', "2.jsonl")
    with beam.Pipeline(FnApiRunner()) as pipeline:
        sketch = pipeline | ReadEvents(f"{tmp_path}/*") | BuildSketch.Globally(bs.Summary())
        assert_that(sketch, equal_to([bs.Summary().update(["a", "b", bs.forget("a")])]))


def test_groups_and_windows(write):
    def placed(pair, window=beam.DoFn.WindowParam):
        return pair[0], int(window.start), pair[1].value

    with beam.Pipeline(FnApiRunner()) as pipeline:
        events = pipeline | ReadEvents(write(CLICKS), **COLUMNS, group="site", window=60)
        distinct = events | EstimateDistinct.PerKey() | beam.Map(placed)
        assert_that(distinct, equal_to([("x", 0, 1), ("y", 0, 1), ("x", 60, 1)]))


def test_bad_rows_fail_the_pipeline_or_go_to_a_second_output(write):
    path = write(CLICKS + "soon,d,click,x\n")
    with pytest.raises(InputError, match="line 6"):
        beam.Pipeline(FnApiRunner()) | ReadEvents(path, **COLUMNS)
    with beam.Pipeline(FnApiRunner()) as pipeline:
        events, bad = pipeline | ReadEvents(path, **COLUMNS, group="site").with_exception_handling()
        assert_that(
            events | beam.MapTuple(lambda site, table: (site, len(table))), equal_to([("x", 3), ("y", 1)])
        )
        assert_that(
            bad | beam.Map(lambda row: (row.row, row.text)), equal_to([(6, "soon,d,click,x")]), label="bad"
        )


@pytest.mark.parametrize("options", [{"window": 0}, {"format": "xml"}, {"item": ""}])
def test_arguments_are_checked_at_once(options):
    with pytest.raises(ValueError):
        ReadEvents("events.csv", **options)


def test_every_path_may_be_on_another_file_system(monkeypatch, capsys):
    monkeypatch.setattr(Bucket, "files", {"bucket://in/1.csv.gz": gzip.compress(b"item\na\nb\n")})
    flags = ["--save", "bucket://out/saved.avro", "--temp_location", "bucket://tmp"]
    assert main(["report", "bucket://in/*.gz", *flags]) == 0
    assert sorted(Bucket.files) == ["bucket://in/1.csv.gz", "bucket://out/saved.avro"]
    capsys.readouterr()
    assert main(["query", "bucket://out/saved.avro", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["distinct"]["value"] == 2


def test_an_unknown_scheme_is_named(capsys):
    assert main(["report", "nosuch://in/events.csv"]) == 1
    assert "no file system for this scheme" in capsys.readouterr().err
