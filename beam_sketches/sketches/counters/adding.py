"""Adding up tables of counters.

Prefilters add, and so do the counts of an item's rows. A part that has no row for the item lends what its
prefilter knows of it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beam_sketches.jit import frozen
from beam_sketches.model.batch import gather_bytes
from beam_sketches.sketches.common import prefilter, timeline
from beam_sketches.sketches.counters.layout import (
    ALL_KEYS,
    CHECKPOINT,
    MOST_MASS,
    NONE,
    ROW,
    Contents,
    text_sizes,
)
from beam_sketches.sketches.counters.loop import ADMISSION_RISK
from beam_sketches.sketches.counters.spec import CounterSpec, shape_for
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.shard import Sum

#: Sorts after every label.
_LAST_LABEL = 2**31 - 1
#: The search for the least budget that holds a sum starts from so many bytes.
_FIRST_BUDGET = 1024
# A budget that is too small gains a byte for so many bits that it lacks, and at least one part in so many.
_LACKING_BITS_PER_BYTE = 12
_LEAST_GROWTH_DIVISOR = 64


class _Lent(NamedTuple):
    """For each row of a sum, its likely and its highest mass in the parts that have no row for its item."""

    guess: np.ndarray
    slack: np.ndarray


def _lost_mass(table: Counters) -> int:
    """A bound on the mass that an item had in the table's dropped prefilters."""
    return math.ceil(table.lost_mass(ADMISSION_RISK))


def _add_rows(parts: list[Contents], limit: int, combine_extra_mass: np.ufunc) -> np.ndarray:
    """One row for each key below `limit`, in the order of the keys, with the sum of the parts' counts.

    Its `text_at` is a place in the parts' text, end to end.
    """
    rows = np.concatenate([part.rows for part in parts])
    sizes = text_sizes(rows["label"])
    rows["text_at"] = np.cumsum(sizes) - sizes
    rows = rows[rows["key"] < limit]
    # A key's first row names the item. That is one with text, in the first of the types that the item came
    # in.
    label_order = np.where(rows["label"] > 0, rows["label"], _LAST_LABEL)
    rows = rows[np.lexsort((label_order, rows["key"]))]
    first_of_key = np.flatnonzero(np.diff(rows["key"], prepend=NONE))

    added = np.zeros(len(first_of_key), ROW)
    if not len(added):
        return added
    for name in ("key", "label", "text_at"):
        added[name] = rows[name][first_of_key]
    for name in ("low", "guess", "slack"):
        added[name] = np.add.reduceat(rows[name], first_of_key)
    added["extra_mass"] = combine_extra_mass.reduceat(rows["extra_mass"], first_of_key)
    added["first"] = np.maximum.reduceat(rows["first"], first_of_key)
    return added


def _gather_text(rows: np.ndarray, parts: list[Contents]) -> np.ndarray:
    """The rows' text back to back, where their `text_at` are places in the parts' text, end to end."""
    all_text = np.concatenate([part.text for part in parts])
    starts = rows["text_at"].copy()
    sizes = text_sizes(rows["label"])
    text = np.empty(sizes.sum(), np.uint8)
    gather_bytes(frozen(all_text), frozen(starts), frozen(starts + sizes), text)
    return text


