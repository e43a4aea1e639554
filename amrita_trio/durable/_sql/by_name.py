"""A workflow that a caller gives by its name alone, because the graph is the workers' business."""

from __future__ import annotations

from typing import Any, TypeVar

from ...instructions import NOP
from .._store import DurableResult
from .._workflow import Workflow, check_name, check_workflow
from . import runs, saves
from .backend import Transaction

S = TypeVar("S")


def name_of_workflow(workflow: Workflow[Any] | str) -> str:
    if isinstance(workflow, str):
        return check_name("the name of a workflow", workflow)
    return check_workflow(workflow).name


def workflow_for(workflow: Workflow[S] | str, state: S) -> Workflow[S]:
    """The workflow itself, or a stand-in that is enough for a first save, which has no position.

    A worker loads that save into its own class, by the names of the fields.
    """
    if not isinstance(workflow, str):
        return workflow
    if isinstance(state, dict):
        # Nothing here could check it, so a slip would only show later, as a run that is blocked.
        raise TypeError(
            "with only a workflow's name, the state cannot be a dict; pass an instance of the "
            "workflow's class, or of a dataclass with the same fields. For a TypedDict, pass the "
            "Workflow itself"
        )
    return Workflow(workflow, NOP, type(state))


def plain_result(tx: Transaction, run: runs.RunRow) -> DurableResult[Any]:
    return DurableResult(run.status, saves.state_of(tx, run), failure=runs.failure_of(run))
