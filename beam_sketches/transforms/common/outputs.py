"""The steps before and after a lane, in bounded input and in a stream."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner

from beam_sketches.lanes.lane import BAD, LATE, SideOutput
from beam_sketches.lanes.plan import Plan
from beam_sketches.transforms.common.beam_internals import extra_output

#: A step's main output, and its late and bad ones if the plan has those.
StepOutputs = tuple[PCollection, PCollection | None, PCollection | None]


def apply_with_side_outputs(
    plan: Plan,
    source: PCollection,
    label: str,
    step: beam.DoFn,
    main_type: object,
    pinned: bool = False,
    sides: Iterable[beam.pvalue.AsSideInput] = (),
) -> StepOutputs:
    """Apply a DoFn to `source`, with side inputs `sides`. Returns its main, late and bad outputs.

    Tags slow a pipeline's start, so the last two are None unless the plan needs one of them. Beam nests a
    step with tags one level deeper, which renames it. A `pinned` one keeps its name.
    """
    pardo = beam.ParDo(step, *sides)
    if not (plan.tolerant or plan.divert):
        main = source | label >> pardo.with_output_types(main_type)
        return main, None, None
    if pinned:
        main = source | label >> pardo.with_output_types(main_type)
        return main, extra_output(main, pardo, LATE), extra_output(main, pardo, BAD)
    outputs = source | label >> pardo.with_outputs(LATE, BAD, main="main")
    outputs.main.element_type = main_type
    return outputs.main, outputs[LATE], outputs[BAD]


def tagged(outputs: Iterable[Any]) -> Iterator[Any]:
    """The outputs, with the late and the bad sent to their own PCollections."""
    for output in outputs:
        if isinstance(output, SideOutput):
            yield beam.TaggedOutput(output.tag, output.placed)
        else:
            yield output


def in_global_window(sources: list[PCollection], label: str = "Unwindow") -> PCollection:
    """All (address, record) pairs, in the global window."""
    if len(sources) > 1:
        records = sources | "Records" >> beam.Flatten()
    else:
        (records,) = sources
    unwindow = beam.WindowInto(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
    return records | label >> unwindow
