"""The forms that options take: how a flag's text becomes a value, and a value a flag's text or a message's field."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from halolith.errors import InputError, require


@dataclass(frozen=True)
class Form:
    """One form of option. By default a value is the same everywhere."""

    metavar: str | None = None
    """How the help shows the flag's text."""
    parse: Callable[[Any, str], Any] | None = None
    """Takes a flag's text and its name. Without it, the text is read by the option's type."""
    text: Callable[[Any], str] = str
    field: Callable[[Any], Any] | None = lambda value: value
    """None if the option goes into the message together with others."""
    repeatable: bool = False


def numbers(text: str | None, count: int, separator: str, usage: str) -> Any:
    """The tuple of so many numbers that a flag's text lists, or None for no text. `usage` begins the error."""
    if text is None:
        return None
    with suppress(ValueError):
        if len(found := tuple(map(float, text.split(separator)))) == count:
            return found
    raise InputError(f"{usage}, not {text!r}")


def setting_text(value: object) -> str:
    """A model's setting, as its message has it."""
    return os.fspath(value) if isinstance(value, str | os.PathLike) else json.dumps(value, default=lambda v: v.tolist())


def file_or_name(metavar: str | None, message_as: str = "") -> Form:
    """The form of a part of the node. A flag cannot hold a message, so one is shown as the file `message_as`."""

    def text(value: Any) -> str:
        return os.fspath(value) if isinstance(value, str | os.PathLike) else message_as.format(value)

    return Form(metavar, lambda given, _: given, text, field=None)


def _pixels_or_auto(text: str, flag: str) -> int | None:
    try:
        return None if text.lower() == "auto" else int(text)
    except ValueError:
        raise InputError(f"{flag} takes auto or a whole number of pixels, not {text!r}") from None


def _layers(value: str | tuple[int, int]) -> str:
    return value if isinstance(value, str) else "/".join(map(str, value))


def _limits(texts: list[str], flag: str) -> dict[str, float]:
    pairs = [one.rpartition("=") for text in texts for one in text.split(";")]
    usage = f"{flag} takes a layer and a limit in nm, as 66/20=5"
    require(all(layer.strip() for layer, _, _ in pairs), "", f"{usage}, not {';'.join(texts)!r}")
    return {layer.strip(): numbers(limit, 1, ",", usage)[0] for layer, _, limit in pairs}


def _box_nm(box_um: tuple[float, ...]) -> dict[str, float]:
    return dict(
        zip(("left_nm", "bottom_nm", "right_nm", "top_nm"), (round(1000 * um, 6) for um in box_um), strict=True)
    )


PIXELS_OR_AUTO = Form("auto|N", _pixels_or_auto)
LAYERS = Form("LAYER", lambda given, _: ",".join(given), _layers, _layers, repeatable=True)
BOX_UM = Form(
    "X0,Y0,X1,Y1",
    lambda text, flag: numbers(text, 4, ",", f"{flag} takes four numbers in µm, as X0,Y0,X1,Y1"),
    lambda box_um: ",".join(f"{um:.12g}" for um in box_um),
    _box_nm,
)
LIMITS = Form(
    "LAYER=NM", _limits, lambda limits: ";".join(f"{key}={nm:g}" for key, nm in limits.items()), dict, repeatable=True
)
NEGATED = Form(field=lambda value: not value)
SETTINGS = Form(field=lambda settings: {key: setting_text(value) for key, value in settings.items()})
