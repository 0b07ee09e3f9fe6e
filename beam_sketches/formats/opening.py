"""One piece of a file, opened by the reader of its format."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import pyarrow as pa

from beam_sketches.formats import folders, storage
from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.feeds.dialects import feed_of
from beam_sketches.formats.feeds.reader import Feed
from beam_sketches.formats.files import Piece
from beam_sketches.formats.readers.arrow import ArrowColumns, read_ipc, read_orc
from beam_sketches.formats.readers.avro import read_avro
from beam_sketches.formats.readers.csv_header import HEAD_LINES
from beam_sketches.formats.readers.csv_rows import read_delimited
from beam_sketches.formats.readers.detection import binary_format, text_format
from beam_sketches.formats.readers.json_arrays import is_document, is_wrapped, read_json_document
from beam_sketches.formats.readers.json_lines import read_json_lines
from beam_sketches.formats.readers.lines import first_lines, read_lines
from beam_sketches.formats.readers.logs.access import access_log_of, read_access_log
from beam_sketches.formats.readers.logs.headed import read_w3c, read_zeek
from beam_sketches.formats.readers.logs.words import read_words
from beam_sketches.formats.readers.parquet import read_parquet
from beam_sketches.formats.readers.text_blocks import LongLineError, blocks
from beam_sketches.ingest.layout import FEEDS, Layout, find
from beam_sketches.model.errors import InputError


class Opening:
    """Gives a piece's cells. `files` are all of the run's, which a change feed may need to read again."""

    def __init__(self, piece: Piece, layout: Layout, note: Note, files: Sequence[Piece]) -> None:
        self._piece, self._note = piece, note
        self._in_folders = folders.columns_in(piece.path)
        names = list(self._in_folders)
        places = {role: find(name, names) for role, name in layout.wanted.items()}
        self._constants = {role: self._in_folders[names[at]] for role, at in places.items() if at is not None}
        supplied = {*self._constants, *["op"] * folders.is_first_load(piece.path)}
        self._layout = replace(layout, supplied=frozenset(supplied))
        #: What a row's number counts.
        self.unit = "row"
        #: The change feed that the file looks like, where it is not read as one.
        self.looks_like: str | None = None
        self.feed = Feed(piece, files, self._layout, note) if layout.format in FEEDS else None

    def cells(self, file: BinaryIO, groups: range | None = None) -> Iterator[Cells]:
        """Those of the whole file, or of some row groups of Parquet. The file's own columns go first."""
        for cells in self._own(file, groups):
            timeless = "time" not in cells.columns and "time" not in self._constants
            if timeless and "op" in self._constants and "op" not in cells.columns:
                raise InputError(
                    "the operations are in the folders' names and the rows have no times, so their order is "
                    "unknown; name a column with --time, or give the forgotten items to --forget"
                )
            for role, text in self._constants.items():
                if role not in cells.columns:
                    cells.columns[role] = pa.repeat(pa.scalar(text, pa.string()), len(cells.rows))
            if self._in_folders:
                cells.names = [*cells.names, *(name for name in self._in_folders if name not in cells.names)]
            yield cells

    def _own(self, file: BinaryIO, groups: range | None) -> Iterator[Cells]:
        piece, layout = self._piece, self._layout
        if piece.table is not None:
            return ArrowColumns(piece.table.schema, layout).cells(piece.table.to_batches())
        if self.feed:  # which only makes sense whole, so the first piece of a file stands for all
            return iter(()) if piece.first_group else self.feed.read(file)
        if groups is not None:
            return read_parquet(file, layout, groups)
        codec, suffix = storage.codec_of(file, piece.name), storage.suffix(piece.name)
        head = storage.decompressed(file, codec).read(512)
        kind, stream = binary_format(head, suffix, layout), storage.decompressed(file, codec)
        if kind is None:
            return self._text(lambda: storage.decompressed(file, codec), suffix)
        if kind == "avro":
            return read_avro(stream, layout)
        if kind == "arrow" and not head.startswith(b"ARROW1"):
            return read_ipc(stream, False, layout)
        whole = pa.BufferReader(stream.read()) if codec else file
        if kind == "parquet":
            return read_parquet(whole, layout, None)
        return read_orc(whole, layout) if kind == "orc" else read_ipc(whole, True, layout)

    def _text(self, reopen: Callable[[], BinaryIO], suffix: str) -> Iterator[Cells]:
        layout, note = self._layout, self._note
        try:
            lines, text = first_lines(blocks(reopen(), layout.encoding, note), HEAD_LINES)
        except LongLineError:
            if layout.format not in (None, "jsonl") or not re.match(rb"\W*[\[{]", reopen().read(16)):
                raise
            return read_json_document(blocks(reopen(), layout.encoding, note, b"},"), layout, note)
        kind = text_format(lines, suffix, layout, note)
        if not lines:
            note("the file is empty")
            return iter(())
        if kind == "jsonl":
            self.looks_like = feed_of(lines)
            unwrap = not self.looks_like  # a feed's array of rows may be one of deleted rows
            if is_document(lines) or (unwrap and is_wrapped(lines, layout)):
                return read_json_document(text, layout, note, unwrap)
        self.unit = "line"
        if kind == "jsonl":
            return read_json_lines(text, layout)
        if log := access_log_of(lines, kind):
            return read_access_log(text, log, layout)
        if kind == "w3c":
            return read_w3c(text, layout)
        if kind == "zeek":
            return read_zeek(text, lines, layout)
        if kind == "spaces":
            return read_words(text, lines, layout, note)
        if kind != "text":
            return read_delimited(text, layout, kind == "tsv", note)
        layout.require({"item"}, ["item"])
        return read_lines(text)
