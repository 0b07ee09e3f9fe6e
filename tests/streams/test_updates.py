"""Which edits a running job survives, and that the others stop it."""

from collections import Counter
from typing import Any

import apache_beam as beam
import pytest

import beam_sketches as bs
from beam_sketches.transforms import EstimateDistinct
from beam_sketches.transforms.common.records import load
from beam_sketches.transforms.common.surroundings import is_resumed
from beam_sketches.transforms.streaming import guard, state
from tests.streams.job import Job
from tests.streams.stories import story
from tests.streams.test_state import FIXTURE, STORY, SUMMARY, restored, sketches
from tests.transforms.harness import history, local, stream


def stateful(job):
    return {name for name, step in job.runner.steps.items() if step.is_stateful}


def updated(job, **edit):
    """Let the job take an event before the edit, and one after."""
    job.send([bs.insert("a", time=1)], "key")
    job.update(**edit)
    job.send([bs.insert("b", time=2)], "key")
    assert b"key" not in job.state("Guard")[0]
    return job


@pytest.mark.parametrize("keyed", [False, True])
def test_pinned_steps_keep_their_names_when_outputs_are_added(keyed):
    job = updated(Job(SUMMARY, keyed), on_late="divert", tolerant=True, pin_steps=True)
    assert stateful(job) == stateful(Job(SUMMARY, keyed)) >= {"X/Order", "X/Guard"}
    with pytest.raises(ValueError, match="would lose its state.*add pin_steps=True"):
        updated(Job(SUMMARY, keyed), tolerant=True)


def test_a_job_with_more_outputs_keeps_the_names_that_it_was_released_with():
    assert "X/Order/ParDo(_ApplyInOrder)" in stateful(Job(SUMMARY, tolerant=True))


def flink_names(job):
    """Flink names each stateful step's operator after the PCollection that it reads, if it alone does."""
    components = job.pipeline.to_runner_api().components
    readers = Counter(
        one
        for step in components.transforms.values()
        if not step.subtransforms
        for one in step.inputs.values()
    )
    names = {}
    for step in components.transforms.values():
        if step.unique_name in stateful(job):
            (collection,) = step.inputs.values()
            assert readers[collection] == 1, step.unique_name
            names[step.unique_name.split("/")[1]] = components.pcollections[collection].unique_name
    return names


@pytest.mark.parametrize("seed", range(25))
def test_every_stateful_step_has_one_operator_id_on_flink_whatever_the_options(seed):
    resumed = {"initial": True, "retain": None, "window": None} if seed % 5 == 0 else {}
    job = story(seed, pin_steps=True, **resumed).start()
    assert (
        flink_names(job).items()
        <= {
            "Order": "14X/WithErasures.None",
            "Guard": "10X/Describe.None",
            "Gather": "7X/Order.None",
            "Announce": "9X/Notices.None",
            "Spread": "6X/News.None",
        }.items()
    )


def timer_ids(steps_before=0, label="X", flags=()):
    """The ids under which Flink stores the timers of a transform and of the user's own step after it."""
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=list(flags))
    events = pipeline | beam.Create([("key", "item")])
    for number in range(steps_before):
        events |= str(number) >> beam.Map(tuple)
    results = events | label >> EstimateDistinct.PerKey(bounded=False, remember=1, expire_after=1)
    _ = results | "Own" >> beam.GroupIntoBatches(2)
    steps = pipeline.to_runner_api().components.transforms.items()
    return sorted(name for name, step in steps if not step.subtransforms and b"ts-" in step.spec.payload)


def test_timers_keep_their_steps_ids_when_steps_are_added_before():
    (own, *ours), (moved, *still) = timer_ids(), timer_ids(steps_before=3)
    assert len(ours) == 2 and ours == still and own != moved


def test_a_job_from_an_earlier_release_keeps_the_ids_that_it_had():
    (own, _, spread), order = timer_ids(), "ref_AppliedPTransform_X-Order_23"
    assert timer_ids(3, flags=[f"--earlier_step_ids={own},{order}"]) == [own, order, spread]
    with pytest.raises(ValueError, match="cannot tell"):
        timer_ids(label="X" * 99, flags=[f"--earlier_step_ids=ref_AppliedPTransform_{'X' * 78}_5"])


def test_pinned_steps_give_all_outputs():
    steps = [[bs.insert("a", time=1), beam.window.TimestampedValue(0.5, 2)], 10, [bs.insert("b", time=3)]]
    transform = EstimateDistinct.Globally(
        every=10, on_late="divert", pin_steps=True
    ).with_exception_handling()
    outcome = stream(transform, steps)
    assert (outcome.only.value, outcome.values(1)[0][0], outcome.values(2)) == (1, 0.5, steps[2])


def test_a_new_type_hint_stops_the_job_unless_the_key_type_is_pinned():
    with pytest.raises(ValueError, match="would lose its state.*key_type="):
        updated(Job(SUMMARY, keyed=True), hint=str)
    job = updated(Job(SUMMARY, keyed=True), hint=str, key_type=Any)
    job.advance()
    assert job.answers() == [(None, 2)]


@pytest.mark.parametrize("erasures", [False, True])
def test_a_guard_that_fails_for_ever_lets_no_result_out(erasures):
    job = Job(SUMMARY, keyed=True, every=10, erasures=erasures)
    job.runner.keeps_going = True
    updated(job, hint=str).advance()
    assert [*job.runner.failing] == [job.runner.steps["X/Guard"]] and not job.results


