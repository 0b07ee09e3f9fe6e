"""The questions for Beam YAML: rows in, rows out. `providers.yaml` lists them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.lanes.lane import LATE
from beam_sketches.model.estimate import Estimate, Sample
from beam_sketches.model.items import Item, item_text
from beam_sketches.model.quantities import MAX_TIME
from beam_sketches.transforms import questions

#: The names and types of a row's fields, in order.
FieldTypes = dict[str, Any]
#: The values of one row, in the order of its fields.
RowValues = tuple[object, ...]

_TIME_FIELD: FieldTypes = {"time": float | None}
_ESTIMATE_FIELDS: FieldTypes = {"value": float, "low": float, "high": float, "exact": bool}
_RANKED_FIELDS: FieldTypes = {"rank": int, "item": str} | _ESTIMATE_FIELDS
_SAMPLE_FIELDS: FieldTypes = _RANKED_FIELDS | {"probability": float}
_LATE_FIELDS: FieldTypes = _TIME_FIELD | {"event": str}
_BAD_FIELDS: FieldTypes = {"element": str, "msg": str, "stack": str}

_MICROS_PER_MS = 1000
_MS_PER_SECOND = 1000


def _values_of(estimate: Estimate) -> RowValues:
    return float(estimate.value), float(estimate.low), float(estimate.high), bool(estimate.exact)


def _estimate_rows(estimate: Estimate) -> Iterator[RowValues]:
    yield _values_of(estimate)


def _ranked_rows(pairs: Iterable[tuple[Item, Estimate]]) -> Iterator[RowValues]:
    for rank, (item, count) in enumerate(pairs, 1):
        yield rank, item_text(item), *_values_of(count)


def _sample_rows(samples: list[Sample]) -> Iterator[RowValues]:
    for rank, sample in enumerate(samples, 1):
        yield rank, item_text(sample.item), *_values_of(sample.count), float(sample.probability)


def _tick_seconds(timestamp: Timestamp) -> float | None:
    """The tick of a result that is stamped just before it; None for a result at the end of time."""
    if timestamp.micros >= MAX_TIME:
        return None
    next_millisecond = timestamp.micros // _MICROS_PER_MS + 1
    return next_millisecond / _MS_PER_SECOND


def _result_rows(
    keyed: bool, answer_rows: Callable[[Any], Iterable[RowValues]], element: Any, timestamp: Timestamp
) -> Iterator[RowValues]:
    """The rows of one result. Each has the fields of its key, its time, and one row of the answer."""
    key, answer = element if keyed else ((), element)
    tick = _tick_seconds(timestamp)
    for values in answer_rows(answer):
        yield *key, tick, *values


def _late_rows(keyed: bool, element: Any, _timestamp: Timestamp) -> Iterator[RowValues]:
    """The one row for a late event."""
    key, event = element if keyed else ((), element)
    yield *key, event.time, repr(event)


def _bad_rows(keyed: bool, dead_letter: Any, _timestamp: Timestamp) -> Iterator[RowValues]:
    """The one row for a bad element, which is shown without the key that `group_by` gave it."""
    element, (_, message, stack) = dead_letter
    if keyed and type(element) is tuple:
        element = element[1]
    yield repr(element), message, "".join(stack)


def _to_rows(fields: FieldTypes, rows_of: Callable[[Any, Timestamp], Iterable[RowValues]]) -> beam.PTransform:
    """A step that makes a `beam.Row` with these fields from each tuple of `rows_of(element, timestamp)`."""
    names = list(fields)

    def rows(element: Any, timestamp: Timestamp = beam.DoFn.TimestampParam) -> Iterator[Any]:
        for values in rows_of(element, timestamp):
            by_name = dict(zip(names, values, strict=True))
            yield beam.Row(**by_name)

    row_type = RowTypeConstraint.from_fields(list(fields.items()))
    return beam.FlatMap(rows).with_output_types(row_type)


def _events_and_erasures(
    inputs: PCollection | Mapping[str, PCollection],
) -> tuple[PCollection, PCollection | None]:
    """The inputs that YAML gives: one PCollection, or a mapping that may also have "erasures"."""
    if not isinstance(inputs, Mapping):
        return inputs, None
    others = [name for name in inputs if name != "erasures"]
    if len(others) != 1:
        raise ValueError(f"the inputs are the events and, under that name, erasures; not {list(inputs)}")
    return inputs[others[0]], inputs.get("erasures")


def _error_tag(error_handling: Mapping[str, str] | None) -> str | None:
    """The name of the output for bad elements, if YAML's `error_handling` asks for one."""
    if error_handling is None:
        return None
    if list(error_handling) != ["output"]:
        raise ValueError(f"error_handling takes one setting, output, not {list(error_handling)}")
    return error_handling["output"]


