"""Python's objects as columns: items, events, dicts and other rows, Arrow tables and pandas frames."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.columns import Column
from beam_sketches.ingest.conventions import STANDARD_FIELDS, Conventions
from beam_sketches.ingest.events import Ingest
from beam_sketches.ingest.fields import Row, field_column, fields_of, may_have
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
_MOST_WORDS = 1000


class _RowSettings(NamedTuple):
    """How rows with certain fields are read."""

    layout: Layout
    conventions: Conventions


#: How an object is read: as a bare item, as an `Event`, or as a row. Those that agree are read together.
_Reading = Literal["item", "event"] | _RowSettings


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
    if not isinstance(table, pa.Table):
        table = pa.Table.from_batches([table])
    item = fold(layout.wanted["item"])
    # Each round flattens one level of structs.
    while structs := _struct_columns(table, but=item):
        names = []
        columns = []
        for place, name in enumerate(table.column_names):
            selected = table.select([place])
            if name in structs:
                selected = selected.flatten()
            names += selected.column_names
            columns += selected.columns
        table = pa.table(columns, names)
    return table


def _struct_columns(table: pa.Table, but: str) -> list[str]:
    """The names of the columns that hold structs, but for those with one folded name."""
    structs = [field.name for field in table.schema if pa.types.is_struct(field.type)]
    return [name for name in structs if fold(name) != but]


def _column_at(table: AnyTable, place: int) -> Column:
    """One column of a table or a frame. In a frame, NaN is how an absent value is written."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return single(table.column(place))
    series = table.iloc[:, place]
    if series.dtype == object:  # which may mix its types
        return series.where(series.notna(), None).tolist()
    return single(pa.array(series))


