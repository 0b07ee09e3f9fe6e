"""JSON Lines and Avro: records whose fields may be nested, and may differ from one record to the next."""

import json
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Any
from uuid import UUID

import fastavro
import numpy as np

from beam_sketches.formats.cells import MAX_NESTING, Cells, Faults, text_column
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.layout import Layout, find, fold
from beam_sketches.formats.readers.json_arrays import document_records
from beam_sketches.formats.readers.lines import filled_lines
from beam_sketches.formats.readers.text_blocks import Block

_RECORDS_AT_ONCE = 65_536
_ABSENT: Any = object()
_TOO_DEEP = f"the record is nested deeper than the limit of {MAX_NESTING} levels"
# Decimal keeps every digit.
_DECODER = json.JSONDecoder(parse_float=Decimal)


def read_json_lines(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The object on each line that is not blank."""
    fields = _Fields(layout)
    for block in blocks:
        rows, lines = filled_lines(block)
        faults: Faults = {}
        records = [_parse(line, place, faults) for place, line in enumerate(lines)]
        yield fields.cells(records, rows, lines.__getitem__, faults)
    fields.finish()


def _parse(line: str, place: int, faults: Faults) -> dict[str, Any]:
    text = line.strip(" \t\ufeff")
    try:
        record, end = _DECODER.raw_decode(text)
    except RecursionError:
        faults[place] = _TOO_DEEP
    except json.JSONDecodeError as error:
        faults[place] = f"the line is not JSON: {error.msg} at column {error.colno}"
    except (ValueError, ArithmeticError):
        faults[place] = "the line holds a number that is too long to read"
    else:
        if end < len(text):
            faults[place] = f"the line is not JSON: more follows the record at column {end + 1}"
        elif type(record) is not dict:
            faults[place] = "the line is JSON, but not an object"
        elif end > 2 * MAX_NESTING and text.count("{") + text.count("[") > MAX_NESTING and _too_deep(record):
            faults[place] = _TOO_DEEP
        else:
            return record
    return {}


def _too_deep(record: Any) -> bool:
    level = [record]
    for _ in range(MAX_NESTING):
        inner = (part for whole in level for part in (whole.values() if isinstance(whole, dict) else whole))
        level = [part for part in inner if isinstance(part, dict | list)]
    return bool(level)


def read_json_document(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The records of a JSON array, numbered from 1."""
    return _numbered(document_records(blocks, _DECODER.raw_decode), layout)


def read_avro(stream: Any, layout: Layout) -> Iterator[Cells]:
    """The records of an Avro container file, numbered from 1."""
    return _numbered(_avro_records(stream), layout)


def _numbered(records: Iterator[Any], layout: Layout) -> Iterator[Cells]:
    fields, done = _Fields(layout), 0
    while some := list(islice(records, _RECORDS_AT_ONCE)):
        # A file of plain strings or numbers is a list of items.
        some = [record if isinstance(record, dict) else {"item": record} for record in some]
        yield fields.cells(some, np.arange(done + 1, done + len(some) + 1), as_json(some.__getitem__), {})
        done += len(some)
    fields.finish()


class _Tail:
    """A stream that remembers its last 16 bytes, which is the size of Avro's marker."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.last = stream, b""

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.last = (self.last + data[-16:])[-16:]
        return data


def _avro_records(stream: Any) -> Iterator[Any]:
    try:
        tail: Any = _Tail(stream)
        reader = fastavro.reader(tail)
        marker = tail.last
        if "beam_sketches.version" in reader.metadata:
            raise InputError("this file holds saved sketches, not events; use `query` or --resume")
        yield from reader
        if tail.last != marker:  # fastavro takes a cut in a block's count of records for the end
            raise EOFError("it ends inside a block")
    except InputError:
        raise
    except Exception as error:  # fastavro and its codecs raise a dozen kinds
        raise InputError(
            f"the Avro file is damaged or cut short: {str(error) or type(error).__name__}"
        ) from error


def as_json(record_at: Callable[[int], Any]) -> Callable[[int], str]:
    """Shows the records of a binary file as text."""
    return lambda place: json.dumps(record_at(place), default=str, ensure_ascii=False)


class _Fields:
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
            values = [record[name] if name in record else _look_up(record, name) for record in records]
            if role in self.found or any(value is not _ABSENT for value in values):
                self.found.add(role)
            cells = [
                value if type(value) is str else _cell(role, value, place, faults)
                for place, value in enumerate(values)
            ]
            columns[role] = text_column(role, cells, faults)
        if self.names:  # an op or a value may well be absent from the first records
            self.layout.require(self.found | {"op", "value", "group"}, list(self.names))
        return Cells(columns, rows, text, faults, names=list(self.names))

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


def _look_up(record: Any, name: str) -> Any:
    if not isinstance(record, dict):
        return _ABSENT
    key, rest = _step(tuple(record), name)
    if key is None:
        return _ABSENT
    return record[key] if rest is None else _look_up(record[key], rest)


@lru_cache(maxsize=1024)
def _step(keys: tuple[str, ...], name: str) -> tuple[str | None, str | None]:
    """The key that `name` begins with, and the rest of it. "user.id" is that key, or "id" within "user"."""
    if (place := find(name, keys)) is not None:
        return keys[place], None
    for cut, letter in enumerate(name):
        if letter == "." and fold(name[:cut]) and (place := find(name[:cut], keys)) is not None:
            return keys[place], name[cut + 1 :]
    return None, None


def _cell(role: str, value: Any, place: int, faults: Faults) -> str | bytes | None:
    """A field as the text that a CSV file would have."""
    if value is None or value is _ABSENT:
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes) and role == "item":
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    inexact = isinstance(value, bool | float) or (
        isinstance(value, Decimal) and value.as_tuple().exponent != 0
    )
    if isinstance(value, int | float | Decimal | UUID) and not (inexact and role == "item"):
        return str(value).lower() if isinstance(value, bool) else str(value)
    kinds = "text or an integer" if role == "item" else "a single value"
    shown = value if isinstance(value, Decimal) else json.dumps(value, default=str)
    faults.setdefault(place, f"the {role} must be {kinds}, not {shown!s:.80}")
    return None
