"""Parsing layer expressions, such as `grow(1/0, 3000) - 1/0`."""

from __future__ import annotations

import re
from typing import NamedTuple, NoReturn, cast

from halolith.errors import InputError
from halolith_services.geometry.combined import Sign

_LEVELS = (",", "^", "&", "+-")  # Python's order, from the loosest
_SIGNS = re.compile(r"[-+&^()]")
_SIZING = re.compile(r"\s*(grow|shrink)\s*\(")
_DISTANCE = re.compile(r"\s*,\s*(\d+\.?\d*(?:[eE][-+]?\d{1,2})?|\.\d+)\s*\)")
_OPERAND = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^-+&^(),"']*[^-+&^(),"'\s]))""")
_MOST_SIGNS = 100  # which bounds the depth of the tree
_MOST_NM = 1e6


class Operation(NamedTuple):
    """A Boolean of two expressions."""

    first: Expression
    sign: Sign
    second: Expression


class Sizing(NamedTuple):
    """An expression that is grown, or shrunk."""

    inner: Expression
    outwards_nm: float


Expression = Operation | Sizing | str
"""A text is an operand: a layer's numbers, a name, or `extent`."""


def has_signs(text: str) -> bool:
    """Whether a text is more than a list of layers."""
    return bool(_SIGNS.search(text))


def parse(text: str, field: str) -> Expression:
    """The tree of an expression. An error names the request's `field`, and the place in the text."""
    parser = _Parser(text, field)
    if len(_SIGNS.findall(text)) + text.count(",") > _MOST_SIGNS:
        parser.refuse(f"at most {_MOST_SIGNS} signs")
    tree = parser.expression()
    if text[parser.at :].strip():
        parser.refuse("one of + - & ^")
    return tree


def written(tree: Expression) -> str:
    """An expression as text."""
    if isinstance(tree, Sizing):
        return f"{'grow' if tree.outwards_nm > 0 else 'shrink'}({written(tree.inner)}, {abs(tree.outwards_nm):g})"
    if isinstance(tree, str):
        return tree
    first, second = (f"({written(one)})" if isinstance(one, Operation) else written(one) for one in tree[::2])
    return f"{first} {tree.sign} {second}"


class _Parser:
    def __init__(self, text: str, field: str) -> None:
        self._text, self._field, self.at = text, field, 0

    def expression(self, level: int = 0, is_sized: bool = False) -> Expression:
        if level == len(_LEVELS):
            return self._term()
        tree, sign = self.expression(level + 1), re.compile(rf"\s*([{re.escape(_LEVELS[level])}])")
        while not (is_sized and _DISTANCE.match(self._text, self.at)) and (found := self._take(sign)):
            if is_sized and re.match(r"\s*-", self._text[self.at :]):
                self.refuse("a distance of 0 nm or more: shrink undoes grow")
            tree = Operation(tree, cast("Sign", found[1].replace(",", "+")), self.expression(level + 1))
        return tree

    def refuse(self, wanted: str) -> NoReturn:
        rest = self._text[self.at :].strip()
        where = f"before {rest[:30]!r}" if rest else "at its end"
        raise InputError(f"the expression {self._text[:200]!r} needs {wanted}, {where}", self._field)

    def _term(self) -> Expression:
        if sizing := self._take(_SIZING):
            inner = self.expression(is_sized=True)
            distance = self._take(_DISTANCE) or self.refuse(f"a distance in nm, as in {sizing[1]}(1/0, 50)")
            if float(distance[1]) > _MOST_NM:
                self.refuse(f"a distance of at most {_MOST_NM:,.0f} nm")
            return Sizing(inner, float(distance[1]) * (1 if sizing[1] == "grow" else -1))
        if self._take(re.compile(r"\s*\(")):
            inner = self.expression()
            return inner if self._take(re.compile(r"\s*\)")) else self.refuse("a closing parenthesis")
        operand = self._take(_OPERAND) or self.refuse("a layer")
        if re.match(r"\s*\(", self._text[self.at :]):
            self.refuse(f"a sign after {operand[0].strip()!r}: the only functions are grow and shrink")
        return operand[1] or operand[2] or operand[3] or ""

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self.at):
            self.at = found.end()
        return found
