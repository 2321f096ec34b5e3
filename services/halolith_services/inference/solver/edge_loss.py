"""The loss that a fab would write: edges in place, a wide process window, and the drawn topology at every corner."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from halolith_services.compiled.losses import EdgeWeights, Taps, edge_gradient
from halolith_services.geometry.sites import Sites
from halolith_services.inference.solver.filters import blur
from halolith_services.inference.solver.recipe import EdgeTerms, Recipe, value_at
from halolith_services.inference.solver.sampling import Sampler, spline_points
from halolith_services.optics.paths import (
    Array,
    is_compiled,
    like,
    namespace,
    stacked,
    torch,
    windows,
)

TOLERANCE = 0.05
"""How far an edge may move within the process window, in λ/NA: a tenth of the narrowest line that prints well."""
LEAST_RISE = 0.12
"""A floor under the image's rise across an edge, which keeps the error finite where the image has no slope.

A fair edge rises by 0.4 of the threshold across twice the tolerance.
"""
WINDOW_MARGIN = 0.24
"""The dose latitude asked of each site, as a share of the dose either way.

A site that keeps its tolerance over this much asks for no more.
"""
INSIDE_MARGIN = 0.25
OUTSIDE_MARGIN = 0.2
"""How far the image must stay from the threshold, well inside and outside the shapes, as a share of it."""
EDGE_ZONE = 0.09
"""σ of the blur that tells those places from the edges and vertices of the shapes, in λ/NA."""

_BAND_PX = 16


class EdgeLoss:
    """The loss on edge placement, process window and topology, for images given as splines `[window, focus, y, x]`.

    With u = image / threshold − 1, and lengths in λ/NA, it sums:

    place     huber(nominal edge error), along the edges. The error is u on the edge over its slope there.
    window    the cube of what u lacks of its margin, a tolerance to each side of the edges, at each focus and worst
              dose. The cube makes the weakest sites, which bound the common window, count most.
    topology  the square of what u lacks of its margin, over the area away from edges, at each focus and worst dose.
    """

    def __init__(
        self,
        recipe: Recipe,
        terms: EdgeTerms,
        target: Array,
        sites: Sequence[Sites],
        pixel_nm: float,
        resolution_nm: float,
    ) -> None:
        """Prepare the loss for `target` `[window, y, x]`, which is on the images' grid, with pixels of `pixel_nm`."""
        self._terms, self._threshold, self._nominal = terms, recipe.threshold, recipe.foci_nm.index(0)
        self._sites, self._target, self._resolution_nm, self._pixel_nm = sites, target, resolution_nm, pixel_nm
        self._length = like(np.concatenate([one.length_nm for one in sites]) / resolution_nm, target)
        self._pixel_area = (pixel_nm / resolution_nm) ** 2

        corners = [[one for one in recipe.corners if one.defocus_nm == focus] for focus in recipe.foci_nm]
        least, most, weight = (
            np.array(values, float)
            for values in (
                [min(one.dose for one in group) for group in corners],
                [max(one.dose for one in group) for group in corners],
                [sum(one.weight for one in group if one in recipe.band_corners) for group in corners],
            )
        )
        self._foci = like(
            np.column_stack([least, most, weight / weight.sum() if recipe.band_corners else weight + 1]), target
        )
        self._focus_share, self._side_doses = (
            self._foci[:, 2:],
            like(np.column_stack([least, -most])[:, :, None], target),
        )

        soft = blur(target, round(2 * (EDGE_ZONE * resolution_nm / pixel_nm) ** 2))
        inside, outside = (((side - 0.75) * (1 / 0.2)).clip(0, 1) for side in (soft, 1 - soft))
        # Towards an edge, the bounds cross the threshold and fall away.
        bounds = [inside * (1 + INSIDE_MARGIN) - 1e-6, (1 - OUTSIDE_MARGIN) / (outside + 1e-6)]
        self._bounds = namespace(target).stack(bounds, -3) * recipe.threshold

    def value(self, aerial: Array, progress: float) -> Array:
        """The loss of the images `aerial`, as a scalar, with the weights at `progress` (0 to 1)."""
        terms, samples = self._terms, self._samples(aerial)
        error, _ = self._edge_error(samples)
        place = torch.nn.functional.smooth_l1_loss(
            error, 0 * error, reduction="none", beta=value_at(terms.knee, progress)
        )
        shortfall = self._shortfall(samples)  # past 1, the cube goes on as a straight line
        window = (shortfall.clamp(0, 1) ** 3 / 3 + (shortfall - 1).relu()).sum(1) * WINDOW_MARGIN * self._focus_share
        along_edges = value_at(terms.place, progress) * place + value_at(terms.window, progress) * window.sum(0)
        topology = (self._excess(aerial) / self._threshold).square().sum() * self._pixel_area
        return (along_edges * self._length).sum() + value_at(terms.topology, progress) * topology

    def gradient(self, aerial: Array, progress: float, residual: Array | None = None, scale: float = 1.0) -> Array:
        """The gradient of `value` by `aerial`, times `scale`. A `residual` is first added to `aerial` in place."""
        residual = like(np.zeros(()), aerial) if residual is None else residual
        if is_compiled(aerial):
            return self._compiled_gradient(
                aerial, progress, residual if residual.ndim else np.zeros_like(aerial), scale
            )
        terms, samples = self._terms, self._samples(aerial.add_(residual))
        by_sample = torch.empty_like(samples)
        pull = self._shortfall(samples).clamp_(0, 1).square_() * self._side_doses
        by_sample[:, ::2], by_sample[:, 1] = pull * self._focus_share[:, None] * -value_at(terms.window, progress), 0

        error, (rise, softened) = self._edge_error(samples)
        pull = (error / value_at(terms.knee, progress)).clamp_(-1, 1) * value_at(terms.place, progress)
        by_rise = -pull * error * rise / softened**2
        by_sample[self._nominal] += torch.stack([by_rise, pull * 2 * TOLERANCE / softened, -by_rise])

        weight = 2 * value_at(terms.topology, progress) * self._pixel_area / self._threshold**2
        by_sample *= self._length / self._threshold
        return self._sampler.spread(by_sample.flatten(1), onto=self._excess(aerial).mul_(weight)).mul_(scale)

    def _compiled_gradient(self, aerial: Array, progress: float, residual: Array, scale: float) -> Array:
        place, window, topology, knee = (value_at(one, progress) for one in vars(self._terms).values())
        topology *= 2 * self._pixel_area / self._threshold**2
        numbers = (knee, self._threshold, TOLERANCE, LEAST_RISE, WINDOW_MARGIN, self._nominal)
        weights, foci = EdgeWeights(place * scale, window * scale, topology * scale, *numbers), self._foci
        parts = zip(windows(aerial, 3), windows(residual, 3), windows(self._bounds, 3), self._points, strict=True)
        found = [edge_gradient(own, rest, bounds, *sites, foci, weights) for own, rest, bounds, sites in parts]
        return stacked(found, aerial.shape[:-3])

    def _across_px(self, sites: Sites) -> NDArray[np.complex128]:
        """The points at which sites look, as `[(inside, on the edge, outside), site]`."""
        return (
            sites.place + np.array([[-1], [0], [1]]) * sites.normal * TOLERANCE * self._resolution_nm
        ) / self._pixel_nm

    @cached_property
    def _points(self) -> list[tuple[Taps, Array]]:
        """Sites go in bands of rows that fit the cache. Neighbours are kept apart, or each would wait for the last."""
        found, shape = [], (self._target.shape[-2], self._target.shape[-1])
        for sites in self._sites:
            bands = (sites.place.imag / (_BAND_PX * self._pixel_nm)).astype(np.int16)
            sites = sites[np.argsort(8 * bands + np.arange(len(sites), dtype=np.int16) % 8, kind="stable")]
            found.append(
                (
                    spline_points(self._across_px(sites)[[0, 2, 1]].ravel(), shape),
                    (sites.length_nm / self._resolution_nm).astype(np.float32),
                )
            )
        return found

    @cached_property
    def _sampler(self) -> Sampler:
        window = np.concatenate([np.full(len(one), index) for index, one in enumerate(self._sites)])
        across, shape = np.hstack([self._across_px(one) for one in self._sites]), self._target.shape[-2:]
        return Sampler(np.tile(window, 3), across.ravel(), (shape[0], shape[1]), self._target)

    def _samples(self, aerial: Array) -> Array:
        """The image at each site divided by the threshold, as `[focus, (inside, on the edge, outside), site]`."""
        return self._sampler.sample(aerial).unflatten(1, (3, len(self._length))) / self._threshold

    def _edge_error(self, samples: Array) -> tuple[Array, tuple[Array, Array]]:
        """The nominal edge placement error at each site, in λ/NA and positive outwards.

        With it comes the image's rise across the edge, both as it is and kept away from zero.
        """
        inside, on_edge, outside = samples[self._nominal]
        rise = (inside - outside).relu_()
        softened = (rise.square() + LEAST_RISE**2).sqrt_()
        return (on_edge - 1) * 2 * TOLERANCE / softened, (rise, softened)

    def _shortfall(self, samples: Array) -> Array:
        """The share of `WINDOW_MARGIN` that each site lacks, as `[focus, (inside, outside), site]`.

        It is 0 with all of the margin, and 1 with none.
        """
        return 1 - (samples[:, ::2] * self._side_doses - self._side_doses.sign()) / WINDOW_MARGIN

    def _excess(self, aerial: Array) -> Array:
        floor, ceiling = (self._bounds[..., [side], :, :] / self._foci[:, side, None, None] for side in (0, 1))
        return aerial - aerial.clamp(floor, ceiling)
