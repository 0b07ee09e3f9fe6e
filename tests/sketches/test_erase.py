"""`erase`: an erased item cannot be told from one never seen, and the others' intervals stay true."""

from copy import deepcopy
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import beam_sketches as bs
from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.model.hashing import key_of
from beam_sketches.sketches.common.prefilter import readings
from tests.statistics import FALSE_FAILURE, assert_accurate, assert_share, sizes

ITEMS = 40_000
FORGETTING = {
    "Summary": bs.Summary,
    "HeavyHitters": bs.HeavyHitters,
    "history": lambda **options: bs.HeavyHitters(history=True, **options),
    "LevelSets": bs.LevelSets,
    "Reservoir": bs.Reservoir,
    "LpSampler": lambda **options: bs.LpSampler(1, **options),
}


@cache
def zipf(seed, size=200_000):
    stream = (ITEMS ** np.random.default_rng(seed).random(size)).astype(np.int64)
    return stream, np.bincount(stream, minlength=ITEMS)


def signs(sketch, items):
    """All that the sketch says of each item, or that its stored cells and rows do."""
    sketch = bs.from_bytes(sketch.to_bytes())
    (table,) = sketch._states
    keys = key_of(erasures_of(items).hashes(sketch.seed), table.code.bits)
    cells = readings(table.prefilter.masses, keys)
    found = {name: getattr(np, name)(cells, axis=0) for name in ("mean", "median", "min", "max", "std")}
    found["size"] = np.abs(found["mean"])
    if isinstance(sketch, bs.Summary):
        return found | {"row": np.isin(keys, table.slots.rows["key"])}
    counts = [vars(sketch.count(int(item))) for item in items]
    return (
        found
        | {"row": np.isin(keys, table.column("key"))}
        | {name: [one[name] for one in counts] for name in counts[0]}
    )


def best_auc(family, remove, least, most, seeds=6):
    """Over all signs and both directions, for an eighth of the items with counts in a range."""
    ranks = {}
    for seed in range(seeds):
        stream, counts = zipf(seed)
        gone = np.flatnonzero((counts >= least) & (counts < most))[::8][:200]
        sketch = remove(family(memory="32KB", seed=seed).update(stream), gone)
        erased, unseen = signs(sketch, gone), signs(sketch, np.arange(1000) + ITEMS)
        for name in erased:
            one, other = np.array(erased[name], float)[:, None], np.array(unseen[name], float)
            ranks.setdefault(name, []).extend(((one > other) + (one == other) / 2).mean(axis=1))
    aucs = {name: max(np.mean(some), 1 - np.mean(some)) for name, some in ranks.items()}
    print(
        f"\n{family.__name__}, counts {least} to {most}: {max(aucs.values()):.3f} "
        f"by {max(aucs, key=aucs.get)}"
    )
    return max(aucs.values()), (12 * len(ranks["mean"])) ** -0.5


@pytest.mark.long
@pytest.mark.parametrize("family", [bs.Summary, bs.HeavyHitters])
@pytest.mark.parametrize(("least", "most"), [(1, 3), (3, 10), (10, 30), (30, 10**9)])
def test_an_erased_item_looks_like_a_stranger(family, least, most):
    auc, noise = best_auc(family, family.erase, least, most)
    # The limit is 0.6. What is observed may pass the true figure, at most 0.56, by chance.
    assert auc <= 0.56 + stats.norm.isf(FALSE_FAILURE / 10) * noise


def test_a_forgotten_one_does_not():
    auc, _ = best_auc(
        bs.HeavyHitters, lambda sketch, gone: sketch.update(map(bs.forget, gone)), 10, 10**9, seeds=2
    )
    assert auc > 0.7


