"""Overrides that AmritaSense calls and we do not, and classes that are built in another way here.

Such an override still works when the program itself calls it. It is the library that passes it by:
the machine does that work, so that a run can be saved. The tests derive the table anew, by running
programs with spies on both libraries.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable

from ._homes import Reference, library_uses
from ._source import EditPlan
from ._uses import NameTable, NameUse, nodes_in_scope

_WATCH = "to watch the run, use observers"
_INJECTION = "use a provider, or a middleware"
_SENDING = "override yield_response(), push_object() or send_to_producer()"
_CONSTRUCTION = "do that work in __init__()"
_NODE = {"_init": _CONSTRUCTION}
_COMPOSITION = {"get_builder": "subclass SelfCompileInstruction, and define extract()"}

# For each class, its members that we do not call where AmritaSense 0.3.2 or 1.1.3 does. Each key is
# one or more names, which share the advice.
_NOT_CALLED = {
    "WorkflowInterpreter": {
        "_call": "pass a middleware, which runs the node with call_node()",
        "run_step_by": "override run() too, or pass a middleware",
        "advance_pointer": "to steer the run, jump from a middleware",
        "call_sub call_near call_offset jump_to jump_near jump_offset jump_far_ptr": (
            "instructions do without it; use a middleware or observers"
        ),
        "get_graph find_addr find_addr_alias _find_addr_or_none": (
            "addresses are settled by render(); to swap a part, use a DLLCompose"
        ),
        "jump_marked unmarkup rebase_ptr reset resume_from_halt _make_traceback": _WATCH,
        "context_stack dump_interpreter rebase_context if_flag outer_interpreting": _WATCH,
        "id parent top_interpreter sub_interpreters all_sub_interpreters": (
            "the tree keeps its own records; give yours another name"
        ),
        "terminate wait wait_all_forks": (
            "a parent reaches its children without it; put clean-up in a FINALLY or a provider"
        ),
        "_ava_args _ava_kwargs": "assign to it, or give extras to the constructor",
        "_rslv_node_static _inject_factories _close_workflow_scope": _INJECTION,
        "args_hash rehash_args _refresh_di_cache_full": "there is no cache to mind, so drop it",
    },
    "SuspendObjectStream": {
        "_wait_for_continue": "pause with wait_to_suspend(), or pass a middleware",
        "_put_to_queue _peer_put_to_queue": _SENDING,
        "_response_generator": "override get_response_generator()",
        "_producer_input_generator": "override get_producer_input_generator()",
    },
    "DependsFactory": {
        "resolve _resolve_kwargs make_context_manager": "do that work in the provider",
        "cacheable is_lifecycle": "give use_cache= or scope= to the constructor",
    },
    "MatcherFactory": {
        "_simple_run _repo_lock": "wrap the handlers, or use set_error_callback()",
        "_resolve_dependencies _resolve_scoped _do_runtime_resolve": _INJECTION,
    },
    "EventRegistry": {
        "get_handlers": "a trigger reads the table itself; use a matcher's dead_at",
        "_event_handlers": "use EventRegistry().clear()",
    },
    "Node": _NODE,
    "NodeType": _NODE,
    "NodeCompose": _COMPOSITION,
    "DLLCompose": _COMPOSITION,
    "Stack": {"push pop": "a CALL and its return go straight to the list; " + _WATCH},
    "PointerVector": {"copy far_to near_to offset offset_far pop": _WATCH},
}
NOT_CALLED = {
    cls: {name: advice for names, advice in groups.items() for name in names.split()}
    for cls, groups in _NOT_CALLED.items()
}

# AmritaSense's attributes that nothing reads here. A write to one cannot be made to raise, because
# a subclass that was written for this package may well use such a name for its own ends.
_NOT_READ = {
    "SuspendObjectStream": {
        "_send_stream",
        "_receive_stream",
        "_peer_send_stream",
        "_peer_receive_stream",
    },
    "NodeCompose": {"_graph"},
    "DLLCompose": {"_compose"},
}

# The classes whose constructors take other arguments here, each with what makes one.
BUILT_OTHERWISE = {
    "Breakpoint": "the debugger's break_at_tag() or break_at_addr()",
    "DoWhileClause": "DO()",
    "FuncBlock": "FUN_BLOCK()",
    "IFClause": "IF()",
    "NodeComposeRendered": "render()",
    "SubprogramStorage": "ARCHIVED_NODES()",
    "TryClause": "Try()",
    "WhileClause": "WHILE()",
}

# Functions that replace the member which their first two arguments name.
_PATCHERS = {"object", "setattr"}


def complaint_about_override(cls: str | None, member: str) -> str | None:
    """What to tell a user who replaces that member, or None if we call it as AmritaSense does."""
    advice = NOT_CALLED.get(cls or "", {}).get(member)
    if advice is None:
        return None
    return f"AmritaSense would use this {cls}.{member}, and amrita_trio does not; {advice}"


def check_overrides(
    plan: EditPlan, names: NameTable, classes: Iterable[tuple[ast.ClassDef, set[str]]]
) -> None:
    """``classes`` are those of the file, each with the library's classes that it derives from."""
    for definition, library_classes in classes:
        for cls in library_classes:
            _check_subclass(plan, definition, cls)
    for use, reference in library_uses(names):
        _check_patch(plan, names, use, reference)
        if reference.name in BUILT_OTHERWISE and not reference.members and names.call_of(use):
            maker = BUILT_OTHERWISE[reference.name]
            plan.report(use.node, f"{reference.name} is not for calling here; get one from {maker}")


def _check_subclass(plan: EditPlan, definition: ast.ClassDef, cls: str) -> None:
    if cls in BUILT_OTHERWISE:
        plan.report(
            definition,
            f"{cls} is not for subclassing here; wrap {BUILT_OTHERWISE[cls]} in a function, "
            "or in a SelfCompileInstruction",
        )
    for node in nodes_in_scope(definition.body):
        match node:
            case (
                ast.FunctionDef(name=member)
                | ast.AsyncFunctionDef(name=member)
                | ast.Name(id=member, ctx=ast.Store())
            ):
                _report_override(plan, node, cls, member)
    for node in ast.walk(definition):
        match node:
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                if name in _NOT_READ.get(cls, ()):
                    problem = f"a {cls} does not read {name} here"
                    plan.report(node, f"{problem}; use its constructor and public methods")


def _check_patch(plan: EditPlan, names: NameTable, use: NameUse, reference: Reference) -> None:
    """Report a member that is replaced on the library's class itself."""
    match use.node:
        case ast.Attribute(ctx=ast.Store()) if len(reference.members) == 1:
            _report_override(plan, use.node, reference.name, reference.members[0])
    match names.parents[use.node]:
        case ast.Call(
            func=ast.Name(id=function) | ast.Attribute(attr=function),
            args=[_, ast.Constant(str(member)), *_],
        ) if function in _PATCHERS and not reference.members:
            _report_override(plan, use.node, reference.name, member)


def _report_override(
    plan: EditPlan, node: ast.stmt | ast.expr, cls: str | None, member: str
) -> None:
    complaint = complaint_about_override(cls, member)
    if complaint is not None:
        plan.report(node, complaint)
