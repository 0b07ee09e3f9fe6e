"""Which edits a running job survives, and that the others stop it."""

from dataclasses import replace
from typing import Any

import apache_beam as beam
import pytest
from apache_beam.transforms.userstate import is_stateful_dofn

import beam_sketches as bs
from beam_sketches.lanes.records import Address
from beam_sketches.transforms import EstimateDistinct, state
from beam_sketches.transforms.guard import _Compare, _Describe
from beam_sketches.transforms.records import dump
from tests.transforms.cluster import Bag, Cluster, Value
from tests.transforms.harness import history, local, stream
from tests.transforms.test_state import FIXTURE, STORY, SUMMARY, restored


def steps_of(transform, key_type=Any):
    """The DoFns of a stream's transform, by the full names of their steps."""
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=[])
    events = pipeline | beam.Create([("key", "item")])
    events.is_bounded, events.element_type = False, beam.typehints.KV[key_type, str]
    _ = events | "X" >> transform
    found, waiting = {}, [pipeline.transforms_stack[0]]
    for step in waiting:
        waiting += step.parts
        if not step.parts and hasattr(step.transform, "fn"):
            found[step.full_label] = step.transform.fn
    return found


def stateful(transform):
    return {name for name, fn in steps_of(transform).items() if is_stateful_dofn(fn)}


def update(before, after):
    """Let the guard of one job's steps see the other's."""
    facts = Value()
    for steps in before, after:
        (describe,) = (fn for fn in steps.values() if isinstance(fn, _Describe))
        key = describe._coder.encode("key") if describe._coder else b""
        for element in describe.process((dump(Address(key)), b"")):
            _Compare("X").process(element, facts)
    assert b"key" not in facts[0]


@pytest.mark.parametrize("form", [EstimateDistinct.Globally, EstimateDistinct.PerKey])
def test_pinned_steps_keep_their_names_when_outputs_are_added(form):
    rescued = form(on_late="divert", pin_steps=True).with_exception_handling()
    assert stateful(rescued) == stateful(form()) >= {"X/Order", "X/Guard"}
    update(steps_of(form()), steps_of(rescued))
    with pytest.raises(ValueError, match="would lose its state.*add pin_steps=True"):
        update(steps_of(form()), steps_of(form().with_exception_handling()))


def test_a_job_with_more_outputs_keeps_the_names_that_it_was_released_with():
    assert "X/Order/ParDo(_ApplyInOrder)" in stateful(EstimateDistinct.Globally().with_exception_handling())


def test_pinned_steps_give_all_outputs():
    steps = [[bs.insert("a", time=1), beam.window.TimestampedValue(0.5, 2)], 10, [bs.insert("b", time=3)]]
    transform = EstimateDistinct.Globally(
        every=10, on_late="divert", pin_steps=True
    ).with_exception_handling()
    outcome = stream(transform, steps)
    assert (outcome.only.value, outcome.values(1)[0][0], outcome.values(2)) == (1, 0.5, steps[2])


def test_a_new_type_hint_stops_the_job_unless_the_key_type_is_pinned():
    before = steps_of(EstimateDistinct.PerKey())
    with pytest.raises(ValueError, match="would lose its state.*key_type="):
        update(before, steps_of(EstimateDistinct.PerKey(), str))
    update(before, steps_of(EstimateDistinct.PerKey(key_type=Any), str))


@pytest.mark.parametrize("edit", [{"wait": 25 * 10**6}, {"tolerant": True, "divert": True}], ids=str)
@pytest.mark.parametrize("fixture", ["version-1.json", "version-2.json", "version-2-journal.json"])
def test_stored_state_is_continued_through_an_edit(fixture, edit):
    cluster = restored(FIXTURE.with_name(fixture))
    cluster.plan = replace(cluster.plan, **edit)
    cluster.advance(30 if "wait" in edit else 25)
    cluster.send(STORY[25:])
    cluster.advance(65)
    assert cluster.gather() == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


@pytest.mark.parametrize("wait", [0, 20, 30])
def test_state_of_version_1_that_waited_20_seconds_is_continued_with_any_wait(wait):
    cluster = restored(FIXTURE.with_name("version-1-waiting.json"))
    cluster.plan = replace(cluster.plan, wait=wait * 10**6)
    cluster.send(STORY[25:])
    cluster.advance(40 + wait)
    assert cluster.gather() == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


def test_a_key_that_has_the_former_eight_shards_goes_on_with_them():
    plan = steps_of(EstimateDistinct.PerKey(every=10))["X/Order"]._plan
    events, former = history(200, seconds=20), bs.Summary(shards=8)
    cluster = Cluster(former, every=10)
    cluster.plan = replace(plan, templates=[former], former=[])
    cluster.send([event for event in events if event.time < 10], key="key")
    cluster.advance(10)
    cluster.plan = plan
    cluster.send([event for event in events if event.time >= 10], key="key")
    cluster.send(events[-1:], key="new")
    cluster.advance()
    *_, (_, old), (_, new) = cluster.gather()
    assert old == local(former, events) and new.shards == 1


def test_no_stored_value_is_longer_than_the_limit(monkeypatch):
    monkeypatch.setattr(state, "LONGEST_VALUE", 1000)
    cluster, events = Cluster(SUMMARY, every=10, wait=20), history(3000, items=50_000, seconds=40)
    for start in range(0, 40, 10):
        cluster.send([event for event in events if start <= event.time < start + 10])
        cluster.advance(start + 10)
        cluster.gather()
        assert 1000 < max(map(len, cluster.stored())) <= 1030
    cluster.advance()
    assert cluster.gather() == [(tick, local(SUMMARY, events, end=tick)) for tick in (10, 20, 30, 40)]
    torn = Bag([next(value for value in cluster_values(events) if value.startswith(b"\x02F"))])
    with pytest.raises(ValueError, match="lacks some of its pieces"):
        list(state.Records(torn).read())


def cluster_values(events):
    cluster = Cluster(SUMMARY)
    cluster.send(events)
    return cluster.stored()


def test_the_mode_that_loses_elements_gets_a_warning():
    pipeline = beam.Pipeline(runner="FnApiRunner", argv=["--direct_running_mode=multi_threading"])
    with pytest.warns(RuntimeWarning, match="loses elements"):
        _ = pipeline | beam.Create(["a"]) | EstimateDistinct.Globally()
