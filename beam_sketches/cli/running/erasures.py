"""--forget: lists of items to erase."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

from beam_sketches.cli.messages import say_all
from beam_sketches.cli.running.inputs import located
from beam_sketches.formats import storage
from beam_sketches.formats.errors import BadRowError, InputError, MissingColumnError
from beam_sketches.formats.layout import Layout, is_position
from beam_sketches.formats.reading import Piece, Reader
from beam_sketches.model.batch import Batch, constant
from beam_sketches.model.encoding import encode_objects
from beam_sketches.model.events import forget
from beam_sketches.model.items import Item
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch


def read_erasures(patterns: Sequence[str] | None, layout: Layout) -> list[Item]:
    """The items listed, each once. One with spaces around it is also taken without them."""
    items: list[Item] = []
    with located(patterns or []) as files:
        for file in files:
            items += _listed(file, layout)
    trimmed = [item.strip() for item in items if isinstance(item, str)]
    return list(dict.fromkeys(items + trimmed))


def _listed(file: Piece, layout: Layout) -> list[Item]:
    """A list may also be a table with the events' item column, or a CSV file of one column."""
    suffix = storage.suffix(file.name)
    columns: list[Any] = (
        [layout.item] if layout.parts and not is_position(layout.parts[0]) and suffix != ".txt" else []
    )
    missing = []
    for column in [*columns, None, *["1"] * (suffix in (".csv", ".tsv"))]:
        reader = Reader(file, Layout(column, op="", value="", time="", encoding=layout.encoding))
        try:
            items = [item for chunk in reader for item in chunk.table()["item"].to_pylist()]
        except MissingColumnError as error:
            missing.append(error)
        except BadRowError as error:  # which --bad-rows must not set aside
            raise InputError(f"--forget: {error}") from error
        else:
            if column != "1":
                say_all("note", reader.notes)
            if column != "1" or reader.width <= 1:
                return items
    raise InputError(f"--forget takes one item a line, or a table with the item column: {missing[0]}")


def as_batch(items: Sequence[Item]) -> Batch:
    """A forget of each item."""
    return encode_objects([forget(item) for item in items])[0]


def erased(sketches: Sequence[Sketch], forgets: Batch) -> list[Sketch]:
    """The sketches after the forgets, which come at the time of their last event."""
    if not len(forgets):
        return list(sketches)
    if refusals := engine.refusals(sketches, forgets):
        raise InputError(f"--forget: {refusals[0]}")
    timed = replace(forgets, time=constant(len(forgets), engine.last_time(sketches[:1])))
    return [deepcopy(sketch).update(timed) for sketch in sketches]
