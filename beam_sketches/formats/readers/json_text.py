"""Fields of JSON that a cell or another field holds as text, such as "properties.user_id"."""

import json
from collections.abc import Iterable, Sequence
from decimal import Decimal

from beam_sketches.ingest.fields import ABSENT, first_key
from beam_sketches.model.arrays import Rejects

#: Reads a fraction as a Decimal, which keeps every digit.
_DECODER = json.JSONDecoder(parse_float=Decimal)


def holds_object(value: object) -> bool:
    """Whether a value is text that begins as an object of JSON does."""
    return isinstance(value, str) and value.lstrip().startswith("{")


def parsed(text: str, name: str) -> object:
    """The value of the JSON in the column or field of this name, or a `ValueError` that names it."""
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{name!r} does not hold JSON: {error.msg} at character {error.pos + 1}") from None
    except (ValueError, ArithmeticError, RecursionError):
        raise ValueError(f"{name!r} holds JSON that is too deep, or has too long a number") from None


def fill_fields(
    values: list[object], records: Sequence[object], rows: Iterable[int], name: str, rejects: Rejects
) -> list[int]:
    """Put the field of the records in these rows into `values`. Returns the rows where none is found."""
    lacking = []
    for row in rows:
        try:
            value = _field_within(records[row], name)
        except ValueError as error:
            rejects.setdefault(row, ValueError(str(error)))
            value = ABSENT
        if value is ABSENT:
            lacking.append(row)
        else:
            values[row] = value
    return lacking


def _field_within(record: object, name: str) -> object:
    """A record's field, or `ABSENT`. Its name may lead through records, and through objects held as text."""
    if not isinstance(record, dict):
        return ABSENT
    key, rest = first_key(tuple(record), name)
    if key is None:
        return ABSENT
    value = record[key]
    if rest is None:
        return value
    return _field_within(parsed(value, key) if holds_object(value) else value, rest)
