"""What a user can try against a fault. Nothing is advised that is done already, or that cannot help there."""

from __future__ import annotations

from halolith.contract.wire import DEFAULT_MODEL, MAX_EXPOSURES
from halolith.v1 import metrics_pb2 as pb
from halolith.verdicts.hotspots import RULE_VIOLATIONS

_REDRAW = {
    pb.HOTSPOT_KIND_BREAK: "draw it wider",
    pb.HOTSPOT_KIND_BRIDGE: "draw the gap wider",
    pb.HOTSPOT_KIND_MISSING: "check --node and --layer, or draw it larger",
    pb.HOTSPOT_KIND_PINHOLE: "check the tone (--drawn)",
    pb.HOTSPOT_KIND_CLOSED_HOLE: "draw it larger",
    pb.HOTSPOT_KIND_LOST_TO_ETCH: "draw it wider than twice the node's etch_bias_nm",
    pb.HOTSPOT_KIND_PINCH: "draw it wider than print_rules.min_width_nm",
    pb.HOTSPOT_KIND_NEAR_SHORT: "draw the gap wider than print_rules.min_space_nm",
    pb.HOTSPOT_KIND_STRAY: "if the drawing is too fine to print there, redraw it or --waive it",
    pb.HOTSPOT_KIND_EPE: "if it is too fine to print, redraw it, --waive it or raise --epe-limit-nm",
}
_NO_EFFORT_HELPS = (pb.HOTSPOT_KIND_MISSING, pb.HOTSPOT_KIND_LOST_TO_ETCH)


def advice_for(spot: pb.Hotspot, metrics: pb.Metrics) -> str:
    """What to try against one of the faults in some metrics."""
    model, settings = metrics.made_by.name, metrics.made_by.settings
    if spot.kind in RULE_VIOLATIONS:
        return "correct it again under these rules, blunt any sharp tip that is drawn there, or --waive the place"
    if spot.cause == pb.CAUSE_PITCH:
        more = "share it among more --exposures, " * (metrics.exposures < MAX_EXPOSURES)
        return (
            f"the pitch there is under the {metrics.least_pitch_nm:.3g} nm that this node resolves, so no mask can "
            f"print it: {more}draw it coarser, or choose a finer node"
        )
    if spot.kind == pb.HOTSPOT_KIND_PRINTED_ASSIST:
        if model == "edge-opc":
            return "turn its setting `assists` off" if settings.get("assists") == "true" else "use the default model"
        return (
            "lower pvb_weight for fewer assists, or " * (model == DEFAULT_MODEL)
            + "use --model edge-opc, which adds none"
        )
    is_best = model == DEFAULT_MODEL and settings.get("effort") == "best"
    if is_best or spot.cause or spot.kind in _NO_EFFORT_HELPS:
        return _REDRAW[spot.kind]
    harder = "correct with " + "the default model and " * (model != DEFAULT_MODEL) + "--set effort=best"
    return f"{harder}; {redraw}" if (redraw := _REDRAW[spot.kind]).startswith("if") else f"{redraw}, or {harder}"
