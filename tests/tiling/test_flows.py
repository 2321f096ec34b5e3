import threading
import time
from collections import Counter
from functools import partial

import numpy as np
import pytest

import halolith
from halolith import Options
from halolith.contract.status import typed_errors
from halolith.contract.wire import raster_chunks
from halolith.errors import NotReadyError
from halolith.v1 import inference_pb2 as pb
from halolith.v1.inference_pb2_grpc import InferenceServiceStub
from halolith_services.inference import service
from halolith_services.inference.model import Footprint
from halolith_services.inference.models.dummies import Identity
from halolith_services.runtime.cancellation import Cancellation
from halolith_services.runtime.keys import SOURCE_DIGEST
from halolith_services.tiling.flow import flows
from halolith_services.tiling.flow.checking import encoded, judged, printed, read_back
from halolith_services.tiling.flow.sections import Section
from halolith_services.tiling.running.results import Results
from halolith_services.tiling.running.schedule import Pending, when_ready
from halolith_services.tiling.verify import grids
from tests.shards import wires
from tests.support import wait_until, write_layout

QUICK = Options(node="7nm", model="dummy-identity", tile_size=80, halo=24)


@pytest.mark.parametrize("shape", [(9, 2), (2, 9)], ids=["wide", "tall"])
def test_tiles_are_traced_and_verified_while_every_thread_of_the_model_is_taken(shape, tmp_path, monkeypatch):
    verified, begun, in_time, make = threading.Event(), [], [], Results.make

    def predict(model, tile, settings):
        begun.append(tile)
        if len(begun) > 14:
            in_time.append(verified.wait(60))
        return tile.target

    def gated(results, task, *rest):
        if is_check := task.product.stage == "verifying":
            wait_until(lambda: len(begun) > 15)
        key = make(results, task, *rest)
        if is_check:
            verified.set()
        return key

    monkeypatch.setattr(grids, "_TILE_PX", 160)
    monkeypatch.setattr(Identity, "footprint", lambda *_: Footprint(0, can_mend=True))
    monkeypatch.setattr(Identity, "predict", predict)
    monkeypatch.setattr(Results, "make", gated)
    with halolith.Client(workers=2) as client:
        assert client.optimize(write_layout(tmp_path / "in.gds", wires(*shape)), None, QUICK).verdict
    assert in_time and all(in_time)


@pytest.mark.parametrize("seed", range(5))
def test_a_task_runs_after_its_inputs_and_no_pool_is_ever_over_its_room(seed):
    random, lock, busy, most, ended, asked = np.random.default_rng(seed), threading.Lock(), Counter(), Counter(), [], []
    inputs = {task: random.choice(task, min(task, random.integers(3)), replace=False).tolist() for task in range(60)}

    def work(task, wait, cancellation):
        with lock:
            assert set(inputs[task]) <= set(ended)
            asked.append((task, wait))
            busy[task % 2] += 1
            most[task % 2] = max(most[task % 2], busy[task % 2])
        cancellation.check(after_s=0.001)
        with lock:
            busy[task % 2] -= 1
            ended.extend([task] * (done := wait or task % 7 > 0))
        return done

    def slowly():
        for task, own in inputs.items():
            time.sleep(0.002)
            yield Pending((task,), str(task), {*map(str, own), "stored"}, "ab"[task % 2], partial(work, task))
        assert ended

    given = [int(one.key) for one in when_ready(slowly(), {"a": 1, "b": 3}.get, Cancellation())]
    assert sorted(given) == sorted(ended) == list(inputs) and most[0] == 1 and most[1] <= 3
    assert sorted(task for task, wait in asked if wait) == list(range(0, 60, 7))


def test_the_first_failure_stops_the_tasks_that_are_running_and_starts_no_more():
    started = []

    def work(task, wait, cancellation):
        started.append(task)
        cancellation.check(after_s=600 * task)
        raise ZeroDivisionError

    tasks = [Pending((at,), str(at), inputs, str(at), partial(work, at)) for at, inputs in enumerate([(), (), {"0"}])]
    with pytest.raises(ZeroDivisionError):
        list(when_ready(tasks, lambda _: 1, Cancellation()))
    assert sorted(started) == [0, 1]


def test_a_stage_that_is_asked_for_twice_runs_once(tmp_path, made, monkeypatch):
    def twice(plan, model, target, check, store):
        both = [
            encoded(flows.finished(plan, model, target), plan.output, plan.stitching, plan.cell_origin)
            for _ in range(2)
        ]
        prints = printed(
            read_back([Section(plan, both[1], None, check)], check),
            model.scanner.checking(check.grid),
            check.context_px,
        )
        return Section(plan, both[0], judged(check, store, prints), check)

    layout, outcomes = write_layout(tmp_path / "in.gds", wires(3, 2)), []
    for flow in (flows.optimize, twice):
        monkeypatch.setattr(flows, "optimize", flow)
        with halolith.Client() as client:
            job = client.optimize(layout, None, QUICK).job
        outcomes.append((job.mask.sha256, job.verification, Counter(task.product.stage for task in made)))
        made.clear()
    assert outcomes[0] == outcomes[1]


def test_a_server_of_other_source_refuses_to_image(channel):
    def imaged(digest):
        header = pb.SimulateTileHeader(window={"node": {"name": "7nm"}, "periodic": True}, source_digest=digest)
        mask = [pb.SimulateTileRequest(mask=chunk) for chunk in raster_chunks(np.ones((32, 32), np.float32))]
        with typed_errors("the server"):
            return list(
                InferenceServiceStub(channel).SimulateTile(iter([pb.SimulateTileRequest(header=header), *mask]))
            )

    assert imaged("") == imaged(SOURCE_DIGEST)
    with pytest.raises(NotReadyError, match="run the same release"):
        imaged("0" * 64)


def test_a_check_stores_nothing_from_a_server_that_was_upgraded_under_it(sample, tmp_path, monkeypatch):
    make = Results.make

    def upgraded(results, task, *rest):
        if task.product.stage in ("verifying", "scoring"):
            monkeypatch.setattr(service, "SOURCE_DIGEST", "0" * 64)
        return make(results, task, *rest)

    monkeypatch.setattr(Results, "make", upgraded)
    for call in (
        lambda client: client.optimize(sample, None, QUICK),
        lambda client: client.evaluate(sample, sample, QUICK),
    ):
        monkeypatch.setattr(service, "SOURCE_DIGEST", SOURCE_DIGEST)
        with halolith.Client() as client, pytest.raises(NotReadyError, match="optics differ"):
            call(client)
