"""A column is an Arrow array or, since Python's values may mix their types, a list. These steps take both."""

import re
import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from enum import Enum
from numbers import Real
from types import NoneType
from typing import Any, TypeAlias
from uuid import UUID

import numpy as np
import pyarrow as pa

from beam_sketches.model.arrays import Rejects, as_array, is_binary, nulls_of, numbers_of, plain
from beam_sketches.model.errors import InputError, RowError

Column: TypeAlias = pa.Array | list[object]

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64()}
#: Matches a lone surrogate, which is what Python decodes a byte to that the encoding does not allow.
_SURROGATE = re.compile("[\ud800-\udfff]")


def cell_text(value: object) -> str:
    """One value as the text that a CSV file would have."""
    if isinstance(value, Enum):
        return value.value if isinstance(value.value, str) else value.name
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | int | Decimal | UUID | date | time):
        return str(value)
    if isinstance(value, Real):
        return str(float(value))
    raise TypeError(f"must be a single value, not {reprlib.repr(value)}")


def compact(values: list[object]) -> Column:
    """The values as an Arrow array if they are all text, or all numbers of one type. Else the same list."""
    python_types = set(map(type, values)) - {NoneType}
    if len(python_types) != 1:
        return values
    (python_type,) = python_types
    if python_type in _ARROW_TYPES:
        with suppress(OverflowError, UnicodeError, pa.ArrowException):
            return pa.array(values, _ARROW_TYPES[python_type])
    return values


def as_list(column: Column) -> list[object]:
    """The column's values as Python's objects. A list is not copied."""
    return column if isinstance(column, list) else column.to_pylist()


def take_rows(column: Column, rows: np.ndarray) -> Column:
    """The column's values at these row numbers."""
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    return column.take(as_array(rows))


def concatenated(parts: Sequence[Column]) -> Column:
    """Columns end to end."""
    types = {list if isinstance(part, list) else part.type for part in parts}
    if len(types) == 1 and not isinstance(parts[0], list):
        return pa.concat_arrays(parts)
    return compact([value for part in parts for value in as_list(part)])


def as_arrow(column: Column, role: str, rejects: Rejects) -> pa.Array:
    """The column as a `plain` Arrow array. A list that mixes types becomes text."""
    if isinstance(column, list):
        column = compact(column)
    if not isinstance(column, list):
        return plain(column)
    texts: list[str | None] = [None] * len(column)
    for row, value in enumerate(column):
        try:
            texts[row] = None if value is None else cell_text(value)
        except TypeError as error:
            rejects.setdefault(row, TypeError(f"the {role} {error}"))
    return text_column(role, texts, rejects)


def text_column(role: str, cells: Sequence[str | None], rejects: Rejects) -> pa.Array:
    """An Arrow array of the cells. Those that are not valid Unicode become null, and their rows bad."""
    with suppress(UnicodeError, pa.ArrowInvalid):
        return pa.array(cells, pa.string())
    valid = list(cells)
    for row, cell in enumerate(cells):
        if cell and _SURROGATE.search(cell):
            cause = f"the {role} {cell!r:.80} is not valid text; --encoding names the file's encoding"
            valid[row] = None
            rejects.setdefault(row, ValueError(cause))
    return pa.array(valid, pa.string())


def as_words(column: Column, role: str, rejects: Rejects) -> pa.Array:
    """The column as an Arrow array of text. It may hold single values of any type."""
    column = as_arrow(column, role, rejects)
    try:
        if is_binary(column):
            return as_arrow(column.to_pylist(), role, rejects)
        return column.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"the {role} column must hold words or numbers, not {column.type}") from None


def read_rows(
    column: Column,
    mask: np.ndarray,
    read: Callable[[Column, Rejects], np.ndarray],
    out: np.ndarray,
    rejects: Rejects,
) -> None:
    """Call `read` on the rows of a mask alone. Its results go into `out`, and its refusals into `rejects`.

    Both, like the place of a `RowError`, go by the row numbers of the whole column.
    """
    rows = np.flatnonzero(mask)
    if not len(rows):
        return
    if len(rows) < len(column):
        column = take_rows(column, rows)
    refused: Rejects = {}
    try:
        out[rows] = read(column, refused)
    except RowError as error:
        error.place = int(rows[error.place])
        raise
    for place, cause in refused.items():
        rejects.setdefault(int(rows[place]), cause)


def read_each(
    read: Callable[[Any], int], absent: int, column: Column, rejects: Rejects, dtype: type = np.int64
) -> np.ndarray:
    """`read` of each value, with `absent` for those that are null or that it refuses.

    `read` is called only once for each different value of an Arrow array.
    """
    if isinstance(column, list):
        values = column
        place_of_row = np.arange(len(column))
    else:
        values, place_of_row = _different_values(column)
    # The extra number at the end is that of the null rows, whose place is -1.
    numbers = [absent] * (len(values) + 1)
    errors: Rejects = {}
    for place, value in enumerate(values):
        try:
            numbers[place] = absent if value is None else read(value)
        except (TypeError, ValueError) as error:
            # The traceback's frames would keep the whole column alive.
            errors[place] = error.with_traceback(None)
    if errors:
        for row in np.flatnonzero(np.isin(place_of_row, list(errors))).tolist():
            rejects.setdefault(row, errors[place_of_row[row]])
    return np.array(numbers, dtype).take(place_of_row)


def _different_values(column: pa.Array) -> tuple[list[object], np.ndarray]:
    """The column's different values, and each row's place among them, which is -1 for a null."""
    coded = column.dictionary_encode()
    places = numbers_of(coded.indices)
    if coded.indices.null_count:
        places = np.where(nulls_of(coded.indices), np.int64(-1), places.astype(np.int64))
    return coded.dictionary.to_pylist(), places
