"""A scenario's durable run, with a store of its own, and taken up whenever a worker would."""

from __future__ import annotations

import time
from collections.abc import Sequence
from math import inf
from typing import Any

import trio

from ...durable import UnknownRun, Workflow, run_durable
from ...durable._claim.document import RunDocument
from ...durable._signatures import keeper_of, signatures_in
from ...durable._sqlite.memory import MemoryStore
from ...node.core import rendered
from ...observers import EndingKind, Fact, Observer, RunClaimed, RunEnded, StepStarted
from ...runtime._driver import drivers_here
from ...runtime.workflow import WorkflowInterpreter, check_observers
from ...types import Wait
from .scenario import DurableRun, Signal


class DurableRunUnderTest:
    is_durable = True

    def __init__(self, run: DurableRun, observer: Observer) -> None:
        graph, options = run.workflow, {"run_id": "trial", **run.options}
        if isinstance(graph, Workflow):
            for keyword in ("converter", "on_change", "on_error"):
                options.setdefault(keyword, getattr(graph, keyword))
            graph = graph.graph
        observers = (*check_observers(options.get("observers", ())), observer, self._observe)
        self.graph = rendered("the workflow", graph)
        self.holds = options.get("on_error") == "hold"
        self.pc: WorkflowInterpreter[Any] | None = None
        self.ending: EndingKind = "cancelled"
        self._options: dict[str, Any] = options | {"observers": observers, "state": run.state}
        self._run_id, self._top = self._options["run_id"], ""
        self._store = MemoryStore()

    def _observe(self, fact: Fact) -> None:
        if isinstance(fact, RunClaimed):
            self._top = fact.interpreter
        elif fact.interpreter == self._top and isinstance(fact, StepStarted):
            self.pc = next(drivers_here()).engine.interpreter
        elif fact.interpreter == self._top and isinstance(fact, RunEnded):
            self.ending = fact.ending.kind

    async def run(self) -> None:
        while True:
            if "send" in self._options and await self._store.list_runs():  # It has been sent.
                del self._options["send"]
            if (await run_durable(self.graph, self._store, **self._options)).status != "waiting":
                return
            await self._until_due()

    async def _until_due(self) -> None:
        while True:
            signal = self._store.next_signal
            info = await self._store.inspect_run(self._run_id)
            left = inf if info is None or info.due is None else info.due - time.time()
            if left <= 0:
                return
            with trio.move_on_after(left):
                await signal.wait()

    async def send(self, signal: Signal) -> None:
        while True:
            try:
                await self._store.send(self._run_id, signal.name, signal.value, key=signal.key)
                return
            except UnknownRun:  # Its first save is under way.
                await trio.lowlevel.checkpoint()

    async def waits(self) -> Sequence[Wait]:
        return [wait for run in await self._store.list_runs() for wait in run.waits]

    def restore(self) -> None:
        """Every run does."""

    def crash(self, error: Exception) -> None:
        self._store.disown(error)

    async def give_up(self) -> None:
        await self._store.cancel(self._run_id)

    async def close(self) -> Any:
        try:
            with trio.CancelScope(shield=True):
                async with self._store.claim(self._run_id) as ledger:
                    stored, _ = await ledger.open()
        finally:
            self._store.close()
        state, converter = self._options["state"], self._options.get("converter")
        if stored is None:
            return state
        keeper = keeper_of(state, converter, signatures_in(self.graph))
        RunDocument(stored, self._run_id).load_into(keeper)
        return keeper.state
