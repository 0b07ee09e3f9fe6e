"""Lines of JSON through Arrow, and the checks that it reads them as the rows would be read."""

import json
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from beam_sketches.formats.cells import MAX_NESTING, validate
from beam_sketches.formats.layout import Layout, is_item
from beam_sketches.formats.readers.fields import path_in
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.model.compiled import compiled, inlined
from beam_sketches.model.names import fold

_QUOTE, _BACKSLASH, _COLON, _LF, _SPACE, _BRACE, _CLOSE = b'"\\:\n {}'
#: Set in "[", this bit makes "{".
_BRACKET_BIT = 32
_KEY_SLOTS = 1 << 12
_THREAD_BYTES = 1 << 19
_KINDS = {str: pa.string(), int: pa.int64(), bool: pa.bool_(), Decimal: pa.float64()}


@inlined
def _note_key(data: np.ndarray, keys: np.ndarray, start: int, end: int, depth: int) -> bool:
    """Enter a key's place and depth in a hash table, unless it is there. False if there is no room."""
    code = depth
    for at in range(start, end):
        code = (code * 31 + data[np.uint64(at)]) & 0xFFFFFFFF
    for probe in range(code, code + 32):
        slot = np.uint64(probe & (_KEY_SLOTS - 1))
        if keys[slot, 2] == 0:
            keys[slot, 0], keys[slot, 1], keys[slot, 2] = start, end, depth
            return True
        same = keys[slot, 1] - keys[slot, 0] == end - start and keys[slot, 2] == depth
        for at in range(end - start if same else 0):
            same &= data[np.uint64(keys[slot, 0] + at)] == data[np.uint64(start + at)]
        if same:
            return True
    return False


@compiled
def _survey(data: np.ndarray, deepest: int, ends: np.ndarray, odd: np.ndarray, keys: np.ndarray) -> None:
    """Find where the lines end, the odd ones, and the different keys down to a depth."""
    at = 0
    for line in range(len(ends)):
        first = last = depth = start = end = 0
        plain = True
        while data[np.uint64(at)] != _LF:
            letter = data[np.uint64(at)]
            at += 1
            if letter == _QUOTE:
                start = at
                while data[np.uint64(at)] != _QUOTE and data[np.uint64(at)] != _LF:
                    if data[np.uint64(at)] == _BACKSLASH and data[np.uint64(at + 1)] != _LF:
                        at += 1
                    at += 1
                end = at
                at += data[np.uint64(at)] == _QUOTE
            elif letter == _COLON and 0 < depth <= deepest:
                plain &= _note_key(data, keys, start, end, depth)
            else:
                depth += int(letter | _BRACKET_BIT == _BRACE) - int(letter | _BRACKET_BIT == _CLOSE)
                plain &= depth < MAX_NESTING
            if letter > _SPACE:
                first, last = first or letter, letter
        at += 1
        ends[line], odd[line] = at, not (plain and first == _BRACE and last == _CLOSE)


class Survey:
    """A block whose lines end in LF. Its `odd` lines are those that do not look like one shallow object."""

    def __init__(self, block: Block, layout: Layout) -> None:
        self._block, self._ends = block, np.zeros(block.line_count + 1, np.int64)
        odd, places = np.empty(block.line_count, bool), np.zeros((_KEY_SLOTS, 3), np.int64)
        deepest = max(name.count(".") for name in layout.wanted.values()) + 1
        _survey(np.frombuffer(block.data, np.uint8), deepest, self._ends[1:], odd, places)
        self.odd = np.flatnonzero(odd)
        #: The keys as they are written, by their depth and their text.
        self.keys: dict[tuple[int, str], list[bytes]] = {}
        for start, end, depth in places[places[:, 2] > 0].tolist():
            written = block.data[max(start - 1, 0) : end + 1]
            self.keys.setdefault((depth, _unescaped(written)), []).append(written)

    def lines(self, begin: int, end: int) -> Block:
        """Some of the lines."""
        return self._block.part(self._ends, begin, end)


