"""Joins the lanes of a stream. Their numbered reports say when a result is whole, not the watermark.

Some runners let the watermark run ahead of a timer's output, so a timer here could fire too soon.
Each lane's last sketches are kept, so that a lane whose sketches have not changed sends none. Reports that
are no longer needed are dropped once they are most of the bag, or at once if they may hold an erased item.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator
from operator import attrgetter

from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.lane import Lane, Placed
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.journal import RECORD_BYTES, Bag
from beam_sketches.streaming.messages import Joined, Report, ReportCounts, ReportKind

#: The bag is rewritten once it is so many times as large as the reports that are still needed.
_REWRITE_RATIO = 3

#: A report's lane and number.
_ReportId = tuple[int, int]
_id_of = attrgetter("lane", "number")


def gather(
    plan: Plan, key: bytes, report: Report, received: ReportCounts | None, bag: Bag
) -> Generator[Placed, None, ReportCounts]:
    """Take a report, and yield the result of each tick that every lane has now passed.

    Sketches wait in `bag` until then. Returns `received` with this report counted.
    """
    if received is None:
        received = ReportCounts(counts=[0] * plan.lanes, through=[NO_TIME] * plan.lanes, early=[])
    if len(received.counts) != plan.lanes:
        raise ValueError(
            f"the pipeline's state has {len(received.counts)} shards, but its sketch has {plan.lanes}"
        )
    through_before = min(received.through)
    early_before = len(received.early)
    received = _count_report(received, report)
    if report.saved:
        bag.add(report)

    through = min(received.through)
    has_advanced = through > through_before
    filled_a_gap = len(received.early) < early_before
    if has_advanced or filled_a_gap or report.kind == ReportKind.VOID:
        stored = _StoredReports(bag, received, due_through=through if has_advanced else NO_TIME)
        yield from stored.results(plan, key)
        stored.finish()
    return received


def _count_report(received: ReportCounts, report: Report) -> ReportCounts:
    """The counts with one more report. The lists `counts` and `through` are changed in place."""
    # Only a report with no sketches says that its lane has sent everything through its tick.
    sent_through = NO_TIME if report.saved else report.tick
    uncounted = [*received.early, (report.lane, report.number, sent_through)]
    still_early = []
    for lane, number, through in sorted(uncounted):
        if number == received.counts[lane]:
            received.counts[lane] += 1
            received.through[lane] = max(received.through[lane], through)
        else:
            still_early.append((lane, number, through))
    return received._replace(early=still_early)


class _StoredReports:
    """The bag of reports, read once. Those after a gap in their lane's numbers are left alone."""

    def __init__(self, bag: Bag, received: ReportCounts, due_through: int) -> None:
        self._bag = bag
        reports: list[Report] = []
        #: The reports whose results were given.
        self._joined: set[_ReportId] = set()
        for record in bag.read():
            if isinstance(record, Report):
                reports.append(record)
            elif isinstance(record, Joined):
                self._joined.update(record.reports)
        self._all = sorted(reports, key=_id_of)
        #: The reports with no gap before them.
        self._counted = [report for report in self._all if report.number < received.counts[report.lane]]
        #: The reports whose results are to be given now.
        self._due = [
            report for report in self._waiting() if report.tick <= due_through and not report.lasting
        ]
        #: For each report, the one that has its sketches. That is an earlier one if its kind is `SAME`.
        self._source_of: dict[_ReportId, Report] = {}
        #: For each lane and open window, the report with the sketches that a next `SAME` would mean.
        self._latest_source: dict[tuple[int, Span], Report] = {}
        for report in self._counted:
            self._find_source(report)

    def _waiting(self) -> list[Report]:
        """The counted reports that are a share of a result which has not been given."""
        shares = (report for report in self._counted if report.kind != ReportKind.VOID)
        return [report for report in shares if _id_of(report) not in self._joined]

    def _find_source(self, report: Report) -> None:
        """Record which report has this one's sketches. Each lane's reports must be given in order."""
        span = _saved(report).span
        previous_source = self._latest_source.pop((report.lane, span), None)
        source = previous_source if report.kind == ReportKind.SAME else report
        if source is None or report.kind == ReportKind.VOID:
            return
        self._source_of[_id_of(report)] = source
        _, end = span
        if report.tick < end:
            self._latest_source[report.lane, span] = source

    def results(self, plan: Plan, key: bytes) -> Iterator[Placed]:
        """Join the lanes' shares of each result that is due, in order of time."""
        by_result: dict[tuple[int, Span, bool], list[Report]] = defaultdict(list)
        for report in self._due:
            closes_window = report.kind in (ReportKind.FINAL, ReportKind.REVISED)
            by_result[report.tick, _saved(report).span, closes_window].append(report)
        for (tick, span, _), reports in sorted(by_result.items()):
            if all(report.kind == ReportKind.FINAL for report in reports):
                continue  # No lane has changed since the window gave its result.
            shares = self._shares_by_lane(tick, reports)
            _, end = span
            # A lane lacks a tick if the only events for it were late there. Then a running result
            # leaves them to the next one, and a window's result has the lanes that took theirs.
            if len(shares) == plan.lanes or tick >= end:
                result_tick = min(tick, end)
                sketches = Lane(plan, key, span, shares.values()).at(result_tick)
                yield Placed(key, span, result_tick, sketches)

    def _shares_by_lane(self, tick: int, reports: list[Report]) -> dict[int, Saved]:
        """Each lane's sketches at a tick: from its report among these, or else from its lasting one."""
        lasting = [report for report in self._counted if report.lasting and report.tick <= tick]
        return {report.lane: _saved(self._source_of[_id_of(report)]) for report in lasting + reports}

    def finish(self) -> None:
        """Record that the due results were given, and drop the reports not needed if that is worth it."""
        self._joined.update(map(_id_of, self._due))
        unneeded = set(map(_id_of, self._counted)) - self._needed()
        kept = [report for report in self._all if _id_of(report) not in unneeded]
        if self._should_rewrite(kept):
            self._bag.clear()
            for report in kept:
                self._bag.add(report)
            self._store_as_joined([report for report in kept if _id_of(report) in self._joined])
        else:
            self._store_as_joined(self._due)

    def _needed(self) -> set[_ReportId]:
        """The counted reports that a result to come may depend on."""
        waiting = self._waiting()
        sources = [self._source_of[_id_of(report)] for report in waiting]
        needed = set(map(_id_of, [*waiting, *sources, *self._latest_source.values()]))

        # A `VOID` report stays for as long as any of the sketches that it takes back.
        windows_with_sketches: set[tuple[int, Span]] = set()
        for report in self._counted:
            lane_and_window = (report.lane, _saved(report).span)
            if _id_of(report) in needed:
                windows_with_sketches.add(lane_and_window)
            elif report.kind == ReportKind.VOID and lane_and_window in windows_with_sketches:
                needed.add(_id_of(report))
        return needed

    def _should_rewrite(self, kept: list[Report]) -> bool:
        """Whether the reports that are not `kept` may hold an erased item, or are most of the bag."""
        if len(kept) == len(self._all):
            return False
        if any(report.kind == ReportKind.VOID for report in self._counted):
            return True
        return _stored_bytes(self._all) >= _REWRITE_RATIO * _stored_bytes(kept)

    def _store_as_joined(self, reports: list[Report]) -> None:
        if reports:
            self._bag.add(Joined(list(map(_id_of, reports))))


def _saved(report: Report) -> Saved:
    """The `saved` of a stored report. A report without one is never stored."""
    assert report.saved is not None
    return report.saved


def _stored_bytes(reports: list[Report]) -> int:
    return sum(RECORD_BYTES + sum(map(len, _saved(report).sketches)) for report in reports)
