"""The user's own rows and tables as events. Their fields are read as a file's columns are."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketches.formats.cells import Faults, blame, text_column
from beam_sketches.formats.columns.events import Converter, item_column
from beam_sketches.formats.columns.times import RowClock
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.layout import Layout, find, is_item
from beam_sketches.formats.readers.arrow import flattened
from beam_sketches.formats.readers.fields import ABSENT, cell_text, look_up
from beam_sketches.model import names
from beam_sketches.model.arrays import Rejects, single
from beam_sketches.model.batch import Batch
from beam_sketches.model.encoding import encode_fields
from beam_sketches.model.operations import OP_NAMES, Op
from beam_sketches.model.quantities import MAX_COUNT, NO_TIME, is_number, to_micros, whole_number
from beam_sketches.model.remarks import warn
from beam_sketches.model.rows import fields_of
from beam_sketches.model.tables import encode_columns, words_in

_FLAG = re.compile(r"--(item|op|value|time-format|time|forget-when)\b( '')?")
_NONE = type(None)


def _as_keywords(message: str) -> str:
    """A reader's advice, with keywords in place of the command's flags."""
    message = message.replace(" (by number if the file has no header)", "")
    return _FLAG.sub(lambda found: found[1].replace("-", "_") + "=" + '""' * bool(found[2]), message)


class OwnRows:
    """Reads rows and tables by a layout. Each row is judged alone, so its company changes nothing.

    `requests` are erasures: they need only an item, under the layout's name or the standard one.
    """

    def __init__(self, layout: Layout, requests: bool = False) -> None:
        self._layout, self._requests = layout, requests
        self._clock = RowClock(layout.time_format)

    def table(self, table: Any) -> tuple[Batch, Rejects]:
        """As `encode_table`."""
        table = flattened(table if isinstance(table, pa.Table) else pa.Table.from_batches([table]))
        columns = table.column_names
        layout = self._layout_for(lambda name: find(name, columns) is not None)
        try:
            places = layout.locate(
                columns, {"item", *filter(is_item, layout.named)} if self._requests else None
            )
            given = {role: single(table.column(place)) for role, place in places.items()}
            faults: Faults = {}
            item = item_column(given, faults)
            others = self._operations(layout, given, len(table), faults)
        except InputError as error:
            raise ValueError(_as_keywords(str(error))) from None
        self._remark(layout, given, columns, partial(words_in, table.column))
        self._require_times(layout, others.get("time"), len(table), faults)
        seq = {"seq": table.column("seq")} if "seq" in columns else {}
        return _sifted(*encode_columns(item, **others, **seq), faults)

    def rows(self, things: Sequence[Any]) -> tuple[Batch, Rejects]:
        """As `encode_objects`, for dicts and rows that have the same one of the two layouts."""
        rows: Sequence[Any] = things if set(map(type, things)) == {dict} else [*map(_as_dict, things)]
        layout, keys = self.layout_of(rows[0]), set().union(*rows)
        folded, faults = {names.fold(str(key)) for key in keys}, Faults()
        wanted = {
            role: name
            for role, name in (layout.wanted | {"seq": "seq"}).items()
            if role in layout.required or name in folded
        }
        whole = {role: one for role, name in wanted.items() if (one := _plainly(rows, name))}
        values = {role: whole.get(role) or _looked_up(rows, name, faults) for role, name in wanted.items()}
        self._require_fields(
            layout, things, rows, {r: v for r, v in values.items() if r not in whole}, faults
        )
        values = {
            role: one for role, one in values.items() if is_item(role) or any(v is not ABSENT for v in one)
        }
        given: dict[str, Any] = {
            role: _column(role, values[role], faults) for role in ("op", "value") if role in values
        }
        others = self._operations(layout, given, len(rows), faults)
        if "time" in values:
            others["time"] = self._times(values["time"], faults)
        if "seq" in values:
            others["seq"] = _each(
                values["seq"], partial(whole_number, name="seq", least=-MAX_COUNT), 0, faults
            )
        self._remark(layout, values, list(keys), lambda name: {_word(row.get(name)) for row in rows})
        self._require_times(layout, others.get("time"), len(rows), faults)
        parts = [one for role, one in values.items() if is_item(role)]
        items = parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))
        return _sifted(*encode_fields(items, others), faults)

    def layout_of(self, row: Mapping[Any, Any]) -> Layout:
        """The layout that a row is read by."""
        return self._layout_for(lambda name: look_up(row, name) is not ABSENT)

    def _layout_for(self, has: Callable[[str], bool]) -> Layout:
        layout = self._layout
        if isinstance(layout.item, str) and not has(layout.item):
            layout = layout.parted() or layout
        if self._requests and layout.parts and not has(layout.parts[0]) and has("item"):
            return replace(layout, item=None, op=None, value=None, time=None)
        return layout

    def _operations(self, layout: Layout, given: dict[str, Any], size: int, faults: Faults) -> dict[str, Any]:
        converter = Converter(layout, self._clock, Op.FORGET if self._requests else Op.INSERT)
        columns = converter.operations(given, size, ".", faults)
        if word := names.erasing_word(converter.words - {*OP_NAMES, *map(names.fold, layout.forget_when)}):
            warn(f"the operation {word!r:.80} is not in forget_when, so it counts as an insertion")
        return columns

    def _times(self, values: list[Any], faults: Faults) -> np.ndarray:
        """Text and numbers go to the clock, each type by itself. The rest know their own unit."""
        micros, kinds = np.full(len(values), NO_TIME), set(map(type, values))
        for kind in kinds:
            places = (
                [at for at, value in enumerate(values) if type(value) is kind] if len(kinds) > 1 else None
            )
            some, found = values if places is None else [values[at] for at in places], Faults()
            if isinstance(some[0], str) or is_number(some[0]):
                times = self._clock.read(_column("time", some, found), "time", found)
            else:
                times = _each(some, to_micros, NO_TIME, found)
            micros[slice(None) if places is None else places] = times
            for at, cause in found.items():
                faults.setdefault(at if places is None else places[at], cause)
        return micros

    def _require_fields(
        self,
        layout: Layout,
        things: Sequence[Any],
        rows: Sequence[Any],
        values: dict[str, Any],
        faults: Faults,
    ) -> None:
        """A dict may leave out its operation and its value. A row with a schema has all that is named."""
        for role in sorted(layout.required & values.keys()):
            if self._requests and not is_item(role):
                continue
            name, lacking = (
                layout.wanted.get(role, role),
                [at for at, v in enumerate(values[role]) if v is ABSENT],
            )
            for at in lacking:
                if role not in ("op", "value") or not isinstance(things[at], Mapping):
                    faults.setdefault(
                        at,
                        f"a row needs a field named {name!r}; this one has {list(rows[at])!r:.400}. "
                        f"Name one with --{role.split()[0]}",
                    )
            if len(lacking) == len(rows) and len(faults) < len(rows):
                warn(f"no row of a bundle has the field {name!r}, which should hold the {role}")

    def _require_times(self, layout: Layout, times: np.ndarray | None, size: int, faults: Faults) -> None:
        if layout.time and not self._requests:
            blame(faults, np.ones(size, bool) if times is None else times == NO_TIME, "the row has no time")

    def _remark(
        self, layout: Layout, found: Mapping[str, Any], keys: list[Any], words: Callable[[str], Any]
    ) -> None:
        if self._requests:
            return
        if "op" not in found and layout.op is None:
            for name in names.op_lookalikes(key for key in keys if key not in layout.named.values()):
                names.warn_if_erasing(name, words(name))
        if "value" in found and layout.value is None and layout.item:
            warn('the field "value" is taken for each row\'s count; value="" counts each row once')


def _as_dict(thing: Any) -> dict[Any, Any]:
    """A plain dict, which makes up no value for a key that it lacks, as a `defaultdict` would."""
    return dict(fields_of(thing) or {})


def _plainly(rows: Sequence[Any], name: str) -> list[Any] | None:
    """The field of dicts that all have it under just this name."""
    try:
        return list(map(itemgetter(name), rows))
    except KeyError:
        return None


def _looked_up(rows: Sequence[Any], name: str, faults: Faults) -> list[Any]:
    values = []
    for place, row in enumerate(rows):
        try:
            values.append(row[name] if name in row else look_up(row, name))
        except InputError as error:
            values.append(None)
            faults.setdefault(place, str(error))
    return values


def _word(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def _column(role: str, values: list[Any], faults: Faults) -> Any:
    """Text or numbers of one type as they are, and any mix as the text that a file would have."""
    if set(map(type, values)) - {_NONE} in ({str}, {int}, {float}):
        try:
            return pa.array(values)
        except (OverflowError, UnicodeError, pa.ArrowException):
            pass
    cells = [_plain(value) for value in values]
    texts = [
        one if isinstance(one, str) else cell_text(role, one, at, faults) for at, one in enumerate(cells)
    ]
    return text_column(role, texts, faults)


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value if isinstance(value.value, str) else value.name
    if isinstance(value, np.generic):
        return value.item()
    return value.to_rfc3339() if hasattr(value, "to_rfc3339") else value


def _each(values: list[Any], read: Callable[[Any], int], absent: int, faults: Faults) -> np.ndarray:
    numbers = np.full(len(values), absent, np.int64)
    for place, value in enumerate(values):
        try:
            if value is not None and value is not ABSENT:
                numbers[place] = read(value)
        except (TypeError, ValueError) as error:
            faults.setdefault(place, str(error))
    return numbers


def _sifted(batch: Batch, rejects: Rejects, faults: Faults) -> tuple[Batch, Rejects]:
    """The batch, which lacks the `rejects`, without the faulty rows too."""
    if not faults:
        return batch, rejects
    good = np.ones(len(batch) + len(rejects), bool)
    good[list(faults)] = False
    errors: Rejects = {place: ValueError(_as_keywords(cause)) for place, cause in faults.items()}
    return batch[np.delete(good, list(rejects))], rejects | errors
