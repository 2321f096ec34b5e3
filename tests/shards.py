"""Many shards as threads of one process, over a job folder in memory that counts what each asks of it."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from unittest.mock import patch

import numpy as np

from halolith.contract.channel import open_channel
from halolith.v1 import tiling_pb2 as pb
from halolith_services.inference.model import Footprint
from halolith_services.inference.models.dummies import Identity
from halolith_services.process.messages import node_message
from halolith_services.runtime import storage
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.calls.peers import Peers
from halolith_services.tiling.flow.planning import Planning
from halolith_services.tiling.jobs.runner import Runner
from halolith_services.tiling.layouts.library import Library
from halolith_services.tiling.running import claims
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.shard import Shard
from halolith_services.tiling.running.workers import Workers
from halolith_services.tiling.storage import store
from halolith_services.tiling.verify import grids
from tests.support import SMALL

TILE_PX = 80
_NODE = replace(SMALL, kernel_count=4, corners=())  # a check that is quick


@dataclass
class Traffic:
    requests: int = 0
    writes: int = 0
    """Those of the requests that S3 counts as writes."""
    reads: Counter = field(default_factory=Counter)
    """Of whole files."""


class Bucket:
    """As much of s3fs as the job folder uses. Each request that it would make takes some time, and is counted."""

    protocol, async_impl = "s3", True

    def __init__(self, files, writes, latency_s):
        self.files, self.writes, self.latency_s, self.traffic = files, writes, latency_s, Traffic()

    def _request(self, writing=False):
        self.traffic.requests += 1
        self.traffic.writes += writing
        time.sleep(self.latency_s)

    def cat_file(self, path, start=None, end=None):
        self._request()
        self.traffic.reads.update([path] * (start is None))
        if (data := self.files.get(path)) is None:
            raise FileNotFoundError(path)
        return data[start:end]

    def info(self, path):
        return {"size": len(self.cat_file(path, 0))}

    def ls(self, path, detail):
        self._request()
        names = {name[len(path) + 1 :].partition("/")[0] for name in list(self.files) if name.startswith(f"{path}/")}
        return sorted(names)

    def rm_file(self, path):
        self._request(writing=True)
        self.files.pop(path, None)

    def open(self, path, mode):
        return _Upload(self, path, mode)


class _Upload:
    def __init__(self, bucket, path, mode):
        self._bucket, self._path, self._mode, self._parts = bucket, path, mode, []
        self.write, self.discard = self._parts.append, self._parts.clear

    def __enter__(self):
        return self

    def __exit__(self, *raised):
        self.close()

    def close(self):
        self._bucket._request(writing=True)
        self._bucket.writes.append(self._path)
        data = bytearray().join(self._parts)
        if self._mode == "wb":
            self._bucket.files[self._path] = data
        elif self._bucket.files.setdefault(self._path, data) is not data:
            raise FileExistsError(self._path)


@dataclass
class Batch:
    """What came of a batch run. The traffic of its last pass is apart from that of the shards."""

    outcome: pb.Job
    shards: list[Traffic]
    last_pass: Traffic
    costs_s: list[float]
    """The estimated cost of what each shard made."""
    made: Counter
    """How often each result was written."""


def wires(columns, rows):
    """Boxes in nm: a few in each of so many tiles, and no two tiles alike."""
    random, side_nm = np.random.default_rng(0), 8 * TILE_PX
    starts = [(side_nm * x + 60, side_nm * y + 60 + 250 * k) for x, y, k in np.ndindex(columns, rows, 2)]
    return [(x + int(random.integers(100)), y, x + int(random.integers(250, 400)), y + 90) for x, y in starts]


def run_batch(address, layout, count, order=None, latency_s=0.0):
    """Run all shards together, or else one after another in some order.

    The model gives back its target, but is said to take steps and to mend, so the graph is that of the default model.
    The check's tiles are as small as the job's.
    """
    files, writes, start = {}, [], threading.Barrier(1 if order else count, timeout=600)
    buckets = [Bucket(files, writes, latency_s) for _ in range(count + 1)]
    with patch.object(storage, "filesystem_of", lambda index: (buckets[index], "jobs")):
        *stores, shared = map(store.Store, range(count + 1))
    with (
        _planning(address, shared) as planning,
        _crowded(start.parties),
        patch.object(grids, "_TILE_PX", 2 * TILE_PX),
        patch.object(Identity, "footprint", lambda *_: Footprint(0, iterations=50, can_mend=True)),
    ):
        spec = pb.JobSpec(
            layout={"layout_id": planning.library.upload([layout.read_bytes()])},
            node={"custom": node_message(_NODE)},
            model={"name": "dummy-identity"},
            tiling={"tile_size_px": TILE_PX, "halo_px": 24},
            shard={"count": count},
        )
        plan, last_pass = planning.job(spec, Cancellation()), Traffic()
        assert plan.reached and not plan.repeating  # the shards share the plan, with these found once

        class Counted(Runner):
            def _last_pass(self, *arguments):
                own, self._store._fs.traffic = self._store._fs.traffic, last_pass
                try:
                    return super()._last_pass(*arguments)
                finally:
                    self._store._fs.traffic = own

        class Punctual(Shard):
            one_at_a_time = threading.Lock()  # hundreds of threads would only fight for the interpreter

            def __init__(self, *arguments):
                with self.one_at_a_time:
                    super().__init__(*arguments)

            def solve(self, on_tiles):
                start.wait()
                super().solve(on_tiles)

        def shard(index, runner):
            job = pb.Job(spec=plan.spec)
            job.spec.shard.index = index
            return runner.run(job, lambda total: None, lambda *_: None), runner._executor.spent_s

        indices, workers = order or range(count), partial(Workers, planning.peers, (), None, None, 1)
        runners = [Counted(plan, planning, stores[one], workers(), lambda *_: None, Cancellation()) for one in indices]
        with ThreadPoolExecutor(start.parties) as pool, patch("halolith_services.tiling.jobs.runner.Shard", Punctual):
            jobs, costs_s = zip(*pool.map(shard, indices, runners), strict=True)
    made = Counter(path for path in writes if path.startswith(("jobs/tiles", "jobs/pieces")))
    outcome = next(job for job in jobs if job.HasField("mask"))
    return Batch(outcome, [bucket.traffic for bucket in buckets[:-1]], last_pass, list(costs_s), made)


@contextmanager
def _planning(address, folder):
    peers = Peers(address, [address], lambda one, _: open_channel(one), 600, Limits())
    try:
        yield Planning(Library(folder, Limits()), peers, folder)
    finally:
        peers.close()


@contextmanager
def _crowded(shards):
    """Shards take turns at the cores, so a task lasts longer the more there are. The times of claims stretch alike."""
    cores, make = threading.Semaphore(4), Results.make

    def in_turn(*arguments):
        with cores:
            return make(*arguments)

    times = {name: getattr(claims, name) * max(shards / 8, 1) for name in ("_FIRST_PAUSE_S", "_RENEWED_S", "_STALE_S")}
    with patch.object(Results, "make", in_turn), patch.multiple(claims, **times):
        yield
