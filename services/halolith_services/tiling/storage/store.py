"""The job folder, on a local disk or behind any fsspec URL. `docs/tiling.md` lists what lies in it."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO

from halolith.errors import LostError, NotFoundError, require
from halolith.wire import file_chunks
from halolith_services.runtime.urls import filesystem_of, storage_errors, writing_whole

FORMAT = "halolith-jobs"
VERSION = 1

_HEAD_BYTES = 44


class Store:
    """Files by their names within the job folder. Each is written whole or not at all."""

    def __init__(self, url: str) -> None:
        with storage_errors(f"{url} as a job folder"):
            self._fs, self._root = filesystem_of(url)
            try:
                found = json.loads(self.read("halolith.json") or b"")
            except ValueError:  # it is new, or its marker is damaged
                self.write("halolith.json", [json.dumps(found := {"format": FORMAT, "version": VERSION}).encode()])
        require(
            isinstance(found, dict) and (found.get("format"), found.get("version")) == (FORMAT, VERSION),
            "job_dir",
            f"{url} is not a version {VERSION} job folder: upgrade Halolith, or name another folder",
        )

    def put(self, name: str, data: bytes) -> None:
        """Store something that can be made again, with a checksum."""
        self.write(name, [_head(name, data), data], durable=False)

    def get(self, name: str) -> bytes | None:
        """What was `put` under a name. None if it is missing or damaged."""
        head, data = (found := self.read(name) or b"")[:_HEAD_BYTES], found[_HEAD_BYTES:]
        return data if head == _head(name, data) else None

    def put_layout(self, layout_id: str, file: IO[bytes]) -> None:
        """Store an upload. A sound copy stays: writing it again would fail others who read it from S3 or NFS."""
        if not self.holds(f"layouts/{layout_id}", layout_id):
            file.seek(0)
            self.write(f"layouts/{layout_id}", file_chunks(file))

    def open_layout(self, layout_id: str, field: str) -> IO[bytes]:
        """An uploaded file, once it is found to be whole."""
        require(re.fullmatch("[0-9a-f]{64}", layout_id), field, "a layout id is the 64 digits that UploadLayout gives")
        file = self.open(f"layouts/{layout_id}", NotFoundError(f"there is no layout {layout_id}: upload it", field))
        if _sha256(file) != layout_id:
            file.close()
            raise LostError(f"the stored layout {layout_id} is damaged: upload it again", field)
        file.seek(0)
        return file

    def holds(self, name: str, sha256: str) -> bool:
        """Whether a file is there, with this digest."""
        with suppress(FileNotFoundError), self.open(name, FileNotFoundError()) as file:
            return _sha256(file) == sha256
        return False

    def exists(self, name: str) -> bool:
        """Whether a file is there, sound or not."""
        return bool(self._fs.isfile(f"{self._root}/{name}"))

    def names(self, folder: str) -> list[str]:
        """The names of what lies in a folder."""
        with suppress(FileNotFoundError):
            listed = (Path(path).name for path in self._fs.ls(f"{self._root}/{folder}", detail=False))
            return [name for name in listed if not name.endswith(".partial")]
        return []

    def open(self, name: str, missing: Exception) -> IO[bytes]:
        """A file to read. Raises `missing` if there is none."""
        try:
            return self._fs.open(f"{self._root}/{name}", "rb")
        except FileNotFoundError:
            raise missing from None

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is none."""
        with suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(f"{self._root}/{name}"))
        return None

    def write(self, name: str, pieces: Iterable[bytes] = (), durable: bool = True) -> None:
        """Write a file. One that is checked when it is read need not be `durable`."""
        with writing_whole(self._fs, self._made_room_for(name), durable) as file:
            for data in pieces:
                file.write(data)

    def create(self, name: str, data: bytes) -> bool:
        """Write a small file unless it is there. Of several processes that try at once, one is told that it did."""
        try:
            with self._fs.open(self._made_room_for(name), "xb") as file:
                file.write(data)
        except OSError as error:
            if isinstance(error, FileExistsError) or self.exists(name):  # stores differ in how they refuse
                return False
            self.write(name, [data])  # it has gone since, or the store has no such write, or this fails too
        return True

    def remove(self, name: str) -> None:
        """Remove a file, if it is there."""
        with suppress(FileNotFoundError):
            self._fs.rm_file(f"{self._root}/{name}")

    def remove_folder(self, folder: str) -> None:
        """Remove a folder and all in it, if it is there."""
        if self._fs.exists(path := f"{self._root}/{folder}"):
            self._fs.rm(path, recursive=True)

    def sweep(self, before: datetime, keep_layouts: Collection[str]) -> None:
        """Remove all but the jobs that was written before a time."""
        folders = [f"{top}/{name}" for top in ("tiles", "pieces", "runs", "shards") for name in self.names(top)]
        for folder in (*folders, "layouts"):
            for path, facts in self._fs.find(f"{self._root}/{folder}", detail=True).items():
                written = facts.get("mtime") or facts.get("LastModified") or self._fs.modified(path)
                seconds = written.timestamp() if isinstance(written, datetime) else written
                if Path(path).name not in keep_layouts and seconds < before.timestamp():
                    self._fs.rm_file(path)

    def _made_room_for(self, name: str) -> str:
        path = f"{self._root}/{name}"
        if not self._fs.async_impl:
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        return path


def _head(name: str, data: bytes) -> bytes:
    """A mark, the SHA-256 of the file's own name and its data, and eight bytes that are not in use."""
    return b"HLT1" + hashlib.sha256(f"{Path(name).name} 0 0 ".encode() + data).digest() + bytes(8)


def _sha256(file: IO[bytes]) -> str:
    digest = hashlib.sha256()
    for data in file_chunks(file):
        digest.update(data)
    return digest.hexdigest()
