"""The loss that a fab would write: edges in place, a wide process window, and the drawn topology at every corner."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from halolith_services.inference.solver.filters import blur
from halolith_services.inference.solver.recipe import EdgeTerms, Recipe, value_at
from halolith_services.inference.solver.sampling import Sampler
from halolith_services.sites import Sites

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
        target: Tensor,
        sites: Sequence[Sites],
        pixel_nm: float,
        resolution_nm: float,
    ) -> None:
        """Prepare the loss for `target` `[window, y, x]`, which is on the images' grid, with pixels of `pixel_nm`."""
        self._terms, self._threshold, self._nominal = terms, recipe.threshold, recipe.foci_nm.index(0)
        window = np.concatenate([np.full(len(one.place), index) for index, one in enumerate(sites)])
        place, normal = np.concatenate([one.place for one in sites]), np.concatenate([one.normal for one in sites])
        across = place + np.array([[-1], [0], [1]]) * normal * TOLERANCE * resolution_nm
        shape = (target.shape[-2], target.shape[-1])
        self._sampler = Sampler(np.tile(window, 3), across.ravel() / pixel_nm, shape, target)
        self._length = torch.from_numpy(np.concatenate([one.length_nm for one in sites]) / resolution_nm).to(target)
        self._pixel_area = (pixel_nm / resolution_nm) ** 2

        corners = [[one for one in recipe.corners if one.defocus_nm == focus] for focus in recipe.foci_nm]
        least, most, weight = (
            torch.tensor(values).to(target)
            for values in (
                [min(one.dose for one in group) for group in corners],
                [max(one.dose for one in group) for group in corners],
                [sum(one.weight for one in group if one in recipe.band_corners) for group in corners],
            )
        )
        self._focus_share = (weight / weight.sum() if recipe.band_corners else weight + 1)[:, None]
        self._side_doses = torch.stack([least, -most], 1)[:, :, None]

        soft = blur(target, round(2 * (EDGE_ZONE * resolution_nm / pixel_nm) ** 2)).unsqueeze(-3)
        inside, outside = ((side - 0.75).mul_(1 / 0.2).clamp_(0, 1) for side in (soft, 1 - soft))
        # Towards an edge, the bounds cross the threshold and fall away.
        self._floor = (inside * (1 + INSIDE_MARGIN) - 1e-6) / least[:, None, None] * recipe.threshold
        self._ceiling = (1 - OUTSIDE_MARGIN) / (outside + 1e-6) / most[:, None, None] * recipe.threshold

    def value(self, aerial: Tensor, progress: float) -> Tensor:
        """The loss of the images `aerial`, as a scalar, with the weights at `progress` (0 to 1)."""
        terms, samples = self._terms, self._samples(aerial)
        error, _ = self._edge_error(samples)
        place = functional.smooth_l1_loss(error, 0 * error, reduction="none", beta=value_at(terms.knee, progress))
        shortfall = self._shortfall(samples)  # past 1, the cube goes on as a straight line
        window = (shortfall.clamp(0, 1) ** 3 / 3 + (shortfall - 1).relu()).sum(1) * WINDOW_MARGIN * self._focus_share
        along_edges = value_at(terms.place, progress) * place + value_at(terms.window, progress) * window.sum(0)
        topology = (self._excess(aerial) / self._threshold).square().sum() * self._pixel_area
        return (along_edges * self._length).sum() + value_at(terms.topology, progress) * topology

    def gradient(self, aerial: Tensor, progress: float) -> Tensor:
        """The gradient of `value` with respect to `aerial`, in the same shape."""
        terms, samples = self._terms, self._samples(aerial)
        by_sample = torch.empty_like(samples)
        pull = self._shortfall(samples).clamp_(0, 1).square_() * self._side_doses
        by_sample[:, ::2], by_sample[:, 1] = pull * self._focus_share[:, None] * -value_at(terms.window, progress), 0

        error, (rise, softened) = self._edge_error(samples)
        pull = (error / value_at(terms.knee, progress)).clamp_(-1, 1) * value_at(terms.place, progress)
        by_rise = -pull * error * rise / softened**2
        by_sample[self._nominal] += torch.stack([by_rise, pull * 2 * TOLERANCE / softened, -by_rise])

        weight = 2 * value_at(terms.topology, progress) * self._pixel_area / self._threshold**2
        by_sample *= self._length / self._threshold
        return self._sampler.spread(by_sample.flatten(1), onto=self._excess(aerial).mul_(weight))

    def _samples(self, aerial: Tensor) -> Tensor:
        """The image at each site divided by the threshold, as `[focus, (inside, on the edge, outside), site]`."""
        return self._sampler.sample(aerial).unflatten(1, (3, len(self._length))) / self._threshold

    def _edge_error(self, samples: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The nominal edge placement error at each site, in λ/NA and positive outwards.

        With it comes the image's rise across the edge, both as it is and kept away from zero.
        """
        inside, on_edge, outside = samples[self._nominal]
        rise = (inside - outside).relu_()
        softened = (rise.square() + LEAST_RISE**2).sqrt_()
        return (on_edge - 1) * 2 * TOLERANCE / softened, (rise, softened)

    def _shortfall(self, samples: Tensor) -> Tensor:
        """The share of `WINDOW_MARGIN` that each site lacks, as `[focus, (inside, outside), site]`.

        It is 0 with all of the margin, and 1 with none.
        """
        return 1 - (samples[:, ::2] * self._side_doses - self._side_doses.sign()) / WINDOW_MARGIN

    def _excess(self, aerial: Tensor) -> Tensor:
        return aerial - aerial.clamp(self._floor, self._ceiling)
