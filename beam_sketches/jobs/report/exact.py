"""--exact: the true answers, from a plain count of every item that shares no code with the sketches."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from math import fsum, log2

from beam_sketches.formats.reading import Reader
from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.lanes.order import in_order
from beam_sketches.lanes.plan import Plan
from beam_sketches.lanes.windows import partition
from beam_sketches.model.batch import NO_EVENTS, SLICE, Batch
from beam_sketches.model.contractions import look_up
from beam_sketches.model.items import Kind, decode_item, item_text
from beam_sketches.model.operations import DELETE_PREFIX, FORGET, INSERT, TIME_DELETIONS, Op
from beam_sketches.results.answers import LISTS, Result
from beam_sketches.results.findings import Stream
from beam_sketches.results.held import Results
from beam_sketches.store.scopes import Scope

#: No count outlasts so many halvings.
_MOST_HALVINGS = 64


class _TrueCounts:
    """Every item's count. To `keep_times`, also its insertions as (time, count) in the order applied."""

    def __init__(self, keep_times: bool, halve_every: int | None) -> None:
        self.counts: dict[bytes, int] = defaultdict(int)
        self._insertions: dict[bytes, list[tuple[int, int]]] = defaultdict(list)
        self._keep_times = keep_times
        self._halve_every = halve_every
        #: The number of the period between two halvings that the counts have reached.
        self._period: int | None = None

    def apply(self, batch: Batch) -> None:
        """Apply events in their order."""
        batch = batch.compacted()
        data = batch.data.tobytes()
        composite = int(Kind.COMPOSITE)
        columns = (batch.start, batch.end, batch.kind, batch.op, batch.value, batch.time)
        for start, end, kind, op, value, time in zip(*(column.tolist() for column in columns), strict=True):
            item = data[start:end]
            if kind == composite:
                item = item_text(decode_item(item, kind)).encode()
            if self._halve_every:
                self.halve_through(time)
            if op == INSERT:
                self.counts[item] += value
                if self._keep_times:
                    self._insertions[item].append((time, value))
            elif op == FORGET:
                self._lower(item, 0)
            elif op in TIME_DELETIONS:
                self._delete_by_time(item, op, bound=value)
            else:
                contraction = look_up(Op(op), value)
                self._lower(item, contraction(self.counts[item]))

    def halve_through(self, time: int) -> None:
        """Halve all counts once for each period that has ended by this time."""
        if not self._halve_every:
            return
        period = time // self._halve_every
        halvings = 0 if self._period is None else min(period - self._period, _MOST_HALVINGS)
        self._period = period
        if not halvings:
            return
        for item, count in list(self.counts.items()):
            self._lower(item, count >> halvings)
            if not self.counts[item]:
                del self.counts[item]

    def _lower(self, item: bytes, count: int) -> None:
        """What a count loses is taken from its oldest insertions."""
        if self._keep_times:
            to_drop = self.counts[item] - count
            kept = []
            for time, inserted in self._insertions[item]:
                if inserted > to_drop:
                    kept.append((time, inserted - to_drop))
                to_drop = max(to_drop - inserted, 0)
            self._insertions[item] = kept
        self.counts[item] = count

    def _delete_by_time(self, item: bytes, op: int, bound: int) -> None:
        """Delete the insertions up to the bound for a prefix, or from it on for a suffix."""
        if op == DELETE_PREFIX:
            kept = [(time, count) for time, count in self._insertions[item] if time > bound]
        else:
            kept = [(time, count) for time, count in self._insertions[item] if time < bound]
        self._insertions[item] = kept
        self.counts[item] = sum(count for _, count in kept)


def with_truth(results: Results, task: Task, inputs: Inputs, observer: Observer) -> Results:
    """Read the files again, and give the results with a `truth` for every figure."""
    batches = _events_by_stream(task, inputs, observer)
    by_stream: dict[Stream, dict[Scope, Result]] = defaultdict(dict)
    for scope, result in zip(results.scopes(), results, strict=True):
        by_stream[scope.group, scope.start][scope] = result
    erased = {item_text(item) for item in inputs.requests.items}
    annotated = Results(results.questions)
    for stream, by_scope in by_stream.items():
        events = in_order(Batch.concat(batches.pop(stream, [NO_EVENTS])))
        all_counts = _counts_at_each(list(by_scope), events, task.plan)
        for (scope, result), counts in zip(by_scope.items(), all_counts, strict=True):
            by_text = ((item_text(item), count) for item, count in counts.items() if count)
            _annotate(result, {text: count for text, count in by_text if text not in erased})
            annotated.put(scope, result)
    return annotated


def _events_by_stream(task: Task, inputs: Inputs, observer: Observer) -> dict[Stream, list[Batch]]:
    batches = defaultdict(list)
    for file in inputs.files:
        for chunk in Reader(file, task.layout, keep_going=True, files=inputs.files):
            chunk = task.rows.apply(chunk, file)
            for group, start, rows in partition(chunk, task.window):
                batches[group, start].append(chunk.batch[rows])
        observer.advance(file.size)
    return batches


def _counts_at_each(scopes: list[Scope], events: Batch, plan: Plan) -> Iterator[dict[bytes, int]]:
    """The counts at the end of each of one stream's scopes. Both the scopes and the events are in order."""
    keep_times = bool(events.op.max(initial=INSERT) >= DELETE_PREFIX)
    truth = _TrueCounts(keep_times, plan.halve_every)
    applied = 0
    for scope in scopes:
        if plan.retain and scope.end is not None:  # each result is counted anew, from its own start
            truth = _TrueCounts(keep_times, halve_every=None)
            applied = int(events.time.searchsorted(plan.retained_since(scope.end)))
        due = len(events) if scope.end is None else int(events.time.searchsorted(scope.end))
        for first in range(applied, due, SLICE):
            truth.apply(events[first : min(first + SLICE, due)])
        applied = due
        if scope.end is not None:
            truth.halve_through(scope.end - 1)
        yield truth.counts


def _annotate(result: Result, counts: dict[str, int]) -> None:
    """Add to each figure of the result its true value, for these counts by item."""
    # Each different count, with how many items have it.
    frequencies = sorted(Counter(counts.values()).items())
    total = sum(count * items for count, items in frequencies)
    entropy = fsum(items * count / total * log2(total / count) for count, items in frequencies)
    for name, truth in (("distinct", len(counts)), ("total", total), ("entropy", entropy)):
        if name in result:
            result[name]["truth"] = truth
    for name, figure in result.get("moments", {}).items():
        p = int(float(name)) if float(name).is_integer() else float(name)  # a whole power stays exact
        figure["truth"] = sum(items * count**p for count, items in frequencies)
    for name in LISTS:
        for figure in result.get(name, []):
            figure["truth"] = counts.get(figure["item"], 0)
    for band in result.get("histogram", []):
        band["truth"] = sum(items for count, items in frequencies if band["least"] <= count <= band["most"])
