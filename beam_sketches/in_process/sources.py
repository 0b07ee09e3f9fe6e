"""The events of files, in order. Order is paid for only where it is missing.

There are three ways, from the cheapest to the surest. The first two need no disk, but find out only on
the way whether they work; then the files are read again in a later way.

1. `chained`: the files one after another, through a small buffer that takes up slight disorder.
2. `interleaved`: a few files at a time that are each in order, merged.
3. `spilled`: sorted runs on disk.
"""

import heapq
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from operator import itemgetter
from typing import Any, TypeVar

from beam_sketches.bounded.spill import Sorter
from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.files import Piece
from beam_sketches.formats.read_ahead import ahead
from beam_sketches.formats.reading import FileChunk
from beam_sketches.lanes.order import Key, OutOfOrderError, least_key, merge
from beam_sketches.lanes.windows import Groups
from beam_sketches.model.batch import GROUP, SLICE, Batch

#: An event may come this many rows after its place, and often twice as many, before the disk is needed.
BUFFER_ROWS = SLICE
#: At most this many files that overlap in time are open at once.
MOST_OPEN = 8
#: Events that wait for earlier ones may take this much memory.
MOST_WAITING_BYTES = 48 << 20
_BUFFER_BYTES = 4 << 20

T = TypeVar("T")
Way = Callable[[], AbstractContextManager[Iterator[Batch]]]


class Source:
    """Files, and `read`, which gives a file's chunks from its start each time that it is called.

    Batches come with the hashes under `seeds` and, if the chunks have groups, with their numbers in `groups`.
    """

    def __init__(
        self,
        files: Sequence[Piece],
        read: Callable[[Piece], Generator[FileChunk, None, None]],
        seeds: Iterable[int] = (),
    ) -> None:
        self._files, self._read, self._seeds = files, read, tuple(seeds)
        self.groups = Groups()
        #: Whether the way in use gives all of one group's events before the next group's.
        self.by_group = False
        #: Whether the events had to be sorted, and were too many for that to be done in memory.
        self.used_disk = False

    def in_order(self, consume: Callable[[Iterator[Batch]], T]) -> T:
        """What `consume` makes of the events in order.

        `consume` may be cut short and called again from the start. It may itself raise `OutOfOrderError`
        to ask for the events group by group.
        """
        if found := self._without_disk(consume):
            return found[0]
        with self.spilled() as batches:
            return consume(batches)

    def cheapest_way(self) -> Way:
        """The first way that works, found by trying."""
        found = self._without_disk(lambda batches: deque(batches, maxlen=0))
        return found[1] if found else self.spilled

    def _without_disk(self, consume: Callable[[Iterator[Batch]], T]) -> tuple[T, Way] | None:
        for way in (self.chained, self.interleaved):
            try:
                with way() as batches:
                    return consume(batches), way
            except OutOfOrderError as error:
                if not error.early or _file_of(error.early) == _file_of(error.passed):
                    break
        return None

    def chained(self) -> AbstractContextManager[Iterator[Batch]]:
        """The first way."""
        return self._merged(self._arrivals(self._files))

    @contextmanager
    def interleaved(self) -> Iterator[Iterator[Batch]]:
        """The second way. A file is opened when the order reaches its first event."""
        starts = list(self._starts())
        open_files: set[Piece] = set()

        def arrivals(start: Key, file: Piece) -> Generator[tuple[Key, Batch | None], None, None]:
            yield start, None
            open_files.add(file)
            if len(open_files) > MOST_OPEN:
                raise OutOfOrderError
            yield from self._arrivals([file])
            open_files.remove(file)

        with ExitStack() as stack:
            each = [stack.enter_context(closing(arrivals(*start))) for start in starts]
            yield stack.enter_context(self._merged(heapq.merge(*each, key=itemgetter(0))))

    @contextmanager
    def spilled(self) -> Iterator[Iterator[Batch]]:
        """The third way."""
        with ExitStack() as stack:
            sorter = None
            with ahead(self._batches(self._files)) as batches:
                for batch in batches:
                    if sorter is None:
                        self.by_group = GROUP in batch.extra
                        sorter = stack.enter_context(Sorter(self.by_group))
                    sorter.add(batch)
                    self.used_disk = sorter.used_disk
            yield (batch.hashed(self._seeds) for batch in sorter or ())

    def _merged(self, arrivals: Any) -> AbstractContextManager[Iterator[Batch]]:
        def batches() -> Iterator[Batch]:
            try:
                for batch in merge(arrivals, most_bytes=MOST_WAITING_BYTES):
                    yield batch.hashed(self._seeds)
            finally:
                arrivals.close()

        return ahead(batches(), depth=2)

    def _starts(self) -> Iterator[tuple[Key, Piece]]:
        """Each file's first key. Gives up as soon as too many files are seen to overlap."""
        spans: list[tuple[int, int]] = []
        for file in self._files:
            with closing(self._arrivals([file])) as arrivals:
                start, batch = next(arrivals, ((), None))
            if batch is not None:
                spans = [*spans[-MOST_OPEN:], (start[0], int(batch.time.max()))]
                if len(spans) > MOST_OPEN and max(first for first, _ in spans) < min(
                    last for _, last in spans
                ):
                    raise OutOfOrderError
                yield start, file

    def _arrivals(self, files: Sequence[Piece]) -> Generator[tuple[Key, Batch], None, None]:
        with closing(self._batches(files)) as batches:
            for batch in batches:
                yield least_key(batch), batch

    def _batches(self, files: Sequence[Piece]) -> Generator[Batch, None, None]:
        """The files' events as they stand, with small chunks joined."""
        held: list[Batch] = []
        rows = size = 0
        for file in files:
            with closing(self._read(file)) as chunks:
                for chunk in chunks:
                    if not len(batch := chunk.batch):
                        continue
                    if chunk.groups is not None:
                        batch = batch.with_column(GROUP, self.groups.numbers(chunk.groups))
                    held.append(batch)
                    rows, size = rows + len(batch), size + len(batch.data)
                    if rows >= BUFFER_ROWS or size >= _BUFFER_BYTES:
                        yield Batch.concat(held)
                        held, rows, size = [], 0, 0
        if held:
            yield Batch.concat(held)


def _file_of(key: Key) -> int:
    return key[1] >> ROW_BITS
