"""Measuring the receptive field of a torch module, so that a model's author need not guess it."""

from __future__ import annotations

import copy

import torch
from torch import nn


def measure_receptive_field(
    module: nn.Module, size_px: int = 256, leading: tuple[int, ...] = (1, 1), phases: int = 8, trials: int = 4
) -> int:
    """The radius of the module's receptive field, in pixels.

    That is the distance, along either axis, to the farthest input pixel on which one output pixel's gradient is not
    zero.

    The module takes `[*leading, size_px, size_px]`, and gives an image of the same size. Pooling makes the reach
    depend on position, so `phases` neighbouring pixels are probed; ReLU and max-pooling hide paths, so each is probed
    on `trials` random inputs. The module itself is left untouched.
    """
    probed = copy.deepcopy(module).cpu().double().eval()
    generator, reach = torch.Generator().manual_seed(0), 0
    for _ in range(trials):
        image = torch.rand(*leading, size_px, size_px, dtype=torch.float64, generator=generator, requires_grad=True)
        output = probed(image)
        for at in range(size_px // 2, size_px // 2 + phases):
            (gradient,) = torch.autograd.grad(output[..., at, at].sum(), image, retain_graph=True)
            felt = gradient.nonzero()[:, -2:]
            if len(felt) and (felt.min() == 0 or felt.max() == size_px - 1):
                raise ValueError(
                    f"the field reaches the edge of {size_px} px: raise size_px, unless the module is global"
                )
            reach = max(reach, int((felt - at).abs().max()) if len(felt) else 0)
    return reach
