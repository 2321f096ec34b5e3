import hashlib

import gdstk
import klayout.db as db
import numpy as np
import pytest
from scipy import ndimage

from halolith import Options
from halolith.v1 import halo_pb2, inference_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith_services.geometry.rule_check import merged_where_abutting, violations
from halolith_services.halo.service import HaloPlannerService
from halolith_services.process.node import MaskRules
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.jobs.stitching import stitch
from halolith_services.tiling.maskfile.blocks import writable
from halolith_services.tiling.maskfile.formats import format_of
from halolith_services.tiling.maskfile.output_format import OutputFormat
from halolith_services.tiling.mrc.polygon_rules import PolygonRules
from halolith_services.tiling.stitch import blend
from halolith_services.tiling.stitch.neighbourhood import Stitching
from halolith_services.tiling.tiles.grid import Grid
from tests.support import differ_by_at_most, region_of, rule_violations

WRITERS = {"mbmw": inference_pb2.WRITER_MBMW, "vsb": inference_pb2.WRITER_VSB}


def grid_of(height, width, clip=False, **options):
    extent = {"right_nm": 8 * width, "top_nm": 8 * height}
    request = halo_pb2.PlanTilesRequest(extent=extent, clip_to_extent=clip, options=options)
    return Grid(HaloPlannerService(Limits()).PlanTiles(request, None).plan)


