"""`ParseChanges` gives the events that the files' reader gives."""

import json
from random import Random

import apache_beam as beam
import pytest
from apache_beam.transforms.window import TimestampedValue

import beam_sketches as bs
from beam_sketches.formats.feeds.messages import Parser
from beam_sketches.transforms import BuildSketch, EstimateMoment, FindHeavyHitters, ParseChanges
from beam_sketches.transforms.changes import _SEEN_VERSION
from tests.cli import test_connectors as connectors
from tests.formats.feeds import START, WRITERS, debezium, lines, numbered, orders
from tests.transforms.harness import run, script

LIVE = {"item": "customer", "value": "amount", "deletes": "retract"}
ANN = {"id": 1, "customer": "ann", "amount": 3}


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
def test_messages_in_any_order_give_each_groups_live_rows(writer):
    changes, rows = orders(200, seconds=9)
    messages = lines(writer, changes).replace('"lsn"', '"other"').splitlines()
    Random(0).shuffle(messages)
    parse = ParseChanges(WRITERS[writer], group="site", **LIVE)
    outcome = run(lambda p: p | beam.Create(messages) | parse | EstimateMoment.PerKey(1))
    assert {site: total.value for site, total in outcome.values()} == {
        site: sum(row["amount"] for row in rows if row["site"] == site) for site in ("", "x", "y")
    }


@pytest.mark.parametrize("deletes", ["forget", "retract"])
def test_a_stream_with_a_replay_gives_the_sketch_of_the_file(tmp_path, deletes):
    messages = numbered(orders(2500, customers=10**9)[0])
    (tmp_path / "feed").write_text("\n".join(map(json.dumps, messages)))
    stamped = [TimestampedValue(json.dumps(one).encode(), one["source"]["ts_ms"] / 1000) for one in messages]
    again = [TimestampedValue(one.value, START + 100) for one in stamped[-200:]]
    options, sketch = {"item": "customer", "deletes": deletes}, bs.Summary(memory="2KB", shards=1)

    def build(pipeline):
        steps = script([stamped, START + 90, again])
        return pipeline | steps | ParseChanges("debezium", **options) | BuildSketch.Globally(sketch)

    built = run(build, "BundleBasedDirectRunner", ["--streaming"]).only
    assert built == sketch.update(bs.read(tmp_path / "feed", format="debezium", **options))
    assert not built.distinct().exact


def test_a_changed_key_keeps_its_row_and_transactions_pass():
    messages = [{"status": "BEGIN"}, *numbered([(0, None, ANN), (0, ANN, ANN | {"id": 2})]), {"ts_ms": 1}]
    records = [(b"key", json.dumps(message).encode()) for message in messages] + [(b"key", None)]
    parse = ParseChanges("debezium", item="customer")
    top = run(lambda p: p | beam.Create(records) | parse | FindHeavyHitters.Globally()).only
    assert [(item, count.value) for item, count in top] == [("ann", 1)]


def test_what_cannot_be_applied_is_a_dead_letter_or_fails_the_pipeline():
    faults = {
        "not JSON": "{",
        "REPLICA IDENTITY FULL": debezium(1, {"id": 1, "customer": "", "amount": 0}, None)[0],
        "truncation": debezium(2, None, None)[0],
        "whole number": debezium(3, None, ANN | {"amount": 0.5})[0],
        "item= and table=": debezium(4, None, {"sku": 1}, "stock")[0],
    }
    messages, parse = [debezium(0, None, ANN)[0], *faults.values()], ParseChanges("debezium", **LIVE)
    outcome = run(lambda p: p | beam.Create(messages, reshuffle=False) | parse.with_exception_handling())
    assert [(event.item, event.value) for event in outcome.values()] == [("ann", 3)]
    for cause, message in faults.items():
        assert [cause in error[1] for element, error in outcome.values(1) if element == message] == [True]
    with pytest.raises(Exception, match="ParseChanges cannot take '{'"):
        run(lambda p: p | beam.Create(["{"]) | parse)


