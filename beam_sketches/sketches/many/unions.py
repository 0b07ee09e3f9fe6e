"""Unions of many sets of stored sketches. Each has the bytes that `union` gives for its parts."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from beam_sketches.model.runs import owners_of, run_bounds, sums_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.sketches.many.adding import added_up
from beam_sketches.sketches.many.column import TOTALS, ExactColumn
from beam_sketches.sketches.many.decoding import MOST_TOTAL
from beam_sketches.sketches.many.sets import NO_SETS, ExactSets, Opened
from beam_sketches.sketches.shard import Shard
from beam_sketches.sketches.summary.table import SummaryTable
from beam_sketches.sketches.union import union_each

#: `union` searches for a memory from a budget of a kilobyte up, so it may enlarge sketches that small.
_LEAST_BUDGET = 4096
#: A sum surely keeps its parts' memory if its rows take no more than one part in so many of their budget.
_BUDGET_DIVISOR = 2
#: A row of an exact table stores at most so many fields that are 0, in a bit each.
_MOST_ZERO_FIELDS = 3


def unions(
    stored: pa.LargeListArray, bounds: np.ndarray, memory: int | None, only_asked: bool = False
) -> Opened:
    """The union of the sets between each two bounds, of which there is at least one.

    All of a union's parts are in memory at once, so the caller must bound their bytes. Sums that are
    `only_asked`, and never stored, stay columns even where they outgrow their memory.
    """
    parts = sets.opened(stored, however_few=only_asked).exact
    if any(map(_totals_may_overflow, parts.columns)):
        parts = NO_SETS
    is_exact = np.zeros(len(stored), bool)
    is_exact[parts.places] = True
    exact_counts = sums_of(is_exact, bounds)
    # These are the sums of each union's exact parts, where it has any.
    sums = ExactSets(
        places=np.flatnonzero(exact_counts),
        columns=[added_up(column, run_bounds(owners_of(bounds)[parts.places])) for column in parts.columns],
    )
    is_whole = exact_counts[sums.places] == np.diff(bounds)[sums.places]
    if memory is not None or not only_asked:
        for column in sums.columns:
            is_whole &= _is_own_union(column, exact_counts[sums.places], memory)
    whole = sums.take(np.flatnonzero(is_whole)) if is_whole.any() else NO_SETS

    def union_at(place: int) -> list[Sketch]:
        own_parts = range(bounds[place], bounds[place + 1])
        lists = [sets.objects_at(stored, part) for part in own_parts if not is_exact[part]]
        if exact_counts[place]:
            number = int(sums.places.searchsorted(place))
            lists += _as_parts(sums.columns, number, int(exact_counts[place]))
        if len(lists) == 1 and memory is None:
            return lists[0]
        return union_each(lists, memory)

    other_places = np.delete(np.arange(len(bounds) - 1), whole.places).tolist()
    return Opened(whole, {place: partial(union_at, place) for place in other_places})


def as_objects(sums: Sequence[ExactColumn], number: int) -> list[Sketch]:
    """One set of some sums, in as much memory as it needs."""
    return union_each(_as_parts(sums, number, part_count=2))


def _totals_may_overflow(column: ExactColumn) -> bool:
    added = (name for name in TOTALS.names or () if name != "last_time")
    return any(column.totals[name].sum(dtype=float) >= MOST_TOTAL for name in added)


def _is_own_union(sums: ExactColumn, part_counts: np.ndarray, memory: int | None) -> np.ndarray:
    """Which sums, of so many parts each, `union` would surely leave as they are."""
    template = sums.template
    if memory not in (None, template.empty.memory):
        return np.zeros(len(sums), bool)
    is_single = part_counts == 1
    if not template.has_usual_shape or template.empty._budget < _LEAST_BUDGET:
        return is_single
    row_bits = template.code.per_key + _MOST_ZERO_FIELDS + _most_code_bits(sums.counts)
    if sums.names is not None:
        row_bits += _most_code_bits(sums.names.labels)
    return is_single | (sums_of(row_bits, sums.bounds) <= template.budget // _BUDGET_DIVISOR)


def _most_code_bits(numbers: np.ndarray) -> np.ndarray:
    """A bound on the length of each number's code."""
    _, bit_lengths = np.frexp(numbers + 1.0)
    return 2 * bit_lengths.astype(np.int64) - 1


def _as_parts(sums: Sequence[ExactColumn], number: int, part_count: int) -> list[list[Sketch]]:
    """Sets of objects that have the same union as the `part_count` sets that were added up to one sum.

    The first has all the rows, and may be over its budget. The second stands for the other parts.
    """
    with_rows = [column.sketch(number) for column in sums]
    if part_count == 1:
        return [with_rows]
    emptied = []
    for column in sums:
        table = column.template.new_table()
        if isinstance(table, SummaryTable):
            table.stands_for = part_count - 1
        sketch = column.template.empty._empty()
        sketch._shards[0] = Shard(table)
        emptied.append(sketch)
    return [with_rows, emptied]
