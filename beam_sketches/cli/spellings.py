"""The items that a person's text may stand for."""

import re
from collections.abc import Collection
from itertools import islice, product

from beam_sketches.cli.messages import printable
from beam_sketches.model.items import Item, item_text

_HEX = re.compile(r"(?:0x|\\x|urn:uuid:|\{)?((?:[0-9a-f]{2}-?)+)\}?", re.IGNORECASE)
_ESCAPE = re.compile(r"(\\(?:x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5}|[tnr]))")
_MOST_READINGS = 1024


def trimmed(item: Item) -> Item:
    """Without the spaces around its text."""
    if isinstance(item, tuple):
        return tuple(part.strip() if isinstance(part, str) else part for part in item)
    return item.strip() if isinstance(item, str) else item


def binary_readings(item: Item, binary: bool, rules: Collection[str]) -> list[Item]:
    """`as_binary`, where items are `binary`; and where they were, until the rule "uuid" made text of them."""
    return as_binary(item) if binary or ("uuid" in rules and "\\" in item_text(item)) else []


def as_binary(item: Item) -> list[Item]:
    """The binary ids that text stands for: as hex, as a UUID, or as a report prints them."""
    if isinstance(item, tuple):
        readings = product(*([*as_binary(part), part] for part in item))
        return [one for one in islice(readings, _MOST_READINGS) if one != item]  # type: ignore[misc]
    text = "" if isinstance(item, bytes) else str(item)
    found: list[Item] = [bytes.fromhex(hexed[1].replace("-", ""))] if (hexed := _HEX.fullmatch(text)) else []
    # The report puts quotes around an item that begins or ends with a space.
    for shown in dict.fromkeys([text, re.sub(r'^"(.*)"$', r"\1", text)]) if "\\" in text else ():
        pieces = [
            _readings(piece) if place % 2 else [piece.encode()]
            for place, piece in enumerate(_ESCAPE.split(shown))
        ]
        for data in map(b"".join, islice(product(*pieces), _MOST_READINGS)):
            if data != text.encode() and shown in (item_text(data), printable(item_text(data))):
                found.append(data)
    return found


def _readings(escape: str) -> list[bytes]:
    """An escape may be for a byte that is no text, be for a hidden character, or be there as it stands."""
    letter = escape.encode().decode("unicode_escape")
    byte = [letter.encode("latin-1")] if "\x80" <= letter <= "\xff" else []
    hidden = [letter.encode(errors="replace")] if printable(letter) == escape else []
    return byte + hidden + [escape.encode()] * (len(escape) == 2 or not (byte or hidden))
