"""What a managed runner does with a job: translate it, stage the package, and run it on a new machine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.stager import Stager
from apache_beam.transforms.environments import EmbeddedPythonEnvironment
from apache_beam.transforms.window import FixedWindows

import beam_sketches as bs
from beam_sketches.transforms import EstimateDistinct, FindHeavyHitters
from tests.transforms.harness import script

ROOT = Path(__file__).parents[2]
WORKER = """
import sys
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
job = beam_runner_api_pb2.Pipeline.FromString(sys.stdin.buffer.read())
FnApiRunner().run_via_runner_api(job, PipelineOptions([]))
"""


@pytest.mark.parametrize("form", ["Globally", "PerKey"])
def test_streaming_state_is_bags_of_bytes_under_keys_of_bytes(form):
    """Every runner has these, and none needs this package's code to read them."""
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=PortableRunner", "--streaming"]))
    events = pipeline | script([[("key", bs.insert("a", time=1))]]) | beam.WindowInto(FixedWindows(60))
    _ = events | getattr(EstimateDistinct, form)(every=10, on_late="divert").with_exception_handling()
    components = pipeline.to_runner_api().components

    def urns(coder):
        return [components.coders[part].spec.urn for part in components.coders[coder].component_coder_ids]

    states, as_bytes = [], common_urns.coders.BYTES.urn
    for step in components.transforms.values():
        if step.spec.urn == common_urns.primitives.PAR_DO.urn:
            for state in beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload).state_specs.values():
                coder = state.bag_spec.element_coder_id or state.read_modify_write_spec.coder_id
                states.append((state.protocol.urn, components.coders[coder].spec.urn))
                (source,) = step.inputs.values()
                assert urns(components.pcollections[source].coder_id) == [as_bytes, as_bytes]
    assert set(states) == {(common_urns.user_state.BAG.urn, as_bytes)}


@pytest.mark.portable
def test_the_staged_package_runs_a_job_in_a_new_environment_without_compiling(tmp_path):
    """The Dockerfile's steps, in a virtual environment."""
    source, staging, loops = tmp_path / "source", tmp_path / "staging", tmp_path / "loops"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info"))
    staging.mkdir()
    options = PipelineOptions([f"--setup_file={source}/setup.py", "--sdk_location=container"])
    # Beam would also download the dependencies for its own container's platform.
    options.view_as(beam.options.pipeline_options.SetupOptions).requirements_cache = "skip"
    Stager.create_job_resources(options, str(staging))
    (package,) = staging.glob("*.tar.gz")

    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(loops)}

    def on_worker(*arguments, **options):
        subprocess.run(
            [tmp_path / "venv/bin/python", *arguments], cwd=staging, env=environment, check=True, **options
        )

    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    on_worker("-m", "pip", "install", "--quiet", "--no-compile", package, f"apache-beam=={beam.__version__}")
    on_worker(ROOT / "scripts/compile_loops.py")
    compiled = sorted(loops.rglob("*.nbc"))

    pipeline = beam.Pipeline(runner="FnApiRunner")
    events = pipeline | beam.Create(["a", "a", "b", bs.forget("b", seq=1)])
    _ = events | FindHeavyHitters.Globally() | beam.io.WriteToText(f"{tmp_path}/top", shard_name_template="")
    job = pipeline.to_runner_api(default_environment=EmbeddedPythonEnvironment.default())
    on_worker("-c", WORKER, input=job.SerializeToString())
    assert (tmp_path / "top").read_text() == "[('a', Estimate(value=2, low=2, high=2, exact=True))]\n"
    assert compiled and sorted(loops.rglob("*.nbc")) == compiled
