"""Runs the `python` and `sh` blocks of a page of Markdown, and checks what they print."""

import io
import re
import subprocess
import textwrap
from contextlib import redirect_stdout
from typing import NamedTuple

FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    """A fenced block. `output` is the `text` block that directly follows one which is run."""

    language: str
    code: str
    line: int
    output: str | None = None


def blocks(page):
    text, found, end = page.read_text(encoding="utf-8"), [], 0
    for fence in FENCE.finditer(text):
        code, follows = textwrap.dedent(fence[3]), found and not text[end : fence.start()].strip()
        if fence[2] == "text" and follows and found[-1].language in ("python", "sh"):
            found[-1] = found[-1]._replace(output=code)
        else:
            found.append(Block(fence[2], code, text.count("\n", 0, fence.start(3)) + 1))
        end = fence.end()
    return found


def printed(page, python=None, environment=None):
    """Each block that is run, with what it prints. Python runs in this process, unless `python` names one."""
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if block.language == "python" and not python:
            with redirect_stdout(io.StringIO()) as output:
                exec(compile("\n" * (block.line - 1) + block.code, str(page), "exec"), namespace)
            yield block, output.getvalue()
        elif block.language in ("python", "sh"):
            shell = ["bash", "-e", "-o", "pipefail"] if block.language == "sh" else [python]
            done = subprocess.run(
                [*shell, "-c", block.code],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{page.name}, line {block.line}:\n{done.stdout}{done.stderr}"
            yield block, done.stdout


def run_page(page, python=None, environment=None):
    """A page may leave out what a shell prints, but not what Python does."""
    for block, output in printed(page, python, environment):
        if block.language == "python" or block.output is not None:
            # Beam prints a PCollection's elements in any order.
            lines = sorted if "beam.Pipeline" in block.code else list
            shown = (block.output or "").splitlines()
            assert lines(output.splitlines()) == lines(shown), f"{page.name}, line {block.line}:\n{output}"
