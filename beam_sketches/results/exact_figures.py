"""The answers of exact records as columns with a row for each figure, as the table of figures needs them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model import arrays
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.estimate import as_floats
from beam_sketches.model.items import WHOLE_FLOATS
from beam_sketches.model.runs import bounds_of, owners_of
from beam_sketches.results.exact import band_of, moments_of, numbers_in
from beam_sketches.results.questions import Questions

ESTIMATE_FIELDS = {"value": pa.float64(), "low": pa.float64(), "high": pa.float64(), "exact": pa.bool_()}
FIGURE_FIELDS = {"measure": pa.string(), "item": pa.string(), "rank": pa.int64()} | ESTIMATE_FIELDS


class Measured(NamedTuple):
    """Some figures as a table of `FIGURE_FIELDS`, and the place of the result that each belongs to."""

    owners: np.ndarray
    figures: pa.Table


def exact_figures(rows: pa.Table, questions: Questions, counting: CountingSettings) -> Iterator[Measured]:
    """The figures of those results that have them in columns: measure after measure, in a result's order."""
    # For each sum, the power of the unit that it is multiplied by, if it is an amount.
    powers: dict[str, float | None] = {"distinct": None, "total": 1, "entropy": None}
    powers.update(moments_of(questions))
    for name, power in powers.items():
        column = arrays.single(rows[name])
        owners = np.flatnonzero(~arrays.nulls_of(column))
        yield _measured(owners, name, estimates_of(column.drop_null(), counting, power))
    for name in ("top", "heavy", "counts"):
        column = arrays.single(rows[name])
        owners, places = _entries_of(column)
        items, counts = column.flatten().flatten()
        estimates = estimates_of(counts, counting, power=1)
        if name == "counts":
            yield _measured(owners, "count", estimates, items)
        else:
            yield _measured(owners, name, estimates, items, ranks=pa.array(places + 1))
    if questions.histogram:
        column = arrays.single(rows["histogram"])
        owners, places = _entries_of(column)
        labels = [_band_label(place, counting) for place in range(places.max(initial=0) + 1)]
        yield _measured(owners, "histogram", estimates_of(column.flatten()), pa.array(labels).take(places))


def _entries_of(lists: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of some lists, the place of its list, and its own place there."""
    bounds = bounds_of(arrays.numbers_of(pc.list_value_length(lists).fill_null(0)))
    owners = owners_of(bounds)
    return owners, np.arange(len(owners)) - bounds[owners]


def _band_label(place: int, counting: CountingSettings) -> str:
    least, most = band_of(place)
    if counting.unit:
        return f"{counting.amount(least)} to {counting.amount(most)}"
    return f"{least} to {most}"


def _measured(
    owners: np.ndarray,
    measure: str,
    estimates: list[pa.Array],
    items: pa.Array | None = None,
    ranks: pa.Array | None = None,
) -> Measured:
    count = len(owners)
    columns = [
        pa.repeat(measure, count),
        pa.nulls(count, pa.string()) if items is None else items.cast(pa.string()),
        pa.nulls(count, pa.int64()) if ranks is None else ranks,
    ]
    return Measured(owners, pa.Table.from_arrays(columns + estimates, schema=pa.schema(FIGURE_FIELDS)))


def estimates_of(
    numbers: pa.Array, counting: CountingSettings | None = None, power: float | None = None
) -> list[pa.Array]:
    """The columns of `ESTIMATE_FIELDS` for exact numbers or digits. With a `power`, they are amounts."""
    is_amount = counting is not None and counting.unit is not None and power is not None
    floats = numbers.cast(pa.float64(), safe=False)
    if not is_amount and arrays.numbers_of(floats).max(initial=0) < WHOLE_FLOATS:
        return [floats, floats, floats, pa.repeat(True, len(floats))]
    # A float may lack some of the digits, which takes Python to find out. It is asked once for each number.
    coded = numbers.dictionary_encode()
    values = numbers_in(coded.dictionary)
    if counting is not None and counting.unit and power is not None:
        values = [counting.amount(value, power) for value in values]
    estimates = [as_floats(value, value, value, exact=True) for value in values]
    return [
        pa.array([estimate[place] for estimate in estimates], kind).take(coded.indices)
        for place, kind in enumerate(ESTIMATE_FIELDS.values())
    ]
