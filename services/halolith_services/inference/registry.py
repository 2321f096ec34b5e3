"""Finding models by name: Halolith's own, and those that other packages register."""

from __future__ import annotations

from importlib.metadata import EntryPoint, entry_points
from typing import Any

from halolith.errors import HalolithError, NotFoundError
from halolith_services.inference.model import LithographyModel

ENTRY_POINT_GROUP = "halolith.models"

_BUILT_IN = {
    "multiscale-ilt": "multiscale:MultiscaleIlt",
    "levelset-ilt": "levelset:LevelsetIlt",
    "openilt": "openilt:OpenIlt",
    "edge-opc": "edge_opc:EdgeOpc",
    "neural-ilt": "neural.model:NeuralIlt",
    "rule-based-opc": "rule_based.model:RuleBasedOpc",
    "dummy-identity": "dummies:Identity",
    "dummy-failing": "dummies:Failing",
}


def registered() -> dict[str, EntryPoint]:
    """The entry point of every model, built in or from another package, by name.

    No model is imported until it is asked for. A package cannot take a built-in name.
    """
    own = {
        name: EntryPoint(name, f"{__package__}.models.{place}", ENTRY_POINT_GROUP) for name, place in _BUILT_IN.items()
    }
    return own | {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP) if point.name not in own}


def create_model(name: str) -> LithographyModel[Any]:
    """A new instance of the model registered as `name`, not yet set up. An unknown name raises `NotFoundError`."""
    points = registered()
    if name not in points:
        raise NotFoundError(f"there is no model {name!r}: choose one of {', '.join(points)}", "model.name")
    try:
        model = points[name].load()()
    except Exception as error:
        raise HalolithError(f"the model {name} ({points[name].value}) failed to load: {error!r}") from error
    if not isinstance(model, LithographyModel) or getattr(model, "NAME", None) != name:
        raise HalolithError(f"{points[name].value} must be a LithographyModel whose NAME is {name!r}")
    return model
