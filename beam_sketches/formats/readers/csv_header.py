"""Finding the delimiter and the header of a CSV or TSV file from its first lines."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from beam_sketches.formats.readers import csv_parser
from beam_sketches.ingest.layout import STANDARD_COLUMNS, Layout, is_position
from beam_sketches.ingest.names import fold
from beam_sketches.model.errors import InputError

#: The header must be among this many first lines.
HEAD_LINES = 100
#: The delimiters that are tried, in the order of preference.
_DELIMITERS = ",\t;|"
_DELIMITERS_OF_TSV = "\t,;|"
#: Matches the line `sep=;`, by which a file tells Excel its delimiter.
_DECLARATION = re.compile(r'"?sep=(?P<delimiter>[\t -~])"?[\r\n]*', re.IGNORECASE)
#: A cell of this length or more is not taken for a column's name.
_TOO_LONG_FOR_A_NAME = 1000
#: An empty line sets a header off from a title only if the title ends within so many lines.
_MOST_TITLE_LINES = 5
#: A delimiter splits a file evenly if more than this share of the rows have about the usual width.
_EVEN_SHARE = 0.6
_LEAST_COLUMNS = 2


@dataclass(frozen=True)
class Header:
    """How a table is written."""

    delimiter: str
    #: One for each column. All are empty if the file has no header.
    names: list[str]
    #: How many lines come before the data.
    lines: int
    #: Whether a space follows each delimiter, and so belongs to none of the cells.
    padded: bool = False


@dataclass(frozen=True)
class _Row:
    """One of a file's first rows, as a delimiter splits it."""

    cells: list[str]
    text: str
    #: The number of its last line, from 1.
    last_line: int

    @property
    def filled_cells(self) -> int:
        """How many cells are not blank."""
        return sum(1 for cell in self.cells if cell.strip())


class _PossibleHeader(NamedTuple):
    """A row that may be the header, with how many of the wanted names it has."""

    header: Header
    names_found: int


def _rows(lines: Sequence[str], delimiter: str) -> list[_Row]:
    """The rows of these lines, without blank ones and without a declaration of the delimiter."""
    reader = csv_parser.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    begin = 0
    try:
        for cells in reader:
            end = reader.line_num
            rows.append(_Row(cells, text="".join(lines[begin:end]), last_line=end))
            begin = end
    except csv_parser.Error:
        pass  # the row is reported with its line when the data is read
    return [row for row in rows if row.filled_cells and not _declared_delimiter(row.text)]


def _declared_delimiter(line: str) -> str | None:
    """The delimiter that a line such as "sep=;" declares, or None for any other line."""
    declaration = _DECLARATION.fullmatch(line)
    return declaration["delimiter"] if declaration else None


def _possible_delimiters(lines: Sequence[str], layout: Layout, prefer_tabs: bool) -> str:
    """The delimiter that the user or the file states, or else all the usual ones, the likeliest first."""
    if layout.delimiter:
        return layout.delimiter
    declared = _declared_delimiter(lines[0]) if lines else None
    return declared or (_DELIMITERS_OF_TSV if prefer_tabs else _DELIMITERS)


def _is_padded(row: _Row, delimiter: str) -> bool:
    """Whether a space follows every delimiter between the row's cells, as in "a, b, c"."""
    if delimiter == " ":
        return False
    between_cells = row.text.rstrip().rstrip(delimiter).count(delimiter)
    with_space = row.text.count(delimiter + " ")
    return 0 < between_cells <= with_space


def _as_header(row: _Row, delimiter: str) -> Header:
    names = [cell.strip() for cell in row.cells]
    return Header(delimiter, names, lines=row.last_line, padded=_is_padded(row, delimiter))


def _usual_width(rows: Sequence[_Row]) -> int:
    """The number of cells that the most rows have. Of equally common ones, it is the first."""
    widths = [len(row.cells) for row in rows]
    return max(widths, key=widths.count, default=0)


def named_header(lines: Sequence[str], layout: Layout, prefer_tabs: bool) -> Header | None:
    """The row that names the most wanted columns, or None if no row names any.

    Among equals it is the earliest row, and then the one by the likeliest delimiter.
    """
    possible_headers = [
        possible
        for delimiter in _possible_delimiters(lines, layout, prefer_tabs)
        for possible in _possible_headers(lines, delimiter, layout, prefer_tabs)
    ]
    if not possible_headers:
        return None
    best = max(possible_headers, key=lambda possible: (possible.names_found, -possible.header.lines))
    return best.header


