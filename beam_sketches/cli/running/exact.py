"""--exact: the true answers, from a plain count of every item that shares no code with the sketches."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import deepcopy
from math import fsum, log2

import numpy as np

from beam_sketches.cli.answers import LISTS, Result
from beam_sketches.cli.messages import ProgressBar
from beam_sketches.cli.results import Results
from beam_sketches.cli.running.job import Job
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import Reader
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.windows import partition
from beam_sketches.model.batch import NO_EVENTS, SLICE, Batch
from beam_sketches.model.contractions import look_up
from beam_sketches.model.items import Item, Kind, decode_item, item_text
from beam_sketches.model.operations import DELETE_PREFIX, FORGET, INSERT, TIME_DELETIONS, Op


class _TrueCounts:
    """Every item's count and, if `timed`, its insertions as (time, count) in the order applied."""

    def __init__(self, timed: bool, halve_every: int | None) -> None:
        self.counts: dict[bytes, int] = defaultdict(int)
        self._insertions: dict[bytes, list[tuple[int, int]]] = defaultdict(list)
        self._timed, self._halve_every = timed, halve_every
        self._period: int | None = None

    def halve_through(self, time: int) -> None:
        if not self._halve_every:
            return
        period = time // self._halve_every
        halvings, self._period = 0 if self._period is None else min(period - self._period, 64), period
        for item, count in list(self.counts.items()) if halvings else ():
            self._set(item, count >> halvings)
            if not count >> halvings:
                del self.counts[item]

    def _set(self, item: bytes, count: int) -> None:
        if self._timed:
            self._drop_oldest(item, self.counts[item] - count)
        self.counts[item] = count

    def apply(self, batch: Batch) -> None:
        batch = batch.compacted()
        data, counts, composite = batch.data.tobytes(), self.counts, int(Kind.COMPOSITE)
        columns = (batch.start, batch.end, batch.kind, batch.op, batch.value, batch.time)
        for start, end, kind, op, value, time in zip(*(column.tolist() for column in columns), strict=True):
            item = data[start:end]
            if kind == composite:
                item = item_text(decode_item(item, kind)).encode()
            if self._halve_every:
                self.halve_through(time)
            if op == INSERT:
                counts[item] += value
                if self._timed:
                    self._insertions[item].append((time, value))
            elif op in TIME_DELETIONS:
                held = self._insertions[item]
                held[:] = [(at, n) for at, n in held if (at > value if op == DELETE_PREFIX else at < value)]
                counts[item] = sum(count for _, count in held)
            else:
                self._set(item, 0 if op == FORGET else look_up(Op(op), value)(counts[item]))

    def _drop_oldest(self, item: bytes, excess: int) -> None:
        kept = []
        for time, count in self._insertions[item]:
            if count > excess:
                kept.append((time, count - excess))
            excess = max(excess - count, 0)
        self._insertions[item] = kept


def add_truth(results: Results, files: Sequence[Piece], job: Job, erased: Iterable[Item]) -> None:
    """Give every figure of the results a `truth`."""
    streams: dict[tuple[str | None, int | None], list[Batch]] = defaultdict(list)
    for file in files:
        for chunk in Reader(file, job.layout, keep_going=True, files=files):
            for group, start, rows in partition(chunk, job.window):
                streams[group, start].append(chunk.batch[rows])
        ProgressBar.advance(file.size)
    scopes = defaultdict(list)
    for scope in results.scopes:
        scopes[scope.group, scope.start].append(scope)
    gone, retain = {item_text(item) for item in erased}, job.plan.retain
    for key, ticks in scopes.items():
        events = in_order(Batch.concat(streams.pop(key, [NO_EVENTS])))
        timed = bool(events.op.max(initial=INSERT) >= DELETE_PREFIX)
        ledger, done = _TrueCounts(timed, job.plan.halve_every), 0
        for scope in ticks:
            if retain and scope.end is not None:
                ledger, done = (
                    _TrueCounts(timed, None),
                    int(events.time.searchsorted(job.plan.retained_since(scope.end))),
                )
            due = len(events) if scope.end is None else int(events.time.searchsorted(scope.end))
            for at in range(done, due, SLICE):
                ledger.apply(events[at : min(at + SLICE, due)])
            done = due
            if scope.end is not None:
                ledger.halve_through(scope.end - 1)
            named = ((item_text(item), count) for item, count in ledger.counts.items() if count)
            result = deepcopy(results.of(scope))
            _annotate(result, {item: count for item, count in named if item not in gone})
            results.add(scope, result)


def _annotate(result: Result, counts: dict[str, int]) -> None:
    unique = np.unique(np.fromiter(counts.values(), np.uint64, len(counts)), return_counts=True)
    sizes = list(zip(*(column.tolist() for column in unique), strict=True))
    total = sum(size * items for size, items in sizes)
    entropy = fsum(items * size / total * log2(total / size) for size, items in sizes)
    for name, truth in (("distinct", len(counts)), ("total", total), ("entropy", entropy)):
        if name in result:
            result[name]["truth"] = truth
    for name, figure in result.get("moments", {}).items():
        p = int(float(name)) if float(name).is_integer() else float(name)
        figure["truth"] = sum(items * size**p for size, items in sizes)
    for name in LISTS:
        for figure in result.get(name, []):
            figure["truth"] = counts.get(figure["item"], 0)
    for band in result.get("histogram", []):
        band["truth"] = sum(items for size, items in sizes if band["least"] <= size <= band["most"])
