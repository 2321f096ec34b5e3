"""Pieces of HTML. Whatever text goes in stays text."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape

from halolith.verdict import Verdict


def table(heads: Sequence[str], rows: Iterable[Sequence[object]], css_class: str = "") -> str:
    head = "".join(f"<th>{escape(text)}</th>" for text in heads)
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f'<table class="{css_class}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def figure(png: bytes, caption: str) -> str:
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def text(tag: str, content: str) -> str:
    return f"<{tag}>{escape(content)}</{tag}>"


def verdict_box(verdict: Verdict) -> str:
    details = "".join(text("li", line) for line in verdict.details())
    kind = "passed" if verdict.passed else "failed"
    return f'<div class="verdict {kind}">{text("p", verdict.headline)}<ul>{details}</ul></div>'
