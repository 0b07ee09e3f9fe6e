"""Our answers from a real connector's feed are PostgreSQL's own: `make test-debezium`."""

import json
import re
import shutil
from pathlib import Path
from random import Random

import apache_beam as beam
import pytest

from beam_sketches.transforms import EstimateMoment, ParseChanges
from tests.cli.conftest import cli, counts  # noqa: F401
from tests.portable.postgres import postgres
from tests.transforms.harness import run

pytestmark = pytest.mark.portable

TABLE = """
CREATE TABLE {table} (
    id numeric(12) PRIMARY KEY, customer text NOT NULL, amount int NOT NULL,
    plan text NOT NULL DEFAULT 'free', day date NOT NULL DEFAULT '2025-03-01', remark text
);
ALTER TABLE {table} ALTER remark SET STORAGE EXTERNAL;
"""
#: One table has whole old rows. The others have the default replica identity, and one of them has no updates.
WHOLE, KEYED, APPENDED = "shop.orders", "public.orders", "public.payments"
TABLES = (WHOLE, KEYED, APPENDED)


def statements(table, seed, count):
    """Random changes, some of several rows and some together in a transaction."""
    random, lines = Random(seed), []
    for step in range(count):
        key, customer, amount = seed * 10**6 + step, f"c{int(500 ** random.random())}", random.randrange(50)
        some = f"id IN (SELECT id FROM {table} ORDER BY md5(id || '{key}') LIMIT {random.choice([1, 1, 3])})"
        remark = random.choice(["NULL"] * 20 + [f"repeat('{customer}', 1000)"])
        plan, day = random.choice(["free", "pro"]), f"2025-03-0{random.randint(1, 3)}"
        insert = f"INSERT INTO {table} VALUES ({key}, '{customer}', {amount}, '{plan}', '{day}', {remark});"
        updates = [
            f"UPDATE {table} SET {change} WHERE {some};"
            for change in (f"amount = {amount}", f"customer = '{customer}', plan = '{plan}'", "id = id + 1e9")
        ]
        lines.append(
            random.choice(
                [insert] * 5 + [f"DELETE FROM {table} WHERE {some};"] + updates * (table != APPENDED)
            )
        )
    return "".join(f"BEGIN; {' '.join(lines[at : at + 3])} COMMIT;\n" for at in range(0, count, 3))


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    """The database, and its feed: a snapshot, changes, a truncation, and a restart that repeats changes."""
    directory = tmp_path_factory.mktemp("debezium")
    feed, offsets = directory / "feed.json", directory / "feed.offsets"

    def change(seed, count):
        database.run("".join(statements(table, seed, count) for table in TABLES))

    with postgres(directory) as database:
        database.run("CREATE SCHEMA shop;" + "".join(TABLE.format(table=table) for table in TABLES))
        database.run(f"ALTER TABLE {WHOLE} REPLICA IDENTITY FULL")
        change(1, 300)
        # The database keeps its log, so that the connector can be set back as if it had not saved its offset.
        settings = {"lsn_flush_mode": "manual", "provide_transaction_metadata": "true"}
        with database.capturing(feed, **settings):
            change(2, 300)
            database.run(f"TRUNCATE {APPENDED}")
            database.catch_up()
            shutil.copy(offsets, directory / "earlier")
            change(3, 1500)
            database.run(f"COPY {WHOLE} (id, customer, amount) FROM stdin;\n1\tc1\t5\n2\tc1\t5\n\\.\n")
        shutil.copy(directory / "earlier", offsets)
        with database.capturing(feed, **settings):
            change(4, 500)
        shutil.copy(feed, directory / "untruncated.json")
        untruncated = database.rows(f"SELECT sum(amount) FROM {WHOLE}")[0]["sum"]
        with database.capturing(feed, **settings):
            database.run(f"TRUNCATE {WHOLE}")
            change(5, 500)
        yield database, feed, untruncated


def check(database, result, table, item="customer", value="1", where="true"):
    rows = f"FROM {table} WHERE {where} AND {value} > 0"
    (truth,) = database.rows(f"SELECT count(DISTINCT {item}) AS distinct, sum({value}) AS total {rows}")
    sums = database.rows(f"SELECT {item}::text AS item, sum({value}) {rows} GROUP BY 1 ORDER BY 2 DESC")
    assert {name: result[name]["value"] for name in truth} == truth
    assert [*counts(result).values()] == [row["sum"] for row in sums[:10]]
    assert counts(result).items() <= {row["item"]: row["sum"] for row in sums}.items()


def test_whole_old_rows_give_the_databases_answers(captured, cli):  # noqa: F811
    database, feed, _ = captured
    live = f"report {feed} --format debezium --table {WHOLE} --deletes retract --json"
    done = cli(f"{live} --item customer")
    check(database, done.result, WHOLE)
    assert int(re.search(r"([\d,]+) of the changes were sent twice", done.err)[1].replace(",", "")) > 1000
    check(database, cli(f"{live} --item customer --value amount").result, WHOLE, value="amount")
    for column in "plan", "day":
        for result in cli(f"{live} --item id --value amount --group {column}").results:
            check(database, result, WHOLE, "id", "amount", f"{column} = '{result['group']}'")
    check(database, cli(f"{live} --item remark").result, WHOLE, "remark", where="remark IS NOT NULL")


def test_before_the_truncation_the_transform_and_the_command_agree_with_it(captured, cli):  # noqa: F811
    _, feed, total = captured
    feed, options = (
        feed.with_stem("untruncated"),
        {"table": WHOLE, "item": "customer", "value": "amount", "deletes": "retract"},
    )
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert cli(f"report {feed} --format debezium --json", *flags).result["total"]["value"] == total
    parse = ParseChanges("debezium", **options)
    assert (
        run(lambda p: p | beam.io.ReadFromText(str(feed)) | parse | EstimateMoment.Globally(1)).only.value
        == total
    )


@pytest.mark.parametrize("schemas", [True, False])
@pytest.mark.parametrize("table", [KEYED, APPENDED])
def test_the_default_replica_identity_gives_the_answer_or_the_stop(captured, cli, table, schemas):  # noqa: F811
    database, feed, _ = captured
    if not schemas:
        messages = filter(None, map(json.loads, feed.read_text().splitlines()))
        (feed := Path("bare.json")).write_text("\n".join(json.dumps(one["payload"]) for one in messages))
    report = f"report {feed} --format debezium --table {table} --json"
    (truth,) = database.rows(f"SELECT count(*) FROM {table}")
    assert cli(f"{report} --item id").result["distinct"]["value"] == truth["count"]
    stopping = [
        "--item customer",
        "--item customer --deletes retract",
        "--item id --value amount --deletes retract",
    ]
    for flags in stopping + ["--item id --group plan", "--item id --group day"]:
        cli(f"{report} {flags}").refused(1, "REPLICA IDENTITY FULL")


def test_a_pipeline_stops_at_the_default_replica_identity_too(captured):
    parse = ParseChanges("debezium", table=APPENDED, item="customer", deletes="retract")
    with pytest.raises(Exception, match="REPLICA IDENTITY FULL"):
        run(lambda p: p | beam.io.ReadFromText(str(captured[1])) | parse)


def test_tables_of_two_schemas_are_not_mixed(captured, cli):  # noqa: F811
    cli(f"report {captured[1]} --format debezium --item id --table orders").refused(1, WHOLE, KEYED)
