"""Items as their bytes. Several columns, or a struct's fields, are the parts of composite items.

`check_item` says what an item is. Columns of the usual types come to the same by Arrow's functions.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.columns import Column, as_list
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
_BLANKS = frozenset({"", b""})
_BYTES_IN_KB = 1024


def insertions(data: np.ndarray, start: np.ndarray, end: np.ndarray, kind: np.ndarray | Kind) -> Batch:
    """One insertion, with no time, of each `data[start[i]:end[i]]`."""
    size = len(start)
    return Batch(
        data,
        start,
        end,
        kind=constant(size, kind, np.uint8) if isinstance(kind, Kind) else kind,
        op=constant(size, Op.INSERT, np.uint8),
        value=constant(size, 1),
        time=constant(size, NO_TIME),
        seq=constant(size, 0),
    )


def encode_items(items: Iterable[Item]) -> Batch:
    """An insertion of each checked item."""
    encoded = list(map(encode_item, items))
    lengths = np.array([len(text) for text, _ in encoded], np.int64)
    data = np.frombuffer(b"".join([text for text, _ in encoded]), np.uint8)
    kinds = np.frombuffer(bytes([kind for _, kind in encoded]), np.uint8)
    ends = np.cumsum(lengths)
    return insertions(data, ends - lengths, ends, kinds)


def encode_plain(values: Sequence[Any]) -> Batch | None:
    """An insertion of each value if all are strings or all are integers, and else None.

    This is the quick way: the values are joined with zero bytes between them, and encoded at once.
    """
    if not values or type(values[0]) not in (str, int):
        return None
    kind = Kind.TEXT if type(values[0]) is str else Kind.INTEGER
    if kind == Kind.INTEGER and set(map(type, values)) != {int}:
        return None
    texts = values if kind == Kind.TEXT else map(str, values)
    try:
        data = np.frombuffer("\0".join(texts).encode(), np.uint8)
    except (TypeError, ValueError):
        return None
    separators = np.flatnonzero(data == 0)
    if len(separators) != len(values) - 1:  # a value has a zero byte of its own
        return None
    starts = np.append(0, separators + 1)
    ends = np.append(separators, len(data))
    return insertions(data, starts, ends, kind)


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
    """The parts as one column: a list, or else text, bytes, whole numbers, or a struct of those.

    `longest` is the most bytes that each part of an Arrow column may have.
    """
    if any(isinstance(part, list) for part in parts):
        lists = list(map(as_list, parts))
        return lists[0] if len(lists) == 1 else list(zip(*lists, strict=True))
    columns = list(map(arrays.plain, parts))
    if len(columns) == 1 and _is_struct_of_parts(columns[0].type):
        columns = list(map(arrays.plain, columns[0].flatten()))
    columns = [_checked_part(column, longest, rejects) for column in columns]
    return composite(columns) if len(columns) > 1 else columns[0]


def fields_of_item(parts: Sequence[Column]) -> tuple[str, ...]:
    """The names of the item's fields if it is one column of structs, and else none."""
    if len(parts) != 1 or isinstance(parts[0], list) or not _is_struct_of_parts(parts[0].type):
        return ()
    return tuple(field.name for field in parts[0].type)


def in_order_of_fields(parts: Sequence[Column], names: tuple[str, ...]) -> Sequence[Column]:
    """The parts of an item. A struct that has the named fields in another order is taken apart in theirs."""
    own_names = fields_of_item(parts)
    if own_names == names or sorted(own_names) != sorted(names):
        return parts
    fields = arrays.plain(parts[0]).flatten()
    return [fields[own_names.index(name)] for name in names]


def _is_struct_of_parts(arrow_type: pa.DataType) -> bool:
    return pa.types.is_struct(arrow_type) and 0 < arrow_type.num_fields <= MOST_PARTS


def normalized_items(column: Column, rules: Sequence[str], rejects: arrays.Rejects) -> Column:
    """An `item_column` under some rules. With the rule "space", a row is refused if that leaves it blank."""
    if isinstance(column, list):
        column = [normalized(item, rules) for item in checked_items(column, rejects)]
    else:
        column = normalized_column(column, rules)
    if "space" in rules:
        arrays.reject(rejects, _have_blank_part(column), NoItemError(_NO_ITEM))
    return column


def _have_blank_part(column: Column) -> np.ndarray:
    """Which items are empty, or have a part that is."""
    if isinstance(column, list):
        parts_by_row = [item if type(item) is tuple else (item,) for item in column]
        return np.array([not _BLANKS.isdisjoint(parts) for parts in parts_by_row], bool)
    is_blank = np.zeros(len(column), bool)
    parts = column.flatten() if pa.types.is_struct(column.type) else [column]
    for part in parts:
        if not arrays.is_numeric(part):
            is_blank |= arrays.flags(pc.equal(pc.binary_length(part), 0))
    return is_blank


