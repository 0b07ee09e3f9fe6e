"""Numbering groups, which are text, with no Python object for each."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.jit import U, compiled, inlined
from beam_sketches.model import arrays
from beam_sketches.model.hashing import hash_column

#: The number of a group that has not been met.
UNKNOWN = -1
#: The hash table has at least so many slots for each group.
_SLOTS_PER_GROUP = 2
_SEED = 0


class _Texts(NamedTuple):
    """Text i is `data[bounds[i]:bounds[i + 1]]`."""

    data: np.ndarray
    bounds: np.ndarray


@inlined
def _are_equal(known: _Texts, number: int, text: np.ndarray) -> bool:
    start = known.bounds[number]
    if known.bounds[number + 1] - start != len(text):
        return False
    for offset in range(len(text)):  # noqa: SIM110
        if known.data[U(start + offset)] != text[offset]:
            return False
    return True


@compiled
def _look_up(
    slots: np.ndarray,
    known: _Texts,
    count: int,
    texts: _Texts,
    hashes: np.ndarray,
    adds: bool,
    out: np.ndarray,
) -> int:
    """Write each text's number to `out`, and return the `count` of the known texts afterwards.

    `slots` is a hash table with linear probing, whose entries are numbers or `UNKNOWN`. If it `adds`, a new
    text gets the next number, for which there must be room.
    """
    mask = len(slots) - 1
    for row in range(len(out)):
        text = texts.data[texts.bounds[row] : texts.bounds[row + 1]]
        slot = hashes[row] & mask
        while slots[slot] != UNKNOWN and not _are_equal(known, slots[slot], text):
            slot = (slot + 1) & mask
        if slots[slot] == UNKNOWN and adds:
            start = known.bounds[count]
            for offset in range(len(text)):
                known.data[U(start + offset)] = text[offset]
            known.bounds[count + 1] = start + len(text)
            slots[slot] = count
            count += 1
        out[row] = slots[slot]
    return count


class Groups:
    """Numbers the groups in the order in which they are met. Columns of them may be dictionary-encoded."""

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.full(_SLOTS_PER_GROUP, UNKNOWN)
        self._known = _Texts(np.zeros(0, np.uint8), np.zeros(1, np.int64))

    def __len__(self) -> int:
        return self._count

    @property
    def names(self) -> pa.LargeStringArray:
        """Each number's group. Another thread may read this while one adds groups."""
        count = self._count
        known = self._known
        return arrays.as_binary(known.data, known.bounds[: count + 1]).view(pa.large_string())

    def numbers(self, column: pa.Array) -> np.ndarray:
        """The number of each row's group. A new group gets the next free one."""
        return self._numbers(column, adds=True)

    def find(self, column: pa.Array) -> np.ndarray:
        """The number of each row's group, or `UNKNOWN`."""
        return self._numbers(column, adds=False)

    def _numbers(self, column: pa.Array, adds: bool) -> np.ndarray:
        if pa.types.is_dictionary(column.type):
            return self._numbers(column.dictionary, adds).take(arrays.numbers_of(column.indices))
        texts = _Texts(*arrays.bytes_of(column.cast(pa.large_string())))
        if adds:
            self._make_room(len(column), int(texts.bounds[-1] - texts.bounds[0]))
        numbers, count = _numbers_in(self._slots, self._known, self._count, texts, adds)
        if adds:
            self._count = count
        return numbers

    def _make_room(self, more: int, more_bytes: int) -> None:
        """Make the arrays long enough for more groups. Then they are filled again from the known ones."""
        groups = self._count + more
        size = int(self._known.bounds[self._count]) + more_bytes
        if groups < len(self._known.bounds) and size <= len(self._known.data):
            return
        capacity = 1 << groups.bit_length()
        slots = np.full(_SLOTS_PER_GROUP * capacity, UNKNOWN)
        known = _Texts(np.zeros(2 * size, np.uint8), np.zeros(capacity + 1, np.int64))
        _numbers_in(slots, known, 0, _Texts(*arrays.bytes_of(self.names)), adds=True)
        self._slots = slots
        self._known = known


def _numbers_in(
    slots: np.ndarray, known: _Texts, count: int, texts: _Texts, adds: bool
) -> tuple[np.ndarray, int]:
    """The texts' numbers, and how many are known afterwards. See `_look_up`."""
    hashes = hash_column(texts.data, texts.bounds[:-1], texts.bounds[1:], _SEED)
    numbers = np.empty(len(hashes), np.int64)
    return numbers, _look_up(slots, known, count, texts, hashes, adds, numbers)
