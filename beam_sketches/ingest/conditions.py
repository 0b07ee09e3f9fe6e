"""The conditions of --where. They compare a column's values as the text that groups have."""

from collections.abc import Iterable
from typing import NamedTuple

from beam_sketches.model.errors import UsageError
from beam_sketches.model.items import csv_cells


class Condition(NamedTuple):
    """A column has one of some values; or with `is_negated`, none of them."""

    column: str
    values: tuple[str, ...]
    is_negated: bool = False


def conditions_of(texts: Iterable[str]) -> tuple[Condition, ...]:
    """The conditions of texts such as "country=NO,SE" and "plan!=free", whose values are a row of CSV."""
    conditions = []
    for text in texts:
        name, equals_sign, values = text.partition("=")
        column = name.removesuffix("!").strip()
        if not equals_sign or not column or values.startswith("="):
            raise UsageError(f"--where takes COL=A,B or COL!=A,B, not {text!r:.80}")
        conditions.append(Condition(column, csv_cells(values), is_negated=name.endswith("!")))
    return tuple(conditions)
