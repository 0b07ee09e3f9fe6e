"""A column of items as their bytes. A struct's fields are the parts of composite items."""

from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model.arrays import Rejects, buffer_of, nulls_of, numbers_of, plain, reject
from beam_sketches.model.digits import spelled
from beam_sketches.model.items import (
    COMPOSITE_MARK,
    LENGTH_BYTES,
    MOST_PARTS,
    WHAT_ITEMS_ARE,
    WHOLE_FLOATS,
    Kind,
    check_item,
    types_of,
)


def item_bytes(column: Any, rejects: Rejects) -> tuple[np.ndarray, np.ndarray, np.ndarray, Kind]:
    """The items' bytes, where each starts and ends in them, and their kind. A refused row holds anything."""
    if not len(column):
        return np.zeros(0, np.uint8), np.zeros(0, np.int64), np.zeros(0, np.int64), Kind.TEXT
    column = plain(column)
    if pa.types.is_integer(column.type) and not column.null_count and (digits := spelled(numbers_of(column))):
        return *digits, Kind.INTEGER
    column, kind = _as_text(column, rejects)
    offsets = buffer_of(column, 1, np.int32 if column.type in (pa.string(), pa.binary()) else np.int64, 1)
    offsets = offsets.astype(np.int64)
    return np.frombuffer(column.buffers()[2] or b"", np.uint8), offsets[:-1], offsets[1:], kind


def without_extension(column: Any) -> Any:
    """UUIDs as their text, and any other extension type as what it is stored as."""
    if not isinstance(column.type, pa.BaseExtensionType):
        return column
    if column.type.extension_name == "arrow.uuid":
        return pa.array([raw and str(UUID(bytes=raw)) for raw in column.storage.to_pylist()], pa.string())
    return column.storage


def _as_text(column: Any, rejects: Rejects, nested: bool = False) -> tuple[Any, Kind]:
    """The items as a column of text or bytes."""
    column = without_extension(plain(column))
    if column.null_count:
        reject(rejects, np.flatnonzero(nulls_of(column)), TypeError(f"{WHAT_ITEMS_ARE}, not null"))
    if pa.types.is_struct(column.type) and not nested and 0 < column.type.num_fields <= MOST_PARTS:
        parts = [_as_text(part, rejects, nested=True) for part in column.flatten()]
        return _joined(parts) if len(parts) > 1 else parts[0]
    if pa.types.is_floating(column.type):
        column = _whole(column, rejects)
    name = str(column.type)
    if pa.types.is_integer(column.type):
        kind = Kind.INTEGER
    elif name in ("string", "large_string", "string_view", "null"):
        kind = Kind.TEXT
    elif name in ("binary", "large_binary", "binary_view") or pa.types.is_fixed_size_binary(column.type):
        kind = Kind.BYTES
    else:
        raise TypeError(f"items are text, bytes or integers, but the item column holds {column.type}")
    if name not in ("string", "binary", "large_string", "large_binary"):
        column = column.cast(pa.large_binary() if kind == Kind.BYTES else pa.large_string())
    return column, kind


def _whole(column: Any, rejects: Rejects) -> Any:
    numbers = numbers_of(column).astype(np.float64)
    whole = (np.abs(numbers) < WHOLE_FLOATS) & (numbers == np.floor(numbers))
    for row in np.flatnonzero(~whole).tolist():
        try:
            check_item(numbers[row])
        except TypeError as error:
            rejects.setdefault(row, error)
    integers = np.where(whole, numbers, 0).astype(np.int64)
    return pa.Array.from_buffers(pa.int64(), len(column), [None, pa.py_buffer(integers)])


def _joined(parts: list[tuple[Any, Kind]]) -> tuple[Any, Kind]:
    wide, pieces = pa.large_binary(), []
    for part, _ in parts:
        lengths = pa.py_buffer(numbers_of(pc.binary_length(part)).astype("<u4"))
        pieces += [pa.Array.from_buffers(pa.binary(LENGTH_BYTES), len(part), [None, lengths]), part]
    mark, types, gap = (
        pa.scalar(text, wide) for text in (COMPOSITE_MARK, types_of(tuple(kind for _, kind in parts)), b"")
    )
    return pc.binary_join_element_wise(mark, *(one.cast(wide) for one in pieces), types, gap), Kind.COMPOSITE
