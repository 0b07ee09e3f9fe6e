"""What a job shows on the standard streams: its notices, a progress bar, and its results."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

from numba.core import event
from tqdm import tqdm

from beam_sketches.cli import text
from beam_sketches.jit import cache_directory
from beam_sketches.jobs.observer import Observer, stage
from beam_sketches.jobs.spec import Spec
from beam_sketches.model.notices import Level, Notice, inform
from beam_sketches.model.printable import printable
from beam_sketches.results import words
from beam_sketches.results.findings import Findings

#: Seconds before the progress bar appears.
DELAY = 1.0
_BAR = "{l_bar}{bar:24}| {elapsed}{postfix}"
_LINES_AT_ONCE = 1000
#: More results than this go only to the file of --output. If they are saved, a terminal gets the first few.
_MOST_ALSO_PRINTED = 1000
_FIRST_SHOWN = 20


def say(message: str) -> None:
    """Write one line for the user, apart from the results."""
    sys.stderr.write(f"beam-sketches: {printable(message)}\n")
    sys.stderr.flush()


def silence_output() -> None:
    """After its reader has gone, send standard output nowhere, or Python would complain at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Terminal(Observer):
    """Shows a job's notices and its progress. Only a terminal gets a bar."""

    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self.has_saved = False

    def notify(self, notice: Notice) -> None:
        label = "warning" if notice.level is Level.WARNING else "note"
        self.say(f"{label}: {notice.text}")

    def say(self, message: str) -> None:
        """Write a line, for which the bar makes way."""
        if self.bar is not None:
            self.bar.clear()
        say(message)

    def begin(self, doing: str, total: int) -> None:
        if sys.stderr.isatty():
            self.bar = tqdm(desc=doing, total=total, bar_format=_BAR, delay=DELAY, leave=False, miniters=0)

    def advance(self, units: int = 1) -> None:
        if self.bar is not None:
            self.bar.update(units)

    def count_results(self, count: int) -> None:
        if self.bar is not None and count > 1:
            self.bar.set_postfix_str(f"{count:,} results", refresh=False)
            self.bar.update(0)

    def end(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def saved(self) -> None:
        self.has_saved = True


class ResultTerminal(Terminal):
    """Also shows the job's results: to a person, or with `as_json` to a program."""

    def __init__(self, spec: Spec, as_json: bool) -> None:
        super().__init__()
        self._spec = spec
        self._as_json = as_json

    def show(self, findings: Findings) -> None:
        if self._spec.output and len(findings) > _MOST_ALSO_PRINTED and not self._as_json:
            where = f"the {len(findings):,} results are in {self._spec.output}"
            inform("; ".join([where, *words.footnotes(findings)]))
            return
        if (
            self._spec.save
            and len(findings) > _MOST_ALSO_PRINTED
            and not self._as_json
            and sys.stdout.isatty()
        ):
            self._print(text.as_tables(findings.first(_FIRST_SHOWN), self), _FIRST_SHOWN)
            inform(
                f"these are the first {_FIRST_SHOWN} of {len(findings):,} results; all are saved in "
                f"{self._spec.save}, which `beam-sketches query` reads"
            )
            return
        render = text.as_json if self._as_json else text.as_tables
        try:
            self._print(render(findings, self), len(findings))
        except BrokenPipeError:  # as with `| head`, which is no reason to lose what the job has yet to write
            if not (self._spec.save or self._spec.receipt):
                raise
            silence_output()

    def _print(self, lines: Iterator[str], results: int) -> None:
        """Where the lines go to a terminal too, the bar ends before the first. Else it stays to the last."""
        with stage(self, "working out the results", results):
            if sys.stdout.isatty():
                for line in lines:
                    self.end()
                    print(line)
            else:
                while chunk := list(islice(lines, _LINES_AT_ONCE)):
                    print("\n".join(chunk))
        sys.stdout.flush()


class _CompilationListener(event.Listener):
    """Explains the first compilation, and no other."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._has_explained = False

    def on_start(self, _event: event.Event) -> None:
        if self._has_explained:
            return
        self._has_explained = True
        if cache_directory():
            self._say("compiling the inner loops; this takes some seconds, and later runs reuse the result")
        else:
            self._say("compiling the inner loops; set NUMBA_CACHE_DIR to a writable place to do it once")

    def on_end(self, _event: event.Event) -> None:
        pass


@contextmanager
def explaining_compilation(say: Callable[[str], None]) -> Iterator[None]:
    """Says why the run pauses, if a loop turns out not to be cached."""
    with event.install_listener("numba:compile", _CompilationListener(say)):
        yield
