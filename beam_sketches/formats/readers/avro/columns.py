"""The wanted fields of Avro records as Arrow arrays, for the schemas and values that allow it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import validate
from beam_sketches.formats.readers.avro import loop
from beam_sketches.ingest.fields import first_key
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.jit import frozen
from beam_sketches.model.batch import gather_bytes

_STEPS = {
    **dict.fromkeys(("int", "long", "enum"), (loop.NUMBER, 0)),
    **dict.fromkeys(("string", "bytes"), (loop.SIZED, 0)),
    **{name: (loop.FIXED, size) for name, size in {"boolean": 1, "float": 4, "double": 8}.items()},
}
_TIMES = {
    "date": pa.date32(),
    "timestamp-millis": pa.timestamp("ms", "UTC"),
    "timestamp-micros": pa.timestamp("us", "UTC"),
    "local-timestamp-millis": pa.timestamp("ms"),
    "local-timestamp-micros": pa.timestamp("us"),
}
_UUID = r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"
_MOST_LINES = 100_000

#: A type in a schema: its definition, its name, or the branches of a union.
Definition = dict[str, Any]
AvroType = Definition | str | list["AvroType"]


class NeedsRowsError(Exception):
    """The records must be read one at a time: the schema is too rich, or a value is odd."""


class AvroColumns:
    """A schema's program. `names` are its fields, with nested ones named like "user.id"."""

    def __init__(self, schema: AvroType, layout: Layout) -> None:
        self._types = {kind["name"]: kind for kind in _named_types(schema)}
        self._lines: list[list[int]] = []
        self._within: list[str] = []
        #: The roles and the type of each column.
        self._columns: list[tuple[list[str], Definition]] = []
        self.names: list[str] = []
        if self._resolved(schema)["type"] != "record":
            raise NeedsRowsError
        self._emit(schema, dict(layout.wanted), "")
        self._program = frozen(np.array(self._lines, np.int64).reshape(-1, 3))

    def read(self, data: bytes, count: int) -> dict[str, pa.Array]:
        """The columns of so many records, by role."""
        if count > len(data):
            raise NeedsRowsError
        raw, found = np.frombuffer(data, np.uint8), np.zeros((len(self._columns), 3, count), np.int64)
        if not loop.walk(raw, self._program, np.zeros(len(self._program), np.int64), found):
            raise NeedsRowsError
        try:
            return {
                role: _column(role, kind, raw, frozen(places))
                for (roles, kind), places in zip(self._columns, found, strict=True)
                for role in roles
            }
        except pa.ArrowException as error:
            raise NeedsRowsError from error

    def _resolved(self, kind: AvroType) -> Definition:
        if isinstance(kind, list):
            return {"type": "union", "branches": kind}
        return self._types.get(kind, {"type": kind}) if isinstance(kind, str) else kind

    def _line(self, step: int, argument: int = 0, column: int = loop.UNWANTED) -> int:
        if len(self._lines) > _MOST_LINES:
            raise NeedsRowsError
        self._lines.append([step, argument, column])
        return len(self._lines) - 1

    def _emit(self, kind: AvroType, wanted: dict[str, str | None], name: str | None) -> None:
        """The lines for one value. `wanted` has the rest of each role's name, or None where it ends here."""
        kind = self._resolved(kind)
        if kind["type"] == "union":
            self._union(kind["branches"], wanted, name)
        elif kind["type"] == "record":
            self._record(kind, wanted, name)
        elif kind["type"] != "null":
            if name is not None and name not in self.names:
                self.names.append(name)
            if kind["type"] in ("array", "map"):
                self._collection(kind, wanted)
            else:
                self._single(kind, [role for role, rest in wanted.items() if rest is None])

    def _union(self, branches: list[AvroType], wanted: dict[str, str | None], name: str | None) -> None:
        if wanted and sum(branch != "null" for branch in branches) != 1:
            raise NeedsRowsError
        self._line(loop.UNION, len(branches))
        entries, exits = [self._line(loop.JUMP) for _ in branches], []
        for entry, branch in zip(entries, branches, strict=True):
            self._lines[entry][1] = len(self._lines)
            self._emit(branch, wanted, name)
            exits.append(self._line(loop.JUMP))
        for line in exits:
            self._lines[line][1] = len(self._lines)

    def _record(self, kind: Definition, wanted: dict[str, str | None], name: str | None) -> None:
        if kind["name"] in self._within or None in wanted.values():
            raise NeedsRowsError
        keys = tuple(field["name"] for field in kind["fields"])
        steps = {role: first_key(keys, rest) for role, rest in wanted.items()}
        self._within.append(kind["name"])
        for key, field in zip(keys, kind["fields"], strict=True):
            inner = {role: rest for role, (first, rest) in steps.items() if first == key}
            if inner and field["type"] == "null":
                raise NeedsRowsError
            self._emit(field["type"], inner, None if name is None else f"{name}.{key}".lstrip("."))
        self._within.pop()

    def _collection(self, kind: Definition, wanted: dict[str, str | None]) -> None:
        if wanted:
            raise NeedsRowsError
        start = self._line(loop.REPEAT)
        if kind["type"] == "map":
            self._line(loop.SIZED)
        self._emit(kind["values" if kind["type"] == "map" else "items"], {}, None)
        self._line(loop.JUMP, start)
        self._lines[start][1] = len(self._lines)

    def _single(self, kind: Definition, roles: list[str]) -> None:
        how = (loop.FIXED, kind["size"]) if kind["type"] == "fixed" else _STEPS.get(str(kind["type"]))
        if how is None:
            raise NeedsRowsError
        self._line(how[0], how[1], len(self._columns) if roles else loop.UNWANTED)
        if roles:
            self._columns.append((roles, kind))


