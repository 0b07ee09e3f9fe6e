"""Every form of input gives the events that it spells."""

from datetime import date
from decimal import Decimal

import mmh3
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.ingest.iterables import batches
from beam_sketches.lanes.order import order
from beam_sketches.model.batch import Batch
from tests.batches import as_batch

laws = settings(max_examples=100, deadline=None, derandomize=True, database=None)
EVENTS = [
    bs.insert("a", 3, time=1),
    bs.insert("é", time=2.5, seq=4),
    bs.forget("a"),
    bs.contract("", bs.scale(0.5), time=-1),
    bs.contract("b", bs.cap(2), time=3),
    bs.contract("b", bs.subtract(1), time=3),
    bs.contract("b", bs.power(0.5), time=3),
    bs.delete_prefix("b", 1.5, time=4),
    bs.delete_suffix("b", -2, time=4),
]
TABLE = pa.table(
    {
        "item": [event.item for event in EVENTS],
        "op": ["insert", None, *(event.op.name.lower() for event in EVENTS[2:])],
        "value": [3, None, None, 0.5, 2, 1, 0.5, 1.5, -2],
        "time": [event.time for event in EVENTS],
        "seq": [None, 4, *[0] * 7],
        "ignored": [[]] * 9,
    }
)


def events_of(source):
    return [batch.event(row) for batch in batches(source) for row in range(len(batch))]


@laws
@given(st.lists(st.binary(max_size=70), max_size=8), st.integers(0, 2**32 - 1))
def test_the_batch_hash_is_mmh3s(items, seed):
    assert as_batch(items).hashes(seed).tolist() == [mmh3.hash64(item, seed)[0] for item in items]


@pytest.mark.parametrize("longest", [15, 16, 40])
@pytest.mark.parametrize("size", [255, 256, 257, 1000])
def test_a_long_columns_hashes_are_mmh3s(size, longest):
    random = np.random.default_rng(size)
    items = [random.bytes(length) for length in random.integers(0, longest + 1, size)]
    (batch,) = batches(pa.array(items))
    assert batch.hashes(7).tolist() == [mmh3.hash64(item, 7)[0] for item in items]


@pytest.mark.parametrize(
    "source",
    [
        EVENTS,
        TABLE,
        TABLE.to_batches()[0],
        pa.concat_tables([TABLE[:3], TABLE[3:3], TABLE[3:]]),
        pa.concat_tables([TABLE] * 3).combine_chunks()[9:18],
        TABLE.set_column(1, "op", TABLE["op"].dictionary_encode()),
        TABLE.set_column(0, "item", TABLE["item"].dictionary_encode()),
        TABLE.set_column(0, "item", pa.array(TABLE["item"].to_pylist(), pa.string_view())),
        TABLE.set_column(0, "item", TABLE["item"].cast(pa.large_string())),
        TABLE.to_pandas(),
        TABLE.to_pandas().astype({"item": object}),
        [EVENTS[0], TABLE[1:4], EVENTS[4], TABLE[5:]],
        (part for part in (TABLE[:2], EVENTS[2], TABLE[3:])),
    ],
)
def test_forms_of_events(source):
    assert events_of(source) == EVENTS


@pytest.mark.parametrize(
    ("source", "items"),
    [
        (np.array([1, -2], np.int8), [1, -2]),
        (np.array([2**64 - 1], np.uint64), [2**64 - 1]),
        (np.arange(4)[::2], [0, 2]),
        (np.array(["a", "bc"]), ["a", "bc"]),
        (np.array([b"a"]), [b"a"]),
        (np.array(["a", 1], object), ["a", 1]),
        (pa.chunked_array([[b"a"], [b""]]), [b"a", b""]),
        (pd.Series([4, 5]), [4, 5]),
        (pd.DataFrame({"item": ["a", 1, b"c"]}), ["a", 1, b"c"]),
        (["a\0b", "", "c"], ["a\0b", "", "c"]),
        ([""], [""]),
        ([1, "b", 2**70], [1, "b", 2**70]),
        ("one item", ["one item"]),
        (pa.table({"item": []}), []),
    ],
)
def test_forms_of_items(source, items):
    assert events_of(source) == [bs.insert(item) for item in items]


