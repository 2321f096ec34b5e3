"""Flags that come in groups: a command takes one value, and typer sees the flags that it is built from."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any, NamedTuple, cast, get_args

from typer import Option

from halolith.cli import completion
from halolith.options.declaring import Declared

_COMPLETIONS = {"node": completion.nodes, "model": completion.models}


class Group(NamedTuple):
    """The annotation of a parameter whose value is built from some flags, which it takes by name."""

    flags: list[inspect.Parameter]
    build: Callable[..., object]

    @classmethod
    def of(cls, build: Callable[..., object], *options: Declared) -> Group:
        """The flags of some declared options, after any that `build` names for itself. It gets those that are given."""
        own = [one for one in inspect.signature(build).parameters.values() if one.kind is not one.VAR_KEYWORD]

        def parsed(**given: Any) -> object:
            for one in options:
                text = given.pop(one.name)
                if one.kind is bool:
                    given[one.name] = text != one.default
                elif text is not None and text != []:
                    value = text.value if one.choices else text
                    given[one.name] = one.form.parse(value, one.flag) if one.form.parse else value
            return build(**given)

        return cls([*map(_flag, options), *own], parsed)


def _flag(option: Declared) -> inspect.Parameter:
    form, default = option.form, False if option.kind is bool else option.default
    kind: Any = list[str] if form.repeatable else str if form.parse else (*get_args(option.kind), option.kind)[0]
    kind = cast("Any", StrEnum)(option.name, option.choices) if option.choices else kind
    shown = Option(
        option.flag,
        help=option.help + " Repeatable." * form.repeatable,
        metavar=form.metavar,
        show_default=option.by_default or True,
        case_sensitive=False,
        autocompletion=_COMPLETIONS.get(option.name),
        rich_help_panel=option.subject,
    )
    annotation = Annotated[kind | None if default is None else kind, shown]  # type: ignore[valid-type]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with each parameter that is a `Group` or a dataclass replaced by its flags."""
    flat, groups = list[inspect.Parameter](), dict[str, Group]()
    for name, one in inspect.signature(command).parameters.items():
        if isinstance(one.annotation, type) and dataclasses.is_dataclass(one.annotation):
            groups[name] = Group.of(one.annotation)
        elif isinstance(group := (None, *get_args(one.annotation))[-1], Group):
            groups[name] = group
        flat += (flag.replace(kind=flag.KEYWORD_ONLY) for flag in (groups[name].flags if name in groups else [one]))

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: build(**{one.name: values.pop(one.name) for one in own}) for name, (own, build) in groups.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in flat}
    return run
