"""Delivering a run's results: the page, the saved sketches and standard output."""

import csv
import io
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from beam_sketches.cli.answers import Questions, Result
from beam_sketches.cli.messages import ProgressBar, printable, silence_output
from beam_sketches.cli.output import page, plain
from beam_sketches.cli.results import Results
from beam_sketches.formats import storage
from beam_sketches.formats.reading import BadRow
from beam_sketches.formats.saved import SavedFile, save

_JSON = json.JSONEncoder(allow_nan=False, check_circular=False)
_LINES_AT_ONCE = 1000


def _inert(cell: str) -> str:
    """A cell that a spreadsheet shows as text, where it would run one that begins like a formula."""
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_bad_rows(path: str, rows: Iterable[BadRow]) -> None:
    """A CSV file of the rows, each with its place and its cause."""
    with storage.replacing(path) as file:
        line = io.StringIO()
        # With every cell in quotes, a spreadsheet that splits at semicolons finds no formula either.
        writer = csv.writer(line, quoting=csv.QUOTE_NONNUMERIC)
        file.write(",".join(BadRow._fields).encode() + b"\r\n")
        for row in rows:
            writer.writerow([_inert(row.file), row.row, _inert(row.cause), _inert(row.text)])
            file.write(line.getvalue().encode())
            line.seek(0)
            line.truncate()


def _finite(value: Any) -> Any:
    """JSON has no infinity, so an interval with no upper end has null there."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _json_line(result: Result) -> str:
    ProgressBar.advance()
    try:
        return _JSON.encode(result)
    except ValueError:
        return _JSON.encode(_finite(result))


def _print(lines: Iterator[str], results: int) -> None:
    """On a terminal the bar makes way for the first line. Elsewhere it stays until the last."""
    with ProgressBar(results, "working out the results"):
        first = list(islice(lines, 1 if sys.stdout.isatty() else 0))
        while not first and (some := list(islice(lines, _LINES_AT_ONCE))):
            print("\n".join(some))
    for line in chain(first, lines):
        print(line)
    sys.stdout.flush()


def deliver(
    results: list[Result] | Results, sketches: SavedFile, names: Sequence[str], options: Namespace
) -> None:
    """The sketches are saved last, so that a run that fails can be repeated without counting twice."""
    questions = Questions.of(options)
    if options.html:
        title = ", ".join(map(os.path.basename, names[:3])) + f" and {len(names) - 3:,} more" * (
            len(names) > 3
        )
        with storage.replacing(options.html) as file:
            file.write(
                page.render(results := list(results), title or "Report", questions.confidence).encode()
            )
        if not questions.histogram:
            results = [
                {key: part for key, part in result.items() if key != "histogram"} for result in results
            ]
    try:
        _print(map(_json_line, results) if options.json else plain.render(results, questions), len(results))
    except BrokenPipeError:  # as with `| head`, which is no reason to lose the run
        if not options.save:
            raise
        silence_output()
    if options.save:
        save(options.save, sketches)
