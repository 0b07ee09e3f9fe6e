"""A piece of a file as chunks of events, with what the user should know of how it was read."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import ROW_BITS, Cells
from beam_sketches.formats.files import Piece, naming, open_piece
from beam_sketches.formats.opening import Opening
from beam_sketches.formats.read_ahead import ahead
from beam_sketches.ingest.columns import as_words
from beam_sketches.ingest.conventions import FILES
from beam_sketches.ingest.events import SKIPPED, Ingest
from beam_sketches.ingest.groups import read_groups
from beam_sketches.ingest.layout import FEEDS, ROLES, Layout, find
from beam_sketches.ingest.names import change_log_advice, erasing_word, fold
from beam_sketches.model.arrays import accepted
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import BadRowError, InputError, LocatedError, MissingColumnError, RowError
from beam_sketches.model.export import as_table, with_unit
from beam_sketches.model.notices import Level, Notice, listening
from beam_sketches.model.operations import Op
from beam_sketches.model.quantities import MICROS, NO_TIME

_MOST_SHOWN = 100_000
_FIRST_DAYS = 7 * 86_400 * MICROS

T = TypeVar("T")


class BadRow(NamedTuple):
    """A row that is not an event. `row` is its line in a text file, and its place from 1 in any other."""

    file: str
    row: int
    cause: str
    text: str


@dataclass
class FileChunk:
    """Some events of a piece, with each one's group if groups were asked for. `table()` has them too."""

    batch: Batch
    groups: pa.Array | None
    bad_rows: list[BadRow]
    table: Callable[[], pa.Table]
    #: How many of the bad rows are, or read like, forgets.
    bad_forgets: int = 0
    #: How many rows were left out for having no item.
    skipped: int = 0
    #: The rows of the forgets whose time is a date alone.
    dated: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))


