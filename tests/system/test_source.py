"""What holds of the source as a whole, and of the names that earlier releases gave its parts."""

import ast
from collections import Counter
from importlib import import_module

import pytest

import halolith
from halolith.earlier_names import MOVED
from halolith.v1 import tiling_pb2
from tests.support import ROOT

SOURCES = [
    path for folder in ("services", "clients/python", "clients/klayout") for path in (ROOT / folder).rglob("*.py")
    if path.parent.name != "v1"
]  # fmt: skip
RELEASED = [line.split() for line in (ROOT / "tests/stored/names.txt").read_text().splitlines()]


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in SOURCES)
    names = Counter(one.name for tree in trees for one in tree.body if isinstance(one, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_choice_and_imaging_ask_which_back_end_is_in_use():
    assert {path.name for path in SOURCES if "is_compiled" in path.read_text("utf-8")} == {"choice.py", "imaging.py"}


@pytest.mark.parametrize(("module", "names"), [(one[0], one[1:]) for one in RELEASED], ids=[one[0] for one in RELEASED])
def test_what_a_release_let_a_program_import_is_still_there(module, names):
    assert set(names) - set(dir(import_module(module))) == set()


def test_a_moved_module_is_itself_under_its_earlier_name():
    assert all(import_module(earlier) is import_module(now) for earlier, now in MOVED.items())
    assert halolith.results.Result is halolith.Result
    assert tiling_pb2.JobSpec.DESCRIPTOR.full_name == "halolith.v1.JobSpec"
