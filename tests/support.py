"""Layouts, servers and comparisons that many tests use."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import klayout.db as db
import numpy as np
import pytest
import trustme

from halolith_services.inference.model import Tile
from halolith_services.inference.models.neural.patterns import random_layout
from halolith_services.process.catalogue import NODES
from halolith_services.process.node import KernelTable
from tests.forking import Forked, forked

ROOT = Path(__file__).resolve().parent.parent
HALOLITH = [sys.executable, "-m", "halolith"]

SMALL = NODES["7nm"]
"""ArF optics with a short radius, so windows are small."""

SAMPLE = [
    (0, 0, 900, 80),
    (0, 170, 400, 245),
    (500, 170, 900, 245),
    (100, 245, 175, 600),
    (400, 400, 480, 480),
    (650, 350, 725, 700),
]
"""Boxes in nm."""


def write_layout(path, boxes_nm, layer=(11, 0), unit_um=0.0001):
    layout = db.Layout()
    layout.dbu = unit_um
    shapes = layout.create_cell("TOP").shapes(layout.layer(*layer))
    for box in boxes_nm:
        shapes.insert(db.DBox(*(value / 1000 for value in box)))
    layout.write(str(path))
    return path


def write_regions(path, *regions):
    """Regions in steps of 0.1 nm, on the layers 1/0, 2/0 and so on."""
    layout = db.Layout()
    layout.dbu = 0.0001
    cell = layout.create_cell("TOP")
    for number, region in enumerate(regions, start=1):
        cell.shapes(layout.layer(number, 0)).insert(region)
    layout.write(str(path))
    return path


def scattered_boxes(count, side_nm, seed=0):
    """Wires on tracks 160 nm apart, no two tiles alike."""
    random = np.random.default_rng(seed)
    starts = random.integers(0, (side_nm - 400, side_nm // 160), (count, 2)).tolist()
    return [(x, 160 * row, x + int(random.integers(100, 400)), 160 * row + 75) for x, row in starts]


def region_of(path, layer=None, cell=None):
    """Merged, in units of 0.1 nm."""
    layout = db.Layout()
    layout.read(str(path))
    top, region = layout.cell(cell) if cell else layout.top_cell(), db.Region()
    for index in [layout.layer(*layer)] if layer else layout.layer_indexes():
        region.insert(top.begin_shapes_rec(index), db.ICplxTrans(layout.dbu / 0.0001))
    return region.merged()


def boxes_region(boxes_nm):
    return db.Region([db.Polygon(db.DBox(*box).to_itype(0.1)) for box in boxes_nm]).merged()


def differ_by_at_most(one, other, nm, corners_nm=0):
    """Whether two regions differ only within `nm` of the edges of `other`, or `corners_nm` of its corners."""
    reach = round(nm * 10)
    allowed = other.edges().extended(reach, reach, reach, reach, False)
    if corners_nm:
        allowed += other.corners(-180, 180, round(corners_nm * 10))
    return ((one ^ other) - allowed).is_empty()


def rule_violations(region, nm, cut=None):
    """By KLayout's own checks: square to the edges, and between Manhattan edges from corner to corner too.

    What lies along the box that a region was `cut` off at is no edge.
    """
    rule, edges, small = round(nm * 10), region.edges(), region.with_area(0, round(nm * 10) ** 2, False)
    if cut:
        edges, small = edges - db.Edges(cut), small.not_interacting(db.Edges(cut))
    manhattan = edges.with_angle(db.Edges.OrthoEdges, False)
    checks = ((edges, db.Metrics.Projection), (manhattan, db.Metrics.Euclidian))
    pairs = (check(rule, False, metrics, 60) for one, metrics in checks for check in (one.width_check, one.space_check))
    return sum(found.count() for found in pairs) + small.count()


def small_tile(seed=0, size=64, node=SMALL, **fields):
    target = random_layout(np.random.default_rng(seed), size, node.resolution_nm / node.pixel_size_nm)
    return Tile(target, node, node.pixel_size_nm, **{"periodic": True, **fields})


def run(*arguments, status=0, **options):
    words = list(map(str, arguments))
    if options.keys() <= {"cwd", "env"}:
        done = forked(words, timeout=300, **options)
    else:
        done = subprocess.run([*HALOLITH, *words], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextmanager
def server(role, *flags, listen="127.0.0.1:0", command=HALOLITH, **options):
    """A real server process, with its `address` set."""
    arguments = [*command, "serve", role, "--listen", listen, *map(str, flags)]
    with started(arguments, **options) as process:
        yield process


@contextmanager
def started(arguments, **options):
    ours = arguments[: len(HALOLITH)] == HALOLITH
    start = Forked if ours else partial(subprocess.Popen, stdout=subprocess.PIPE, text=True)
    with start(arguments[len(HALOLITH) * ours :], **options) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("listening on "), f"{arguments} did not start"
            process.address = line.split()[-1]
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            try:
                process.wait(30)
            finally:
                process.kill()


def wait_until(condition, seconds=120):
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.02)
    return value


def tool(name):
    """A program from this environment or from PATH. CI installs them all, so there a missing one is a failure."""
    found = shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]))
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return f"127.0.0.1:{taken.getsockname()[1]}"


def issue_certificates(folder):
    """A new authority in ca.pem, and a certificate from it for loopback in own.pem and own.key."""
    authority = trustme.CA()
    own = authority.issue_cert("127.0.0.1", "localhost")
    folder.mkdir(exist_ok=True)
    for name, blob in (
        ("ca.pem", authority.cert_pem),
        ("own.pem", own.cert_chain_pems[0]),
        ("own.key", own.private_key_pem),
    ):
        blob.write_to_path(folder / name)
    return folder


def require_valid_manifests(text, folder):
    (path := folder / "manifests.yaml").write_text(text)
    done = subprocess.run([tool("kubernetes-validate"), "--strict", "-k", "1.33", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "passed for resource" in done.stdout


def require_restricted(pod):
    """Kubernetes' restricted pod security profile, and a read-only root."""
    assert pod["securityContext"]["runAsNonRoot"] and pod["securityContext"]["runAsUser"] > 0
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert pod["automountServiceAccountToken"] is False
    assert not {"hostNetwork", "hostPID", "hostIPC"} & pod.keys()
    assert all(
        volume.keys() <= {"name", "emptyDir", "secret", "configMap", "persistentVolumeClaim"}
        for volume in pod["volumes"]
    )
    for container in pod["containers"]:
        locked = {"allowPrivilegeEscalation": False, "readOnlyRootFilesystem": True, "capabilities": {"drop": ["ALL"]}}
        assert container["securityContext"] == locked
        assert {mount["name"] for mount in container["volumeMounts"]} == {volume["name"] for volume in pod["volumes"]}


