"""Lines of JSON sorted by their outline: all that is left of a line without its strings, numbers and truths.

A program's messages have few outlines. One specimen of each is parsed, with a `Slot` for every value, and
shows where the values lie in all the other lines of that outline.
"""

import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import text_between, validate
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.model.compiled import aside, compiled, inlined
from beam_sketches.model.hashing import U

_QUOTE, _BACKSLASH, _COLON, _LF, _SPACE, _BRACE, _CLOSE = b'"\\:\n {}'
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _U, _A, _F, _T = b"-+.09euaft"
#: Set in a capital letter or a square bracket, this bit makes a small letter or a brace.
_SMALL = 32
_ESCAPES = np.isin(np.arange(256), list(b'"\\/bfnrt'))
_TRUE, _FALSE = (np.frombuffer(word, np.uint8) for word in (b"true", b"false"))
_PRIME = 0x9E3779B97F4A7C15
_DEEPEST, _LONGEST_NUMBER = 60, 40
#: The kinds of value. `_OTHER` is a truth, or a number that is not written as an integer is.
STRING, ESCAPED, INTEGER, _OTHER, _BROKEN = range(5)


@dataclass(frozen=True)
class Slot:
    """Stands for a line's value, by its place among the line's values."""

    place: int


_SPECIMENS = json.JSONDecoder(parse_int=lambda digits: Slot(int(digits)))


@inlined
def _fold(code: Any, more: Any) -> Any:
    code = (code ^ U(more)) * U(_PRIME)
    return code ^ code >> U(32)


@aside
def _text_code(data: np.ndarray, start: int, end: int) -> Any:
    code = word = U(0)
    for at in range(start, end):
        word = word << U(8) | U(data[U(at)])
        if word >> U(56):
            code, word = _fold(code, word), U(0)
    return _fold(code, word)


@inlined
def _string(data: np.ndarray, at: int) -> tuple[int, int]:
    """The place of the closing quote, and the kind."""
    kind = STRING
    while data[U(at)] != _QUOTE:
        if data[U(at)] < _SPACE:
            return at, _BROKEN
        if data[U(at)] == _BACKSLASH:
            at, kind = at + 1, ESCAPED
            if data[U(at)] == _U:
                for digit in range(at + 1, at + 5):
                    if not (_ZERO <= data[U(digit)] <= _NINE or _A <= data[U(digit)] | _SMALL <= _F):
                        return at, _BROKEN
            elif not _ESCAPES[data[U(at)]]:
                return at, _BROKEN
        at += 1
    return at, kind


@aside
def _digits(data: np.ndarray, at: int) -> int:
    while _ZERO <= data[U(at)] <= _NINE:
        at += 1
    return at


@aside
def _bare(data: np.ndarray, start: int) -> tuple[int, int]:
    """The end and the kind of a number or a truth."""
    if data[U(start)] > _NINE:
        word = _TRUE if data[U(start)] == _T else _FALSE
        for at in range(len(word)):
            if data[U(start + at)] != word[at]:
                return start + at, _BROKEN
        return start + len(word), _OTHER
    first = start + (data[U(start)] == _MINUS)
    at = whole = first + 1 if data[U(first)] == _ZERO else _digits(data, first)
    sound = at > first
    if data[U(at)] == _POINT:
        at = _digits(data, at + 1)
        sound &= at > whole + 1
    if data[U(at)] | _SMALL == _E:
        power = at + 1 + (data[U(at + 1)] == _MINUS or data[U(at + 1)] == _PLUS)
        at = _digits(data, power)
        sound &= 0 < at - power < 4
    if not sound or at - start > _LONGEST_NUMBER:
        return at, _BROKEN
    return at, INTEGER if at == whole and (first == start or data[U(first)] != _ZERO) else _OTHER


@compiled
def _key_code(data: np.ndarray, depth: int) -> Any:
    return _fold(_text_code(data, 0, len(data)), depth)


