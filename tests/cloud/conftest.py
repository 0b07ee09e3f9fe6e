"""Stand-ins for S3, Cloud Storage and Pub/Sub, found through the usual environment variables alone."""

import json
import sys
import urllib.request
import uuid

import pytest

from tests.cli.conftest import cli as cli
from tests.portable.servers import free_port, installed, serving


@pytest.fixture(scope="session")
def cloud(tmp_path_factory):
    """The environment variables that are set."""
    logs, (s3, storage, pubsub) = tmp_path_factory.mktemp("cloud"), (free_port() for _ in range(3))
    google = [installed("GOOGLE_STAND_INS", "test-cloud"), str(storage), str(pubsub)]
    moto = [sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={s3}"]
    # Without credentials, Beam looks for them for half a minute. These never need a new token.
    credentials = dict.fromkeys(("client_id", "client_secret", "refresh_token", "token"), "test")
    credentials |= {"type": "authorized_user", "expiry": "2999-01-01T00:00:00"}
    (logs / "credentials.json").write_text(json.dumps(credentials))
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{s3}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{storage}",
        "PUBSUB_EMULATOR_HOST": f"127.0.0.1:{pubsub}",
        "GOOGLE_APPLICATION_CREDENTIALS": str(logs / "credentials.json"),
        "NO_GCE_CHECK": "true",
        "no_proxy": "127.0.0.1",
    }
    with (
        serving(moto, s3, logs / "s3.log"),
        serving(google, storage, logs / "google.log"),
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in variables.items():
            patch.setenv(name, value)
        yield variables


@pytest.fixture(params=["s3", "gs"])
def bucket(request, cloud):
    """The address of a new bucket."""
    name = uuid.uuid4().hex
    if request.param == "s3":
        making = urllib.request.Request(f"{cloud['AWS_ENDPOINT_URL']}/{name}", method="PUT")
    else:
        address, body = f"{cloud['STORAGE_EMULATOR_HOST']}/storage/v1/b", b'{"name": "%s"}' % name.encode()
        making = urllib.request.Request(address, body, {"Content-Type": "application/json"})
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(making).close()
    return f"{request.param}://{name}"
