"""The table of cut-offs: where in the order each item was last forgotten, and when it was asked to be.

An entry is three 64-bit numbers: an id, a time and a seq. A forget's id is a hash of its item, key, window
and segment, and only the last forget of each id is kept. A request's id is a hash of its item alone, with the
lowest bit set, and each of its times is kept.

Entries are held in arrays of three rows, with a column for each entry.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from enum import IntFlag

import numpy as np

from beam_sketches.jit import U, compiled, frozen
from beam_sketches.jit.instructions import prefetch
from beam_sketches.lanes.plan import END
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.hashing import remix, top_bits
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME

#: Every worker process holds the whole table, at up to 28 bytes an entry.
MOST_ENTRIES = 50_000_000
#: The table is sorted in so many pieces, each with the ids of one range.
PIECES = 64
#: The rows of an array of entries.
ENTRY_FIELDS = 3
_ID, _TIME, _SEQ = range(ENTRY_FIELDS)
_ID_BITS = 63
_ID_MASK = (1 << _ID_BITS) - 1
#: Is set in the id of a request, and clear in that of a forget.
_REQUEST_BIT = 1
#: New entries are sorted in with the others once they are this many, and this share of those.
_LEAST_UNSORTED = 1 << 19
_UNSORTED_SHARE = 1 / 8
#: An index with up to this many bits is small enough to have more buckets than there are entries.
_SMALL_INDEX_BITS = 18
#: A look-up prefetches its bucket's ids so many rows before its turn, and the bucket's start twice as many.
_LOOK_AHEAD = 8


class Seen(IntFlag):
    """What the first pass met anywhere in the input."""

    FORGETS = 1
    REQUESTS = 2
    TIMED_EVENTS = 4
    TIMELESS_INSERTIONS = 8
    TIMELESS_FORGETS = 16
    #: A forget that is not in exactly those sliding windows which cover its time.
    UNSHARED_FORGETS = 32


@compiled
def _write_forget_ids(hashes: np.ndarray, owners: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        mixed = remix(remix(hashes[row], owners[row]), ends[row])
        out[row] = top_bits(mixed, _ID_BITS) & ~_REQUEST_BIT


def forget_ids(hashes: np.ndarray, owners: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The id of each item in a segment. `owners` are hashes of the segments' keys and windows."""
    ids = np.empty(len(hashes), np.int64)
    _write_forget_ids(frozen(hashes), frozen(owners), frozen(ends), ids)
    return ids


def request_ids(hashes: np.ndarray) -> np.ndarray:
    """The id of each item's requests."""
    return (hashes & _ID_MASK) | _REQUEST_BIT


def request_entries(requests: Batch, seed: int) -> np.ndarray:
    """An entry for each request. It acts after the events of its time, which is `END` if it has none."""
    ids = request_ids(requests.hashes(seed))
    times = np.where(requests.time == NO_TIME, END, requests.time)
    seqs = constant(len(requests), MAX_COUNT)
    return np.stack([ids, times, seqs])


def _check_size(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"the input has over {MOST_ENTRIES:,} forgotten items, counting each once for every key, window "
            "and tick that forgets it, and combining holds them all in each process; leave out combine=True "
            "(--combine on the command line) to have the events put in order, which has no such limit"
        )


def _reduced(entries: np.ndarray) -> np.ndarray:
    """The entries that matter, sorted: each id's last forget, or one request for each of its times."""
    entries = entries.take(np.argsort(entries[_ID]), axis=1)
    ids = entries[_ID]
    times = entries[_TIME]
    has_id_of_previous = np.append(False, ids[1:] == ids[:-1])
    has_id_of_next = np.roll(has_id_of_previous, -1)
    # Only entries that share their id need the slower sort by all rows, which takes the leading one last.
    tied = np.flatnonzero(has_id_of_previous | has_id_of_next)
    entries[:, tied] = entries[:, tied[np.lexsort(entries[::-1, tied])]]
    is_last_request_of_its_time = ((ids & _REQUEST_BIT) != 0) & (times != np.roll(times, -1))
    return entries.compress(~has_id_of_next | is_last_request_of_its_time, axis=1)


