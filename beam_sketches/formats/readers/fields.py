"""Records, one at a time: the slow and sure way to read JSON and Avro.

Their fields may be nested, and may differ from one record to the next.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, Faults, text_column
from beam_sketches.formats.layout import Layout, find, is_item
from beam_sketches.model.items import WHOLE_FLOATS
from beam_sketches.model.names import fold
from beam_sketches.model.rows import fields_of

_RECORDS_AT_ONCE = 65_536
ABSENT: Any = object()


def numbered(records: Iterator[Any], fields: "Fields", done: int = 0) -> Iterator[Cells]:
    """The records, numbered from `done` + 1."""
    while some := list(islice(records, _RECORDS_AT_ONCE)):
        # A file of plain strings or numbers is a list of items.
        some = [record if isinstance(record, dict) else {"item": record} for record in some]
        cells = fields.cells(some, np.arange(done + 1, done + len(some) + 1), as_json(some.__getitem__), {})
        fields.require_so_far()
        yield cells
        done += len(some)


def as_json(record_at: Callable[[int], Any]) -> Callable[[int], str]:
    """Shows the records of a binary file as text."""
    return lambda place: json.dumps(record_at(place), default=str, ensure_ascii=False)


class Fields:
    """Picks the wanted fields from a file's records, and remembers which it has met."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.found: set[str] = set()
        self.names: dict[str, None] = {}

    def cells(
        self, records: Sequence[dict[str, Any]], rows: np.ndarray, text: Callable[[int], str], faults: Faults
    ) -> Cells:
        """A role has a column from the first block in which any record has its field."""
        if not self.names:
            self.names = dict.fromkeys(name for record in records[:100] for name in _paths(record))
        columns, keys = {}, {fold(key) for key in set().union(*records)}
        for role, name in self.layout.wanted.items():
            if role not in self.found | self.layout.required and name not in keys:
                continue
            values = [record[name] if name in record else look_up(record, name) for record in records]
            if role in self.found or any(value is not ABSENT for value in values):
                self.found.add(role)
            cells = [
                value if type(value) is str else cell_text(role, value, place, faults)
                for place, value in enumerate(values)
            ]
            columns[role] = text_column(role, cells, faults)
        return Cells(columns, rows, text, faults, names=list(self.names))

    def from_columns(self, columns: dict[str, Any], rows: np.ndarray, text: Callable[[int], str]) -> Cells:
        """As `cells`, from a column for each field that any of the records has."""
        self.found |= columns.keys()
        absent = {role: pa.nulls(len(rows), pa.string()) for role in self.found | self.layout.required}
        return Cells(absent | columns, rows, text, names=list(self.names))

    def require_so_far(self) -> None:
        """Refuse the file early if it lacks the item or the time. The rest may well be absent at first."""
        if self.names:
            self.layout.require(self.found | {"op", "value", "group"}, list(self.names))

    def finish(self) -> None:
        """Refuse the file if no record had a field that the user named."""
        if self.names:
            self.layout.require(self.found, list(self.names))


def _paths(record: dict[str, Any], depth: int = 5) -> Iterator[str]:
    for key, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from (f"{key}.{path}" for path in _paths(value, depth - 1))
        else:
            yield key


def look_up(record: Any, name: str) -> Any:
    """A field, however its name is spelled and however deep it lies, or `ABSENT`."""
    if not isinstance(record, dict) and (record := fields_of(record)) is None:
        return ABSENT
    key, rest = step(tuple(record), name)
    if key is None:
        return ABSENT
    return record[key] if rest is None else look_up(record[key], rest)


@lru_cache(maxsize=1024)
def step(keys: tuple[str, ...], name: str) -> tuple[str | None, str | None]:
    """The key that `name` begins with, and the rest of it. "user.id" is that key, or "id" within "user"."""
    if (place := find(name, keys)) is not None:
        return keys[place], None
    for cut, letter in enumerate(name):
        if letter == "." and fold(name[:cut]) and (place := find(name[:cut], keys)) is not None:
            return keys[place], name[cut + 1 :]
    return None, None


def cell_text(role: str, value: Any, place: int, faults: Faults) -> str | bytes | None:
    """A field as the text that a CSV file would have."""
    if value is None or value is ABSENT:
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes) and is_item(role):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    inexact = isinstance(value, bool | float) or (
        isinstance(value, Decimal) and value.as_tuple().exponent != 0
    )
    if inexact and is_item(role) and _is_whole(value):
        return str(int(value))
    if isinstance(value, int | float | Decimal | UUID) and not (inexact and is_item(role)):
        return str(value).lower() if isinstance(value, bool) else str(value)
    kinds = "text or an integer" if is_item(role) else "a single value"
    shown = value if isinstance(value, Decimal) else json.dumps(value, default=str)
    faults.setdefault(place, f"the {role} must be {kinds}, not {shown!s:.80}")
    return None


def _is_whole(number: Any) -> bool:
    small = not isinstance(number, bool) and number == number and -WHOLE_FLOATS < number < WHOLE_FLOATS
    return small and number == int(number)


def path_in(record: Any, name: str) -> tuple[str, ...] | None:
    """The keys that lead to a field, as this record spells them; None if it has no such field."""
    key, rest = step(tuple(record), name) if isinstance(record, dict) else (None, None)
    if key is None:
        return None
    inner = () if rest is None else path_in(record[key], rest)
    return None if inner is None else (key, *inner)
