"""The edge loss's value, plainly, as its docstring has it. The solver has only its gradient."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from halolith_services.inference.solver import edge_loss as constants
from halolith_services.inference.solver.recipe import value_at


def edge_loss(recipe, terms, targets, sites, pixel_nm, resolution_nm, splines):
    """At the start of a recipe stage, for splines `[window, focus, y, x]`."""
    place, window, topology, knee = (
        value_at(one, 0) for one in (terms.place, terms.window, terms.topology, terms.knee)
    )
    urgency = replace(terms.urgency, most=terms.urgency.most * constants._FIRST_URGENCY)
    tolerance, margin, total = constants.TOLERANCE, constants.WINDOW_MARGIN, 0.0
    for target, own, images in zip(np.asarray(targets, float), sites, np.asarray(splines, float), strict=True):
        for _ in range(round(2 * (constants.EDGE_ZONE * resolution_nm / pixel_nm) ** 2)):
            target = ndimage.correlate(target, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="wrap")
        floor = ((target - 0.75) / 0.2).clip(0, 1) * (1 + constants.INSIDE_MARGIN) - 1e-6
        ceiling = (1 - constants.OUTSIDE_MARGIN) / (((0.25 - target) / 0.2).clip(0, 1) + 1e-6)
        at = (own.place + np.array([[-1], [0], [1]]) * own.normal * tolerance * resolution_nm) / pixel_nm - (0.5 + 0.5j)
        length = own.length_nm / resolution_nm

        for focus, image in zip(recipe.foci_nm, images / recipe.threshold, strict=True):
            doses = [one.dose for one in recipe.corners if one.defocus_nm == focus]
            inside, on_edge, outside = ndimage.map_coordinates(
                image, [at.imag, at.real], mode="grid-wrap", prefilter=False
            )
            if not focus:
                error = abs(on_edge - 1) * 2 * tolerance / np.hypot((inside - outside).clip(0), constants.LEAST_RISE)
                total += place * np.where(error < knee, error**2 / 2 / knee, error - knee / 2) @ length

            weights = [one.weight * (one.defocus_nm == focus) for one in recipe.band_corners]
            share = sum(weights) / sum(one.weight for one in recipe.band_corners)
            lack = 1 - np.array([inside * min(doses) - 1, 1 - outside * max(doses)]) / margin
            total += window * share * margin * _window_term(lack, urgency).sum(0) @ length

            excess = image - image.clip(floor / min(doses), ceiling / max(doses))
            total += topology * (excess**2).sum() * (pixel_nm / resolution_nm) ** 2
    return total


def _window_term(lack, urgency):
    """The integral of the pull, which is the square of the lack, stiffened, and grows no more beyond a lack of 1."""
    start, end, square = urgency.start, min(urgency.start + urgency.span, 1), Polynomial([0, 0, 1])
    stiffening = urgency.most * (Polynomial([-start, 1]) / urgency.span) ** 2
    pieces = [(0, 1, square), (start, end, square * stiffening), (end, 1, square * stiffening(end))]
    within = sum(pull.integ(lbnd=low)(lack.clip(low, high)) for low, high, pull in pieces)
    return within + (lack - 1).clip(0) * (1 + stiffening(end))
