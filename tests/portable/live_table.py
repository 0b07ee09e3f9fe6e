"""The life of a table of orders under a real connector, and what `report` must say of each stage."""

import json
import os
import shutil
from collections import Counter
from pathlib import Path
from random import Random

from tests.cli.conftest import counts

#: With this folder named, the runs are small, and leave their feeds there as fixtures.
FIXTURES = os.environ.get("FEED_FIXTURES")
CHANGES = 15 if FIXTURES else 600
LIVE = "--format debezium --table orders --deletes retract --json"


def random_changes(seed, count=CHANGES):
    """(kind, new key, fields, how many rows it touches) for each change."""
    random = Random(seed)
    for step in range(count):
        kind = random.choice(["insert"] * 4 + ["amount", "customer", "delete"])
        fields = {"customer": f"c{int(300 ** random.random())}", "amount": random.randrange(50)}
        yield kind, seed * 10**6 + step, fields, random.choice([1, 1, 3])


class Stages(dict):
    """By each stage's name, how many lines the feed had by then, and the database's own sums by customer."""

    def __init__(self, database, feed):
        self.database, self.feed = database, feed

    def record(self, name):
        self.database.catch_up()
        self[name] = {"lines": len(self.feed.read_text().splitlines()), "sums": self.database.sums()}

    def keep(self):
        if FIXTURES:
            shutil.copy(self.feed, FIXTURES)
            Path(FIXTURES, self.feed.stem + "-stages.json").write_text(json.dumps(self, indent=1) + "\n")


def run_stages(database, feed, **settings):
    """A snapshot, changes, a restart that repeats some, and a second snapshot after some were missed."""
    stages, offsets = Stages(database, feed), feed.with_suffix(".offsets")
    database.change(1)
    with database.capturing(feed, **settings):
        stages.record("snapshot")
        database.change(2)
        database.catch_up()
        earlier_offsets = offsets.read_bytes()
        database.change(3)
        stages.record("changes")
    offsets.write_bytes(earlier_offsets)
    with database.capturing(feed, **settings):
        database.change(4)
        stages.record("restart")
    database.change(5)
    offsets.unlink()
    with database.capturing(feed, **settings):
        database.change(6)
        stages.record("second snapshot")
    return stages


def check_stage(cli, lines, stage):
    """The command's run on the feed up to a stage, once its answers have proved to be the database's."""
    Path("stage.json").write_text("\n".join(lines[: stage["lines"]]))
    sums = +Counter(stage["sums"])
    done = cli(f"report stage.json {LIVE} --item customer --value amount --top 1000")
    assert (done.result["distinct"]["value"], done.result["total"]["value"]) == (len(sums), sums.total())
    assert counts(done.result) == sums
    return done
