"""Making the interpreter to debug, from the command's arguments."""

from __future__ import annotations

import argparse
from contextlib import AsyncExitStack
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ...node.core import Composable, NodeComposeRendered
from ...runtime.workflow import WorkflowInterpreter
from ..arguments import read_json
from ..loading import choose, describe_error, keywords_from, load, value_of, workflows_in
from ..status import Problem
from .names import Names

if TYPE_CHECKING:
    from ...durable import Workflow


async def interpreter_for(
    found: Any, module: ModuleType, options: argparse.Namespace, stack: AsyncExitStack
) -> tuple[WorkflowInterpreter[Any], Names]:
    """The interpreter for what the target has named, and the names that the prompt is to have.

    The user's context managers are entered on ``stack``.
    """
    target: str = options.target
    if not isinstance(found, Composable):  # A node is callable too, but it is a graph already.
        found = await value_of(found, stack, f"{target}()")

    workflows = workflows_in(found)
    if workflows:
        workflow = choose(workflows, options.workflow, target)
        state = _state_for(workflow, options.state)
        pc = await _new_interpreter(workflow.graph, (state,), options, stack)
        return pc, Names(module, has_a_state=True)

    if not isinstance(found, WorkflowInterpreter | NodeComposeRendered | Composable):
        raise Problem(
            f"{target} gives {found!r:.80}; name a graph, a WorkflowInterpreter or a "
            "Workflow, or a function that returns one. For a Flow, name its as_node()"
        )
    if options.state is not None or options.workflow is not None:
        raise Problem(
            f"STATE and --workflow are for a Workflow, and {target} is none; a graph gets its "
            "extras from --options"
        )
    if not isinstance(found, WorkflowInterpreter):
        found = await _new_interpreter(found, (), options, stack)
    elif options.options is not None:
        raise Problem(f"{target} is an interpreter, which has its options; leave --options out")
    elif found.is_running:
        raise Problem(f"{target} is running already; give an interpreter that is not")
    return found, Names(module, has_a_state=False)


def _state_for(workflow: Workflow[Any], argument: str | None) -> object:
    from ..state import state_from  # noqa: PLC0415 - it needs an extra

    if argument == "-":
        raise Problem("the prompt reads standard input, so give the state as JSON or as @FILE")
    data = read_json("{}" if argument is None else argument, "the state")
    return state_from(data, workflow.state, workflow.converter)


async def _new_interpreter(
    graph: NodeComposeRendered | Composable,
    first_extras: tuple[object, ...],
    options: argparse.Namespace,
    stack: AsyncExitStack,
) -> WorkflowInterpreter[Any]:
    keywords: dict[str, Any] = {}
    if options.options is not None:
        keywords.update(await keywords_from(load(options.options), stack))
    try:
        if first_extras:
            keywords["extra_args"] = (*first_extras, *keywords.get("extra_args", ()))
        return WorkflowInterpreter(graph, **keywords)
    except Exception as error:  # A mistake in a graph shows only when it is rendered.
        raise Problem(f"{options.target} cannot be run: {describe_error(error)}") from error
