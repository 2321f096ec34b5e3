"""The SDK's calls that look at one layout."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from halolith.calls.session import DEFAULTS, Session, StepProgress, Stored, after_progress, output_suffix, polygon_file
from halolith.contract.outline import read_outline
from halolith.contract.wire import Raster, read_raster
from halolith.extras import require_extra
from halolith.files import StrPath
from halolith.options import POLYGON_FORMATS, Layout, LayoutLike, Options
from halolith.outcomes.colours import Decomposition
from halolith.outcomes.contours import Contours
from halolith.outcomes.results import Result, Simulation
from halolith.v1 import geometry_pb2, process_pb2
from halolith.v1 import tiling_pb2 as pb


class LayoutCalls(Session):
    def simulate(
        self,
        layout: Stored,
        options: Options = DEFAULTS,
        corners: Sequence[process_pb2.ProcessCorner] = (),
        contours: StrPath | None = None,
        centre_on: geometry_pb2.BoxNm | None = None,
        on_progress: StepProgress | None = None,
    ) -> Simulation:
        """The aerial image at each of `corners`. The first one's printed shapes go to the file `contours`."""
        source = None if isinstance(layout, pb.LayoutSelection | Result) else Layout.of(layout)
        request = pb.SimulateLayoutRequest(
            contours=POLYGON_FORMATS[output_suffix(contours, source, POLYGON_FORMATS)] if contours else None,
            layout=self.upload(layout, options.pixel_nm),
            node=options.node_choice(),
            tiling=options.tiling(),
            corners=corners,
            centre_on=centre_on,
            send_progress=on_progress is not None,
        )

        def call() -> Simulation:
            responses = self.stub.SimulateLayout(request, timeout=self._timeout_s)
            frame = after_progress(responses, on_progress).frame
            images = read_raster((response.aerial for response in responses), "aerial")
            if contours:
                with polygon_file(contours) as file:
                    file.writelines(response.contours for response in responses)
            return Simulation(images, frame)

        return self._call(call)

    def write_contours(
        self,
        layout: Stored,
        output: StrPath,
        options: Options = DEFAULTS,
        corner: process_pb2.ProcessCorner | None = None,
        on_progress: StepProgress | None = None,
    ) -> pb.ImageFrame:
        """Write the shapes that a mask of any size prints at one corner, by default nominal. Gives their frame."""
        source = None if isinstance(layout, pb.LayoutSelection | Result) else Layout.of(layout)
        request = pb.SimulateLayoutRequest(
            contours=POLYGON_FORMATS[output_suffix(output, source, POLYGON_FORMATS)],
            layout=self.upload(layout, options.pixel_nm),
            node=options.node_choice(),
            tiling=options.tiling(),
            corners=[corner] if corner else [],
            send_progress=True,
            contours_only=True,
        )

        def call() -> pb.ImageFrame:
            responses = self.stub.SimulateLayout(request, timeout=self._timeout_s)
            frame: pb.ImageFrame = after_progress(responses, on_progress).frame
            with polygon_file(output) as file:
                file.writelines(response.contours for response in responses)
            return frame

        return self._call(call)

    def contours(
        self,
        picture: StrPath,
        design: Stored,
        output: StrPath | None = None,
        *,
        pixel_nm: float | None = None,
        near_um: tuple[float, float] | None = None,
        report: StrPath | None = None,
    ) -> Contours:
        """Find an electron microscope's picture in its design, and write its outlines in the design's coordinates.

        `pixel_nm` may be a few percent off. `near_um` is a point near the picture's centre, which a grating needs.
        """
        source = None if isinstance(design, pb.LayoutSelection | Result) else Layout.of(design)
        if report:
            require_extra("pictures", "matplotlib")
            output_suffix(report, source, [".html"])
        request = pb.FindContoursRequest(
            format=POLYGON_FORMATS[output_suffix(output, source, POLYGON_FORMATS)] if output else pb.FILE_FORMAT_GDSII,
            picture=self.upload(picture, pixel_nm),
            design=self.upload(design, pixel_nm),
            near_nm=[1000 * um for um in near_um or ()],
            send_view=bool(report),
        )
        first, *rest = self._call(lambda: list(self.stub.FindContours(request, timeout=self._timeout_s)))
        if output:
            with polygon_file(output) as file:
                file.writelines(one.data for one in rest)
        found = Contours(first.fit, Path(output) if output else None)
        if report:
            request.design.region.CopyFrom(rest[0].view.extent)
            found.write_report(report, Path(picture).name, rest[0].view, self.polygons_um(request.design))
        return found

    def decompose(
        self, layout: LayoutLike, output: StrPath, options: Options, on_progress: StepProgress | None = None
    ) -> Decomposition:
        """Share a layer L among `options.exposures` colours, and write them on L/1 to L/N. Nothing is corrected."""
        request = pb.DecomposeLayoutRequest(
            format=POLYGON_FORMATS[output_suffix(output, Layout.of(layout), POLYGON_FORMATS)],
            exposures=options.colouring(),
            node=options.node_choice(),
            layout=self.upload(layout, options.pixel_nm),
        )

        def call() -> Decomposition:
            responses = self.stub.DecomposeLayout(request, timeout=self._timeout_s)
            first, conflicts = after_progress(responses, on_progress).decomposed, []
            with polygon_file(output) as file:
                for response in responses:
                    conflicts += [response.conflict] * response.HasField("conflict")
                    file.write(response.data)
            return Decomposition(first.decomposition, conflicts, first.cell, Path(output))

        return self._call(call)

    def rasterise(self, layout: Stored, pixel_nm: float) -> Raster:
        """The share of each pixel that is drawn, from the lower left corner of the region, or else of the shapes."""
        request = pb.RasteriseLayoutRequest(layout=self.upload(layout, pixel_nm), pixel_nm=pixel_nm)

        def call() -> Raster:
            responses = self.stub.RasteriseLayout(request, timeout=self._timeout_s)
            plane: Raster = read_raster((response.coverage for response in responses), "coverage")[0]
            return plane

        return self._call(call)

    def info(self, layout: Stored, pixel_nm: float | None = None) -> pb.DescribeLayoutResponse:
        stored = self.upload(layout, pixel_nm)
        request = pb.DescribeLayoutRequest(
            layout_id=stored.layout_id, cell=stored.cell, image_pixel_nm=pixel_nm, dxf_unit=stored.dxf_unit
        )
        return self._call(lambda: self.stub.DescribeLayout(request, timeout=self._timeout_s))

    def polygons_um(self, layout: Stored) -> list[NDArray[np.float64]]:
        """Of a mask or any layout, flat and merged: rows of x and y. A cut joins each hole to its outline."""
        request = pb.ListPolygonsRequest(layout=self.upload(layout))

        def call() -> list[NDArray[np.float64]]:
            responses = self.stub.ListPolygons(request, timeout=self._timeout_s)
            outline = read_outline((response.polygons for response in responses), "polygons", sys.maxsize)
            return [ring / 1000 for ring in outline.rings()]

        return self._call(call)
