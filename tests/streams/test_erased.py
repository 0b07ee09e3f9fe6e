"""Erased stays erased: through late insertions, new keys, corrections and expiry, at a bounded cost."""

from functools import partial

import apache_beam as beam
import pytest
from apache_beam.transforms.window import TimestampedValue

import beam_sketches as bs
from beam_sketches.streaming.members import MOST_ITEMS
from beam_sketches.streaming.roster import ROSTERS
from beam_sketches.transforms import BuildSketch, EstimateDistinct, EstimateMoment, FindHeavyHitters
from tests.exact import counts_in
from tests.streams.job import INITIAL, Job
from tests.transforms.harness import LOCAL_RUNNERS, history, run, script

HITTERS = bs.HeavyHitters(memory="64KB", shards=2)
keys = pytest.mark.parametrize("keyed", [False, True])


def fates(job):
    """How many insertions were suppressed, dropped and diverted."""
    return job.runner.counters["suppressed_events"], job.runner.counters["dropped_events"], len(job.late)


@keys
@pytest.mark.parametrize("on_late", ["apply", "divert"])
@pytest.mark.parametrize("how", ["forget", "request"])
def test_a_late_insertion_from_before_an_erasure_is_suppressed(keyed, on_late, how):
    job = Job(HITTERS, keyed, every=10, erasures=True, remember=100, on_late=on_late)
    (job.send if how == "forget" else job.erase)([bs.forget("eve", time=50)])
    job.advance(60)
    job.send([bs.insert("eve", 1, time=45), bs.insert("eve", 2, time=50), bs.insert("eve", 4, time=51)])
    job.send([bs.insert("bob", time=45), bs.insert("ann", time=61)])
    job.advance()
    applied = {"eve": 4, "bob": 1} if on_late == "apply" else {}
    assert job.answers(counts_in)[-1] == (70, {"ann": 1} | applied)
    assert fates(job) == (2, 0, 2 - len(applied)) and job.runner.counters["late_events"] == 4


@keys
@pytest.mark.parametrize("expire_after", [None, 5])
@pytest.mark.parametrize("on_late", ["apply", "divert"])
def test_an_erasure_is_let_go_and_what_is_later_than_that_is_never_applied(keyed, on_late, expire_after):
    expiry = {"expire_after": expire_after} if keyed else {}
    job, size = Job(HITTERS, keyed, every=10, remember=80, on_late=on_late, pin_steps=True, **expiry), 1000
    job.send([bs.forget(number, time=50) for number in range(size)])
    job.advance(129)
    assert 16 * size < sum(map(len, job.state("Order", "remembered"))) < 16 * size + 20
    job.send([bs.insert(1, time=50)])
    job.advance(140)
    assert not job.state("Order", "remembered") and bool(job.state("Order")) != (keyed and expire_after == 5)
    job.send([bs.insert(2, time=50), bs.insert("ann", time=141)])
    job.advance()
    assert job.answers(counts_in)[-1] == (150, {"ann": 1})
    assert fates(job) == ((1, 1, 0) if on_late == "apply" else (1, 0, 1))


def test_a_request_is_kept_once_in_each_roster_and_not_in_the_keys():
    job, size = Job(HITTERS, True, every=10, erasures=True, remember=1000), 500
    for key in "xyz":
        job.table(1, range(2 * MOST_ITEMS), key)
    job.erase([bs.forget(number, time=5) for number in range(size)])
    job.advance(10)
    assert not job.state("Order", "remembered")
    assert sum(map(len, job.state("Spread", "remembered"))) == ROSTERS * (16 * size + 2)
    job.advance(1130)
    assert not job.state("Spread", "remembered")


@keys
def test_a_job_that_is_given_remember_cannot_check_what_preceded_the_update(keyed):
    job = Job(HITTERS, keyed, every=10, erasures=True)
    job.erase([bs.forget("eve", time=15)])
    job.advance(20)
    job.update(remember=1000)
    job.send([bs.insert("eve", time=14), bs.insert("ann", time=21)])
    job.advance()
    assert job.answers(counts_in)[-1] == (30, {"ann": 1}) and fates(job) == (0, 1, 0)


def test_a_job_that_drops_remember_lets_its_erasures_go():
    job = Job(bs.HeavyHitters(shards=1), remember=1000)
    job.send([bs.forget("eve", time=1)])
    job.advance(5)
    assert job.state("Order", "remembered")
    job.update(remember=None)
    job.send([bs.insert("ann", time=6)])
    assert not job.state("Order", "remembered")


EARLIER = bs.HeavyHitters(memory="64KB", shards=2).update(
    [bs.forget("eve", time=10), bs.insert("ann", time=20)]
)
BACKFILL = [bs.insert("eve", time=5), bs.insert("bob", time=21)]


