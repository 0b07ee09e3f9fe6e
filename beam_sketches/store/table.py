"""Sketches in one Parquet file: the group's columns, `start`, `end`, and a binary column for each sketch.

The footer has the format's version, the `Description`, and an id that no other file has.
"""

import re
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_sketches.formats.group_types import TEXT, type_of, typed_columns
from beam_sketches.ingest.groups import read_groups
from beam_sketches.model import arrays
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.release import RELEASE
from beam_sketches.model.runs import bounds_of
from beam_sketches.sketches.many.sets import side_by_side, stored_sizes
from beam_sketches.sketches.stored import FAMILY_BYTES, FormatError, family_of
from beam_sketches.store.checks import RELEASE_KEY, require_version
from beam_sketches.store.description import SEEN_CHANGES_KEY, Description
from beam_sketches.store.records import set_sizes, sketches_of, with_sketches
from beam_sketches.store.scopes import column_of, table_of_columns
from beam_sketches.store.selection import ScopeFilter

VERSION = 1
MAGIC = b"PAR1"
VERSION_KEY = b"beam_sketches.store"
_DESCRIPTION_KEY = b"beam_sketches.description"
_ID_KEY = b"beam_sketches.id"
#: A row group is the least that a question about one group has to read.
_ROW_GROUP_BYTES = 1 << 20
_ROW_GROUP_ROWS = 1024
_MOST_RECORDS_AT_ONCE = 4096
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,19}")
_BOUNDS = ("start", "end")
#: The places where the words of "HeavyHitters" meet.
_BEFORE_INNER_CAPITAL = re.compile(r"(?<=.)(?=[A-Z])")


def columns_for(sketches: Sequence[bytes]) -> tuple[str, ...]:
    """The names of a record's sketch columns, such as `heavy_hitters`. A second of a family gets `_2`."""
    _, family_end = FAMILY_BYTES
    return _columns_by_family(tuple(data[:family_end] for data in sketches))


@lru_cache(maxsize=64)
def _columns_by_family(beginnings: tuple[bytes, ...]) -> tuple[str, ...]:
    seen: Counter[str] = Counter()
    columns = []
    for data in beginnings:
        name = _BEFORE_INNER_CAPITAL.sub("_", family_of(data)).lower()
        seen[name] += 1
        columns.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return tuple(columns)


def require_one_set_of_columns(sets: Collection[tuple[str, ...]]) -> None:
    """Refuse records whose `columns_for` differ."""
    if len(sets) > 1:
        shown = " and ".join(f"({', '.join(columns)})" for columns in sorted(sets))
        raise ValueError(f"a table has the same sketches in each row, but these rows have {shown}")


def _require_columns(records: pa.Table, columns: Sequence[str]) -> None:
    """Refuse records whose `columns_for` are not these. One of each kind stands for the rest."""
    stored = sketches_of(records)
    to_look_at = set(np.flatnonzero(set_sizes(records) != len(columns))[:1].tolist())
    if not to_look_at:
        for place in range(len(columns)):
            kinds = pc.binary_slice(pc.list_element(stored, place), *FAMILY_BYTES).dictionary_encode()
            _, first_of_each = np.unique(arrays.numbers_of(kinds.indices), return_index=True)
            to_look_at.update(first_of_each.tolist())
    for row in sorted(to_look_at):
        require_one_set_of_columns({tuple(columns), columns_for(stored[row].as_py())})


def schema_for(description: Description, sketch_columns: Sequence[str]) -> pa.Schema:
    """The schema of a table whose sketch columns have these names."""
    time_type = pa.timestamp("us", description.counting.time_zone or "UTC")
    fields = dict.fromkeys(_BOUNDS, time_type) | dict.fromkeys(sketch_columns, pa.binary())
    return pa.schema(description.group_fields(fields) | fields)


def binary_columns(schema: pa.Schema) -> list[str]:
    """The names of the columns that can hold sketches."""
    return [field.name for field in schema if arrays.is_binary(pa.nulls(0, field.type))]


