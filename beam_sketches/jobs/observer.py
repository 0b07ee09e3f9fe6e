"""How a job tells its caller what it is doing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from beam_sketches.model.notices import Listener, Notice, listening
from beam_sketches.results.findings import Findings


class Observer:
    """Ignores all that it is told. A caller overrides what it wants to hear."""

    def notify(self, notice: Notice) -> None:
        """There is something that the user should know."""

    def begin(self, doing: str, total: int) -> None:
        """A stage such as "reading" begins, which has `total` units of work."""

    def advance(self, units: int = 1) -> None:
        """More of the stage's work is done. Several threads may call this."""

    def count_results(self, count: int) -> None:
        """So many results have been worked out so far."""

    def end(self) -> None:
        """The stage is over, whether it succeeded or not."""

    def show(self, findings: Findings) -> None:
        """The results are ready. The sketches are saved afterwards, and not if this raises."""

    def saved(self) -> None:
        """The sketches are saved, so the job has succeeded even if it is stopped now."""

    def __reduce__(self) -> tuple[Callable[[], "Observer"], tuple[()]]:
        # Beam pickles its steps. One that then runs in the job's own thread still reports its progress.
        return _running_jobs_observer, ()


_observer: ContextVar[Observer | None] = ContextVar("observer", default=None)


def _running_jobs_observer() -> Observer:
    return _observer.get() or Observer()


@contextmanager
def observing(observer: Observer) -> Iterator[Listener]:
    """The block is a job. Gives the listener that passes each of its different notices to the observer."""
    given: set[Notice] = set()

    def notify_once(notice: Notice) -> None:
        if notice not in given:
            given.add(notice)
            observer.notify(notice)

    token = _observer.set(observer)
    try:
        with listening(notify_once):
            yield notify_once
    finally:
        _observer.reset(token)


@contextmanager
def stage(observer: Observer, doing: str, total: int) -> Iterator[None]:
    """The block is a stage of `total` units of work."""
    observer.begin(doing, total)
    try:
        yield
    finally:
        observer.end()
