"""The rules of --normalize, which give the different spellings of an item one spelling.

`normalized` says what they mean. Applied twice, they give what they gave once.
"""

import ipaddress
import re
import unicodedata
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.groups import shortest_number
from beam_sketches.model import arrays
from beam_sketches.model.export import composite
from beam_sketches.model.items import Item

_UUID = re.compile(
    r"(?:urn:uuid:|0x|\\x|\{)?" + "-?".join(f"([0-9a-f]{{{n}}})" for n in (8, 4, 4, 4, 12)) + r"\}?"
)
_UUID_BYTES = 16
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", re.ASCII)
#: A longer numeral could be a UUID without its hyphens.
_LONGEST_NUMBER = 31
_IPV4 = re.compile(r"\d{1,3}(\.\d{1,3}){3}", re.ASCII)
_CONTROL, _NOT_PRINTABLE = re.compile(rb"[\x00-\x08\x0e-\x1b]"), re.compile(rb"[^ -~]")
#: Matches all the text that a rule changes, so that other rows need no closer look.
_MAY_CHANGE = {
    "space": r"^ | $|  |[\t-\r\x1c-\x1f\x{85}]|[^\PZ ]",
    "uuid": r"[\x00-\x1b]|^(?i:urn:uuid:|0x|\\x|\{)|\}$|^[[:xdigit:]-]{32,35}$",
    "ip": r"^[[:xdigit:]\[]*:|^(\d+\.)*0\d+(\.\d+)*$",
    "number": r"^([-+.0]|\d+[.eE])[-+\d.eE]*$",
}
_USUAL_UUID = r"^([[:xdigit:]]{32}|[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12})$"
_USUAL_NUMBER = r"^(0{1,12}[1-9]\d{0,17}|[1-9]\d{0,19}\.0{1,9})$"


def normalized(item: Item, rules: Collection[str]) -> Item:
    """A checked item under the rules. Bytes that are valid UTF-8 are changed as their text would be."""
    if isinstance(item, tuple):
        return tuple(normalized(part, rules) for part in item)  # type: ignore[misc]
    if isinstance(item, int):
        return _text(str(item), rules) if "uuid" in rules and 10**31 <= item < 10**32 else item
    data, binary = (item, _NOT_PRINTABLE) if isinstance(item, bytes) else (item.encode(), _CONTROL)
    if "uuid" in rules and len(data) == _UUID_BYTES and binary.search(data):
        return _uuid(data.hex())
    with suppress(UnicodeDecodeError):
        text = _text(data.decode(), rules)
        if text != item and text.encode() != data:  # which may have left 16 bytes that are no text
            return normalized(text, rules)
    return item


def _letters(text: str, rules: Collection[str]) -> str:
    if "case" in rules:
        text = (unicodedata.normalize("NFD", text) if "unicode" in rules else text).casefold()
    return unicodedata.normalize("NFC", text) if "unicode" in rules else text


def _text(text: str, rules: Collection[str]) -> str:
    text = _letters(text, rules)
    if "space" in rules:
        text = " ".join(text.split())
    if "uuid" in rules:
        text = _uuid(text)
    if "ip" in rules:
        text = _address(text)
    if "number" in rules and len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text):
        text = short if len(short := shortest_number(text)) <= _LONGEST_NUMBER else text
    return text


def _uuid(text: str) -> str:
    return "-".join(found.groups()) if (found := _UUID.fullmatch(text.lower())) else text


def _address(text: str) -> str:
    with suppress(ValueError):
        if _IPV4.fullmatch(text):
            return str(ipaddress.IPv4Address(bytes(map(int, text.split(".")))))
        if ":" in text:
            address = ipaddress.IPv6Address(text.removeprefix("[").removesuffix("]"))
            return str(address.ipv4_mapped or address)
    return text


def rules_for(texts: Collection[str]) -> list[str]:
    """The rules by which any other spelling could become one of these normalized texts."""
    tests = {
        "uuid": _UUID.fullmatch,
        "number": _NUMBER.fullmatch,
        "ip": re.compile(r"[\da-f]*[.:][\da-f.:]+(%|$)").match,
    }
    return [rule for rule, test in tests.items() if any(map(test, texts))] + ["space", "unicode", "case"]


def normalized_column(column: pa.Array, rules: Collection[str]) -> pa.Array:
    """`normalized` for each row of an `item_column`. Arrow's functions do the usual rows."""
    if pa.types.is_struct(column.type):
        return composite([normalized_column(part, rules) for part in column.flatten()])
    if arrays.is_binary(column):
        coded = column.dictionary_encode()
        items = [normalized(item, rules) for item in coded.dictionary.to_pylist()]
        kind = pa.large_string() if all(isinstance(item, str) for item in items) else pa.large_binary()
        return pa.array(items, kind).take(coded.indices)
    if not arrays.is_text(column) or not len(column):
        return column
    data = np.frombuffer(column.buffers()[2] or b"", np.uint8)
    is_ascii, changed = data.max(initial=0) < 128, pc.ascii_lower(column) if "case" in rules else column
    if not is_ascii and {"case", "unicode"}.intersection(rules):
        changed = _with_rows(
            changed, pc.invert(pc.string_is_ascii(column)), column, partial(_letters, rules=rules)
        )
    if "uuid" in rules:
        changed = _where(changed, _USUAL_UUID, _usual_uuids)
    if "number" in rules:
        changed = _where(changed, _USUAL_NUMBER, _usual_numbers)
    blanks = not is_ascii or data.min(initial=127) <= ord(" ")
    if patterns := [_MAY_CHANGE[rule] for rule in _MAY_CHANGE.keys() & rules if rule != "space" or blanks]:
        doubtful = pc.match_substring_regex(changed, "|".join(patterns))
        changed = _with_rows(changed, doubtful, column, partial(normalized, rules=rules))
    return changed


def _with_rows(column: pa.Array, mask: pa.Array, source: pa.Array, change: Callable[[str], Item]) -> pa.Array:
    """The column, with the masked rows made anew from the source's. Each different text is changed once."""
    if not pc.any(mask).as_py():
        return column
    coded = source.filter(mask).dictionary_encode()
    texts = pa.array([*map(change, coded.dictionary.to_pylist())], column.type)
    return pc.replace_with_mask(column, mask.fill_null(False), texts.take(coded.indices))


def _where(column: pa.Array, pattern: str, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    mask = pc.match_substring_regex(column, pattern).fill_null(False)
    return pc.replace_with_mask(column, mask, change(column.filter(mask))) if pc.any(mask).as_py() else column


def _usual_uuids(ids: pa.Array) -> pa.Array:
    ids = parted = pc.ascii_lower(ids)
    bare = pc.equal(pc.binary_length(ids), 32)
    for place in (20, 16, 12, 8) if pc.any(bare).as_py() else ():
        parted = pc.binary_replace_slice(parted, place, place, "-")
    return pc.if_else(bare, parted, ids)


def _usual_numbers(numerals: pa.Array) -> pa.Array:
    whole = pc.if_else(pc.match_substring(numerals, "."), pc.ascii_rtrim(numerals, "0"), numerals)
    return pc.ascii_trim(pc.ascii_ltrim(whole, "0"), ".")
