"""`X.CombineFn`. `python -m tests.combining.test_combine_fn` writes the fixtures that are missing."""

import json
import pickle
import tracemalloc
from collections import Counter
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.coders import coder_impl
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.transforms import (
    BuildSketch,
    EstimateDistinct,
    EstimateEntropy,
    EstimateMoment,
    FindHeavyHitters,
    SampleLp,
    combine_fn,
)
from tests.sketches.families import FAMILIES, answers
from tests.statistics import assert_accurate
from tests.transforms.harness import LOCAL_RUNNERS, apply, run, stream

FIXTURE = Path(__file__).parents[1] / "fixtures/accumulators/version-1.json"


def filled(fn, elements):
    accumulator = fn.create_accumulator()
    for element in elements:
        accumulator = fn.add_input(accumulator, element)
    return accumulator


def shipped(fn, accumulator):
    coder = fn.get_accumulator_coder()
    return coder.decode(coder.encode(accumulator))


ITEMS = st.integers(0, 400) | st.sampled_from(["7", "é", b"\xff", ("a", 1)])
ELEMENTS = st.one_of(
    ITEMS,
    st.builds(bs.insert, ITEMS, st.integers(0, 9)),
    st.builds(lambda item: {"item": item, "value": 2}, st.integers(0, 400)),
    st.builds(lambda size: pa.table({"item": pa.array(range(size), pa.int64())}), st.integers(0, 400)),
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.lists(ELEMENTS, max_size=8), st.booleans()), max_size=6))
def test_any_way_to_lift_and_merge_gives_the_exact_answer(bundles):
    everything = [element for elements, _ in bundles for element in elements]
    summary, heavy = bs.Summary().update(everything), bs.HeavyHitters().update(everything)
    counts = lambda ranking: sorted(count.value for _, count in ranking)  # noqa: E731
    for fn, right in (
        (EstimateMoment.CombineFn(2), lambda answer: answer == summary.moment(2)),
        (FindHeavyHitters.CombineFn(999), lambda answer: counts(answer) == counts(heavy.top(999))),
        (BuildSketch.CombineFn(bs.Summary()), lambda answer: answer == summary),
    ):
        accumulators = [
            shipped(fn, filled(fn, elements)) if ship else filled(fn, elements) for elements, ship in bundles
        ]
        before = pickle.dumps(accumulators[1:])
        half = fn.merge_accumulators([fn.create_accumulator(), *accumulators[:3]])
        whole = fn.merge_accumulators([half, *accumulators[3:]])
        assert right(fn.extract_output(whole)) and right(fn.extract_output(shipped(fn, whole)))
        assert pickle.dumps(accumulators[1:]) == before, "a retry would find other accumulators"


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - {"sampler", "compact"}))
def test_every_family_that_adds_up_has_its_own_answers(family):
    events = [bs.insert(f"item-{time % 300 % 170}", 1 + time % 3, time=time) for time in range(900)]
    fn = BuildSketch.CombineFn(FAMILIES[family]())
    parts = (shipped(fn, filled(fn, events[start::3])) for start in range(3))
    sketch, local = fn.extract_output(fn.merge_accumulators(parts)), FAMILIES[family]().update(events)
    assert (answers(sketch), sketch.events) == (answers(local), 900)
    if "history" in family or family == "reservoir":
        deletion = [bs.delete_prefix("item-1", 400, time=1000)]
        assert answers(sketch.update(deletion)) == answers(local.update(deletion))


def test_bundles_of_the_same_items_in_the_same_order_flip_their_own_coins():
    table, estimates = pa.table({"item": range(20_000)}), []
    for seed in range(12):
        fn = EstimateMoment.CombineFn(2, memory="8KB", seed=seed)
        whole = fn.create_accumulator()
        for _ in range(8):
            whole = fn.merge_accumulators([whole, shipped(fn, filled(fn, [table]))])
        estimates.append(fn.extract_output(whole))
    assert_accurate("the same bundle 8 times", estimates, 20_000 * 64, 0.06)


