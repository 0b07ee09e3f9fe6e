"""What each database's connector does differently: positions, snapshots, dropped tables and replays."""

import gzip
import json
from pathlib import Path

import pytest

from beam_sketches.formats.feeds import seen
from tests.cli.conftest import counts
from tests.formats.feeds import START, canal, lines, maxwell, numbered, orders
from tests.portable.live_table import check_stage

FIXTURES = Path(__file__).parents[1] / "fixtures"
LIVE = "--format debezium --deletes retract --item customer --json"
ANN, BOB, CY = ({"_id": key, "customer": name} for key, name in enumerate(["ann", "bob", "cy"]))


def write(name, messages):
    Path(name).write_text("".join(json.dumps(message) + "\n" for message in messages))


def message(op, at, old, new, **source):
    """A change at a millisecond. With a `collection`, its rows are documents."""
    if "collection" in source:
        old, new = (row and json.dumps(row) for row in (old, new))
    else:
        source = {"table": "orders"} | source
    time = START * 1000 + at
    return {
        "op": op,
        "before": old,
        "after": new,
        "ts_ms": time,
        "source": {"db": "d", "ts_ms": time} | source,
    }


def snapshot(at, rows, marks_first=True, **source):
    words = ["first" if marks_first else "true", *["true"] * len(rows)][: len(rows) - 1] + ["last"]
    return [message("r", at + n, None, row, snapshot=words[n], **source) for n, row in enumerate(rows)]


def document(op, at, old, new, ord=1):
    return message(op, at, old, new, collection="orders", ord=ord, wallTime=START * 1000 + at)


def documents(at, rows):
    return snapshot(at, rows, marks_first=False, collection="orders", ord=-1)


@pytest.mark.parametrize("database", ["mysql", "mongodb"])
def test_a_real_connectors_feed_gives_the_databases_answers_at_each_stage(cli, database):
    """`make test-connectors` has captured these."""
    feed = gzip.decompress((FIXTURES / f"feeds/{database}.jsonl.gz").read_bytes()).decode().splitlines()
    stages = json.loads((FIXTURES / f"feeds/{database}-stages.json").read_text())
    errors = {name: check_stage(cli, feed, stage).err for name, stage in stages.items()}
    assert not errors["changes"] and "sent twice" in errors["restart"]
    assert database == "mongodb" or "'DROP DATABASE shop'" in errors["dropped database"]


SNAPSHOTS = {
    "sqlserver": lambda at, rows: snapshot(at, rows, change_lsn=None, commit_lsn=f"0000002a:{at:08x}:0005"),
    "oracle": lambda at, rows: snapshot(at, rows, scn=str(7000 + at)),
    "an idle mysql": lambda at, rows: snapshot(at, rows, file="binlog.000001", pos=157),
    "no position": snapshot,
    "mongodb": documents,
}


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "two files"])
@pytest.mark.parametrize("source", SNAPSHOTS)
def test_a_second_snapshot_replaces_the_first(cli, source, apart):
    first, second = SNAPSHOTS[source](0, [ANN, BOB]), SNAPSHOTS[source](9000, [BOB, CY])
    write("feed-1", first if apart else first + second)
    write("feed-2", second if apart else [])
    assert counts(cli(f"report feed-1 feed-2 {LIVE}").result) == {"bob": 1, "cy": 1}


@pytest.mark.parametrize("source", SNAPSHOTS)
def test_partitions_of_one_snapshot_add_up_and_those_of_two_stop_the_run(cli, source):
    first, second = SNAPSHOTS[source](0, [ANN, BOB, CY]), SNAPSHOTS[source](9000, [ANN, BOB, CY])
    write("feed-1", first[1:2])
    write("feed-2", first[::2])
    assert counts(cli(f"report feed-1 feed-2 {LIVE}").result) == {"ann": 1, "bob": 1, "cy": 1}
    write("feed", [first[0], second[0], *first[1:], *second[1:]])
    cli(f"report feed {LIVE}").refused(1, "line 3", "from the start of this snapshot")


def test_a_snapshot_of_documents_that_broke_off_or_met_a_change(cli):
    write("feed", documents(0, [ANN, BOB, CY])[:2] + documents(9000, [BOB, CY]))
    assert counts(cli(f"report feed {LIVE} --save s.avro").result) == {"bob": 1, "cy": 1}
    write("feed", [*documents(10, [ANN, BOB]), document("c", 10, None, BOB)])
    assert "changed while its snapshot was read" in cli(f"report feed {LIVE}").err
    write("feed", documents(0, [ANN, BOB]))
    assert not cli(f"report feed {LIVE} --save s.avro").err
    write("feed", documents(9000, [ANN, BOB]))
    assert "they count twice" in cli(f"report feed {LIVE} --resume s.avro").err


