"""Joins the lanes of a stream. Their numbered reports say when a result is whole, not the watermark.

Some runners let the watermark run ahead of a timer's output, so a timer here could fire too soon.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from beam_sketches.model.quantities import NO_TIME
from beam_sketches.transforms.combine import JoinSketches
from beam_sketches.transforms.lane import Placed
from beam_sketches.transforms.plan import Plan
from beam_sketches.transforms.records import Ledger, Report, Span, dump, load

_LEDGER = beam.DoFn.StateParam(ReadModifyWriteStateSpec("ledger", beam.coders.BytesCoder()))
_REPORTS = beam.DoFn.StateParam(BagStateSpec("reports", beam.coders.BytesCoder()))


class Gather(beam.DoFn):
    """Holds the lanes' sketches for a tick until every lane has passed it."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def process(
        self, element: tuple[bytes, bytes], ledger: Any = _LEDGER, reports: Any = _REPORTS
    ) -> Iterator[Placed]:
        lanes, report, stored = self._plan.lanes, load(element[1]), ledger.read()
        book = load(stored) if stored else Ledger([0] * lanes, [NO_TIME] * lanes, [])
        if len(book.counts) != lanes:
            raise ValueError(
                f"the pipeline's state has {len(book.counts)} shards, but its sketch has {lanes}"
            )
        before = min(book.through)
        book = _enter(book, report)
        ledger.write(dump(book))
        if report.saved:
            reports.add(element[1])
        if (through := min(book.through)) > before:
            held = [load(data) for data in reports.read()]
            reports.clear()
            for ahead in held:
                if ahead.tick > through:
                    reports.add(dump(ahead))
            yield from self._join(load(element[0]).key, [due for due in held if due.tick <= through])

    def _join(self, key: bytes, due: list[Report]) -> Iterator[Placed]:
        results: dict[tuple[int, Span], dict[int, bytes]] = defaultdict(dict)
        lasting = [report for report in due if report.lasting]
        for report in due:
            if not report.lasting:
                results[report.tick, load(report.saved).span][report.lane] = report.saved
        for (tick, span), parts in sorted(results.items()):
            parts = {report.lane: report.saved for report in lasting if report.tick <= tick} | parts
            # A lane lacks a tick if the only events for it were late there. Then a running result
            # leaves them to the next one, and a window's result has the lanes that took theirs.
            if len(parts) == self._plan.lanes or tick == span[1]:
                yield Placed(key, span, tick, JoinSketches(self._plan).extract_output([*parts.values()]))


def _enter(book: Ledger, report: Report) -> Ledger:
    """The ledger with one more report."""
    early = []
    entry = report.lane, report.number, NO_TIME if report.saved else report.tick
    for lane, number, through in sorted([*book.early, entry]):
        if number == book.counts[lane]:
            book.counts[lane] += 1
            book.through[lane] = max(book.through[lane], through)
        else:
            early.append((lane, number, through))
    return book._replace(early=early)
