"""A whole inverse lithography solver, written with `halolith.Simulator`."""

import torch

import halolith

simulator = halolith.Simulator("arf-immersion", pixel_nm=8)
target = torch.zeros(128, 128)
target[24:104, 32:40] = target[24:104, 48:56] = target[56:64, 66:104] = 1
corners = [(1.0, 0.0), *((one.dose, one.defocus_nm) for one in simulator.node.corners)]

logits = (4 * target - 2).requires_grad_()
optimiser = torch.optim.Adam([logits], lr=0.2)
for step in range(80):
    mask = torch.sigmoid((1 + step / 20) * logits)
    loss = sum((simulator.resist(mask, dose, focus) - target).square().sum() for dose, focus in corners)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
print(*(int(((simulator.resist(one) > 0.5) != target).sum()) for one in (target, logits > 0)), "pixels print wrongly")
