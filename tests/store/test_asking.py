"""`query` with `report`'s words: groups, windows, running results, conditions and cohorts."""

import json
import re
import shutil
import subprocess
import sys
from collections import Counter
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from random import Random

import apache_beam as beam
import duckdb
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.stats import binom

import beam_sketches as bs
from beam_sketches import transforms as t
from beam_sketches.sketches import cohorts, rolling
from beam_sketches.store import sorting, table
from pipelines import sql_store
from tests.store.conftest import DAYS, S, log, stored
from tests.transforms.harness import run

START = datetime(2025, 3, 20, tzinfo=timezone.utc)


def random_events(seed, count, hours):
    random = Random(seed)
    rows = [
        {
            "time": START + timedelta(hours=random.randrange(hours)),
            "country": random.choice(["NO", "NO", "SE", "a,b", ""]),
            "device": random.choice([1, 2, 10]),
            "item": f"u{random.randrange(30)}",
        }
        for _ in range(count)
    ]
    return pa.Table.from_pylist(rows)


#: Each condition, as a flag and in SQL.
WHERE = {
    (): "true",
    ('country=NO,"a,b"',): "country IN ('NO', 'a,b')",
    ("country!=", "device=02,10"): "country != '' AND device IN (2, 10)",
}
#: Each way to cut time, with the SQL for the span of a result's bound and for its earliest time.
TIMES = {
    "window=day": ("day", None),
    "window=week": ("week", None),
    "window=month": ("month", None),
    "window=quarter": ("quarter", None),
    "every=day": ("day", "100 YEAR"),
    "every=day retain=3d": ("day", "3 DAY"),
    "every=week retain=14d": ("week", "14 DAY"),
    "every=month retain=quarter": ("month", "3 MONTH"),
}


def by_sql(events, zone, groups, where, times):
    """The distinct count and the total of each result that has events."""
    span, retained = TIMES[times]
    connection = duckdb.connect()
    connection.register("events", events)
    chosen = f"""(SELECT *, date_trunc('{span}', timezone('{zone}', time)) AS start
        FROM events WHERE {WHERE[where]})"""
    keys = "".join(f"{name}, " for name in groups)
    if retained is None:
        results = f"(SELECT *, start AS tick FROM {chosen})"
    else:
        ticks = f"""(SELECT {keys} unnest(generate_series(first, last, INTERVAL 1 {span})) AS tick
            FROM (SELECT {keys} min(start) AS first, max(start) AS last FROM {chosen} GROUP BY ALL))"""
        same = "".join(f" AND e.{name} = t.{name}" for name in groups)
        since = f"tick + INTERVAL 1 {span} - INTERVAL {retained}"
        results = (
            f"(SELECT e.*, tick FROM {ticks} t JOIN {chosen} e ON start <= tick AND start >= {since} {same})"
        )
    select = f"""SELECT {keys} (tick + INTERVAL 1 {span})::DATE, count(DISTINCT item), count(*)
        FROM {results} GROUP BY ALL"""
    return {tuple(row[:-2]): row[-2:] for row in connection.sql(select).fetchall()}


@pytest.mark.filterwarnings("ignore:no .* meets where")
@settings(
    max_examples=20,
    phases=[Phase.generate],
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    events=st.builds(
        random_events, st.integers(0, 99), st.sampled_from([150, 30, 3]), st.sampled_from([3000, 400, 30])
    ),
    zone=st.sampled_from(["Europe/Berlin", "America/Santiago", "Asia/Kolkata", "UTC"]),
    groups=st.sampled_from([[], ["device", "country"], ["country"], ["device"]]),
    where=st.sampled_from(list(WHERE)),
    times=st.sampled_from(list(TIMES)[::-1]),
    batch_bytes=st.sampled_from([3000, 4 << 20]),
)
def test_query_on_days_gives_what_report_and_duckdb_give_on_the_events(
    cli, monkeypatch, events, zone, groups, where, times, batch_bytes
):
    shutil.rmtree(S, ignore_errors=True)
    bs.report(events, group="country,device", window="day", time_zone=zone, save=S)
    flags = dict(pair.split("=") for pair in times.split()) | {"where": list(where), "histogram": True}
    with monkeypatch.context() as patch:
        patch.setattr(sorting, "BATCH_BYTES", batch_bytes)
        asked = bs.query(S, group=groups, **flags).to_pylist()
    assert asked == bs.report(events, group=groups or None, time_zone=zone, **flags).to_pylist()
    figures = {}
    for row in asked:
        if row["measure"] in ("distinct", "total") and row["value"]:
            key = (*(row[name] for name in groups), row["end"].date())
            figures[key] = (*figures.get(key, ()), row["value"])
    assert figures == by_sql(events, zone, groups, where, times)