@lru_cache(maxsize=_KEY_SLOTS)
def _unescaped(key: bytes) -> str:
    try:
        return str(json.loads(key))
    except ValueError:
        return ""


class Shape:
    """The exact keys and the type of each wanted field."""

    def __init__(self, layout: Layout) -> None:
        self._wanted = layout.wanted
        self._paths = {role: tuple(name.split(".")) for role, name in layout.wanted.items()}
        self._kinds = dict.fromkeys(layout.wanted, pa.string())
        # The roles whose text is only read as a float, so that its spelling does not matter.
        self._real = () if layout.decimal or "%" in (layout.time_format or "") else ("time", "value")

    def learn(self, records: Sequence[dict[str, Any]]) -> None:
        """Take each field's keys and type from the last of these records that has it."""
        for role, name in self._wanted.items():
            for record in reversed(records):
                if path := path_in(record, name):
                    self._paths[role], value = path, record
                    for key in path:
                        value = value[key]
                    kind = _KINDS.get(type(value))
                    odd = (type(value) is bool and is_item(role)) or (
                        type(value) is Decimal and role not in self._real
                    )
                    if kind is not None and not odd:
                        # Fractions and whole numbers take turns in one column.
                        if (kind, self._kinds[role]) != (pa.int64(), pa.float64()):
                            self._kinds[role] = kind
                        break

    def columns(self, block: Block, count: int, survey: Survey, threads: bool) -> dict[str, Any] | None:
        """The text of the fields that any of these lines has; None if they must go by rows."""
        tree: dict[str, Any] = {}
        if not all(_plant(tree, path, self._kinds[role]) for role, path in self._paths.items()):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block.data),
                pyarrow.json.ReadOptions(threads, _THREAD_BYTES if threads else len(block.data)),
                pyarrow.json.ParseOptions(pa.schema(_struct(tree)), unexpected_field_behavior="ignore"),
            )
            if len(table) != count:
                return None
            columns = {role: _leaf(table, path) for role, path in self._paths.items()}
            for column in columns.values():
                validate(column)
        except pa.ArrowException:
            return None
        for role, column in columns.items():
            if column.null_count and self._spelled_otherwise(role, block, survey):
                return None
            if (
                column.type == pa.float64()
                and not pc.all(pc.less(pc.abs(column), 2.0**53), min_count=0).as_py()
            ):
                return None
        return {
            role: column.cast(pa.string())
            for role, column in columns.items()
            if column.null_count < count or (len(path := self._paths[role]), path[-1]) in survey.keys
        }

    def _spelled_otherwise(self, role: str, block: Block, survey: Survey) -> bool:
        """Whether a line may have the field under keys that only the rows would find, such as "OP"."""
        parts, known = self._wanted[role].split("."), set(enumerate(self._paths[role], 1))
        names = {fold(".".join(parts[begin:end])) for end in range(len(parts) + 1) for begin in range(end)}
        return any(
            text in block.data
            for (depth, key), written in survey.keys.items()
            if depth <= len(parts) and (depth, key) not in known and fold(key) in names
            for text in written
        )


def _plant(tree: dict[str, Any], path: Sequence[str], kind: Any) -> bool:
    """Add a field to nested dicts. False if another role wants it as something else."""
    for key in path[:-1]:
        if not isinstance(tree := tree.setdefault(key, {}), dict):
            return False
    return tree.setdefault(path[-1], kind) == kind


def _struct(tree: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(key, pa.struct(_struct(kind)) if isinstance(kind, dict) else kind) for key, kind in tree.items()]


def _leaf(table: Any, path: Sequence[str]) -> Any:
    column = table[path[0]].combine_chunks()
    for key in path[1:]:
        column = pc.struct_field(column, column.type.get_field_index(key))
    return column