def _named_types(kind: AvroType) -> Iterator[Definition]:
    if isinstance(kind, dict):
        if kind["type"] in ("record", "enum", "fixed"):
            yield kind
        kind = [
            kind.get("items", []),
            kind.get("values", []),
            *(field["type"] for field in kind.get("fields", ())),
        ]
    for inner in kind if isinstance(kind, list) else ():
        yield from _named_types(inner)


def _column(role: str, kind: Definition, raw: np.ndarray, places: np.ndarray) -> pa.Array:
    """A column that means what the values would if `FieldPicker` took them from their records."""
    name, logical = kind["type"], kind.get("logicalType")
    numeric, absent = role in ("time", "value"), places[loop.PRESENT] == 0
    if name in ("int", "long", "enum"):
        numbers = pa.array(places[loop.START], mask=absent)
        if name == "enum":
            return pa.array(kind["symbols"], pa.string()).take(numbers)
        if role == "time" and logical in _TIMES:
            return numbers.cast(pa.int32() if logical == "date" else pa.int64()).cast(_TIMES[logical])
        if logical is None:
            return numbers if numeric else numbers.cast(pa.string())
        raise NeedsRowsError
    if (places[loop.END] - places[loop.START]).sum() >= 2**31:
        raise NeedsRowsError
    text = _text_between(raw, places[loop.START], places[loop.END], ~absent)
    if name in ("float", "double", "boolean"):
        values = np.zeros(len(absent), {"float": "<f4", "double": "<f8", "boolean": "u1"}[name])
        values[~absent] = np.frombuffer(text.buffers()[2], values.dtype)
        if name == "boolean" and not is_item(role):
            return pa.array(values != 0, mask=absent).cast(pa.string())
        if numeric and np.all(np.abs(values) < 2**53):
            return pa.array(values.astype(np.float64), mask=absent).cast(pa.string())
        raise NeedsRowsError
    try:
        validate(text)
    except pa.ArrowInvalid:
        if is_item(role) and name != "string" and logical is None:
            return text.view(pa.binary())
        raise
    if logical and not (logical == "uuid" and pc.all(pc.match_substring_regex(text, _UUID)).as_py()):
        raise NeedsRowsError
    return text


def _text_between(data: np.ndarray, start: np.ndarray, end: np.ndarray, present: np.ndarray) -> pa.Array:
    """Ranges of bytes as a column of text that is not yet validated, null where not `present`."""
    offsets = np.append(0, np.cumsum(end - start)).astype(np.int32)
    text = np.empty(offsets[-1], np.uint8)
    gather_bytes(data, frozen(start), frozen(end), text)
    buffers = np.packbits(present, bitorder="little"), offsets, text
    return pa.Array.from_buffers(pa.string(), len(start), [*map(pa.py_buffer, buffers)])
