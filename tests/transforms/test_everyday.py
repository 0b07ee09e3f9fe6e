"""Zones, calendars, units and rules mean in a pipeline what they mean on the command line."""

from datetime import datetime, timezone
from functools import partial

import apache_beam as beam
import pandas as pd
import pytest
from apache_beam.transforms.window import GlobalWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches import transforms as t
from beam_sketches.cli.main import main
from tests import calendars
from tests.streams.job import Job
from tests.transforms.harness import apply, run, stream

OSLO = "Europe/Oslo"
SALES = """\
time,shop,way,who,paid
2025-03-31 23:30,A,card,Kim,1.10
2025-04-01 00:30,A,card,kim,2.20
2025-04-02,A,card,lou,0.05
"""
READING = {"item": "who", "value": "paid", "unit": "0.01", "normalize": "case", "time_zone": OSLO}


def seconds(*parts):
    return datetime(*parts, tzinfo=timezone.utc).timestamp()


def ranking(pairs):
    return [(item, count.value) for item, count in pairs]


@pytest.fixture
def sales(tmp_path):
    (path := tmp_path / "sales.csv").write_text(SALES)
    return path


@pytest.mark.parametrize("zone", calendars.ZONES)
def test_calendar_windows_agree_with_pandas(zone):
    frame = calendars.events(zone)
    rows = [(user, time.timestamp()) for time, user in frame.itertuples(index=False)]

    def build(pipeline):
        users = pipeline | beam.Create(rows) | beam.MapTuple(TimestampedValue)
        return tuple(
            users
            | f"By {span}" >> beam.WindowInto(t.CalendarWindows(span, zone))
            | span >> t.BuildSketch.Globally(bs.Summary(), combine=span == "day")
            for span in calendars.PERIODS
        )

    for span, outputs in zip(calendars.PERIODS, run(build).outputs, strict=True):
        found = {
            str(pd.Timestamp(one.window[0], unit="s", tz=zone).date()): (
                one.value.distinct().value,
                one.value.total().value,
            )
            for one in outputs
        }
        assert found == calendars.expected(frame, zone, span), span


@pytest.mark.parametrize("keyed", [False, True])
def test_a_stream_ticks_at_local_midnight_across_a_restart(keyed):
    job = Job(bs.Summary(shards=2), keyed, every="day", retain="2d", time_zone=OSLO, erasures=True, wait=5)
    for day, count in (25, 1), (26, 10), (27, 100):
        job.send(
            [
                bs.insert("a", count, time=seconds(2025, 10, day, 12)),
                bs.insert("b", time=seconds(2025, 10, day, 12)),
            ]
        )
        job.erase([bs.forget("b", time=seconds(2025, 10, day, 21, 59, 59))])
        job.advance(seconds(2025, 10, day + 1, 1))
        job.update()
    assert job.answers() == [
        (seconds(2025, 10, 25, 22), 1),
        (seconds(2025, 10, 26, 23), 11),
        (seconds(2025, 10, 27, 23), 110),
    ]


def test_a_streams_calendar_windows():
    events = [
        bs.insert(item, time=seconds(2025, 3, 31, hour)) for item, hour in (("a", 21), ("b", 22), ("c", 23))
    ]
    outcome = stream(t.EstimateDistinct.Globally(), [events], t.CalendarWindows("month", OSLO))
    assert [(one.window[1], one.value.value) for one in outcome.main] == [
        (seconds(2025, 3, 31, 22), 1),
        (seconds(2025, 4, 30, 22), 2),
    ]


@pytest.mark.parametrize("combine", [False, True])
def test_the_transforms_take_over_how_events_were_read(sales, combine):
    def build(pipeline):
        events = pipeline | t.ReadEvents(sales, **READING, group=["shop", "way"], window="month")
        requests = pipeline | "Requests" >> beam.Create(["LOU"])
        return events | t.FindHeavyHitters.PerKey(erasures=requests, combine=combine)

    found = [(one.window[1], one.value[0], ranking(one.value[1])) for one in run(build).main]
    assert found == [
        (seconds(2025, 3, 31, 22), ("A", "card"), [("kim", 1.1)]),
        (seconds(2025, 4, 30, 22), ("A", "card"), [("kim", 2.2)]),
    ]


