"""What a transform learns from the pipeline around it: the steps before it, the runner and the options."""

from collections.abc import Iterable

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions, DirectOptions
from apache_beam.pvalue import PCollection

from beam_sketches.ingest.names import with_keywords
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.notices import warn
from beam_sketches.store.description import Description
from beam_sketches.transforms.common.beam_internals import steps_before

_LOCAL_RUNNERS = (
    "apache_beam.runners.direct",
    "apache_beam.runners.interactive",
    "apache_beam.runners.portability.fn_api",
)


class EventSource(beam.DoFn):
    """A step that reads events, as in `ReadEvents` and `ParseChanges`. Later transforms look for these."""

    #: How it reads them.
    description: Description
    #: Whether its events have times, if that is known when the pipeline is built.
    timed: bool | None = None


def timeless_reads(events: PCollection) -> int:
    """How many `ReadEvents` of files with no times lead to a PCollection."""
    sources = [step for step in steps_before(events) if isinstance(step, EventSource)]
    return sum(source.timed is False for source in sources)


def _description_of(step: object) -> Description | None:
    """The `description` that our DoFns and CombineFns have if they read events or give sketches."""
    description = getattr(step, "description", None)
    return description if isinstance(description, Description) else None


def _steps_back_to_descriptions(elements: PCollection) -> list[object]:
    """The steps that lead to the elements, back to the nearest one with a description on each path."""
    return steps_before(elements, until=lambda step: _description_of(step) is not None)


def descriptions_of_events(events: PCollection) -> list[Description]:
    """How each `ReadEvents` and `ParseChanges` that leads to some events has read them."""
    return [step.description for step in _steps_back_to_descriptions(events) if isinstance(step, EventSource)]


def inherited(label: str, own: CountingSettings, inputs: Iterable[Description]) -> CountingSettings:
    """A transform's settings, with those of its inputs where it has none.

    It may have another time zone than an input. Raises if it has another unit or other rules.
    """
    counting = own
    for description in inputs:
        theirs = description.counting
        counting = counting.filled_from(theirs)
        for name in counting.differences(theirs.filled_from(counting)):
            if name != "time_zone":
                message = f"{label} has {counting.flag(name)}, but some of its input has {theirs.flag(name)}"
                raise ValueError(with_keywords(message))
    return counting


def description_of_sketches(label: str, sketches: PCollection) -> Description | None:
    """The description from the steps that built or read some sketches; None if no such step is ours.

    Raises if those steps have different `CountingSettings`, and warns if they count different items.
    """
    found = map(_description_of, _steps_back_to_descriptions(sketches))
    descriptions = [description for description in found if description is not None]
    if not descriptions:
        return None
    first, *others = descriptions
    for other in others:
        if differences := first.counting.differences(other.counting):
            name = differences[0]
            flags = f"{first.counting.flag(name)} and with {other.counting.flag(name)}"
            raise ValueError(
                with_keywords(f"{label} cannot take together sketches that were made with {flags}")
            )
        if mismatch := first.other_item(other):
            warn(f"{label}: {mismatch}")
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
    """Warn of a runner that loses elements, since a transform cannot tell that any are missing."""
    if pipeline.options.view_as(DirectOptions).direct_running_mode == "multi_threading":
        warn(
            f"{label}: Beam's --direct_running_mode=multi_threading loses elements with no error, so "
            "an answer may be short even where it says that it is exact; use in_memory",
            stacklevel=2,
        )


def keep_bundles_whole(pipeline: beam.Pipeline) -> None:
    """Stop Prism, which the direct runner starts too, from splitting bundles that are slow.

    Where a bundle has both timers and elements, Prism 2.78 miscounts the split, and delivers some elements
    twice (apache/beam#35771).
    """
    if runs_locally(pipeline) or type(pipeline.runner).__name__ == "PrismRunner":
        pipeline.options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