class ObjectReader:
    """Reads objects and tables. A row is read the same, whichever other rows come with it.

    `layout` is None if the user named no field. Dicts and dataclasses go by the conventions `for_dicts`, and
    named tuples and tables by `for_schemas`. With `requests`, the rows are erasures: they need only an item,
    under the layout's name or the standard one.
    """

    def __init__(
        self,
        layout: Layout | None = None,
        for_dicts: Conventions = STANDARD_FIELDS,
        for_schemas: Conventions = STANDARD_FIELDS,
        requests: bool = False,
    ) -> None:
        self._layout = layout or _STANDARD
        self._requests = requests
        self._for_dicts = for_dicts
        self._for_schemas = for_schemas
        if requests and self._layout.counting.unit:
            self._layout = _without_unit(self._layout)

    def objects(self, things: Sequence[object]) -> Ingested:
        """The events of items, events and rows, in any mix."""
        if not self._requests and not self._layout.counting:
            batch = encode_plain(things)
            if batch is not None:
                return batch, {}
        shapes, examples = _shapes_of(things)
        reading_by_shape = {shape: self._reading_of(example) for shape, example in examples.items()}
        readings = set(reading_by_shape.values())
        rejects: Rejects = {}
        if len(readings) > 1:
            batch = self._read_mixed(things, [reading_by_shape[shape] for shape in shapes], rejects)
        else:
            batch = self._read_alike(things, readings.pop() if readings else "item", rejects)
        return _without_rejects(batch, rejects)

    def table(self, table: AnyTable) -> Ingested:
        """The events of a table or a frame. A fault of a whole column is an `InputError`."""
        unit = unit_of(table)
        if isinstance(table, pa.Table | pa.RecordBatch):
            if not self._for_schemas.exact_names:
                table = flattened(table, self._layout)
            names = table.schema.names
        else:
            names = list(table.columns)
        layout = self._layout_for(names, self._for_schemas)
        if unit and layout.counting.unit:
            if unit != layout.counting.unit:
                raise InputError(f"the table was read with unit={unit}, not {layout.counting.unit}")
            # The table's values were turned into multiples of the unit when it was read.
            layout = _without_unit(layout)
        ingest = self._ingest(layout, self._for_schemas)
        columns = {role: _column_at(table, place) for role, place in self._locate(ingest, names).items()}
        rejects: Rejects = {}
        batch = ingest.events(columns, rejects)
        self._give_notices(ingest, columns, names, lambda name: _column_at(table, names.index(name)))
        return _without_rejects(batch, rejects)

    def _locate(self, ingest: Ingest, names: list[str]) -> dict[str, int]:
        """Where each role's column stands among a table's names."""
        layout = ingest.layout
        enough = {"item", *filter(is_item, layout.named)} if self._requests else None
        try:
            places = layout.locate(names, enough)
        except InputError as error:
            raise InputError(ingest.worded(str(error))) from None
        if layout.seq and layout.seq in names:
            places["seq"] = names.index(layout.seq)
        return places

    def _reading_of(self, thing: object) -> _Reading:
        row = fields_of(thing)
        if row is None:
            return "event" if isinstance(thing, Event) else "item"
        conventions = self._for_schemas if hasattr(thing, "_asdict") else self._for_dicts
        return _RowSettings(self._layout_for(list(row), conventions), conventions)

    def _layout_for(self, names: list[str], conventions: Conventions) -> Layout:
        """The layout by which to read a row or a table whose fields have these names."""
        if conventions.exact_names:
            layout, unused = standard_layout(tuple(names))
            for name in unused:
                role = fold(name)
                warn(f"the column {name!r} is not used; rename it {role!r} if it holds the {role}")
            return layout
        layout = self._layout
        # An item such as "user,site" names two fields, unless one field has that whole name.
        parted = layout.parted()
        if parted and find(layout.parts[0], names) is None:
            layout = parted
        if self._requests and layout.parts:
            has_standard_name_only = not may_have(names, layout.parts[0]) and may_have(names, "item")
            if has_standard_name_only:
                return replace(layout, item=None, op=None, value=None, time=None)
        return layout

    def _ingest(self, layout: Layout, conventions: Conventions) -> Ingest:
        return Ingest(layout, conventions, Op.FORGET if self._requests else Op.INSERT)

    def _read_mixed(self, things: Sequence[object], readings: Iterable[_Reading], rejects: Rejects) -> Batch:
        """An event for each thing, given how each is read. The events are in the order of the things."""
        places_by_reading = defaultdict(list)
        for place, reading in enumerate(readings):
            places_by_reading[reading].append(place)
        batches = []
        for reading, places in places_by_reading.items():
            refused: Rejects = {}
            batches.append(self._read_alike([things[place] for place in places], reading, refused))
            for row, cause in refused.items():
                rejects[places[row]] = cause
        original_order = np.argsort(np.concatenate(list(places_by_reading.values())))
        return Batch.concat(batches)[original_order]

    def _read_alike(self, things: Sequence[Any], reading: _Reading, rejects: Rejects) -> Batch:
        """An event for each of some things that are all read in one way."""
        if isinstance(reading, _RowSettings):
            return self._read_rows(things, reading, rejects)
        if reading == "event":
            return self._read_events(things)
        return self._read_items(things, rejects)

    def _read_items(self, items: Sequence[object], rejects: Rejects) -> Batch:
        counting = self._layout.counting
        rules_only = CountingSettings(normalize=counting.normalize)
        layout = Layout(counting=rules_only, skip_empty=self._layout.skip_empty)
        batch = self._ingest(layout, self._for_dicts).events({"item": list(items)}, rejects)
        if counting.unit:
            reject(rejects, np.ones(len(items), bool), "with unit=, an item needs a value")
        return batch

    def _read_events(self, events: Sequence[Event]) -> Batch:
        if rules := self._layout.counting.normalize:
            events = [replace(event, item=normalized(event.item, rules)) for event in events]
        return batch_of(events)

    def _read_rows(self, things: Sequence[Any], settings: _RowSettings, rejects: Rejects) -> Batch:
        """An event for each of some dicts, dataclasses or named tuples."""
        layout = settings.layout
        ingest = self._ingest(layout, settings.conventions)
        rows: Sequence[Row] = things
        if set(map(type, things)) != {dict}:
            # A plain dict makes up no value for a key that it lacks, as a `defaultdict` would.
            rows = [dict(fields_of(thing) or {}) for thing in things]
        keys: set[str] = set().union(*rows)
        columns: dict[str, Column] = {}
        for role, name in (layout.wanted | {"seq": layout.seq}).items():
            worth_searching = role in layout.required or (name and may_have(keys, name))
            if not worth_searching:
                continue
            values, lacking = field_column(rows, name, rejects)
            all_lack_it = len(lacking) == len(rows)
            if self._must_have(layout, role):
                _reject_lacking(ingest, role, name, things, lacking, rejects)
            elif role == "item" and all_lack_it:
                warn(f"no row of a bundle has the field {name!r}, so all are left out")
            if is_item(role) or not all_lack_it:
                columns[role] = values
        batch = ingest.events(columns, rejects)
        self._give_notices(ingest, columns, keys, lambda name: [row.get(name) for row in rows])
        return batch

    def _must_have(self, layout: Layout, role: str) -> bool:
        """Whether a row that lacks a role's field may be refused for that."""
        if role not in layout.required:
            return False
        if self._requests:
            return is_item(role)
        return not (is_item(role) and layout.skip_empty)

    def _give_notices(
        self,
        ingest: Ingest,
        found: Collection[str],
        names: Iterable[str],
        column_named: Callable[[str], Column],
    ) -> None:
        """Warn of what looks like an erasure and is not applied, and of a count that may be none.

        `found` has the roles that the rows had fields for, and `names` the names of all their fields.
        """
        layout = ingest.layout
        unknown_words = ingest.words - {*OP_NAMES, *layout.own_words}
        if not self._layout.own_words:
            warn_if_erasing(str(layout.op), unknown_words)
        elif word := erasing_word(unknown_words):
            warn(f"the operation {word!r:.80} is not in forget_when, so it counts as an insertion")
        if self._requests:
            return
        if "op" not in found and layout.op is None:
            for name in names:
                if fold(str(name)) in OP_LOOKALIKES and name not in layout.named.values():
                    warn_if_erasing(name, _words_in(partial(column_named, name)))
        if "value" in found and layout.value is None and layout.item and not layout.counting.unit:
            warn('the field "value" is taken for each row\'s count; value="" counts each row once')


