"""A real PostgreSQL."""

import json
import subprocess
import time
from contextlib import contextmanager

from tests.portable.capture import Captured
from tests.portable.servers import free_port, serving

# PostgreSQL refuses to run as root, which everybody is in the tests' own network.
_AS_A_USER = ["unshare", "--user", "--map-user=1000"]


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


class Database(Captured):
    def __init__(self, port, directory):
        super().__init__(directory)
        self._port = port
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

    def settings(self, feed):
        return {
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": self._port,
            "database.user": "postgres",
            "database.dbname": "postgres",
            "slot.name": feed.stem,
        }

    def write_mark(self, mark):
        self.run(f"INSERT INTO marks VALUES ('{mark}')")
