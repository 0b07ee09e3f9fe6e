"""Arrow arrays as NumPy ones, with no copy, and the reasons for which rows of them are refused."""

from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

#: Why rows were refused, by row number.
Rejects = dict[int, Exception]
#: Polars gives its text as views, which older releases of Arrow can hold but not compute with.
_CASTS_VIEWS = pa.cpp_version_info.major >= 18
_SIMPLER = {
    "string_view": pa.large_string(),
    "binary_view": pa.large_binary(),
    "null": pa.string(),
    "halffloat": pa.float32(),
}


def single(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column as one array."""
    if not _CASTS_VIEWS:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if str(kind).endswith("_view"):
            return pa.array(column.to_pylist(), _SIMPLER[str(kind)])
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column as one array, of a type that all of Arrow's functions take. UUIDs become their text."""
    column = single(column)
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return plain(pc.run_end_decode(column))
    if isinstance(column.type, pa.BaseExtensionType):
        if column.type.extension_name == "arrow.uuid":
            return pa.array([raw and str(UUID(bytes=raw)) for raw in column.storage.to_pylist()], pa.string())
        return plain(column.storage)
    return column.cast(_SIMPLER[str(column.type)]) if str(column.type) in _SIMPLER else column


def is_text(column: pa.Array) -> bool:
    """Whether the column holds strings."""
    return str(column.type) in ("string", "large_string", "string_view")


def is_binary(column: pa.Array) -> bool:
    """Whether a `plain` column holds bytes."""
    return column.type in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(column.type)


def is_numeric(column: pa.Array) -> bool:
    """Whether the column holds integers or floats."""
    return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)


def try_cast(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The column in another type, or None. A cast that fails is slow, so a few rows go first."""
    try:
        column.slice(0, 8).cast(kind)
        return column.cast(kind)
    except pa.ArrowInvalid:
        return None


def buffer_of(column: pa.Array, dtype: DTypeLike, extra: int = 0) -> np.ndarray:
    """A column's values or offsets without `to_numpy`, which imports pandas. Null rows hold anything."""
    if not len(column):
        return np.zeros(extra, dtype)
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column) + extra)[column.offset :]


def numbers_of(column: pa.Array) -> np.ndarray:
    """`buffer_of` a column of numbers or times."""
    kind = "u" if pa.types.is_unsigned_integer(column.type) else "i"
    return buffer_of(column, f"{'f' if pa.types.is_floating(column.type) else kind}{column.type.byte_width}")


def as_array(numbers: np.ndarray) -> pa.Array:
    """The inverse of `numbers_of`, which does not import pandas either."""
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)]
    )


def nulls_of(column: pa.Array) -> np.ndarray:
    """Which rows are null."""
    if column.null_count in (0, len(column)):
        return np.full(len(column), bool(column.null_count))
    bits = np.frombuffer(column.buffers()[0], np.uint8)[column.offset // 8 :]
    skipped = column.offset % 8
    return np.unpackbits(bits, bitorder="little", count=skipped + len(column))[skipped:] == 0


def flags(mask: pa.Array) -> np.ndarray:
    """An Arrow mask as a NumPy one, with false for null."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def reject(rejects: Rejects, mask: np.ndarray, cause: Exception | str) -> None:
    """Refuse the rows of a mask. A row keeps its first reason."""
    error = ValueError(cause) if isinstance(cause, str) else cause
    for row in np.flatnonzero(mask).tolist():
        rejects.setdefault(row, error)


def accepted(size: int, rejects: Rejects) -> np.ndarray:
    """The numbers of the rows that were not refused."""
    return np.delete(np.arange(size), list(rejects))
