"""The flags that ask for a report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from halolith.client import Client
from halolith.errors import require
from halolith.extras import require_extra
from halolith.files import require_writable
from halolith.options import Layout, Options
from halolith.outcomes.results import Evaluation, Result
from halolith.pictures.markers import Markers


@dataclass(frozen=True)
class Reports:
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write one page of figures and pictures.")] = None
    markers: Annotated[Path | None, Option(metavar="FILE.lyrdb", help="Write the hotspots for KLayout.")] = None

    @property
    def wanted(self) -> bool:
        return bool(self.report or self.markers)

    def check(self) -> None:
        """Before long work, not after it."""
        for path, suffixes in ((self.report, (".html", ".htm")), (self.markers, (".lyrdb",))):
            if path:
                require(path.suffix.lower() in suffixes, "", f"{path} must end in {suffixes[0]}")
                require_writable(path)
        if self.report:
            require_extra("pictures", "matplotlib")

    def write(
        self, client: Client, target: Layout, mask: Layout | Result, options: Options, evaluation: Evaluation
    ) -> None:
        if self.markers:
            (markers := Markers(evaluation.response.cell)).add_mask(evaluation.metrics)
            if isinstance(mask, Result) and (colours := mask.job.decomposition).colours:
                markers.add_colours(colours, colours.worst_conflicts)
            markers.write(self.markers)
        if self.report:
            client.report(self.report, target, mask, options, evaluation)