@pytest.fixture
def days(cli):
    rows = ["03-03 a NO x", "03-03 b NO y", "03-04 a SE x", "03-05 c NO x", "03-18 a NO x", "03-18 d SE x"]
    cli(f"report {log('a.csv', *rows, head='time,item,country,device')} --group country,device {DAYS}")


def test_the_older_spellings_give_the_same(cli, days):
    for older, newer in [
        ("--union groups", "--group="),
        ("--only NO,x", "--where country=NO --where device=x"),
    ]:
        assert cli(f"query {S} {older} --json").results == cli(f"query {S} {newer} --json").results
    assert [
        result["distinct"]["value"]
        for result in cli(f"query {S} --group country --union time --json").results
    ] == [3, 2]


def test_a_roll_up_is_a_store(cli, days):
    cli(f"query {S} --group country --window week --save weeks.parquet")
    assert stored("weeks.parquet")["03-03 NO"] == {"a": 1, "b": 1, "c": 1}
    log("b.csv", "03-09 e NO", head="time,item,country")
    assert cli("report b.csv --group country --save weeks.parquet --mode append").code == 0
    assert len(stored("weeks.parquet")["03-03 NO"]) == 4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--group city", "those are country, device"),
        ("--where city=Oslo", "those are country, device"),
        ("--where country", "COL=A,B"),
        ("--window 6h", "2025-03-03T00:00:00Z to 2025-03-04T00:00:00Z, which would lie in more than one"),
        ("--every 36h", "more than one"),
        ("--retain 7d", "multiple of --every"),
        ("--every week --retain 10d", "multiple of --every"),
        ("--every day --window day", "not allowed"),
        ("--every day --save x.avro", "cannot go with --save"),
        ("--union time --window week", "cannot go with --window"),
        ("--union groups --group country", "cannot go with --group"),
        ("--cohorts --top 3", "cannot go with --top"),
        (f"--where country=NO --save {S}", "would overwrite an input"),
        (f"--group country --save {S}", "would overwrite an input"),
    ],
)
def test_what_query_refuses(cli, days, flags, cause):
    cli(f"query {S} {flags}").refused(2, cause)


@pytest.mark.parametrize("flags", ["--window week", "--every day", "--cohorts"])
def test_times_need_windows_and_no_record_gives_no_result(cli, days, flags):
    cli("report a.csv --save a.avro")
    cli(f"query a.avro {flags}").refused(2, "saved without --window")
    done = cli(f"query {S} {flags} --where country=DK")
    assert (done.out, "meets --where" in done.err) == ("No events.\n", True)


def test_part_of_a_group_is_no_group(cli, days):
    assert "--where" in cli(f"query {S} --only NO").err


def test_where_opens_only_the_row_groups_that_it_needs(cli, monkeypatch):
    monkeypatch.setattr(table, "_ROW_GROUP_ROWS", 4)
    rows = [f"03-01 a c{country} {device}" for country in range(10) for device in "wxyz"]
    cli(f"report {log('a.csv', *rows, head='time,item,country,device')} --group country,device {DAYS}")
    opened = []
    scopes = table.SketchTable._scopes
    monkeypatch.setattr(
        table.SketchTable, "_scopes", lambda self, number: opened.append(number) or scopes(self, number)
    )
    assert len(cli(f"query {S} --where country=c2,c7 --json").results) == 8 and opened == [2, 7]


