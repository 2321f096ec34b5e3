"""Storage that fails one call in twenty under `FAILING_ROOT`. `FAILING_LOG` gets a line for each call.

Half of the calls that fail have had their effect, as when it is the answer that is lost.
"""

import builtins
import errno
import io
import os
import random
from functools import wraps

ROOT = os.environ["FAILING_ROOT"]
_random = random.Random(int(os.environ["FAILING_SEED"]))
_log = os.open(os.environ["FAILING_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


def _fate(call):
    fate = _random.choice(["before", "after"]) if _random.random() < 1 / 20 else "sound"
    os.write(_log, f"{call} {fate}\n".encode())
    return fate


def _on_nfs(function):
    @wraps(function)
    def call(*arguments, **keywords):
        is_there = arguments and isinstance(arguments[0], str | os.PathLike) and str(arguments[0]).startswith(ROOT)
        if not is_there or (fate := _fate(function.__name__)) == "sound":
            return function(*arguments, **keywords)
        if fate == "after" and hasattr(result := function(*arguments, **keywords), "close"):
            result.close()
        raise OSError(number := _random.choice([errno.ESTALE, errno.ESTALE, errno.EIO]), os.strerror(number))

    return call


def _on_s3(function):
    """Above the retries of s3fs and botocore, which would hide most faults."""

    async def call(self, method, *arguments, **keywords):
        from botocore.exceptions import ClientError, ConnectionClosedError
        from s3fs.errors import translate_boto_error

        if (fate := _fate(method)) == "sound":
            return await function(self, method, *arguments, **keywords)
        if fate == "after" and "Body" in (answer := await function(self, method, *arguments, **keywords)):
            answer["Body"].close()
        code, status = _random.choice([("SlowDown", 503), ("InternalError", 500), ("BadGateway", 502), ("", 0)])
        refusal = {"Error": {"Code": code, "Message": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
        raise translate_boto_error(ClientError(refusal, method)) if code else ConnectionClosedError(endpoint_url=ROOT)

    return call


if ROOT.startswith("s3://"):
    from s3fs import S3FileSystem

    S3FileSystem._call_s3 = _on_s3(S3FileSystem._call_s3)
else:
    builtins.open = io.open = _on_nfs(open)
    for name in ("stat", "lstat", "listdir", "scandir", "mkdir", "replace", "rename", "remove", "unlink", "rmdir"):
        setattr(os, name, _on_nfs(getattr(os, name)))
