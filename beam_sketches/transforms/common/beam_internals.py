"""Every use of Beam's private parts. `setup.py` bounds Beam's version, and each function has a test."""

import argparse
from collections.abc import Callable, Container
from typing import Any

import apache_beam as beam
from apache_beam.options import pipeline_options
from apache_beam.pipeline import AppliedPTransform, ComponentIdMap
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.pvalue import PCollection
from apache_beam.transforms.userstate import get_dofn_specs
from apache_beam.typehints import schemas

_BEAM_MAJOR_AND_MINOR = tuple(map(int, beam.__version__.split(".")[:2]))
#: Earlier releases of Beam cannot encode a frozen dataclass as a row, and pickle it.
HAVE_SCHEMAS = _BEAM_MAJOR_AND_MINOR >= (2, 73)
#: A step's id, from Beam's usual id, the step's label and its DoFn.
IdChoice = Callable[[str, str, beam.DoFn], str]


def with_windowing(elements: PCollection, windowing: beam.Windowing) -> PCollection:
    """Say which windows the elements are in already, as Reshuffle does. WindowInto would assign them anew."""
    elements._windowing = windowing
    return elements


def extra_output(main: PCollection, pardo: beam.ParDo, tag: str) -> PCollection:
    """One more output of a ParDo that is applied. `with_outputs` would rename the step."""
    pardo.output_tags.add(tag)
    output = PCollection(main.pipeline, tag, beam.typehints.Any, is_bounded=main.is_bounded)
    output.producer = main.producer
    main.producer.add_output(output, tag)
    return output


def steps_before(elements: PCollection, until: Callable[[object], bool] = lambda _: False) -> list[object]:
    """The DoFn or CombineFn of each step that leads to the elements, or None for a step with neither.

    The search goes no further back from a step for whose function `until` holds.
    """
    functions: dict[AppliedPTransform, object] = {}
    to_search = [elements]
    while to_search:
        step = getattr(to_search.pop(), "producer", None)
        if step is None or step in functions:
            continue
        function = getattr(step.transform, "fn", None)
        function = getattr(function, "combinefn", function)  # Beam wraps a CombineFn in a DoFn.
        functions[step] = function
        if not until(function):
            to_search.extend(step.inputs)
    return list(functions.values())


def drop_display_data(expanded: beam.ExternalTransform, keys: Container[str]) -> None:
    """Remove the items with these keys from all steps of a transform that another language has expanded."""
    payload_of = beam_runner_api_pb2.LabelledPayload.FromString
    for step in (expanded._expanded_transform, *expanded._expanded_components.transforms.values()):
        kept = [item for item in step.display_data if payload_of(item.payload).key not in keys]
        del step.display_data[:]
        step.display_data.extend(kept)


class _ChosenIds(ComponentIdMap):
    """Gives the ids that `usual` gives, except that `choose` decides those of the steps with timers."""

    def __init__(self, usual: ComponentIdMap, choose: IdChoice) -> None:
        super().__init__(usual.namespace)
        self._usual = usual
        self._choose = choose

    def get_or_assign(self, obj: Any = None, obj_type: type | None = None, label: str | None = None) -> str:
        usual_id = self._usual.get_or_assign(obj, obj_type, label)
        if not isinstance(obj, AppliedPTransform) or obj.parts:
            return usual_id
        dofn = getattr(obj.transform, "fn", None)
        if not isinstance(dofn, beam.DoFn):
            return usual_id
        _, timer_specs = get_dofn_specs(dofn)
        return self._choose(usual_id, obj.full_label, dofn) if timer_specs else usual_id


def choose_timer_step_ids(pipeline: beam.Pipeline, choose: IdChoice) -> None:
    """Give the steps that have timers other ids when the pipeline is submitted. The first call counts."""
    if not isinstance(pipeline.component_id_map, _ChosenIds):
        pipeline.component_id_map = _ChosenIds(pipeline.component_id_map, choose)


class _EqualToRowCoder(type):
    """Beam sees a schema in a frozen dataclass only if the class of its coder equals `RowCoder`."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is beam.coders.RowCoder

    __hash__ = type.__hash__


class _RowCoderIfAllowed(metaclass=_EqualToRowCoder):
    """Stands for `RowCoder`, and falls back to Beam's default coder where Beam finds no schema.

    That is so with an earlier --update_compatibility_version, under which Beam acts as that release did.
    """

    @staticmethod
    def from_type_hint(kind: type, registry: object) -> beam.coders.Coder:
        try:
            return beam.coders.RowCoder.from_type_hint(kind, registry)
        except TypeError:
            return beam.coders.FastPrimitivesCoder.from_type_hint(kind, registry)


def register_schemas(*kinds: type) -> None:
    """Let `beam.Select`, SQL and sinks see the fields of our dataclasses.

    Fixed ids let a worker decode the rows as these classes, where Beam would make up named tuples.
    """
    if not HAVE_SCHEMAS:
        return
    for kind in kinds:
        setattr(kind, "_beam_schema_id", f"beam_sketches_{kind.__name__}")  # noqa: B010
        beam.coders.registry.register_coder(kind, _RowCoderIfAllowed)
        schemas.typing_to_runner_api(kind)


def option_parser() -> argparse.ArgumentParser:
    """A parser of all Beam's pipeline options."""
    parser = pipeline_options._BeamArgumentParser(add_help=False, conflict_handler="resolve")
    for group in pipeline_options.PipelineOptions.__subclasses__():
        group._add_argparse_args(parser)
    return parser