def _shapes_of(things: Sequence[object]) -> tuple[list[object], dict[object, object]]:
    """Each thing's shape, and one thing of each shape. Things of one shape are read alike.

    A shape is a type. If there are rows among the things, it is a type with the names of the fields.
    """
    shapes: list[object] = list(map(type, things))
    examples = dict(zip(shapes, things, strict=True))
    if all(fields_of(example) is None for example in examples.values()):
        return shapes, examples
    shapes = []
    for thing in things:
        fields = thing if type(thing) is dict else fields_of(thing)
        shapes.append((type(thing), *(fields or ())))
    return shapes, dict(zip(shapes, things, strict=True))


def _reject_lacking(
    ingest: Ingest, role: str, name: str, things: Sequence[object], lacking: list[int], rejects: Rejects
) -> None:
    """Refuse the rows, numbered in `lacking`, that do not have the field `name` for a role.

    A dict may leave out its operation and its value, though there is a warning if all do. A row with a schema
    must have all that is named.
    """
    for row in lacking:
        if role in ("op", "value") and isinstance(things[row], Mapping):
            continue
        found = f"this one has {list(fields_of(things[row]) or ())!r:.400}"
        cause = f"a row needs a field named {name!r}; {found}. Name one with --{role.split()[0]}"
        rejects.setdefault(row, ValueError(ingest.worded(cause)))
    if len(lacking) == len(things) and len(rejects) < len(things):
        warn(f"no row of a bundle has the field {name!r}, which should hold the {role}")


def _without_unit(layout: Layout) -> Layout:
    return replace(layout, counting=replace(layout.counting, unit=None))


def _words_in(get_column: Callable[[], Column]) -> list[object]:
    """Some of the different values of a column that is not used, or none if it cannot be read."""
    try:
        column = get_column()
        if isinstance(column, list):
            return list({value for value in column if isinstance(value, str)})
        return plain(column).unique()[:_MOST_WORDS].to_pylist()
    except (pa.ArrowException, TypeError, ValueError):
        return []


def _without_rejects(batch: Batch, rejects: Rejects) -> Ingested:
    if rejects:
        batch = batch[accepted(len(batch), rejects)]
    return batch, rejects
