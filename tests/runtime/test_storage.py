"""Calls on storage: which faults are tried again, what counts as absence, and how fast requests go."""

import errno
import logging
import os
import secrets
import threading

import pytest
from botocore.exceptions import ClientError, EndpointConnectionError, NoCredentialsError, ReadTimeoutError
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from s3fs.errors import translate_boto_error

from halolith import Client, Options
from halolith.errors import InputError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.runtime import pace, retries
from halolith_services.runtime.storage import Storage
from halolith_services.tiling.running.claims import Claims
from halolith_services.tiling.storage.store import Store
from tests.support import ROOT, run


def from_s3(code, status):
    refusal = {"Error": {"Code": code, "Message": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(ClientError(refusal, "GetObject"))


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(retries, "_FIRST_PAUSE_S", 0)


@pytest.mark.parametrize(
    ("error", "passes"),
    [
        (OSError(errno.ESTALE, "stale"), True),
        (ConnectionResetError(errno.ECONNRESET, "reset"), True),
        (from_s3("SlowDown", 503), True),
        (from_s3("InternalError", 500), True),
        (from_s3("Throttling", 400), True),
        (from_s3("ConditionalRequestConflict", 409), True),
        (EndpointConnectionError(endpoint_url="s3"), True),
        (ReadTimeoutError(endpoint_url="s3"), True),
        (OSError(errno.ENOSPC, "full"), False),
        (PermissionError(errno.EACCES, "denied"), False),
        (from_s3("AccessDenied", 403), False),
        (from_s3("NotImplemented", 501), False),
        (NoCredentialsError(), False),
    ],
    ids=lambda one: str(one)[:30],
)
def test_only_a_fault_that_may_pass_is_tried_again(error, passes, no_pauses):
    def call():
        calls.append(None)
        raise error

    calls = []
    with pytest.raises(retries.StorageError if passes else type(error)):
        retries.retrying(call, "the place")
    assert len(calls) == (retries.TRIES if passes else 1)


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EACCES])
@pytest.mark.parametrize("call", ["exists", "read", "names"])
def test_an_error_is_never_taken_for_absence(call, number, tmp_path, monkeypatch, no_pauses):
    def fail(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    storage = Storage(str(tmp_path))
    assert not getattr(storage, call)("absent")
    for name in ("info", "ls", "open"):
        monkeypatch.setattr(LocalFileSystem, name, fail)
    with pytest.raises(OSError, match=os.strerror(number)):
        getattr(storage, call)("absent")


@pytest.mark.parametrize(("shards", "cores"), [(1, 1000), (8, 125), (500, 2), (1000, 1), (50_000, 4)])
def test_a_thousand_cores_that_do_nothing_but_ask_stay_within_s3s_rates(shards, cores, monkeypatch):
    class Clock:
        now_s = 0.0

        def monotonic(self):
            return self.now_s

        def sleep(self, seconds):
            self.now_s += seconds

    at_once = min(shards, 1000 // cores)
    for kind, allowed in {"reads": 5500, "writes": 3500}.items():
        monkeypatch.setattr(pace, "time", clock := Clock())
        with (own := pace.Pace()).limited(pace.share_of(shards, cores)):
            for _ in range(1000):
                own.spend({kind: 1})
        assert 0.8 * allowed < at_once * 1000 / clock.now_s < allowed


def test_each_call_on_s3_is_one_request_and_is_counted(bucket, caplog):
    caplog.set_level(logging.INFO, "werkzeug")
    (store := Store(f"{bucket[0]}/counted")).pace.take_counts()
    caplog.clear()
    store.put("tiles/a", b"data")
    assert store.create("tiles/empty", b"") and not store.create("tiles/a", b"other")
    assert (store.get("tiles/a"), store.get("tiles/b")) == (b"data", None)
    assert [store.exists(f"tiles/{name}") for name in ("a", "empty", "b")] == [True, True, False]
    store.remove("tiles/a")
    assert store.pace.take_counts() == {"writes": 4, "reads": 5}
    assert sum(one.name == "werkzeug" for one in caplog.records) == 9


def test_a_folder_and_s3_can_do_all_that_shards_need(bucket, tmp_path):
    assert Store(str(tmp_path)).try_for_shards() and Store(f"{bucket[0]}/tried").try_for_shards()
    assert not list(tmp_path.glob("runs/*")) and not bucket[1].find(f"{bucket[0]}/tried/runs")


def _forbidden(*arguments, **keywords):
    raise PermissionError("forbidden")


@pytest.mark.parametrize(
    ("method", "instead", "cause"), [("ls", lambda *_, **__: [], "lists at once"), ("rm_file", _forbidden, "forbidden")]
)
def test_a_store_that_shards_cannot_work_through_is_refused_at_the_start(
    method, instead, cause, sample, monkeypatch, made
):
    with Client(job_dir=f"memory://{secrets.token_hex(4)}") as client:
        client.upload(sample)
        monkeypatch.setattr(MemoryFileSystem, method, instead)
        with pytest.raises(InputError, match=f"{cause}.*use a shared folder or S3"):
            client.submit(sample, Options(model="dummy-identity"), shard=pb.Shard(index=0, count=2))
    assert not made


def test_a_store_with_no_conditional_write_says_so_and_still_serves(sample, monkeypatch):
    def plain_open(self, path, mode="rb", real=MemoryFileSystem._open, **keywords):
        if "x" in mode:
            raise NotImplementedError("File mode not supported")
        return real(self, path, mode, **keywords)

    monkeypatch.setattr(MemoryFileSystem, "_open", plain_open)
    with Client(job_dir=f"memory://{secrets.token_hex(4)}") as client:
        for index in (0, 1):
            job = client.submit(sample, Options(model="dummy-identity"), shard=pb.Shard(index=index, count=2))
            assert "only if it is absent" in " ".join(job.notices)
            job = client.wait(job.job_id)
    assert job.mask.polygons


def test_shards_that_each_build_something_all_take_that_of_one(tmp_path):
    together, taken = threading.Barrier(4, timeout=60), []

    def shard(index):
        def build():
            together.wait()
            return b"%d" % index

        taken.append(Claims(Store(str(tmp_path)), "optics", index).agree_on("optics/name", build))

    for thread in (threads := [threading.Thread(target=shard, args=(index,)) for index in range(4)]):
        thread.start()
    for thread in threads:
        thread.join()
    assert len(taken) == 4 and len(set(taken)) == 1


def test_a_later_shard_takes_the_optics_from_the_job_folder(sample, tmp_path):
    def built_by_a_shard(name, model):
        job = [sample, "-o", tmp_path / "mask.gds", "--job-dir", tmp_path / "jobs", "--count=1", "--index=0"]
        own = os.environ | {"HALOLITH_CACHE_DIR": str(tmp_path / name)}
        run("shard", *job, "--node", ROOT / "examples/dry-arf.toml", "--model", model, env=own)
        return {path.name for path in tmp_path.glob(f"{name}/optics/*")}

    first = built_by_a_shard("first", "edge-opc")
    assert first and first == {path.name for path in tmp_path.glob("jobs/optics/*")}
    assert not built_by_a_shard("second", "multiscale-ilt")
