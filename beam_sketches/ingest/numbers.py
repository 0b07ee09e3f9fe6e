"""Columns of numbers: counts, the arguments of contractions, and `seq`."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Context, Decimal, InvalidOperation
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

#: Floats tell apart all numbers of up to this many digits.
_FLOAT_DIGITS = 15
#: A fraction of at least so many digits may be a multiple of the unit with the error of float arithmetic.
_COMPUTED_DIGITS = 12
#: That error, in units, may be the first of these. In a large amount it may be the second's share of the
#: amount, up to the third.
_ERROR_IN_ANY_AMOUNT = Fraction(1, 10**6)
_RELATIVE_ERROR = Fraction(1, 10**14)
_LARGEST_ERROR = Fraction(1, 10**3)
#: The shortest digits of any float are at most so many.
_MOST_SHORTEST_DIGITS = 17
#: The least number that has more than 19 digits.
_TOO_LARGE = 10**19
_INT64_LIMIT = 2.0**63
#: How Arrow lays out a decimal: as one integer of 128 bits.
_DECIMAL_HALVES = np.dtype([("low", np.int64), ("high", np.int64)])
#: Matches "1,234" and "1.234", whose mark is a decimal mark in some countries and groups thousands in others.
_EITHER_MARK = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"


def _numeral_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    """Matches numerals such as "-1,234.5", "1 234", "1'234" and ".5e3", with these marks for "." and ","."""
    whole_part = rf"\d*|[1-9]\d{{0,2}}([{thousands_mark} '’]\d{{3}})+"
    return re.compile(rf"[-+]?({whole_part})(\{decimal_mark}\d*)?([eE][-+]?\d{{1,3}})?", re.ASCII)


_NUMERAL_BY_DECIMAL_MARK = {".": _numeral_pattern(".", ","), ",": _numeral_pattern(",", ".")}


class Quantity(NamedTuple):
    """What the numbers of a column stand for, and how they are checked."""

    #: What messages call the column.
    role: str
    #: Gives a number as a batch holds it, or raises an error that says what is wrong with it.
    check: Callable[[Any], int]
    #: `check` would leave whole numbers from this one up as they are, so it is not called for those. With a
    #: `unit`, that holds of its multiples.
    least: int | None = None
    #: The number for a row that is null or refused.
    absent: int = 0
    unit: Decimal | None = None


def read_numbers(quantity: Quantity, decimal: str | None, column: Column, rejects: Rejects) -> np.ndarray:
    """The checked numbers. `decimal` is the decimal mark of text, if known."""
    column = as_arrow(column, quantity.role, rejects)
    if quantity.unit:
        return _read_amounts(quantity, quantity.unit, decimal, column, rejects)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())
        decimal = "."
    if is_text(column):
        parsed = _parsed_at_once(column, quantity.role, decimal)
        if parsed is None:
            return _read_each_numeral(quantity, decimal, column, rejects)
        column = parsed
    if not is_numeric(column) and column.null_count < len(column):
        raise InputError(f"the {quantity.role} column must hold numbers, not {column.type}")
    return _check_numbers(quantity, column, rejects)


def _check_numbers(quantity: Quantity, column: pa.Array, rejects: Rejects) -> np.ndarray:
    """As `read_numbers`, for a column of numbers or nulls. Only the doubtful rows cost a call of `check`."""
    least = quantity.least
    out = np.full(len(column), quantity.absent)
    doubtful = ~nulls_of(column)
    if least is not None and is_numeric(column):
        numbers = numbers_of(column)
        if numbers.dtype == np.int64 and not column.null_count and numbers.min(initial=0) >= least:
            return numbers
        sure = doubtful & (numbers >= least) & (np.abs(numbers, dtype=np.float64) < _INT64_LIMIT)
        if numbers.dtype.kind == "f":
            sure &= numbers == np.floor(numbers)
        np.copyto(out, numbers, casting="unsafe", where=sure)
        doubtful &= ~sure
    read_rows(column, doubtful, partial(read_each, quantity.check, quantity.absent), out, rejects)
    return out


def in_units(number: float | Decimal, unit: Decimal) -> int:
    """How many units make the number. A float stands for its shortest digits, so 0.1 is exactly a tenth.

    A computed one, such as 0.30000000000000004, stands for the multiple of the unit that it just misses.
    """
    amount = Decimal(str(number))
    if not amount.is_finite():
        raise ValueError(f"the value {number} is not an amount")
    count = Fraction(amount) / Fraction(unit)
    if count.denominator > 1 and not _is_float_error(amount, count):
        raise ValueError(f"the value {number} is finer than --unit {unit}")
    return round(count)


def _is_float_error(amount: Decimal, count: Fraction) -> bool:
    """Whether an amount, which is `count` units, misses a whole number of them as computed floats do."""
    _sign, digits, exponent = amount.normalize(EXACT).as_tuple()
    if len(digits) < _COMPUTED_DIGITS or int(exponent) >= 0:
        return False
    if len(digits) > _MOST_SHORTEST_DIGITS:
        digits_of_float = Context(prec=len(digits)).create_decimal(float(amount))
        if digits_of_float != amount:
            return False
    error = abs(count - round(count))
    return error <= max(_ERROR_IN_ANY_AMOUNT, min(abs(count) * _RELATIVE_ERROR, _LARGEST_ERROR))


def _read_amounts(
    quantity: Quantity, unit: Decimal, decimal: str | None, column: pa.Array, rejects: Rejects
) -> np.ndarray:
    """As `read_numbers`, for amounts that become counts of a unit.

    Floats tell apart all numbers of up to 15 digits, so those are worked out together, and are still exact.
    The others are read one by one.
    """
    # The unit is `step / scale`, both of which are whole: 0.05 is 5 / 100.
    places = max(-int(unit.as_tuple().exponent), 0)
    scale = float(10**places)
    step = float(unit.scaleb(places, EXACT))
    out = np.full(len(column), quantity.absent)
    doubtful = ~nulls_of(column)
    numbers = _as_floats(column, quantity.role, decimal, places)
    if numbers is not None:
        with np.errstate(all="ignore"):
            counts = np.rint(numbers * (scale / step))
            sure = doubtful & (counts * step / scale == numbers)
            sure &= np.abs(counts) < 10**_FLOAT_DIGITS / step
        sure &= counts >= quantity.least
        np.copyto(out, counts, casting="unsafe", where=sure)
        doubtful &= ~sure
    read_rest = partial(_read_computed_amounts, quantity, scale, step, decimal)
    read_rows(column, doubtful, read_rest, out, rejects)
    return out


def _read_computed_amounts(
    quantity: Quantity, scale: float, step: float, decimal: str | None, column: pa.Array, rejects: Rejects
) -> np.ndarray:
    """Amounts in the unit `step / scale`. Those well within `_RELATIVE_ERROR` of a multiple go together."""
    out = np.full(len(column), quantity.absent)
    doubtful = np.ones(len(column), bool)
    parsed = _parsed_at_once(column, quantity.role, decimal) if is_text(column) else column
    if parsed is not None and parsed.type == pa.float64():
        with np.errstate(all="ignore"):
            units = numbers_of(parsed) * (scale / step)
            counts = np.rint(units)
            sure = np.abs(units - counts) < np.abs(counts) * float(_RELATIVE_ERROR / 2)
            sure &= np.abs(counts) * step < float(_LARGEST_ERROR / _RELATIVE_ERROR)
        sure &= counts >= quantity.least
        if is_text(column):
            sure &= numbers_of(pc.binary_length(column)) <= _MOST_SHORTEST_DIGITS + len(".")
        np.copyto(out, counts, casting="unsafe", where=sure)
        doubtful = ~sure
    read_rows(column, doubtful, partial(_read_each_amount, quantity, decimal), out, rejects)
    return out


def _read_each_amount(
    quantity: Quantity, decimal: str | None, column: pa.Array, rejects: Rejects
) -> np.ndarray:
    """Check each different amount by itself, as a `Decimal` with all its digits."""
    if is_text(column):
        return _read_each_numeral(quantity, decimal, column, rejects)
    if not (is_numeric(column) or pa.types.is_decimal(column.type)):
        raise InputError(f"the {quantity.role} column must hold numbers, not {column.type}")
    numerals = column.cast(pa.string())
    return read_each(lambda numeral: quantity.check(Decimal(numeral)), quantity.absent, numerals, rejects)


def _read_each_numeral(
    quantity: Quantity, decimal: str | None, column: pa.Array, rejects: Rejects
) -> np.ndarray:
    """Parse and check each different text by itself. Blank text is absent."""

    def read(text: str) -> int:
        return quantity.check(_parse_numeral(text, quantity.role, decimal))

    is_blank = pc.equal(pc.utf8_trim_whitespace(column), "")
    return read_each(read, quantity.absent, pc.if_else(is_blank, None, column), rejects)


def _as_floats(column: pa.Array, role: str, decimal: str | None, places: int) -> np.ndarray | None:
    """The float nearest to each number, or None if that could lose a digit of any.

    A column of decimals may have `places` digits after the point.
    """
    if pa.types.is_decimal(column.type):
        short = try_cast(column, pa.decimal128(_FLOAT_DIGITS, places))
        if short is None:
            return None
        return buffer_of(short, _DECIMAL_HALVES)["low"] / 10**places
    if is_text(column):
        parsed = _parsed_at_once(column, role, decimal)
        if parsed is None:
            return None
        longest = pc.max(pc.binary_length(column)).as_py() or 0
        if longest > _FLOAT_DIGITS:
            return None
        column = parsed
    if pa.types.is_integer(column.type) or column.type == pa.float64():
        return numbers_of(column).astype(np.float64, copy=False)
    return None


def _parsed_at_once(column: pa.Array, role: str, decimal: str | None) -> pa.Array | None:
    """Text as integers or floats, if Arrow can parse it all and holds every whole number exactly. Else None.

    With no `decimal` mark known, a numeral such as "1,234" is a `RowError`.
    """
    integers = try_cast(column, pa.int64())
    if integers is not None:
        return integers
    if decimal is None:
        _refuse_ambiguous_marks(column, role)
    if decimal == ",":
        return None
    floats = try_cast(column, pa.float64())
    if floats is None:
        return None
    all_are_exact = pc.all(pc.less(pc.abs(floats), float(WHOLE_FLOATS))).as_py()
    return floats if all_are_exact else None


def _refuse_ambiguous_marks(column: pa.Array, role: str) -> None:
    is_ambiguous = flags(pc.match_substring_regex(column, _EITHER_MARK))
    if is_ambiguous.any():
        row = int(is_ambiguous.argmax())
        raise RowError(
            f"the {role} {column[row].as_py()!r} has either a decimal mark or a thousands separator; "
            "settle it with --decimal . or --decimal ,",
            row,
        )


def _parse_numeral(text: str, role: str, decimal: str | None) -> Decimal:
    """A number as people write it. Unless `decimal` is a comma, a point is tried as the mark first."""
    numeral = unicodedata.normalize("NFKC", text).strip().replace("\N{MINUS SIGN}", "-")
    marks = (",",) if decimal == "," else (".", ",")
    for mark in marks:
        if _NUMERAL_BY_DECIMAL_MARK[mark].fullmatch(numeral):
            without_separators = re.sub(rf"[^-+\deE{mark}]", "", numeral)
            with suppress(InvalidOperation):
                number = Decimal(without_separators.replace(mark, "."))
                if abs(number) < _TOO_LARGE:
                    return number
            break
    raise ValueError(f"the {role} {text!r:.80} is not a number of up to 19 digits")
