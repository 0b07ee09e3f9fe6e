"""Adding up tables of counters.

Gates add, and so do the counts of an item's rows. A part that has no row for the item lends what its gate
knows of it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from beam_sketches.model.batch import gather_bytes
from beam_sketches.model.hashing import frozen
from beam_sketches.sketches import gate, timeline
from beam_sketches.sketches.counters.layout import ALL_KEYS, CHECKPOINT, NONE, ROW, Contents, text_sizes
from beam_sketches.sketches.counters.loop import ADMISSION_RISK, lost_mass
from beam_sketches.sketches.counters.table import Counters, Plan, shape_for
from beam_sketches.sketches.shard import Sum

_MOST = 2**62


def _lost(table: Counters) -> float:
    return lost_mass(table.dials.view(np.recarray)[0], ADMISSION_RISK) if table.dial("aged") else 0.0


class Added(Sum):
    """The rows of all the tables, for the keys below `limit`. `plan_for` gives a plan for each budget."""

    def __init__(
        self,
        tables: Sequence[Counters],
        plan_for: Callable[[int], Plan],
        limit: int = ALL_KEYS,
        spare: Any = np.add,
    ) -> None:
        self._plan_for, self._limit = plan_for, limit
        self._tables = tables
        self._gated = [table for table in tables if table.gate.is_open]
        self._gates = gate.summed(table.gate for table in tables)
        self._door = min([limit, *(table.dial("door") for table in self._gated)])
        self._line = timeline.joined([table.timeline for table in tables])
        parts = [table.contents() for table in tables]
        text = self._add_rows(parts, spare)
        lent = self._lend([part.rows["key"] for part in parts])
        chains = (
            self._chain(parts, lent) if tables[0].plan.history else (parts[0].points, np.zeros(0, np.int64))
        )
        self._contents = Contents(self._rows, text, *chains)
        self.needs = self._least_budget()

    def _add_rows(self, parts: list[Contents], spare: Any) -> np.ndarray:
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
        if not self._gated:
            return np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int64)
        readings = sum(gate.readings(cells, keys) for cells in self._gates) + np.zeros((gate.ROWS, len(keys)))
        lost = np.full(len(keys), sum(math.ceil(_lost(table)) for table in self._gated), float)
        room = np.full(len(keys), sum(table.dial("inserted") for table in self._gated))
        for table, own in zip(self._tables, held, strict=True):
            if table.gate.is_open:
                places = keys.searchsorted(own := own[own < self._limit])
                readings[:, places] -= gate.readings(table.gate.masses, own)
                lost[places] -= math.ceil(_lost(table))
                room[places] -= table.dial("inserted")
        widest = gate.Gate(self._gates[0].shape[1], 0)
        widest.fill(self._gates, 0)
        bound = np.maximum(readings.max(axis=0) + widest.margin(ADMISSION_RISK), 0) + lost + 1
        slack = np.minimum(np.minimum(bound, _MOST).astype(np.int64), room) * (keys >= self._door)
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
        unknown["start"], unknown["end"] = self._line.dials["earliest"], self._line.dials["latest"]
        keys = np.concatenate([rows["key"][some], *(part.rows["key"].repeat(part.lengths) for part in parts)])
        points = np.concatenate([unknown, *(part.points for part in parts)])
        order = np.lexsort([*(points[name] for name in ("slack", "guess", "low", "end", "start")), keys])
        order = order[keys[order] < self._limit]
        return points[order], np.bincount(rows["key"].searchsorted(keys[order]), minlength=len(rows))

    def _sized(self, budget: int) -> Counters:
        """A table of that budget, with all but the rows."""
        plan = self._plan_for(budget)
        table = type(self._tables[0])(plan, shape_for(plan, self._gates[0].shape[1] if self._gates else 0))
        dials, table.timeline = table.dials, self._line
        dials["door"], dials["limit"] = self._door, self._limit
        for name, how in (
            ("inserted", sum),
            ("deposited", sum),
            ("grain", max),
            ("touched", max),
            ("firsts", max),
        ):
            dials[name] = how(part.dial(name) for part in self._tables)
        if lost := sum(math.ceil(_lost(part)) for part in self._gated):
            dials["aged"], dials["lost"], dials["lost_early"] = True, min(lost, _MOST), min(lost, _MOST)
        if self._gated:
            # An item with no row may have stayed just below the bar in every part.
            table.gate.fill(self._gates, math.log2(math.fsum(2**part.gate.log_bar for part in self._gated)))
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
        bits = full.fill * full.dial("budget") - len(self._rows) * full.code.per_key
        while True:
            table = self._sized(budget)
            lacking = bits + len(self._rows) * table.code.per_key - table.dial("budget")
            if lacking < 0:
                return budget
            budget += max(int(lacking) // 12, budget // 64)

    def state(self, budget: int) -> Counters:
        table = self.whole(budget)
        if table.fill > 1:
            table.make_room(table.dial("inserted"))
        return table
