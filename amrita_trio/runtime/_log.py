"""The observer that every run has while the logger is at DEBUG. Values are never logged."""

from __future__ import annotations

from .._logger import logger
from ..observers import (
    ChildStarted,
    CleanupCutShort,
    ErrorCaught,
    Fact,
    MapProgress,
    Retrying,
    RunClaimed,
    RunEnded,
    RunStarted,
    StepEnded,
    StepStarted,
    WaitEnded,
    WaitStarted,
)


def log_fact(fact: Fact) -> None:
    logger.debug("%s: %s", fact.interpreter[:8], _in_words(fact))


def _in_words(fact: Fact) -> str:
    """Every kind of fact needs a case here."""
    match fact:
        case RunClaimed(run_id=run_id):
            return f"is durable run {run_id!r}"
        case RunStarted(address=address):
            return f"run starts at {list(address)}"
        case RunEnded(ending=ending):
            text = f"run {ending.kind}"
            if ending.cut_short:
                text += ", a step was cut short"
            if ending.error is not None:
                text += f": {ending.error!r}"
            return text
        case StepStarted(node=node, address=address, attempt=None):
            return f"node {node.name!r} at {list(address)} starts"
        case StepStarted(node=node, address=address, attempt=attempt):
            return f"node {node.name!r} at {list(address)} starts, attempt {attempt}"
        case StepEnded(node=node, address=address, error=None):
            return f"node {node.name!r} at {list(address)} is done"
        case StepEnded(node=node, address=address, error=error):
            return f"node {node.name!r} at {list(address)} raised {error!r}"
        case ErrorCaught(address=address, error=error):
            return f"Try at {list(address)} catches {error!r}"
        case Retrying(address=address, error=error, attempt=attempt, delay=delay):
            return f"RETRY at {list(address)} takes {error!r}; attempt {attempt} in {delay:g} s"
        case CleanupCutShort(node=node, address=address):
            return f"FINALLY is cut short at node {node.name!r} at {list(address)}"
        case WaitStarted(wait=wait):
            text = "sleeps" if wait.name is None else f"waits for {wait.name!r}"
            if wait.deadline is not None:
                text += f", for {wait.deadline - fact.time:g} s"
            return text
        case WaitEnded(wait=wait, answered=True):
            return f"takes signal {wait.name!r}"
        case WaitEnded():
            return "has waited until its deadline"
        case ChildStarted(child=child, role=role):
            return f"starts child {child[:8]} as {role}"
        case MapProgress(address=address, done=done, total=None):
            return f"MAP at {list(address)} has done {done} of ?"
        case MapProgress(address=address, done=done, total=total):
            return f"MAP at {list(address)} has done {done} of {total}"
    raise NotImplementedError
