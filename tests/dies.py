"""Small dies, in steps of 0.1 nm, and the Abbe judge on a window of one."""

import tomllib

import klayout.db as db
import numpy as np

from benchmarks.judges import abbe
from halolith.formats.node_files import node_toml
from halolith_services.process.messages import node_message


def guide(radius_nm, width_nm, straight_nm, facets=100):
    """A line that comes along x, turns a quarter about the origin, and goes on along y."""
    turn = np.exp(1j * np.linspace(-np.pi / 2, 0, facets + 1))
    outer, inner = (
        np.concatenate([[-straight_nm - 1j * nm], turn * nm, [nm + 1j * straight_nm]])
        for nm in (radius_nm + width_nm / 2, radius_nm - width_nm / 2)
    )
    points = np.append(outer, inner[::-1]).round() * 10
    return db.Region(db.Polygon([db.Point(int(at.real), int(at.imag)) for at in points]))


def by_abbe(node, drawn, mask, at_nm, half_resolutions=4):
    """The EPE `[corner, site]` at the sites round a place, and the strays there at any corner."""
    size_nm, table = node.resolution_nm, tomllib.loads(node_toml(node_message(node)))
    period_nm, centre = 2 * (half_resolutions + 14) * size_nm, db.DPoint(at_nm.real, at_nm.imag)
    seen = db.Region(db.DBox(period_nm - 8 * size_nm).moved(centre.to_v()).to_itype(0.1))
    scanner = abbe.Scanner(table, (mask & seen).merged(), (period_nm, period_nm))
    sites = abbe.edge_sites((drawn & seen).merged(), 40 * size_nm / abbe.ARF_NM)
    sites = sites[(abs(sites[:, :2] - [centre.x, centre.y]) < half_resolutions * size_nm).all(axis=1)]
    corners = [(one.dose, one.defocus_nm) for one in node.process_window]
    images = {focus: scanner.image(focus) for _, focus in corners}

    size, corner = 16 * 2 * (half_resolutions + 14), centre - db.DVector(period_nm, period_nm) / 2
    shifted = (drawn & seen).moved(-corner.to_v().to_itype(0.1)).transformed(db.ICplxTrans(size / period_nm))
    inner, bits = (slice(16 * 14, -16 * 14),) * 2, abbe.raster(shifted, 0, 0, size, size)
    prints = (scanner.printed(images[focus], (corner.x, corner.y), size, dose) for dose, focus in corners)
    strays = max(abbe.strays(bits[inner], one[inner], 16 * abbe.STRAY) for one in prints)
    return np.array([scanner.errors(images[focus], sites, dose) for dose, focus in corners]), strays
