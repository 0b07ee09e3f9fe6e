"""A column's value as a person would write it, from the encodings of Debezium and MongoDB."""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple
from uuid import UUID

from beam_sketches.ingest.fields import first_key
from beam_sketches.ingest.layout import UNITS

_UNAVAILABLE = "__debezium_unavailable_value"
#: What Debezium writes in place of a long value that did not change: as text, as bytes, and in base64.
_STAND_INS = (_UNAVAILABLE, _UNAVAILABLE.encode(), b64encode(_UNAVAILABLE.encode()).decode())
_STAND_IN_SET = frozenset(_STAND_INS)
#: Matches `str(value)` for the zero of each type that Python does not take for false.
_ZERO = re.compile(
    r"[-0.:Z]+"  # "0.00", "00:00:00Z", or a UUID of zeros
    r"|1970-01-01([T ][0.:+Z]+)?"  # "1970-01-01T00:00:00Z"
    r"|\{\}"  # an empty JSON object, as text
    r"|AA==|b'\\x00'"  # a decimal, in base64 or as bytes
    r"|\{'scale': 0, 'value': 'AA=='\}"  # a decimal of variable scale
)
_EPOCH = datetime(1970, 1, 1)
#: The subtype of MongoDB's binary values that are UUIDs.
_UUID_SUBTYPE = 4

#: Takes a value as a message has it, and returns what it means.
_Decoder = Callable[[Any], object]


class ColumnType(NamedTuple):
    """What a message's schema says of a column."""

    #: How to decode its values, or None if the schema names no encoding.
    decode: _Decoder | None = None
    #: Its default in the database.
    default: object = None

    def may_be_padding(self, value: object) -> bool:
        """Whether Debezium might write this for a value that the database did not send."""
        return not value or value == self.default or bool(_ZERO.fullmatch(str(value)))

    def read(self, value: object) -> object:
        """The value, decoded. Raises a `ValueError` if it is not of the column's type."""
        decode = self.decode
        if decode is None and type(value) is dict:
            decode = _self_describing
        if decode is None or value is None:
            return value
        try:
            return decode(value)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            raise ValueError(f"the value {value!r:.80} is not of its column's type") from None


def unavailable_among(values: list[object]) -> list[int]:
    """The indices of the values that stand in for a long one."""
    with suppress(TypeError):  # which a list or a dict among them raises
        if _STAND_IN_SET.isdisjoint(values):
            return []
    return [index for index, value in enumerate(values) if value in _STAND_INS]


def _decimal(scale: int, encoded: str | bytes | int | Decimal) -> object:
    """Decodes Kafka Connect's decimal: a big-endian integer, as bytes or in base64, with `scale` decimals."""
    if not isinstance(encoded, str | bytes):  # with decimal.format=numeric, it is a number already
        return encoded
    data = b64decode(encoded, validate=True) if isinstance(encoded, str) else encoded
    unscaled = int.from_bytes(data, "big", signed=True)
    return Decimal(f"{unscaled}e{-scale}")


def _timestamp(unit: str, since_epoch: int) -> datetime:
    return _EPOCH + timedelta(microseconds=since_epoch * UNITS["us"] // UNITS[unit])


def _time_of_day(unit: str, since_midnight: int) -> str:
    return str(_timestamp(unit, since_midnight).time())


def _date(days_since_epoch: int) -> date:
    return _EPOCH.date() + timedelta(days_since_epoch)


def _mongo_decimal(text: str) -> Decimal:
    number = Decimal(text)
    if number.is_snan():  # Any comparison with it would raise.
        raise ValueError(text)
    return number


def _mongo_date(value: Any) -> object:
    """Decodes a "$date": text, which stays as it is, or milliseconds, bare or as {"$numberLong": "5"}."""
    if isinstance(value, str):
        return value
    millis = int(value["$numberLong"] if isinstance(value, dict) else value)
    return _timestamp("ms", millis).replace(tzinfo=timezone.utc)


#: By the key that marks each type in MongoDB's extended JSON, as in {"$oid": "65f1"}.
_MONGO_DECODERS: dict[str, _Decoder] = {
    "$oid": str,
    "$uuid": UUID,
    "$date": _mongo_date,
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": _mongo_decimal,
    "$numberDecimal": _mongo_decimal,
}
#: By the last part of a logical type's name, such as "io.debezium.time.MicroTimestamp".
_LOGICAL_DECODERS: dict[str, _Decoder] = {
    "Date": _date,
    "Timestamp": partial(_timestamp, "ms"),
    "MicroTimestamp": partial(_timestamp, "us"),
    "NanoTimestamp": partial(_timestamp, "ns"),
    "Time": partial(_time_of_day, "ms"),
    "MicroTime": partial(_time_of_day, "us"),
    "NanoTime": partial(_time_of_day, "ns"),
}


def _self_describing(value: dict[str, Any]) -> object:
    """Decodes a decimal of variable scale or MongoDB's extended JSON. Any other object stays as it is."""
    if value.keys() == {"scale", "value"}:
        return _decimal(value["scale"], value["value"])
    if binary := value.get("$binary"):
        if isinstance(binary, str):  # as in version 1 of extended JSON
            base64 = binary
            subtype = value["$type"]
        else:
            base64 = binary["base64"]
            subtype = binary["subType"]
        return UUID(bytes=b64decode(base64)) if int(subtype, 16) == _UUID_SUBTYPE else base64
    for key, encoded in value.items():
        if key in _MONGO_DECODERS:
            return _MONGO_DECODERS[key](encoded)
    return value


@lru_cache(maxsize=256)
def column_types(schema: bytes, names: tuple[str, ...]) -> tuple[ColumnType, ...]:
    """The types of the named columns, by a message's schema. An empty or odd schema gives plain types."""
    try:
        message_fields = json.loads(schema)["fields"]
        row_schema = next(field for field in message_fields if field["field"] in ("before", "after"))
        return tuple(_type_of_field(row_schema, name) for name in names)
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError):
        return (ColumnType(),) * len(names)


def _type_of_field(struct_schema: dict[str, Any], name: str) -> ColumnType:
    """The type of a struct's field, whose name may lead into a nested struct, as "user.id" does."""
    fields = {field["field"]: field for field in struct_schema.get("fields", ())}
    key, inner_name = first_key(tuple(fields), name)
    if key is None:
        return ColumnType()
    field = fields[key]
    if inner_name is not None:
        return _type_of_field(field, inner_name)
    _, _, logical_type = (field.get("name") or "").rpartition(".")
    default = field.get("default")
    if logical_type == "Decimal":
        scale = int(field["parameters"]["scale"])
        return ColumnType(partial(_decimal, scale), default)
    return ColumnType(_LOGICAL_DECODERS.get(logical_type), default)
