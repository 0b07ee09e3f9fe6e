"""Numba's and Beam's private parts still work as we expect. If not, the failing test names the use."""

import os
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.transforms.userstate import TimerSpec, on_timer

import beam_sketches as bs
from beam_sketches import jit
from beam_sketches.cli.arguments import flags_of
from beam_sketches.transforms import EstimateDistinct
from beam_sketches.transforms.common import beam_internals


def _last(array):
    return array[len(array) - 1]


known_numba = pytest.mark.skipif(not jit.internals, reason="this Numba's private parts are not used")


@known_numba
def test_a_loop_comes_from_the_cache_unless_its_file_is_of_other_types(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "cache_directory", lambda: tmp_path)

    def cache_hits():
        loop = jit.compiled(_last)
        assert [loop(np.array([1, 2])), loop(np.array([1, 2.5]))] == [2, 2.5]
        return sum(loop.stats.cache_hits.values())

    assert [cache_hits(), cache_hits()] == [0, 2]
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [cache_hits(), cache_hits()] == [1, 2]


@jit.not_inlined
def _doubled(number):
    return 2 * number


@known_numba
def test_a_step_is_compiled_once_for_all_constants_and_loops_count_no_references(monkeypatch):
    monkeypatch.setattr(jit, "cache_directory", lambda: None)
    assert jit.compiled(lambda: _doubled(1) + _doubled(2))() == 6 and len(_doubled.signatures) == 1
    assert _doubled(2**70) == 2**71, "from Python, a step should run as Python"
    with pytest.raises(Exception, match="NRT"):
        jit.compiled(lambda: np.zeros(1))()


_UNDER_AN_UNKNOWN_NUMBA = """
import sys, numba
numba.__version__ = "9.9.0"
import beam_sketches as bs
from tests.test_private_parts import overflowed
print(*overflowed(), "beam_sketches.jit.numba_internals" in sys.modules)
"""


def overflowed():
    events = [*range(20_000), bs.forget(5), bs.contract(6, bs.scale(0.5))]
    return [family(memory="8KB").update(events).to_bytes().hex() for family in (bs.Summary, bs.HeavyHitters)]


@pytest.mark.long
def test_without_numbas_private_parts_the_sketches_have_the_same_bytes(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", _UNDER_AN_UNKNOWN_NUMBA]
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.stdout.split() == [*overflowed(), "False"], done.stderr


@pytest.fixture
def numbers():
    return beam.Pipeline(argv=[]) | beam.Create([("key", 1)])


def test_with_windowing(numbers):
    windowing = beam.Windowing(beam.window.FixedWindows(5))
    assert (beam_internals.with_windowing(numbers, windowing) | beam.Map(str)).windowing is windowing


def test_extra_output_and_steps_before(numbers):
    main = numbers | "Step" >> (pardo := beam.ParDo(beam.DoFn()))
    extra = beam_internals.extra_output(main, pardo, "extra")
    steps = numbers.pipeline.to_runner_api().components.transforms.values()
    assert [set(step.outputs) for step in steps if step.unique_name == "Step"] == [{"None", "extra"}]
    assert pardo.fn in beam_internals.steps_before(extra | beam.Map(str))


class _Timed(beam.DoFn):
    TIMER = TimerSpec("timer", beam.TimeDomain.WATERMARK)

    def process(self, element, timer=beam.DoFn.TimerParam(TIMER)):  # noqa: B008
        pass

    @on_timer(TIMER)
    def fire(self):
        pass


def test_choose_timer_step_ids(numbers):
    beam_internals.choose_timer_step_ids(numbers.pipeline, lambda usual, label, step: f"chosen for {label}")
    _ = numbers | "Timed" >> beam.ParDo(_Timed())
    ids = numbers.pipeline.to_runner_api().components.transforms
    assert [one for one in ids if one.startswith("chosen")] == ["chosen for Timed"]


def test_file_systems_show_whether_they_have_options(monkeypatch):
    monkeypatch.setattr(beam.io.filesystems.FileSystems, "_pipeline_options", None)
    beam.io.filesystems.FileSystems.set_options(options := object())
    assert beam.io.filesystems.FileSystems._pipeline_options is options


def test_option_parser():
    flags = flags_of(beam_internals.option_parser())
    assert flags["--runner"] and not flags["--streaming"]


class _Submitting(beam.runners.PipelineRunner):
    def run_pipeline(self, pipeline, options):
        return pipeline.to_runner_api()


@pytest.mark.skipif(not beam_internals.HAVE_SCHEMAS, reason="this Beam has no schemas for dataclasses")
def test_each_pipeline_has_its_own_coder_of_estimates():
    def urn(*flags):
        pipeline = beam.Pipeline(_Submitting(), argv=list(flags))
        estimates = pipeline | beam.Create(["a"]) | EstimateDistinct.Globally()
        assert beam.coders.registry.get_coder(bs.Estimate).__class__ is beam.coders.RowCoder
        parts = pipeline.run().components
        (step,) = [
            one for one in parts.transforms.values() if one.unique_name == estimates.producer.full_label
        ]
        return parts.coders[parts.pcollections[step.outputs["None"]].coder_id].spec.urn

    assert urn("--update_compatibility_version=2.70.0") != urn() == "beam:coder:row:v1"
