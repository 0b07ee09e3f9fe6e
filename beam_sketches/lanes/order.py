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
#: What gives each number of a `Key`, from the most significant.
_COLUMNS: Sequence[_Column] = (
    attrgetter("time"),
    attrgetter("seq"),
    attrgetter("op"),
    attrgetter("value"),
    lambda batch: batch.hashes(0),
    attrgetter("kind"),
)
_COLUMNS_BY_GROUP: Sequence[_Column] = (lambda batch: batch.extra[GROUP], *_COLUMNS)
#: Where a `Key` without a group has the event's seq.
SEQ_IN_KEY = 1
_WORD_BITS = 64
#: What an event's columns take in memory, apart from its item.
_EVENT_BYTES = 48
#: Each batch that passes between threads costs some waiting for the GIL, so they are long.
_MOST_EVENTS = 262_144


class OutOfOrderError(Exception):
    """An event came after later ones had been passed on. `early` and `passed` are their keys."""

    def __init__(self, early: Key = (), passed: Key = ()) -> None:
        super().__init__("the events are not in order")
        self.early = early
        self.passed = passed


def _columns(by_group: bool) -> Sequence[_Column]:
    return _COLUMNS_BY_GROUP if by_group else _COLUMNS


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
    """Whether time and seq alone show that each event comes after the one before."""
    time = batch.time
    has_later_time = time[1:] > time[:-1]
    if has_later_time.all():
        return True
    has_later_seq = (time[1:] == time[:-1]) & (batch.seq[1:] > batch.seq[:-1])
    return bool(np.all(has_later_time | has_later_seq))


def order(batch: Batch, by_group: bool = False) -> np.ndarray:
    """The row numbers in order.

    NumPy sorts plain words several times as fast as it finds the order of anything. So each step makes a
    word for each row that is still tied with another, and sorts those. From its highest bits down, a word
    has the number of the row's tie, as many leading bits of a column as fit, and the row's place.
    """
    rows = np.arange(len(batch))
    # The places in `rows` that are still tied, and the number of each one's tie. At first all are one tie.
    places = rows
    ties = None
    for column in _columns(by_group):
        if len(places) <= 1:
            break
        values = column(batch if ties is None else batch[rows[places]]).astype(np.int64, copy=False)
        # The bits of each value that no step has sorted by yet.
        unused = (values - values.min()).view(np.uint64)
        unused_bits = int(unused.max()).bit_length()
        while unused_bits and len(places):
            place_bits = len(places).bit_length()
            tie_bits = 0 if ties is None else int(ties[-1]).bit_length()
            value_bits = min(unused_bits, _WORD_BITS - place_bits - tie_bits)
            unused_bits -= value_bits
            words = unused >> np.uint64(unused_bits) if unused_bits else unused
            if ties is not None:
                words |= ties << np.uint64(value_bits)
            if np.any(words[1:] < words[:-1]):
                moves = _sort_words(words, place_bits)
                if unused_bits:
                    unused = unused.take(moves)
                if ties is None:
                    rows = moves
                else:
                    rows[places] = rows[places].take(moves)
            equals_previous = np.append(False, words[1:] == words[:-1])
            still_tied = np.flatnonzero(equals_previous | np.append(equals_previous[1:], False))
            places = places[still_tied]
            ties = np.cumsum(~equals_previous[still_tied], dtype=np.uint64)
            unused = unused[still_tied] & np.uint64((1 << unused_bits) - 1)
    return rows


def _sort_words(words: np.ndarray, place_bits: int) -> np.ndarray:
    """Sort in place, and return where each word came from.

    Each word carries its place in its lowest bits meanwhile, so its leading `place_bits` must be zero.
    """
    words <<= np.uint64(place_bits)
    words |= np.arange(len(words), dtype=np.uint64)
    words.sort()
    moves = (words & np.uint64((1 << place_bits) - 1)).view(np.int64)
    words >>= np.uint64(place_bits)
    return moves


def in_order(batch: Batch, by_group: bool = False) -> Batch:
    """The events in order."""
    if not by_group and _plainly_in_order(batch):
        return batch
    return batch[order(batch, by_group)]


def _count_through(batch: Batch, key: Key, by_group: bool) -> int:
    """How many events of an ordered batch do not come after the key."""
    # The rows from `low` to before `high` agree with the key in all columns so far.
    low = 0
    high = len(batch)
    for column, bound in zip(_columns(by_group), key, strict=True):
        values = column(batch[low:high])
        high = low + int(values.searchsorted(bound, "right"))
        low += int(values.searchsorted(bound))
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
    last_passed: Key = ()
    for least, batch in arrivals:
        if least < last_passed:
            raise OutOfOrderError(least, last_passed)
        if waiting is not None:
            due = _count_through(waiting, least, by_group)
            if due:
                last_passed = key_at(waiting, due - 1, by_group)
                yield from slices(waiting[:due])
                waiting = waiting[due:] if due < len(waiting) else None
        if batch is None:
            continue
        if waiting is None:
            waiting = in_order(batch, by_group)
        elif size_of(waiting) > most_bytes:
            raise OutOfOrderError
        else:
            waiting = in_order(Batch.concat([waiting, batch]), by_group)
    if waiting is not None:
        yield from slices(waiting)


def least_key(batch: Batch) -> Key:
    """The key of the first event in the order. Only the events of the least time and seq are sorted."""
    earliest = np.flatnonzero(batch.time == batch.time.min())
    seqs = batch.seq[earliest]
    candidates = batch[earliest[seqs == seqs.min()]]
    return key_at(in_order(candidates), 0)


def slices(batch: Batch) -> Iterator[Batch]:
    """The batch in even slices of at most `_MOST_EVENTS`. An empty batch has none."""
    size = len(batch)
    count = (size + _MOST_EVENTS - 1) // _MOST_EVENTS
    if count == 1:
        return iter([batch])
    return (batch[size * number // count : size * (number + 1) // count] for number in range(count))
