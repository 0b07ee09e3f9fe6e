"""The records of JSON and Avro as columns. Their fields may be nested, and may differ between records."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from types import NoneType

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Cells
from beam_sketches.ingest.columns import Column, as_words, compact, concatenated
from beam_sketches.ingest.fields import field_column, may_have
from beam_sketches.ingest.items import checked_items
from beam_sketches.ingest.layout import Layout, is_group, is_item
from beam_sketches.model.arrays import Rejects, try_cast
from beam_sketches.model.items import item_text

#: So many records become cells together.
RECORDS_AT_ONCE = 65_536
Record = dict[str, object]


def numbered(records: Iterator[object], picker: "FieldPicker", done: int = 0) -> Iterator[Cells]:
    """The records, numbered from `done` + 1."""
    while some := list(islice(records, RECORDS_AT_ONCE)):
        # A file of plain strings or numbers is a list of items.
        whole = [record if isinstance(record, dict) else {"item": record} for record in some]
        yield picker.cells([whole], np.arange(len(whole)) + done + 1, as_json(whole.__getitem__), {})
        done += len(whole)


def as_json(record_at: Callable[[int], object]) -> Callable[[int], str]:
    """Shows the records of a binary file as text."""
    return lambda place: json.dumps(record_at(place), default=str, ensure_ascii=False)


def text_items(values: Column, rejects: Rejects) -> pa.Array:
    """Items as text, as in CSV, since one program writes as a number what another writes as a string."""
    if not isinstance(values, list) and not pa.types.is_floating(values.type):
        return values.cast(pa.string())
    values = values if isinstance(values, list) else values.to_pylist()
    if {*map(type, values)} <= {str, NoneType}:
        return as_words(values, "item", rejects)
    cells = [item if isinstance(item, bytes) else item_text(item) for item in checked_items(values, rejects)]
    binary = pa.array(cells, pa.binary())
    return binary if (text := try_cast(binary, pa.string())) is None else text


class FieldPicker:
    """Picks the wanted fields from a file's records, and remembers which it has met."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._found = layout, set[str]()
        self.names: list[str] = []

    def cells(
        self, parts: Iterable[list[Record]], rows: np.ndarray, text: Callable[[int], str], rejects: Rejects
    ) -> Cells:
        """The cells of some lists of records, end to end. Only one list is held at a time."""
        found: dict[str, list[Column]] = {}
        done = 0
        for records in parts:
            self.names = self.names or list(
                dict.fromkeys(name for one in records[:100] for name in _paths(one))
            )
            keys = set().union(*records)
            for role, name in self._layout.wanted.items():
                if role in found or may_have(keys, name):
                    values, lacking = field_column(records, name, refused := Rejects())
                    rejects |= {done + row: cause for row, cause in refused.items()}
                    if role in found or len(lacking) < len(records):
                        found.setdefault(role, [[None] * done] if done else []).append(compact(values))
            done += len(records)
        columns = {role: concatenated(some) for role, some in found.items()}
        columns |= {role: text_items(column, rejects) for role, column in columns.items() if is_item(role)}
        return replace(self.from_columns(columns, rows, text), rejects=rejects)

    def from_columns(self, columns: dict[str, Column], rows: np.ndarray, text: Callable[[int], str]) -> Cells:
        """A role has a column from the first block in which any record has its field.

        A file that lacks the item or the time is refused now. The rest may well be absent at first.
        """
        self._found |= columns.keys()
        if self.names:
            # A name with commas that no record has is a list of names, which must show before any row does.
            groups = [] if self._layout.parted("group") else filter(is_group, self._layout.named)
            self._layout.require({*self._found, "op", "value", *groups}, self.names)
        absent = {role: pa.nulls(len(rows), pa.string()) for role in self._found | self._layout.required}
        return Cells(absent | columns, rows, text, names=self.names)

    def finish(self) -> None:
        """Refuse the file if no record had a field that the user named."""
        if self.names:
            self._layout.require(self._found, self.names)


def _paths(record: Record, depth: int = 5) -> Iterator[str]:
    for key, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from (f"{key}.{path}" for path in _paths(value, depth - 1))
        else:
            yield key
