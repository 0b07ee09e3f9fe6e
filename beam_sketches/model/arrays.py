"""Arrow arrays as NumPy ones, with no copy."""

from typing import Any

import numpy as np
import pyarrow as pa

#: Why rows were refused, by row number.
Rejects = dict[int, Exception]
#: Polars gives its text as views, which older releases of Arrow can hold but not compute with.
_CASTS_VIEWS = pa.cpp_version_info.major >= 18
_UNVIEWED = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}


def single(column: Any) -> Any:
    """A column as one array."""
    if not _CASTS_VIEWS:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if str(kind) in _UNVIEWED:
            return pa.array(column.to_pylist(), _UNVIEWED[str(kind)])
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def plain(column: Any) -> Any:
    """A column as one array with no dictionary."""
    column = single(column)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def buffer_of(column: Any, number: int, dtype: Any, extra: int = 0) -> np.ndarray:
    """A column's values without `to_numpy`, which imports pandas. Null rows hold anything."""
    if not len(column):
        return np.zeros(extra, dtype)
    return np.frombuffer(column.buffers()[number], dtype, column.offset + len(column) + extra)[
        column.offset :
    ]


def numbers_of(column: Any) -> np.ndarray:
    """`buffer_of` a column of numbers or times."""
    kind = (
        "f"
        if pa.types.is_floating(column.type)
        else "u"
        if pa.types.is_unsigned_integer(column.type)
        else "i"
    )
    return buffer_of(column, 1, f"{kind}{column.type.bit_width // 8}")


def nulls_of(column: Any) -> np.ndarray:
    """Which rows are null."""
    if column.null_count in (0, len(column)):
        return np.full(len(column), bool(column.null_count))
    bits = np.unpackbits(
        np.frombuffer(column.buffers()[0], np.uint8)[column.offset // 8 :],
        bitorder="little",
        count=column.offset % 8 + len(column),
    )
    return bits[column.offset % 8 :] == 0


def reject(rejects: Rejects, rows: np.ndarray, error: Exception) -> None:
    """Refuse rows. A row keeps its first reason."""
    for row in rows.tolist():
        rejects.setdefault(row, error)
