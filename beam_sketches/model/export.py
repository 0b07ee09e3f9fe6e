"""Batches to Arrow tables: the inverse of `ingest`."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Context, Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.model.batch import Batch
from beam_sketches.model.items import COMPOSITE_MARK, LENGTH_BYTES, Kind, kinds_in
from beam_sketches.model.operations import DENOMINATOR_BITS, TIME_DELETIONS, Op
from beam_sketches.model.quantities import MICROS, NO_TIME

#: In a table's metadata, the unit of which its values are multiples.
_UNIT = b"beam_sketches.unit"


def as_table(items: pa.Array, batch: Batch, ops: bool = True, values: bool = True) -> pa.Table:
    """A table of the events, which all have times or none, with `items` for their items."""
    columns = {"item": items}
    if ops:
        columns["op"] = pa.DictionaryArray.from_arrays(batch.op.view(np.int8), [op.name.lower() for op in Op])
    if values:
        columns["value"] = _values(batch)
    if len(batch) and batch.time[0] != NO_TIME:
        columns["time"] = pa.array(batch.time, pa.timestamp("us", "UTC"))
    return pa.table(columns | {"seq": batch.seq})


def with_unit(table: pa.Table, unit: Decimal | None) -> pa.Table:
    """The table, saying which unit its values are multiples of, if any."""
    return table.replace_schema_metadata({_UNIT: str(unit)}) if unit else table


def unit_of(table: object) -> Decimal | None:
    """The unit that `with_unit` gave a table."""
    marks = table.schema.metadata if isinstance(table, pa.Table | pa.RecordBatch) else None
    return Decimal(marks[_UNIT].decode()) if marks and _UNIT in marks else None


def composite(parts: list[Any]) -> Any:
    """Columns as the parts of one column of items."""
    return pa.StructArray.from_arrays(parts, [str(place + 1) for place in range(len(parts))])


def tables_of(batch: Batch) -> Iterator[Any]:
    """Events that all have times, or none, as tables. A new one begins wherever the items' type changes."""
    for part in _alike(batch):
        yield as_table(_items(part), part)


def item_columns(batch: Batch) -> Iterator[pa.Array]:
    """The item columns of `tables_of`."""
    return map(_items, _alike(batch))


def _alike(batch: Batch) -> Iterator[Batch]:
    types = batch.part_types() if batch.kind.max() == Kind.COMPOSITE else batch.kind
    changes = np.flatnonzero((batch.kind[1:] != batch.kind[:-1]) | (types[1:] != types[:-1])) + 1
    for begin, end in pairwise([0, *changes.tolist(), len(batch)]):
        yield batch[begin:end].compacted()


def _parts(batch: Batch) -> Iterator[Any]:
    end = batch.start + len(COMPOSITE_MARK)
    for kind in kinds_in(int(batch[:1].part_types()[0])):
        start = end + LENGTH_BYTES
        end = start + batch.words_at(end)
        yield _items(replace(batch, start=start, end=end, kind=np.full(len(batch), kind)).compacted())


def _items(batch: Batch) -> Any:
    if batch.kind[0] == Kind.COMPOSITE:
        return composite(list(_parts(batch)))
    buffers = [None, pa.py_buffer(np.append(0, batch.end)), pa.py_buffer(batch.data)]
    kind = pa.large_binary() if batch.kind[0] == Kind.BYTES else pa.large_string()
    items = pa.Array.from_buffers(kind, len(batch), buffers)
    if batch.kind[0] != Kind.INTEGER:
        return items
    try:
        return items.cast(pa.int64())
    except pa.ArrowInvalid:
        return items.cast(pa.uint64())


def _values(batch: Batch) -> Any:
    """Whole numbers where that is all there is, else a type that holds each of them exactly."""
    forgets = batch.op == Op.FORGET
    fractions, times = np.isin(batch.op, [Op.SCALE, Op.POWER]), np.isin(batch.op, list(TIME_DELETIONS))
    if not (fractions.any() or times.any()):
        return pa.array(batch.value, mask=forgets)
    above = np.where(fractions, batch.value >> DENOMINATOR_BITS, batch.value)
    below = np.where(fractions, batch.value & ((1 << DENOMINATOR_BITS) - 1), np.where(times, MICROS, 1))
    if np.abs(above).max() < 2**52:
        return pa.array(above / below, mask=forgets)
    step = Decimal("1e-18")
    exact = Context(38)
    numbers = [
        exact.divide(top, bottom).quantize(step, context=exact)
        for top, bottom in zip(above.tolist(), below.tolist(), strict=True)
    ]
    return pa.array(numbers, pa.decimal128(38, 18), mask=forgets)
