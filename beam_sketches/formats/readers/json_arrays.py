"""JSON that is not one record a line: an array of records, or records printed over several lines."""

import json
import re
from collections.abc import Iterator, Sequence

from beam_sketches.formats.cells import MAX_LINE, Cells
from beam_sketches.formats.readers.json_lines import DECODER, TOO_DEEP
from beam_sketches.formats.readers.records import FieldPicker, numbered
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

_GAP = re.compile(r"[\s,]*")


def is_document(lines: Sequence[str]) -> bool:
    """Whether a JSON file that begins with these lines is of this kind."""
    return bool(lines) and (lines[0].strip() == "{" or lines[0].lstrip().startswith("["))


def read_json_document(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The records, numbered from 1."""
    picker = FieldPicker(layout)
    yield from numbered(documents(blocks), picker)
    picker.finish()


def documents(blocks: Iterator[Block]) -> Iterator[object]:
    """The records in order. A fault of syntax is final, since it hides where the next record begins."""
    text, at, line, inside = "", 0, 1, False
    while True:
        at = _GAP.match(text, at).end()  # type: ignore[union-attr]
        if text.startswith("]" if inside else "[", at):
            at, inside = at + 1, not inside
            continue
        try:
            record, at = DECODER.raw_decode(text, at)
        except RecursionError:
            raise InputError(TOO_DEEP) from None
        except json.JSONDecodeError as error:
            # Blocks end between tokens, so a record that is merely unfinished fails at the very end.
            unfinished = error.pos >= len(text.rstrip())
            block = next(blocks, None) if unfinished else None
            if block is None and at == len(text) and not inside:
                return
            if block is None:
                cause = "the file is cut short" if unfinished else error.msg
                raise InputError(f"line {line + error.lineno - 1} is not JSON: {cause}") from None
            if len(text) - at > MAX_LINE:
                raise InputError(f"a record is longer than the limit of {MAX_LINE >> 20} MB") from None
            line += text.count("\n", 0, at)
            text, at = text[at:] + block.data.decode(errors="surrogateescape"), 0
        except (ValueError, ArithmeticError):
            raise InputError("a record holds a number that is too long to read") from None
        else:
            yield record
