"""A job as it is stored."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass

from google.protobuf import json_format

from halolith.errors import HalolithError
from halolith.v1 import tiling_pb2 as pb
from halolith_services.tiling.jobs.earlier_releases import complete_verdict

VERSION = 1


@dataclass
class Record:
    job: pb.Job
    request_digest: str
    """Of the spec as it was sent, to tell a repeated request from another one with the same id."""

    @property
    def ended(self) -> bool:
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
        job = json_format.MessageToDict(self.job, preserving_proto_field_name=True)
        return json.dumps({"version": VERSION, "request_digest": self.request_digest, "job": job}).encode()

    @classmethod
    def decode(cls, job_id: str, data: bytes) -> Record:
        try:
            fields = json.loads(data)
            if fields["version"] != VERSION:
                raise HalolithError(f"job {job_id} was stored in version {fields['version']}: upgrade Halolith")
            job = json_format.ParseDict(fields["job"], pb.Job(), ignore_unknown_fields=True)
            if job.HasField("verification") and not job.verification.HasField("passed"):
                complete_verdict(job.verification)
            return cls(job, fields["request_digest"])
        except (ValueError, KeyError, TypeError, json_format.ParseError):
            raise HalolithError(f"the record of job {job_id} is damaged: delete the job, and run it again") from None


def digest_of(spec: pb.JobSpec) -> str:
    return hashlib.sha256(spec.SerializeToString(deterministic=True)).hexdigest()


def id_for(request_id: str) -> str:
    return hashlib.sha256(request_id.encode()).hexdigest()[:16]
