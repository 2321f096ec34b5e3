"""Running the network on a tile."""

from __future__ import annotations

from itertools import product

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from halolith.errors import InputError
from halolith_services.inference.model import Tile
from halolith_services.inference.neural.unet import UNet

_BLOCK_PX = 640  # activations take about 200 bytes a pixel, so a window goes through in blocks


def load_network(data: bytes, device: str) -> UNet:
    with torch.device("meta"):  # no random weights, not even for a moment
        network = UNet()
    try:
        network.load_state_dict(safetensors.torch.load(data), assign=True)
    except RuntimeError:
        raise InputError("these weights do not fit the network: train them again", "model.settings.weights") from None
    return network.to(device, memory_format=torch.channels_last).requires_grad_(False)  # type: ignore[call-overload]


@torch.inference_mode()
def network_level_set(network: UNet, tile: Tile, field_px: int, device: str) -> Tensor:
    """Positive where the mask is open. Where nothing drawn is within the field, it is closed."""
    height, width = tile.target.shape
    borders = [(field_px, field_px + -size % 8) for size in (height, width)]
    padded = np.pad(tile.target, borders, "wrap" if tile.periodic else "constant")
    result = torch.full((height + 8, width + 8), -1.0, device=device)
    for y, x in product(range(0, height, _BLOCK_PX), range(0, width, _BLOCK_PX)):
        tile.check_cancelled()
        block = padded[y : y + _BLOCK_PX + 2 * field_px, x : x + _BLOCK_PX + 2 * field_px]
        if block.any():
            inner = network(torch.from_numpy(block).to(device)[None])[0, field_px:-field_px, field_px:-field_px]
            result[y : y + inner.shape[0], x : x + inner.shape[1]] = inner
    return result[:height, :width]
