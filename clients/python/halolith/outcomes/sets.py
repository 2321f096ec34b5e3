"""A finished set of masks."""

from __future__ import annotations

from dataclasses import dataclass

from halolith.outcomes.results import Result
from halolith.v1 import tiling_pb2 as pb


@dataclass(frozen=True)
class MaskSet:
    """The masks that a deck's run has made, by name, and the results of its checks."""

    masks: dict[str, Result]
    checks: list[pb.PrintCheckResult]

    @property
    def failures(self) -> list[str]:
        """The masks that failed or were not verified, and then the checks that failed, by their numbers from 1."""
        masks = [name for name, one in self.masks.items() if not (one.verdict and one.verdict.passed)]
        return masks + [f"check {number}" for number, one in enumerate(self.checks, start=1) if one.failed]

    @property
    def passed(self) -> bool:
        """Whether every mask that was made has passed, and every check that could be run."""
        return not self.failures

    @property
    def headline(self) -> str:
        """The verdict on the set, in one line."""
        run = sum(not one.not_run_reason for one in self.checks)
        whole = f"{len(self.masks)} mask{'s' * (len(self.masks) != 1)} and {run} check{'s' * (run != 1)}"
        whole += f", with {len(self.checks) - run} not run" * (run < len(self.checks))
        return f"PASSED: {whole}" if self.passed else f"FAILED: {', '.join(self.failures)}, of {whole}"
