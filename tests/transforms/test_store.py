"""The Parquet store in a pipeline."""

import os
from datetime import date

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import FixedWindows, GlobalWindows

import beam_sketches as bs
from beam_sketches import transforms as t
from beam_sketches.cli.main import main
from beam_sketches.store.description import Description
from beam_sketches.store.folder import Store
from beam_sketches.store.header import Header
from beam_sketches.store.names import file_name
from beam_sketches.store.records import table_of_records
from beam_sketches.store.scopes import Scope
from beam_sketches.store.staged_elsewhere import commit_staged
from beam_sketches.store.writing import Stager, Write
from tests.transforms.harness import LOCAL_RUNNERS, apply, run

DAY = 86_400


def write_days(path, days, item, runner="FnApiRunner", sketches=None):
    events = [(key, bs.insert(f"{item}{key}", time=day * DAY)) for day in days for key in (7, 8)]
    build = t.BuildSketch.PerKey(sketches or [bs.Summary(), bs.HeavyHitters()]) | t.WriteSketches(path)
    assert apply(build, events, runner, FixedWindows(DAY)).values() == [str(path)]


def contents(path, **selection):
    return [
        (one.start // DAY, one.group, *(item for item, _ in one.sketches[1].top()))
        for one in bs.load(path, **selection)
    ]


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
def test_days_are_written_replaced_and_erased_from(tmp_path, runner):
    write_days(path := tmp_path / "days.parquet", [0, 1], "a", runner)
    write_days(path, [1, 2], "b", runner)
    assert pq.read_schema(next(path.iterdir())).names == ["key", "start", "end", "summary", "heavy_hitters"]

    def erase(pipeline):
        requests = pipeline | beam.Create(["a7", {"item": "b8"}, pa.table({"item": ["nobody"]})])
        return pipeline | t.ReadSketches(path) | t.EraseFromSketches(requests) | t.WriteSketches(path)

    run(erase, runner)
    assert contents(path) == [(0, 7), (0, 8, "a8"), (1, 7, "b7"), (1, 8), (2, 7, "b7"), (2, 8)]
    assert os.listdir(tmp_path) == ["days.parquet"] and len(list(path.glob("1970*"))) == 3
    some = run(lambda p: p | t.ReadSketches(path, since=DAY, until=date(1970, 1, 3), only=[7]), runner)
    assert [(one.window, one.value[0]) for one in some.main] == [((DAY, 2 * DAY), 7)]


@pytest.mark.parametrize("name", ["s.avro", "s.parquet"])
@pytest.mark.parametrize("key", [7, "7", (1.5, "a,b", True)])
def test_keys_come_back_as_they_were(tmp_path, name, key):
    apply(t.WriteSketches(path := tmp_path / name), [(key, bs.Summary().update(["kim"]))])

    def add(pipeline):
        more = pipeline | beam.Create([(key, bs.Summary().update(["lou"]))])
        return (pipeline | t.ReadSketches(path), more) | beam.Flatten() | t.UnionSketches.PerKey()

    found, sketch = run(add).only
    assert (repr(bs.load(path)[0].group) == repr(found), found, type(found), sketch.distinct().value) == (
        True,
        key,
        type(key),
        2,
    )


def test_many_keys_with_no_window_go_to_several_files_and_replace_all(tmp_path):
    path = tmp_path / "s.parquet"
    for size, several in (200, True), (1, False), (0, False):
        apply(t.WriteSketches(path), [(key, bs.Summary()) for key in range(size)])
        assert (sorted(one.group for one in bs.load(path)), len(list(path.glob("part*"))) > 1) == (
            [*range(size)],
            several,
        )


@pytest.mark.parametrize("window", [[], ["--window=day"]])
def test_the_commands_store_keeps_its_columns_and_rules_and_meets_read_events(tmp_path, window):
    log, path = tmp_path / "log.parquet", tmp_path / "s.parquet"
    pq.write_table(pa.table({"time": [10**9] * 2, "shop": [7, 7], "item": ["Kim", "lou"]}), log)
    main(["report", str(log), "--group=shop", "--normalize=case", *window, f"--save={path}"])
    run(lambda p: p | t.ReadSketches(path) | t.EraseFromSketches(["KIM"]) | t.WriteSketches(path))
    assert pq.read_table(path)["shop"].to_pylist() == [7]
    read = t.ReadEvents(log, group="shop", normalize="case", window="day" if window else None)
    key, (summary, _) = run(
        lambda p: p | read | t.BuildSketch.PerKey([bs.Summary(), bs.HeavyHitters()], p | t.ReadSketches(path))
    ).only
    assert (key, summary.total().value) == ("7", 3)


def test_a_failed_write_changes_nothing(tmp_path):
    write_days(path := tmp_path / "days.parquet", [0, 1], "a")
    before = contents(path)
    with pytest.raises(ValueError, match="cannot take sketches with the columns"):
        write_days(path, [1, 2], "b", sketches=[bs.Summary()])
    with pytest.raises(ValueError, match="cannot take the request 1.5"):
        run(lambda p: p | t.ReadSketches(path) | t.EraseFromSketches(["a7", 1.5]) | t.WriteSketches(path))
    with pytest.raises(ValueError, match="same sketches in each row"):
        apply(t.WriteSketches(path), [(1, bs.Summary()), (2, bs.HeavyHitters())])
    with pytest.raises(ValueError, match="by the part of it"):
        run(
            lambda p: p | t.ReadSketches(path, only=[7]) | t.EraseFromSketches(["a7"]) | t.WriteSketches(path)
        )
    assert contents(path) == before


def test_a_commit_may_be_repeated_and_one_that_lost_its_files_fails(tmp_path):
    path = str(tmp_path / "s.parquet")
    scope = Scope(None, 0, 1500)
    header = Header(Description(), ("summary",))

    def staged(item):
        records = table_of_records([(scope, [bs.Summary().update([item]).to_bytes()])])
        return [
            Stager(Store(path), Store(path).snapshot(), header, Write()).stage(file_name(scope), [records])
        ]

    ours = staged(1)
    theirs = staged(2)
    for _ in range(2):
        commit_staged(Store(path), Write(), header, ours)
    with pytest.raises(ValueError, match="another job"):
        commit_staged(Store(path), Write(), header, theirs)
    assert bs.load(path, since=0) == [(None, 0, 0.0015, [bs.Summary().update([1])])]
    assert Store(path).snapshot().commits == 1


def test_a_glob_of_files_that_share_a_day(tmp_path, caplog):
    write_days(tmp_path / "a.parquet", [0, 1], "a")
    write_days(tmp_path / "b.parquet", [1], "a")
    both = (
        t.ReadSketches(tmp_path / "*.parquet") | beam.WindowInto(GlobalWindows()) | t.UnionSketches.PerKey()
    )
    assert [(key, sketches[0].total().value) for key, sketches in run(lambda p: p | both).values()] == [
        (7, 3),
        (8, 3),
    ]
    assert "b.parquet both cover 1970-01-02T00:00:00Z" in caplog.text
