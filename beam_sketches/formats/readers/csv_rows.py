"""CSV and TSV. Arrow parses each block of plain rows; a block with anything odd is taken row by row."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.formats.cells import MAX_LINE, Cells, Note
from beam_sketches.formats.readers import csv_parser
from beam_sketches.formats.readers.csv_header import HEAD_LINES, Header, find_header
from beam_sketches.formats.readers.lines import first_lines, line_at
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects, nulls_of
from beam_sketches.model.errors import InputError

_OPEN_QUOTE = "a quote opens on this line and is not closed properly"


def read_delimited(blocks: Iterator[Block], layout: Layout, tabs: bool, note: Note) -> Iterator[Cells]:
    """The rows below the header, numbered by the line that each begins on."""
    lines, blocks = first_lines(blocks, HEAD_LINES)
    header = find_header(lines, layout, tabs)
    if header is None:
        return
    if not any(header.names):
        note("columns are given by number, so the first line is read as data")
    table = _CsvTable(header, layout)
    first = next(blocks)
    skipped = sum(len(line.encode(errors="surrogateescape")) for line in lines[: header.lines])
    unfinished = None
    for block in chain([Block(first.data[skipped:], first.line + header.lines)], blocks):
        if unfinished:
            block, unfinished = Block(unfinished.data + block.data, unfinished.line), None
        cells = table.at_once(block)
        if cells is None:
            cells, unfinished = table.row_by_row(block, more=True)
        yield cells
    if unfinished:
        yield table.row_by_row(unfinished, more=False)[0]


class _CsvTable:
    def __init__(self, header: Header, layout: Layout) -> None:
        self.header, self._skip_empty = header, layout.skip_empty
        if any(header.names):
            self.places = layout.locate(header.names)
            named = max(place for place, name in enumerate(header.names) if name) + 1
        else:
            self.places = layout.locate([str(place + 1) for place in range(len(header.names))])
            named = len(header.names)
        self.width = max(named, max(self.places.values(), default=0) + 1)
        # Rows written by hand often end before a last value that they have no use for.
        self.least = self.width - (self.places.get("value") == self.width - 1)
        self.decimal = "." if header.delimiter == "," else None

    def at_once(self, block: Block) -> Cells | None:
        """The block's cells, or None unless each line is one full row with an item."""
        delimiter, size = self.header.delimiter, len(self.header.names)
        if self.header.padded or not block.data or block.data.startswith(b"\xef\xbb\xbf"):
            return None
        first = self.places.get("item", 0)
        used = sorted({first, *self.places.values(), *range(self.width, size)})
        # A quote left open would swallow this last row, and the count of rows would show it.
        data = block.data + (delimiter.join("0" * size) + "\n").encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(size)],
                    use_threads=False,
                    block_size=len(data),
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter, newlines_in_values=b'"' in data, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=[str(place) for place in used],
                    column_types={str(place): pa.string() for place in used},
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        count = block.line_count
        if len(table) != count + 1:
            return None
        columns = {place: table[str(place)].chunk(0).slice(0, count) for place in used}
        items = columns[first]
        if (
            len(items) < count
            or (items.null_count and not self._are_skipped(items, block))
            or any(columns[place].null_count < count for place in range(self.width, size))
            or pc.any(pc.ascii_is_space(items)).as_py()
            or pc.any(pc.equal(items, self.header.names[first])).as_py()
        ):
            return None
        by_role = {role: columns[place] for role, place in self.places.items()}
        return Cells(
            by_role,
            np.arange(block.line, block.line + count),
            line_at(block),
            {},
            self.decimal,
            self.header.names,
        )

    def _are_skipped(self, items: pa.Array, block: Block) -> bool:
        """Whether the rows with no item are to be left out, and none is so short that it may be blank."""
        if not self._skip_empty:
            return False
        lengths = np.diff(np.flatnonzero(block.line_ends()), prepend=-1)[nulls_of(items)]
        return lengths.min() > len(self.header.names) + (b"\r" in block.data)

    def row_by_row(self, block: Block, more: bool) -> tuple[Cells, Block | None]:
        """The block's cells, and the lines of a last row that goes on if there are `more` blocks."""
        lines = block.lines()
        rows: list[list[str]] = []
        spans: list[tuple[int, int]] = []
        rejects: Rejects = {}
        unfinished = None
        for begin, end, row in self._rows(lines, more):
            if row is None and end == len(lines) + 1:
                unfinished = Block(
                    "".join(lines[begin:]).encode(errors="surrogateescape"), block.line + begin
                )
                if len(unfinished.data) > MAX_LINE:
                    raise InputError(
                        f"line {unfinished.line} opens a quote that is not closed within {MAX_LINE >> 20} MB"
                    )
                break
            if row is not None and (not "".join(row).strip() or self._repeats_header(row)):
                continue
            if row is None or len(row) != self.width:
                if cause := self._fault(row):
                    rejects[len(rows)] = ValueError(cause)
                row = (row or []) + [""] * self.width
            rows.append(row)
            spans.append((begin, end))
        columns = {
            role: text_column(role, [row[place] or None for row in rows], rejects)
            for role, place in self.places.items()
        }
        numbers = np.array([begin for begin, _ in spans], np.int64) + block.line

        def text(place: int) -> str:
            return "".join(lines[slice(*spans[place])]).rstrip("\r\n")

        return Cells(columns, numbers, text, rejects, self.decimal, self.header.names), unfinished

    def _rows(self, lines: list[str], more: bool) -> Iterator[tuple[int, int, list[str] | None]]:
        """Each row with its range of lines. A row whose quotes do not close is None.

        Such a row costs only its first line. One that may yet close ends past the last line.
        """
        begin = 0
        while begin < len(lines):
            offset = begin
            reader = self._reader((lines[at] for at in range(offset, len(lines))), strict=True)
            try:
                for row in reader:
                    yield begin, offset + reader.line_num, row
                    begin = offset + reader.line_num
            except csv_parser.Error as error:
                if more and "end of data" in str(error):
                    yield begin, len(lines) + 1, None
                    return
                # Text after a closing quote joins the cell, as it does in Arrow and in spreadsheets.
                alone = list(self._reader(iter([lines[begin], "\n"]), strict=False))
                yield begin, begin + 1, alone[0] if len(alone) == 2 else None
                begin += 1

    def _reader(self, lines: Iterator[str], strict: bool) -> Any:
        header = self.header
        return csv_parser.reader(
            lines, delimiter=header.delimiter, skipinitialspace=header.padded, strict=strict
        )

    def _repeats_header(self, row: list[str]) -> bool:
        """Files joined with `cat` repeat their header."""
        names = self.header.names
        return len(row) > 1 and row[1:] == names[1:] and row[0].lstrip("\ufeff") == names[0]

    def _fault(self, row: list[str] | None) -> str | None:
        if row is None:
            return _OPEN_QUOTE
        if len(row) < self.least or "".join(row[self.width :]).strip():
            return f"the row has {len(row)} cell{'s' * (len(row) != 1)} where the table has {self.width}"
        return None
