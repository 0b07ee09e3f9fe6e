"""The same bytes as a local sketch, on Flink and on Prism."""

from functools import partial

import apache_beam as beam
import numpy as np
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue
from hypothesis import Phase, given, settings

import beam_sketches as bs
from beam_sketches.transforms import (
    BuildSketch,
    EraseFromSketches,
    EstimateDistinct,
    ReadEvents,
    WriteSketches,
)
from tests.combining import stories
from tests.exact import Story
from tests.lanes.jobs import JOBS
from tests.portable.sources import follow, reads
from tests.transforms.harness import as_table, history, local, run, shuffled, stamp
from tests.transforms.test_erasures import check, sketched

pytestmark = pytest.mark.portable


def on(*names):
    return pytest.mark.parametrize("on_runner", names, indirect=True)


EVERYWHERE = on("flink-batch", "flink-streaming", "prism-batch")
STREAMING = on("flink-streaming", "prism-streaming")

SKETCHES = [bs.Summary(memory="32KB", shards=4), bs.HeavyHitters(memory="64KB", shards=4)]
EVENTS = history(40_000, items=30_000, seconds=200)
#: Between them, these stories have sliding windows, ticks, retention, requests and earlier sketches.
STORY_SEEDS = [21, 4]


def expected(events=EVENTS, **times):
    return [local(sketch, events, **times) for sketch in SKETCHES]


