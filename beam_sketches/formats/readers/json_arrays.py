"""JSON that is not one record a line.

That is an array of records, records printed over several lines, or an object that wraps an array of records
under one of its keys, as GeoJSON and most web services do.
"""

import json
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from beam_sketches.formats.cells import MAX_LINE, Cells, Note
from beam_sketches.formats.readers.json_lines import DECODER, TOO_DEEP, parsed_line
from beam_sketches.formats.readers.nested import FieldPicker, cells_of_records
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError

_TOO_LONG = f"a record is longer than the limit of {MAX_LINE >> 20} MB"
#: Match what is passed over between two values, which may be nothing. In an array, it has no colon.
_GAP = re.compile(r"[\s,:]*")
_GAP_IN_ARRAY = re.compile(r"[\s,]*")
#: Matches a line such as `{"user": 1}`, or a blank one.
_OBJECT_OR_BLANK = re.compile(r"\s*(\{.*\})?\s*")
#: An empty array under one of these keys is a file of no records.
_USUAL_KEYS = ("records", "features", "items", "data", "results", "rows", "value", "events")
#: In an array that is too large to hold, the item must be among so many first elements.
_SAMPLE_RECORDS = 100
#: What `_Cursor.value` gives in place of a value that is longer than a record may be.
_LARGE = object()

#: Tells whether a value is a record that has the item's field.
_HasItem = Callable[[object], bool]


class _WrappedArray(NamedTuple):
    """An array of records, and the key that it has in the object around it."""

    key: str
    records: Iterable[object]


def is_document(lines: Sequence[str]) -> bool:
    """Whether a JSON file that begins with these lines has an array, or records of several lines."""
    if not lines:
        return False
    first_line, *later_lines = lines
    first_line = first_line.strip()
    if first_line == "{" or first_line.startswith("["):
        return True
    is_open_object = first_line.startswith("{") and first_line.endswith(("{", "[", ","))
    # If each later line is an object of its own, this is JSON Lines with a broken first line.
    return is_open_object and not all(map(_OBJECT_OR_BLANK.fullmatch, later_lines))


def is_wrapped(lines: Sequence[str], layout: Layout) -> bool:
    """Whether the first line is an object that wraps an array of records.

    If other lines follow, it might be a record that has an array, so the array must have the item's field.
    """
    first_line, *later_lines = lines
    wrapper: Any = parsed_line(first_line.encode(errors="surrogateescape"))
    has_item = _item_test(layout)
    keys = _keys_of_records(wrapper, has_item)
    if not keys:
        return False
    is_only_line = not "".join(later_lines).strip()
    return is_only_line or any(map(has_item, wrapper[keys[0]]))


def read_json_document(
    blocks: Iterator[Block], layout: Layout, note: Note, unwrap: bool = True
) -> Iterator[Cells]:
    """The records, numbered from 1. With `unwrap`, an object that wraps records stands for those."""
    picker = FieldPicker(layout)
    records = _unwrapped(_Cursor(blocks), _item_test(layout), note) if unwrap else top_level_values(blocks)
    yield from cells_of_records(records, picker)
    picker.finish()


def top_level_values(blocks: Iterator[Block]) -> Iterator[object]:
    """The file's values in order, with an array's elements in place of the array."""
    cursor = _Cursor(blocks)
    while character := cursor.peek():
        if character == "[":
            yield from cursor.elements()
        else:
            yield cursor.value()


def _item_test(layout: Layout) -> _HasItem:
    """Makes the test for the item's field. An item named "user,site" is that field, or else "user"."""
    parted_layout = layout.parted() or layout
    names = {layout.wanted["item"], parted_layout.wanted["item"]}
    return lambda record: any(look_up(record, name) is not ABSENT for name in names)


def _keys_of_records(value: object, has_item: _HasItem) -> list[str]:
    """The keys under which a value wraps arrays of records. There are none if it is a record itself.

    Those are the arrays that have the item's field. Failing that, it is the first empty array under a usual
    key, and failing that the first array of objects, whose fields the error can then list.
    """
    if not isinstance(value, dict) or has_item(value):
        return []
    arrays = {key: member for key, member in value.items() if isinstance(member, list)}
    of_objects = [key for key, array in arrays.items() if array and isinstance(array[0], dict)]
    with_item = [key for key in of_objects if any(map(has_item, arrays[key]))]
    empty = [key for key, array in arrays.items() if not array and key.lower() in _USUAL_KEYS]
    return with_item or empty[:1] or of_objects[:1]


