"""On bounded input a pipeline gives the bytes of a local sketch."""

import pickle
import subprocess
import sys
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.formats.temporary import Spool
from beam_sketches.transforms import BuildSketch, EstimateDistinct
from beam_sketches.transforms.common import encode
from tests.lanes.conftest import shrink
from tests.transforms.harness import LOCAL_RUNNERS, apply, as_table, history, local, run, shuffled

SUMMARY = bs.Summary(memory="8KB", shards=4)
EVENTS = history(3000, items=20_000)
FEW = history(200)

on_both = pytest.mark.parametrize("runner", LOCAL_RUNNERS)


def cut(events, size):
    return [as_table(events[at : at + size]) for at in range(0, len(events), size)]


def forgetting():
    size = {"memory": "48KB", "shards": 3, "seed": 5}
    return [
        bs.Summary(**size | {"memory": "6KB"}),
        bs.HeavyHitters(**size),
        bs.HeavyHitters(history=True, **size),
        bs.LevelSets(**size | {"memory": "128KB"}),
        bs.LevelSets(history=True, **size | {"memory": "128KB"}),
        bs.LpSampler(0.5, k=3, **size),
        bs.Reservoir(**size | {"memory": "6KB"}),
    ]


def linear():
    return [bs.CountSketch(memory="4KB"), bs.StableSketch(1.5, memory="16KB")]


@on_both
@pytest.mark.parametrize(
    ("sketches", "forgets"),
    [(forgetting, 0.1), (linear, 0), (lambda: [bs.CompactSampler(1, shards=3), *linear()], 0)],
    ids=["forgetting", "linear", "mixed"],
)
def test_every_family_gives_the_local_bytes_from_shuffled_objects_and_tables(runner, sketches, forgets):
    events = history(12_000, items=10**7, forgets=forgets)
    arrival = shuffled(events)
    elements = [*arrival[:1000], *cut(arrival[1000:8000], 3000), *as_table(arrival[8000:]).to_batches(3000)]
    built = apply(BuildSketch.Globally(sketches()), elements, runner).only
    assert [sketch.to_bytes() for sketch in built] == [local(one, events).to_bytes() for one in sketches()]


def test_sketches_in_a_list_may_differ_in_seed_and_shards():
    sketches = [SUMMARY, bs.Summary(memory="8KB", shards=4, seed=1), bs.Summary(memory="8KB", shards=3)]
    built = apply(BuildSketch.Globally(sketches), cut(shuffled(EVENTS), 500)).only
    assert built == [local(sketch, EVENTS) for sketch in sketches]
    assert not built[0].distinct().exact


def test_input_longer_than_a_chunk_loses_nothing(monkeypatch):
    monkeypatch.setattr(encode, "CHUNK_EVENTS", 64)
    elements = [*shuffled(EVENTS[:1000]), as_table(EVENTS[1000:])]
    assert apply(BuildSketch.Globally(SUMMARY), elements).only == local(SUMMARY, EVENTS)


@on_both
def test_results_feed_beams_own_assertions(runner):
    def build(pipeline):
        distinct = pipeline | beam.Create(["a", "b", 42, "42", b"42"]) | EstimateDistinct.Globally()
        assert_that(distinct | beam.Map(float), equal_to([3]))
        return distinct

    assert run(build, runner).only.exact


@on_both
@pytest.mark.parametrize("every", [None, 10])
def test_empty_input_gives_one_empty_sketch(runner, every):
    assert apply(BuildSketch.Globally(SUMMARY, every=every), [], runner).only == SUMMARY


def test_the_order_is_time_then_seq_then_insertions_first():
    events = [
        *(bs.forget("same time", time=1), bs.insert("same time", time=1)),
        *(bs.insert("by seq", 2, time=1, seq=2), bs.forget("by seq", time=1, seq=1)),
        *(bs.insert("by time", 3, time=2, seq=1), bs.forget("by time", time=1, seq=2)),
        *(bs.insert("no time", 4, seq=2), bs.forget("no time", seq=1), "no time"),
    ]
    top = apply(BuildSketch.Globally(bs.HeavyHitters()), events).only.top(9)
    assert [(item, count.value) for item, count in top] == [("no time", 4), ("by time", 3), ("by seq", 2)]


def test_an_event_without_a_time_takes_its_elements_timestamp():
    stamped = [
        (bs.forget("a"), 2),
        ("a", 1),
        (pa.table({"item": ["a", "b"]}), 3),
        (bs.insert("a", time=0), 9),
    ]
    built = run(
        lambda pipeline: (
            pipeline | beam.Create(stamped) | beam.MapTuple(TimestampedValue) | BuildSketch.Globally(SUMMARY)
        )
    ).only
    assert (built.total().value, built._last_time) == (2, 3_000_000)


