"""The order of events: by time, seq, operation (insertions first), value, item hash and item type.

Events that agree in all of those are interchangeable. With `by_group`, the group goes before all.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from beam_sketches.model.batch import GROUP, Batch

#: An event's place in the order.
Key = tuple[int, ...]

_Column = Callable[[Batch], np.ndarray]
_COLUMNS: Sequence[_Column] = (
    *map(attrgetter, ("time", "seq", "op", "value")),
    lambda batch: batch.hashes(0),
    attrgetter("kind"),
)
#: What an event's columns take in memory, apart from its item.
_EVENT_BYTES = 48
#: Each batch that passes between threads costs some waiting for the GIL, so they are long.
_MOST_EVENTS = 262_144


class OutOfOrderError(Exception):
    """An event came after later ones had been passed on. `early` and `passed` are their keys."""

    def __init__(self, early: Key = (), passed: Key = ()) -> None:
        super().__init__("the events are not in order")
        self.early, self.passed = early, passed


def _columns(by_group: bool) -> Sequence[_Column]:
    return (lambda batch: batch.extra[GROUP], *_COLUMNS) if by_group else _COLUMNS


def sizes_of(batch: Batch) -> np.ndarray:
    """The bytes that each event takes in memory."""
    return batch.end - batch.start + _EVENT_BYTES


def size_of(batch: Batch) -> int:
    """The sum of `sizes_of`."""
    return int(batch.end.sum() - batch.start.sum()) + _EVENT_BYTES * len(batch)


def keys_of(batch: Batch, by_group: bool = False) -> np.ndarray:
    """A line for each event, which holds its `Key`."""
    return np.stack([column(batch) for column in _columns(by_group)], axis=1, dtype=np.int64)


def key_at(batch: Batch, row: int, by_group: bool = False) -> Key:
    """One event's key."""
    return tuple(keys_of(batch[row : row + 1], by_group)[0].tolist())


def _plainly_in_order(batch: Batch) -> bool:
    time, seq = batch.time, batch.seq
    later = time[1:] > time[:-1]
    return bool(later.all() or np.all(later | ((time[1:] == time[:-1]) & (seq[1:] > seq[:-1]))))


def order(batch: Batch, by_group: bool = False) -> np.ndarray:
    """The row numbers in order.

    Each step sorts the rows that are still tied by as many leading bits of a column as fit in one
    word, between the number of the tie and the row's place. NumPy sorts plain words several times as
    fast as it finds the order of anything.
    """
    rows = places = np.arange(len(batch))
    ties = None
    for column in _columns(by_group):
        if len(places) < 2:
            break
        values = (column(batch) if ties is None else column(batch[rows[places]])).astype(np.int64, copy=False)
        rest = (values - values.min()).view(np.uint64)
        bits = int(rest.max()).bit_length()
        while bits and len(places):
            place_bits = len(places).bit_length()
            width = min(bits, 64 - place_bits - (0 if ties is None else int(ties[-1]).bit_length()))
            bits -= width
            words = rest >> np.uint64(bits) if bits else rest
            if ties is not None:
                words |= ties << np.uint64(width)
            if np.any(words[1:] < words[:-1]):
                moves = _sort(words, place_bits)
                rest = rest.take(moves) if bits else rest
                if ties is None:
                    rows = moves
                else:
                    rows[places] = rows[places].take(moves)
            follows = np.append(False, words[1:] == words[:-1])
            tied = np.flatnonzero(follows | np.append(follows[1:], False))
            places, ties = places[tied], np.cumsum(~follows[tied], dtype=np.uint64)
            rest = rest[tied] & np.uint64((1 << bits) - 1)
    return rows


def _sort(words: np.ndarray, spare_bits: int) -> np.ndarray:
    """Sort in place, and return where each word came from. Their leading `spare_bits` must be zero."""
    words <<= np.uint64(spare_bits)
    words |= np.arange(len(words), dtype=np.uint64)
    words.sort()
    moves = (words & np.uint64((1 << spare_bits) - 1)).view(np.int64)
    words >>= np.uint64(spare_bits)
    return moves


def in_order(batch: Batch, by_group: bool = False) -> Batch:
    """The events in order."""
    return batch if not by_group and _plainly_in_order(batch) else batch[order(batch, by_group)]


def _count_through(batch: Batch, key: Key, by_group: bool) -> int:
    """How many events of an ordered batch do not come after the key."""
    low, high = 0, len(batch)
    for column, bound in zip(_columns(by_group), key, strict=True):
        values = column(batch[low:high])
        low, high = low + int(values.searchsorted(bound)), low + int(values.searchsorted(bound, "right"))
        if low == high:
            break
    return high


def merge(
    arrivals: Iterable[tuple[Key, Batch | None]], by_group: bool = False, most_bytes: float = np.inf
) -> Iterator[Batch]:
    """Events in order, from batches that each come with their least key, in the order of those keys.

    Whatever does not come after an arrival's key is passed on before the arrival is taken in. An arrival
    with no batch only moves that bound. `OutOfOrderError` says that the keys fell back behind an event
    that was passed on, or that more than `most_bytes` had to wait.
    """
    waiting: Batch | None = None
    passed: Key = ()
    for least, batch in arrivals:
        if least < passed:
            raise OutOfOrderError(least, passed)
        if waiting is not None and (due := _count_through(waiting, least, by_group)):
            passed = key_at(waiting, due - 1, by_group)
            yield from slices(waiting[:due])
            waiting = waiting[due:] if due < len(waiting) else None
        if batch is not None:
            if waiting is not None and size_of(waiting) > most_bytes:
                raise OutOfOrderError
            waiting = in_order(batch if waiting is None else Batch.concat([waiting, batch]), by_group)
    if waiting is not None:
        yield from slices(waiting)


def least_key(batch: Batch) -> Key:
    """The key of the first event in the order."""
    earliest = np.flatnonzero(batch.time == batch.time.min())
    seqs = batch.seq[earliest]
    return key_at(in_order(batch[earliest[seqs == seqs.min()]]), 0)


def slices(batch: Batch) -> Iterator[Batch]:
    """The batch in even parts of at most `_MOST_EVENTS`."""
    size = len(batch)
    parts = -(-size // _MOST_EVENTS)
    if parts == 1:
        return iter([batch])
    return (batch[size * part // parts : size * (part + 1) // parts] for part in range(parts))
