"""The steps before and after a lane, in bounded input and in a stream."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner

from beam_sketches.lanes.lane import BAD, LATE, Aside, Placed
from beam_sketches.lanes.plan import Plan

# Results that an earlier release left between two steps of a running job are pickled as this module's.
__all__ = ["Placed", "merged", "outputs_of", "tagged"]


def outputs_of(
    plan: Plan,
    source: Any,
    label: str,
    step: Any,
    main_type: Any,
    pinned: bool = False,
    sides: Iterable[Any] = (),
) -> tuple[Any, Any, Any]:
    """A DoFn's main, late and bad outputs. Tags slow a pipeline's start, so there are none unless needed.

    Beam nests a step with tags one level deeper, which renames it. A `pinned` one keeps its name.
    """
    pardo = beam.ParDo(step, *sides)
    if not (plan.tolerant or plan.divert):
        return source | label >> pardo.with_output_types(main_type), None, None
    if pinned:
        main = source | label >> pardo.with_output_types(main_type)
        return main, _beside(main, pardo, LATE), _beside(main, pardo, BAD)
    outputs = source | label >> pardo.with_outputs(LATE, BAD, main="main")
    outputs.main.element_type = main_type
    return outputs.main, outputs[LATE], outputs[BAD]


def _beside(main: Any, pardo: Any, tag: str) -> Any:
    """One more output of a ParDo that is applied, made as `with_outputs` makes it."""
    pardo.output_tags.add(tag)
    output = beam.PCollection(main.pipeline, tag, beam.typehints.Any, is_bounded=main.is_bounded)
    output.producer = main.producer
    main.producer.add_output(output, tag)
    return output


def tagged(outputs: Iterable[Any]) -> Iterator[Any]:
    """The outputs, with the late and the bad sent to their own PCollections."""
    return (beam.TaggedOutput(*output) if isinstance(output, Aside) else output for output in outputs)


def merged(sources: list[Any], label: str = "Unwindow") -> Any:
    """All (address, record) pairs, in the global window."""
    records = sources | "Records" >> beam.Flatten() if len(sources) > 1 else sources[0]
    unwindow = beam.WindowInto(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
    return records | label >> unwindow
