"""Batches to Arrow tables: the inverse of `ingest`."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Context, Decimal
from itertools import pairwise

import numpy as np
import pyarrow as pa

from beam_sketches.jit import frozen
from beam_sketches.model.arrays import as_binary
from beam_sketches.model.batch import Batch, gather_bytes
from beam_sketches.model.items import COMPOSITE_MARK, LENGTH_BYTES, Kind, kinds_in
from beam_sketches.model.operations import DENOMINATOR_BITS, DENOMINATOR_MASK, TIME_DELETIONS, Op
from beam_sketches.model.quantities import MICROS, NO_TIME
from beam_sketches.model.runs import bounds_of

#: In a table's metadata, the unit of which its values are multiples.
_UNIT = b"beam_sketches.unit"
#: Values whose numerators are all below this are written as floats, and any others as decimals.
_MOST_FOR_FLOATS = 2**52
_DECIMAL_DIGITS = 38
_DECIMAL_PLACES = 18


def as_table(items: pa.Array, batch: Batch, ops: bool = True, values: bool = True) -> pa.Table:
    """A table of the events, which all have times or none, with `items` for their items."""
    columns = {"item": items}
    if ops:
        op_names = [op.name.lower() for op in Op]
        columns["op"] = pa.DictionaryArray.from_arrays(batch.op.view(np.int8), op_names)
    if values:
        columns["value"] = _value_column(batch)
    if len(batch) and batch.time[0] != NO_TIME:
        columns["time"] = pa.array(batch.time, pa.timestamp("us", "UTC"))
    columns["seq"] = batch.seq
    return pa.table(columns)


def with_unit(table: pa.Table, unit: Decimal | None) -> pa.Table:
    """The table, saying which unit its values are multiples of, if any."""
    return table.replace_schema_metadata({_UNIT: str(unit)}) if unit else table


def unit_of(table: object) -> Decimal | None:
    """The unit that `with_unit` gave a table. None if it has none, or if it is no Arrow table."""
    if not isinstance(table, pa.Table | pa.RecordBatch):
        return None
    metadata = table.schema.metadata
    if not metadata or _UNIT not in metadata:
        return None
    return Decimal(metadata[_UNIT].decode())


def composite(parts: list[pa.Array]) -> pa.StructArray:
    """One column of composite items, from a column for each part. The parts are named "1", "2" and so on."""
    names = [str(place + 1) for place in range(len(parts))]
    return pa.StructArray.from_arrays(parts, names)


def tables_of(batch: Batch) -> Iterator[pa.Table]:
    """Events that all have times, or none, as tables. A new one begins wherever the items' type changes."""
    for run in _runs_of_one_type(batch):
        yield as_table(_item_column(run), run)


def item_columns(batch: Batch) -> Iterator[pa.Array]:
    """The events' items as Arrow columns. A new one begins wherever their type changes."""
    return map(_item_column, _runs_of_one_type(batch))


def item_bytes(data: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> pa.LargeBinaryArray:
    """A copy of each `data[starts[i]:ends[i]]`."""
    bounds = bounds_of(ends - starts)
    gathered = np.empty(bounds[-1], np.uint8)
    gather_bytes(frozen(data), frozen(starts), frozen(ends), gathered)
    return as_binary(gathered, bounds)


def _runs_of_one_type(batch: Batch) -> Iterator[Batch]:
    """The batch in compacted slices, cut wherever the type of the items, or of their parts, changes."""
    differs_from_last = batch.kind[1:] != batch.kind[:-1]
    if batch.kind.max() == Kind.COMPOSITE:
        part_types = batch.part_types()
        differs_from_last |= part_types[1:] != part_types[:-1]
    cuts = np.flatnonzero(differs_from_last) + 1
    for begin, end in pairwise([0, *cuts.tolist(), len(batch)]):
        yield batch[begin:end].compacted()


def _part_columns(batch: Batch) -> Iterator[pa.Array]:
    """A column for each part of composite items, whose parts all have the types of the first item's."""
    part_kinds = kinds_in(batch[:1].part_types().item())
    end = batch.start + len(COMPOSITE_MARK)
    for kind in part_kinds:
        # Each part follows its length, which stands where the last part ended.
        lengths = batch.words_at(end)
        start = end + LENGTH_BYTES
        end = start + lengths
        parts = replace(batch, start=start, end=end, kind=np.full(len(batch), kind))
        yield _item_column(parts.compacted())


def _item_column(batch: Batch) -> pa.Array:
    """The items of a compacted batch, which all have one type, as an Arrow column of that type."""
    kind = batch.kind[0]
    if kind == Kind.COMPOSITE:
        return composite(list(_part_columns(batch)))
    offsets = np.append(0, batch.end)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(batch.data)]
    arrow_type = pa.large_binary() if kind == Kind.BYTES else pa.large_string()
    items = pa.Array.from_buffers(arrow_type, len(batch), buffers)
    if kind != Kind.INTEGER:
        return items
    try:
        return items.cast(pa.int64())
    except pa.ArrowInvalid:
        return items.cast(pa.uint64())


def _value_column(batch: Batch) -> pa.Array:
    """The events' values, with null for a forget and seconds for a deletion's time.

    They are whole numbers where that is all there is, else of a type that holds each of them exactly.
    """
    is_forget = batch.op == Op.FORGET
    is_fraction = np.isin(batch.op, [Op.SCALE, Op.POWER])
    is_time = np.isin(batch.op, list(TIME_DELETIONS))
    if not (is_fraction.any() or is_time.any()):
        return pa.array(batch.value, mask=is_forget)
    numerators = np.where(is_fraction, batch.value >> DENOMINATOR_BITS, batch.value)
    denominators = np.where(is_time, MICROS, 1)
    denominators = np.where(is_fraction, batch.value & DENOMINATOR_MASK, denominators)
    if np.abs(numerators).max() < _MOST_FOR_FLOATS:
        return pa.array(numerators / denominators, mask=is_forget)
    last_place = Decimal(f"1e-{_DECIMAL_PLACES}")
    context = Context(_DECIMAL_DIGITS)
    decimals = [
        context.divide(numerator, denominator).quantize(last_place, context=context)
        for numerator, denominator in zip(numerators.tolist(), denominators.tolist(), strict=True)
    ]
    return pa.array(decimals, pa.decimal128(_DECIMAL_DIGITS, _DECIMAL_PLACES), mask=is_forget)
