"""A run that goes on from saved sketches does as they were built, so its flags may only repeat that."""

from typing import Any

from beam_sketches.ingest.layout import Layout
from beam_sketches.jobs.report.resumed import Resumed
from beam_sketches.jobs.spec import ReportSpec, SampleSpec
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.errors import UsageError
from beam_sketches.model.quantities import NO_TIME, format_memory
from beam_sketches.model.times.spans import Step, end_of, start_of, step_text
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.saved import SavedSketches


def _refusal(spec: ReportSpec, cause: str) -> UsageError:
    doing = f"resume {spec.resume}" if spec.resume else f"append to {spec.save}"
    return UsageError(f"cannot {doing}: {cause}")


def check_counting(spec: ReportSpec, given: CountingSettings, saved: SavedSketches) -> None:
    """Refuse a zone, unit or rules that the spec names, and that are not those of the sketches."""
    stored = saved.description.counting
    for name in given.differences(stored):
        if getattr(spec, name) is not None:
            raise _refusal(
                spec, f"it was saved with {stored.flag(name)}, and this run has {given.flag(name)}"
            )


def check_group_columns(spec: ReportSpec, layout: Layout, saved: SavedSketches) -> None:
    """Refuse groups of more or fewer columns than those of the sketches."""
    stored_columns = len(saved.description.groups)
    if layout.group and not stored_columns:
        stored_columns = 1  # a file that names no columns has groups of one
    if len(layout.groups) != stored_columns:
        raise _refusal(spec, "its groups have another number of columns than --group")


def templates_and_window(
    spec: ReportSpec, asked_window: Step | None, resumed: Resumed
) -> tuple[list[Sketch], Step | None]:
    """Empty sketches like the saved ones, and the step of their windows if they have any."""
    saved = resumed.saved
    scope, stored = next(saved.records())
    sketches = saved.opened(stored)
    window = None
    if scope.start is not None and scope.end is not None:
        window = saved.description.calendar or scope.end - scope.start
    _check_sketches(spec, sketches)
    _check_all_alike(spec, resumed, window)
    if scope.group is None and spec.group:
        raise _refusal(spec, "it has no groups, so leave out --group")
    if scope.group is not None and not spec.group:
        raise _refusal(spec, "it has groups, so give --group")
    if window and (spec.every or asked_window not in (None, window)):
        raise _refusal(spec, f"it was saved with --window {step_text(window)}")
    if asked_window and not window:
        raise _refusal(spec, "it was saved without --window")
    return [engine.empty_like(sketch) for sketch in sketches], window


def _check_sketches(spec: ReportSpec, sketches: list[Sketch]) -> None:
    """Refuse sketches of another family, or with other parameters, than the spec asks for."""
    has_sampler = any(hasattr(sketch, "sample") for sketch in sketches)
    if has_sampler != isinstance(spec, SampleSpec):
        held = engine.description(sketches[0])
        raise _refusal(spec, f"it holds {held}, which `{spec.command}` does not build")
    names = tuple("heavy_hitters" if hasattr(sketch, "top") else "summary" for sketch in sketches)
    if spec.sketches and tuple(spec.sketches) != names:
        raise _refusal(spec, f"it was saved with --sketches {','.join(names)}")
    for sketch in sketches:
        for name, given in spec.sketch_parameters().items():
            stored = engine.parameters(sketch).get(name, False)
            if stored != given:
                raise _refusal(
                    spec, f"it was saved with {_setting(name, stored)}, not {_setting(name, given)}"
                )


def _setting(name: str, value: Any) -> str:
    if name == "memory" and value:
        return f"memory={format_memory(value)}"
    return f"{name}={value}"


def _check_all_alike(spec: ReportSpec, resumed: Resumed, window: Step | None) -> None:
    """Refuse records that differ from the first in their windows' step or their sketches' parameters."""
    for start, end in resumed.saved.index.windows:
        if window and start != NO_TIME and (start, end) != (start_of(window, start), end_of(window, start)):
            raise _refusal(spec, "it has windows that no --window gives, as a union over time has")
    if len(resumed.parameters) > 1:
        raise _refusal(spec, "it has sketches of several sizes, as unions may have")
