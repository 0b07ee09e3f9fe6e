"""Restarts, edits and upgrades of a job on a standalone Flink, between Kafka topics: `make test-cluster`."""

import shutil
import threading
import time
from contextlib import closing, contextmanager
from functools import partial
from itertools import count
from typing import Any

import kafka
import mmh3
import pytest

from pipelines import streaming_job
from tests.portable import savepoints
from tests.portable.cases import check_keys, wait_for_tick, with_cases
from tests.portable.runbook import Runbook
from tests.portable.topics import EVERY, Topics, job_flags

pytestmark = [
    pytest.mark.portable,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]

CASES = {
    "erasures": {"erasures": "erasures"},
    "keys": {"keyed": True},
    "keys and erasures": {"keyed": True, "erasures": "erasures", "remember": 3600},
    "edited": {"keyed": True},
}
#: All the edits at once that docs/state.md says a job survives, but for those that move its ticks.
EDITS = {
    **{"keyed": True, "wait": 4, "expire_after": 3600, "remember": 3600, "erasures": "more-erasures"},
    **{"tolerant": True, "on_late": "divert", "pin_steps": True, "hint": str, "key_type": Any},
}


@contextmanager
def busy(topics):
    """Events and requests keep coming, also while the job is down."""

    def produce():
        for seed in count(100):
            start = int(time.time()) + 5
            topics.send(start, 1, seed, size=30)
            topics.erase(f"item-{seed % 9 + 1}", start, partition=seed % 2)
            if done.wait(start - 4 - time.time()):
                return

    done = threading.Event()
    (thread := threading.Thread(target=produce)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_results_are_the_local_ones_across_savepoints_edits_and_a_killed_worker(cluster, broker, expansion):
    def submit(parallelism, savepoint=None, cases=CASES, more=()):
        flags = [*job_flags(broker, expansion), *more]
        cluster.submit(lambda beams: with_cases(flags + beams, "", cases), parallelism, savepoint)

    with closing(Topics(broker)) as topics:
        wait_for, start = (
            partial(wait_for_tick, topics, cluster, cases=CASES),
            int(time.time()) // EVERY * EVERY - 30,
        )
        last = topics.send(start, 20, seed=0)
        topics.erase("item-1", start + 12)
        submit(2)
        wait_for(last)
        idle = cluster.stop()
        with busy(topics):
            submit(3, idle)
            wait_for(int(time.time()) // EVERY * EVERY + EVERY)
            under_way = cluster.stop()
            topics.add_partitions("erasures", 4)
            topics.erase("item-3", int(time.time()) + 5, partition=3)
            submit(2, under_way, CASES | {"edited": EDITS}, ["--erasures=more-erasures", "--remember=3600"])
            wait_for(topics.erase("item-2", int(time.time()) + 5, "more-erasures"))
            cluster.wait_for_checkpoint()
            cluster.replace_worker()
            wait_for(topics.erase("item-1", int(time.time()) + 10, "more-erasures"))
        wait_for(last := topics.send(int(time.time()) + 10, 5, seed=1, size=100))
        assert cluster.ask(f"jobs/{cluster.job}/checkpoints")["counts"]["restored"] > 1

    ticks = range(start + EVERY, last + 1, EVERY)
    topics.check_job(ticks, "more-erasures")
    topics.check_job(ticks, "erasures", "erasures")
    check_keys(topics, ticks, "keys")
    check_keys(topics, ticks, "keys and erasures", "erasures")
    check_keys(topics, ticks, "edited", "more-erasures")
    assert len(topics.results[""][start + EVERY]) == 1, "it started again from the first event"


def with_ids_swapped(metadata, label):
    """The other way in which Beam might have numbered the two readers of a transform's records."""
    step = f"{label}/Unwindow"
    one, other = (mmh3.hash_bytes(f"{len(step)}{step}.None/beam:env:external:v1{n}") for n in (":0", ":1"))
    assert metadata.count(one) == metadata.count(other) == 1
    return one.join(part.replace(one, other) for part in metadata.split(other))


def test_a_savepoint_of_9050d9f_is_refused_as_it_is_and_resumes_once_upgraded(
    cluster, broker, expansion, tmp_path
):
    (fixture,) = (savepoints.FOLDER / "9050d9f").iterdir()
    saved, start = shutil.copytree(fixture, tmp_path / "saved"), int(fixture.name)
    labels, metadata = ["BuildSketch.Globally", *savepoints.CASES], saved / "_metadata"
    runbook = Runbook(cluster, tmp_path)

    def upgrade(*labels):
        """The runbook's step, which prints the flags to resume with."""
        runbook.variables |= {"SAVEPOINT": str(saved), "LABELS": "\n".join(labels)}
        return runbook.run("upgrade").split()

    flags, upgraded = upgrade(*labels), (saved / "_metadata-upgraded").read_bytes()
    metadata.write_bytes(with_ids_swapped(with_ids_swapped(metadata.read_bytes(), labels[0]), "keys"))
    assert upgrade(*labels) == flags and (saved / "_metadata-upgraded").read_bytes() == upgraded
    with pytest.raises(AssertionError, match="no transform labelled Mistyped"):
        upgrade("Mistyped")

    name = savepoints.NAMES["9050d9f"]
    with closing(Topics(broker, name)) as topics:
        given = savepoints.send_first_part(topics, start)
        topics.erase("item-4", start + savepoints.AHEAD + 6)
        last = topics.send(start + savepoints.AHEAD + 5, 5, seed=2, size=200)
        with pytest.raises(AssertionError, match="Cannot map checkpoint/savepoint state"):
            cluster.submit(savepoints.builder(broker, expansion, name), 2, saved)
        cluster.submit(savepoints.builder(broker, expansion, name, flags), 3)
        wait_for_tick(topics, cluster, last, savepoints.CASES)
    check_resumed(topics, start, given, last)


def test_a_savepoint_of_b2d7c57_resumes_and_leaves_out_aborted_records(cluster, broker, expansion):
    (saved,) = (savepoints.FOLDER / "b2d7c57").iterdir()
    start, name = int(saved.name), savepoints.NAMES["b2d7c57"]
    later = start + savepoints.AHEAD
    with closing(Topics(broker, name)) as topics:
        given = savepoints.send_first_part(topics, start)
        topics.abort(["aborted"], later + 5)
        topics.erase("item-4", later + 6)
        last = topics.send(later + 5, 5, seed=2, size=200)
        cluster.submit(savepoints.builder(broker, expansion, name), 3, saved)
        wait_for_tick(topics, cluster, last, savepoints.CASES)
    check_resumed(topics, start, given, last)


def test_a_drainable_job_reads_a_topic_that_the_broker_stamps(cluster, broker, expansion):
    with closing(kafka.KafkaAdminClient(bootstrap_servers=broker)) as admin:
        admin.create_topics({"stamped-events": {"configs": {"message.timestamp.type": "LogAppendTime"}}})
    with closing(Topics(broker, "stamped-")) as topics:
        flags = [*job_flags(broker, expansion, "stamped-"), "--drainable"]
        for partition in range(3):
            topics.put("events", b'{"item": %d}' % partition, 1, partition)
        cluster.submit(lambda beams: streaming_job.build(flags + beams), 2)
        results = topics.results[""]
        topics.wait_for(lambda: results and results[max(results)][0]["events"] == 3, cluster.is_running)
    assert min(results) > time.time() - 3600


def check_resumed(topics, start, given, last):
    """The results of a job that went on from a fixture, whose own had been `given` up to a tick."""
    ticks = range(start + savepoints.AHEAD, last + 1, EVERY)
    for results in topics.results.values():
        assert min(results) > given, "it started again from the first event"
        for tick in [tick for tick in results if tick < ticks[0]]:  # which the earlier job may have given
            del results[tick]
    topics.check_job(ticks, None)
    topics.check_job(ticks, "erasures", "erasures")
    check_keys(topics, ticks, "keys")
    check_keys(topics, ticks, "keys and erasures", "erasures")
