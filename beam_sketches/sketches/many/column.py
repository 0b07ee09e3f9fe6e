"""`ExactColumn`: exact sketches of one template, with their rows end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model import arrays
from beam_sketches.model.batch import Batch
from beam_sketches.model.items import Kind, decode_item, item_text
from beam_sketches.model.runs import bounds_of, owners_of, rows_of, sums_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.counters import layout
from beam_sketches.sketches.counters.rows import named_insertions
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many.template import Template
from beam_sketches.sketches.shard import Shard, Tally

#: A sketch's bookkeeping, which is that of its one `Shard`.
TOTALS = np.dtype(
    [(name, np.int64) for name in (*Tally._fields, "weight", "last_time", "bulk_changes", "skipped_forgets")]
)


class Names(NamedTuple):
    """For each of some rows, its item's bytes, and its `label` as in a table of counters."""

    items: pa.LargeBinaryArray
    labels: np.ndarray

    def take(self, rows: np.ndarray) -> "Names":
        """The names of the rows with these numbers."""
        return Names(self.items.take(arrays.as_array(rows)), self.labels[rows])

    @staticmethod
    def concat(parts: Sequence["Names"]) -> "Names":
        """One or more parts, end to end."""
        items = pa.concat_arrays([part.items for part in parts])
        return Names(items, np.concatenate([part.labels for part in parts]))

    def as_events(self) -> Batch:
        """An insertion of each item."""
        data, bounds = arrays.bytes_of(self.items)
        return named_insertions(data, bounds[:-1], self.labels)

    def as_text(self) -> pa.LargeStringArray:
        """Each item's `item_text`. Most are text already, and Python spells out only the others."""
        events = self.as_events()
        is_spelled_out = (events.kind == Kind.BYTES) | (events.kind == Kind.COMPOSITE)
        items = self.items
        if is_spelled_out.any():
            mask = pa.array(is_spelled_out)
            pairs = zip(items.filter(mask).to_pylist(), events.kind[is_spelled_out], strict=True)
            texts = [item_text(decode_item(data, kind)).encode() for data, kind in pairs]
            items = pc.replace_with_mask(items, mask, arrays.binary_of(texts))
        return items.cast(pa.large_string())


@dataclass(frozen=True, eq=False)
class ExactColumn:
    """Sketch i has `totals[i]`, and the rows from `bounds[i]` to before `bounds[i + 1]`, by their keys."""

    template: Template
    totals: np.ndarray
    bounds: np.ndarray
    keys: np.ndarray
    #: All are above 0.
    counts: np.ndarray
    #: None if the sketches keep no text.
    names: Names | None
    #: If the sketches were decoded, the bytes of each that has not changed since, and null for the others.
    source: pa.LargeBinaryArray | None = None

    def __len__(self) -> int:
        return len(self.totals)

    @property
    def sizes(self) -> np.ndarray:
        """How many rows each sketch has."""
        return np.diff(self.bounds)

    @property
    def owners(self) -> np.ndarray:
        """The number of each row's sketch."""
        return owners_of(self.bounds)

    def tallies(self) -> dict[str, np.ndarray]:
        """For each field of a `Tally`, how many such events each sketch has had."""
        tallies = {name: self.totals[name].copy() for name in Tally._fields}
        tallies["forgets"] += self.totals["skipped_forgets"]
        return tallies

    def take(self, numbers: np.ndarray) -> "ExactColumn":
        """The sketches with these numbers."""
        if np.array_equal(numbers, np.arange(len(self))):
            return self
        bounds = bounds_of(self.sizes[numbers])
        taken = self.with_rows(rows_of(self.bounds, numbers), bounds, self.totals[numbers])
        if self.source is None:
            return taken
        return replace(taken, source=self.source.take(arrays.as_array(numbers)))

    @staticmethod
    def concat(parts: Sequence["ExactColumn"]) -> "ExactColumn":
        """One or more columns of one template, end to end."""
        first = parts[0]
        if len(parts) == 1:
            return first
        return ExactColumn(
            first.template,
            np.concatenate([part.totals for part in parts]),
            bounds_of(np.concatenate([part.sizes for part in parts])),
            np.concatenate([part.keys for part in parts]),
            np.concatenate([part.counts for part in parts]),
            Names.concat([part.names for part in parts if part.names]) if first.names else None,
        )

    def with_rows(self, rows: np.ndarray, bounds: np.ndarray, totals: np.ndarray) -> "ExactColumn":
        """Other sketches, which are made of the rows with these numbers."""
        names = None if self.names is None else self.names.take(rows)
        return ExactColumn(self.template, totals, bounds, self.keys[rows], self.counts[rows], names)

    def has_any(self, erasures: Erasures) -> bool:
        """Whether any sketch has a row for one of the items."""
        rows, _ = erasures.find(self.keys, self.template.empty.seed, self.template.code.bits)
        return bool(len(rows))

    def erased(self, erasures: Erasures) -> tuple["ExactColumn", np.ndarray]:
        """The sketches as `Sketch.erase` leaves them, and the numbers of the erasures that any had."""
        rows, found = erasures.find(self.keys, self.template.empty.seed, self.template.code.bits)
        if not len(rows):
            return self, found
        is_erased = np.zeros(len(self.keys), bool)
        is_erased[rows] = True
        losses = sums_of(is_erased, self.bounds)
        totals = self.totals.copy()
        totals["bulk_changes"] += losses > 0
        left = self.with_rows(np.flatnonzero(~is_erased), bounds_of(self.sizes - losses), totals)
        if self.source is not None:
            left = replace(left, source=self.source.take(pa.array(np.arange(len(self)), mask=losses > 0)))
        return left, np.unique(found)

    def sketch(self, number: int) -> Sketch:
        """One sketch as an object. It is over its budget if it is a sum that does not fit."""
        own = self.take(np.array([number]))
        totals = dict(zip(TOTALS.names or (), own.totals[0].tolist(), strict=True))
        table = self.template.new_table()
        if isinstance(table, Counters):
            table.scalars["inserted"] = totals["weight"]
            table.take_in(own._as_contents())
        else:
            table.take_counts(np.array(own.keys), np.array(own.counts))
        tally = Tally(*(totals.pop(name) for name in Tally._fields))
        sketch = self.template.empty._empty()
        sketch._shards[0] = Shard(table, tally, **totals)
        return sketch

    def _as_contents(self) -> layout.Contents:
        """All the rows, as a table of counters takes them."""
        assert self.names is not None
        rows = np.zeros(len(self.keys), layout.ROW)
        rows["key"] = self.keys
        rows["low"] = self.counts
        rows["label"] = self.names.labels
        data, bounds = arrays.bytes_of(self.names.items)
        text = data[bounds[0] : bounds[-1]].copy()
        return layout.Contents(rows, text, np.zeros(0, layout.CHECKPOINT), np.zeros(len(rows), np.int64))
