"""Pieces of HTML. Whatever text goes in stays text."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape

from halolith.verdicts.verdict import Verdict

PAGE_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 1rem 0 } th, td { padding: .2rem 1.5rem .2rem 0; text-align: left }
th { border-bottom: 1px solid #ccc } td:first-child { overflow-wrap: normal }
.figures :is(td, th):not(:first-child) { text-align: right; font-variant-numeric: tabular-nums }
figure { margin: 0 } img { max-width: 100% } figcaption { color: #555; font-size: .9rem; text-align: center }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(20rem, 1fr)); gap: 1rem; justify-items: center }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .8rem } strong { display: block; color: #b3261e }
.verdict { border-left: .5rem solid; padding: .6rem 1rem } .verdict p { font-size: 1.2rem; font-weight: 600; margin: 0 }
.verdict .place { margin-left: 1.5rem; list-style: circle } .verdict ul { margin: .4rem 0 0; color: #1a1a1a }
.passed { color: #1b6e2d; background: #edf7ee } .failed { color: #b3261e; background: #fdeeec }
</style>
"""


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
    return box_of(verdict.passed, verdict.headline, *verdict.details())


def box_of(passed: bool, headline: str, *details: str) -> str:
    kind = "passed" if passed else "failed"
    return f'<div class="verdict {kind}">{text("p", headline)}<ul>{"".join(map(_item, details))}</ul></div>'


def _item(line: str) -> str:
    """A line of a verdict's details, where places are indented under their advice."""
    return f'<li class="place">{escape(line.strip())}</li>' if line.startswith(" ") else text("li", line)
