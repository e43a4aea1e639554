"""Code that imports well, but cannot work under Trio or would silently mean something else."""

from __future__ import annotations

import ast
from collections.abc import Iterator

import attrs

from . import _asyncio
from ._homes import NEW, OLD, Reference
from ._source import Plan
from ._uses import Binding, Use, Uses

_BUILDERS = {"ACTION", "CATCH", "ELIF", "ELSE", "FINALLY", "THEN", "WHILE"}
_CACHE_MEMBERS = {"args_hash", "args_hash_trustable", "rehash_args"}
_CHANGED = {
    "RET_FAR": "RET_FAR goes on at the popped address, and in 1.x after it; if this is 1.x code, "
    "write RET",
    "PUSH_CONTEXT": "PUSH_CONTEXT saves its address, and in 0.5 jumped to it; if this is 0.5 code, "
    "check it against INT",
}


def _library_uses(uses: Uses) -> Iterator[tuple[Use, Reference]]:
    """Each use of a name from either package, however it was imported."""
    for binding in uses.bindings:
        if binding.path[0] not in (OLD, NEW):
            continue
        yield from ((use, Reference.parse(use.path)) for use in binding.uses)
        if binding.local == "*":
            yield from ((use, Reference.parse(binding.path[:-1] + use.path)) for use in uses.free)


def _label(call: ast.Call | None) -> object:
    """The alias that a CALL or FN is given: a literal's value, or the spelling of a constant."""
    if call is None:
        return None
    named = (each.value for each in call.keywords if each.arg in ("alias", "entrypoint", "to_adr"))
    match next(iter(call.args), None) or next(named, None):
        case ast.Constant(value):
            return value
        case ast.Name(id=name) | ast.Attribute(attr=name) if name.isupper():
            return (name,)
    return None


@attrs.define
class Subroutines:
    """What all the files together tell about CALL, whose spelling is the same in every version."""

    functions: set[object] = attrs.Factory(set)
    may_run_on: bool = False

    def learn(self, uses: Uses) -> None:
        for use, reference in _library_uses(uses):
            if reference.name == "FN" and (label := _label(uses.call_of(use))) is not None:
                self.functions.add(label)
            only_1x = reference.name == "CALL" and reference.module[-1:] == ("ret2",)
            self.may_run_on |= only_1x or reference.name in ("RET", "RET_FAR")


def check_hazards(plan: Plan, uses: Uses, subroutines: Subroutines) -> None:
    for binding in uses.bindings:
        _check_asyncio(plan, binding)
    slots: set[str] = set()  # A DLLCompose is the one thing that >> still changes.
    for use, reference in _library_uses(uses):
        if reference.name == "DLLCompose" and (call := uses.call_of(use)):
            match uses.parents[call]:
                case ast.Assign(targets=[target]) | ast.AnnAssign(target=target):
                    slots.add(ast.unparse(target))
        if message := _changed_meaning(reference, uses.call_of(use), uses, subroutines):
            plan.report(use.node, message)
    for node in uses.nodes:
        match node:
            case ast.Expr(ast.BinOp(op=ast.RShift()) as chain) if _first(chain) not in slots:
                plan.report(node, "`flow >> x` leaves flow as it was; write `flow = flow >> x`")
            case ast.Expr(ast.Call(ast.Attribute(attr=name))) if name in _BUILDERS:
                fix = f"write `x = x.{name}(...)`"
                plan.report(node, f"`x.{name}(...)` leaves x as it was; {fix}")
            case ast.Global(names) if OLD in names:
                plan.report(node, f"the import now binds {NEW}; declare that name global")
            case ast.Attribute(attr=name) if name in _CACHE_MEMBERS:
                plan.report(node, f"an interpreter has no {name}, and no cache to mind; drop it")


def _first(chain: ast.expr) -> str | None:
    while isinstance(chain, ast.BinOp):
        chain = chain.left
    return ast.unparse(chain) if isinstance(chain, ast.Name | ast.Attribute) else None


def _changed_meaning(
    reference: Reference, call: ast.Call | None, uses: Uses, subroutines: Subroutines
) -> str | None:
    name, members = reference.name, reference.members
    if name == "CALL" and subroutines.may_run_on and _label(call) not in subroutines.functions:
        if call is not None and any(keyword.arg == "from_adr" for keyword in call.keywords):
            return None
        return (
            "CALL runs just the node or container that it names, and in 1.x ran on to a RET; "
            "if this one should, add from_adr=None, and if not, write INVOKE"
        )
    if name in ("backtrace", "where") and call and isinstance(uses.parents[call], ast.Expr):
        return f"{name}() gives text and prints nothing; write print({name}(pc))"
    if name == "__flags__" and members and not hasattr(reference.value, members[0]):
        return f"there is no flag {members[0]}, and setting it is an error; drop it"
    return _CHANGED.get(name or "")


def _check_asyncio(plan: Plan, binding: Binding) -> None:
    package = binding.path[0]
    if package in _asyncio.LIBRARIES:
        plan.report(binding.alias, f"{package} needs asyncio; {_asyncio.LIBRARIES[package]}")
    if package == "asyncio" and not binding.uses:
        plan.report(binding.alias, "this imports from asyncio; use Trio, or drop it")
    for use in binding.uses:
        advice = _asyncio.TEST_TOOLS.get(use.path)
        if package == "asyncio":
            known = (_asyncio.ADVICE[part] for part in use.path if part in _asyncio.ADVICE)
            advice = next(known, "use Trio's counterpart")
        if advice:
            plan.report(use.node, f"{'.'.join(use.path)}: {advice}")
