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

#: The numbers of digits between a UUID's hyphens.
_UUID_GROUPS = (8, 4, 4, 4, 12)
_UUID_DIGITS = 32
_UUID_BYTES = 16
#: Where the hyphens go among a UUID's digits. The last is first, so that none moves another's place.
_HYPHEN_PLACES = (20, 16, 12, 8)
#: The integers that have as many digits as a UUID, and so could be one without its hyphens.
_LEAST_UUID_INTEGER = 10 ** (_UUID_DIGITS - 1)
_PAST_UUID_INTEGERS = 10**_UUID_DIGITS
#: A longer numeral could be a UUID without its hyphens.
_LONGEST_NUMBER = _UUID_DIGITS - 1
_LAST_ASCII = 127

#: Matches a UUID in small letters, with or without hyphens: bare, in braces or behind "urn:uuid:" or "0x".
_UUID = re.compile(
    r"(?:urn:uuid:|0x|\\x|\{)?" + "-?".join(f"([0-9a-f]{{{digits}}})" for digits in _UUID_GROUPS) + r"\}?"
)
#: Matches "+7", "007", ".50" and "1e3".
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", re.ASCII)
#: Matches "10.0.0.1" and "010.000.000.001".
_IPV4 = re.compile(r"\d{1,3}(\.\d{1,3}){3}", re.ASCII)
#: Matches any normalized address, such as "10.0.0.1", or "fe80::1" up to its "%eth0", and some other text.
_LIKE_ADDRESS = re.compile(r"[\da-f]*[.:][\da-f.:]+(%|$)")
#: Matches a control character that is no white space.
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1b]")
_NOT_PRINTABLE = re.compile(rb"[^ -~]")
#: For each rule, a pattern that matches all the text that it changes. Other rows need no closer look.
_MAY_CHANGE = {
    # A space at either end, two in a row, or any other white space.
    "space": r"^ | $|  |[\t-\r\x1c-\x1f\x{85}]|[^\PZ ]",
    # A control character, a prefix, a brace, or digits with fewer than all four hyphens.
    "uuid": r"[\x00-\x1b]|^(?i:urn:uuid:|0x|\\x|\{)|\}$|^[[:xdigit:]-]{32,35}$",
    # The start of an IPv6 address, or dotted numbers of which one has a leading zero.
    "ip": r"^[[:xdigit:]\[]*:|^(\d+\.)*0\d+(\.\d+)*$",
    # A numeral with a sign, a leading zero, a point or an exponent.
    "number": r"^([-+.0]|\d+[.eE])[-+\d.eE]*$",
}
#: Matches a bare UUID in either case, with all its hyphens or none.
_USUAL_UUID = r"^([[:xdigit:]]{32}|[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12})$"
#: Matches a whole number with zeros before it or after a point: "007" or "7.00".
_USUAL_NUMBER = r"^(0{1,12}[1-9]\d{0,17}|[1-9]\d{0,19}\.0{1,9})$"


def normalized(item: Item, rules: Collection[str]) -> Item:
    """A checked item under the rules. Bytes that are valid UTF-8 are changed as their text would be."""
    if isinstance(item, tuple):
        return tuple(normalized(part, rules) for part in item)  # type: ignore[misc]
    if isinstance(item, int):
        may_be_uuid = "uuid" in rules and _LEAST_UUID_INTEGER <= item < _PAST_UUID_INTEGERS
        return _normalized_text(str(item), rules) if may_be_uuid else item
    data = item if isinstance(item, bytes) else item.encode()
    if "uuid" in rules and len(data) == _UUID_BYTES:
        sign_of_binary = _NOT_PRINTABLE if isinstance(item, bytes) else _CONTROL
        if sign_of_binary.search(data):
            return _normalized_uuid(data.hex())
    with suppress(UnicodeDecodeError):
        text = _normalized_text(data.decode(), rules)
        if text != item and text.encode() != data:
            # The change may have left 16 bytes that are no text, and so a UUID.
            return normalized(text, rules)
    return item


def _normalized_letters(text: str, rules: Collection[str]) -> str:
    """The text under the rules "case" and "unicode" alone."""
    if "case" in rules:
        if "unicode" in rules:
            text = unicodedata.normalize("NFD", text)
        text = text.casefold()
    return unicodedata.normalize("NFC", text) if "unicode" in rules else text


def _normalized_text(text: str, rules: Collection[str]) -> str:
    """The text after each of the rules of --normalize that is named, in their fixed order."""
    text = _normalized_letters(text, rules)
    if "space" in rules:
        text = " ".join(text.split())
    if "uuid" in rules:
        text = _normalized_uuid(text)
    if "ip" in rules:
        text = _normalized_address(text)
    if "number" in rules and len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text):
        numeral = shortest_number(text)
        if len(numeral) <= _LONGEST_NUMBER:
            text = numeral
    return text


def _normalized_uuid(text: str) -> str:
    """A UUID in small letters with its hyphens. Other text stays as it is."""
    found = _UUID.fullmatch(text.lower())
    return "-".join(found.groups()) if found else text


