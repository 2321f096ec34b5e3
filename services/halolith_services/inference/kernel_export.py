"""A node's kernels as a table, for other tools."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from halolith_services.optics.arrays import on_one_core
from halolith_services.optics.kernels import blurred, periodic_kernels, tabulated_kernels
from halolith_services.process.node import KernelTable, ProcessNodeConfig


@on_one_core()
def kernel_table(node: ProcessNodeConfig, defocus_nm: float, period_nm: float, count: int) -> KernelTable:
    """The node's first `count` imaging kernels at one defocus, as a table of unit spectra and their weights.

    Each complex kernel packs two real ones, so `count` of them are worth up to twice as many of the usual kind.
    """
    if node.kernel_tables:
        kernels = tabulated_kernels(next(table for table in node.kernel_tables if table.defocus_nm == defocus_nm))
    else:
        optics = replace(node.optics, kernel_count=2 * count, exact_zeroth_order=True)
        kernels = periodic_kernels(optics, defocus_nm + node.focus_offset_nm, period_nm)
    if node.resist.blur_nm:
        kernels = blurred(kernels, node.resist.blur_nm, 2 * count)
    spectra = kernels.spectra[:count]
    weights = (abs(spectra) ** 2).sum((1, 2))
    unit = (spectra / np.sqrt(weights).clip(1e-20)[:, None, None]).astype("<c8")
    return KernelTable(defocus_nm, kernels.period_nm, unit.shape[-1], tuple(weights.tolist()), unit.tobytes())
