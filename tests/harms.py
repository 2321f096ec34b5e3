"""Good masks, ways to harm them, and what an independent Abbe sum finds of the result."""

import tomllib
from dataclasses import replace
from functools import cache, cached_property

import klayout.db as db
import numpy as np
from scipy import ndimage

from halolith import Layout, Options
from halolith.formats.node_files import node_toml
from halolith.verdicts.hotspots import RULE_VIOLATIONS, places
from halolith_services.process.catalogue import NODES
from halolith_services.process.messages import node_message
from tests.layouts import odd_shapes, weak_spots
from tests.support import boxes_region, region_of, rule_violations, write_regions

RESOLUTION_NM, PERIOD_NM = 193 / 1.35, 1920
HARMS = ("cut", "bridge", "lost assists", "lost serif", "shift", "bias", "pad at a corner", "blob on a speck")
EXCUSES = ("none", "waiver", "region")
RULES = {"usual": {}, "narrow": {"min_width_nm": 55, "min_space_nm": 55, "max_epe_nm": 30}, "tight": {"max_epe_nm": 5}}
"""Under the second, pinches and near-shorts come before edge errors. Under the third, assists and serifs matter."""
_MARGIN_PX = 32  # of empty field round all that is drawn or printed: wider than any rule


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


def speck_beside(drawn):
    """A box that is too small to have a site, clear of the drawing."""
    return db.Box(150).moved(drawn.bbox().left - 2200, drawn.bbox().center().y)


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
    if harm == "pad at a corner":
        side = int(random.integers(300, 2000))
        middle = db.DPoint(edge.p1) - (db.DVector(edge.d()) + db.DVector(edge.dy(), -edge.dx())) * (
            side / 2 / edge.length()
        )
        pad = db.Box(db.DBox(side + 200).moved(middle.x, middle.y))
        return (mask + db.Region(pad)).merged(), pad
    if harm == "blob on a speck":
        blob = db.Box(int(random.integers(850, 1800))).moved(speck_beside(drawn).center().to_v())
        return (mask + db.Region(blob)).merged(), blob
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
    """The four demands on the print, by the Abbe sum and by resizing the print's pixels.

    Only a `judged` area counts, if one is given. Beyond it, the drawing stands in for the print.
    """

    def __init__(self, abbe, node, drawn, mask, judged=None, period_nm=PERIOD_NM):
        self._abbe, self._size, self._judged = abbe, period_nm // 2, judged
        scanner = abbe.Scanner(tomllib.loads(node_toml(node)), mask, (period_nm, period_nm))
        images = {focus: scanner.image(focus) for focus in (0, 40)}
        corners = [(images[one.defocus_nm], one.dose) for one in node.corners]
        sites = abbe.edge_sites(drawn, 40)
        self._errors_nm = np.max([scanner.errors(image, sites, dose) for image, dose in corners], axis=0)
        self._corner = np.array([drawn.bbox().center().x, drawn.bbox().center().y]) // 10 - period_nm // 2
        self._seen = np.s_[:, :]
        prints = [scanner.printed(image, self._corner, self._size, dose) for image, dose in corners]
        (anything,) = ndimage.find_objects(np.any([self._raster(drawn), *prints], axis=0).view(np.uint8))
        self._seen = tuple(slice(max(one.start - _MARGIN_PX, 0), one.stop + _MARGIN_PX) for one in anything)
        self._drawn, self._prints = self._raster(drawn), [one[self._seen] for one in prints]
        pixels = ((sites[sites[:, 4] > 0, :2] - self._corner) // 2).astype(int).T[::-1]
        self._sites = tuple(at - one.start for at, one in zip(pixels, self._seen, strict=True))

    def broken(self, rules, slack_nm):
        """Whether a demand is broken, with the limit looser by `slack_nm`, and other lengths by four times that."""
        counts = self._raster(self._judged.sized(round(-80 * slack_nm))) if self._judged else self._drawn | True
        if self._errors_nm[counts[self._sites]].max(initial=0) > rules.max_epe_nm + slack_nm:
            return True
        width_nm, space_nm = rules.min_width_nm - 4 * slack_nm, rules.min_space_nm - 4 * slack_nm
        far = counts & (sum(self._all_depths_nm[0]) > RESOLUTION_NM / 4 + 4 * slack_nm)
        if any((far & (bits != self._drawn)).any() for bits in self._prints):
            return True

        def breaks(bits, depths_nm=None):
            inside_nm, outside_nm = depths_nm or self._depths_nm(bits)
            resized = bits, inside_nm > width_nm / 2, outside_nm <= space_nm / 2
            return any(any(self._abbe.defects(self._drawn, one).values()) for one in resized)

        if self._judged and slack_nm <= 0:  # a neck counts if its middle does, and its sides may then lie beyond
            counts = self._raster(self._judged.sized(round(5 * max(width_nm, space_nm))))
        whole = (
            bits
            for bits, depths_nm in zip(self._prints, self._all_depths_nm[1:], strict=True)
            if breaks(bits, depths_nm)
        )
        return any(counts.all() or breaks(np.where(counts, bits, self._drawn)) for bits in whole)

    @cached_property
    def _all_depths_nm(self):
        return [self._depths_nm(bits) for bits in (self._drawn, *self._prints)]

    def _raster(self, region):
        halved = region.moved(*(-10 * self._corner).tolist()).transformed(db.ICplxTrans(0.5))
        return self._abbe.raster(halved, 0, 0, self._size, self._size)[self._seen]

    @staticmethod
    def _depths_nm(bits):
        return [(2 * ndimage.distance_transform_edt(side) - 1).clip(0) for side in (bits, ~bits)]


def faults_near(metrics, box, reach_nm):
    near = (box.to_dtype(0.1)).enlarged(reach_nm)
    prints = (spot for spot in metrics.hotspots if spot.kind not in RULE_VIOLATIONS)
    return [at for spot in prints for at in places(spot) if near.contains(db.DPoint(at.x_nm, at.y_nm))]


def check_harm(client, abbe, good, folder, seed):
    """Gives what the sum finds of the print: broken, kept, or too close to call.

    The layout lies anywhere among the pixels. A waiver or a region may excuse the harm, a part of it, or another place.
    """
    random, harm = np.random.default_rng(seed), HARMS[seed % len(HARMS)]
    excuse, tone = EXCUSES[seed % len(EXCUSES)], ("clear", "absorber")[seed // len(HARMS) % 2]
    drawn, mask = good(seed // 48, tone)
    rules = "tight" if harm.startswith("lost") else "usual" if "speck" in harm else random.choice(["usual", "narrow"])
    mask, box = harmed(drawn, mask, harm, random)
    drawn = drawn + db.Region(speck_beside(drawn)) if "speck" in harm else drawn
    by = db.Vector(*random.integers(0, 80, 2).tolist())
    drawn, mask, box, field = drawn.moved(by), mask.moved(by), box.moved(by), drawn.bbox().enlarged(4000)

    middle = box.center() + db.Vector(*random.integers(-1200, 1200, 2).tolist())
    near = db.Box(*random.integers(1500, 7000, 2).tolist()).moved(middle.x, middle.y)
    inwards = field.center() - middle
    region = db.Box(
        middle, db.Point(field.right if inwards.x > 0 else field.left, field.top if inwards.y > 0 else field.bottom)
    )
    judged = {"none": None, "waiver": db.Region(field) - db.Region(near), "region": db.Region(region)}[excuse]
    um = region.to_dtype(1e-4)
    target = Layout(
        write_regions(folder / "in.gds", drawn, db.Region(near)),
        layer="1/0",
        region_um=(um.left, um.bottom, um.right, um.top) if excuse == "region" else None,
    )
    period_nm = PERIOD_NM if excuse != "region" and "speck" not in harm else None
    options = options_of(rules, tone, waive="2/0" if excuse == "waiver" else None, periodic_nm=period_nm)
    found = client.evaluate(target, write_regions(folder / "mask.gds", mask), options)
    oracle = Oracle(abbe, found.response.node, drawn, mask, judged, period_nm or 2400)
    applied, writable = found.metrics.print_rules, excuse != "none" or not rule_violations(mask, 20)
    assert writable or (found.verdict.rule_violations and not found.verdict.passed)
    if oracle.broken(applied, 0.5):
        assert not found.verdict.passed and faults_near(found.metrics, box, 1.5 * RESOLUTION_NM), found.verdict
        return "broken"
    # A wider rule may fill the pocket behind a neck, and so hide the neck: the rule itself is tried too.
    if not oracle.broken(applied, -1) and not oracle.broken(applied, 0):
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
