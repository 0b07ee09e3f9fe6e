"""A group is text. Values that are equal get the same text, however a file stores them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import timezone
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
from dateutil.parser import isoparse

from beam_sketches.ingest.columns import Column, as_words
from beam_sketches.ingest.layout import UNITS, parts_of
from beam_sketches.model.arrays import Rejects, is_binary, is_text, plain
from beam_sketches.model.items import csv_cell, csv_cells

_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d\d?)?", re.ASCII)
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d[ T])?(\d\d:\d\d:\d\d)(\.\d+)?(Z|[-+]\d\d:?\d\d)?", re.ASCII)


def shortest_number(numeral: str) -> str:
    """A numeral with no exponent, and no zero or sign that it can do without."""
    digits = format(Decimal(numeral), "f")
    digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "0" if digits == "-0" else digits


def canonical(text: str) -> str:
    """A number or a time at its shortest: 1.5 for 1.50, UTC with no offset, and a date for its midnight."""
    if _NUMBER.fullmatch(text):
        return shortest_number(text)
    if not (moment := _MOMENT.fullmatch(text)):
        return text
    day, clock, fraction, zone = moment.groups("")
    seconds = f"{day[:10]} {clock}".lstrip()
    if day and zone:
        with suppress(ValueError, OverflowError):
            seconds = str(isoparse(seconds + zone).astimezone(timezone.utc).replace(tzinfo=None))
    return (seconds + fraction.rstrip("0").rstrip(".")).removesuffix(" 00:00:00")


def earlier_spellings(groups: Iterable[str]) -> tuple[tuple[str, str], ...]:
    """Each saved group that an earlier release spelled otherwise, such as 1.50, after its canonical text."""
    saved = set(groups)
    return tuple((canonical(group), group) for group in sorted(saved) if canonical(group) not in saved)


def read_groups(
    columns: Mapping[str, Column], spellings: Mapping[str, str], rejects: Rejects
) -> pa.Array | None:
    """Each row's group, if any was asked for. That of several columns is a row of CSV."""
    parts = [_part(column, spellings, rejects) for column in parts_of(columns, "group")]
    if len(parts) < 2:
        return parts[0] if parts else None
    coded = [part.dictionary_encode() for part in parts]
    cells = [
        pa.array(map(csv_cell, one.dictionary.to_pylist()), pa.string()).take(one.indices) for one in coded
    ]
    return pc.binary_join_element_wise(*cells, ",")


def group_key(group: str, columns: int) -> str | tuple[str, ...]:
    """A group as Python gets it: its text, or that of each of its columns."""
    return csv_cells(group) if columns > 1 else group


def _part(column: Column, spellings: Mapping[str, str], rejects: Rejects) -> pa.Array:
    """Text stays as it is written, and null is the empty group."""

    def spelled(text: str) -> str:
        return spellings.get(text := canonical(text), text)

    if isinstance(column, list):
        texts = as_words(column, "group", rejects).fill_null("")
        if set(map(type, column)) == {str}:
            return texts
        pairs = zip(column, texts.to_pylist(), strict=True)
        return pa.array(
            [text if isinstance(one, str | bytes) else spelled(text) for one, text in pairs], pa.string()
        )
    column = plain(column)
    if pa.types.is_timestamp(column.type):
        column = column.view(pa.timestamp(column.type.unit))
    if pa.types.is_duration(column.type):
        seconds = column.view(pa.int64()).cast(pa.string())
        column = pc.binary_join_element_wise(seconds, f"e-{len(str(UNITS[column.type.unit])) - 1}", "")
    elif is_text(column) or is_binary(column) or (pa.types.is_integer(column.type) and not spellings):
        return as_words(column, "group", rejects).fill_null("")
    coded = as_words(column, "group", rejects).fill_null("").dictionary_encode()
    return pa.array(map(spelled, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
