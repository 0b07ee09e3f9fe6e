"""Joins the lanes of a stream. Their numbered reports say when a result is whole, not the watermark.

Some runners let the watermark run ahead of a timer's output, so a timer here could fire too soon.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator

from beam_sketches.lanes.lane import Lane, Placed
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.records import Ledger, Report, Saved, Span
from beam_sketches.lanes.stream import Bag
from beam_sketches.model.quantities import NO_TIME


def gather(
    plan: Plan, key: bytes, report: Report, book: Ledger | None, held: Bag
) -> Generator[Placed, None, Ledger]:
    """Hold the lanes' sketches for a tick until every lane has passed it. Returns the new ledger."""
    book = book or Ledger([0] * plan.lanes, [NO_TIME] * plan.lanes, [])
    if len(book.counts) != plan.lanes:
        raise ValueError(
            f"the pipeline's state has {len(book.counts)} shards, but its sketch has {plan.lanes}"
        )
    before = min(book.through)
    book = _enter(book, report)
    if report.saved:
        held.add(report)
    if (through := min(book.through)) > before:
        reports = list(held.read())
        held.clear()
        for ahead in reports:
            if ahead.tick > through:
                held.add(ahead)
        yield from _join(plan, key, [due for due in reports if due.tick <= through])
    return book


def _join(plan: Plan, key: bytes, due: list[Report]) -> Iterator[Placed]:
    results: dict[tuple[int, Span], dict[int, Saved]] = defaultdict(dict)
    for report in due:
        if report.saved and not report.lasting:
            results[report.tick, report.saved.span][report.lane] = report.saved
    for (tick, span), parts in sorted(results.items()):
        parts = {r.lane: r.saved for r in due if r.saved and r.lasting and r.tick <= tick} | parts
        # A lane lacks a tick if the only events for it were late there. Then a running result
        # leaves them to the next one, and a window's result has the lanes that took theirs.
        if len(parts) == plan.lanes or tick == span[1]:
            yield Placed(key, span, tick, Lane(plan, key, span, parts.values()).at(tick))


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
