"""The optics in the caller's own process, for building other methods on."""

from __future__ import annotations

import math
import sys
from numbers import Integral, Real
from typing import Any

import numpy as np

from halolith.calls.embedded import periodic_optics
from halolith.contract.wire import Raster
from halolith.errors import require
from halolith.files import StrPath
from halolith.options import Options
from halolith.v1 import process_pb2


class Simulator:
    """Images periodic masks `[..., y, x]`, given as NumPy arrays or torch tensors, and gives the same kind back.

    A mask is 1 where a shape is drawn and 0 elsewhere. With tensors, results are on the mask's device, and are
    differentiable in the mask, the dose and the source. The first call for a shape and a focus builds its kernels.
    """

    def __init__(self, node: StrPath | process_pb2.ProcessNode | Options | None = None, pixel_nm: float | None = 8):
        """`node` is a name, a file or a message. `Options` can also give a tone, a mask stack, kernels or the pixel.

        With `pixel_nm=None`, the pixel is the node's own.
        """
        options = node if isinstance(node, Options) else Options(node=node)
        require(pixel_nm is None or isinstance(pixel_nm, Real), "pixel_nm", f"pixel_nm is a number, not {pixel_nm!r}")
        self._optics = periodic_optics(options.node_choice(), options.pixel_nm or pixel_nm)
        self.node: process_pb2.ProcessNode = self._optics.message
        """With every default filled in. Its `corners` are where a mask must work."""
        self.pixel_nm: float = self._optics.pixel_nm

    def source(self, size: int = 31) -> Raster:
        """The node's source as the intensity in each cell of −1 ≤ σ ≤ 1, in the form that `aerial` takes."""
        require(isinstance(size, Integral) and 0 < size <= 256, "size", "a source is from 1 to 256 cells across")
        cells: Raster = self._optics.source(int(size))
        return cells

    def aerial(self, masks: Any, dose: Any = 1, defocus_nm: float = 0, source: Any = None) -> Any:
        """The intensity in the resist, where a clear field at dose 1 is 1.

        `dose` is a number, or an array that broadcasts with the masks' leading axes.
        A square `source` takes the place of the node's. It is summed point by point, which is slower and needs torch.
        """
        require(isinstance(defocus_nm, Real) and math.isfinite(defocus_nm), "defocus_nm", "defocus_nm is one number")
        masks = _as_floats(masks, "masks", whole_up_to=1)
        require(masks.ndim >= 2 and all(masks.shape), "masks", f"masks are shaped [..., y, x], not {list(masks.shape)}")
        if source is None:
            images = self._optics.image(masks, float(defocus_nm))
        else:
            images = self._under(_as_floats(source, "source"), masks, float(defocus_nm))
        return _dosed(images, dose)

    def resist(
        self, masks: Any, dose: Any = 1, defocus_nm: float = 0, source: Any = None, steepness: float = 50
    ) -> Any:
        """What prints, as a sigmoid of `steepness` times the image's margin over the threshold.

        It is over 0.5 wherever a shape prints, in either tone, and before any etch bias.
        """
        require(
            isinstance(steepness, Real) and 0 < steepness < math.inf,
            "steepness",
            "the steepness must be a positive number",
        )
        sign = -1 if self.node.mask.drawn == process_pb2.DRAWN_ABSORBER else 1
        margin = (self.aerial(masks, dose, defocus_nm, source) - self.node.resist_threshold) * (sign * steepness)
        return margin.sigmoid() if _is_tensor(margin) else (1 + np.tanh(margin / 2)) / 2

    def _under(self, source: Any, masks: Any, defocus_nm: float) -> Any:
        shape = list(source.shape)
        require(len(shape) == 2 and shape[0] == shape[1] > 0, "source", f"a source is a square array, not {shape}")
        return self._optics.image_under(source, masks, defocus_nm)


def _dosed(images: Any, dose: Any) -> Any:
    if isinstance(dose, Real):
        require(0 < float(dose) < math.inf, "dose", f"the dose must be a positive number, not {dose}")
        return images if dose == 1 else images * float(dose)
    doses, leading = _as_floats(dose, "dose"), images.shape[:-2]
    require(_is_tensor(images) or not _is_tensor(doses), "dose", "a dose that is a tensor needs masks that are one")
    require(
        all(one == other or 1 in (one, other) for one, other in zip(doses.shape[::-1], leading[::-1], strict=False)),
        "dose",
        f"doses shaped {list(doses.shape)} do not go with masks shaped {list(images.shape)}: give one for each mask",
    )
    require(bool((doses > 0).all()), "dose", "every dose must be positive")
    if _is_tensor(images):
        doses = doses.to(images.device) if _is_tensor(doses) else images.new_tensor(doses)
    return images * doses[..., None, None]


def _is_tensor(values: object) -> bool:
    """Only a caller that has loaded torch can have one."""
    return (torch := sys.modules.get("torch")) is not None and isinstance(values, torch.Tensor)


def _as_floats(values: Any, name: str, whole_up_to: float = math.inf) -> Any:
    """A tensor of doubles stays one, as a check of gradients needs. All else is computed in single precision.

    Whole numbers beyond `whole_up_to` are refused, since they are most likely a picture's grey levels.
    """
    is_tensor = _is_tensor(values)
    values = values if is_tensor else np.asarray(values)
    kind = (
        ("c" if values.is_complex() else "f" if values.is_floating_point() else "i") if is_tensor else values.dtype.kind
    )
    require(kind in "biuf", name, f"{name} must be an array or a tensor of real numbers")
    require(
        kind == "f" or not (values > whole_up_to).any(),
        name,
        f"{name} must lie from 0 to {whole_up_to}: divide grey levels by their white",
    )
    if is_tensor:
        return values if kind == "f" and values.element_size() >= 4 else values.float()
    return np.require(values, np.float32, ["C", "W"])
