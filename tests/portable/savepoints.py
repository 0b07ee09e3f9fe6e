"""A savepoint of an earlier release. To write one, run this file as `make test-cluster` runs its own, with
that release's `beam_sketches` and `pipelines` first on the path and its commit in `RELEASE`. Then move the
folder that it prints.
"""

import os
import shutil
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.portable.cases import wait_for_tick, with_cases
from tests.portable.servers import PARTITIONS
from tests.portable.topics import EVERY, Topics, job_flags

FOLDER = Path(__file__).parents[1] / "fixtures/savepoints"
#: How the names of each savepoint's topics begin.
NAMES = {"9050d9f": "earlier-", "b2d7c57": "b2d7c57-"}
CASES = {
    "erasures": {"erasures": "erasures"},
    "keys": {"keyed": True},
    "keys and erasures": {"keyed": True, "erasures": "erasures"},
}
#: Events of so many seconds after the first are still waiting when the savepoint is taken.
AHEAD = 300


def send_first_part(topics, start):
    """The same records get the same offsets. Earlier releases need one in every partition."""
    last = topics.send(start, 10, seed=0, partitions=PARTITIONS)
    topics.send(start + AHEAD, 5, seed=1, size=200, partitions=PARTITIONS)
    for partition, time_ in enumerate([start + 3, start + 7, start + AHEAD + 2]):
        topics.erase(f"item-{partition + 1}", time_, partition=partition)
    return last


def builder(broker, expansion, name, more=()):
    return lambda flags: with_cases([*job_flags(broker, expansion, name), *flags, *more], name, CASES)


@pytest.mark.portable
def test_write_a_savepoint(cluster, broker, expansion, tmp_path):
    name = NAMES[os.environ["RELEASE"]]
    with closing(Topics(broker, name)) as topics:
        last = send_first_part(topics, start := int(time.time()) // EVERY * EVERY)
        cluster.submit(builder(broker, expansion, name), 2)
        wait_for_tick(topics, cluster, last, CASES)
        print(shutil.copytree(cluster.save_and_cancel(), tmp_path / str(start)))
    assert time.time() < start + AHEAD
