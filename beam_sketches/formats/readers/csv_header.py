"""Finding the delimiter and the header of a CSV or TSV file from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from beam_sketches.formats.readers import csv_parser
from beam_sketches.ingest.layout import STANDARD_COLUMNS, Layout, is_position
from beam_sketches.ingest.names import fold
from beam_sketches.model.errors import InputError

#: The header must be among this many first lines.
HEAD_LINES = 100
_DELIMITERS = ",\t;|"


@dataclass(frozen=True)
class Header:
    """How a table is written. `lines` lines come before its data; `names` are blank if it has no header."""

    delimiter: str
    names: list[str]
    lines: int
    padded: bool = False


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    text: str
    end: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def _rows(lines: Sequence[str], delimiter: str) -> list[_Row]:
    """The rows that are not blank."""
    reader = csv_parser.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, begin = [], 0
    try:
        for cells in reader:
            rows.append(_Row(cells, "".join(lines[begin : reader.line_num]), reader.line_num))
            begin = reader.line_num
    except csv_parser.Error:
        pass  # the row is reported with its line when the data is read
    return [row for row in rows if row.filled and not _declared(row.text)]


def _declared(line: str) -> str | None:
    """The delimiter that a line such as "sep=;" gives to Excel."""
    found = re.fullmatch(r'"?sep=([\t -~])"?[\r\n]*', line, re.IGNORECASE)
    return found[1] if found else None


def _candidates(lines: Sequence[str], layout: Layout, tabs: bool) -> str:
    return layout.delimiter or _declared("".join(lines[:1])) or ("\t,;|" if tabs else _DELIMITERS)


def _is_padded(row: _Row, delimiter: str) -> bool:
    """Whether a space follows every delimiter, and so belongs to none of the cells."""
    return delimiter != " " and 0 < row.text.rstrip().rstrip(delimiter).count(delimiter) <= row.text.count(
        delimiter + " "
    )


def _header(row: _Row, delimiter: str) -> Header:
    names = [cell.strip() for cell in row.cells]
    return Header(delimiter, names, row.end, _is_padded(row, delimiter))


def _is_a_list(row: _Row, layout: Layout) -> bool:
    """Whether a row is `user,site` just as --item is: two columns, and not one that has that name."""
    return not layout.delimiter and layout.parted() is not None and "," in row.text and '"' not in row.text


def named_header(lines: Sequence[str], layout: Layout, tabs: bool) -> Header | None:
    """The row that names the most wanted columns, if one names any.

    Below the first row, one name is not enough, since data may hold that word too: the rows above must
    also be narrower, as titles are, or be set off by an empty line.
    """
    wanted = {fold(name) for name in layout.wanted.values() if not is_position(name)}
    best, best_score = None, (0, 0)
    for delimiter in _candidates(lines, layout, tabs):
        widest = previous_end = 0
        for row in _rows(lines, delimiter):
            if len(row.cells) == 1 and delimiter != "," and not tabs and _is_a_list(row, layout):
                continue
            hits = len(wanted & {fold(cell) for cell in row.cells if len(cell) < 1000})
            set_off = row.end - previous_end > 1 and row.filled >= widest and previous_end <= 5
            if (hits > 1 or (hits and (row.filled > widest or set_off))) and (hits, -row.end) > best_score:
                best, best_score = _header(row, delimiter), (hits, -row.end)
            widest, previous_end = max(widest, row.filled), row.end
    return best


def even_delimiters(lines: Sequence[str], candidates: str = _DELIMITERS) -> list[str]:
    """The delimiters that split nearly every row into the same number of cells, two or more."""
    even = []
    for delimiter in candidates:
        widths = [len(row.cells) for row in _rows(lines, delimiter)]
        usual = max(widths, key=widths.count, default=0)
        if usual > 1 and sum(width >= max(usual - 1, 2) for width in widths) > 0.6 * len(widths):
            even.append(delimiter)
    return even


def find_header(lines: Sequence[str], layout: Layout, tabs: bool) -> Header | None:
    """How the table in these first lines is written, or None if they are all blank."""
    if not layout.is_numbered and (header := named_header(lines, layout, tabs)):
        return header
    candidates = _candidates(lines, layout, tabs)
    even = even_delimiters(lines, candidates)
    if layout.is_numbered and len(even) > 1 and "\t" not in even:
        raise InputError(f"the delimiter could be {' or '.join(map(repr, even))}; settle it with --delimiter")
    delimiter = "\t" if "\t" in even else (even or candidates)[0]
    rows = _rows(lines, delimiter)
    if not rows:
        return None
    if not layout.is_numbered:  # the caller will list these names as the columns that are present
        widths = [len(row.cells) for row in rows]
        usual = max(widths, key=widths.count)
        return _header(next(row for row in rows if len(row.cells) >= usual), delimiter)
    first = rows[0]
    if fold(first.cells[0]) == "item" or len({*map(fold, first.cells)} & {*STANDARD_COLUMNS}) > 1:
        return _header(first, delimiter)
    widths = [len(row.cells) for row in rows]
    last = max(map(int, layout.named.values()))
    width = max(max(widths, key=widths.count), min(last, max(widths)))
    padded = all(_is_padded(row, delimiter) for row in rows)
    return Header(delimiter, [""] * width, 1 if _declared(lines[0]) else 0, padded)
