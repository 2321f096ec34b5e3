"""A job as it is stored."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass

from google.protobuf import json_format

from halolith.errors import HalolithError, require
from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.earlier_releases import complete_verdict

VERSION = 1


@dataclass
class Record:
    """A job, and what is stored beside it."""

    job: pb.Job
    request_digest: str
    """The digest of the spec as it was sent, to tell a repeated request from another one with the same id."""

    @property
    def ended(self) -> bool:
        """Whether the job has succeeded, failed or been cancelled."""
        return self.job.state not in (pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING)

    @property
    def is_batch(self) -> bool:
        """Whether it stands for all the shards of a batch run."""
        return self.job.batch_id == self.job.job_id

    def shown(self) -> pb.Job:
        """A copy for callers, less the kernel tables, which are large and which they sent themselves."""
        job = pb.Job()
        job.CopyFrom(self.job)
        for table in job.spec.node.custom.kernel_tables:
            table.ClearField("spectra")
        return job

    def encode(self) -> bytes:
        """The record as JSON. A job that has ended is never planned again, and so is kept without its kernel tables."""
        job = json_format.MessageToDict(self.shown() if self.ended else self.job, preserving_proto_field_name=True)
        return json.dumps({"version": VERSION, "request_digest": self.request_digest, "job": job}).encode()

    @classmethod
    def decode(cls, job_id: str, data: bytes) -> Record:
        """The record in some JSON, of this release or an earlier one."""
        try:
            fields = json.loads(data)
            if fields["version"] != VERSION:
                raise HalolithError(f"job {job_id} was stored in version {fields['version']}: upgrade Halolith")
            job = json_format.ParseDict(fields["job"], pb.Job(), ignore_unknown_fields=True)
            if job.HasField("verification"):
                complete_verdict(job.verification)
            return cls(job, fields["request_digest"])
        except (ValueError, KeyError, TypeError, json_format.ParseError):
            raise HalolithError(f"the record of job {job_id} is damaged: delete the job, and run it again") from None


def digest_of(spec: pb.JobSpec) -> str:
    """The digest of a spec, which stays the same from release to release."""
    return hashlib.sha256(spec.SerializeToString(deterministic=True)).hexdigest()


def id_for(request_id: str) -> str:
    """The job id that a caller's request id stands for."""
    return hashlib.sha256(request_id.encode()).hexdigest()[:16]


def is_job_id(text: str) -> bool:
    """Whether a text has the form of a job id."""
    return bool(re.fullmatch("[0-9a-f]{16}", text))


def job_folder(job_id: str) -> str:
    """Where in the job folder a job's record and its mask lie."""
    require(is_job_id(job_id), "job_id", f"{job_id[:40]!r} is not a job id: one has 16 hexadecimal digits")
    return f"jobs/{job_id}"
