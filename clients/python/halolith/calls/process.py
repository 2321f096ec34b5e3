"""The SDK's calls about a process itself."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from halolith.calls.prints import WaferPrint, read_prints
from halolith.calls.session import DEFAULTS, Session, StepProgress, Stored, after_progress, output_suffix, polygon_file
from halolith.contract.wire import keywords
from halolith.errors import require
from halolith.files import StrPath, require_writable
from halolith.formats.gauges import read_gauges, write_gauges
from halolith.formats.nodes import write_iccad_kernels
from halolith.options import POLYGON_FORMATS, Layout, LayoutLike, Options
from halolith.options.declaring import well_typed
from halolith.outcomes.metrology import Calibration, WindowAnalysis
from halolith.outcomes.sources import SourceOptimisation
from halolith.v1 import inference_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb
from halolith.v1.analysis_pb2 import Gauge

_KERNEL_PERIOD_PX = 256  # the contest's 2048 nm, on a node like the contest's


class ProcessCalls(Session):
    def node(self, options: Options = DEFAULTS) -> process_pb2.ProcessNode:
        """The process that `options` stand for, checked, and with every default filled in."""
        request = pb.GetCatalogueRequest(node=options.node_choice())
        return self._call(lambda: self.stub.GetCatalogue(request, timeout=self._timeout_s)).nodes[0]

    def draw_gauges(self, mask: StrPath, sheet: StrPath, options: Options = DEFAULTS) -> Sequence[Gauge]:
        """Write a test mask for the node, and the sheet to fill in. A sheet that exists is never replaced."""
        file_format = POLYGON_FORMATS[output_suffix(mask, None, POLYGON_FORMATS)]
        require_writable(sheet, inputs=[mask])
        require(not Path(sheet).exists(), "", f"{sheet} exists, and may hold measurements: move it, or name another")
        request = pb.DrawGaugesRequest(node=options.node_choice(), format=file_format)
        drawn = self._call(lambda: self.stub.DrawGauges(request, timeout=self._timeout_s))
        with polygon_file(mask) as file:
            file.write(drawn.mask)
        write_gauges(sheet, drawn.gauges)
        return drawn.gauges

    def calibrate(
        self,
        options: Options = DEFAULTS,
        *,
        prints: StrPath | Mapping[str, WaferPrint | tuple[LayoutLike, LayoutLike]] | None = None,
        gauges: StrPath | Sequence[Gauge] = (),
        mask: Stored | None = None,
        anchor_nm: tuple[float, float] | None = None,
        fit: Sequence[str] = (),
        nominal_dose: float | None = None,
        on_progress: StepProgress | None = None,
    ) -> Calibration:
        """Fit the node of `options` to data, or else set its threshold by the width and pitch of `anchor_nm`.

        `prints` is a folder, or each name's `Print`, or its mask and print. `gauges`, a sheet or a list, lie on `mask`.
        Doses in a sheet or a folder are divided by `nominal_dose`.
        """
        request = pb.CalibrateRequest(node=options.node_choice(), fit=fit, gauges=_gauges(gauges, nominal_dose))
        require(
            bool(request.gauges) == (mask is not None), "gauges", "gauges and the mask that they lie on go together"
        )
        if mask is not None:
            request.gauge_mask.CopyFrom(self.upload(mask, options.pixel_nm))
        if anchor_nm:
            request.anchor.width_nm, request.anchor.pitch_nm = anchor_nm
        if isinstance(prints, str | os.PathLike):
            prints = read_prints(prints, nominal_dose)
        for name, given in (prints or {}).items():
            one = given if isinstance(given, WaferPrint) else WaferPrint(*given)
            request.prints.add(
                name=name,
                mask=self.upload(one.mask, options.pixel_nm or one.pixel_nm),
                print=self.upload(one.printed, one.pixel_nm or options.pixel_nm),
                dose=one.dose,
                defocus_nm=one.defocus_nm,
                near_nm=[1000 * um for um in one.near_um or ()],
            )
        call = partial(self.stub.Calibrate, request, timeout=self._timeout_s)
        return Calibration(self._call(lambda: after_progress(call(), on_progress)).calibration)

    def smo(
        self,
        layout: LayoutLike,
        options: Options = DEFAULTS,
        *,
        regions_um: Sequence[tuple[float, float, float, float]] = (),
        min_fill: float | None = None,
        max_sigma: float | None = None,
        shape: str | None = None,
        trials: int | None = None,
        on_progress: StepProgress | None = None,
    ) -> SourceOptimisation:
        """Find the source that gives a layout the widest common window, with the masks that `options` would make.

        It is fitted to clips of its own choice, or to `regions_um`. With a `shape`, it keeps to that standard one.
        """
        layout, shapes = Layout.of(layout), keywords(process_pb2.SourceShape.DESCRIPTOR)
        require(shape in (None, *shapes), "shape", f"the shape must be one of {', '.join(shapes)}, not {shape!r}")
        boxes = [*filter(None, [layout.region_um]), *regions_um]
        stored = self.upload(replace(layout, region_um=None), options.pixel_nm)
        with well_typed("regions_um, min_fill, max_sigma or trials"):
            request = pb.OptimiseSourceRequest(
                spec=self._spec(stored, options, pb.FILE_FORMAT_OASIS),
                regions=[replace(layout, region_um=one).selection("", None).region for one in boxes],
                min_fill=min_fill,
                max_sigma=max_sigma,
                trials=trials,
                shape=process_pb2.SourceShape.ValueType(shapes.get(shape or "", 0)),
            )
        call = partial(self.stub.OptimiseSource, request, timeout=self._timeout_s)
        return SourceOptimisation(self._call(lambda: after_progress(call(), on_progress)).optimisation, layout.name)

    def window(
        self,
        mask: Stored,
        options: Options = DEFAULTS,
        *,
        gauges: StrPath | Sequence[Gauge] = (),
        target: LayoutLike | None = None,
        tolerance_nm: float | None = None,
        focus_nm: float | None = None,
        latitude_pct: float | None = None,
        nominal_dose: float | None = None,
        on_progress: StepProgress | None = None,
    ) -> WindowAnalysis:
        """How `mask` prints through focus and dose: on cut lines, from a sheet or a list, or at a target's edges."""
        request = pb.AnalyseWindowRequest(
            gauges=_gauges(gauges, nominal_dose),
            mask=self.upload(mask, options.pixel_nm),
            node=options.node_choice(),
            tiling=options.tiling(),
            target=None if target is None else options.as_target(self.upload(target, options.pixel_nm)),
            tolerance_nm=tolerance_nm,
            focus_nm=focus_nm,
            latitude_pct=latitude_pct,
        )
        call = partial(self.stub.AnalyseWindow, request, timeout=self._timeout_s)
        return WindowAnalysis(self._call(lambda: after_progress(call(), on_progress)).analysis)

    def export_kernels(
        self,
        folder: StrPath,
        options: Options = DEFAULTS,
        count: int = 24,
        period_nm: float | None = None,
        defocus_nm: float | None = None,
    ) -> process_pb2.ProcessNode:
        """Write a node's kernels to a new folder, in the ICCAD-2013 format. Gives the node, with them as its tables."""
        require(not Path(folder).exists(), "", f"{folder} exists: name a new folder")
        require_writable(folder)
        node = self.node(options)
        if defocus_nm is None:
            defocus_nm = max((corner.defocus_nm for corner in node.corners), key=abs, default=0)
        asked = inference_pb2.BuildKernelsRequest(
            node=options.node_choice(),
            count=count,
            period_nm=_KERNEL_PERIOD_PX * node.pixel_size_nm if period_nm is None else period_nm,
        )
        del node.kernel_tables[:]
        for asked.defocus_nm in (0, defocus_nm):
            call = partial(self.stub.ExportKernels, pb.ExportKernelsRequest(kernels=asked), timeout=self._timeout_s)
            node.kernel_tables.append(self._call(call).table)
        write_iccad_kernels(folder, *node.kernel_tables)
        return node


def _gauges(gauges: StrPath | Sequence[Gauge], nominal_dose: float | None) -> Sequence[Gauge]:
    return read_gauges(gauges, nominal_dose) if isinstance(gauges, str | os.PathLike) else gauges
