"""One piece of a file, opened by the reader of its format."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import pyarrow as pa

from beam_sketches.formats import folders, storage
from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.feeds.dialects import feed_of
from beam_sketches.formats.feeds.reader import Feed
from beam_sketches.formats.files import Piece
from beam_sketches.formats.readers import logs
from beam_sketches.formats.readers.arrow import read_ipc, read_orc
from beam_sketches.formats.readers.avro import read_avro
from beam_sketches.formats.readers.csv_header import HEAD_LINES
from beam_sketches.formats.readers.csv_rows import read_delimited
from beam_sketches.formats.readers.detection import binary_format, text_format
from beam_sketches.formats.readers.json_arrays import is_document, read_json_document
from beam_sketches.formats.readers.json_lines import read_json_lines
from beam_sketches.formats.readers.lines import first_lines, read_lines
from beam_sketches.formats.readers.parquet import read_parquet
from beam_sketches.formats.readers.text_blocks import blocks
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
        if self.feed:  # which only makes sense whole, so the first piece of a file stands for all
            return iter(()) if piece.first_group else self.feed.read(file)
        if groups is not None:
            return read_parquet(file, layout, groups)
        codec, suffix = storage.codec_of(file, piece.name), storage.suffix(piece.name)
        head = storage.decompressed(file, codec).read(512)
        kind, stream = binary_format(head, suffix, layout), storage.decompressed(file, codec)
        if kind is None:
            return self._text(stream, suffix)
        if kind == "avro":
            return read_avro(stream, layout)
        if kind == "arrow" and not head.startswith(b"ARROW1"):
            return read_ipc(stream, False, layout)
        whole = pa.BufferReader(stream.read()) if codec else file
        if kind == "parquet":
            return read_parquet(whole, layout, None)
        return read_orc(whole, layout) if kind == "orc" else read_ipc(whole, True, layout)

    def _text(self, stream: BinaryIO, suffix: str) -> Iterator[Cells]:
        layout, note = self._layout, self._note
        lines, text = first_lines(blocks(stream, layout.encoding, note), HEAD_LINES)
        kind = text_format(lines, suffix, layout, note)
        if not lines:
            note("the file is empty")
            return iter(())
        document = kind == "jsonl" and is_document(lines)
        self.unit = "row" if document else "line"
        if kind == "jsonl":
            self.looks_like = feed_of(lines)
            return (read_json_document if document else read_json_lines)(text, layout)
        if kind == "clf":
            return logs.read_access_log(text, layout)
        if kind == "zeek":
            return logs.read_zeek(text, lines, layout)
        if kind == "spaces":
            return logs.read_words(text, lines, layout, note)
        if kind != "text":
            return read_delimited(text, layout, kind == "tsv", note)
        layout.require({"item"}, ["item"])
        return read_lines(text)
