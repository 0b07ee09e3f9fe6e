"""Sketches in one Parquet file: the group's columns, `start`, `end`, and a binary column for each sketch.

The footer has the format's version, the `Description`, and an id that no other file has.
"""

import re
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_sketches.formats.group_types import type_of, typed_column
from beam_sketches.ingest.groups import cells_of, read_groups
from beam_sketches.model.arrays import flags, is_binary, single
from beam_sketches.model.notices import warn
from beam_sketches.model.release import RELEASE
from beam_sketches.sketches.stored import FormatError, family_of
from beam_sketches.store.checks import RELEASE_KEY, require_version
from beam_sketches.store.description import Description
from beam_sketches.store.scopes import Record, Scope
from beam_sketches.store.selection import ScopeFilter

VERSION = 1
MAGIC = b"PAR1"
VERSION_KEY = b"beam_sketches.store"
_DESCRIPTION_KEY = b"beam_sketches.description"
_ID_KEY = b"beam_sketches.id"
#: A row group is the least that a question about one group has to read.
_ROW_GROUP_BYTES = 1 << 20
_ROW_GROUP_ROWS = 1024
_BOUNDS = ("start", "end")
#: The places where the words of "HeavyHitters" meet.
_BEFORE_INNER_CAPITAL = re.compile(r"(?<=.)(?=[A-Z])")


def columns_for(sketches: Sequence[bytes]) -> tuple[str, ...]:
    """The names of a record's sketch columns, such as `heavy_hitters`. A second of a family gets `_2`."""
    seen: Counter[str] = Counter()
    columns = []
    for data in sketches:
        name = _BEFORE_INNER_CAPITAL.sub("_", family_of(data)).lower()
        seen[name] += 1
        columns.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return tuple(columns)


def require_one_set_of_columns(sets: Collection[tuple[str, ...]]) -> None:
    """Refuse records whose `columns_for` differ."""
    if len(sets) > 1:
        shown = " and ".join(f"({', '.join(columns)})" for columns in sorted(sets))
        raise ValueError(f"a table has the same sketches in each row, but these rows have {shown}")


def schema_for(description: Description, sketch_columns: Sequence[str]) -> pa.Schema:
    """The schema of a table whose sketch columns have these names."""
    time_type = pa.timestamp("us", description.counting.time_zone or "UTC")
    fields = dict.fromkeys(_BOUNDS, time_type) | dict.fromkeys(sketch_columns, pa.binary())
    return pa.schema(description.group_fields(fields) | fields)


def binary_columns(schema: pa.Schema) -> list[str]:
    """The names of the columns that can hold sketches."""
    empty = schema.empty_table()
    return [name for name, column in zip(schema.names, empty.columns, strict=True) if is_binary(column)]


def write_table(
    file: BinaryIO,
    records: Iterable[Record],
    description: Description,
    sketch_columns: Sequence[str],
    file_id: str = "",
) -> None:
    """Write records that each have these sketch columns. With no `file_id`, a new one is drawn."""
    footer = {
        VERSION_KEY: str(VERSION),
        _DESCRIPTION_KEY: description.to_text(),
        _ID_KEY: file_id or uuid.uuid4().hex,
        RELEASE_KEY.encode(): RELEASE,
    }
    schema = schema_for(description, sketch_columns).with_metadata(footer)
    # Statistics of the sketches would copy parts of them into the footer.
    with_statistics = [name for name in schema.names if name not in sketch_columns]
    with pq.ParquetWriter(
        file, schema, write_statistics=with_statistics, use_dictionary=False, write_page_checksum=True
    ) as writer:
        for row_group in _row_groups(records):
            writer.write_table(_as_table(row_group, description.group_types, schema))


def _row_groups(records: Iterable[Record]) -> Iterator[list[Record]]:
    rows: list[Record] = []
    size = 0
    for scope, sketches in records:
        rows.append((scope, sketches))
        size += sum(map(len, sketches))
        if size >= _ROW_GROUP_BYTES or len(rows) >= _ROW_GROUP_ROWS:
            yield rows
            rows = []
            size = 0
    if rows:
        yield rows


def _as_table(records: list[Record], group_types: Sequence[str], schema: pa.Schema) -> pa.Table:
    scopes = [scope for scope, _ in records]
    columns: list[Sequence[object]] = []
    if group_types:
        group_rows = [cells_of(scope.group or "", len(group_types)) for scope in scopes]
        columns += map(typed_column, zip(*group_rows, strict=True), group_types)
    columns.append([scope.start for scope in scopes])
    columns.append([scope.end for scope in scopes])
    sketch_rows = [sketches for _, sketches in records]
    columns += zip(*sketch_rows, strict=True)
    return pa.table(list(map(pa.array, columns, schema.types)), schema=schema)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FormatError(f"the file is damaged or cut short ({str(error).strip():.200})") from error


