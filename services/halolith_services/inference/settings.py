"""Model settings to and from the text that callers send."""

from __future__ import annotations

import json
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from halolith.errors import InputError, require
from halolith_services.inference.model import LithographyModel, ModelSettings


def parse_settings(model: LithographyModel[Any], texts: Mapping[str, str], trust_paths: bool) -> ModelSettings:
    """The model's validated settings, from the text that a caller gave for each key.

    An unknown key or a bad value raises `InputError`. So does a setting that names a path, unless `trust_paths`.
    """
    fields = model.Settings.model_fields
    values: dict[str, Any] = {}
    for key, text in texts.items():
        field = f"model.settings.{key}"
        require(key in fields, field, f"{model.NAME} has no setting {key!r}: it takes {', '.join(fields) or 'none'}")
        text = next((word for word in _keywords(fields[key].annotation) if word.lower() == text.lower()), text)
        if text.lower() == "null":
            values[key] = None
            continue
        require(
            trust_paths or not _holds_path(fields[key].annotation),
            field,
            f"{key} names a path, which a remote caller may not do: run without a server to use it",
        )
        try:
            values[key] = json.loads(text) if text.startswith(("[", "{")) else text
        except (ValueError, RecursionError):
            values[key] = text
    try:
        return model.Settings.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0]) if first["loc"] else ""
        given = f"{key}={texts[key]}" if key in texts else key or "the settings"
        raise InputError(f"{model.NAME}: {given}: {first['msg']}", f"model.settings.{key}".rstrip(".")) from None


def as_text(value: object) -> str:
    """A JSON value as the text that would be typed after `--set KEY=`."""
    return value if isinstance(value, str) else json.dumps(value)


def settings_texts(settings: ModelSettings) -> dict[str, str]:
    """Every setting, defaults included, as the text that `parse_settings` reads."""
    return {key: as_text(value) for key, value in settings.model_dump(mode="json").items()}


def path_settings(model: LithographyModel[Any]) -> list[str]:
    """The names of the model's settings that can hold a file system path."""
    return [name for name, field in model.Settings.model_fields.items() if _holds_path(field.annotation)]


def _holds_path(annotation: Any) -> bool:
    if isinstance(annotation, type) and issubclass(annotation, Path):
        return True
    nested = [field.annotation for field in getattr(annotation, "model_fields", {}).values()]
    return any(map(_holds_path, [*get_args(annotation), *nested]))


def _keywords(annotation: Any) -> list[str]:
    """The fixed words that a setting of this type accepts: its `Literal` strings and enum values."""
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return [str(one.value) for one in annotation]
    return (
        [annotation]
        if isinstance(annotation, str)
        else [word for part in get_args(annotation) for word in _keywords(part)]
    )
