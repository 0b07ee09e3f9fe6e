"""Item identity: text, bytes and integers that spell the same bytes are one item.

A composite item is the byte 0xFF, which begins no text, then each part behind its length, then the parts'
types. The types are left out of its hash.
"""

import re
import reprlib
from datetime import date, datetime, timezone
from decimal import Decimal
from enum import IntEnum
from uuid import UUID

import numpy as np

Item = str | bytes | int | tuple[str | bytes | int, ...]

#: Floats hold every whole number below this.
WHOLE_FLOATS = 2**53
COMPOSITE_MARK = b"\xff"
#: The bytes of a part's length.
LENGTH_BYTES = 4
#: The bytes of all the parts' types.
TYPE_BYTES = 4
MOST_PARTS = 16
WHAT_ITEMS_ARE = "an item is text, bytes, a whole number, a UUID or a date"
TIMES_AS_ITEMS = "a time that is an item must be whole microseconds of the years 1 to 9999"

_BITS_PER_TYPE = 2
_TYPE_MASK = (1 << _BITS_PER_TYPE) - 1
#: Integers from this many bits up are spelled by `Decimal`, since `str(int)` stops at 4,300 digits.
_LONG_INTEGER_BITS = 2000
#: A field of CSV, quoted or bare, and the comma after it.
_CSV_FIELD = re.compile(r'("(?:[^"]|"")*"|[^,]*),')


class Kind(IntEnum):
    """The type that an item came in, which is the type that results name it in.

    A sketch stores it modulo 3, since the mark tells a composite from text.
    """

    TEXT = 0
    BYTES = 1
    INTEGER = 2
    COMPOSITE = 3


def check_item(item: object) -> Item:
    """The item as a plain `str`, `bytes` or `int`, or a tuple of two or more of those."""
    if type(item) is not tuple:
        return _check_part(item)
    if not 0 < len(item) <= MOST_PARTS:
        raise ValueError(f"a composite item has from 1 to {MOST_PARTS} parts, not {len(item)}")
    if len(item) == 1:
        return _check_part(item[0])
    return tuple(map(_check_part, item))


def _check_part(item: object) -> str | bytes | int:
    """An item that is no tuple, or one part of a tuple, as a plain `str`, `bytes` or `int`."""
    if isinstance(item, str):
        if not item.isascii():
            try:
                item.encode()
            except UnicodeEncodeError:
                raise ValueError(f"the item {item!r:.80} is not valid Unicode; pass it as bytes") from None
        # A subclass, such as an enum, may have a `__str__` that gives something other than its text.
        return item if type(item) is str else str.__str__(item)
    if isinstance(item, bytes):
        return bytes(item)
    if isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64):
        return int(item)
    if isinstance(item, UUID):
        return str(item)
    if isinstance(item, float | np.floating | Decimal):
        return _check_number(item)
    if isinstance(item, date) and item == item:  # pandas' NaT is a date that differs from itself
        return _check_date(item)
    raise TypeError(f"{WHAT_ITEMS_ARE}, not {type(item).__name__}: {reprlib.repr(item):.80}")


def _check_number(number: float | np.floating | Decimal) -> int | str:
    """A whole float as an `int`, and a whole decimal as the text of its digits.

    A decimal with a point or an exponent may have been a float, so like a float it must be below 2**53.
    """
    if isinstance(number, Decimal) and number.as_tuple().exponent == 0:
        return str(number) if number else "0"  # never "-0"
    has_float = not isinstance(number, Decimal) or number.is_finite()
    if has_float and abs(float(number)) < WHOLE_FLOATS and number == int(number):
        return str(int(number)) if isinstance(number, Decimal) else int(number)
    raise TypeError(f"{WHAT_ITEMS_ARE}, and {number!s:.80} is no whole number below 2**53")


def _check_date(day: date) -> str:
    """A date or a time as ISO 8601 text, in UTC if it has a zone."""
    if getattr(day, "nanosecond", 0):
        raise ValueError(f"{TIMES_AS_ITEMS}, and {day} is not")
    if isinstance(day, datetime) and day.tzinfo:
        day = day.astimezone(timezone.utc)
    return day.isoformat()


def encode_item(item: Item) -> tuple[bytes, Kind]:
    """The bytes and the kind of a checked item."""
    if isinstance(item, str):
        return item.encode(), Kind.TEXT
    if isinstance(item, bytes):
        return item, Kind.BYTES
    if isinstance(item, tuple):
        texts, kinds = zip(*map(encode_item, item), strict=True)
        sized_texts = (len(text).to_bytes(LENGTH_BYTES, "little") + text for text in texts)
        return b"".join([COMPOSITE_MARK, *sized_texts, types_of(kinds)]), Kind.COMPOSITE
    digits = str(item) if item.bit_length() < _LONG_INTEGER_BITS else str(Decimal(item))
    return digits.encode(), Kind.INTEGER


def types_of(kinds: tuple[int, ...]) -> bytes:
    """The last bytes of a composite item whose parts have these kinds.

    The first part has the lowest bits. Each kind is written as one more than it is, so that 0 means no part.
    """
    types = 0
    for place, kind in enumerate(kinds):
        types += (kind + 1) << (_BITS_PER_TYPE * place)
    return types.to_bytes(TYPE_BYTES, "little")


def kinds_in(types: int) -> list[Kind]:
    """The kinds of a composite item's parts, from the number that `types_of` wrote."""
    shifts = range(0, types.bit_length(), _BITS_PER_TYPE)
    return [Kind(((types >> shift) & _TYPE_MASK) - 1) for shift in shifts]


def identity(item: object) -> bytes:
    """The bytes that are hashed, which are the same for two spellings of one item."""
    data, kind = encode_item(check_item(item))
    return data[:-TYPE_BYTES] if kind == Kind.COMPOSITE else data


def decode_item(data: bytes, kind: int) -> Item:
    """The item that `encode_item` gave these bytes and this kind for."""
    if kind == Kind.BYTES or not data.startswith(COMPOSITE_MARK):
        return _decode_part(data, kind)
    types = int.from_bytes(data[-TYPE_BYTES:], "little")
    parts = []
    end = len(COMPOSITE_MARK)
    for part_kind in kinds_in(types):
        # Each part follows its length, which stands where the last part ended.
        start = end + LENGTH_BYTES
        length = int.from_bytes(data[end:start], "little")
        end = start + length
        parts.append(_decode_part(data[start:end], part_kind))
    return tuple(parts)


def _decode_part(data: bytes, kind: int) -> str | bytes | int:
    if kind == Kind.BYTES:
        return data
    if kind == Kind.TEXT:
        return data.decode()
    return int(Decimal(data.decode()))  # `int(str)` stops at 4,300 digits


def is_binary_id(item: Item) -> bool:
    """Whether an item, or a part of it, is bytes that a person could not type."""
    if isinstance(item, tuple):
        return any(map(is_binary_id, item))
    return isinstance(item, bytes) and not item.decode(errors="surrogateescape").isprintable()


def item_text(item: Item) -> str:
    """An item as text, the same whatever type it came in. A composite is a row of CSV."""
    if isinstance(item, tuple):
        return ",".join(map(csv_cell, map(item_text, item)))
    return item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)


def csv_cells(row: str) -> tuple[str, ...]:
    """The fields of a row of CSV, without their quotes."""
    fields = _CSV_FIELD.findall(row + ",") if '"' in row else row.split(",")
    return tuple(field[1:-1].replace('""', '"') if field.startswith('"') else field for field in fields)


def csv_cell(text: str) -> str:
    """Text as one field of a row of CSV, in quotes if it needs them."""
    if any(mark in text for mark in ',"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
