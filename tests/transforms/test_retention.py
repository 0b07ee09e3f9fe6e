"""`retain` and `halve_every`, against an exact model, on every way to run them."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.bounded.replay import Replay
from beam_sketches.cli.main import main
from beam_sketches.lanes.plan import GLOBAL, Plan
from beam_sketches.lanes.ring import open_lane
from beam_sketches.transforms import BuildSketch, EstimateDistinct, FindHeavyHitters, SampleLp
from tests.batches import as_batch
from tests.lanes.jobs import report
from tests.statistics import assert_accurate, sizes
from tests.streams.job import Job
from tests.transforms.harness import apply, history, shuffled, stream

SPANS = [{"retain": 10}, {"retain": 30}, {"halve_every": 10}, {"halve_every": 4}, {"halve_every": 25}]
HITTERS = bs.HeavyHitters(shards=3)


def model(events, end, retain=None, halve_every=None):
    """The counts before `end`. A halving comes before the events of its own time."""
    halvings = [(time, 0, None) for time in range(0, int(np.ceil(end)), halve_every)] if halve_every else []
    steps = [(event.time, 1, event) for event in events if end - (retain or end) <= event.time < end]
    counts = Counter()
    for *_, event in sorted(halvings + steps, key=lambda step: step[:2]):
        if event is None:
            counts = Counter({item: count // 2 for item, count in counts.items()})
        else:
            counts[event.item] = counts[event.item] + 1 if event.value else 0
    return +counts


def counts_in(sketch):
    return {item: count.value for item, count in sketch.top(1000)}


@pytest.mark.long
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from(SPANS))
def test_a_stream_gives_the_exact_models_counts_at_every_tick(seed, spans):
    events, job = (
        history(400, items=12, seconds=80, forgets=0.02, seed=seed),
        Job(HITTERS, every=10, **spans),
    )
    for at in range(0, 400, 25):
        job.send(shuffled(events[at : at + 25]))
        job.advance(events[at + 24].time)
    job.advance()
    found = job.answers(counts_in)
    assert found == [(tick, model(events, tick, **spans)) for tick in range(10, 81, 10)]


@pytest.mark.long
@pytest.mark.parametrize("spans", [{"retain": 30}, {"halve_every": 25}])
def test_bounded_input_and_a_test_stream_give_the_same_overflowed_bytes(spans):
    events = history(6000, items=10**5, seconds=60)
    build = BuildSketch.Globally(
        [bs.Summary(memory="4KB", shards=2), bs.HeavyHitters(memory="6KB", shards=2)], every=10, **spans
    )
    bounded = apply(build, shuffled(events)).main
    assert not bounded[-1].value[0].distinct().exact
    assert stream(build, [events[:3000], events[3000].time, events[3000:], 60]).main == bounded
    covered = [event for event in events if event.time >= 60 - spans.get("retain", 60)]
    assert bounded[-1].value[0].events == len(covered)


def test_halving_without_ticks_reaches_every_shard_and_ends_with_the_window():
    events = [*(bs.insert(n, 64, time=1) for n in range(20)), bs.insert(0, time=35)]
    build = BuildSketch.Globally(HITTERS, halve_every=10)
    assert counts_in(apply(build, events).only) == dict.fromkeys(range(20), 8) | {0: 9}
    assert counts_in(apply(build, events, windows=FixedWindows(50)).only) == dict.fromkeys(range(20), 4)
    assert counts_in(apply(build, [*events, bs.insert(0, time=10**9)]).only) == {0: 1}


def test_a_forget_reaches_every_retained_tick_even_when_late_and_state_is_flat():
    job, held = Job(bs.HeavyHitters(memory="48KB", shards=2), every=1, retain=6), []
    for second in range(60):
        job.send(
            [bs.insert(item, time=second) for item in ("secret", *range(100 * second, 100 * second + 40))]
        )
        job.advance(second + 1)
        held.append(sum(map(len, job.runner.stored())))
    assert max(held[20:]) < 1.1 * max(held[:20]) and counts_in(job.results[-1].value)["secret"] == 6
    job.send([bs.forget("secret", time=2), bs.insert("late", time=58), bs.insert("expired", time=3)])
    job.advance(61)
    last = counts_in(job.results[-1].value)
    assert b"secret" not in b"".join(job.runner.stored()) and last.keys() & {"secret", "late", "expired"} == {
        "late"
    }


@pytest.mark.parametrize("spans", SPANS)
def test_the_command_line_and_its_exact_answers(tmp_path, spans):
    events, ((name, span),) = history(400, items=12, seconds=80, forgets=0.02), spans.items()
    lines = [f"{event.time},{event.op.name},{event.item}\n" for event in events]
    (log := tmp_path / "log.csv").write_text("time,op,item\n" + "".join(lines))
    flags = ["--every", "10s", f"--{name.replace('_', '-')}", f"{span}s", "--top", 99, "--exact"]
    results = [json.loads(line) for line in report("report", log, *flags).splitlines()]
    for field in ("value", "truth"):
        found = [{figure["item"]: figure[field] for figure in result["top"]} for result in results]
        assert found == [model(events, tick, **spans) for tick in range(10, 81, 10)]


def test_a_resumed_run_neither_repeats_nor_skips_a_halving(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("time,item,value\n1,a,64\n")
    Path("b.csv").write_text("time,item,value\n13,b,8\n")
    flags = ["--every", "10s", "--halve-every", "4s"]
    report("report", "a.csv", *flags, "--save", "a.avro")
    resumed = report("report", "b.csv", *flags, "--resume", "a.avro").splitlines()[-1]
    assert {figure["item"]: figure["value"] for figure in json.loads(resumed)["top"]} == {"a": 4, "b": 4}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: EstimateDistinct.Globally(retain=60), "multiple of every"),
        (lambda: EstimateDistinct.Globally(every=7, retain=60), "multiple of every"),
        (lambda: EstimateDistinct.Globally(every=1, retain=3600), "3,600 sketches .* too small"),
        (lambda: EstimateDistinct.Globally(every=1, retain=6, halve_every=1), "not both"),
        (lambda: SampleLp.Globally(2, every=1, retain=6), "cannot be added up"),
        (lambda: SampleLp.Globally(1, halve_every=6), "halve_every scales every count, but LpSampler"),
        (lambda: apply(FindHeavyHitters.Globally(halve_every=5), ["a"]), "need each event's time"),
        (
            lambda: apply(
                EstimateDistinct.Globally(every=1, retain=2), [bs.contract("a", bs.cap(1), time=1)]
            ),
            "no contractions",
        ),
        (
            lambda: apply(EstimateDistinct.Globally(every=1, retain=2), [], windows=FixedWindows(9)),
            "in place of windows",
        ),
    ],
)
def test_what_cannot_be_retained_or_halved(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_mistakes_on_the_command_line_name_the_flags(tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text("item\na\n")
    assert main(["report", str(log), "--retain", "1d"]) == 2
    assert "--retain must be a multiple of --every" in capsys.readouterr().err
    assert main(["report", str(log), "--halve-every", "1d"]) == 1
    assert "no column 'time'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("before", "after"), [({}, {"retain": 20}), ({"retain": 20}, {}), ({"retain": 20}, {"retain": 30})]
)
def test_a_running_job_cannot_change_its_retention(before, after):
    job = Job(bs.Summary(), every=10, **before)
    job.send([bs.insert("a", time=1), bs.insert("a", time=11)])
    job.advance(10)
    job.update(retain=after.get("retain"))
    with pytest.raises(ValueError, match="retain|must be alike"):
        job.advance()


@sizes(quick=12, full=40, scale=0.1)
def test_the_first_window_and_the_hundredth(size):
    """24 ticks hold 100,000 events. Each tick's items are skewed, over a range that moves on."""
    windows, each, random = (
        100 if size.scale == 1 else 5,
        int(100_000 * size.scale) // 24,
        np.random.default_rng(0),
    )
    ticks = np.arange(24 * windows).repeat(each)
    items = ticks * (each // 8) + (10 * each * random.random(len(ticks)) ** 3).astype(np.int64)
    batch, found = as_batch(pa.table({"item": items, "time": ticks})), {24: [], 24 * windows: []}
    for seed in range(size.seeds):
        plan = Plan("test", [bs.Summary(memory=size.memory(256), seed=seed)], every=10**6, retain=24 * 10**6)
        replay = Replay(open_lane(plan, b"", GLOBAL))
        for tick in replay.feed(batch):
            if tick % plan.retain == 0:
                found.get(tick // 10**6, []).extend(replay.lane.at(tick))
        found[24 * windows] += replay.lane.at(*replay.finish())
    for end, sketches in found.items():
        counts = np.unique(items[(end - 24) * each : end * each], return_counts=True)[1].astype(float)
        assert not sketches[0].distinct().exact
        for p in (0, 1, 2):
            assert_accurate(
                f"tick {end}, F{p}", [one.moment(p) for one in sketches], np.sum(counts**p), size.limit(0.03)
            )
