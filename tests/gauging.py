"""Widths as the independent Abbe sum prints them."""

import numpy as np


def abbe_widths_nm(abbe, node, mask, gauges, period_nm, source_steps=31):
    """The whole mask is one period. NaN where a cut line does not cross two edges."""
    scanner, widths = abbe.Scanner(node, mask, tuple(np.broadcast_to(period_nm, 2))), []
    scanner.points = abbe.source_points(scanner.node["source"], source_steps)
    images = {focus: scanner.image(focus) for focus in {gauge.defocus_nm for gauge in gauges}}
    for gauge in gauges:
        start, end = complex(gauge.x1_nm, gauge.y1_nm), complex(gauge.x2_nm, gauge.y2_nm)
        points = np.linspace(start, end, 201)
        image = scanner.at(images[gauge.defocus_nm], points.real, points.imag)
        margin = (gauge.dose or 1) * image - scanner.threshold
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
