"""Files to events: find the files, cut them into pieces of work, and read each piece in chunks."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.formats import storage
from beam_sketches.formats.cells import Cells
from beam_sketches.formats.columns.events import Converter
from beam_sketches.formats.errors import BadRowError, InputError, MissingColumnError, RowError
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.read_ahead import ahead
from beam_sketches.formats.readers.avro import read_avro
from beam_sketches.formats.readers.csv_header import HEAD_LINES
from beam_sketches.formats.readers.csv_rows import read_delimited
from beam_sketches.formats.readers.detection import binary_format, text_format
from beam_sketches.formats.readers.json_arrays import is_document, read_json_document
from beam_sketches.formats.readers.json_lines import read_json_lines
from beam_sketches.formats.readers.lines import first_lines, read_lines
from beam_sketches.formats.readers.parquet import read_parquet, split_parquet
from beam_sketches.formats.readers.text_blocks import blocks
from beam_sketches.model.batch import Batch
from beam_sketches.model.quantities import NO_TIME

#: An event's `seq` is its file's number above this many bits of row number.
ROW_BITS = 40
_MOST_SHOWN = 100_000


class Piece(NamedTuple):
    """A file, or some row groups of one. `name` is for messages, and `size` is about its bytes."""

    path: str
    name: str
    number: int
    size: int
    first_group: int | None = None
    end_group: int | None = None


class BadRow(NamedTuple):
    """A row that is not an event. `row` is its line in a text file, and its place from 1 in any other."""

    file: str
    row: int
    cause: str
    text: str


@dataclass
class Chunk:
    """Some events of a piece, with each one's group if groups were asked for. `table()` has them too."""

    batch: Batch
    groups: Any
    bad_rows: list[BadRow]
    table: Callable[[], Any]


def find_files(patterns: Iterable[str]) -> list[Piece]:
    """The files in the order given; those of one glob or directory in the order of their names."""
    files: list[Piece] = []
    for pattern in patterns:
        found = storage.match(pattern)
        if not found:
            what = "the directory has no files" if os.path.isdir(pattern) else "no such file"
            raise InputError(f"{pattern}: {what}")
        files += [Piece(path, path, len(files) + at, size) for at, (path, size) in enumerate(found)]
    return files


def split(file: Piece) -> list[Piece]:
    """The parts of a file that can be read in parallel."""
    with _naming(file), storage.open_file(file.path) as stream:
        if stream.read(5) != b"PAR1\x15":
            return [file]
        return [
            file._replace(size=int(file.size * share), first_group=groups.start, end_group=groups.stop)
            for groups, share in split_parquet(stream)
        ]


def have_times(files: Iterable[Piece], layout: Layout, keep_going: bool) -> bool | None:
    """Whether the first file with any rows has times; None if all are empty. Its faults show here, early."""
    for file in files:
        for chunk in Reader(file, layout, keep_going=keep_going):
            if len(chunk.batch):
                return bool(chunk.batch.time[0] != NO_TIME)
    return None