@pytest.mark.parametrize("way", ["", "--combine", "--exact", "--group plan"])
def test_where_on_events_keeps_a_forget_whose_cell_is_empty(cli, way):
    rows = [
        "03-01 a pro ",
        "03-01 b pro ",
        "03-01 c pro ",
        "03-01 d free ",
        "03-01  free ",
        "03-02 a  forget",
        "03-02 b free forget",
    ]
    log("a.csv", *rows, head="time,item,plan,op")
    result = cli(f"report a.csv --where plan=pro {way} --json").results[-1]
    assert [top["item"] for top in result["top"]] == ["a", "b", "c"]["group" not in way :]
    cli("report a.csv --where tier=pro").refused(1, "no column 'tier'", "--where")


def test_where_on_a_change_feed_follows_a_row_that_moves(cli):
    def change(op, before, after):
        images = [image and {"id": image[0], "plan": image[1]} for image in (before, after)]
        return json.dumps({"op": op, "before": images[0], "after": images[1], "source": {"ts_ms": 1}})

    changes = [change("c", None, (1, "pro")), change("c", None, (2, "pro")), change("c", None, (3, "free"))]
    changes += [change("u", (1, "pro"), (1, "free")), change("u", (3, "free"), (3, "pro"))]
    Path("feed.jsonl").write_text("\n".join(changes))
    done = cli("report feed.jsonl --format debezium --deletes retract --item id --where plan=pro --json")
    assert [top["item"] for top in done.result["top"]] == ["2", "3"]


def test_one_file_is_appended_once_for_each_condition(cli):
    append = f"report {log('a.csv', '03-01 a x', '03-01 b y', head='time,item,site')} {DAYS} --mode append"
    assert cli(f"{append} --where site=x").err == ""
    assert "already has" in cli(f"{append} --where site=x").err
    assert "another --where" in cli(f"{append} --where site=y").err
    cli(append).refused(1, "another --where")
    assert stored() == {"03-01": {"a": 1, "b": 1}}


def test_cohorts(cli, days):
    asked = f"query {S} --window week --cohorts"
    assert [line.split() for line in cli(f"{asked} --group=").out.splitlines()[1:]] == [
        ["2025-03-03", "3", "0", "1"],
        ["2025-03-17", "1"],
    ]
    rows = bs.query(S, window="week", cohorts=True, group="country", forget=["d"], html="a.html").to_pylist()
    assert {row["measure"] for row in rows} == {"retained"}
    found = [(row["country"], row["start"].day, row["rank"], row["value"]) for row in rows if row["value"]]
    assert found == [("NO", 3, 0, 3), ("NO", 3, 2, 1), ("SE", 3, 0, 1)]
    assert re.findall(r'--heat:([\d.]+)" title="(.)', Path("a.html").read_text()) == [
        ("0.00", "0"),
        ("0.58", "1"),
        ("0.00", "0"),
        ("0.00", "0"),
    ]
    assert len(cli(f"query {S} --group= --cohorts --json").results[0]["retained"]) == 16


@pytest.mark.parametrize("family", [bs.Summary, bs.LevelSets, bs.HeavyHitters])
def test_cohorts_are_those_of_distinct_where(family):
    random = np.random.default_rng(0)
    weeks = [
        family(memory="16KB", shards=2).update(random.integers(0, 9000, size))
        for size in (20, 8000, 3000, 30)
    ]
    for first, estimates in enumerate(cohorts.retained(weeks, 0.9)):
        for week, estimate in zip(weeks[first:], estimates, strict=True):

            def is_retained(*counts):
                return ~np.any(counts[:-2], axis=0) & (counts[-2] > 0) & (counts[-1] > 0)

            expected = bs.distinct_where(is_retained, *weeks[: first + 1], week, confidence=0.9)
            assert (estimate.value, estimate.exact) == (pytest.approx(expected.value), expected.exact)
            assert estimate.high == pytest.approx(expected.high, rel=0.02)


