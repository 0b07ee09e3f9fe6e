"""Random mixes of every operation against a plain exact model."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from tests.sketches.families import MONOTONE, ZIGZAG, every_family, exact_counts, stream
from tests.statistics import assert_share

items, times = st.sampled_from("abcd"), st.integers(-3, 12)
any_event = st.one_of(
    st.builds(bs.insert, items, st.integers(0, 9), time=st.none() | times),
    st.builds(bs.insert, items, time=st.none() | times),
    st.builds(bs.forget, items),
    st.builds(bs.contract, items, st.sampled_from([*MONOTONE, ZIGZAG])),
    st.builds(bs.delete_prefix, items, times),
    st.builds(bs.delete_suffix, items, times),
)


def exact(estimate):
    assert estimate.exact and estimate.low == estimate.value == estimate.high
    return estimate.value


@every_family
@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(events=st.lists(any_event, min_size=5, max_size=60), shards=st.integers(1, 2))
def test_a_stream_that_fits_is_exact(make, events, shards):
    sketch = make(shards=shards)
    events = [
        e
        for e in events
        if e.op in sketch._operations and not (e.by is ZIGZAG and type(sketch) is bs.Summary)
    ]
    counts = exact_counts(events)
    sketch.update(events)
    total, p = sum(counts.values()), getattr(sketch, "p", 2)
    if hasattr(sketch, "total"):
        assert exact(sketch.total()) == total
    if hasattr(sketch, "moment"):
        assert exact(sketch.moment(p)) == pytest.approx(sum(count**p for count in counts.values()))
    if hasattr(sketch, "entropy"):
        assert exact(sketch.distinct()) == len(counts)
        entropy = -sum(count / total * math.log2(count / total) for count in counts.values())
        assert exact(sketch.entropy()) == pytest.approx(entropy, abs=1e-12)
    if hasattr(sketch, "count"):
        assert [exact(sketch.count(item)) for item in "abcd"] == [counts.get(item, 0) for item in "abcd"]
    if hasattr(sketch, "top"):
        assert {item: exact(count) for item, count in sketch.top(9)} == counts
    if hasattr(sketch, "sample"):
        draws = sketch.sample()
        assert all(draw.item in counts for draw in draws)
        if isinstance(sketch, bs.LpSampler):
            assert [exact(draw.count) for draw in draws] == [counts[draw.item] for draw in draws]
            assert len({draw.item for draw in draws}) == min(len(counts), 3)


@pytest.mark.long
@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("confidence", [0.95, 0.9999])
def test_beyond_memory_heavy_hitters_intervals_hold(history, confidence):
    """One item of each kind per seed, so that the checks are independent."""
    held = {"largest": [], "tenth": [], "light": []}
    for seed in range(90):
        sketch = bs.HeavyHitters(history, memory="3KB", seed=seed)
        events = stream(sketch, 2500, 1000, seed, others=0.15 * (seed % 3) / 2)
        counts, top = exact_counts(events), sketch.update(events).top(10)
        assert sketch._states[0].prefilter.is_open
        for name, item in ("largest", top[0][0]), ("tenth", top[-1][0]), ("light", events[1000].item):
            answer = sketch.count(item, confidence=confidence)
            held[name].append(answer.low <= counts.get(item, 0) <= answer.high)
    for name, hits in held.items():
        assert_share(name, hits, confidence)