def write_log(path, events=EVENTS, parts=20):
    """The events in a file, each up to 15 seconds out of place."""
    delays = np.random.default_rng(0).uniform(0, 15, len(events))
    arrival = np.argsort([event.time for event in events] + delays)
    pq.write_table(as_table(events).take(arrival), path, row_group_size=len(events) // parts)
    return str(path)


def one_by_one(table):
    for row in table.to_pylist():
        make = bs.forget if row["op"] == "forget" else bs.insert
        yield stamp(make(row["item"], time=row["time"], seq=row["seq"]))


@EVERYWHERE
def test_calendar_windows_into_a_store(on_runner, tmp_path):
    path, store = tmp_path / "events.csv", tmp_path / "months.parquet"
    path.write_text(
        "time,item\n2025-03-31T21:59Z,kim\n2025-03-31T22:00Z,kim\n2025-04-30,lou\n2025-04-30,max\n"
    )
    read = ReadEvents(path, window="month", time_zone="Europe/Oslo")
    build = BuildSketch.Globally(bs.Summary()) | EraseFromSketches(["max"]) | WriteSketches(store)
    on_runner(lambda pipeline: pipeline | read | build)
    months = [((end - start) / 3600, sketch.distinct().value) for _, start, end, (sketch,) in bs.load(store)]
    assert months == [(31 * 24 - 1, 1), (30 * 24, 2)]


@EVERYWHERE
def test_a_file_gives_the_local_bytes(on_runner, tmp_path):
    path = tmp_path / "events.parquet"
    pq.write_table(as_table(EVENTS), path, row_group_size=5000)

    def build(pipeline):
        events = pipeline | ReadEvents(path)
        return (
            events | "Once" >> BuildSketch.Globally(SKETCHES),
            events | "Running" >> BuildSketch.Globally(SKETCHES, every=50),
        )

    outcome = on_runner(build)
    once, running = outcome.outputs
    assert outcome.counter("forgets") == 2 * expected()[0]._tally.forgets
    assert [output.value for output in once] == [expected()]
    assert [(output.tick, output.value) for output in running] == [
        (tick, expected(end=tick)) for tick in (50, 100, 150, 200)
    ]


@EVERYWHERE
def test_windows_keys_resuming_and_bad_elements(on_runner):
    events = EVENTS[::20]
    limit = bs.contraction("at most 3", partial(min, 3))
    today = [*events[1000:], bs.contract("item-1", limit, time=200)]
    insertions = [event for event in events if event.value]
    linear = bs.CountSketch(memory="16KB")

    def build(pipeline):
        windowed = (
            pipeline | beam.Create(shuffled(events)) | beam.Map(stamp) | beam.WindowInto(FixedWindows(80))
        )
        pairs = windowed | beam.Map(lambda event: (event.seq % 3, event))
        yesterday = pipeline | "Yesterday" >> beam.Create([expected(events[:1000])])
        resume = BuildSketch.Globally(SKETCHES, initial=yesterday).with_exception_handling()
        return (
            # Grouping drops results that come behind the watermark, so this shows that none does.
            pairs
            | BuildSketch.PerKey(SKETCHES)
            | beam.GroupByKey()
            | beam.MapTuple(lambda key, group: (key, list(group))),
            *(pipeline | "Today" >> beam.Create([*shuffled(today), 2.5]) | resume),
            pipeline | "Insertions" >> beam.Create(insertions) | "Linear" >> BuildSketch.Globally(linear),
        )

    outcome = on_runner(build)
    assert [(output.window, output.value) for output in outcome.main] == [
        (
            (start, start + 80),
            (key, [expected([e for e in events if e.seq % 3 == key], start=start, end=start + 80)]),
        )
        for start in (0, 80, 160)
        for key in range(3)
    ]
    assert outcome.values(1) == [expected(events[:1000] + today)]
    assert [element for element, _ in outcome.values(2)] == [2.5]
    assert outcome.values(3) == [local(linear, insertions)]


@EVERYWHERE
def test_combining_and_a_combiner_in_sessions(on_runner, tmp_path):
    pq.write_table(as_table(EVENTS), path := tmp_path / "events.parquet", row_group_size=5000)
    chosen = [stories.story(seed) for seed in STORY_SEEDS]
    visits = [("ann", "a", 0), ("ann", "b", 8), ("ann", "a", 16), ("ann", "c", 40), ("bob", "a", 5)]
    visits += [("cy", number, 100 + number % 7) for number in range(20_000)]

    def build(pipeline):
        stamped = (
            pipeline
            | "Visits" >> beam.Create([visits])
            | beam.FlatMap(lambda all_of: (TimestampedValue(visit[:2], visit[2]) for visit in all_of))
        )
        sessions = stamped | beam.WindowInto(Sessions(10))
        return (
            sessions | beam.CombinePerKey(EstimateDistinct.CombineFn(memory="16KB")),
            pipeline | ReadEvents(path) | BuildSketch.Globally(SKETCHES, combine=True),
            *(told.apply(pipeline, str(place), [True])[0] for place, told in enumerate(chosen)),
        )

    sessions, (whole,), *told = on_runner(build).outputs
    assert [(one.window, one.value[0]) for one in sessions] == [
        ((0, 26), "ann"), ((5, 15), "bob"), ((40, 50), "ann"), ((100, 116), "cy"),
    ]  # fmt: skip
    assert [one.value[1].value for one in sessions] == [2, 1, 1, pytest.approx(20_000, rel=0.15)]
    exact = local(bs.Summary(), EVENTS)
    assert (whole.value[0].events, whole.value[0].total()) == (exact.events, exact.total())
    assert whole.value[0].distinct().value == pytest.approx(exact.distinct().value, rel=0.1)
    assert told == [run(partial(one.apply, ways=[False])).main for one in chosen]


# Prism gives a stream's session before all its events have come, for Beam's own Count too.
@on("flink-streaming")
def test_a_combiner_in_sessions_of_an_unbounded_stream(on_runner, tmp_path):
    events = [bs.insert(f"page-{time % 4}", time=time) for time in (*range(30), *range(100, 103))]
    path = write_log(tmp_path / "log.parquet", events, parts=5)

    def build(pipeline):
        visits = follow(pipeline, path) | beam.FlatMap(one_by_one) | beam.WithKeys("ann")
        return visits | beam.WindowInto(Sessions(20)) | beam.CombinePerKey(EstimateDistinct.CombineFn())

    assert [(one.window, one.value[1].value) for one in on_runner(build).main] == [
        ((0, 49), 4),
        ((100, 122), 3),
    ]


@STREAMING
def test_an_unbounded_stream_gives_the_local_bytes_at_every_tick(on_runner, tmp_path):
    path = write_log(tmp_path / "log.parquet")

    def build(pipeline):
        events = follow(pipeline, path)
        pairs = events | beam.Map(lambda table: ("all", table))
        return (
            events | "Running" >> BuildSketch.Globally(SKETCHES, every=20),
            events | "Once" >> BuildSketch.Globally(SKETCHES),
            pairs | BuildSketch.PerKey(SKETCHES, every=100, wait=5),
        )

    outcome = on_runner(build)
    assert [(output.tick, output.value) for output in outcome.main] == [
        (tick, expected(end=tick)) for tick in range(20, 201, 20)
    ]
    assert outcome.values(1) == [expected()]
    assert outcome.counter("late_events") == 0
    assert max(size.result.max for size in outcome.metrics("state_bytes")["distributions"]) > 1000
    assert outcome.values(2) == [("all", expected(end=100)), ("all", expected())]


@STREAMING
def test_sliding_windows_of_an_unbounded_stream_are_on_time_downstream(on_runner, tmp_path):
    events = EVENTS[::20]
    path = write_log(tmp_path / "log.parquet", events, parts=10)

    def build(pipeline):
        windowed = (
            follow(pipeline, path) | beam.FlatMap(one_by_one) | beam.WindowInto(SlidingWindows(100, 50))
        )
        results = windowed | BuildSketch.Globally(SKETCHES)
        return results | beam.WithKeys(0) | beam.GroupByKey() | beam.MapTuple(lambda _, group: list(group))

    assert [(output.window, output.value) for output in on_runner(build).main] == [
        ((start, start + 100), [expected(events, start=start, end=start + 100)])
        for start in range(-50, 200, 50)
    ]


@on("flink-batch", "flink-streaming", "prism-batch", "prism-streaming")
@pytest.mark.parametrize("window", [None, 60])
def test_erasures_reach_every_key_and_open_window(on_runner, window, tmp_path):
    events = history(400, items=8, seconds=120, forgets=0.02)
    erasures = [
        bs.forget(f"item-{number % 3 + 1}", time=time) for number, time in enumerate((25, 59, 90, 131))
    ]
    story = Story([("xyz"[event.seq % 3], event) for event in events], erasures, True, window, 20, 1)
    endless = "--streaming" in on_runner.keywords["flags"]
    paths = [write_log(tmp_path / f"{len(some)}.parquet", some, parts=4) for some in (events, erasures)]

    def build(pipeline):
        stream, requests = (
            (
                follow(pipeline, path, label=path)
                if endless
                else pipeline | f"Read{path}" >> beam.Create([pq.read_table(path)])
            )
            | f"Events{path}" >> beam.FlatMap(one_by_one)
            for path in paths
        )
        return sketched(story, stream | beam.Map(lambda event: ("xyz"[event.seq % 3], event)), requests)

    check(story, on_runner(build))


@STREAMING
def test_a_long_quiet_spell_and_an_idle_key(on_runner, tmp_path):
    path = write_log(tmp_path / "log.parquet", [bs.insert("a", time=1), bs.insert("b", time=300)], parts=2)

    def build(pipeline):
        events = follow(pipeline, path) | beam.FlatMap(one_by_one)
        pairs = events | beam.Map(lambda event: (event.item, event))
        return (
            events | EstimateDistinct.Globally(every=1, shards=2, memory="4KB"),
            pairs | EstimateDistinct.PerKey(expire_after=60),
        )

    running, expiring = on_runner(build).outputs
    assert [(one.tick, one.value.value) for one in running] == [(t, 1 + (t > 300)) for t in range(2, 302)]
    assert [(one.tick, one.value[0]) for one in expiring] == [(61, "a"), (360, "b")]


# The failed worker's threads die with its connections.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_flink_recovers_from_a_checkpoint_after_a_worker_fails(flink, tmp_path):
    path = write_log(tmp_path / "log.parquet")
    flags = [
        *("--streaming", "--checkpointing_interval=1000", "--number_of_execution_retries=1"),
        *("--execution_retry_delay=100", "--shutdown_sources_after_idle_ms=40000"),
        "--finish_bundle_before_checkpointing",
        *("--state_backend=filesystem", f"--state_backend_storage_path=file://{tmp_path}/checkpoints"),
    ]
    outcome = run(
        lambda pipeline: (
            follow(pipeline, path, pause=0.5, crash_at=14) | BuildSketch.Globally(SKETCHES, every=20)
        ),
        "PortableRunner",
        flink + flags,
    )
    assert reads(path).count(14) == 2, "the worker did not fail"
    assert reads(path).count(0) == 1, "the job started again from nothing, not from a checkpoint"
    # Files are written outside Flink's checkpoints, so a result may stand twice, but never differently.
    assert {output.tick for output in outcome.main} == set(range(20, 201, 20))
    for output in outcome.main:
        assert output.value == expected(end=output.tick)


def test_the_driver_and_flink_print_and_save_the_same(flink):
    @settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
    @given(JOBS)
    def check(job):
        ours, *beams = job.outputs([], ["--runner=FnApiRunner"], ["--runner=PortableRunner", *flink])
        assert beams == [ours, ours] and ours[0]

    check()
