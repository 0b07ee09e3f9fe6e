"""What a stream keeps in state, and that earlier releases' state is continued."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.lanes.chunks import Address
from beam_sketches.lanes.order import order
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.sketches.stored import FormatError
from beam_sketches.streaming.messages import Announced, Cursor, ReportCounts
from beam_sketches.transforms.common.records import dump, load
from tests.batches import as_batch
from tests.streams import snapshots
from tests.streams.job import INITIAL, Job
from tests.streams.model import check
from tests.streams.snapshots import FOLDER, put
from tests.transforms.harness import history, local

SUMMARY = bs.Summary(memory="4KB", shards=3)
FIXTURE = FOLDER / "version-1.json"


def sketches(job):
    return job.answers(lambda sketch: sketch)


def test_a_result_comes_as_soon_as_the_watermark_reaches_its_tick():
    job = Job(SUMMARY, every=10)
    job.send([bs.insert("a", time=1), bs.insert("b", time=35)])
    seen = []
    for watermark in (9.999, 10, 19, 20, 30, 39, 40, 90):
        job.advance(watermark)
        seen.append(len(sketches(job)))
    assert seen == [0, 1, 1, 2, 3, 3, 4, 4]


def with_one_lane_ahead(job, watermark):
    """Only the first lane's timers fire, as where its worker learns of the watermark first."""
    order, first = job.runner.steps["X/Order"], dump(Address(b"", 0))
    others = {timer: order.timers.pop(timer) for timer in list(order.timers) if timer[0] != first}
    job.advance(watermark)
    order.timers |= others


def test_events_that_are_late_in_one_lane_only_reach_the_last_result():
    job = Job(SUMMARY, every=10)
    job.send([bs.insert("first", time=1)])
    with_one_lane_ahead(job, 10)
    job.send([bs.insert(number, time=2) for number in range(30)], turns=2)
    job.advance()
    (_, early), (_, final) = sketches(job)
    assert 1 < early.events < final.events == 31


def test_a_window_that_one_lane_has_closed_still_gives_the_other_lanes_events():
    job = Job(SUMMARY, window=10)
    job.send([bs.insert("first", time=15)])
    with_one_lane_ahead(job, 20)
    job.send([bs.insert(number, time=2) for number in range(30)])
    (_, partial), (_, whole) = sketches(job)
    assert 0 < partial.events < 30 and whole.events == 1


@pytest.mark.long
@pytest.mark.parametrize("every", [None, 10])
def test_state_stays_flat_over_ten_times_the_events_and_items(every):
    job, sizes = Job(SUMMARY, every=every), []
    for second in range(400):
        job.send([bs.insert(f"{second}-{number}", time=second + 2) for number in range(100)])
        job.advance(second)
        sizes.append(sum(map(len, job.runner.stored())))
    unpassed, event_bytes, overhead = 300, 12, 1000
    copies = 5 if every else 1.5  # the lanes' sketches with half as much of events, and those that were sent
    assert SUMMARY.memory / 2 < max(sizes) <= copies * SUMMARY.memory + 2 * unpassed * event_bytes + overhead
    assert max(sizes[40:]) <= 1.2 * max(sizes[:40])


def test_an_ended_window_leaves_only_the_mark_that_it_is_closed():
    job = Job(SUMMARY, window=10)
    job.send(history(500, seconds=30))
    job.advance(30)
    assert len(sketches(job)) == 3
    held = job.state("Order") + job.state("Gather") + job.state("Announce")
    assert {type(load(value)) for value in held} == {Cursor, ReportCounts, Announced}
    assert max(map(len, held)) < 64
    assert not any(step.timers for step in job.runner.steps.values())


@pytest.mark.parametrize("late", [False, True])
def test_a_forgotten_items_text_leaves_the_state(late):
    job = Job(bs.HeavyHitters(memory="64KB", shards=2), every=10)
    job.send([bs.insert("secret", time=1), *(bs.insert(number, time=25) for number in range(20))])
    job.advance(10)
    assert b"secret" in b"".join(job.runner.stored())
    job.send([bs.forget("secret", time=2 if late else 12), bs.insert("other", time=26)])
    job.advance(10 if late else 20)
    assert b"secret" not in b"".join(job.runner.stored())


def test_initial_that_comes_after_events_were_applied_is_an_error():
    job = Job(bs.Summary(), every=10, initial=True)
    job.send([bs.insert("a", time=1)])
    job.advance(10)
    job.runner.send(INITIAL, bs.Summary(), 0)
    with pytest.raises(ValueError, match="after it had applied events"):
        job.advance()


def test_a_job_cannot_take_over_state_of_another_sketch():
    job = Job(bs.Summary(), every=10)
    job.send([bs.insert("a", time=1), bs.insert("a", time=11)])
    job.advance(10)
    job.update(sketch=bs.Summary(seed=1))
    with pytest.raises(ValueError, match="seed=1.*seed=0"):
        job.advance()


