"""The value column: counts, the arguments of contractions, and the times that deletions reach to."""

import re
import unicodedata
from decimal import Context, Decimal, InvalidOperation
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import Faults, flags, is_text
from beam_sketches.formats.columns.times import try_cast
from beam_sketches.formats.errors import InputError, RowError
from beam_sketches.model.quantities import MICROS, NO_TIME

# Floats hold every count below the first, and every microsecond of the seconds below the second.
_FLOAT_COUNTS, _FLOAT_SECONDS = 2**53, 2**32
_EXACT = pa.decimal128(38, 18)
_EITHER_MARK = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d{{1,3}})?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


def read_numbers(column: Any, decimal: str | None, faults: Faults) -> Any:
    """The column in a numeric type that holds it exactly. `decimal` is the decimal mark, if known."""
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return column
    if pa.types.is_decimal(kind):
        decimal = "."
    elif not is_text(column) and column.null_count < len(column):
        raise InputError(f"the value column must hold numbers, not {kind}")
    column = column.cast(pa.string())
    if (whole := try_cast(column, pa.int64())) is not None:
        return whole
    if decimal is None and (either := flags(pc.match_substring_regex(column, _EITHER_MARK))).any():
        place = int(either.argmax())
        raise RowError(
            f"the value {column[place].as_py()!r} has either a decimal mark or a thousands separator; "
            "settle it with --decimal . or --decimal ,",
            place,
        )
    real = None if decimal == "," else try_cast(column, pa.float64())
    if real is not None and pc.all(pc.less(pc.abs(real), float(_FLOAT_COUNTS))).as_py():
        return real
    coded = column.dictionary_encode()
    texts = coded.dictionary.to_pylist()
    numbers = [_number(text, decimal) for text in texts]
    unread = pa.array(
        [number is None and bool(text.strip()) for number, text in zip(numbers, texts, strict=True)]
    )
    for place in np.flatnonzero(flags(unread.take(coded.indices))).tolist():
        faults.setdefault(
            place, f"the value {column[place].as_py()!r:.80} is not a number of up to 19 digits"
        )
    return _exactly(numbers, _FLOAT_COUNTS).take(coded.indices)


def _number(text: str, decimal: str | None) -> Decimal | None:
    text = unicodedata.normalize("NFKC", text).strip()
    for mark in "," if decimal == "," else ".,":
        if _SPELLINGS[mark].fullmatch(text):
            try:
                number = Decimal(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
            except InvalidOperation:
                return None
            return number if abs(number) < 10**19 else None
    return None


def _exactly(numbers: list[Decimal | None], float_limit: int) -> Any:
    if all(number is None or abs(number) < float_limit for number in numbers):
        return pa.array([None if number is None else float(number) for number in numbers], pa.float64())
    step, digits = Decimal(1).scaleb(-_EXACT.scale), Context(_EXACT.precision)
    return pa.array([None if n is None else n.quantize(step, context=digits) for n in numbers], _EXACT)


def with_times(numbers: Any, micros: np.ndarray) -> Any:
    """One column of the numbers and, in seconds, the times of the rows that have one."""
    timed = micros != NO_TIME
    real = numbers.cast(pa.float64(), safe=False)
    large = flags(pc.and_(pc.is_finite(real), pc.greater_equal(pc.abs(real), float(_FLOAT_COUNTS))))
    if not large.any() and np.abs(micros[timed]).max(initial=0) < _FLOAT_SECONDS * MICROS:
        return pc.if_else(pa.array(timed), pa.array(micros / MICROS), real)
    # A number that no decimal holds is no count either; -1 keeps its row refused.
    merged = [
        Decimal(time) / MICROS if time != NO_TIME else n if n is None else Decimal(n if abs(n) < 1e19 else -1)
        for time, n in zip(micros.tolist(), numbers.to_pylist(), strict=True)
    ]
    return _exactly(merged, 0)