class AddedCounters(Sum):
    """The rows of all the tables, for the keys below `limit`.

    `spec_for` gives a spec for each budget. `combine_extra_mass` gives an item's `extra_mass` from those of
    its rows.
    """

    def __init__(
        self,
        tables: Sequence[Counters],
        spec_for: Callable[[int], CounterSpec],
        limit: int = ALL_KEYS,
        combine_extra_mass: np.ufunc = np.add,
    ) -> None:
        self._tables = tables
        self._spec_for = spec_for
        self._limit = limit
        self._overflowed = [table for table in tables if table.prefilter.is_open]
        #: The prefilters' masses, added up for each width, the widest first.
        self._masses = prefilter.summed(table.prefilter for table in tables)
        self._width = max((masses.shape[1] for masses in self._masses), default=0)
        self._theta = min([limit, *(table["theta"] for table in self._overflowed)])
        self._timeline = timeline.joined([table.timeline for table in tables])
        self._contents = self._add_contents(combine_extra_mass)

    def _add_contents(self, combine_extra_mass: np.ufunc) -> Contents:
        """The sum's rows, text and checkpoints."""
        parts = [table.contents() for table in self._tables]
        rows = _add_rows(parts, self._limit, combine_extra_mass)
        text = _gather_text(rows, parts)
        lent = self._lent_to(rows["key"], parts)
        rows["guess"] += lent.guess
        rows["slack"] += lent.slack
        if not self._tables[0].spec.history:
            return Contents(rows, text, np.zeros(0, CHECKPOINT), np.zeros(0, np.int64))
        checkpoints, chain_lengths = self._add_chains(rows["key"], parts, lent)
        return Contents(rows, text, checkpoints, chain_lengths)

    def _lent_to(self, keys: np.ndarray, parts: list[Contents]) -> _Lent:
        """What the prefilters know of these sorted keys, from the parts that have no row for each."""
        if not self._overflowed:
            return _Lent(guess=np.zeros(len(keys), np.int64), slack=np.zeros(len(keys), np.int64))
        # Start from the totals of all parts, and take each part out again for the keys that it has rows for.
        readings = np.sum([prefilter.readings(masses, keys) for masses in self._masses], axis=0)
        lost = np.full(len(keys), sum(map(_lost_mass, self._overflowed)), float)
        inserted = np.full(len(keys), sum(table["inserted"] for table in self._overflowed))
        for table, part in zip(self._tables, parts, strict=True):
            if table.prefilter.is_open:
                own_keys = part.rows["key"][part.rows["key"] < self._limit]
                places = keys.searchsorted(own_keys)
                readings[:, places] -= prefilter.readings(table.prefilter.masses, own_keys)
                lost[places] -= _lost_mass(table)
                inserted[places] -= table["inserted"]

        all_prefilters = prefilter.Prefilter(self._width, 0)
        all_prefilters.fill(self._masses, 0)
        bound = np.maximum(readings.max(axis=0) + all_prefilters.margin(ADMISSION_RISK), 0) + lost + 1
        slack = np.minimum(np.minimum(bound, MOST_MASS).astype(np.int64), inserted)
        slack[keys < self._theta] = 0  # every part counted those exactly
        estimate = np.clip(readings.mean(axis=0) + 0.5, 0, MOST_MASS).astype(np.int64)
        return _Lent(guess=np.minimum(estimate, slack), slack=slack)

    def _add_chains(
        self, keys: np.ndarray, parts: list[Contents], lent: _Lent
    ) -> tuple[np.ndarray, np.ndarray]:
        """The checkpoints of these sorted keys, by key and then by time, and how many each key has.

        What was lent to a key may lie anywhere in time, so it gets a checkpoint that spans the whole
        timeline.
        """
        was_lent = lent.slack > 0
        lent_points = np.zeros(np.count_nonzero(was_lent), CHECKPOINT)
        lent_points["guess"] = lent.guess[was_lent]
        lent_points["slack"] = lent.slack[was_lent]
        lent_points["start"] = self._timeline.scalars["earliest"]
        lent_points["end"] = self._timeline.scalars["latest"]

        points = np.concatenate([lent_points, *(part.checkpoints for part in parts)])
        keys_in_parts = (part.rows["key"].repeat(part.chain_lengths) for part in parts)
        point_keys = np.concatenate([keys[was_lent], *keys_in_parts])
        # `lexsort` sorts by its last column first. The counts break ties, so the parts' order does not
        # matter.
        order = np.lexsort(
            [points["slack"], points["guess"], points["low"], points["end"], points["start"], point_keys]
        )
        order = order[point_keys[order] < self._limit]
        chain_lengths = np.bincount(keys.searchsorted(point_keys[order]), minlength=len(keys))
        return points[order], chain_lengths

    def _without_rows(self, budget: int) -> Counters:
        """A table of that budget with the sum's scalars and timeline, but no rows and no masses yet."""
        spec = self._spec_for(budget)
        table_class = type(self._tables[0])
        table = table_class(spec, shape_for(spec, self._width))
        table.timeline = self._timeline
        scalars = table.scalars
        scalars["theta"] = self._theta
        scalars["limit"] = self._limit
        # The sum of all insertions, and the mass in the prefilter, add up over the parts.
        for name in ("inserted", "deposited"):
            scalars[name] = sum(part[name] for part in self._tables)
        # The sum takes the coarsest checkpoints of any part, and each flag that any part has set.
        for name in ("grain", "has_removals", "keeps_first"):
            scalars[name] = max(part[name] for part in self._tables)
        lost = min(sum(map(_lost_mass, self._overflowed)), MOST_MASS)
        if lost:  # some part has dropped a prefilter, so any item may have lost up to this much mass
            scalars["aged"] = True
            scalars["lost"] = lost
            scalars["lost_early"] = lost
        if self._overflowed:
            table.prefilter.open()
        table.set_budget()
        return table

    def whole(self, budget: int) -> Counters:
        """All the rows in a table of that budget, which may be too full."""
        table = self._without_rows(budget)
        if self._overflowed:
            # An item with no row may have stayed just below the threshold in every part.
            threshold = math.fsum(2**part.prefilter.log_threshold for part in self._overflowed)
            table.prefilter.fill(self._masses, math.log2(threshold))
        table.take_in(self._contents)
        return table

    @cached_property
    def needs(self) -> int:  # type: ignore[override]
        """About the fewest bytes that hold all the rows. Only the bits of their keys depend on the budget."""
        row_count = len(self._contents.rows)
        budget = _FIRST_BUDGET
        overfull = self.whole(budget)
        bits_without_keys = overfull.fill * overfull["budget"] - row_count * overfull.code.per_key
        while True:
            table = self._without_rows(budget)
            lacking_bits = bits_without_keys + row_count * table.code.per_key - table["budget"]
            if lacking_bits < 0:
                return budget
            # Add two thirds of the bytes that are lacking, since keys get shorter as the budget grows.
            budget += max(int(lacking_bits) // _LACKING_BITS_PER_BYTE, budget // _LEAST_GROWTH_DIVISOR)

    def state(self, budget: int) -> Counters:
        """The sum as a table of `budget` bytes, which evicts rows if they do not all fit."""
        table = self.whole(budget)
        if table.fill > 1:
            table.make_room(table["inserted"])
        return table
