"""Write `docs/options.md` from the options' declarations."""

from pathlib import Path

from halolith import Layout, Options
from halolith.options.declaring import declared

_OPENING = """# Options

Each option has a flag, a field of `Options` or `Layout` in the [SDK](sdk.md), and a field in the [API](api.md)'s
`JobSpec`. `Options.from_keys` takes a table whose keys are the SDK's names. In the SDK, `node` and `mask_stack` may
also be messages, `settings` is a dictionary, `layer` may be a pair of numbers, and a box is four numbers.

`make stubs` writes this page from the declarations in `clients/python/halolith/options`.
"""


def page() -> str:
    """The page's text."""
    tables: dict[str, list[str]] = {}
    for kind, outer in ((Layout, "layout."), (Options, "")):
        for one in declared(kind).values():
            default = one.by_default or (one.default if isinstance(one.default, str) else "")
            name = f"{one.name}=False" if one.default is True else one.name
            cells = (f"`{one.flag}`", f"`{name}`", f"`{outer}{one.into}`", default, one.help)
            tables.setdefault(one.subject, []).append(f"| {' | '.join(cells)} |\n")
    heads = "| flag | SDK | API | default | what it does |\n|---|---|---|---|---|\n"
    return _OPENING + "".join(f"\n## {subject}\n\n{heads}{''.join(rows)}" for subject, rows in tables.items())


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs/options.md").write_text(page(), "utf-8")
