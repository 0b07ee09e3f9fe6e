"""What a change of a row does to the counts.

With `deletes="forget"`, each write of a row inserts its item, and a delete forgets the item. An update that
changes the item or the group forgets the former one. With `deletes="retract"`, a write adds the row's value
and a delete subtracts it, and an update does both. Either way the old row must be known, and not made up.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
from msgspec import Struct

from beam_sketches.formats.cells import Note
from beam_sketches.formats.feeds.change import CREATE, DELETE, Change, Row
from beam_sketches.formats.feeds.history import History
from beam_sketches.formats.feeds.padding import WHOLE_OLD_ROWS, Padding
from beam_sketches.formats.feeds.values import LEFT_OUT, ColumnType, column_types
from beam_sketches.ingest.columns import Column, compact
from beam_sketches.ingest.fields import ABSENT, look_up
from beam_sketches.ingest.layout import Layout, is_item
from beam_sketches.ingest.times import Clock
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import FORGET, INSERT, SUBTRACT, Op

_SHORT_BASE64 = re.compile(r"([A-Za-z0-9+/]{4}){0,3}([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)")

#: The values of the wanted columns: the parts of the item, then the group and the value where they are named.
Values = list[object]


class Effect(Struct, gc=False):
    """An operation, and the values that it is for."""

    op: int
    values: Values


class Effects:
    """A change that cannot be applied is an `InputError`, and one with a bad value a `ValueError`."""

    def __init__(self, layout: Layout, note: Note, history: History | None = None) -> None:
        self._note, self._roles = note, list(layout.in_rows)
        self._names, self.retracts = tuple(layout.in_rows.values()), layout.deletes == "retract"
        self._parts = sum(map(is_item, self._roles))
        #: How many of the values say where a row is counted.
        self.placing = len(self._roles) - ("value" in self._roles)
        needed = self._names if self.retracts else self._names[: self.placing]
        self._padding = Padding(needed, self._parts, note, history)
        self._looked = False

    def of(self, change: Change) -> list[Effect]:
        """Those of a create, an update or a delete, with what is taken away first."""
        if change.what == CREATE:
            new = self._created(change)
            return [Effect(INSERT, new)] if self._is_counted(new) else []
        old = self._old(change)
        if change.what == DELETE:
            self._require(old, "the delete does not say what the row's {} was, so it would erase nothing")
            if None in old[: self._parts]:
                return []
            return [Effect(SUBTRACT if self.retracts else FORGET, self._read(old, change))]
        new = self._updated(change, old)
        if self.retracts:
            self._require(old, "the update does not say what the row's {} was, so that cannot be taken back")
            both = Effect(SUBTRACT, self._read(old, change)), Effect(INSERT, self._read(new, change))
            return [effect for effect in both if self._is_counted(effect.values)]
        if ABSENT in old[: self.placing]:
            name = self._names[old.index(ABSENT)]
            self._note(
                f"updates lack their old rows, so if one changes {name!r}, the former value is still "
                f"counted; unless that column is of the key, {WHOLE_OLD_ROWS}"
            )
        former = [now if one is ABSENT else one for one, now in zip(old, new, strict=True)]
        moved = former[: self.placing] != new[: self.placing] and None not in former[: self._parts]
        inserted = Effect(INSERT, self._read(new, change))
        return [Effect(FORGET, self._read(former, change)), inserted] if moved else [inserted]

    def left_by(self, change: Change) -> Values | None:
        """The values of the row that a create or an update leaves, or None if it was not counted."""
        new, old = self._picked(change.row or {}), self._picked(change.old or {})
        values = [
            next((one for one in both if one is not ABSENT), None) for both in zip(new, old, strict=True)
        ]
        with suppress(ValueError):
            if None not in values[: self._parts]:
                return self._read(values, change)
        return None

    def _created(self, change: Change) -> Values:
        values = self._picked(change.row or {}, None)
        self._require_written(values)  # which a row with a changed key may lack
        if not self._looked:
            self._look_at(values, change)
        return self._read(values, change)

    def _updated(self, change: Change, old: Values) -> Values:
        if change.row is None:
            raise InputError(
                "the update does not have the new row; with MongoDB, set capture.mode to "
                "change_streams_update_full_with_pre_image"
            )
        new = self._picked(change.row, None if change.documents else ABSENT)
        new = [former if one is ABSENT else one for one, former in zip(new, old, strict=True)]
        self._require_written(new)
        return new

    def _picked(self, row: Row, lacking: object = ABSENT) -> Values:
        values = [row[name] if name in row else look_up(row, name) for name in self._names]
        return [lacking if one is ABSENT else ABSENT if one in LEFT_OUT else one for one in values]

    def _read(self, values: Values, change: Change) -> Values:
        if change.schema or dict in map(type, values):
            return [*map(ColumnType.read, column_types(change.schema, self._names), values)]
        return values

    def _old(self, change: Change) -> Values:
        """`ABSENT` stands for each value that the database did not send."""
        if change.old is None:
            values = [ABSENT] * len(self._names)
        else:
            values = self._picked(change.old, None if change.documents else ABSENT)
        if change.what == DELETE and not self.retracts:
            values[self.placing :] = [None] * (len(values) - self.placing)  # a forget has no value
        for place in self._padding.places(change):
            values[place] = ABSENT
        return values

    def _require(self, values: Values, cause: str) -> None:
        if ABSENT in values:
            name = self._names[values.index(ABSENT)]
            raise InputError(
                f"{cause.format(repr(name))}; {WHOLE_OLD_ROWS}, or choose another column or table"
            )

    def _require_written(self, values: Values) -> None:
        self._require(
            values, "the message leaves out the row's {}, as it does a long value that did not change"
        )

    def _is_counted(self, values: Values) -> bool:
        if self.retracts and None in values[: self._parts]:
            self._note("rows whose item is null are left out, as SQL's COUNT(DISTINCT) leaves them out")
            return False
        return True

    def _look_at(self, values: Values, change: Change) -> None:
        self._looked = True
        if not change.padded or change.schema:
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
        columns: dict[str, Column] = {
            "op": pa.DictionaryArray.from_arrays(ops, [op.name.lower() for op in Op])
        }
        for place, role in enumerate(self._roles):
            values = [effect.values[place] for effect in effects]
            if role == "value":
                values = [0 if one is None else one for one in values]
            elif is_item(role) and Decimal in map(type, values):
                values = [f"{one:f}" if _has_fraction(one) else one for one in values]
            columns[role] = compact(values)
        if self.retracts and "value" not in columns:
            columns["value"] = pa.array(np.ones(len(effects), np.int64))
        return columns


def feed_clock(layout: Layout) -> Clock:
    """Reads the times of a feed's changes."""
    return Clock(
        {"debezium": "ms", "maxwell": "s", "canal": "ms"}.get(str(layout.format)),
        zone=layout.counting.time_zone,
    )


def _has_fraction(value: object) -> bool:
    return isinstance(value, Decimal) and value != value.to_integral_value() and abs(value.adjusted()) < 1000
