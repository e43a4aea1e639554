"""Code that imports well, but cannot work under Trio or would silently mean something else."""

from __future__ import annotations

import ast

import attrs

from . import _asyncio
from ._homes import NEW, OLD, Reference, library_uses
from ._source import EditPlan
from ._uses import Binding, Dotted, NameTable

# The methods that return a new clause here, and leave their own object as it was.
_BUILDERS = {"ACTION", "CATCH", "ELIF", "ELSE", "FINALLY", "THEN", "WHILE"}
_CACHE_MEMBERS = {"args_hash", "args_hash_trustable", "rehash_args"}
_LABEL_KEYWORDS = ("alias", "entrypoint", "to_adr")
_CALL_METHODS = {"call_near", "call_offset", "call_offset_far", "call_sub"}
_CALL_OF_A_CALL = (
    "if this calls a CALL, the callee of that runs now and gets these operands; AmritaSense "
    "dropped them, and in 1.x moved the run there. Name the callee itself, with find_addr_alias()"
)

# Instructions whose meaning differs between versions of AmritaSense.
_CHANGED = {
    "RET_FAR": "RET_FAR goes on at the popped address, and in 1.x after it; if this is 1.x code, "
    "write RET",
    "PUSH_CONTEXT": "PUSH_CONTEXT saves its address, and in 0.5 jumped to it; if this is 0.5 code, "
    "check it against INT",
}


@attrs.define
class Subroutines:
    """What all the files together tell about CALL, whose spelling is the same in every version.

    Our CALL runs just the node or container that it names. In AmritaSense 1.x a CALL runs on until
    a RET. So a CALL is in doubt only if the project may be for 1.x and no FN defines its label.

    A ``call_sub`` differs too if what it calls is itself a CALL, or the INVOKE of 1.x.
    """

    function_labels: set[object] = attrs.Factory(set)
    may_be_for_1x: bool = False
    has_calls: bool = False
    aliases_of_calls: set[object] = attrs.Factory(set)  # None stands for one that cannot be told.

    def learn(self, names: NameTable) -> None:
        """Take in one more file."""
        for use, reference in library_uses(names):
            if reference.name == "FN":
                label = _label(names.call_of(use))
                if label is not None:
                    self.function_labels.add(label)
            is_call_of_1x = reference.name == "CALL" and reference.module[-1:] == ("ret2",)
            if is_call_of_1x or reference.name in ("RET", "RET_FAR"):
                self.may_be_for_1x = True
            call = names.call_of(use)
            if reference.name in ("CALL", "INVOKE") and call is not None:
                self._learn_call(names.parents[call])

    def _learn_call(self, around_it: ast.AST) -> None:
        self.has_calls = True
        match around_it:
            case ast.Call(ast.Name("ALIAS") | ast.Attribute(attr="ALIAS"), arguments, keywords):
                named = [keyword.value for keyword in keywords if keyword.arg == "alias"]
                self.aliases_of_calls.add(_first_as_label([*arguments[1:], *named]))

    def may_be_a_call(self, target: ast.expr, names: NameTable) -> bool:
        """Whether the address that ``target`` gives may be that of a CALL or an INVOKE."""
        origins = [target]
        if isinstance(target, ast.Name):
            origins = names.origins_of(target) or origins
        return any(map(self._may_give_a_call, origins))

    def _may_give_a_call(self, address: ast.expr) -> bool:
        match address:
            case ast.Call(func=ast.Attribute(attr="find_addr_alias" | "resolve_alias")):
                label = _label(address)
            case ast.Subscript(ast.Attribute(attr="alias2vector_map"), key):
                label = _first_as_label([key])
            case _:
                return self.has_calls
        if label is None or None in self.aliases_of_calls:
            return bool(self.aliases_of_calls)
        return label in self.aliases_of_calls

    def is_in_doubt(self, call: ast.Call | None) -> bool:
        """Whether a use of CALL may mean something else here. None is a use that is no call."""
        if not self.may_be_for_1x or _label(call) in self.function_labels:
            return False
        # With ``from_adr``, our CALL runs on to a RET as well.
        return call is None or not any(keyword.arg == "from_adr" for keyword in call.keywords)


def check_hazards(plan: EditPlan, names: NameTable, subroutines: Subroutines) -> None:
    for binding in names.bindings:
        _check_asyncio(plan, binding)
    for use, reference in library_uses(names):
        message = _changed_meaning(reference, names.call_of(use), names, subroutines)
        if message is not None:
            plan.report(use.node, message)
    _check_syntax(plan, names)
    _check_calls_of_calls(plan, names, subroutines)


