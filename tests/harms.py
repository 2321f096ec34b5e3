"""Good masks, ways to harm them, and what an independent Abbe sum finds of the result."""

import tomllib
from dataclasses import replace
from functools import cache, cached_property

import klayout.db as db
import numpy as np
from scipy import ndimage

from halolith import Options
from halolith.hotspots import RULE_VIOLATIONS, places
from halolith.node_files import node_toml
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_message
from tests.layouts import odd_shapes, weak_spots
from tests.support import boxes_region, region_of, rule_violations, write_regions

RESOLUTION_NM, PERIOD_NM = 193 / 1.35, 1920
_BUSY = (slice(100, -100),) * 2  # of the oracle's pixels
HARMS = ("cut", "bridge", "lost assists", "lost serif", "shift", "bias")
RULES = {"usual": {}, "narrow": {"min_width_nm": 55, "min_space_nm": 55, "max_epe_nm": 30}, "tight": {"max_epe_nm": 5}}
"""Under the second, pinches and near-shorts come before edge errors. Under the third, assists and serifs matter."""


def options_of(rules, tone="clear", **more):
    node = replace(NODES["45nm"], given_print_rules=tuple(RULES[rules].items()))
    return Options(node=node_message(node), drawn=tone, **{"periodic_nm": PERIOD_NM, **more})


def good_masks(client, folder):
    """A function from a seed and a tone to a drawing and its corrected mask, in steps of 0.1 nm."""

    @cache
    def made(seed, tone):
        drawn = boxes_region(weak_spots(seed))
        result = client.optimize(write_regions(folder / "in.gds", drawn), folder / "m.gds", options_of("usual", tone))
        return drawn, region_of(result.path)

    return made


def harmed(drawn, mask, harm, random):
    """The mask after one harm, and the box that the harm lies in."""
    edge = random.choice([one for one in drawn.edges().each() if one.length() > 600])
    at, (length, width) = (
        edge.p1 + edge.d() * random.uniform(0.2, 0.8),
        random.integers((900, 80), (1800, 500)).tolist(),
    )
    across = db.Box(*((width, length) if edge.dx() else (length, width))).moved(at.x, at.y)
    near = db.Region(db.Box(3000).moved(at.x, at.y))
    if harm in ("cut", "bridge"):
        return (mask - db.Region(across) if harm == "cut" else mask + db.Region(across)).merged(), across
    if harm == "lost serif":
        corner = db.Box(int(random.integers(400, 1000))).moved(edge.x1, edge.y1)
        return mask - db.Region(corner), corner
    if harm == "lost assists":
        lost = mask.not_interacting(drawn).interacting(near.sized(1500))
        return mask - lost, lost.bbox()
    chosen = mask.interacting(drawn.interacting(db.Edges([edge])))
    if harm == "shift":
        changed = chosen.moved(*random.integers(-200, 200, 2).tolist())
    else:
        changed = chosen.sized(int(random.choice([-1, 1]) * random.integers(10, 120)))
    return (mask - chosen + changed).merged(), chosen.bbox()


class Oracle:
    """The three demands on the print, by the Abbe sum and by resizing the print's pixels."""

    def __init__(self, abbe, node, drawn, mask):
        self._abbe, self._size = abbe, PERIOD_NM // 2
        scanner = abbe.Scanner(tomllib.loads(node_toml(node)), mask, (PERIOD_NM, PERIOD_NM))
        images = {focus: scanner.image(focus) for focus in (0, 40)}
        corners = [(images[one.defocus_nm], one.dose) for one in node.corners]
        sites = abbe.edge_sites(drawn, 40)
        self.epe_nm = max(scanner.errors(image, sites, dose).max() for image, dose in corners)
        x, y = (at // 10 - PERIOD_NM // 2 for at in (drawn.bbox().center().x, drawn.bbox().center().y))
        halved = drawn.moved(-10 * x, -10 * y).transformed(db.ICplxTrans(0.5))
        self._drawn = abbe.raster(halved, 0, 0, self._size, self._size)[_BUSY]
        self._prints = [scanner.printed(image, (x, y), self._size, dose)[_BUSY] for image, dose in corners]

    def broken(self, rules, slack_nm):
        """Whether a demand is broken, with the limit looser by `slack_nm`, and widths by four times that."""
        if self.epe_nm > rules.max_epe_nm + slack_nm:
            return True
        width_nm, space_nm = rules.min_width_nm - 4 * slack_nm, rules.min_space_nm - 4 * slack_nm
        return any(
            self._differs(one)
            for bits, (inside_nm, outside_nm) in zip(self._prints, self._depths_nm, strict=True)
            for one in (bits, inside_nm > width_nm / 2, outside_nm <= space_nm / 2)
        )

    @cached_property
    def _depths_nm(self):
        return [[2 * ndimage.distance_transform_edt(side) - 1 for side in (bits, ~bits)] for bits in self._prints]

    def _differs(self, bits):
        """The judge's counts miss a loop that is cut, which leaves one gap fewer."""
        gaps = {ndimage.label(~one, np.ones((3, 3)))[1] for one in (self._drawn, bits)}
        return len(gaps) > 1 or any(self._abbe.defects(self._drawn, bits).values())


def faults_near(metrics, box, reach_nm):
    near = (box.to_dtype(0.1)).enlarged(reach_nm)
    prints = (spot for spot in metrics.hotspots if spot.kind not in RULE_VIOLATIONS)
    return [at for spot in prints for at in places(spot) if near.contains(db.DPoint(at.x_nm, at.y_nm))]


def check_harm(client, abbe, good, folder, seed):
    """Gives what the sum finds of the print: broken, kept, or too close to call."""
    random, tone = np.random.default_rng(seed), ("clear", "absorber")[seed // 6 % 2]
    harm, (drawn, mask) = HARMS[seed % 6], good(seed // 24, tone)
    rules = "tight" if harm.startswith("lost") else random.choice(["usual", "narrow"])
    mask, box = harmed(drawn, mask, harm, random)
    target, written = write_regions(folder / "in.gds", drawn), write_regions(folder / "mask.gds", mask)
    found = client.evaluate(target, written, options_of(rules, tone))
    oracle, applied = Oracle(abbe, found.response.node, drawn, mask), found.metrics.print_rules
    writable = not rule_violations(mask, 20)
    assert writable or (found.verdict.rule_violations and not found.verdict.passed)
    if oracle.broken(applied, 0.5):
        assert not found.verdict.passed and faults_near(found.metrics, box, 1.5 * RESOLUTION_NM), found.verdict
        return "broken"
    if not oracle.broken(applied, -1):
        assert not found.verdict.defects and not found.verdict.print_violations, found.verdict
        assert found.verdict.passed or rule_violations(mask, 21), found.verdict
        return "kept"
    return "too close to call"


def beside_abbe(client, abbe, folder, seed, name, model):
    """A job's own check of some odd shapes, and `abbe.py`'s of its mask."""
    node, tone = NODES[name], ("clear", "absorber")[seed % 2]
    drawn = odd_shapes(seed, node.resolution_nm)
    period_nm = 16 * node.pixel_size_nm * round(13 * node.resolution_nm / 16 / node.pixel_size_nm)
    options = Options(node=name, model=model, drawn=tone, periodic_nm=period_nm)
    result = client.optimize(write_regions(folder / "in.gds", drawn), folder / "mask.gds", options)
    limits = (period_nm, result.verdict.metrics.window.tolerance_nm, node.corner_defocus_nm)
    return result.verdict, abbe.judge(
        tomllib.loads(node_toml(result.plan.node)), drawn, region_of(result.path), *limits
    )
