"""The rules as users give them, and in the pixels of one node."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from halolith_services.inference.model import ModelSettings
from halolith_services.process.node import ARF_RESOLUTION_NM, ProcessNodeConfig

Bias = Annotated[float, Field(ge=-40, le=40)]
Length = Annotated[float, Field(gt=0, le=400)]


class RuleSettings(ModelSettings):
    """The settings of `rule-based-opc`. Lengths are for ArF immersion, and other nodes scale them with λ/NA."""

    isolated_bias_nm: Bias = 4
    """Edge bias with nothing drawn nearby."""
    dense_bias_nm: Bias = -8
    """Edge bias where half of the neighbourhood is drawn. Between the two, it follows the density."""
    density_radius_nm: Length = 88
    """Half the side of that neighbourhood."""
    hammerhead_bias_nm: Bias = 4
    """Extra bias round a line end."""
    hammerhead_nm: Length = 32
    """How far a hammerhead reaches from the end."""
    line_end_nm: Length = 80
    """The widest line that gets one."""
    serif_bias_nm: Bias = 8
    """Extra bias at an outer corner, and its opposite at an inner one."""
    serif_nm: Length = 24
    """How far a serif reaches from its corner."""
    max_bias_nm: Annotated[float, Field(gt=0, le=40)] = 16
    """The farthest that any edge moves."""
    bias_step_nm: Annotated[float, Field(ge=1, le=40)] = 2
    """Density bias comes in steps of this size."""
    jog_nm: Annotated[float, Field(ge=0, le=100)] = 16
    """Steps of bias as short as this are levelled out."""


@dataclass(frozen=True)
class RulesPx:
    """The settings on one node, in pixels."""

    isolated_bias: float
    dense_bias: float
    head_bias: float
    serif_bias: float
    max_bias: float
    bias_step: float
    min_width: float
    min_space: float
    density_radius: int
    head: int
    half_line_end: int
    serif: int
    jog: int

    @classmethod
    def of(cls, settings: RuleSettings, node: ProcessNodeConfig, pixel_nm: float) -> RulesPx:
        """The settings scaled to the node's λ/NA, with the node's least width and space, in pixels of `pixel_nm`."""
        scale = node.resolution_nm / ARF_RESOLUTION_NM / pixel_nm

        def whole(length_nm: float) -> int:
            return max(round(length_nm * scale), 1)

        return cls(
            isolated_bias=settings.isolated_bias_nm * scale,
            dense_bias=settings.dense_bias_nm * scale,
            head_bias=settings.hammerhead_bias_nm * scale,
            serif_bias=settings.serif_bias_nm * scale,
            max_bias=settings.max_bias_nm * scale,
            bias_step=settings.bias_step_nm * scale,
            min_width=node.mask_rules.min_width_nm / pixel_nm,
            min_space=node.mask_rules.min_space_nm / pixel_nm,
            density_radius=whole(settings.density_radius_nm),
            head=whole(settings.hammerhead_nm),
            half_line_end=whole(settings.line_end_nm / 2),
            serif=whole(settings.serif_nm),
            jog=round(settings.jog_nm * scale),
        )

    @property
    def moves(self) -> int:
        """The number of passes that the largest bias takes, since an edge moves by at most a pixel in each."""
        return math.ceil(self.max_bias - 1e-6)

    def gap_sides(self, minimum: float) -> list[int]:
        """The gap widths that are told apart, in pixels: from just over `minimum` to where the full bias fits."""
        return sorted({math.ceil(minimum + 2 * self.max_bias * share) for share in (0.25, 0.5, 0.75, 1)})

    @property
    def reach(self) -> int:
        """The receptive field of the rules: the distance, in pixels, to the farthest pixel that can change a result."""
        gaps = self.gap_sides(max(self.min_width, self.min_space))[-1]
        corners = max(2 + max(self.serif, self.head), 1 + 2 * self.half_line_end + self.moves)
        return max(self.density_radius + 2 * self.jog, corners, gaps) + self.moves - 1
