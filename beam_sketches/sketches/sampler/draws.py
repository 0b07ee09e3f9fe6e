"""From a sampler's rows to its draws."""

import heapq
import math

import numpy as np

from beam_sketches.model.batch import Batch
from beam_sketches.model.hashing import frozen, hash_bytes, key_of
from beam_sketches.model.operations import Op
from beam_sketches.sketches.counters import upkeep
from beam_sketches.sketches.counters.layout import KEY_BITS, ROW
from beam_sketches.sketches.counters.table import Counters


def log_scales(keys: np.ndarray, p: float) -> np.ndarray:
    """log2 of each key's scale."""
    out = np.empty(len(keys))
    upkeep.log_scales(frozen(np.array(keys)), p, out)
    return out


class Candidates:
    """The rows of all shards whose count is above 0, each with log2 of its scaled count."""

    def __init__(self, tables: list[Counters], p: float) -> None:
        self.tables, self.p = tables, p
        parts = [table.rows.take(table.live()) for table in tables]
        rows = np.concatenate([np.zeros(0, ROW), *parts])
        order = np.flatnonzero(rows["low"])
        order = order[np.argsort(rows["key"][order])]
        self.rows = rows.take(order)
        self.shards = np.repeat(np.arange(len(parts)), [len(part) for part in parts])[order]
        self.counts = self.rows["low"] + self.rows["guess"]
        self.sizes = np.log2(self.counts) + log_scales(self.rows["key"], p)
        #: log2 of the scaled count that an item without a row may have.
        self.bar = max((table.gate.log_bar for table in tables if table.gate.is_open), default=-math.inf)
        self.leader = int(self.rows["key"][self.sizes.argmax()]) if len(order) else None

    def draw(self, k: int, replacement: bool) -> tuple[np.ndarray, bool]:
        """The drawn rows' numbers, and whether all of them beat every item without a row."""
        best = np.argsort(-self.sizes, kind="stable")[:k]
        last = self.sizes[best[-1]] if len(best) == k else -math.inf
        if replacement and len(best):
            best, last = self._arrivals(best, k)
        return best, last >= self.bar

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


def events_before_change(candidates: Candidates, batch: Batch, hashes: np.ndarray) -> int:
    """How many of the batch's first events surely leave the leader in place.

    It can change only when it is forgotten, or when an insertion lifts another item above it. Each
    item's count is bounded by what it has, or twice the bar, plus its insertions so far.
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
    top = np.maximum.accumulate(np.where(leads, sizes, candidates.sizes.max()))
    threats = np.logaddexp2(sizes, candidates.bar + 1) >= top - 1e-9
    return int(np.argmax(np.append(np.where(leads, ~inserts, inserts & threats), True)))
