"""Paths inside strings: the targets of ``mock.patch``, quoted annotations, dynamic imports."""

from __future__ import annotations

import ast
import re

from ._homes import NEW, OLD, Reference, modules, spell
from ._overrides import complaint_about_override
from ._source import EditPlan
from ._uses import NameTable

# A dotted path that begins with the old package. It may have a colon, as an entry point does.
_PATH = re.compile(rf"(?<![\w./-]){OLD}\b(?:[.:][^\W\d]\w*)*")
_DOCTEST_LINE = re.compile(rf">>> .*\b{OLD}\b")
_IMPORTERS = {"__import__", "find_spec", "import_module", "importorskip"}


def port_strings(plan: EditPlan, names: NameTable) -> None:
    for node in names.nodes:
        match node:
            case ast.Constant(value=str(text)) if _PATH.search(text):
                _port_string(plan, names, node, text)


def _port_string(plan: EditPlan, names: NameTable, node: ast.Constant, text: str) -> None:
    """Edit a string that surely refers to code, and report one that may."""
    is_docstring = isinstance(names.parents[node], ast.Expr)
    if is_docstring:
        if _DOCTEST_LINE.search(text):
            plan.report(node, f"an example in this docstring uses {OLD}; port it by hand")
        return

    matches = list(_PATH.finditer(plan.source.text, *plan.source.span(node)))
    # The source differs from the value if a path is written with escapes, or in several pieces.
    is_written_plainly = [match[0] for match in matches] == _PATH.findall(text)
    if is_written_plainly and _refers_to_code(names, node, text):
        for match in matches:
            _port_path(plan, node, match)
    else:
        plan.report(node, f"this string names {OLD}; if it means the package, write {NEW}")


def _refers_to_code(names: NameTable, node: ast.Constant, text: str) -> bool:
    parent = names.parents[node]
    if isinstance(parent, ast.JoinedStr):  # The rest of an f-string may continue the path.
        return False
    if _is_in_annotation(names, node):
        return True
    if text == OLD:  # The bare name may as well be that of a logger or a folder.
        return _is_dynamic_import(parent)
    return _PATH.fullmatch(text) is not None


def _is_dynamic_import(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name in _IMPORTERS
    return False


def _is_in_annotation(names: NameTable, node: ast.AST) -> bool:
    while not isinstance(node, ast.stmt):
        parent = names.parents[node]
        if node in (getattr(parent, "annotation", None), getattr(parent, "returns", None)):
            return True
        node = parent
    return False


def _port_path(plan: EditPlan, node: ast.Constant, match: re.Match[str]) -> None:
    """Edit or report one path, which ``match`` has found in the source of the string ``node``."""
    old_path = match[0]
    reference = Reference.parse(tuple(re.split("[.:]", old_path)))
    home = reference.home
    name = reference.name
    members = reference.members
    override_complaint = complaint_about_override(name, members[0]) if members else None
    if home is None:
        plan.report(node, reference.complaint())
    elif name is None:
        plan.edit(*match.span(), spell(home))
    elif members and not hasattr(reference.value, members[0]):
        plan.report(node, f"{name} has no {members[0]} here; name one of its public members")
    elif override_complaint is not None:
        plan.report(node, override_complaint)
    elif not members and home != reference.module and reference.module in modules():
        # The path names a thing by a module that only imports it, which is how a patch is aimed at
        # that module's own use of it.
        plan.report(
            node,
            f"{name} is in {spell(home)}, where a patch would not reach the library's own use "
            "of it; patch a method, or the name in your own module",
        )
    else:
        separator = ":" if ":" in old_path else "."
        plan.edit(*match.span(), spell(home) + separator + ".".join((name, *members)))
