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
    match fact:
        case RunClaimed(run_id=run_id):
            return f"is durable run {run_id!r}"
        case RunStarted(address=address):
            return f"run starts at {list(address)}"
        case RunEnded(ending=ending):
            cut = ", a step was cut short" if ending.cut_short else ""
            return f"run {ending.kind}{cut}{'' if ending.error is None else f': {ending.error!r}'}"
        case StepStarted(node=node, address=address, attempt=attempt):
            count = "" if attempt is None else f", attempt {attempt}"
            return f"node {node.name!r} at {list(address)} starts{count}"
        case StepEnded(node=node, address=address, error=error):
            end = "is done" if error is None else f"raised {error!r}"
            return f"node {node.name!r} at {list(address)} {end}"
        case ErrorCaught(address=address, error=error):
            return f"Try at {list(address)} catches {error!r}"
        case Retrying(address=address, error=error, attempt=attempt, delay=delay):
            return f"RETRY at {list(address)} takes {error!r}; attempt {attempt} in {delay:g} s"
        case CleanupCutShort(node=node, address=address):
            return f"FINALLY is cut short at node {node.name!r} at {list(address)}"
        case WaitStarted(wait=wait):
            until = "" if wait.deadline is None else f", for {wait.deadline - fact.time:g} s"
            return ("sleeps" if wait.name is None else f"waits for {wait.name!r}") + until
        case WaitEnded(wait=wait, answered=answered):
            return f"takes signal {wait.name!r}" if answered else "has waited until its deadline"
        case ChildStarted(child=child, role=role):
            return f"starts child {child[:8]} as {role}"
        case MapProgress(address=address, done=done, total=total):
            return f"MAP at {list(address)} has done {done} of {'?' if total is None else total}"
    raise NotImplementedError
