"""Says that an answer may not be the one meant: as a Python warning or, on Beam's workers, in the log."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LOGGER = logging.getLogger("beam_sketches")
_MOST_LOGGED = 20
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class Log:
    """Logs each of a step's first few different remarks once."""

    def __init__(self, label: str) -> None:
        self._label, self._said = label, set[str]()

    def say(self, message: str) -> None:
        """Log it, unless it was said."""
        if message not in self._said and len(self._said) < _MOST_LOGGED:
            self._said.add(message)
            _LOGGER.warning("%s: %s", self._label, message)


@contextmanager
def listening(say: Callable[[str], None]) -> Iterator[None]:
    """Hands over what `warn` is given in this block, which must not yield."""
    token = _listener.set(say)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str) -> None:
    """Tell the user."""
    if say := _listener.get():
        say(message)
    else:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
