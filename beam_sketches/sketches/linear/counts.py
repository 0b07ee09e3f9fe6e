"""Signed counts by item hash, in an open-addressed table."""

from typing import NamedTuple

import numpy as np

from beam_sketches.jit import U, compiled, frozen
from beam_sketches.model.hashing import below, remix
from beam_sketches.model.quantities import MAX_COUNT

_SLOTS_PER_ITEM = 1.25


class Counts(NamedTuple):
    """Some items' hashes in rising order, and their counts, which are not 0."""

    hashes: np.ndarray
    counts: np.ndarray


@compiled
def _add(
    hashes: np.ndarray,
    counts: np.ndarray,
    taken: np.ndarray,
    new_hashes: np.ndarray,
    new_counts: np.ndarray,
    room: int,
) -> tuple[int, int]:
    """Add counts to the table in the first three arrays, which may take `room` more items.

    Stops before the first new item that there is no room for. Returns how many counts it took, and the room
    that is left.
    """
    slots = len(hashes)
    for at in range(len(new_hashes)):
        if new_counts[at] == 0:
            continue
        # Remixing with the table's size keeps hashes that come in another table's order from crowding.
        slot = U(below(remix(new_hashes[at], slots), slots))
        while taken[slot] and hashes[slot] != new_hashes[at]:
            slot = slot + U(1) if slot + U(1) < U(slots) else U(0)
        if not (taken[slot] or room):
            return at, 0
        room -= not taken[slot]  # a new item takes one, with no branch
        hashes[slot] = new_hashes[at]
        taken[slot] = True
        counts[slot] += new_counts[at]
    return len(new_hashes), room


class SignedCounts:
    """A table of counts. A free slot has the count 0, and so has an item whose counts cancel."""

    def __init__(self) -> None:
        self._allocate(0)

    def _allocate(self, capacity: int) -> None:
        """Start again with empty arrays for so many items."""
        slots = int(_SLOTS_PER_ITEM * capacity) + 1
        self.hashes = np.zeros(slots, np.int64)
        self.counts = np.zeros(slots, np.int64)
        self._taken = np.zeros(slots, bool)
        self._capacity = capacity
        #: How many items have a slot, with those whose counts cancel.
        self.size = 0

    def _put(self, hashes: np.ndarray, counts: np.ndarray, most: int) -> int:
        """As `add`, but it also stops when the arrays are full."""
        room = max(min(self._capacity, most) - self.size, 0)
        done, room_left = _add(self.hashes, self.counts, self._taken, frozen(hashes), frozen(counts), room)
        self.size += room - room_left
        return done

    def _rebuild(self, capacity: int) -> None:
        """Move the counts that are not 0 into new arrays for so many items."""
        hashes = self.hashes
        counts = self.counts
        self._allocate(capacity)
        self._put(hashes, counts, capacity)

    def add(self, hashes: np.ndarray, counts: np.ndarray, most: int = MAX_COUNT) -> int:
        """Add the first counts, for as long as there are at most so many items. Returns how many it took."""
        done = self._put(hashes, counts, most)
        while done < len(hashes) and self.size < most:
            capacity = 2 * self.size + len(hashes) - done
            if 2 * capacity >= most:
                # Go straight to the full size: old and new arrays exist together, so the old should be small.
                capacity = most
            self._rebuild(capacity)
            done += self._put(hashes[done:], counts[done:], most)
        return done

    def drop_zeros(self) -> None:
        """Free the slots of the items whose counts cancel."""
        if np.count_nonzero(self.counts) < self.size:
            self._rebuild(self._capacity)

    def items(self) -> Counts:
        """The items whose counts are not 0."""
        slots = np.flatnonzero(self.counts)
        slots = slots[np.argsort(self.hashes[slots])]
        return Counts(self.hashes[slots], self.counts[slots])
