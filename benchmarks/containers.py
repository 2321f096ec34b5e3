"""How much longer a new container takes over its first tile than over its second. `make test-images` runs this."""

from __future__ import annotations

import json
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.bench import ROOT, Table, figure, print_table
from halolith import Client, Options
from tests.deployment.containers import container, serving
from tests.support import scattered_boxes, write_layout

_TWO_SHARDS = """
import json, sys, time
from halolith.cli import main

seconds, given = [], sys.argv[1:]
for name in ("first", "second"):
    sys.argv = ["halolith", "shard", f"/shared/{name}.gds", "-o", "/tmp/mask.gds", "--index=0", "--count=1", *given]
    started = time.perf_counter()
    try:
        main()
    except SystemExit as end:
        assert not end.code
    seconds.append(time.perf_counter() - started)
print(json.dumps(seconds))
"""


def containers(folder: Path) -> Table:
    yield "containers", "node", "first (s)", "second (s)", "difference (s)"
    folder.chmod(0o777)
    (folder / "node.toml").write_bytes((ROOT / "examples/dry-arf.toml").read_bytes())

    def draw(seed: int) -> None:
        for index, name in enumerate(("first", "second")):
            write_layout(folder / f"{name}.gds", scattered_boxes(150, 4000, seed + index))

    def shards(node: str, seed: int) -> list[float]:
        draw(seed)
        python = container("inference-cpu", f"--volume={folder}:/shared", "--entrypoint=python")
        command = [*python, "-c", _TWO_SHARDS, "--job-dir=/shared/jobs", f"--node={node}"]
        return json.loads(subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).splitlines()[-1])

    def served() -> list[float]:
        draw(0)
        times = []
        with serving(folder) as address, Client(address) as client:
            for name in ("first", "second"):
                started = time.perf_counter()
                client.optimize(folder / f"{name}.gds", folder / "mask.gds", Options(node="45nm"))
                times.append(time.perf_counter() - started)
        return times

    def row(what: str, node: str, seconds: list[float]) -> tuple[str, ...]:
        return what, node, *map(figure, (*seconds, seconds[0] - seconds[1]))

    yield row("the three servers", "`45nm`", served())
    for node, name in [("45nm", "`45nm`"), ("arf-immersion", "`arf-immersion`"), ("/shared/node.toml", "a node file")]:
        shards(node, 2)  # which leaves the optics in the job folder
        yield row("a shard", name, shards(node, 4))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="halolith-") as scratch:
        print_table("containers", containers(Path(scratch)))
