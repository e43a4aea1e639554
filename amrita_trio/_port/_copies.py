"""Changes to a table that AmritaSense hands out itself, and of which we give a copy."""

from __future__ import annotations

import ast

from ._homes import library_uses
from ._source import EditPlan
from ._uses import NameTable

_TREE = "fork_interpreter() adds a child, and its terminate() takes it out"
_COPIES = {
    "alias2vector_map": "name the node with ALIAS",
    "all_sub_interpreters": _TREE,
    "sub_interpreters": _TREE,
}
# Other libraries have methods of these names, so they count only in a file that uses the registry.
_COPIES_OF_THE_REGISTRY = dict.fromkeys(
    ["get_all", "get_handlers"], "use EventRegistry().clear(), or a matcher's dead_at"
)
_CHANGING_METHODS = {
    "append",
    "clear",
    "extend",
    "insert",
    "pop",
    "popitem",
    "remove",
    "setdefault",
    "update",
}


def check_copies(plan: EditPlan, names: NameTable) -> None:
    copies = _COPIES
    if any(reference.name == "EventRegistry" for _, reference in library_uses(names)):
        copies = _COPIES | _COPIES_OF_THE_REGISTRY
    if not any(name in plan.source.text for name in copies):
        return
    for node in names.nodes:
        match node:
            case ast.Subscript(value=changed, ctx=ast.Store() | ast.Del()):
                pass
            case ast.Call(func=ast.Attribute(changed, method)) if method in _CHANGING_METHODS:
                pass
            case _:
                continue
        for name in _sources_of(changed, names) & copies.keys():
            plan.report(node, f"{name} gives a copy here, so this changes nothing; {copies[name]}")


def _sources_of(part: ast.expr, names: NameTable) -> set[str]:
    """The attributes and methods that may have given the table of which this is a part."""
    sources = set()
    seen = set()
    todo = [part]
    while todo:
        node = todo.pop()
        if node in seen:
            continue
        seen.add(node)
        match node:
            case ast.Subscript(whole) | ast.Call(ast.Attribute(whole, "get" | "values" | "items")):
                todo.append(whole)
            case ast.Attribute(attr=name) | ast.Call(ast.Attribute(attr=name)):
                sources.add(name)
            case ast.Name():
                todo += names.origins_of(node)
    return sources