@pytest.mark.parametrize(
    "time",
    [
        pa.array([-86_400]),
        pa.array([-86_400 * 10**9 + 999], pa.timestamp("ns", "Asia/Tokyo")),
        pa.array([-86_400_000], pa.timestamp("ms")),
        pa.array([date(1969, 12, 31)]),
        pa.array([Decimal(-86_400)]),
        pa.array([-86_400], pa.float32()),
    ],
)
def test_forms_of_times(time):
    assert events_of(pa.table({"item": ["a"], "time": time})) == [bs.insert("a", time=-86_400)]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"value": [1, -1]}, "event 2: count must be 0 or more"),
        ({"value": [1, 0.5]}, "event 2: count must be a whole number"),
        ({"value": [1, float("nan")]}, "event 2: count must be a whole number"),
        ({"value": pa.array([1, 2**63], pa.uint64())}, "event 2: count must be at most"),
        ({"value": ["1", "two"]}, "event 2: the value 'two' is not a number"),
        ({"item": ["a", None]}, "event 2: the row has no item"),
        ({"item": [1.0, 2.5]}, "event 2: .*2.5 is no whole number"),
        ({"item": [True, False]}, "item column holds bool"),
        ({"op": ["insert", "erase"]}, "event 2: unknown operation 'erase'"),
        ({"op": [0, 1]}, "event 1: unknown operation '0'"),
        ({"op": ["insert", "cap"]}, "event 2: cap needs its argument"),
        ({"op": ["scale", "scale"], "value": [0.5, None]}, "event 2: scale needs its argument"),
        ({"op": ["scale", "scale"], "value": [0.5, 2]}, "event 2: the factor of scale"),
        ({"time": [0, 1.7e18]}, "event 2: the time .* in seconds"),
        ({"time": [0, float("nan")]}, "event 2: the time nan"),
        ({"seq": [0, 0.5]}, "event 2: seq must be a whole number"),
    ],
)
def test_a_bad_table_is_refused_whole(columns, words):
    summary = bs.Summary()
    with pytest.raises((TypeError, ValueError), match=words):
        summary.update(pa.table({"item": ["a", "b"]} | columns))
    assert summary == bs.Summary()


@pytest.mark.parametrize(
    "source", [{"a": 3}, np.array([1.5]), np.zeros((2, 2), int), [1, True], pa.table({"user": [1]})]
)
def test_what_is_not_a_stream_of_items_is_refused(source):
    with pytest.raises((TypeError, ValueError), match="item"):
        bs.Summary().update(source)


@laws
@given(st.permutations(EVENTS + [bs.insert("b", time=3), bs.insert(b"b", time=3), bs.insert("c", time=3)]))
def test_the_order_does_not_depend_on_arrival(events):
    def ordered(events):
        batch = Batch.concat([as_batch(events[:5]), as_batch(events)[5:]])
        return [batch.event(row) for row in order(batch)]

    result = ordered(events)
    assert result == ordered(sorted(events, key=repr))
    places = [(-9 if event.time is None else event.time, event.seq, event.op != 0) for event in result]
    assert places == sorted(places)


@settings(deadline=None, derandomize=True)
@given(
    st.lists(
        st.integers(0, 19).flatmap(lambda n: st.integers(10**n - 1, 10**n + 1) | st.integers(0, 10**n)),
        min_size=1,
    )
)
def test_a_column_of_integers_is_spelled_as_python_spells_them(numbers):
    (batch,) = batches(pa.array(numbers, pa.uint64()))
    texts = [batch.data[start:end].tobytes() for start, end in zip(batch.start, batch.end, strict=True)]
    assert texts == [b"%d" % number for number in numbers]
