"""Generate the Python stubs from `protos/`. With `--check`, only say whether the committed ones are current."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STUBS = ROOT / "clients/python/halolith/v1"


def generate() -> dict[str, str]:
    """The text of each stub, by file name."""
    protos = sorted((ROOT / "protos").rglob("*.proto"))
    services = [proto for proto in protos if "\nservice " in proto.read_text()]
    plugins = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with tempfile.TemporaryDirectory() as folder:
        for outputs, files in ((("python", "mypy"), protos), (("grpc_python", "mypy_grpc"), services)):
            flags = [f"-I{ROOT / 'protos'}", *(f"--{output}_out={folder}" for output in outputs)]
            subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags, *files], check=True, env=plugins)
        return {"__init__.py": ""} | {path.name: path.read_text() for path in Path(folder).rglob("*.py*")}


def main() -> None:
    wanted = generate()
    if "--check" not in sys.argv:
        STUBS.mkdir(exist_ok=True)
        for name, text in wanted.items():
            (STUBS / name).write_text(text)
    elif wanted != {path.name: path.read_text() for path in STUBS.glob("*.py*")}:
        sys.exit("The committed stubs do not match protos/. Run `make stubs`.")


if __name__ == "__main__":
    main()
