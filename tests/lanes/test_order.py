"""Sorting and spilling give the one order, whatever the input's."""

import errno
import os
import stat
import tempfile
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.bounded import spill
from beam_sketches.bounded.spill import Sorter
from beam_sketches.lanes.order import in_order
from beam_sketches.model.batch import GROUP
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.items import encode_item
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME
from tests.batches import as_batch
from tests.lanes.conftest import shrink

ITEMS = st.sampled_from(["a", "b", b"a", 7, "7", "long" * 200, ""])
PLACE = {
    "time": st.none() | st.integers(0, 3) | st.integers(-(2**41), 2**41),
    "seq": st.integers(0, 2) | st.integers(-MAX_COUNT, MAX_COUNT),
}
EVENTS = st.builds(bs.insert, ITEMS, st.integers(1, 2), **PLACE) | st.builds(bs.forget, ITEMS, **PLACE)


def place(event):
    text, kind = encode_item(event.item)
    time = NO_TIME if event.micros is None else event.micros
    return time, event.seq, event.op, event.value, hash_bytes(text, 0), kind


def events_in(batches):
    return [batch.event(row) for batch in batches for row in range(len(batch))]


@settings(deadline=None, derandomize=True)
@given(st.lists(EVENTS, max_size=60))
def test_a_batch_sorts_as_python_sorts_its_events(events):
    assert events_in([in_order(as_batch(events))]) == sorted(events, key=place)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 3), EVENTS), max_size=30), st.integers(1, 12), st.booleans())
def test_runs_on_disk_give_the_same_order(pairs, cut, by_group):
    pairs = pairs * 8
    groups = np.array([group for group, _ in pairs], np.int64)
    batch = as_batch([event for _, event in pairs]).with_column(GROUP, groups)
    with pytest.MonkeyPatch.context() as patch, Sorter(by_group) as sorter:
        shrink(patch)
        for at in range(0, len(batch), cut):
            sorter.add(batch[at : at + cut])
        batches = list(sorter)
    found = zip((n for part in batches for n in part.extra[GROUP].tolist()), events_in(batches), strict=True)
    found, key = list(found), lambda pair: (pair[0] * by_group, place(pair[1]))
    assert [*map(key, found)] == sorted(map(key, pairs))
    assert sorted(found, key=repr) == sorted(pairs, key=repr)


def scattered(size, seed=0):
    numbers = np.random.default_rng(seed).integers(0, 10**9, size)
    return as_batch(pa.table({"item": numbers, "time": numbers}))


@pytest.mark.long
def test_memory_is_flat_over_ten_times_the_events(monkeypatch):
    for name, size in {
        "RUN_BYTES": 1 << 20,
        "STEP_BYTES": 1 << 19,
        "BLOCK_BYTES": 1 << 15,
        "MOST_RUNS": 8,
    }.items():
        monkeypatch.setattr(spill, name, size)

    def peak(parts):
        tracemalloc.start()
        with Sorter() as sorter:
            for seed in range(parts):
                sorter.add(scattered(10_000, seed))
            assert sum(map(len, sorter)) == parts * 10_000
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(20)  # loads the loops
    assert peak(200) < 1.5 * peak(20)


def test_spilled_files_are_private_and_have_no_name(small_buffers, spools, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt), Sorter() as sorter:
        sorter.add(scattered(100))
        status = os.fstat(spools[0].fileno())
        assert (stat.S_IMODE(status.st_mode) & 0o077, status.st_nlink) == (0, 0) and status.st_size
        assert list(tmp_path.iterdir()) == []
        raise KeyboardInterrupt
    assert all(file.closed for file in spools)


def test_a_full_disk_names_the_directory_and_the_way_out(small_buffers, monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "r+b"))  # noqa: SIM115
    message = f"in {tempfile.gettempdir()} .*{os.strerror(errno.ENOSPC)}.*TMPDIR"
    with pytest.raises(OSError, match=message), Sorter() as sorter:
        sorter.add(scattered(100))