def _unwrapped(cursor: "_Cursor", has_item: _HasItem, note: Note) -> Iterator[object]:
    """The file's values in order, with the records of an array or of a wrapping object in its place.

    If the first value outside an array is a record, then so are all later ones that are not too large.
    """
    is_first = True
    may_have_wrappers = True
    while character := cursor.peek():
        if character == "[":
            yield from cursor.elements()
            continue
        value: Any = cursor.value(may_be_large=character == "{")
        if value is _LARGE:
            is_wrapper = yield from _records_of_only_array(_arrays_of_large_object(cursor, has_item), note)
            if not is_wrapper:
                raise InputError(f"{_TOO_LONG}, and holds no array of records with the field of --item")
        else:
            keys = _keys_of_records(value, has_item) if may_have_wrappers else []
            is_wrapper = bool(keys)
            if is_wrapper:
                yield from _records_of_only_array([_WrappedArray(key, value[key]) for key in keys], note)
            else:
                yield value
        if is_first:
            may_have_wrappers = is_wrapper
            is_first = False


def _records_of_only_array(arrays: Iterable[_WrappedArray], note: Note) -> Generator[object, None, bool]:
    """Yields the records of the first array, and raises at a second. Returns whether there was one."""
    first_key = None
    for key, records in arrays:
        if first_key is not None:
            raise InputError(f"both {first_key!r:.80} and {key!r:.80} hold records; save one array by itself")
        first_key = key
        note(f"the records are those under the key {key!r:.80}")
        yield from records
    return first_key is not None


def _arrays_of_large_object(cursor: "_Cursor", has_item: _HasItem) -> Iterator[_WrappedArray]:
    """Goes through an object that is too large to hold, and yields its arrays that have the item's field."""
    cursor.skip_bracket()
    while cursor.peek() != "}":
        key = cursor.value()
        if cursor.peek() != "[":
            cursor.value()  # only to get past it
            continue
        elements = cursor.elements()
        first_elements = list(islice(elements, _SAMPLE_RECORDS))
        if any(map(has_item, first_elements)):
            yield _WrappedArray(str(key), chain(first_elements, elements))
        deque(elements, maxlen=0)  # goes past whatever is left of the array
    cursor.skip_bracket()


class _Cursor:
    """A position in a JSON file, which reads blocks as it needs them.

    A syntax error ends the reading, since it hides where the next record begins.
    """

    def __init__(self, blocks: Iterator[Block]) -> None:
        self._blocks = blocks
        self._text = ""
        #: The position, as an index in `_text`.
        self._index = 0
        #: The number in the file of the line that `_text` begins on.
        self._first_line = 1

    def _read_block(self) -> bool:
        """Drop the text before the position, and add the next block. False at the end of the file."""
        block = next(self._blocks, None)
        if block is None:
            return False
        self._first_line += self._text.count("\n", 0, self._index)
        self._text = self._text[self._index :] + block.data.decode(errors="surrogateescape")
        self._index = 0
        return True

    def peek(self, gap: re.Pattern[str] = _GAP) -> str:
        """Move past a `gap`, and return the character after it, or "" at the end of the file."""
        while True:
            self._index = gap.match(self._text, self._index).end()  # type: ignore[union-attr]
            if self._index < len(self._text):
                return self._text[self._index]
            if not self._read_block():
                return ""

    def skip_bracket(self) -> None:
        """Move past the bracket that `peek` returned."""
        self._index += 1

    def elements(self) -> Iterator[object]:
        """Yields the elements of the array that begins here, and moves past it."""
        self.skip_bracket()
        while True:
            character = self.peek(_GAP_IN_ARRAY)
            if character == "]":
                break
            if character == ":":
                line = self._first_line + self._text.count("\n", 0, self._index)
                raise InputError(f"line {line} is not JSON: there is a ':' between the values of an array")
            yield self.value()
        self.skip_bracket()

    def value(self, may_be_large: bool = False) -> object:
        """Move past the value that begins here, and return it.

        A value longer than `MAX_LINE` is an error. With `may_be_large` it is `_LARGE`, and the cursor stays.
        """
        while True:
            try:
                value, self._index = DECODER.raw_decode(self._text, self._index)
            except RecursionError:
                raise InputError(TOO_DEEP) from None
            except json.JSONDecodeError as error:
                line = self._first_line + error.lineno - 1
                if not self._is_unfinished(error):
                    raise InputError(f"line {line} is not JSON: {error.msg}") from None
                if len(self._text) - self._index > MAX_LINE:
                    if may_be_large:
                        return _LARGE
                    raise InputError(_TOO_LONG) from None
                if not self._read_block():
                    raise InputError(f"line {line} is not JSON: the file is cut short") from None
            except (ValueError, ArithmeticError):
                raise InputError("a record holds a number that is too long to read") from None
            else:
                return value

    def _is_unfinished(self, error: json.JSONDecodeError) -> bool:
        """Whether the value here failed to parse only because the text ends before it does.

        A block ends between two tokens or inside a string. In the first case the error is at the end of the
        text. In the second it is at the start of the string, and a closing quote moves it further on.
        """
        if error.pos >= len(self._text.rstrip()):
            return True
        try:
            DECODER.raw_decode(self._text + '"', self._index)
        except json.JSONDecodeError as with_quote:
            return with_quote.pos > error.pos
        return True
