"""The wanted fields of Avro records as Arrow arrays, for the schemas and values that allow it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import validate
from beam_sketches.formats.readers.avro import loop
from beam_sketches.ingest.fields import first_key
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.jit import frozen
from beam_sketches.model.batch import gather_bytes

#: Avro's types that are written as a varint, as bytes after their length, and in a fixed number of bytes.
_VARINT_TYPES = ("int", "long", "enum")
_SIZED_TYPES = ("string", "bytes")
_FIXED_WIDTH_TYPES: dict[str, np.dtype] = {
    "boolean": np.dtype("u1"),
    "float": np.dtype("<f4"),
    "double": np.dtype("<f8"),
}
#: Arrow's type for each of Avro's logical types of time.
_TIME_TYPES = {
    "date": pa.date32(),
    "timestamp-millis": pa.timestamp("ms", "UTC"),
    "timestamp-micros": pa.timestamp("us", "UTC"),
    "local-timestamp-millis": pa.timestamp("ms"),
    "local-timestamp-micros": pa.timestamp("us"),
}
#: Matches a UUID as Python would write it: "123e4567-e89b-12d3-a456-426614174000".
_CANONICAL_UUID = r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"
_MOST_INSTRUCTIONS = 100_000
#: Arrow's text has offsets of 32 bits.
_TOO_MANY_BYTES = 2**31
#: From here on, a float cannot hold every whole number.
_INEXACT_FLOAT = 2**53
_NUMERIC_ROLES = ("time", "value")

#: A type in a schema is its definition, its name, or the branches of a union.
Definition = dict[str, Any]
AvroType = Definition | str | list["AvroType"]
#: The roles that are looked for within a value. Each has the name of its field there, such as "id" within
#: the field "user", or None if it is the value itself.
_Wanted = dict[str, str | None]


class NeedsRowsError(Exception):
    """The records must be read one at a time: the schema is too rich, or a value is odd."""


class _OutputColumn(NamedTuple):
    """A field that the program finds in each record, and the roles that it has."""

    roles: list[str]
    definition: Definition


class AvroColumns:
    """Compiles a schema to a program for `loop.walk`, and reads records with that program.

    Both raise `NeedsRowsError` where they might give other values than fastavro does.
    """

    def __init__(self, schema: AvroType, layout: Layout) -> None:
        self._named_types = {definition["name"]: definition for definition in _named_types(schema)}
        self._instructions: list[list[int]] = []
        #: The names of the records whose instructions are being written, the outermost first.
        self._open_records: list[str] = []
        self._outputs: list[_OutputColumn] = []
        #: The schema's fields. A nested one has a name like "user.id".
        self.names: list[str] = []
        if self._definition_of(schema)["type"] != "record":
            raise NeedsRowsError
        self._compile(schema, dict(layout.wanted), path="")
        self._program = frozen(np.array(self._instructions, np.int64).reshape(-1, loop.INSTRUCTION_WIDTH))

    def read(self, data: bytes, count: int) -> dict[str, pa.Array]:
        """The columns, by role, of the `count` records that `data` holds."""
        if count > len(data):
            raise NeedsRowsError
        raw = np.frombuffer(data, np.uint8)
        entries_left = np.zeros(len(self._program), np.int64)
        output = np.zeros((len(self._outputs), loop.OUTPUT_WIDTH, count), np.int64)
        if not loop.walk(raw, self._program, entries_left, output):
            raise NeedsRowsError
        columns = {}
        try:
            for field, found in zip(self._outputs, output, strict=True):
                for role in field.roles:
                    columns[role] = _column(role, field.definition, raw, frozen(found))
        except pa.ArrowException as error:
            raise NeedsRowsError from error
        return columns

    def _definition_of(self, avro_type: AvroType) -> Definition:
        """A type as a dict with the key "type", however the schema spells it."""
        if isinstance(avro_type, list):
            return {"type": "union", "branches": avro_type}
        if isinstance(avro_type, str):
            return self._named_types.get(avro_type, {"type": avro_type})
        return avro_type

    def _emit(self, opcode: int, argument: int = 0, column: int = loop.UNWANTED) -> int:
        """Add an instruction to the program, and return its index."""
        if len(self._instructions) > _MOST_INSTRUCTIONS:
            raise NeedsRowsError
        self._instructions.append([opcode, argument, column])
        return len(self._instructions) - 1

    def _point_at_next(self, instruction: int) -> None:
        """Make an earlier JUMP or REPEAT lead to the instruction that will be added next."""
        self._instructions[instruction][loop.ARGUMENT] = len(self._instructions)

    def _compile(self, avro_type: AvroType, wanted: _Wanted, path: str | None) -> None:
        """Add the instructions for one value. `path` is its dotted name, or None inside an array or a map."""
        definition = self._definition_of(avro_type)
        type_name = definition["type"]
        if type_name == "union":
            self._compile_union(definition["branches"], wanted, path)
        elif type_name == "record":
            self._compile_record(definition, wanted, path)
        elif type_name != "null":  # a null takes no bytes
            if path is not None and path not in self.names:
                self.names.append(path)
            if type_name in ("array", "map"):
                self._compile_collection(definition, wanted)
            elif type_name == "string" and any(wanted.values()):  # the text may be JSON with that field
                raise NeedsRowsError
            else:
                roles = [role for role, inner_name in wanted.items() if inner_name is None]
                self._compile_scalar(definition, roles)

    def _compile_union(self, branches: list[AvroType], wanted: _Wanted, path: str | None) -> None:
        """A UNION, a JUMP into each branch, and then each branch with a JUMP past the last one."""
        non_null_branches = [branch for branch in branches if branch != "null"]
        if wanted and len(non_null_branches) != 1:  # a column can have only one type
            raise NeedsRowsError
        self._emit(loop.UNION, len(branches))
        jumps_in = [self._emit(loop.JUMP) for _ in branches]
        jumps_out = []
        for jump_in, branch in zip(jumps_in, branches, strict=True):
            self._point_at_next(jump_in)
            self._compile(branch, wanted, path)
            jumps_out.append(self._emit(loop.JUMP))
        for jump_out in jumps_out:
            self._point_at_next(jump_out)

    def _compile_record(self, record: Definition, wanted: _Wanted, path: str | None) -> None:
        """The instructions of each field in turn."""
        is_recursive = record["name"] in self._open_records
        is_wanted_whole = None in wanted.values()
        if is_recursive or is_wanted_whole:
            raise NeedsRowsError
        keys = tuple(field["name"] for field in record["fields"])
        wanted_by_key: dict[str | None, _Wanted] = {}
        for role, name in wanted.items():
            key, inner_name = first_key(keys, name)
            wanted_by_key.setdefault(key, {})[role] = inner_name
        self._open_records.append(record["name"])
        for field in record["fields"]:
            wanted_in_field = wanted_by_key.get(field["name"], {})
            if wanted_in_field and field["type"] == "null":
                raise NeedsRowsError
            field_path = None if path is None else f"{path}.{field['name']}".lstrip(".")
            self._compile(field["type"], wanted_in_field, field_path)
        self._open_records.pop()

    def _compile_collection(self, collection: Definition, wanted: _Wanted) -> None:
        """A loop that passes over the entries of an array or a map. Nothing in them can be wanted."""
        if wanted:
            raise NeedsRowsError
        repeat = self._emit(loop.REPEAT)
        if collection["type"] == "map":
            self._emit(loop.SIZED)  # the entry's key
            self._compile(collection["values"], wanted={}, path=None)
        else:
            self._compile(collection["items"], wanted={}, path=None)
        self._emit(loop.JUMP, repeat)
        self._point_at_next(repeat)

    def _compile_scalar(self, definition: Definition, roles: list[str]) -> None:
        """The instruction for a single value, which goes to a new output column if it has any roles."""
        type_name = str(definition["type"])
        column = len(self._outputs) if roles else loop.UNWANTED
        if type_name in _VARINT_TYPES:
            self._emit(loop.NUMBER, column=column)
        elif type_name in _SIZED_TYPES:
            self._emit(loop.SIZED, column=column)
        elif type_name in _FIXED_WIDTH_TYPES:
            self._emit(loop.FIXED, _FIXED_WIDTH_TYPES[type_name].itemsize, column)
        elif type_name == "fixed":
            self._emit(loop.FIXED, definition["size"], column)
        else:
            raise NeedsRowsError
        if roles:
            self._outputs.append(_OutputColumn(roles, definition))


def _named_types(avro_type: AvroType) -> Iterator[Definition]:
    """The definitions, at any depth, of the types that the rest of a schema may refer to by name."""
    if isinstance(avro_type, list):
        for branch in avro_type:
            yield from _named_types(branch)
    elif isinstance(avro_type, dict):
        if avro_type["type"] in ("record", "enum", "fixed"):
            yield avro_type
        for key in ("items", "values"):
            if key in avro_type:
                yield from _named_types(avro_type[key])
        for field in avro_type.get("fields", ()):
            yield from _named_types(field["type"])


def _column(role: str, definition: Definition, raw: np.ndarray, found: np.ndarray) -> pa.Array:
    """One field of the records in `raw`, from what `loop.walk` has `found` of it.

    The column means just what the values would if `FieldPicker` took them from decoded records.
    """
    is_null = found[loop.PRESENT] == 0
    starts = found[loop.START]
    ends = found[loop.END]
    if definition["type"] in _VARINT_TYPES:
        return _varint_column(role, definition, pa.array(starts, mask=is_null))
    if (ends - starts).sum() >= _TOO_MANY_BYTES:
        raise NeedsRowsError
    unchecked = _text_between(raw, starts, ends, is_present=~is_null)
    if definition["type"] in _FIXED_WIDTH_TYPES:
        return _fixed_width_column(role, definition["type"], unchecked, is_null)
    return _text_column(role, definition, unchecked)


def _varint_column(role: str, definition: Definition, numbers: pa.Array) -> pa.Array:
    """Whole numbers as an enum's symbols, as times, as they are, or as text, by their type and role."""
    logical_type = definition.get("logicalType")
    if definition["type"] == "enum":
        return pa.array(definition["symbols"], pa.string()).take(numbers)
    if role == "time" and logical_type in _TIME_TYPES:
        storage_type = pa.int32() if logical_type == "date" else pa.int64()
        return numbers.cast(storage_type).cast(_TIME_TYPES[logical_type])
    if logical_type is not None:
        raise NeedsRowsError
    return numbers if role in _NUMERIC_ROLES else numbers.cast(pa.string())


