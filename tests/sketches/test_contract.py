"""What every sketch promises."""

import copy
import os
import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.model.batch import SLICE
from beam_sketches.model.operations import Op
from tests.sketches.families import (
    FAMILIES,
    answers,
    every_family,
    every_forgetting_family,
    stream,
    text_bytes,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*too few remaining items")
laws = settings(max_examples=6, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


@every_family
@laws
@given(seed=seeds, shards=st.sampled_from([1, 3]), cuts=st.lists(st.integers(0, 4000), max_size=6))
def test_bytes_do_not_depend_on_batches_saves_or_questions(make, seed, shards, cuts):
    whole, pieces = (make(memory=1200 * shards, seed=seed, shards=shards) for _ in range(2))
    events = stream(whole, 4000, 3000, seed)
    for number, (start, stop) in enumerate(pairwise([0, *sorted(cuts), len(events)])):
        pieces.update(events[start:stop])
        before = answers(pieces)
        if number % 2:
            pieces = bs.from_bytes(pieces.to_bytes())
            assert answers(pieces) == before
    assert pieces.to_bytes() == whole.update(events).to_bytes()
    assert answers(pieces) == answers(whole)
    assert whole.events == 4000


@pytest.mark.long
@every_family
@laws
@given(
    seed=seeds,
    memory=st.integers(1100, 6000),
    bits=st.integers(0, 48),
    spacing=st.sampled_from([1, 1e-6, 1e8]),
)
def test_stored_size_stays_within_memory(make, seed, memory, bits, spacing):
    sketch, rng = make(memory=memory, seed=seed), np.random.default_rng(seed)
    for _ in range(8):
        counts = 1 + rng.integers(0, 2 ** rng.integers(0, bits + 1, 400))
        times = rng.integers(-(10**4), 10**4, 400) * spacing
        items = rng.zipf(1.1, 400) % 5000
        sketch.update(
            [
                bs.insert(item, count, time=time)
                for item, count, time in zip(items, counts, times, strict=True)
            ]
        )
        assert len(sketch.to_bytes()) <= sketch.memory + text_bytes(sketch)
    assert answers(bs.from_bytes(sketch.to_bytes())) == answers(sketch)


@every_family
@laws
@given(seed=seeds, order=st.permutations(range(4)))
def test_shards_merge_in_any_order(make, seed, order):
    sharder = bs.Summary(seed=seed, shards=4)
    whole = make(memory="8KB", seed=seed, shards=4)
    events = stream(whole, 1500, 800, seed)
    states = {item: id(sharder.update([item])._locate(item)[1]) for item in {event.item for event in events}}
    groups = [[event for event in events if states[event.item] == state] for state in set(states.values())]
    parts = [make(memory="8KB", seed=seed, shards=4).update(groups[number]) for number in order]
    before = [part.to_bytes() for part in parts]
    merged = parts[0].merge(parts[1]).merge(parts[2].merge(parts[3]))
    assert merged == whole.update(events)
    merged.update(events[:50])
    assert [part.to_bytes() for part in parts] == before


@every_family
def test_unlike_sketches_do_not_merge_and_both_are_named(make):
    with pytest.raises(ValueError, match="seed=1.*seed=2"):
        make(seed=1).merge(make(seed=2))
    other = bs.Summary() if isinstance(make(), bs.Reservoir) else bs.Reservoir()
    with pytest.raises(ValueError, match=f"{type(make()).__name__}.*{type(other).__name__}"):
        make().merge(other)
    with pytest.raises(TypeError, match="bytes"):
        make().merge(b"")


@every_forgetting_family
def test_overlapping_shards_and_other_sizes_do_not_merge(make):
    with pytest.raises(ValueError, match="1 events.*2 events.*shard 0"):
        make().update(["a"]).merge(make().update(["b", "c"]))
    with pytest.raises(ValueError, match="64KB.*1MB"):
        make(memory="64KB").merge(make())


@every_family
def test_copies_are_equal_and_independent(make):
    sketch = make(memory="2KB")
    sketch.update(stream(sketch, 2000, 1000))
    before = sketch.to_bytes()
    for twin in pickle.loads(pickle.dumps(sketch)), copy.copy(sketch), copy.deepcopy(sketch):
        assert twin == sketch
        assert twin.update(["more"]) != sketch
    assert sketch.to_bytes() == before
    assert type(sketch).__name__ in repr(sketch) and "2,000 events" in repr(sketch)


@every_forgetting_family
@pytest.mark.parametrize(
    "events", [[], [bs.forget("a")], ["a", "b", "a", bs.forget("a"), bs.forget("b")], [bs.insert("a", 0)]]
)
def test_a_stream_that_leaves_nothing_answers_zero(make, events):
    sketch = make(shards=2).update(events)
    for version in sketch, bs.from_bytes(sketch.to_bytes()), sketch.merge(make(shards=2)):
        assert version.events == len(events)
        for answer in answers(version).values():
            assert answer in ([], bs.Estimate(0, 0, 0, True))


@every_forgetting_family
def test_forgetting_everything_after_overflow_leaves_nothing_but_doubt(make):
    items = [f"item-{n}" for n in range(3000)]
    sketch = make(memory="2KB").update(items).update([bs.forget(item) for item in items])
    assert b"item-" not in sketch.to_bytes()
    for name, answer in answers(sketch).items():
        if isinstance(answer, list):
            assert answer == [], name
        else:
            assert answer.low == 0 and (answer.value == 0 or isinstance(sketch, bs.LpSampler)), name


@every_forgetting_family
def test_an_item_is_one_item_in_every_type_and_can_come_back(make):
    sketch = make().update([np.int32(42), 42, b"42", bs.forget("42"), "42", "42", bs.forget("unseen")])
    for name, answer in answers(sketch).items():
        assert answer == answers(make().update(["42", "42"]))[name]


@every_family
@pytest.mark.parametrize("bad", [None, 1.5, True, ("a", 1.5)])
@pytest.mark.parametrize("before", [3, SLICE + 3])
def test_a_refused_list_changes_nothing(make, bad, before):
    sketch = make(memory="2KB").update(range(500))
    unchanged = sketch.to_bytes()
    with pytest.raises(TypeError, match=f"event {before + 1}: (an item is text|the row has no item)"):
        sketch.update(iter([*["a"] * before, bad]))
    assert sketch.to_bytes() == unchanged


@every_family
def test_an_operation_that_a_sketch_cannot_take_names_one_that_can(make):
    examples = [
        bs.forget("a"),
        bs.contract("a", bs.cap(1)),
        bs.delete_prefix("a", 1),
        bs.delete_suffix("a", 1),
    ]
    for event in examples:
        sketch = make()
        if event.op in sketch._operations:
            assert sketch.update(["a", event]).events == 2
            continue
        advice = "history=True" if event.op >= Op.DELETE_PREFIX else "Summary"
        with pytest.raises(ValueError, match=f"event 2: {type(sketch).__name__} cannot take.*{advice}"):
            sketch.update(["a", event])
        assert sketch == make()


@every_family
def test_counts_that_would_overflow_are_refused(make):
    sketch = make().update([bs.insert("a", 2**62), bs.insert("a", 2**62 - 1)])
    before = sketch.to_bytes()
    with pytest.raises(OverflowError, match="would overflow"):
        sketch.update(["a"])
    assert sketch.to_bytes() == before
    assert answers(bs.from_bytes(before)) == answers(sketch)


@every_family
@pytest.mark.parametrize("options", [{"seed": -1}, {"seed": 2**32}, {"shards": 0}, {"seed": 0.5}])
def test_arguments_are_checked(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)


@every_forgetting_family
def test_too_little_memory_names_the_least_that_works(make):
    with pytest.raises(ValueError, match=r"needs at least (\d+) bytes") as caught:
        make(memory="1KB", shards=4)
    least = int(str(caught.value).split()[-2])
    sketch = make(memory=least, shards=4)
    sketch.update(stream(sketch, 5000, 5000))
    assert len(sketch.to_bytes()) <= least + text_bytes(sketch)


def digests():
    sketches = [make(memory="3KB", shards=2) for make in FAMILIES.values()]
    return "".join(sketch.update(stream(sketch, 3000, 2000)).to_bytes()[-4:].hex() for sketch in sketches)


@pytest.mark.long
def test_bytes_do_not_depend_on_pythons_hash_seed_and_beam_is_not_loaded():
    code = f"import sys, {__name__} as m; print(m.digests(), 'apache_beam' in sys.modules)"
    expected = digests()
    for hash_seed in "1", "2":
        output = subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": hash_seed}
        )
        assert output.decode().split() == [expected, "False"]
