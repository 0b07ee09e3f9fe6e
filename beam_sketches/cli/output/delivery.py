"""Delivering a run's results: its files, and standard output."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from typing import NamedTuple

from beam_sketches.cli.answers import Questions, Result
from beam_sketches.cli.messages import ProgressBar, inform, say, silence_output
from beam_sketches.cli.output import page, plain, tables
from beam_sketches.cli.output.amounts import InUnits
from beam_sketches.cli.output.figures import Figures
from beam_sketches.cli.results import Results, ShelvedResults
from beam_sketches.cli.running.erasures.requests import Receipt
from beam_sketches.cli.text_files import json_line, write_csv
from beam_sketches.formats import storage
from beam_sketches.model.notices import listening
from beam_sketches.store.files import save
from beam_sketches.store.records import SavedFile

_LINES_AT_ONCE = 1000
#: More results than this go only to the file of --output.
_MOST_ALSO_PRINTED = 1000


class Findings(NamedTuple):
    """All that a run has to deliver. `names` are those of its files."""

    results: Results | ShelvedResults
    sketches: SavedFile
    names: Sequence[str]
    receipts: Sequence[Receipt]

    @property
    def shown(self) -> Iterable[Result]:
        """The results in the values' own terms."""
        counting = self.sketches.description.counting
        return InUnits(self.results, counting) if counting.unit else self.results


def _json_lines(results: Iterable[Result]) -> Iterator[str]:
    for result in results:
        ProgressBar.advance()
        yield json_line(result)


def _print(lines: Iterator[str], results: int) -> None:
    """On a terminal the bar makes way for the first line. Elsewhere it stays until the last."""
    with ProgressBar(results, "working out the results"):
        first = list(islice(lines, 1 if sys.stdout.isatty() else 0))
        while not first and (some := list(islice(lines, _LINES_AT_ONCE))):
            print("\n".join(some))
    for line in chain(first, lines):
        print(line)
    sys.stdout.flush()


def deliver(findings: Findings, options: Namespace, printing: bool = True) -> Figures:
    """The sketches are saved last, so that a run that fails can be repeated without counting twice.

    The receipt is written before that, but appears only once they are saved.
    """
    questions, results, names = Questions.of(options), findings.shown, findings.names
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
    figures = Figures(results, findings.sketches.description)
    if options.output:
        figures.write(options.output)
        if len(findings.results) > _MOST_ALSO_PRINTED and not options.json:
            printing, remarks = False, tables.remarks(results)
            inform(
                "; ".join([f"note: the {len(findings.results):,} results are in {options.output}", *remarks])
            )
    try:
        if printing:
            _print(
                _json_lines(results) if options.json else plain.render(results, questions),
                len(findings.results),
            )
    except BrokenPipeError:  # as with `| head`, which is no reason to lose the run
        if not (options.save or options.receipt):
            raise
        silence_output()
    with ExitStack() as stack:
        if options.receipt:
            first = 0 if len({receipt.file for receipt in findings.receipts}) > 1 else 1
            file = stack.enter_context(storage.replacing(options.receipt))
            write_csv(file, Receipt._fields[first:], (receipt[first:] for receipt in findings.receipts))
            file.flush()
        if options.save:
            with listening(lambda remark: say(f"warning: {remark.text}")):
                save(options.save, findings.sketches)
    return figures
