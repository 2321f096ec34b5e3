import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from grpc_status import rpc_status

import halolith
from halolith import Options
from halolith.contract.channel import open_channel
from halolith.contract.outline import Outline
from halolith.contract.status import typed_errors
from halolith.contract.wire import raster_chunks, read_raster
from halolith.errors import InputError
from halolith.v1 import halo_pb2, inference_pb2, tiling_pb2
from halolith.v1.halo_pb2_grpc import HaloPlannerServiceStub
from halolith.v1.inference_pb2_grpc import InferenceServiceStub
from halolith.v1.tiling_pb2_grpc import TilingServiceStub
from halolith_services.geometry.raster import filled
from halolith_services.inference.models.dummies import Identity
from halolith_services.inference.solver import loop
from halolith_services.launch import Config, serving
from halolith_services.runtime.limits import Limits
from tests.support import region_of, small_tile, wait_until

SERVICES = [f"halolith.v1.{name}Service" for name in ("HaloPlanner", "Inference", "Tiling")]
INVALID, NOT_FOUND = grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.NOT_FOUND
ONES = np.ones((8, 8), np.float32)


def correct(channel, target=ONES, name="dummy-identity", settings=None, **window):
    header = {"model": {"name": name, "settings": settings or {}}, "window": window}
    requests = [{"header": header}, *({"target": chunk} for chunk in raster_chunks(target))]
    return InferenceServiceStub(channel).CorrectTile(inference_pb2.CorrectTileRequest(**one) for one in requests)


def plan(channel, **fields):
    return HaloPlannerServiceStub(channel).PlanTiles(halo_pb2.PlanTilesRequest(**fields))


@pytest.mark.parametrize("service", ["", *SERVICES])
def test_health_is_served(channel, service):
    answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
    assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_reflection_lists_the_services(channel):
    assert set(SERVICES) <= set(ProtoReflectionDescriptorDatabase(channel).get_services())


@pytest.mark.parametrize(
    ("call", "code", "field"),
    [
        (lambda c: plan(c, node={"name": "1nm"}), NOT_FOUND, "node"),
        (lambda c: plan(c, node={"custom": {"wavelength_nm": 193}}), INVALID, "node.numerical_aperture"),
        (lambda c: plan(c, options={"pixel_nm": 0}), INVALID, "pixel_nm"),
        (lambda c: plan(c, options={"halo_px": 4, "overlap_px": 4}), INVALID, "tiling.overlap_px"),
        (lambda c: plan(c, extent={"left_nm": 5}), INVALID, "extent"),
        (lambda c: list(correct(c, name="magic")), NOT_FOUND, "model.name"),
        (lambda c: list(correct(c, settings={"x": "1"})), INVALID, "model.settings.x"),
        (lambda c: list(correct(c, ONES[:4], periodic=True)), INVALID, "window.periodic"),
        (lambda c: list(correct(c, keep={"x_px": 4, "width_px": 8, "height_px": 1})), INVALID, "window.keep"),
        (lambda c: list(InferenceServiceStub(c).CorrectTile(iter([]))), INVALID, "header"),
        (lambda c: TilingServiceStub(c).GetJob(tiling_pb2.GetJobRequest(job_id="0" * 16)), NOT_FOUND, "job_id"),
        (lambda c: TilingServiceStub(c).StartJob(tiling_pb2.StartJobRequest()), INVALID, "layout.layout_id"),
    ],
)
def test_a_bad_request_gets_its_status_and_names_its_field(channel, call, code, field):
    with pytest.raises(grpc.RpcError) as raised:
        call(channel)
    rpc_status.from_call(raised.value).details[0].Unpack(detail := error_details_pb2.BadRequest())
    assert (raised.value.code(), detail.field_violations[0].field) == (code, field)


def test_a_tile_far_over_the_message_limit_goes_through(channel):
    target = np.random.default_rng(0).random((1500, 1700), np.float32)
    assert np.array_equal(read_raster((part.mask for part in correct(channel, target)), "mask")[0], target)


def test_cancelling_a_call_stops_the_solver(sample, monkeypatch):
    steps, step = [], loop._step
    monkeypatch.setattr(loop, "_step", lambda *arguments: (steps.append(1), step(*arguments)))
    with serving("inference", "127.0.0.1:0", Config(workers=1)) as address, open_channel(address) as channel:
        call = correct(channel, small_tile().target, "levelset-ilt", {"iterations": "20000"})
        wait_until(lambda: steps)
        call.cancel()
        assert list(correct(channel))  # the one worker is free again
    assert len(steps) < 10_000


@pytest.fixture
def held(monkeypatch):
    """Makes dummy-identity wait. Gives the events `entered` and `release`."""
    entered, release = threading.Event(), threading.Event()
    monkeypatch.setattr(Identity, "predict", lambda _, tile, __: (entered.set(), release.wait(60), tile.target)[-1])
    yield entered, release
    release.set()


