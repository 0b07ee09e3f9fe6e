"""CSV and JSON Lines, in which users' text stays text and numbers keep their digits."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, BinaryIO

import msgspec

from beam_sketches.model.printable import printable

_JSON = json.JSONEncoder(allow_nan=False, check_circular=False)
_JSON_OF_DECIMALS = msgspec.json.Encoder(decimal_format="number")
_NOT_ASCII = re.compile(r"[^ -~]+")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)
#: A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")


def json_line(record: dict[str, Any]) -> str:
    """One line of ASCII. JSON has no infinity, so an interval with no upper end has null there."""
    try:
        return _JSON.encode(record)
    except (TypeError, ValueError):  # a decimal or an infinity, which only msgspec can write
        line = msgspec.json.format(_JSON_OF_DECIMALS.encode(record), indent=0).decode()
        return _NOT_ASCII.sub(lambda letters: _JSON.encode(letters[0]).strip('"'), line)


def _text_cell(text: str) -> str:
    """Text is in quotes, so that a spreadsheet that splits at semicolons finds no formula either."""
    text = printable(text)
    if text.lstrip().startswith(_FORMULA_SIGNS) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"'


def _cell(value: object) -> str:
    if isinstance(value, str):
        return _text_cell(value)
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    if isinstance(value, Decimal):
        return f"{value:f}"
    return str(value).lower()


def write_csv(file: BinaryIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Control characters are spelled out, and a cell that begins like a formula gets a leading apostrophe."""
    header = [name if name.isidentifier() else _text_cell(name) for name in names]
    file.write(",".join(header).encode() + b"\r\n")
    for row in rows:
        file.write(",".join(map(_cell, row)).encode() + b"\r\n")