STORY = [
    (bs.forget if number % 7 == 6 else bs.insert)(f"item-{number * number % 11}", time=number)
    for number in range(40)
]


def restored(path, **options):
    """Today's job, with the state, timers and reports of a fixture."""
    stored, job = json.loads(path.read_text()), Job(SUMMARY, every=10, **options)
    order, gather, whole = job.runner.steps["X/Order"], job.runner.steps["X/Gather"], dump(Address(b"")).hex()
    for key, (*cells, ticks, folds) in stored["lanes"].items():
        put(order, [(key, *cell) for cell in zip(("cursor", "sketches", "pending"), cells, strict=True)])
        for family, timers in ("ts-tick", ticks), ("ts-fold", folds):
            put(order, timers=[(key, family, *timer) for timer in timers.items()])
    put(gather, [(whole, *cell) for cell in zip(("ledger", "reports"), stored["gathering"], strict=True)])
    put(gather, inbox=[(*report, 0) for report in stored["reports"]])
    return job


@pytest.mark.parametrize("release", ["041c124", "9050d9f", "version-3"])
def test_jobs_that_a_release_left_in_mid_stream_are_continued(release):
    for snapshot in json.loads((FOLDER / f"stories-{release}.json").read_text()):
        told, job, rest = snapshots.restored(snapshot)
        told.play(job, rest).advance()
        if (release, told.seed) == ("9050d9f", 57):
            # That release had already let y's event at 46, which came early, keep y from expiring at 25.
            assert [one.tick for one in job.results if one.key == "y"] == [20, 40, 60, 100]
            job.results = [one for one in job.results if (one.key, one.tick) != ("y", 40)]
        check(told, job)


def test_state_of_version_1_is_continued():
    """The job had 25 events, gave the result for 10, and has reports for 20 both held and on their way."""
    job = restored(FIXTURE)
    job.send(STORY[25:])
    job.advance()
    assert sketches(job) == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


@pytest.mark.parametrize(
    ("data", "message"), [(b"\x09C", "version 9, newer"), (b"\x01?", "damaged"), (b"", "damaged")]
)
def test_state_of_another_form_is_a_clear_error(data, message):
    with pytest.raises(FormatError, match=message):
        load(data)


ITEMS = st.text() | st.binary() | st.integers()
TIMES = st.none() | st.integers(-(2**41), 2**41)
SEQS = st.integers(-MAX_COUNT, MAX_COUNT)
EVENTS = st.builds(bs.insert, ITEMS, st.integers(0, MAX_COUNT), time=TIMES, seq=SEQS) | st.builds(
    bs.delete_suffix, ITEMS, st.integers(-(2**41), 2**41), time=TIMES, seq=SEQS
)


@settings(deadline=None)
@given(st.lists(EVENTS, min_size=1, max_size=12), st.data())
def test_packed_events_come_back_and_cut_bytes_do_not(events, data):
    batch = as_batch(events)
    rows, cut = order(batch), data.draw(st.integers(0, len(events)))
    runs, counts = pack(batch, [rows[:cut], rows[cut:]]), [cut, len(events) - cut]
    back = unpack(runs, counts)
    assert [back.event(row) for row in range(len(back))] == [events[row] for row in rows]
    (whole,) = pack(batch, [rows])
    with pytest.raises(FormatError, match="damaged"):
        unpack([whole[: data.draw(st.integers(0, len(whole) - 1))]], [len(events)])


def test_state_of_version_2_is_continued():
    """As version 1's, with events that wait without their text."""
    job = restored(FIXTURE.with_name("version-2.json"))
    assert any(value.startswith(b"\x02C") for value in job.runner.stored())
    job.send(STORY[25:])
    job.advance()
    assert sketches(job) == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.parametrize(
    ("family", "names"),
    [(bs.Summary, False), (bs.LevelSets, False), (bs.CountSketch, False), (bs.HeavyHitters, True)],
)
def test_text_is_shuffled_and_kept_only_for_a_sketch_that_names_items(family, names, seed):
    sketch, events = family(seed=seed, shards=2), [bs.insert(f"secret-{n}", time=n // 9) for n in range(30)]
    job = Job(sketch, every=10)
    job.send(events, turns=1)
    assert (b"secret" in b"".join(one.value[1] for one in job.runner.steps["X/Order"].inbox)) == names
    job.runner.work()
    assert (b"secret" in b"".join(job.runner.stored())) == names
    job.advance()
    batch = as_batch(events)
    assert sketches(job) == [(10, local(sketch, [events[row] for row in order(batch)]))]


@pytest.mark.parametrize("other", [bs.HeavyHitters(), bs.Summary(seed=1)])
def test_events_without_text_are_not_given_to_a_sketch_that_needs_it(other):
    job = Job(bs.Summary(), every=10)
    job.send([bs.insert("a", time=1)])
    job.update(sketch=other)
    with pytest.raises(ValueError, match="without their text"):
        job.advance()
