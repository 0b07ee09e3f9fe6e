"""The in-process driver for `--combine`: the files are read twice, on all cores, and never sorted.

Reading, hashing and looking up take most of the time, and are shared out among threads. One thread sketches
what they give, so that there is one set of sketches for each pane and not one for each core.
"""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import compress
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from beam_sketches.bounded.combining.cutoffs import Collector, Cutoffs, forget_ids, without
from beam_sketches.bounded.combining.folding import Segment, fold
from beam_sketches.bounded.combining.parts import Adder
from beam_sketches.bounded.combining.segments import Segments
from beam_sketches.formats.files import Piece, split
from beam_sketches.formats.read_ahead import ahead
from beam_sketches.formats.reading import FileChunk
from beam_sketches.in_process import small
from beam_sketches.in_process.ordered import Built
from beam_sketches.in_process.small import Small
from beam_sketches.ingest.items import read_items
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.lanes.plan import END, GLOBAL, Plan
from beam_sketches.lanes.windows import Groups, run_bounds
from beam_sketches.model.batch import GROUP, Batch, constant
from beam_sketches.model.errors import InputError
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import FORGET
from beam_sketches.model.times.spans import Step, end_of, start_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.records import Scope

#: Groups are dealt to so many buckets, each of which is sorted by itself.
_BUCKETS = 64
#: A bucket is looked over for panes that are worth a sketch when it has so many events, and has doubled.
_SWEEP_EVENTS = 32_768

T = TypeVar("T")
#: Reads a piece, on one thread or with others.
Read = Callable[[Piece, bool], Generator[FileChunk, None, None]]
#: A group's number, and the end of one of its panes.
Name = tuple[int, int]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _side_by_side(pieces: Sequence[Piece], read: Read, work: Callable[[FileChunk], T]) -> Iterator[T]:
    """`work` on each chunk that has events. The threads take turns, so every run has the same order."""
    shares, loads = [list[Piece]() for _ in pieces[: _cores()]], np.zeros(_cores())
    for piece in sorted(pieces, key=attrgetter("size"), reverse=True):
        lightest = int(loads[: len(shares)].argmin())
        shares[lightest].append(piece)
        loads[lightest] += piece.size + 1

    def results(share: list[Piece]) -> Iterator[T]:
        for piece in sorted(share, key=_place):
            with closing(read(piece, len(shares) < _cores())) as chunks:
                yield from (work(chunk) for chunk in chunks if len(chunk.batch))

    with ExitStack() as stack:
        threads = deque(stack.enter_context(ahead(results(share))) for share in shares)
        while threads:
            if (result := next(thread := threads.popleft(), None)) is not None:
                threads.append(thread)
                yield result


def _place(piece: Piece) -> tuple[int, int]:
    return piece.number, piece.first_group or 0


