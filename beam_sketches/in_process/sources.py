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
from typing import TypeVar

from beam_sketches.bounded.spill import Sorter
from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.files import Piece
from beam_sketches.formats.read_ahead import ahead
from beam_sketches.formats.reading import FileChunk
from beam_sketches.lanes.order import SEQ_IN_KEY, Key, OutOfOrderError, least_key, merge
from beam_sketches.model.batch import GROUP, SLICE, Batch
from beam_sketches.model.groups import Groups

#: An event may come this many rows after its place, and often twice as many, before the disk is needed.
BUFFER_ROWS = SLICE
#: At most this many files that overlap in time are open at once.
MOST_OPEN = 8
#: Events that wait for earlier ones may take this much memory.
MOST_WAITING_BYTES = 48 << 20
_BUFFER_BYTES = 4 << 20

T = TypeVar("T")
#: Starts to read the events in order. Leaving the `with` block closes the files.
Way = Callable[[], AbstractContextManager[Iterator[Batch]]]
#: Batches with their least keys, as `merge` takes them.
_Arrivals = Generator[tuple[Key, Batch | None], None, None]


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
        self._files = files
        self._read = read
        self._seeds = tuple(seeds)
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
        success = self._try_without_disk(consume)
        if success:
            result, _way = success
            return result
        with self.spilled() as batches:
            return consume(batches)

    def cheapest_way(self) -> Way:
        """The first way that works, found by reading all events and dropping them."""
        success = self._try_without_disk(lambda batches: deque(batches, maxlen=0))
        if success:
            _result, way = success
            return way
        return self.spilled

    def _try_without_disk(self, consume: Callable[[Iterator[Batch]], T]) -> tuple[T, Way] | None:
        """The result of `consume`, and the first of the two cheap ways that works. None if neither does."""
        for way in (self.chained, self.interleaved):
            try:
                with way() as batches:
                    return consume(batches), way
            except OutOfOrderError as error:
                # Interleaving can only help if the events that were out of order came from different files.
                if not error.early or _file_of(error.early) == _file_of(error.passed):
                    break
        return None

    def chained(self) -> AbstractContextManager[Iterator[Batch]]:
        """The events of one file after another. Reading raises `OutOfOrderError` if that is no order."""
        return self._merged(self._arrivals(self._files))

    @contextmanager
    def interleaved(self) -> Iterator[Iterator[Batch]]:
        """The events of files that are each in order, merged.

        A file is opened when the order reaches its first event. `OutOfOrderError` says that a file is not in
        order, or that too many overlap.
        """
        first_keys = list(self._first_keys())
        open_files: set[Piece] = set()

        def arrivals(first_key: Key, file: Piece) -> _Arrivals:
            # The merge asks for more only when this key has its turn.
            yield first_key, None
            open_files.add(file)
            if len(open_files) > MOST_OPEN:
                raise OutOfOrderError
            yield from self._arrivals([file])
            open_files.remove(file)

        with ExitStack() as stack:
            by_file = [stack.enter_context(closing(arrivals(key, file))) for key, file in first_keys]
            by_key = heapq.merge(*by_file, key=itemgetter(0))
            yield stack.enter_context(self._merged(by_key))

    @contextmanager
    def spilled(self) -> Iterator[Iterator[Batch]]:
        """The events sorted, through the disk if they are many. With groups, they come group by group."""
        with ExitStack() as stack:
            sorter = None
            with ahead(self._batches(self._files)) as batches:
                for batch in batches:
                    # Only the first batch shows whether there are groups.
                    if sorter is None:
                        self.by_group = GROUP in batch.extra
                        sorter = stack.enter_context(Sorter(self.by_group))
                    sorter.add(batch)
                    self.used_disk = sorter.used_disk
            yield (batch.hashed(self._seeds) for batch in sorter or ())

    def _merged(self, arrivals: _Arrivals) -> AbstractContextManager[Iterator[Batch]]:
        """The arrivals' events in order and hashed, as worked out ahead by another thread."""

        def batches() -> Iterator[Batch]:
            with closing(arrivals):
                for batch in merge(arrivals, most_bytes=MOST_WAITING_BYTES):
                    yield batch.hashed(self._seeds)

        return ahead(batches(), depth=2)

    def _first_keys(self) -> Iterator[tuple[Key, Piece]]:
        """The least key in each file's first batch, and the file.

        Raises `OutOfOrderError` as soon as more than `MOST_OPEN` files in a row are seen to overlap.
        """
        # The earliest and the latest time in the first batches of the last few files.
        earliest_times: deque[int] = deque(maxlen=MOST_OPEN + 1)
        latest_times: deque[int] = deque(maxlen=MOST_OPEN + 1)
        for file in self._files:
            with closing(self._batches([file])) as batches:
                batch = next(batches, None)
            if batch is None:
                continue
            earliest_times.append(int(batch.time.min()))
            latest_times.append(int(batch.time.max()))
            if len(earliest_times) > MOST_OPEN and max(earliest_times) < min(latest_times):
                raise OutOfOrderError
            yield least_key(batch), file

    def _arrivals(self, files: Sequence[Piece]) -> _Arrivals:
        """The files' batches as they stand, each with its least key."""
        with closing(self._batches(files)) as batches:
            for batch in batches:
                yield least_key(batch), batch

    def _batches(self, files: Sequence[Piece]) -> Generator[Batch, None, None]:
        """The files' events as they stand, with small chunks joined."""
        held: list[Batch] = []
        held_rows = 0
        held_bytes = 0
        for file in files:
            with closing(self._read(file)) as chunks:
                for chunk in chunks:
                    batch = chunk.batch
                    if not len(batch):
                        continue
                    if chunk.groups is not None:
                        batch = batch.with_column(GROUP, self.groups.numbers(chunk.groups))
                    held.append(batch)
                    held_rows += len(batch)
                    held_bytes += len(batch.data)
                    if held_rows >= BUFFER_ROWS or held_bytes >= _BUFFER_BYTES:
                        yield Batch.concat(held)
                        held = []
                        held_rows = 0
                        held_bytes = 0
        if held:
            yield Batch.concat(held)


def _file_of(key: Key) -> int:
    """The number of the file that an event came from, which its seq has above the number of its row."""
    return key[SEQ_IN_KEY] >> ROW_BITS
