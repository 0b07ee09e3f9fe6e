"""Sketches in one Parquet file: the group's columns, `start`, `end`, and a binary column for each sketch.

The footer has the format's version, the `Description`, and an id that no other file has.
"""

import re
import uuid
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_sketches.formats.group_types import cells_of, type_of, typed_column
from beam_sketches.ingest.groups import read_groups
from beam_sketches.model.arrays import flags, is_binary, single
from beam_sketches.model.notices import warn
from beam_sketches.model.release import RELEASE
from beam_sketches.sketches.stored import FormatError, family_of
from beam_sketches.store.records import (
    RELEASE_KEY,
    Description,
    Record,
    Scope,
    Selection,
    require_version,
)

VERSION = 1
VERSION_KEY, _DESCRIPTION_KEY, _ID_KEY = (
    f"beam_sketches.{key}".encode() for key in ("store", "description", "id")
)
#: A row group is the least that a question about one group has to read.
_GROUP_BYTES, _GROUP_ROWS = 1 << 20, 1024
_BOUNDS = ["start", "end"]


def columns_for(sketches: Sequence[bytes]) -> tuple[str, ...]:
    """The names of a record's sketch columns, such as `heavy_hitters`. A second of a family gets `_2`."""
    names = [re.sub(r"(?<=.)(?=[A-Z])", "_", family_of(data)).lower() for data in sketches]
    repeats = (names[: place + 1].count(name) for place, name in enumerate(names))
    return tuple(
        f"{name}_{repeat}" if repeat > 1 else name for name, repeat in zip(names, repeats, strict=True)
    )


def require_one_set_of_columns(sets: Collection[tuple[str, ...]]) -> None:
    """Refuse records whose `columns_for` differ."""
    if len(sets) > 1:
        shown = " and ".join(f"({', '.join(columns)})" for columns in sorted(sets))
        raise ValueError(f"a table has the same sketches in each row, but these rows have {shown}")


def schema_for(description: Description, columns: Sequence[str]) -> pa.Schema:
    """That of a table whose sketch columns have these names."""
    time = pa.timestamp("us", description.counting.time_zone or "UTC")
    own = dict.fromkeys(_BOUNDS, time) | dict.fromkeys(columns, pa.binary())
    return pa.schema(description.group_fields(own) | own)


def write_table(
    file: BinaryIO,
    records: Iterable[Record],
    description: Description,
    columns: Sequence[str],
    own_id: str = "",
) -> None:
    """Records that each have these sketch columns."""
    marks = {
        VERSION_KEY: str(VERSION),
        _DESCRIPTION_KEY: description.to_text(),
        _ID_KEY: own_id or uuid.uuid4().hex,
        RELEASE_KEY.encode(): RELEASE,
    }
    schema, width = schema_for(description, columns).with_metadata(marks), len(description.groups)
    # Statistics of the sketches would copy parts of them into the footer.
    options = {
        "write_statistics": schema.names[: width + 2],
        "use_dictionary": False,
        "write_page_checksum": True,
    }
    with pq.ParquetWriter(file, schema, **options) as writer:
        for some in _row_groups(records):
            scopes, sketches = zip(*some, strict=True)
            groups, *bounds = zip(*scopes, strict=True)
            cells = zip(*(cells_of(group, width) for group in groups), strict=True) if width else ()
            values = [
                *map(typed_column, cells, description.group_types),
                *bounds,
                *zip(*sketches, strict=True),
            ]
            writer.write_table(pa.table([*map(pa.array, values, schema.types)], schema=schema))


def _row_groups(records: Iterable[Record]) -> Iterator[list[Record]]:
    some, size = [], 0
    for record in records:
        some.append(record)
        size += sum(map(len, record[1]))
        if size >= _GROUP_BYTES or len(some) >= _GROUP_ROWS:
            yield some
            some, size = [], 0
    yield from [some] * bool(some)


def binary_columns(schema: pa.Schema) -> list[str]:
    """The names of the columns that can hold sketches."""
    empty = schema.empty_table()
    return [name for name, column in zip(schema.names, empty.columns, strict=True) if is_binary(column)]


@contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FormatError(f"the file is damaged or cut short ({str(error).strip():.200})") from error


class SketchTable:
    """An open file. One that SQL made from ours has no footer of ours, and is known by its columns."""

    def __init__(self, file: BinaryIO) -> None:
        with _damage():
            self._parquet = pq.ParquetFile(file, page_checksum_verification=True)
            self.schema = self._parquet.schema_arrow
        marks, empty = self.schema.metadata or {}, self.schema.empty_table()
        self.id, self._is_ours = marks.get(_ID_KEY, b"").decode(), VERSION_KEY in marks
        self._sketches = binary_columns(self.schema)
        self._groups = [name for name in self.schema.names if name not in (*self._sketches, *_BOUNDS)]
        if self._is_ours:
            version, release = (
                marks.get(key, b"").decode(errors="replace") for key in (VERSION_KEY, RELEASE_KEY.encode())
            )
            require_version(version, VERSION, release)
            self.description = Description.from_text(marks.get(_DESCRIPTION_KEY, b""))
        elif self._sketches:
            types = tuple(type_of(single(empty[name])) for name in self._groups)
            self.description = Description(groups=tuple(self._groups), types=types)
        else:
            raise FormatError("this Parquet file holds no saved sketches; `report` reads files of events")

    def records(self, selection: Selection) -> Iterator[Record]:
        """Reads only the row groups that have some."""
        if not self._is_ours:
            warn(
                "a table that beam-sketches did not write says nothing of a time zone, "
                "unit or rules, so none applies"
            )
        with _damage():
            rows, scopes = self._chosen(selection)
            metadata = self._parquet.metadata
            ends = np.cumsum([metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)])
            owners = ends.searchsorted(rows, "right")
            for group in np.unique(owners).tolist():
                places, first = np.flatnonzero(owners == group), ends[group - 1] if group else 0
                table = self._parquet.read_row_group(group, self._sketches, use_threads=False)
                cells = zip(
                    *(column.to_pylist() for column in table.take(rows[places] - first).columns), strict=True
                )
                for place, sketches in zip(places.tolist(), cells, strict=True):
                    if None in sketches:
                        raise FormatError(f"row {rows[place] + 1} lacks a sketch")
                    yield scopes[place], list(sketches)

    def _chosen(self, selection: Selection) -> tuple[np.ndarray, list[Scope]]:
        names = [*self._groups, *(name for name in _BOUNDS if name in self.schema.names)]
        index, rows = self._parquet.read(names, use_threads=False), np.arange(self._parquet.metadata.num_rows)
        groups = read_groups(
            {f"group {place}": index[name] for place, name in enumerate(self._groups)}, {}, {}
        )
        if groups is not None and selection.only is not None:
            rows = np.flatnonzero(flags(pc.is_in(groups, pa.array([*selection.only], pa.string()))))
        bounds = (
            index[name].cast(pa.timestamp("us", "UTC")).cast(pa.int64()) if name in names else None
            for name in _BOUNDS
        )
        columns = (
            [None] * len(rows) if one is None else one.take(rows).to_pylist() for one in (groups, *bounds)
        )
        scopes = [*map(Scope, *columns)]
        taken = [selection.takes(scope, self.description) for scope in scopes]
        return rows[np.array(taken, bool)], [scope for scope, take in zip(scopes, taken, strict=True) if take]
