"""Paths inside strings: the targets of ``mock.patch``, quoted annotations, dynamic imports."""

from __future__ import annotations

import ast
import re

from ._homes import NEW, OLD, Reference, modules, spell
from ._source import Plan
from ._uses import Uses

_PATH = re.compile(rf"(?<![\w./-]){OLD}\b(?:[.:][^\W\d]\w*)*")
_EXAMPLE = re.compile(rf">>> .*\b{OLD}\b")
_IMPORTERS = {"__import__", "find_spec", "import_module", "importorskip"}


def port_strings(plan: Plan, uses: Uses) -> None:
    for node in uses.nodes:
        if not (isinstance(node, ast.Constant) and isinstance(text := node.value, str)):
            continue
        if not _PATH.search(text):
            continue
        parent = uses.parents[node]
        if isinstance(parent, ast.Expr):  # Prose.
            if _EXAMPLE.search(text):
                plan.report(node, f"an example in this docstring uses {OLD}; port it by hand")
            continue
        whole = _PATH.fullmatch(text) and (text != OLD or _imports(parent))
        is_code = not isinstance(parent, ast.JoinedStr) and (whole or _in_annotation(node, uses))
        matches = list(_PATH.finditer(plan.source.text, *plan.source.span(node)))
        # They differ if the path is made with escapes, or of several pieces.
        if is_code and [match[0] for match in matches] == _PATH.findall(text):
            for match in matches:
                _port_path(plan, node, match)
        else:
            plan.report(node, f"this string names {OLD}; if it means the package, write {NEW}")


def _imports(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name in _IMPORTERS
    return False


def _in_annotation(node: ast.AST, uses: Uses) -> bool:
    while not isinstance(node, ast.stmt):
        parent = uses.parents[node]
        if node in (getattr(parent, "annotation", None), getattr(parent, "returns", None)):
            return True
        node = parent
    return False


def _port_path(plan: Plan, node: ast.Constant, match: re.Match[str]) -> None:
    reference = Reference.parse(tuple(re.split("[.:]", match[0])))
    home, name, members = reference.home, reference.name, reference.members
    if home is None:
        plan.report(node, reference.complaint())
    elif members and not hasattr(reference.value, members[0]):
        plan.report(node, f"{name} has no {members[0]} here; name one of its public members")
    elif name and not members and home != reference.module and reference.module in modules():
        plan.report(
            node,
            f"{name} is in {spell(home)}, where a patch would not reach the library's own use "
            "of it; patch a method, or the name in your own module",
        )
    else:
        tail = f"{':' if ':' in match[0] else '.'}{'.'.join((name, *members))}" if name else ""
        plan.edit(*match.span(), spell(home) + tail)
