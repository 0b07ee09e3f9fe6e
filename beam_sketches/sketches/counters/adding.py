"""Adding up tables of counters.

Prefilters add, and so do the counts of an item's rows. A part that has no row for the item lends what its
prefilter knows of it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.batch import gather_bytes
from beam_sketches.sketches.common import prefilter, timeline
from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, NONE, ROW, Contents, text_sizes
from beam_sketches.sketches.counters.loop import ADMISSION_RISK, lost_mass
from beam_sketches.sketches.counters.table import Counters, CounterSpec, shape_for
from beam_sketches.sketches.shard import Sum

_MOST = 2**62


def _lost(table: Counters) -> float:
    return lost_mass(table.scalars.view(np.recarray)[0], ADMISSION_RISK) if table["aged"] else 0.0


class AddedCounters(Sum):
    """The rows of all the tables, for the keys below `limit`. `spec_for` gives a spec for each budget."""

    def __init__(
        self,
        tables: Sequence[Counters],
        spec_for: Callable[[int], CounterSpec],
        limit: int = ALL_KEYS,
        spare: np.ufunc = np.add,
    ) -> None:
        self._spec_for, self._limit = spec_for, limit
        self._tables = tables
        self._filtered = [table for table in tables if table.prefilter.is_open]
        self._prefilters = prefilter.summed(table.prefilter for table in tables)
        self._theta = min([limit, *(table["theta"] for table in self._filtered)])
        self._line = timeline.joined([table.timeline for table in tables])
        parts = [table.contents() for table in tables]
        text = self._add_rows(parts, spare)
        lent = self._lend([part.rows["key"] for part in parts])
        chains = (
            self._chain(parts, lent) if tables[0].spec.history else (parts[0].points, np.zeros(0, np.int64))
        )
        self._contents = Contents(self._rows, text, *chains)
        self.needs = self._least_budget()

    def _add_rows(self, parts: list[Contents], spare: np.ufunc) -> np.ndarray:
        """Returns the rows' text."""
        rows = np.concatenate([part.rows for part in parts])
        sizes = text_sizes(rows["label"])
        rows["text_at"] = np.cumsum(sizes) - sizes
        rows = rows[rows["key"] < self._limit]
        # An item's first row names it, in the first of its types.
        rows = rows[np.lexsort((np.where(rows["label"] > 0, rows["label"], 2**31 - 1), rows["key"]))]
        firsts = np.flatnonzero(np.diff(rows["key"], prepend=NONE))
        self._rows = added = np.zeros(len(firsts), ROW)
        for name in ("key", "label", "text_at"):
            added[name] = rows[name][firsts]
        for name, how in (
            ("low", np.add),
            ("guess", np.add),
            ("slack", np.add),
            ("spare", spare),
            ("first", np.maximum),
        ):
            added[name] = how.reduceat(rows[name], firsts) if len(firsts) else 0
        sizes, starts = text_sizes(added["label"]), added["text_at"].copy()
        text, all_text = np.empty(sizes.sum(), np.uint8), np.concatenate([part.text for part in parts])
        gather_bytes(frozen(all_text), frozen(starts), frozen(starts + sizes), text)
        return text

    def _lend(self, held: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Add to each row the likely and the highest mass that it has in the parts that lack it."""
        rows, keys = self._rows, self._rows["key"]
        if not self._filtered:
            return np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
        readings = np.sum([prefilter.readings(cells, keys) for cells in self._prefilters], axis=0)
        lost = np.full(len(keys), sum(math.ceil(_lost(table)) for table in self._filtered), float)
        room = np.full(len(keys), sum(table["inserted"] for table in self._filtered))
        for table, own in zip(self._tables, held, strict=True):
            if table.prefilter.is_open:
                places = keys.searchsorted(own := own[own < self._limit])
                readings[:, places] -= prefilter.readings(table.prefilter.masses, own)
                lost[places] -= math.ceil(_lost(table))
                room[places] -= table["inserted"]
        widest = prefilter.Prefilter(self._prefilters[0].shape[1], 0)
        widest.fill(self._prefilters, 0)
        bound = np.maximum(readings.max(axis=0) + widest.margin(ADMISSION_RISK), 0) + lost + 1
        slack = np.minimum(np.minimum(bound, _MOST).astype(np.int64), room) * (keys >= self._theta)
        guess = np.minimum(np.clip(readings.mean(axis=0) + 0.5, 0, _MOST).astype(np.int64), slack)
        rows["guess"] += guess
        rows["slack"] += slack
        return guess, slack

    def _chain(
        self, parts: list[Contents], lent: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's checkpoints by time, and how many they are. What was lent may lie anywhere in time."""
        rows, some = self._rows, lent[1] > 0
        unknown = np.zeros(np.count_nonzero(some), CHECKPOINT)
        unknown["guess"], unknown["slack"] = lent[0][some], lent[1][some]
        unknown["start"], unknown["end"] = self._line.scalars["earliest"], self._line.scalars["latest"]
        keys = np.concatenate([rows["key"][some], *(part.rows["key"].repeat(part.lengths) for part in parts)])
        points = np.concatenate([unknown, *(part.points for part in parts)])
        order = np.lexsort([*(points[name] for name in ("slack", "guess", "low", "end", "start")), keys])
        order = order[keys[order] < self._limit]
        return points[order], np.bincount(rows["key"].searchsorted(keys[order]), minlength=len(rows))

    def _sized(self, budget: int) -> Counters:
        """A table of that budget, with all but the rows."""
        spec = self._spec_for(budget)
        width = self._prefilters[0].shape[1] if self._prefilters else 0
        table = type(self._tables[0])(spec, shape_for(spec, width))
        scalars, table.timeline = table.scalars, self._line
        scalars["theta"], scalars["limit"] = self._theta, self._limit
        for name, how in (
            ("inserted", sum),
            ("deposited", sum),
            ("grain", max),
            ("touched", max),
            ("firsts", max),
        ):
            scalars[name] = how(part[name] for part in self._tables)
        if lost := sum(math.ceil(_lost(part)) for part in self._filtered):
            scalars["aged"], scalars["lost"], scalars["lost_early"] = True, min(lost, _MOST), min(lost, _MOST)
        if self._filtered:
            # An item with no row may have stayed just below the threshold in every part.
            threshold = math.fsum(2**part.prefilter.log_threshold for part in self._filtered)
            table.prefilter.fill(self._prefilters, math.log2(threshold))
        table.set_budget()
        return table

    def whole(self, budget: int) -> Counters:
        """All the rows in a table of that budget, which may be too full."""
        table = self._sized(budget)
        table.take_in(self._contents)
        return table

    def _least_budget(self) -> int:
        budget = 1024
        full = self.whole(budget)
        bits = full.fill * full["budget"] - len(self._rows) * full.code.per_key
        while True:
            table = self._sized(budget)
            lacking = bits + len(self._rows) * table.code.per_key - table["budget"]
            if lacking < 0:
                return budget
            budget += max(int(lacking) // 12, budget // 64)

    def state(self, budget: int) -> Counters:
        table = self.whole(budget)
        if table.fill > 1:
            table.make_room(table["inserted"])
        return table
