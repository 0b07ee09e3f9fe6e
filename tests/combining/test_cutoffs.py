import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches.bounded.combining import cutoffs
from beam_sketches.bounded.combining.cutoffs import Collector, Cutoffs, Seen

IDS = [0, 2, 3, 2**57 - 2, 2**57, 2**57 + 1, 2**63 - 2, 2**63 - 1]
ENTRIES = st.tuples(st.sampled_from(IDS), st.sampled_from([-(2**63), -1, 0, 5, 2**62]), st.integers(-1, 1))


def table_of(batches):
    collector = Collector()
    for batch in batches:
        collector.add(np.array(batch, np.int64).reshape(-1, 3).T)
        collector.sizes()
    return Cutoffs(Seen(0), collector.sizes(), collector.pieces())


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(ENTRIES, max_size=12), max_size=3), st.lists(ENTRIES, min_size=1, max_size=20))
def test_a_look_up_finds_the_last_forget_or_the_next_request(batches, asked):
    """Odd ids are those of requests, whose seq is always the highest."""
    batches = [[(id_, time, 2**63 - 1 if id_ % 2 else seq) for id_, time, seq in batch] for batch in batches]
    table = table_of(batches)
    found = table.find(*np.array(asked, np.int64).T.copy())
    for entry, place in zip(asked, found, strict=True):
        later = sorted(one for batch in batches for one in batch if one[0] == entry[0] and one >= entry)
        expected = later[0 if entry[0] % 2 else -1][1] if later else None
        assert (None if place < 0 else table.times[place]) == expected


def test_the_table_takes_its_stated_bytes_however_often_an_item_is_forgotten():
    ids = np.random.default_rng(0).integers(0, 2**62, 600_000) * 2
    table_of([[(0, 0, 0)]])
    tracemalloc.start()
    table = table_of(np.stack([ids, ids % 1000 + turn, ids % 7], axis=1) for turn in range(3))
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(table.ids) == len(ids) and size <= 28 * len(ids)


def test_too_many_entries_are_refused_with_the_way_out(monkeypatch):
    assert cutoffs.MOST_ENTRIES > 20_000_000
    monkeypatch.setattr(cutoffs, "MOST_ENTRIES", 3)
    assert len(table_of([[(0, 1, 0), (0, 2, 0), (2, 0, 0), (4, 0, 0)]]).ids) == 3
    with pytest.raises(ValueError, match="over 3 forgotten items.*leave out combine=True"):
        table_of([[(id_, 0, 0) for id_ in (0, 2, 4, 6)]])
