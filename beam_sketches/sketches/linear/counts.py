"""Signed counts by item hash, in an open-addressed table."""

import numpy as np

from beam_sketches.jit import U, compiled, frozen
from beam_sketches.model.hashing import below, remix
from beam_sketches.model.quantities import MAX_COUNT

_SLOTS_PER_ITEM = 1.25


@compiled
def _add(
    hashes: np.ndarray,
    counts: np.ndarray,
    taken: np.ndarray,
    more: np.ndarray,
    amounts: np.ndarray,
    room: int,
) -> tuple[int, int]:
    """Stops before the first new item that there is no room for. Returns its place, and the room left."""
    for at in range(len(more)):
        if amounts[at] == 0:
            continue
        slot = U(below(remix(more[at], len(hashes)), len(hashes)))  # or sorted hashes would crowd
        while taken[slot] and hashes[slot] != more[at]:
            slot = slot + U(1) if slot + U(1) < U(len(hashes)) else U(0)
        if not (taken[slot] or room):
            return at, 0
        room -= not taken[slot]
        hashes[slot], taken[slot] = more[at], True
        counts[slot] += amounts[at]
    return len(more), room


class SignedCounts:
    """A free slot has the count 0. So has an item whose counts cancel, which stays in `size`."""

    def __init__(self) -> None:
        self._allocate(0)

    def _allocate(self, room: int) -> None:
        slots = int(_SLOTS_PER_ITEM * room) + 1
        self.hashes, self.counts = np.zeros(slots, np.int64), np.zeros(slots, np.int64)
        self._taken, self._room, self.size = np.zeros(slots, bool), room, 0

    def _put(self, hashes: np.ndarray, counts: np.ndarray, most: int) -> int:
        room = max(min(self._room, most) - self.size, 0)
        done, left = _add(self.hashes, self.counts, self._taken, frozen(hashes), frozen(counts), room)
        self.size += room - left
        return done

    def _rebuild(self, room: int) -> None:
        hashes, counts = self.hashes, self.counts
        self._allocate(room)
        self._put(hashes, counts, room)

    def add(self, hashes: np.ndarray, counts: np.ndarray, most: int = MAX_COUNT) -> int:
        """Add the first counts, for as long as there are at most so many items. Returns how many it took."""
        done = self._put(hashes, counts, most)
        while done < len(hashes) and self.size < most:
            # The last step is a long one, since the old arrays stand beside the new.
            room = 2 * self.size + len(hashes) - done
            self._rebuild(room if 2 * room < most else most)
            done += self._put(hashes[done:], counts[done:], most)
        return done

    def drop_zeros(self) -> None:
        if np.count_nonzero(self.counts) < self.size:
            self._rebuild(self._room)

    def items(self) -> tuple[np.ndarray, np.ndarray]:
        """The hashes in order, and their counts, which are not 0."""
        slots = np.flatnonzero(self.counts)
        slots = slots[np.argsort(self.hashes[slots])]
        return self.hashes[slots], self.counts[slots]