def counts_in(days):
    return Counter(np.concatenate(days).tolist())


def busy_days(seed, sizes):
    """Events of some days and two sites, with the items of each day."""
    random = np.random.default_rng(seed)
    by_day = [np.floor(200_000 ** random.random(size)).astype(np.int64) for size in sizes]
    days = np.repeat(np.arange(len(sizes)), sizes)
    times = pa.array(days.astype(np.int32) + 20_094).cast(pa.date32())  # from a Monday
    events = pa.table({"time": times, "site": np.arange(len(days)) % 2, "item": np.concatenate(by_day)})
    return events, by_day


def test_exact_days_give_exact_running_results_beyond_their_memory(cli, monkeypatch):
    events, by_day = busy_days(0, [60] * 40)
    bs.report(events, group="site", window="day", memory="4KB", save=S)
    monkeypatch.setattr(sorting, "BATCH_BYTES", 5000)
    monkeypatch.setattr(rolling, "union_each", None)
    last = cli(f"query {S} --group= --every day --retain 30d --json").results[-1]
    counts = counts_in(by_day[-30:])
    assert last["distinct"] == vars(bs.Estimate(len(counts), len(counts), len(counts), True))
    assert [top["value"] for top in last["top"]] == [count for _, count in counts.most_common(10)]


def test_a_rolling_result_takes_a_few_unions_however_long_it_is(cli, monkeypatch):
    """The first days are exact, so the group leaves the columns on its way."""
    events, by_day = busy_days(0, [40] * 5 + [3000] * 55)
    bs.report(events, window="day", memory="4KB", sketches="summary", save=S)
    parts = []
    union_each = rolling.union_each
    monkeypatch.setattr(
        rolling, "union_each", lambda sets, memory: parts.append(len(sets)) or union_each(sets, memory)
    )
    for flags, length in [("--retain 28d", 28), ("", 60)]:
        parts.clear()
        results = cli(f"query {S} --every day {flags} --confidence 0.9999 --json").results
        assert sum(parts) <= 6 * 60
        for day, result in enumerate(results):
            counts = counts_in(by_day[max(day + 1 - length, 0) : day + 1])
            assert (result["events"], result["distinct"]["exact"]) == (counts.total(), day < 5)
            assert result["distinct"]["low"] <= len(counts) <= result["distinct"]["high"]


@pytest.mark.parametrize(
    "seeds", [pytest.param(25, marks=pytest.mark.long), pytest.param(300, marks=pytest.mark.slow)]
)
def test_the_intervals_of_full_sketches_cover(cli, seeds):
    """Each figure is tried once for each seed.

    Were all to cover 95%, the test would fail with a chance of 1e-4.
    """
    misses = Counter()
    for seed in range(seeds):
        events, by_day = busy_days(seed, [6000] * 21)
        shutil.rmtree(S, ignore_errors=True)
        bs.report(events, group="site", window="day", memory="4KB", seed=seed, sketches="summary", save=S)
        weeks = [counts_in(by_day[day : day + 7]) for day in (0, 7, 14)]
        checks = []
        for name, flags, counts in [
            ("week", {"window": "week"}, weeks[-1]),
            ("rolling", {"every": "day", "retain": "12d"}, counts_in(by_day[-12:])),
            ("running", {"every": "day"}, counts_in(by_day)),
        ]:
            last = {row["measure"]: row for row in bs.query(S, group="", **flags).to_pylist()}
            truths = {
                "distinct": len(counts),
                "total": counts.total(),
                "moment_2": sum(n * n for n in counts.values()),
            }
            checks += [((name, measure), last[measure], truth) for measure, truth in truths.items()]
        new = [
            weeks[0].keys(),
            weeks[1].keys() - weeks[0].keys(),
            weeks[2].keys() - weeks[1].keys() - weeks[0].keys(),
        ]
        truths = [len(new[first] & week.keys()) for first in range(3) for week in weeks[first:]]
        rows = bs.query(S, group="", window="week", cohorts=True).to_pylist()
        checks += [(("cohort", place), row, truths[place]) for place, row in enumerate(rows)]
        for name, row, truth in checks:
            assert name[1] == "total" or not row["exact"]
            misses[name] += not row["low"] <= truth <= row["high"]
    print(misses)
    assert max(misses.values()) <= binom.isf(1e-4 / len(misses), seeds, 0.05)


