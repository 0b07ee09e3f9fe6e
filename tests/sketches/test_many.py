"""Columns of sketches give the bytes and the answers of objects, and leave all that they doubt to objects."""

import math
import os
import random
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.ingest.objects import batch_of
from beam_sketches.model.runs import bounds_of
from beam_sketches.results.answers import answer
from beam_sketches.results.held import Results
from beam_sketches.results.questions import Questions
from beam_sketches.sketches import engine, stored
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.adding import DealtEvents, continued, from_events
from beam_sketches.sketches.many.decoding import decode
from beam_sketches.sketches.many.encoding import encode
from beam_sketches.sketches.many.template import template_of
from beam_sketches.sketches.many.unions import unions
from beam_sketches.sketches.union import union_each
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.scopes import Scope, table_of_scopes

FAMILIES = [bs.Summary, bs.HeavyHitters]
#: Some of these are one item in several types.
ITEMS = ["", "a", b"a", "7", 7, b"\xff\x00", "é" * 70, ("a", 1), ("a", "1"), *map(str, range(100, 112))]
QUICK = settings(max_examples=40, deadline=None, derandomize=True)

items = st.sampled_from(ITEMS)
counts = st.sampled_from([0, 1, 1, 1, 2, 3, 1000, 2**31, 2**54 + 1])
times = st.none() | st.integers(-5, 5)
insertions = st.builds(bs.insert, items, counts, time=times)
streams = st.lists(insertions | insertions | st.builds(bs.forget, items, time=times), min_size=1, max_size=25)


def built(family, events, **options):
    sketch = family(**options)
    engine.apply(sketch, batch_of(events))
    return sketch


def dealt(event_lists):
    """The streams' events, mixed so that each keeps its own order."""
    turns = sorted((turn, owner) for owner, events in enumerate(event_lists) for turn in range(len(events)))
    events = batch_of([event_lists[owner][turn] for turn, owner in turns])
    return DealtEvents(events, np.array([owner for _, owner in turns]), len(event_lists))


def bytes_of(sketches):
    return [sketch.to_bytes() for sketch in sketches]


def as_stored(sketch_sets):
    return sets.stored_bytes(map(bytes_of, sketch_sets))


@pytest.mark.parametrize("family", FAMILIES)
@QUICK
@given(st.lists(st.tuples(streams, streams), min_size=1, max_size=5), st.lists(items, min_size=1, max_size=4))
def test_building_continuing_and_erasing_give_the_bytes_of_objects(family, pairs, requests):
    first, second = zip(*pairs, strict=True)
    objects = [built(family, events, memory="16KB", seed=5) for events in first]
    template = template_of(family(memory="16KB", seed=5))
    column = from_events(template, dealt(first))
    assert encode(column).to_pylist() == bytes_of(objects)
    assert bytes_of(map(column.sketch, range(len(column)))) == bytes_of(objects)

    column, places = decode(encode(column), template)
    assert len(places) == len(objects)
    column = continued(column, places, dealt(second))
    for sketch, events in zip(objects, second, strict=True):
        engine.apply(sketch, batch_of(events))
    assert encode(column).to_pylist() == bytes_of(objects)

    before_erasing = encode(column)
    erasures = Erasures(erasures_of(requests))
    column, found = column.erased(erasures)
    held = [engine.erase(sketch, erasures).surely for sketch in objects]
    assert encode(column).to_pylist() == bytes_of(objects)
    reread, _ = decode(before_erasing, template).column.erased(erasures)
    assert sets.stored_column(reread).to_pylist() == bytes_of(objects)
    assert set(found) == set(np.concatenate(held))


