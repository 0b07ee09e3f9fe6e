"""Rows with the standard fields as events."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from beam_sketches.model import names
from beam_sketches.model.contractions import BUILT_IN
from beam_sketches.model.events import Event, contract, delete_prefix, delete_suffix, forget, insert
from beam_sketches.model.operations import OP_NAMES, Op, unknown_operation

_NO_ROWS = frozenset({str, int, bytes, tuple, Event})


def fields_of(thing: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict, a `beam.Row`, a named tuple or a dataclass; None of anything else."""
    if type(thing) in _NO_ROWS or isinstance(thing, type):
        return None
    if isinstance(thing, Mapping):
        return thing
    if hasattr(thing, "_asdict"):
        return thing._asdict()
    return (
        {field.name: getattr(thing, field.name) for field in fields(thing)} if is_dataclass(thing) else None
    )


def to_event(thing: Any) -> Event:
    """An event as it is, a row by its fields, and an item as one insertion."""
    if isinstance(thing, Event):
        return thing
    row = fields_of(thing)
    return insert(thing) if row is None else _from_row(row)


def _from_row(row: Mapping[Any, Any]) -> Event:
    found, unused = names.standard_names(tuple(row), "a row")
    names.warn_of_near_misses(unused)
    given = {role: row[name] for role, name in found.items() if row[name] is not None}
    item, name = row[found["item"]], given.get("op", "insert")
    if "op" not in found and len(row) > len(found):
        for other in names.op_lookalikes(row):
            names.warn_if_erasing(other, [row[other]])
    elif found.get("op", "op") != "op":
        name = names.loosely(found["op"], name) or "insert"
    place = {"time": given.get("time"), "seq": given.get("seq", 0)}
    if not isinstance(name, str) or name not in OP_NAMES:
        raise ValueError(unknown_operation(name))
    op = OP_NAMES[name]
    if op == Op.INSERT:
        return insert(item, given.get("value", 1), **place)
    if op == Op.FORGET:
        return forget(item, **place)
    if "value" not in given:
        raise ValueError(f"{name} needs its argument in the value field")
    if op in BUILT_IN:
        return contract(item, BUILT_IN[op](given["value"]), **place)
    return (delete_prefix if op == Op.DELETE_PREFIX else delete_suffix)(item, given["value"], **place)
