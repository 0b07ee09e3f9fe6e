"""Columns of numbers: counts, the arguments of contractions, and `seq`."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.ingest.columns import Column, as_arrow, read_each, read_rows
from beam_sketches.model.arrays import (
    Rejects,
    buffer_of,
    flags,
    is_numeric,
    is_text,
    nulls_of,
    numbers_of,
    try_cast,
)
from beam_sketches.model.counting import EXACT
from beam_sketches.model.errors import InputError, RowError
from beam_sketches.model.items import WHOLE_FLOATS

_FLOAT_DIGITS = 15
_EITHER_MARK = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d{{1,3}})?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


class Quantity(NamedTuple):
    """What some numbers stand for. `check` gives one as a batch holds it, or words the error.

    It would leave whole numbers from `least` up as they are, so those are spared the call. With a `unit`,
    that holds of its multiples.
    """

    role: str
    check: Callable[[Any], int]
    least: int | None = None
    absent: int = 0
    unit: Decimal | None = None


def read_numbers(quantity: Quantity, decimal: str | None, column: Column, rejects: Rejects) -> np.ndarray:
    """The checked numbers. `decimal` is the decimal mark of text, if known."""
    role, check, least, absent, unit = quantity
    column = as_arrow(column, role, rejects)
    if unit:
        return _read_amounts(quantity, unit, decimal, column, rejects)
    if pa.types.is_decimal(column.type):
        column, decimal = column.cast(pa.string()), "."
    if is_text(column) and (parsed := _parsed_at_once(column, role, decimal)) is not None:
        column = parsed
    if is_text(column):
        return read_each(
            lambda text: check(_parsed(text, role, decimal)), absent, _blank_as_null(column), rejects
        )
    if not is_numeric(column) and column.null_count < len(column):
        raise InputError(f"the {role} column must hold numbers, not {column.type}")
    out, doubtful = np.full(len(column), absent), ~nulls_of(column)
    if least is not None and is_numeric(column):
        numbers = numbers_of(column)
        if numbers.dtype == np.int64 and not column.null_count and numbers.min(initial=0) >= least:
            return numbers
        sure = doubtful & (numbers >= least) & (np.abs(numbers, dtype=np.float64) < 2.0**63)
        if numbers.dtype.kind == "f":
            sure &= numbers == np.floor(numbers)
        np.copyto(out, numbers, casting="unsafe", where=sure)
        doubtful &= ~sure
    read_rows(column, doubtful, partial(read_each, check, absent), out, rejects)
    return out


def in_units(number: float | Decimal, unit: Decimal) -> int:
    """How many units make the number. A float stands for its shortest digits, so 0.1 is exactly a tenth."""
    if not (amount := Decimal(str(number))).is_finite():
        raise ValueError(f"the value {number} is not an amount")
    if (count := Fraction(amount) / Fraction(unit)).denominator > 1:
        raise ValueError(f"the value {number} is finer than --unit {unit}")
    return int(count)


def _read_amounts(
    quantity: Quantity, unit: Decimal, decimal: str | None, column: pa.Array, rejects: Rejects
) -> np.ndarray:
    """Floats tell apart all numbers of up to 15 digits, so those are exact without a call for each."""
    role, check, least, absent, _ = quantity
    places = max(-int(unit.as_tuple().exponent), 0)
    scale, step = float(10**places), float(unit.scaleb(places, EXACT))
    out, doubtful = np.full(len(column), absent), ~nulls_of(column)
    if (numbers := _as_floats(column, role, decimal, places)) is not None:
        with np.errstate(all="ignore"):
            counts = np.rint(numbers * (scale / step))
            sure = doubtful & (counts * step / scale == numbers) & (np.abs(counts) < 10**_FLOAT_DIGITS / step)
        np.copyto(out, counts, casting="unsafe", where=(sure := sure & (counts >= least)))
        doubtful &= ~sure

    def exactly(some: pa.Array, refused: Rejects) -> np.ndarray:
        if is_text(some):
            return read_each(
                lambda text: check(_parsed(text, role, decimal)), absent, _blank_as_null(some), refused
            )
        if not (is_numeric(some) or pa.types.is_decimal(some.type)):
            raise InputError(f"the {role} column must hold numbers, not {some.type}")
        return read_each(lambda text: check(Decimal(text)), absent, some.cast(pa.string()), refused)

    read_rows(column, doubtful, exactly, out, rejects)
    return out


def _as_floats(column: pa.Array, role: str, decimal: str | None, places: int) -> np.ndarray | None:
    """The float nearest to each number, unless that could lose a digit of one."""
    if pa.types.is_decimal(column.type):
        if (short := try_cast(column, pa.decimal128(_FLOAT_DIGITS, places))) is None:
            return None
        return buffer_of(short, "i8,i8")["f0"] / 10**places  # the low half of each 128-bit number
    if is_text(column):
        parsed = _parsed_at_once(column, role, decimal)
        if parsed is None or (pc.max(pc.binary_length(column)).as_py() or 0) > _FLOAT_DIGITS:
            return None
        column = parsed
    whole = pa.types.is_integer(column.type)
    return numbers_of(column).astype(np.float64, copy=False) if whole or column.type == pa.float64() else None


def _blank_as_null(column: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(pc.utf8_trim_whitespace(column), ""), None, column)


def _parsed_at_once(column: pa.Array, role: str, decimal: str | None) -> pa.Array | None:
    """Plain numerals, in a type that holds every whole one exactly."""
    if (whole := try_cast(column, pa.int64())) is not None:
        return whole
    if decimal is None and (either := flags(pc.match_substring_regex(column, _EITHER_MARK))).any():
        row = int(either.argmax())
        raise RowError(
            f"the {role} {column[row].as_py()!r} has either a decimal mark or a thousands separator; "
            "settle it with --decimal . or --decimal ,",
            row,
        )
    real = None if decimal == "," else try_cast(column, pa.float64())
    return real if real is not None and pc.all(pc.less(pc.abs(real), float(WHOLE_FLOATS))).as_py() else None


def _parsed(text: str, role: str, decimal: str | None) -> Decimal:
    numeral = unicodedata.normalize("NFKC", text).strip().replace("\N{MINUS SIGN}", "-")
    for mark in "," if decimal == "," else ".,":
        if _SPELLINGS[mark].fullmatch(numeral):
            with suppress(InvalidOperation):
                if (
                    abs(number := Decimal(re.sub(rf"[^-+\deE{mark}]", "", numeral).replace(mark, ".")))
                    < 10**19
                ):
                    return number
            break
    raise ValueError(f"the {role} {text!r:.80} is not a number of up to 19 digits")
