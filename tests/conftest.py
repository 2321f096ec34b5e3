import gc
import os
from pathlib import Path

import fsspec
import pytest

import halolith
from halolith.contract.channel import open_channel
from halolith_services.launch import Config, serving
from halolith_services.tiling.running.results import Results
from tests.support import ROOT, SAMPLE, issue_certificates, server, write_layout


def pytest_collection_modifyitems(items):
    """The slow folders go first, so that no worker is left alone with a long file at the end."""
    slow = ("system", "deployment", "tiling", "client", "inference", "optics")
    items.sort(key=lambda one: (*slow, one.path.parent.name).index(one.path.parent.name))
    gc.freeze()  # or every collection would walk through all that the tests have imported


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        compiled_before = os.environ.get("HALOLITH_TEST_CACHE")  # by CI, while it installs
        for name in [name for name in os.environ if name.startswith("HALOLITH_") and name != "HALOLITH_DATA"]:
            patch.delenv(name)
        base = tmp_path_factory.getbasetemp()  # all workers of a run share their kernels
        fresh = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
        patch.setenv("HALOLITH_CACHE_DIR", compiled_before or str(fresh))
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("HALOLITH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the public test data is not at {folder}: set HALOLITH_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def client():
    with halolith.Client() as embedded:
        yield embedded


@pytest.fixture(scope="session")
def address():
    """All three services on one loopback port, as a remote caller meets them."""
    with serving("all", "127.0.0.1:0", Config(grace_s=0, workers=2)) as listening:
        yield listening


@pytest.fixture(scope="session")
def channel(address):
    with open_channel(address) as opened:
        yield opened


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    return write_layout(tmp_path_factory.mktemp("sample") / "sample.gds", SAMPLE)


@pytest.fixture(scope="session")
def secured(tmp_path_factory):
    """A server process with TLS and a token. `folder` holds its ca.pem and token."""
    folder = issue_certificates(tmp_path_factory.mktemp("secured"))
    (folder / "token").write_text("first\nsecond\n")
    flags = ["--tls-cert", folder / "own.pem", "--tls-key", folder / "own.key", "--token-file", folder / "token"]
    models = [word for name in ("dummy-identity", "dummy-failing", "rule-based-opc") for word in ("--model", name)]
    with server("all", *flags, *models, "--data-dir", folder / "jobs") as process:
        process.folder = folder
        yield process


@pytest.fixture
def made(monkeypatch):
    """Every task that this process runs, in order."""
    tasks, make = [], Results.make
    monkeypatch.setattr(Results, "make", lambda self, task, *rest: tasks.append(task) or make(self, task, *rest))
    return tasks


@pytest.fixture
def bucket():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    secret = {"AWS_ENDPOINT_URL": url, "AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
    secret |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1", "NO_PROXY": "127.0.0.1"}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in secret.items():
            patch.setenv(name, value)
        filesystem = fsspec.filesystem("s3", endpoint_url=url, use_listings_cache=False)
        filesystem.mkdirs("fab", exist_ok=True)
        yield "s3://fab", filesystem, ["--env-secret", "aws"], secret
    server.stop()
    filesystem.clear_instance_cache()  # each instance knows this server's port
