"""The built-in process nodes."""

from __future__ import annotations

from halolith.errors import NotFoundError
from halolith_services.process.node import MaskRules, ProcessCorner, ProcessNodeConfig, Source

DEFAULT_NODE = "45nm"


def _node(
    name: str,
    wavelength_nm: float,
    aperture: float,
    radius_nm: float,
    sigmas: tuple[float, float],
    pixel_nm: float,
    defocus_nm: float,
    rule_nm: float,
) -> ProcessNodeConfig:
    return ProcessNodeConfig(
        name=name,
        wavelength_nm=wavelength_nm,
        numerical_aperture=aperture,
        source=Source("annular", *sigmas),
        pixel_size_nm=pixel_nm,
        optical_radius_nm=radius_nm,
        corners=tuple(ProcessCorner(dose, focus) for focus in (0.0, defocus_nm) for dose in (0.98, 1.02)),
        mask_rules=MaskRules.square(rule_nm),
    )


NODES = {
    node.name: node
    for node in (
        #     name       λ     NA    radius  σ       pixel  defocus  mask rule
        _node("2nm-euv", 13.5, 0.55, 250, (0.2, 0.9), 1, 15, 4),
        _node("3nm-euv", 13.5, 0.33, 250, (0.2, 0.9), 1, 30, 6),
        _node("5nm-euv", 13.5, 0.33, 400, (0.3, 0.8), 2, 30, 6),
        _node("7nm", 193, 1.35, 400, (0.5, 0.8), 8, 30, 20),
        _node("28nm", 193, 1.35, 1500, (0.5, 0.8), 8, 30, 20),
        _node("45nm", 193, 1.35, 1500, (0.5, 0.8), 8, 40, 20),
    )
}


def get_node(name: str) -> ProcessNodeConfig:
    if name not in NODES:
        raise NotFoundError(f"there is no node {name!r}: choose one of {', '.join(NODES)}, or a .toml file", "node")
    return NODES[name]
