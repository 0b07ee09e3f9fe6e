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
    """The values as an Arrow array if they are all text, or all numbers of one type."""
    kinds = set(map(type, values)) - {NoneType}
    if len(kinds) == 1 and (kind := _ARROW_TYPES.get(*kinds)):
        with suppress(OverflowError, UnicodeError, pa.ArrowException):
            return pa.array(values, kind)
    return values


def concatenated(parts: Sequence[Column]) -> Column:
    """Columns end to end."""
    if len({list if isinstance(part, list) else part.type for part in parts}) == 1 and not isinstance(
        parts[0], list
    ):
        return pa.concat_arrays(parts)
    return compact(
        [value for part in parts for value in (part if isinstance(part, list) else part.to_pylist())]
    )


def as_arrow(column: Column, role: str, rejects: Rejects) -> pa.Array:
    """A `plain` array. A list that cannot be `compact` becomes text."""
    if not isinstance(column := compact(column) if isinstance(column, list) else column, list):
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
    """Any single values as text."""
    column = as_arrow(column, role, rejects)
    try:
        return as_arrow(column.to_pylist(), role, rejects) if is_binary(column) else column.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"the {role} column must hold words or numbers, not {column.type}") from None


def read_rows(
    column: Column,
    mask: np.ndarray,
    read: Callable[[Column, Rejects], np.ndarray],
    out: np.ndarray,
    rejects: Rejects,
) -> None:
    """Put into `out` what `read` makes of the rows of a mask, and into `rejects` what it refuses."""
    rows, refused = np.flatnonzero(mask), Rejects()
    if not len(rows):
        return
    if len(rows) < len(column):
        column = (
            [column[row] for row in rows.tolist()]
            if isinstance(column, list)
            else column.take(as_array(rows))
        )
    try:
        out[rows] = read(column, refused)
    except RowError as error:
        error.place = int(rows[error.place])
        raise
    for row, cause in refused.items():
        rejects.setdefault(int(rows[row]), cause)


def read_each(
    read: Callable[[Any], int], absent: int, column: Column, rejects: Rejects, dtype: type = np.int64
) -> np.ndarray:
    """`read` of each value, with `absent` for those that are null or that it refuses.

    It is called once for each different value of an Arrow array.
    """
    coded = None if isinstance(column, list) else column.dictionary_encode()
    values = column if coded is None else coded.dictionary.to_pylist()
    numbers, errors = [absent] * (len(values) + 1), Rejects()
    for place, value in enumerate(values):
        try:
            numbers[place] = absent if value is None else read(value)
        except (TypeError, ValueError) as error:
            errors[place] = error.with_traceback(None)  # whose frames would keep the whole column
    places = np.arange(len(values)) if coded is None else numbers_of(coded.indices)
    if coded is not None and coded.indices.null_count:
        places = np.where(nulls_of(coded.indices), np.int64(-1), places.astype(np.int64))
    for row in np.flatnonzero(np.isin(places, list(errors))).tolist() if errors else ():
        rejects.setdefault(row, errors[places[row]])
    return np.array(numbers, dtype).take(places)
