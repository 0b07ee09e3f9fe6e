"""One file of saved sketches, alone or in a store."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import storage
from beam_sketches.model.arrays import as_array
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.store import table
from beam_sketches.store.avro import read_avro_file
from beam_sketches.store.checks import naming, overtaken_at
from beam_sketches.store.description import Description
from beam_sketches.store.header import Header, header_of
from beam_sketches.store.names import Window
from beam_sketches.store.records import records_in, table_of_records
from beam_sketches.store.scopes import Record
from beam_sketches.store.selection import EVERYTHING, ScopeFilter, Selection

_AVRO_RECORDS_AT_ONCE = 256


class SketchFile(NamedTuple):
    """Where a file is, and which one it was."""

    path: str
    #: Where the file lies until a write moves it to `path`.
    staged: str | None = None
    #: The id that its footer had when the store was listed.
    id: str | None = None

    def open(self) -> BinaryIO:
        """The file, wherever it is just now."""
        if self.staged:
            with suppress(FileNotFoundError):
                return storage.open_file(self.staged, seeks=True)
        return storage.open_file(self.path, seeks=True)

    def footer(self) -> table.SketchTable:
        """The id, schema and description of a store's file. Its records cannot be read from the result."""
        with naming(self.path), expecting(self.path), self.open() as file:
            return table.SketchTable(file)

    def header(self) -> Header:
        """The header of a store's file."""
        with naming(self.path), expecting(self.path), self.open() as file:
            return header_of(table.SketchTable(file))

    def identified(self) -> "SketchFile":
        """The Parquet file with the id that it has now, so that no later one is read in its place."""
        return self._replace(id=self.footer().id)


@contextmanager
def reading(
    file: SketchFile, selection: Selection = EVERYTHING
) -> Iterator[tuple[Description, Iterator[pa.Table]]]:
    """A file's description and tables of its selected `RECORDS`. It may be one sketch's `to_bytes()`."""
    is_listed = file.id is not None
    with naming(file.path), expecting(file.path) if is_listed else nullcontext(), file.open() as stream:
        head = stream.read(len(table.MAGIC))
        if head == table.MAGIC:
            sketch_table = table.SketchTable(stream)
            if file.id not in (None, sketch_table.id):
                raise overtaken_at(file.path)
            wanted = ScopeFilter(selection, file.path, sketch_table.description)
            yield sketch_table.description, sketch_table.batches(wanted)
        else:
            description, records = read_avro_file(head, stream)
            wanted = ScopeFilter(selection, file.path, description)
            yield description, _selected(records, wanted)


@contextmanager
def expecting(path: str) -> Iterator[None]:
    """A file of a store that has gone since it was listed was taken away by a write."""
    try:
        yield
    except FileNotFoundError as error:
        raise overtaken_at(path) from error


def batches_in(file: SketchFile) -> Iterator[pa.Table]:
    """All of a file's records, in tables of `RECORDS`."""
    with reading(file) as (_description, batches):
        yield from batches


def windows_in(file: SketchFile) -> set[Window]:
    """The windows of a file's records."""
    windows: set[Window] = set()
    for records in batches_in(file):
        windows.update(map(Window, records["start"].to_pylist(), records["end"].to_pylist()))
    return windows - {Window(NO_TIME, NO_TIME)}


def each_opened(files: Iterable[SketchFile]) -> Iterator[list[Sketch]]:
    """The sketches of one record after another."""
    for file in files:
        for _, stored in records_in(batches_in(file)):
            with naming(file.path):
                yield [from_bytes(data) for data in stored]


def _selected(records: list[Record], wanted: ScopeFilter) -> Iterator[pa.Table]:
    for first in range(0, len(records), _AVRO_RECORDS_AT_ONCE):
        batch = table_of_records(records[first : first + _AVRO_RECORDS_AT_ONCE])
        places = wanted.places_in(batch)
        if len(places):
            yield batch.take(as_array(places))
