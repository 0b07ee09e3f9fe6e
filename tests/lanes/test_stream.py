"""The streaming state machine, with no Beam: any order of work gives the exact answers, at a bounded cost."""

from collections import Counter
from operator import itemgetter
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.lanes.owed import MOST_QUIET
from beam_sketches.lanes.plan import END, GLOBAL
from beam_sketches.lanes.stream import MOST_AT_ONCE
from beam_sketches.model.quantities import MICROS
from tests.exact import counts_in, stories
from tests.lanes.streams import Job, weight
from tests.transforms.harness import history

WEEK, NOW = 7 * 86_400, 1_790_000_000
shards = pytest.mark.parametrize("shards", [1, 3])


def assert_invariants(job):
    """Each lane will be woken for its windows' ends and for an owed tick, and numbers its reports."""
    for address, store in job.stores.items():
        cursor = store.cursor
        for span, first, last in cursor.owed if cursor else []:
            assert span[1] in store.alarms
            assert first > last or any(first <= tick <= last for tick in store.alarms.keys() - {"fold"})
        assert not cursor or cursor.target == END or "fold" in store.alarms
        assert not job.ledger or cursor.reports == job.ledger.counts[address.lane]


def play(story, job, random, lag=20, **updates):
    """Send the story out of order, but never behind the watermark. Now and then the job gets `updates`."""
    waiting = sorted(
        [*story.events, *((None, e) for e in story.erasures)],
        key=lambda p: p[1].time - random.uniform(0, lag),
    )
    while waiting:
        key, event = waiting.pop(0)
        job.erase([event]) if key is None else job.send([event], key)
        if random.random() < 0.5:
            job.advance(min((event.time for _, event in waiting), default=0))
            assert_invariants(job)
        if updates and random.random() < 0.2:
            job.update(**{name: random.choice(choices) for name, choices in updates.items()})
    job.advance()


def results_of(job):
    return [
        (
            one.key.decode(),
            None if one.span == GLOBAL else one.span[0] // MICROS,
            None if one.tick == END else one.tick // MICROS,
            one.value[0],
        )
        for one in job.results
    ]


@settings(max_examples=120, deadline=None, derandomize=True)
@given(stories(), st.integers(0, 2**32), st.sampled_from([0, 25]))
def test_any_order_of_elements_firings_retries_and_updates(story, seed, grace):
    random = Random(seed)
    sketch = bs.HeavyHitters(memory="64KB", shards=story.shards)
    job = Job(sketch, story.keyed, story.window, random, every=story.every, grace=grace * bool(story.window))
    play(story, job, random, wait=[0, 3, 40], tolerant=[False, True])
    story.check(results_of(job))
    assert (job.asides, job.counts["late_events"]) == ([], 0)
    assert not any(store.sketches or store.pending for store in job.stores.values())


@settings(max_examples=40, deadline=None, derandomize=True)
@given(stories(), st.integers(0, 2**32))
def test_events_within_a_windows_grace_give_one_corrected_result(story, seed):
    random, story = Random(seed), story._replace(window=30, every=None)
    job = Job(bs.HeavyHitters(memory="64KB", shards=story.shards), story.keyed, 30, grace=100)
    steps = [*story.events, *((None, erasure) for erasure in story.erasures)]
    random.shuffle(steps)
    for watermark, (key, event) in enumerate(steps):
        job.erase([event]) if key is None else job.send([event], key)
        job.advance(3 * watermark)
    job.advance()
    results = results_of(job)
    assert max(Counter(result[:3] for result in results).values()) <= 2
    story.check([*{result[:3]: result for result in results}.values()])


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
    job = Job(bs.Summary(shards=shards), window=10, grace=86_400)
    job.send([bs.insert("a", time=1), bs.insert("b", time=11)])
    job.advance(20)
    assert job.answers() == [(10, 1), (20, 1)]
    job.send([bs.insert("c", 5, time=2), bs.forget("a", time=0)])
    job.advance(86_420)
    assert job.answers()[2:] == [(10, 6)]
    assert not any(job.bags)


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
    assert job.largest_firing <= MOST_AT_ONCE + 1


def full(family=bs.Summary, shards=1, **options):
    """A job whose sketch has filled its 256 KB, and that size."""
    job = Job(family(memory="256KB", shards=shards), **options)
    job.send([bs.insert(number, time=0) for number in range(40_000)])
    job.advance(options.get("every", 1))
    return job, sum(weight(store.sketches) for store in job.stores.values())


