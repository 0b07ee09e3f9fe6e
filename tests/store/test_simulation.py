"""The store's simulation on a local disk and on a bucket in memory, and real processes side by side."""

import multiprocessing
from collections import Counter
from functools import partial

import pytest

import beam_sketches as bs
from beam_sketches.formats import remote, storage
from beam_sketches.store import commit, folder, remembered, writing
from beam_sketches.store.loaded import LoadedFiles
from tests.store.conftest import S, history, log
from tests.store.scheduler import MemoryBucket, on_bucket, on_local_disk
from tests.store.simulation import simulate


def on_disk(seed, tmp_path):
    root = tmp_path / str(seed)
    root.mkdir()
    return simulate(seed, str(root), partial(on_local_disk, root=str(root)))


def in_memory(seed, _tmp_path):
    bucket = MemoryBucket()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(remote, "files_at", lambda _: bucket)
        return simulate(seed, "bucket://b", partial(on_bucket, kind=MemoryBucket))


PLACES = pytest.mark.parametrize("place", [on_disk, in_memory])


@PLACES
@pytest.mark.parametrize(
    "seeds",
    [
        range(8),
        pytest.param(range(8, 36), marks=pytest.mark.long),
        pytest.param(range(36, 1000), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_job_takes_effect_whole_or_not_at_all_and_says_which(tmp_path, place, seeds):
    endings = sum((place(seed, tmp_path) for seed in seeds), Counter())
    if len(seeds) > 8:
        assert all(
            endings[state, took_effect] for state in ("dead", "faulty") for took_effect in (False, True)
        )


def create_new(bucket, path, data):
    bucket.objects[path] = data
    return True


def move_aside_first(_bucket, source, target):
    storage.remove([target])
    _bucket._copy(source, target)
    _bucket.remove(source)


#: Faults to put back: where they show, what to replace, and with what.
FAULTS = {
    "a write undoes another's": (on_disk, writing.Write, "is_outdated", lambda *_: False),
    "a failed write takes effect": (on_disk, commit._Commit, "took_effect_despite", lambda *_: False),
    "a file counts twice": (on_disk, LoadedFiles, "add", lambda *_: None),
    "a writer loses its staged files": (on_disk, writing, "are_usable", lambda *_: True),
    "staged files outlast an erasure": (on_disk, commit, "_is_outdated", lambda *_: False),
    "a backfill brings an item back": (on_disk, remembered.Remembered, "__bool__", lambda _: False),
    "readers ignore journals": (on_disk, folder.Journal, "is_pending", lambda *_: False),
    "two commits at once": (
        in_memory,
        MemoryBucket,
        "create_new",
        create_new,
    ),
    "a live file is moved aside": (in_memory, MemoryBucket, "rename", move_aside_first),
}


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_the_simulation_finds_a_fault_that_is_put_back(tmp_path, monkeypatch, fault):
    place, owner, name, faulty = FAULTS[fault]
    monkeypatch.setattr(owner, name, faulty)
    with pytest.raises((AssertionError, ValueError)):
        for seed in range(40):
            place(seed, tmp_path)


def _append_all(names, barrier):
    for name in names:
        barrier.wait(timeout=600)
        bs.report(name, group="site", window="day", save=S, mode="append")


@pytest.mark.parametrize(
    "rounds", [pytest.param(3, marks=pytest.mark.long), pytest.param(100, marks=pytest.mark.slow)]
)
def test_eight_processes_append_to_the_same_days_at_once(cli, rounds):
    def rows(process, turn):
        return [
            f"03-0{1 + row % 3} u{(process + turn * row) % 97} s{row % 4} {process}-{turn}"
            for row in range(24)
        ]

    names = [
        [
            log(f"in/{process}-{turn}.csv", *rows(process, turn), head="time,item,site,file")
            for turn in range(rounds)
        ]
        for process in range(8)
    ]
    bs.report("in", group="site", window="day", save="all.parquet")
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(8)
    processes = [context.Process(target=_append_all, args=(own, barrier)) for own in names]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * 8
    assert bs.load(S) == bs.load("all.parquet") and len(history(cli)) == 8 * rounds
