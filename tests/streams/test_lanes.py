"""What a stream's lanes give and when, through updates and at a bounded cost."""

from operator import itemgetter
from random import Random

import pytest

import beam_sketches as bs
from beam_sketches.streaming.schedule import MOST_QUIET
from beam_sketches.streaming.stream import MOST_AT_ONCE
from beam_sketches.transforms.common.records import load
from tests.exact import counts_in
from tests.streams.job import Job
from tests.streams.model import check
from tests.streams.stories import story
from tests.transforms.harness import history

WEEK, NOW = 7 * 86_400, 1_790_000_000
shards = pytest.mark.parametrize("shards", [1, 3])


@pytest.mark.parametrize("seed", range(20))
def test_wait_may_rise_and_outputs_be_added_at_any_moment(seed):
    told, random = story(seed, lateness=None, pin_steps=True), Random(seed)
    told.script = [one for one in told.script if not getattr(one, "is_behind", False)]
    places = sorted(random.choices(range(len(told.script) + 1), k=2), reverse=True)
    for place, wait in zip(places, (40, 20), strict=True):
        told.script.insert(place, {"wait": wait, "tolerant": True})
    check(told, told.run())


@pytest.mark.long
@pytest.mark.parametrize("ageing", [{}, {"retain": 30}, {"halve_every": 15}], ids=str)
@pytest.mark.parametrize("family", [bs.Summary, bs.HeavyHitters])
def test_when_the_store_is_rewritten_changes_no_byte_of_a_sketch_that_overflows(family, ageing):
    events, outcomes = history(12_000, items=10**9, seconds=50, forgets=0.02), []
    events += history(1000, items=20_000, seconds=30, start=110, seed=1)
    for size in (len(events), 137, 1400):
        job = Job(family(memory="12KB", shards=2), random=Random(size), every=10, **ageing)
        for at in range(0, len(events), size):
            job.send(events[at : at + size])
            job.advance(events[at].time)
        job.advance()
        outcomes.append(sorted(job.answers(lambda sketch: sketch), key=itemgetter(0)))
    assert outcomes[0] == outcomes[1] == outcomes[2] and len(outcomes[0]) == 14
    assert len(outcomes[0][4][1].to_bytes()) > 4096


@shards
def test_grace_does_not_delay_a_result(shards):
    job = Job(bs.Summary(shards=shards), window=10, lateness=86_400)
    job.send([bs.insert("a", time=1), bs.insert("b", time=11)])
    job.advance(20)
    assert job.answers() == [(10, 1), (20, 1)]
    job.send([bs.insert("c", 5, time=2), bs.forget("a", time=0)])
    job.advance(86_420)
    assert job.answers()[2:] == [(10, 6)]
    assert not job.state("Order", "sketches") and not job.state("Order", "pending")


@shards
@pytest.mark.parametrize(("before", "after"), [(0, 30), (30, 0)])
def test_a_change_of_wait_loses_no_result(shards, before, after):
    job = Job(bs.Summary(shards=shards), every=10, wait=before)
    job.send([bs.insert("a", time=1), bs.insert("b", time=15)])
    job.advance(5)
    job.update(wait=after)
    job.advance(50)
    assert job.answers() == [(10, 1), (20, 2)]


@shards
@pytest.mark.parametrize(
    ("before", "after", "ticks"), [(10, 25, [25, 50]), (None, 20, [40, 60]), (10, None, [None])]
)
def test_a_change_of_every_goes_on_with_the_new_ticks(shards, before, after, ticks):
    job = Job(bs.Summary(shards=shards), every=before)
    job.send([bs.insert("a", time=1), bs.insert("b", time=15)])
    job.advance(12)
    job.results.clear()
    job.update(every=after)
    job.send([bs.insert("c", time=24), bs.insert("d", time=49)])
    job.advance()
    assert [tick for tick, _ in job.answers()] == ticks
    assert job.answers()[-1][1] == 4


@shards
@pytest.mark.parametrize("every", [60, WEEK])
def test_a_time_of_1970_costs_one_result(shards, every):
    job = Job(bs.Summary(shards=shards), every=every)
    for time in (0, NOW, NOW + every):
        job.send([bs.insert(time, time=time)])
        job.advance(NOW)
    job.advance()
    assert [total for _, total in job.answers()] == [1, 2, 3]


@shards
def test_a_long_quiet_spell_is_given_a_little_at_a_time_and_a_longer_one_not_at_all(shards):
    job = Job(bs.Summary(memory="4KB", shards=shards), every=1)
    for time in (0, 350, 352 + MOST_QUIET):
        job.send([bs.insert(time, time=time)])
        job.advance(time + 1)
    assert [tick for tick, _ in job.answers()] == [*range(1, 352), 353 + MOST_QUIET]
    assert job.runner.largest_bundle <= MOST_AT_ONCE + 1


