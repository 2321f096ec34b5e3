"""Running the network on a tile."""

from __future__ import annotations

import safetensors.torch
import torch

from halolith.contract.wire import Raster
from halolith.errors import InputError
from halolith_services.inference.model import Tile
from halolith_services.inference.models.blockwise import blocks_of
from halolith_services.inference.models.neural.unet import UNet
from halolith_services.inference.solver.distance import REACH_PX, rounded
from halolith_services.inference.solver.filters import edge_ramp


def load_network(data: bytes, device: str) -> UNet:
    """The network with the weights in `data`, the bytes of a safetensors file, frozen and on `device`."""
    with torch.device("meta"):  # no random weights, not even for a moment
        network = UNet()
    try:
        network.load_state_dict(safetensors.torch.load(data), assign=True)
    except RuntimeError:
        raise InputError("these weights do not fit the network: train them again", "model.settings.weights") from None
    return network.to(device, memory_format=torch.channels_last).requires_grad_(False)  # type: ignore[call-overload]


@torch.inference_mode()
def network_mask(network: UNet, tile: Tile, field_px: int, pooling_px: int, device: str) -> Raster:
    """The network's mask for a tile, as a raster from 0 to 1 with the edge at one half.

    The network is not run on the halo, or on a block with nothing drawn within `field_px`. The mask is 0 there.
    """
    height, width = tile.target.shape
    result, inner = (
        torch.full((height + pooling_px, width + pooling_px), -1.0, device=device),
        slice(field_px, -field_px),
    )
    for place, block in blocks_of(tile, field_px, pooling_px):
        if block.any():
            result[place] = network(torch.from_numpy(block).to(device)[None])[0, inner, inner]
    return rounded(edge_ramp(result[:height, :width], 2 * REACH_PX)).cpu().numpy()
