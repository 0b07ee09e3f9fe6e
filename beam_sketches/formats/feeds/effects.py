"""What a change of a row does to the counts.

With `deletes="forget"`, each write of a row inserts its item, and a delete forgets the item. An update that
changes the item or the group forgets the former one. With `deletes="retract"`, a write adds the row's value
and a delete subtracts it, and an update does both. Either way the old row must be known, and not made up.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import CREATE, DELETE, DOCUMENT_ID, UPDATE, Change, Row
from beam_sketches.formats.feeds.history import History
from beam_sketches.formats.feeds.lookups import POST_IMAGES, Lookups
from beam_sketches.formats.feeds.padding import WHOLE_OLD_ROWS, Padding
from beam_sketches.formats.feeds.values import column_types, unavailable_among
from beam_sketches.ingest.columns import Column, compact
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.ingest.normalize import normalized
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import Rejects
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import FORGET, INSERT, SUBTRACT, Op

#: Matches up to 11 bytes in base64 that end in padding, such as "BNI=", which is the decimal 12.34.
_SHORT_BASE64 = re.compile(r"([A-Za-z0-9+/]{4}){0,3}([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)")
#: The unit of each feed's times. Those of wal2json are text.
_TIME_UNITS = {"debezium": "ms", "maxwell": "s", "canal": "ms"}
#: A decimal with an exponent this far from 0 is not written out in full.
_HUGE_EXPONENT = 1000

_NOT_IN_NEW_ROW = "the message leaves out the row's {column!r}, as it does a long value that did not change"
_NOT_IN_DELETE = "the delete does not say what the row's {column!r} was, so it would erase nothing"
_NOT_IN_UPDATE = "the update does not say what the row's {column!r} was, so that cannot be taken back"
_LOOKED_UP_LATE = "a document's {column!r} was looked up after a later update, and so would be miscounted"

#: Some rows' values, as an array of objects for each wanted column: the item's parts, then the group's and
#: the value if they are named. `ABSENT` stands for a value that the message does not tell.
Values = list[np.ndarray]


class Effects(NamedTuple):
    """Some operations in order. Of a change's two, the one that takes away comes first."""

    #: The index of each one's change.
    changes: np.ndarray
    ops: np.ndarray
    values: Values

    def only(self, is_kept: np.ndarray) -> "Effects":
        """Those of a mask."""
        return Effects(self.changes[is_kept], self.ops[is_kept], [column[is_kept] for column in self.values])


