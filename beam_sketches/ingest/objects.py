"""Python's objects as columns: items, events, dicts and other rows, Arrow tables and pandas frames."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.columns import Column
from beam_sketches.ingest.conventions import STANDARD_FIELDS, Conventions
from beam_sketches.ingest.events import Ingest
from beam_sketches.ingest.fields import field_column, fields_of, may_have
from beam_sketches.ingest.items import encode_items, encode_plain
from beam_sketches.ingest.layout import Layout, find, is_item, standard_layout
from beam_sketches.ingest.names import OP_LOOKALIKES, erasing_word, fold, warn_if_erasing
from beam_sketches.ingest.normalize import normalized
from beam_sketches.model.arrays import Rejects, accepted, plain, reject, single
from beam_sketches.model.batch import Batch
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.errors import InputError
from beam_sketches.model.events import Event
from beam_sketches.model.export import unit_of
from beam_sketches.model.notices import warn
from beam_sketches.model.operations import OP_NAMES, Op
from beam_sketches.model.quantities import NO_TIME

#: The events, and why each of the other rows was left out.
Ingested = tuple[Batch, Rejects]
_STANDARD = Layout()
#: What the things that are read together share. Bare items have None.
_Way = tuple[Layout, Conventions] | type[Event] | None


class Frame(Protocol):
    """A `pandas.DataFrame`. pandas is never imported here."""

    columns: Sequence[str]
    iloc: Any

    def __len__(self) -> int: ...


AnyTable: TypeAlias = pa.Table | pa.RecordBatch | Frame


def batch_of(events: Sequence[Event]) -> Batch:
    """Events, which were checked when they were made."""
    return replace(
        encode_items([event.item for event in events]),
        op=np.frombuffer(bytes([event.op for event in events]), np.uint8),
        value=np.array([event.value for event in events], np.int64),
        time=np.array([NO_TIME if event.micros is None else event.micros for event in events], np.int64),
        seq=np.array([event.seq for event in events], np.int64),
    )


def flattened(table: pa.Table | pa.RecordBatch, layout: Layout) -> pa.Table:
    """Each field of a struct as a column of its own, named like "user.id". A struct of items stays whole."""
    table = table if isinstance(table, pa.Table) else pa.Table.from_batches([table])
    item = fold(layout.wanted["item"])
    while structs := [
        one.name for one in table.schema if pa.types.is_struct(one.type) and fold(one.name) != item
    ]:
        parts = (table.select([place]) for place in range(table.num_columns))
        flat = [part.flatten() if part.column_names[0] in structs else part for part in parts]
        keys = [name for part in flat for name in part.column_names]
        table = pa.table([column for part in flat for column in part.columns], keys)
    return table


def _frame_column(frame: Frame, place: int) -> Column:
    """In a frame, NaN is how an absent value is written. A column of objects may mix their types."""
    series = frame.iloc[:, place]
    return series.where(series.notna(), None).tolist() if series.dtype == object else single(pa.array(series))


class ObjectReader:
    """Reads each row by itself, so its company changes nothing. `layout` is None if no field is named.

    Dicts and dataclasses go by the conventions `for_dicts`, and named tuples and tables by `for_schemas`.
    `requests` are erasures: they need only an item, under the layout's name or the standard one.
    """

    def __init__(
        self,
        layout: Layout | None = None,
        for_dicts: Conventions = STANDARD_FIELDS,
        for_schemas: Conventions = STANDARD_FIELDS,
        requests: bool = False,
    ) -> None:
        self._layout, self._requests = layout or _STANDARD, requests
        self._for_dicts, self._for_schemas = for_dicts, for_schemas
        if requests and self._layout.counting.unit:
            self._layout = _without_unit(self._layout)

    def objects(self, things: Sequence[object]) -> Ingested:
        """Items, events and rows, in any mix."""
        if not (self._requests or self._layout.counting) and (batch := encode_plain(things)):
            return batch, {}
        # Things of one type are read alike, and so are rows with the same fields.
        shapes: list[object] = [*map(type, things)]
        if any(fields_of(one) is not None for one in dict(zip(shapes, things, strict=True)).values()):
            shapes = [(type(one), *(one if type(one) is dict else fields_of(one) or ())) for one in things]
        ways = {shape: self._way(one) for shape, one in dict(zip(shapes, things, strict=True)).items()}
        rejects, places, batches = Rejects(), defaultdict(list), []
        if len(set(ways.values())) <= 1:
            return _without(self._alike(things, next(iter(ways.values()), None), rejects), rejects)
        for place, shape in enumerate(shapes):
            places[ways[shape]].append(place)
        for way, some in places.items():
            batches.append(self._alike([things[place] for place in some], way, refused := Rejects()))
            rejects |= {some[row]: cause for row, cause in refused.items()}
        return _without(Batch.concat(batches)[np.argsort(np.concatenate([*places.values()]))], rejects)

    def table(self, table: AnyTable) -> Ingested:
        """The rows of a table or a frame. A fault of a whole column is an `InputError`."""
        unit = unit_of(table)
        if isinstance(table, pa.Table | pa.RecordBatch):
            table = table if self._for_schemas.exact_names else flattened(table, self._layout)
            keys, column = table.schema.names, lambda place: single(table.column(place))
        else:
            keys, column = list(table.columns), partial(_frame_column, table)
        layout = self._layout_for(keys, self._for_schemas)
        if unit and layout.counting.unit:  # its values were turned into multiples when it was read
            if unit != layout.counting.unit:
                raise InputError(f"the table was read with unit={unit}, not {layout.counting.unit}")
            layout = _without_unit(layout)
        ingest = self._ingest(layout, self._for_schemas)
        try:
            places = layout.locate(keys, {"item", *filter(is_item, layout.named)} if self._requests else None)
        except InputError as error:
            raise InputError(ingest.worded(str(error))) from None
        places |= {"seq": keys.index(layout.seq)} if layout.seq and layout.seq in keys else {}
        columns, rejects = {role: column(place) for role, place in places.items()}, Rejects()
        batch = ingest.events(columns, rejects)
        self._remark(ingest, columns, keys, lambda name: column(keys.index(name)))
        return _without(batch, rejects)

    def _way(self, thing: object) -> _Way:
        if (row := fields_of(thing)) is None:
            return Event if isinstance(thing, Event) else None
        conventions = self._for_schemas if hasattr(thing, "_asdict") else self._for_dicts
        return self._layout_for(list(row), conventions), conventions

    def _layout_for(self, keys: list[str], conventions: Conventions) -> Layout:
        if conventions.exact_names:
            layout, unused = standard_layout(tuple(keys))
            for name in unused:
                warn(
                    f"the column {name!r} is not used; rename it {fold(name)!r} if it holds the {fold(name)}"
                )
            return layout
        layout = self._layout
        if (parted := layout.parted()) and find(layout.parts[0], keys) is None:
            layout = parted
        if self._requests and layout.parts and not may_have(keys, layout.parts[0]) and may_have(keys, "item"):
            return replace(layout, item=None, op=None, value=None, time=None)
        return layout

    def _ingest(self, layout: Layout, conventions: Conventions) -> Ingest:
        return Ingest(layout, conventions, Op.FORGET if self._requests else Op.INSERT)

    def _alike(self, things: Sequence[Any], way: _Way, rejects: Rejects) -> Batch:
        counting = self._layout.counting
        if way is None:
            bare = Layout(
                counting=CountingSettings(normalize=counting.normalize), skip_empty=self._layout.skip_empty
            )
            batch = self._ingest(bare, self._for_dicts).events({"item": list(things)}, rejects)
            reject(rejects, np.full(len(things), bool(counting.unit)), "with unit=, an item needs a value")
            return batch
        if not isinstance(way, tuple):
            rules = counting.normalize
            return batch_of(
                [replace(one, item=normalized(one.item, rules)) for one in things] if rules else things
            )
        layout, ingest, columns = way[0], self._ingest(*way), dict[str, Column]()
        # A plain dict makes up no value for a key that it lacks, as a `defaultdict` would.
        rows = things if set(map(type, things)) == {dict} else [dict(fields_of(one) or {}) for one in things]
        keys = set().union(*rows)
        for role, name in (layout.wanted | {"seq": layout.seq}).items():
            if role in layout.required or (name and may_have(keys, name)):
                values, lacking = field_column(rows, name, rejects)
                needed = not layout.skip_empty or self._requests if is_item(role) else not self._requests
                if role in layout.required and needed:
                    self._require(ingest, role, name, things, lacking, rejects)
                elif role == "item" and len(lacking) == len(rows):
                    warn(f"no row of a bundle has the field {name!r}, so all are left out")
                if is_item(role) or len(lacking) < len(rows):
                    columns[role] = values
        batch = ingest.events(columns, rejects)
        self._remark(ingest, columns, keys, lambda name: [row.get(name) for row in rows])
        return batch

    def _require(
        self,
        ingest: Ingest,
        role: str,
        name: str,
        things: Sequence[object],
        lacking: list[int],
        rejects: Rejects,
    ) -> None:
        """A dict may leave out its operation and its value. A row with a schema has all that is named."""
        for row in lacking:
            if role not in ("op", "value") or not isinstance(things[row], Mapping):
                found = f"this one has {list(fields_of(things[row]) or ())!r:.400}"
                cause = f"a row needs a field named {name!r}; {found}. Name one with --{role.split()[0]}"
                rejects.setdefault(row, ValueError(ingest.worded(cause)))
        if len(lacking) == len(things) > len(rejects):
            warn(f"no row of a bundle has the field {name!r}, which should hold the {role}")

    def _remark(
        self, ingest: Ingest, found: Collection[str], keys: Iterable[str], column: Callable[[str], Column]
    ) -> None:
        """Warn of what looks like an erasure and is not applied."""
        layout, others = ingest.layout, ingest.words - {*OP_NAMES, *ingest.layout.own_words}
        if not self._layout.own_words:
            warn_if_erasing(str(layout.op), others)
        elif word := erasing_word(others):
            warn(f"the operation {word!r:.80} is not in forget_when, so it counts as an insertion")
        if self._requests:
            return
        for name in keys if "op" not in found and layout.op is None else ():
            if fold(str(name)) in OP_LOOKALIKES and name not in layout.named.values():
                warn_if_erasing(name, _words_in(partial(column, name)))
        if "value" in found and layout.value is None and layout.item and not layout.counting.unit:
            warn('the field "value" is taken for each row\'s count; value="" counts each row once')


def _without_unit(layout: Layout) -> Layout:
    return replace(layout, counting=replace(layout.counting, unit=None))


def _words_in(column: Callable[[], Column]) -> list[object]:
    """Some of the different values of a column that is not used, and so may hold anything."""
    try:
        if isinstance(values := column(), list):
            return [*{value for value in values if isinstance(value, str)}]
        return plain(values).unique()[:1000].to_pylist()
    except (pa.ArrowException, TypeError, ValueError):
        return []


def _without(batch: Batch, rejects: Rejects) -> Ingested:
    return batch[accepted(len(batch), rejects)] if rejects else batch, rejects
