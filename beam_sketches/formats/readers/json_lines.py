"""JSON Lines, by msgspec. Python's own parser takes the lines that it refuses, such as those with NaN."""

import json
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from beam_sketches.formats.cells import Cells, RowText
from beam_sketches.formats.readers.nested import FieldPicker, Record
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects

#: Python's parser. Like msgspec's below, it reads a fraction as a Decimal, which keeps every digit.
DECODER = json.JSONDecoder(parse_float=Decimal)
#: The records of so many lines fit in the CPU's cache.
LINES_AT_ONCE = 2048
TOO_DEEP = "the record is nested deeper than Python's recursion limit"
_decode = msgspec.json.Decoder(float_hook=Decimal).decode
_DECODE_ERRORS = (msgspec.DecodeError, ValueError, ArithmeticError, RecursionError)


def read_json_lines(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The object on each line that is not blank."""
    picker = FieldPicker(layout)
    for numbers, lines in map(filled_lines, blocks):
        rejects: Rejects = {}
        yield picker.cells(_records(lines, rejects), numbers, as_text(lines), rejects)
    picker.finish()


def filled_lines(block: Block) -> tuple[np.ndarray, list[bytes]]:
    """The numbers and the bytes of the lines that are not blank."""
    data = block.data
    # `split` is several times as fast as `splitlines`.
    lines = data.splitlines() if b"\r" in data else data.removesuffix(b"\n").split(b"\n")
    if all(map(bytes.strip, lines)):
        return np.arange(len(lines)) + block.line, lines
    is_filled = list(map(bool, map(bytes.strip, lines)))
    return np.flatnonzero(is_filled) + block.line, list(filter(bytes.strip, lines))


def as_text(lines: list[bytes]) -> RowText:
    """Makes a function that gives the line at an index as text."""
    return lambda index: lines[index].decode(errors="surrogateescape")


def _records(lines: list[bytes], rejects: Rejects) -> Iterator[list[Record]]:
    """The lines' objects, a list at a time. A line that is no object gives an empty one, and is rejected."""
    for offset in range(0, len(lines), LINES_AT_ONCE):
        values = _parsed_lines(lines[offset : offset + LINES_AT_ONCE])
        if set(map(type, values)) != {dict}:
            for index, value in enumerate(values):
                if isinstance(value, dict):
                    continue
                cause = value if isinstance(value, ValueError) else "the line is JSON, but not an object"
                rejects[offset + index] = ValueError(str(cause))
                values[index] = {}
        yield values


def _parsed_lines(lines: list[bytes]) -> list[Any]:
    """What `parsed_line` gives for each line, but faster where msgspec takes them all."""
    try:
        return list(map(_decode, lines))
    except _DECODE_ERRORS:
        return list(map(parsed_line, lines))


def parsed_line(line: bytes) -> object:
    """A line's value. If it has none, a `ValueError` that says why is returned, and not raised."""
    with suppress(*_DECODE_ERRORS):
        return _decode(line)
    try:
        return DECODER.decode(line.decode(errors="surrogateescape").strip(" \t\ufeff"))
    except RecursionError:
        return ValueError(TOO_DEEP)
    except json.JSONDecodeError as error:
        return ValueError(f"the line is not JSON: {error.msg} at column {error.colno}")
    except (ValueError, ArithmeticError):
        return ValueError("the line holds a number that is too long to read")
