"""Item identity: text, bytes and integers that spell the same bytes are one item."""

from decimal import Decimal
from enum import IntEnum

import numpy as np

Item = str | bytes | int


class Kind(IntEnum):
    """The type that an item came in, which is the type that results name it in."""

    TEXT = 0
    BYTES = 1
    INTEGER = 2


def check_item(item: object) -> Item:
    """The item as a plain `str`, `bytes` or `int`."""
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
    raise TypeError(f"an item is text, bytes or an integer, not {type(item).__name__}: {item!r:.80}")


def encode_item(item: Item) -> tuple[bytes, Kind]:
    """The bytes that identify a checked item."""
    if isinstance(item, str):
        return item.encode(), Kind.TEXT
    if isinstance(item, bytes):
        return item, Kind.BYTES
    # Decimal has no limit on digits, where str(int) stops at 4,300.
    return str(item if item.bit_length() < 2000 else Decimal(item)).encode(), Kind.INTEGER


def decode_item(data: bytes, kind: int) -> Item:
    """The inverse of `encode_item`."""
    if kind == Kind.BYTES:
        return data
    return data.decode() if kind == Kind.TEXT else int(Decimal(data.decode()))