@contextmanager
def _naming(piece: Piece) -> Iterator[None]:
    """Puts the file's name to whatever goes wrong in reading it."""
    try:
        yield
    except (BadRowError, _PlacedError):
        raise
    except InputError as error:
        raise type(error)(f"{piece.name}: {error}") from None
    except (OSError, UnicodeError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({str(error).strip()})"
        raise InputError(f"{piece.name}: {cause}") from None


class _PlacedError(InputError):
    """An error whose message names its file and row already."""


@dataclass
class Reader:
    """Iterates over the chunks of a piece. The first bad row is an error, unless it is to `keep_going`.

    `timed` says whether the events must have times or must not: those of one stream cannot be mixed.
    """

    piece: Piece
    layout: Layout
    timed: bool | None = None
    keep_going: bool = False
    #: Whether to use other cores too.
    threads: bool = False
    #: Remarks for the user on how the file was read.
    notes: list[str] = field(default_factory=list, init=False)
    #: How many columns the file has, once some of it has been read.
    width: int = field(default=0, init=False)
    #: About how many of the piece's bytes have been read.
    position: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._converter = Converter(self.layout)
        self._unit = "row"

    @property
    def words(self) -> set[str]:
        """The words met in the op column, if the layout maps any."""
        return self._converter.words

    def place(self, seq: int) -> str:
        """The file and row of the event with this `seq`."""
        return f"{self.piece.name}, {self._unit} {seq & ((1 << ROW_BITS) - 1)}"

    def __iter__(self) -> Generator[Chunk, None, None]:
        try:
            yield from self._chunks()
        except MissingColumnError:
            if self.width or not (parted := self.layout.parted()):
                raise
            self.layout = parted
            yield from self._chunks()

    def _chunks(self) -> Iterator[Chunk]:
        with _naming(self.piece), storage.open_file(self.piece.path) as file:
            if self.piece.first_group:
                # The start of the file settles its unit of time and its order of dates for every piece.
                for cells in read_parquet(file, self.layout, None):
                    self._chunk(cells, keep_going=True)
                    break
            parts = ((cells, file.tell()) for cells in self._cells(file) if len(cells.rows))
            with ahead(parts, 1) if self.threads else nullcontext(parts) as coming:
                for cells, position in coming:
                    if self.piece.first_group is None:
                        self.position = min(position, self.piece.size)
                    yield self._chunk(cells, self.keep_going)
        self.position = self.piece.size

    def note(self, remark: str) -> None:
        """Add to `notes`, once."""
        if (note := f"{self.piece.name}: {remark}") not in self.notes:
            self.notes.append(note)

    def _cells(self, file: BinaryIO) -> Iterator[Cells]:
        piece, layout = self.piece, self.layout
        if piece.first_group is not None and piece.end_group is not None:
            return read_parquet(file, layout, range(piece.first_group, piece.end_group))
        codec, suffix = storage.codec_of(file, piece.name), storage.suffix(piece.name)
        kind = binary_format(storage.decompressed(file, codec).read(512), suffix, layout)
        stream = storage.decompressed(file, codec)
        if kind == "parquet":
            return read_parquet(pa.BufferReader(stream.read()) if codec else file, layout, None)
        if kind == "avro":
            return read_avro(stream, layout)
        lines, text = first_lines(blocks(stream, layout.encoding, self.note), HEAD_LINES)
        kind = text_format(lines, suffix, layout, self.note)
        if not lines:
            self.note("the file is empty")
        if kind == "jsonl" and is_document(lines):
            return read_json_document(text, layout)
        self._unit = "line"
        if kind == "jsonl":
            return read_json_lines(text, layout, self.threads)
        if kind != "text":
            return read_delimited(text, layout, kind == "tsv", self.note)
        layout.require({"item"}, ["item"])
        return read_lines(text)

    def _chunk(self, cells: Cells, keep_going: bool) -> Chunk:
        try:
            done = self._converter.convert(cells, self.piece.number << ROW_BITS)
        except RowError as error:
            raise _PlacedError(f"{self.place(cells.rows[error.place])}: {error}") from None
        if done.faults and not keep_going:
            first = min(done.faults)
            raise BadRowError(f"{self.place(cells.rows[first])}: {done.faults[first]}")
        for role, name in self.layout.overlooked(cells.columns, cells.names).items():
            self.note(f"the column {name!r} is not used; --{role} names it if it holds the {role}")
        self.width = len(cells.names)
        if len(done.batch):
            timed = "time" in cells.columns
            if self.timed not in (None, timed):
                raise _PlacedError(
                    f"{self.place(done.batch.seq[0])}: these events have {'times' if timed else 'no times'}, "
                    "unlike those before, so their order is unknown; --time '' orders all by file and row"
                )
            self.timed = timed
        bad_rows = [
            BadRow(self.piece.name, int(cells.rows[place]), cause, cells.text(place)[:_MOST_SHOWN])
            for place, cause in sorted(done.faults.items())
        ]
        return Chunk(done.batch, done.groups, bad_rows, done.table)
