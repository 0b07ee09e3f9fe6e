"""A standalone Flink: a JobManager, two TaskManagers and Beam's job server, each in a process of its own."""

import json
import subprocess
import time
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.portable.servers import flink_job_server, free_port, java, serving

UPGRADE = Path(__file__).parents[2] / "scripts/flink/UpgradeSavepoint.java"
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


def until(ask, seconds=300):
    """The first answer that is true."""
    deadline = time.monotonic() + seconds
    while not (answer := ask()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return answer


class Cluster:
    """It runs one job at a time, whose id is `job`."""

    def __init__(self, jars, directory, stack):
        self._jars, self._directory, self._stack, port = jars, directory, stack, free_port()
        settings = _MEMORY | {
            "jobmanager.rpc.address": "127.0.0.1",
            "jobmanager.rpc.port": free_port(),
            "rest.address": "127.0.0.1",
            "rest.port": port,
            "taskmanager.host": "127.0.0.1",
            "taskmanager.numberOfTaskSlots": 3,
            "taskmanager.load-balance.mode": "SLOTS",
            "heartbeat.interval": "2s",
            "pekko.ask.timeout": "60s",
            "state.checkpoints.dir": f"file://{directory}/checkpoints",
        }
        (directory / "config.yaml").write_text("".join(f"{name}: {one}\n" for name, one in settings.items()))
        manager = self._command("entrypoint.StandaloneSessionClusterEntrypoint")
        self._workers, self.job = [self._start_worker(number) for number in range(2)], None
        self._rest = stack.enter_context(serving(manager, port, directory / "jobmanager.log"))
        self._endpoint = stack.enter_context(flink_job_server(jars, directory, self._rest))
        until(lambda: self.ask("overview")["taskmanagers"] == 2)

    def _command(self, main):
        return java(
            self._jars, self._directory, f"org.apache.flink.runtime.{main}", "--configDir", self._directory
        )

    def _start_worker(self, number):
        log = self._stack.enter_context((self._directory / f"taskmanager-{number}.log").open("wb"))
        command = self._command("taskexecutor.TaskManagerRunner")
        worker = self._stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        self._stack.callback(worker.kill)
        return worker

    def ask(self, path, body=None, method=None):
        """Flink's REST interface."""
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self._rest}/{path}", data, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as answer:
            return json.load(answer)

    def submit(self, build, parallelism, savepoint=None):
        """Run the pipeline that `build` makes of Beam's flags, and wait for its first checkpoint."""
        flags = [
            f"--job_endpoint={self._endpoint}",
            "--environment_type=LOOPBACK",
            f"--parallelism={parallelism}",
        ]
        flags += ["--max_parallelism=12", "--checkpointing_interval=3000", "--execution_retry_delay=1000"]
        # One killed TaskManager can use two restarts.
        flags += ["--number_of_execution_retries=3", *[f"--savepoint_path={savepoint}"] * bool(savepoint)]
        before = {job["id"] for job in self.ask("jobs")["jobs"]}
        self._result = build(flags).run()

        def submitted():
            assert self._result.state != "FAILED", (self._directory / "flink.log").read_text()[-5000:]
            return {job["id"] for job in self.ask("jobs")["jobs"]} - before

        (self.job,) = until(submitted)
        self.wait_for_checkpoint()

    def is_running(self):
        return self.ask(f"jobs/{self.job}")["state"] not in ("FAILED", "CANCELED", "FINISHED")

    def wait_for_checkpoint(self):
        def completed():
            assert self.is_running(), self.ask(f"jobs/{self.job}/exceptions")["root-exception"][:5000]
            starting = self.ask(f"jobs/{self.job}")["state"] == "INITIALIZING"
            return 0 if starting else self.ask(f"jobs/{self.job}/checkpoints")["counts"]["completed"]

        before = completed()
        until(lambda: completed() > before)

    def stop(self):
        """What `flink stop` does. Returns the savepoint."""
        return self._savepoint("stop", {"drain": False, "targetDirectory": f"file://{self._directory}/saved"})

    def save_and_cancel(self):
        return self._savepoint(
            "savepoints", {"cancel-job": True, "target-directory": f"file://{self._directory}/saved"}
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

    def upgraded(self, savepoint, *labels):
        """The documented step for a savepoint of an earlier release. Returns the flags to resume with."""
        command = ["java", "-cp", f"{self._jars}/*", UPGRADE, savepoint, *labels]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()


@contextmanager
def standalone(jars, directory):
    with ExitStack() as stack:
        yield Cluster(jars, directory, stack)
