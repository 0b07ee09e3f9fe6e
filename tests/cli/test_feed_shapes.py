"""Change feeds as connectors and their tools really write them."""

import json
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches.formats.feeds import replays
from tests.cli.conftest import counts
from tests.cli.test_live_tables import write
from tests.formats.feeds import START, WRITERS, debezium, lines, maxwell, numbered, wal2json, wal2json_1

FEED = "report feed --format debezium --json"
ROW = {"shop": 3, "id": 1, "email": "a@example.org", "plan": "pro", "seats": 4}
PADDED = ROW | {"email": "", "plan": None, "seats": 0}
LEFT_OUT = "__debezium_unavailable_value"


def with_schema(message, *fields):
    row = {"type": "struct", "fields": list(fields)}
    return {"schema": {"fields": [row | {"field": "before"}, row | {"field": "after"}]}, "payload": message}


@pytest.mark.parametrize(
    "flags", ["--item email", "--item id --group plan", "--item id --value seats --deletes retract"]
)
@pytest.mark.parametrize("key", [{"shop": 0}, {}], ids=["one column", "two columns"])
def test_padding_stops_the_run_though_later_deletes_are_whole(cli, flags, key):
    truly_blank, later = PADDED | {"id": 2, "plan": "x", "email": "b"}, ROW | {"id": 3}
    changes = [(None, ROW), (None, truly_blank), (None, later), (PADDED | key, None), (later, None)]
    write("feed", numbered([(0, *change) for change in changes]))
    cli(f"{FEED} {flags} --bad-rows bad.csv").refused(1, "line 4", "REPLICA IDENTITY FULL")
    assert counts(cli(f"{FEED} --item id").result) == {"2": 1}


@pytest.mark.parametrize("deleted", [[1], [2, 1]])
def test_a_default_is_padding_too_with_or_without_a_schema(cli, deleted):
    created = [(0, None, ROW), (0, None, ROW | {"id": 2, "plan": "free"})]
    messages = numbered(created + [(1, PADDED | {"id": key, "plan": "free"}, None) for key in deleted])
    for some in messages, [with_schema(one, {"field": "plan", "default": "free"}) for one in messages]:
        write("feed", some)
        cli(f"{FEED} --item id --group plan").refused(1, "'plan'", "REPLICA IDENTITY FULL")
        assert cli(f"{FEED} --item shop,id").result["distinct"]["value"] == 2 - len(deleted)


def test_another_columns_default_does_not_hide_padding(cli):
    row = {"id": 1, "seats": 4, "plan": "pro"}
    write("feed", numbered([(0, None, row), (1, row | {"seats": 0, "plan": "free"}, None)]))
    cli(f"{FEED} --item id --value seats --deletes retract").refused(1, "'seats'", "REPLICA IDENTITY FULL")


def test_a_whole_row_that_the_feed_never_wrote_is_no_padding(cli):
    write("feed", numbered([(0, None, ROW), (1, ROW | {"id": 2, "email": "b", "plan": None}, None)]))
    assert counts(cli(f"{FEED} --item id --group shop").result) == {"1": 1}


def test_zeros_that_rows_truly_hold_are_no_padding(cli):
    rows = [{"id": key, "site": ""} for key in range(8)]
    write("feed", numbered([(0, None, row) for row in rows] + [(1, row, None) for row in rows[:-1]]))
    assert counts(cli(f"{FEED} --item id --group site").result) == {"7": 1}


def test_updates_with_no_old_rows(cli):
    created, updated = numbered([(0, None, ROW), (1, ROW, ROW | {"email": "b"})])
    write("feed", [created, updated | {"before": None}])
    assert "updates lack their old rows" in cli(f"{FEED} --item email").err
    cli(f"{FEED} --item email --deletes retract").refused(1, "line 2", "REPLICA IDENTITY FULL")
    Path("feed").write_text(
        f'{{"id":1}}\t{json.dumps(created)}\n{{"id":1}}\t{json.dumps(updated | {"before": None})}\n'
    )
    assert counts(cli(f"{FEED} --item id --deletes retract").result) == {"1": 1}


def test_a_long_value_that_is_left_out_is_the_old_one_or_a_stop(cli):
    created, updated = numbered([(0, None, ROW), (1, ROW, ROW | {"email": LEFT_OUT})])
    write("feed", [created, updated])
    assert counts(cli(f"{FEED} --item email --deletes retract").result) == {"a@example.org": 1}
    for lacking in updated | {"before": None}, updated | {"before": None, "op": "c"}:
        write("feed", [created, lacking])
        cli(f"{FEED} --item email").refused(1, "line 2", "long value")
        cli(f"{FEED} --item id --group email").refused(1, "line 2", "long value")
    Path("feed").write_text(lines(wal2json, [(0, None, ROW), (1, ROW, {"id": 1})]))
    assert counts(cli(f"{FEED} --format wal2json --item email").result) == {"a@example.org": 2}
    Path("feed").write_text(lines(wal2json, [(1, ROW, {"id": 1})]))
    assert counts(cli(f"{FEED} --format wal2json --item email").result) == {"a@example.org": 1}


