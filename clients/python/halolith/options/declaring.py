"""Declaring an option, and all that follows from a declaration but for the command line's parser."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cache, reduce
from typing import Any, Literal, get_args, get_origin, get_type_hints

from google.protobuf.message import Message

from halolith.errors import InputError, require
from halolith.options.forms import Form


@dataclass(frozen=True)
class Declared:
    """The annotation that makes a dataclass's field an option. The field gives the rest: its name, type and default."""

    into: str
    """The path of its field in the message, as "mask.grid_nm"."""
    subject: str
    """The heading that the help and the manual show it under."""
    help: str
    by_default: str = ""
    """What is chosen when it is not given, in words."""
    form: Form = Form()  # noqa: RUF009 (it is frozen)
    within: tuple[float, float] | None = None
    """The least and the most that it may be. Servers hold every caller to that."""
    evaluated_as: str = ""
    """The path of its field in `EvaluateMaskRequest`, where that is not part of the node or the tiling."""

    name: str = ""
    kind: Any = None
    default: Any = None

    @property
    def flag(self) -> str:
        """Its flag. That of an option which is on by default turns it off."""
        return f"--{'no-' * (self.default is True)}{self.name.removesuffix('_um').replace('_', '-')}"

    @property
    def choices(self) -> tuple[str, ...]:
        """The words that it may be. Empty if it is not such a choice."""
        return next((get_args(one) for one in (self.kind, *get_args(self.kind)) if get_origin(one) is Literal), ())


@cache
def declared(options: type) -> dict[str, Declared]:
    """The options among a dataclass's fields, by name."""
    hints = {name: get_args(hint) for name, hint in get_type_hints(options, include_extras=True).items()}
    return {
        one.name: replace(hint[1], name=one.name, kind=hint[0], default=one.default)
        for one in fields(options)
        if (hint := hints[one.name]) and isinstance(hint[-1], Declared)
    }


def flags_of(options: Any, but: str = "") -> Iterator[str]:
    """Some options as the command line takes them, less those at their defaults."""
    for name, one in declared(options.__class__).items():
        if name != but and (value := getattr(options, name)) not in (one.default, None):
            yield one.flag if one.kind is bool else f"{one.flag}={one.form.text(value)}"


def fill(message: Message, path: str, option: Declared, value: Any) -> None:
    """Put an option's value into the field of a message at some path."""
    *outer, last = path.split(".")
    part = reduce(getattr, outer, message)
    if option.choices:
        word, words = str(value).lower(), f"{', '.join(option.choices[:-1])} or {option.choices[-1]}"
        require(word in option.choices, path, f"the {option.name} must be {words}, not {value!r}")
        value = f"{last}_{word}".upper()
    with well_typed(option.name, path):
        given = None if value is None or option.form.field is None else option.form.field(value)
        part.MergeFrom(type(part)(**{last: given}))


@contextmanager
def well_typed(name: str, path: str = "") -> Iterator[None]:
    """Turn a message's refusal of a value into an error that names the option."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{name} has the wrong type, or is out of range: {error}", path) from None


def require_within(message: Message, path: str, option: Declared) -> None:
    """Refuse a message whose field at some path is set, and lies beyond an option's bounds."""
    *outer, last = path.split(".")
    value = {field.name: one for field, one in reduce(getattr, outer, message).ListFields()}.get(last)
    if option.within and value is not None:
        low, high = option.within
        require(low <= value <= high, path, f"{option.name} must be from {low:,} to {high:,}, not {value:g}")
