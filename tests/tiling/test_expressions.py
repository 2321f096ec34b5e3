import klayout.db as db
import numpy as np
import pytest

from halolith import InputError, Layout, Options
from halolith_services.runtime.limits import Limits
from halolith_services.tiling.layouts.selection import Layers
from tests.support import region_of, write_regions

AS_DRAWN = Options(node="7nm", model="dummy-identity", verify=False, tile_size=128)
SIGNS = {"+": db.Region.__or__, "-": db.Region.__sub__, "&": db.Region.__and__, "^": db.Region.__xor__}


def three_layers(random, slanted):
    """Boxes, and perhaps diamonds, in a cell that is arrayed and in the top cell over it."""
    layout = db.Layout()
    top, unit = layout.create_cell("TOP"), layout.create_cell("UNIT")
    for number in (1, 2, 3):
        for cell, side, count in ((unit, 500, 2), (top, 3000, 3)):
            for _ in range(count):
                x, y, a, b = (8 * random.integers((0, 0, 10, 10), (side // 8, side // 8, 60, 60))).tolist()
                diamond = db.Polygon([db.Point(x - a, y), db.Point(x, y + a), db.Point(x + a, y), db.Point(x, y - a)])
                shape = diamond if slanted and random.random() < 0.3 else db.Box(x, y, x + a, y + b)
                cell.shapes(layout.layer(number, 0)).insert(shape)
    top.insert(db.CellInstArray(unit.cell_index(), db.Trans.M90, db.Vector(720, 0), db.Vector(0, 640), 5, 4))
    return layout


def random_expression(random, layout, depth):
    """A text, and what KLayout makes of it on the flattened layout."""
    top, kind = layout.top_cell(), random.choice(["sign"] * 3 + ["grow", "shrink"]) if depth else "layer"
    if kind == "layer":
        number = int(random.integers(4))
        flat = db.Region(top.begin_shapes_rec(layout.layer(number, 0))).flatten() if number else db.Region(top.bbox())
        return f"{number}/0" if number else "extent", flat
    text, region = random_expression(random, layout, depth - 1)
    if kind != "sign":
        nm = int(random.integers(1, 150 if kind == "grow" else 40))
        return f"{kind}({text}, {nm})", region.sized(nm if kind == "grow" else -nm)
    sign, (other_text, other) = random.choice(list(SIGNS)), random_expression(random, layout, depth - 1)
    return f"({text}) {sign} ({other_text})", SIGNS[sign](region, other)


@pytest.mark.parametrize("seed", range(40))
def test_window_by_window_an_expression_is_what_klayout_makes_of_the_flattened_layout(seed):
    layout = three_layers(random := np.random.default_rng(seed), slanted := seed % 2)
    (text, wanted), layers = random_expression(random, layout, 3), Layers(layout, layout.top_cell(), {}, Limits())
    if wanted.is_empty():
        with pytest.raises(InputError, match="leaves nothing"):
            layers.shapes(text, "layer")
        return
    shapes, seen = layers.shapes(text, "layer"), {}
    for x, y in np.ndindex(9, 9):
        window = db.Box(0, 0, 720, 640).moved(720 * x - 2000, 640 * y - 1500)
        own, theirs = shapes.clipped(window.to_dtype(1)), wanted & db.Region(window)
        assert (own ^ theirs).sized(-slanted).is_empty(), text  # a crossing of slanted edges is rounded
        assert shapes.any_within(window.to_dtype(1)) or theirs.is_empty()
        assert not shapes.fills(window.to_dtype(1)) or theirs.area() == window.area()
        alike = seen.setdefault(shapes.signature(window.to_dtype(1)), own := own.moved(-window.left, -window.bottom))
        assert (alike ^ own).sized(-slanted).is_empty()


@pytest.fixture(scope="module")
def strips(tmp_path_factory):
    """Three strips on 1/0, 2/0 and 3/0, which overlap in turn."""
    regions = [db.Region(db.Box(3000 * index, 0, 3000 * index + 8000, 1000)) for index in range(3)]
    return write_regions(tmp_path_factory.mktemp("strips") / "strips.gds", *regions)


@pytest.mark.parametrize(
    ("text", "spans_nm"),
    [
        ("1/0 - 2/0 + 3/0", [(0, 300), (600, 1400)]),
        ("1/0 - (2/0 + 3/0)", [(0, 300)]),
        ("1/0 & 2/0 - 3/0", [(300, 600)]),
        ("1/0 ^ 2/0 & 3/0", [(0, 600), (800, 1100)]),
        ("1/0 & 3/0, 3/0 - 2/0", [(600, 800), (1100, 1400)]),
        ("shrink(1/0, 2/0, 20)", [(20, 1080)]),
        ("extent - 2/0", [(0, 300), (1100, 1400)]),
        ("both - 7/0", [(300, 800)]),
    ],
)
def test_signs_bind_as_in_python_and_a_comma_is_a_union(client, strips, text, spans_nm):
    found = client.polygons_um(Layout(strips, text, names={"both": "left & 2/0", "left": "1"}))
    assert sorted((round(1000 * one[:, 0].min()), round(1000 * one[:, 0].max())) for one in found) == spans_nm


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1/0 +", "needs a layer, at its end"),
        ("(1/0 + 2/0", "needs a closing parenthesis"),
        ("grow(1/0)", r"needs a distance in nm, as in grow\(1/0, 50\)"),
        ("grow(1/0, -5)", "shrink undoes grow"),
        ("open(1/0)", "the only functions are grow and shrink"),
        ("1/0 + metal", "no shapes on layer metal; it has 1/0, 2/0, 3/0"),
        ("1/0 & 9/0", "leaves nothing in cell TOP: it has no shapes on layer 9/0"),
        ("2/0 & shrink(1/0, 500)", r"shrink\(1/0, 500\) is empty, though 1/0 is not"),
        ("ring + 1/0", "ring → round → ring"),
        pytest.param("(" * 300 + "1/0" + ")" * 300, "at most 100 signs", id="deep"),
    ],
)
def test_a_bad_expression_is_refused_with_its_cause(client, strips, text, cause):
    with pytest.raises(InputError, match=cause) as raised:
        client.plan(Layout(strips, text, names={"ring": "round", "round": "ring"}), AS_DRAWN)
    assert raised.value.field == "layout.layer"


def test_a_text_that_is_a_layers_name_is_that_layer_whatever_its_signs():
    layout = db.Layout()
    top = layout.create_cell("TOP")
    for index, name in enumerate(("a", "b", "a-b (old)")):
        top.shapes(layout.layer(name)).insert(db.Box(0, 0, 100, 100).moved(200 * index, 0))
    layers = Layers(layout, top, {"old": "a-b (old)"}, Limits())
    for text in ("a-b (old)", "old", '"a-b (old)" - b'):
        assert layers.shapes(text, "").extent_nm == db.DBox(400, 0, 500, 100)


def test_a_job_on_an_expression_of_an_array_crosses_seams_and_keeps_the_repeats(client, tmp_path):
    layout = db.Layout()
    top, unit = layout.create_cell("TOP"), layout.create_cell("UNIT")
    unit.shapes(layout.layer(1, 0)).insert(db.Box(0, 0, 96, 200))
    top.insert(db.CellInstArray(unit.cell_index(), db.Trans(), db.Vector(512, 0), db.Vector(), 60, 1))
    layout.write(str(path := tmp_path / "array.gds"))
    options = Options(node="7nm", model="dummy-identity", verify=False, tile_size=128, writer="vsb")
    result = client.optimize(Layout(path, "grow(1/0, 80) - 1/0 + 5/0"), tmp_path / "mask.gds", options)
    drawn = region_of(path)
    assert (region_of(result.path) ^ (drawn.sized(800) - drawn)).is_empty()
    assert result.job.tiles_reused > 3 * result.job.tiles_solved
    assert "cell TOP has nothing on 5/0" in result.plan.warnings
