"""The steps before and after a lane, in bounded input and in a stream."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner

from beam_sketches.lanes.lane import BAD, LATE, Aside, Placed
from beam_sketches.lanes.plan import Plan

# Results that an earlier release left between two steps of a running job are pickled as this module's.
__all__ = ["Placed", "merged", "outputs_of", "tagged"]


def outputs_of(plan: Plan, source: Any, label: str, step: Any, main_type: Any) -> tuple[Any, Any, Any]:
    """A DoFn's main, late and bad outputs. Tags slow a pipeline's start, so there are none unless needed."""
    if not (plan.tolerant or plan.divert):
        return source | label >> beam.ParDo(step).with_output_types(main_type), None, None
    outputs = source | label >> beam.ParDo(step).with_outputs(LATE, BAD, main="main")
    outputs.main.element_type = main_type
    return outputs.main, outputs[LATE], outputs[BAD]


def tagged(outputs: Iterable[Any]) -> Iterator[Any]:
    """The outputs, with the late and the bad sent to their own PCollections."""
    return (beam.TaggedOutput(*output) if isinstance(output, Aside) else output for output in outputs)


def merged(sources: list[Any], label: str = "Unwindow") -> Any:
    """All (address, record) pairs, in the global window."""
    records = sources | "Records" >> beam.Flatten() if len(sources) > 1 else sources[0]
    unwindow = beam.WindowInto(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
    return records | label >> unwindow
