"""Trying a source: correcting some clips for it by an ordinary job, and measuring the mask that the job writes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from halolith.contract.moves import Floats, Points
from halolith.v1 import inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.hotspots import places
from halolith_services.geometry.polygons import Polygons
from halolith_services.geometry.sites import Sites
from halolith_services.geometry.types import BoxNm, VectorNm
from halolith_services.metrology.illumination.clips import CLIP, SURROUNDINGS, Clip, side_by_side
from halolith_services.metrology.illumination.forecast import Coarse, Slopes
from halolith_services.metrology.illumination.pupils import RIM_DOUBT_PCT, rim_share
from halolith_services.metrology.probe import Probe
from halolith_services.process.messages import node_message
from halolith_services.process.node import ProcessNodeConfig, Source
from halolith_services.tiling.jobs.manager import Jobs
from halolith_services.tiling.maskfile.writer import flat_file
from halolith_services.tiling.tiles.parallel import in_order
from halolith_services.tiling.tiles.target import Target
from halolith_services.tiling.verify.epe import Rays, Yardstick, holds, latitude_pct, sites_within

_AT_ONCE = 2


@dataclass(frozen=True)
class Laboratory:
    """What all trials share: the job that the source is for, and the means to run it."""

    spec: pb.JobSpec
    node: ProcessNodeConfig
    target: Target
    probe: Probe
    jobs: Jobs

    @property
    def foci_nm(self) -> list[float]:
        """Those of the node's corners."""
        return sorted({corner.defocus_nm for corner in self.node.process_window})

    def lit_by(self, source: Source) -> ProcessNodeConfig:
        """The node with another source, which keeps the node's polarisation."""
        return replace(self.node, source=replace(source, polarization=self.node.source.polarization))

    def sites(self, box_nm: BoxNm) -> Sites:
        """Those of the layout in a box that are not waived."""
        found = sites_within(self.target.aim, self.node, box_nm, None)
        return found[self.counted(found.place, box_nm)]

    def counted(self, places_nm: Points, box_nm: BoxNm) -> NDArray[np.bool_]:
        """Which of some places lie in a box of the layout, and are not waived."""
        found = holds(box_nm, places_nm)
        return found & ~waived.contain(places_nm) if (waived := self.target.waived) else found


class Specimen:
    """Some clips, in the layout that is corrected for each trial: the user's own, or one that holds only the clips."""

    def __init__(self, laboratory: Laboratory, clips: Sequence[Clip], in_place: bool) -> None:
        self.laboratory, self.clips, drawn = laboratory, list(clips), laboratory.target.drawn
        self.in_place, self._layout = in_place, laboratory.spec.layout
        if not in_place:
            self.clips, polygons = side_by_side(drawn, clips, laboratory.node.resolution_nm)
            file = flat_file(pb.FILE_FORMAT_OASIS, drawn.unit_nm, b"CLIPS", {(1, 0): polygons})
            self._layout = pb.LayoutSelection(layout_id=laboratory.probe.planning.library.upload([file]))
        self.rays = [Rays(laboratory.sites(one.box_nm).moved(_point(one.moved_nm))) for one in self.clips]
        self.bounds = [one.bounds(Yardstick.of(laboratory.node).tolerance_nm) for one in self.rays]
        self.trial = cache(self._new_trial)
        """The mask that a job makes for a source. No source is tried twice."""

    def trials(self, sources: Sequence[Source]) -> Iterator[Trial]:
        """Those of some sources, a few at a time, since one small job leaves a core idle."""
        cancellation = self.laboratory.probe.cancellation
        return in_order(sources, lambda source, _: self.trial(source), lambda: _AT_ONCE, cancellation)

    def _new_trial(self, source: Source) -> Trial:
        laboratory, library = self.laboratory, self.laboratory.probe.planning.library
        node, spec = laboratory.lit_by(source), pb.JobSpec()
        spec.CopyFrom(laboratory.spec)
        spec.layout.CopyFrom(self._layout)
        spec.node.CopyFrom(process_pb2.NodeChoice(custom=node_message(node)))
        with laboratory.jobs.for_a_while(spec, laboratory.probe.cancellation) as job:
            mask = pb.LayoutSelection(layout_id=library.upload(laboratory.jobs.mask(job.job_id)))
        faults_nm = np.array(
            [complex(at.x_nm, at.y_nm) for spot in job.verification.hotspots for at in places(spot)], complex
        )
        if self.in_place:  # what lies beyond the drawing counts in the nearest clip
            box = laboratory.target.drawn.extent_nm
            faults_nm = faults_nm.real.clip(box.left, box.right) + 1j * faults_nm.imag.clip(box.bottom, box.top)
        faults = np.array(
            [laboratory.counted(faults_nm - _point(one.moved_nm), one.box_nm).sum() for one in self.clips]
        )
        written = library.mask_or_nothing(mask)
        return Trial(self, source, written, faults, self.sampled(source, written, laboratory.foci_nm))

    def sampled(self, source: Source, mask: Polygons, foci_nm: Sequence[float]) -> list[Floats]:
        """For each clip, a mask's image at the `bounds` of its rays, as `[focus, (inside, outside), ray]`."""
        values = self.laboratory.probe.sample(self.laboratory.lit_by(source), mask, np.hstack(self.bounds), foci_nm)[0]
        return np.split(values.astype(float), np.cumsum([one.shape[1] for one in self.bounds])[:-1], 2)


