"""Rows as events."""

from typing import Any

from beam_sketches.model.contractions import BUILT_IN
from beam_sketches.model.events import Event, contract, delete_prefix, delete_suffix, forget, insert
from beam_sketches.model.operations import OP_NAMES, Op, unknown_operation


def row_to_event(row: Any) -> Event:
    """A `beam.Row` or named tuple whose fields are named like a table's columns."""
    fields = {name: value for name, value in row._asdict().items() if value is not None}
    if "item" not in row._asdict():
        raise ValueError(f"a row needs a field named 'item'; this one has {list(row._asdict())}")
    item, name = row.item, fields.get("op", "insert")
    place = {"time": fields.get("time"), "seq": fields.get("seq", 0)}
    if not isinstance(name, str) or name not in OP_NAMES:
        raise ValueError(unknown_operation(name))
    op = OP_NAMES[name]
    if op == Op.INSERT:
        return insert(item, fields.get("value", 1), **place)
    if op == Op.FORGET:
        return forget(item, **place)
    if "value" not in fields:
        raise ValueError(f"{name} needs its argument in the value field")
    if op in BUILT_IN:
        return contract(item, BUILT_IN[op](fields["value"]), **place)
    return (delete_prefix if op == Op.DELETE_PREFIX else delete_suffix)(item, fields["value"], **place)
