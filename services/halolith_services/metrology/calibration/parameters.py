"""The parameters of a process node that a calibration can fit, each named by its key in the node."""

from __future__ import annotations

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

from halolith.errors import require
from halolith_services.process.node import MOST_BIAS_RESOLUTIONS, ProcessNodeConfig

THRESHOLD, BLUR, FOCUS = "resist_threshold", "resist.blur_nm", "focus_offset_nm"
FLARE, TRANSMISSION, ETCH = "flare", "mask.absorber_transmission", "etch_bias_nm"
BIASES = ("mask.bias_nm.x", "mask.bias_nm.y")

_KEYS = (THRESHOLD, BLUR, FOCUS, FLARE, TRANSMISSION, *BIASES, ETCH)
_BOTH_BIASES = ("mask_bias", "mask.bias_nm")
_BIAS_RESOLUTIONS = 0.07  # how far from its start a mask bias may be fitted
_SHORT_NAMES = {
    "threshold": THRESHOLD,
    "blur": BLUR,
    "blur_nm": BLUR,
    "focus": FOCUS,
    "focus_offset": FOCUS,
    "transmission": TRANSMISSION,
    "absorber_transmission": TRANSMISSION,
    "etch": ETCH,
    "etch_bias": ETCH,
}


@dataclass(frozen=True)
class Parameter:
    """One parameter that can be fitted, with its starting value and range in the fit's own terms.

    Those terms are the node's value raised to `power`, chosen so that the image is smooth in them at zero too.
    """

    key: str
    start: float
    low: float
    high: float
    floor: float
    """The least uncertainty, which Halolith's own imaging error leaves however many data there are."""
    power: float = 1.0

    def value(self, fitted: float) -> float:
        """The value as a node holds it, from one in the fit's own terms."""
        return fitted if self.power == 1 else float(max(fitted, 0) ** (1 / self.power))


def parameters_of(node: ProcessNodeConfig) -> dict[str, Parameter]:
    """Every parameter that can be fitted, by key, starting from the node's value and in the fit's own terms.

    The floors correspond to an image that is off by about 0.2% of a clear field.
    """
    size_nm, depth_nm, blur_nm, focus_nm = (
        node.resolution_nm,
        node.rayleigh_depth_nm,
        node.resist.blur_nm,
        node.focus_offset_nm,
    )
    most_blur_nm, amplitude = min(max(size_nm / 4, 1.5 * blur_nm), size_nm), math.sqrt(node.mask.absorber_transmission)
    found = (
        Parameter(THRESHOLD, node.resist_threshold, 0.02, 0.98, 0.002 if node.optics.exact_zeroth_order else 0.005),
        Parameter(BLUR, blur_nm**2, 0, most_blur_nm**2, (0.025 * size_nm) ** 2, power=2),
        Parameter(FOCUS, focus_nm, focus_nm - 1.5 * depth_nm, focus_nm + 1.5 * depth_nm, 0.02 * depth_nm),
        Parameter(FLARE, node.flare, 0, max(0.2, node.flare), 0.002),
        Parameter(TRANSMISSION, amplitude, 0, max(0.5, amplitude), 0.005, power=0.5),
        Parameter(
            ETCH, node.etch_bias_nm, node.etch_bias_nm - size_nm / 5, node.etch_bias_nm + size_nm / 5, size_nm / 700
        ),
    )
    reach_nm, most_nm = _BIAS_RESOLUTIONS * size_nm, 0.999 * MOST_BIAS_RESOLUTIONS * size_nm
    biases = (
        Parameter(key, nm, max(nm - reach_nm, -most_nm), min(nm + reach_nm, most_nm), size_nm / 700)
        for key, nm in zip(BIASES, node.mask.bias_nm, strict=True)
    )
    return {one.key: one for one in (*found, *biases)}


def chosen_keys(asked: Sequence[str]) -> list[str]:
    """The full keys, in a fixed order, of the parameters asked for by key or short name. An unknown one is an error."""
    known: dict[str, tuple[str, ...]] = {
        name: (key,) for name, key in (*zip(_KEYS, _KEYS, strict=True), *_SHORT_NAMES.items())
    }
    known, chosen = known | dict.fromkeys(_BOTH_BIASES, BIASES), set[str]()
    for name in asked:
        spelt = name.strip().lower().replace("-", "_").replace(" ", "_")
        guess = "".join(
            f" (did you mean {' and '.join(known[one])}?)" for one in difflib.get_close_matches(spelt, known, 1)
        )
        require(spelt in known, "fit", f"{name!r} cannot be fitted{guess}: choose from {', '.join(_KEYS)}")
        chosen.update(known[spelt])
    return [key for key in _KEYS if key in chosen]


def value_in(node: ProcessNodeConfig, key: str) -> float:
    """The node's value for a key, which may be dotted, like `resist.blur_nm`."""
    if key in BIASES:
        return node.mask.bias_nm[BIASES.index(key)]
    return float(reduce(getattr, key.split("."), node))  # type: ignore[arg-type]


def with_values(node: ProcessNodeConfig, values: dict[str, float]) -> ProcessNodeConfig:
    """A copy of the node with some of its fittable parameters set to new values, given by key."""
    now = {key: value_in(node, key) for key in _KEYS} | values
    return replace(
        node,
        resist_threshold=now[THRESHOLD],
        resist=replace(node.resist, blur_nm=now[BLUR]),
        focus_offset_nm=now[FOCUS],
        flare=now[FLARE],
        mask=replace(node.mask, absorber_transmission=now[TRANSMISSION], bias_nm=(now[BIASES[0]], now[BIASES[1]])),
        etch_bias_nm=now[ETCH],
    )
