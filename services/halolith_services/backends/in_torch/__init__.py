"""The back end for a GPU: tensors, a whole batch of windows at a time. See `Backend`."""

from halolith_services.backends.in_torch.fields import *  # noqa: F403
from halolith_services.backends.in_torch.fields import SampledStraightener
from halolith_services.backends.in_torch.losses import area_gradient as area_gradient
from halolith_services.backends.in_torch.losses import edge_gradient as edge_gradient
from halolith_services.backends.in_torch.settling import DenseRounds
from halolith_services.backends.in_torch.shapes import SummedShapes

straightener, rounds, moving_shapes = SampledStraightener, DenseRounds, SummedShapes
