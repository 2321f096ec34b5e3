"""What the columns of a gauge sheet are called, and which units they are in."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

ENDS = ("x1_nm", "y1_nm", "x2_nm", "y2_nm")
LENGTHS = {
    **{
        end: (end[:2], *(stem for word in words for stem in (word + end[0], end[0] + word)))
        for end, words in zip(ENDS, [("base", "start")] * 2 + [("head", "end")] * 2, strict=True)
    },
    "drawn_nm": ("drawn", "target", "design", "drawncd", "targetcd"),
    "measured_nm": ("measured", "cd", "width", "measuredcd", "measuredwidth", "wafercd", "wafer"),
    "defocus_nm": ("defocus", "focus"),
}
DOSES = (0.2, 5)
"""The least and the most that a factor on the nominal dose can be."""
_USUAL = {
    **{stem + unit: name for name, stems in LENGTHS.items() for stem, unit in product(stems, ("", "nm", "um"))},
    **dict.fromkeys(("name", "gauge", "gaugename", "id"), "name"),
    "dose": "dose",
    "weight": "weight",
}
_OTHER = {
    "dose": "(exposure|exp|expo|rel|relative)?(dose|dosis|energy|exposure)(factor|setting|value)?|exposuretime",
    "defocus_nm": "(de)?(focus|fokus|foc)(offset|setting|position|value)?",
}
_OF_A_WIDTH = "cd|(line)?width|meas(ured|urement)?|mean|avg|average|median"
_A_WIDTH = re.compile(f"(sem|wafer|resist|actual)*({_OF_A_WIDTH})({_OF_A_WIDTH}|sem|wafer|resist|value)*")
_NO_MEASURED_WIDTH = re.compile(
    "drawn|target|design|nominal|mask|sim|model|fit|predict|sigma|std|dev(?!el)|3s|min|max|range|err|bias|diff|delta|resid|tol"
    "|count|num|pitch|rough|cdu|dose|foc|time|date|id$"
)
_LIKE_A_CONDITION = re.compile(r"(?i)dos[ei]|expo|energ|mj|fo[ck]|^\W*z\b")
_NM = {"nm": 1, "µm": 1000, "mm": 1e6, "Å": 0.1}
_UNITS = {
    "nm": "nm|nanomet(er|re)s?",
    "µm": r"(u|[^\x00-\x7f]{1,2})m|microns?|micromet(er|re)s?",  # each code page has its own bytes for µ
    "mm": "mm",
    "Å": "å|angstroms?",
    "mJ/cm²": r"m ?j([ /_]*cm(\^?-?2|[^\x00-\x7f]{1,2})?)?",
    "J/m²": r"j/m\^?2",
    "µC/cm²": r"uc/cm\^?2",
    "ms": "ms|msec",
    "%": "%|percent|pct",
}
_ANY_UNIT = "|".join(_UNITS.values())
_LARGEST_FOCUS_UM = 5  # no sheet in nm keeps every defocus under this
_NEAR_NOMINAL = (0.5, 1.5)


@dataclass(frozen=True)
class Unit:
    """What the numbers of a column mean."""

    name: str
    """For the user."""
    factor: float = 1
    offset: float = 0


def split_unit(text: str) -> tuple[str, str]:
    """A head or a cell less the unit that it ends in, and that unit's usual name. Empty if it ends in none."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("μ", "u").strip()
    found = re.search(rf"(?:^|(?<=[0-9])|\s+in\s+|[\s_/,(\[{{]+)({_ANY_UNIT})[\s)\]}}]*$", plain[:200])
    if not found or len(plain) > 200:
        return text, ""
    return plain[: found.start()], next(name for name, spelt in _UNITS.items() if re.fullmatch(spelt, found[1]))


@lru_cache(1024)
def column_of(head: str) -> tuple[str, int] | None:
    """The column that a head stands for, and its rank: the usual names come first, and then those with a unit."""
    if not any(map(str.isalpha, head)):
        return None
    if name := _USUAL.get(_spelling(head)):
        return name, 0
    stem, unit = split_unit(head)
    other = (name for name, spelt in _OTHER.items() if re.fullmatch(spelt, _spelling(stem)))
    if name := _USUAL.get(_spelling(stem)) or next(other, None):
        return name, 1 if unit else 2
    return ("measured_nm", 3) if _A_WIDTH.fullmatch(re.sub("[nu]m$", "", _spelling(stem))) else None


def says_measured(head: str) -> bool:
    """Whether the head of a width leaves no doubt that it is not the drawn one."""
    return "measured" in _spelling(head)


def looks_like_a_width(head: str) -> bool:
    """Whether a head may be that of a measured width."""
    return bool(re.search(_OF_A_WIDTH, _spelling(head))) and not _NO_MEASURED_WIDTH.search(_spelling(head))


def looks_like_a_condition(head: str) -> bool:
    """Whether a head may be that of a dose or a focus."""
    return bool(_LIKE_A_CONDITION.search(head))


def unit_in(head: str) -> str:
    """The unit that a head states, if any."""
    run_on = re.search(r"(?i)([nuµμ])m\W*$", head)
    return split_unit(head)[1] or (("nm" if run_on[1] in "nN" else "µm") if run_on else "")


def length_unit(column: str, stated: str, numbers: list[float]) -> Unit:
    """The unit of a column of lengths, given its plain `numbers`. Raises ValueError if it is no unit of length."""
    if not stated and column == "defocus_nm" and 0 < max(map(abs, numbers), default=0) < _LARGEST_FOCUS_UM:
        return Unit("µm, judging by its values", _NM["µm"])
    if (stated or "nm") not in _NM:
        raise ValueError(f"is in {stated}, which is no length")
    return Unit(stated or "nm", _NM[stated or "nm"])


def dose_unit(head: str, stated: str, numbers: list[float], nominal: float | None) -> Unit:
    """The unit of a column of doses, given its plain `numbers`. Raises ValueError if it needs a nominal dose."""
    low, high = DOSES if _spelling(head) == "dose" else _NEAR_NOMINAL
    if stated == "%":
        changes = all(abs(one) < 50 for one in numbers)
        return Unit("% off the nominal" if changes else "% of the nominal", 0.01, changes)
    if stated in _NM:
        raise ValueError(f"is in {stated}, which is no dose")
    factors = not stated and 2 * sum(low <= one <= high for one in numbers) >= len(numbers)
    if nominal and not (factors and nominal > high):
        return Unit(f"{stated or 'its own unit'}, over a nominal dose of {nominal:g}", 1 / nominal)
    if factors:
        return Unit("a factor on the nominal")
    if len(set(numbers)) == 1 and numbers[0] > 0:
        return Unit(f"{numbers[0]:g}{f' {stated}' * bool(stated)} throughout, taken as the nominal", 1 / numbers[0])
    spanned = f", from {min(numbers):g} to {max(numbers):g}" if numbers else ""
    raise ValueError(f"holds doses{spanned}: say with --nominal-dose which is the one that the node is to stand for")


def _spelling(head: str) -> str:
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKC", head).lower().replace("μ", "u"))