@pytest.mark.parametrize("keyed", [False, True])
def test_erasures_that_are_added_reach_the_items_from_before(keyed, caplog):
    job = updated(Job(SUMMARY, keyed, every=10), erasures=True)
    job.erase([bs.forget("a", time=5)])
    job.advance()
    assert job.answers() == [(10, 1)] and ("erasures were added" in caplog.text) == keyed


@pytest.mark.parametrize(
    ("edit", "total"), [({"erasures": False}, 3), ({"wait": 0}, 2), ({"every": 5}, 2)], ids=str
)
def test_a_job_with_keys_goes_on_through_an_edit_while_a_request_waits(edit, total):
    job = Job(SUMMARY, keyed=True, every=10, wait=30, erasures=True)
    job.send([bs.insert("a", time=1), bs.insert("b", time=2)], "key")
    job.erase([bs.forget("a", time=3)])
    job.update(**edit)
    job.advance(50)
    job.send([bs.insert("c", time=12)], "key")
    job.advance()
    assert job.answers()[-1][1] == total


@pytest.mark.parametrize("state_is_lost", [False, True])
def test_a_resumed_job_says_so_if_it_finds_no_state(state_is_lost, monkeypatch, caplog):
    job = Job(SUMMARY)
    job.send([bs.insert("a", time=1)])
    if state_is_lost:
        job.runner.steps.clear()
    monkeypatch.setattr(guard, "is_resumed", lambda _: True)
    job.update()
    job.send([bs.insert("b", time=2)])
    assert job.runner.counters["resumed_without_state"] == ("no sign of" in caplog.text) == state_is_lost


@pytest.mark.parametrize(
    "flags", [[], ["--savepoint_path=/saved"], ["--savepoint_path", "/saved"], ["--update"]]
)
def test_the_flags_that_resume_a_job_are_known(flags):
    assert is_resumed(beam.Pipeline(runner="FnApiRunner", argv=flags)) == bool(flags)


@pytest.mark.parametrize("edit", [{"wait": 25}, {"tolerant": True, "on_late": "divert"}], ids=str)
@pytest.mark.parametrize("fixture", ["version-1.json", "version-2.json", "version-2-journal.json"])
def test_stored_state_is_continued_through_an_edit(fixture, edit):
    job = restored(FIXTURE.with_name(fixture), **edit, pin_steps=True)
    job.advance(30 if "wait" in edit else 25)
    job.send(STORY[25:])
    job.advance(65)
    assert sketches(job) == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


@pytest.mark.parametrize("wait", [0, 20, 30])
def test_state_of_version_1_that_waited_20_seconds_is_continued_with_any_wait(wait):
    job = restored(FIXTURE.with_name("version-1-waiting.json"), wait=wait)
    job.send(STORY[25:])
    job.advance(40 + wait)
    assert sketches(job) == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


def test_a_key_that_has_the_former_eight_shards_goes_on_with_them():
    events, former = history(200, seconds=20), bs.Summary(shards=8)
    job = Job(former, keyed=True, every=10)
    job.send([event for event in events if event.time < 10], "key")
    job.advance(10)
    job.update(make=EstimateDistinct.PerKey)
    job.send([event for event in events if event.time >= 10], "key")
    job.send(events[-1:] * 100, "new")
    job.advance(20)
    stored = [bs.from_bytes(load(value).sketches[0]) for value in job.state("Order", "sketches")]
    assert stored[0] == local(former, events) and stored[1].shards == 1


@pytest.mark.parametrize("options", [{}, {"keyed": True}, {"retain": 20}], ids=str)
def test_a_job_that_an_earlier_release_sized_goes_on(options):
    today = bs.Summary.sized(0.1, p=2, shards=2)
    job = Job(bs.Summary(memory=today._earlier_memory, shards=2), every=10, **options)
    job.table(1, range(30_000), "key")
    job.advance(10)
    job.update(sketch=today)
    job.send([bs.insert("new", 7, time=11)], "key")
    job.advance(20)
    before, after = (result.value for result in job.results)
    assert before.memory < after.memory == today.memory and not before.distinct().exact
    assert (before.total().value, after.total().value) == (30_000, 30_007)
    assert after.distinct().value == pytest.approx(before.distinct().value, rel=0.01)


def test_no_stored_value_is_longer_than_the_limit(monkeypatch):
    monkeypatch.setattr(state, "LONGEST_VALUE", 1000)
    job, events = Job(SUMMARY, every=10, wait=20), history(3000, items=50_000, seconds=40)
    for start in range(0, 40, 10):
        job.send([event for event in events if start <= event.time < start + 10])
        job.advance(start + 10)
        assert 1000 < max(map(len, job.runner.stored())) <= 1030
    job.advance()
    assert sketches(job) == [(tick, local(SUMMARY, events, end=tick)) for tick in (10, 20, 30, 40)]
    job = Job(SUMMARY)
    job.send(events)
    next(values for (_, cell), values in job.runner.steps["X/Order"].state.items() if cell == "pending").pop()
    with pytest.raises(ValueError, match="lacks some of its pieces"):
        job.advance()


def test_the_mode_that_loses_elements_gets_a_warning():
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=["--direct_running_mode=multi_threading"])
    with pytest.warns(RuntimeWarning, match="loses elements"):
        _ = pipeline | beam.Create(["a"]) | EstimateDistinct.Globally()
