"""The job's own check beside `abbe.py`, on more layouts than the tests have time for."""

from __future__ import annotations

from collections import Counter
from itertools import product

from benchmarks.bench import DEVICE, Bench, Table
from benchmarks.judges import abbe
from halolith import Client
from tests.harms import HARMS, beside_abbe, check_harm, good_masks

_OUTCOMES = ("broken", "kept", "too close to call", "wrong")


def agreement(bench: Bench) -> Table:
    yield "node", "masks", "passed", "worst EPE: largest difference (nm)", "as a share", "latitude: largest difference"
    with Client(device=DEVICE) as client:
        for node in ("45nm", "arf-immersion", "krf", "3nm-euv"):
            cases = product(range(4, 8), ("multiscale-ilt", "edge-opc"))
            pairs = [beside_abbe(client, abbe, bench.scratch, seed, node, model) for seed, model in cases]
            worst = [(ours.metrics.epe_over_corners.max_abs_nm, theirs["corner_epe_max_nm"]) for ours, theirs in pairs]
            points = max(
                abs(one.metrics.window.latitude_pct - other["latitude_over_focus_pct"]) for one, other in pairs
            )
            yield (
                f"`{node}`",
                str(len(pairs)),
                str(sum(ours.passed for ours, _ in pairs)),
                f"{max(abs(ours - theirs) for ours, theirs in worst):.2f}",
                f"{max(abs(ours / theirs - 1) for ours, theirs in worst):.0%}",
                f"{points:.1f} points",
            )


def harms(bench: Bench) -> Table:
    yield "harm", "broken, and failed there", "kept, and passed", "too close to call", "wrong verdicts"
    found = Counter[tuple[str, str]]()
    with Client(device=DEVICE) as client:
        good = good_masks(client, bench.scratch)
        for seed in range(96):
            try:
                outcome = check_harm(client, abbe, good, bench.scratch, seed)
            except AssertionError:
                outcome = "wrong"
            found[HARMS[seed % len(HARMS)], outcome] += 1
    for harm in HARMS:
        yield harm, *(str(found[harm, outcome]) for outcome in _OUTCOMES)
