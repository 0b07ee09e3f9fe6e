"""The ways of saving working memory change no result."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches.common import bulk
from beam_sketches.sketches.common.packing import pack, pack_all
from beam_sketches.sketches.counters.layout import NARROW_COUNT, NARROW_ITEM
from beam_sketches.sketches.counters.rows import RowArrays
from beam_sketches.sketches.linear.counts import SignedCounts
from tests.sketches.families import FAMILIES, stream

laws = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)


def is_wide(sketch):
    return [state.rows.dtype["low"].itemsize == 8 for state in sketch._states] == [True]


@pytest.mark.long
@pytest.mark.parametrize("family", ["heavy", "heavy-history", "sampler"])
def test_rows_that_widen_halfway_give_the_bytes_of_rows_that_were_always_wide(family, monkeypatch):
    sketch = FAMILIES[family](memory="16KB")
    events = stream(sketch, 20_000, 10_000)
    before, after = events[:10_000], events[10_000:]
    early = sketch.update(before).to_bytes()
    assert not is_wide(sketch)
    assert all(state.prefilter.is_open for state in sketch._states)
    huge = [bs.insert("item-1", NARROW_COUNT - sketch._weight - 100, time=10_000)]
    assert is_wide(sketch.update(huge + after))

    retype = RowArrays._retype
    monkeypatch.setattr(RowArrays, "_retype", lambda rows, _wide: retype(rows, True))
    wide = bs.from_bytes(FAMILIES[family](memory="16KB").update(before[:1]).to_bytes())
    assert is_wide(wide)
    assert wide.update(before[1:]).to_bytes() == early
    assert wide.update(huge + after) == sketch


@pytest.mark.long
@pytest.mark.parametrize("count", [NARROW_COUNT - 2, NARROW_COUNT - 1, NARROW_COUNT, 2**31, 2**32])
@pytest.mark.parametrize("size", [1, NARROW_ITEM, NARROW_ITEM + 1, 2**16])
def test_counts_and_items_at_the_limit_of_narrow_rows_stay_whole(count, size):
    item = b"x" * size
    sketch = bs.HeavyHitters().update([bs.insert(item, count), item])
    for one in sketch, bs.from_bytes(sketch.to_bytes()):
        assert [(found, estimate.value) for found, estimate in one.update([item]).top()] == [
            (item, count + 2)
        ]


@laws
@given(seeds, st.sampled_from([0, 100, 2000, 20_000]), st.sampled_from([20, 50, 62]), st.booleans())
def test_places_are_sorted_by_key_even_if_keys_differ_in_their_last_bits(seed, size, bits, close):
    random = np.random.default_rng(seed)
    keys = random.choice(1 << bits, size, replace=False)
    if close:
        keys[1::2] = keys[::2] ^ 1
    places = np.flatnonzero(random.random(size) < 0.9)
    found = bulk.in_key_order(keys, places.copy(), bits)
    assert sorted(found) == list(places)
    assert keys[found].tolist() == sorted(keys[places])


@pytest.mark.parametrize("size", [2, 6])
def test_an_array_that_has_a_view_is_resized_as_a_copy(size):
    alone, viewed = (SimpleNamespace(array=np.array([1, 2, 3, 4])) for _ in range(2))
    view = viewed.array[1:]
    for owner in alone, viewed:
        bulk.resize(owner, "array", size)
        assert owner.array.tolist() == [1, 2, 3, 4, 0, 0][:size]
    assert view.tolist() == [2, 3, 4]


@laws
@given(seeds, st.lists(st.integers(0, 20_000), max_size=4), st.integers(0, 40))
def test_columns_pack_as_their_concatenation_does(seed, cuts, order):
    random = np.random.default_rng(seed)
    numbers = random.integers(0, 2**62, 20_000) >> random.integers(0, 63, 20_000)
    assert pack_all(np.split(numbers, sorted(cuts)), order) == pack(numbers, order)


@laws
@given(st.lists(st.lists(st.tuples(st.integers(-30, 30), st.integers(-2, 2)), max_size=60), max_size=4))
def test_waiting_counts_add_up_as_a_counter_does(batches):
    counts, expected = SignedCounts(), Counter()
    for pairs in batches:
        hashes, amounts = np.array(pairs, np.int64).reshape(-1, 2).T.copy()
        assert counts.add(hashes, amounts) == len(pairs)
        for item, amount in pairs:
            expected[item] += amount
    counts.drop_zeros()
    left = sorted(pair for pair in expected.items() if pair[1])
    assert (list(zip(*counts.items(), strict=True)), counts.size) == (left, len(left))


def test_waiting_counts_stop_before_one_item_too_many():
    counts = SignedCounts()
    assert counts.add(np.array([5, 6, 5, 7, 6, 8, 5]), np.ones(7, np.int64), most=3) == 5
    assert [column.tolist() for column in counts.items()] == [[5, 6, 7], [2, 2, 1]]
