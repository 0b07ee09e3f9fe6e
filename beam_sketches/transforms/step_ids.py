"""Keeps the ids of the steps that have timers from one submission of a job to the next.

Flink stores each timer under its step's id, and fails when one fires for an id that the job no longer has.
Beam's ids end in a count of all the steps before, so almost any edit of a pipeline would change them. Ours
end in a hash of their label instead. A job that began under an earlier release goes on with the ids that it
had, which its user gives in `--earlier_step_ids`.
"""

from typing import Any

from apache_beam import DoFn
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import AppliedPTransform, ComponentIdMap
from apache_beam.transforms.userstate import get_dofn_specs

from beam_sketches.model.hashing import hash_bytes

_PACKAGE = __name__.partition(".")[0] + "."


class _Options(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: Any) -> None:
        parser.add_argument("--earlier_step_ids", help="what UpgradeSavepoint.java printed for this job")


def _stem(step_id: str) -> str:
    return step_id.rpartition("_")[0]


class _StepIds(ComponentIdMap):
    """Beam's ids, but for those of steps with timers."""

    def __init__(self, usual: ComponentIdMap, earlier: list[str]) -> None:
        super().__init__(usual.namespace)
        self._usual, self._earlier, self._owners = usual, earlier, dict[str, str]()

    def get_or_assign(self, obj: Any = None, obj_type: Any = None, label: str | None = None) -> str:
        usual: str = self._usual.get_or_assign(obj, obj_type, label)
        step = getattr(obj.transform, "fn", None) if isinstance(obj, AppliedPTransform) else None
        if not isinstance(step, DoFn) or obj.parts or not get_dofn_specs(step)[1]:
            return usual
        if earlier := [one for one in self._earlier if _stem(one) == _stem(usual)]:
            if len(earlier) > 1 or self._owners.setdefault(earlier[0], obj.full_label) != obj.full_label:
                raise ValueError(
                    f"--earlier_step_ids cannot tell {obj.full_label} from another step, since Beam's ids "
                    "keep only the first letters and digits of a label; start this job afresh"
                )
            return earlier[0]
        if type(step).__module__.startswith(_PACKAGE):
            return f"{_stem(usual)}_{hash_bytes(obj.full_label.encode(), 0) % 2**32:08x}"
        return usual


def keep_step_ids(pipeline: Any) -> None:
    """Have the pipeline give those ids when it is submitted."""
    if not isinstance(pipeline.component_id_map, _StepIds):
        earlier = pipeline.options.view_as(_Options).earlier_step_ids or ""
        pipeline.component_id_map = _StepIds(pipeline.component_id_map, earlier.split(","))
