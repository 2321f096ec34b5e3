import codecs

import pytest

from halolith.errors import InputError
from halolith.formats.node_files import read_node_file
from halolith.formats.nodes import read_iccad_kernels
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_from, node_message
from halolith_services.process.node import MaskRules, ProcessCorner, Source

NODE_FILE = """# a dry scanner, 0.25 µm class
version = 1
wavelength_nm = 248
numerical_aperture = 0.8
corners = [{ dose = 1.05 }, { dose = 0.95, defocus_nm = 80 }]
mask_rules = { min_width_nm = 40 }

[source]
shape = "dipole"
sigma_inner = 0.4
sigma_outer = 0.7
"""


def node_in(tmp_path, data):
    (path := tmp_path / "krf.toml").write_bytes(data)
    return node_from(read_node_file(path))


@pytest.mark.parametrize("name", NODES)
def test_a_node_survives_its_message(name):
    assert node_from(node_message(NODES[name])) == NODES[name]


def test_a_node_file_fills_in_what_it_leaves_out(tmp_path):
    node = node_in(tmp_path, NODE_FILE.encode())
    assert (node.name, node.optical_radius_nm, node.pixel_size_nm, node.immersion_index) == ("krf", 1550, 16, 1)
    assert node.source == Source("dipole", 0.4, 0.7)
    assert node.corners == (ProcessCorner(1.05), ProcessCorner(0.95, 80))
    assert node.mask_rules == MaskRules(40)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + NODE_FILE.encode(),
        NODE_FILE.encode("utf-16"),
        NODE_FILE.encode("utf-16-be"),
        NODE_FILE.encode("cp1252"),
        NODE_FILE.replace("\n", "\r\n").encode(),
        NODE_FILE.replace(" = ", "\t=\t").encode(),
    ],
    ids=["mark", "utf-16", "utf-16 unmarked", "cp1252", "crlf", "tabs"],
)
def test_a_node_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    assert node_in(tmp_path, saved) == node_in(tmp_path, NODE_FILE.encode())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("wavelength_nm", "wavelenght_nm", "wavelenght_nm"),
        ("= 248", "= -248", "wavelength_nm must be a positive"),
        ("= 248", "248", "line 3"),
        ("= 0.8\n", "= 1.6\n", "immersion_index"),
        ("dipole", "square", "circular, annular"),
        ("= 0.4", "= 0.9", "sigma_inner"),
        ("dose = 1.05", "dose = 0", "dose"),
        ("version = 1", "version = 2", "upgrade"),
    ],
)
def test_a_bad_node_file_names_the_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        node_in(tmp_path, NODE_FILE.replace(old, new).encode())


def test_a_folder_without_kernels_says_what_it_should_hold(tmp_path):
    with pytest.raises(InputError, match="M1OPC and M1OPC_def"):
        read_iccad_kernels(tmp_path)


def test_a_short_kernel_file_is_named(tmp_path):
    for name in ("M1OPC", "M1OPC_def"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "scales.txt").write_text("1\n2.5\n")
        (tmp_path / name / "fh0.bin").write_bytes(b"".join(n.to_bytes(4) for n in (35, 35, 2, 0, 0)))
    with pytest.raises(InputError, match=r"fh0\.bin is cut short"):
        read_iccad_kernels(tmp_path)
