"""Each example becomes a Dataflow template with its package staged. No job is submitted."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from apache_beam.portability.api import beam_runner_api_pb2

from pipelines import roll_up, streaming_job
from tests.cloud.test_object_stores import get, put

pytestmark = [pytest.mark.portable, pytest.mark.parametrize("bucket", ["gs"], indirect=True)]

ROOT = Path(__file__).parents[2]
#: Each example's own arguments, and how many jobs it runs.
EXAMPLES = {
    "embedding": (["{at}/log.csv", "{at}/errors"], 1),
    "erasure_requests": (["{at}/log.csv", "{at}/log.csv"], 1),
    "git_history": (["repository"], 1),
    "lp_sampling": (["{at}/log.csv"], 1),
    "roll_up": (["{at}/log.csv", "{at}/days.parquet", "--erase=ann"], 2),
    "sliding_window": (["{at}/log.csv"], 1),
    "sql_store": (["{at}/log.csv", "{at}/days.parquet", "--requests={at}/log.csv"], 2),
    "streaming_job": (
        [
            *(
                "--subscription=projects/example/subscriptions/events",
                "--results=projects/example/topics/results",
            ),
            *(
                "--erasures=projects/example/subscriptions/erasures",
                "--dead-letters=projects/example/topics/faults",
            ),
        ],
        1,
    ),
    "trending": (["{at}/log.csv"], 1),
}


class AllTranslated(Exception):
    """What an example does after its last job needs that job's output."""


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    source = tmp_path_factory.mktemp("package") / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build"))
    subprocess.run([sys.executable, "setup.py", "sdist"], cwd=source, check=True, capture_output=True)
    (built,) = source.glob("dist/*.tar.gz")
    return built


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("pipelines/[!_]*.py")))
def test_an_example_translates(name, bucket, package, monkeypatch):
    from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner

    def translating(runner, pipeline, options):
        result = translate(runner, pipeline, options)
        jobs.append(json.loads(get(f"{bucket}/template")))
        if len(jobs) == expected:
            raise AllTranslated
        return result

    (arguments, expected), jobs, translate = EXAMPLES[name], [], DataflowRunner.run_pipeline
    log = put(f"{bucket}/log.csv", "time,item\n1,ann\n")
    if expected > 1:  # the second job looks at the store that the first would have written
        roll_up.main([log, f"{bucket}/days.parquet"])
    monkeypatch.setattr(DataflowRunner, "run_pipeline", translating)
    flags = [argument.format(at=bucket) for argument in arguments] + [
        *("--runner=DataflowRunner", "--project=example", "--region=europe-west1", "--no_wait_until_finish"),
        *(
            f"--temp_location={bucket}/tmp",
            f"--template_location={bucket}/template",
            f"--extra_package={package}",
        ),
    ]
    with pytest.raises(AllTranslated):
        if name == "streaming_job":
            streaming_job.build(flags).run()
        importlib.import_module(f"pipelines.{name}").main(flags)

    for job in jobs:
        assert job["type"] == ("JOB_TYPE_STREAMING" if name == "streaming_job" else "JOB_TYPE_BATCH")
        address = job["environment"]["sdkPipelineOptions"]["options"]["pipelineUrl"]
        components = beam_runner_api_pb2.Pipeline.FromString(get(address)).components
        assert any(
            step.unique_name.endswith(("Encode", "Sift")) or "Sketches" in step.unique_name
            for step in components.transforms.values()
        )
        staged = [
            beam_runner_api_pb2.ArtifactUrlPayload.FromString(artifact.type_payload).url
            for environment in components.environments.values()
            for artifact in environment.dependencies
        ]
        (ours,) = {url for url in staged if os.path.basename(url) == package.name}
        assert get(ours) == package.read_bytes()