class Collector:
    """Takes entries in any order, and holds little but those that matter.

    `pieces` says for how many of the table's pieces it gets entries.
    """

    def __init__(self, pieces: int = PIECES) -> None:
        self.seen = Seen(0)
        self._share_of_table = pieces / PIECES
        #: The sorted entries, by the number of their piece.
        self._pieces: dict[int, np.ndarray] = {}
        self._sorted_size = 0
        self._unsorted: list[np.ndarray] = []
        self._unsorted_size = 0

    def __len__(self) -> int:
        return self._sorted_size + self._unsorted_size

    def add(self, entries: np.ndarray) -> None:
        """Take an array of three rows: ids, times and seqs."""
        self._unsorted.append(entries)
        self._unsorted_size += len(entries[_ID])
        if self._unsorted_size >= max(_LEAST_UNSORTED, int(self._sorted_size * _UNSORTED_SHARE)):
            self._sort()

    def _sort(self) -> None:
        """Sort the new entries into their pieces, and refuse a table that has grown too large."""
        if not self._unsorted_size:
            return
        entries = _reduced(np.concatenate(self._unsorted, axis=1))
        self._unsorted = []
        self._unsorted_size = 0
        ids_in_piece = 2**_ID_BITS // PIECES
        bounds = entries[_ID].searchsorted(np.arange(1, PIECES) * ids_in_piece)
        for number, new in enumerate(np.split(entries, bounds, axis=1)):
            if new.size:
                old = self._pieces.get(number)
                # A view would keep all the new entries alive.
                self._pieces[number] = new.copy() if old is None else _reduced(np.hstack([old, new]))
        self._sorted_size = sum(len(piece[_ID]) for piece in self._pieces.values())
        if self._share_of_table == 1:
            _check_size(self._sorted_size)
        else:
            # Some pieces only estimate the whole table, so they stop early only at twice the limit.
            _check_size(int(self._sorted_size / self._share_of_table / 2))

    def sizes(self) -> list[int]:
        """How many entries each piece has."""
        self._sort()
        sizes = [0] * PIECES
        for number, piece in self._pieces.items():
            sizes[number] = len(piece[_ID])
        return sizes

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Give up the pieces that have entries, each with its number."""
        self._sort()
        self._sorted_size = 0
        while self._pieces:
            yield self._pieces.popitem()


@compiled
def _write_bucket_starts(ids: np.ndarray, shift: int, starts: np.ndarray) -> None:
    """Turn `starts` from zeros into where each bucket begins among sorted ids. A bucket is `id >> shift`."""
    for row in range(len(ids)):
        starts[U((ids[row] >> shift) + 1)] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]


@compiled
def _find(
    entries: np.ndarray,
    starts: np.ndarray,
    shift: int,
    ids: np.ndarray,
    times: np.ndarray,
    seqs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write into `out` what `Cutoffs.find` returns, by bisection within each id's bucket."""
    all_ids = entries[_ID]
    all_times = entries[_TIME]
    all_seqs = entries[_SEQ]
    for row in range(len(out)):
        if row + 2 * _LOOK_AHEAD < len(out):
            prefetch(starts, ids[row + 2 * _LOOK_AHEAD] >> shift)
            prefetch(all_ids, starts[U(ids[row + _LOOK_AHEAD] >> shift)])
        wanted = ids[row]
        bucket = wanted >> shift
        low = starts[U(bucket)]
        bucket_end = starts[U(bucket + 1)]
        high = bucket_end
        while low < high:
            middle = (low + high) >> 1
            is_before = all_ids[U(middle)] < wanted
            if all_ids[U(middle)] == wanted:
                is_before = (all_times[U(middle)], all_seqs[U(middle)]) < (times[row], seqs[row])
            low = middle + 1 if is_before else low
            high = high if is_before else middle
        out[row] = low if low < bucket_end and all_ids[U(low)] == wanted else -1


class Cutoffs:
    """The whole table, sorted, with an index by the ids' leading bits. Threads may share it."""

    def __init__(self, seen: Seen, sizes: Sequence[int], pieces: Iterable[tuple[int, np.ndarray]]) -> None:
        """`sizes` has each piece's number of entries. The numbered `pieces` may come in any order."""
        size = sum(sizes)
        _check_size(size)
        self.seen = seen
        self._entries = np.empty((ENTRY_FIELDS, size), np.int64)
        for number, piece in pieces:
            start = sum(sizes[:number])
            self._entries[:, start : start + sizes[number]] = piece
        self.ids = self._entries[_ID]
        self.times = self._entries[_TIME]
        # A small table has several buckets for each entry, so that most look-ups find theirs empty. A large
        # one has at most one for each, to save memory.
        size_bits = size.bit_length()
        index_bits = min(size_bits + 1, max(size_bits - 1, _SMALL_INDEX_BITS))
        self._shift = _ID_BITS - index_bits
        self._starts = np.zeros((1 << index_bits) + 1, np.int32)
        _write_bucket_starts(self.ids, self._shift, self._starts)

    def find(self, ids: np.ndarray, times: np.ndarray | int, seqs: np.ndarray | int = NO_TIME) -> np.ndarray:
        """For each id, the number of its first entry that is not before this time and seq, or -1."""
        if isinstance(times, int):
            times = np.full(len(ids), times)
        if isinstance(seqs, int):
            seqs = np.full(len(ids), seqs)
        out = np.empty(len(ids), np.int64)
        _find(self._entries, self._starts, self._shift, frozen(ids), frozen(times), frozen(seqs), out)
        return out

    def erases(self, ids: np.ndarray, events: Batch) -> np.ndarray:
        """Which events have a forget of their id after them, or at the same time and seq."""
        return self.find(ids, events.time, events.seq) >= 0


def without(events: Batch, erased: np.ndarray) -> Batch:
    """The events with a count of 0 for those that are erased. They still count as events."""
    return replace(events, value=np.where(erased, 0, events.value))
