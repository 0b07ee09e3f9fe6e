"""One of Debezium's real connectors, writing a database's changes to a file."""

import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from tests.portable.servers import installed, java

_CAPTURE = Path(__file__).parents[2] / "scripts" / "debezium" / "Capture.java"


class Captured:
    """A database. Each kind gives its connector's `settings`, and can `write_mark` in a table of its own."""

    def __init__(self, directory):
        self._directory, self._marks = directory, 0

    @contextmanager
    def capturing(self, feed, **more):
        """Adds to the file `feed` all changes up to the end of the block. The connector is then killed.

        The next capture into that file goes on from the last offset that was saved.
        """
        settings = {
            "name": feed.stem,
            "topic.prefix": "shop",
            "skipped.operations": "none",
            "offset.storage.file.filename": feed.with_suffix(".offsets"),
            "offset.flush.interval.ms": 0,
        }
        settings |= self.settings(feed) | {name.replace("_", "."): value for name, value in more.items()}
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
            self.write_mark(mark := f"mark {self._marks}.")
            time.sleep(1.5)
            if any(mark in line and '"op":"c"' in line for line in feed.read_text().splitlines()[-3:]):
                return
            assert connector.poll() is None and time.monotonic() < deadline, log.read_text()[-5000:]
