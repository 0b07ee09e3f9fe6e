"""A real PostgreSQL, and Debezium's connector writing its changes to a file."""

import json
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.portable.servers import free_port, installed, java, serving

# PostgreSQL refuses to run as root, which everybody is in the tests' own network.
_AS_A_USER = ["unshare", "--user", "--map-user=1000"]
_CAPTURE = Path(__file__).parents[2] / "scripts" / "debezium" / "Capture.java"


@contextmanager
def postgres(directory):
    """A new server, while it runs."""
    port, data = free_port(), directory / "data"
    subprocess.run(
        [*_AS_A_USER, "initdb", "-U", "postgres", "-E", "UTF8", "--no-sync", data],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    settings = ["--wal_level=logical", "--fsync=off", "--unix_socket_directories=", f"--port={port}"]
    with serving([*_AS_A_USER, "postgres", "-D", data, *settings], port, directory / "postgres.log"):
        while subprocess.run(["pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]).returncode == 1:
            time.sleep(0.1)
        yield Database(port, directory)


class Database:
    def __init__(self, port, directory):
        self._port, self._directory, self._marks = port, directory, 0
        self.run("CREATE TABLE marks (mark text PRIMARY KEY)")

    def run(self, script):
        """What the statements print."""
        psql = [
            "psql",
            "-qtAX",
            "-v",
            "ON_ERROR_STOP=1",
            "-h",
            "127.0.0.1",
            "-p",
            str(self._port),
            "-U",
            "postgres",
        ]
        return subprocess.run(psql, input=script, text=True, check=True, stdout=subprocess.PIPE).stdout

    def rows(self, query):
        return json.loads(self.run(f"SELECT coalesce(json_agg(found), '[]') FROM ({query}) found"))

    @contextmanager
    def capturing(self, feed, **more):
        """Adds to the file `feed` all changes up to the end of the block. The connector is then killed.

        The next capture into that file goes on from the last offset that was saved.
        """
        settings = {
            "name": feed.stem,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": self._port,
            "database.user": "postgres",
            "database.dbname": "postgres",
            "slot.name": feed.stem,
            "topic.prefix": "shop",
            "skipped.operations": "none",
            "offset.storage.file.filename": feed.with_suffix(".offsets"),
            "offset.flush.interval.ms": 0,
        } | {name.replace("_", "."): value for name, value in more.items()}
        jars, log = installed("DEBEZIUM_JARS", "test-debezium"), feed.with_suffix(".log")
        command = java(
            jars, self._directory, _CAPTURE, *(f"{name}={value}" for name, value in settings.items())
        )
        with (
            feed.open("ab") as out,
            log.open("ab") as errors,
            subprocess.Popen(command, stdout=out, stderr=errors) as connector,
        ):
            self._capture = feed, connector, log
            try:
                self.catch_up()
                yield
                self.catch_up()
            finally:
                connector.kill()

    def catch_up(self):
        """Wait until the feed ends with a new mark as a change, which a snapshot's row is not."""
        (feed, connector, log), deadline = self._capture, time.monotonic() + 180
        while True:
            self._marks += 1
            self.run(f"INSERT INTO marks VALUES ('{(mark := f'mark {self._marks}.')}')")
            time.sleep(1.5)
            if any(mark in line and '"op":"c"' in line for line in feed.read_text().splitlines()[-3:]):
                return
            assert connector.poll() is None and time.monotonic() < deadline, log.read_text()[-5000:]
