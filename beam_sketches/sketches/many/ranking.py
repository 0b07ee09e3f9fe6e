"""Finding the largest rows of each sketch. Of equal counts, the one whose item's bytes sort first leads."""

from typing import NamedTuple

import numpy as np

from beam_sketches.jit import compiled, frozen, inlined, not_inlined
from beam_sketches.model import arrays
from beam_sketches.sketches.many.column import ExactColumn


class _Rows(NamedTuple):
    """Row i has the item `text[text_bounds[i]:text_bounds[i + 1]]`."""

    counts: np.ndarray
    text: np.ndarray
    text_bounds: np.ndarray


@inlined
def _leads(rows: _Rows, row: int, other: int) -> bool:
    """Whether a row ranks before another."""
    if rows.counts[row] != rows.counts[other]:
        return rows.counts[row] > rows.counts[other]
    start = rows.text_bounds[row]
    other_start = rows.text_bounds[other]
    size = rows.text_bounds[row + 1] - start
    other_size = rows.text_bounds[other + 1] - other_start
    for offset in range(min(size, other_size)):
        if rows.text[start + offset] != rows.text[other_start + offset]:
            return rows.text[start + offset] < rows.text[other_start + offset]
    return size < other_size


@not_inlined
def _sift_down(rows: _Rows, heap: np.ndarray, place: int, row: int) -> None:
    """Put a row at or below a free place of a binary heap, in which each row ranks behind its children."""
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and _leads(rows, heap[child], heap[child + 1]):
            child += 1
        if not _leads(rows, row, heap[child]):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = row


@compiled
def _rank(rows: _Rows, bounds: np.ndarray, ranked: np.ndarray, ranked_bounds: np.ndarray) -> None:
    """Fill each sketch's part of `ranked` with its leading rows, by a heapsort that keeps only those."""
    for sketch in range(len(bounds) - 1):
        heap = ranked[ranked_bounds[sketch] : ranked_bounds[sketch + 1]]
        if len(heap) == 0:
            continue
        first_row = bounds[sketch]
        for place in range(len(heap) - 1, -1, -1):
            _sift_down(rows, heap, place, first_row + place)
        for row in range(first_row + len(heap), bounds[sketch + 1]):
            if _leads(rows, row, heap[0]):
                _sift_down(rows, heap, 0, row)
        # The row at the top ranks last, so it moves to the end, and the heap shrinks.
        for last in range(len(heap) - 1, 0, -1):
            displaced = heap[last]
            heap[last] = heap[0]
            _sift_down(rows, heap[:last], 0, displaced)


def largest_rows(column: ExactColumn, ranked_bounds: np.ndarray) -> np.ndarray:
    """Between each two of the bounds, the numbers of one sketch's largest rows. It must have so many."""
    assert column.names is not None
    text, text_bounds = arrays.bytes_of(column.names.items)
    ranked = np.empty(ranked_bounds[-1], np.int64)
    _rank(_Rows(frozen(column.counts), text, text_bounds), frozen(column.bounds), ranked, ranked_bounds)
    return ranked
