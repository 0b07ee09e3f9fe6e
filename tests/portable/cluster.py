"""A standalone Flink: a JobManager, two TaskManagers and Beam's job server, each in a process of its own."""

import json
import subprocess
import sys
import time
import urllib.request
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.portable.servers import flink_job_server, free_port, java, serving

#: Flink's start scripts would work these out.
_MEMORY = {
    "taskmanager.cpu.cores": 2,
    "taskmanager.memory.task.heap.size": "1024m",
    "taskmanager.memory.task.off-heap.size": "256m",
    "taskmanager.memory.framework.heap.size": "128m",
    "taskmanager.memory.framework.off-heap.size": "128m",
    "taskmanager.memory.managed.size": "64m",
    "taskmanager.memory.network.min": "128m",
    "taskmanager.memory.network.max": "128m",
    "taskmanager.memory.jvm-metaspace.size": "256m",
    "taskmanager.memory.jvm-overhead.min": "192m",
    "taskmanager.memory.jvm-overhead.max": "192m",
}


PATIENCE_SECONDS = 300


def until(ask, seconds=PATIENCE_SECONDS):
    """The first answer that is true."""
    deadline = time.monotonic() + seconds
    while not (answer := ask()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return answer


class Cluster:
    """It runs one job at a time, whose id is `job`."""

    def __init__(self, jars, directory, stack):
        self.jars, self.directory, self._stack, port = jars, directory, stack, free_port()
        settings = _MEMORY | {
            "jobmanager.rpc.address": "127.0.0.1",
            "jobmanager.rpc.port": free_port(),
            "rest.address": "127.0.0.1",
            "rest.port": port,
            "taskmanager.host": "127.0.0.1",
            "taskmanager.numberOfTaskSlots": 3,
            "taskmanager.load-balance.mode": "SLOTS",
            "metrics.fetcher.update-interval": "1s",
            "heartbeat.interval": "2s",
            "pekko.ask.timeout": "60s",
            "state.checkpoints.dir": f"file://{directory}/checkpoints",
        }
        (directory / "config.yaml").write_text("".join(f"{name}: {one}\n" for name, one in settings.items()))
        manager = self._command("entrypoint.StandaloneSessionClusterEntrypoint")
        self._workers, self.job = [self._start_worker(number) for number in range(2)], None
        self.rest = stack.enter_context(serving(manager, port, directory / "jobmanager.log"))
        self.endpoint = stack.enter_context(flink_job_server(jars, directory, self.rest))
        until(lambda: self.ask("overview")["taskmanagers"] == 2)

    def _command(self, main):
        return java(
            self.jars, self.directory, f"org.apache.flink.runtime.{main}", "--configDir", self.directory
        )

    def _start_worker(self, number):
        log = self._stack.enter_context((self.directory / f"taskmanager-{number}.log").open("wb"))
        command = self._command("taskexecutor.TaskManagerRunner")
        worker = self._stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        self._stack.callback(worker.kill)
        return worker

    def ask(self, path, body=None, method=None):
        """Flink's REST interface."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.rest}/{path}", data, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
            return json.load(answer)

    def submit(self, build, parallelism, savepoint=None, patience=PATIENCE_SECONDS):
        """Run the pipeline that `build` makes of Beam's flags, and wait for its first checkpoint."""
        flags = [
            f"--job_endpoint={self.endpoint}",
            "--environment_type=LOOPBACK",
            f"--parallelism={parallelism}",
        ]
        flags += ["--max_parallelism=12", "--checkpointing_interval=3000", "--execution_retry_delay=1000"]
        # One killed TaskManager can use two restarts.
        flags += ["--number_of_execution_retries=3", *[f"--savepoint_path={savepoint}"] * bool(savepoint)]
        before = {job["id"] for job in self.ask("jobs")["jobs"]}
        self._result = build(flags).run()

        def submitted():
            assert self._result.state != "FAILED", (self.directory / "flink.log").read_text()[-5000:]
            return {job["id"] for job in self.ask("jobs")["jobs"]} - before

        (self.job,) = until(submitted)
        self.wait_for_checkpoint(patience)

    def run_to_end(self, build, parallelism):
        """Run a bounded job. Returns Flink's metrics of each of its steps, for each TaskManager."""
        # With LOOPBACK, a worker that one TaskManager stops between stages can break the other's.
        boot = self.directory / "worker"
        boot.write_text(
            f'#!/bin/sh\nexec "{sys.executable}" "{Path(__file__).with_name("worker.py")}" "$@"\n'
        )
        boot.chmod(0o755)
        flags = [
            f"--job_endpoint={self.endpoint}",
            f"--parallelism={parallelism}",
            "--environment_type=PROCESS",
        ]
        flags.append(f"--environment_options=process_command={boot}")
        before = {job["id"] for job in self.ask("jobs")["jobs"]}
        assert build(flags).run().wait_until_finish() == "DONE"
        (self.job,) = {job["id"] for job in self.ask("jobs")["jobs"]} - before
        handled = defaultdict(dict)
        for number, step in enumerate(self.ask(f"jobs/{self.job}")["vertices"]):
            for worker in self.ask(f"jobs/{self.job}/vertices/{step['id']}/taskmanagers")["taskmanagers"]:
                handled[worker["taskmanager-id"]][f"{number} {step['name']}"] = worker["metrics"]
        return handled

    def is_running(self):
        return self.ask(f"jobs/{self.job}")["state"] not in ("FAILED", "CANCELED", "FINISHED")

    def wait_for_checkpoint(self, patience=PATIENCE_SECONDS):
        def completed():
            assert self.is_running(), self.ask(f"jobs/{self.job}/exceptions")["root-exception"][:5000]
            starting = self.ask(f"jobs/{self.job}")["state"] == "INITIALIZING"
            return 0 if starting else self.ask(f"jobs/{self.job}/checkpoints")["counts"]["completed"]

        before = completed()
        until(lambda: completed() > before, patience)

    def stop(self):
        """What `flink stop` does. Returns the savepoint."""
        return self._savepoint("stop", {"drain": False, "targetDirectory": f"file://{self.directory}/saved"})

    def save_and_cancel(self):
        return self._savepoint(
            "savepoints", {"cancel-job": True, "target-directory": f"file://{self.directory}/saved"}
        )

    def _savepoint(self, path, body):
        request = self.ask(f"jobs/{self.job}/{path}", body)["request-id"]
        outcome = until(lambda: self.ask(f"jobs/{self.job}/savepoints/{request}").get("operation"))
        assert "location" in outcome, outcome
        until(lambda: not self.is_running())
        return Path(outcome["location"].removeprefix("file:"))

    def cancel(self):
        if self.job and self.is_running():
            self.ask(f"jobs/{self.job}", method="PATCH")
            until(lambda: not self.is_running())

    def replace_worker(self):
        """Kill a TaskManager, and start another."""
        self._workers.pop(0).kill()
        self._workers.append(self._start_worker(time.time_ns()))


@contextmanager
def standalone(jars, directory):
    with ExitStack() as stack:
        yield Cluster(jars, directory, stack)