@dataclass(frozen=True, eq=False)
class Trial:
    """One source, with the mask that was made for it. A method takes the indices of the clips that it is about."""

    specimen: Specimen
    source: Source
    mask: Polygons
    faults: NDArray[np.int64]
    """In each clip."""
    at_bounds: list[Floats]
    """What its specimen has `sampled` at the foci of the node's corners."""

    def latitude_pct(self, clips: Sequence[int]) -> float:
        """The common dose latitude, over the foci of the node's corners. It is negative if no dose will do."""
        least, most = self.doses[list(clips)].swapaxes(0, 1)
        return float(latitude_pct(least.max(), most.min()))

    def merit(self, clips: Sequence[int]) -> tuple[bool, float]:
        """A mask without a fault is better than any with one."""
        return not self.faults[list(clips)].any(), self.latitude_pct(clips)

    @cached_property
    def doubt_pct(self) -> float:
        """What to take off its latitude when it is ranked, for the light that its kernels image least well."""
        return RIM_DOUBT_PCT * rim_share(self.source, self.specimen.laboratory.node)

    @cached_property
    def doses(self) -> Floats:
        """The least and the most that keep each clip's edges in place, as `[clip, (least, most), focus]`."""
        return self._doses(self.at_bounds)

    def doses_at(self, foci_nm: Sequence[float]) -> Floats:
        """The same at other foci."""
        return self._doses(self.specimen.sampled(self.source, self.mask, foci_nm))

    def margins(self, clips: Sequence[int]) -> Floats:
        """By what share the dose may fall at each focus and site, and then by what share it may rise."""
        node = self.specimen.laboratory.node
        least, most = np.concatenate([self.specimen.rays[at].dose_ranges(node, self.at_bounds[at]) for at in clips], 2)
        return np.concatenate([1 / least - 1, 1 - 1 / most], axis=None)

    def slopes(self, clips: Sequence[int], coarse: Coarse) -> Slopes:
        """How those would change with the source. A site that looks in a fan keeps its best ray."""
        laboratory, node = self.specimen.laboratory, self.specimen.laboratory.node
        order, window_nm = 1 if node.mask.drawn == "clear" else -1, (CLIP + 2 * SURROUNDINGS) * node.resolution_nm
        masks, levels, places_nm = [], [], []
        for at in clips:
            rays, values = self.specimen.rays[at], self.at_bounds[at][:, ::order]
            chosen = np.array([_best_of_each_site(rays, own) for own in values.mean(axis=0) * [[1], [-1]]])
            box_nm = BoxNm(window_nm).moved(self.specimen.clips[at].placed_nm.center().to_v())
            probes_nm = np.take_along_axis(self.specimen.bounds[at][::order], chosen, 1).T.ravel() - _point(
                box_nm.p1.to_v()
            )
            outline = self.mask.outline(box_nm).chunks()
            masks.append(inference_pb2.ProbedMask(outline=outline, probes_nm=probes_nm.view(float).tolist()))
            levels.append(np.take_along_axis(values, chosen[None], 2))
            places_nm.append(rays.place[chosen[0]])

        choice, peers = process_pb2.NodeChoice(custom=node_message(node)), laboratory.probe.planning.peers
        headers = (
            inference_pb2.ImageBySourceHeader(
                node=choice, defocus_nm=nm, window_nm=window_nm, cells=coarse.sigmas.ravel()
            )
            for nm in laboratory.foci_nm
        )
        rest = [inference_pb2.ImageBySourceRequest(mask=one) for one in masks]
        streams = ([inference_pb2.ImageBySourceRequest(header=one), *rest] for one in headers)
        tables = np.stack(
            list(in_order(streams, peers.image_by_source, lambda: _AT_ONCE, laboratory.probe.cancellation)), 1
        )
        by_site = tables[..., :-1].reshape(*tables.shape[:2], -1, 2).swapaxes(2, 3) * (
            (1 - node.flare) / node.resist_threshold
        )
        places = np.concatenate(places_nm, dtype=complex) * complex(1 / node.resolution_nm)
        return Slopes(
            np.concatenate(levels, 2) / node.resist_threshold, by_site, tables[:, 0, -1].astype(float), places
        )

    def _doses(self, at_bounds: list[Floats]) -> Floats:
        node = self.specimen.laboratory.node
        ranges = (rays.dose_ranges(node, own) for rays, own in zip(self.specimen.rays, at_bounds, strict=True))
        return np.array([(least.max(axis=-1), most.min(axis=-1)) for least, most in ranges])


def _best_of_each_site(rays: Rays, values: Floats) -> NDArray[np.intp]:
    """The index of each site's ray with the largest value."""
    order = np.lexsort((-values, rays.site))
    return order[np.unique(rays.site[order], return_index=True)[1]]


def _point(vector: VectorNm) -> complex:
    return complex(vector.x, vector.y)
