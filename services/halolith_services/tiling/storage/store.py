"""The job folder, on a local disk or behind any fsspec URL.

halolith.json                            the format's version
layouts/<sha256>                         uploaded files, as they came
tiles/<ab>/<key>                         solved tiles, shared by all jobs
pieces/<ab>/<key>                        seams, polygons and findings, likewise
runs/<run>/<step>/<situation>.<key>      empty: what a step has made, for jobs that are alike
shards/<run>/<name>                      a batch run's record, its mask's parts, and which shards have finished
jobs/<id>/job.json, mask                 a job's record, and its mask once whole
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import struct
import threading
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO
from weakref import WeakValueDictionary

import numpy as np

from halolith.errors import LostError, NotFoundError, require
from halolith.wire import Raster, file_chunks
from halolith_services.runtime.urls import filesystem_of, storage_errors, writing_whole

FORMAT = "halolith-jobs"
VERSION = 1

_TILES, _PIECES = "tiles", "pieces"
_HEAD = struct.Struct("<4s32sII")  # mark, SHA-256 of the key and all that follows it, height, width
_MARK = b"HLT1"


class Store:
    def __init__(self, url: str) -> None:
        self._turns: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()
        self._lock = threading.Lock()
        with storage_errors(f"{url} as a job folder"):
            self._fs, self._root = filesystem_of(url)
            marker = self._read("halolith.json")
            if marker is None:
                marker = json.dumps({"format": FORMAT, "version": VERSION}).encode()
                self._write("halolith.json", [marker])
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
        """One that is there stays: writing it again would fail others who are reading it from S3 or NFS."""
        with suppress(FileNotFoundError):
            if self._fs.size(f"{self._root}/layouts/{layout_id}") == file.seek(0, os.SEEK_END):
                return
        file.seek(0)
        self._write(f"layouts/{layout_id}", file_chunks(file))

    def open_layout(self, layout_id: str, field: str) -> IO[bytes]:
        require(re.fullmatch("[0-9a-f]{64}", layout_id), field, "a layout id is the 64 digits that UploadLayout gives")
        return self._open(f"layouts/{layout_id}", NotFoundError(f"there is no layout {layout_id}: upload it", field))

    def put_tile(self, key: str, values: Raster) -> None:
        self._put(_TILES, key, values.shape, zlib.compress(np.ascontiguousarray(values, "<f4").data, 1))

    def has_tile(self, key: str) -> bool:
        return self._sound(_TILES, key) is not None

    def tile(self, key: str) -> Raster:
        shape, packed = self._needed(_TILES, key)
        return np.frombuffer(zlib.decompress(packed), "<f4").reshape(shape)

    def put_piece(self, key: str, data: bytes) -> None:
        self._put(_PIECES, key, (0, 0), data)

    def has_piece(self, key: str) -> bool:
        return self._sound(_PIECES, key) is not None

    def piece(self, key: str) -> bytes:
        return self._needed(_PIECES, key)[1]

    def turn(self, key: str) -> threading.Semaphore:
        """Held while making something, so that this process makes it once."""
        with self._lock:
            return self._turns.setdefault(key, threading.Semaphore())

    def mark(self, folder: str, name: str, content: bytes = b"") -> None:
        self._write(f"{folder}/{name}", [content], durable=bool(content))

    def marks(self, folder: str) -> list[str]:
        return [name for name in (Path(path).name for path in self._list(folder)) if not name.endswith(".partial")]

    def marked(self, folder: str, name: str) -> bytes | None:
        return self._read(f"{folder}/{name}")

    def unmark(self, folder: str) -> None:
        if self._fs.exists(path := f"{self._root}/{folder}"):
            self._fs.rm(path, recursive=True)

    def put_job(self, job_id: str, record: bytes) -> None:
        self._write(f"{_job_folder(job_id)}/job.json", [record])

    def get_job(self, job_id: str) -> bytes | None:
        return self._read(f"{_job_folder(job_id)}/job.json")

    def job_ids(self) -> list[str]:
        return [name for name in (Path(path).name for path in self._list("jobs")) if is_job_id(name)]

    def delete_job(self, job_id: str) -> None:
        self.unmark(_job_folder(job_id))

    def put_mask(self, job_id: str, pieces: Iterable[bytes]) -> None:
        self._write(f"{_job_folder(job_id)}/mask", pieces)

    def open_mask(self, job_id: str) -> IO[bytes]:
        missing = NotFoundError(f"the mask of job {job_id} is gone: run the job again", "job_id")
        return self._open(f"{_job_folder(job_id)}/mask", missing)

    def sweep(self, before: datetime, keep_layouts: Collection[str]) -> None:
        """Remove all but the jobs that was written before a time."""
        folders = [one for name in (_TILES, _PIECES, "runs", "shards") for one in self._list(name)]
        for folder in (*folders, f"{self._root}/layouts"):
            for path, facts in self._fs.find(folder, detail=True).items():
                written = facts.get("mtime") or facts.get("LastModified") or self._fs.modified(path)
                seconds = written.timestamp() if isinstance(written, datetime) else written
                if Path(path).name not in keep_layouts and seconds < before.timestamp():
                    self._fs.rm_file(path)

    def _put(self, folder: str, key: str, shape: tuple[int, ...], data: bytes) -> None:
        head = _HEAD.pack(_MARK, _checksum(key, shape, data), *shape)
        self._write(_path(folder, key), [head, data], durable=False)

    def _sound(self, folder: str, key: str) -> tuple[tuple[int, int], bytes] | None:
        data = self._read(_path(folder, key))
        if data is None or len(data) < _HEAD.size:
            return None
        mark, checksum, height, width = _HEAD.unpack_from(data)
        packed = data[_HEAD.size :]
        sound = mark == _MARK and checksum == _checksum(key, (height, width), packed)
        return ((height, width), packed) if sound else None

    def _needed(self, folder: str, key: str) -> tuple[tuple[int, int], bytes]:
        if (found := self._sound(folder, key)) is None:
            raise LostError(
                f"{folder}/{key[:2]}/{key[:16]}… is gone from the job folder, or damaged: run the job again"
            )
        return found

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

    def _write(self, name: str, pieces: Iterable[bytes], durable: bool = True) -> None:
        path = f"{self._root}/{name}"
        if not self._fs.async_impl:
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        with writing_whole(self._fs, path, durable) as file:
            for data in pieces:
                file.write(data)


def _path(folder: str, key: str) -> str:
    require(re.fullmatch("[0-9a-f]{64}", key), "inputs.key", f"{key[:70]!r} is not the key of a result")
    return f"{folder}/{key[:2]}/{key}"


def is_job_id(text: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{16}", text))


def _job_folder(job_id: str) -> str:
    require(is_job_id(job_id), "job_id", f"{job_id[:40]!r} is not a job id: one has 16 hexadecimal digits")
    return f"jobs/{job_id}"


def _checksum(key: str, shape: tuple[int, ...], packed: bytes) -> bytes:
    return hashlib.sha256(f"{key} {shape[0]} {shape[1]} ".encode() + packed).digest()


def digest(*facts: object) -> str:
    """A key for whatever these decide, by their `repr`."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()