@QUICK
@given(
    st.lists(streams, min_size=1, max_size=6),
    st.sampled_from([[bs.Summary], [bs.HeavyHitters, bs.Summary], FAMILIES]),
    st.sampled_from([None, (), (0, 0.5, 1, 3.25, 4)]),
    st.sampled_from([None, 0, 1, 3, 10**6]),
)
def test_columns_answer_as_objects_do(event_lists, families, moments, top):
    questions = Questions(moments, histogram=True)
    if bs.HeavyHitters in families:
        questions = Questions(
            moments, top, counts=[["a"], ["7", ("a", 1)], ["none"]], heavy=0.5, histogram=True
        )
    scopes = [Scope(str(number)) for number in range(len(event_lists))]
    columns = [from_events(template_of(family()), dealt(event_lists)) for family in families]
    results = Results(questions)
    results.put_all(results.rows_of_exact(ExactRecords(table_of_scopes(scopes), columns)))
    expected = [
        answer(scope, [built(family, events) for family in families], questions)
        for scope, events in zip(scopes, event_lists, strict=True)
    ]
    # The text also tells 1 from 1.0, and has the fields in their order.
    assert repr(list(results)) == repr(expected)


def random_set(chance, memory):
    """Sketches of anything from a few items to more than they hold."""
    size = chance.choice([1, 3, 20, 20, 20, 150, 400, 3000])
    users = np.array([chance.randrange(4 * size) for _ in range(size)])
    if chance.random() < 0.5:
        users = users.astype(str)
    sketches = [family(memory=memory).update(users) for family in FAMILIES]
    if chance.random() < 0.3:
        sketches = [sketch.erase(users[:2]) for sketch in sketches]
    if chance.random() < 0.2:
        for sketch in sketches:
            engine.recount(sketch, size, forgets=2, last_time=9)  # as combining does, which takes version 3
    return sketches


@pytest.mark.filterwarnings("ignore:some of the sketches that were added")
@pytest.mark.parametrize("seed", range(12))
def test_unions_have_the_bytes_of_those_of_objects(seed):
    chance = random.Random(seed)
    usual = chance.choice(["1KB", "6KB", "6KB", "32KB"])
    parts = [random_set(chance, usual if chance.random() < 0.9 else "12KB") for _ in range(40)]
    bounds = np.array([0, *sorted(chance.sample(range(1, 40), 12)), 40])
    memory = chance.choice([None, None, 4096, 6144])
    added = sets.stored_again(unions(as_stored(parts), bounds, memory)).to_pylist()
    for first, stop, union in zip(bounds, bounds[1:], added, strict=False):
        assert union == bytes_of(union_each(parts[first:stop], memory))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_union_keeps_or_grows_its_memory_as_objects_do_at_every_size(family):
    sizes = range(10, 700, 23)
    parts = [[family(memory="6KB").update(np.arange(size) + shift)] for size in sizes for shift in (0, size)]
    opened = unions(as_stored(parts), bounds_of(np.full(len(sizes), 2)), None)
    expected = [union_each(parts[first : first + 2]) for first in range(0, len(parts), 2)]
    assert sets.stored_again(opened).to_pylist() == list(map(bytes_of, expected))
    assert len(opened.exact.places) and len({sketch.memory for (sketch,) in expected}) > 1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sketch_is_in_a_column_until_the_event_that_overflows_it(family):
    sketch = family(memory="2KB")
    history = []
    is_exact = []
    for number in range(400):
        history.append([sketch.update([bs.insert(number, 1 + number % 5)]).to_bytes()])
        is_exact.append(not sketch._states[0].prefilter.is_open)
    opened = sets.opened(sets.stored_bytes(history))
    assert not all(is_exact)
    assert opened.exact.places.tolist() == np.flatnonzero(is_exact).tolist()
    assert sets.stored_again(opened).to_pylist() == history
    assert [[data] for data in encode(*opened.exact.columns).to_pylist()] == history[: sum(is_exact)]


