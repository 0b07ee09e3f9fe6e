"""Arrow arrays as NumPy ones, with no copy, and the reasons for which rows of them are refused."""

from collections.abc import Iterable, Sequence
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from beam_sketches.jit import frozen
from beam_sketches.model.runs import bounds_of

#: Why rows were refused, by row number.
Rejects = dict[int, Exception]
#: Polars gives its text as views, which earlier releases of Arrow can hold but not compute with.
_FIRST_ARROW_TO_CAST_VIEWS = 18
_CASTS_VIEWS = pa.cpp_version_info.major >= _FIRST_ARROW_TO_CAST_VIEWS
# The places of an Arrow array's buffers.
_VALIDITY_BUFFER = 0
_VALUES_BUFFER = 1
#: A cast is tried on so many rows before the whole column.
_TRIAL_ROWS = 8
#: Types that some of Arrow's functions refuse, by name, each with the type that stands in for it.
_SIMPLER = {
    "string_view": pa.large_string(),
    "binary_view": pa.large_binary(),
    "null": pa.string(),
    "halffloat": pa.float32(),
}


def single(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column as one array."""
    if not _CASTS_VIEWS:
        value_type = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if str(value_type).endswith("_view"):
            return pa.array(column.to_pylist(), _SIMPLER[str(value_type)])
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
            uuids = column.storage.to_pylist()
            return pa.array([None if raw is None else str(UUID(bytes=raw)) for raw in uuids], pa.string())
        return plain(column.storage)
    type_name = str(column.type)
    if type_name in _SIMPLER:
        return column.cast(_SIMPLER[type_name])
    return column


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
        column.slice(0, _TRIAL_ROWS).cast(kind)
        return column.cast(kind)
    except pa.ArrowInvalid:
        return None


def buffer_of(column: pa.Array, dtype: DTypeLike, extra: int = 0) -> np.ndarray:
    """A view of a column's values or offsets, without `to_numpy`, which imports pandas.

    The view has `extra` more entries than the column has rows: offsets need 1. Null rows hold anything.
    """
    if not len(column):
        return np.zeros(extra, dtype)
    values = column.buffers()[_VALUES_BUFFER]
    end = column.offset + len(column) + extra
    return np.frombuffer(values, dtype, end)[column.offset :]


def numbers_of(column: pa.Array) -> np.ndarray:
    """A NumPy view of a column of numbers or times. Null rows hold anything."""
    if pa.types.is_floating(column.type):
        type_code = "f"
    elif pa.types.is_unsigned_integer(column.type):
        type_code = "u"
    else:
        type_code = "i"
    return buffer_of(column, f"{type_code}{column.type.byte_width}")


def as_array(numbers: np.ndarray) -> pa.Array:
    """An Arrow view of NumPy numbers, without `pa.array`, which imports pandas."""
    arrow_type = pa.from_numpy_dtype(numbers.dtype)
    return pa.Array.from_buffers(arrow_type, len(numbers), [None, pa.py_buffer(numbers)])


def bytes_of(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Read-only views of the data of a large binary or text column, and of the bounds of its values there."""
    _validity, _offsets, data = column.buffers()
    return frozen(np.frombuffer(data or b"", np.uint8)), frozen(buffer_of(column, np.int64, extra=1))


def as_binary(data: np.ndarray, bounds: np.ndarray) -> pa.LargeBinaryArray:
    """The inverse of `bytes_of`."""
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, buffers)


def binary_of(values: Sequence[bytes]) -> pa.LargeBinaryArray:
    """Some bytes as a column, without `pa.array`, which imports pandas."""
    sizes = np.fromiter(map(len, values), np.int64, len(values))
    return as_binary(np.frombuffer(b"".join(values), np.uint8), bounds_of(sizes))


def text_of(values: Iterable[str]) -> pa.LargeStringArray:
    """As `binary_of`, for text."""
    return binary_of([value.encode() for value in values]).view(pa.large_string())


def as_lists(values: pa.Array, bounds: np.ndarray) -> pa.LargeListArray:
    """A list of the values between each two bounds."""
    buffers = [None, pa.py_buffer(bounds)]
    return pa.Array.from_buffers(pa.large_list(values.type), len(bounds) - 1, buffers, children=[values])


def nulls_of(column: pa.Array) -> np.ndarray:
    """Which rows are null."""
    if column.null_count in (0, len(column)):
        return np.full(len(column), bool(column.null_count))
    skipped_bytes, skipped_bits = divmod(column.offset, 8)
    bitmap = np.frombuffer(column.buffers()[_VALIDITY_BUFFER], np.uint8)[skipped_bytes:]
    is_valid = np.unpackbits(bitmap, bitorder="little", count=skipped_bits + len(column))[skipped_bits:]
    return is_valid == 0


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