class Interpreter:
    """Turns a feed's changes into effects. A stream has no `history`."""

    def __init__(self, layout: Layout, note: Note, history: History | None = None) -> None:
        self._note = note
        self._roles = list(layout.in_rows)
        self._names = tuple(layout.in_rows.values())
        self._rules = layout.counting.normalize
        #: Whether a delete subtracts its row's value. Else it forgets the item.
        self.retracts = layout.deletes == "retract"
        #: How many of a row's first values are the item's.
        self._item_width = sum(map(is_item, self._roles))
        #: How many of them are the item's or the group's, which say what count the row belongs to.
        self.key_width = sum(1 for role in self._roles if role != "value")
        needed_of_old_rows = self._names if self.retracts else self._names[: self.key_width]
        self._padding = Padding(needed_of_old_rows, self._names[: self._item_width], note, history)
        self._lookups = Lookups(needed_of_old_rows, in_order=history is not None)
        self._has_seen_create = False

    def effects(self, changes: Sequence[Change], faults: Rejects) -> Effects:
        """The effects of some creates, updates and deletes.

        A change that has none because of an error is added to `faults`: with an `InputError` if it cannot be
        applied, and with another `ValueError` if it has a bad value.
        """
        kinds = np.array([change.what for change in changes], np.int8)
        is_update = kinds == UPDATE
        is_delete = kinds == DELETE
        is_document = np.array([change.documents for change in changes], bool)
        old = self._old_values(changes, is_delete, is_document)
        sent = self._wanted_values([change.row for change in changes], is_document | (kinds == CREATE))
        # A column that an update leaves out has its old value.
        new = _filled(sent, old, where=is_update)
        self._find_absences(changes, kinds, old, new, faults)
        self._find_late_lookups(changes, np.flatnonzero(is_document), faults)
        self._note_encoded_decimals(changes, kinds, new)

        if self.retracts:
            takes = (is_update | is_delete) & self._has_item(old)
            adds = ~is_delete & self._has_item(new)
            if (~is_delete & ~adds).any() or (is_update & ~takes).any():
                self._note("rows whose item is null are left out, as SQL's COUNT(DISTINCT) leaves them out")
        else:
            self._note_unknown_keys(old, is_update)
            # A column whose old value is unknown is taken to be unchanged.
            old = _filled(old, new, where=is_update)
            takes = (is_delete | self._has_new_key(old, new, is_update)) & self._has_item(old)
            adds = ~is_delete

        places = np.flatnonzero(_interleaved(takes, adds))
        indices, is_adding = np.divmod(places, 2)
        ops = np.where(is_adding, INSERT, SUBTRACT if self.retracts else FORGET).astype(np.int8)
        values = [_interleaved(before, after)[places] for before, after in zip(old, new, strict=True)]
        return self._decoded(Effects(indices, ops, values), changes, faults)

    def forgets_of_rows(self, changes: Sequence[Change]) -> Effects:
        """A forget for the row that each create or update leaves, unless that row was not counted."""
        nowhere = np.zeros(len(changes), bool)
        sent = self._wanted_values([change.row for change in changes], null_if_missing=nowhere)
        old = self._wanted_values([change.old for change in changes], null_if_missing=nowhere)
        values = _filled(sent, old, where=~nowhere)
        for column in values:
            column[_is(column, ABSENT)] = None
        forgets = Effects(np.arange(len(changes)), np.full(len(changes), FORGET, np.int8), values)
        is_write = np.array([change.what in (CREATE, UPDATE) for change in changes], bool)
        # One with a bad value was a bad row.
        return self._decoded(forgets.only(is_write & self._has_item(values)), changes, faults={})

    def _wanted_values(self, rows: Sequence[Row | None], null_if_missing: np.ndarray) -> Values:
        """The rows' values. A stand-in is `ABSENT`, and so is a missing one but in the rows of the mask."""
        has_row = np.array([row is not None for row in rows], bool)
        present = [row for row in rows if row is not None]
        values = []
        for name in self._names:
            found = [row[name] if name in row else look_up(row, name) for row in present]
            of_present = np.fromiter(found, object, len(found))
            if null_if_missing.any():
                of_present[_is(of_present, ABSENT) & null_if_missing[has_row]] = None
            of_present[unavailable_among(found)] = ABSENT
            column = np.full(len(rows), ABSENT, object)
            column[has_row] = of_present
            values.append(column)
        return values

    def _old_values(
        self, changes: Sequence[Change], is_delete: np.ndarray, is_document: np.ndarray
    ) -> Values:
        """The values of the rows before their changes."""
        values = self._wanted_values([change.old for change in changes], null_if_missing=is_document)
        if not self.retracts and "value" in self._roles:
            values[self.key_width][is_delete] = None  # a forget has no value, so none need be known
        for index, column in self._padding.padded_cells(changes):
            values[column][index] = ABSENT
        return values

    def _find_absences(
        self, changes: Sequence[Change], kinds: np.ndarray, old: Values, new: Values, faults: Rejects
    ) -> None:
        """Add an error for each change that does not tell a value which is needed."""
        for index in np.flatnonzero(kinds == UPDATE).tolist():
            if changes[index].row is not None:
                continue
            # No update changes a document's id, so the old row or the key tells that.
            id_is_enough = self._names == (DOCUMENT_ID,) and new[0][index] is not ABSENT
            if not id_is_enough:
                faults.setdefault(index, InputError(f"the update does not have the new row; {POST_IMAGES}"))
        # A new key is reported as a create, whose long values did not change.
        needs = [(new, kinds != DELETE, _NOT_IN_NEW_ROW), (old, kinds == DELETE, _NOT_IN_DELETE)]
        if self.retracts:
            needs.append((old, kinds == UPDATE, _NOT_IN_UPDATE))
        for values, is_needed, template in needs:
            for name, column in zip(self._names, values, strict=True):
                indices = np.flatnonzero(is_needed)
                for index in indices[_is(column[indices], ABSENT)].tolist():
                    cause = template.format(column=name)
                    error = InputError(f"{cause}; {WHOLE_OLD_ROWS}, or choose another column or table")
                    faults.setdefault(index, error)

    def _find_late_lookups(self, changes: Sequence[Change], documents: np.ndarray, faults: Rejects) -> None:
        for index in documents.tolist():
            if name := self._lookups.late_column(changes[index]):
                faults.setdefault(index, InputError(f"{_LOOKED_UP_LATE.format(column=name)}; {POST_IMAGES}"))

    def _has_item(self, values: Values) -> np.ndarray:
        """A mask of the rows in which no part of the item is null."""
        return ~np.any([_is(column, None) for column in values[: self._item_width]], axis=0)

    def _has_new_key(self, old: Values, new: Values, is_update: np.ndarray) -> np.ndarray:
        """A mask of the updates that change the item or the group. Another spelling of an item does not."""
        has_new_key = np.zeros(len(is_update), bool)
        for place in range(self.key_width):
            differs = is_update & (old[place] != new[place])
            if self._rules and place < self._item_width:
                for index in np.flatnonzero(differs).tolist():
                    differs[index] = self._as_counted(old[place][index]) != self._as_counted(
                        new[place][index]
                    )
            has_new_key |= differs
        return has_new_key

    def _as_counted(self, item: object) -> object:
        """A part of an item under the rules of --normalize."""
        if isinstance(item, Decimal):
            item = f"{_fraction_as_text(item)}"
        if isinstance(item, str | bytes):
            with suppress(UnicodeError):
                return normalized(item, self._rules)
        return item

    def _decoded(self, effects: Effects, changes: Sequence[Change], faults: Rejects) -> Effects:
        """The effects of the changes that are not in `faults`, with their values decoded.

        With no schema, only the values that are dicts need that.
        """
        schemas = [change.schema for change in changes]
        types = {schema: column_types(schema, self._names) for schema in set(schemas)}
        indices = effects.changes.tolist()
        for place, column in enumerate(effects.values):
            is_encoded = any(of_schema[place].decode for of_schema in types.values())
            if not is_encoded and dict not in set(map(type, column)):
                continue
            for row, index in enumerate(indices):
                try:
                    column[row] = types[schemas[index]][place].read(column[row])
                except ValueError as error:
                    faults.setdefault(index, error)
        if faults:
            return effects.only(~np.isin(effects.changes, list(faults)))
        return effects

    def _note_unknown_keys(self, old: Values, is_update: np.ndarray) -> None:
        for name, column in zip(self._names[: self.key_width], old, strict=False):
            if _is(column[is_update], ABSENT).any():
                self._note(
                    f"updates lack their old rows, so if one changes {name!r}, the former value is still "
                    f"counted; unless that column is of the key, {WHOLE_OLD_ROWS}"
                )
                return

    def _note_encoded_decimals(self, changes: Sequence[Change], kinds: np.ndarray, new: Values) -> None:
        """Give a note on each value of the first new row that looks like one of Debezium's decimals."""
        if self._has_seen_create or CREATE not in kinds:
            return
        self._has_seen_create = True
        first = int(np.argmax(kinds == CREATE))
        if not changes[first].padded or changes[first].schema:  # only Debezium's rows of tables are padded
            return
        for name, column in zip(self._names, new, strict=True):
            value = column[first]
            if isinstance(value, str) and _SHORT_BASE64.fullmatch(value):
                self._note(
                    f"{name!r} holds text such as {value!r}, which may be a decimal in base64; to have it "
                    "read as a number, keep the messages' schemas or set decimal.handling.mode=string"
                )

    def columns(self, effects: Effects) -> dict[str, Column]:
        """The effects as columns by role, for `Ingest`."""
        op_words = [op.name.lower() for op in Op]
        columns: dict[str, Column] = {"op": pa.DictionaryArray.from_arrays(effects.ops, op_words)}
        for role, column in zip(self._roles, effects.values, strict=True):
            values = column.tolist()
            if role == "value" and None in values:
                values = [0 if value is None else value for value in values]
            elif is_item(role) and Decimal in set(map(type, values)):
                values = list(map(_fraction_as_text, values))
            columns[role] = compact(values)
        if self.retracts and "value" not in columns:
            columns["value"] = pa.array(np.ones(len(effects.ops), np.int64))
        return columns


def _is(column: np.ndarray, special: object) -> np.ndarray:
    """A mask of the values that are `ABSENT`, or of those that are None."""
    return np.equal(column, np.array(special, object), dtype=bool)


def _filled(values: Values, others: Values, where: np.ndarray) -> Values:
    """The values, with the other's in place of each that is `ABSENT` in the rows of the mask."""
    return [np.where(where & _is(own, ABSENT), other, own) for own, other in zip(values, others, strict=True)]


def _interleaved(even: np.ndarray, odd: np.ndarray) -> np.ndarray:
    return np.stack([even, odd], axis=1).ravel()


def feed_clock(layout: Layout) -> Clock:
    """Makes the clock that reads the times of a feed's changes."""
    return Clock(_TIME_UNITS.get(str(layout.format)), zone=layout.counting.time_zone)


def _fraction_as_text(item: object) -> object:
    """A decimal that is no whole number as text, such as "12.50". Any other item stays as it is."""
    if not isinstance(item, Decimal):
        return item
    if item == item.to_integral_value() or abs(item.adjusted()) >= _HUGE_EXPONENT:
        return item
    return f"{item:f}"
