"""CSV and TSV. Arrow parses each block of plain rows; a block with anything odd is taken row by row."""

import codecs
import re
from collections.abc import Iterable, Iterator
from inspect import GEN_CLOSED, getgeneratorstate
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.formats.cells import MAX_LINE, Cells, Note
from beam_sketches.formats.readers import csv_parser
from beam_sketches.formats.readers.csv_header import HEAD_LINES, Header, find_header
from beam_sketches.formats.readers.json_cells import JsonCells
from beam_sketches.formats.readers.lines import first_lines, line_at
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects, nulls_of
from beam_sketches.model.errors import InputError

_OPEN_QUOTE = "a quote opens on this line and is not closed properly"
#: Matches an odd number of quotes in a row, which ends a quoted cell.
_CLOSING_QUOTE = re.compile(rb'"(?<!"")(?:"")*(?!")')
#: A shift by so many bits turns bytes into megabytes.
_MEGABYTE_BITS = 20


def read_delimited(blocks: Iterator[Block], layout: Layout, note: Note, prefer_tabs: bool) -> Iterator[Cells]:
    """The rows below the header, numbered by the line that each begins on."""
    lines, blocks = first_lines(blocks, HEAD_LINES)
    header = find_header(lines, layout, prefer_tabs)
    if header is None:
        return
    if not any(header.names):
        note("columns are given by number, so the first line is read as data")
    names = header.names if any(header.names) else [str(index + 1) for index in range(len(header.names))]
    json_cells = JsonCells(layout, names, is_text=lambda _name: True)
    table = _CsvTable(header, names, json_cells.places, layout.skip_empty)
    below_header = next(blocks).without_first(lines[: header.lines])
    yield from map(json_cells.opened, _parsed_blocks(table, chain([below_header], blocks)))
    json_cells.finish()


def _parsed_blocks(table: "_CsvTable", blocks: Iterator[Block]) -> Iterator[Cells]:
    """The blocks' cells. A row whose quote is open at the end of a block is parsed with the later ones."""
    unfinished = None
    for block in blocks:
        if unfinished:
            closing_quote = _CLOSING_QUOTE.search(block.data)
            still_quoted = closing_quote.start() if closing_quote else len(block.data)
            _check_open_row(len(unfinished.data) + still_quoted, unfinished.line)
            block = Block(unfinished.data + block.data, unfinished.line)
            unfinished = None if closing_quote else block
            if unfinished:
                continue
        cells = table.at_once(block)
        if cells is None:
            cells, unfinished = table.row_by_row(block, more_may_follow=True)
        yield cells
    if unfinished:
        cells, _ = table.row_by_row(unfinished, more_may_follow=False)
        yield cells