@compiled
def _outline(
    data: np.ndarray, telling: np.ndarray, codes: np.ndarray, lines: np.ndarray, values: np.ndarray
) -> None:
    """Each line's code, which is 0 if it has a broken value; its end and its values' end; and the values."""
    at = count = 0
    for line in range(len(codes)):
        code, depth, tells, sound = U(1), 0, False, True
        while data[U(at)] != _LF:
            letter, start = data[U(at)], at
            if letter == _QUOTE:
                at, kind = _string(data, at + 1)
                at += kind != _BROKEN
                if data[U(at)] == _COLON:
                    key, tells = _fold(_text_code(data, start + 1, at - 1), depth), False
                    for known in telling:
                        tells |= known == key
                    code, sound = _fold(code, key), sound and kind != _BROKEN
                    continue
            elif letter in (_MINUS, _T, _F) or _ZERO <= letter <= _NINE:
                at, kind = _bare(data, at)
            else:
                depth += int(letter | _SMALL == _BRACE) - int(letter | _SMALL == _CLOSE)
                code, at, sound = _fold(code, letter), at + 1, sound and depth < _DEEPEST
                continue
            sound &= kind != _BROKEN
            if tells and (letter == _QUOTE or letter > _NINE):
                code = _fold(code, _text_code(data, start, at))
            else:
                values[U(count), 0], values[U(count), 1], values[U(count), 2] = start, at, kind
                code, count = _fold(code, 256), count + 1
        at += 1
        codes[line], lines[line + 1, 0], lines[line + 1, 1] = code if sound else U(0), at, count


class Outlines:
    """Of a block whose lines end in LF. A string or a truth under a `telling` depth and key is kept."""

    def __init__(self, block: Block, telling: Collection[tuple[int, str]]) -> None:
        self._block, count = block, block.line_count
        self.codes, self._lines = np.empty(count, np.uint64), np.zeros((count + 1, 2), np.int64)
        self._values = np.empty((len(block.data), 3), np.int32)  # of which only the part in use takes memory
        keys = [_key_code(np.frombuffer(key.encode(), np.uint8), depth) for depth, key in telling]
        data = np.frombuffer(block.data, np.uint8)
        _outline(data, np.array(keys, np.uint64), self.codes, self._lines, self._values)

    def lines(self, begin: int, end: int) -> Block:
        """Some of the lines."""
        return self._block.part(self._lines[:, 0], begin, end)

    def specimen(self, line: int) -> Any:
        """The line parsed, with slots for its values; None if it is blank. A ValueError if it is not JSON."""
        (at, first), (end, last) = self._lines[line : line + 2].tolist()
        data, pieces = self._block.data, []
        for place, (start, stop, _) in enumerate(self._values[first:last].tolist()):
            pieces.append(b"%b %d " % (data[at:start], place))
            at = stop
        return _SPECIMENS.decode(b"".join([*pieces, data[at:end]]).strip(b" \t\r\n").decode() or "null")

    def cells(self, lines: np.ndarray, slots: np.ndarray) -> tuple[Any, np.ndarray]:
        """The text and the kind of a slot in each of these lines. A negative slot gives a null.

        A ValueError if one is neither valid text nor an integer.
        """
        given = slots >= 0
        start, end, kind = (
            self._values[self._lines[lines, 1] * given + np.maximum(slots, 0)] * given[:, None]
        ).T
        if kind.max(initial=0) > INTEGER:
            raise ValueError("a value is neither text nor an integer")
        quotes = ((kind == STRING) & given).astype(np.int64)
        data = np.frombuffer(self._block.data, np.uint8)
        validate(column := text_between(data, start + quotes, end - quotes, given))
        if (escaped := kind == ESCAPED).any():
            texts = json.loads(f"[{','.join(column.filter(pa.array(escaped)).to_pylist())}]")
            column = pc.replace_with_mask(column, pa.array(escaped), pa.array(texts, pa.string()))
        return column, np.where(escaped, STRING, kind)
