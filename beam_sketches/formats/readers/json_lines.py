"""JSON Lines, by msgspec. Python's own parser takes the lines that it refuses, such as those with NaN."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.nested import FieldPicker, Record
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects

#: Decimal keeps every digit.
DECODER = json.JSONDecoder(parse_float=Decimal)
#: The records of so many lines fit in the CPU's cache.
LINES_AT_ONCE = 2048
TOO_DEEP = "the record is nested deeper than Python's recursion limit"
_decode = msgspec.json.Decoder(float_hook=Decimal).decode
_REFUSED = (msgspec.DecodeError, ValueError, ArithmeticError, RecursionError)


def read_json_lines(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The object on each line that is not blank."""
    picker = FieldPicker(layout)
    for rows, lines in map(json_lines, blocks):
        rejects = Rejects()
        yield picker.cells(_records(lines, rejects), rows, as_text(lines), rejects)
    picker.finish()


def json_lines(block: Block) -> tuple[np.ndarray, list[bytes]]:
    """The numbers and the bytes of the lines that are not blank."""
    lines = block.data.splitlines()
    if all(map(bytes.strip, lines)):
        return np.arange(len(lines)) + block.line, lines
    return np.flatnonzero([*map(bool, map(bytes.strip, lines))]) + block.line, [*filter(bytes.strip, lines)]


def as_text(lines: list[bytes]) -> Callable[[int], str]:
    """Shows a line by its place."""
    return lambda place: lines[place].decode(errors="surrogateescape")


def _records(lines: list[bytes], rejects: Rejects) -> Iterator[list[Record]]:
    for at in range(0, len(lines), LINES_AT_ONCE):
        values = _parsed(lines[at : at + LINES_AT_ONCE])
        for place, value in enumerate(values) if set(map(type, values)) != {dict} else ():
            if not isinstance(value, dict):
                cause = value if isinstance(value, ValueError) else "the line is JSON, but not an object"
                values[place], rejects[at + place] = {}, ValueError(str(cause))
        yield values


def _parsed(lines: list[bytes]) -> list[Any]:
    try:
        return list(map(_decode, lines))
    except _REFUSED:
        return list(map(parsed_line, lines))


def parsed_line(line: bytes) -> object:
    """A line's value, or a `ValueError` that says why it has none."""
    with suppress(*_REFUSED):
        return _decode(line)
    try:
        return DECODER.decode(line.decode(errors="surrogateescape").strip(" \t\ufeff"))
    except RecursionError:
        return ValueError(TOO_DEEP)
    except json.JSONDecodeError as error:
        return ValueError(f"the line is not JSON: {error.msg} at column {error.colno}")
    except (ValueError, ArithmeticError):
        return ValueError("the line holds a number that is too long to read")
