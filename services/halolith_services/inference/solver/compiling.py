"""`torch.compile` for the forward model, with eager mode to fall back on."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from halolith_services.backends.choice import as_tensor, like
from halolith_services.backends.interface import Array
from halolith_services.backends.lazy_torch import Tensor, torch
from halolith_services.optics.imaging import Imager
from halolith_services.runtime.cache import OnceCache

log = logging.getLogger(__name__)

Forward = Callable[[Any, Tensor], tuple[Array, Any]]


class _CompiledForward:
    """An imager's `forward`, compiled, which falls back to eager mode for good if that fails.

    The compiler does its work at the first call and may fail there, so the constructor makes that call.
    """

    def __init__(self, imager: Imager, mask: Tensor) -> None:
        self._eager: Forward = type(imager).forward
        self._forward: Forward = self._eager
        try:
            self._forward = torch.compile(self._eager, dynamic=False)
        except Exception as error:
            self._give_up(error)
        self(imager, mask)

    def __call__(self, imager: Imager, mask: Tensor) -> tuple[Array, Any]:
        if self._forward is not self._eager:
            try:
                return self._forward(imager, mask)
            except Exception as error:
                self._give_up(error)
        return self._eager(imager, mask)

    def _give_up(self, error: Exception) -> None:
        log.warning("torch.compile failed, so the forward model runs eagerly: %s", str(error).partition("\n")[0])
        self._forward = self._eager


compiled: OnceCache[_CompiledForward] = OnceCache("compiled", 64)


class TorchCompiled:
    """An imager in torch's own operations, whose `forward` is compiled once for each model, shape, device and dtype."""

    def __init__(self, imager: Imager) -> None:
        self._imager = imager.in_torch

    def forward(self, given: Array) -> tuple[Array, Any]:
        """The image, and the fields that `adjoint` needs."""
        imager, mask = self._imager, as_tensor(given)
        sizes = tuple(value.shape if isinstance(value, torch.Tensor) else value for value in vars(imager).values())
        key = (type(imager), sizes, mask.shape, mask.device, mask.dtype)
        image, fields = compiled.get(key, lambda: _CompiledForward(imager, mask))(imager, mask)
        return like(image, given), fields

    def adjoint(self, fields: Any, image_gradient: Array) -> Array:
        """The gradient with respect to the mask."""
        return like(self._imager.adjoint(fields, as_tensor(image_gradient)), image_gradient)
