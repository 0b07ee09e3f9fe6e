"""Runs the examples of the docs and the docstrings, each page in a directory of its own."""

import doctest
import os
import re
import shlex
import socket
import sys
import textwrap
from pathlib import Path

import pytest

import beam_sketches as bs
from beam_sketches.transforms.options import SharedOptions
from tests import reference
from tests.pages import FENCE, blocks, run_page

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_RUN = ("python", "sh")
_ALIASES = ("py", "python3", "bash", "shell", "zsh")

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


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


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(block.language in _RUN for block in blocks(page))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, workplace, look_ups):
    run_page(page)
    assert look_ups == []


@pytest.mark.parametrize(
    ("language", "code"),
    [
        ("sh", "false | cat\ntrue"),
        ("python", "assert 1 == 2"),
        ("python", "print(1)"),
        ("sh", "echo 1\n```\n\n```text\n2"),
    ],
)
def test_a_broken_example_fails(tmp_path, workplace, language, code):
    page = tmp_path / "page.md"
    page.write_text(
        f"1. A step:\n\n{textwrap.indent(f'```{language}{os.linesep}{code}{os.linesep}```', '   ')}\n"
    )
    with pytest.raises(AssertionError):
        run_page(page)


@every_page
def test_no_example_escapes_under_another_name(page):
    aliases = _ALIASES if page == reference.PAGE else (*_ALIASES, "pycon", "text", "json")
    assert [block.line for block in blocks(page) if block.language in aliases] == []


@every_page
def test_links_lead_to_files_and_headings(page):
    def prose(path):
        return FENCE.sub("", path.read_text(encoding="utf-8"))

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


@pytest.mark.parametrize("name", reference.PUBLIC)
def test_a_docstring_explains_every_argument(name):
    _, arguments, _ = reference.parts(reference.PUBLIC[name])
    explained = {one for names in arguments for one in names.split(", ")}
    wanted = {one.name for one in reference.parameters(reference.PUBLIC[name])}
    if name == "transforms.BuildSketch":
        wanted = wanted - {"options"} | SharedOptions.__annotations__.keys()
    assert explained == wanted


@pytest.mark.long
@pytest.mark.parametrize("name", reference.PUBLIC)
def test_a_docstring_has_an_example_that_prints_what_it_shows(name, workplace, look_ups):
    exec(blocks(reference.PAGE)[0].code, names := {})
    example = doctest.DocTestParser().get_doctest(
        reference.parts(reference.PUBLIC[name])[2], names, name, name, 0
    )
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed and not look_ups


def test_the_changelog_begins_with_this_release():
    assert (
        re.search(r"^## (\S+)", (ROOT / "docs/changelog.md").read_text(encoding="utf-8"), re.M)[1]
        == bs.__version__
    )
