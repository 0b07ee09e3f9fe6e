"""Standard error: messages, the progress bar, and text that is safe to show on a terminal."""

import os
import shutil
import sys
import threading
import time
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from beam_sketches.model.compiled import cache_directory

#: Seconds before the progress bar appears, and between its redrawings.
DELAY, REDRAW = 1.0, 0.2
_BAR = 24
_MOST_NOTES = 5
_HIDDEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # part of the spelling of emoji and of Persian
_ERASE_LINE = "\r\x1b[K"
_lock = threading.Lock()


def printable(text: str) -> str:
    """The text with control and invisible characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in _HIDDEN and letter not in _JOINERS else letter
        for letter in text
    )


def say(message: str) -> None:
    """One line for the user, apart from the results."""
    with _lock:
        erase = _ERASE_LINE if Progress.showing else ""
        print(f"{erase}beam-sketches: {printable(message)}", file=sys.stderr, flush=True)


def say_all(kind: str, messages: Iterable[str]) -> None:
    """The first few different messages, and how many more there are."""
    different = list(dict.fromkeys(messages))
    for message in different[:_MOST_NOTES]:
        say(f"{kind}: {message}")
    if len(different) > _MOST_NOTES:
        say(f"{kind}: and {len(different) - _MOST_NOTES:,} more")


@contextmanager
def collecting_warnings(messages: list[str]) -> Iterator[None]:
    """Adds the sketches' warnings to the list, where Python would print each with a line of source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        yield
    messages += [str(warning.message) for warning in caught if warning.category is RuntimeWarning]


def silence_output() -> None:
    """After its reader has gone, send standard output nowhere, or Python would complain at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Progress:
    """While entered, shows on a terminal how much of some work is done, and how many results there are."""

    showing: "Progress | None" = None

    def __init__(self, total: int, doing: str, then: str) -> None:
        self._total, self._done, self._doing, self._then = total, 0, doing, then
        self.results, self._stop = 0, threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    @classmethod
    def advance(cls, size: int) -> None:
        """Count bytes as read. On a worker in another process there is no bar, and nothing happens."""
        if bar := cls.showing:
            bar._done += size

    @classmethod
    def result_printed(cls) -> None:
        """Count one step of a bar whose work is the results."""
        if bar := cls.showing:
            bar._done += 1

    @classmethod
    def count_results(cls, count: int) -> None:
        """Note how many results have been worked out."""
        if bar := cls.showing:
            bar.results = count

    def __enter__(self) -> None:
        if sys.stderr.isatty():
            Progress.showing = self
            self._thread.start()

    def __exit__(self, *_: object) -> None:
        if Progress.showing is self:
            self._stop.set()
            self._thread.join()
            Progress.showing = None
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)

    def _draw(self) -> None:
        began, pause = time.monotonic(), DELAY
        while not self._stop.wait(pause):
            share, pause = min(self._done / max(self._total, 1), 1), REDRAW
            bar = f"[{'#' * int(share * _BAR):.<{_BAR}}]"
            stage = f"{self._doing} {share:.0%}" if share < 1 else self._then
            stage += f", {self.results:,} results" * (self.results > 1)
            line = f"{bar} {stage}, {time.monotonic() - began:.0f} s"[
                : shutil.get_terminal_size().columns - 1
            ]
            with _lock:
                print(_ERASE_LINE + line, end="", file=sys.stderr, flush=True)


class _CompilationNotice(event.Listener):
    said = False

    def on_start(self, _event: Any) -> None:
        if not self.said:
            self.said = True
            if cache_directory():
                say("compiling the inner loops; this takes some seconds, and later runs reuse the result")
            else:
                say("compiling the inner loops; set NUMBA_CACHE_DIR to a writable place to do it once")

    def on_end(self, _event: Any) -> None:
        pass


@contextmanager
def explaining_compilation() -> Iterator[None]:
    """Says why the run pauses, if a loop turns out not to be cached."""
    with event.install_listener("numba:compile", _CompilationNotice()):
        yield
