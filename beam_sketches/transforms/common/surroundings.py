"""What the rest of the pipeline shows of faults that no element can."""

import warnings

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.pvalue import PCollection

from beam_sketches.transforms.common.beam_internals import steps_before
from beam_sketches.transforms.read import ReadPiece

_LOCAL_RUNNERS = tuple(
    f"apache_beam.runners.{name}" for name in ("direct", "interactive", "portability.fn_api")
)


def timeless_reads(events: PCollection) -> int:
    """How many `ReadEvents` of files with no times lead to a PCollection."""
    return sum(isinstance(step, ReadPiece) and step.timed is False for step in steps_before(events))


def timers_hold_watermark(pipeline: beam.Pipeline) -> bool:
    """Whether a timer's output reaches the next step in time. On Beam's local runners it may not."""
    return not type(pipeline.runner).__module__.startswith(_LOCAL_RUNNERS)


def is_resumed(pipeline: beam.Pipeline) -> bool:
    """Whether the job is to go on from another's state: a savepoint of Flink's, or an update on Dataflow."""
    given = pipeline.options.get_all_options(drop_default=True, retain_unknown_options=True)
    return bool(given.get("savepoint_path") or given.get("update"))


def warn_of_lossy_runner(pipeline: beam.Pipeline, label: str) -> None:
    """Elements that a runner drops before a transform cannot be missed there."""
    if pipeline.options.view_as(DirectOptions).direct_running_mode == "multi_threading":
        warnings.warn(
            f"{label}: Beam's --direct_running_mode=multi_threading loses elements with no error, so "
            "an answer may be short even where it says that it is exact; use in_memory",
            RuntimeWarning,
            stacklevel=2,
        )
