"""Keeps the ids of the steps that have timers from one submission of a job to the next.

Flink stores each timer under its step's id, and fails when one fires for an id that the job no longer has.
Beam's ids end in a count of all the steps before, so almost any edit of a pipeline would change them. Ours
end in a hash of their label instead. A job that began under an earlier release goes on with the ids that it
had, which its user gives in `--earlier_step_ids`.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches.model.hashing import hash_bytes
from beam_sketches.transforms.common.beam_internals import choose_timer_step_ids

_PACKAGE = __name__.partition(".")[0] + "."


class _StepIdOptions(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--earlier_step_ids", help="what UpgradeSavepoint.java printed for this job")


def _stem(step_id: str) -> str:
    return step_id.rpartition("_")[0]


class _StepIds:
    """The id of a step with timers, from Beam's usual one."""

    def __init__(self, earlier: list[str]) -> None:
        self._earlier, self._owners = earlier, dict[str, str]()

    def __call__(self, usual: str, label: str, step: beam.DoFn) -> str:
        if earlier := [one for one in self._earlier if _stem(one) == _stem(usual)]:
            if len(earlier) > 1 or self._owners.setdefault(earlier[0], label) != label:
                raise ValueError(
                    f"--earlier_step_ids cannot tell {label} from another step, since Beam's ids "
                    "keep only the first letters and digits of a label; start this job afresh"
                )
            return earlier[0]
        if type(step).__module__.startswith(_PACKAGE):
            return f"{_stem(usual)}_{hash_bytes(label.encode(), 0) % 2**32:08x}"
        return usual


def keep_step_ids(pipeline: beam.Pipeline) -> None:
    """Have the pipeline give those ids when it is submitted."""
    earlier = pipeline.options.view_as(_StepIdOptions).earlier_step_ids or ""
    choose_timer_step_ids(pipeline, _StepIds(earlier.split(",")))
