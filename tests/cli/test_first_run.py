"""The helper process that compiles beside the first `report`."""

import sys

import pytest

from beam_sketches.jobs.report import first_run
from tests.cli.conftest import counts


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, which only the helper writes to: this process has chosen its own already."""
    folder = tmp_path / "cache"
    folder.mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))
    monkeypatch.setattr(first_run, "cache_directory", lambda: next(folder.iterdir(), folder))
    monkeypatch.setattr(first_run.os, "cpu_count", lambda: 2)
    return folder


@pytest.mark.long
def test_the_helper_compiles_the_summarys_loops_once(cli, cache, monkeypatch, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit('the helper imported from the working folder')")
    first = cli("report events.csv --json").result
    compiled = {path.name.split("-")[0] for path in cache.glob("*/summary_*/*.nbi")}
    assert {"loop.apply", "thinning._lower_rows"} <= compiled
    monkeypatch.setattr(first_run.subprocess, "Popen", lambda *_, **__: pytest.fail("it ran again"))
    assert cli("report events.csv --json").result == first


@pytest.mark.parametrize("python", ["false", "no-such-program"])
def test_a_helper_that_fails_changes_no_result(cli, cache, monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    assert counts(cli("report events.csv --json").result) == {"a": 5, "c": 2, "007": 1}
    assert not any(cache.iterdir())
