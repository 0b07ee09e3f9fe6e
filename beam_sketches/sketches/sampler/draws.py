"""From a sampler's rows to its draws."""

import heapq
import math
from typing import TypeGuard

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.batch import Batch
from beam_sketches.model.hashing import hash_bytes, key_of
from beam_sketches.model.operations import Op
from beam_sketches.sketches.counters import upkeep
from beam_sketches.sketches.counters.layout import KEY_BITS, ROW
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.sampler.race import Race

#: The most bits that an insertion adds to a table: for each bit of its count, and for a new row.
_COUNT_BITS, _ROW_BITS = 2, 200


def log_scales(keys: np.ndarray, p: float) -> np.ndarray:
    """log2 of each key's scale."""
    out = np.empty(len(keys))
    upkeep.log_scales(frozen(np.array(keys)), p, out)
    return out


def is_racing(table: Counters) -> TypeGuard[Race]:
    """Whether the table's draws come from the race."""
    return isinstance(table, Race) and table.moments is not None


def _weighed(table: Counters, rows: np.ndarray, p: float) -> np.ndarray:
    if is_racing(table):
        return np.stack([rows["low"] + table.missed(rows)[0], sizes := table.sizes(rows), sizes])
    counts, scales = rows["low"] + rows["guess"], log_scales(rows["key"], p)
    return np.stack([counts, np.log2(counts) + scales, np.log2(rows["low"]) + scales])


def _threshold(table: Counters) -> float:
    if is_racing(table):
        return table.race["sure"].item()
    return table.prefilter.log_threshold if table.prefilter.is_open else -math.inf


class Candidates:
    """The rows of all shards whose count is above 0, each with log2 of its scaled count."""

    def __init__(self, tables: list[Counters], p: float) -> None:
        self.tables, self.p = tables, p
        parts = [table.take(np.flatnonzero(table.column("low"))) for table in tables]
        weighed = [_weighed(table, rows, p) for table, rows in zip(tables, parts, strict=True)]
        rows = np.concatenate([np.zeros(0, ROW), *parts])
        order = np.argsort(rows["key"])
        self.rows = rows.take(order)
        self.shards = np.repeat(np.arange(len(parts)), [len(part) for part in parts])[order]
        #: Each row's likely count, its size, and its size without what the prefilter adds.
        self.counts, self.sizes, self.certain = np.hstack([np.zeros((3, 0)), *weighed])[:, order]
        #: log2 of the scaled count that an item without a row may have.
        self.threshold = max(map(_threshold, tables), default=-math.inf)
        self.leader = int(self.rows["key"][self.sizes.argmax()]) if len(order) else None

    def draw(self, k: int, replacement: bool) -> tuple[np.ndarray, bool]:
        """The drawn rows' numbers, and whether they follow the counts.

        They do if they beat every item without a row, and by what their rows have seen: a prefilter that is
        full of forgotten items lifts light ones above its threshold by noise alone.
        """
        best = np.argsort(-self.sizes, kind="stable")[:k]
        last = self.sizes[best[-1]] if len(best) == k else -math.inf
        if replacement and len(best):
            best, last = self._arrivals(best, k)
        return best, min([last, *self.certain[best]]) >= self.threshold

    def _arrivals(self, best: np.ndarray, k: int) -> tuple[np.ndarray, float]:
        """Each item is a Poisson process of rate count**p, whose first arrival is its scaled count**-p.

        The first k arrivals of all processes are k independent draws.
        """
        queue = [(2 ** (-self.p * self.sizes[number]), number) for number in best.tolist()]
        drawn = []
        for _ in range(k):
            time, number = queue[0]
            drawn.append(number)
            coin = hash_bytes(self.rows["key"][number].tobytes(), len(drawn)) % 2**52
            gap = -math.log((coin + 0.5) / 2**52) / float(self.counts[number]) ** self.p
            heapq.heapreplace(queue, (time + gap, number))
        return np.array(drawn), -math.log2(time) / self.p


def events_before_change(
    candidates: Candidates, batch: Batch, hashes: np.ndarray, drawn: np.ndarray, room: float
) -> int:
    """How many of the batch's first events surely leave the leader in place.

    It can change only when it is forgotten, or when an insertion lifts another item above it. Each
    item's count is bounded by what it has, or twice the threshold, plus its insertions so far. `drawn` has
    the size of each event that goes to a race, and NaN for the others. A race may start after `room` bits.
    """
    inserts = batch.op == Op.INSERT
    if candidates.leader is None:
        return int(np.argmax(np.append(inserts, True)))
    keys = key_of(hashes, KEY_BITS)
    leads = keys == candidates.leader
    order = np.argsort(keys, kind="stable")
    weights = batch.value[order].astype(float)
    running = np.cumsum(weights)
    firsts = np.append(True, keys[order][1:] != keys[order][:-1])
    so_far = np.empty(len(keys))
    so_far[order] = (
        running - np.maximum.accumulate(np.where(firsts, running - weights, 0)) + running[-1] * 1e-12
    )

    known = candidates.rows["key"]
    places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    tracked = known[places] == keys
    with np.errstate(divide="ignore"):
        sizes = np.log2(so_far + tracked * candidates.counts[places]) + log_scales(keys, candidates.p)
    racing = ~np.isnan(drawn)
    sizes = np.where(racing, np.where(batch.value > 0, drawn, -math.inf), sizes)
    top = np.maximum.accumulate(
        np.where(leads, np.maximum(sizes, candidates.sizes.max()), candidates.sizes.max())
    )
    threats = np.where(racing, sizes, np.logaddexp2(sizes, candidates.threshold + 1)) >= top - 1e-9
    changes = np.where(leads, ~inserts, inserts & threats)
    # A table that overflows starts its race, which draws all its rows anew.
    bits = _COUNT_BITS * np.ceil(np.log2(batch.value + 1.0)) + _ROW_BITS * (~tracked | ~inserts)
    changes |= np.cumsum(bits * ~racing) > room
    return int(np.argmax(np.append(changes, True)))
