"""`BuildSketch`: the sketch itself, to save or to ask many questions of."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from typing_extensions import Unpack

from beam_sketches.model.counting import CountingSettings
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.base import Sketching, TwoForms
from beam_sketches.transforms.combine_fn import SketchingFn
from beam_sketches.transforms.options import FieldOptions, SharedOptions


def _templates(given: Any) -> list[Sketch]:
    """A list of new sketches like the one given, or like those in a list. They must be empty."""
    sketches = list(given) if isinstance(given, list | tuple) else [given]
    if not sketches or not all(isinstance(sketch, Sketch) for sketch in sketches):
        raise TypeError(f"BuildSketch takes a sketch, such as Summary(), or a list, not {given!r:.200}")
    for sketch in sketches:
        if not engine.is_new(sketch):
            raise ValueError(f"BuildSketch takes empty sketches; to continue {sketch!r}, pass it as initial")
    return [engine.empty_like(sketch) for sketch in sketches]


def _all_sketches(sketches: list[Sketch], _counting: CountingSettings) -> list[Sketch]:
    """The `Answer` for a user who gave a list of sketches."""
    return list(sketches)


def _only_sketch(sketches: list[Sketch], _counting: CountingSettings) -> Sketch:
    """The `Answer` for a user who gave one sketch."""
    return sketches[0]


class _Build(Sketching):
    def __init__(
        self,
        sketch: Sketch | Sequence[Sketch],
        initial: PCollection | None = None,
        *,
        every: float | str | None = None,
        wait: float = 0,
        on_late: str = "apply",
        **options: Unpack[SharedOptions],
    ) -> None:
        is_list = isinstance(sketch, list | tuple)
        super().__init__(
            _templates(sketch),
            answer=_all_sketches if is_list else _only_sketch,
            answer_type=beam.typehints.List[Sketch] if is_list else type(sketch),
            every=every,
            wait=wait,
            on_late=on_late,
            initial=initial,
            **options,
        )


class BuildSketch(TwoForms):
    """Builds a sketch like the empty one given, or a list of them in one pass.

    Events apply in the order (time, seq), whatever their order of arrival. Each window gets one result,
    from its own elements. A stream's state is the sketch and the events that the watermark has not passed.

    Args:
        sketch: An empty sketch, or a list of them.
        initial: A PCollection of earlier results of this transform, to continue from.
        every: Seconds of event time between running results, or "day", "week", "month", "quarter" or "year".
        wait: Seconds to hold events beyond the watermark.
        on_late: "apply" late events on arrival, or "divert" them to a second output.
        retain: A multiple of `every`. Each result covers only the insertions of so many last seconds.
        halve_every: Seconds of event time between halvings of all counts.
        item, op, value, time, forget_when, retract_when, forget_if, time_format: Fields of dicts, rows and
            tables, as on `ReadEvents`.
        time_zone, unit, negatives, skip_empty, normalize: How those fields are read, as on `ReadEvents`. With
            `unit`, a sketch counts multiples of it, and the questions answer in the values' own terms.
        erasures: A PCollection of items or forgets, which act in every key and every open window.
        bounded: Whether the input ends, if the PCollection says otherwise.
        expire_after: Seconds after its last event at which a stream lets a key's state go.
        remember: Seconds for which a stream remembers a forget or a request, and drops a late insertion
            from before it. An insertion that is later than that is diverted or dropped.
        combine: On bounded input, sketch the events on the workers that read them, and add the sketches up.
            It takes insertions and forgets only, and estimates may differ from run to run.
        key_type, pin_steps: Keep a running job's state through a change of type hints, or of outputs.

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     events = pipeline | beam.Create(["ann", "bob", "ann"])
    ...     sketch = events | transforms.BuildSketch.Globally(bs.Summary(shards=8))
    ...     _ = sketch | beam.Map(lambda summary: print(summary.distinct()))
    2 (exact)
    """

    class Globally(_Build):
        """Events in, a sketch out."""

    class PerKey(_Build):
        """(key, event) pairs in, (key, sketch) pairs out."""

        _keyed = True

    class CombineFn(SketchingFn):
        """A `beam.CombineFn`: insertions in, a sketch out."""

        def __init__(self, sketch: Sketch | Sequence[Sketch], **fields: Unpack[FieldOptions]) -> None:
            answer = _all_sketches if isinstance(sketch, list | tuple) else _only_sketch
            super().__init__(_templates(sketch), answer, **fields)