def write_table(
    file: BinaryIO,
    batches: Iterable[pa.Table],
    description: Description,
    sketch_columns: Sequence[str],
    file_id: str = "",
    more: Mapping[bytes, str] | None = None,
) -> None:
    """Write tables of `RECORDS` that all have these sketch columns.

    With no `file_id`, a new one is drawn. `more` has further entries for the footer.
    """
    footer = {
        VERSION_KEY: str(VERSION),
        _DESCRIPTION_KEY: description.to_text(),
        _ID_KEY: file_id or uuid.uuid4().hex,
        RELEASE_KEY.encode(): RELEASE,
        **(more or {}),
    }
    schema = schema_for(description, sketch_columns).with_metadata(footer)
    # Statistics of the sketches would copy parts of them into the footer.
    with_statistics = [name for name in schema.names if name not in sketch_columns]
    with pq.ParquetWriter(
        file, schema, write_statistics=with_statistics, use_dictionary=False, write_page_checksum=True
    ) as writer:
        for records in batches:
            _require_columns(records, sketch_columns)
            rows = _as_stored(records, description.group_types, schema)
            for first, count in _row_groups(records):
                writer.write_table(rows.slice(first, count))


def _row_groups(records: pa.Table) -> Iterator[tuple[int, int]]:
    """The first row of each row group, and how many rows it has at most."""
    byte_bounds = bounds_of(stored_sizes(sketches_of(records)))
    first = 0
    while first < len(records):
        until_full = int(byte_bounds.searchsorted(byte_bounds[first] + _ROW_GROUP_BYTES)) - first
        rows = min(until_full, _ROW_GROUP_ROWS)
        yield first, rows
        first += rows


def _as_stored(records: pa.Table, group_types: Sequence[str], schema: pa.Schema) -> pa.Table:
    """The records with the file's columns."""
    columns = typed_columns(arrays.single(records["group"]), group_types)
    for name in _BOUNDS:
        micros = column_of(records, name)
        columns.append(pa.array(micros, mask=micros == NO_TIME))
    stored = sketches_of(records)
    columns += [pc.list_element(stored, place) for place in range(len(schema) - len(columns))]
    return pa.table(
        [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)], schema=schema
    )


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "filename", None):  # the file could not be reached, which says nothing of its bytes
            raise
        raise FormatError(f"the file is damaged or cut short ({str(error).strip():.200})") from error


