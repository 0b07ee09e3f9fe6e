"""`--deletes retract` and `--retract-when` count a table's live rows, as SQL would."""

import json
from collections import Counter
from pathlib import Path
from random import Random

import apache_beam as beam
import pytest

import beam_sketches as bs
from beam_sketches.transforms import EstimateMoment, ReadEvents
from tests.cli.conftest import counts
from tests.formats.feeds import START, WRITERS, debezium, lines, maxwell, numbered, orders
from tests.transforms.harness import run

LIVE = "--format debezium --item customer --deletes retract --json --top 100"
ANN, ANNS_OTHER, BOB = ({"id": key, "customer": name} for key, name in enumerate(["ann", "ann", "bob"], 1))


def write(name, messages):
    Path(name).write_text("".join(json.dumps(message) + "\n" for message in messages))


def by_customer(rows, value=None):
    sums = Counter()
    for row in rows:
        sums[row["customer"]] += row[value] if value else 1
    return dict(+sums)


def snapshot(at, rows, lsn, first="first"):
    messages = [debezium(at, None, row, lsn=lsn)[0] | {"op": "r"} for row in rows]
    for place, message in enumerate(messages):
        message["source"]["snapshot"] = "true" if place else first
        message["ts_ns"] = place
    return messages


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
def test_every_feed_gives_the_live_rows_of_each_group(cli, writer):
    changes, rows = orders(600)
    Path("feed").write_text(lines(writer, changes).replace('"lsn"', '"other"'))
    flags = f"{LIVE} --format {WRITERS[writer]}"
    assert counts(cli(f"report feed {flags}").result) == by_customer(rows)
    results = cli(f"report feed {flags} --value amount --group site --exact").results
    assert {result["group"]: counts(result) for result in results} == {
        site: by_customer([row for row in rows if row["site"] == site], "amount") for site in ("", "x", "y")
    }


def test_each_tick_has_the_rows_that_were_live_then_on_beam_too(cli):
    changes, _ = orders(400)
    write("feed", numbered(changes))
    done = cli(f"report feed {LIVE} --every 10s")
    for result, tick in zip(done.results, range(10, 70, 10), strict=True):
        live = {}
        for _, old, new in (change for change in changes if change[0] < tick):
            live.pop(old and old["id"], None)
            live |= {new["id"]: new} if new else {}
        assert counts(result) == by_customer(live.values())
    assert cli(f"report feed {LIVE} --every 10s --runner FnApiRunner").out == done.out