@pytest.mark.long
@sizes(quick=8, full=40)
@pytest.mark.parametrize(
    ("rounds", "each"),
    [
        (1, 10_000),
        (100, 3),
        pytest.param(1, 300, marks=pytest.mark.slow),
        pytest.param(100, 100, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("more_events", [False, True])
def test_the_other_items_intervals_hold(size, rounds, each, more_events):
    covered = {"top": [], "middling": [], "union": [], "sums": []}
    for seed in range(size.seeds):
        (stream, _), random = zipf(seed), np.random.default_rng(seed)
        sketches, counts = (
            [family(memory="32KB", seed=seed) for family in (bs.HeavyHitters, bs.Summary)],
            np.zeros(ITEMS),
        )
        parts = np.array_split(stream, rounds) if more_events else [stream, *[stream[:0]] * (rounds - 1)]
        for part in parts:
            gone = random.choice(ITEMS, each, replace=False)
            counts += np.bincount(part, minlength=ITEMS)
            counts[gone] = 0
            hitters, summary = (sketch.update(part).erase(gone) for sketch in sketches)
        other, others = zipf(seed + 1000)
        union = bs.union([hitters, bs.HeavyHitters(memory="32KB", seed=seed).update(other)])
        middling = np.argsort(-counts)[200:3000:28].tolist()
        answers = {
            "top": [(count, counts[item]) for item, count in hitters.top(200)],
            "middling": [(hitters.count(item), counts[item]) for item in middling],
            "union": [(count, counts[item] + others[item]) for item, count in union.top(200)],
            "sums": [(summary.moment(p), (counts[counts > 0] ** p).sum()) for p in (0, 0.5, 1, 2)],
        }
        for name, pairs in answers.items():
            covered[name] += [one.low <= truth <= one.high for one, truth in pairs]
    for name, hits in covered.items():
        assert_share(name, hits, 0.93)


@pytest.mark.parametrize("name", ["Summary", "LevelSets", "Reservoir", "LpSampler"])
def test_a_total_that_was_known_becomes_an_estimate(name):
    stream, gone = np.arange(20_000), np.arange(0, 20_000, 2)
    sketches = [FORGETTING[name](memory="16KB", seed=seed).update(stream).erase(gone) for seed in range(30)]
    totals = [sketch.moment() if name == "LpSampler" else sketch.total() for sketch in sketches]
    assert_accurate(name, totals, 10_000, 0.06)


@given(
    st.sampled_from([*FORGETTING]),
    st.lists(st.integers(0, 20)),
    st.sets(st.integers(0, 30)),
    st.sampled_from([1, 3]),
)
def test_a_sketch_that_fits_answers_as_if_it_never_had_the_items(name, stream, gone, shards):
    sketch = FORGETTING[name](shards=shards).update(stream)
    before, never = (
        deepcopy(sketch),
        FORGETTING[name](shards=shards).update(x for x in stream if x not in gone),
    )
    assert sketch.erase(gone) is sketch and sketch.events == len(stream)
    ask = next(one for one in ("top", "total", "moment") if hasattr(sketch, one))
    assert getattr(bs.from_bytes(sketch.to_bytes()), ask)() == getattr(never, ask)()
    if gone.isdisjoint(stream) and name in ("Summary", "HeavyHitters", "LevelSets"):
        assert sketch == before


@pytest.mark.parametrize("name", FORGETTING)
@pytest.mark.parametrize("memory", [1000, 16_000])
def test_the_bytes_stay_within_memory_and_follow_from_the_input(name, memory):
    sketch = FORGETTING[name](memory=memory).update(zipf(0)[0])
    for gone in np.arange(1, 20), np.arange(20, 2000), np.arange(2000, 30_000):
        again = bs.from_bytes(sketch.to_bytes()).erase(pa.array(gone))
        assert sketch.erase(gone.tolist()) == again
        names = sum(len(str(item)) for item, _ in sketch.top(10**6)) if hasattr(sketch, "top") else 0
        assert len(sketch.to_bytes()) <= memory + names + 200 * (name == "LpSampler") * (memory // 100)


def test_an_erased_item_loses_its_text_and_can_come_back():
    sketch = bs.HeavyHitters(memory="8KB").update(zipf(0)[0]).update([bs.insert("secret", 10**6)])
    assert b"secret" not in sketch.erase(["secret"]).to_bytes()
    count = sketch.update([bs.insert("secret", 5000)]).count("secret")
    assert count.low <= 5000 <= count.high < 6000


def test_what_is_refused_changes_nothing():
    sketch = bs.Summary().update(["ann", "a"])
    for bad, message in (["ann", 1.5], "item"), ([bs.contract("ann", bs.cap(0))], "update"):
        with pytest.raises((TypeError, ValueError), match=message):
            sketch.erase(bad)
    assert sketch.distinct().value == 2
    with pytest.raises(ValueError, match="cannot take forget"):
        bs.CountSketch().erase(["ann"])
