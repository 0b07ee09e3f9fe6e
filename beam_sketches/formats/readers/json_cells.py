"""Finding a table's wanted columns, of which some may be fields of JSON in its cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.json_text import fill_fields, holds_object, parsed
from beam_sketches.formats.readers.nested import field_names, text_items
from beam_sketches.ingest.columns import Column, as_list, compact
from beam_sketches.ingest.fields import first_key
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.model.arrays import Rejects, plain


class _Field(NamedTuple):
    """The column "properties" and the name "user_id", for "properties.user_id"."""

    column: str
    name: str


class JsonCells:
    """Locates each role's column among `names`, and takes fields out of those that hold JSON.

    `is_text` says whether the column of a name could hold any.
    """

    def __init__(self, layout: Layout, names: Sequence[str], is_text: Callable[[str], bool]) -> None:
        self._layout = layout
        self._names = list(names)
        self._fields: dict[str, _Field] = {}
        may_be_list = layout.may_be_lines and len(names) == 1
        for role, wanted in layout.wanted.items():
            if "." not in wanted or layout.parted(role) or may_be_list:
                continue
            column, name = first_key(tuple(names), wanted)
            if column is not None and name is not None and is_text(column):
                self._fields[role] = _Field(column, name)
        #: The roles whose fields no row has had yet.
        self.unseen = set(self._fields)
        #: The names of the fields that the first objects have, like "properties.user_id".
        self._inner_names: list[str] = []
        self._has_rows = False
        #: The index of each role's column.
        self.places = replace(layout, supplied=layout.supplied | self.unseen).locate(names)
        for role, field in self._fields.items():
            self.places[role] = self._names.index(field.column)

    def opened(self, cells: Cells) -> Cells:
        """The cells, with the wanted field in place of each column of JSON."""
        if not self._fields or not len(cells.rows):
            return cells
        columns = dict(cells.columns)
        rejects = dict(cells.rejects)
        records_by_column: dict[str, list[object]] = {}
        for role, field in self._fields.items():
            if field.column not in records_by_column:
                records_by_column[field.column] = self._records(columns[role], field.column, rejects)
            columns[role] = self._column(role, records_by_column[field.column], rejects)
        self._has_rows = True
        for role in self.unseen & self._layout.optional:
            del columns[role]
        decimal = "." if "value" in self._fields else cells.decimal
        return replace(cells, columns=columns, rejects=rejects, decimal=decimal, may_gain_fields=True)

    def finish(self) -> None:
        """Refuse the file if no row had a field that the user named."""
        if self._has_rows:
            self._require_all_but(self.unseen)

    def _require_all_but(self, missing: set[str]) -> None:
        self._layout.require(set(self.places) - missing, [*self._names, *self._inner_names])

    def _records(self, column: Column, name: str, rejects: Rejects) -> list[object]:
        """The value of each cell. A column whose first cells hold other text has no fields at all."""
        texts = as_list(column if isinstance(column, list) else plain(column))
        records: list[object] = [None] * len(texts)
        faults: Rejects = {}
        for row, text in enumerate(texts):
            try:
                records[row] = parsed(text, name) if isinstance(text, str) and text.strip() else None
            except ValueError as error:
                faults[row] = error.with_traceback(None)
        if not self._has_rows:
            if faults and not any(map(holds_object, texts)):
                self._require_all_but({role for role, field in self._fields.items() if field.column == name})
            self._inner_names += field_names([{name: record} for record in records if _is_filled(record)])
        for row, fault in faults.items():
            rejects.setdefault(row, fault)
        return records

    def _column(self, role: str, records: list[object], rejects: Rejects) -> Column:
        name = self._fields[role].name
        values: list[object] = [None] * len(records)
        lacking = fill_fields(values, records, range(len(records)), name, rejects)
        if len(lacking) < len(records):
            self.unseen.discard(role)
        if not is_item(role):
            return compact(values)
        if role in self.unseen and self._inner_names and not self._layout.skip_empty:
            self._require_all_but({role})  # which says more than that the first row has no item
        return text_items(compact(values), rejects)


def _is_filled(record: object) -> bool:
    return isinstance(record, dict) and bool(record)
