"""The job folder, on a local disk or behind any fsspec URL.

halolith.json           the format's version
layouts/<sha256>        uploaded files, as they came
tiles/<ab>/<key>        solved tiles, shared by all jobs
shards/<run>/<index>    empty: this shard of a run has solved its share
jobs/<id>/job.json      a job's record
jobs/<id>/mask          its mask, once whole
"""

from __future__ import annotations

import hashlib
import json
import re
import secrets
import shutil
import struct
import zlib
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import IO

import numpy as np
from fsspec.implementations.local import LocalFileSystem

from halolith.errors import NotFoundError, require
from halolith.files import atomic_write
from halolith.wire import Raster
from halolith_services.runtime.urls import filesystem_of, storage_errors

FORMAT = "halolith-jobs"
VERSION = 1

_TILE_HEAD = struct.Struct("<4s32sII")  # mark, SHA-256 of the key and all that follows it, height, width
_TILE_MARK = b"HLT1"


class Store:
    def __init__(self, url: str) -> None:
        with storage_errors(f"{url} as a job folder"):
            self._fs, self._root = filesystem_of(url)
            marker = self._read("halolith.json")
            if marker is None:
                marker = json.dumps({"format": FORMAT, "version": VERSION}).encode()
                self._write("halolith.json", marker)
        try:
            found = json.loads(marker)
        except ValueError:
            found = None
        require(
            isinstance(found, dict) and (found.get("format"), found.get("version")) == (FORMAT, VERSION),
            "job_dir",
            f"{url} is not a version {VERSION} job folder: upgrade Halolith, or name another folder",
        )

    def put_layout(self, layout_id: str, file: IO[bytes]) -> None:
        self._write(f"layouts/{layout_id}", file)

    def open_layout(self, layout_id: str, field: str) -> IO[bytes]:
        require(re.fullmatch("[0-9a-f]{64}", layout_id), field, "a layout id is the 64 digits that UploadLayout gives")
        return self._open(f"layouts/{layout_id}", NotFoundError(f"there is no layout {layout_id}: upload it", field))

    def put_tile(self, key: str, values: Raster) -> None:
        packed = zlib.compress(np.ascontiguousarray(values, "<f4").data, 1)
        head = _TILE_HEAD.pack(_TILE_MARK, _checksum(key, values.shape, packed), *values.shape)
        self._write(f"tiles/{key[:2]}/{key}", head + packed)

    def has_tile(self, key: str) -> bool:
        return self._sound_tile(key) is not None

    def get_tile(self, key: str) -> Raster | None:
        """None if it is missing or damaged."""
        found = self._sound_tile(key)
        return np.frombuffer(zlib.decompress(found[1]), "<f4").reshape(found[0]) if found else None

    def finish_shard(self, run: str, index: int) -> int:
        """How many shards of `run` have finished, with this one. Of two that finish at once, one or both see both."""
        self._write(f"shards/{run}/{index}", b"")
        return sum(Path(path).name.isdecimal() for path in self._list(f"shards/{run}"))

    def put_job(self, job_id: str, record: bytes) -> None:
        self._write(f"{_job_folder(job_id)}/job.json", record)

    def get_job(self, job_id: str) -> bytes | None:
        return self._read(f"{_job_folder(job_id)}/job.json")

    def job_ids(self) -> list[str]:
        return [name for name in (Path(path).name for path in self._list("jobs")) if _is_job_id(name)]

    def delete_job(self, job_id: str) -> None:
        path = f"{self._root}/{_job_folder(job_id)}"
        if self._fs.exists(path):
            self._fs.rm(path, recursive=True)

    def put_mask(self, job_id: str, file: IO[bytes]) -> None:
        self._write(f"{_job_folder(job_id)}/mask", file)

    def open_mask(self, job_id: str) -> IO[bytes]:
        missing = NotFoundError(f"the mask of job {job_id} is gone: run the job again", "job_id")
        return self._open(f"{_job_folder(job_id)}/mask", missing)

    def sweep(self, before: datetime, keep_layouts: Collection[str]) -> None:
        """Remove the tiles, layouts and marks of shards that were written before a time."""
        for folder in (*self._list("tiles"), *self._list("shards"), f"{self._root}/layouts"):
            for path in self._fs.find(folder):
                if Path(path).name not in keep_layouts and self._fs.modified(path).timestamp() < before.timestamp():
                    self._fs.rm_file(path)

    def _sound_tile(self, key: str) -> tuple[tuple[int, int], bytes] | None:
        data = self._read(f"tiles/{key[:2]}/{key}")
        if data is None or len(data) < _TILE_HEAD.size:
            return None
        mark, checksum, height, width = _TILE_HEAD.unpack_from(data)
        packed = data[_TILE_HEAD.size :]
        sound = mark == _TILE_MARK and checksum == _checksum(key, (height, width), packed)
        return ((height, width), packed) if sound else None

    def _list(self, folder: str) -> list[str]:
        try:
            return list(self._fs.ls(f"{self._root}/{folder}", detail=False))
        except FileNotFoundError:
            return []

    def _open(self, name: str, missing: Exception) -> IO[bytes]:
        try:
            file: IO[bytes] = self._fs.open(f"{self._root}/{name}", "rb")
        except FileNotFoundError:
            raise missing from None
        return file

    def _read(self, name: str) -> bytes | None:
        try:
            return bytes(self._fs.cat_file(f"{self._root}/{name}"))
        except FileNotFoundError:
            return None

    def _write(self, name: str, content: bytes | IO[bytes]) -> None:
        """Readers see the old file or the whole new one. An object store gives that by itself."""
        path = f"{self._root}/{name}"
        local, object_store = isinstance(self._fs, LocalFileSystem), self._fs.async_impl
        staged = path if local or object_store else f"{path}.{secrets.token_hex(8)}.partial"
        if not object_store:
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        with atomic_write(path) if local else self._fs.open(staged, "wb") as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                content.seek(0)
                shutil.copyfileobj(content, file)
        if staged != path:
            self._fs.mv(staged, path)


def _is_job_id(text: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{16}", text))


def _job_folder(job_id: str) -> str:
    require(_is_job_id(job_id), "job_id", f"{job_id[:40]!r} is not a job id: one has 16 hexadecimal digits")
    return f"jobs/{job_id}"


def _checksum(key: str, shape: tuple[int, ...], packed: bytes) -> bytes:
    return hashlib.sha256(f"{key} {shape[0]} {shape[1]} ".encode() + packed).digest()