def test_python_and_beam_take_the_keywords(tmp_path):
    changes, rows = orders(200)
    write(tmp_path / "feed", numbered(changes))
    options = {"format": "debezium", "item": "customer", "value": "amount", "deletes": "retract"}
    total = sum(row["amount"] for row in rows)
    assert bs.Summary().update(bs.read(tmp_path / "feed", **options)).total().value == total
    outcome = run(lambda p: p | ReadEvents(tmp_path / "feed", **options) | EstimateMoment.Globally(1))
    assert outcome.only.value == total


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("times", ["", "--time="])
def test_partitions_replays_and_any_order_of_files_change_nothing(cli, seed, times):
    random, (changes, rows) = Random(seed), orders(500, seed, seconds=5)
    messages = numbered(changes)
    for _ in range(3):
        end = random.randrange(len(messages))
        messages[end:end] = [one | {"ts_ms": 0} for one in messages[random.randrange(end + 1) : end]]
    if seed % 2:
        random.shuffle(messages)
    else:
        messages.sort(key=lambda message: (message["after"] or message["before"])["id"] % 3)
    for part in range(5):
        write(f"part-{part}", messages[part * len(messages) // 5 : (part + 1) * len(messages) // 5])
    assert counts(cli(f"report part-* {LIVE} --value amount {times}").result) == by_customer(rows, "amount")


def test_an_update_subtracts_before_it_adds(cli):
    write("feed", numbered([(0, ANN, ANN | {"paid": True})]))
    assert counts(cli(f"report feed {LIVE}").result) == {"ann": 1}


def test_a_clock_that_goes_back_does_not_part_a_row_from_its_delete(cli):
    Path("feed").write_text(lines(maxwell, [(900, None, ANN), (3, None, BOB), (5, ANN, None)]))
    assert counts(cli(f"report feed {LIVE} --format maxwell").result) == {"bob": 1}
    write("feed", numbered([(900, None, ANN), (5, ANN, None), (6, None, BOB)])[::-1])
    assert counts(cli(f"report feed {LIVE}").result) == {"bob": 1}


def test_nulls_are_left_out_as_in_sql(cli):
    nobody, unpriced = {"id": 7, "customer": None, "amount": 9}, ANN | {"amount": None}
    story = [
        (None, nobody),
        (None, unpriced),
        (None, BOB | {"amount": 2}),
        (nobody, nobody | {"customer": "cy"}),
    ]
    write("feed", numbered([(0, *change) for change in [*story, (unpriced, None)]]))
    done = cli(f"report feed {LIVE} --value amount")
    assert counts(done.result) == {"bob": 2, "cy": 9} and "item is null" in done.err


def test_a_truncation_ends_the_rows_before_its_position(cli):
    first, truncation, later = numbered([(0, None, ANN), (0, None, None), (0, None, ANNS_OTHER)])
    write("feed", [later, truncation, first, truncation])
    assert counts(cli(f"report feed {LIVE}").result) == {"ann": 1}
    write("feed", numbered([(0, None, ANN, "a"), (0, None, ANNS_OTHER, "b"), (1, None, None, "a")]))
    cli(f"report feed {LIVE} --table ?").refused(1, "line 3", "other tables")


def test_a_new_snapshot_replaces_the_rows_or_stops_the_run(cli):
    write("part-1", snapshot(0, [ANN, BOB], lsn=5))
    write("part-2", snapshot(9, [ANN, ANN], lsn=8))  # of a table with no key
    assert counts(cli(f"report part-* {LIVE}").result) == {"ann": 2}
    cli(f"report part-1 {LIVE} --save old.avro")
    cli(f"report part-2 {LIVE} --resume old.avro").refused(1, "snapshotted anew", "--resume")
    write("feed", snapshot(0, [ANN], lsn=5) + snapshot(9, [ANN], lsn=8, first="true"))
    cli(f"report feed {LIVE}").refused(1, "line 2", "snapshotted again")
    write("feed", snapshot(0, [ANN], lsn=5, first="incremental"))
    cli(f"report feed {LIVE}").refused(1, "line 1", "incremental")


def test_changes_follow_the_snapshot_though_their_clocks_or_positions_are_earlier(cli):
    write(
        "feed",
        snapshot(9, [ANN, BOB], lsn=50) + debezium(8, ANN, None, lsn=60) + debezium(10, BOB, None, lsn=40),
    )
    assert counts(cli(f"report feed {LIVE}").result) == {}


def test_the_first_change_may_have_the_position_of_a_long_snapshot(cli):
    rows = [ANN | {"id": key} for key in range(1100)]
    write("feed", snapshot(0, [*rows, BOB], lsn=50) + debezium(0, BOB, None, lsn=50))
    assert counts(cli(f"report feed {LIVE}").result) == {"ann": 1100}


def test_a_run_goes_on_from_saved_sketches(cli):
    changes, rows = orders(300)
    write("old", numbered(changes[:150]))
    write("new", numbered(changes[150:], first=151))
    cli(f"report old {LIVE} --save old.avro")
    assert counts(cli(f"report new {LIVE} --resume old.avro").result) == by_customer(rows)


def test_forgetting_names_the_other_meaning_only_where_the_item_is_no_key(cli):
    write("feed", numbered([(0, None, ANN), (1, None, ANNS_OTHER), (2, ANN, None), (3, None, ANN)]))
    assert "--deletes retract" in cli("report feed --format debezium --item customer").err
    assert cli("report feed --format debezium --item id").err == ""


def test_what_cannot_take_rows_back_is_refused(cli):
    write("feed", numbered([(0, None, ANN)]))
    cli(f"report feed {LIVE} --combine").refused(2, "--combine", "--deletes retract")
    cli(f"report feed {LIVE} --every 1h --retain 2h").refused(2, "--retain")
    cli("report events.csv --deletes retract").refused(2, "--retract-when")
    cli("report events.csv --forget-when a --retract-when A").refused(2, "both")
    assert "--every counts the live rows" in cli(f"report feed {LIVE} --window 1d").err


def test_a_log_of_changes_in_rows(cli):
    changes, rows = orders(300)
    log = [
        {"time": START + at, "_change_type": word, **row}
        for at, old, new in changes
        for row, word in [
            (old, "update_preimage" if new else "delete"),
            (new, "update_postimage" if old else "insert"),
        ]
        if row
    ]
    write("log.jsonl", log)
    report = "report log.jsonl --item customer --json --top 100"
    advice = cli(report).err.partition("; ")[2].partition(" applies")[0]
    assert counts(cli(f"{report} {advice}").result) == by_customer(rows)
    assert counts(cli(f"{report} {advice} --value amount").result) == by_customer(rows, "amount")
    fields = {"item": "customer", "op": "_change_type", "retract_when": ["update_preimage", "delete"]}
    assert bs.Summary().update(bs.read("log.jsonl", **fields)).total().value == len(rows)
    outcome = run(lambda p: p | beam.Create(log) | EstimateMoment.Globally(1, **fields))
    assert outcome.only.value == len(rows)


@pytest.mark.parametrize(
    ("column", "unset", "set_"),
    [("deleted_at", "", "2025-03-02 10:00"), ("IsDeleted", "False", "True"), ("_sync_deleted", "0", "1")],
)
def test_soft_deletes_get_a_note_and_a_flag(cli, column, unset, set_):
    Path("rows.csv").write_text(f"id,{column}\na,{unset}\nb,{unset}\na,{set_}\n")
    assert f"--forget-if {column}" in cli("report rows.csv --item id").err
    done = cli(f"report rows.csv --item id --forget-if {column} --json")
    assert (counts(done.result), done.err) == ({"b": 1}, "")
    rows = [{"id": "a", "time": 1}, {"id": "b", "time": 1}, {"id": "a", "time": 2, column: set_}]
    outcome = run(lambda p: p | beam.Create(rows) | EstimateMoment.Globally(1, item="id", forget_if=column))
    assert outcome.only.value == 1


def test_dynamodbs_stream_gets_a_note_and_other_events_do_not(cli):
    write("table.jsonl", [{"eventName": "REMOVE", "dynamodb": {"Keys": {"k": {"N": "1"}}}}])
    assert "--op eventName --forget-when REMOVE" in cli("report table.jsonl --item dynamodb.Keys.k.N").err
    write("audit.jsonl", [{"eventName": "Login", "user": "a"}])
    assert cli("report audit.jsonl --item user").err == ""


def test_the_first_load_of_dms_comes_before_its_changes(cli):
    Path("table/2025").mkdir(parents=True)
    Path("table/LOAD0000000A.csv").write_text("id\na\nb\n")
    Path("table/2025/20250102-030405678.csv").write_text("Op,id\nD,a\n")
    assert counts(cli("report table --item id --forget-when D --json").result) == {"b": 1}
