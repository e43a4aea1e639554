"""One trial of a scenario: its run, in a simulation, and the things that are done to it.

A caller ``strike``s any number of times, and then ``finish``es. A strike is made ready, and the
simulation goes on until a place takes it. A run that a fault has ended is started again if another
strike is ready by then, or if the trial is one that resumes. To start a failed run again is what an
operator's retry does. A held run that is not resumed is given up, so that its FINALLYs run.
"""

from __future__ import annotations

import traceback
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any

import attrs
import trio
import trio.testing

from ..._nursery import FlatNursery
from ...exceptions import (
    BreakLoop,
    DependsResolveFailed,
    IllegalState,
    StreamStateError,
    search_exceptions,
)
from ...node.core import NodeComposeRendered
from ...observers import EndingKind, Fact
from ...runtime._driver import interceptor
from ...runtime.workflow import WorkflowInterpreter
from .fault_points import FaultPoint, FaultPointFinder, RunningStep
from .scenario import InjectedError, Scenario, Signal, Trial, play
from .script import SignalSender, send
from .simulation import Simulation
from .subject import RunUnderTest, subject_for

_ETERNITY = 1e9  # The clock gets this far only if nothing else is left to happen.
_TICKS_A_PLACE = 30
_SECONDS_TO_MEND_A_BUG = 3600
_RAISING = ("error", "bug")
_STOPS = ("terminate", "cancel", "interrupt", "restore")
# What the engine says when nodes are run out of their order, or are held up.
_ASTRAY = (BreakLoop, DependsResolveFailed, IllegalState, IndexError, OverflowError)
_EXCUSES = {"jump": _ASTRAY, "call": _ASTRAY, "pause": (TimeoutError,)}


class _SimulatedCrash(Exception):
    pass


@attrs.frozen
class TrialSettings:
    """``length`` is how many places a run may pass, from its start or from the last strike."""

    scenario: Scenario
    signals: Sequence[Signal]
    resume: bool | None
    length: int


@attrs.frozen
class _Injection:
    kind: str
    takes: Callable[[FaultPoint], bool]
    argument: Any