def test_without_times_a_sketch_with_history_counts_places_as_it_does_locally():
    events = [bs.insert(event.item, seq=event.seq) for event in EVENTS]
    built = apply(BuildSketch.Globally(bs.Reservoir(memory="2KB")), shuffled(events)).only
    assert built == bs.Reservoir(memory="2KB").update(events)


class Visit(NamedTuple):
    item: str
    time: int


def test_rows_and_named_tuples_are_events():
    rows = [
        *(Visit("a", time) for time in range(10)),
        beam.Row(item="a", op="delete_prefix", value=1, time=10),
        beam.Row(item="a", op="delete_suffix", value=8, time=11),
        beam.Row(item="b", op=None, value=9, time=1, page="/"),
        beam.Row(item="b", op="scale", value=0.5, time=2),
        beam.Row(item="c", time=1, seq=1),
        beam.Row(item="c", op="forget", time=1, seq=2),
    ]
    outcome = run(
        lambda pipeline: (
            pipeline
            | beam.Impulse()
            | beam.FlatMap(lambda _: rows)
            | BuildSketch.Globally(bs.HeavyHitters(history=True))
        )
    )
    assert [(item, count.value) for item, count in outcome.only.top(9)] == [("a", 6), ("b", 4)]
    counters = [outcome.counter(kind) for kind in ("insertions", "forgets", "contractions", "deletions")]
    assert counters == [12, 1, 1, 2]


@on_both
def test_running_results_cover_the_events_before_each_tick(runner):
    events = [event for event in EVENTS if not 20 <= event.time < 60] + [bs.insert("last", time=100)]
    outcome = apply(BuildSketch.Globally(SUMMARY, every=10), cut(shuffled(events), 700), runner)
    assert [(output.tick, output.value) for output in outcome.main] == [
        (tick, local(SUMMARY, events, end=tick)) for tick in range(10, 111, 10)
    ]


def test_ticks_before_1970_and_within_a_second():
    events = [bs.insert("a", time=-0.6), bs.insert("b", time=0)]
    outcome = apply(EstimateDistinct.Globally(every=0.25, shards=1), events)
    assert [(tick, count.value) for _, tick, count in outcome.main] == [
        (-0.5, 1),
        (-0.25, 1),
        (0, 1),
        (0.25, 2),
    ]


@on_both
@pytest.mark.parametrize(
    ("windows", "starts"),
    [(FixedWindows(40), range(0, 100, 40)), (SlidingWindows(40, 20), range(-20, 100, 20))],
)
def test_each_window_has_its_own_elements(runner, windows, starts):
    outcome = apply(BuildSketch.Globally(SUMMARY), shuffled(FEW), runner, windows)
    assert outcome.main == [
        ((start, start + 40), start + 40, local(SUMMARY, FEW, start, start + 40)) for start in starts
    ]


def test_running_results_in_a_window_end_with_the_window():
    events = [bs.insert("a", time=25), bs.insert("b", time=31), bs.insert("c", time=95)]
    outcome = apply(EstimateDistinct.Globally(every=15), events, windows=FixedWindows(50))
    assert [(window, tick, count.value) for window, tick, count in outcome.main] == [
        *(((0, 50), 30, 1), ((0, 50), 45, 2), ((0, 50), 50, 2), ((50, 100), 100, 1))
    ]


def test_windowed_results_keep_their_windowing():
    def build(pipeline):
        pairs = pipeline | beam.Create([(1, "a"), (2, "b"), (11, "a")])
        events = pairs | beam.MapTuple(lambda time, item: TimestampedValue((item, item), time))
        counts = events | beam.WindowInto(FixedWindows(10)) | EstimateDistinct.PerKey()
        return counts | beam.Values() | beam.Map(float) | beam.CombineGlobally(sum).without_defaults()

    assert run(build).main == [((0, 10), 10, 2), ((10, 20), 20, 1)]


@on_both
def test_each_key_has_its_own_sketch(runner):
    keys = [1, "1", None, ("a", 2)]
    streams = {key: history(100, seed=seed) for seed, key in enumerate(keys)}
    pairs = [(key, event) for key in keys for event in streams[key][:60]]
    pairs += [(key, as_table(streams[key][60:])) for key in keys]
    outcome = apply(BuildSketch.PerKey(SUMMARY, every=50), shuffled(pairs), runner)
    assert len(outcome.main) == 8
    assert {(tick, key): sketch for _, tick, (key, sketch) in outcome.main} == {
        (tick, key): local(SUMMARY, streams[key], end=tick) for key in keys for tick in (50, 100)
    }


