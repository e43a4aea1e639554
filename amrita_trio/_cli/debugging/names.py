"""Evaluating the user's Python, with the names of the module and of the run."""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Callable, Collection, Iterable
from types import CodeType, ModuleType
from typing import Any

import attrs

from ...di._binding import Offer
from ...di._signature import BoundFunction, Parameter, is_marker
from ...exceptions import search_exceptions
from ...node.core import Node, signature_of
from ...runtime._api.base import core_of
from ...runtime.workflow import WorkflowInterpreter
from ..status import Problem
from . import views

FILE_NAME = "<prompt>"


@attrs.frozen
class Names:
    """The user's module. ``has_a_state`` says that the first extra is the state of a Workflow."""

    module: ModuleType
    has_a_state: bool

    def of_run(self, pc: WorkflowInterpreter[Any]) -> dict[str, Any]:
        """The names for what the node at which ``pc`` stands can be given."""
        injected = core_of(pc).engine.injector.extras
        extras = injected.args[1:]  # The first is the interpreter itself.
        operands = views.operands_of(pc)
        names: dict[str, Any] = {"extras": extras, "operands": operands.args}
        # Nothing says that the first extra of a mere graph is its state, so the module's own wins.
        if self.has_a_state:
            names["state"] = core_of(pc.top_interpreter).engine.injector.extras.args[1]
        elif extras and "state" not in vars(self.module):
            names["state"] = extras[0]
        return {**names, **injected.kwargs, **operands.kwargs, **_arguments_at(pc), "pc": pc}

    def evaluate(self, code: str | CodeType, local_names: dict[str, Any]) -> Any:
        # All names are given as globals, or a lambda or a comprehension would not see them.
        return eval(code, {**vars(self.module), **local_names})

    def execute(self, line: str, local_names: dict[str, Any], show: Callable[[Any], None]) -> None:
        """Run a statement, and ``show`` its value. What it assigns goes into the module."""
        code = compile(line + "\n", FILE_NAME, "single")
        before = {**vars(self.module), **local_names}
        after = dict(before)
        displayhook = sys.displayhook
        sys.displayhook = show
        try:
            exec(code, after)
        finally:
            sys.displayhook = displayhook

        assigned = [name for name in after if name not in before or after[name] is not before[name]]
        for name in [*assigned, *(before.keys() - after.keys())]:
            if name in local_names:
                raise Problem(
                    f"the run would not see a new {name!r}; change the object in place, as in "
                    f"{name}.field = value"
                )
            if name in after:
                setattr(self.module, name, after[name])
            else:
                delattr(self.module, name)


def _arguments_at(pc: WorkflowInterpreter[Any]) -> dict[str, Any]:
    """What the node at which ``pc`` stands will be called with, by the names of its parameters.

    No provider is called, so a parameter with a ``Depends`` is left out.
    """
    node = pc.current_node
    if node is None or views.code_of(node) is None:
        return {}
    arguments = _fixed_arguments(node.func)
    signature = signature_of(node)
    offer = Offer(views.operands_of(pc), Offer(core_of(pc).engine.injector.extras))
    try:
        plan = offer.plan(node.func, signature)
    except Exception:  # The step will fail in the same way, and the prompt shows that as a panic.
        return arguments
    row = (*offer.row, *plan.defaults, *plan.needs)
    args, kwargs = plan.call(lambda *args, **kwargs: (args, kwargs), row)
    arguments |= _by_name(signature.parameters, args) | kwargs
    return {name: value for name, value in arguments.items() if not is_marker(value)}


def _fixed_arguments(func: object) -> dict[str, Any]:
    if not isinstance(func, BoundFunction):
        return {}
    return _by_name(func.whole_signature.parameters, func.args) | func.keywords


def _by_name(parameters: Iterable[Parameter], args: tuple[Any, ...]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for index, parameter in enumerate(parameters):
        if index == len(args):
            break
        if parameter.kind is inspect.Parameter.VAR_POSITIONAL:
            named[parameter.name] = args[index:]
            break
        named[parameter.name] = args[index]
    return named


def variables_at(error: BaseException, nodes: Collection[Node[Any]]) -> dict[str, Any]:
    """The local variables of the innermost of these nodes that the error has come through."""
    codes = [views.code_of(node) for node in nodes]
    first_error = search_exceptions(error)[0]
    variables = {}
    for frame, _line in traceback.walk_tb(first_error.__traceback__):
        if frame.f_code in codes:
            variables = dict(frame.f_locals)
    return variables
