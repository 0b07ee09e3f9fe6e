"""What a change of a row does to the counts.

With `deletes="forget"`, each write of a row inserts its item, and a delete forgets the item. An update that
changes the item or the group forgets the former one. With `deletes="retract"`, a write adds the row's value
and a delete subtracts it, and an update does both. Either way the old row must be known, and not made up.
"""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
from msgspec import Struct

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import CREATE, DELETE, Change, Row
from beam_sketches.formats.feeds.history import History
from beam_sketches.formats.feeds.padding import WHOLE_OLD_ROWS, Padding
from beam_sketches.formats.feeds.values import UNAVAILABLE_VALUES, ColumnType, column_types
from beam_sketches.ingest.columns import Column, compact
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.ingest.times import Clock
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

#: A row's values in the wanted columns: the item's parts, then the group's and the value if they are named.
#: `ABSENT` stands for a value that the message does not tell.
Values = list[object]


class Effect(Struct, gc=False):
    """An operation, and the values that it is for."""

    op: int
    values: Values


class Effects:
    """Turns a feed's changes into effects. A stream has no `history`.

    A change that cannot be applied raises an `InputError`, and one with a bad value a `ValueError`.
    """

    def __init__(self, layout: Layout, note: Note, history: History | None = None) -> None:
        self._note = note
        self._roles = list(layout.in_rows)
        self._names = tuple(layout.in_rows.values())
        #: Whether a delete subtracts its row's value. Else it forgets the item.
        self.retracts = layout.deletes == "retract"
        #: How many of a row's first values are the item's.
        self._item_width = sum(map(is_item, self._roles))
        #: How many of them are the item's or the group's, which say what count the row belongs to.
        self.key_width = sum(1 for role in self._roles if role != "value")
        needed_of_old_rows = self._names if self.retracts else self._names[: self.key_width]
        self._padding = Padding(needed_of_old_rows, self._names[: self._item_width], note, history)
        self._has_seen_create = False

    def of(self, change: Change) -> list[Effect]:
        """The effects of a create, an update or a delete. One that takes away comes before one that adds."""
        if change.what == CREATE:
            return self._of_create(change)
        old = self._old_values(change)
        if change.what == DELETE:
            return self._of_delete(change, old)
        new = self._updated_values(change, old)
        if self.retracts:
            return self._of_retracting_update(change, old, new)
        return self._of_forgetting_update(change, old, new)

    def _of_create(self, change: Change) -> list[Effect]:
        values = self._wanted_values(change.row or {}, if_missing=None)
        if ABSENT in values:  # a new key is reported as a create, whose long values did not change
            raise self._absence_error(values, _NOT_IN_NEW_ROW)
        if not self._has_seen_create:
            self._has_seen_create = True
            self._note_encoded_decimals(values, change)
        values = self._decoded(values, change)
        return [Effect(INSERT, values)] if self._is_counted(values) else []

    def _of_delete(self, change: Change, old: Values) -> list[Effect]:
        if ABSENT in old:
            raise self._absence_error(old, _NOT_IN_DELETE)
        if None in old[: self._item_width]:  # the row was never counted
            return []
        op = SUBTRACT if self.retracts else FORGET
        return [Effect(op, self._decoded(old, change))]

    def _of_retracting_update(self, change: Change, old: Values, new: Values) -> list[Effect]:
        """Subtracts the old row, and inserts the new one."""
        if ABSENT in old:
            raise self._absence_error(old, _NOT_IN_UPDATE)
        subtraction = Effect(SUBTRACT, self._decoded(old, change))
        insertion = Effect(INSERT, self._decoded(new, change))
        return [effect for effect in (subtraction, insertion) if self._is_counted(effect.values)]

    def _of_forgetting_update(self, change: Change, old: Values, new: Values) -> list[Effect]:
        """Inserts the new row. If its item or its group has changed, the former one is forgotten first."""
        if ABSENT in old[: self.key_width]:
            name = self._names[old.index(ABSENT)]
            self._note(
                f"updates lack their old rows, so if one changes {name!r}, the former value is still "
                f"counted; unless that column is of the key, {WHOLE_OLD_ROWS}"
            )
        # A column whose old value is unknown is taken to be unchanged.
        former = [now if before is ABSENT else before for before, now in zip(old, new, strict=True)]
        insertion = Effect(INSERT, self._decoded(new, change))
        has_same_key = former[: self.key_width] == new[: self.key_width]
        if has_same_key or None in former[: self._item_width]:
            return [insertion]
        return [Effect(FORGET, self._decoded(former, change)), insertion]

    def row_left_by(self, change: Change) -> Values | None:
        """The values of the row that a create or an update leaves, or None if that row was not counted."""
        new = self._wanted_values(change.row or {}, if_missing=ABSENT)
        old = self._wanted_values(change.old or {}, if_missing=ABSENT)
        values: Values = []
        for now, before in zip(new, old, strict=True):
            value = before if now is ABSENT else now
            values.append(None if value is ABSENT else value)
        if None in values[: self._item_width]:
            return None
        try:
            return self._decoded(values, change)
        except ValueError:  # it was a bad row
            return None

    def _old_values(self, change: Change) -> Values:
        """The values of the row before an update or a delete, with `ABSENT` for each that is not known."""
        if change.old is None:
            values = [ABSENT] * len(self._names)
        else:
            values = self._wanted_values(change.old, if_missing=None if change.documents else ABSENT)
        if change.what == DELETE and not self.retracts and "value" in self._roles:
            values[self.key_width] = None  # a forget has no value, so none need be known
        for index in self._padding.padded_indices(change):
            values[index] = ABSENT
        return values

    def _updated_values(self, change: Change, old: Values) -> Values:
        """The values of the row after an update. A column that the message leaves out has its `old` value."""
        if change.row is None:
            raise InputError(
                "the update does not have the new row; with MongoDB, set capture.mode to "
                "change_streams_update_full_with_pre_image"
            )
        sent = self._wanted_values(change.row, if_missing=None if change.documents else ABSENT)
        new = [before if now is ABSENT else now for now, before in zip(sent, old, strict=True)]
        if ABSENT in new:
            raise self._absence_error(new, _NOT_IN_NEW_ROW)
        return new

    def _wanted_values(self, row: Row, if_missing: object) -> Values:
        """The row's values, with `if_missing` for a column that it lacks, and `ABSENT` for a stand-in."""
        values = []
        for name in self._names:
            value = row[name] if name in row else look_up(row, name)
            if value is ABSENT:
                value = if_missing
            elif value in UNAVAILABLE_VALUES:
                value = ABSENT
            values.append(value)
        return values

    def _decoded(self, values: Values, change: Change) -> Values:
        """The values, decoded by the change's schema. With no schema, only those that are dicts need it."""
        if change.schema or dict in map(type, values):
            types = column_types(change.schema, self._names)
            return list(map(ColumnType.read, types, values))
        return values

    def _absence_error(self, values: Values, template: str) -> InputError:
        """The error for the first value that is `ABSENT`, whose column's name goes into the template."""
        cause = template.format(column=self._names[values.index(ABSENT)])
        return InputError(f"{cause}; {WHOLE_OLD_ROWS}, or choose another column or table")

    def _is_counted(self, values: Values) -> bool:
        """False, with a note, for a row whose item is null if deletes retract. Else `Ingest` judges it."""
        if self.retracts and None in values[: self._item_width]:
            self._note("rows whose item is null are left out, as SQL's COUNT(DISTINCT) leaves them out")
            return False
        return True

    def _note_encoded_decimals(self, values: Values, change: Change) -> None:
        """Give a note on each value that looks like one of Debezium's decimals, where no schema can tell."""
        may_be_encoded = change.padded and not change.schema  # only Debezium's rows of tables are padded
        if not may_be_encoded:
            return
        for name, value in zip(self._names, values, strict=True):
            if isinstance(value, str) and _SHORT_BASE64.fullmatch(value):
                self._note(
                    f"{name!r} holds text such as {value!r}, which may be a decimal in base64; to have it "
                    "read as a number, keep the messages' schemas or set decimal.handling.mode=string"
                )

    def columns(self, effects: Sequence[Effect]) -> dict[str, Column]:
        """The effects as columns by role, for `Ingest`."""
        ops = np.array([effect.op for effect in effects], np.int8)
        op_words = [op.name.lower() for op in Op]
        columns: dict[str, Column] = {"op": pa.DictionaryArray.from_arrays(ops, op_words)}
        for index, role in enumerate(self._roles):
            values = [effect.values[index] for effect in effects]
            if role == "value":
                values = [0 if value is None else value for value in values]
            elif is_item(role) and Decimal in map(type, values):
                values = list(map(_fraction_as_text, values))
            columns[role] = compact(values)
        if self.retracts and "value" not in columns:
            columns["value"] = pa.array(np.ones(len(effects), np.int64))
        return columns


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