def full(family=bs.Summary, shards=1, **options):
    """A job whose sketch has filled its 256 KB, and that size."""
    job = Job(family(memory="256KB", shards=shards), **options)
    job.table(0, range(40_000))
    job.advance(options.get("every", 1))
    return job, sum(map(len, job.state("Order", "sketches")))


@pytest.mark.parametrize("every", [1, 60])
def test_a_few_events_do_not_rewrite_the_sketch(every):
    job, size = full(every=every)
    before = job.runner.cost["bytes written"]
    for time in range(60, 80):
        job.send([bs.insert(time, time=time), bs.forget(time + 1000, time=time), bs.insert("late", time=0)])
        job.advance(time + 1)
    assert job.runner.cost["bytes written"] - before < size / 10
    job.advance()
    assert job.results[-1].value.events == 40_060


@pytest.mark.parametrize("heartbeats", [False, True])
def test_quiet_ticks_send_no_sketches(heartbeats):
    job, size = full(shards=4, every=1)
    before = job.runner.cost["bytes shuffled"], job.runner.cost["bytes written"]
    for time in range(1, 31) if heartbeats else [30]:
        job.table(time)
        job.advance(time + 1)
    assert len(job.results) == 31
    assert (
        job.runner.cost["bytes shuffled"] - before[0] < size
        and job.runner.cost["bytes written"] - before[1] < 2 * size
    )


def test_waiting_events_are_written_a_few_times_however_many_ticks_pass():
    job, sent = Job(bs.Summary(memory="4KB"), every=1, wait=100), 0
    for time in range(300):
        job.send([bs.insert(f"{time}-{number}", time=time) for number in range(200)])
        sent += len(job.state("Order", "pending")[-1])
        job.advance(time)
    assert job.runner.cost["bytes written"] < 10 * sent


@shards
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("late", [False, True])
def test_an_erased_items_text_leaves_every_key(shards, keyed, late):
    job = Job(bs.HeavyHitters(memory="64KB", shards=shards), keyed, every=10, erasures=True)
    for key in "xyz" if keyed else [""]:
        job.send([bs.insert("secret", time=1), *(bs.insert(n, time=2) for n in range(5))], key)
    job.advance(10)
    assert job.holds(b"secret")
    job.erase([bs.forget("secret", time=5 if late else 12)])
    job.advance(10 if late else 20 if keyed else 13)  # keys get their requests at each tick
    assert not job.holds(b"secret")
    job.advance(20)
    keys = 3 if keyed else 1
    assert job.answers(counts_in)[keys:] == [(20, dict.fromkeys(range(5), 1))] * keys


def test_an_erased_items_hash_leaves_an_idle_lane_within_the_hour():
    job, _ = full(erasures=True)
    job.erase([bs.forget(7, time=5)])
    job.advance(3606)
    (saved,) = map(load, job.state("Order", "sketches"))
    assert not job.state("Order", "pending") and bs.from_bytes(saved.sketches[0]).events == 40_001


def test_an_erasure_gives_no_result_for_keys_that_lack_the_item():
    job = Job(bs.Summary(), keyed=True, every=10, erasures=True)
    job.send([bs.insert("a", time=1)], "has")
    job.send([bs.insert("b", time=1)], "lacks")
    job.advance(10)
    job.results.clear()
    job.erase([bs.forget("a", time=25)])
    job.advance()
    assert [(one.key, one.tick, one.value.total().value) for one in job.results] == [
        ("has", 20, 1),
        ("has", 30, 0),
    ]


@pytest.mark.parametrize(
    ("options", "answers"),
    [({"every": 10}, [(10, 2), (510, 1)]), ({}, [(101, 2), (600, 1)]), ({"window": 10}, [(10, 2), (510, 1)])],
)
def test_an_idle_key_expires_and_starts_afresh(options, answers):
    job = Job(bs.Summary(), keyed=True, expire_after=100, erasures=True, **options)
    for time, count in (1, 2), (500, 1):
        job.send([bs.insert("a", count, time=time)], "key")
        job.erase([bs.forget("b", time=time + 1)])
        job.advance(time + 99)
        assert job.state("Order", "cursor")
        job.advance(time + 300)
        assert not job.state("Order") and not job.runner.steps["X/Order"].timers
        assert job.state("Spread") == job.state("Spread", "target")
    assert job.answers() == answers


def test_an_event_that_fails_when_applied_is_set_aside_once():
    job, _ = full(every=1, tolerant=True, pin_steps=True)
    job.send([bs.insert("a", 2**62, time=1), bs.insert("b", 2**62, time=1, seq=1)])
    for time in range(2, 6):
        job.send([bs.insert("c", time=time)])
        job.advance(time + 1)
    job.advance()
    assert (len(job.bad), job.runner.counters["bad_elements"]) == (1, 1)


def test_late_insertions_get_a_remark(caplog):
    job = Job(bs.Summary(), every=10)
    job.send([bs.forget("a", time=5)])
    job.advance(10)
    job.send([bs.insert("a", time=1)])
    job.advance()
    assert job.answers() == [(10, 0), (20, 1)] and "bring back an item" in caplog.text
