"""Jobs on many small groups: columns give what objects give, and make no object for each group."""

import io
import math
import random
import sys
from pathlib import Path

import apache_beam as beam
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.jobs import answering
from beam_sketches.lanes import small
from beam_sketches.sketches.many import sets
from beam_sketches.store import files, sorting
from beam_sketches.transforms import (
    BuildSketch,
    EraseFromSketches,
    ReadSketches,
    UnionSketches,
    WriteSketches,
)
from tests.lanes.conftest import shrink
from tests.transforms.harness import history, run, shuffled

QUESTIONS = "--moments 0.5,2,9 --top 3 --count u1 --heavy 0.5 --histogram"
BUILD = "--group site,kind --window day --memory 8KB"


def write_log(path, seed, days, out_of_order=False):
    """Twelve small groups, and one that overflows on some days."""
    chance = random.Random(seed)
    rows = []
    for day in days:
        events = [(chance.choice(["x", "y,z", 'q"', "", "5", "6"]), chance.randrange(9)) for _ in range(60)]
        events += [("big", number) for number in range(chance.choice([3, 1500]))]
        chance.shuffle(events)
        for place, (site, user) in enumerate(events):
            op, value = (
                ("forget", "") if chance.random() < 0.1 else ("insert", chance.choice([1, 1, 2, 5000]))
            )
            kind = 0 if site == "big" else user % 2
            quoted = site.replace('"', '""')
            rows.append(f'{(20_000 + day) * 86_400 + place},{op},u{user},{value},"{quoted}",{kind}\n')
    if out_of_order:
        chance.shuffle(rows)
    Path(path).write_text("time,op,item,value,site,kind\n" + "".join(rows))


def everything_of(cli, commands):
    """What each command prints and writes."""
    found = []
    for command in commands:
        done = cli(f"{command} {QUESTIONS} --json --output out.parquet --save new.avro")
        assert done.code == 0, done.err
        messages = [line for line in done.err.splitlines() if "sorted through the disk" not in line]
        found.append((done.out, messages, pq.read_table("out.parquet"), Path("new.avro").read_bytes()))
    return found


@pytest.mark.parametrize("seed, unit", [(0, ""), (1, "--unit 0.25")])
def test_every_job_gives_the_same_by_columns_as_by_objects(cli, monkeypatch, seed, unit):
    write_log("old.csv", seed, range(3))
    write_log("log.csv", seed + 10, range(2, 4), out_of_order=bool(seed))
    Path("erase.txt").write_text("u2\nU3\nu700\nnobody\n")
    cli(f"report old.csv {BUILD} {unit} --save old.parquet")
    cli(f"report log.csv {BUILD} {unit} --save log.parquet")
    commands = [
        f"report log.csv {BUILD} {unit} --forget erase.txt",
        "report log.csv --group site,kind --resume old.parquet --forget erase.txt",
        f"report log.csv --group site,kind --window day {unit} --combine",
        "query old.parquet --forget erase.txt",
        "query old.parquet log.parquet --keep-last",
        "query old.parquet log.parquet --union time --forget erase.txt",
        "query old.parquet --union groups --memory 4KB",
        "query old.parquet --union all --only x,0 --only x,1 --only 5,0",
    ]
    by_columns = everything_of(cli, commands)
    with monkeypatch.context() as patch:
        shrink(patch)
        patch.setattr("beam_sketches.formats.readers.text_blocks.BLOCK_BYTES", 4096)
        patch.setattr(sets, "FEWEST", 1)
        assert everything_of(cli, commands) == by_columns
    monkeypatch.setattr(sets, "FEWEST", math.inf)
    monkeypatch.setattr(small, "templates_of", lambda sketches: [])
    assert everything_of(cli, commands) == by_columns


def test_a_union_that_is_added_up_early_has_the_same_answers(cli, monkeypatch):
    write_log("log.csv", 3, range(4))
    cli("report log.csv --group site,kind --window day --save days.parquet")
    commands = [f"query days.parquet --json --union {way}" for way in ("all", "time", "groups")]
    at_once = [cli(command).results for command in commands]
    monkeypatch.setattr(answering, "HELD_BYTES", 1)
    monkeypatch.setattr(sorting, "BATCH_BYTES", 3000)
    assert [cli(command).results for command in commands] == at_once