@pytest.mark.parametrize("watermark", [0, 8])
def test_what_is_older_than_initial_cannot_be_checked(watermark):
    job = Job(HITTERS, initial=True, remember=1000)
    job.runner.send(INITIAL, EARLIER, 0)
    job.advance(watermark)
    job.send(BACKFILL)
    job.advance()
    assert job.answers(counts_in) == [(None, {"ann": 1, "bob": 1})] and fates(job) == (0, 1, 0)


def test_nor_can_it_in_bounded_input():
    def build(pipeline, **options):
        initial = pipeline | "Earlier" >> beam.Create([EARLIER])
        return (
            pipeline | beam.Create(BACKFILL) | BuildSketch.Globally(HITTERS, initial, remember=60, **options)
        )

    outcome = run(build)
    assert counts_in(outcome.only) == {"ann": 1, "bob": 1} and outcome.counter("dropped_events") == 1
    with pytest.raises(ValueError, match="cannot divert or drop"):
        run(partial(build, combine=True))


@pytest.mark.parametrize("remember", [0, -1, "1d"])
def test_remember_is_a_span(remember):
    with pytest.raises((TypeError, ValueError), match="remember"):
        EstimateDistinct.Globally(remember=remember)


def test_a_window_that_a_new_key_opens_late_gives_only_its_correction():
    job = Job(HITTERS, True, window=60, lateness=3600, erasures=True)
    job.erase([bs.forget("eve", time=100)])
    job.advance(200)
    job.send([bs.insert("eve", time=10), bs.insert("bob", time=20)], "new")
    job.advance(4000)
    assert job.answers(counts_in) == [(60, {"bob": 1})]


def test_on_the_direct_runner_a_new_key_gets_no_erased_item_back():
    """That runner's timers hold no watermark, so there a roster sends each request at once."""
    steps = [
        [TimestampedValue(("old", "eve"), 41), TimestampedValue((None, "eve"), 43)],
        55,
        [TimestampedValue(("new", "eve"), 42), TimestampedValue(("new", "bob"), 56)],
        70,
    ]

    def build(pipeline):
        both = pipeline | script(steps)
        requests = both | beam.FlatMap(lambda pair: pair[1:] if pair[0] is None else ())
        events = both | beam.Filter(lambda pair: pair[0] is not None)
        return events | FindHeavyHitters.PerKey(every=10, erasures=requests, remember=60)

    results = run(build, "BundleBasedDirectRunner", ["--streaming"]).main
    assert [(tick, key, [item for item, _ in top]) for _, tick, (key, top) in results] == [
        (50, "old", []),
        (60, "new", ["bob"]),
    ]


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
@keys
def test_on_the_local_runners_input_that_is_taken_for_a_stream_gives_the_bounded_results(runner, keyed):
    events, form = (
        history(300, items=8, seconds=60),
        EstimateMoment.PerKey if keyed else EstimateMoment.Globally,
    )
    requests = [bs.forget(f"item-{number}", time=7 * number) for number in range(1, 8)]

    def build(pipeline, bounded):
        elements = pipeline | beam.Create([(one.seq % 3, one) if keyed else one for one in events])
        return elements | form(
            1, every=10, erasures=pipeline | "Requests" >> beam.Create(requests), bounded=bounded
        )

    assert run(partial(build, bounded=False), runner).main == run(partial(build, bounded=True)).main


def test_requests_go_once_a_tick_and_only_to_keys_that_may_have_their_items():
    job = Job(bs.Summary(), True, every=60, erasures=True)
    for key in range(100):
        job.table(0, [key], str(key), turns=0)
    job.table(0, range(2 * MOST_ITEMS), "large")
    job.advance(60)
    job.results.clear()
    job.runner.cost.clear()
    for number in range(40):
        job.erase([bs.forget(95 + number, time=61 + number)])
    job.advance(120)
    assert job.runner.cost["records"] == 40 * ROSTERS + 6
    totals = {result.key: result.value.total().value for result in job.results}
    assert totals == dict.fromkeys(map(str, range(95, 100)), 0) | {"large": 2 * MOST_ITEMS - 40}


def test_a_roster_holds_a_bounded_amount_for_each_key():
    job, held = Job(bs.Summary(memory="4KB"), True, erasures=True), []
    for number in range(2200):
        job.table(0, [number], "key")
        held.append(len(job.state("Spread", "members")))
    assert max(held) <= 1025 and sum(map(len, job.state("Spread", "members"))) < 50 * held[-1]


def test_an_event_costs_its_own_lane_and_one_notice():
    job = Job(bs.Summary(shards=8), every=60)
    job.send([bs.insert(number, time=0) for number in range(100)])
    job.runner.cost.clear()
    job.send([bs.insert("one more", time=0.5)])
    calls = [job.runner.cost[name] for name in ("records", "reads", "writes", "timer settings")]
    assert calls == [2, 2, 1, 0]