@pytest.mark.parametrize(("deletes", "left"), [("retract", {"bob": 1}), ("forget", {"ann": 1, "bob": 2})])
def test_a_second_bootstrap_of_maxwells_is_a_second_snapshot(cli, deletes, left):
    def bootstrap(rows):
        kinds = [("start", {}), *(("insert", row) for row in rows), ("complete", {})]
        head = {"table": "orders", "ts": START, "position": "binlog.000001:4"}
        return [head | {"type": f"bootstrap-{kind}", "data": row} for kind, row in kinds]

    write("feed", bootstrap([ANN, BOB]) + bootstrap([BOB]))
    done = cli(f"report feed --format maxwell --deletes {deletes} --item customer --json")
    assert counts(done.result) == left and not done.err


def test_oracles_equal_rows_count_and_its_replays_do_not(cli):
    changes = [message("c", 0, None, ANN, scn="90", rs_id="0x0a", ssn=ssn) for ssn in (0, 1)]
    write("feed", changes + changes)
    assert counts(cli(f"report feed {LIVE}").result) == {"ann": 2}


def test_mongodbs_counter_gives_no_order_beside_the_walls_time(cli):
    changes = [document("c", 5, None, ANN, ord=900), document("d", 300, ANN, None, ord=2)]
    write("feed", [*changes, document("c", 400, None, BOB, ord=3), changes[0]])
    done = cli("report feed --format debezium --item customer --json")
    assert counts(done.result) == {"bob": 1} and "1 of the changes were sent twice" in done.err


def test_a_document_that_was_looked_up_too_late_stops_the_run_if_it_matters(cli):
    as_bob, as_cy = ANN | {"customer": "bob"}, ANN | {"customer": "cy"}
    created, late = document("c", 0, None, ANN), document("u", 1, ANN, as_cy)
    described = late | {"updateDescription": {"updatedFields": '{"customer": "bob"}'}}
    deleted_since = document("u", 1, ANN, None)
    for updates in [late, document("u", 2, as_bob, as_cy)], [described], [deleted_since]:
        write("feed", [created, *updates])
        cli(f"report feed {LIVE}").refused(1, "capture.mode.full.update.type=post_image")
    write("feed", [created, described, document("u", 2, as_bob, as_cy)])
    assert counts(cli(f"report feed {LIVE.replace('customer', '_id')}").result) == {"0": 1}
    write("feed", [created, deleted_since])
    assert counts(cli(f"report feed {LIVE.replace('customer', '_id')}").result) == {"0": 1}


def statement(at, ddl, kind, table="orders", **source):
    source = {"db": "d", "table": table, "ts_ms": START * 1000 + at, "file": "b.1", "pos": at} | source
    return {"source": source, "ddl": ddl, "tableChanges": [{"type": kind, "id": f'"d"."{table}"'}]}


@pytest.mark.parametrize(
    ("change", "left"),
    [
        (statement(20, "DROP TABLE orders", "DROP"), {"bob": 1}),
        (statement(20, "CREATE TABLE orders (id int)", "CREATE"), {"bob": 1}),
        (statement(20, "CREATE TABLE IF NOT EXISTS orders (id int)", "CREATE"), {"ann": 1, "bob": 1}),
        (statement(20, "DROP TABLE IF EXISTS orders", "DROP", snapshot="true"), {"ann": 1, "bob": 1}),
        (statement(20, "DROP TABLE stock", "DROP", "stock"), {"ann": 1, "bob": 1}),
    ],
)
def test_a_statement_in_the_schemas_topic_ends_the_rows_before_it(cli, change, left):
    write("rows", [message("c", at, None, row, file="b.1", pos=at) for at, row in [(10, ANN), (30, BOB)]])
    write("schema", [change])
    for files in "rows schema", "schema rows":
        assert counts(cli(f"report {files} {LIVE}").result) == left


def test_another_tables_drop_is_no_reason_to_refuse_a_resumed_run(cli):
    write("feed", [message("c", 10, None, ANN, file="b.1", pos=10)])
    assert cli(f"report feed {LIVE} --save s.avro").code == 0
    created = message("c", 30, None, BOB, file="b.1", pos=30)
    write("feed", [statement(20, "DROP TABLE stock", "DROP", "stock"), created])
    assert counts(cli(f"report feed {LIVE} --resume s.avro").result) == {"ann": 1, "bob": 1}
    write("feed", [statement(20, "DROP TABLE orders", "DROP"), created])
    cli(f"report feed {LIVE} --resume s.avro").refused(1, "in one run")


def test_another_spelling_of_an_item_forgets_nothing(cli):
    changes = [
        (1, None, {"id": 1, "email": "Zoë"}),
        (2, {"id": 1, "email": "Zoë"}, {"id": 1, "email": "ZOË"}),
    ]
    write("feed", numbered(changes))
    report = "report feed --format debezium --item email --json"
    assert counts(cli(f"{report} --normalize case").result) == {"zoë": 2}
    assert counts(cli(report).result) == {"ZOË": 1}


