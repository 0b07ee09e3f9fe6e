"""Finding the format of one piece of a file, and handing the piece to that format's reader."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import pyarrow as pa

from beam_sketches.formats import folders, storage
from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.compression import codec_of, decompressed
from beam_sketches.formats.feeds.dialects import feed_of
from beam_sketches.formats.feeds.reader import Feed
from beam_sketches.formats.files import Piece
from beam_sketches.formats.readers.arrow import ArrowColumns, read_ipc_file, read_ipc_stream, read_orc
from beam_sketches.formats.readers.avro import read_avro
from beam_sketches.formats.readers.csv_header import HEAD_LINES
from beam_sketches.formats.readers.csv_rows import read_delimited
from beam_sketches.formats.readers.detection import HEAD_BYTES, binary_format, text_format
from beam_sketches.formats.readers.json_arrays import is_document, is_wrapped, read_json_document
from beam_sketches.formats.readers.json_lines import read_json_lines
from beam_sketches.formats.readers.lines import first_lines, read_lines
from beam_sketches.formats.readers.logs.access import access_log_of, read_access_log
from beam_sketches.formats.readers.logs.headed import read_w3c, read_zeek
from beam_sketches.formats.readers.logs.words import comment_mark, read_words
from beam_sketches.formats.readers.parquet import read_parquet
from beam_sketches.formats.readers.text_blocks import Block, LongLineError, read_blocks
from beam_sketches.ingest.layout import FEEDS, Layout, find
from beam_sketches.model.errors import InputError

#: Matches "[" or "{" after any blanks or byte-order mark, within the first `_JSON_START_BYTES` of a file.
_JSON_START = re.compile(rb"\W*[\[{]")
_JSON_START_BYTES = 16


class Opening:
    """Gives a piece's cells. `files` are all of the run's, which a change feed may need to read again."""

    def __init__(self, piece: Piece, layout: Layout, note: Note, files: Sequence[Piece]) -> None:
        self._piece = piece
        self._note = note
        self._folder_columns = folders.columns_in(piece.path)
        self._folder_values = _values_by_role(self._folder_columns, layout)
        supplied_roles = set(self._folder_values)
        if folders.is_first_load(piece.path):
            supplied_roles.add("op")
        self._layout = replace(layout, supplied=frozenset(supplied_roles))
        #: The roles that the rows so far have had a column for, and those of them that folders stood for.
        self.found_roles: set[str] = set()
        self.folder_roles: set[str] = set()
        #: What a row's number counts: "row" or "line".
        self.unit = "row"
        #: The format that a text file has turned out to have.
        self.text_format: str | None = None
        #: The change feed that the file looks like, where it is not read as one.
        self.looks_like: str | None = None
        #: The file's reader, where it is read as a change feed.
        self.feed = Feed(piece, files, self._layout, note) if layout.format in FEEDS else None

    def cells(self, file: BinaryIO, row_groups: range | None = None) -> Iterator[Cells]:
        """The cells of the whole file, or of some row groups of a Parquet file."""
        for cells in self._read(file, row_groups):
            self._add_folder_columns(cells)
            self.found_roles.update(cells.columns)
            for role in self._layout.optional.difference(cells.columns):
                cells.columns[role] = pa.nulls(len(cells.rows), pa.string())
            yield cells
        if self.found_roles:
            self._note_absent_columns()

    def _note_absent_columns(self) -> None:
        for role in sorted(self._layout.optional - self.found_roles):
            name = self._layout.wanted[role]
            text = f"the column {name!r} is in other files but not here, so its cells are taken as empty"
            if role == "value" and not self._layout.counting.unit:
                text += ", and each row counts 1"
            self._note(text)

    def _add_folder_columns(self, cells: Cells) -> None:
        """Fill the roles that the file has no column for from folders named like `day=2025-01-31`."""
        has_times = "time" in cells.columns or "time" in self._folder_values
        has_op_in_folder = "op" in self._folder_values and "op" not in cells.columns
        if has_op_in_folder and not has_times:
            raise InputError(
                "the operations are in the folders' names and the rows have no times, so their order is "
                "unknown; name a column with --time, or give the forgotten items to --forget"
            )
        for role, value in self._folder_values.items():
            if role not in cells.columns:
                self.folder_roles.add(role)
                cells.columns[role] = pa.repeat(pa.scalar(value, pa.string()), len(cells.rows))
        if self._folder_columns:
            further_names = [name for name in self._folder_columns if name not in cells.names]
            cells.names = [*cells.names, *further_names]

    def _read(self, file: BinaryIO, row_groups: range | None) -> Iterator[Cells]:
        """The cells that the piece itself holds, without those from the names of its folders."""
        table = self._piece.table
        if table is not None:
            if self.feed:
                raise InputError(f"a feed of {self._layout.format} is read from files, and not from a table")
            return ArrowColumns(table.schema, self._layout).cells(table.to_batches())
        if self.feed:
            # A feed only makes sense whole, so the first piece of a file reads all of it.
            return iter(()) if self._piece.first_group else self.feed.read(file)
        if row_groups is not None:
            return read_parquet(file, self._layout, row_groups)
        return self._read_whole_file(file)

    def _read_whole_file(self, file: BinaryIO) -> Iterator[Cells]:
        """Chooses a reader by the file's first bytes, once those are decompressed."""
        layout = self._layout
        codec = codec_of(file, self._piece.name)
        suffix = storage.suffix(self._piece.name)
        head = decompressed(file, codec).read(HEAD_BYTES)
        file_format = binary_format(head, suffix, layout)
        if file_format is None:
            return self._read_text(lambda: decompressed(file, codec), suffix)
        stream = decompressed(file, codec)
        if file_format == "avro":
            return read_avro(stream, layout)
        if file_format == "arrow" and not head.startswith(b"ARROW1"):
            return read_ipc_stream(stream, layout)
        # The other formats begin to read at their end, and a compressed stream cannot seek.
        seekable = pa.BufferReader(stream.read()) if codec else file
        if file_format == "parquet":
            return read_parquet(seekable, layout, row_groups=None)
        if file_format == "orc":
            return read_orc(seekable, layout)
        return read_ipc_file(seekable, layout)

    def _read_text(self, from_start: Callable[[], BinaryIO], suffix: str) -> Iterator[Cells]:
        """Chooses a reader by the first lines. `from_start` gives the file's content anew at each call."""
        layout = self._layout
        note = self._note
        try:
            lines, blocks = first_lines(read_blocks(from_start(), layout.encoding, note), HEAD_LINES)
        except LongLineError:
            may_be_json = layout.format in (None, "jsonl")
            if not (may_be_json and _JSON_START.match(from_start().read(_JSON_START_BYTES))):
                raise
            # JSON that is all on one line is cut between its records.
            blocks = read_blocks(from_start(), layout.encoding, note, also_after=b"},")
            return read_json_document(blocks, layout, note)
        file_format = text_format(lines, suffix, layout, note)
        self.text_format = file_format
        if not lines:
            note("the file is empty")
            return iter(())
        if file_format == "jsonl":
            return self._read_json(lines, blocks)
        return self._read_by_line(file_format, suffix, lines, blocks)

    def _read_json(self, lines: list[str], blocks: Iterator[Block]) -> Iterator[Cells]:
        """Reads JSON Lines or a JSON document, whichever the first `lines` show."""
        self.looks_like = feed_of(lines)
        # An array inside a feed's message is not taken for the records, since it may hold deleted rows.
        unwrap = not self.looks_like
        if is_document(lines) or (unwrap and is_wrapped(lines, self._layout)):
            return read_json_document(blocks, self._layout, self._note, unwrap)
        self.unit = "line"
        return read_json_lines(blocks, self._layout)

    def _read_by_line(
        self, file_format: str, suffix: str, lines: list[str], blocks: Iterator[Block]
    ) -> Iterator[Cells]:
        """Reads a log, a CSV or TSV file, or plain text. `lines` are the first ones of `blocks`."""
        layout = self._layout
        self.unit = "line"
        if log := access_log_of(lines, file_format):
            return read_access_log(blocks, log, layout, self._note)
        if file_format == "w3c":
            return read_w3c(blocks, layout)
        if file_format == "zeek":
            return read_zeek(blocks, lines, layout)
        if file_format == "spaces":
            return read_words(blocks, lines, layout, self._note, comment_mark(suffix))
        if file_format == "text":
            layout.require({"item"}, ["item"])
            return read_lines(blocks)
        return read_delimited(blocks, layout, self._note, prefer_tabs=file_format == "tsv")


def _values_by_role(columns: dict[str, str | None], layout: Layout) -> dict[str, str | None]:
    """Of some values by their columns' names, those that the layout wants, by their roles."""
    names = list(columns)
    values = {}
    for role, wanted_name in layout.wanted.items():
        index = find(wanted_name, names)
        if index is not None:
            values[role] = columns[names[index]]
    return values