def _possible_headers(
    lines: Sequence[str], delimiter: str, layout: Layout, prefer_tabs: bool
) -> Iterator[_PossibleHeader]:
    """The rows that have wanted names when they are split by this delimiter.

    Below the first row, one name is not enough, since data may hold that word too. The rows above must then
    also be narrower, as titles are, or be set off by an empty line. In what may be a list of items, it
    takes both an empty line above and a table below.
    """
    wanted = {fold(name) for name in layout.wanted.values() if not is_position(name)}
    if not layout.may_be_lines:
        wanted |= {name.partition(".")[0] for name in wanted if name.find(".") > 0}  # a column of JSON
    widest_above = 0
    last_line_above = 0
    rows = _rows(lines, delimiter)
    for number, row in enumerate(rows, 1):
        if delimiter != "," and not prefer_tabs and _is_unsplit_list(row, layout):
            continue
        names = {fold(cell) for cell in row.cells if len(cell) < _TOO_LONG_FOR_A_NAME}
        names_found = len(wanted & names)
        is_widest = row.filled_cells > widest_above
        follows_title = row.last_line - last_line_above > 1 and last_line_above <= _MOST_TITLE_LINES
        is_set_off = follows_title and row.filled_cells >= widest_above
        stands_out = is_widest or is_set_off
        if layout.may_be_lines and number > 1:
            stands_out = is_set_off and _is_even(rows[number:])
        if names_found > 1 or (names_found == 1 and stands_out):
            yield _PossibleHeader(_as_header(row, delimiter), names_found)
        widest_above = max(widest_above, row.filled_cells)
        last_line_above = row.last_line


def _is_unsplit_list(row: _Row, layout: Layout) -> bool:
    """Whether a row is the single cell `user,site` only because it was split by the wrong delimiter.

    With `--item user,site`, such a row names two columns, and not one column that has the whole name.
    """
    if len(row.cells) != 1 or layout.delimiter or layout.parted() is None:
        return False
    return "," in row.text and '"' not in row.text


def even_delimiters(lines: Sequence[str], delimiters: str = _DELIMITERS) -> list[str]:
    """Those of the delimiters that split most rows into about the same number of cells, two or more."""
    return [delimiter for delimiter in delimiters if _is_even(_rows(lines, delimiter))]


def _is_even(rows: Sequence[_Row]) -> bool:
    """Whether the usual row has several cells, and most rows have at most one cell fewer."""
    usual_width = _usual_width(rows)
    if usual_width < _LEAST_COLUMNS:
        return False
    least_width = max(usual_width - 1, _LEAST_COLUMNS)
    wide_enough = [row for row in rows if len(row.cells) >= least_width]
    return len(wide_enough) > _EVEN_SHARE * len(rows)


def find_header(lines: Sequence[str], layout: Layout, prefer_tabs: bool) -> Header | None:
    """How the table in these first lines is written, or None if they are all blank."""
    if not layout.is_numbered:
        header = named_header(lines, layout, prefer_tabs)
        if header:
            return header
    delimiter = _delimiter_by_shape(lines, layout, prefer_tabs)
    rows = _rows(lines, delimiter)
    if not rows:
        return None
    if not layout.is_numbered:
        # No row has a wanted name. The caller's error will list this row's names as the file's columns.
        usual_width = _usual_width(rows)
        first_full_row = next(row for row in rows if len(row.cells) >= usual_width)
        return _as_header(first_full_row, delimiter)
    if _has_standard_names(rows[0]):
        return _as_header(rows[0], delimiter)
    # The table has no header. It is as wide as its usual row, or wider if some row has the wanted columns.
    last_wanted = max(map(int, layout.named.values()))
    widest = max(len(row.cells) for row in rows)
    width = max(_usual_width(rows), min(last_wanted, widest))
    lines_before_data = 1 if _declared_delimiter(lines[0]) else 0
    padded = all(_is_padded(row, delimiter) for row in rows)
    return Header(delimiter, names=[""] * width, lines=lines_before_data, padded=padded)


def _delimiter_by_shape(lines: Sequence[str], layout: Layout, prefer_tabs: bool) -> str:
    """The delimiter that splits the rows evenly, a tab before any other. Failing that, the likeliest."""
    possible = _possible_delimiters(lines, layout, prefer_tabs)
    even = even_delimiters(lines, possible)
    if "\t" in even:
        return "\t"
    if layout.is_numbered and len(even) > 1:
        raise InputError(f"the delimiter could be {' or '.join(map(repr, even))}; settle it with --delimiter")
    return even[0] if even else possible[0]


def _has_standard_names(row: _Row) -> bool:
    """Whether a row begins with "item", or has two of the names item, op, value and time."""
    names = list(map(fold, row.cells))
    return names[0] == "item" or len(set(names).intersection(STANDARD_COLUMNS)) > 1
