"""Each way to install gives a command that works outside the checkout. These tests use the package index."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import beam_sketches as bs
from tests.pages import run_page

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
EVENTS = "op,item\ninsert,a\ninsert,a\ninsert,b\ninsert,c\nforget,b\n"
_OURS = ("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")


def run(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in _OURS} | variables
    done = subprocess.run([*map(str, command)], cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree as a repository of its own, so that no build touches the checkout."""
    copy = tmp_path_factory.mktemp("source")
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout
    for name in filter(lambda name: (ROOT / name).is_file(), names.split("\0")):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    run("git", *identity, "commit", "-m", "Snapshot", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def targets(source):
    run(sys.executable, "-m", "build", cwd=source)
    (wheel,) = source.glob("dist/*.whl")  # which is built from the sdist
    return {"wheel": wheel, "git": f"git+{source.as_uri()}"}


@pytest.fixture
def install(tmp_path, targets):
    def install(kind):
        run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
        run(tmp_path / "venv/bin/pip", "install", "--no-compile", targets[kind], cwd=tmp_path)
        (tmp_path / "events.csv").write_text(EVENTS)
        return tmp_path / "venv"

    yield install
    if (tmp_path / "venv").exists():
        run("chmod", "-R", "u+w", "venv", cwd=tmp_path)
        shutil.rmtree(tmp_path / "venv")


def report(venv, *prefix, **variables):
    """Runs the main job, checks its answer, and returns what it said on standard error."""
    arguments = ["report", "events.csv", "--item", "item", "--op", "op", "--json", "--html", "report.html"]
    done = run(*prefix, venv / "bin/beam-sketches", *arguments, cwd=venv.parent, **variables)
    result = json.loads(done.stdout)
    assert (result["distinct"]["value"], result["moments"]["2"]["value"], result["top"][0]["item"]) == (
        2,
        5,
        "a",
    )
    assert "<svg" in (venv.parent / "report.html").read_text()
    return done.stderr


def test_the_wheel_holds_the_whole_package_and_nothing_else(source, targets):
    package = set(run("git", "ls-files", "beam_sketches", cwd=source).stdout.split())
    names = zipfile.ZipFile(targets["wheel"]).namelist()
    assert {name for name in names if ".dist-info/" not in name} == package
    assert "beam_sketches/py.typed" in package
    assert any(name.endswith("/LICENSE") for name in names)
    assert targets["wheel"].name == f"beam_sketches-{bs.__version__}-py3-none-any.whl"


def test_an_install_from_git_runs_the_main_job_and_compiles_once(install):
    venv = install("git")
    (notice,) = report(venv).splitlines()
    assert "compiling" in notice
    assert report(venv) == ""


def test_the_wheel_runs_from_a_read_only_install_and_so_does_the_tutorial(install, tmp_path, monkeypatch):
    venv = install("wheel")
    run(venv / "bin/pip", "check", cwd=tmp_path)
    run("chmod", "-R", "a-w", venv, cwd=tmp_path)
    # Root writes anywhere, unless it gives up that right.
    bound = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] if os.geteuid() == 0 else []
    assert subprocess.run([*bound, "touch", venv / "probe"], capture_output=True).returncode != 0

    assert "NUMBA_CACHE_DIR" in report(venv, *bound, HOME=str(venv))
    home = tmp_path / "home"
    home.mkdir()
    assert "later runs reuse" in report(venv, *bound, HOME=str(home))
    assert report(venv, *bound, HOME=str(home)) == ""

    # The tutorial has nothing but the wheel and the usual shell tools.
    (tmp_path / "tutorial").mkdir()
    monkeypatch.chdir(tmp_path / "tutorial")
    environment = {"PATH": f"{venv}/bin{os.pathsep}{os.defpath}", "HOME": str(home)}
    run_page(ROOT / "docs/tutorial.md", "python", environment)
