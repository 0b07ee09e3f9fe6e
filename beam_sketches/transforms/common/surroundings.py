"""What the rest of the pipeline shows of faults that no element can."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.pvalue import PCollection

from beam_sketches.ingest.names import with_keywords
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.notices import warn
from beam_sketches.store.records import Description
from beam_sketches.transforms.common.beam_internals import steps_before

_LOCAL_RUNNERS = tuple(
    f"apache_beam.runners.{name}" for name in ("direct", "interactive", "portability.fn_api")
)


def timeless_reads(events: PCollection) -> int:
    """How many `ReadEvents` of files with no times lead to a PCollection."""
    return sum(
        getattr(step, "timed", None) is False
        for step in steps_before(events)
        if getattr(step, "gives_events", False)
    )


def _describing_steps(elements: PCollection) -> list[Any]:
    def describes(step: object) -> bool:
        return isinstance(getattr(step, "description", None), Description)

    return [*filter(describes, steps_before(elements, describes))]


def descriptions_of_events(events: PCollection) -> list[Description]:
    """How each `ReadEvents` and `ParseChanges` that leads to some events has read them."""
    return [step.description for step in _describing_steps(events) if getattr(step, "gives_events", False)]


def inherited(label: str, own: CountingSettings, earlier: Iterable[Description]) -> CountingSettings:
    """A transform's terms with those of its input, whose unit and rules it cannot change."""
    counting = own
    for description in earlier:
        counting, theirs = counting.filled_from(description.counting), description.counting
        for name in counting.differences(theirs.filled_from(counting)):
            if name != "time_zone":
                raise ValueError(
                    with_keywords(
                        f"{label} has {counting.flag(name)}, but some of its input has {theirs.flag(name)}"
                    )
                )
    return counting


def description_of_sketches(label: str, sketches: PCollection) -> Description | None:
    """That of the steps that built or read some sketches, which must all agree; None if none is ours."""
    first, *others = [step.description for step in _describing_steps(sketches)] or [None]
    for other in others:
        for name in first.counting.differences(other.counting):
            flags = f"{first.counting.flag(name)} and with {other.counting.flag(name)}"
            raise ValueError(
                with_keywords(f"{label} cannot take together sketches that were made with {flags}")
            )
        if remark := first.other_item(other):
            warn(f"{label}: {remark}")
    return first


def runs_locally(pipeline: beam.Pipeline) -> bool:
    """Whether the runner is one of Beam's local ones, which work where the pipeline is built."""
    return type(pipeline.runner).__module__.startswith(_LOCAL_RUNNERS)


def timers_hold_watermark(pipeline: beam.Pipeline) -> bool:
    """Whether a timer's output reaches the next step in time. On Beam's local runners it may not."""
    return not runs_locally(pipeline)


def is_resumed(pipeline: beam.Pipeline) -> bool:
    """Whether the job is to go on from another's state: a savepoint of Flink's, or an update on Dataflow."""
    given = pipeline.options.get_all_options(drop_default=True, retain_unknown_options=True)
    return bool(given.get("savepoint_path") or given.get("update"))


def warn_of_lossy_runner(pipeline: beam.Pipeline, label: str) -> None:
    """Elements that a runner drops before a transform cannot be missed there."""
    if pipeline.options.view_as(DirectOptions).direct_running_mode == "multi_threading":
        warn(
            f"{label}: Beam's --direct_running_mode=multi_threading loses elements with no error, so "
            "an answer may be short even where it says that it is exact; use in_memory",
            stacklevel=2,
        )
