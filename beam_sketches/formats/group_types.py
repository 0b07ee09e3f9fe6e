"""The types of the columns that events are grouped by.

Inside the package a group is text, and that of several columns is a row of CSV. Each column's type is kept
beside it, by its name in Arrow, so that saved groups and results can have their types back.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.columns import Column, as_arrow, cell_text
from beam_sketches.ingest.groups import canonical, cells_of, columns_of, read_groups
from beam_sketches.model.arrays import flags, plain
from beam_sketches.model.items import csv_cell

TEXT = "string"
_INSTANT = "timestamp[us, tz=UTC]"
#: In the order in which they are tried, since a bool is also an int, and a datetime is also a date.
_NAME_BY_PYTHON_TYPE = {
    str: TEXT,
    bool: "bool",
    int: "int64",
    float: "double",
    datetime: "timestamp[us]",
    date: "date32",
}
_PYTHON_TYPE_BY_ARROW_TEST = {
    pa.types.is_integer: int,
    pa.types.is_floating: float,
    pa.types.is_boolean: bool,
    pa.types.is_date: date,
}
_DECIMAL_DIGITS = 38
#: Matches "decimal128(38, 2)".
_DECIMAL_NAME = re.compile(rf"decimal128\({_DECIMAL_DIGITS}, (?P<scale>\d+)\)")
_SAMPLE_ROWS = 1000


def _decimal_name(scale: int) -> str:
    return f"decimal128({_DECIMAL_DIGITS}, {scale})"


def type_of(column: Column) -> str:
    """The type that a column's groups are saved in: the widest, since two files may differ in width."""
    arrow_type = as_arrow(column[:_SAMPLE_ROWS], "group", {}).type
    if pa.types.is_timestamp(arrow_type):
        return _INSTANT if arrow_type.tz else _NAME_BY_PYTHON_TYPE[datetime]
    if pa.types.is_decimal(arrow_type):
        return _decimal_name(arrow_type.scale)
    for test, python_type in _PYTHON_TYPE_BY_ARROW_TEST.items():
        if test(arrow_type):
            return _NAME_BY_PYTHON_TYPE[python_type]
    return TEXT


def typed_columns(groups: pa.Array, types: Sequence[str]) -> list[pa.Array]:
    """Each column of some groups, in the type of its name."""
    return list(map(typed_column, columns_of(groups, len(types)), types))


def typed_column(texts: Sequence[str] | pa.Array, name: str) -> pa.Array:
    """One column of some groups, in the type of this name. In any type but text, the empty group is null."""
    column = texts.cast(pa.string()) if isinstance(texts, pa.Array) else pa.array(texts, pa.string())
    if name == TEXT:
        return column
    # Arrow 16's `if_else` misreads a slice of a column of text.
    column = column.take(pa.array(np.arange(len(column)), mask=flags(pc.equal(column, ""))))
    if name == _INSTANT:
        return column.cast(pa.timestamp("us")).cast(pa.timestamp("us", "UTC"))
    if decimal := _DECIMAL_NAME.fullmatch(name):
        return column.cast(pa.decimal128(_DECIMAL_DIGITS, int(decimal["scale"])))
    return column.cast(pa.type_for_alias(name))


def fitting(types: Sequence[str], batches: Iterable[pa.Array]) -> tuple[str, ...]:
    """The types, with text in place of each one that cannot hold its column of all these groups."""
    fitted = list(types)
    for groups in batches:
        if set(fitted) <= {TEXT}:
            break
        for index, column in enumerate(columns_of(groups, len(fitted))):
            if not _survives_round_trip(column.unique(), fitted[index]):
                fitted[index] = TEXT
    return tuple(fitted)


def _survives_round_trip(texts: pa.Array, type_name: str) -> bool:
    """Whether the texts are the same after they are converted to the type and read as groups again."""
    try:
        read_back = read_groups({"group": typed_column(texts, type_name)}, {}, {})
    except (ValueError, pa.ArrowException):
        return False
    return read_back is not None and plain(read_back).equals(texts.cast(pa.string()))


@lru_cache(maxsize=4096)
def typed_key(group: str, types: tuple[str, ...]) -> object:
    """A group as a Python value of its type, or as a tuple of those. With no `types`, it is text."""
    values = []
    for text, type_name in zip(cells_of(group, len(types)), types or [TEXT], strict=True):
        if type_name == TEXT:
            values.append(text)
        else:
            (scalar,) = typed_column([text], type_name)
            values.append(scalar.as_py())
    return tuple(values) if len(values) > 1 else values[0]


def key_as_group(key: object) -> tuple[str, tuple[str, ...]]:
    """The text of a Python key as a group, and the types of its columns. It undoes `typed_key`."""
    values = key if isinstance(key, tuple) and len(key) > 1 else (key,)
    texts = []
    types = []
    for value in values:
        type_name = _type_of_value(value)
        if type_name is None:
            raise TypeError(
                f"a saved key is text, a number, a date or a time, or a tuple of those, not {key!r:.80}"
            )
        types.append(type_name)
        texts.append(value if isinstance(value, str) else canonical(cell_text(value)))
    group = ",".join(map(csv_cell, texts)) if len(texts) > 1 else texts[0]
    return group, tuple(types)


def _type_of_value(value: object) -> str | None:
    """The name of the type that a Python value is saved in, or None if there is no such type."""
    if isinstance(value, Decimal) and value.is_finite():
        return _decimal_name(scale=max(-int(value.as_tuple().exponent), 0))
    # An integer that does not fit in 64 signed bits is saved as text.
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        return TEXT
    if isinstance(value, datetime) and value.tzinfo:
        return _INSTANT
    for python_type, name in _NAME_BY_PYTHON_TYPE.items():
        if isinstance(value, python_type):
            return name
    return None
