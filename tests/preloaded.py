"""Importing this loads all that is slow to load, for the processes that are forked afterwards."""

import importlib
import sys

from halolith_services.compiled.jit import Kernel

for name in (
    *("torch", "halolith.cli", "halolith.batch.cluster", "halolith.report.page"),
    *(f"scipy.{name}" for name in ("ndimage", "spatial", "sparse.csgraph")),
    *(
        f"halolith_services.{name}"
        for name in ("launch", "tiling.service", "inference.service", "inference.solver.run")
    ),
):
    importlib.import_module(name)
for module in [one for name, one in sys.modules.items() if name.startswith("halolith_services.compiled.")]:
    for kernel in [one for one in vars(module).values() if isinstance(one, Kernel)]:
        kernel.load()
