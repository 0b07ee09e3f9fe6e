"""JSON that is not one record a line.

That is an array of records, records printed over several lines, or an object that wraps an array of records
under one of its keys, as GeoJSON and most web services do.
"""

import json
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from beam_sketches.formats.cells import MAX_LINE, Cells, Note
from beam_sketches.formats.readers.json_lines import DECODER, TOO_DEEP, parsed_line
from beam_sketches.formats.readers.nested import FieldPicker, numbered
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

_TOO_LONG = f"a record is longer than the limit of {MAX_LINE >> 20} MB"
_GAP = re.compile(r"[\s,:]*")
#: An empty array under one of these keys is a file of no records.
_USUAL_KEYS = ("records", "features", "items", "data", "results", "rows", "value", "events")
#: What `_Text.value` gives in place of a value that is longer than a record may be.
_LARGE = object()


def is_document(lines: Sequence[str]) -> bool:
    """Whether a JSON file that begins with these lines has an array, or records of several lines."""
    first = "".join(lines[:1]).strip()
    if first == "{" or first.startswith("["):
        return True
    if not (first.startswith("{") and first.endswith(("{", "[", ","))):
        return False
    # An object goes on over the next lines, unless each of those is one of its own.
    return not all(re.fullmatch(r"\s*(\{.*\})?\s*", line) for line in lines[1:])


def is_wrapped(lines: Sequence[str], layout: Layout) -> bool:
    """Whether the first line is an object that wraps records. Among others, they must have the item."""
    first: Any = parsed_line(lines[0].encode(errors="surrogateescape"))
    keys = _keys_of_records(first, has_item := _finder(layout))
    return bool(keys) and (not "".join(lines[1:]).strip() or any(map(has_item, first[keys[0]])))


def read_json_document(
    blocks: Iterator[Block], layout: Layout, note: Note, unwrap: bool = True
) -> Iterator[Cells]:
    """The records, numbered from 1."""
    picker = FieldPicker(layout)
    yield from numbered(
        _unwrapped(_Text(blocks), _finder(layout), note) if unwrap else documents(blocks), picker
    )
    picker.finish()


def documents(blocks: Iterator[Block]) -> Iterator[object]:
    """The values in order, with an array's elements in its place."""
    text = _Text(blocks)
    while letter := text.next_letter():
        yield from text.elements() if letter == "[" else [text.value()]


def _finder(layout: Layout) -> Callable[[object], bool]:
    names = {layout.wanted["item"], (layout.parted() or layout).wanted["item"]}
    return lambda record: any(look_up(record, name) is not ABSENT for name in names)


def _keys_of_records(value: object, has_item: Callable[[object], bool]) -> list[str]:
    """The keys of an object that is no record itself, under which records lie."""
    if not isinstance(value, dict) or has_item(value):
        return []
    arrays = {key: one for key, one in value.items() if isinstance(one, list)}
    objects = [key for key, one in arrays.items() if one and isinstance(one[0], dict)]
    empty = [key for key, one in arrays.items() if not one and key.lower() in _USUAL_KEYS]
    return [key for key in objects if any(map(has_item, arrays[key]))] or empty[:1] or objects[:1]


def _unwrapped(text: "_Text", has_item: Callable[[object], bool], note: Note) -> Iterator[object]:
    wrapped = None
    while letter := text.next_letter():
        if letter == "[":
            yield from text.elements()
            continue
        value: Any = text.value(large=letter == "{")
        if value is _LARGE:
            arrays = _large_arrays(text, has_item)
        else:
            keys = [] if wrapped is False else _keys_of_records(value, has_item)
            arrays = iter([(key, iter(value[key])) for key in keys])
        first = None
        for key, records in arrays:
            if first is not None:
                raise InputError(f"both {first!r:.80} and {key!r:.80} hold records; save one array by itself")
            note(f"the records are those under the key {(first := key)!r:.80}")
            yield from records
        if first is None and value is _LARGE:
            raise InputError(f"{_TOO_LONG}, and holds no array of records with the field of --item")
        if first is None:
            yield value
        wrapped = first is not None if wrapped is None else wrapped


def _large_arrays(
    text: "_Text", has_item: Callable[[object], bool]
) -> Iterator[tuple[str, Iterator[object]]]:
    """Goes through an object that is too large to hold. An array's first records must have the item."""
    text.skip()
    while text.next_letter() != "}":
        key = text.value()
        if text.next_letter() != "[":
            text.value()
            continue
        elements = text.elements()
        if any(map(has_item, first := list(islice(elements, 100)))):
            yield str(key), chain(first, elements)
        deque(elements, maxlen=0)
    text.skip()


class _Text:
    """A place in a file's text. A fault of syntax is final, since it hides where the next record begins."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        self._blocks, self._text, self._at, self._line = blocks, "", 0, 1

    def _extend(self) -> bool:
        if (block := next(self._blocks, None)) is None:
            return False
        self._line += self._text.count("\n", 0, self._at)
        self._text, self._at = self._text[self._at :] + block.data.decode(errors="surrogateescape"), 0
        return True

    def next_letter(self) -> str:
        """The first of the next value or bracket. It is empty at the end of the file."""
        while True:
            self._at = _GAP.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def skip(self) -> None:
        """Go past a bracket."""
        self._at += 1

    def elements(self) -> Iterator[object]:
        """Those of the array that begins here."""
        self.skip()
        while self.next_letter() != "]":
            yield self.value()
        self.skip()

    def value(self, large: bool = False) -> object:
        """The value that begins here; or, if that is allowed, `_LARGE`."""
        while True:
            try:
                value, self._at = DECODER.raw_decode(self._text, self._at)
            except RecursionError:
                raise InputError(TOO_DEEP) from None
            except json.JSONDecodeError as error:
                # A block ends between tokens or within a string, so other faults lie before its end.
                unfinished = error.pos >= len(self._text.rstrip()) or error.msg.startswith("Unterminated")
                if unfinished and len(self._text) - self._at > MAX_LINE:
                    if large:
                        return _LARGE
                    raise InputError(_TOO_LONG) from None
                line = self._line + error.lineno - 1
                if not (unfinished and self._extend()):
                    cause = "the file is cut short" if unfinished else error.msg
                    raise InputError(f"line {line} is not JSON: {cause}") from None
            except (ValueError, ArithmeticError):
                raise InputError("a record holds a number that is too long to read") from None
            else:
                return value