def _checked_part(column: pa.Array, longest: int | None, rejects: arrays.Rejects) -> pa.Array:
    """One part of the items as text, bytes or numbers. Rows that hold no such part are refused."""
    if column.null_count:
        arrays.reject(rejects, arrays.nulls_of(column), NoItemError(_NO_ITEM))
    if arrays.is_text(column) or arrays.is_binary(column):
        if longest:
            _reject_long_items(column, longest, rejects)
        return column
    if pa.types.is_floating(column.type):
        _reject_floats_not_whole(column, rejects)
        return column
    if pa.types.is_integer(column.type):
        return column
    return _part_as_text(column, rejects)


def _reject_long_items(column: pa.Array, longest: int, rejects: arrays.Rejects) -> None:
    lengths = pc.binary_length(column)
    if (pc.max(lengths).as_py() or 0) > longest:
        cause = f"the item is longer than the limit of {longest // _BYTES_IN_KB} KB"
        arrays.reject(rejects, arrays.flags(pc.greater(lengths, longest)), cause)


def _reject_floats_not_whole(column: pa.Array, rejects: arrays.Rejects) -> None:
    """Refuse fractions, and floats too large to be exact, in the words of `check_item`."""
    numbers = arrays.numbers_of(column).astype(np.float64)
    is_whole = (np.abs(numbers) < WHOLE_FLOATS) & (numbers == np.floor(numbers))
    bad_rows = np.flatnonzero(~is_whole)
    refused: arrays.Rejects = {}
    checked_items(numbers[bad_rows], refused)
    for place, cause in refused.items():
        rejects.setdefault(int(bad_rows[place]), cause)


def _part_as_text(column: pa.Array, rejects: arrays.Rejects) -> pa.Array:
    """Dates, timestamps and decimals as the text of their items. Any other type is an `InputError`."""
    arrow_type = column.type
    if column.null_count == len(column):
        return pa.nulls(len(column), pa.string())
    if pa.types.is_date(arrow_type) or (pa.types.is_decimal(arrow_type) and not arrow_type.scale):
        return column.cast(pa.string())
    if pa.types.is_decimal(arrow_type):
        return pa.array(checked_items(column.to_pylist(), rejects), pa.string())
    if pa.types.is_timestamp(arrow_type):
        return pa.array(checked_items(_as_datetimes(column), rejects), pa.string())
    raise InputError(f"{WHAT_ITEMS_ARE}, but the item column holds {arrow_type}")


def _as_datetimes(timestamps: pa.Array) -> list[object]:
    zone = "UTC" if timestamps.type.tz else None
    try:
        return timestamps.cast(pa.timestamp("us", zone)).to_pylist()
    except (pa.ArrowInvalid, OverflowError):
        raise InputError(f"{TIMES_AS_ITEMS}, and those of the item column are not") from None


def read_items(column: Column, rejects: arrays.Rejects) -> Batch:
    """An insertion for each row of an `item_column`. That of a refused row is meaningless."""
    if isinstance(column, list):
        return encode_plain(column) or encode_items(checked_items(column, rejects))
    if not len(column):
        return NO_EVENTS
    column, kind = _as_bytes(column)
    offset_type = np.int32 if column.type in (pa.string(), pa.binary()) else np.int64
    offsets = arrays.buffer_of(column, offset_type, extra=1).astype(np.int64)
    _validity, _offsets, data = column.buffers()
    return insertions(np.frombuffer(data or b"", np.uint8), offsets[:-1], offsets[1:], kind)


def _as_bytes(column: pa.Array) -> tuple[pa.Array, Kind]:
    """The items as a column of text or of bytes, of any lengths; and the kind of item that they are."""
    if pa.types.is_struct(column.type):
        return _composite_bytes(list(map(_as_bytes, column.flatten()))), Kind.COMPOSITE
    if pa.types.is_fixed_size_binary(column.type):
        return column.cast(pa.large_binary()), Kind.BYTES
    if arrays.is_numeric(column):
        whole = column.cast(pa.int64(), safe=False) if pa.types.is_floating(column.type) else column
        return whole.cast(pa.large_string()), Kind.INTEGER
    return column, Kind.TEXT if arrays.is_text(column) else Kind.BYTES


def _composite_bytes(parts: list[tuple[pa.Array, Kind]]) -> pa.Array:
    """Composite items as `encode_item` writes them: a mark, each part behind its length, and their types."""
    binary = pa.large_binary()
    pieces = [pa.scalar(COMPOSITE_MARK, binary)]
    for part, _ in parts:
        lengths = pa.py_buffer(arrays.numbers_of(pc.binary_length(part)).astype("<u4"))
        length_bytes = pa.Array.from_buffers(pa.binary(LENGTH_BYTES), len(part), [None, lengths])
        pieces.append(length_bytes.cast(binary))
        pieces.append(part.cast(binary))
    kinds = tuple(kind for _, kind in parts)
    pieces.append(pa.scalar(types_of(kinds), binary))
    separator = pa.scalar(b"", binary)
    return pc.binary_join_element_wise(*pieces, separator)
