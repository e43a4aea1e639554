"""A scenario's durable run, with a store of its own, and taken up whenever a worker would."""

from __future__ import annotations

import time
from collections.abc import Sequence
from math import inf
from typing import Any

import trio

from ...durable import OutputEvent, OutputLost, UnknownRun, Workflow, run_durable
from ...durable._claim.document import RunDocument
from ...durable._signatures import keeper_of, signatures_in
from ...durable._sqlite.memory import MemoryStore
from ...node.core import rendered
from ...observers import EndingKind, Fact, Observer, RunClaimed, RunEnded, StepStarted
from ...runtime._driver import drivers_here
from ...runtime.workflow import WorkflowInterpreter, check_observers
from ...types import Wait
from .scenario import DurableRun, Signal

# The keywords of ``run_durable`` for which a ``Workflow`` has a value of its own.
_KEYWORDS_OF_A_WORKFLOW = ("converter", "on_change", "on_error", "output")


class DurableRunUnderTest:
    """A ``RunUnderTest`` that owns an in-memory store, which has just this one run.

    Each call of ``run_durable`` makes a new interpreter and does not hand it out. So ``pc`` and
    ``ending`` are learnt by observing the run.
    """

    is_durable = True

    def __init__(self, run: DurableRun, observer: Observer) -> None:
        options: dict[str, Any] = {"run_id": "trial", **run.options, "state": run.state}
        graph = run.workflow
        if isinstance(run.workflow, Workflow):
            graph = run.workflow.graph
            for keyword in _KEYWORDS_OF_A_WORKFLOW:
                options.setdefault(keyword, getattr(run.workflow, keyword))
        users_observers = check_observers(options.get("observers", ()))
        options["observers"] = (*users_observers, observer, self._observe)

        self.graph = rendered("the workflow", graph)
        self.holds_at_errors = options.get("on_error") == "hold"
        self.pc: WorkflowInterpreter[Any] | None = None
        self.ending: EndingKind = "cancelled"  # This stays if no run gets as far as its start.
        self._options = options
        self._run_id: str = options["run_id"]
        self._top_interpreter_id = ""
        self._store = MemoryStore()

    def _observe(self, fact: Fact) -> None:
        if isinstance(fact, RunClaimed):
            self._top_interpreter_id = fact.interpreter
        elif fact.interpreter != self._top_interpreter_id:
            return
        elif isinstance(fact, StepStarted):
            # A fact has only the interpreter's id. This one is reported from within its driver.
            self.pc = next(drivers_here()).engine.interpreter
        elif isinstance(fact, RunEnded):
            self.ending = fact.ending.kind

    async def run(self) -> None:
        while True:
            if "send" in self._options and await self._store.list_runs():
                # The call that created the run has sent these signals. A later one must not.
                del self._options["send"]
            result = await run_durable(self.graph, self._store, **self._options)
            if result.status != "waiting":
                return
            await self._until_due()

    async def _until_due(self) -> None:
        """Wait as a worker would, until a signal or a deadline gives the parked run work."""
        while True:
            # Take the event first, so as not to miss a signal that comes while the row is read.
            signal_sent = self._store.next_signal
            info = await self._store.inspect_run(self._run_id)
            seconds_left = inf
            if info is not None and info.due is not None:
                seconds_left = info.due - time.time()
            if seconds_left <= 0:
                return
            with trio.move_on_after(seconds_left):
                await signal_sent.wait()

    async def send(self, signal: Signal) -> None:
        while True:
            try:
                await self._store.send(self._run_id, signal.name, signal.value, key=signal.key)
                return
            except UnknownRun:  # The run's first save is under way.
                await trio.lowlevel.checkpoint()

    async def waits(self) -> Sequence[Wait]:
        runs = await self._store.list_runs()
        return [wait for run in runs for wait in run.waits]

    def restore(self) -> None:
        """There is nothing to do, because every call of ``run_durable`` starts from stored data."""

    def crash(self, error: Exception) -> None:
        self._store.disown(error)

    async def give_up(self) -> None:
        await self._store.cancel(self._run_id)

    async def close(self) -> tuple[Any, tuple[OutputEvent, ...]]:
        try:
            with trio.CancelScope(shield=True):
                async with self._store.claim(self._run_id) as handle:
                    stored, _ = await handle.open()
                output = await self._stored_output() if stored and stored.last_output else ()
        finally:
            self._store.close()
        initial_state = self._options["state"]
        if stored is None:  # The trial has ended before the first save.
            return initial_state, output
        converter = self._options.get("converter")
        keeper = keeper_of(initial_state, converter, signatures_in(self.graph))
        RunDocument(stored, self._run_id).load_into(keeper)
        return keeper.state, output

    async def _stored_output(self, after: int = 0) -> tuple[OutputEvent, ...]:
        try:
            async with self._store.output(self._run_id, after=after, follow=False) as events:
                return tuple([event async for event in events])
        except OutputLost as lost:
            return await self._stored_output(lost.after)
