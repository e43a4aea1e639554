"""The classes, methods and files that docs/architecture.md leads its reader to all exist."""

import ast
import builtins
import re

from tests.support.common import ROOT

PACKAGE = ROOT / "amrita_trio"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def members_by_class():
    members = {}
    for file in PACKAGE.rglob("*.py"):
        for definition in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(definition, ast.ClassDef):
                names = members.setdefault(definition.name, set())
                for node in ast.walk(definition):
                    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                        names.add(node.name)
                    elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                        names.add(node.attr)
    return members


def test_each_class_and_member_exists():
    members = members_by_class()
    mentions = re.findall(r"`([A-Z]\w*[a-z]\w*)(?:\.(\w+))?`", PAGE)
    assert len(mentions) > 50
    for name, member in mentions:
        if not hasattr(builtins, name):
            assert name in members
            assert not member or member in members[name], f"{name}.{member}"


def test_each_file_with_a_folder_exists():
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", PAGE)
    assert len(paths) > 30
    for path in paths:
        assert any((folder / path).exists() for folder in (ROOT, PACKAGE, PACKAGE / "runtime")), (
            path
        )


def test_no_two_classes_have_one_name():
    names = []
    for file in PACKAGE.rglob("*.py"):
        names += re.findall(r"(?m)^class _?(\w+)", file.read_text(encoding="utf-8"))
    assert sorted({name for name in names if names.count(name) > 1}) == []