@pytest.fixture
def sites(cli):
    """A log of 10,000 groups: two days of 5,000 sites."""
    numbers = np.arange(30_000)
    times = pa.array(20_000 + numbers // 15_000, pa.int32()).cast(pa.date32())
    pq.write_table(pa.table({"time": times, "site": numbers % 5000, "item": numbers % 7}), "log.parquet")
    Path("erase.txt").write_text("3\n")


@pytest.fixture
def objects(monkeypatch):
    """Takes each state that a sketch object gets, new or opened."""
    made = []
    for family in (bs.Summary, bs.HeavyHitters):
        monkeypatch.setattr(
            family, "_new_state", lambda self, new=family._new_state: made.append(self) or new(self)
        )
    return made


@pytest.mark.usefixtures("sites")
def test_ten_thousand_small_groups_make_few_objects(cli, objects):
    build = "report log.parquet --group site --output out.parquet"
    for command in [
        f"{build} --window day --combine",
        f"{build} --window day --save days.parquet",
        f"{build} --resume days.parquet --save days.parquet",
        "query days.parquet --output out.parquet --union time",
        "query days.parquet --output out.parquet --forget erase.txt --save days.parquet",
    ]:
        objects.clear()
        assert cli(command).code == 0
        assert 0 < len(objects) < 50, command

    connection = duckdb.connect()
    bs.register_sql(connection)
    objects.clear()
    (totals,) = connection.sql("""
        SELECT sum(bs_total(bs_erase(summary, [4])).value), sum(bs_top(top, 1)[1].value) FROM (
            SELECT bs_union(list(summary)) AS summary, bs_union(list(heavy_hitters)) AS top
            FROM 'days.parquet/*.parquet' GROUP BY site
        )
    """).fetchall()
    assert totals == (2 * np.count_nonzero(~np.isin(np.arange(30_000) % 7, [3, 4])), 2 * 5000)
    assert 0 < len(objects) < 200


@pytest.mark.long
@pytest.mark.usefixtures("sites")
def test_a_pipeline_opens_few_of_them_and_saves_what_the_command_does(cli, objects):
    cli("report log.parquet --group site --window day --output out.parquet --save days.parquet")
    cli("query days.parquet --output out.parquet --forget erase.txt --save erased.parquet")
    objects.clear()
    with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
        erased = pipeline | ReadSketches("days.parquet") | EraseFromSketches(["3"])
        erased | WriteSketches("piped.parquet")
        erased | beam.Values() | UnionSketches.Globally() | "Days" >> WriteSketches("totals.parquet")
    assert len(objects) < 100
    assert list(files.load("piped.parquet").records()) == list(files.load("erased.parquet").records())
    assert [day.sketches[0].distinct().value for day in bs.load("totals.parquet")] == [6, 6]


@pytest.mark.usefixtures("sites")
def test_a_terminal_gets_the_first_of_many_saved_results(cli, monkeypatch):
    command = "report log.parquet --group site --save sites.parquet"
    assert len(cli(command).out.splitlines()) == 5001

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", Terminal())
    assert "the first 20 of 5,000 results; all are saved in sites.parquet" in cli(command).err
    assert len(sys.stdout.getvalue().splitlines()) == 21
    cli(f"{command} --json")
    assert len(sys.stdout.getvalue().splitlines()) == 21 + 5000


def test_sql_gives_the_same_for_a_vector_as_for_each_row(monkeypatch):
    connection = duckdb.connect()
    bs.register_sql(connection)
    connection.sql("""CREATE TABLE lists AS
        SELECT i % 20 AS site, i % 3 AS day, list(nullif(i * i % (5 + i % 20 * 40), 4) ORDER BY i) AS items
        FROM range(3000) AS numbers(i) GROUP BY ALL
        UNION ALL VALUES (20, 0, NULL), (20, 1, []), (0, 3, range(2000))
    """)
    query = """
        WITH days AS (SELECT site, day, bs_sketch(items, memory := '8KB') AS summary,
            bs_erase(bs_sketch(items, family := 'heavy_hitters', memory := '8KB'), [1, 9]) AS top FROM lists)
        SELECT *, bs_distinct(summary), bs_entropy(summary), bs_entropy(summary, 2), bs_moment(summary, 40),
            bs_moment(summary, day), bs_top(top, 2), bs_union(list(summary) OVER (PARTITION BY site))
        FROM days ORDER BY site, day
    """
    at_once = connection.sql(query).fetchall()
    monkeypatch.setattr(sets, "FEWEST", math.inf)
    monkeypatch.setattr(sets, "templates_of", lambda sketches: [])
    assert connection.sql(query).fetchall() == at_once


def test_small_keys_of_a_pipeline_are_built_together(objects, monkeypatch):
    events = history(3000, items=9, seconds=100)
    pairs = [(event.seq % 500, event) for event in events]
    # These keys need a replay of their own.
    pairs += [(1, bs.contract("item-1", bs.scale(0.5), time=50)), (2, bs.forget("item-1", seq=1))]

    def build(pipeline):
        return pipeline | beam.Create(shuffled(pairs)) | BuildSketch.PerKey([bs.Summary(), bs.HeavyHitters()])

    def stored():
        return {key: [sketch.to_bytes() for sketch in sketches] for key, sketches in run(build).values()}

    by_columns = stored()
    made_by_columns = len(objects)
    objects.clear()
    monkeypatch.setattr(small, "templates_of", lambda sketches: [])
    assert stored() == by_columns and len(by_columns) == 500
    assert made_by_columns < len(objects) - 900
