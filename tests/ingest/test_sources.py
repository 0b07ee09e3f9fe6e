"""`update` takes people's own rows, frames and items, and says when they may not be read as meant."""

import warnings
from itertools import combinations
from pathlib import Path
from uuid import UUID

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.ingest.iterables import batches
from beam_sketches.model.export import tables_of
from beam_sketches.model.items import identity
from tests.batches import as_batch

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROWS = [{"item": "a", "op": "insert"}, {"item": "b", "op": "insert"}, {"item": "a", "op": "forget"}]
PARTS = st.text(max_size=3) | st.binary(max_size=3) | st.integers(-5, 5)
COMPOSITES = st.lists(PARTS, min_size=2, max_size=4).map(tuple)


def top(events):
    return {item: count.value for item, count in bs.HeavyHitters().update(events).top(100)}


@pytest.mark.parametrize(
    "make",
    [
        lambda: ROWS,
        lambda: iter(ROWS),
        lambda: pl.DataFrame(ROWS),
        lambda: duckdb.from_arrow(pa.Table.from_pylist(ROWS)),
        lambda: pa.Table.from_pylist(ROWS).to_reader(1),
        lambda: (pd.DataFrame([row]) for row in ROWS),
        lambda: [pl.DataFrame(ROWS[:1]), pa.Table.from_pylist(ROWS[1:2]), ROWS[2]],
        lambda: pl.Series(["b"]),
        lambda: pd.DataFrame(ROWS).itertuples(),
    ],
)
def test_rows_frames_and_streams(make):
    assert top(make()) == {"b": 1}


@pytest.mark.parametrize(
    ("source", "remedy"),
    [(pl.LazyFrame(ROWS), r"\.collect\(\)"), (Path("a.csv"), "bs.read"), (ROWS[0], "a list of rows")],
)
def test_what_only_stands_for_events_gets_the_remedy(source, remedy):
    with pytest.raises(TypeError, match=remedy):
        top(source)


SHAPES = pytest.mark.parametrize("shape", [list, pd.DataFrame, pa.Table.from_pylist])


@SHAPES
@pytest.mark.parametrize("name", ["Op", " op", "OP "])
def test_a_column_of_operations_counts_however_it_is_spelled(shape, name):
    assert top(shape([{"item": row["item"], name: row["op"].title()} for row in ROWS])) == {"b": 1}


@SHAPES
@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ({"action": "deleted"}, "'action' is 'deleted' count as insertions"),
        ({"Op": "DELETE"}, "'Op' is 'delete' count as insertions"),
        ({"Value": 5}, "'Value' is not used"),
    ],
)
def test_what_looks_like_an_operation_and_is_not_applied_gets_a_warning(shape, row, warning):
    with pytest.warns(RuntimeWarning, match=warning):
        assert top(shape([{"item": "a"} | row])) == {"a": 1}
    assert top(shape([{"item": "a", "action": "click"}])) == {"a": 1}


def test_a_frame_that_is_newest_first_gets_a_warning_whose_advice_is_right():
    frame = pd.DataFrame(ROWS).assign(time=[1, 2, 3])[::-1]
    with pytest.warns(RuntimeWarning, match=r"event 3, insert\('a', time=1.0\).*sort the events by time"):
        top(frame)
    assert top(frame.sort_values("time")) == {"b": 1}


@settings(deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.booleans(), st.integers(0, 5)), max_size=8), st.booleans()
)
def test_the_warning_comes_just_when_a_forget_and_an_event_of_its_item_are_out_of_order(steps, at_once):
    events = [(bs.forget if forgets else bs.insert)(item, time=time) for item, forgets, time in steps]
    misplaced = any(
        early[0] == late[0] and early[2] > late[2] and (early[1] or (late[1] and at_once))
        for early, late in combinations(steps, 2)
    )
    sketch = bs.Summary()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for some in [events] if at_once else [[event] for event in events]:
            sketch.update(some)
    assert len(caught) == misplaced


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this release of Arrow has no type for UUIDs")
def test_uuids_and_whole_floats_are_the_items_that_they_spell():
    name = UUID(int=5)
    uuids = pa.ExtensionArray.from_storage(pa.uuid(), pa.array([name.bytes], pa.binary(16)))
    assert top([name, str(name), pa.table({"item": uuids})]) == {str(name): 3}
    assert top([7.0, np.float32(7), "7", np.array([7.0]), pd.DataFrame({"item": [7.0]}), -0.0]) == {
        7: 5,
        0: 1,
    }


def test_composite_items_differ_by_where_their_parts_end_and_not_by_type():
    events = [("a,b", "c"), ("a", "b,c"), (1, b"x"), ("1", "x"), ("solo",), "solo", bs.forget(("a", b"b,c"))]
    assert top(events) == {("a,b", "c"): 1, (1, b"x"): 2, "solo": 2}
    assert bs.HeavyHitters().update(events).count((b"1", "x")).value == 2


@pytest.mark.parametrize("family", [bs.HeavyHitters, lambda: bs.LpSampler(1), lambda: bs.CompactSampler(1)])
def test_a_stored_sketch_names_a_composite_in_its_types(family):
    sketch = bs.from_bytes(family().update([(7, "é", b"\xff")]).to_bytes())
    assert (sketch.top()[0][0] if hasattr(sketch, "top") else sketch.sample()[0].item) == (7, "é", b"\xff")


@settings(deadline=None, derandomize=True)
@given(st.lists(COMPOSITES | PARTS, min_size=1, max_size=6))
def test_composites_go_to_tables_and_back(items):
    batch = as_batch(items)
    back = list(batches(tables_of(batch)))
    assert [part.event(row).item for part in back for row in range(len(part))] == items
    assert len({*np.concatenate([part.hashes(0) for part in back]).tolist()}) == len({*map(identity, items)})
