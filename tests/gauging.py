"""Widths as the independent Abbe sum prints them."""

import klayout.db as db
import numpy as np


def abbe_widths_nm(abbe, node, mask, gauges, period_nm):
    """Each pattern is imaged in its own periodic window. NaN where a cut line does not cross two edges."""
    scanners, images, widths = {}, {}, []
    for gauge in gauges:
        start, end = complex(gauge.x1_nm, gauge.y1_nm), complex(gauge.x2_nm, gauge.y2_nm)
        middle, key = (start + end) / 2, (start, end, gauge.defocus_nm)
        if middle not in scanners:
            window = db.DBox(period_nm).moved(middle.real, middle.imag).to_itype(0.1)
            scanners[middle] = abbe.Scanner(node, mask & db.Region(window), (period_nm, period_nm))
        scanner, points = scanners[middle], np.linspace(start, end, 201)
        if key not in images:
            images[key] = scanner.at(scanner.image(gauge.defocus_nm), points.real, points.imag)
        margin = (gauge.dose or 1) * images[key] - scanner.threshold
        at = np.flatnonzero(np.diff(margin > 0))
        at = at + margin[at] / (margin[at] - margin[at + 1])
        below, above = at[at < 100], at[at >= 100]
        widths.append((above[0] - below[-1]) * abs(end - start) / 200 if len(below) and len(above) else np.nan)
    return np.array(widths)


def with_noise(widths_nm, seed, noise_nm=1.0, outlier_share=0.05):
    """The widths as measured, and which of them are outliers."""
    random = np.random.default_rng(seed)
    outliers = random.permutation(len(widths_nm)) < outlier_share * len(widths_nm)
    wild_nm = random.uniform(8, 25, len(widths_nm)) * random.choice([-1, 1], len(widths_nm))
    return widths_nm + random.normal(0, noise_nm, len(widths_nm)) + outliers * wild_nm, outliers