def _has_untyped_times(cells: Cells) -> bool:
    """Whether times are text or numbers: in their own columns, or as the values of deletions by time."""
    roles = ("time", "value") if "op" in cells.columns else ("time",)
    return any(
        role.startswith(roles) and (isinstance(column, list) or not pa.types.is_timestamp(column.type))
        for role, column in cells.columns.items()
    )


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
        self._earliest, self._latest = 0, NO_TIME
        self.layout = self.layout.with_numbers_parted()
        self._begin()

    def _begin(self) -> None:
        self._ingest, self._spellings = Ingest(self.layout, FILES), dict(self.layout.group_spellings)
        self.opening = Opening(self.piece, self.layout, self.note, self.files)

    @property
    def words(self) -> set[str]:
        """The words met in the op column, if the layout maps any."""
        return self._ingest.words

    @property
    def early_times(self) -> str | None:
        """A warning, if all the times lie where numbers that are no epoch times would."""
        if self.layout.time_format or not 0 <= self._earliest <= self._latest < _FIRST_DAYS:
            return None
        return (
            f"{self.piece.name}: all times lie in the first days of 1970; --time-format excel reads a "
            "spreadsheet's serial dates, and --time-format s says that they are seconds"
        )

    def doubts(self) -> list[Notice]:
        """The guesses that a program's author is unlikely to have meant."""
        doubts = [self.early_times] if self.early_times and self.layout.timed else []
        if "value" in self.guessed and self.layout.item and not self.layout.counting.unit:
            doubts.append(
                f'the column {self.guessed["value"]!r} is taken for the count; value="" counts rows'
            )
        return [Notice(Level.WARNING, text) for text in doubts]

    def place(self, seq: int) -> str:
        """The file and row of the event with this `seq`."""
        if feed := self.opening.feed:
            return f"{self.piece.name}, {feed.place(seq)}"
        return self._at(seq & ((1 << ROW_BITS) - 1))

    def _at(self, row: int) -> str:
        return f"{self.piece.name}, {(self.opening.feed or self.opening).unit} {row}"

    def note(self, text: str) -> None:
        """Add a note on this file to `notices`, once."""
        notice = Notice(Level.NOTE, f"{self.piece.name}: {text}")
        if notice not in self.notices:
            self.notices.append(notice)

    def __iter__(self) -> Generator[FileChunk, None, None]:
        with closing(self._resolving(self._chunks)) as chunks:
            yield from chunks

    def first_cells(self) -> Cells | None:
        """The first rows, not yet interpreted. `layout` is then as the file's columns resolve it."""
        with closing(self._resolving(self._all_cells)) as parts:
            return next((cells for cells in parts if len(cells.rows)), None)

    def _all_cells(self) -> Iterator[Cells]:
        with open_piece(self.piece) as file:
            yield from self.opening.cells(file)

    def _resolving(self, read: Callable[[], Iterator[T]]) -> Generator[T, None, None]:
        """Reads again where a name that no column has turns out to be a list of columns."""
        while True:
            try:
                with naming(self.piece):
                    yield from read()
                return
            except InputError as error:
                missing = isinstance(error, MissingColumnError) and not self.width
                if not (parted := missing and self.layout.parted(getattr(error, "role", ""))):
                    raise self._with_hint(error) from None
                self.layout = parted
                self._begin()

    def _with_hint(self, error: InputError) -> InputError:
        return InputError(f"{error}. The file {self._hint}") if self.opening.looks_like else error

    @property
    def _hint(self) -> str:
        feed = self.opening.looks_like
        return (
            f"looks like a change feed; --format {feed} applies its deletes, with --item a column of its rows"
        )

    def _chunks(self) -> Iterator[FileChunk]:
        piece = self.piece
        groups = None if piece.first_group is None else range(piece.first_group, piece.end_group or 0)
        with open_piece(piece) as file:
            unsettled = bool(piece.first_group)
            parts = ((cells, file.tell()) for cells in self.opening.cells(file, groups) if len(cells.rows))
            with ahead(parts, 1) if self.threads else nullcontext(parts) as coming:
                for cells, position in coming:
                    # The start of the file settles its unit of time and its order of dates for every piece.
                    if unsettled and _has_untyped_times(cells) and (first := self.first_cells()):
                        self._chunk(first, keep_going=True)
                    unsettled = False
                    if groups is None:
                        self.position = min(position, piece.size)
                    yield self._chunk(cells, self.keep_going)
        self.position = piece.size

    def _chunk(self, cells: Cells, keep_going: bool) -> FileChunk:
        columns, rejects = cells.columns, dict(cells.rejects)
        try:
            with listening(lambda notice: self.note(notice.text)):
                batch = self._ingest.events(columns, rejects, cells.decimal)
        except RowError as error:
            raise LocatedError(f"{self._at(cells.rows[error.place])}: {error}") from None
        groups = read_groups(columns, self._spellings, rejects)
        dated, left_out = self._ingest.only_dated(columns, batch), rejects
        rejects = {row: cause for row, cause in left_out.items() if cause is not SKIPPED}
        batch = replace(
            batch, seq=cells.rows + (self.piece.number << ROW_BITS) if cells.seq is None else cells.seq
        )
        erasing = sum(self._may_erase(cells, batch, row) for row in rejects)
        if rejects and not keep_going:
            # Setting rows aside is a remedy only where they are few, and none of them erases.
            kind = LocatedError if erasing or len(rejects) > max(len(batch) / 2, 1) else BadRowError
            raise kind(f"{self._at(cells.rows[min(rejects)])}: {rejects[min(rejects)]}")
        if left_out:
            good = accepted(len(batch), left_out)
            dated = np.flatnonzero(np.isin(good, dated))
            batch, groups = batch[good], None if groups is None else groups.take(good)
        self._remark_on(cells)
        if len(batch):
            self._check_times(batch, "time" in columns)
        bad_rows = [
            BadRow(self.piece.name, int(cells.rows[row]), str(rejects[row]), cells.text(row)[:_MOST_SHOWN])
            for row in sorted(rejects)
        ]

        def table() -> pa.Table:
            items: pa.Array = self._ingest.items(columns, {})
            items = items.take(good) if left_out else items
            layout = self.layout
            ops, values = "op" in columns or bool(layout.negatives), "value" in columns or layout.retracts
            return with_unit(as_table(items, batch, ops, values), layout.counting.unit)

        return FileChunk(batch, groups, bad_rows, table, erasing, len(left_out) - len(rejects), dated)

    def _may_erase(self, cells: Cells, batch: Batch, row: int) -> bool:
        """Whether a bad row is, or reads like, a forget."""
        if batch.op[row] != Op.INSERT:
            return True
        if row in cells.rejects:
            words = re.findall(r"\w+", cells.text(row)[:10_000])
        else:
            words = as_words(cells.columns.get("op", [])[row : row + 1], "op", {}).drop_null().to_pylist()
        return bool(erasing_word(words) or self.layout.own_words.keys() & {*map(fold, words)})

    def _remark_on(self, cells: Cells) -> None:
        layout, self.width = self.layout, len(cells.names)
        if self.opening.looks_like:
            self.note(f"the file {self._hint}")
        if layout.format in FEEDS or not cells.names:
            return
        marked = None if "op" in cells.columns or layout.op == "" else change_log_advice(cells.names)
        if layout.forget_if and fold(layout.forget_if) != "op" and "op" in map(fold, cells.names):
            self.note("the column 'op' is not used, since --forget-if takes its place")
        if marked:
            self.note(marked)
        for role, name in layout.overlooked([*cells.columns, *["op"] * bool(marked)], cells.names).items():
            self.note(f"the column {name!r} is not used; --{role} names it if it holds the {role}")
        for role in ROLES.keys() & cells.columns.keys() - layout.named.keys() - self.guessed.keys():
            place = find(cells.defaults.get(role, role), cells.names)
            self.guessed[role] = role if place is None else cells.names[place]

    def _check_times(self, batch: Batch, timed: bool) -> None:
        if self.timed not in (None, timed):
            raise LocatedError(
                f"{self.place(batch.seq[0])}: these events have {'times' if timed else 'no times'}, "
                "unlike those before, so their order is unknown; --time '' orders all by file and row"
            )
        self.timed = timed
        if timed and self._latest < _FIRST_DAYS:
            self._earliest = min(self._earliest, int(batch.time.min()))
            self._latest = max(self._latest, int(batch.time.max()))
