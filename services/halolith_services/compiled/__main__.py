"""Compiles every kernel into the cache. A first run starts this on a spare core, and takes what it has finished."""

from __future__ import annotations

from halolith_services.compiled import (
    contours,
    descent,
    fft,
    fields,
    imaging,
    jit,
    losses,
    neighbours,
    panels,
    pieces,
    polygons,
    prints,
    segments,
)

_IN_A_JOBS_ORDER = (
    neighbours,
    polygons,
    panels,
    fft,
    imaging,
    losses,
    fields,
    descent,
    contours,
    segments,
    pieces,
    prints,
)


def load_all() -> None:
    """Load the kernels, beginning with those that a job needs last."""
    for module in reversed(_IN_A_JOBS_ORDER):
        for one in vars(module).values():
            if isinstance(one, jit.Kernel):
                one.load()


if __name__ == "__main__":
    load_all()
