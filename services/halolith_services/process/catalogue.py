"""The built-in process nodes and mask stacks. They are typical of their kind, and none is any fab's."""

from __future__ import annotations

from halolith.errors import NotFoundError, require
from halolith_services.process.node import MaskBlank, MaskRules, ProcessCorner, ProcessNodeConfig, Resist, Source
from halolith_services.process.stack import Layer, MaskStack

DEFAULT_NODE = "45nm"

_TANTALUM = MaskStack(
    absorber=(Layer(0.9567, 0.0343, 60.0),),
    cap=(Layer(0.8863, 0.01706, 2.5), Layer(0.9099, 0.01547, 0.8)),  # Ru, and where it mixes with Si
    mirror=(
        Layer(0.999, 0.001826, 2.283),  # Si
        Layer(0.9693, 0.004333, 1.661),  # MoSi₂
        Layer(0.9238, 0.006435, 2.052),  # Mo
        Layer(0.9693, 0.004333, 1.045),
    ),
    mirror_periods=40,
    substrate=Layer(0.978, 0.01083),
    chief_ray_deg=6.0,
    focus_depth_nm=102.0,
)
STACKS = {  # each with the wavelength that its indices are for
    "euv-tantalum": (13.5, _TANTALUM),
    "arf-attenuated": (193.0, MaskStack(absorber=(Layer(2.343, 0.586, 72.0),), substrate=Layer(1.563))),
}


def _corners(dose_pct: int, defocus_nm: float) -> tuple[ProcessCorner, ...]:
    doses = ((100 - dose_pct) / 100, (100 + dose_pct) / 100)
    return tuple(ProcessCorner(dose, focus) for focus in (0.0, defocus_nm) for dose in doses)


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
        corners=_corners(2, defocus_nm),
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
        ProcessNodeConfig(
            "i-line",
            365,
            0.6,
            Source("circular", 0, 0.65),
            pixel_size_nm=32,
            resist_threshold=0.3,
            corners=_corners(5, 400),
            mask_rules=MaskRules.square(100),
            resist=Resist(blur_nm=30),
        ),
        ProcessNodeConfig(
            "krf",
            248,
            0.8,
            Source("annular", 0.5, 0.85),
            pixel_size_nm=16,
            resist_threshold=0.3,
            corners=_corners(3, 100),
            mask_rules=MaskRules.square(40),
            resist=Resist(blur_nm=15),
        ),
        ProcessNodeConfig(
            "arf-dry",
            193,
            0.93,
            Source("annular", 0.55, 0.85, polarization="unpolarized"),
            pixel_size_nm=10,
            resist_threshold=0.3,
            corners=_corners(3, 50),
            mask_rules=MaskRules.square(25),
            resist=Resist(1.7, blur_nm=10),
        ),
        ProcessNodeConfig(
            "arf-immersion",
            193,
            1.35,
            Source("annular", 0.6, 0.85, polarization="xy"),
            pixel_size_nm=8,
            optical_radius_nm=1000,
            resist_threshold=0.27,
            corners=_corners(2, 35),
            mask_rules=MaskRules.square(20),
            mask=MaskBlank(absorber_transmission=0.06),
            resist=Resist(1.7, blur_nm=8),
        ),
        ProcessNodeConfig(
            "euv",
            13.5,
            0.33,
            Source("annular", 0.2, 0.9, polarization="unpolarized"),
            pixel_size_nm=2,
            optical_radius_nm=200,
            resist_threshold=0.3,
            corners=tuple(ProcessCorner(dose, focus) for focus in (-30.0, 30.0) for dose in (0.98, 1.02)),
            mask_rules=MaskRules.square(6),
            mask=MaskBlank(stack=_TANTALUM),
            resist=Resist(blur_nm=1.5),
        ),
        ProcessNodeConfig(
            "euv-high-na",
            13.5,
            0.55,
            Source("annular", 0.4, 0.9, polarization="unpolarized"),
            pixel_size_nm=1,
            optical_radius_nm=200,
            resist_threshold=0.27,
            corners=_corners(2, 12),
            mask_rules=MaskRules.square(4),
            resist=Resist(blur_nm=1.5),
            reduction=(4.0, 8.0),
            obscuration=0.2,
            flare=0.02,
        ),
    )
}


def get_node(name: str) -> ProcessNodeConfig:
    if name.lower() not in NODES:
        raise NotFoundError(f"there is no node {name!r}: choose one of {', '.join(NODES)}, or a .toml file", "node")
    return NODES[name.lower()]


def get_stack(name: str, node: ProcessNodeConfig) -> MaskStack:
    """The built-in stack of that name, if it is for the node's wavelength."""
    if name.lower() not in STACKS:
        raise NotFoundError(f"there is no mask stack {name!r}: choose {', '.join(STACKS)}, or a .toml file", "node")
    wavelength_nm, stack = STACKS[name.lower()]
    require(
        abs(node.wavelength_nm / wavelength_nm - 1) < 0.01,
        "node.mask.stack",
        f"the stack {name} is for {wavelength_nm:g} nm, and {node.name} has {node.wavelength_nm:g} nm: "
        "choose another node, or give a stack of your own",
    )
    return stack
