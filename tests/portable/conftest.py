"""Starts the runners and the broker that the targets of runners.mk install."""

import subprocess
from functools import partial

import pytest

from tests.portable import secured
from tests.portable.cluster import standalone
from tests.portable.servers import (
    KAFKA_PORT,
    PARTITIONS,
    flink_job_server,
    free_port,
    installed,
    java,
    serving,
)
from tests.transforms.harness import run


@pytest.fixture(scope="session")
def flink(tmp_path_factory):
    """Beam's options for Flink with parallelism 2."""
    with flink_job_server(
        installed("FLINK_JARS", "test-flink"), tmp_path_factory.mktemp("flink")
    ) as endpoint:
        yield [f"--job_endpoint={endpoint}", "--environment_type=LOOPBACK", "--parallelism=2"]


@pytest.fixture(scope="session")
def broker_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("kafka")


@pytest.fixture(scope="session")
def broker(broker_folder):
    """The address of the listener that demands nothing."""
    jars, directory = installed("KAFKA_JARS", "test-kafka"), broker_folder
    port, controller = KAFKA_PORT, free_port()
    settings = secured.prepare(directory) | {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@127.0.0.1:{controller}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"PLAINTEXT://127.0.0.1:{port},SASL_SSL://{secured.ADDRESS},"
        f"CONTROLLER://127.0.0.1:{controller}",
        "log.dirs": directory / "data",
        "num.partitions": PARTITIONS,
        "log.retention.ms": -1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "offsets.topic.replication.factor": 1,
    }
    config = directory / "server.properties"
    config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    format_ = java(jars, directory, "kafka.tools.StorageTool", "format", "-t", "A" * 21 + "Q", "-c", config)
    subprocess.run([*format_, "--add-scram", secured.SCRAM_USER], check=True, capture_output=True)
    with serving(java(jars, directory, "kafka.Kafka", config), port, directory / "kafka.log") as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def expansion(tmp_path_factory):
    """The connector runs inside Flink, as one of its own sources, so it needs no container and no staging."""
    directory, port = tmp_path_factory.mktemp("expansion"), free_port()
    (directory / "nothing.jar").write_bytes(b"PK\x05\x06" + bytes(18))
    command = java(
        *(installed("FLINK_JARS", "test-kafka"), directory),
        *(
            "org.apache.beam.sdk.expansion.service.ExpansionService",
            port,
            "--defaultEnvironmentType=EMBEDDED",
        ),
        *("--experiments=use_deprecated_read", f"--filesToStage={directory}/nothing.jar"),
    )
    with serving(command, port, directory / "expansion.log") as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def flink_cluster(tmp_path_factory):
    with standalone(installed("FLINK_JARS", "test-cluster"), tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(flink_cluster):
    yield flink_cluster
    flink_cluster.cancel()


@pytest.fixture
def on_runner(request):
    """`harness.run` for "flink-batch", "flink-streaming", "prism-batch" or "prism-streaming"."""
    name, mode = request.param.split("-")
    flags = ["--streaming"] if mode == "streaming" else []
    if name == "flink":
        return partial(run, runner="PortableRunner", flags=flags + request.getfixturevalue("flink"))
    flags += [f"--prism_location={installed('PRISM', 'test-prism')}", "--environment_type=LOOPBACK"]
    return partial(run, runner="PrismRunner", flags=flags)
