import warnings

import numpy as np
import pytest

import beam_sketches as bs
from benchmarks import workloads
from tests.sketches.families import ZIGZAG, exact_counts
from tests.statistics import assert_share, sizes


def test_results_name_items_in_the_type_that_they_came_in():
    sketch = bs.HeavyHitters().update([bs.insert(np.int32(-7), 4), bs.insert(b"\xff", 3), "é", "é", 10**30])
    assert [(item, count.value) for item, count in sketch.top(9)] == [
        (-7, 4),
        (b"\xff", 3),
        ("é", 2),
        (10**30, 1),
    ]
    assert sketch.count("-7").value == 4
    assert [item for item, _ in sketch.heavy(0.3, p=1)] == [-7, b"\xff"]
    assert sketch.top(0) == []


@pytest.mark.parametrize("make", [bs.HeavyHitters, lambda **options: bs.LpSampler(1, **options)])
@pytest.mark.parametrize("others", [0, 5000])
def test_a_forgotten_items_text_leaves_the_bytes_and_the_memory(make, others):
    sketch = make(memory="4KB").update(range(others)).update([bs.insert("ada@example.org", 10**6)])
    assert b"ada@example.org" in sketch.to_bytes()
    sketch.update([bs.forget("ada@example.org")])
    assert b"ada@" not in sketch._states[0].text.tobytes()
    assert b"ada@" not in sketch.to_bytes()


@pytest.mark.parametrize("shards", [1, 3])
def test_the_top_items_are_the_first_of_a_longer_list_among_equal_counts(shards):
    sketch = bs.HeavyHitters(shards=shards).update([f"item-{at % 9000}" for at in range(9020)])
    ranking = sketch.top(9000)
    assert [estimate.value for _, estimate in ranking] == [2] * 20 + [1] * 8980
    assert all(sketch.top(k) == ranking[:k] for k in (1, 20, 21, 500))


def test_a_seen_forget_makes_the_count_exact():
    sketch = bs.HeavyHitters(memory="2KB").update(range(9000)).update(["late"] * 500)
    assert not sketch.count("late").exact
    assert sketch.update([bs.forget("late"), "late", "late"]).count("late") == bs.Estimate(2, 2, 2, True)


def test_a_contraction_takes_the_oldest_insertions():
    events = [*"aaaaaaaa", bs.contract("a", bs.scale(0.5)), bs.delete_prefix("a", 5)]
    assert bs.HeavyHitters(history=True).update(events).count("a") == bs.Estimate(3, 3, 3, True)


def test_a_deletion_inside_a_merged_checkpoint_widens_the_interval():
    sketch = bs.HeavyHitters(history=True, memory="2KB").update(["a"] * 10_000)
    assert sketch.count("a").exact
    count = sketch.update([bs.delete_suffix("a", 5001), "a", bs.delete_prefix("a", 1000)]).count("a")
    assert count.low < 4001 < count.high < count.low + 1000
    assert abs(count.value - 4001) <= 2


def test_heavy_warns_when_the_threshold_is_below_what_it_can_see():
    with pytest.warns(RuntimeWarning, match="may miss"):
        bs.HeavyHitters(memory="2KB").update(range(20_000)).heavy(0.001)


@sizes(quick=30, full=100)
def test_a_needle_ranks_first_until_it_is_forgotten(size):
    workload = workloads.needles(1, size.scale, count=400, forgets=0)
    first, held = [], []
    for seed in range(size.seeds):
        sketch = bs.HeavyHitters(memory=size.memory(256), seed=seed).update(workload.table)
        item, count = sketch.top(1)[0]
        first.append(item == "item-0")
        held.append(count.low <= 400 <= count.high)
        assert "item-0" not in dict(sketch.update([bs.forget("item-0")]).top(10**6))
    assert_share("needle first", first, 0.999)
    assert_share("interval holds", held, 0.95)


def mixed_stream(operation):
    """A few heavy items, many middling ones and a crowd of singletons; operations hit all three."""
    rng = np.random.default_rng(0)
    heavy = rng.zipf(1.5, 3000) % 10 + 10 * rng.integers(0, 3, 3000)
    items = rng.permutation(np.concatenate([heavy, rng.integers(100, 400, 7000), 1000 + np.arange(20_000)]))
    events = []
    for item in items.tolist():
        events.append(bs.insert(item))
        if rng.random() < 0.02:
            events.append(
                operation(int(rng.choice([rng.integers(0, 3000), rng.integers(100, 400)])), len(events))
            )
    return events, np.bincount(items)


OPERATIONS = {
    "halving": lambda item, now: bs.contract(item, bs.scale(0.5)),
    "square root": lambda item, now: bs.contract(item, bs.power(0.5)),
    "cap": lambda item, now: bs.contract(item, bs.cap(5)),
    "subtract": lambda item, now: bs.contract(item, bs.subtract(10)),
    "not monotone": lambda item, now: bs.contract(item, ZIGZAG),
    "prefix": lambda item, now: bs.delete_prefix(item, now // 2),
    "suffix": lambda item, now: bs.delete_suffix(item, now // 2),
}


@pytest.mark.long
@pytest.mark.parametrize("name", OPERATIONS)
def test_sized_for_eps_it_keeps_every_count_and_misses_no_heavy_hitter(name):
    events, inserted = mixed_stream(OPERATIONS[name])
    truth = np.zeros(len(inserted))
    for item, count in exact_counts(events).items():
        truth[item] = count
    eps, alpha = 0.08, 1 - truth @ truth / (inserted @ inserted)
    errors, complete = [], []
    for seed in range(12):
        sketch = bs.HeavyHitters.sized(eps, alpha, history=name.endswith("fix"), seed=seed).update(events)
        assert sketch._states[0].prefilter.is_open
        found = np.zeros(len(truth))
        for item, count in sketch.top(len(truth)):
            found[item] = count.value
        errors.append(np.abs(found - truth).max() / np.linalg.norm(truth))
        for p, share in (1, 0.005), (2, eps), (3, eps):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                listed = {item for item, _ in sketch.heavy(share, p)}
            threshold = share * np.linalg.norm(truth, p)
            assert (truth >= threshold).any() and len(listed) <= 10 * (truth >= threshold / 2).sum()
            complete.append(listed >= set(np.flatnonzero(truth >= threshold)))
    print(f"\n{name}: alpha {alpha:.2f}, worst error {max(errors):.3f} of the norm", end="; ")
    assert_share("within eps", np.array(errors) <= eps, 0.95)
    assert_share("no heavy hitter missed", complete, 0.99)
