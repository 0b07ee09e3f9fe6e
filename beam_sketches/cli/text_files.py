"""CSV and JSON Lines, in which users' text stays text and numbers keep their digits."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, BinaryIO

import msgspec

from beam_sketches.cli.messages import printable

_JSON = json.JSONEncoder(allow_nan=False, check_circular=False)
_JSON_OF_DECIMALS = msgspec.json.Encoder(decimal_format="number")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)


def json_line(record: dict[str, Any]) -> str:
    """JSON has no infinity, so an interval with no upper end has null there."""
    try:
        return _JSON.encode(record)
    except (TypeError, ValueError):
        line = msgspec.json.format(_JSON_OF_DECIMALS.encode(record), indent=0).decode()
        return re.sub(r"[^ -~]+", lambda found: _JSON.encode(found[0])[1:-1], line)


def _cell(value: object) -> str:
    """Text is in quotes, so that a spreadsheet that splits at semicolons finds no formula either."""
    if isinstance(value, str):
        text = printable(value)
        formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _NEGATIVE_NUMBER.fullmatch(text)
        return '"' + "'" * formula + text.replace('"', '""') + '"'
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    return f"{value:f}" if isinstance(value, Decimal) else str(value).lower()


def write_csv(file: BinaryIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Control characters are spelled out, and a cell that begins like a formula gets a leading apostrophe."""
    file.write(",".join(name if name.isidentifier() else _cell(name) for name in names).encode() + b"\r\n")
    for row in rows:
        file.write(",".join(map(_cell, row)).encode() + b"\r\n")
