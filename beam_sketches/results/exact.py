"""The answers of many exact records, as a table with a row for each. `answers` has those of objects.

Every figure of an exact sketch is one number, so the table needs no intervals. A record that has no `Summary`
has null for the sums, and one with no `HeavyHitters` for the lists of items.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model import arrays
from beam_sketches.results.answers import TOTALS, Figure, Result, answer, heading
from beam_sketches.results.questions import DEFAULT_MOMENT, Questions, moment_name
from beam_sketches.sketches.many import answers
from beam_sketches.sketches.many.column import ExactColumn
from beam_sketches.sketches.shard import Tally
from beam_sketches.store.records import ExactRecords
from beam_sketches.store.scopes import scopes_in

#: The lists of items, in the order in which a result has them.
_LISTS = ("top", "counts", "heavy")
_HISTOGRAM = pa.large_list(pa.int64())


def moments_of(questions: Questions) -> dict[str, float]:
    """The p of each moment that is asked, by the name of its column."""
    asked = (DEFAULT_MOMENT,) if questions.moments is None else questions.moments
    return {f"moment_{moment_name(p)}": p for p in asked}


def answer_fields(questions: Questions) -> dict[str, pa.DataType]:
    """The table's columns. A whole moment is held as its digits, since it may need more than 64 bits."""
    fields = dict.fromkeys([*Tally._fields, "distinct", "total"], pa.int64())
    fields["entropy"] = pa.float64()
    for name, p in moments_of(questions).items():
        fields[name] = pa.large_string() if p == int(p) else pa.float64()
    return fields | dict.fromkeys(_LISTS, answers.COUNTED_ITEMS) | {"histogram": _HISTOGRAM}


def exact_answers(records: ExactRecords, questions: Questions) -> dict[str, pa.Array]:
    """Those of the table's columns that are not null. As with objects, the first sketch that can answers."""
    found = {name: arrays.as_array(counts) for name, counts in records.columns[0].tallies().items()}
    summaries = [column for column in records.columns if not column.template.keeps_text]
    with_text = [column for column in records.columns if column.template.keeps_text]
    if not summaries or not with_text:
        # If a question needs the sketch that is lacking, this raises the error that says so.
        (first_scope,) = scopes_in(records.scopes.slice(0, 1))
        answer(first_scope, [column.sketch(0) for column in records.columns], questions)
    if summaries:
        found |= _sums(answers.Sums(summaries[0]), questions)
    if with_text:
        found |= _lists(with_text[0], questions)
    return found


def _sums(sums: answers.Sums, questions: Questions) -> dict[str, pa.Array]:
    found = {name: arrays.as_array(getattr(sums, name)()) for name in TOTALS}
    for name, p in moments_of(questions).items():
        moments = answers.as_arrow(sums.moment(p))
        found[name] = moments.cast(pa.large_string()) if p == int(p) else moments
    if questions.histogram or questions.histogram_if_any:
        found["histogram"] = sums.histogram()
    return found


def _lists(column: ExactColumn, questions: Questions) -> dict[str, pa.Array]:
    found = {"top": answers.top(column, questions.top_size)}
    if questions.counts:
        found["counts"] = answers.counts_of(column, questions.counts)
    if questions.heavy:
        found["heavy"] = answers.heavy(column, questions.heavy)
    return found


def numbers_in(column: pa.Array) -> list[Any]:
    """The values of one of the table's columns of numbers or digits."""
    if arrays.is_text(column):
        return [None if digits is None else int(digits) for digits in column.to_pylist()]
    return column.to_pylist() if column.null_count else arrays.numbers_of(column).tolist()


def band_of(place: int) -> tuple[int, int]:
    """The least and the most count of a histogram's band."""
    return 2**place, 2 ** (place + 1) - 1


def results_in(table: pa.Table, questions: Questions) -> Iterator[Result]:
    """The rows of a table that has these columns and those of `SCOPES`, as `answer` would give them."""
    columns = {name: arrays.single(table[name]) for name in answer_fields(questions)}
    moments = {moment_name(p): numbers_in(columns[name]) for name, p in moments_of(questions).items()}
    totals = {name: numbers_in(columns[name]) for name in TOTALS}
    tallies = zip(*(numbers_in(columns[name]) for name in Tally._fields), strict=True)
    lists = {name: _lists_in(columns[name]) for name in (*_LISTS, "histogram")}
    lists = {name: by_row for name, by_row in lists.items() if columns[name].null_count < len(table)}
    for row, (scope, tally) in enumerate(zip(scopes_in(table), tallies, strict=True)):
        result = heading(scope, *tally)
        if totals["distinct"][row] is not None:
            for name, numbers in totals.items():
                result[name] = _figure(numbers[row])
            result["moments"] = {name: _figure(numbers[row]) for name, numbers in moments.items()}
        for name, by_row in lists.items():
            figures = next(by_row)
            if figures is not None:
                result[name] = figures
        yield result


def _figure(number: float) -> Figure:
    return {"value": number, "low": number, "high": number, "exact": True}


def _lists_in(column: pa.Array) -> Iterator[list[Figure] | None]:
    """Each row's figures in a column of lists, or None where it has null."""
    entries = column.flatten()
    if column.type == _HISTOGRAM:
        counts = iter(numbers_in(entries))
    else:
        items, item_counts = entries.flatten()
        pairs = zip(items.to_pylist(), numbers_in(item_counts), strict=True)
    for size in numbers_in(pc.list_value_length(column)):
        if size is None:
            yield None
        elif column.type == _HISTOGRAM:
            yield [_band(place, count) for place, count in enumerate(islice(counts, size))]
        else:
            yield [
                {"item": item, "value": count, "low": count, "high": count, "exact": True}
                for item, count in islice(pairs, size)
            ]


def _band(place: int, items: int) -> Figure:
    least, most = band_of(place)
    return {"least": least, "most": most, **_figure(items)}
