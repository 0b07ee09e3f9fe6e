"""Runs the `python` and `sh` blocks of the README and the docs, each page in a directory of its own."""

import os
import re
import shlex
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from tests import reference

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
_RUN = ("python", "sh")
_ALIASES = ("py", "python3", "pycon", "bash", "shell", "zsh")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """Each fenced block's language, code and first line."""
    text = page.read_text(encoding="utf-8")
    return [
        (found[2], textwrap.dedent(found[3]), text.count("\n", 0, found.start(3)) + 1)
        for found in _FENCE.finditer(text)
    ]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """An empty directory, but for the example pipelines, in which the commands are this checkout's."""
    commands, directory = tmp_path / "bin", tmp_path / "work"
    commands.mkdir()
    directory.mkdir()
    for name, arguments in {"beam-sketches": "-m beam_sketches", "python": "", "python3": ""}.items():
        (commands / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"\n')
        (commands / name).chmod(0o755)
    (directory / "pipelines").symlink_to(ROOT / "pipelines")
    monkeypatch.setenv("PATH", str(commands), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.chdir(directory)


@pytest.fixture
def look_ups(monkeypatch):
    """The hosts that Python code asked for, and was denied. Beam's default runner asks, to fetch Prism."""
    hosts, resolve = [], socket.getaddrinfo

    def deny(host, *rest, **options):
        if host in (None, "localhost", "127.0.0.1", "::1"):
            return resolve(host, *rest, **options)
        hosts.append(host)
        raise OSError(f"the docs may not reach {host}")

    monkeypatch.setattr(socket, "getaddrinfo", deny)
    return hosts


def run_page(page):
    namespace = {"__name__": "__main__"}
    for language, code, line in blocks(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, str(page), "exec"), namespace)
        elif language == "sh":
            shell = ["bash", "-e", "-o", "pipefail", "-c", code]
            done = subprocess.run(shell, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            assert done.returncode == 0, f"{page.name}, line {line}:\n{code}\n{done.stdout}{done.stderr}"


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(block[0] in _RUN for block in blocks(page))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, workplace, look_ups):
    run_page(page)
    assert look_ups == []


@pytest.mark.parametrize(("language", "code"), [("sh", "false | cat\ntrue"), ("python", "assert 1 == 2")])
def test_a_broken_example_fails(tmp_path, workplace, language, code):
    page = tmp_path / "page.md"
    page.write_text(
        f"1. A step:\n\n{textwrap.indent(f'```{language}{os.linesep}{code}{os.linesep}```', '   ')}\n"
    )
    with pytest.raises(AssertionError):
        run_page(page)


@every_page
def test_no_example_escapes_under_another_name(page):
    assert [line for language, _, line in blocks(page) if language in _ALIASES] == []


@every_page
def test_links_lead_to_files_and_headings(page):
    def prose(path):
        return _FENCE.sub("", path.read_text(encoding="utf-8"))

    for target, anchor in re.findall(
        r"\]\((?![a-z]+:)([^)#\s]*)#?([^)\s]*)", re.sub(r"`[^`\n]*`", "", prose(page))
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (
                target
            )


def test_the_reference_is_that_of_the_code():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run python -m tests.reference"
