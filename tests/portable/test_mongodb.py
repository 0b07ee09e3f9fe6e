"""Our answers from the feed of Debezium's real connector are MongoDB's own: `make test-connectors`."""

from random import Random

import pymongo
import pytest

from tests.cli.conftest import cli  # noqa: F401
from tests.portable.capture import Captured
from tests.portable.cluster import until
from tests.portable.live_table import FIXTURES, LIVE, check_stage, random_changes, run_stages
from tests.portable.servers import free_port, serving

pytestmark = pytest.mark.portable

PRE_IMAGES = {"capture_mode": "change_streams_update_full_with_pre_image"}
POST_IMAGES = PRE_IMAGES | {"capture_mode_full_update_type": "post_image"}


class MongoDb(Captured):
    def __init__(self, port, directory):
        super().__init__(directory)
        self._address = f"127.0.0.1:{port}"
        members = [{"_id": 0, "host": self._address}]
        with pymongo.MongoClient(self._address, directConnection=True) as client:
            client.admin.command("replSetInitiate", {"_id": "set", "members": members})
            until(lambda: client.admin.command("hello")["isWritablePrimary"], 60)
        self.client = pymongo.MongoClient(self._address, replicaSet="set")
        self.start_anew()

    def start_anew(self):
        self.client.shop.drop_collection("orders")
        self.orders = self.client.shop.create_collection(
            "orders", changeStreamPreAndPostImages={"enabled": True}
        )

    def settings(self, feed):
        return {
            "connector.class": "io.debezium.connector.mongodb.MongoDbConnector",
            "mongodb.connection.string": f"mongodb://{self._address}/?replicaSet=set",
            "value.converter.schemas.enable": not FIXTURES,
            "key.converter.schemas.enable": not FIXTURES,
        }

    def write_mark(self, mark):
        self.client.log.marks.insert_one({"mark": mark})

    def change(self, seed):
        random = Random(seed)
        with self.client.start_session() as session:
            for kind, key, fields, rows in random_changes(seed):
                keys = self.orders.distinct("_id")
                some = {"_id": {"$in": random.sample(keys, min(rows, len(keys)))}}
                if kind == "insert":
                    self.orders.insert_one({"_id": key} | fields)
                elif kind == "delete":
                    self.orders.delete_many(some)
                elif kind == "amount":
                    with session.start_transaction():
                        self.orders.update_many(some, {"$inc": {"amount": 1}}, session=session)
                        self.orders.update_many(some, {"$set": {"amount": fields["amount"]}}, session=session)
                else:
                    self.orders.replace_one(some, fields)

    def sums(self):
        groups = self.orders.aggregate([{"$group": {"_id": "$customer", "sum": {"$sum": "$amount"}}}])
        return {group["_id"]: group["sum"] for group in groups}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    directory, port = tmp_path_factory.mktemp("mongodb"), free_port()
    server = ["mongod", f"--dbpath={directory}", f"--port={port}", "--replSet=set", "--nounixsocket"]
    with serving(server, port, directory / "server.log"):
        database = MongoDb(port, directory)
        with database.client:
            yield database


def test_each_stage_gives_the_databases_answers(database, tmp_path, cli):  # noqa: F811
    stages = run_stages(database, tmp_path / "mongodb.jsonl", **POST_IMAGES)
    with database.capturing(stages.feed, **POST_IMAGES):
        database.start_anew()
        database.change(7)
    stages.feed.with_suffix(".offsets").unlink()
    # The connector does not report a drop, so only a new snapshot shows it.
    with database.capturing(stages.feed, **POST_IMAGES):
        stages.record("dropped collection")
    stages.keep()
    lines = stages.feed.read_text().splitlines()
    runs = {name: check_stage(cli, lines, stage) for name, stage in stages.items()}
    assert "sent twice" in runs["restart"].err


def test_documents_that_are_looked_up_later_give_the_stop_or_the_live_keys(database, tmp_path, cli):  # noqa: F811
    feed, keyed = tmp_path / "lookup.jsonl", tmp_path / "keyed.jsonl"
    database.start_anew()
    database.change(1)
    runs = {feed: PRE_IMAGES, keyed: {"print_key": True}}
    for path, settings in runs.items():
        with database.capturing(path, **settings):
            pass
    database.change(2)
    for path, settings in runs.items():
        with database.capturing(path, **settings):
            pass
    cli(f"report {feed} {LIVE} --item customer --value amount").refused(1, "post_image")
    done = cli(f"report {keyed} --format debezium --table orders --item _id --json")
    assert done.result["distinct"]["value"] == database.orders.count_documents({})
