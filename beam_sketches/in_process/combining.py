"""The in-process driver for `--combine`: the files are read twice, on all cores, and never sorted.

Reading, hashing and looking up take most of the time, and are shared out among threads. One thread sketches
what they give, so that there is one set of sketches for each segment and not one for each core.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketches.bounded.combining.cutoffs import Collector, Cutoffs, forget_ids, without
from beam_sketches.bounded.combining.folding import Segment, fold
from beam_sketches.bounded.combining.parts import SALT_BITS, SHORT_LIST
from beam_sketches.bounded.combining.segments import Segments
from beam_sketches.formats.files import Piece, split
from beam_sketches.formats.read_ahead import ahead, cores
from beam_sketches.formats.reading import FileChunk
from beam_sketches.in_process.columns import ColumnBuilder, Earlier
from beam_sketches.in_process.ordered import Built, span_of
from beam_sketches.ingest.items import read_items
from beam_sketches.lanes.packing import pack, unpack
from beam_sketches.lanes.plan import END, Plan
from beam_sketches.lanes.windows import Parts, scopes_of
from beam_sketches.model.arrays import as_array, plain
from beam_sketches.model.batch import GROUP, Batch, constant
from beam_sketches.model.errors import InputError
from beam_sketches.model.groups import Groups
from beam_sketches.model.hashing import hash_bytes
from beam_sketches.model.operations import FORGET
from beam_sketches.model.times.spans import Step, end_of, start_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many.adding import DealtEvents
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.saved import SavedSketches
from beam_sketches.store.scopes import Scope

#: Groups are dealt to so many buckets, each of which is sorted by itself.
_BUCKETS = 64
#: A bucket is looked over for segments that are worth a sketch when it has so many events, and has doubled.
_PROMOTION_EVENTS = 32_768

T = TypeVar("T")
#: Reads a piece. The second argument says whether it may use more threads than the caller's.
Read = Callable[[Piece, bool], Generator[FileChunk, None, None]]
#: Gives events back with a count of 0 for those that it erases.
Erase = Callable[[Batch], Batch]
#: A group's number, and the end of one of its segments.
SegmentName = tuple[int, int]


def _shared_out(pieces: Sequence[Piece], threads: int) -> list[list[Piece]]:
    """The pieces in a share for each thread, of about the same size. Each is in the order of the files."""
    shares: list[list[Piece]] = [[] for _ in range(threads)]
    loads = np.zeros(threads)
    for piece in sorted(pieces, key=attrgetter("size"), reverse=True):
        lightest = int(loads.argmin())
        shares[lightest].append(piece)
        loads[lightest] += piece.size + 1  # pieces of size 0 are shared out too
    return [sorted(share, key=_place_in_files) for share in shares]


def _place_in_files(piece: Piece) -> tuple[int, int]:
    return piece.number, piece.first_group or 0


def _side_by_side(pieces: Sequence[Piece], read: Read, work: Callable[[FileChunk], T]) -> Iterator[T]:
    """The result of `work` on each chunk that has events, worked out by a thread for each core.

    The threads take turns to give a result, so every run has the same order.
    """
    shares = _shared_out(pieces, min(len(pieces), cores()))
    has_idle_cores = len(shares) < cores()

    def results(share: list[Piece]) -> Iterator[T]:
        for piece in share:
            with closing(read(piece, has_idle_cores)) as chunks:
                yield from (work(chunk) for chunk in chunks if len(chunk.batch))

    with ExitStack() as stack:
        threads = deque(stack.enter_context(ahead(results(share))) for share in shares)
        while threads:
            thread = threads.popleft()
            result = next(thread, None)
            if result is not None:
                threads.append(thread)
                yield result


@dataclass
class _Bucket:
    """Events of some groups that wait in packed runs, until their segments have enough for a sketch."""

    runs: list[bytes] = field(default_factory=list)
    #: Each run's number of events, and their sum.
    sizes: list[int] = field(default_factory=list)
    size: int = 0
    #: How many events were left after the bucket was last looked over.
    size_after_promotion: int = 0

    def add(self, run: bytes, size: int) -> None:
        self.runs.append(run)
        self.sizes.append(size)
        self.size += size

    def take_events(self) -> Batch:
        """Empty the bucket. The events have their groups' numbers as a column."""
        events = unpack(self.runs, self.sizes, [GROUP])
        self.runs = []
        self.sizes = []
        self.size = 0
        return events


class _SmallSegments(NamedTuple):
    """The events of some segments, and the number of each one's segment among them."""

    scopes: pa.Table
    events: Batch
    owners: np.ndarray


