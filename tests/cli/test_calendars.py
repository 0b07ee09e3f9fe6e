"""--time-zone, and windows and ticks by the calendar."""

from pathlib import Path

import pytest

from tests import calendars

OSLO = "--time-zone Europe/Oslo"
ON_BEAM = "--runner FnApiRunner"


def by_start(done):
    return {one["start"][:10]: (one["distinct"]["value"], one["total"]["value"]) for one in done.results}


def totals(done, bound="end"):
    return [(one[bound], one["total"]["value"]) for one in done.results]


@pytest.mark.parametrize("way", ["", "--combine", pytest.param(ON_BEAM, marks=pytest.mark.long)])
@pytest.mark.parametrize("zone", calendars.ZONES)
def test_spans_agree_with_pandas(cli, zone, way):
    frame = calendars.events(zone)
    frame.to_parquet("instants.parquet")
    frame.assign(time=frame["time"].dt.tz_convert(zone).dt.tz_localize(None)).to_csv("local.csv", index=False)
    for span in calendars.PERIODS:
        for name in ("instants.parquet", "local.csv")[: 1 if way else 2]:
            done = cli(f"report {name} --item user --window {span} --time-zone {zone} --json {way}")
            assert by_start(done) == calendars.expected(frame, zone, span), (span, name)


@pytest.mark.parametrize("way", ["", "--combine", ON_BEAM, f"{ON_BEAM} --combine"])
def test_running_results_and_retention(cli, way):
    times = ["2025-03-28 23:30", "2025-03-29 00:00", "2025-03-30 23:59", "2025-03-31 00:00"]
    Path("in.csv").write_text("time,item,value\n" + "".join(f"{t},a,{10**n}\n" for n, t in enumerate(times)))
    done = cli(f"report in.csv {OSLO} --every day --retain 2d --json --exact {way}")
    assert totals(done) == [
        ("2025-03-29T00:00:00+01:00", 1),
        ("2025-03-30T00:00:00+01:00", 11),
        ("2025-03-31T00:00:00+02:00", 110),
        ("2025-04-01T00:00:00+02:00", 1100),
    ]
    assert all(one["total"]["value"] == one["total"]["truth"] for one in done.results)
    Path("in.csv").write_text("time,item,value\n2025-01-31,a,1\n2025-02-01,a,10\n2025-04-30,a,100\n")
    done = cli(f"report in.csv --every month --retain quarter --json {way}")
    assert [total for _, total in totals(done)] == [1, 11, 11, 110]


@pytest.mark.parametrize(
    "flags", ["--every month --retain 30d", "--every 1m --retain month", "--every week --retain day"]
)
def test_retention_is_whole_spans(cli, flags):
    cli(f"report events.csv {flags}").refused(2, "--retain must be a multiple of --every")


def test_a_length_of_days_follows_the_zone_and_1w_stays_as_it_was(cli):
    assert cli(f"report events.csv {OSLO} --window 1d") == cli(f"report events.csv {OSLO} --window day")
    thursday, monday = (cli(f"report events.csv --json --window {span}") for span in ("1w", "week"))
    assert (thursday.results[0]["start"], monday.results[0]["start"]) == (
        "2024-02-29T00:00:00Z",
        "2024-02-26T00:00:00Z",
    )
    assert "--window week on Monday" in thursday.err and "Monday" not in monday.err


def test_people_see_the_offsets(cli):
    done = cli(f"report events.csv {OSLO} --window day --html page.html")
    assert "2024-03-01 00:00:00+01:00" in done.out and "UTC" not in done.out + Path("page.html").read_text()


def test_times_that_the_clocks_skipped_or_repeated_get_a_note(cli):
    Path("in.csv").write_text("time,item\n2025-03-30 02:30,a\n2025-10-26 02:30,b\n")
    done = cli(f"report in.csv {OSLO} --window 1h --json")
    assert totals(done, "start") == [("2025-03-30T03:00:00+02:00", 1), ("2025-10-26T02:00:00+02:00", 1)]
    assert "--time-format utc" in done.err and "occurred twice" in done.err
    done = cli(f"report in.csv {OSLO} --window 1h --json --time-format utc")
    assert (done.results[0]["start"], done.err) == ("2025-03-30T04:00:00+02:00", "")


def test_a_saved_file_keeps_its_calendar(cli):
    Path("march.csv").write_text("time,item\n2025-02-28 23:30,a\n2025-03-01 00:30,b\n")
    Path("april.csv").write_text("time,item\n2025-03-31 23:30,c\n2025-04-01 00:30,b\n")
    cli(f"report march.csv {OSLO} --window month --save first.avro")
    cli("report april.csv --resume first.avro --save both.avro")
    whole = cli(f"report march.csv april.csv {OSLO} --window month --save whole.avro --json")
    assert Path("both.avro").read_bytes() == Path("whole.avro").read_bytes()
    assert cli("query both.avro --json").results == whole.results
    done = cli("query both.avro --since 2025-03-01 --union time --json")
    assert (totals(done, "start"), done.err) == ([("2025-03-01T00:00:00+01:00", 3)], "")
    cli("report april.csv --resume first.avro --window day").refused(2, "saved with --window month")
    cli("report april.csv --resume first.avro --time-zone UTC").refused(2, OSLO, "no --time-zone")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (f"--window day {OSLO}", "--window day"),
        ("--window month", "--window week"),
        ("--unit 0.01", "--unit 0.1"),
        ("--normalize case", ""),
        ("--group site,op", "--group site"),
    ],
)
def test_files_that_differ_are_not_added_up(cli, one, other):
    cli(f"report events.csv {one} --save one.avro")
    cli(f"report events.csv {other} --save other.avro")
    cli("query one.avro other.avro --union all").refused(
        1, "one.avro", "other.avro", " ".join(one.split()[-2:])
    )


def test_an_unknown_zone(cli):
    cli("report events.csv --time-zone Oslo").refused(2, "--time-zone", "Europe/Oslo?")
