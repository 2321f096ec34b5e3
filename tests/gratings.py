"""The printed widths of a grating, as a user would simulate them."""

import numpy as np
from scipy import interpolate

from halolith import Layout, Options
from halolith.v1.process_pb2 import ProcessCorner
from tests.support import write_layout


def widths_and_shift(client, node, row, folder, periodic):
    """For a row of `through_pitch_*.csv`: the widths in focus and to each side of it, and then the shift."""
    pitch_nm, space_nm, upright = float(row["pitch_nm"]), float(row["mask_space_nm"]), row["lines"] == "V"
    count = 0 if periodic else int(node.optical_radius_nm / pitch_nm) + 2
    half_nm = (count + 0.5) * pitch_nm
    spaces = [
        (middle - space_nm / 2, -half_nm, middle + space_nm / 2, half_nm)
        for middle in pitch_nm * np.arange(-count, count + 1)
    ]
    boxes = [(a, b, c, d) if upright else (b, a, d, c) for a, b, c, d in spaces]
    path, focus_nm = write_layout(folder / "grating.gds", boxes, unit_um=1e-6), node.corners[-1].defocus_nm
    layout = Layout(path, region_um=None if periodic else tuple(np.array([-1, -1, 1, 1]) * pitch_nm / 2000))
    options = (
        Options(node=node, periodic_nm=pitch_nm, pixel_nm=pitch_nm / 64)
        if periodic
        else Options(node=node, pixel_nm=node.pixel_size_nm / 2)
    )
    found = client.simulate(layout, options, [ProcessCorner(defocus_nm=way * focus_nm) for way in (0, -1, 1)])

    edges, first_nm = [], found.extent.left_nm if upright else found.extent.bottom_nm
    for image in found.images:
        profile = image.mean(axis=0 if upright else 1) - node.resist_threshold
        along_nm = first_nm + (np.arange(len(profile)) + 0.5) * found.frame.pixel_nm
        roots = interpolate.CubicSpline(along_nm, profile).roots(extrapolate=False)
        edges.append((roots[roots < 0].max(), roots[roots > 0].min()))
    widths = np.diff(edges)[:, 0]
    return np.append(widths if row["feature"] == "space" else pitch_nm - widths, np.mean(edges[0]))
