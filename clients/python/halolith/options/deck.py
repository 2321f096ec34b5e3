"""A deck: the TOML file that says which masks a chip has, how each is made, and how their prints must fit."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from halolith.errors import InputError
from halolith.files import StrPath, decode_text, is_url, read_bytes
from halolith.formats.nodes import node_file_in
from halolith.formats.toml_lines import Lines
from halolith.options.correction import POLYGON_FORMATS, Options
from halolith.options.declaring import declared
from halolith.v1 import tiling_pb2 as pb

VERSION = 1

_OPTIONS = declared(Options)
_OF_COLOURS = [key for key, one in _OPTIONS.items() if one.into.startswith("exposures.")]
_PATHS = ("node", "kernels", "mask_stack", "base_mask", "base_layout")
_TEXTS = ("target", "format", "as_drawn", "supplied", "within", "waive", *_PATHS)
_PATH_SETTINGS = ("weights", "checkpoint_dir", "resume_from")
_CHECK_KEYS = {"cover": ("cover", "by", "min_pct", "overlay_nm"), "space": ("space", "min_nm", "overlay_nm")}
_CHECK_FIELDS = {"cover.inner": "cover", "cover.outer": "by", "space.first": "space", "space.second": "space"}
_FILE_NAME = re.compile(r"\w[\w.+-]{0,99}")


@dataclass(frozen=True)
class DeckMask:
    """One mask of a deck."""

    target: str
    """The layer or the expression that should print."""
    options: Options
    suffix: str
    """Of its file."""


class Deck:
    """The layers, masks and checks of a deck. All that can be checked without a layout is checked on reading."""

    def __init__(self, path: StrPath, folder: str | None = None) -> None:
        """Its paths are relative to its own folder, unless another `folder` or a URL is given."""
        self.path, self.text = Path(path), (text := decode_text(read_bytes(path)))
        self._folder, self._lines = os.fspath(self.path.parent) if folder is None else folder, Lines(text)
        try:
            self._table = table = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from None
        version = table.get("version", VERSION)
        later = isinstance(version, int) and version > VERSION
        cure = "a later release wrote this deck: upgrade Halolith" if later else f"write version = {VERSION}"
        self._require(version == VERSION, ("version",), cure)
        self._require_keys(table, (), ("version", "format", "layers", "defaults", "masks", "checks"))

        self.layers: dict[str, str] = self._table_at("layers")
        for name, meaning in self.layers.items():
            self._require(isinstance(meaning, str), ("layers", name), 'write a layer in quotes, as "67/20"')
        self._require_options(self._table_at("defaults"), ("defaults",))
        self._require(self._table_at("masks"), ("masks",), "the deck has no mask: begin one with [masks.NAME]")
        self.masks = {name: self._mask(name) for name in table["masks"]}
        checks = table.get("checks", [])
        self._require(isinstance(checks, list), ("checks",), "begin each check with [[checks]]")
        self.checks = [self._check(one, ("checks", str(index))) for index, one in enumerate(checks)]

    @contextmanager
    def explaining(self, mask: str = "") -> Iterator[None]:
        """Have an error of `Tapeout` within the block, or one in making a `mask`'s message, name its line and key."""
        try:
            yield
        except InputError as error:
            field = f"masks.{mask}.{error.field or 'node'}" if mask else error.field
            if (path := self._path_of(field)) is None:
                raise
            raise self._error(path, str(error)) from None

    def _path_of(self, field: str) -> tuple[str, ...] | None:
        kind, _, rest = field.partition(".")
        if kind == "layers":
            return kind, rest
        if kind == "checks" and rest:
            index, _, key = rest.partition(".")
            return kind, index, *([_CHECK_FIELDS.get(key, key.rpartition(".")[2])] if key != "kind" else [])
        names = [name for name in self.masks if kind == "masks" and rest.startswith(f"{name}.")]
        if not names or (field := rest[len(name := max(names, key=len)) + 1 :]) in ("layout", "layout.cell"):
            return None
        fields = {"target": "layout.layer"} | {key: one.into for key, one in _OPTIONS.items()}
        given = [key for key in fields if key in self._table["masks"][name] or key in self._table.get("defaults", {})]
        found = [key for key in given if f"{field}.".startswith(f"{fields[key]}.")]
        found += [key for key in given if fields[key].partition(".")[0] == field.partition(".")[0] == "node"]
        return self._where(name, found[0]) if found else ("masks", name)

    def _mask(self, name: str) -> DeckMask:
        path, earlier = ("masks", name), list(self._table["masks"])
        self._require(_FILE_NAME.fullmatch(name), path, "a mask names its file: use letters, digits, _, - and .")
        self._require(
            name.lower() not in map(str.lower, earlier[: earlier.index(name)]),
            path,
            "another mask's name differs only by case, and some systems would give both one file: rename it",
        )
        own, defaults = self._table_at(*path), self._table.get("defaults", {})
        self._require_options(own, path)
        if (defaults | own).get("exposures", 1) == 1:
            defaults = {key: value for key, value in defaults.items() if key not in _OF_COLOURS}
        keys = {"format": self._table.get("format", "oas")} | defaults | own
        keys["settings"] = defaults.get("settings", {}) | own.get("settings", {})
        self._require("target" in keys, path, 'say what should print, as target = "67/20"')
        target, suffix = keys.pop("target"), f".{keys.pop('format')}".lower()
        self._require(suffix in POLYGON_FORMATS, self._where(name, "format"), 'the format is "oas" or "gds"')
        for key in keys.keys() & _PATHS:
            if key not in ("node", "mask_stack") or node_file_in(keys[key]):
                keys[key] = self._beside(keys[key])
        keys["settings"] |= {
            key: self._beside(str(one)) for key, one in keys["settings"].items() if key in _PATH_SETTINGS
        }
        is_oasis = POLYGON_FORMATS[suffix] == pb.FILE_FORMAT_OASIS
        return DeckMask(target, Options(**keys), ".oas" if is_oasis else ".gds")

    def _require_options(self, table: Mapping[str, Any], path: tuple[str, ...]) -> None:
        self._require_keys(table, path, ("target", "format", *_OPTIONS))
        for key, value in table.items():
            self._require(key not in _TEXTS or isinstance(value, str), (*path, key), "write it as text, in quotes")
            if key in _OPTIONS:
                is_switch = _OPTIONS[key].kind is bool
                cure = "write true or false" if is_switch else "it is no switch: see docs/options.md"
                self._require(is_switch == isinstance(value, bool), (*path, key), cure)
                try:
                    Options.from_keys({key: value})
                except InputError as error:
                    raise self._error((*path, key), str(error)) from None

    def _check(self, table: Any, path: tuple[str, ...]) -> pb.PrintCheck:
        kinds = [kind for kind in _CHECK_KEYS if isinstance(table, dict) and kind in table]
        self._require(len(kinds) == 1, path, 'a check has either cover = "MASK" or space = ["MASK", "MASK"]')
        self._require_keys(table, path, keys := _CHECK_KEYS[kinds[0]])
        for key in keys[:-1]:
            self._require(key in table, path, f"a check of {kinds[0]} needs {key}")
        for key in table.keys() & {"min_pct", "min_nm", "overlay_nm"}:
            self._require(type(table[key]) in (int, float), (*path, key), "write a number, with no quotes")
        names = table.get("space", [table.get("cover"), table.get("by")])
        self._require(isinstance(names, list) and len(names) == 2, (*path, "space"), 'name two masks, as ["a", "b"]')
        for key, name in zip(keys[:2] if kinds == ["cover"] else ("space",) * 2, names, strict=True):
            known = isinstance(name, str) and name in self.masks
            self._require(known, (*path, key), f"there is no mask {name!r}: the deck has {', '.join(self.masks)}")
        check = pb.PrintCheck(overlay_nm=table.get("overlay_nm", 0))
        if kinds == ["cover"]:
            check.cover.CopyFrom(pb.CoverCheck(inner=names[0], outer=names[1], min_pct=table["min_pct"]))
        else:
            check.space.CopyFrom(pb.SpaceCheck(first=names[0], second=names[1], min_nm=table["min_nm"]))
        return check

    def _where(self, mask: str, key: str) -> tuple[str, ...]:
        """The path of the key that counts for a mask."""
        if key in self._table["masks"][mask]:
            return "masks", mask, key
        return ("defaults", key) if key in self._table.get("defaults", {}) else (key,)

    def _beside(self, path: str) -> str:
        if is_url(path) or Path(path).is_absolute():
            return path
        return f"{self._folder}/{path}" if is_url(self._folder) else os.fspath(Path(self._folder, path))

    def _table_at(self, *path: str) -> dict[str, Any]:
        table: Any = self._table
        for key in path:
            table = table.get(key, {})
        self._require(isinstance(table, dict), path, f"it must be a table: begin it with [{'.'.join(path)}]")
        return dict(table)

    def _require_keys(self, table: Mapping[str, Any], path: tuple[str, ...], known: Collection[str]) -> None:
        for key in (key for key in table if key not in known):
            guess = get_close_matches(key, known, n=1, cutoff=0.5)
            cure = f"did you mean {guess[0]}?" if guess else f"here are {', '.join(known)}"
            raise self._error((*path, key), f"there is no such key: {cure}")

    def _require(self, condition: object, path: tuple[str, ...], message: str) -> None:
        if not condition:
            raise self._error(path, message)

    def _error(self, path: tuple[str, ...], message: str) -> InputError:
        shown = (f"checks[{int(path[1]) + 1}]", *path[2:]) if path[0] == "checks" and path[1:] else path
        return InputError(f"{self.path}, line {self._lines.of(*path)}, {'.'.join(shown)}: {message}", "deck")