@pytest.mark.parametrize("every", [1, 60])
def test_a_few_events_do_not_rewrite_the_sketch(every):
    job, size = full(every=every)
    before = job.written
    for time in range(60, 80):
        job.send([bs.insert(time, time=time), bs.forget(time + 1000, time=time), bs.insert("late", time=0)])
        job.advance(time + 1)
    assert job.written - before < size / 10
    job.advance()
    assert job.results[-1].value[0].events == 40_060


@pytest.mark.parametrize("heartbeats", [False, True])
def test_quiet_ticks_send_no_sketches(heartbeats):
    job, size = full(shards=4, every=1)
    before = job.shuffled, job.written
    for time in range(1, 31) if heartbeats else [30]:
        job.beat(time)
        job.advance(time + 1)
    assert len(job.results) == 31
    assert job.shuffled - before[0] < size and job.written - before[1] < 2 * size


def test_waiting_events_are_written_a_few_times_however_many_ticks_pass():
    job, sent = Job(bs.Summary(memory="4KB"), every=1, wait=100), 0
    for time in range(300):
        job.send([bs.insert(f"{time}-{number}", time=time) for number in range(200)])
        sent += weight(job.stores[next(iter(job.stores))].pending[-1])
        job.advance(time)
    assert job.written < 10 * sent


@shards
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("late", [False, True])
def test_an_erased_items_text_leaves_every_key(shards, keyed, late):
    job = Job(bs.HeavyHitters(memory="64KB", shards=shards), keyed, every=10)
    for key in "xyz" if keyed else [""]:
        job.send([bs.insert("secret", time=1), *(bs.insert(n, time=2) for n in range(5))], key)
    job.advance(10)
    assert job.holds("secret")
    job.erase([bs.forget("secret", time=5 if late else 12)])
    job.advance(10 if late else 13)
    assert not job.holds("secret")
    job.results.clear()
    job.advance(20)
    assert job.answers(counts_in) == [(20, dict.fromkeys(range(5), 1))] * (3 if keyed else 1)


def test_an_erased_items_hash_leaves_an_idle_lane_within_the_hour():
    job, _ = full()
    job.erase([bs.forget(7, time=5)])
    job.advance(3606)
    (store,) = job.stores.values()
    assert not store.pending and bs.from_bytes(store.sketches[0].sketches[0]).events == 40_001


def test_an_erasure_gives_no_result_for_keys_that_lack_the_item():
    job = Job(bs.Summary(), keyed=True, every=10)
    job.send([bs.insert("a", time=1)], "has")
    job.send([bs.insert("b", time=1)], "lacks")
    job.advance(10)
    job.results.clear()
    job.erase([bs.forget("a", time=25)])
    job.advance()
    assert [(one.key, one.tick // MICROS, one.value[0].total().value) for one in job.results] == [
        (b"has", 20, 1),
        (b"has", 30, 0),
    ]


@pytest.mark.parametrize(
    ("options", "answers"),
    [({"every": 10}, [(10, 2), (510, 1)]), ({}, [(101, 2), (600, 1)]), ({"window": 10}, [(10, 2), (510, 1)])],
)
def test_an_idle_key_expires_and_starts_afresh(options, answers):
    job = Job(bs.Summary(), keyed=True, expire_after=100, **options)
    for time, count in (1, 2), (500, 1):
        job.send([bs.insert("a", count, time=time)], "key")
        job.erase([bs.forget("b", time=time + 1)])
        job.advance(time + 99)
        assert job.stores[next(iter(job.stores))].cursor
        job.advance(time + 300)
        assert not any(job.bags) and not job.listed
        assert not any(store.cursor or store.alarms for store in job.stores.values())
    assert job.answers() == answers


def test_an_event_that_fails_when_applied_is_set_aside_once():
    job, _ = full(every=1, tolerant=True)
    job.send([bs.insert("a", 2**62, time=1), bs.insert("b", 2**62, time=1, seq=1)])
    for time in range(2, 6):
        job.send([bs.insert("c", time=time)])
        job.advance(time + 1)
    job.advance()
    assert (len(job.asides), job.counts["bad_elements"]) == (1, 1)


def test_late_insertions_get_a_remark():
    job = Job(bs.Summary(), every=10)
    job.send([bs.forget("a", time=5)])
    job.advance(10)
    job.send([bs.insert("a", time=1)])
    job.advance()
    assert job.answers() == [(10, 0), (20, 1)] and "bring back an item" in job.remarks[0]