def in_version_1(sketch):
    record = stored.unseal(sketch.to_bytes())
    for shard in record["shards"]:
        shard["numbers"] = shard["numbers"][:3]
    body = stored.io.BytesIO(b"\x01BSK")
    body.seek(4)
    stored.fastavro.schemaless_writer(body, stored._SCHEMAS[1], record)
    return sealed(body.getvalue())


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


def test_other_kinds_of_sketch_are_left_to_objects():
    usual = bs.Summary().update(["a"])
    others = [
        bs.Summary(shards=2).update(["a", "b"]),
        bs.Summary(theta=True).update(["a", "b"]),
        bs.Summary(seed=1).update(["a", "b"]),
        bs.Summary(memory="2MB").update(["a", "b"]),
        bs.HeavyHitters(history=True).update(["a"]),
        bs.LevelSets().update(["a", "b"]),
    ]
    old = in_version_1(bs.Summary().update(list("abcdefgh")))
    opened = sets.opened(sets.stored_bytes([[data] for data in [*bytes_of([usual] * 3 + others), old]]))
    assert opened.exact.places.tolist() == [0, 1, 2]
    assert [open_set() for open_set in opened.others.values()] == [[s] for s in [*others, bs.from_bytes(old)]]


def test_counts_that_would_overflow_in_a_union_are_refused():
    parts = as_stored([[bs.Summary().update([bs.insert("a", 2**61)])]] * 8)
    with pytest.raises(ValueError, match="would overflow"):
        unions(parts, np.array([0, 8]), None).others[0]()


def test_an_unopened_sketch_acts_as_any_other():
    sketch = bs.HeavyHitters().update(["a", "b", "a"])
    unopened = engine.unopened(bs.HeavyHitters(), sketch.to_bytes())
    copy = unopened.__copy__()
    assert unopened == sketch and engine.is_unopened(unopened)
    assert unopened.update(["b"]) == sketch.update(["b"])
    assert copy.erase(["b"]).top() == [("a", bs.Estimate(2, 2, 2, exact=True))]
    assert engine.is_new(engine.empty_like(copy))


def damaged(data, chance):
    """The bytes with a few changes, and their checksum repaired."""
    body = bytearray(data[:-4])
    for _ in range(chance.choice([1, 1, 1, 2, 5])):
        at = chance.randrange(len(body) + 1)
        new = chance.choice([b"", b"\x00", b"\x01", b"\xff" * chance.randrange(12), chance.randbytes(1)])
        if chance.random() < 0.5 and at < len(body):
            new = bytes([body[at] ^ 1 << chance.randrange(8)])
        body[at : at + chance.choice([0, 1, 1, 1, 1, 3, 1000])] = new
    return sealed(body)


def fuzz(seeds):
    """Whatever the decoder takes, objects take too, and read the same. Returns how many it took."""
    taken = 0
    for seed in seeds:
        chance = random.Random(seed)
        family = FAMILIES[seed % 2]
        sound = [family(memory="4KB").update(chance.choices(ITEMS, k=size)) for size in (1, 5, 60)]
        inputs = [damaged(chance.choice(sound).to_bytes(), chance) for _ in range(500)]
        column, places = decode(sets.stored_bytes([inputs]).flatten(), template_of(sound[0]))
        objects = [bs.from_bytes(inputs[place]) for place in places]
        assert encode(column).to_pylist() == bytes_of(objects)
        if family is bs.Summary:
            assert [sketch.total().value for sketch in objects] == [
                math.fsum(column.take(np.array([number])).counts) for number in range(len(column))
            ]
        taken += len(places)
    return taken


def test_damaged_bytes_are_read_as_objects_read_them_or_not_at_all():
    assert 200 < fuzz(range(10)) < 2500


@pytest.mark.long
def test_the_decoder_never_reads_out_of_bounds(tmp_path):
    """Here Numba checks every index, in loops that it compiles anew."""
    checking = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    code = "from tests.sketches.test_many import fuzz; print(fuzz(range(10, 70)))"
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | checking, cwd=root, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert int(done.stdout) > 1000
