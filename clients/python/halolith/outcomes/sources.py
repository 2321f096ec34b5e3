"""What source optimisation gives back."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from halolith.extras import require_extra
from halolith.files import StrPath, atomic_write
from halolith.formats.node_files import write_node_file
from halolith.v1 import process_pb2
from halolith.v1 import tiling_pb2 as pb


@dataclass(frozen=True)
class SourceOptimisation:
    """A node with a new source, which `Options(node=...)` takes as it is, and how that compares."""

    response: pb.SourceOptimisation
    layout_name: str

    @property
    def node(self) -> process_pb2.ProcessNode:
        return self.response.node

    @property
    def compared(self) -> dict[str, pb.TriedSource]:
        """The three sources, by what a table calls them."""
        found = self.response
        return {"the node's own": found.own, "best standard": found.standard, "found": found.found}

    def rows(self) -> list[tuple[str, ...]]:
        """For a table: each measure's name, and then its value under each of the sources that are `compared`."""
        sources = self.compared.values()
        rows = [
            ("shape", *(describe(one.source) for one in sources)),
            ("fill", *(f"{one.fill:.0%}" for one in sources)),
        ]
        everything = "the whole layout" if self.response.whole_layout else "all clips"
        rows.append((f"latitude, {everything}", *(f"{one.latitude_pct:.1f}%" for one in sources)))
        for field, clips in (("fitted", "fitted clips"), ("held_out", "clips not fitted")):
            if self.response.found.HasField(field):  # type: ignore[arg-type]
                windows: list[pb.ClipsWindow] = [getattr(one, field) for one in sources]
                depths = (one.through_focus for one in windows)
                rows += [
                    (f"latitude, {clips}", *(f"{one.latitude_pct:.1f}%" for one in windows)),
                    (
                        f"depth of focus, {clips}",
                        *(f"{'≥' * one.depth_is_capped}{one.depth_of_focus_nm:.0f} nm" for one in depths),
                    ),
                    (f"faults, {clips}", *(f"{one.faults:,}" for one in windows)),
                ]
        return rows

    def clip_rows(self) -> list[tuple[str, ...]]:
        """Each clip's box in µm and its use, and then its latitude under each source."""
        rows = []
        for at, clip in enumerate(self.response.clips):
            box = ",".join(
                f"{nm / 1000:.3f}" for nm in (clip.box.left_nm, clip.box.bottom_nm, clip.box.right_nm, clip.box.top_nm)
            )
            use = ": ".join(filter(None, ["fitted" if clip.fitted else "not fitted", clip.reason]))
            rows.append((box, use, *(f"{one.clip_latitudes_pct[at]:.1f}%" for one in self.compared.values())))
        return rows

    def write_node(self, path: StrPath) -> None:
        found, named = self.response, process_pb2.ProcessNode()
        named.CopyFrom(self.node)
        named.name = Path(path).stem
        remark = (
            f"The source was found by halolith smo, for {self.layout_name!r} on {found.node.name!r}.\n"
            f"Common dose latitude: {found.found.latitude_pct:.1f}%, from {found.own.latitude_pct:.1f}%."
        )
        write_node_file(path, named, remark)

    def write_report(self, path: StrPath) -> None:
        require_extra("pictures", "matplotlib")
        from halolith.pictures.sources import source_page

        page = source_page(self.layout_name, self.response, self.compared, self.rows(), self.clip_rows())
        with atomic_write(path) as file:
            file.write(page.encode(errors="replace"))


def describe(source: process_pb2.Source) -> str:
    """A source in a few words."""
    shape = process_pb2.SourceShape.Name(source.shape).removeprefix("SOURCE_SHAPE_").lower()
    if shape == "array":
        return shape
    sigmas = f"{source.sigma_inner:g}–" * (shape != "circular") + f"{source.sigma_outer:g}"
    poles = f", {source.opening_deg:g}° wide" + f", turned {source.rotation_deg:g}°" * bool(source.rotation_deg)
    return f"{shape} {sigmas}{poles * (shape in ('dipole', 'quasar'))}"
