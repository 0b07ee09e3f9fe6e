"""The questions, put to all the sketches of a column. Each answer is the very number that an object gives."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model import arrays
from beam_sketches.model.hashing import hash_bytes, key_of
from beam_sketches.model.items import WHOLE_FLOATS, Item, identity, item_text
from beam_sketches.model.quantities import MAX_COUNT
from beam_sketches.model.runs import bounds_of, run_bounds, sums_of
from beam_sketches.sketches.common.sums import check_moment_fits
from beam_sketches.sketches.heavy_hitters import ROUNDING
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.sketches.many.ranking import largest_rows

#: For each sketch, a list of items as text, with their counts.
COUNTED_ITEMS = pa.large_list(pa.struct({"item": pa.large_string(), "count": pa.int64()}))
_WORD_BITS = 63


class _Frequencies(NamedTuple):
    """Each sketch's different counts, and how many of its items have each. They lie between its `bounds`."""

    counts: np.ndarray
    items: np.ndarray
    bounds: np.ndarray


def _exact_sums(terms: Sequence[float], bounds: np.ndarray) -> np.ndarray:
    """`math.fsum` of the terms between each two bounds."""
    return np.array([math.fsum(terms[first:stop]) for first, stop in pairwise(bounds.tolist())], float)


class Sums:
    """The sums over each sketch's items, as a `Summary` gives them."""

    def __init__(self, column: ExactColumn) -> None:
        self._column = column

    def distinct(self) -> np.ndarray:
        """How many items each has."""
        return self._column.sizes

    def total(self) -> np.ndarray:
        """The sum of each one's counts."""
        return sums_of(self._column.counts, self._column.bounds)

    def moment(self, p: float) -> np.ndarray:
        """F_p. For a whole p the numbers are whole, and are Python's own where 64 bits may be too few."""
        counts = self._column.counts
        largest = int(counts.max(initial=1))
        check_moment_fits(largest, p)
        if p != int(p):
            different, items, bounds = self._frequencies
            # NumPy's powers and logarithms may differ from Python's in the last digit.
            powers = np.fromiter(map(pow, different.tolist(), repeat(p)), float, len(different))
            return _exact_sums((powers * items).tolist(), bounds)
        if largest == 1:  # then p may be too large for NumPy
            return self.distinct()
        if largest ** int(p) * int(self._column.sizes.max()) > MAX_COUNT:
            counts = counts.astype(object)
        return sums_of(counts ** int(p), self._column.bounds)

    def entropy(self) -> np.ndarray:
        """Shannon's, in bits."""
        counts, items, bounds = self._frequencies
        totals = np.repeat(self.total(), np.diff(bounds))
        if totals.max(initial=0) >= WHOLE_FLOATS:  # Python divides such numbers without rounding them first
            totals = totals.astype(object)
        shares = (counts * items / totals).astype(float)
        logarithms = np.fromiter(map(math.log2, (totals / counts).tolist()), float, len(counts))
        return _exact_sums((shares * logarithms).tolist(), bounds)

    def histogram(self) -> pa.LargeListArray:
        """For each, how many items have the count 1, 2 to 3, 4 to 7 and so on, up to its largest count."""
        column = self._column
        band_starts = 1 << np.arange(MAX_COUNT.bit_length(), dtype=np.int64)
        bands = band_starts.searchsorted(column.counts, "right") - 1
        owners = column.owners
        band_counts = np.zeros(len(column), np.int64)
        np.maximum.at(band_counts, owners, bands + 1)
        bounds = bounds_of(band_counts)
        items = np.bincount(bounds[owners] + bands, minlength=bounds[-1])
        return arrays.as_lists(arrays.as_array(items), bounds)

    @cached_property
    def _frequencies(self) -> _Frequencies:
        """Where a sketch's number and a count fit one word, those words are sorted, which is much faster."""
        column = self._column
        count_bits = int(column.counts.max(initial=0)).bit_length()
        if count_bits + len(column).bit_length() < _WORD_BITS:
            words = np.sort(column.owners << count_bits | column.counts)
            runs = run_bounds(words)
            owners, counts = np.divmod(words[runs[:-1]], 1 << count_bits)
        else:
            counts = column.counts[np.lexsort((column.counts, column.owners))]
            runs = run_bounds(column.owners, counts)
            owners = column.owners[runs[:-1]]
            counts = counts[runs[:-1]]
        return _Frequencies(counts, np.diff(runs), bounds_of(np.bincount(owners, minlength=len(column))))


def as_arrow(numbers: np.ndarray) -> pa.Array:
    """Some of the sums as a column. Python's own whole numbers become their digits."""
    return arrays.text_of(map(str, numbers)) if numbers.dtype == object else arrays.as_array(numbers)


def top(column: ExactColumn, k: int) -> pa.LargeListArray:
    """Up to k items of each sketch, the largest count first, as `COUNTED_ITEMS`."""
    return _largest(column, np.minimum(column.sizes, min(k, MAX_COUNT)))


def heavy(column: ExactColumn, eps: float) -> pa.LargeListArray:
    """As `top`, for the items whose count is at least `eps` times the l2 norm of their sketch's counts."""
    owners = column.owners
    norms = np.sqrt(np.bincount(owners, column.counts.astype(float) ** 2, len(column)))
    is_heavy = column.counts >= eps * norms[owners] * (1 - ROUNDING)
    return _largest(column, sums_of(is_heavy, column.bounds))


def _largest(column: ExactColumn, how_many: np.ndarray) -> pa.LargeListArray:
    assert column.names is not None
    bounds = bounds_of(how_many)
    rows = largest_rows(column, bounds)
    return _counted_items(column.names.take(rows).as_text(), column.counts[rows], bounds)


def counts_of(column: ExactColumn, asked: Sequence[Sequence[Item]]) -> pa.LargeListArray:
    """For each list of items, the first with the largest count in each sketch, as `COUNTED_ITEMS`."""
    texts: list[str] = []
    chosen = []
    largest_counts = []
    for items in asked:
        counts = np.stack([_count(column, item) for item in items])
        chosen.append(len(texts) + counts.argmax(axis=0))
        largest_counts.append(counts.max(axis=0))
        texts += map(item_text, items)
    items_by_sketch = pa.array(texts, pa.large_string()).take(np.column_stack(chosen).ravel())
    bounds = np.arange(len(column) + 1) * len(asked)
    return _counted_items(items_by_sketch, np.column_stack(largest_counts).ravel(), bounds)


def _count(column: ExactColumn, item: Item) -> np.ndarray:
    """The item's count in each sketch."""
    key = key_of(hash_bytes(identity(item), column.template.empty.seed), column.template.code.bits)
    return sums_of(np.where(column.keys == key, column.counts, 0), column.bounds)


def _counted_items(items: pa.Array, counts: np.ndarray, bounds: np.ndarray) -> pa.LargeListArray:
    pairs = pa.StructArray.from_arrays([items, arrays.as_array(counts)], ["item", "count"])
    return arrays.as_lists(pairs, bounds)
