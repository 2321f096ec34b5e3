import tomllib
from dataclasses import fields, replace

import pytest
import typer
from google.protobuf.descriptor import FieldDescriptor

from halolith import InputError, Layout, Options
from halolith.cli import flags
from halolith.cli.groups import with_groups_expanded
from halolith.options.declaring import declared
from halolith.v1 import tiling_pb2 as pb
from scripts.options_page import page
from tests.support import ROOT

EVERY = Options(
    node="krf", drawn="absorber", mask_stack="arf-attenuated", model="edge-opc", settings={"jog_nm": "2"}, pixel_nm=8.5,
    tile_size=256, halo=32, overlap=16, periodic_nm=2048, mrc_nm=0, writer="vsb", mask_grid_nm=0.5, mask_layer="5/1",
    assist_layer="6/0", keep_layout=True, reticle=True, mirror=True, flat=True, max_vertices=200,
    invert=(-1, -2, 3, 4.5), verify=False, epe_limit_nm=9, waive="7/0,8/0",
)  # fmt: skip
LATER = {
    "refine": False, "as_drawn": "9/0 + 10/0", "supplied": "11/0", "base_mask": "old.oas", "within": "12/0",
    "base_layout": "old.gds", "epe_limit_in": {"13/0 & 1/0": 4.5, "14/0": 6}, "exposures": 3, "min_space_nm": 55,
    "stitches": False, "stitch_overlap_nm": 20, "time_limit_s": 5, "recolour": True, "overlay_nm": 0,
}  # fmt: skip
PART = Layout("in.gds", "1/0,2/0", "TOP", (0, 1, 2, 3.5), "um")
TYPES = {
    bool: {FieldDescriptor.TYPE_BOOL},
    int | None: {FieldDescriptor.TYPE_INT32, FieldDescriptor.TYPE_UINT32},
    float | None: {FieldDescriptor.TYPE_DOUBLE},
    str | None: {FieldDescriptor.TYPE_STRING},
}


def field_at(message, path):
    descriptor = message.DESCRIPTOR
    for name in path.split("."):
        descriptor = (field := descriptor.fields_by_name[name]).message_type
    return field


def paths_in(message, prefix=""):
    return {prefix + one.name for one in message.DESCRIPTOR.fields}


def test_every_field_of_the_sdk_is_declared_and_has_a_field_of_its_type_in_the_protos():
    assert list(declared(Options)) == [one.name for one in fields(Options)]
    for kind, message in ((Options, pb.JobSpec), (Layout, pb.LayoutSelection)):
        for option in declared(kind).values():
            field = field_at(message, option.into)
            assert field.type in TYPES.get(option.kind, {field.type}), option.name
            if option.choices:
                assert [one.name.rpartition("_")[2].lower() for one in field.enum_type.values[1:]] == list(
                    option.choices
                )
            if option.evaluated_as:
                assert field_at(pb.EvaluateMaskRequest, option.evaluated_as).type == field.type


def test_every_field_of_a_jobs_message_is_an_option_or_is_known_to_be_none():
    spec, parts = pb.JobSpec(), ("layout", "model", "tiling", "mask", "base", "exposures")
    every = paths_in(spec).union(*(paths_in(getattr(spec, part), f"{part}.") for part in parts)) - {*parts, "node"}
    options = {one.into for one in declared(Options).values()} | {
        f"layout.{one.into}" for one in declared(Layout).values()
    }
    of_files = {"layout.layout_id", "layout.image_pixel_nm", "layout.reduction", "layout.mirrored", "mask.format"}
    assert every - options == {*of_files, "layout.layer_names", "layout.exposures", "shard"}


def test_every_option_comes_through_its_flag_unchanged():
    every = replace(EVERY, **LATER)
    assert [name for name, one in declared(Options).items() if getattr(every, name) == one.default] == ["kernels"]
    got, app = [], typer.Typer()

    def command(selection: flags.Selection, options: flags.Correction):
        got.extend((selection("in.gds"), options))

    app.command()(with_groups_expanded(command))
    app([*PART.flags(), *every.flags()], standalone_mode=False)
    assert got == [PART, every]


def test_the_message_is_the_one_that_release_0_2_sent():
    """A server knows a request that is sent again by its bytes."""
    sent = (ROOT / "tests/stored/specs-v1.hex").read_text().split()
    specs = [EVERY.spec(PART.selection("id", 4), pb.FILE_FORMAT_OASIS), Options().spec(None, pb.FILE_FORMAT_GDSII)]
    assert [one.SerializeToString(deterministic=True).hex() for one in specs] == sent


def test_a_table_gives_the_same_options_by_their_names():
    table = tomllib.loads('writer = "vsb"\ninvert = [0, 0, 2, 2]\nverify = false\nsettings.effort = "fast"')
    wanted = Options(writer="vsb", invert=(0, 0, 2, 2), verify=False, settings={"effort": "fast"})
    assert Options.from_keys(table).flags() == wanted.flags()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"tile_sise": 5}, "the nearest is 'tile_size'"),
        ({"halo": "wide"}, "halo has the wrong type"),
        ({"invert": [1, 2, 3]}, "invert has the wrong type"),
        ({"writer": "laser"}, "must be mbmw, vsb or pixels"),
        ({"max_vertices": 5}, "max_vertices must be from 8"),
        ({"mrc_nm": float("nan")}, "mrc_nm must be from 0"),
    ],
)
def test_a_bad_value_is_refused_by_its_name(table, cause):
    with pytest.raises(InputError, match=cause):
        Options.from_keys(table)


def test_a_server_holds_any_caller_to_the_declared_bounds(client, sample):
    spec = Options().spec(client.upload(sample), pb.FILE_FORMAT_GDSII)
    spec.mask.max_vertices = 5
    with pytest.raises(InputError, match="max_vertices must be from 8") as raised:
        client._call(lambda: client.stub.StartJob(pb.StartJobRequest(spec=spec)))
    assert raised.value.field == "mask.max_vertices"


def test_the_manuals_page_is_current():
    assert (ROOT / "docs/options.md").read_text("utf-8") == page(), "run `make stubs`"
