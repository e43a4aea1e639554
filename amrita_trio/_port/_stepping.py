"""Moves between the steps of ``run_step_by()``, which count from another node here.

AmritaSense gives a step's value while its pointer is still on that node. Ours has moved on to the
next, so each move that starts from the pointer lands elsewhere.
"""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ._source import EditPlan
from ._uses import NameTable, nodes_in_scope

_FROM_THE_NEXT = (
    "between steps, {name}() counts from the node that comes next, and in AmritaSense from the one "
    "that has just run; give {absolute}() an address, as from find_addr_alias()"
)
_IN_THE_NEXT = (
    "between steps, {name}() stays in the container of the node that comes next, and in "
    "AmritaSense in that of the one that has just run; give {absolute}() an address"
)
_MESSAGES = {
    "jump_offset": _FROM_THE_NEXT,
    "jump_offset_far": _FROM_THE_NEXT,
    "jump_offset_top": _FROM_THE_NEXT,
    "call_offset": _FROM_THE_NEXT,
    "call_offset_far": _FROM_THE_NEXT,
    "jump_near": _IN_THE_NEXT,
    "call_near": _IN_THE_NEXT,
    "rebase_ptr": (
        "between steps, rebase_ptr() makes the run go on at its address, and in AmritaSense behind "
        "it; use jump_to()"
    ),
    "_pointer": (
        "between steps, the pointer is on the node that comes next, and in AmritaSense on the one "
        "that has just run; read it in a middleware, and move it with jump_to()"
    ),
}
_ABSOLUTE_JUMPS = {"jump_to", "jump_to_top", "jump_far_ptr"}
_NOTE_ON_ABSOLUTE_JUMPS = (
    "a loop over run_step_by() ends with the last step, even if it jumps then; in AmritaSense it "
    "went on. Put a node at the end of the workflow if you jump back from there"
)


def check_stepping(plan: EditPlan, names: NameTable) -> None:
    for node in _with_what_they_call(_code_between_steps(names), names):
        if not isinstance(node, ast.Attribute):
            continue
        name = node.attr
        if name in _MESSAGES:
            absolute = "call_sub" if name.startswith("call") else "jump_to"
            plan.report(node, _MESSAGES[name].format(name=name, absolute=absolute))
        elif name in _ABSOLUTE_JUMPS:
            plan.notes.append(_NOTE_ON_ABSOLUTE_JUMPS)


def _code_between_steps(names: NameTable) -> Iterator[ast.AST]:
    """The body of each stepping loop. If the iterator is kept, all that follows in its function."""
    for node in names.nodes:
        match node:
            case ast.Call(func=ast.Attribute(attr="run_step_by")):
                parent = names.parents[node]
                if isinstance(parent, ast.AsyncFor):
                    yield from nodes_in_scope(parent.body)
                    continue
                for later in nodes_in_scope(names.body_around(node)):
                    if getattr(later, "lineno", 0) >= node.lineno:
                        yield later


def _with_what_they_call(nodes: Iterator[ast.AST], names: NameTable) -> Iterator[ast.AST]:
    """``nodes``, and those of the file's functions and methods that they call, at any depth."""
    bodies: defaultdict[str, list[Sequence[ast.AST]]] = defaultdict(list)
    for node in names.nodes:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            bodies[node.name].append(node.body)

    todo = list(nodes)
    while todo:
        node = todo.pop()
        yield node
        match node:
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
                for body in bodies.pop(name, []):  # Each is entered once, so recursion ends.
                    todo += nodes_in_scope(body)