class Combining:
    """One run. A segment is a group's window if there are windows, or its tick if there are ticks."""

    def __init__(self, plan: Plan, grouped: bool, window: Step | None, earlier: SavedSketches) -> None:
        self._plan = plan
        self._grouped = grouped
        self._window = window
        self._columns = ColumnBuilder(plan, earlier)
        self._is_one_scope = not grouped and not window
        self._segment_step = window or plan.every
        self._groups = Groups()
        self._segments: Segments[SegmentName] = Segments(plan, _salt_of_segment)
        self._buckets = [_Bucket() for _ in range(_BUCKETS)]

    def run(
        self, files: Sequence[Piece], reads: tuple[Read, Read], also_erase: Erase
    ) -> Iterator[Built | ExactRecords]:
        """The files' results.

        `reads` has a way to read for each pass. `also_erase` gets the events once their forgets are applied.
        """
        pieces = [piece for file in files for piece in split(file)]
        self._read_twice(pieces, reads, also_erase)
        yield from self._results()

    def _read_twice(self, pieces: list[Piece], reads: tuple[Read, Read], also_erase: Erase) -> None:
        first_read, second_read = reads
        cutoffs, first_count = self._first_pass(pieces, first_read)
        second_count = self._second_pass(pieces, second_read, cutoffs, also_erase)
        if second_count != first_count:
            raise InputError("a file changed between the two times that --combine reads it")

    def _first_pass(self, pieces: list[Piece], read: Read) -> tuple[Cutoffs, int]:
        """Collect the forgets. Returns their cut-offs, and the number of all events."""

        def entries_and_size(chunk: FileChunk) -> tuple[np.ndarray, int]:
            rows = np.flatnonzero(chunk.batch.op == FORGET)
            forgets = chunk.batch[rows]
            groups = None if chunk.groups is None else chunk.groups.take(rows)
            entries = np.stack([self._forget_ids(forgets, groups), forgets.time, forgets.seq])
            return entries, len(chunk.batch)

        collector = Collector()
        count = 0
        try:
            for entries, size in _side_by_side(pieces, read, entries_and_size):
                collector.add(entries)
                count += size
        except InputError:
            # Another thread may not have reached an earlier fault, and the first is the one to name. So the
            # pieces are read again in order, which raises that one.
            for piece in pieces:
                deque(read(piece, True), maxlen=0)
            raise
        return Cutoffs(collector.seen, collector.sizes(), collector.pieces()), count

    def _second_pass(self, pieces: list[Piece], read: Read, cutoffs: Cutoffs, also_erase: Erase) -> int:
        """Apply the cut-offs to all events, and add those to their segments. Returns their number."""

        def apply_forgets(chunk: FileChunk) -> tuple[Batch, pa.Array | None]:
            batch = chunk.batch.hashed(self._plan.seeds)
            if len(cutoffs.ids):
                batch = without(batch, cutoffs.erases(self._forget_ids(batch, chunk.groups), batch))
            return also_erase(batch), chunk.groups

        count = 0
        for batch, groups in _side_by_side(pieces, read, apply_forgets):
            count += len(batch)
            self._add(batch if groups is None else batch.with_column(GROUP, self._groups.numbers(groups)))
        return count

    def _segment_ends(self, batch: Batch) -> np.ndarray:
        """The end of each event's segment."""
        if self._segment_step:
            return end_of(self._segment_step, batch.time)
        return constant(len(batch), END)

    def _forget_ids(self, batch: Batch, groups: pa.Array | None) -> np.ndarray:
        """Each event's id in the table of cut-offs, from its item, its group and its segment's end."""
        group_hashes = constant(len(batch), 0) if groups is None else read_items(plain(groups), {}).hashes(0)
        return forget_ids(batch.hashes(self._plan.seeds[0]), group_hashes, self._segment_ends(batch))

    def _add(self, batch: Batch) -> None:
        """Add many events of one segment straight to it, and any others to the buckets of their groups."""
        group_numbers = batch.extra.get(GROUP, constant(len(batch), 0))
        ends = self._segment_ends(batch)
        if len(batch) > SHORT_LIST and _all_equal(group_numbers) and _all_equal(ends):
            name = (int(group_numbers[0]), int(ends[0]))
            self._segments.add_events(batch, [(name, slice(None))])
            return
        bucket_numbers = (group_numbers % _BUCKETS).astype(np.uint8)
        sizes = np.bincount(bucket_numbers, minlength=_BUCKETS)
        rows_by_bucket = np.split(np.argsort(bucket_numbers, kind="stable"), np.cumsum(sizes)[:-1])
        runs = pack(replace(batch, extra={GROUP: group_numbers}), rows_by_bucket)
        for bucket, run, size in zip(self._buckets, runs, sizes.tolist(), strict=True):
            if not size:
                continue
            bucket.add(run, size)
            if bucket.size >= max(_PROMOTION_EVENTS, 2 * bucket.size_after_promotion):
                left = self._promote_large(bucket, is_end=False).events
                (repacked,) = pack(left, [np.arange(len(left))])
                bucket.add(repacked, len(left))
                bucket.size_after_promotion = len(left)

    def _promote_large(self, bucket: _Bucket, is_end: bool) -> _SmallSegments:
        """Empty a bucket into its segments, but for the small ones, whose events are returned.

        At the end, a segment is small only if a column can be built from these events alone.
        """
        batch = bucket.take_events()
        parts = Parts(batch.time, batch.extra[GROUP], self._segment_step)
        ends = end_of(self._segment_step, parts.starts) if self._segment_step else np.full(len(parts), END)
        scopes = scopes_of(parts, self._groups if self._grouped else None, self._window)
        is_small = parts.sizes <= SHORT_LIST
        if is_end:
            is_small &= self._columns.small.are_small(batch, parts.owners, parts.sizes)
            is_small &= ~self._have_more(parts.groups, ends, scopes)

        large = np.flatnonzero(~is_small)
        large = large[np.lexsort((ends[large], parts.groups[large]))].tolist()
        runs = [((int(parts.groups[part]), int(ends[part])), parts.rows(part)) for part in large]
        self._segments.add_events(batch, runs)
        rows = np.flatnonzero(is_small[parts.owners])
        owners = (np.cumsum(is_small) - 1)[parts.owners[rows]]
        return _SmallSegments(scopes.take(as_array(np.flatnonzero(is_small))), batch[rows], owners)

    def _have_more(self, groups: np.ndarray, ends: np.ndarray, scopes: pa.Table) -> np.ndarray:
        """Which segments have earlier sketches, or events that have left the buckets, or are the whole."""
        has_more = self._columns.has_earlier(scopes) | self._is_one_scope
        groups_with_segments = [group for group, _ in self._segments]
        for place in np.flatnonzero(np.isin(groups, groups_with_segments)).tolist():
            if (int(groups[place]), int(ends[place])) in self._segments:
                has_more[place] = True
        return has_more

    def _results(self) -> Iterator[Built | ExactRecords]:
        """All results. They come bucket by bucket, so that few segments have an adder at any one time.

        The scopes of earlier sketches get one even with no events, as does the whole where it is the scope.
        """
        for number in range(_BUCKETS):
            yield from self._results_of_bucket(number)
        for unused in self._columns.unused():
            if isinstance(unused, Earlier):
                yield from self._folded(unused.scope, [], unused.sketches)
            else:
                yield unused

    def _results_of_bucket(self, number: int) -> Iterator[Built | ExactRecords]:
        """The results of one bucket's groups."""
        bucket = self._buckets[number]
        if bucket.size:
            scopes, events, owners = self._promote_large(bucket, is_end=True)
            if len(scopes):
                yield self._columns.new(
                    scopes, DealtEvents(events, owners, len(scopes), forgets_applied=True)
                )
        names_by_scope: dict[Scope, list[SegmentName]] = defaultdict(list)
        if self._is_one_scope and number == 0:
            names_by_scope[Scope()] = []
        for name in self._segments:
            group_number, _ = name
            if group_number % _BUCKETS == number:
                names_by_scope[self._scope_of(name)].append(name)
        for scope, names in names_by_scope.items():
            yield from self._folded(scope, names, self._columns.take_earlier(scope))

    def _scope_of(self, name: SegmentName) -> Scope:
        """The group and window that a segment belongs to."""
        group_number, end = name
        group = self._groups.names[group_number].as_py() if self._grouped else None
        if self._window:
            return Scope(group, start_of(self._window, end - 1), end)
        return Scope(group)

    def _folded(
        self, scope: Scope, names: list[SegmentName], earlier: list[Sketch] | None
    ) -> Iterator[Built]:
        """The results of a scope, from its earlier sketches and the segments of these names."""
        segments = []
        for name in names:
            _, end = name
            segments.append(Segment.of(end, self._segments.pop(name)))
        # The salt is never 0, which `fold` would not vary from tick to tick.
        salt = hash_bytes(repr(scope).encode(), 0) % 2**SALT_BITS + 1
        results = fold(self._plan, span_of(scope), segments, earlier, salt)
        for tick, sketches, is_last in results:
            yield Built(scope._replace(end=None if tick == END else tick), sketches, is_last)


def _all_equal(numbers: np.ndarray) -> bool:
    return numbers.min() == numbers.max()


def _salt_of_segment(name: SegmentName) -> int:
    """A salt that differs between segments, and is the same in every run."""
    return hash_bytes(b"%d,%d" % name, 0) % 2**SALT_BITS
