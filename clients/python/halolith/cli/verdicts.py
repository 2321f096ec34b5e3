"""How a command ends: with the verdict on its mask."""

import sys
from typing import Annotated

from typer import Exit, Option

from halolith.cli.output import say
from halolith.errors import require
from halolith.options import Options
from halolith.v1 import tiling_pb2 as pb
from halolith.verdicts.verdict import Verdict

FAILED_STATUS = 3

Strict = Annotated[bool, Option("--strict", help="Exit with status 3 if the mask fails its check.")]


def require_judgeable(options: Options, strict: bool) -> None:
    require(options.verify or not strict, "", "--strict needs the check that --no-verify skips: give one or the other")


def end_with(verdict: Verdict, strict: bool = False, as_json: bool = False) -> None:
    """A failure goes to stderr, so that it is seen wherever the results are sent."""
    sys.stdout.flush()
    if verdict.passed:
        print(verdict, file=sys.stderr if as_json else sys.stdout)
        return
    say(f"warning: {verdict}", alarm=True)
    if strict:
        raise Exit(FAILED_STATUS)


def end_with_job(job: pb.Job, strict: bool = False, as_json: bool = False) -> None:
    if job.HasField("verification"):
        end_with(Verdict(job.verification), strict, as_json)
    elif job.unverified_reason:
        say(f"warning: the mask was NOT VERIFIED: {job.unverified_reason}", alarm=True)
    elif job.mask.violations_left:
        say(f"warning: {job.mask.violations_left} mask-rule violations remain; `halolith evaluate` finds them")
    elif job.HasField("mask"):
        say("the mask was not verified")
    if strict and job.HasField("mask") and not job.HasField("verification"):
        raise Exit(FAILED_STATUS)
