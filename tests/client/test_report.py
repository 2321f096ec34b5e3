import base64
import html
import io
import os
import re
import shlex
import subprocess

import gdstk
import klayout.rdb as rdb
import numpy as np
import pytest
from PIL import Image

import halolith
from halolith import Options
from tests.support import run, scattered_boxes, tool, write_layout

HOSTILE = "<img src=x onerror=document.title='run'>&amp;"
QUICK = Options(node="7nm", model="dummy-identity")


def pictures_in(page):
    return [Image.open(io.BytesIO(base64.b64decode(data))) for data in re.findall(r'base64,([^"]+)', page)]


def holds_colour(picture, colour):
    return (abs(np.asarray(picture.convert("RGB"), int) - list(bytes.fromhex(colour))).max(axis=2) < 24).sum() > 20


@pytest.fixture(scope="module")
def reported(address, tmp_path_factory):
    """A run over four tiles, whose file and cell have names that would be markup."""
    folder, library = tmp_path_factory.mktemp("report"), gdstk.Library()
    boxes = np.array(scattered_boxes(25, 1400)) / 1000
    library.new_cell(HOSTILE).add(*(gdstk.rectangle(box[:2], box[2:]) for box in boxes))
    library.write_gds(folder / "<b>old &lt.gds")
    flags = [
        "--node",
        "7nm",
        "--tile-size",
        100,
        "--set",
        "effort=fast",
        "--report",
        "report.html",
        "--server",
        address,
    ]
    run("optimize", "<b>old &lt.gds", "-o", "mask.gds", *flags, cwd=folder)
    return folder


def test_the_report_stands_alone_and_shows_everything(reported):
    page = (reported / "report.html").read_text()
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert all(
        words in page for words in ("PV band", "nm of a seam", "2 x 2 tiles", "torch (inference)", "mask SHA-256")
    )
    overview, _, tile_map, *hotspots = pictures_in(page)
    assert len(hotspots) >= 4
    assert holds_colour(tile_map, "2166ac")
    assert all(holds_colour(picture, "b9cfe8") for picture in (overview, *hotspots))
    assert page.index("PASSED: no defect at any corner") < page.index("<table")
    assert all(holds_colour(picture, "8e0ee0") for picture in (tile_map, *hotspots))
    assert any(holds_colour(picture, "fdae4b") for picture in hotspots)


def test_the_reports_command_makes_the_same_mask(reported, address):
    before = (reported / "mask.gds").read_bytes()
    command = html.unescape(re.search("<pre>halolith (.*)</pre>", (reported / "report.html").read_text())[1])
    (reported / "mask.gds").unlink()
    run(*shlex.split(command), "--server", address, cwd=reported)
    assert (reported / "mask.gds").read_bytes() == before


def test_chromium_draws_the_report_and_names_stay_text(reported, tmp_path):
    quiet = "headless disable-gpu disable-quic no-first-run disable-sync"
    quiet += " disable-background-networking disable-component-update"
    command = [tool("chromium"), *(f"--{flag}" for flag in quiet.split()), f"--user-data-dir={tmp_path}/profile"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", *(["--no-sandbox"] if os.geteuid() == 0 else [])]

    def chromium(*flags):
        page = (reported / "report.html").as_uri()
        return subprocess.run([*command, *flags, page], capture_output=True, text=True, timeout=120, check=True).stdout

    document = chromium("--dump-dom")
    assert "<h1>&lt;b&gt;old &amp;lt.gds, cell &lt;img src=x onerror=document.title='run'&gt;&amp;amp; →" in document
    assert not re.search(r"<b>|<img src|<script", document)
    chromium(f"--screenshot={tmp_path}/page.png", "--window-size=1200,2400")
    assert holds_colour(Image.open(tmp_path / "page.png"), "b9cfe8")


def test_the_report_of_a_large_layout_stays_small(client, tmp_path):
    boxes = [
        (x + 6000 * i, y + 6000 * j, x + 6000 * i + 400, y + 6000 * j + 75)
        for i in range(2)
        for j in range(2)
        for x in range(0, 4000, 500)
        for y in range(0, 4000, 160)
    ]
    layout = write_layout(tmp_path / "large.gds", boxes)
    client.report(tmp_path / "report.html", layout, layout, QUICK)
    assert (tmp_path / "report.html").stat().st_size < 500_000


def test_a_periodic_array_gets_a_report_too(client, tmp_path):
    target = np.pad(np.ones((10, 40)), 20)
    options = Options(node="7nm", model="rule-based-opc", pixel_nm=8, periodic_nm=1024)
    client.report(tmp_path / "report.html", target, client.optimize(target, options=options), options)
    assert holds_colour(pictures_in((tmp_path / "report.html").read_text())[0], "b9cfe8")


def test_klayout_reads_the_markers(address, tmp_path):
    target = write_layout(tmp_path / "target.gds", [(0, 0, 600, 120), (1000, 0, 1100, 100)])
    mask = write_layout(tmp_path / "mask.gds", [(0, 0, 600, 120), (0, 500, 300, 512)])
    run("evaluate", target, mask, "--node", "7nm", "--markers", tmp_path / "found.lyrdb", "--server", address)
    found = rdb.ReportDatabase()
    found.load(str(tmp_path / "found.lyrdb"))
    places = {
        found.category_by_id(item.category_id()).name(): next(item.each_value()).box().center()
        for item in found.each_item()
    }
    assert found.top_cell_name == "TOP"
    assert places.keys() == {"Missing shape", "Stray", "Edge placement error", "Mask width"}
    assert (places["Mask width"].x, places["Mask width"].y) == pytest.approx((0.15, 0.506))


def test_results_draw_themselves_in_a_notebook(client, sample, tmp_path):
    written, in_memory = halolith.optimize(sample, tmp_path / "mask.gds", QUICK), client.optimize(sample, None, QUICK)
    assert [
        len(pictures_in(one._repr_html_())) for one in (written, in_memory, client.evaluate(sample, written, QUICK))
    ] == [1, 1, 2]
    assert Image.open(io.BytesIO(client.simulate(sample, QUICK)._repr_png_())).width > 300
    (tmp_path / "mask.gds").unlink()
    assert "polygons" in written._repr_html_()