def test_a_union_into_windows_that_cut_the_saved_ones_is_warned_of(cli, recwarn):
    log("a.csv", "03-24 a", "03-31 b", "04-01 c", "04-28 d", "05-02 e")

    def by_month(path):
        months = beam.WindowInto(t.CalendarWindows("month"))
        run(lambda p: p | t.ReadSketches(path) | months | t.UnionSketches.Globally())

    for path in (S, "s.avro"):
        cli(f"report a.csv --window week --save {path}")
        with pytest.warns(
            RuntimeWarning, match="2025-03-31T00:00:00Z to 2025-04-07T00:00:00Z lies in more than one"
        ):
            by_month(path)
    cli("report a.csv --window day --save days.parquet")
    by_month("days.parquet")
    assert not [warning for warning in recwarn if "more than one" in str(warning.message)]


def test_a_view_has_local_times_and_the_unit(cli):
    rows = ["03-31T12:00 a x 1.50", "04-01T12:00 b x 2", "04-01T13:00 c x 1", "04-02T12:00 d x 1"]
    path = "it's [1].parquet"
    bs.report(
        log("a.csv", *rows, head="time,item,shop,value"),
        group="shop",
        window="day",
        time_zone="Europe/Berlin",
        unit="0.01",
        save=path,
    )
    connection = duckdb.connect()
    connection.execute("SET TimeZone = 'UTC'")
    bs.register_sql(connection, days=path)
    assert [users["value"] for _, users in connection.sql(sql_store.MONTHLY_USERS).fetchall()] == [1, 3]
    money = "SELECT sum(bs_total(summary).value * unit), sum(bs_count(heavy_hitters, 'a').value) FROM days"
    assert connection.sql(money).fetchall() == [(5.5, 150)]
    record = bs.load(path)[0]
    assert (record.unit, record.columns, len(record)) == (Decimal("0.01"), {"shop": "x"}, 4)


def test_overlap_in_sql_is_that_of_python():
    sketches = [
        bs.Summary(memory="64KB").update(np.arange(*bounds)) for bounds in [(0, 200_000), (199_000, 350_000)]
    ]
    connection = duckdb.connect()
    bs.register_sql(connection)
    ((found, null),) = connection.execute(
        "SELECT bs_overlap($1, $2), bs_overlap($1, NULL)", [sketch.to_bytes() for sketch in sketches]
    ).fetchall()
    assert bs.Overlap(**{name: bs.Estimate(**fields) for name, fields in found.items()}) == bs.overlap(
        *sketches
    )
    assert 0 <= found["both"]["low"] <= 1000 <= found["both"]["high"] and null is None


CURSORS = """
import gc, duckdb, beam_sketches as bs
connection = duckdb.connect()
for _ in range(3):
    cursor = connection.cursor()
    bs.register_sql(cursor)
    print(cursor.sql("SELECT bs_total(bs_erase(bs_sketch([1, 2]), [1])).value").fetchall())
    cursor.close()
    gc.collect()
"""


@pytest.mark.long
def test_cursors_register_in_turn():
    done = subprocess.run([sys.executable, "-c", CURSORS], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "[(1.0,)]\n" * 3), done.stderr


def test_sql_takes_the_large_buffers_that_vectors_over_2_gib_need(cli, days):
    connection = duckdb.connect()
    connection.execute("SET arrow_large_buffer_size = true")
    bs.register_sql(connection, days=S)
    select = """SELECT bs_distinct(bs_erase(bs_union(list(summary)), ['a'])).value,
        bs_total(bs_sketch(list(country))).value FROM days"""
    assert connection.sql(select).fetchall() == [(3, 6)]