def _fixed_width_column(role: str, type_name: str, value_bytes: pa.Array, is_null: np.ndarray) -> pa.Array:
    """Booleans or floats as text, from a column of each value's bytes."""
    _validity, _offsets, data = value_bytes.buffers()
    values = np.zeros(len(is_null), _FIXED_WIDTH_TYPES[type_name])
    values[~is_null] = np.frombuffer(data, values.dtype)
    if type_name == "boolean" and not is_item(role):
        return pa.array(values != 0, mask=is_null).cast(pa.string())
    if role in _NUMERIC_ROLES and np.all(np.abs(values) < _INEXACT_FLOAT):
        return pa.array(values.astype(np.float64), mask=is_null).cast(pa.string())
    raise NeedsRowsError


def _text_column(role: str, definition: Definition, text: pa.Array) -> pa.Array:
    """Validates text. Items of the type `bytes` or `fixed` that are not UTF-8 become a binary column."""
    logical_type = definition.get("logicalType")
    try:
        validate(text)
    except pa.ArrowInvalid:
        if is_item(role) and definition["type"] != "string" and logical_type is None:
            return text.view(pa.binary())
        raise
    if not logical_type:
        return text
    if logical_type == "uuid" and pc.all(pc.match_substring_regex(text, _CANONICAL_UUID)).as_py():
        return text
    raise NeedsRowsError


def _text_between(raw: np.ndarray, starts: np.ndarray, ends: np.ndarray, is_present: np.ndarray) -> pa.Array:
    """Ranges of bytes as a column of text that is not yet validated, with null where none is present."""
    offsets = np.append(0, np.cumsum(ends - starts)).astype(np.int32)
    data = np.empty(offsets[-1], np.uint8)
    gather_bytes(raw, frozen(starts), frozen(ends), data)
    validity = np.packbits(is_present, bitorder="little")
    buffers = [pa.py_buffer(validity), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(starts), buffers)
