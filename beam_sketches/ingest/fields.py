"""The fields of dicts and other rows, however their names are spelled and however deep they lie."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import lru_cache
from operator import itemgetter
from typing import Any

from beam_sketches.ingest.layout import find
from beam_sketches.ingest.names import fold
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError
from beam_sketches.model.events import Event

#: Stands for a field that a row does not have, unlike one that is null.
ABSENT = object()
Row = Mapping[Any, object]

_TYPES_WITHOUT_FIELDS = frozenset({str, int, bytes, tuple, Event})


def fields_of(thing: object) -> Row | None:
    """The fields of a dict, a `beam.Row`, a named tuple or a dataclass; None of anything else."""
    if type(thing) in _TYPES_WITHOUT_FIELDS or isinstance(thing, type):
        return None
    if isinstance(thing, Mapping):
        return thing
    if hasattr(thing, "_asdict"):
        return thing._asdict()
    if is_dataclass(thing):
        return {field.name: getattr(thing, field.name) for field in fields(thing)}
    return None


def look_up(thing: object, name: str) -> object:
    """A row's field, or `ABSENT`. A name such as "user.id" may lead into a row within the row."""
    row = thing if isinstance(thing, dict) else fields_of(thing)
    if row is None:
        return ABSENT
    key, rest = first_key(tuple(row), name)
    if key is None:
        return ABSENT
    return row[key] if rest is None else look_up(row[key], rest)


@lru_cache(maxsize=1024)
def first_key(keys: tuple[str, ...], name: str) -> tuple[str | None, str | None]:
    """The key that `name` begins with, and the rest of the name. Each is None if there is none.

    "user.id" is the key of that name if there is one, and else "id" within the key "user".
    """
    place = find(name, keys)
    if place is not None:
        return keys[place], None
    dots = [position for position, letter in enumerate(name) if letter == "."]
    for dot in dots:
        outer = name[:dot]
        place = find(outer, keys) if fold(outer) else None
        if place is not None:
            return keys[place], name[dot + 1 :]
    return None, None


def field_column(rows: Sequence[Any], name: str, rejects: Rejects) -> tuple[list[object], list[int]]:
    """Each row's field, with None where it has none; and the numbers of the rows that have none."""
    # Two quick ways come first: all rows have the very name, or all have the same keys.
    with suppress(KeyError, TypeError):
        return list(map(itemgetter(name), rows)), []
    with suppress(KeyError, TypeError):
        return _field_of_alike_dicts(rows, name), []
    values: list[object] = [None] * len(rows)
    lacking = []
    for place, row in enumerate(rows):
        try:
            value = row[name] if type(row) is dict and name in row else look_up(row, name)
        except InputError as error:  # several fields have that name
            rejects.setdefault(place, ValueError(str(error)))
            continue
        if value is ABSENT:
            lacking.append(place)
        else:
            values[place] = value
    return values, lacking


def _field_of_alike_dicts(rows: Sequence[Any], name: str) -> list[object]:
    """The field of dicts that have no keys but the first one's, so that one search serves all.

    Raises `KeyError` if the rows are not such dicts, or if any lacks the field.
    """
    if set(map(type, rows)) != {dict}:
        raise KeyError(name)
    keys = set().union(*rows)
    if len(keys) != len(rows[0]):
        raise KeyError(name)
    try:
        key, rest = first_key(tuple(sorted(keys)), name)
    except InputError:
        raise KeyError(name) from None
    values = list(map(itemgetter(key), rows))
    return values if rest is None else _field_of_alike_dicts(values, rest)


def may_have(keys: Iterable[object], name: str) -> bool:
    """Whether rows with these keys may have the field. If not, they need not be searched."""
    wanted = f"{fold(name)}."
    return any(wanted.startswith(f"{fold(str(key))}.") for key in keys)
