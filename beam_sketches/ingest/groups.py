"""A group is text. Values that are equal get the same text, however a file stores them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import timezone
from decimal import Decimal
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil.parser import isoparse

from beam_sketches.ingest.columns import Column, as_words
from beam_sketches.ingest.conditions import Condition
from beam_sketches.ingest.layout import parts_of
from beam_sketches.model.arrays import (
    Rejects,
    as_array,
    flags,
    is_binary,
    is_text,
    numbers_of,
    plain,
    text_of,
)
from beam_sketches.model.items import csv_cell, csv_cells

#: Matches a number as Python or Arrow prints it: "-1.50" or "1e+20".
_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d\d?)?", re.ASCII)
#: Matches a time of day, with or without a date and a zone: "2024-03-01T09:30:00.500+01:00".
_MOMENT = re.compile(
    r"(?:(?P<day>\d{4}-\d\d-\d\d)[ T])?(?P<clock>\d\d:\d\d:\d\d)(?P<fraction>\.\d+)?"
    r"(?P<zone>Z|[-+]\d\d:?\d\d)?",
    re.ASCII,
)
#: Matches a text that `csv_cell` puts in quotes.
_NEEDS_QUOTES = r'[,"\r\n]'
#: What makes a numeral in each of Arrow's units of time into one in seconds.
_EXPONENT_OF_UNIT = {"s": "e-0", "ms": "e-3", "us": "e-6", "ns": "e-9"}


def shortest_number(numeral: str) -> str:
    """A numeral with no exponent, and no zero or sign that it can do without."""
    digits = format(Decimal(numeral), "f")
    if "." in digits:
        digits = digits.rstrip("0").rstrip(".")
    return "0" if digits == "-0" else digits


def canonical(text: str) -> str:
    """A number or a time at its shortest: 1.5 for 1.50, UTC with no offset, and a date for its midnight."""
    if _NUMBER.fullmatch(text):
        return shortest_number(text)
    moment = _MOMENT.fullmatch(text)
    if not moment:
        return text
    day, clock, fraction, zone = moment.groups("")
    to_the_second = f"{day} {clock}".lstrip()
    if day and zone:
        with suppress(ValueError, OverflowError):
            in_utc = isoparse(to_the_second + zone).astimezone(timezone.utc)
            to_the_second = str(in_utc.replace(tzinfo=None))
    fraction = fraction.rstrip("0").rstrip(".")
    return (to_the_second + fraction).removesuffix(" 00:00:00")


def earlier_spellings(groups: Iterable[str]) -> tuple[tuple[str, str], ...]:
    """The saved groups that an earlier release spelled otherwise, as (canonical text, saved text) pairs.

    One such pair is ("1.5", "1.50").
    """
    saved = set(groups)
    return tuple((canonical(group), group) for group in sorted(saved) if canonical(group) not in saved)


def read_groups(
    columns: Mapping[str, Column], spellings: Mapping[str, str], rejects: Rejects
) -> pa.DictionaryArray | None:
    """Each row's group, or None if no group was asked for. That of several columns is a row of CSV.

    `spellings` has the `earlier_spellings` of the groups that the run continues. Text is made only for the
    different groups, though the result's dictionary may have a text twice.
    """
    parts = [_coded_texts(column, spellings, rejects) for column in parts_of(columns, "group")]
    return _as_rows(parts) if parts else None


def joined_groups(columns: Sequence[pa.Array]) -> pa.DictionaryArray:
    """The inverse of `columns_of`."""
    return _as_rows([column.cast(pa.string()).dictionary_encode() for column in columns])


def texts_for(condition: Condition, is_typed: bool) -> set[str]:
    """The texts that a condition's values have as groups. In a column of numbers, 007 is 7."""
    if is_typed:
        return {*condition.values, *map(canonical, condition.values)}
    return set(condition.values)


def meeting(condition: Condition, texts: pa.Array, is_typed: bool) -> np.ndarray:
    """Which of a column's groups meet a condition."""
    texts = plain(texts)
    is_listed = flags(pc.is_in(texts, text_of(texts_for(condition, is_typed)).cast(texts.type)))
    return is_listed != condition.is_negated


def rows_meeting(
    conditions: Sequence[Condition], columns: Mapping[str, Column], is_forget: np.ndarray
) -> np.ndarray:
    """Which rows meet all the conditions. A forget meets one if its cell is empty."""
    meets_all = np.ones(len(is_forget), bool)
    for condition, column in zip(conditions, parts_of(columns, "where"), strict=True):
        coded = _coded_texts(column, {}, {})
        if isinstance(column, list):
            is_typed = not all(isinstance(cell, str | None) for cell in column)
        else:
            is_typed = not is_text(plain(column))
        rows = numbers_of(coded.indices)
        is_empty = flags(pc.equal(coded.dictionary, ""))[rows]
        meets_all &= meeting(condition, coded.dictionary, is_typed)[rows] | (is_forget & is_empty)
    return meets_all


