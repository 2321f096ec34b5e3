"""Files on a disk or behind an fsspec URL. Every call on storage is made here.

Each is tried again after a fault that may pass, and only "no such file" counts as absence. That rules out fsspec's
`exists`, `isfile` and `isdir`, which answer False after any error.
"""

from __future__ import annotations

import io
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

from halolith.contract.wire import file_chunks
from halolith.errors import HalolithError, InputError
from halolith.files import atomic_write
from halolith_services.runtime.pace import Kind, Pace
from halolith_services.runtime.retries import TRIES, http_status, may_pass, retrying

T = TypeVar("T")

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
"""Opens a file that appears only if the block ends well."""

_FIRST_TRIES = 6  # until a store has answered once, a wrong address is likelier than an outage
_BLOCK_BYTES = 32 << 20
_IS_THERE, _IS_EMPTY = 412, 416  # as S3 refuses to create a file, and to give its first byte


def filesystem_of(url: str) -> tuple[Any, str]:
    """Listings are not cached, since other processes write there too."""
    import fsspec

    one_request = {"max_concurrency": 1} if url.startswith(("s3://", "s3a://")) else {}  # or it asks for sizes first
    try:
        filesystem, path = fsspec.core.url_to_fs(url, use_listings_cache=False, **one_request)
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot use {url}: {error}") from None
    return filesystem, path


@contextmanager
def storage_errors(url: str) -> Iterator[None]:
    """Each kind of storage has errors of its own. A fault that may pass is not the input's."""
    try:
        yield
    except HalolithError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"cannot use {url}: {error}") from None
    except Exception as error:
        raise HalolithError(f"cannot use {url}: {error}") from None


