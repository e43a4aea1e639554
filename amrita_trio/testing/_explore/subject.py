"""One interface to what a scenario has yielded, and its implementation for an interpreter."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, Protocol

from ...node.core import NodeComposeRendered
from ...observers import EndingKind, Observer
from ...runtime._api.base import core_of
from ...runtime.workflow import WorkflowInterpreter
from ...types import Wait
from .scenario import DurableRun, Signal


class RunUnderTest(Protocol):
    """The interpreter or the durable run of one trial. It may be run several times in a row."""

    is_durable: bool
    holds_at_errors: bool  # Whether it has ``on_error="hold"``.
    graph: NodeComposeRendered

    @property
    def pc(self) -> WorkflowInterpreter[Any] | None:
        """The top interpreter of the present run. A durable run has none before its first step."""

    @property
    def ending(self) -> EndingKind:
        """How the last run has ended."""

    async def run(self) -> None:
        """Run from the present position until the run ends. Waiting does not count as an end."""

    async def send(self, signal: Signal) -> None:
        """Send a signal. This may raise ``SignalRefused``."""

    async def waits(self) -> Sequence[Wait]:
        """The open waits, as someone outside the run sees them."""

    def restore(self) -> None:
        """Between two runs: make the next one go on from stored data alone."""

    def crash(self, error: Exception) -> None:
        """Make every later save of the present run fail with ``error``. Only for a durable run."""

    async def give_up(self) -> None:
        """Between two runs: have the next one run the FINALLYs that are owed, and nothing else."""

    async def close(self) -> tuple[Any, tuple[Any, ...]]:
        """Free what the trial has used. Returns the stored state and output of a durable run."""


def run_under_test(yielded: object, observer: Observer) -> RunUnderTest:
    """Wrap what a scenario has yielded. ``observer`` will see the facts of all its interpreters."""
    if isinstance(yielded, WorkflowInterpreter):
        return _InterpreterUnderTest(yielded, observer)
    if isinstance(yielded, DurableRun):
        from .durable_subject import DurableRunUnderTest  # noqa: PLC0415 - it needs an extra

        return DurableRunUnderTest(yielded, observer)
    raise TypeError(
        f"a scenario yields WorkflowInterpreter(graph) or DurableRun(graph, state=...), "
        f"not {yielded!r:.200}"
    )


class _InterpreterUnderTest:
    """The user's own interpreter, with the trial's observer added to it and to its children."""

    is_durable = False

    def __init__(self, pc: WorkflowInterpreter[Any], observer: Observer) -> None:
        top = core_of(pc)
        # The observer is never removed, so an earlier trial has left one of the same type.
        has_trial_observer = any(type(other) is type(observer) for other in top.engine.observers)
        if pc.ending is not None and has_trial_observer:
            raise ValueError(
                "this interpreter has been through a trial before; make it inside the scenario"
            )
        self.pc = pc
        self.graph = pc.get_graph()
        self.holds_at_errors = top.engine.machine.holds
        for core in (top, *top.tree.descendants()):
            core.engine.observers += (observer,)

    @property
    def ending(self) -> EndingKind:
        if self.pc.ending is None:  # The run was cancelled before it could begin.
            return "cancelled"
        return self.pc.ending.kind

    async def run(self) -> None:
        await self.pc.run()

    async def send(self, signal: Signal) -> None:
        self.pc.send(signal.name, signal.value, key=signal.key)

    async def waits(self) -> Sequence[Wait]:
        return self.pc.waits

    def restore(self) -> None:
        text = json.dumps(self.pc.snapshot())
        self.pc.reset()
        self.pc.restore(json.loads(text))

    def crash(self, error: Exception) -> None:
        raise NotImplementedError

    async def give_up(self) -> None:
        # This asks the interpreter itself to stop too, and the next run inherits the request.
        self.pc.terminate_all_forks(eol=False)

    async def close(self) -> tuple[None, tuple[()]]:
        return None, ()
