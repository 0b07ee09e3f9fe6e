"""The commands of docs/deploying.md, on a standalone Flink: `make test-cluster`."""

import re
import time
from contextlib import closing

import pytest

from tests.portable.cluster import until
from tests.portable.runbook import STEPS, Runbook
from tests.portable.topics import EVERY, MEMORY, SHARDS, Topics


def test_every_titled_step_is_run():
    assert set(STEPS) == {"start", "list", "watch", "savepoint", "rescale", "upgrade"}


@pytest.mark.portable
def test_a_job_is_started_watched_saved_and_rescaled(cluster, broker, expansion, tmp_path):
    runbook, name, start = Runbook(cluster, tmp_path), "runbook-", int(time.time()) // EVERY * EVERY - 30
    runbook.variables |= {
        "RUNNER": f"--runner=PortableRunner --job_endpoint={cluster.endpoint} --environment_type=LOOPBACK",
        "JOB": f"--bootstrap-servers={broker} --expansion-service={expansion} --topic={name}events "
        f"--erasures={name}erasures --results={name}results --dead-letters={name}faults "
        f"--every={EVERY} --shards={SHARDS} --memory={MEMORY} --wait=2 --remember=3600",
    }
    with closing(Topics(broker, name)) as topics:
        last = topics.send(start, 10, seed=0)
        with runbook.running("start") as is_running:
            topics.wait_for(lambda: last in topics.results[""], is_running)
            (cluster.job,) = re.findall(r"\b[0-9a-f]{32}\b", runbook.run("list"))
            runbook.variables["JOB_ID"] = cluster.job
            insertions = sum(bool(event.value) for event in topics.events)
            until(lambda: f"insertions {insertions}" in runbook.run("watch").splitlines(), 60)
            (runbook.variables["SAVEPOINT"],) = re.findall(
                r"stored in (\S+)\.$", runbook.run("savepoint"), re.M
            )
        topics.erase("item-1", int(time.time()) + 5)
        last = topics.send(int(time.time()) + 5, 5, seed=1, size=200)
        with runbook.running("rescale") as is_running:
            topics.wait_for(lambda: last in topics.results[""], is_running)
            (cluster.job,) = re.findall(r"\b[0-9a-f]{32}\b", runbook.run("list"))
            assert max(step["parallelism"] for step in cluster.ask(f"jobs/{cluster.job}")["vertices"]) == 3

    topics.check_job(range(start + EVERY, last + 1, EVERY))
    assert len(topics.results[""][start + EVERY]) == 1, "it started again from the first event"
