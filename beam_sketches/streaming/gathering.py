"""Joins the lanes of a stream. Their numbered reports say when a result is whole, not the watermark.

Some runners let the watermark run ahead of a timer's output, so a timer here could fire too soon.
Each lane's last sketches are kept, so that a lane with no news sends none. Reports that are no longer
needed are dropped once they are most of the bag, or at once if they may hold an erased item.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator
from operator import attrgetter

from beam_sketches.lanes.chunks import Saved, Span
from beam_sketches.lanes.lane import Lane, Placed
from beam_sketches.lanes.plan import Plan
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.streaming.journal import Bag
from beam_sketches.streaming.messages import Joined, Report, ReportCounts, Says

_RECORD_BYTES = 1024
_name = attrgetter("lane", "number")


def gather(
    plan: Plan, key: bytes, report: Report, received: ReportCounts | None, held: Bag
) -> Generator[Placed, None, ReportCounts]:
    """Hold the lanes' sketches for a tick until every lane has passed it. Returns the new counts."""
    received = received or ReportCounts([0] * plan.lanes, [NO_TIME] * plan.lanes, [])
    if len(received.counts) != plan.lanes:
        raise ValueError(
            f"the pipeline's state has {len(received.counts)} shards, but its sketch has {plan.lanes}"
        )
    before, waiting = min(received.through), len(received.early)
    received = _enter(received, report)
    if report.saved:
        held.add(report)
    if min(received.through) > before or report.says == Says.VOID or len(received.early) < waiting:
        yield from _Pass(received, held, joining=min(received.through) > before).run(plan, key)
    return received


class _Pass:
    """One look at the stored reports. Those after a gap in their lane's numbers are left alone."""

    def __init__(self, received: ReportCounts, held: Bag, joining: bool) -> None:
        records, self._held = list(held.read()), held
        self._joined = {name for record in records if isinstance(record, Joined) for name in record.reports}
        self._reports = sorted((record for record in records if isinstance(record, Report)), key=_name)
        self._known = [one for one in self._reports if one.number < received.counts[one.lane]]
        through = min(received.through) if joining else NO_TIME
        self._due = [
            one
            for one in self._known
            if one.tick <= through
            and one.says != Says.VOID
            and not one.lasting
            and _name(one) not in self._joined
        ]
        #: The report that has the sketches, for each report and for each lane's next one in each window.
        self._source: dict[tuple[int, int], Report] = {}
        self._last: dict[tuple[int, Span], Report] = {}
        for one in self._known:
            self._trace(one)

    def _trace(self, report: Report) -> None:
        place = report.lane, _saved(report).span
        last = self._last.pop(place, None)
        source = last if report.says == Says.SAME else report
        if source is not None and report.says != Says.VOID:
            self._source[_name(report)] = source
            if report.tick < place[1][1]:
                self._last[place] = source

    def run(self, plan: Plan, key: bytes) -> Iterator[Placed]:
        yield from self._join(plan, key)
        self._joined |= {*map(_name, self._due)}
        waiting = [one for one in self._known if _name(one) not in self._joined and one.says != Says.VOID]
        sources = (self._source[_name(one)] for one in waiting)
        needed = {*map(_name, [*waiting, *sources, *self._last.values()])}
        # Word that sketches are void stays for as long as they must.
        oldest = {
            (one.lane, _saved(one).span): one.number for one in self._known[::-1] if _name(one) in needed
        }
        for one in self._known:
            if one.says == Says.VOID and oldest.get((one.lane, _saved(one).span), one.number) < one.number:
                needed.add(_name(one))
        known = {*map(_name, self._known)}
        kept = [one for one in self._reports if _name(one) in needed or _name(one) not in known]
        voided = any(one.says == Says.VOID for one in self._known)
        if len(kept) < len(self._reports) and (voided or _size(self._reports) >= 3 * _size(kept)):
            self._held.clear()
            for one in kept:
                self._held.add(one)
            self._note([one for one in kept if _name(one) in self._joined])
        else:
            self._note(self._due)

    def _note(self, reports: list[Report]) -> None:
        if reports:
            self._held.add(Joined([*map(_name, reports)]))

    def _join(self, plan: Plan, key: bytes) -> Iterator[Placed]:
        results: dict[tuple[int, Span, bool], list[Report]] = defaultdict(list)
        for report in self._due:
            results[report.tick, _saved(report).span, report.says >= Says.FINAL].append(report)
        for (tick, span, final), reports in sorted(results.items()):
            if final and all(report.says == Says.FINAL for report in reports):
                continue
            lasting = [one for one in self._known if one.lasting and one.tick <= tick]
            parts = {one.lane: _saved(self._source[_name(one)]) for one in (*lasting, *reports)}
            # A lane lacks a tick if the only events for it were late there. Then a running result
            # leaves them to the next one, and a window's result has the lanes that took theirs.
            if len(parts) == plan.lanes or tick >= span[1]:
                tick = min(tick, span[1])
                yield Placed(key, span, tick, Lane(plan, key, span, parts.values()).at(tick))


def _saved(report: Report) -> Saved:
    assert report.saved is not None  # no other report is stored
    return report.saved


def _size(reports: list[Report]) -> int:
    return sum(_RECORD_BYTES + sum(map(len, _saved(one).sketches)) for one in reports)


def _enter(received: ReportCounts, report: Report) -> ReportCounts:
    """The counts with one more report."""
    early = []
    entry = report.lane, report.number, NO_TIME if report.saved else report.tick
    for lane, number, through in sorted([*received.early, entry]):
        if number == received.counts[lane]:
            received.counts[lane] += 1
            received.through[lane] = max(received.through[lane], through)
        else:
            early.append((lane, number, through))
    return received._replace(early=early)