def _label(call: ast.Call | None) -> object:
    """The alias that a CALL or an FN is given, or None if that cannot be told from the text.

    A literal gives its value. A constant gives its name in a tuple, so that it equals no literal.
    """
    if call is None:
        return None
    named = [keyword.value for keyword in call.keywords if keyword.arg in _LABEL_KEYWORDS]
    return _first_as_label([*call.args, *named])


def _first_as_label(arguments: list[ast.expr]) -> object:
    match arguments:
        case [ast.Constant(value), *_]:
            return value
        case [ast.Name(id=name) | ast.Attribute(attr=name), *_] if name.isupper():
            return (name,)
    return None


def _check_calls_of_calls(plan: EditPlan, names: NameTable, subroutines: Subroutines) -> None:
    """Report each call with operands, and each injected call, whose target may be a CALL."""
    for node in names.nodes:
        match node:
            case ast.Call(func=ast.Attribute(attr=method)) if method in _CALL_METHODS:
                arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
                # Whatever follows the target is an operand, or else ``interrupt=``.
                if len(arguments) > 1 and subroutines.may_be_a_call(arguments[0], names):
                    plan.report(node, _CALL_OF_A_CALL)


def _changed_meaning(
    reference: Reference, call: ast.Call | None, names: NameTable, subroutines: Subroutines
) -> str | None:
    """The message for a use of a name that works differently here, or None if it works alike."""
    name = reference.name
    if name == "CALL" and subroutines.is_in_doubt(call):
        return (
            "CALL runs just the node or container that it names, and in 1.x ran on to a RET; "
            "if this one should, add from_adr=None, and if not, write INVOKE"
        )
    if name in ("backtrace", "where") and call and isinstance(names.parents[call], ast.Expr):
        return f"{name}() gives text and prints nothing; write print({name}(pc))"
    if name == "__flags__" and reference.members:
        flag = reference.members[0]
        if not hasattr(reference.value, flag):
            return f"there is no flag {flag}, and setting it is an error; drop it"
    return _CHANGED.get(name or "")


def _check_syntax(plan: EditPlan, names: NameTable) -> None:
    """Report what shows in the form of the code alone, whatever its names stand for."""
    dll_variables = _dll_variables(names)  # A DLLCompose is the one thing that >> still changes.
    for node in names.nodes:
        match node:
            case ast.Expr(ast.BinOp(op=ast.RShift()) as chain):
                if _leftmost_variable(chain) not in dll_variables:
                    plan.report(node, "`flow >> x` leaves flow as it was; write `flow = flow >> x`")
            case ast.Expr(ast.Call(ast.Attribute(attr=name))) if name in _BUILDERS:
                fix = f"write `x = x.{name}(...)`"
                plan.report(node, f"`x.{name}(...)` leaves x as it was; {fix}")
            case ast.Global(declared) if OLD in declared:
                plan.report(node, f"the import now binds {NEW}; declare that name global")
            case ast.Attribute(attr=name) if name in _CACHE_MEMBERS:
                plan.report(node, f"an interpreter has no {name}, and no cache to mind; drop it")


def _dll_variables(names: NameTable) -> set[str]:
    """The source of each variable or attribute to which a new ``DLLCompose`` is assigned."""
    variables = set()
    for use, reference in library_uses(names):
        call = names.call_of(use)
        if reference.name == "DLLCompose" and call is not None:
            match names.parents[call]:
                case ast.Assign(targets=[target]) | ast.AnnAssign(target=target):
                    variables.add(ast.unparse(target))
    return variables


def _leftmost_variable(chain: ast.expr) -> str | None:
    """The source of ``a`` in ``a >> b >> c``, or None if that is no variable or attribute."""
    while isinstance(chain, ast.BinOp):
        chain = chain.left
    if isinstance(chain, ast.Name | ast.Attribute):
        return ast.unparse(chain)
    return None


def _check_asyncio(plan: EditPlan, binding: Binding) -> None:
    package = binding.path[0]
    if package in _asyncio.LIBRARIES:
        plan.report(binding.alias, f"{package} needs asyncio; {_asyncio.LIBRARIES[package]}")
    if package == "asyncio" and not binding.uses:
        plan.report(binding.alias, "this imports from asyncio; use Trio, or drop it")
    for use in binding.uses:
        advice = _advice_for(use.path)
        if advice is not None:
            plan.report(use.node, f"{'.'.join(use.path)}: {advice}")


def _advice_for(path: Dotted) -> str | None:
    """What to write in place of a dotted name, or None if it does not need asyncio."""
    if path[0] != "asyncio":
        return _asyncio.TEST_TOOLS.get(path)
    for part in path:
        if part in _asyncio.ADVICE:
            return _asyncio.ADVICE[part]
    return "use Trio's counterpart"
