"""The metadata of `halolith-light`, for its build: that of the project at the root, less torch."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


class LightMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        whole = tomllib.loads(Path(self.root, "../pyproject.toml").read_text("utf-8"))["project"]
        metadata.update({key: whole[key] for key in ("requires-python", "scripts", "entry-points")})
        metadata["dependencies"] = [one for one in whole["dependencies"] if not one.startswith("torch")]
        metadata["optional-dependencies"] = {"s3": whole["optional-dependencies"]["s3"]}