def resume(variant, sketch, saved, elements, runner="FnApiRunner", **options):
    def build(pipeline):
        initial = pipeline | "Saved" >> beam.Create(saved)
        return pipeline | beam.Create(elements) | variant(sketch, initial, **options)

    return run(build, runner)


@on_both
def test_today_continues_yesterday(runner):
    sketches = [SUMMARY, bs.HeavyHitters(memory="32KB", shards=4)]
    saved = [[local(sketch, EVENTS[:2000]) for sketch in sketches]]
    outcome = resume(
        BuildSketch.Globally, sketches, saved, cut(shuffled(EVENTS[2000:]), 300), runner, every=20
    )
    assert [(output.tick, output.value) for output in outcome.main] == [
        (tick, [local(sketch, EVENTS, end=tick) for sketch in sketches]) for tick in (80, 100)
    ]
    assert outcome.counter("late_events") == 0


def test_a_saved_key_without_new_events_keeps_its_sketch():
    saved = [(key, local(SUMMARY, FEW[:100])) for key in ("quiet", "busy")]
    pairs = [(key, event) for key in ("busy", "new") for event in FEW[100:]]
    assert dict(resume(BuildSketch.PerKey, SUMMARY, saved, pairs).values()) == {
        "quiet": local(SUMMARY, FEW[:100]),
        "busy": local(SUMMARY, FEW),
        "new": local(SUMMARY, FEW[100:]),
    }


@pytest.mark.parametrize(("on_late", "total"), [("apply", 1 + 4 + 8), ("divert", 1 + 8)])
def test_events_older_than_the_saved_sketch_are_late(on_late, total):
    saved = local(SUMMARY, [bs.insert("gone", 2, time=5), bs.insert("kept", time=10)])
    late = [bs.insert("old", 4, time=3), bs.forget("gone", time=4)]
    elements = [*late, bs.insert("on time", 8, time=10)]
    outcome = resume(BuildSketch.Globally, SUMMARY, [saved], elements, on_late=on_late)
    assert (outcome.only.total().value, outcome.counter("late_events")) == (total, 2)
    assert on_late == "apply" or outcome.values(1) == late


def test_linear_sketches_shuffle_no_events():
    sketch, events = bs.CountSketch(memory="4KB"), history(2000, items=10**6, forgets=0)
    outcome = resume(BuildSketch.Globally, sketch, [local(sketch, events[:500])], cut(events[500:], 100))
    assert outcome.only == local(sketch, events)

    pipeline = beam.Pipeline(runner="FnApiRunner")
    _ = pipeline | beam.Create(events[:1]) | BuildSketch.Globally(sketch)
    steps = pipeline.to_runner_api().components.transforms.values()
    shuffles = [step.unique_name for step in steps if step.spec.urn == "beam:transform:group_by_key:v1"]
    assert shuffles == ["BuildSketch.Globally/Add/GroupByKey"]


def test_a_users_contraction_reaches_a_worker_that_never_defined_it(tmp_path):
    third = bs.contraction("a third", lambda count: count // 3)
    pipeline = beam.Pipeline(runner="FnApiRunner")
    plan = BuildSketch.Globally(SUMMARY)._plan(pipeline | beam.Create([]), time_zone=None)
    work = beam.internal.pickler.dumps(plan), third.argument
    worker = (
        "import pickle, sys; from apache_beam.internal import pickler;"
        "from beam_sketches.model.contractions import Op, look_up;"
        "plan, number = pickle.load(sys.stdin.buffer); pickler.loads(plan);"
        "print(look_up(Op.CUSTOM, number)(30))"
    )
    done = subprocess.run([sys.executable, "-c", worker], input=pickle.dumps(work), capture_output=True)
    assert done.stdout.split() == [b"10"], done.stderr.decode()


@pytest.mark.parametrize("family", [bs.Summary, bs.HeavyHitters])
def test_a_lane_that_spills_gives_the_local_bytes(monkeypatch, family):
    shrink(monkeypatch)
    monkeypatch.setattr("beam_sketches.bounded.replay._UNPACKED_AT_ONCE", 1)
    monkeypatch.setattr(encode, "CHUNK_EVENTS", 64)
    monkeypatch.setattr(
        Spool, "close", lambda spool, close=Spool.close: closed.append(spool._size) or close(spool)
    )
    closed, events, sketch = [], history(3000, items=3000), family(memory="4KB", shards=2)
    outcome = apply(BuildSketch.Globally(sketch, every=50), shuffled(events))
    assert outcome.values() == [local(sketch, events, end=tick) for tick in (50, 100)]
    assert len(closed) > 4 and any(closed)
