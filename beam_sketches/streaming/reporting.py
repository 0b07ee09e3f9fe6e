"""A streaming lane's messages to the step that joins the lanes."""

from collections.abc import Iterator

from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.messages import Cursor, Report, ReportKind


class Reporter:
    """Numbers a lane's reports, and sends no sketches that the gathering step already has."""

    def __init__(self, plan: Plan, lane: int, cursor: Cursor) -> None:
        self._plan = plan
        self._lane = lane
        self.next_number = cursor.reports
        #: For each window, a digest of the sketches that the gathering step keeps.
        self.sent_digests: dict[Span, int] = dict(cursor.sent)
        #: The latest tick in the reports for this element or firing.
        self._latest_tick = NO_TIME

    def report(
        self, tick: int, saved: Saved | None, kind: ReportKind = ReportKind.RESULT, lasting: bool = False
    ) -> Report:
        """A report with the next number."""
        report = Report(self._lane, self.next_number, tick, saved, lasting, kind)
        self.next_number += 1
        self._latest_tick = max(self._latest_tick, tick)
        return report

    def result(self, tick: int, saved: Saved) -> Report:
        """The lane's share of a result, without the sketches if they are those that it last sent."""
        digest = hash_bytes(b"".join(saved.sketches), 0)
        previous_digest = self.sent_digests.pop(saved.span, None)
        _, end = saved.span
        if tick < end:
            self.sent_digests[saved.span] = digest
        if digest == previous_digest:
            return self.report(tick, saved._replace(sketches=[]), ReportKind.SAME)
        return self.report(tick, saved)

    def void(self) -> Iterator[Report]:
        """Take back the sketches that were sent, since they may hold an item that is now erased."""
        for span in sorted(self.sent_digests):
            yield self.report(NO_TIME, Saved(span, NO_TIME, []), ReportKind.VOID)
        self.sent_digests = {}

    def completion(self, at_end_of_time: bool) -> Iterator[Report]:
        """A report that all is sent through the latest tick just given, or through the end of time.

        There is none if no tick was given, or if the lane is the only one.
        """
        through = END if at_end_of_time else self._latest_tick
        if self._plan.lanes > 1 and through != NO_TIME:
            yield self.report(through, None)