def test_an_accumulator_stays_within_its_bound_and_ships_one_sketch():
    fn, memory = EstimateDistinct.CombineFn(memory="64KB"), 64 << 10
    accumulator, largest = fn.create_accumulator(), 0
    for element in [*range(60_000), pa.table({"item": range(300_000)}), *({"item": n} for n in range(3000))]:
        records, waiting = accumulator = fn.add_input(accumulator, element)
        largest = max(largest, sum(map(len, records)))
        assert len(waiting) <= combine_fn.MOST_ITEMS
    assert memory < largest <= 2 * memory + 100
    assert len(fn.get_accumulator_coder().encode(fn.compact(accumulator))) <= memory * 9 // 8 + 100

    others = [shipped(fn, filled(fn, [pa.table({"item": range(n, n + 20_000)})])) for n in range(100)]
    tracemalloc.start()
    fn.merge_accumulators(others)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 << 20, "a merge holds a few accumulators open at a time, and not all"


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
def test_group_by_fanout_and_sessions_need_no_pickle(runner):
    visits = [
        (f"site-{n % 3}", f"user-{n % (400 * (n % 3) + 1)}", n // 2000 * 100 + n % 7) for n in range(4000)
    ]
    users = {site: {user for at, user, _ in visits if at == site} for site, _, _ in visits}

    def build(pipeline):
        rows = pipeline | beam.Create(visits) | beam.MapTuple(lambda s, u, t: beam.Row(site=s, user=u, at=t))
        pairs = rows | beam.Map(lambda row: TimestampedValue((row.site, row), row.at))
        fn = EstimateDistinct.CombineFn(item="user")
        grouped = rows | beam.GroupBy("site").aggregate_field("user", EstimateDistinct.CombineFn(), "users")
        return (
            grouped | beam.Map(lambda row: (row.site, row.users)),
            pairs | "Fanout" >> beam.CombinePerKey(fn).with_hot_key_fanout(4),
            pairs | beam.WindowInto(Sessions(10)) | "Sessions" >> beam.CombinePerKey(fn),
        )

    outcome = run(build, runner)
    for number in 0, 1:
        assert {site: found.value for site, found in outcome.values(number)} == {
            s: len(u) for s, u in users.items()
        }
    sessions = Counter((at // 100, site) for site, _, at in {(s, u, t // 100 * 100) for s, u, t in visits})
    assert {
        (one.window[0] // 100, one.value[0]): one.value[1].value for one in outcome.outputs[2]
    } == sessions

    fn = EstimateDistinct.CombineFn(item="user")
    accumulator = fn.compact(filled(fn, [beam.Row(user=number) for number in range(1000)]))
    without_pickle = coder_impl.FastPrimitivesCoderImpl(None)
    assert without_pickle.decode(without_pickle.encode(accumulator)) == accumulator


def test_early_firings_go_on_from_what_came_before():
    steps = [[TimestampedValue(("k", item), 1)] for item in "abac"]
    firing = {"trigger": trigger.Repeatedly(trigger.AfterCount(1)), "accumulation_mode": 2}
    outcome = stream(beam.CombinePerKey(EstimateMoment.CombineFn(2)), steps, FixedWindows(10), **firing)
    assert {answer.value for _, answer in outcome.values()} == {1, 2, 5, 6}


def test_no_input_and_the_metric():
    assert apply(beam.CombineGlobally(EstimateEntropy.CombineFn()), []).only.value == 0
    outcome = apply(beam.CombineGlobally(SampleLp.CombineFn(1, 5)), ["a", "b", "a"])
    assert ({draw.item for draw in outcome.only}, outcome.counter("insertions")) == ({"a", "b"}, 3)


@pytest.mark.parametrize(
    ("element", "phrase"),
    [
        (bs.forget("a", time=1), r"cannot take forget\('a'.*combine=True"),
        (bs.contract("a", bs.cap(1)), "no cap.*combine=True"),
        ({"item": "a", "op": "forget"}, "cannot take {'item': 'a'.*combine=True"),
        (pa.table({"item": ["a", "b"], "op": ["insert", "forget"]}), "row 2 of a table.*combine=True"),
        (2.5, "cannot take 2.5"),
        (None, "cannot take None"),
        ("\ud800", "not valid Unicode"),
    ],
    ids=range(7),
)
def test_anything_but_an_insertion_is_an_error(element, phrase):
    fn = EstimateDistinct.CombineFn()
    with pytest.raises((TypeError, ValueError), match=phrase):
        fn.extract_output(filled(fn, ["a", element]))


def test_a_refused_table_leaves_the_accumulator_as_it_was():
    fn = EstimateMoment.CombineFn(1)
    accumulator = filled(fn, ["a", "b"])
    with pytest.raises(ValueError, match="row 70001"):
        fn.add_input(accumulator, pa.table({"item": range(70_001), "op": ["insert"] * 70_000 + ["forget"]}))
    assert fn.extract_output(accumulator).value == 2


def test_what_cannot_work_is_refused_when_it_is_made():
    for make in lambda: SampleLp.CombineFn(2), lambda: BuildSketch.CombineFn(bs.CompactSampler(1)):
        with pytest.raises(ValueError, match="CombineFn adds sketches up, but"):
            make()
    with pytest.raises(TypeError, match="takes no erasures, which needs EstimateDistinct.Globally"):
        EstimateDistinct.CombineFn(erasures=["a"])


EXAMPLES = {
    "hashes": (lambda: EstimateMoment.CombineFn(2, memory="2KB"), ["a", "b", "a"]),
    "named": (lambda: FindHeavyHitters.CombineFn(2, memory="2KB"), ["a", 7, bs.insert(7, 3)]),
    "sketch": (lambda: EstimateMoment.CombineFn(1, memory="2KB"), list(range(5000))),
}


@pytest.mark.parametrize(("name", "expected"), [("hashes", 10), ("named", [7, "a"]), ("sketch", 5001)])
def test_stored_accumulators_open_and_go_on(name, expected):
    fn, data = EXAMPLES[name][0](), bytes.fromhex(json.loads(FIXTURE.read_text())[name])
    answer = fn.extract_output(fn.add_input(fn.get_accumulator_coder().decode(data), "a"))
    assert ([item for item, _ in answer] if name == "named" else answer.value) == expected


def test_accumulators_of_another_format_or_another_sketch_are_refused():
    fn = EstimateDistinct.CombineFn()
    data = fn.get_accumulator_coder().encode(filled(fn, ["a"]))
    with pytest.raises(ValueError, match="version 2, newer than the version 1"):
        fn.get_accumulator_coder().decode(b"\x02" + data[1:])
    with pytest.raises(ValueError, match="accumulator of other sketches"):
        EstimateDistinct.CombineFn(seed=1).extract_output(fn.get_accumulator_coder().decode(data))
    with pytest.raises(ValueError, match="damaged"):
        fn.extract_output(([fn.compact(filled(fn, ["a"]))[0][0][:-1]], []))


if __name__ == "__main__":
    FIXTURE.parent.mkdir(exist_ok=True)
    fns = {name: make() for name, (make, _) in EXAMPLES.items()}
    stored = {n: fn.get_accumulator_coder().encode(filled(fn, EXAMPLES[n][1])).hex() for n, fn in fns.items()}
    with FIXTURE.open("x") as file:
        print(json.dumps(stored, indent=1), file=file)
