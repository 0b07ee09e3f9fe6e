"""Sums of exact sketches that move through time: one column is added, and an earlier one is taken out."""

from typing import NamedTuple

import numpy as np

from beam_sketches.jit import compiled, frozen
from beam_sketches.model.runs import bounds_of
from beam_sketches.sketches.many.column import TOTALS, ExactColumn, Names


class _Rows(NamedTuple):
    """The rows of a column, by sketch and then by key."""

    bounds: np.ndarray
    keys: np.ndarray
    counts: np.ndarray


class _Merged(NamedTuple):
    """For each row that is left, its count and its number among the old rows and then the added ones."""

    bounds: np.ndarray
    sources: np.ndarray
    keys: np.ndarray
    counts: np.ndarray


@compiled
def _merge(old: _Rows, added: _Rows, taken: _Rows, out: _Merged) -> None:
    """Each row of `taken` has its key among the `old` rows of the same sketch."""
    written = 0
    next_old = 0
    next_added = 0
    next_taken = 0
    for sketch in range(1, len(old.bounds)):
        while next_old < old.bounds[sketch] or next_added < added.bounds[sketch]:
            has_old = next_old < old.bounds[sketch]
            has_added = next_added < added.bounds[sketch]
            if has_old and (not has_added or old.keys[next_old] <= added.keys[next_added]):
                source = next_old
                key = old.keys[next_old]
                count = old.counts[next_old]
                next_old += 1
            else:
                source = len(old.keys) + next_added
                key = added.keys[next_added]
                count = 0
            if has_added and added.keys[next_added] == key:
                count += added.counts[next_added]
                next_added += 1
            if next_taken < taken.bounds[sketch] and taken.keys[next_taken] == key:
                count -= taken.counts[next_taken]
                next_taken += 1
            if count > 0:
                out.sources[written] = source
                out.keys[written] = key
                out.counts[written] = count
                written += 1
        out.bounds[sketch] = written


def _rows(column: ExactColumn) -> _Rows:
    return _Rows(frozen(column.bounds), frozen(column.keys), frozen(column.counts))


def spread(column: ExactColumn, places: np.ndarray, count: int) -> ExactColumn:
    """So many sketches, which are empty but for those of the column, at their ascending `places`."""
    sizes = np.zeros(count, np.int64)
    sizes[places] = column.sizes
    totals = np.zeros(count, TOTALS)
    totals[places] = column.totals
    return ExactColumn(column.template, totals, bounds_of(sizes), column.keys, column.counts, column.names)


def moved(sums: ExactColumn, added: ExactColumn, taken: ExactColumn) -> ExactColumn:
    """Each sum with one more sketch, and without one that it has. The sums need not fit their budget."""
    most = len(sums.keys) + len(added.keys)
    out = _Merged(np.zeros_like(sums.bounds), *(np.empty(most, np.int64) for _ in range(3)))
    _merge(_rows(sums), _rows(added), _rows(taken), out)
    size = out.bounds[-1]
    names = None
    if sums.names is not None and added.names is not None:
        names = Names.concat([sums.names, added.names]).take(out.sources[:size])
    totals = np.zeros(len(sums), TOTALS)
    for name in TOTALS.names or ():
        totals[name] = sums.totals[name] + added.totals[name] - taken.totals[name]
    totals["last_time"] = np.maximum(sums.totals["last_time"], added.totals["last_time"])
    return ExactColumn(sums.template, totals, out.bounds, out.keys[:size], out.counts[:size], names)