def _normalized_address(text: str) -> str:
    """An IP address at its shortest, and as IPv4 if it stands for such an address. Other text stays."""
    with suppress(ValueError):
        if _IPV4.fullmatch(text):
            # `ipaddress` refuses leading zeros in text.
            octets = bytes(map(int, text.split(".")))
            return str(ipaddress.IPv4Address(octets))
        if ":" in text:
            address = ipaddress.IPv6Address(text.removeprefix("[").removesuffix("]"))
            return str(address.ipv4_mapped or address)
    return text


def rules_for(texts: Collection[str]) -> list[str]:
    """The rules by which any other spelling could become one of these normalized texts."""
    rules = []
    if any(map(_UUID.fullmatch, texts)):
        rules.append("uuid")
    if any(map(_NUMBER.fullmatch, texts)):
        rules.append("number")
    if any(map(_LIKE_ADDRESS.match, texts)):
        rules.append("ip")
    return [*rules, "space", "unicode", "case"]


def normalized_column(column: pa.Array, rules: Collection[str]) -> pa.Array:
    """`normalized` for each row of an `item_column`."""
    if pa.types.is_struct(column.type):
        return composite([normalized_column(part, rules) for part in column.flatten()])
    if arrays.is_binary(column):
        return _normalized_binary_column(column, rules)
    if arrays.is_text(column) and len(column):
        return _normalized_text_column(column, rules)
    return column


def _normalized_binary_column(column: pa.Array, rules: Collection[str]) -> pa.Array:
    """The column becomes one of text if the rules make text of every row."""
    coded = column.dictionary_encode()
    items = [normalized(item, rules) for item in coded.dictionary.to_pylist()]
    all_are_text = all(isinstance(item, str) for item in items)
    arrow_type = pa.large_string() if all_are_text else pa.large_binary()
    return pa.array(items, arrow_type).take(coded.indices)


def _normalized_text_column(column: pa.Array, rules: Collection[str]) -> pa.Array:
    """Arrow's functions change the usual rows. Python redoes only those that a rule may still change."""
    _validity, _offsets, buffer = column.buffers()
    data = np.frombuffer(buffer or b"", np.uint8)
    is_ascii = data.max(initial=0) <= _LAST_ASCII
    changed = pc.ascii_lower(column) if "case" in rules else column
    if not is_ascii and ("case" in rules or "unicode" in rules):
        beyond_ascii = pc.invert(pc.string_is_ascii(column))
        changed = _redo_rows(changed, beyond_ascii, column, partial(_normalized_letters, rules=rules))
    if "uuid" in rules:
        changed = _change_matches(changed, _USUAL_UUID, _normalized_usual_uuids)
    if "number" in rules:
        changed = _change_matches(changed, _USUAL_NUMBER, _normalized_usual_numbers)

    rules_to_check = _MAY_CHANGE.keys() & rules
    has_no_spaces = is_ascii and data.min(initial=_LAST_ASCII) > ord(" ")
    if has_no_spaces:
        rules_to_check.discard("space")
    if rules_to_check:
        doubtful = pc.match_substring_regex(changed, "|".join(_MAY_CHANGE[rule] for rule in rules_to_check))
        changed = _redo_rows(changed, doubtful, column, partial(normalized, rules=rules))
    return changed


def _redo_rows(column: pa.Array, mask: pa.Array, source: pa.Array, change: Callable[[str], Item]) -> pa.Array:
    """The column, with `change` of the source's text in each masked row. It is called once for each text."""
    if not pc.any(mask).as_py():
        return column
    coded = source.filter(mask).dictionary_encode()
    texts = pa.array(list(map(change, coded.dictionary.to_pylist())), column.type)
    return pc.replace_with_mask(column, mask.fill_null(False), texts.take(coded.indices))


def _change_matches(column: pa.Array, pattern: str, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """The column, with `change` applied at once to all the rows that match the pattern."""
    mask = pc.match_substring_regex(column, pattern).fill_null(False)
    if not pc.any(mask).as_py():
        return column
    return pc.replace_with_mask(column, mask, change(column.filter(mask)))


def _normalized_usual_uuids(uuids: pa.Array) -> pa.Array:
    """Matches of `_USUAL_UUID` in small letters with their hyphens."""
    uuids = pc.ascii_lower(uuids)
    lack_hyphens = pc.equal(pc.binary_length(uuids), _UUID_DIGITS)
    if not pc.any(lack_hyphens).as_py():
        return uuids
    hyphenated = uuids
    for place in _HYPHEN_PLACES:
        hyphenated = pc.binary_replace_slice(hyphenated, place, place, "-")
    return pc.if_else(lack_hyphens, hyphenated, uuids)


def _normalized_usual_numbers(numerals: pa.Array) -> pa.Array:
    """Matches of `_USUAL_NUMBER` without their needless zeros and their point."""
    has_point = pc.match_substring(numerals, ".")
    without_decimals = pc.if_else(has_point, pc.ascii_rtrim(numerals, "0"), numerals)
    return pc.ascii_trim(pc.ascii_ltrim(without_decimals, "0"), ".")
