"""A group is text inside the package. Its columns' types are kept beside it, by their names in Arrow."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from itertools import islice

import pyarrow as pa

from beam_sketches.ingest.columns import Column, as_arrow, cell_text
from beam_sketches.ingest.groups import canonical, read_groups
from beam_sketches.model.items import csv_cell, csv_cells

TEXT, _INSTANT = "string", "timestamp[us, tz=UTC]"
_OF_KEYS = {str: TEXT, bool: "bool", int: "int64", float: "double", datetime: "timestamp[us]", date: "date32"}


def type_of(column: Column) -> str:
    """The type that a column's groups are saved in: the widest, since two files may differ in width."""
    kind = as_arrow(column[:1000], "group", {}).type
    if pa.types.is_timestamp(kind):
        return _INSTANT if kind.tz else _OF_KEYS[datetime]
    if pa.types.is_decimal(kind):
        return f"decimal128(38, {kind.scale})"
    tests = {
        int: pa.types.is_integer,
        float: pa.types.is_floating,
        bool: pa.types.is_boolean,
        date: pa.types.is_date,
    }
    return next((_OF_KEYS[python] for python, test in tests.items() if test(kind)), TEXT)


def typed_column(texts: Sequence[str], name: str) -> pa.Array:
    """One column of some groups. Outside text, the empty group is null."""
    if name == TEXT:
        return pa.array(texts, pa.string())
    column = pa.array([text or None for text in texts], pa.string())
    if name == _INSTANT:
        return column.cast(pa.timestamp("us")).cast(pa.timestamp("us", "UTC"))
    decimal = re.fullmatch(r"decimal128\(38, (\d+)\)", name)
    return column.cast(pa.decimal128(38, int(decimal[1])) if decimal else pa.type_for_alias(name))


def cells_of(group: str, columns: int) -> tuple[str, ...]:
    """The text of each of a group's columns."""
    return csv_cells(group) if columns > 1 else (group,)


def fitting(types: Sequence[str], groups: Iterable[str]) -> tuple[str, ...]:
    """The types, with text in place of each one that cannot hold its column of all these groups."""
    fit, groups = list(types), iter(groups)
    while {*fit} - {TEXT} and (some := {*islice(groups, 65_536)}):
        for place, texts in enumerate(zip(*(cells_of(group, len(fit)) for group in some), strict=True)):
            fit[place] = fit[place] if _holds(fit[place], texts) else TEXT
    return tuple(fit)


def _holds(name: str, texts: Sequence[str]) -> bool:
    try:
        again = read_groups({"group": typed_column(texts, name)}, {}, {})
    except (ValueError, pa.ArrowException):
        return False
    return again is not None and again.to_pylist() == list(texts)


@lru_cache(maxsize=4096)
def typed_key(group: str, types: tuple[str, ...]) -> object:
    """A group as a value of its type, or as a tuple of those."""
    pairs = zip(cells_of(group, len(types)), types or [TEXT], strict=True)
    parts = [text if name == TEXT else typed_column([text], name)[0].as_py() for text, name in pairs]
    return tuple(parts) if parts[1:] else parts[0]


def key_as_group(key: object) -> tuple[str, tuple[str, ...]]:
    """The text and the types of a key."""
    texts, types = [], []
    for part in key if isinstance(key, tuple) and len(key) > 1 else (key,):
        name = next((name for kind, name in _OF_KEYS.items() if isinstance(part, kind)), None)
        if isinstance(part, Decimal) and part.is_finite():
            name = f"decimal128(38, {max(-int(part.as_tuple().exponent), 0)})"
        if name is None:
            raise TypeError(
                f"a saved key is text, a number, a date or a time, or a tuple of those, not {key!r:.80}"
            )
        too_long = isinstance(part, int) and not -(2**63) <= part < 2**63
        types.append(_INSTANT if getattr(part, "tzinfo", None) else TEXT if too_long else name)
        texts.append(part if isinstance(part, str) else canonical(cell_text(part)))
    return ",".join(map(csv_cell, texts)) if texts[1:] else texts[0], tuple(types)