def with_seams_of(tiled, result):
    """`result`, to be scored beside the seams of another."""
    job = type(result.job)()
    job.CopyFrom(result.job)
    job.plan.CopyFrom(tiled.plan)
    return replace(result, job=job)


def write_array(path, unit_nm, columns, rows, pitch_nm, as_array=True, extra_nm=()):
    """One cell of boxes, placed as an array or one by one, under any `extra_nm` boxes."""
    layout = db.Layout()
    layout.dbu = 0.0001
    top, unit, layer = layout.create_cell("TOP"), layout.create_cell("UNIT"), layout.layer(11, 0)
    for cell, boxes in ((unit, unit_nm), (top, extra_nm)):
        for box in boxes:
            cell.shapes(layer).insert(db.DBox(*box) * 1e-3)
    across, up = db.DVector(pitch_nm[0] / 1000, 0), db.DVector(0, pitch_nm[1] / 1000)
    array = db.DCellInstArray(unit.cell_index(), db.DTrans(), across, up, columns, rows)
    for placed in [array] if as_array else (db.DCellInstArray(unit.cell_index(), one) for one in array.each_trans()):
        top.insert(placed)
    layout.write(str(path))
    return path


def tabulated_node():
    """`SMALL` under one ready-made kernel, a plain disc, whose bytes are the same on any machine."""
    disc = (np.hypot(*np.mgrid[-12:13, -12:13]) < 9.6).astype("<c8")
    return replace(
        SMALL, kernel_tables=(KernelTable(0.0, 1024.0, 25, (1.0,), disc.tobytes()),), corners=SMALL.corners[:2]
    )


def on_both_paths(function, *arrays):
    """What a function gives by the compiled kernels, and by torch, as NumPy arrays."""
    import torch

    arrays = [np.asarray(one, np.float32) for one in arrays]
    return function(*(one.copy() for one in arrays)), function(*map(torch.tensor, arrays)).numpy()