class TrialRunner:
    subject: RunUnderTest

    def __init__(self, setting: TrialSettings, seed: int) -> None:
        self.places: list[FaultPoint] = []
        self.injected: list[tuple[str, FaultPoint]] = []
        self.has_begun = False  # If not, an error is a mistake in the scenario, and no finding.
        self.was_cut = False
        self.left_waiting: list[str] = []
        self._setting = setting
        self._ready: _Injection | None = None
        self._faults: set[str] = set()  # The strikes that have asked the present run to end.
        self._bugs: set[object] = set()  # The spots that raise until the run has failed.
        self._call_ends: list[trio.Event] = []
        self._errors: list[Exception] = []
        self._is_over = False
        self._room, self._ticks = setting.length, setting.length * _TICKS_A_PLACE
        self._finder, self._sender = (
            FaultPointFinder(self._reach, self._tick),
            SignalSender(setting.signals),
        )
        self._simulation = Simulation(self._main, seed, [self._finder])
        self._simulation.run_until(lambda: self.has_begun)
        if not self.has_begun:
            self.finish()

    def inject(self, kind: str, takes: Callable[[FaultPoint], bool], argument: Any = None) -> None:
        """At the next place that ``takes`` it, if there is one."""
        self._ready = _Injection(kind, takes, argument)
        self._simulation.run_until(lambda: self._ready is None)
        self._ready = None

    def finish(self) -> None:
        """Raises what the scenario does."""
        self._simulation.finish()

    def abandon(self) -> None:
        self._end()
        with suppress(Exception):
            self.finish()

    # The run

    async def _main(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                await play(self._setting.scenario, nursery, self._try)
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            if len(group.exceptions) > 1:
                raise
            error = group.exceptions[0]
        else:
            return
        raise error

    async def _try(self, yielded: object) -> Trial:
        self.subject = subject = subject_for(yielded, self._observe)
        token = interceptor.set(self._finder.intercept)
        self._context, self._limit, self.has_begun = copy_context(), trio.CancelScope(), True
        try:
            await trio.lowlevel.checkpoint()  # The first strike is made ready here.
            async with FlatNursery() as self._helpers:
                self._helpers.start_soon(self._watch, name="amrita_trio watchdog")
                self._sender.start(self._helpers, subject)
                with self._limit:
                    async with FlatNursery() as self._calls:
                        await self._keep_running()
                self._is_over = True
                with trio.move_on_after(1):  # The scenario's own tasks may have something to read.
                    await trio.testing.wait_all_tasks_blocked()
                self._helpers.cancel("the trial is over")
        finally:
            interceptor.reset(token)
            state = await subject.close()
        if self._errors:
            errors = self._errors
            raise errors[0] if len(errors) == 1 else ExceptionGroup("errors of the trial", errors)
        ending: EndingKind = "waiting" if self.left_waiting else subject.ending
        return Trial(tuple(kind for kind, _ in self.injected), ending, state)

    async def _keep_running(self) -> None:
        while await self._run_once():
            await trio.lowlevel.checkpoint()  # The next strike, if any, is made ready here.
            faults, self._faults = self._faults, set()
            has_failed = self.subject.ending == "failed" and "crash" not in faults
            if has_failed and self._bugs:
                await trio.sleep(_SECONDS_TO_MEND_A_BUG)
                self._bugs.clear()
            elif not self._goes_on(faults):
                if has_failed and self.subject.holds:
                    await self.subject.give_up()
                    await self._run_once()
                return
            if "restore" in faults:
                await self._until_calls_are_over()
                self.subject.restore()

    async def _until_calls_are_over(self) -> None:
        """No snapshot can be taken while an injected call is running."""
        for call in self._call_ends:
            await call.wait()

    async def _run_once(self) -> bool:
        """False if it has failed in a way that running it again would only repeat."""
        with trio.CancelScope() as self._scope:
            try:
                await self.subject.run()
            except Exception as error:
                self._judge(error)
                return all(map(_is_injected, search_exceptions(error)))
        return True

    def _goes_on(self, faults: set[str]) -> bool:
        ending, is_durable = self.subject.ending, self.subject.is_durable
        if "crash" in faults:
            return True
        if ending == "finished" or (ending == "interrupted" and is_durable):
            return False
        if not faults and ending != "failed":
            return ending == "suspended"
        resumes = is_durable if self._setting.resume is None else self._setting.resume
        if resumes or self._ready or "restore" in faults:
            return True
        if ending == "suspended":  # It owes its FINALLYs to the run that ends it.
            self._stop("terminate")
        return ending == "suspended"

    def _judge(self, error: Exception) -> None:
        excuses = tuple(it for kind, _ in self.injected for it in _EXCUSES.get(kind, ()))
        if not all(
            _is_injected(leaf) or (isinstance(leaf, excuses) and _is_the_engines(leaf))
            for leaf in search_exceptions(error)
        ):
            self._errors.append(error)

    async def _watch(self) -> None:
        await trio.sleep(_ETERNITY)
        self.left_waiting = sorted({it.name for it in await self.subject.waits() if it.name})
        if not self.left_waiting:
            steps = ", ".join(step.name for step in self._finder.running) or "a pause"
            self._errors.append(
                AssertionError(
                    f"the run never ends: it is stuck in {steps}. If that waits for the outside "
                    "world, have the scenario stand in for it"
                )
            )
        self._end()

    def _end(self) -> None:
        self._is_over = True
        self._limit.cancel()

    def _observe(self, fact: Fact) -> None:
        self._finder.observe(fact)
        self._sender.observe(fact)

    def _tick(self) -> None:
        self._ticks -= 1
        if self._ticks < 0 and self.has_begun and not self._is_over:
            self.was_cut = True
            self._end()
        elif self._ticks < -self._setting.length * _TICKS_A_PLACE:
            self._simulation.clock.jump(1)  # Or a FINALLY that spins would never run out of time.

    # Strikes

    def _reach(self, place: FaultPoint, step: RunningStep | None) -> None:
        if self._is_over or "crash" in self._faults:
            return
        if not self._room:
            self.was_cut = True
            self._end()
            return
        self._room -= 1
        self.places.append(place)
        if place.spot in self._bugs and place.can_raise and step is not None:
            step.fail(InjectedError(f"at {place.name}"))
        injection = self._ready
        if injection is not None and applies(injection.kind, place) and injection.takes(place):
            self._ready = None
            if injection.kind == "advance":
                return
            self.injected.append((injection.kind, place))
            self._room = self._setting.length
            self._ticks = self._room * _TICKS_A_PLACE
            with self._noting_errors():
                self._carry_out(injection.kind, injection.argument, place, step)

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._judge(error)

    def _carry_out(
        self, kind: str, argument: Any, place: FaultPoint, step: RunningStep | None
    ) -> None:
        pc = self.subject.pc
        assert pc is not None
        if kind in _STOPS:
            self._stop(kind)
        elif kind in _RAISING and step is not None:
            if kind == "bug":
                self._bugs.add(place.spot)
            step.fail(InjectedError(f"at {place.name}"))
        elif kind == "crash":
            self._faults.add(kind)
            self.subject.crash(crash := _SimulatedCrash())
            for it in self._finder.running:
                it.fail(crash)
        elif kind == "jump":
            pc.jump_to(address_in(pc.get_graph(), argument))
        elif kind == "call":
            self._call_ends.append(trio.Event())
            address = address_in(pc.get_graph(), argument)
            self._start(self._calls, partial(self._call, pc, address, self._call_ends[-1]))
        elif kind == "pause":
            self._start(self._helpers, partial(self._pause, pc, argument))
        else:
            self._start(self._helpers, partial(send, self.subject, argument))

    def _stop(self, kind: str) -> None:
        pc = self.subject.pc
        assert pc is not None
        self._faults.add(kind)
        if kind == "cancel":
            self._scope.cancel()
        elif kind == "interrupt":
            pc.interrupt()
        else:
            pc.terminate_all_forks(eol=False)

    def _start(self, nursery: FlatNursery, work: Callable[[], Awaitable[object]]) -> None:
        async def task() -> None:
            with self._noting_errors():
                await work()

        # Not in the context of the step that was struck, or it would count as a part of that.
        self._context.copy().run(nursery.start_soon, task, name="amrita_trio strike")

    async def _call(
        self, pc: WorkflowInterpreter[Any], address: Sequence[int], end: trio.Event
    ) -> None:
        try:
            await pc.call_sub(address, interrupt=True)
        finally:
            end.set()

    async def _pause(self, pc: WorkflowInterpreter[Any], seconds: float) -> None:
        with suppress(StreamStateError):  # Another pause is on its way.
            await pc.object_io.wait_to_suspend()
            try:
                self._reach(FaultPoint("a pause", "a pause"), None)
                await trio.sleep(seconds)
            finally:
                pc.object_io.resume()


def applies(kind: str, place: FaultPoint) -> bool:
    return kind not in _RAISING or place.can_raise


def _is_injected(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, InjectedError | _SimulatedCrash):
        error = error.__cause__
    return error is not None


def _is_the_engines(error: BaseException) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return not frames or frames[-1].f_globals.get("__name__", "").startswith("amrita_trio.")


def address_in(graph: NodeComposeRendered, target: str | Sequence[int]) -> Sequence[int]:
    return graph.calc.resolve_alias(target) if isinstance(target, str) else target
