"""The records of JSON and Avro as columns. Their fields may be nested, and may differ between records."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from types import NoneType

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells, RowText
from beam_sketches.formats.readers.json_text import fill_fields
from beam_sketches.ingest.columns import Column, as_words, compact, concatenated
from beam_sketches.ingest.fields import field_column, may_have
from beam_sketches.ingest.items import checked_items
from beam_sketches.ingest.layout import Layout, is_item, is_label
from beam_sketches.model.arrays import Rejects, try_cast
from beam_sketches.model.items import item_text

#: So many records become cells together.
RECORDS_AT_ONCE = 65_536
#: A file's list of columns comes from so many first records, down to so many levels below their own fields.
_SAMPLE_RECORDS = 100
_MOST_LEVELS = 5

Record = dict[str, object]


def cells_of_records(
    values: Iterator[object], picker: "FieldPicker", rows_before: int = 0
) -> Iterator[Cells]:
    """The cells of a file's values, numbered from `rows_before` + 1. A value that is no dict is an item."""
    while part := list(islice(values, RECORDS_AT_ONCE)):
        records = [value if isinstance(value, dict) else {"item": value} for value in part]
        numbers = np.arange(len(records)) + rows_before + 1
        yield picker.cells([records], numbers, as_json(records.__getitem__), {})
        rows_before += len(records)


def as_json(record_at: Callable[[int], object]) -> RowText:
    """Makes a function that gives the record at an index as JSON, for files that have no line to show."""
    return lambda index: json.dumps(record_at(index), default=str, ensure_ascii=False)


def text_items(values: Column, rejects: Rejects) -> pa.Array:
    """Items as text, as in CSV, since one program writes as a number what another writes as a string.

    The column is binary if any item is bytes that are not UTF-8.
    """
    if not isinstance(values, list):
        if not pa.types.is_floating(values.type):
            return values.cast(pa.string())
        values = values.to_pylist()
    if set(map(type, values)) <= {str, NoneType}:
        return as_words(values, "item", rejects)
    items = [item if isinstance(item, bytes) else item_text(item) for item in checked_items(values, rejects)]
    binary = pa.array(items, pa.binary())
    text = try_cast(binary, pa.string())
    return binary if text is None else text


def with_text_items(columns: dict[str, Column], rejects: Rejects) -> dict[str, Column]:
    """The columns, with `text_items` applied to each that is the item or a part of it."""
    return {
        role: text_items(column, rejects) if is_item(role) else column for role, column in columns.items()
    }


class FieldPicker:
    """Picks the wanted fields from a file's records, and remembers which it has met."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._found_roles: set[str] = set()
        #: The file's fields, as its first records show them. A nested one has a name like "user.id".
        self.names: list[str] = []

    def cells(
        self, parts: Iterable[list[Record]], rows: np.ndarray, text: RowText, rejects: Rejects
    ) -> Cells:
        """The cells of some lists of records, end to end. Only one list is held at a time."""
        columns = with_text_items(self._pick(parts, rejects), rejects)
        return replace(self.from_columns(columns, rows, text), rejects=rejects)

    def _pick(self, parts: Iterable[list[Record]], rejects: Rejects) -> dict[str, Column]:
        """A column for each role whose field any of the records has."""
        segments: dict[str, list[Column]] = {}
        offset = 0
        for records in parts:
            if not self.names:
                self.names = field_names(records)
            keys = set().union(*records)
            for role, name in self._layout.wanted.items():
                if role not in segments and not may_have(keys, name):
                    continue
                refused: Rejects = {}
                values, rows_without_field = field_column(records, name, refused)
                if "." in name:
                    rows_without_field = fill_fields(values, records, rows_without_field, name, refused)
                rejects.update({offset + row: cause for row, cause in refused.items()})
                if role in segments:
                    segments[role].append(compact(values))
                elif len(rows_without_field) < len(records):
                    earlier_nulls: list[Column] = [[None] * offset] if offset else []
                    segments[role] = [*earlier_nulls, compact(values)]
            offset += len(records)
        return {role: concatenated(columns) for role, columns in segments.items()}

    def from_columns(self, columns: dict[str, Column], rows: np.ndarray, text: RowText) -> Cells:
        """The cells of columns that were picked already.

        A role that is required or was met before, and has no column here, gets one of nulls. A file that
        lacks the item or the time is refused now. Other fields may well be absent at first.
        """
        self._found_roles.update(columns)
        if self.names:
            may_come_later = {"op", "value"}
            # A group named "a,b" that no record has is a list of names, which must show before any row does.
            if not self._layout.parted("group"):
                may_come_later.update(filter(is_label, self._layout.named))
            self._layout.require(self._found_roles | may_come_later, self.names)
        nulls = {role: pa.nulls(len(rows), pa.string()) for role in self._found_roles | self._layout.required}
        return Cells(nulls | columns, rows, text, names=self.names, may_gain_fields=True)

    def finish(self) -> None:
        """Refuse the file if no record had a field that the user named."""
        if self.names:
            self._layout.require(self._found_roles, self.names)


def field_names(records: list[Record]) -> list[str]:
    """The names of the first records' fields, each once, in the order in which they first appear."""
    names = (name for record in records[:_SAMPLE_RECORDS] for name in _dotted_names(record, _MOST_LEVELS))
    return list(dict.fromkeys(names))


def _dotted_names(record: Record, levels: int) -> Iterator[str]:
    """The names of a record's fields, with those of nested records, like "user.id", so many levels down."""
    for key, value in record.items():
        if isinstance(value, dict) and value and levels:
            for inner_name in _dotted_names(value, levels - 1):
                yield f"{key}.{inner_name}"
        else:
            yield key
