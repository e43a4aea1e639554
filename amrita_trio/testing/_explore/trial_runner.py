"""One trial of a scenario: its run, inside a simulation, and the faults that are injected into it.

The caller is outside Trio. It calls ``inject`` any number of times, and then ``finish``.

``inject`` leaves a *pending* injection, and advances the simulation until a fault point accepts
that. The simulation then stands still until the next call. Wherever the code inside the simulation
needs to know whether another injection follows, it first passes a checkpoint, which gives the
caller its turn.

A fault may end the run. The runner starts the run again if another injection is pending by then, or
if the trial is one that resumes. For a failed run, that is what an operator's retry does. A held
run that is not resumed is given up, so that its FINALLYs run before the scenario's check.

A trial always ends. A watchdog ends one in which nothing is left to happen, and a budget ends one
that goes on for ever.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any

import attrs
import trio
import trio.testing

from ..._nursery import FlatNursery
from ...exceptions import StreamStateError
from ...node.core import NodeComposeRendered
from ...observers import EndingKind, Fact
from ...runtime._driver import interceptor
from ...runtime.workflow import WorkflowInterpreter
from .expected_errors import SimulatedCrash, is_expected, is_injected
from .fault_points import FaultPoint, FaultPointFinder, RunningStep
from .interleaving import Interleaving
from .scenario import InjectedError, Scenario, Signal, Trial, play_scenario
from .scheduler import Scheduler
from .schedules import Schedule
from .signal_sender import SignalSender
from .simulation import Simulation
from .subject import RunUnderTest, run_under_test
from .threads import ThreadSerializer

# The virtual clock gets this far only if nothing else is left to happen.
_WATCHDOG_SECONDS = 1e9
# A loop of bare jumps passes no fault point, so the budget also limits how often tasks may run.
_TASK_STEPS_PER_POINT = 30
# Under a schedule, a loop goes round without yielding at most once for so many of a run's points.
_POINTS_PER_TURN_OF_A_LOOP = 10
# Each loop that polls for another task goes that far in vain, so such a run gets more points.
_POINTS_FACTOR_UNDER_A_SCHEDULE = 5
_SECONDS_TO_MEND_A_BUG = 3600


@attrs.frozen
class TrialSettings:
    """What all trials of a scenario share.

    ``max_points`` is how many fault points a run may pass, from its start or from the last fault.
    """

    scenario: Scenario
    signals: Sequence[Signal]
    resume: bool | None
    max_points: int


@attrs.frozen
class _Injection:
    """A fault, or another rule of the state machine, for the first point that it ``accepts``."""

    kind: str
    accepts: Callable[[FaultPoint], bool]
    argument: Any


def can_inject(kind: str, point: FaultPoint) -> bool:
    return point.can_raise or kind not in ("error", "bug")


def resolve_target(graph: NodeComposeRendered, target: str | Sequence[int]) -> Sequence[int]:
    """The address for a jump or a call, which is given as an alias or as an address."""
    if isinstance(target, str):
        return graph.calc.resolve_alias(target)
    return target


class TrialRunner:
    """Owns the simulation of one trial, and the record of what has happened in it.

    The constructor plays the scenario as far as its ``yield``, and raises any error up to there.
    After that the caller must call ``finish`` or ``abandon``, or the simulation would stay open.
    Without a ``schedule``, the order of tasks follows the ``seed``.
    """

    # These exist from the moment that the scenario has yielded.
    run: RunUnderTest
    _base_context: Context  # Has the interceptor, and is outside every step.
    _trial_scope: trio.CancelScope  # Around all runs and injected calls.
    _run_scope: trio.CancelScope  # Around the present run. The fault "cancel" cancels this.
    _helper_nursery: FlatNursery  # For tasks that are cancelled when the last run has ended.
    _call_nursery: FlatNursery  # For injected calls, which the trial waits for.

    def __init__(
        self, settings: TrialSettings, seed: int, schedule: Schedule | None = None
    ) -> None:
        self.settings = settings
        self.schedule = schedule
        self._threads = ThreadSerializer()
        self.interleaving = Interleaving(self._threads)
        self.points_passed: list[FaultPoint] = []
        self.injected: list[tuple[str, FaultPoint]] = []
        self.was_cut = False  # Whether the budget has ended the trial.
        self.left_waiting: list[str] = []  # The signals that the run waited for in vain.

        self._has_begun = False
        self._is_over = False
        self._pending: _Injection | None = None
        self._stops_requested: set[str] = set()  # The faults that asked the present run to end.
        self._sites_with_bugs: set[Hashable] = set()  # These raise until the run has failed.
        self._call_ended_events: list[trio.Event] = []
        self._unexpected_errors: list[Exception] = []
        self._renew_budget()

        self._finder = FaultPointFinder(self._on_point, self._on_task_step)
        longest_loop = settings.max_points // _POINTS_PER_TURN_OF_A_LOOP
        self._scheduler = Scheduler(self.interleaving, self._threads, seed, schedule, longest_loop)
        self._sender = SignalSender(settings.signals, self._scheduler, self.interleaving)
        instruments = [self._threads, self.interleaving, self._finder]
        self._simulation = Simulation(self._main, seed, self._scheduler, instruments)
        self._simulation.run_until(lambda: self._has_begun)
        if not self._has_begun:
            # An error before the first run is a mistake in the scenario, and no finding.
            self.finish()

    # The caller's side, outside Trio

    @property
    def has_met_a_choice(self) -> bool:
        """Whether the trial could have gone another way, under another schedule."""
        return self._scheduler.has_met_a_choice

    @property
    def has_had_a_free_thread(self) -> bool:
        """Whether Trio has had to go on beside a thread, which may keep the run from replaying."""
        return self._threads.has_timed_out

    def inject(
        self, kind: str, accepts: Callable[[FaultPoint], bool], argument: Any = None
    ) -> None:
        """Run on to the next point that ``accepts`` is true of, and inject the fault there.

        If no such point comes, the trial runs to its end and nothing is injected.
        """
        self._pending = _Injection(kind, accepts, argument)
        self._simulation.run_until(lambda: self._pending is None)
        self._pending = None

    def finish(self) -> None:
        """Run the rest of the trial with no further fault, and raise what the scenario raises."""
        self._simulation.finish()

    def abandon(self) -> None:
        """Cancel the trial, and ignore what the scenario makes of that."""
        self._cancel_trial()
        with suppress(Exception):
            self.finish()

    # Running the scenario

    async def _main(self) -> None:
        self.interleaving.begin_with(trio.lowlevel.current_task())
        try:
            async with trio.open_nursery() as nursery:
                await play_scenario(self.settings.scenario, nursery, self._run_trial)
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            if len(group.exceptions) > 1:
                raise
            lone_error = group.exceptions[0]
        else:
            return
        # Outside the handler, so that the group does not become the context of the error.
        raise lone_error

    async def _run_trial(self, yielded: object) -> Trial:
        """Everything that happens while the scenario stands at its ``yield``."""
        self.run = run_under_test(yielded, self._observe)
        token = interceptor.set(self._finder.intercept)
        self._base_context = copy_context()
        self._trial_scope = trio.CancelScope()
        self._has_begun = True
        self._set_watching(True)
        try:
            await trio.lowlevel.checkpoint()  # The caller leaves its first injection here.
            await self._run_with_helpers()
        finally:
            interceptor.reset(token)
            state, output = await self.run.close()
        if len(self._unexpected_errors) == 1:
            raise self._unexpected_errors[0]
        if self._unexpected_errors:
            raise ExceptionGroup("errors of the trial", self._unexpected_errors)
        ending: EndingKind = "waiting" if self.left_waiting else self.run.ending
        return Trial(self._injected_kinds(), ending, state, output=output)

    async def _run_with_helpers(self) -> None:
        async with FlatNursery() as self._helper_nursery:
            self._helper_nursery.start_soon(self._watchdog, name="amrita_trio watchdog")
            async with FlatNursery() as sender_nursery:
                self._sender.start(sender_nursery, self.run)
                with self._trial_scope:
                    async with FlatNursery() as self._call_nursery:
                        await self._run_repeatedly()
                self._is_over = True
                sender_nursery.cancel("the run is over")
            # The scenario's own tasks may still have some of the run's output to read.
            with trio.move_on_after(1):
                await trio.testing.wait_all_tasks_blocked()
            self._set_watching(False)
            self._helper_nursery.cancel("the trial is over")

    def _set_watching(self, is_watching: bool) -> None:
        """Choices are made and told only for the run, and not for setting up or tearing down."""
        self._scheduler.is_active = is_watching
        self.interleaving.is_recording = is_watching

    async def _run_repeatedly(self) -> None:
        while await self._run_once():
            await trio.lowlevel.checkpoint()  # The caller leaves its next injection here, if any.
            stops = self._stops_requested
            self._stops_requested = set()
            has_failed = self.run.ending == "failed" and "crash" not in stops
            if has_failed and self._sites_with_bugs:
                await trio.sleep(_SECONDS_TO_MEND_A_BUG)
                self._sites_with_bugs.clear()
            elif not self._should_run_again(stops):
                if self.run.ending == "suspended":
                    # A suspended run owes its FINALLYs to the run that ends it, so make one.
                    self._request_stop("terminate")
                    continue
                if has_failed and self.run.holds_at_errors:
                    await self.run.give_up()
                    await self._run_once()
                return
            if "restore" in stops:
                # No snapshot can be taken while an injected call is running.
                for call_ended in self._call_ended_events:
                    await call_ended.wait()
                self.run.restore()

    async def _run_once(self) -> bool:
        """Returns False if the run has failed by itself, which another run would only repeat."""
        with trio.CancelScope() as self._run_scope:
            try:
                await self.run.run()
            except Exception as error:
                self._note_if_unexpected(error)
                return is_injected(error)
        return True

    def _should_run_again(self, stops: set[str]) -> bool:
        """Whether the run that has just ended goes on. ``stops`` are the faults that ended it."""
        ending = self.run.ending
        if "crash" in stops:
            return True
        if ending == "finished":
            return False
        if ending == "interrupted" and self.run.is_durable:  # The store counts that as finished.
            return False
        if not stops and ending != "failed":  # The workflow has ended the run by itself.
            return ending == "suspended"
        if self._pending is not None or "restore" in stops:
            return True
        if self.settings.resume is None:
            return self.run.is_durable
        return self.settings.resume

    def _observe(self, fact: Fact) -> None:
        self._finder.observe(fact)
        self._sender.observe(fact)
        self.interleaving.observe(fact)

    def _injected_kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind, _ in self.injected)

    def _note_if_unexpected(self, error: Exception) -> None:
        if not is_expected(error, self._injected_kinds()):
            self._unexpected_errors.append(error)

    @contextmanager
    def _noting_unexpected_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._note_if_unexpected(error)

    # Ending a trial that would not end by itself

    async def _watchdog(self) -> None:
        """End a trial in which nothing is left to happen. Only a wait for a signal excuses that."""
        await trio.sleep(_WATCHDOG_SECONDS)
        waits = await self.run.waits()
        self.left_waiting = sorted({wait.name for wait in waits if wait.name})
        if not self.left_waiting:
            stuck_in = ", ".join(step.name for step in self._finder.running_steps) or "a pause"
            self._unexpected_errors.append(
                AssertionError(
                    f"the run never ends: it is stuck in {stuck_in}. If that waits for the outside "
                    "world, have the scenario stand in for it"
                )
            )
        self._cancel_trial()

    def _renew_budget(self) -> None:
        self._points_left = self.settings.max_points
        if self.schedule is not None:
            self._points_left *= _POINTS_FACTOR_UNDER_A_SCHEDULE
        self._task_steps_left = self.settings.max_points * _TASK_STEPS_PER_POINT

    def _on_task_step(self) -> None:
        self._task_steps_left -= 1
        if self._task_steps_left < 0 and self._has_begun and not self._is_over:
            self._cut_at_budget()
        elif self._task_steps_left < -self.settings.max_points * _TASK_STEPS_PER_POINT:
            # The cancelled run has used a second budget, so a FINALLY is spinning. The clock jumps
            # only when all tasks are idle, so that FINALLY's time limit would never be reached.
            self._simulation.clock.jump(1)

    def _cut_at_budget(self) -> None:
        self.was_cut = True
        self._cancel_trial()

    def _cancel_trial(self) -> None:
        self._is_over = True
        self._set_watching(False)
        self._trial_scope.cancel()

    # Injecting

    def _on_point(self, point: FaultPoint, step: RunningStep | None) -> None:
        """The run has come to a fault point. ``step`` is None in a pause."""
        # What a run does while it unwinds from a crash would not happen in a dead process.
        if self._is_over or "crash" in self._stops_requested:
            return
        if not self._points_left:
            self._cut_at_budget()
            return
        self._points_left -= 1
        self.points_passed.append(point)
        if point.site in self._sites_with_bugs and point.can_raise:
            _raise_in(step, point)

        injection = self._pending
        if injection is None or not can_inject(injection.kind, point):
            return
        if not injection.accepts(point):
            return
        self._pending = None
        if injection.kind == "advance":  # This rule of the state machine only lets the run go on.
            return
        self.injected.append((injection.kind, point))
        self.interleaving.note_outside_event(f"{injection.kind!r} is injected")
        self._renew_budget()
        with self._noting_unexpected_errors():
            self._carry_out(injection, point, step)

    def _carry_out(
        self, injection: _Injection, point: FaultPoint, step: RunningStep | None
    ) -> None:
        pc = self.run.pc
        assert pc is not None
        match injection.kind:
            case "terminate" | "cancel" | "interrupt" | "restore":
                self._request_stop(injection.kind)
            case "error":
                _raise_in(step, point)
            case "bug":
                self._sites_with_bugs.add(point.site)
                _raise_in(step, point)
            case "crash":
                self._crash()
            case "jump":
                pc.jump_to(resolve_target(pc.get_graph(), injection.argument))
            case "call":
                self._start_call(pc, resolve_target(pc.get_graph(), injection.argument))
            case "pause":
                pause = partial(self._pause, pc, injection.argument)
                self._start_task(self._helper_nursery, pause)
            case "send":
                send = partial(self._sender.send, self.run, injection.argument)
                self._start_task(self._helper_nursery, send)

    def _request_stop(self, kind: str) -> None:
        pc = self.run.pc
        assert pc is not None
        self._stops_requested.add(kind)
        if kind == "cancel":
            self._run_scope.cancel()
        elif kind == "interrupt":
            pc.interrupt()
        else:
            # This stops ``pc`` itself too, and unlike terminate() it does not wait.
            pc.terminate_all_forks(eol=False)

    def _crash(self) -> None:
        self._stops_requested.add("crash")
        crash = SimulatedCrash()
        self.run.crash(crash)
        for step in self._finder.running_steps:
            step.fail(crash)

    def _start_call(self, pc: WorkflowInterpreter[Any], address: Sequence[int]) -> None:
        ended = trio.Event()

        async def call() -> None:
            try:
                await pc.call_sub(address, interrupt=True)
            finally:
                ended.set()

        self._call_ended_events.append(ended)
        self._start_task(self._call_nursery, call)

    async def _pause(self, pc: WorkflowInterpreter[Any], seconds: float) -> None:
        with suppress(StreamStateError):  # Another pause is on its way.
            await pc.object_io.wait_to_suspend()
            try:
                self._on_point(FaultPoint(name="a pause", site="a pause"), None)
                await trio.sleep(seconds)
            finally:
                pc.object_io.resume()

    def _start_task(self, nursery: FlatNursery, work: Callable[[], Awaitable[object]]) -> None:
        async def task() -> None:
            with self._noting_unexpected_errors():
                await work()

        # A new task inherits the present context, which is that of the step at the fault point.
        # The task would then count as a part of that step, so start it from the trial's context.
        self._base_context.copy().run(nursery.start_soon, task, name="amrita_trio injection")


def _raise_in(step: RunningStep | None, point: FaultPoint) -> None:
    assert step is not None, "only a pause has no step, and nothing can raise there"
    step.fail(InjectedError(f"at {point.name}"))
