"""Pictures from an electron microscope: real ones beside their designs, and calibrating on simulated ones."""

from __future__ import annotations

import time
import tomllib

from PIL import Image, ImageOps

from benchmarks.bench import Bench, Table, figure
from halolith import Client, InputError, Options
from halolith.formats.node_files import node_toml
from tests.micrographs import write_prints

_PIXEL_NM = 1.94
_TRUTHS = {"krf": (0.27, 22), "arf-dry": (0.28, 16), "arf-immersion": (0.25, 12)}
_MICROSCOPES = {
    "rims astride the edge": {},
    "dark shapes, rims inside": {"rim": "inside", "ground": 0.5, "step": -0.25, "rim_height": 0.4},
    "thin rims, twice the noise": {"rim": "thin", "noise": 0.1},
    "faint shapes, wide rims inside": {"rim": "wide band", "step": 0.05, "rim_height": 0.35},
}


def pictures(bench: Bench) -> Table:
    yield "picture", "given", "mean distance (nm)", "95% (nm)", "worst (nm)", "bias (nm)", "unmatched", "seconds"
    for folder in sorted(bench.data.glob("sem/*")):
        whole = Image.open(folder / "sem.png")
        changed = ImageOps.invert(whole.rotate(2, Image.Resampling.BICUBIC).crop((200, 150, 1400, 1100)))
        for name, picture, scale in (("as it is", whole, 1), ("changed", changed, 1.03)):
            picture.save(path := bench.scratch / "sem.png")
            flags = ("--design", folder / "design.gds", "--pixel-nm", _PIXEL_NM * scale, "-o", bench.mask, "--json")
            off = (run := bench.python("-m", "halolith", "contours", path, *flags)).fields["distances"]
            figures = (f"{off[key]:.1f}" for key in ("mean_abs_nm", "p95_abs_nm", "max_abs_nm", "mean_nm"))
            yield folder.name, name, *figures, f"{off['unmatched_share']:.1%}", figure(run.seconds)


def micrographs(bench: Bench) -> Table:
    yield "node", "microscope", "threshold: true / fitted", "blur (nm): true / fitted", "held out (nm)", "seconds"
    with Client() as client:
        for name, (threshold, blur_nm) in _TRUTHS.items():
            true = tomllib.loads(node_toml(client.node(Options(node=name)))) | {"resist_threshold": threshold}
            true["resist"]["blur_nm"] = blur_nm
            for seed, (kind, microscope) in enumerate(_MICROSCOPES.items(), start=1):
                pixel_nm = write_prints(folder := bench.scratch / f"{name} {seed}", true, seed, **microscope)
                started = time.perf_counter()
                try:
                    found = client.calibrate(Options(node=name, pixel_nm=pixel_nm), prints=folder, nominal_dose=20)
                except InputError:
                    yield f"`{name}`", kind, "a picture is refused", "", "", ""
                    continue
                yield (
                    f"`{name}`",
                    kind,
                    f"{threshold} / {found.node.resist_threshold:.4f}",
                    f"{blur_nm} / {found.node.resist.blur_nm:.1f}",
                    figure(found.response.held_out.mean_abs_nm),
                    figure(time.perf_counter() - started),
                )
