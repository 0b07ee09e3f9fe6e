"""Standard error: messages, the progress bar, and text that is safe to show on a terminal."""

import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ClassVar

from numba.core import event
from tqdm import tqdm

from beam_sketches.jit import cache_directory

#: Seconds before the progress bar appears.
DELAY = 1.0
_BAR = "{l_bar}{bar:24}| {elapsed}{postfix}"
_MOST_NOTES = 5
_HIDDEN = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # part of the spelling of emoji and of Persian
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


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
    if (collected := _collected.get()) is not None:
        collected.append(message.removeprefix("note: ").removeprefix("warning: "))
        return
    if ProgressBar.bar is not None:
        ProgressBar.bar.clear()
    sys.stderr.write(f"beam-sketches: {printable(message)}\n")
    sys.stderr.flush()


def inform(message: str) -> None:
    """As `say`, for what shows no fault, and so is no warning to a program."""
    if _collected.get() is None:
        say(message)


@contextmanager
def collecting_messages() -> Iterator[list[str]]:
    """Gives the list that takes all that is said in this block, in place of standard error."""
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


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


class ProgressBar:
    """While entered, shows on a terminal how much of some work is done, and how many results there are.

    On a worker in another process there is no bar, and its methods do nothing.
    """

    bar: ClassVar[tqdm | None] = None

    def __init__(self, total: int, doing: str) -> None:
        self._total, self._doing = total, doing

    def __enter__(self) -> None:
        if _collected.get() is None and sys.stderr.isatty():
            ProgressBar.bar = tqdm(
                desc=self._doing, total=self._total, bar_format=_BAR, delay=DELAY, leave=False, miniters=0
            )

    def __exit__(self, *_: object) -> None:
        if ProgressBar.bar is not None:
            ProgressBar.bar.close()
            ProgressBar.bar = None

    @classmethod
    def advance(cls, size: int = 1) -> None:
        """Count some bytes as read, or a result as printed."""
        if cls.bar is not None:
            cls.bar.update(size)

    @classmethod
    def count_results(cls, count: int) -> None:
        """Note how many results have been worked out."""
        if cls.bar is not None and count > 1:
            cls.bar.set_postfix_str(f"{count:,} results", refresh=False)
            cls.bar.update(0)


class _CompilationNotice(event.Listener):
    said = False

    def on_start(self, _event: event.Event) -> None:
        if not self.said:
            self.said = True
            if cache_directory():
                say("compiling the inner loops; this takes some seconds, and later runs reuse the result")
            else:
                say("compiling the inner loops; set NUMBA_CACHE_DIR to a writable place to do it once")

    def on_end(self, _event: event.Event) -> None:
        pass


@contextmanager
def explaining_compilation() -> Iterator[None]:
    """Says why the run pauses, if a loop turns out not to be cached."""
    with event.install_listener("numba:compile", _CompilationNotice()):
        yield