class Storage:
    """The files under a path or a URL, by their names within it. The empty name is for that path itself."""

    def __init__(self, url: str) -> None:
        self.url, self.pace, self._tries = url, Pace(), _FIRST_TRIES
        self._fs, self._root = filesystem_of(url)
        self.protocols: set[str] = {self._fs.protocol} if isinstance(self._fs.protocol, str) else {*self._fs.protocol}

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is none."""
        with suppress(FileNotFoundError):
            return bytes(self._call("reads", name, self._fs.cat_file))
        return None

    def exists(self, name: str) -> bool:
        """Whether a file is there."""
        with suppress(FileNotFoundError):
            return self._call("reads", name, self._is_file)
        return False

    def names(self, folder: str) -> list[str]:
        """The names of what lies in a folder."""
        return [name for name in self._listed(folder) if not name.endswith(".partial")]

    def times_written(self, folder: str) -> Iterator[tuple[str, float]]:
        """Each file under a folder, and when it was written in seconds since 1970. This takes listings alone."""
        for own, facts in self._listed(folder, detail=True).items():
            if facts["type"] == "directory":
                yield from self.times_written(f"{folder}/{own}")
                continue
            name, written = f"{folder}/{own}", facts.get("mtime") or facts.get("LastModified")
            written = written or self._call("reads", name, self._fs.modified)
            yield name, written.timestamp() if isinstance(written, datetime) else written

    def open(self, name: str, missing: Exception) -> IO[bytes]:
        """A file to read, in blocks that are each tried again. Raises `missing` if there is none."""

        def block(start: int, stop: int) -> bytes:
            return self._call("reads", name, lambda path: self._fs.cat_file(path, start=start, end=stop))

        try:
            size = self._call("reads", name, self._fs.info)["size"]
        except FileNotFoundError:
            raise missing from None
        if size is None:  # as a web server may leave it
            return io.BytesIO(self._call("reads", name, self._fs.cat_file))
        return io.BufferedReader(_Blocks(block, size), min(max(size, 1), _BLOCK_BYTES))

    def fetch(self, name: str, target: Path) -> None:
        """Copy a file, or a folder and all in it, to this machine."""
        if self._call("reads", name, self._fs.info)["type"] == "directory":
            target.mkdir()
            for own in self.names(name):
                self.fetch(f"{name}/{own}".lstrip("/"), target / own)
            return
        with self.open(name, FileNotFoundError(name)) as file, target.open("wb") as copy:
            copy.writelines(file_chunks(file))

    def write(self, name: str, data: bytes = b"", durable: bool = True) -> None:
        """Write a file. One that is checked when it is read need not be `durable`."""

        def fill(opener: Opener) -> None:
            with opener() as file:
                file.write(data)

        self.write_with(name, fill, durable)

    def write_with(self, name: str, fill: Callable[[Opener], T], durable: bool = True) -> T:
        """Have a function open and write a file. After a fault it is called again, and must start from the beginning.

        Readers see the old file or the whole new one, and nothing is left if it fails.
        """
        return self._call("writes", name, lambda path: fill(lambda: self._writing_whole(path, durable)))

    def create(self, name: str, data: bytes) -> bool:
        """Write a small file unless it is there. Of several processes that try at once, one is told that it did.

        Where the store has no such write, a look and a plain write stand in for it.
        """
        if (created := self.create_alone(name, data)) is not None:
            return created
        if is_absent := not self.exists(name):
            self.write(name, data)
        return is_absent

    def create_alone(self, name: str, data: bytes) -> bool | None:
        """The same by the store's own conditional write, or None if it has none. A fault may leave the file empty."""

        def attempt(path: str) -> bool | None:
            self._make_room_for(path)
            try:
                with self._fs.open(path, "xb") as file:
                    file.write(data)
            except Exception as error:  # stores differ in how they refuse
                if may_pass(error):
                    raise
                return False if isinstance(error, FileExistsError) or http_status(error) == _IS_THERE else None
            return True

        return self._call("writes", name, attempt)

    def remove(self, name: str) -> None:
        """Remove a file, if it is there."""
        with suppress(FileNotFoundError):
            self._call("writes", name, self._fs.rm_file)

    def remove_folder(self, folder: str) -> None:
        """Remove a folder and all in it, if it is there."""
        remove = shutil.rmtree if "file" in self.protocols else lambda path: self._fs.rm(path, recursive=True)
        with suppress(FileNotFoundError):
            self._call("writes", folder, remove)

    def _call(self, kind: Kind, name: str, call: Callable[[str], T]) -> T:
        """Call a function on a file's path until it answers."""

        def attempt() -> T:
            if "s3" in self.protocols:
                self.pace.spend({kind: 1})
            return call(f"{self._root}/{name}" if name else self._root)

        try:
            result = retrying(attempt, f"{self.url}/{name}" if name else self.url, self._tries)
        except FileNotFoundError:
            self._tries = TRIES
            raise
        self._tries = TRIES
        return result

    def _is_file(self, path: str) -> bool:
        if "s3" not in self.protocols:
            return self._fs.info(path)["type"] != "directory"
        try:
            self._fs.cat_file(path, start=0, end=1)  # where there is no file, `info` would go on to look for a folder
        except OSError as error:
            if http_status(error) != _IS_EMPTY:
                raise
        return True

    def _listed(self, folder: str, detail: bool = False) -> dict[str, Any]:
        with suppress(FileNotFoundError):
            found = self._call("reads", folder, lambda path: self._fs.ls(path, detail=detail))
            paths = {(one["name"] if detail else one).rstrip("/"): one for one in found}
            paths.pop(f"{self._root}/{folder}".rstrip("/"), None)  # S3 may hold an empty object for the folder itself
            return {PurePosixPath(path).name: one for path, one in paths.items()}
        return {}

    def _make_room_for(self, path: str) -> None:
        if not self._fs.async_impl:
            with suppress(FileExistsError):  # as a folder seems to be a file when it cannot be looked at
                self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)

    @contextmanager
    def _writing_whole(self, path: str, durable: bool) -> Iterator[IO[bytes]]:
        self._make_room_for(path)
        if "file" in self.protocols:
            with atomic_write(path, durable) as file:
                yield file
        elif self._fs.async_impl:  # an object store
            upload = self._fs.open(path, "wb")
            try:
                yield upload
            except BaseException:
                with suppress(Exception):
                    upload.discard()
                upload.closed = True  # closing would commit what was written so far
                raise
            upload.close()
        else:
            staged = f"{path}.{secrets.token_hex(8)}.partial"
            try:
                with self._fs.open(staged, "wb") as file:
                    yield file
                self._fs.mv(staged, path)
            except BaseException:
                with suppress(Exception):
                    self._fs.rm_file(staged)
                raise


class _Blocks(io.RawIOBase):
    """A file that holds nothing open between reads, so a handle that NFS or S3 has dropped costs only one block."""

    def __init__(self, block: Callable[[int, int], bytes], size: int) -> None:
        self._block, self._size, self._at = block, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readall(self) -> bytes:
        return self._next(self._size)

    def readinto(self, buffer: Any) -> int:
        data = self._next(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _next(self, count: int) -> bytes:
        stop = min(self._at + count, self._size)
        data = self._block(self._at, stop) if self._at < stop else b""
        self._at += len(data)
        return data
