"""Cells to events: operations from words, numbers and times from text, and bad rows set aside."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import MAX_ITEM, Cells, Faults, blame, flags, is_text
from beam_sketches.formats.columns.numbers import read_numbers, with_times
from beam_sketches.formats.columns.times import Clock, joined_times
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.layout import FEEDS, ROLES, Layout, parts_of
from beam_sketches.model.batch import Batch
from beam_sketches.model.export import as_table, composite
from beam_sketches.model.item_columns import without_extension
from beam_sketches.model.items import WHAT_ITEMS_ARE
from beam_sketches.model.names import erasing_word, fold
from beam_sketches.model.operations import OP_NAMES, Op, unknown_operation
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.tables import encode_columns

_UNKNOWN = 255
_MOST_WORDS = 1000


@dataclass
class Converted:
    """The good rows as a batch, their groups, and the causes of the bad rows.

    `table` makes a table of the good rows, with the columns and types that the file has.
    """

    batch: Batch
    groups: Any
    faults: Faults
    #: The bad rows that are, or read like, forgets.
    erasing: list[int]
    table: Callable[[], Any]


class Converter:
    """Converts the cells of one file. `words` collects what stood in its op column.

    Rows that are no file's bring their own `clock`. An empty operation means `absent`.
    """

    def __init__(self, layout: Layout, clock: Clock | None = None, absent: Op = Op.INSERT) -> None:
        self.words: set[str] = set()
        self._layout, self._absent = layout, absent
        self._clock = clock or Clock(layout.time_format)
        self._meanings = OP_NAMES | {"": absent} | {fold(word): Op.FORGET for word in layout.forget_when}

    def convert(self, cells: Cells, first_seq: int) -> Converted:
        """The events of these cells. Each one's `seq` is `first_seq` plus its row number."""
        faults = dict(cells.faults)
        columns = {"item": item_column(cells.columns, faults)}
        columns |= self.operations(cells.columns, len(cells.rows), cells.decimal, faults)
        if "time" in columns and columns["time"].min(initial=0) == NO_TIME:
            blame(faults, columns["time"] == NO_TIME, "the row has no time" + self.way_out("time"))
        columns["seq"] = (cells.rows if cells.order is None else cells.order) + first_seq
        groups = _words(cells.columns["group"], "group").fill_null("") if "group" in cells.columns else None
        batch, rejects = encode_columns(**columns)
        for place, error in rejects.items():
            of_value = "value" in columns and not str(error).startswith(WHAT_ITEMS_ARE)
            faults.setdefault(place, f"{error}{self.way_out('value') if of_value else ''}")
        erasing = self._erasing(cells, columns.get("op"), faults)
        if faults:
            good = np.delete(np.arange(len(cells.rows)), list(faults))
            columns = {name: column.take(good) for name, column in columns.items()}
            batch, groups = encode_columns(**columns)[0], None if groups is None else groups.take(good)
        return Converted(batch, groups, faults, erasing, partial(as_table, **columns))

    def _erasing(self, cells: Cells, ops: np.ndarray | None, faults: Faults) -> list[int]:
        words, places = [fold(word) for word in self._layout.forget_when], []
        for place in faults:
            if ops is not None and ops[place] != Op.INSERT:
                places.append(place)
            elif place in cells.faults:  # the row could not be taken apart
                found = re.findall(r"\w+", cells.text(place)[:10_000])
                places += [place] * bool(erasing_word(found) or {*words} & {*map(fold, found)})
            elif ops is not None and erasing_word([cells.columns["op"][place].as_py()]):
                places.append(place)
        return places

    def operations(
        self, given: dict[str, Any], size: int, decimal: str | None, faults: Faults
    ) -> dict[str, Any]:
        """The op, value and time among the columns, as `encode_columns` takes them."""
        columns = {}
        if "op" in given:
            with self._blaming("op", faults) as found:
                columns["op"] = self._ops(given["op"], found)
        elif self._absent != Op.INSERT:
            columns["op"] = np.full(size, self._absent, np.uint8)
        times = {}
        if "time" in given:
            with self._blaming("time", faults) as found:
                parts = [_plain(part) for part in parts_of(given, "time")]
                times["time"] = self._clock.read(joined_times(parts), "time", found)
        if "value" in given:
            ops, decimal = columns.get("op", np.zeros(size)), self._layout.decimal or decimal
            with self._blaming("value", faults) as found:
                columns["value"] = self._values(_plain(given["value"]), ops, decimal, found)
        return columns | times

    def way_out(self, role: str) -> str:
        """What to add to an error about a column that the user did not ask for."""
        asked = role in self._layout.required or self._layout.format in FEEDS
        return "" if asked else f"; if that column is not the {ROLES[role]}, --{role} '' leaves it out"

    @contextmanager
    def _blaming(self, role: str, faults: Faults) -> Iterator[Faults]:
        found, way_out = Faults(), self.way_out(role)
        try:
            yield found
        except InputError as error:
            error.args = (f"{error}{way_out}",)
            raise
        for place, cause in found.items():
            faults.setdefault(place, cause + way_out)

    def _ops(self, column: Any, faults: Faults) -> np.ndarray:
        coded = column if pa.types.is_dictionary(column.type) else _words(column, "op").dictionary_encode()
        written = [word or "" for word in _words(coded.dictionary, "op").to_pylist()] + [""]
        indices = coded.indices.cast(pa.int32())
        indices = (indices.fill_null(len(written) - 1) if indices.null_count else indices).to_numpy()
        words = [fold(word) for word in written]
        # Once users name their own words for forgetting, their other words are things that happened.
        other = Op.INSERT if self._layout.forget_when else _UNKNOWN
        if self._layout.forget_when and len(self.words) < _MOST_WORDS:
            self.words.update(words[index] for index in np.flatnonzero(np.bincount(indices))[:_MOST_WORDS])
        meanings = [self._meanings.get(word, other) for word in words]
        ops = np.array(meanings, np.uint8).take(indices)
        for place in np.flatnonzero(ops == _UNKNOWN).tolist() if _UNKNOWN in meanings else ():
            ops[place] = Op.INSERT
            faults.setdefault(
                place,
                f"{unknown_operation(written[indices[place]])}. "
                "To use your own words, name those that mean forget with --forget-when",
            )
        return ops

    def _values(self, column: Any, ops: np.ndarray, decimal: str | None, faults: Faults) -> Any:
        deletions = ops >= Op.DELETE_PREFIX
        numbers = read_numbers(_only(column, ~deletions & (ops != Op.FORGET)), decimal, faults)
        if not deletions.any():
            return numbers
        return with_times(numbers, self._clock.read(_only(column, deletions), "value", faults))


