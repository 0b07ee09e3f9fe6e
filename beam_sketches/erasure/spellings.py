"""The items that a person's text may stand for."""

import re
from collections.abc import Collection, Iterator
from itertools import islice, product

from beam_sketches.erasure.forms import ItemForm
from beam_sketches.model.items import MOST_PARTS, Item, csv_cells, is_binary_id, item_text
from beam_sketches.model.printable import printable

#: Such as 0xff00, \xff00, or a UUID in any of its forms.
_HEX = re.compile(r"(?:0x|\\x|urn:uuid:|\{)?(?P<digits>(?:[0-9a-f]{2}-?)+)\}?", re.IGNORECASE)
#: Such as \xff, \u200b or \n.
_ESCAPE = re.compile(r"(\\(?:x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5}|[tnr]))")
_SHORT_ESCAPES = (r"\t", r"\n", r"\r")
_QUOTED = re.compile(r'^"(.*)"$')
_MOST_READINGS = 1024


def trimmed(item: Item) -> Item:
    """The item without the spaces around its text."""
    if isinstance(item, tuple):
        return tuple(part.strip() if isinstance(part, str) else part for part in item)
    return item.strip() if isinstance(item, str) else item


def other_spellings(item: Item, form: ItemForm, rules: Collection[str]) -> list[Item]:
    """The items that a request stands for besides itself, among items of this form.

    Those are: itself without the spaces around it; the composite item that a report prints as its text; and
    the binary ids that any of those spell.
    """
    typed = [trimmed(item)]
    if form.parts != 1 and isinstance(item, str) and "," in item:
        cells = csv_cells(item)
        if len(cells) <= MOST_PARTS:
            typed += [cells, trimmed(csv_cells(item.strip()))]
    binary = [reading for spelling in typed for reading in binary_readings(spelling, form, rules)]
    return [spelling for spelling in (*typed, *binary) if spelling != item]


def binary_readings(item: Item, form: ItemForm, rules: Collection[str]) -> list[Item]:
    """What `as_binary` gives, if the items are binary ids; or were, until the rule "uuid" made them text.

    Where that cannot be told, bytes that are text are left out: 3132 must not erase the user 12.
    """
    if form.is_binary or ("uuid" in rules and "\\" in item_text(item)):
        return as_binary(item)
    if form.is_binary is None and not isinstance(item, int):
        return list(filter(is_binary_id, as_binary(item)))
    return []


def as_binary(item: Item) -> list[Item]:
    """The binary ids that text stands for: as hex, as a UUID, or as a report prints them."""
    if isinstance(item, tuple):
        readings_of_parts = [[*as_binary(part), part] for part in item]
        readings = islice(product(*readings_of_parts), _MOST_READINGS)
        return [reading for reading in readings if reading != item]  # type: ignore[misc]
    if isinstance(item, bytes):
        return []
    text = str(item)
    found: list[Item] = []
    if as_hex := _HEX.fullmatch(text):
        found.append(bytes.fromhex(as_hex["digits"].replace("-", "")))
    if "\\" in text:
        # A report puts quotes around an item that begins or ends with a space.
        for printed in dict.fromkeys([text, _QUOTED.sub(r"\1", text)]):
            found += [data for data in _printed_as(printed) if data != text.encode()]
    return found


def _printed_as(printed: str) -> Iterator[bytes]:
    """All the bytes that a report would print as this text, which has escapes in it."""
    choices = []
    for place, piece in enumerate(_ESCAPE.split(printed)):
        is_escape = place % 2 == 1
        choices.append(_meanings(piece) if is_escape else [piece.encode()])
    for pieces in islice(product(*choices), _MOST_READINGS):
        data = b"".join(pieces)
        if printed in (item_text(data), printable(item_text(data))):
            yield data


def _meanings(escape: str) -> list[bytes]:
    """An escape may be for a byte that is no text, be for a hidden character, or be there as it stands."""
    letter = escape.encode().decode("unicode_escape")
    meanings = []
    if "\x80" <= letter <= "\xff":
        meanings.append(letter.encode("latin-1"))
    if printable(letter) == escape:
        meanings.append(letter.encode(errors="replace"))
    if escape in _SHORT_ESCAPES or not meanings:
        meanings.append(escape.encode())
    return meanings
