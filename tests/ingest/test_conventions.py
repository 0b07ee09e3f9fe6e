"""Each setting of `Conventions`, at the entrances that differ by it."""

import csv
import gc
import warnings

import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.quantities import MICROS, NO_TIME
from tests.batches import as_batch
from tests.ingest.entrances import beam_rows, dicts, from_file, in_a_transform

SECONDS = 1_700_000_000


@pytest.fixture
def through(tmp_path):
    """A table's events at one of the entrances of each set of conventions."""
    ways = {
        "update": lambda table: as_batch(dicts(table)),
        "standard rows": lambda table: in_a_transform(beam_rows(table), None),
        "dicts": lambda table: in_a_transform(dicts(table), None),
        "named table": lambda table: in_a_transform(table, Layout("item")),
        "file": lambda table: as_batch(from_file("parquet", table, tmp_path)),
    }
    return lambda entrance, **columns: ways[entrance](pa.table(columns))


STANDARD, NAMED = ["update", "standard rows"], ["dicts", "named table"]


@pytest.mark.parametrize("entrance", STANDARD)
def test_time_unit_seconds_keeps_a_large_number_as_it_is_and_warns(through, entrance, caplog):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert through(entrance, item=["a"], time=[SECONDS * 1000]).time[0] == SECONDS * 1000 * MICROS
    assert "taken for seconds" in caplog.text + "".join(str(one.message) for one in caught)


@pytest.mark.parametrize("entrance", NAMED)
def test_time_unit_row_goes_by_each_numbers_size(through, entrance):
    assert set(through(entrance, item=["a"] * 2, time=[SECONDS, SECONDS * 1000]).time) == {SECONDS * MICROS}


def test_time_unit_file_has_one_unit_for_all_rows(through):
    assert through("file", item=["a"], time=[SECONDS * 1000]).time[0] == SECONDS * MICROS
    with pytest.raises(ValueError, match="row 3: .* not of the same size"):
        through("file", item=["a"] * 3, time=[SECONDS, SECONDS, SECONDS * 1000])


@pytest.mark.filterwarnings("ignore:the column")
@pytest.mark.parametrize("entrance", [*STANDARD, *NAMED, "file"])
def test_exact_names(through, entrance):
    assert through(entrance, item=["a"], Value=[5]).value[0] == (1 if entrance in STANDARD else 5)
    assert through(entrance, Item=["a"], Value=[5]).value[0] == 5
    if entrance in STANDARD:
        assert through(entrance, item=["a"], Op=["click"]).event(0) == bs.insert("a")
    else:
        with pytest.raises(ValueError, match="unknown operation 'click'"):
            through(entrance, item=["a"], Op=["click"])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"item": ["a", "b"], "time": [SECONDS, None]}, "has no time"),
        ({"item": ["a" * 70_000]}, "limit of 64 KB"),
    ],
    ids=["times_for_all", "longest_item"],
)
def test_what_only_a_file_refuses(through, columns, cause):
    for entrance in STANDARD + NAMED:
        batch = through(entrance, **columns)
        assert len(batch) == len(columns["item"]) and batch.time[-1] == NO_TIME
    with pytest.raises(ValueError, match=cause):
        through("file", **columns)


@pytest.mark.parametrize(
    ("entrance", "advice"),
    [
        ("file", "with --forget-when"),
        ("dicts", "with forget_when="),
        ("update", r"retract_when= \(on a transform"),
    ],
)
def test_names_flags(through, entrance, advice):
    with pytest.raises(ValueError, match=advice):
        through(entrance, item=["a"], op=["click"])


@pytest.mark.parametrize("row", [{"item": None}, {"item": "a", "value": "x"}, {"item": "a", "op": "x"}])
@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_a_program_may_catch_a_bad_event_as_either_error(row, kind):
    with pytest.raises(kind):
        bs.Summary().update([row])


def test_reading_leaves_the_process_as_it_was(tmp_path):
    (tmp_path / "a.csv").write_text(f'item,note\n\na,"{"x" * 200_000}"\n')
    before = csv.field_size_limit(), gc.isenabled(), gc.get_threshold()
    assert before[0] < 200_000
    assert bs.Summary().update(bs.read(tmp_path / "a.csv")).total().value == 1
    assert (csv.field_size_limit(), gc.isenabled(), gc.get_threshold()) == before