def test_rows_of_ones_own():
    rows = [
        {"who": "Kim", "paid": 0.1, "time": "2025-07-01 10:00"},
        beam.Row(who="KIM", paid=0.7, time=datetime(2025, 7, 1, 10, 1)),
        {"who": "kim", "paid": "-0.05", "time": "2025-07-01T08:30Z"},
        {"who": None, "paid": 9, "time": "2025-07-01"},
        {"paid": 9, "time": "2025-07-01"},
        bs.insert("Lou", 250, time=0),
        "bare",
        {"who": "max", "paid": 0.001, "time": "2025-07-01"},
    ]
    transform = t.FindHeavyHitters.Globally(**READING, negatives="subtract", skip_empty=True)
    outcome = apply(transform.with_exception_handling(), rows)
    assert ranking(outcome.only) == [("lou", 2.5), ("kim", 0.75)] and outcome.counter("skipped_rows") == 2
    causes = sorted(fault[1] for _, fault in outcome.values(1))
    assert len(causes) == 2 and "finer than unit=0.01" in causes[0] and "needs a value" in causes[1]


def test_a_combiner():
    rows = [{"who": "Kim", "paid": 0.1}, {"who": "kim", "paid": 0.2}, {"who": None, "paid": 1}]
    square = t.EstimateMoment.CombineFn(2, **READING, skip_empty=True)
    assert apply(beam.CombineGlobally(square), rows).only == bs.Estimate(0.09, 0.09, 0.09, True)
    users = t.EstimateDistinct.CombineFn(normalize="case", skip_empty=True)
    assert apply(beam.CombineGlobally(users), ["a", "A", None]).only.value == 1


def test_a_change_feed():
    message = {"op": "c", "after": {"who": "Kim", "paid": "1.25", "a": 1, "b": 2}, "source": {"table": "t"}}
    parse = t.ParseChanges("debezium", item="who", value="paid", unit=0.01, normalize="case", group="a,b")
    key, pairs = run(lambda p: p | beam.Create([message]) | parse | t.FindHeavyHitters.PerKey()).only
    assert (key, ranking(pairs)) == (("1", "2"), [("kim", 1.25)])


def test_bs_read_gives_multiples_of_the_unit(sales):
    pairs = list(bs.read(sales, **READING, group="shop,way", window="month"))
    assert [(key, table["value"].to_pylist()) for key, table in pairs] == [
        (("A", "card"), [110]),
        (("A", "card"), [220, 5]),
    ]


def test_a_pipeline_saves_what_the_command_saves_and_goes_on_from_it(sales, tmp_path, capsys):
    ours, theirs, sketches = (
        tmp_path / "beam.avro",
        tmp_path / "command.avro",
        [bs.Summary(), bs.HeavyHitters()],
    )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in READING.items()]
    main(["report", str(sales), *flags, "--group=shop,way", "--window=month", f"--save={theirs}"])
    read = partial(t.ReadEvents, sales, **READING, group="shop,way", window="month")
    run(lambda p: p | read() | t.BuildSketch.PerKey(sketches) | t.WriteSketches(ours))
    assert bs.load(ours) == bs.load(theirs)
    assert main(["query", str(ours), str(theirs), "--union=all"]) == 0

    def go_on(pipeline):
        again = pipeline | read() | t.BuildSketch.PerKey(sketches, initial=pipeline | t.ReadSketches(theirs))
        return again | beam.WindowInto(GlobalWindows()) | t.UnionSketches.PerKey() | t.WriteSketches(ours)

    run(go_on)
    capsys.readouterr()
    main(["query", str(ours), "--json"])
    assert '"group": "A,card"' in (out := capsys.readouterr().out) and '"total": {"value": 6.70' in out


def test_terms_that_differ_are_refused(sales, tmp_path):
    money, counts = str(tmp_path / "money.avro"), str(tmp_path / "counts.avro")
    main(["report", str(sales), "--item=who", "--value=paid", "--unit=0.01", f"--save={money}"])
    main(["report", str(sales), "--item=who", f"--save={counts}"])
    pipeline, sketches = beam.Pipeline(), [bs.Summary(), bs.HeavyHitters()]
    with pytest.raises(ValueError, match="has unit=0.1, but some of its input has unit=0.01"):
        pipeline | "Money" >> t.ReadEvents(sales, **READING) | t.EstimateMoment.Globally(1, unit=0.1)
    saved = [pipeline | path >> t.ReadSketches(path) for path in (money, counts)]
    with pytest.raises(ValueError, match="has no unit=, but initial was made with unit=0.01"):
        pipeline | t.ReadEvents(sales, item="who") | t.BuildSketch.Globally(sketches, initial=saved[0])
    with pytest.raises(ValueError, match="cannot take together sketches"):
        saved | beam.Flatten() | t.UnionSketches.Globally()
    with pytest.raises(ValueError, match="cannot be taken together"):
        run(lambda p: p | t.ReadSketches(tmp_path / "*.avro"))