@pytest.mark.parametrize(("writer", "feed"), [(canal, "canal"), (maxwell, "maxwell")])
def test_with_no_positions_what_looks_like_a_replay_gets_a_note(cli, writer, feed):
    changes = [(at, None, {"id": at}) for at in range(6)]
    report = f"--format {feed} --item id --json"
    Path("early").write_text(lines(writer, changes[:4]))
    Path("late").write_text(lines(writer, changes[2:]))
    Path("both").write_text(lines(writer, changes[:4] + changes[2:]))
    assert not cli(f"report early {report} --save s.avro").err
    for files in "both", "early late", "late --resume s.avro":
        done = cli(f"report {files} {report}")
        assert done.result["events"] == 8 and "at least 2 of the changes equal earlier ones" in done.err


def test_with_no_times_a_change_that_has_lost_its_position_gets_a_note(cli):
    write("feed", [message("c", 0, None, ANN, lsn=5), message("d", 1, ANN, None)])
    assert not cli(f"report feed {LIVE}").err
    assert "some changes have no position" in cli(f"report feed {LIVE} --time", "").err


WAYS_TO_GO_ON = {
    "avro": ("--save s.avro", "--resume s.avro --save s.avro", "s.avro"),
    "one table": ("--save s.parquet", "--resume s.parquet --save s.parquet", "s.parquet"),
    "resumed store": (
        "--group site --mode overwrite --save s.parquet",
        "--group site --resume s.parquet --save s.parquet",
        "s.parquet",
    ),
    "append": (*["--window day --mode append --save s.parquet"] * 2, "s.parquet"),
    "append on Beam": (*["--mode append --save s.parquet --runner FnApiRunner"] * 2, "s.parquet"),
}


@pytest.mark.parametrize("way", WAYS_TO_GO_ON)
def test_a_replay_of_what_the_saved_sketches_hold_counts_once(cli, way):
    begin, go_on, saved = WAYS_TO_GO_ON[way]
    changes, rows = orders(300)
    messages = numbered(changes)
    for name, part in {"1": messages[:100], "2": messages[100:120], "3": messages[70:]}.items():
        write(name, part)
    Path("requests").write_text("nobody")
    assert cli(f"report 1 {LIVE} {begin}").code == cli(f"report 2 {LIVE} {go_on}").code == 0
    assert cli(f"erase {saved} --forget requests").code == 0
    assert "50 of the changes were sent twice" in cli(f"report 3 {LIVE} {go_on}").err
    results = cli(f"query {saved} --json").results
    assert sum(result["total"]["value"] for result in results) == len(rows)


def test_a_replay_from_before_what_the_saved_sketches_remember_stops_the_run(cli, monkeypatch):
    monkeypatch.setattr(seen, "MOST_OF_A_FILE", 10)
    messages = numbered([(0, None, {"id": key, "customer": "ann"}) for key in range(100)])
    for night in range(5):
        write(f"night-{night}", messages[20 * night : 20 * night + 20])
        assert cli(f"report night-{night} {LIVE} --mode append --save s.parquet").code == 0
    write("short", messages[-10:])
    assert counts(cli(f"report short {LIVE} --resume s.parquet").result) == {"ann": 100}
    write("long", messages[-11:])
    cli(f"report long {LIVE} --mode append --save s.parquet").refused(1, "too far back")


def test_a_change_is_not_taken_for_counted_if_its_row_was_left_out(cli):
    write("feed", numbered([(at, None, {"id": at, "customer": "ann", "shop": at % 2}) for at in range(4)]))
    halves = [("--where shop=0", "--where shop=1"), (f"--until {START + 2}", f"--since {START + 2}")]
    for one, other in halves:
        assert cli(f"report feed {LIVE} {one} --save s.avro").code == 0
        assert counts(cli(f"report feed {LIVE} {other} --resume s.avro").result) == {"ann": 4}


def test_the_seen_changes_of_version_1_are_known_and_damage_is_not_overlooked(cli):
    write("feed", numbered([(at, None, {"id": at, "customer": "ann"}) for at in range(4)]))
    saved = FIXTURES / "files/seen-changes-v1.avro"  # of the first three
    assert counts(cli(f"report feed {LIVE} --resume {saved}").result) == {"ann": 4}
    data = saved.read_bytes()
    place = data.index(b"seen_changes") + 30
    Path("damaged.avro").write_bytes(data[:place] + data[place : place + 8].swapcase() + data[place + 8 :])
    cli(f"report feed {LIVE} --resume damaged.avro").refused(1, "damaged.avro", "changes is damaged")
