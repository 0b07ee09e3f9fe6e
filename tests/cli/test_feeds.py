"""Change feeds give the report that the same changes give as plain events."""

import json
from pathlib import Path
from random import Random

import pytest

import beam_sketches as bs
from beam_sketches.transforms import EstimateDistinct, ReadEvents
from tests.cli.conftest import counts
from tests.formats.feeds import START, WRITERS, canal, debezium, lines, maxwell, wal2json, wal2json_1
from tests.transforms.harness import run

every_feed = pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
ANN, BOB = {"id": 1, "site": "x"}, {"id": 2, "site": "y"}


def story(size):
    """Changes of a table, the same as rows of CSV, and the table's ids at the end."""
    random, table, changes, events = Random(1), {}, [], []
    for step in range(size):
        at, old = step // 3, table.pop(random.randrange(size // 2), None)
        new = {"id": old["id"] if old and step % 3 else size + step, "site": random.choice("xy")}
        if not old:
            new["id"] = next(
                key for key in iter(lambda: random.randrange(size // 2), None) if key not in table
            )
        elif step % 5 == 0:
            new = None
        changes.append((at, old, new))
        events += [(at, "forget", old)] * bool(old and old != new) + [(at, "insert", new)] * bool(new)
        table |= {new["id"]: new} if new else {}
        if step == size // 4:
            changes.append((at, None, None))
            events += [(at, "forget", row) for row in table.values()]
            table = {}
    rows = "".join(f"{START + at},{op},{row['id']},{row['site']}\n" for at, op, row in events)
    return changes, "time,op,id,site\n" + rows, table


def figures(results):
    """What the counts of forgets do not show in: a truncation forgets a row once for each of its writes."""
    return [
        {name: one for name, one in result.items() if name not in ("events", "forgets")} for result in results
    ]


@every_feed
@pytest.mark.parametrize("flags", ["--item id --group site --every 20s", "--item id,site --exact"])
def test_the_same_changes_give_one_report(cli, writer, flags):
    changes, csv, table = story(300)
    Path("feed.json").write_text(lines(writer, changes))
    Path("plain.csv").write_text(csv)
    results = cli(f"report feed.json --format {WRITERS[writer]} --json --top 500 {flags}").results
    assert figures(results) == figures(cli(f"report plain.csv --json --top 500 {flags}").results)
    if len(results) == 1:
        assert {*counts(results[0])} == {f"{row['id']},{row['site']}" for row in table.values()}


@every_feed
def test_a_feed_read_as_plain_json_is_named(cli, writer):
    Path("feed.jsonl").write_text(lines(writer, [(0, None, ANN), (1, ANN, None)]))
    done = cli("report feed.jsonl --item id")
    done.refused(1, f"--format {WRITERS[writer]}")
    assert "--bad-rows" not in done.err


def test_a_feed_that_plain_json_can_read_gets_a_note(cli):
    Path("feed.jsonl").write_text(lines(maxwell, [(0, None, ANN), (1, ANN, None)]))
    assert "--format maxwell applies its deletes" in cli("report feed.jsonl --item data.id").err


def test_the_feeds_order_holds_within_a_message_and_when_its_clock_goes_back(cli):
    (gone,), (back,) = (wal2json_1(*change)[0]["change"] for change in [(0, ANN, None), (0, None, ANN)])
    Path("one.json").write_text(json.dumps({"change": [back, gone, back]}, indent=1))
    assert counts(cli("report one.json --format wal2json --item id --json").result) == {"1": 1}
    Path("two.json").write_text(lines(maxwell, [(9, None, ANN), (3, ANN, None), (9, None, BOB)]))
    assert counts(cli("report two.json --format maxwell --item id --json").result) == {"2": 1}


def test_messages_that_change_no_row_are_passed_over(cli):
    others = {
        debezium: [{"ts_ms": 5}, {"status": "BEGIN", "id": "7"}, {"ddl": "ALTER"}, {"op": "m"}],
        maxwell: [{"type": "bootstrap-start", "data": {}}, {"type": "table-alter", "table": "users"}],
        canal: [{"type": "ALTER", "isDdl": True, "data": None}],
        wal2json: [{"action": "M", "content": "x"}],
    }
    for writer, messages in others.items():
        Path("feed.json").write_text(
            "".join(json.dumps(one) + "\n" for one in messages) + lines(writer, [(0, None, ANN)])
        )
        assert cli(f"report feed.json --format {WRITERS[writer]} --item id --json").result["events"] == 1


def test_a_truncation_reaches_earlier_files_and_not_saved_sketches(cli):
    Path("part-9.json").write_text(lines(debezium, [(0, None, ANN)]))
    Path("part-10.json").write_text(lines(debezium, [(1, None, None), (2, None, BOB)]))
    flags = "--format debezium --item id --json"
    assert counts(cli(f"report part-*.json {flags}").result) == {"2": 1}
    assert (
        cli(f"report part-*.json {flags} --runner FnApiRunner").out == cli(f"report part-*.json {flags}").out
    )
    cli(f"report part-9.json {flags} --save old.avro")
    cli(f"report part-10.json {flags} --resume old.avro").refused(1, "truncated", "--resume")


def test_tables_are_kept_apart(cli):
    changes = [
        (0, None, ANN),
        (0, None, {"sku": 1}, "stock"),
        (1, None, ANN, "orders"),
        (2, ANN, None, "orders"),
    ]
    Path("feed.json").write_text(lines(maxwell, changes))
    report = "report feed.json --format maxwell --json --item"
    cli(f"{report} id").refused(1, "'users' and 'orders'", "--table")
    assert counts(cli(f"{report} id --table u*").result) == counts(cli(f"{report} sku").result) == {"1": 1}
    assert "no table matches" in cli(f"{report} id --table nothing").err
    cli(f"{report} name").refused(1, "name")


def test_a_delete_that_lacks_the_item_stops_the_run_even_with_bad_rows(cli):
    Path("feed.json").write_text(lines(debezium, [(0, None, ANN), (1, {"id": 1, "site": None}, None)]))
    cli("report feed.json --format debezium --item site --bad-rows bad.csv").refused(
        1, "line 2", "REPLICA IDENTITY"
    )


def test_a_line_that_is_no_message_is_a_bad_row(cli):
    Path("feed.json").write_text(
        lines(debezium, [(0, None, ANN), (1, None, BOB)]) + '{"op": "c", "aft\n[1]\n'
    )
    cli("report feed.json --format debezium --item id").refused(1, "line 3", "not JSON")
    result = cli("report feed.json --format debezium --item id --json --bad-rows bad.csv").result
    assert (result["events"], result["bad_rows"]) == (2, 2)
    cli("report feed.json --format debezium --op op").refused(2, "own operations")


def test_python_and_beam_read_feeds_too(tmp_path):
    changes, _, table = story(60)
    (tmp_path / "feed").write_text(lines(canal, changes))
    options = {"format": "canal", "item": ("id", "site"), "table": "users"}
    assert bs.Summary().update(bs.read(tmp_path / "feed", **options)).distinct().value == len(table)
    assert run(
        lambda p: p | ReadEvents(tmp_path / "feed", **options) | EstimateDistinct.Globally()
    ).only.value == len(table)