def test_tables_of_one_name_in_two_schemas(cli):
    messages = numbered([(0, None, ROW), (1, None, ROW), (2, ROW, None)])
    for message, schema in zip(messages, "abb", strict=True):
        message["source"]["schema"] = schema
    write("feed", messages)
    for flags in "", "--table users":
        cli(f"{FEED} --item id {flags}").refused(1, "'a.users' and 'b.users'", "--table")
    for name in "a.users", "shop.a.users", "a.*":
        assert counts(cli(f"{FEED} --item id --table {name}").result) == {"1": 1}
    assert cli(f"{FEED} --item id --table *.users").result["events"] == 3
    assert "no table matches" in cli(f"{FEED} --item id --table sh*").err


@pytest.mark.parametrize("order", [1, -1])
def test_a_changed_key_keeps_its_row_whichever_half_comes_first(cli, order):
    created, *halves = numbered([(0, None, ROW), (0, ROW, ROW | {"id": 2})])
    write("feed", [created, *halves[::order]])
    assert counts(cli(f"{FEED} --item email").result) == {"a@example.org": 1}


@pytest.mark.parametrize("writer", [debezium, maxwell])
def test_a_dump_of_partitions_keeps_its_times(cli, writer):
    Path("feed").write_text(lines(writer, [(at, None, {"id": key}) for key, at in enumerate([1, 21, 2, 22])]))
    results = cli(f"{FEED} --format {WRITERS[writer]} --item id --window 10s").results
    assert [set(counts(result)) for result in results] == [{"0", "2"}, {"1", "3"}]


def _debezium_at(**place):
    def written(at, old, new):
        source = {name: value(at) if callable(value) else value for name, value in place.items()}
        return [debezium(0, old, new)[0] | {"source": {"table": "t", "ts_ms": START * 1000, **source}}]

    return written


POSITIONS = {
    "mysql": ("debezium", _debezium_at(file=lambda at: f"bin.{at:06}", pos=lambda at: 900 - at, row=0)),
    "mongodb": ("debezium", _debezium_at(ord=lambda at: at)),
    "sqlserver": ("debezium", _debezium_at(change_lsn=lambda at: f"00000027:0000075a:{at:04x}")),
    "maxwell": ("maxwell", lambda at, *rows: [maxwell(0, *rows)[0] | {"position": f"m.000006:{at}"}]),
    "wal2json 2": ("wal2json", lambda at, *rows: [wal2json(0, *rows)[1] | {"lsn": f"{at}/A0"}]),
    "wal2json 1": ("wal2json", lambda at, *rows: [wal2json_1(0, *rows)[0] | {"nextlsn": f"0/{at}F"}]),
}


@pytest.mark.parametrize("source", POSITIONS)
def test_each_feeds_position_shows_replays_and_most_give_the_order(cli, source):
    feed, writer = POSITIONS[source]
    changes = [(1, None, ROW), (2, ROW, None), (3, None, ROW)]
    Path("feed").write_text(lines(writer, changes + changes[:2]))
    done = cli(f"{FEED} --format {feed} --item id")
    assert counts(done.result) == {"1": 1} and "2 of the changes were sent twice" in done.err
    if source not in ("sqlserver", "wal2json 1"):
        Path("feed").write_text(lines(writer, [changes[2], *changes[:2]]))
        assert counts(cli(f"{FEED} --format {feed} --item id").result) == {"1": 1}


def test_after_a_failover_lower_positions_are_later(cli):
    created, deleted = numbered([(0, None, ROW), (20, ROW, None)])
    created["source"] |= {"lsn": None, "file": "a.000900", "pos": 4, "server_id": 1}
    deleted["source"] |= {"lsn": None, "file": "b.000002", "pos": 4, "server_id": 2}
    write("feed", [created, deleted])
    assert counts(cli(f"{FEED} --item id").result) == {}


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "a file for each run"])
def test_a_replay_counts_once_or_stops_the_run_if_it_is_beyond_memory(cli, monkeypatch, apart):
    monkeypatch.setattr("beam_sketches.formats.feeds.messages._MESSAGES_AT_ONCE", 250)
    monkeypatch.setattr(replays, "RUN_CHANGES", 1000)
    monkeypatch.setattr(replays, "MOST_CHANGES", 5000)
    messages = numbered([(0, None, {"id": key}) for key in range(12_000)])

    def after_replay_of(length):
        write("feed-1", messages + messages[-length:] * (not apart))
        write("feed-2", messages[-length:] * apart)
        return cli("report feed-* --format debezium --item id --json")

    assert after_replay_of(5000).result["events"] == len(messages)
    after_replay_of(9000).refused(1, "too far back")


