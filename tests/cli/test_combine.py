"""`--combine`, and the small groups that both ways count in columns."""

import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.bounded import spill
from beam_sketches.bounded.combining import segments
from beam_sketches.cli import terminal
from beam_sketches.formats.readers import parquet
from beam_sketches.in_process import combining as driver
from beam_sketches.jobs.report.intake import Intake
from beam_sketches.lanes import small

QUESTIONS = "--moments 0.5,2 --count u3 --count nobody --heavy 0.5 --histogram --top 4"


def write_log(name="log.csv", rows=3000, sites=300, start=0, seed=0):
    """Shuffled, with many equal times, a few large groups and many small ones."""
    rng = random.Random(seed)
    lines = [
        f"{start + rng.randrange(100)},{rng.choice(['insert'] * 4 + ['forget'])},u{int(40 ** rng.random())},"
        f"{rng.randrange(4)},sité{int(sites ** rng.random())}\n"
        for _ in range(rows)
    ]
    Path(name).write_text("time,op,item,value,site\n" + "".join(lines), encoding="utf-8")
    Path("erase.txt").write_text("u2\nu31\nnobody\n")


@pytest.mark.parametrize("scope", ["", "--group site", "--window 20s", "--group site --window 20s"])
@pytest.mark.parametrize(
    "flags", ["", f"--json {QUESTIONS}", f"{QUESTIONS} --forget erase.txt", "--json --exact --shards 2"]
)
def test_results_that_fit_are_the_same_in_every_way(cli, monkeypatch, scope, flags):
    write_log(rows=1500, sites=60)
    command = f"report log.csv --time-format s {scope} {flags}"
    combined, ordered = cli(f"{command} --combine"), cli(f"{command} --save columns.avro")
    monkeypatch.setattr(small, "templates_of", lambda sketches: [])
    sketched = cli(f"{command} --save sketches.avro")
    assert sketched.code == 0 and combined == ordered == sketched
    assert Path("columns.avro").read_bytes() == Path("sketches.avro").read_bytes()


@pytest.mark.parametrize(
    "flags",
    [
        "--every 15s",
        "--every 10s --retain 30s --group site",
        "--every 15s --group site --resume old.avro --forget erase.txt",
        "--window 50s --group site --resume old.avro",
    ],
)
def test_ticks_resuming_and_saving(cli, monkeypatch, flags):
    """Buckets are swept and sketches closed as often as can be."""
    write_log("old.csv", 500, 12, start=-110, seed=1)
    write_log(sites=20)
    cli(f"report old.csv --time-format s --group site --save old.avro {'--window 50s' * ('window' in flags)}")
    command = f"report log.csv log.csv --time-format s --json {flags}"
    ordered = cli(f"{command} --save ordered.avro")
    monkeypatch.setattr(driver, "_PROMOTION_EVENTS", 1)
    monkeypatch.setattr(segments, "LOOSE_BYTES", 0)
    assert len(ordered.results) > 1 and cli(f"{command} --combine --save combined.avro") == ordered
    assert cli("query combined.avro --json").results == cli("query ordered.avro --json").results


def test_small_groups_of_any_item_type_have_no_sketches(cli, monkeypatch):
    sites = [f"s{n // 3}" for n in range(300)]
    columns = {
        "raw": [bytes([255, n % 2]) for n in range(300)],
        "id": [n % 4 for n in range(300)],
        "site": sites,
    }
    pq.write_table(pa.table(columns), "log.parquet")
    commands = [f"report log.parquet --group site --json --item {item}" for item in ("raw", "id", "id,site")]
    made, new_state = [], bs.Summary._new_state
    monkeypatch.setattr(bs.Summary, "_new_state", lambda self: made.append(1) or new_state(self))
    found = [cli(f"{command} {way}").results for way in ("", "--combine") for command in commands]
    assert len(made) < 40
    monkeypatch.setattr(small, "templates_of", lambda sketches: [])
    assert found == [cli(command).results for command in commands] * 2