class _CsvTable:
    """The two ways to parse a block of a file that has this header."""

    def __init__(self, header: Header, names: list[str], indices: dict[str, int], skip_empty: bool) -> None:
        self._header = header
        self._skip_empty = skip_empty
        self._decimal = "." if header.delimiter == "," else None
        #: The index of each role's column.
        self._indices = indices
        named_indices = [index for index, name in enumerate(names) if name]
        #: A row has so many cells, up to the last column that is named or wanted. Any others must be blank.
        self._width = max([*named_indices, *self._indices.values()]) + 1
        # Rows written by hand often end before a last value that they have no use for.
        value_is_last = self._indices.get("value") == self._width - 1
        self._least_width = self._width - 1 if value_is_last else self._width

    def at_once(self, block: Block) -> Cells | None:
        """The block's cells as Arrow parses them, or None unless each line is one full row with an item."""
        if self._header.padded or not block.data or block.data.startswith(codecs.BOM_UTF8):
            return None
        item_index = self._indices.get("item", 0)
        blank_indices = range(self._width, len(self._header.names))
        columns = self._parse_with_arrow(block, sorted({item_index, *self._indices.values(), *blank_indices}))
        if columns is None:
            return None
        count = block.line_count
        items = columns[item_index]
        if len(items) < count:
            return None
        if any(columns[index].null_count < count for index in blank_indices):
            return None
        if self._may_have_odd_rows(items, self._header.names[item_index], block):
            return None
        return Cells(
            columns={role: columns[index] for role, index in self._indices.items()},
            rows=np.arange(block.line, block.line + count),
            text=line_at(block),
            decimal=self._decimal,
            names=self._header.names,
        )

    def _parse_with_arrow(self, block: Block, indices: list[int]) -> dict[int, pa.Array] | None:
        """The columns at these indices as text, or None unless each line is a row as wide as the header."""
        delimiter = self._header.delimiter
        all_names = [str(index) for index in range(len(self._header.names))]
        wanted_names = [str(index) for index in indices]
        # A quote left open would swallow this last row, and the count of rows would show it.
        sentinel_row = delimiter.join(["0"] * len(all_names)) + "\n"
        data = block.data + sentinel_row.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data),
                pyarrow.csv.ReadOptions(column_names=all_names, use_threads=False, block_size=len(data)),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter, newlines_in_values=b'"' in data, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted_names,
                    column_types=dict.fromkeys(wanted_names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != block.line_count + 1:
            return None
        return {index: table[str(index)].chunk(0).slice(0, block.line_count) for index in indices}

    def _may_have_odd_rows(self, items: pa.Array, item_name: str, block: Block) -> bool:
        """Whether a block's items show that a row may lack its item, be blank, or repeat the header."""
        if items.null_count and not self._can_skip_missing(items, block):
            return True
        if pc.any(pc.ascii_is_space(items)).as_py():
            return True
        return bool(pc.any(pc.equal(items, item_name)).as_py())

    def _can_skip_missing(self, items: pa.Array, block: Block) -> bool:
        """Whether the rows with no item are to be left out, and none is so short that it may be blank."""
        if not self._skip_empty:
            return False
        line_lengths = np.diff(np.flatnonzero(block.line_ends()), prepend=-1)
        blank_length = len(self._header.names)  # the delimiters and an LF
        if b"\r" in block.data:
            blank_length += 1
        return line_lengths[nulls_of(items)].min() > blank_length

    def row_by_row(self, block: Block, more_may_follow: bool) -> tuple[Cells, Block | None]:
        """The block's cells as Python parses them, without blank rows and repeated headers.

        If the block ends inside a quote and `more_may_follow`, the lines of that last row are returned too.
        """
        lines = block.lines()
        rows: list[list[str]] = []
        begins: list[int] = []
        ends: list[int] = []
        rejects: Rejects = {}
        end = 0
        for begin, end, row in self._rows(lines, more_may_follow):
            if row is not None and (not "".join(row).strip() or self._repeats_header(row)):
                continue
            if row is None or len(row) != self._width:
                if cause := self._fault(row):
                    rejects[len(rows)] = ValueError(cause)
                row = (row or []) + [""] * self._width  # so that every wanted cell exists
            rows.append(row)
            begins.append(begin)
            ends.append(end)
        unfinished = _unfinished_row(lines[end:], block.line + end) if end < len(lines) else None
        columns = {
            role: text_column(role, [row[index] or None for row in rows], rejects)
            for role, index in self._indices.items()
        }
        numbers = np.array(begins, np.int64) + block.line

        def text(index: int) -> str:
            return "".join(lines[begins[index] : ends[index]]).rstrip("\r\n")

        return Cells(columns, numbers, text, rejects, self._decimal, self._header.names), unfinished

    def _rows(self, lines: list[str], more_may_follow: bool) -> Iterator[tuple[int, int, list[str] | None]]:
        """Yields `begin, end, cells` for each row, whose text is `lines[begin:end]`.

        A row whose quotes do not close has None for its cells, and takes up only its first line. But if
        `more_may_follow` and the lines end inside a quote, the rows stop before that one.
        """
        begin = 0
        while begin < len(lines):
            offset = begin
            remaining = (lines[index] for index in range(offset, len(lines)))
            reader = self._reader(remaining, strict=True)
            try:
                for row in reader:
                    end = offset + reader.line_num
                    yield begin, end, row
                    begin = end
            except csv_parser.Error:
                ran_out_of_lines = getgeneratorstate(remaining) == GEN_CLOSED
                if more_may_follow and ran_out_of_lines:
                    return
                yield begin, begin + 1, self._parse_leniently(lines[begin])
                begin += 1

    def _parse_leniently(self, line: str) -> list[str] | None:
        """The cells of a single line, or None if it leaves a quote open.

        Text after a closing quote joins the cell, as it does in Arrow and in spreadsheets.
        """
        lines = [line, "\n"]  # an open quote would make one row of the two
        rows = list(self._reader(lines, strict=False))
        return rows[0] if len(rows) == len(lines) else None

    def _reader(self, lines: Iterable[str], strict: bool) -> Any:
        """A `csv.reader` of the lines."""
        return csv_parser.reader(
            lines, delimiter=self._header.delimiter, skipinitialspace=self._header.padded, strict=strict
        )

    def _repeats_header(self, row: list[str]) -> bool:
        """Whether the row is the header again, perhaps after a byte-order mark, as `cat` of files gives."""
        names = self._header.names
        return len(row) > 1 and row[1:] == names[1:] and row[0].lstrip("\ufeff") == names[0]

    def _fault(self, row: list[str] | None) -> str | None:
        """Why a row that is None or has another width than the table is bad, or None if it can be read."""
        if row is None:
            return _OPEN_QUOTE
        has_surplus = bool("".join(row[self._width :]).strip())
        if len(row) < self._least_width or has_surplus:
            noun = "cell" if len(row) == 1 else "cells"
            return f"the row has {len(row)} {noun} where the table has {self._width}"
        return None


def _unfinished_row(lines: list[str], first_line: int) -> Block:
    """The lines of a row whose quote is still open, as a block. Raises if the row is too long already."""
    block = Block("".join(lines).encode(errors="surrogateescape"), first_line)
    _check_open_row(len(block.data), first_line)
    return block


def _check_open_row(length: int, first_line: int) -> None:
    """Refuse a row that has too many bytes before its quote is closed."""
    if length > MAX_LINE:
        raise InputError(
            f"line {first_line} opens a quote that is not closed within {MAX_LINE >> _MEGABYTE_BITS} MB"
        )
