"""`sized` meets its goal on the paper's hard instance (§6.1)."""

import pickle
from copy import copy

import numpy as np
import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.sketches.sizing import advise
from benchmarks import workloads
from tests.statistics import assert_share

EPS = 0.25
CASES = {
    "Summary F0": (bs.Summary, 0),
    "Summary F2": (bs.Summary, 2),
    "LevelSets F1": (bs.LevelSets, 1),
    "Reservoir F1": (bs.Reservoir, 1),
    "LpSampler F0.5": (bs.LpSampler, 0.5),
    "LpSampler F2": (bs.LpSampler, 2),
}


@pytest.mark.parametrize(
    ("alpha", "seeds"),
    [(0.5, 40), *(pytest.param(alpha, 60, marks=pytest.mark.slow) for alpha in (0.5, 0.9, 0.99))],
)
@pytest.mark.parametrize("name", CASES)
def test_the_goal_is_met_when_all_blocks_but_one_are_forgotten(name, alpha, seeds):
    family, p = CASES[name]
    memory = family.sized(EPS, alpha, p=p, items=10**6).memory
    block = int(memory * (1 - alpha) / 2)  # several times what the sketch can hold
    table, errors = workloads.lower_bound(alpha, block).table, []
    for seed in range(seeds if memory < 2**21 else seeds // 4):
        sketch = family.sized(EPS, alpha, p=p, items=10**6, seed=seed).update(table)
        estimate = sketch.total() if family is bs.Reservoir else sketch.moment(p)
        assert not estimate.exact
        errors.append(estimate.value / block - 1)
    print(
        f"\n{name}, alpha {alpha}: {memory // 1024} KB, rms {np.sqrt(np.mean(np.square(errors))):.3f}",
        end="; ",
    )
    assert_share("within eps", np.abs(errors) <= EPS, 0.95)


@pytest.mark.parametrize(("family", "p"), [(bs.CountSketch, 2), (bs.StableSketch, 0.5), (bs.StableSketch, 2)])
@pytest.mark.parametrize("top", [1, 1000])
def test_linear_sketches_meet_the_goal_on_flat_and_skewed_counts(family, p, top):
    counts = np.append(top, np.ones(2000, int))
    table = pa.table({"item": np.arange(len(counts)), "value": counts})
    values = np.array([family.sized(EPS, p=p, seed=seed).update(table).moment().value for seed in range(100)])
    assert_share("within eps", np.abs(values / np.sum(counts**p) - 1) <= EPS, 0.95)


def test_memory_follows_the_papers_formulas():
    def memory(eps=0.01, alpha=0, **options):
        return bs.LpSampler.sized(eps, alpha, **{"p": 1} | options).memory

    assert memory(eps=0.005) == pytest.approx(4 * memory(), rel=0.01)
    assert memory(alpha=0.9) == pytest.approx(10 * memory(), rel=0.01)
    assert memory(delta=0.001) > memory()
    assert memory(p=4, items=10**6) == pytest.approx(10 * memory(p=4, items=10**4), rel=0.01)


def test_advice_agrees_with_sized():
    advice = {entry.sketch: entry.memory for entry in advise(0.1, 0.5, p=1, shards=4)}
    assert set(advice) == {"Summary", "LevelSets", "LpSampler", "Reservoir", "HeavyHitters"}
    for name, memory in advice.items():
        assert getattr(bs, name).sized(0.1, 0.5, p=1, shards=4).memory == memory
    assert bs.CompactSampler.sized(0.1, p=1, delta=0.01) == bs.CompactSampler(1, 0.01)


def test_goals_that_make_no_sense_are_refused():
    for attempt, words in [
        (lambda: bs.Summary.sized(0), "eps must lie"),
        (lambda: bs.Summary.sized(0.1, 1), "alpha must lie"),
        (lambda: bs.Summary.sized(0.1, p=3), "give items"),
        (lambda: bs.CountSketch.sized(0.1, 0.5), "insertions only"),
    ]:
        with pytest.raises(ValueError, match=words):
            attempt()
    with pytest.raises(TypeError, match="needs p"):
        bs.LpSampler.sized(0.1)


#: A goal, and the memory that it got before version 0.3.
EARLIER = [
    (bs.Summary, {"eps": 0.1, "alpha": 0.27, "p": 2}, 26624),
    (bs.Summary, {"eps": 0.25, "p": 2, "items": 10**6, "shards": 2}, 11264),
    (bs.LevelSets, {"eps": 0.25, "history": True}, 31744),
]


@pytest.mark.parametrize(("family", "goal", "memory"), EARLIER)
def test_a_sketch_that_an_earlier_release_sized_merges_with_todays(family, goal, memory):
    today = pickle.loads(pickle.dumps(family.sized(**goal)))
    earlier = today._resized(memory).update(np.arange(100_000))
    assert today.memory > memory
    for merged in today.merge(earlier), earlier.merge(today):
        again = bs.from_bytes(merged.to_bytes())
        assert (again.memory, again.distinct()) == (today.memory, earlier.distinct())
        more = np.arange(100_000, 150_000)
        assert again.update(more).distinct() == copy(earlier).update(more).distinct()
    with pytest.raises(ValueError, match="must be alike"):
        today.merge(today._resized(memory + 1024))


def test_more_items_never_need_less_memory():
    for p in 0, 1, 1.5, 2:
        for sizes in zip(*(advise(0.1, 0.3, p=p, items=n) for n in (10**3, 10**6, 10**9, None)), strict=True):
            memories = [advice.memory for advice in sizes]
            assert memories == sorted(memories), sizes