class SketchTable:
    """An open file. One that SQL made from ours has lost our footer, and is known by its columns."""

    def __init__(self, file: BinaryIO) -> None:
        with _reporting_damage():
            self._parquet = pq.ParquetFile(file, page_checksum_verification=True)
            self.schema = self._parquet.schema_arrow
        footer = self.schema.metadata or {}
        self.id = footer.get(_ID_KEY, b"").decode()
        self.has_our_footer = VERSION_KEY in footer
        self.sketch_columns = binary_columns(self.schema)
        self._bound_columns = [name for name in _BOUNDS if name in self.schema.names]
        self._group_columns = [
            name for name in self.schema.names if name not in (*self.sketch_columns, *_BOUNDS)
        ]
        if self.has_our_footer:
            seen_changes = footer.get(SEEN_CHANGES_KEY.encode(), b"")
            self.description = _description_in(footer).with_seen_changes(seen_changes)
        elif self.sketch_columns:
            empty = self.schema.empty_table()
            types = tuple(type_of(arrays.single(empty[name])) for name in self._group_columns)
            self.description = Description(groups=tuple(self._group_columns), types=types)
        else:
            raise FormatError("this Parquet file holds no saved sketches; `report` reads files of events")

    def batches(self, wanted: ScopeFilter) -> Iterator[pa.Table]:
        """The wanted records, in tables of `RECORDS`. Only the row groups that have any are read."""
        if not self.has_our_footer:
            warn(
                "a table that beam-sketches did not write says nothing of a time zone, "
                "unit or rules, so none applies"
            )
        wanted_cells = wanted.cells(len(self._group_columns))
        first_row = 0
        with _reporting_damage():
            for number in range(self._parquet.num_row_groups):
                row_group = self._parquet.metadata.row_group(number)
                if row_group.num_rows and self._may_have(row_group, wanted_cells):
                    scopes = self._scopes(number)
                    rows = wanted.places_in(scopes)
                    if len(rows):
                        yield from self._records_of(number, scopes, rows, first_row)
                first_row += row_group.num_rows

    @property
    def rows(self) -> int:
        """How many records the file has."""
        return int(self._parquet.metadata.num_rows)

    def first_sketches(self) -> list[bytes]:
        """The bytes of the first record's sketches; none, if there is no record."""
        with _reporting_damage():
            for number in range(self._parquet.num_row_groups):
                if self._parquet.metadata.row_group(number).num_rows:
                    sketches = self._parquet.read_row_group(number, self.sketch_columns, use_threads=False)
                    return [column[0].as_py() or b"" for column in sketches.columns]
        return []

    def _may_have(self, row_group: pq.RowGroupMetaData, wanted_cells: Mapping[int, Collection[str]]) -> bool:
        """Whether a row group's statistics allow for a wanted text in each of some group columns."""
        if not self.has_our_footer:  # its columns may be of any type
            return True
        return all(
            _may_be_among(row_group.column(place).statistics, self.description.group_types[place], texts)
            for place, texts in wanted_cells.items()
        )

    def _scopes(self, row_group: int) -> pa.Table:
        """The scopes of a row group, found without reading a sketch."""
        index = self._parquet.read_row_group(
            row_group, self._group_columns + self._bound_columns, use_threads=False
        )
        by_role = {f"group {place}": index[name] for place, name in enumerate(self._group_columns)}
        groups = read_groups(by_role, {}, {})
        count = self._parquet.metadata.row_group(row_group).num_rows
        return table_of_columns(count, groups, _micros(index, "start"), _micros(index, "end"))

    def _records_of(
        self, row_group: int, scopes: pa.Table, rows: np.ndarray, first_row: int
    ) -> Iterator[pa.Table]:
        """The records in some rows of a row group, which begins at `first_row` of the file."""
        sketches = self._parquet.read_row_group(row_group, self.sketch_columns, use_threads=False)
        # Other writers make far larger row groups than ours.
        for start in range(0, len(rows), _MOST_RECORDS_AT_ONCE):
            chosen = rows[start : start + _MOST_RECORDS_AT_ONCE]
            taken = sketches if len(chosen) == len(sketches) else sketches.take(chosen)
            columns = list(map(arrays.single, taken.columns))
            lacking = chosen[np.any(list(map(arrays.nulls_of, columns)), axis=0)]
            if len(lacking):
                raise FormatError(f"row {first_row + lacking[0] + 1} lacks a sketch")
            yield with_sketches(scopes.take(arrays.as_array(chosen)), side_by_side(columns))


def _may_be_among(statistics: pq.Statistics | None, type_name: str, texts: Collection[str]) -> bool:
    """Whether a column of this type may hold any of the texts.

    Only text and whole numbers can be ruled out.
    """
    if statistics is None or not statistics.has_min_max or "" in texts:
        return True
    if type_name == TEXT:
        return any(statistics.min <= text <= statistics.max for text in texts)
    if type_name == "int64":
        numbers = (int(text) for text in texts if _WHOLE_NUMBER.fullmatch(text))
        return any(statistics.min <= number <= statistics.max for number in numbers)
    return True


def _description_in(footer: dict[bytes, bytes]) -> Description:
    version = footer[VERSION_KEY].decode(errors="replace")
    release = footer.get(RELEASE_KEY.encode(), b"").decode(errors="replace")
    require_version(version, VERSION, release)
    return Description.from_text(footer.get(_DESCRIPTION_KEY, b""))


def _micros(table: pa.Table, name: str) -> np.ndarray | None:
    """A column of times as microseconds, with `NO_TIME` for null; or None, if the table does not have it."""
    if name not in table.column_names:
        return None
    times = arrays.single(table[name].cast(pa.timestamp("us", "UTC")))
    return np.where(arrays.nulls_of(times), NO_TIME, arrays.numbers_of(times))
