"""The table of cut-offs: where in the order each item was last forgotten, and when it was asked to be.

An entry is three 64-bit numbers: an id, a time and a seq. A forget's id is a hash of its item, key, window
and pane, and only the last forget of each id is kept. A request's id is a hash of its item alone, with the
lowest bit set, and each of its times is kept.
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
_ID_BITS = 63
#: New entries are sorted in with the others once they are this many, and as many as those.
_LEAST_UNSORTED = 1 << 19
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
def _mix(hashes: np.ndarray, streams: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = top_bits(remix(remix(hashes[row], streams[row]), ends[row]), _ID_BITS) & ~1


def forget_ids(hashes: np.ndarray, streams: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The id of each item in a pane, given a hash of the pane's key and window, and the pane's end."""
    _mix(frozen(hashes), frozen(streams), frozen(ends), out := np.empty(len(hashes), np.int64))
    return out


def request_ids(hashes: np.ndarray) -> np.ndarray:
    """The id of each item's requests."""
    return hashes & MAX_COUNT | 1


def request_entries(requests: Batch, seed: int) -> np.ndarray:
    """A request acts after the events of its time. One with no time has the time `END`."""
    times = np.where(requests.time == NO_TIME, END, requests.time)
    return np.stack([request_ids(requests.hashes(seed)), times, constant(len(requests), MAX_COUNT)])


def _check_size(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"the input has over {MOST_ENTRIES:,} forgotten items, counting each once for every key, window "
            "and tick that forgets it, and combining holds them all in each process; leave out combine=True "
            "(--combine on the command line) to have the events put in order, which has no such limit"
        )


def _reduced(entries: np.ndarray) -> np.ndarray:
    """The entries that matter, sorted."""
    entries = entries.take(np.argsort(entries[0]), axis=1)
    follows = np.append(False, entries[0, 1:] == entries[0, :-1])
    followed = np.roll(follows, -1)
    tied = np.flatnonzero(follows | followed)
    entries[:, tied] = entries[:, tied[np.lexsort(entries[::-1, tied])]]
    other_request = (entries[0] & 1 == 1) & (entries[1] != np.roll(entries[1], -1))
    return entries.compress(~followed | other_request, axis=1)


class Collector:
    """Takes the entries of so many of the pieces, in any order, and holds little but those that matter."""

    def __init__(self, pieces: int = PIECES) -> None:
        self.seen, self._share = Seen(0), pieces / PIECES
        self._pieces: dict[int, np.ndarray] = {}
        self._unsorted: list[np.ndarray] = []
        self._sorted_size = self._unsorted_size = 0

    def __len__(self) -> int:
        return self._sorted_size + self._unsorted_size

    def add(self, entries: np.ndarray) -> None:
        """Take an array of three rows: ids, times and seqs."""
        self._unsorted.append(entries)
        self._unsorted_size += entries.shape[1]
        if self._unsorted_size >= max(_LEAST_UNSORTED, self._sorted_size // 8):
            self._sort()

    def _sort(self) -> None:
        if not self._unsorted_size:
            return
        entries = _reduced(np.concatenate(self._unsorted, axis=1))
        self._unsorted, self._unsorted_size = [], 0
        bounds = entries[0].searchsorted(np.arange(1, PIECES) * (2**_ID_BITS // PIECES))
        for number, new in enumerate(np.split(entries, bounds, axis=1)):
            if new.size:
                old = self._pieces.get(number)
                self._pieces[number] = new.copy() if old is None else _reduced(np.hstack([old, new]))
        self._sorted_size = sum(piece.shape[1] for piece in self._pieces.values())
        # One piece stops early only where the whole is sure to be too large.
        _check_size(self._sorted_size if self._share == 1 else int(self._sorted_size / self._share / 2))

    def sizes(self) -> list[int]:
        """How many entries each piece has."""
        self._sort()
        return [self._pieces[number].shape[1] if number in self._pieces else 0 for number in range(PIECES)]

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Give up the pieces that have entries, each with its number."""
        self._sort()
        self._sorted_size = 0
        while self._pieces:
            yield self._pieces.popitem()


@compiled
def _index(ids: np.ndarray, shift: int, starts: np.ndarray) -> None:
    """`starts` arrives as zeros."""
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
    all_ids, all_times, all_seqs = entries[0], entries[1], entries[2]
    for row in range(len(out)):
        if row + 2 * _LOOK_AHEAD < len(out):
            prefetch(starts, ids[row + 2 * _LOOK_AHEAD] >> shift)
            prefetch(all_ids, starts[U(ids[row + _LOOK_AHEAD] >> shift)])
        wanted, bucket = ids[row], ids[row] >> shift
        low, stop = starts[U(bucket)], starts[U(bucket + 1)]
        high = stop
        while low < high:
            middle = (low + high) >> 1
            before = all_ids[U(middle)] < wanted
            if all_ids[U(middle)] == wanted:
                before = (all_times[U(middle)], all_seqs[U(middle)]) < (times[row], seqs[row])
            low, high = (middle + 1, high) if before else (low, middle)
        out[row] = low if low < stop and all_ids[U(low)] == wanted else -1


class Cutoffs:
    """The whole table, sorted, with an index by the ids' leading bits. Threads may share it."""

    def __init__(self, seen: Seen, sizes: Sequence[int], pieces: Iterable[tuple[int, np.ndarray]]) -> None:
        _check_size(size := sum(sizes))
        self.seen, self._entries = seen, np.empty((3, size), np.int64)
        for number, piece in pieces:
            self._entries[:, sum(sizes[:number]) : sum(sizes[: number + 1])] = piece
        self.ids, self.times = self._entries[:2]
        # A small table has several buckets for each entry, so that most look-ups find theirs empty.
        bits = min(size.bit_length() + 1, max(size.bit_length() - 1, 18))
        self._shift, self._starts = _ID_BITS - bits, np.zeros((1 << bits) + 1, np.int32)
        _index(self.ids, self._shift, self._starts)

    def find(self, ids: np.ndarray, times: np.ndarray | int, seqs: np.ndarray | int = NO_TIME) -> np.ndarray:
        """For each id, the number of its first entry that is not before this time and seq, or -1."""
        times, seqs = (np.full(len(ids), one) if isinstance(one, int) else one for one in (times, seqs))
        out = np.empty(len(ids), np.int64)
        _find(self._entries, self._starts, self._shift, frozen(ids), frozen(times), frozen(seqs), out)
        return out

    def erases(self, ids: np.ndarray, events: Batch) -> np.ndarray:
        """Which events have a forget of their id after them. A forget follows the insertions of its place."""
        return self.find(ids, events.time, events.seq) >= 0


def without(events: Batch, erased: np.ndarray) -> Batch:
    """The events with a count of 0 for those that are erased. They still count as events."""
    return replace(events, value=events.value * ~erased)
