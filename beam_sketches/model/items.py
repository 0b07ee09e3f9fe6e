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
#: The bytes of a part's length, and of all the parts' types, at two bits each.
LENGTH_BYTES = TYPE_BYTES = 4
MOST_PARTS = 16
WHAT_ITEMS_ARE = "an item is text, bytes, a whole number, a UUID or a date"
TIMES_AS_ITEMS = "a time that is an item must be whole microseconds of the years 1 to 9999"
_CELL = re.compile(r'("(?:[^"]|"")*"|[^,]*),')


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
    return tuple(map(_check_part, item)) if len(item) > 1 else _check_part(item[0])


def _check_part(item: object) -> str | bytes | int:
    if isinstance(item, str):
        if not item.isascii():
            try:
                item.encode()
            except UnicodeEncodeError:
                raise ValueError(f"the item {item!r:.80} is not valid Unicode; pass it as bytes") from None
        return item if type(item) is str else str.__str__(item)
    if isinstance(item, bytes):
        return bytes(item)
    if isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64):
        return int(item)
    if isinstance(item, UUID):
        return str(item)
    if isinstance(item, float | np.floating | Decimal):
        return _check_number(item)
    if isinstance(item, date) and item == item:  # as pandas' NaT is not
        return _check_date(item)
    raise TypeError(f"{WHAT_ITEMS_ARE}, not {type(item).__name__}: {reprlib.repr(item):.80}")


def _check_number(number: float | np.floating | Decimal) -> int | str:
    """A decimal is the text of its digits. One with a point or an exponent may have been a float."""
    if isinstance(number, Decimal) and number.as_tuple().exponent == 0:
        return str(number) if number else "0"
    finite = number.is_finite() if isinstance(number, Decimal) else True
    if finite and abs(float(number)) < WHOLE_FLOATS and number == int(number):
        return str(int(number)) if isinstance(number, Decimal) else int(number)
    raise TypeError(f"{WHAT_ITEMS_ARE}, and {number!s:.80} is no whole number below 2**53")


def _check_date(day: date) -> str:
    """ISO 8601, in UTC if it has a zone."""
    if getattr(day, "nanosecond", 0):
        raise ValueError(f"{TIMES_AS_ITEMS}, and {day} is not")
    return (day.astimezone(timezone.utc) if isinstance(day, datetime) and day.tzinfo else day).isoformat()


def encode_item(item: Item) -> tuple[bytes, Kind]:
    """The bytes of a checked item."""
    if isinstance(item, str):
        return item.encode(), Kind.TEXT
    if isinstance(item, bytes):
        return item, Kind.BYTES
    if isinstance(item, tuple):
        texts, kinds = zip(*map(encode_item, item), strict=True)
        sized = (len(text).to_bytes(LENGTH_BYTES, "little") + text for text in texts)
        return b"".join([COMPOSITE_MARK, *sized, types_of(kinds)]), Kind.COMPOSITE
    # Decimal has no limit on digits, where str(int) stops at 4,300.
    return str(item if item.bit_length() < 2000 else Decimal(item)).encode(), Kind.INTEGER


def types_of(kinds: tuple[int, ...]) -> bytes:
    """The last bytes of a composite item whose parts have these kinds."""
    return sum(kind + 1 << 2 * place for place, kind in enumerate(kinds)).to_bytes(TYPE_BYTES, "little")


def kinds_in(types: int) -> list[Kind]:
    """The inverse of `types_of`."""
    return [Kind((types >> shift & 3) - 1) for shift in range(0, types.bit_length(), 2)]


def identity(item: object) -> bytes:
    """The bytes that are hashed, which are the same for two spellings of one item."""
    data, kind = encode_item(check_item(item))
    return data[:-TYPE_BYTES] if kind == Kind.COMPOSITE else data


def decode_item(data: bytes, kind: int) -> Item:
    """The inverse of `encode_item`."""
    if kind == Kind.BYTES or not data.startswith(COMPOSITE_MARK):
        return _decode_part(data, kind)
    parts, end = [], len(COMPOSITE_MARK)
    for part_kind in kinds_in(int.from_bytes(data[-TYPE_BYTES:], "little")):
        start = end + LENGTH_BYTES
        end = start + int.from_bytes(data[end:start], "little")
        parts.append(_decode_part(data[start:end], part_kind))
    return tuple(parts)


def _decode_part(data: bytes, kind: int) -> str | bytes | int:
    if kind == Kind.BYTES:
        return data
    return data.decode() if kind == Kind.TEXT else int(Decimal(data.decode()))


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
    """The inverse of joining `csv_cell`s with commas."""
    cells = _CELL.findall(row + ",") if '"' in row else row.split(",")
    return tuple(cell[1:-1].replace('""', '"') if cell.startswith('"') else cell for cell in cells)


def csv_cell(text: str) -> str:
    """Text as one cell of a row of CSV."""
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text
