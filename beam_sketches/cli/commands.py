"""Each command, from its parsed flags. A job is loaded only when it runs, which keeps the others quick."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from beam_sketches.cli import demo, describing, size
from beam_sketches.cli.terminal import ResultTerminal, Terminal, explaining_compilation
from beam_sketches.formats.sources import STANDARD_INPUT
from beam_sketches.jobs.spec import DescribeSpec, EraseSpec, JobSpec, QuerySpec, ReportSpec, SampleSpec
from beam_sketches.model.errors import UsageError
from beam_sketches.results.text_files import json_line

SpecT = TypeVar("SpecT", bound=JobSpec)


def _spec(kind: type[SpecT], options: Namespace, **others: Any) -> SpecT:
    """The spec whose fields have the values of the flags of the same names, or else those of `others`."""
    values = {field.name: getattr(options, field.name, None) for field in fields(kind)}
    given = {name: value for name, value in values.items() if value is not None}
    return kind(**given | others)


def _run(job: Callable[[SpecT, Terminal], object], spec: SpecT, terminal: Terminal) -> None:
    """A job that has saved its sketches has succeeded, since a scheduler would run it again if it failed."""
    try:
        with explaining_compilation(terminal.say):
            job(spec, terminal)
    except (KeyboardInterrupt, SystemExit, OSError) as error:
        if not terminal.has_saved:
            raise
        cause = error if isinstance(error, OSError) else "it was interrupted"
        terminal.say(f"warning: the sketches are saved, but the job did not finish: {cause}")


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
    _run(report, spec, ResultTerminal(spec, options.json))


def _query(options: Namespace) -> None:
    from beam_sketches.jobs.query import query

    spec = _spec(QuerySpec, options)
    _run(query, spec, ResultTerminal(spec, options.json))


def _erase(options: Namespace) -> None:
    from beam_sketches.jobs.erase import erase

    _run(erase, _spec(EraseSpec, options), Terminal())


def _describe(options: Namespace) -> None:
    from beam_sketches.jobs.describe import describe

    for number, found in enumerate(describe(_spec(DescribeSpec, options), Terminal())):
        if options.json:
            print(json_line(found))
            continue
        if number > 0:
            print()
        print("\n".join(describing.as_text(found)))


COMMANDS = {
    "report": _report,
    "sample": _report,
    "query": _query,
    "erase": _erase,
    "describe": _describe,
    "size": size.run,
    "demo": demo.run,
}
