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

_PACKAGE_PREFIX = "beam_sketches."


class _StepIdOptions(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--earlier_step_ids", help="what UpgradeSavepoint.java printed for this job")


def _stem(step_id: str) -> str:
    """An id without the count at its end."""
    stem, _, _ = step_id.rpartition("_")
    return stem


class _StepIds:
    """Chooses the id of a step with timers: the one it had before, or else a lasting one if it is ours."""

    def __init__(self, earlier_ids: list[str]) -> None:
        self._earlier_ids = earlier_ids
        #: For each earlier id that was given out, the label of the step that got it.
        self._owners: dict[str, str] = {}

    def __call__(self, usual_id: str, label: str, step: beam.DoFn) -> str:
        stem = _stem(usual_id)
        if matches := [earlier_id for earlier_id in self._earlier_ids if _stem(earlier_id) == stem]:
            return self._claim(matches, label)
        if type(step).__module__.startswith(_PACKAGE_PREFIX):
            label_hash = hash_bytes(label.encode(), 0) % 2**32
            return f"{stem}_{label_hash:08x}"
        return usual_id

    def _claim(self, matches: list[str], label: str) -> str:
        """The one earlier id that fits a step. Raises if there are several, or another step has taken it."""
        if len(matches) == 1:
            (earlier_id,) = matches
            owner = self._owners.setdefault(earlier_id, label)
            if owner == label:
                return earlier_id
        raise ValueError(
            f"--earlier_step_ids cannot tell {label} from another step, since Beam's ids "
            "keep only the first letters and digits of a label; start this job afresh"
        )


def keep_step_ids(pipeline: beam.Pipeline) -> None:
    """Have the pipeline give its steps with timers lasting ids when it is submitted."""
    earlier_ids = pipeline.options.view_as(_StepIdOptions).earlier_step_ids or ""
    choose_timer_step_ids(pipeline, _StepIds(earlier_ids.split(",")))
