"""Runs the titled blocks of docs/deploying.md against the test cluster, in the shell that they describe."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.portable.servers import java

ROOT = Path(__file__).parents[2]
STEPS = dict(
    re.findall(r'^```console title="(.+)"\n((?s:.*?))^```', (ROOT / "docs/deploying.md").read_text(), re.M)
)


class Runbook:
    """`variables` are those that the page asks its reader to set."""

    def __init__(self, cluster, directory):
        self._directory = directory
        # Maven has no distribution of Flink, but it has the class behind the `flink` command.
        client = java(cluster.jars, directory, "org.apache.flink.client.cli.CliFrontend")
        for name, command in ("flink", client), ("python", [sys.executable]):
            (directory / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
            (directory / name).chmod(0o755)
        self.variables = {
            "PATH": f"{directory}{os.pathsep}{os.environ['PATH']}",
            "FLINK_CONF_DIR": str(cluster.directory),
            "FLINK_JARS": cluster.jars,
            "FLINK": cluster.rest,
            "SAVEPOINTS": f"file://{directory}/saved",
        }

    def _start(self, title, **options):
        shell = ["bash", "-euo", "pipefail", "-c", STEPS[title]]
        return subprocess.Popen(shell, cwd=ROOT, env=os.environ | self.variables, text=True, **options)

    def run(self, title):
        """What the step prints."""
        step = self._start(title, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, errors = step.communicate()
        assert step.returncode == 0, out + errors
        return out

    @contextmanager
    def running(self, title):
        """A step that submits a job. Here its process stays, since it is also the job's Python worker."""
        with (self._directory / "job.log").open("a") as log:
            step = self._start(title, stdout=log, stderr=log, start_new_session=True)
            try:
                yield lambda: step.poll() is None
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(step.pid, signal.SIGKILL)
                step.wait()