class SketchTable:
    """An open file. One that SQL made from ours has lost our footer, and is known by its columns."""

    def __init__(self, file: BinaryIO) -> None:
        with _reporting_damage():
            self._parquet = pq.ParquetFile(file, page_checksum_verification=True)
            self.schema = self._parquet.schema_arrow
        footer = self.schema.metadata or {}
        self.id = footer.get(_ID_KEY, b"").decode()
        self._has_our_footer = VERSION_KEY in footer
        self._sketch_columns = binary_columns(self.schema)
        self._bound_columns = [name for name in _BOUNDS if name in self.schema.names]
        self._group_columns = [
            name for name in self.schema.names if name not in (*self._sketch_columns, *_BOUNDS)
        ]
        if self._has_our_footer:
            self.description = _description_in(footer)
        elif self._sketch_columns:
            empty = self.schema.empty_table()
            types = tuple(type_of(single(empty[name])) for name in self._group_columns)
            self.description = Description(groups=tuple(self._group_columns), types=types)
        else:
            raise FormatError("this Parquet file holds no saved sketches; `report` reads files of events")

    def records(self, wanted: ScopeFilter) -> Iterator[Record]:
        """The wanted records. Only the row groups that have any are read."""
        if not self._has_our_footer:
            warn(
                "a table that beam-sketches did not write says nothing of a time zone, "
                "unit or rules, so none applies"
            )
        with _reporting_damage():
            rows, scopes = self._wanted_rows(wanted)
            for row, scope, sketches in zip(rows, scopes, self._sketches_at(rows), strict=True):
                if None in sketches:
                    raise FormatError(f"row {row + 1} lacks a sketch")
                yield scope, list(sketches)

    def _wanted_rows(self, wanted: ScopeFilter) -> tuple[np.ndarray, list[Scope]]:
        """The numbers and the scopes of the wanted rows, found without reading a sketch."""
        index = self._parquet.read(self._group_columns + self._bound_columns, use_threads=False)
        by_role = {f"group {place}": index[name] for place, name in enumerate(self._group_columns)}
        groups = read_groups(by_role, {}, {})
        rows = np.arange(self._parquet.metadata.num_rows)
        if groups is not None and wanted.only is not None:
            rows = np.flatnonzero(flags(pc.is_in(groups, pa.array(list(wanted.only), pa.string()))))
        starts = _values_at(_micros(index, "start"), rows)
        ends = _values_at(_micros(index, "end"), rows)
        scopes = list(map(Scope, _values_at(groups, rows), starts, ends))
        taken = [place for place, scope in enumerate(scopes) if wanted.takes(scope)]
        return rows[taken], [scopes[place] for place in taken]

    def _sketches_at(self, rows: np.ndarray) -> Iterator[tuple[bytes, ...]]:
        """The sketch columns' values in each of some rows, which are in ascending order."""
        metadata = self._parquet.metadata
        sizes = [metadata.row_group(number).num_rows for number in range(metadata.num_row_groups)]
        ends = np.cumsum(sizes)
        row_group_of = ends.searchsorted(rows, "right")
        for number in np.unique(row_group_of).tolist():
            first_row = ends[number] - sizes[number]
            row_group = self._parquet.read_row_group(number, self._sketch_columns, use_threads=False)
            taken = row_group.take(rows[row_group_of == number] - first_row)
            yield from zip(*(column.to_pylist() for column in taken.columns), strict=True)


def _description_in(footer: dict[bytes, bytes]) -> Description:
    version = footer[VERSION_KEY].decode(errors="replace")
    release = footer.get(RELEASE_KEY.encode(), b"").decode(errors="replace")
    require_version(version, VERSION, release)
    return Description.from_text(footer.get(_DESCRIPTION_KEY, b""))


def _micros(table: pa.Table, name: str) -> pa.ChunkedArray | None:
    """A column of times as microseconds, if the table has it."""
    if name not in table.column_names:
        return None
    return table[name].cast(pa.timestamp("us", "UTC")).cast(pa.int64())


def _values_at(column: pa.Array | pa.ChunkedArray | None, rows: np.ndarray) -> list:
    """A column that is not there has None in every row."""
    if column is None:
        return [None] * len(rows)
    return column.take(rows).to_pylist()
