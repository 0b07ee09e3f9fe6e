"""Starting and stopping the Java servers of the tests."""

import os
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

# Flink's serializers reach into these, which Java 17 closes by default.
OPENS = [
    f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in ("lang", "util", "nio", "util.concurrent")
]


#: A savepoint holds the broker's address, and the tests have a network of their own.
KAFKA_PORT, PARTITIONS = 19092, 3


def installed(variable, target):
    if variable not in os.environ:
        pytest.fail(f"{variable} is not set; run these tests with `make {target}`")
    return os.environ[variable]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def java(jars, directory, main, *arguments):
    options = [*OPENS, "-Xmx3g", "-XX:TieredStopAtLevel=1", f"-Djava.io.tmpdir={directory}"]
    return ["java", *options, "-cp", f"{jars}/*", main, *map(str, arguments)]


@contextmanager
def serving(command, port, log):
    """The endpoint of a server, while it runs."""
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as server:
        try:
            deadline = time.monotonic() + 120
            while not listens(port):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield f"127.0.0.1:{port}"
        finally:
            server.kill()


def flink_job_server(jars, directory, master="[local]"):
    """By default it runs each job on a Flink cluster inside its own process."""
    port = free_port()
    command = java(
        *(jars, directory, "org.apache.beam.runners.flink.FlinkJobServerDriver"),
        *(f"--flink-master={master}", "--job-host=127.0.0.1", f"--job-port={port}"),
        *("--artifact-port=0", "--expansion-port=0", f"--artifacts-dir={directory}/artifacts"),
    )
    return serving(command, port, Path(directory, "flink.log"))


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
