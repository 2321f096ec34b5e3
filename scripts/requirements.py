"""Print the libraries that one use needs: the project's, less those that it never loads.

`oldest` prints constraints instead, which hold each library to the oldest release that the project allows.
"""

import re
import sys
import tomllib
from pathlib import Path

_CLIENT_ONLY = {"kubernetes", "matplotlib", "openpyxl", "pyyaml"}
_INFERENCE_ONLY = {"threadpoolctl", "torch"}
_NOT_FOR_HALOS = {
    *("contourpy", "ezdxf", "filelock", "fsspec", "klayout", "networkx", "numba"),
    *("pillow", "pydantic", "python-sat", "s3fs", "safetensors", "scipy"),
}

LEFT_OUT = {
    "halo": _CLIENT_ONLY | _INFERENCE_ONLY | _NOT_FOR_HALOS,
    "tiling": _CLIENT_ONLY | _INFERENCE_ONLY,
    "inference": _CLIENT_ONLY - {"matplotlib"},  # a batch shard runs all three services here, and draws a set's report
    "laptop": {"s3fs", "torch"},
}


def main(use: str) -> None:
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["s3"]:
        name = re.split("[<>=;]", requirement)[0]
        if use == "oldest":
            if floor := re.search(r">=([\w.]+)", requirement):
                print(f"{name}=={floor[1]}")
        elif name not in LEFT_OUT[use]:
            print(requirement)


if __name__ == "__main__":
    main(sys.argv[1])