def key_fields(rows: PCollection, groups: Sequence[str]) -> FieldTypes:
    """The `group_by` fields, with the types that they have in these rows."""
    types = dict(named_fields_from_element_type(rows.element_type))
    if missing := [name for name in groups if name not in types]:
        raise ValueError(f"group_by names {missing}, but the rows have {list(types)}")
    return {name: types[name] for name in groups}


class _OverRows(beam.PTransform):
    """A question whose results are rows: the `group_by` fields, `time` and then the answer's `fields`.

    `question` is a class such as `EstimateDistinct`, and `answer_rows` gives the rows of one of its answers.
    """

    def __init__(
        self,
        question: Any,
        fields: FieldTypes,
        answer_rows: Callable[[Any], Iterable[RowValues]],
        *,
        group_by: str | Sequence[str] = (),
        error_handling: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._groups = [group_by] if isinstance(group_by, str) else list(group_by)
        self._fields = _TIME_FIELD | fields
        if clash := self._fields.keys() & self._groups:
            raise ValueError(f"group_by cannot name {sorted(clash)}, which the results have; rename it first")
        self._answer_rows = answer_rows
        self._form = question.PerKey if self._groups else question.Globally
        self._options = options
        self._divert = options.get("on_late") == "divert"
        self._error_tag = _error_tag(error_handling)
        self._question(erasures=None)  # Bad options fail now, and not when the pipeline is expanded.

    def _question(self, erasures: PCollection | None) -> beam.PTransform:
        """The transform that answers the question."""
        options = dict(self._options)
        if erasures is not None:
            options["erasures"] = erasures
        transform = self._form(**options)
        if self._error_tag:
            return transform.with_exception_handling(dead_letter_tag=self._error_tag)
        return transform

    def expand(self, inputs: Any) -> PCollection:
        rows, erasures = _events_and_erasures(inputs)
        groups = self._groups
        keyed = bool(groups)
        keys: FieldTypes = {}
        if keyed:
            keys = key_fields(rows, groups)
            add_key = beam.Map(lambda row: (tuple(getattr(row, name) for name in groups), row))
            rows = rows | "Key" >> add_key.with_output_types(beam.typehints.KV[Any, Any])

        outputs = rows | self._question(erasures)
        to_result_rows = _to_rows(keys | self._fields, partial(_result_rows, keyed, self._answer_rows))
        if not self._error_tag and not self._divert:
            return outputs | "Rows" >> to_result_rows

        by_tag = {"good": outputs["good"] | "Rows" >> to_result_rows}
        if self._error_tag:
            to_bad_rows = _to_rows(_BAD_FIELDS, partial(_bad_rows, keyed))
            by_tag[self._error_tag] = outputs[self._error_tag] | "BadRows" >> to_bad_rows
        if self._divert:
            to_late_rows = _to_rows(keys | _LATE_FIELDS, partial(_late_rows, keyed))
            by_tag[LATE] = outputs[LATE] | "LateRows" >> to_late_rows
        return by_tag


def estimate_distinct(**config: Any) -> beam.PTransform:
    """How many items have a count above 0."""
    return _OverRows(questions.EstimateDistinct, _ESTIMATE_FIELDS, _estimate_rows, **config)


def estimate_entropy(**config: Any) -> beam.PTransform:
    """The entropy of the counts, in bits."""
    return _OverRows(questions.EstimateEntropy, _ESTIMATE_FIELDS, _estimate_rows, **config)


def estimate_moment(**config: Any) -> beam.PTransform:
    """The sum of count**p over the items."""
    return _OverRows(questions.EstimateMoment, _ESTIMATE_FIELDS, _estimate_rows, **config)


def find_heavy_hitters(**config: Any) -> beam.PTransform:
    """A row for each of the k items with the largest counts."""
    return _OverRows(questions.FindHeavyHitters, _RANKED_FIELDS, _ranked_rows, **config)


def sample_lp(**config: Any) -> beam.PTransform:
    """A row for each of k items drawn with probability proportional to count**p."""
    return _OverRows(questions.SampleLp, _SAMPLE_FIELDS, _sample_rows, **config)
