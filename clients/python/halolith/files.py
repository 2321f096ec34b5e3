"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
import secrets
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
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
    folder = Path(path).parent
    require(not Path(path).is_dir(), "", f"{path} is a folder: name a file to write")
    is_input = any(Path(path).resolve() == Path(one).resolve() for one in inputs)
    require(not is_input, "", f"writing {path} would replace an input: name another file")
    require(folder.is_dir(), "", f"cannot write {path}: make the folder {folder} first")
    require(os.access(folder, os.W_OK), "", f"cannot write {path}: no permission to write in {folder}")


@contextmanager
def atomic_write(path: StrPath, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only if the block ends well. One that is checked when read need not be `durable`."""
    partial = Path(path).with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_toml(path: StrPath) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_text(read_bytes(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
