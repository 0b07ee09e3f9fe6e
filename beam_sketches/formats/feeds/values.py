"""A column's value as a person would write it, from the encodings of Debezium and MongoDB."""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple
from uuid import UUID

from beam_sketches.ingest.fields import first_key
from beam_sketches.ingest.layout import UNITS

_LEFT_OUT = "__debezium_unavailable_value"
#: Debezium's stand-ins for a long value that did not change, in columns of text and of bytes.
LEFT_OUT = (_LEFT_OUT, _LEFT_OUT.encode(), b64encode(_LEFT_OUT.encode()).decode())
_ZERO = re.compile(r"[-0.:Z]+|AA==|1970-01-01([T ][0.:+Z]+)?|\{\}|\{'scale': 0, 'value': 'AA=='\}|b'\\x00'")
_EPOCH = datetime(1970, 1, 1)


class ColumnType(NamedTuple):
    """How to read a column's values, if not as they are, and its default in the database."""

    decode: Callable[[Any], object] | None = None
    default: object = None

    def may_be_padding(self, value: object) -> bool:
        """Whether Debezium might write this for a value that the database did not send."""
        return not value or value == self.default or bool(_ZERO.fullmatch(str(value)))

    def read(self, value: object) -> object:
        """A value that cannot be decoded is a `ValueError`."""
        if value is None or not (decode := self.decode or (_from_object if type(value) is dict else None)):
            return value
        try:
            return decode(value)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            raise ValueError(f"the value {value!r:.80} is not of its column's type") from None


def _decimal(scale: int, digits: str | bytes | int | Decimal) -> object:
    if not isinstance(digits, str | bytes):  # as with Kafka Connect's decimal.format=numeric
        return digits
    data = b64decode(digits, validate=True) if isinstance(digits, str) else digits
    return Decimal(f"{int.from_bytes(data, 'big', signed=True)}e{-scale}")


def _moment(unit: str, count: int) -> datetime:
    return _EPOCH + timedelta(microseconds=count * UNITS["us"] // UNITS[unit])


def _time_of_day(unit: str, count: int) -> str:
    return str(_moment(unit, count).time())


def _date(days: int) -> date:
    return _EPOCH.date() + timedelta(days)


def _mongo_date(value: Any) -> object:
    if isinstance(value, str):
        return value
    return _moment("ms", int(value["$numberLong"] if isinstance(value, dict) else value)).replace(
        tzinfo=timezone.utc
    )


_MONGO: dict[str, Callable[[Any], object]] = {
    "$oid": str,
    "$uuid": UUID,
    "$date": _mongo_date,
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": Decimal,
    "$numberDecimal": Decimal,
}
#: By the last part of the names that Debezium and Kafka Connect give them.
_LOGICAL: dict[str, Callable[[Any], object]] = {
    "Date": _date,
    **{
        f"{prefix}Timestamp": partial(_moment, unit)
        for prefix, unit in (("", "ms"), ("Micro", "us"), ("Nano", "ns"))
    },
    **{
        f"{prefix}Time": partial(_time_of_day, unit)
        for prefix, unit in (("", "ms"), ("Micro", "us"), ("Nano", "ns"))
    },
}


def _from_object(value: Any) -> object:
    """The types that describe themselves: a decimal of any scale, and MongoDB's extended JSON."""
    if value.keys() == {"scale", "value"}:
        return _decimal(value["scale"], value["value"])
    if binary := value.get("$binary"):
        text, kind = (
            (binary, value["$type"]) if isinstance(binary, str) else (binary["base64"], binary["subType"])
        )
        return UUID(bytes=b64decode(text)) if int(kind, 16) == 4 else text
    return next((_MONGO[name](inner) for name, inner in value.items() if name in _MONGO), value)


@lru_cache(maxsize=256)
def column_types(schema: bytes, names: tuple[str, ...]) -> tuple[ColumnType, ...]:
    """Those of the named columns, by a message's schema, which may be empty."""
    try:
        row = next(part for part in json.loads(schema)["fields"] if part["field"] in ("before", "after"))
        return tuple(_type_in(row, name) for name in names)
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError):
        return (ColumnType(),) * len(names)


def _type_in(struct: dict[str, Any], name: str) -> ColumnType:
    fields = {one["field"]: one for one in struct.get("fields", ())}
    key, rest = first_key(tuple(fields), name)
    if key is None:
        return ColumnType()
    if rest is not None:
        return _type_in(fields[key], rest)
    logical, default = (fields[key].get("name") or "").rpartition(".")[2], fields[key].get("default")
    if logical == "Decimal":
        return ColumnType(partial(_decimal, int(fields[key]["parameters"]["scale"])), default)
    return ColumnType(_LOGICAL.get(logical), default)