def _as_rows(parts: Sequence[pa.DictionaryArray]) -> pa.DictionaryArray:
    if len(parts) == 1:
        return parts[0]
    return reduce(_joined, map(_as_csv_cells, parts))


def _joined(first: pa.DictionaryArray, second: pa.DictionaryArray) -> pa.DictionaryArray:
    """Each row's two texts, with a comma between them."""
    width = max(len(second.dictionary), 1)
    pairs = numbers_of(first.indices).astype(np.int64) * width + numbers_of(second.indices)
    coded = as_array(pairs).dictionary_encode()
    firsts, seconds = np.divmod(numbers_of(coded.dictionary), width)
    texts = pc.binary_join_element_wise(first.dictionary.take(firsts), second.dictionary.take(seconds), ",")
    return pa.DictionaryArray.from_arrays(coded.indices, texts, safe=False)


def columns_of(groups: pa.Array, columns: int) -> list[pa.Array]:
    """`cells_of` each group, as so many columns."""
    if columns <= 1:
        return [groups] * columns
    if pc.any(pc.match_substring(groups, '"')).as_py():
        rows = pa.array(map(csv_cells, groups.to_pylist()), pa.list_(pa.string()))
    else:
        rows = pc.split_pattern(groups, ",")
    if pc.any(pc.not_equal(pc.list_value_length(rows), columns)).as_py():
        raise ValueError(f"a group does not have the {columns} columns of the others")
    return [pc.list_element(rows, place) for place in range(columns)]


def cells_of(group: str, columns: int) -> tuple[str, ...]:
    """The text of each of a group's columns."""
    return csv_cells(group) if columns > 1 else (group,)


def group_key(group: str, columns: int) -> str | tuple[str, ...]:
    """A group as Python gets it: its text, or that of each of its columns."""
    cells = cells_of(group, columns)
    return cells if columns > 1 else cells[0]


def _as_csv_cells(coded: pa.DictionaryArray) -> pa.DictionaryArray:
    if not pc.any(pc.match_substring_regex(coded.dictionary, _NEEDS_QUOTES)).as_py():
        return coded
    cells = pa.array(map(csv_cell, coded.dictionary.to_pylist()), pa.string())
    return pa.DictionaryArray.from_arrays(coded.indices, cells, safe=False)


def _coded_texts(column: Column, spellings: Mapping[str, str], rejects: Rejects) -> pa.DictionaryArray:
    """`_group_texts`, dictionary-encoded. Whole numbers are encoded first, since they are the faster."""
    if not isinstance(column, list) and pa.types.is_integer(column.type):
        coded = plain(column).dictionary_encode(null_encoding="encode")
        texts = _group_texts(coded.dictionary, spellings, rejects)
        return pa.DictionaryArray.from_arrays(coded.indices, texts, safe=False)
    return _group_texts(column, spellings, rejects).dictionary_encode()


def _group_texts(column: Column, spellings: Mapping[str, str], rejects: Rejects) -> pa.Array:
    """One column of a group as text.

    Text and bytes stay as they are written, and null is the empty group. Other values get their `canonical`
    text, or the earlier spelling of that.
    """

    def spelled(text: str) -> str:
        shortest = canonical(text)
        return spellings.get(shortest, shortest)

    if isinstance(column, list):
        texts = as_words(column, "group", rejects).fill_null("")
        if set(map(type, column)) == {str}:
            return texts
        pairs = zip(column, texts.to_pylist(), strict=True)
        respelled = [text if isinstance(value, str | bytes) else spelled(text) for value, text in pairs]
        return pa.array(respelled, pa.string())

    column = plain(column)
    if is_text(column) or is_binary(column) or (pa.types.is_integer(column.type) and not spellings):
        return as_words(column, "group", rejects).fill_null("")
    if pa.types.is_timestamp(column.type):
        # Without its zone, a timestamp is printed in UTC.
        column = column.view(pa.timestamp(column.type.unit))
    elif pa.types.is_duration(column.type):
        numerals = column.view(pa.int64()).cast(pa.string())
        column = pc.binary_join_element_wise(numerals, _EXPONENT_OF_UNIT[column.type.unit], "")
    coded = as_words(column, "group", rejects).fill_null("").dictionary_encode()
    return pa.array(map(spelled, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