def test_a_graceful_stop_lets_a_tile_finish(held):
    entered, release = held
    with ThreadPoolExecutor() as pool:
        with serving("inference", "127.0.0.1:0", Config(grace_s=60)) as address:
            result = pool.submit(list, correct(channel := open_channel(address)))
            assert entered.wait(60)
            threading.Timer(0.3, release.set).start()
        assert len(result.result()) == 1
    channel.close()


def test_an_overloaded_inference_server_says_so(held):
    entered, release = held
    config = Config(Limits(queued_tiles=0), workers=1)
    with serving("inference", "127.0.0.1:0", config) as address, open_channel(address) as channel:
        first = correct(channel)
        assert entered.wait(60)
        with pytest.raises(grpc.RpcError) as raised:
            list(correct(channel))
        release.set()
        assert raised.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        assert list(first)


def test_a_port_in_use_is_an_error(address):
    with pytest.raises(InputError, match="in use"), serving("halo", address, Config()):
        pass


def test_a_mask_images_alike_as_pixels_and_as_an_outline_and_a_bad_request_is_refused(channel):
    stub, outline = InferenceServiceStub(channel), Outline.of([np.array([[300.0, 300], [300, 420], [700, 390]])])
    window = inference_pb2.Window(node={"name": "7nm"}, keep={"x_px": 30, "y_px": 28, "width_px": 60, "height_px": 41})

    def images(parts, **fields):
        requests = ({"header": {"window": window, **fields}}, *parts)
        responses = stub.SimulateTile(inference_pb2.SimulateTileRequest(**one) for one in requests)
        return read_raster((one.aerial for one in responses), "aerial")[0]

    drawn = [{"outline": chunk} for chunk in outline.chunks()]
    as_outline = {"outline_chunks": 1, "width_px": 128, "height_px": 96}
    whole = images({"mask": chunk} for chunk in raster_chunks(filled(outline, 96, 128, 8)))
    assert np.array_equal(images(drawn, **as_outline), whole)
    assert abs(images(drawn, **as_outline, step_px=2)[6:-6, 6:-6] - whole[::2, ::2]).max() < 1e-5
    for wrong in ({"width_px": 0}, {"height_px": 1 << 31}, {"step_px": 1 << 31}, {"outline_chunks": 2}):
        with pytest.raises(InputError), typed_errors("test"):
            images(drawn, **as_outline | wrong)


def test_a_pair_of_masks_gets_the_images_of_each_in_turn_and_three_are_refused(channel):
    stub, masks = InferenceServiceStub(channel), np.random.default_rng(0).random((3, 48, 64), np.float32)
    header = {"window": {"node": {"name": "7nm"}}, "defocus_nm": [0, 60]}

    def images(planes):
        requests = ({"header": header}, *({"mask": chunk} for chunk in raster_chunks(planes)))
        responses = stub.SimulateTile(inference_pb2.SimulateTileRequest(**one) for one in requests)
        return read_raster((one.aerial for one in responses), "aerial")

    assert (pair := images(masks[:2])).shape == (4, 48, 64)
    assert np.array_equal(pair, np.concatenate([images(masks[0]), images(masks[1])]))
    with pytest.raises(InputError, match="one plane or two"), typed_errors("test"):
        images(masks)


@pytest.mark.parametrize("geometry", [{"halo": 16}, {"overlap": 16}])
def test_split_then_stitch_gives_the_mask_of_a_job(address, sample, tmp_path, geometry):
    options = Options(model="dummy-identity", tile_size=48, **geometry)
    with halolith.Client(address) as client:
        client.optimize(sample, tmp_path / "job.gds", options)
        parts = client.stub.SplitLayout(
            tiling_pb2.SplitLayoutRequest(layout=client.upload(sample), tiling=options.tiling())
        )
        split = next(parts).split
        tiles = [(part.tile, read_raster((more.window for more in parts), "window")) for part in parts]

        def stitch(sent):
            requests = [{"header": {"split": split, "tile_count": len(tiles), "mask": {"mrc_nm": 0}}}]
            for index, window in sent:
                requests += [{"tile": index}, *({"window": chunk} for chunk in raster_chunks(window))]
            responses = client.stub.StitchTiles(tiling_pb2.StitchTilesRequest(**one) for one in requests)
            return b"".join(response.data for response in responses)

        (tmp_path / "stitched.gds").write_bytes(stitch(reversed(tiles)))
        with pytest.raises(grpc.RpcError, match="promised"):
            stitch(tiles[1:])
    assert len(tiles) > 3
    assert (region_of(tmp_path / "stitched.gds", (11, 0)) ^ region_of(tmp_path / "job.gds")).is_empty()
