"""A piece of a file as chunks of events, with what the user should know of how it was read."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import BinaryIO, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import ROW_BITS, Cells
from beam_sketches.formats.files import Piece, naming, open_piece
from beam_sketches.formats.opening import Opening
from beam_sketches.formats.read_ahead import ahead
from beam_sketches.ingest.columns import Column, as_words
from beam_sketches.ingest.conventions import FILES
from beam_sketches.ingest.events import SKIPPED, Ingest
from beam_sketches.ingest.groups import read_groups, rows_meeting
from beam_sketches.ingest.layout import FEEDS, ROLES, Layout, find
from beam_sketches.ingest.names import change_log_advice, erasing_word, fold
from beam_sketches.model.arrays import Rejects, accepted, as_array
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import BadRowError, InputError, LocatedError, MissingColumnError, RowError
from beam_sketches.model.export import as_table, with_unit
from beam_sketches.model.notices import Level, Notice, listening
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import MICROS, NO_TIME

#: So many characters of a bad row are kept to show, and so many are searched for a word that means forget.
_MOST_SHOWN = 100_000
_MOST_SEARCHED = 10_000
#: Times before the end of the first week of 1970 are more likely to be numbers of another kind.
_FIRST_WEEK_END = 7 * 86_400 * MICROS

T = TypeVar("T")


class BadRow(NamedTuple):
    """A row that is not an event. `row` is its line in a text file, and its number from 1 in any other."""

    file: str
    row: int
    cause: str
    text: str


@dataclass
class FileChunk:
    """Some events of a piece, and what became of the rows among them that are no events."""

    batch: Batch
    #: Each event's group, if groups were asked for.
    groups: pa.Array | None
    bad_rows: list[BadRow]
    #: How many of the bad rows are, or read like, forgets.
    bad_forgets: int
    #: How many rows were left out for having no item.
    skipped: int
    #: The columns that the events were read from, by role, and what read them.
    columns: dict[str, Column] = field(repr=False)
    ingest: Ingest = field(repr=False)
    #: The rows of `columns` that became the events, or None if all did.
    kept_rows: np.ndarray | None = field(repr=False)
    #: How many rows were left out for their times.
    outside: int = 0

    def only(self, is_kept: np.ndarray) -> "FileChunk":
        """The chunk with some of its events."""
        if is_kept.all():
            return self
        rows = np.flatnonzero(is_kept)
        return replace(
            self,
            batch=self.batch[rows],
            groups=None if self.groups is None else self.groups.take(as_array(rows)),
            kept_rows=rows if self.kept_rows is None else self.kept_rows[rows],
        )

    def table(self) -> pa.Table:
        """The events as a table, whose items have the type that the file gave them."""
        layout = self.ingest.layout
        items: pa.Array = self.ingest.items(self.columns, {})
        if self.kept_rows is not None:
            items = items.take(self.kept_rows)
        has_ops = "op" in self.columns or bool(layout.negatives)
        has_values = "value" in self.columns or layout.retracts
        return with_unit(as_table(items, self.batch, has_ops, has_values), layout.counting.unit)

    @cached_property
    def dated(self) -> np.ndarray:
        """The rows of `batch` that are forgets whose time is a date alone."""
        times = {role: column for role, column in self.columns.items() if role.startswith("time")}
        if self.kept_rows is not None:
            times = {role: _take(column, self.kept_rows) for role, column in times.items()}
        return self.ingest.only_dated(times, self.batch)


def _take(column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    return column.take(as_array(rows))


def _has_untyped_times(cells: Cells) -> bool:
    """Whether times are text or numbers: in their own columns, or as the values of deletions by time."""
    roles = ("time", "value") if "op" in cells.columns else ("time",)
    columns = [column for role, column in cells.columns.items() if role.startswith(roles)]
    return any(isinstance(column, list) or not pa.types.is_timestamp(column.type) for column in columns)


@dataclass
class Reader:
    """Iterates over the chunks of a piece."""

    piece: Piece
    layout: Layout
    #: Whether the events must have times or must not, since the two cannot be mixed. None allows either.
    timed: bool | None = None
    #: Whether bad rows are handed over with their chunk. Else the first one is an error.
    keep_going: bool = False
    #: Whether to use other cores too.
    threads: bool = False
    #: All the files of the run.
    files: Sequence[Piece] = ()
    #: The columns that were taken for roles which the user did not name.
    guessed: dict[str, str] = field(default_factory=dict, init=False)
    #: What the user should know of how the file was read.
    notices: list[Notice] = field(default_factory=list, init=False)
    #: How many columns the file has, once some of it has been read.
    width: int = field(default=0, init=False)
    #: About how many of the piece's bytes have been read.
    position: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        # These follow the events' times only for as long as `early_times` may apply.
        self._earliest = 0
        self._latest = NO_TIME
        self._use_layout(self.layout.with_numbers_parted())

    def _use_layout(self, layout: Layout) -> None:
        """Get ready to read the piece from its start by this layout."""
        self.layout = layout
        self._ingest = Ingest(layout, FILES)
        self._group_spellings = dict(layout.group_spellings)
        self.opening = Opening(self.piece, layout, self.note, self.files)

    @property
    def words(self) -> set[str]:
        """The words met in the op column, if the layout has words of its own for operations."""
        return self._ingest.words

    @property
    def early_times(self) -> str | None:
        """A warning if all times are in the first week of 1970, as small numbers read as seconds are."""
        if self.layout.time_format or not 0 <= self._earliest <= self._latest < _FIRST_WEEK_END:
            return None
        return (
            f"{self.piece.name}: all times lie in the first days of 1970; --time-format excel reads a "
            "spreadsheet's serial dates, and --time-format s says that they are seconds"
        )

    def doubts(self) -> list[Notice]:
        """Warnings about the guesses that a program's author is unlikely to have meant."""
        texts = []
        if self.early_times and self.layout.timed:
            texts.append(self.early_times)
        if "value" in self.guessed and self.layout.item and not self.layout.counting.unit:
            texts.append(f'the column {self.guessed["value"]!r} is taken for the count; value="" counts rows')
        return [Notice(Level.WARNING, text) for text in texts]

    def place(self, seq: int) -> str:
        """The file and row of the event with this `seq`, for a message."""
        if feed := self.opening.feed:
            return f"{self.piece.name}, {feed.place(seq)}"
        row_mask = (1 << ROW_BITS) - 1
        return self._place_of_row(seq & row_mask)

    def _place_of_row(self, number: int) -> str:
        """Such as "clicks.csv, line 7"."""
        feed = self.opening.feed
        unit = feed.unit if feed else self.opening.unit
        return f"{self.piece.name}, {unit} {number}"

    def note(self, text: str) -> None:
        """Add a note on this file to `notices`, once."""
        notice = Notice(Level.NOTE, f"{self.piece.name}: {text}", topic=text)
        if notice not in self.notices:
            self.notices.append(notice)

    def __iter__(self) -> Generator[FileChunk, None, None]:
        with closing(self._resolving_columns(self._chunks)) as chunks:
            yield from chunks

    def first_cells(self) -> Cells | None:
        """The file's first rows, not yet interpreted. `layout` is then as the file's columns resolve it."""
        with closing(self.all_cells()) as all_cells:
            return next(all_cells, None)

    def all_cells(self) -> Generator[Cells, None, None]:
        """All of the file's rows, not yet interpreted."""
        return self._resolving_columns(self._filled_cells)

    def _filled_cells(self) -> Iterator[Cells]:
        with open_piece(self.piece) as file:
            yield from (cells for cells in self.opening.cells(file) if len(cells.rows))

    def _resolving_columns(self, read: Callable[[], Iterator[T]]) -> Generator[T, None, None]:
        """Yields from `read()`, and starts again if a name such as "user,site" proves to be a list."""
        while True:
            try:
                with naming(self.piece):
                    yield from read()
                return
            except InputError as error:
                layout = self._layout_to_retry(error)
                if layout:
                    self._use_layout(layout)
                elif self.opening.looks_like:
                    raise InputError(f"{error}. The file {self._feed_advice}") from None
                else:
                    raise error from None

    def _layout_to_retry(self, error: InputError) -> Layout | None:
        """The layout with a missing column's name split at its commas, if no row has been read yet."""
        if isinstance(error, MissingColumnError) and not self.width:
            return self.layout.parted(error.role)
        return None

    @property
    def _feed_advice(self) -> str:
        """The rest of a sentence that begins with "the file"."""
        feed = self.opening.looks_like
        return (
            f"looks like a change feed; --format {feed} applies its deletes, with --item a column of its rows"
        )

    def _chunks(self) -> Iterator[FileChunk]:
        """Open the piece and yield its chunks, keeping `position` up to date as they are read."""
        piece = self.piece
        row_groups = None if piece.first_group is None else range(piece.first_group, piece.end_group or 0)
        starts_in_mid_file = bool(piece.first_group)
        with open_piece(piece) as file:
            parts = self._cells_with_positions(file, row_groups)
            # A feed is read in Python, so another thread would only contend for the GIL.
            reads_ahead = self.threads and not self.opening.feed
            with ahead(parts, depth=1) if reads_ahead else nullcontext(parts) as coming:
                for number, (cells, position) in enumerate(coming):
                    if number == 0 and starts_in_mid_file and _has_untyped_times(cells):
                        self._learn_from_start_of_file()
                    if row_groups is None:
                        self.position = min(position, piece.size)
                    yield self._chunk(cells, self.keep_going)
        self.position = piece.size

    def _cells_with_positions(self, file: BinaryIO, row_groups: range | None) -> Iterator[tuple[Cells, int]]:
        """Each batch of cells that has any rows, with how far the file has been read by then."""
        for cells in self.opening.cells(file, row_groups):
            if len(cells.rows):
                yield cells, file.tell()

    def _learn_from_start_of_file(self) -> None:
        """Read and drop the file's first rows, which settle the unit of time and the order of dates."""
        if cells := self.first_cells():
            self._chunk(cells, keep_going=True)

    def _chunk(self, cells: Cells, keep_going: bool) -> FileChunk:
        """Interprets some rows. Those that are bad or have no item are left out of the chunk's batch."""
        left_out = dict(cells.rejects)
        batch = self._events(cells, left_out)
        groups = read_groups(cells.columns, self._group_spellings, left_out)
        unwanted = self._unwanted_rows(cells, batch)
        if len(unwanted) and left_out:  # a row that is not wanted need not be an event
            left_out = {row: left_out[row] for row in np.setdiff1d(list(left_out), unwanted).tolist()}
        bad = {row: cause for row, cause in left_out.items() if cause is not SKIPPED}
        bad_forgets = sum(self._may_erase(cells, batch, row) for row in bad)
        if bad and not keep_going:
            raise self._bad_row_error(cells, bad, bad_forgets)
        kept_rows = None
        if left_out or len(unwanted):
            kept_rows = np.setdiff1d(accepted(len(batch), left_out), unwanted, assume_unique=True)
            batch = batch[kept_rows]
            groups = None if groups is None else groups.take(kept_rows)
        self._review_columns(cells)
        if len(batch):
            self._check_times(batch, timed="time" in cells.columns)
        return FileChunk(
            batch,
            groups,
            bad_rows=[self._bad_row(cells, row, bad[row]) for row in sorted(bad)],
            bad_forgets=bad_forgets,
            skipped=len(left_out) - len(bad),
            columns=cells.columns,
            ingest=self._ingest,
            kept_rows=kept_rows,
        )

    def _unwanted_rows(self, cells: Cells, batch: Batch) -> np.ndarray:
        """The rows that fail a condition. Of one that could not be split into cells, that is not known."""
        if not self.layout.where:
            return np.zeros(0, np.int64)
        is_wanted = rows_meeting(self.layout.where, cells.columns, is_forget=batch.op == Op.FORGET)
        is_wanted[list(cells.rejects)] = True
        return np.flatnonzero(~is_wanted)

    def _events(self, cells: Cells, rejects: Rejects) -> Batch:
        """An event with its `seq` for each row. Rows whose event means nothing are added to `rejects`."""
        try:
            with listening(lambda notice: self.note(notice.text)):
                batch = self._ingest.events(cells.columns, rejects, cells.decimal)
        except RowError as error:
            raise LocatedError(f"{self._place_of_row(cells.rows[error.place])}: {error}") from None
        seq = cells.seq
        if seq is None:
            seq = cells.rows + (self.piece.number << ROW_BITS)
        return replace(batch, seq=seq)

    def _bad_row(self, cells: Cells, row: int, cause: Exception) -> BadRow:
        return BadRow(self.piece.name, int(cells.rows[row]), str(cause), cells.text(row)[:_MOST_SHOWN])

    def _bad_row_error(self, cells: Cells, bad: Rejects, bad_forgets: int) -> InputError:
        """The error for the first bad row.

        A `BadRowError` suggests going on without such rows. That is a remedy only where they are few, and
        none of them erases.
        """
        first = min(bad)
        message = f"{self._place_of_row(cells.rows[first])}: {bad[first]}"
        most_are_bad = len(bad) > max(len(cells.rows) / 2, 1)
        if bad_forgets or most_are_bad:
            return LocatedError(message)
        return BadRowError(message)

    def _may_erase(self, cells: Cells, batch: Batch, row: int) -> bool:
        """Whether a bad row is, or reads like, a forget."""
        if batch.op[row] != Op.INSERT:
            return True
        if row in cells.rejects:  # it could not be split into cells, so any word may be its operation
            words = re.findall(r"\w+", cells.text(row)[:_MOST_SEARCHED])
        else:
            op_cell = cells.columns.get("op", [])[row : row + 1]
            words = as_words(op_cell, "op", {}).drop_null().to_pylist()
        if erasing_word(words):
            return True
        return not self.layout.own_words.keys().isdisjoint(map(fold, words))

    def _review_columns(self, cells: Cells) -> None:
        """Set `width` and `guessed`, and give notes on columns that suggest another way to read the file."""
        self.width = len(cells.names)
        if self.opening.looks_like:
            self.note(f"the file {self._feed_advice}")
        if self.layout.format in FEEDS or not cells.names:
            return
        self._note_unused_columns(cells)
        for role in ROLES:
            if role in cells.columns and role not in self.layout.named and role not in self.guessed:
                index = find(cells.defaults.get(role, role), cells.names)
                self.guessed[role] = role if index is None else cells.names[index]

    def _note_unused_columns(self, cells: Cells) -> None:
        """Give a note on each column that is not read although its name suggests a role."""
        layout = self.layout
        if layout.forget_if and fold(layout.forget_if) != "op" and "op" in map(fold, cells.names):
            self.note("the column 'op' is not used, since --forget-if takes its place")
        covered_roles = list(cells.columns)
        lacks_op = "op" not in cells.columns and layout.op != ""
        advice = change_log_advice(cells.names) if lacks_op and not self.opening.looks_like else None
        if advice:
            self.note(advice)
            covered_roles.append("op")
        for role, name in layout.overlooked(covered_roles, cells.names).items():
            self.note(f"the column {name!r} is not used; --{role} names it if it holds the {role}")

    def _check_times(self, batch: Batch, timed: bool) -> None:
        """Refuse a mix of events with and without times, and follow the range of times for `early_times`."""
        if self.timed not in (None, timed):
            raise LocatedError(
                f"{self.place(batch.seq[0])}: these events have {'times' if timed else 'no times'}, "
                "unlike those before, so their order is unknown; --time '' orders all by file and row"
            )
        self.timed = timed
        if timed and self._latest < _FIRST_WEEK_END:
            self._earliest = min(self._earliest, int(batch.time.min()))
            self._latest = max(self._latest, int(batch.time.max()))
