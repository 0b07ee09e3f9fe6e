"""A streaming lane's messages to the step that joins the lanes."""

from collections.abc import Iterator

from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.messages import Cursor, Report, Says


class Reporter:
    """Numbers the reports, and sends no sketches that the other side already has."""

    def __init__(self, plan: Plan, lane: int, cursor: Cursor) -> None:
        self._plan, self._lane, self._count, self._sent = plan, lane, cursor.reports, dict(cursor.sent)
        self._latest = NO_TIME

    def stored(self) -> tuple[int, list[tuple[Span, int]]]:
        """The cursor's `reports` and `sent`."""
        return self._count, sorted(self._sent.items())

    def report(
        self, tick: int, saved: Saved | None, says: Says = Says.RESULT, lasting: bool = False
    ) -> Report:
        """The next message."""
        self._count, self._latest = self._count + 1, max(self._latest, tick)
        return Report(self._lane, self._count - 1, tick, saved, lasting, says)

    def result(self, tick: int, saved: Saved) -> Report:
        """The lane's share of a result."""
        digest = hash_bytes(b"".join(saved.sketches), 0)
        same = self._sent.pop(saved.span, None) == digest
        if tick < saved.span[1]:
            self._sent[saved.span] = digest
        return self.report(tick, saved._replace(sketches=[]), Says.SAME) if same else self.report(tick, saved)

    def void(self) -> Iterator[Report]:
        """Take back the sketches that were sent, since they may hold an item that is now erased."""
        for span in sorted(self._sent):
            yield self.report(NO_TIME, Saved(span, NO_TIME, []), Says.VOID)
        self._sent = {}

    def progress(self, end: int | None) -> Iterator[Report]:
        """Word that all is sent through the last tick of this visit, or through the `end` of time."""
        if self._plan.lanes > 1 and (end or self._latest != NO_TIME):
            yield self.report(end or self._latest, None)
