"""The questions for Beam YAML: rows in, rows out. `providers.yaml` lists them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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

FieldTypes = dict[str, Any]

_ESTIMATE: FieldTypes = {"value": float, "low": float, "high": float, "exact": bool}
_RANKED: FieldTypes = {"rank": int, "item": str} | _ESTIMATE
_BAD: FieldTypes = {"element": str, "msg": str, "stack": str}


def _estimate(estimate: Estimate) -> Iterator[tuple]:
    yield float(estimate.value), float(estimate.low), float(estimate.high), bool(estimate.exact)


def _ranking(pairs: Iterable[tuple[Item, Estimate]]) -> Iterator[tuple]:
    for rank, (item, count) in enumerate(pairs, 1):
        yield rank, item_text(item), *next(_estimate(count))


def _samples(samples: list[Sample]) -> Iterator[tuple]:
    for values, sample in zip(_ranking((one.item, one.count) for one in samples), samples, strict=True):
        yield *values, float(sample.probability)


def _to_rows(fields: FieldTypes, values: Callable[..., Iterable[tuple]]) -> beam.PTransform:
    """A step that makes a row with these fields from each tuple of `values(element, timestamp)`."""
    names = list(fields)

    def rows(element: Any, timestamp: Timestamp = beam.DoFn.TimestampParam) -> Iterator[Any]:
        return (beam.Row(**dict(zip(names, one, strict=True))) for one in values(element, timestamp))

    return beam.FlatMap(rows).with_output_types(RowTypeConstraint.from_fields(list(fields.items())))


def _events_and_erasures(inputs: Any) -> tuple[Any, Any]:
    if not isinstance(inputs, Mapping):
        return inputs, None
    others = [name for name in inputs if name != "erasures"]
    if len(others) != 1:
        raise ValueError(f"the inputs are the events and, under that name, erasures; not {list(inputs)}")
    return inputs[others[0]], inputs.get("erasures")


class _OverRows(beam.PTransform):
    """A question whose results are rows: the `group_by` fields, `time` and then the answer's fields."""

    def __init__(
        self,
        question: Any,
        fields: FieldTypes,
        values: Callable[[Any], Iterable[tuple]],
        *,
        group_by: str | Sequence[str] = (),
        error_handling: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._groups = [group_by] if isinstance(group_by, str) else list(group_by)
        self._fields, self._values = {"time": float | None} | fields, values
        if clash := self._fields.keys() & self._groups:
            raise ValueError(f"group_by cannot name {sorted(clash)}, which the results have; rename it first")
        self._form, self._options = question.PerKey if self._groups else question.Globally, options
        self._divert, self._errors = options.get("on_late") == "divert", None
        if error_handling is not None:
            if list(error_handling) != ["output"]:
                raise ValueError(f"error_handling takes one setting, output, not {list(error_handling)}")
            self._errors = error_handling["output"]
        self._transform(None)  # which checks the options now

    def _transform(self, erasures: PCollection | None) -> beam.PTransform:
        transform = self._form(**self._options | ({} if erasures is None else {"erasures": erasures}))
        return transform.with_exception_handling(dead_letter_tag=self._errors) if self._errors else transform

    def expand(self, inputs: Any) -> PCollection:
        rows, erasures = _events_and_erasures(inputs)
        groups, values, keys = self._groups, self._values, {}
        if groups:
            types = dict(named_fields_from_element_type(rows.element_type))
            if missing := [name for name in groups if name not in types]:
                raise ValueError(f"group_by names {missing}, but the rows have {list(types)}")
            keys = {name: types[name] for name in groups}
            key = beam.Map(lambda row: (tuple(getattr(row, name) for name in groups), row))
            rows = rows | "Key" >> key.with_output_types(beam.typehints.KV[Any, Any])

        def split(element: Any) -> tuple[tuple, Any]:
            return element if groups else ((), element)

        def answers(element: Any, timestamp: Timestamp) -> Iterator[tuple]:
            key, answer = split(element)
            tick = (timestamp.micros // 1000 + 1) / 1000 if timestamp.micros < MAX_TIME else None
            return ((*key, tick, *one) for one in values(answer))

        def faults(record: Any, _: object) -> Iterator[tuple]:
            element, (_, message, stack) = record
            yield repr(split(element)[1] if type(element) is tuple else element), message, "".join(stack)

        def late(element: Any, _: object) -> Iterator[tuple]:
            key, event = split(element)
            yield *key, event.time, repr(event)

        outputs = rows | self._transform(erasures)
        several = self._errors or self._divert
        results = (outputs[0] if several else outputs) | "Rows" >> _to_rows(keys | self._fields, answers)
        tagged = {"good": results}
        if self._errors:
            tagged[self._errors] = outputs[self._errors] | "BadRows" >> _to_rows(_BAD, faults)
        if self._divert:
            late_rows = _to_rows(keys | {"time": float | None, "event": str}, late)
            tagged[LATE] = outputs[LATE] | "LateRows" >> late_rows
        return tagged if several else results


def estimate_distinct(**config: Any) -> beam.PTransform:
    """How many items have a count above 0."""
    return _OverRows(questions.EstimateDistinct, _ESTIMATE, _estimate, **config)


def estimate_entropy(**config: Any) -> beam.PTransform:
    """The entropy of the counts, in bits."""
    return _OverRows(questions.EstimateEntropy, _ESTIMATE, _estimate, **config)


def estimate_moment(**config: Any) -> beam.PTransform:
    """The sum of count**p over the items."""
    return _OverRows(questions.EstimateMoment, _ESTIMATE, _estimate, **config)


def find_heavy_hitters(**config: Any) -> beam.PTransform:
    """A row for each of the k items with the largest counts."""
    return _OverRows(questions.FindHeavyHitters, _RANKED, _ranking, **config)


def sample_lp(**config: Any) -> beam.PTransform:
    """A row for each of k items drawn with probability proportional to count**p."""
    return _OverRows(questions.SampleLp, _RANKED | {"probability": float}, _samples, **config)