def _only(column: Any, mask: np.ndarray) -> Any:
    """The column with null outside the mask."""
    return column if mask.all() else pc.if_else(pa.array(mask), column, pa.scalar(None, column.type))


def _plain(column: Any) -> Any:
    """The column in one of the types that Arrow's functions all take."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    column = without_extension(column)
    simpler = {
        "string_view": "large_string",
        "binary_view": "large_binary",
        "null": "string",
        "halffloat": "float",
    }
    return column.cast(simpler[str(column.type)]) if str(column.type) in simpler else column


def _words(column: Any, role: str) -> Any:
    try:
        return _plain(column).cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"the {role} column must hold words or numbers, not {column.type}") from None


def item_column(columns: dict[str, Any], faults: Faults) -> Any:
    """The items among columns by role."""
    parts = [_items(_plain(part), faults) for part in parts_of(columns, "item")]
    return composite(parts) if len(parts) > 1 else parts[0]


def _items(column: Any, faults: Faults) -> Any:
    kind = column.type
    if pa.types.is_date(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        column = column.cast(pa.string())
    if column.null_count:
        blame(faults, flags(column.is_null()), "the row has no item")
    if is_text(column) or "binary" in str(kind).partition("<")[0]:
        lengths = pc.binary_length(column)
        if (pc.max(lengths).as_py() or 0) > MAX_ITEM:
            too_long = flags(pc.greater(lengths, MAX_ITEM))
            blame(faults, too_long, f"the item is longer than the limit of {MAX_ITEM >> 10} KB")
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        raise InputError(f"items are text, bytes or integers, but the item column holds {kind}")
    return column