class Combining:
    """One run. A pane is a group's window if there are windows, or its tick if there are ticks."""

    def __init__(
        self, plan: Plan, grouped: bool, window: Step | None, earlier: Mapping[Scope, list[Sketch]]
    ) -> None:
        self._plan, self._grouped, self._window, self._earlier = plan, grouped, window, earlier
        self._step, self._groups = window or plan.every, Groups()
        self._panes = Segments[Name](plan, _salt)
        #: Each bucket's packed runs with their sizes, and its number of events now and after its last sweep.
        self._waiting: dict[int, list[tuple[bytes, int]]] = defaultdict(list)
        self._sizes, self._swept = [0] * _BUCKETS, [0] * _BUCKETS

    def run(
        self, files: Sequence[Piece], reads: tuple[Read, Read], also_erase: Callable[[Batch], Batch]
    ) -> Iterator[Built | Small]:
        """The results. Each pass has its own way to read. `also_erase` takes and gives sifted events."""
        pieces = [piece for file in files for piece in split(file)]
        self._second_pass(pieces, reads[1], also_erase, *self._first_pass(pieces, reads[0]))
        yield from self._results()

    def _first_pass(self, pieces: list[Piece], read: Read) -> tuple[Cutoffs, int]:
        """The cut-offs, and the number of events."""

        def entries(chunk: FileChunk) -> tuple[np.ndarray, int]:
            rows = np.flatnonzero(chunk.batch.op == FORGET)
            forgets, groups = chunk.batch[rows], chunk.groups and chunk.groups.take(rows)
            return np.stack([self._ids(forgets, groups), forgets.time, forgets.seq]), len(chunk.batch)

        collector, events = Collector(), 0
        try:
            for found, size in _side_by_side(pieces, read, entries):
                collector.add(found)
                events += size
        except InputError:
            # Another thread may not have reached an earlier fault, and the first is the one to name.
            for piece in pieces:
                deque(read(piece, True), maxlen=0)
            raise
        return Cutoffs(collector.seen, collector.sizes(), collector.pieces()), events

    def _second_pass(
        self,
        pieces: list[Piece],
        read: Read,
        also_erase: Callable[[Batch], Batch],
        cutoffs: Cutoffs,
        events: int,
    ) -> None:
        def sift(chunk: FileChunk) -> tuple[Batch, Any]:
            batch = chunk.batch.hashed(self._plan.seeds)
            if len(cutoffs.ids):
                batch = without(batch, cutoffs.erases(self._ids(batch, chunk.groups), batch))
            return also_erase(batch), chunk.groups and chunk.groups.dictionary_encode()

        for batch, groups in _side_by_side(pieces, read, sift):
            events -= len(batch)
            self._take(batch.with_column(GROUP, self._groups.numbers(groups)) if groups else batch)
        if events:
            raise InputError("a file changed between the two times that --combine reads it")

    def _ends(self, batch: Batch) -> np.ndarray:
        return end_of(self._step, batch.time) if self._step else constant(len(batch), END)

    def _ids(self, batch: Batch, groups: Any) -> np.ndarray:
        streams = read_items(groups, {}).hashes(0) if groups else constant(len(batch), 0)
        return forget_ids(batch.hashes(self._plan.seeds[0]), streams, self._ends(batch))

    def _take(self, batch: Batch) -> None:
        """Events of one pane go straight to it. Others wait in columns until their pane has many."""
        numbers, ends = batch.extra.get(GROUP, constant(len(batch), 0)), self._ends(batch)
        if len(batch) > small.MOST_EVENTS and numbers.min() == numbers.max() and ends.min() == ends.max():
            self._panes.add_events(batch, [((int(numbers[0]), int(ends[0])), slice(None))])
            return
        buckets = (numbers % _BUCKETS).astype(np.uint8)
        sizes = np.bincount(buckets, minlength=_BUCKETS)
        runs = np.split(np.argsort(buckets, kind="stable"), np.cumsum(sizes)[:-1])
        for bucket, run in enumerate(pack(replace(batch, extra={GROUP: numbers}), runs)):
            if size := int(sizes[bucket]):
                self._waiting[bucket].append((run, size))
                self._sizes[bucket] += size
                if self._sizes[bucket] >= max(_SWEEP_EVENTS, 2 * self._swept[bucket]):
                    _, _, left = self._sweep(bucket, small.MOST_EVENTS)
                    self._waiting[bucket] = [(run, len(left)) for run in pack(left, [np.arange(len(left))])]
                    self._sizes[bucket] = self._swept[bucket] = len(left)

    def _sweep(self, bucket: int, most: int, held: Any = ()) -> tuple[list[Name], np.ndarray, Batch]:
        """Empty a bucket into its panes. Returns the events of those that are small, and not `held`."""
        runs, sizes = zip(*self._waiting.pop(bucket), strict=True)
        batch = unpack(runs, sizes, [GROUP])
        batch = batch[np.lexsort((self._ends(batch), batch.extra[GROUP]))]
        numbers, ends = batch.extra[GROUP], self._ends(batch)
        bounds = run_bounds(numbers, ends)
        names = list(zip(numbers[bounds[:-1]].tolist(), ends[bounds[:-1]].tolist(), strict=True))
        stay = small.are_small(batch, bounds, most)
        if held:
            stay &= [name not in held for name in names]
        going = np.flatnonzero(~stay).tolist()
        self._panes.add_events(batch, [(names[at], slice(bounds[at], bounds[at + 1])) for at in going])
        return list(compress(names, stay)), *small.chosen_runs(batch, bounds, stay)

    def _results(self) -> Iterator[Built | Small]:
        """Bucket by bucket, so that few panes are ever more than their events in columns."""
        waiting: dict[int, dict[Scope, None]] = defaultdict(dict)
        for scope in [*self._earlier, *([] if self._grouped or self._window else [Scope()])]:
            number = self._groups.number(scope.group) if scope.group is not None else 0
            waiting[number % _BUCKETS][scope] = None
        for bucket in range(_BUCKETS):
            scopes: dict[Scope, list[Name]] = {scope: [] for scope in waiting.pop(bucket, ())}
            if sum(size for _, size in self._waiting.get(bucket, ())):
                held = {*self._panes, *map(self._name, scopes)}
                names, bounds, events = self._sweep(bucket, small.most_events(self._plan), held)
                if names:
                    yield Small([*map(self._scope, names)], bounds, events, True, self._sketched)
            for name in self._panes:
                if name[0] % _BUCKETS == bucket:
                    scopes.setdefault(self._scope(name), []).append(name)
            for scope, names in scopes.items():
                yield from self._folded(scope, names)

    def _scope(self, name: Name) -> Scope:
        group = self._groups.names[name[0]] if self._grouped else None
        return Scope(group, start_of(self._window, name[1] - 1), name[1]) if self._window else Scope(group)

    def _name(self, scope: Scope) -> Name:
        return 0 if scope.group is None else self._groups.number(scope.group), scope.end or END

    def _sketched(self, events: Batch) -> list[Sketch]:
        adder = Adder(self._plan, salt=1)
        adder.add_events(events)
        return adder.sketches()

    def _folded(self, scope: Scope, names: list[Name]) -> Iterator[Built]:
        span = GLOBAL if scope.start is None or scope.end is None else (scope.start, scope.end)
        panes = [Segment.of(name[1], self._panes.pop(name)) for name in names]
        earlier = self._earlier.get(scope)
        for tick, sketches, last in fold(
            self._plan, span, panes, earlier, hash_bytes(repr(scope).encode(), 0) % 2**60 + 1
        ):
            yield Built(scope._replace(end=None if tick == END else tick), sketches, last)


def _salt(name: Name) -> int:
    return hash_bytes(b"%d,%d" % name, 0) % 2**60
