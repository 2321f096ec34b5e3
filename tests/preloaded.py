"""Importing this loads all that is slow to load, for the processes that are forked afterwards."""

import gc
import importlib

from kubernetes.client import BatchV1Api, CoreV1Api  # noqa: F401

from halolith_services.compiled.__main__ import load_all

for name in (
    *("torch", "halolith.cli", "halolith.batch.cluster", "halolith.report.page"),
    *(f"scipy.{name}" for name in ("ndimage", "spatial", "sparse.csgraph")),
    *(
        f"halolith_services.{name}"
        for name in ("launch", "tiling.service", "inference.service", "inference.solver.run")
    ),
):
    importlib.import_module(name)
load_all()
gc.freeze()