def test_no_messages_and_bad_arguments():
    parse = ParseChanges("debezium", replays_within=0, **LIVE)
    assert run(lambda p: p | beam.Create([]) | parse | EstimateMoment.Globally(1)).only.value == 0
    with pytest.raises(ValueError, match="one of debezium"):
        ParseChanges("csv", item="id")
    with pytest.raises(ValueError, match="'forget' or 'retract'"):
        ParseChanges("canal", item="id", deletes="undo")


def test_a_changes_identity_stays_as_running_jobs_have_stored_it():
    (change,) = Parser("debezium").changes(json.dumps(debezium(7, ANN, ANN | {"amount": 1.5})[0]))
    assert (change.identity(), _SEEN_VERSION) == (-660822238761808075, b"\x01")


def test_a_stream_refuses_a_second_snapshot_a_drop_and_a_late_lookup_of_any_connector():
    from_description = {"updateDescription": {"updatedFields": '{"customer": "bob"}'}}
    ann, cy = {"_id": 1, "customer": "ann"}, {"_id": 1, "customer": "cy"}
    first, second = connectors.documents(0, [ann]), connectors.documents(9000, [ann])
    faults = {
        "snapshotted again": second[0],
        "truncation": connectors.statement(20, "DROP TABLE orders", "DROP"),
        "post_image": connectors.document("u", 1, ann, cy) | from_description,
    }
    created = connectors.statement(5, "CREATE TABLE orders (id int)", "CREATE")
    messages = [created, *first, *faults.values()]
    parse = ParseChanges("debezium", item="customer", deletes="retract").with_exception_handling()
    outcome = run(lambda p: p | beam.Create(messages, reshuffle=False) | parse)
    assert [event.item for event in outcome.values()] == ["ann"]
    for cause, message in faults.items():
        assert [cause in error[1] for element, error in outcome.values(1) if element == message] == [True]
    assert len(outcome.values(1)) == len(faults)


ODD_VALUES = [
    *(
        None,
        True,
        -1,
        0,
        2**63,
        -(10**30),
        10**400,
        1.5,
        1e300,
        float("nan"),
        "",
        "x",
        "\ud800",
        "1:²",
        "a.1",
    ),
    *(
        "[1]",
        '{"_id": NaN}',
        [],
        [[1]],
        [{}],
        {},
        {"$binary": 5},
        {"$date": 10**20},
        {"$numberDecimal": "sNaN"},
    ),
    *({"scale": 10**9, "value": "AQ=="}, {"scale": -(10**9), "value": "AQ=="}, {"$numberDouble": "Infinity"}),
]
SOURCE_FIELDS = ["ord", "wallTime", "file", "pos", "row", "scn", "change_lsn", "collection", "server_id"]


def with_each_value_changed(thing):
    """Copies of some JSON, in each of which an odd value has taken the place of one value."""
    yield from ODD_VALUES
    if isinstance(thing, dict):
        for name, value in thing.items():
            yield from (thing | {name: changed} for changed in with_each_value_changed(value))
    elif isinstance(thing, list) and thing:
        yield from ([changed, *thing[1:]] for changed in with_each_value_changed(thing[0]))


@pytest.mark.parametrize("deletes", ["forget", "retract"])
@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
def test_no_odd_message_stops_a_stream(writer, deletes):
    usual = writer(1, None, ANN) + writer(2, ANN, ANN | {"customer": "bob"})
    if writer is debezium:
        usual += [
            connectors.message("r", 3, None, ANN, lsn=None, snapshot="first", **dict.fromkeys(SOURCE_FIELDS)),
            connectors.message("c", 3, None, ANN, file="a.1", pos=4, row=0),
            connectors.document("u", 4, ANN, ANN) | {"updateDescription": {"updatedFields": "{}"}},
            connectors.statement(5, "DROP TABLE users", "DROP", "users"),
        ]
    messages = [json.dumps(odd) for message in usual for odd in with_each_value_changed(message)]
    options = LIVE | {"deletes": deletes, "table": "*", "group": "id", "normalize": "case"}
    parse = ParseChanges(WRITERS[writer], **options).with_exception_handling()
    outcome = run(lambda p: p | beam.Create(messages, reshuffle=False) | parse)
    assert outcome.values() and 0 < len(outcome.values(1)) < len(messages)