@pytest.mark.parametrize(
    ("name", "stored", "text"),
    [
        ("org.apache.kafka.connect.data.Decimal", "+Do=", "-19.90"),
        ("io.debezium.data.VariableScaleDecimal", {"scale": 0, "value": "MDk="}, "12345"),
        ("io.debezium.time.Date", 20148, "2025-03-01"),
        ("io.debezium.time.MicroTimestamp", 1740823200500000, "2025-03-01T10:00:00.500000"),
        ("org.apache.kafka.connect.data.Timestamp", 1740823200000, "2025-03-01T10:00:00"),
        ("io.debezium.time.MicroTime", 37800000000, "10:30:00"),
        (None, {"$numberLong": "9007199254740993"}, "9007199254740993"),
        (
            None,
            {"$binary": "AAAAAAAAAAAAAAAAAAAA/w==", "$type": "04"},
            "00000000-0000-0000-0000-0000000000ff",
        ),
    ],
)
def test_logical_types_are_spelled_as_in_a_request(cli, name, stored, text):
    field = {"field": "id", "name": name, "parameters": {"scale": "2"}}
    write("feed", [with_schema(debezium(0, None, {"id": stored})[0], field)])
    assert counts(cli(f"{FEED} --item id").result) == {text: 1}
    Path("requests.txt").write_text(text)
    assert counts(cli(f"{FEED} --item id --forget requests.txt").result) == {}


def test_a_decimal_with_no_schema_gets_a_note_and_a_damaged_one_is_a_bad_row(cli):
    write("feed", debezium(0, None, {"id": "MDk="}))
    assert "decimal.handling.mode" in cli(f"{FEED} --item id").err
    field = {"field": "id", "name": "Decimal", "parameters": {"scale": "0"}}
    write("feed", [with_schema(debezium(0, None, {"id": "?"})[0], field)])
    cli(f"{FEED} --item id").refused(1, "line 1", "column's type")


def test_mongodbs_documents(cli):
    def message(op, before, after):
        source = {"db": "app", "collection": "users", "ts_ms": START * 1000}
        return {
            "op": op,
            "before": before and json.dumps(before),
            "after": after and json.dumps(after),
            "source": source,
        }

    ann, bob = ({"_id": {"$oid": digit * 24}} for digit in "ab")
    story = [("c", None, ann), ("c", None, bob | {"town": "Oslo"}), ("u", ann, ann | {"town": "Rome"})]
    write("feed", [message(*change) for change in story])
    assert counts(cli(f"{FEED} --item town --deletes retract").result) == {"Oslo": 1, "Rome": 1}
    deleted = {
        "key": json.dumps({"id": json.dumps(ann["_id"])}),
        "payload": json.dumps(message("d", None, None)),
    }
    write("feed", [message(*story[0]), message(*story[1]), deleted])
    assert counts(cli(f"{FEED} --item _id").result) == {"b" * 24: 1}
    write("feed", [message("u", None, None)])
    cli(f"{FEED} --item _id").refused(1, "capture.mode")


def _as_avro(messages):
    row = {"type": "record", "name": "Row", "fields": [{"name": "id", "type": "int"}]}
    fields = {"before": ["null", row], "after": ["null", "Row"], "op": "string"}
    schema = {
        "type": "record",
        "name": "Change",
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }
    with open("feed", "wb") as file:
        fastavro.writer(file, schema, messages)


def _as_lines(line):
    return lambda messages: Path("feed").write_text("".join(line(json.dumps(one)) + "\n" for one in messages))


WRAPPINGS = {
    "parquet": lambda messages: pq.write_table(pa.Table.from_pylist(messages), "feed", row_group_size=1),
    "records in parquet": lambda messages: pq.write_table(
        pa.Table.from_pylist([{"key": b"\xff", "value": json.dumps(one).encode()} for one in messages]),
        "feed",
    ),
    "avro": _as_avro,
    "kcat": _as_lines(
        lambda text: json.dumps({"offset": 1, "payload": text}) + '\n{"offset": 2, "payload": null}'
    ),
    "key and tab": _as_lines(lambda text: f"CreateTime:5\t7\t{text}\n7\tnull"),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_wrappings(cli, monkeypatch, wrapping):
    monkeypatch.setattr("beam_sketches.formats.readers.parquet.PIECE_ROWS", 1)
    WRAPPINGS[wrapping](numbered([(0, None, {"id": 1}), (0, None, {"id": 2}), (0, {"id": 1}, None)]))
    for flags in "", "--combine":
        assert counts(cli(f"{FEED} --item id {flags}").result) == {"2": 1}
