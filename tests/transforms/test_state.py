"""What a stream keeps in state, and that no order of timers and messages changes a result."""

import json
from pathlib import Path

import pytest
from apache_beam.transforms.window import IntervalWindow
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.lanes.order import order
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.lanes.records import Cursor, Ledger
from beam_sketches.model.encoding import encode_objects
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.sketches.stored import FormatError
from beam_sketches.transforms.records import load
from tests.transforms.cluster import Cluster
from tests.transforms.harness import history, local

SUMMARY = bs.Summary(memory="4KB", shards=3)
FIXTURE = Path(__file__).parents[1] / "fixtures/state/version-1.json"


def tens(event):
    return IntervalWindow(event.time // 10 * 10, event.time // 10 * 10 + 10)


@settings(max_examples=25, deadline=None)
@given(st.randoms(use_true_random=True), st.booleans())
def test_lanes_may_run_apart_and_timers_and_reports_come_in_any_order(random, windowed):
    events = history(60, seconds=50, seed=random.randrange(1000))
    cluster = Cluster(SUMMARY, None, tens) if windowed else Cluster(SUMMARY, every=10)
    waiting = sorted(events, key=lambda event: event.time - random.uniform(0, 20))
    while waiting:
        cluster.send([waiting.pop(0) for _ in range(min(len(waiting), random.randrange(1, 9)))])
        watermark = min((event.time for event in waiting), default=50)
        cluster.advance(watermark, lanes=random.sample(range(3), 2), pick=random.choice)
        random.shuffle(cluster.reports)
        held_back, cluster.reports = cluster.reports[::2], cluster.reports[1::2]
        cluster.gather()
        cluster.reports = held_back
    cluster.advance(pick=random.choice)
    busy = sorted({event.time // 10 * 10 + 10 for event in events})
    assert cluster.gather() == [
        (tick, local(SUMMARY, events, tick - 10 if windowed else 0, tick))
        for tick in (busy if windowed else range(int(busy[0]), int(busy[-1]) + 1, 10))
    ]


def test_a_result_comes_as_soon_as_the_watermark_reaches_its_tick():
    cluster = Cluster(SUMMARY, every=10)
    cluster.send([bs.insert("a", time=1), bs.insert("b", time=35)])
    seen = []
    for watermark in (9.999, 10, 19, 20, 30, 39, 40, 90):
        cluster.advance(watermark)
        seen.append(len(cluster.gather()))
    assert seen == [0, 1, 1, 2, 3, 3, 4, 4]


def test_events_that_are_late_in_one_lane_only_reach_the_last_result():
    cluster = Cluster(SUMMARY, every=10)
    cluster.send([bs.insert("first", time=1)])
    cluster.advance(10, lanes=[0])
    cluster.send([bs.insert(number, time=2) for number in range(30)])
    cluster.advance()
    (_, early), (_, final) = cluster.gather()
    assert 1 < early.events < final.events == 31


def test_a_window_that_one_lane_has_closed_still_gives_the_other_lanes_events():
    cluster = Cluster(SUMMARY, window_of=tens)
    cluster.send([bs.insert("first", time=15)])
    cluster.advance(20, lanes=[0])
    cluster.send([bs.insert(number, time=2) for number in range(30)])
    cluster.advance(20)
    (_, partial), (_, whole) = cluster.gather()
    assert 0 < partial.events < 30 and whole.events == 1


@pytest.mark.long
@pytest.mark.parametrize("every", [None, 10])
def test_state_stays_flat_over_ten_times_the_events_and_items(every):
    cluster, sizes = Cluster(SUMMARY, every), []
    for second in range(400):
        cluster.send([bs.insert(f"{second}-{number}", time=second + 2) for number in range(100)])
        cluster.advance(second)
        cluster.gather()
        sizes.append(sum(map(len, cluster.stored())))
    unpassed, event_bytes, overhead = 300, 12, 1000
    copies = 5 if every else 1.5  # the lanes' sketches with half as much of events, and those that were sent
    assert SUMMARY.memory / 2 < max(sizes) <= copies * SUMMARY.memory + 2 * unpassed * event_bytes + overhead
    assert max(sizes[40:]) <= 1.2 * max(sizes[:40])


def test_an_ended_window_leaves_only_the_mark_that_it_is_closed():
    cluster = Cluster(SUMMARY, window_of=tens)
    cluster.send(history(500, seconds=30))
    cluster.advance(30)
    assert len(cluster.gather()) == 3
    assert {type(load(value)) for value in cluster.stored()} == {Cursor, Ledger}
    assert max(map(len, cluster.stored())) < 64
    assert not any(state[3] or state[4] for state in cluster.lanes.values())


@pytest.mark.parametrize("late", [False, True])
def test_a_forgotten_items_text_leaves_the_state(late):
    cluster = Cluster(bs.HeavyHitters(memory="64KB", shards=2), every=10)
    cluster.send([bs.insert("secret", time=1), *(bs.insert(number, time=25) for number in range(20))])
    cluster.advance(10)
    cluster.gather()
    assert b"secret" in b"".join(cluster.stored())
    cluster.send([bs.forget("secret", time=2 if late else 12), bs.insert("other", time=26)])
    cluster.advance(10 if late else 20)
    cluster.gather()
    assert b"secret" not in b"".join(cluster.stored())


def test_initial_that_comes_after_events_were_applied_is_an_error():
    cluster = Cluster(bs.Summary(), every=10)
    cluster.send([bs.insert("a", time=1)])
    cluster.advance(10)
    ((address, (_, (saved,), *_)),) = cluster.lanes.items()
    with pytest.raises(ValueError, match="after it had applied events"):
        cluster.deliver((address, saved))


def test_a_job_cannot_take_over_state_of_another_sketch():
    cluster = Cluster(bs.Summary(), every=10)
    cluster.send([bs.insert("a", time=1), bs.insert("a", time=11)])
    cluster.advance(10)
    cluster.plan = Cluster(bs.Summary(seed=1), every=10).plan
    with pytest.raises(ValueError, match="seed=1.*seed=0"):
        cluster.advance()


STORY = [
    (bs.forget if number % 7 == 6 else bs.insert)(f"item-{number * number % 11}", time=number)
    for number in range(40)
]


def restored(path):
    stored, cluster = json.loads(path.read_text()), Cluster(SUMMARY, every=10)
    for address, cells in stored["lanes"].items():
        for cell, values in zip(cluster.lanes[bytes.fromhex(address)], cells, strict=True):
            cell.update(values) if isinstance(values, dict) else cell.extend(map(bytes.fromhex, values))
    for cell, values in zip(cluster.gathering, stored["gathering"], strict=True):
        cell.extend(map(bytes.fromhex, values))
    cluster.reports = [tuple(map(bytes.fromhex, report)) for report in stored["reports"]]
    return cluster


def test_state_of_version_1_is_continued():
    """The job had 25 events, gave the result for 10, and has reports for 20 both held and on their way."""
    cluster = restored(FIXTURE)
    cluster.send(STORY[25:])
    cluster.advance()
    assert cluster.gather() == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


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
    batch, _ = encode_objects(events)
    rows, cut = order(batch), data.draw(st.integers(0, len(events)))
    runs, counts = pack(batch, [rows[:cut], rows[cut:]]), [cut, len(events) - cut]
    back = unpack(runs, counts)
    assert [back.event(row) for row in range(len(back))] == [events[row] for row in rows]
    (whole,) = pack(batch, [rows])
    with pytest.raises(FormatError, match="damaged"):
        unpack([whole[: data.draw(st.integers(0, len(whole) - 1))]], [len(events)])


def test_state_of_version_2_is_continued():
    """As version 1's, with events that wait without their text."""
    cluster = restored(FIXTURE.with_name("version-2.json"))
    assert any(value.startswith(b"\x02C") for value in cluster.stored())
    cluster.send(STORY[25:])
    cluster.advance()
    assert cluster.gather() == [(tick, local(SUMMARY, STORY, end=tick)) for tick in (20, 30, 40)]


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.parametrize(
    ("family", "names"),
    [(bs.Summary, False), (bs.LevelSets, False), (bs.CountSketch, False), (bs.HeavyHitters, True)],
)
def test_text_is_shuffled_and_kept_only_for_a_sketch_that_names_items(family, names, seed):
    sketch, events = family(seed=seed, shards=2), [bs.insert(f"secret-{n}", time=n // 9) for n in range(30)]
    cluster = Cluster(sketch, every=10)
    assert (b"secret" in b"".join(chunk for _, chunk in cluster.encode(events))) == names
    cluster.send(events)
    assert (b"secret" in b"".join(cluster.stored())) == names
    cluster.advance()
    batch, _ = encode_objects(events)
    assert cluster.gather() == [(10, local(sketch, [events[row] for row in order(batch)]))]


@pytest.mark.parametrize("other", [bs.HeavyHitters(), bs.Summary(seed=1)])
def test_events_without_text_are_not_given_to_a_sketch_that_needs_it(other):
    cluster = Cluster(bs.Summary(), every=10)
    cluster.send([bs.insert("a", time=1)])
    cluster.plan = Cluster(other, every=10).plan
    with pytest.raises(ValueError, match="without their text"):
        cluster.advance()
