"""The one way to tell the user something that is no result and no error.

Code at any depth calls `warn`, `note` or `inform`. Whoever runs that code decides where the notices go, by
`listening`. Where nobody listens, they are Python warnings.
"""

import logging
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from typing import NamedTuple

_LOGGER = logging.getLogger("beam_sketches")
_MOST_LOGGED = 20
_FEW = 5


class Level(str, Enum):
    """How much a notice matters."""

    #: Shows no fault. A person may like to read it, and a program is not warned.
    INFO = "info"
    #: Something was read or left out in a way that the user may not expect.
    NOTE = "note"
    #: An answer may not be the one that was meant.
    WARNING = "warning"


class Notice(NamedTuple):
    """A sentence for the user. It names options as the command's flags."""

    level: Level
    text: str
    #: What it has in common with the notices that say the same of other files, if there may be any.
    topic: str = ""


Listener = Callable[[Notice], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Hands the listener each notice that this thread gives in the block, which must not yield."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def collecting() -> Iterator[Collection[Notice]]:
    """Gives a collection that takes the block's different notices, in order."""
    notices: dict[Notice, None] = {}
    with listening(notices.setdefault):
        yield notices


def notify(notice: Notice, stacklevel: int = 1) -> None:
    """Give a notice. `stacklevel` is as for `warnings.warn`."""
    if listener := _listener.get():
        listener(notice)
    elif notice.level is not Level.INFO:
        warnings.warn(notice.text, RuntimeWarning, stacklevel=stacklevel + 1)


def warn(text: str, stacklevel: int = 1) -> None:
    """Give a notice of the level `WARNING`."""
    notify(Notice(Level.WARNING, text), stacklevel + 1)


def note(text: str) -> None:
    """Give a notice of the level `NOTE`."""
    notify(Notice(Level.NOTE, text), stacklevel=2)


def inform(text: str) -> None:
    """Give a notice of the level `INFO`."""
    notify(Notice(Level.INFO, text))


def notify_few(notices: Iterable[Notice]) -> None:
    """Give the first few different notices of one level, and then say how many more there are.

    The first of each topic goes before the others, so that a remark on many files hides no other.
    """
    different = list(dict.fromkeys(notices))
    first_by_topic: dict[str, Notice] = {}
    for notice in different:
        first_by_topic.setdefault(notice.topic or notice.text, notice)
    different = list(dict.fromkeys([*first_by_topic.values(), *different]))
    for notice in different[:_FEW]:
        notify(notice)
    if more := different[_FEW:]:
        notify(Notice(more[0].level, f"and {len(more):,} more"))


class Log:
    """Where the notices of a step on Beam's workers go. It logs each of the first few different ones once."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._logged: set[str] = set()

    def notify(self, notice: Notice) -> None:
        """Log a notice, unless it was logged before."""
        if notice.text not in self._logged and len(self._logged) < _MOST_LOGGED:
            self._logged.add(notice.text)
            _LOGGER.warning("%s: %s", self._label, notice.text)

    def warn(self, text: str) -> None:
        """Log a notice of the level `WARNING`."""
        self.notify(Notice(Level.WARNING, text))
