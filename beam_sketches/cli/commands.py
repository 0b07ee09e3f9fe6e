"""Each command, from its parsed flags. A job is loaded only when it runs, which keeps the others quick."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from beam_sketches.cli import demo, size
from beam_sketches.cli.terminal import Terminal, explaining_compilation
from beam_sketches.formats.sources import STANDARD_INPUT
from beam_sketches.jobs.spec import QuerySpec, ReportSpec, SampleSpec, Spec
from beam_sketches.model.errors import UsageError

SpecT = TypeVar("SpecT", bound=Spec)


def _spec(kind: type[SpecT], options: Namespace, **others: Any) -> SpecT:
    """The spec whose fields have the values of the flags of the same names, or else those of `others`."""
    values = {field.name: getattr(options, field.name, None) for field in fields(kind)}
    given = {name: value for name, value in values.items() if value is not None}
    return kind(**given | others)


def _run(job: Callable[[SpecT, Terminal], object], spec: SpecT, as_json: bool) -> None:
    terminal = Terminal(spec, as_json)
    with explaining_compilation(terminal.say):
        job(spec, terminal)


def _report(options: Namespace) -> None:
    from beam_sketches.jobs.report.run import report

    files = options.files
    if not files:
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError(f"{options.command} needs a FILE, or events on standard input")
        files = [STANDARD_INPUT]
    kind = SampleSpec if options.command == "sample" else ReportSpec
    # The tables say how many rows were bad. In JSON that is one field among many.
    spec = _spec(kind, options, files=files, warn_of_bad_rows=options.json)
    _run(report, spec, options.json)


def _query(options: Namespace) -> None:
    from beam_sketches.jobs.query import query

    _run(query, _spec(QuerySpec, options), options.json)


COMMANDS = {"report": _report, "sample": _report, "query": _query, "size": size.run, "demo": demo.run}
