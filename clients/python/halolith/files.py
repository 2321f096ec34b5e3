"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import secrets
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from halolith.errors import InputError, require

StrPath = str | os.PathLike[str]


def is_url(path: StrPath) -> bool:
    return "://" in os.fspath(path)


def suffix_of(path: StrPath) -> str:
    """In lower case, and looking past `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def open_input(path: StrPath) -> IO[bytes]:
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_bytes(path: StrPath) -> bytes:
    with open_input(path) as file:
        return file.read()


def decode_text(data: bytes) -> str:
    """UTF-8, -16 or -32, with or without a mark, with `\\n` line ends. Other bytes can only be in comments."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(b"\0"), "utf-8")
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def require_writable(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Fail before long work, not after it."""
    require(not os.path.isdir(path), "", f"{path} is a folder: name a file to write")  # noqa: PTH112 (never raises)
    is_input = any(Path(path).resolve() == Path(one).resolve() for one in inputs)
    require(not is_input, "", f"writing {path} would replace an input: name another file")
    folder, trial = Path(path).parent, _partial_of(path)
    try:  # only trying tells, on Windows and on a network share
        trial.touch()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"cannot write {path}: make the folder {folder} first") from None
    except OSError as error:
        cause = f"no permission to write in {folder}" if isinstance(error, PermissionError) else error.strerror
        raise InputError(f"cannot write {path}: {cause}") from None
    trial.unlink()


@contextmanager
def atomic_write(path: StrPath, durable: bool = True, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only if the block ends well. One that is checked when read need not be `durable`."""
    partial = _partial_of(path)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def _partial_of(path: StrPath) -> Path:
    return Path(path).with_name(f".{secrets.token_hex(8)}.partial")


def read_toml(path: StrPath) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_text(read_bytes(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