def blobs(seed, size, sigma):
    """Smooth noise, cut at its middle: necks, tips and islands of every size."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), sigma)
    return (0.5 + field / np.hypot(*np.gradient(field)) / 4).clip(0, 1).astype(np.float32)


def stitched(path, values, tile_size, rule_nm=0, writer="mbmw", clip=False):
    grid = grid_of(*values.shape, clip, tile_size_px=tile_size, halo_px=0)
    values = np.pad(values, 1, "edge") if clip else values
    options = pb.MaskOptions(writer=WRITERS[writer])
    rules = PolygonRules.of(grid, MaskRules.square(rule_nm), options)
    cores = {tile: own for tile in grid if (own := values[tile.core.within(grid.whole)]).any()}
    output = OutputFormat.of(options, grid.node, rules.grid_nm, (1, 0))
    path.write_bytes(b"".join(stitch(Stitching(grid, rules), output, "MASK", cores, cores.get)))
    return region_of(path)


def written(path, batches, layer):
    """Each batch of polygons is encoded alone."""
    file = format_of(pb.FILE_FORMAT_OASIS if path.suffix == ".oas" else pb.FILE_FORMAT_GDSII, 0.1)
    regions = (db.Region([piece for polygon in batch for piece in writable(polygon)]) for batch in batches)
    path.write_bytes(file.whole(b"MASK", b"".join(file.polygons(region, layer) for region in regions)))
    (cell,) = (gdstk.read_oas if path.suffix == ".oas" else gdstk.read_gds)(path).cells
    assert {(polygon.layer, polygon.datatype) for polygon in cell.polygons} == {layer}
    return cell


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("tile_size", [7, 32, 45, 100])
def test_blocks_abut_exactly_whatever_the_tile_size(tmp_path, tile_size, writer):
    values = blobs(0, 150, 4)
    values[40:100, 40:100] = 0
    whole, tiled = (stitched(tmp_path / "mask.gds", values, size, writer=writer) for size in (200, tile_size))
    # A seam off the tracer's lattice adds a vertex, and with it curves are simplified anew.
    on_lattice = writer == "vsb" or tile_size % 32 == 0
    assert differ_by_at_most(whole, tiled, 0.2 if on_lattice else 2 * 193 / 1.35 / 400)
    assert (tiled.count(), tiled.holes().count()) == (whole.count(), whole.holes().count())


def test_a_circle_comes_out_round_with_few_vertices(tmp_path):
    y, x = np.mgrid[:80, :80] + 0.5
    ring = np.minimum(30 - np.hypot(y - 40, x - 40), np.hypot(y - 40, x - 40) - 12)
    region = stitched(tmp_path / "ring.gds", (0.5 + ring / 4).clip(0, 1).astype(np.float32), 50)
    (polygon,) = region.each()
    assert polygon.holes() == 1
    assert all(abs(np.hypot(p.x / 10 - 320, p.y / 10 - 320) - 240) < 0.15 for p in polygon.each_point_hull())
    assert region.area() / 100 == pytest.approx(np.pi * (240**2 - 96**2), rel=2e-3)
    assert polygon.num_points() < 160


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("seed", range(6))
def test_any_mask_is_repaired_to_its_rules_across_seams(tmp_path, seed, writer):
    values, rule_nm, clip = blobs(seed, 160, 2 + seed / 3), (20, 30)[seed % 2], seed % 3 == 0
    raw = stitched(tmp_path / "raw.gds", values, 70, 0, writer, clip)
    clean = stitched(tmp_path / "clean.gds", values, 70, rule_nm, writer, clip)
    assert rule_violations(raw, rule_nm) > 20
    assert rule_violations(clean, rule_nm, db.Box(0, 0, 12_800, 12_800) if clip else None) == 0
    assert (raw ^ clean).area() < 0.25 * raw.area()
    assert writer == "mbmw" or clean.non_rectilinear().is_empty()


@pytest.mark.parametrize("turns", range(4))
def test_a_space_is_found_though_only_one_of_its_edges_looks_at_the_other(turns):
    lower = db.Polygon([db.Point(*point) for point in ((-900, -900), (-900, -315), (0, 0), (900, -900))])
    upper = db.Polygon([db.Point(*point) for point in ((-90, 185), (-900, 900), (900, 900), (900, 340))])
    region = db.Region([lower, upper]).transformed(db.Trans(turns, False, 0, 0))
    assert {fault.kind for fault in violations(region, MaskRules(0, 20), 0.1)} == {"space"}
    assert violations(region, MaskRules(0, 19.5), 0.1) == []


@pytest.mark.parametrize("seed", range(4))
def test_merging_only_the_polygons_that_abut_gives_what_merging_all_does(tmp_path, seed):
    stitched(path := tmp_path / "mask.gds", blobs(seed, 150, 3), 40)
    (layout := db.Layout()).read(str(path))
    written = db.Region([shape.polygon for shape in layout.top_cell().each_shape(0)])
    found, wanted = merged_where_abutting(written, 500), written.merged()
    assert written.count() > wanted.count() > 1
    assert sorted(map(str, found.each())) == sorted(map(str, wanted.each()))


def test_a_clean_mask_is_left_alone(tmp_path):
    values = np.zeros((100, 100), np.float32)
    values[10:14, 10:90] = values[17:60, 10:40] = 1
    assert (stitched(tmp_path / "a.gds", values, 40, 20) ^ stitched(tmp_path / "b.gds", values, 40)).is_empty()


def test_shots_count_rectangles(client):
    values = np.zeros((60, 60), np.float32)
    values[10:20, 10:50] = values[10:50, 10:20] = values[30:40, 30:40] = 1
    assert client.optimize(values, None, Options(model="dummy-identity", writer="vsb", pixel_nm=8)).job.mask.shots == 3


@pytest.mark.parametrize("suffix", ["gds", "oas"])
def test_a_second_reader_finds_what_was_written_in_batches(tmp_path, suffix):
    disc = db.Polygon.ellipse(db.Box(0, 0, 900_000, 900_000), 9000)
    disc.insert_hole(db.Box(400_000, 400_000, 500_000, 500_000))
    polygons = [disc, *(db.Polygon(db.Box(-900 * i, -500, 500 - 900 * i, -100)) for i in range(20))]
    cell = written(path := tmp_path / f"mask.{suffix}", [[polygon] for polygon in polygons], (19, 3))
    assert max(polygon.size for polygon in cell.polygons) <= 4000
    assert cell.area() == pytest.approx(db.Region(polygons).area() * 1e-8, rel=1e-6)
    assert differ_by_at_most(region_of(path), db.Region(polygons), 0.2)


@pytest.mark.parametrize("suffix", ["gds", "oas"])
@pytest.mark.parametrize("seed", range(5))
def test_shapes_on_the_axes_stay_in_place_however_the_batches_fall(tmp_path, suffix, seed):
    random, path = np.random.default_rng(seed), tmp_path / f"mask.{suffix}"
    places = random.permutation([(x, y) for x in (-1000, 0, 1000) for y in range(-3000, 4000, 1000)]).tolist()
    shapes = [db.Polygon(db.Box(0, 0, 320, 320)), db.Polygon([db.Point(0, 0), db.Point(0, 300), db.Point(200, 0)])]
    polygons, size = [shapes[random.integers(2)].moved(x, y) for x, y in places], 1 + seed % 3
    cell = written(path, [polygons[at : at + size] for at in range(0, len(polygons), size)], (seed, seed // 2))
    assert (region_of(path) ^ db.Region(polygons)).is_empty()
    assert sorted(np.rint(np.array(one.bounding_box()[0]) * 1e4).tolist() for one in cell.polygons) == sorted(places)


def test_the_cut_to_a_hole_leaves_no_tiny_edge(tmp_path):
    plate = db.Polygon([db.Point(*point) for point in ((0, 0), (30, 1001), (0, 2000), (2000, 2000), (2000, 0))])
    plate.insert_hole(db.Box(800, 600, 1200, 1000))
    assert min(edge.length() for edge in plate.resolved_holes().each_edge()) < 3
    written(tmp_path / "mask.gds", [[plate]], (1, 0))
    found = region_of(tmp_path / "mask.gds")
    assert min(edge.length() for edge in found.edges().each()) > 100
    assert differ_by_at_most(found, db.Region(plate), 0.1)


def test_the_cut_to_a_hole_beside_a_seam_opens_no_gap_there(tmp_path):
    plate = db.Polygon([db.Point(*point) for point in ((0, 0), (0, 950), (100, 1000), (2000, 1000), (2000, 0))])
    plate.insert_hole([db.Point(*point) for point in ((800, 600), (1000, 999), (1200, 600))])
    written(tmp_path / "mask.gds", [[plate], [db.Polygon(db.Box(100, 1000, 2000, 2000))]], (1, 0))
    assert (db.Region(db.Box(100, 998, 900, 1002)) - region_of(tmp_path / "mask.gds")).is_empty()


def blended(grid, load):
    whole = np.zeros(grid.whole.shape, np.float32)
    for tile in grid:
        windows = blend.windows_over(grid, tile)
        solved = [(window, load(one)) for one, window in windows.items()]
        whole[tile.core.within(grid.whole)] = blend.blended(tile.core.shape, list(windows.values()), solved)
    return whole


@pytest.mark.parametrize("overlap", [0, 1, 6, 13])
def test_blending_windows_that_agree_gives_them_back(overlap):
    values, grid = blobs(1, 50, 2), grid_of(50, 50, tile_size_px=16, overlap_px=overlap)
    assert np.array_equal(blended(grid, lambda tile: values[tile.window.within(grid.whole)]), values)


def test_blending_ramps_linearly_over_the_shared_pixels():
    grid = grid_of(1, 13, tile_size_px=8, overlap_px=3)
    row = blended(grid, lambda tile: np.full(tile.window.shape, tile.column, np.float32))[0]
    assert row.tolist() == [0, 0, 0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1, 1, 1]


def test_blending_is_bit_for_bit_what_it_was_at_release():
    def window(tile):
        y, x = np.mgrid[:16, :16]
        return ((7 * y + 13 * x + 29 * tile.row + 31 * tile.column) % 17 / 16).astype(np.float32)

    result = blended(grid_of(37, 45, tile_size_px=16, overlap_px=5), window)
    assert hashlib.sha256(result.astype("<f4").tobytes()).hexdigest()[:32] == "a55b83ce18f46d57f013521703be24f8"
