"""What a scenario has yielded, behind one face: an interpreter here, or a durable run."""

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
    is_durable: bool
    holds: bool  # Whether it has ``on_error="hold"``.
    graph: NodeComposeRendered

    @property
    def pc(self) -> WorkflowInterpreter[Any] | None:
        """The top interpreter of the present run."""

    @property
    def ending(self) -> EndingKind:
        """That of the last run."""

    async def run(self) -> None: ...

    async def send(self, signal: Signal) -> None: ...

    async def waits(self) -> Sequence[Wait]: ...

    def restore(self) -> None:
        """Between two runs: go on from stored data alone."""

    def crash(self, error: Exception) -> None: ...

    async def give_up(self) -> None:
        """Between two runs: have the next one run the FINALLYs that are owed, and nothing else."""

    async def close(self) -> Any:
        """Gives the stored state, if any."""


def subject_for(yielded: object, observer: Observer) -> RunUnderTest:
    if isinstance(yielded, WorkflowInterpreter):
        return _InterpreterUnderTest(yielded, observer)
    if isinstance(yielded, DurableRun):
        from .durable_subject import DurableRunUnderTest  # noqa: PLC0415 - it needs the "durable" extra

        return DurableRunUnderTest(yielded, observer)
    raise TypeError(
        f"a scenario yields WorkflowInterpreter(graph) or DurableRun(graph, state=...), "
        f"not {yielded!r:.200}"
    )


class _InterpreterUnderTest:
    is_durable = False

    def __init__(self, pc: WorkflowInterpreter[Any], observer: Observer) -> None:
        top = core_of(pc)
        if pc.ending is not None and any(type(it) is type(observer) for it in top.engine.observers):
            raise ValueError(
                "this interpreter has been through a trial before; make it inside the scenario"
            )
        self.pc, self.graph = pc, pc.get_graph()
        self.holds = top.engine.machine.holds
        for member in (top, *top.descendants()):
            member.engine.observers += (observer,)

    @property
    def ending(self) -> EndingKind:
        return "cancelled" if self.pc.ending is None else self.pc.ending.kind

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
        self.pc.terminate_all_forks(eol=False)

    async def close(self) -> None:
        return None
