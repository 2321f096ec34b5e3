"""Print the libraries that one image needs: the project's, less those that its service never loads."""

import re
import sys
import tomllib
from pathlib import Path

_CLIENT_ONLY = {"kubernetes", "matplotlib", "pyyaml"}
_INFERENCE_ONLY = {"safetensors", "torch"}
_TILING_ONLY = {"contourpy", "ezdxf", "filelock", "fsspec", "klayout", "numba", "pillow", "pydantic", "s3fs", "scipy"}

LEFT_OUT = {
    "halo": _CLIENT_ONLY | _INFERENCE_ONLY | _TILING_ONLY,
    "tiling": _CLIENT_ONLY | _INFERENCE_ONLY,
    "inference": _CLIENT_ONLY,  # a batch shard runs all three services in this image
}


def main(service: str) -> None:
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["s3"]:
        if re.split("[<>=]", requirement)[0] not in LEFT_OUT[service]:
            print(requirement)


if __name__ == "__main__":
    main(sys.argv[1])
