"""One Arrow table of events, as each entrance takes it."""

import csv
import json
from datetime import date, datetime, timezone
from decimal import Decimal
from uuid import UUID

import apache_beam as beam
import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq

import beam_sketches as bs
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.notices import Log
from beam_sketches.transforms.common.elements import ElementOptions, ElementReader


class CannotHoldError(Exception):
    """The format has no way to write one of the values."""


def dicts(table):
    """Python writes a composite item as a tuple."""
    rows = table.to_pylist()
    return [
        {name: tuple(one.values()) if type(one) is dict else one for name, one in row.items()} for row in rows
    ]


def frame(table):
    """pandas has no composites or UUIDs, but holds Python's."""
    if table["item"].type.num_fields or isinstance(table["item"].type, pa.BaseExtensionType):
        return pd.DataFrame(dicts(table))
    try:
        return table.to_pandas(integer_object_nulls=True)
    except pa.ArrowException as error:
        raise CannotHoldError from error


def beam_rows(table):
    return [beam.Row(**row) for row in dicts(table)]


def in_a_transform(elements, layout):
    reader = ElementReader(ElementOptions(layout), Log("test"))
    (read,) = [reader.singles(elements)] if isinstance(elements, list) else reader.table(elements, 1000)
    for row, error in sorted(read.rejects.items()):
        raise ValueError(str(error) if read.original(row)[1] == "a table" else f"event {row + 1}: {error}")
    return read.batch


def _by_arrow(write):
    def written(table, path):
        try:
            write(table, str(path))
        except pa.ArrowException as error:
            raise CannotHoldError from error

    return written


def _orc(table, path):
    pa.orc.write_table(table, path)
    # ORC has no UUIDs, and makes timestamps of date64.
    if pa.date64() in table.schema.types or pa.orc.read_table(path).to_pylist() != table.to_pylist():
        raise CannotHoldError


def _avro_type(value):
    if isinstance(value, Decimal):
        return {
            "type": "bytes",
            "logicalType": "decimal",
            "precision": 40,
            "scale": -value.as_tuple().exponent,
        }
    if isinstance(value, datetime):
        return {"type": "long", "logicalType": ("" if value.tzinfo else "local-") + "timestamp-micros"}
    kinds = {str: "string", bytes: "bytes", float: "double", bool: "boolean", int: "long"}
    kinds |= {date: {"type": "int", "logicalType": "date"}, UUID: {"type": "string", "logicalType": "uuid"}}
    if type(value) not in kinds or (type(value) is int and value >= 2**63):
        raise CannotHoldError
    return kinds[type(value)]


def _avro(table, path):
    kinds = {name: [*map(_avro_type, _present(table, name))] for name in table.column_names}
    fields = [{"name": name, "type": ["null", *some[:1]]} for name, some in kinds.items()]
    with path.open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Event", "fields": fields}, table.to_pylist())


def _present(table, name):
    return [value for value in table[name].to_pylist() if value is not None]


def _text(value):
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(timezone.utc).isoformat()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str | int | UUID) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, float | Decimal) and value == value and abs(value) < 2**53 and value == int(value):
        return str(int(value))
    raise CannotHoldError


def _jsonl(table, path):
    def value(one):
        if isinstance(one, dict):
            raise CannotHoldError
        return str(one) if isinstance(one, Decimal) else json.dumps(one, default=_text)

    rows = (",".join(f'"{name}":{value(one)}' for name, one in row.items()) for row in table.to_pylist())
    path.write_text("".join(f"{{{row}}}\n" for row in rows))


def _delimited(delimiter):
    def write(table, path):
        rows = table.to_pylist()
        for row in rows:
            row["item"] = row["item"] if row["item"] is None else _text(row["item"])
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, table.column_names, delimiter=delimiter)
            writer.writeheader()
            writer.writerows(rows)

    return write


#: Those that keep an item's type, and those in which every item is text.
TYPED_FILES = {
    "parquet": _by_arrow(pq.write_table),
    "arrow": _by_arrow(pa.feather.write_feather),
    "orc": _by_arrow(_orc),
}
TEXT_FILES = {"avro": _avro, "jsonl": _jsonl, "csv": _delimited(","), "tsv": _delimited("\t")}


def from_file(kind, table, folder, **keywords):
    (TYPED_FILES | TEXT_FILES)[kind](table, path := folder / f"events.{kind}")
    return list(bs.read(path, **keywords))


def entrances(table, folder):
    """By name, a way to get what `update` takes."""
    shapes = {"table": lambda same: same, "dicts": dicts, "Beam rows": beam_rows, "frame": frame}
    for name, shape in shapes.items():
        yield f"update: {name}", lambda shape=shape: shape(table)
        for layout in None, Layout("item"):
            yield (
                f"transform {layout and 'named'}: {name}",
                lambda s=shape, la=layout: in_a_transform(s(table), la),
            )
    if table.column_names == ["item"] and not table["item"].type.num_fields:
        yield "update: column", lambda: table["item"]
    for kind in TYPED_FILES | TEXT_FILES:
        yield kind, lambda kind=kind: from_file(kind, table, folder)
