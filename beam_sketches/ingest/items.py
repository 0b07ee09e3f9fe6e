"""Items as their bytes. Several columns, or a struct's fields, are the parts of composite items.

`check_item` says what an item is. Columns of the usual types come to the same by Arrow's functions.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.columns import Column
from beam_sketches.ingest.normalize import normalized, normalized_column
from beam_sketches.model import arrays
from beam_sketches.model.batch import NO_EVENTS, Batch, constant
from beam_sketches.model.errors import InputError, NoItemError
from beam_sketches.model.export import composite
from beam_sketches.model.items import (
    COMPOSITE_MARK,
    LENGTH_BYTES,
    MOST_PARTS,
    TIMES_AS_ITEMS,
    WHAT_ITEMS_ARE,
    WHOLE_FLOATS,
    Item,
    Kind,
    check_item,
    encode_item,
    types_of,
)
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import NO_TIME

_NO_ITEM = "the row has no item"


def insertions(data: np.ndarray, start: np.ndarray, end: np.ndarray, kind: np.ndarray | Kind) -> Batch:
    """One insertion, with no time, of each `data[start[i]:end[i]]`."""
    size = len(start)
    kinds = constant(size, kind, np.uint8) if isinstance(kind, Kind) else kind
    ops = constant(size, Op.INSERT, np.uint8)
    return Batch(data, start, end, kinds, ops, constant(size, 1), constant(size, NO_TIME), constant(size, 0))


def encode_items(items: Iterable[Item]) -> Batch:
    """An insertion of each checked item."""
    encoded = [*map(encode_item, items)]
    lengths = np.array([len(text) for text, _ in encoded], np.int64)
    data, end = np.frombuffer(b"".join([text for text, _ in encoded]), np.uint8), np.cumsum(lengths)
    return insertions(data, end - lengths, end, np.frombuffer(bytes([kind for _, kind in encoded]), np.uint8))


def encode_plain(values: Sequence[Any]) -> Batch | None:
    """Insertions of nothing but strings, or nothing but integers, by one join. None for any other values."""
    if not values or type(values[0]) not in (str, int):
        return None
    kind = Kind.TEXT if type(values[0]) is str else Kind.INTEGER
    if kind == Kind.INTEGER and set(map(type, values)) != {int}:
        return None
    try:
        data = np.frombuffer("\0".join(values if kind == Kind.TEXT else map(str, values)).encode(), np.uint8)
    except (TypeError, ValueError):
        return None
    gaps = np.flatnonzero(data == 0)
    if len(gaps) != len(values) - 1:
        return None
    return insertions(data, np.append(0, gaps + 1), np.append(gaps, len(data)), kind)


def checked_items(values: Iterable[object], rejects: arrays.Rejects) -> list[Item]:
    """The values as items, with an empty one for each that is refused."""
    items: list[Item] = []
    for row, value in enumerate(values):
        try:
            items.append(check_item(value))
        except (TypeError, ValueError) as error:
            missing = value is None or (type(value) is tuple and any(part is None for part in value))
            rejects.setdefault(row, NoItemError(_NO_ITEM) if missing else error.with_traceback(None))
            items.append("")
    return items


def item_column(parts: Sequence[Column], longest: int | None, rejects: arrays.Rejects) -> Column:
    """The parts as one column: a list, or else text, bytes, whole numbers, or a struct of those."""
    if any(isinstance(part, list) for part in parts):
        lists = [part if isinstance(part, list) else part.to_pylist() for part in parts]
        return lists[0] if len(lists) == 1 else list(zip(*lists, strict=True))
    columns = [*map(arrays.plain, parts)]
    if len(parts) == 1 and pa.types.is_struct(kind := columns[0].type) and 0 < kind.num_fields <= MOST_PARTS:
        columns = [*map(arrays.plain, columns[0].flatten())]
    columns = [_checked_part(column, longest, rejects) for column in columns]
    return composite(columns) if len(columns) > 1 else columns[0]


def normalized_items(column: Column, rules: Sequence[str], rejects: arrays.Rejects) -> Column:
    """An `item_column` under some rules. What is blank without its spaces is no item."""
    if isinstance(column, list):
        items = [normalized(item, rules) for item in checked_items(column, rejects)]
        column, blank = (
            [*items],
            np.array([bool({"", b""} & {*(one if type(one) is tuple else [one])}) for one in items], bool),
        )
    else:
        column, blank = normalized_column(column, rules), np.zeros(len(column), bool)
        for part in column.flatten() if pa.types.is_struct(column.type) else [column]:
            if "space" in rules and not arrays.is_numeric(part):
                blank |= arrays.flags(pc.equal(pc.binary_length(part), 0))
    if "space" in rules:
        arrays.reject(rejects, blank, NoItemError(_NO_ITEM))
    return column


def _checked_part(column: pa.Array, longest: int | None, rejects: arrays.Rejects) -> pa.Array:
    kind = column.type
    if column.null_count:
        arrays.reject(rejects, arrays.nulls_of(column), NoItemError(_NO_ITEM))
    if arrays.is_text(column) or arrays.is_binary(column):
        if longest and (pc.max(lengths := pc.binary_length(column)).as_py() or 0) > longest:
            cause = f"the item is longer than the limit of {longest >> 10} KB"
            arrays.reject(rejects, arrays.flags(pc.greater(lengths, longest)), cause)
        return column
    if pa.types.is_floating(kind):
        numbers = arrays.numbers_of(column).astype(np.float64)
        whole = (np.abs(numbers) < WHOLE_FLOATS) & (numbers == np.floor(numbers))
        checked_items(numbers[odd := np.flatnonzero(~whole)], refused := arrays.Rejects())
        rejects |= {int(odd[place]): cause for place, cause in refused.items()} | rejects
        return column
    if pa.types.is_integer(kind):
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), pa.string())
    if pa.types.is_date(kind) or (pa.types.is_decimal(kind) and not kind.scale):
        return column.cast(pa.string())
    if pa.types.is_timestamp(kind) or pa.types.is_decimal(kind):
        return pa.array(checked_items(_python_values(column), rejects), pa.string())
    raise InputError(f"{WHAT_ITEMS_ARE}, but the item column holds {kind}")


def _python_values(column: pa.Array) -> list[object]:
    if not pa.types.is_timestamp(column.type):
        return column.to_pylist()
    try:
        return column.cast(pa.timestamp("us", column.type.tz and "UTC")).to_pylist()
    except (pa.ArrowInvalid, OverflowError):
        raise InputError(f"{TIMES_AS_ITEMS}, and those of the item column are not") from None


def read_items(column: Column, rejects: arrays.Rejects) -> Batch:
    """An insertion for each row of an `item_column`. A refused row holds anything."""
    if isinstance(column, list):
        return encode_plain(column) or encode_items(checked_items(column, rejects))
    if not len(column):
        return NO_EVENTS
    column, kind = _as_bytes(column)
    narrow = column.type in (pa.string(), pa.binary())
    offsets = arrays.buffer_of(column, np.int32 if narrow else np.int64, extra=1).astype(np.int64)
    return insertions(np.frombuffer(column.buffers()[2] or b"", np.uint8), offsets[:-1], offsets[1:], kind)


def _as_bytes(column: pa.Array) -> tuple[pa.Array, Kind]:
    """The items as a column of text or of bytes, of any lengths."""
    if pa.types.is_struct(column.type):
        return _joined([*map(_as_bytes, column.flatten())]), Kind.COMPOSITE
    if pa.types.is_fixed_size_binary(column.type):
        return column.cast(pa.large_binary()), Kind.BYTES
    if arrays.is_numeric(column):
        whole = column.cast(pa.int64(), safe=False) if pa.types.is_floating(column.type) else column
        return whole.cast(pa.large_string()), Kind.INTEGER
    return column, Kind.TEXT if arrays.is_text(column) else Kind.BYTES


def _joined(parts: list[tuple[pa.Array, Kind]]) -> pa.Array:
    wide, pieces = pa.large_binary(), []
    for part, _ in parts:
        lengths = pa.py_buffer(arrays.numbers_of(pc.binary_length(part)).astype("<u4"))
        pieces += [pa.Array.from_buffers(pa.binary(LENGTH_BYTES), len(part), [None, lengths]), part]
    mark, types, gap = (
        pa.scalar(text, wide) for text in (COMPOSITE_MARK, types_of(tuple(kind for _, kind in parts)), b"")
    )
    return pc.binary_join_element_wise(mark, *(one.cast(wide) for one in pieces), types, gap)