@pytest.mark.parametrize("way", ["", "--combine"])
def test_a_small_group_that_overflows_a_count_or_a_question_is_an_error(cli, way):
    lines = [f"a,1,s{number}\n" for number in range(30)]
    Path("log.csv").write_text(
        "item,value,site\n" + "".join(lines[:15] + [f"a,{2**62},m\n"] * 2 + lines[15:])
    )
    cli(f"report log.csv --group site {way}").refused(1, "overflow")
    Path("log.csv").write_text("item,value,site\n" + "".join(lines[:15] + ["a,4,m\n"] + lines[15:]))
    cli(f"report log.csv --group site --moments 1000 {way}").refused(1, "too large for a float")


def test_an_overflowed_sketch_has_an_exact_total_and_the_same_estimates_each_time(cli, monkeypatch):
    monkeypatch.setattr(parquet, "PIECE_ROWS", 5000)
    rows = {"time": range(40_000), "op": ["insert"] * 30_000 + ["forget"] * 10_000}
    table = pa.table(rows | {"item": [*range(30_000), *range(10_000)]})
    pq.write_table(
        table.take(random.Random(0).sample(range(40_000), 40_000)), "log.parquet", row_group_size=5000
    )
    command = "report log.parquet --time-format s --memory 8KB --json --combine --save s.avro"
    result = cli(command).result
    assert (result["forgets"], result["total"]["value"], result["total"]["exact"]) == (10_000, 20_000, True)
    assert not result["distinct"]["exact"] and result["distinct"]["value"] == pytest.approx(20_000, rel=0.2)
    assert cli(command).result == result == cli("query s.avro --json").result


def test_on_beam_and_with_sample(cli):
    write_log(rows=400, sites=5)
    for command in "report log.csv --group site --every 40s", "sample log.csv --p 1 -k 3":
        command += " --time-format s --json"
        assert cli(f"{command} --combine --runner FnApiRunner").results == cli(command).results
    assert cli(f"{command} --combine").results == cli(command).results


def test_no_events(cli):
    Path("empty.csv").write_text("time,item,site\n")
    for flags in "", "--group site", "--every 1d", "--window 1d":
        assert cli(f"report empty.csv {flags} --combine") == cli(f"report empty.csv {flags}")


def test_what_needs_order_is_refused(cli):
    cli("report events.csv --combine").refused(1, "events.csv, line 7", "leave out", "--combine")
    for flags in "report --history", "report --halve-every 1d", "sample --p 2":
        cli(f"{flags} events.csv --combine").refused(2, "leave out --combine")


def test_bad_rows_are_named_and_set_aside_as_in_order(cli):
    Path("a.csv").write_text("time,item\n" + "2024-01-01,a\n" * 50_000 + "never,b\n")
    Path("b.csv").write_text("time,item\n2024-01-01,a\n2024-01-01,c\nsoon,d\n")
    cli("report a.csv b.csv --combine").refused(1, "a.csv, line 50002")
    ordered, rows = cli("report a.csv b.csv --bad-rows bad.csv"), Path("bad.csv").read_text()
    assert (cli("report a.csv b.csv --bad-rows bad.csv --combine"), Path("bad.csv").read_text()) == (
        ordered,
        rows,
    )


def test_a_file_that_grows_between_the_passes_is_an_error(cli, monkeypatch):
    Path("log.csv").write_text("op,item\ninsert,a\n")
    chunks = Intake.chunks

    def growing(*arguments):
        yield from chunks(*arguments)
        with open("log.csv", "a") as file:
            file.write("forget,a\n")

    monkeypatch.setattr(Intake, "chunks", growing)
    cli("report log.csv --combine").refused(1, "a file changed")


def test_a_sort_through_the_disk_names_the_flag_where_it_would_work(cli, monkeypatch):
    write_log()
    command = "report log.csv --time-format s --group site"
    assert "--combine" not in cli(command).err
    monkeypatch.setattr(spill, "RUN_BYTES", 1 << 16)
    monkeypatch.setattr("beam_sketches.in_process.ordered.MOST_UNFINISHED_BYTES", 0)
    assert "--combine" in cli(command).err
    assert "--combine" not in cli(f"{command} --history").err + cli(f"{command} --combine").err


def test_the_bar_counts_results(cli, monkeypatch):
    write_log()
    counts, printed = [], []
    monkeypatch.setattr(terminal.Terminal, "count_results", lambda _, count: counts.append(count))
    monkeypatch.setattr(terminal.Terminal, "advance", lambda _, *size: size or printed.append(1))
    results = cli("report log.csv --time-format s --group site --json").results
    assert counts[-1] == len(printed) == len(results)
