"""The job folder, on a disk or behind an fsspec URL. `docs/tiling.md` lists what lies in it."""

from __future__ import annotations

import hashlib
import json
import re
import secrets
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import datetime
from typing import IO

from halolith.contract.wire import file_chunks
from halolith.errors import LostError, NotFoundError, require
from halolith_services.runtime.seals import sealed, unsealed
from halolith_services.runtime.storage import Opener, Storage, storage_errors

FORMAT = "halolith-jobs"
VERSION = 1

_EXPIRING = ("tiles", "pieces", "runs", "shards", "layouts", "optics")


class Store(Storage):
    """Files by their names within the job folder. Each is written whole or not at all."""

    def __init__(self, url: str) -> None:
        with storage_errors(f"{url} as a job folder"):
            super().__init__(url)
            try:
                found = json.loads(self.read("halolith.json") or b"")
            except ValueError:  # it is new, or its marker is damaged
                self.write("halolith.json", json.dumps(found := {"format": FORMAT, "version": VERSION}).encode())
        require(
            isinstance(found, dict) and (found.get("format"), found.get("version")) == (FORMAT, VERSION),
            "job_dir",
            f"{url} is not a version {VERSION} job folder: upgrade Halolith, or name another folder",
        )

    def put(self, name: str, data: bytes) -> None:
        """Store something that can be made again, with a checksum."""
        self.write(name, sealed(name, data), durable=False)

    def get(self, name: str) -> bytes | None:
        """What was `put` under a name. None if it is missing or damaged."""
        return unsealed(name, self.read(name) or b"")

    def kept(self, name: str, make: Callable[[], bytes]) -> bytes:
        """What was `put` under a name. If that is missing or damaged, it is made and put there."""
        if (data := self.get(name)) is None:
            self.put(name, data := make())
        return data

    def put_layout(self, layout_id: str, file: IO[bytes]) -> None:
        """Store an upload. A sound copy stays: writing it again would fail others who read it from S3 or NFS."""

        def fill(opener: Opener) -> None:
            file.seek(0)
            with opener() as stored:
                for data in file_chunks(file):
                    stored.write(data)

        if not self.holds(f"layouts/{layout_id}", layout_id):
            self.write_with(f"layouts/{layout_id}", fill)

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

    def sweep(self, before: datetime, keep_layouts: Collection[str]) -> None:
        """Remove all but the jobs that was written before a time."""
        for folder in _EXPIRING:
            for name, written_s in self.times_written(folder):
                if name.removeprefix("layouts/") not in keep_layouts and written_s < before.timestamp():
                    self.remove(name)

    def try_for_shards(self) -> bool:
        """Refuse a store that shards cannot work through. Gives whether it can create a file only if that is absent."""
        cure = "use a shared folder or S3, with the rights to read, write, list and delete"
        folder, data = f"runs/trial-{secrets.token_hex(8)}", secrets.token_bytes(8)

        def require_that(holds: object, what: str) -> None:
            require(holds, "job_dir", f"shards need a store that {what}, and {self.url} is none: {cure}")

        try:
            self.write(name := f"{folder}/file", data, durable=False)
            is_exclusive = self.create_alone(name, data) is False
            require_that(self.read(name) == data, "gives back at once what was written")
            require_that(self.names(folder) == ["file"], "lists at once what was written")
            self.remove(name)
            require_that(not self.exists(name), "deletes at once")
            if "file" in self.protocols:
                self.remove_folder(folder)
        except (PermissionError, NotImplementedError) as error:
            require_that(False, f"lets them read, write, list and delete ({str(error) or 'it lacks one of those'})")
        return is_exclusive


def _sha256(file: IO[bytes]) -> str:
    digest = hashlib.sha256()
    for data in file_chunks(file):
        digest.update(data)
    return digest.hexdigest()
