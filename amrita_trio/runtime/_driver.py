"""The driver: it runs the nodes that a machine asks for, under Trio.

Theory of operation
-------------------
There are two loops, one inside the other.

The inner one is ``_steps``. Every step goes through it: begin, call the node, end. It keeps going
until ``_end_step`` finds that something has to come between two steps. That may be a request to
stop, a pause, the end of the time slice, or a step with another TIMEOUT or FINALLY around it.

The outer one is ``drive``. It lets a durable run save, opens the cancel scopes that the next step
needs, and hands errors to the machine. Then it enters ``_steps`` again, where ``_at_boundary``
deals with whatever wanted attention. A supervised interpreter takes this longer way at every step.

The driver yields to Trio by the clock and not at each node, because a checkpoint costs as much as
several steps.

A worker thread that has run a node goes on with the next, if that is threaded too and ``_end_step``
lets it. The thread decides nothing else, and moves the machine only under the engine's lock.

An *operator* is any code outside the run that pauses it, moves it or injects a call.

An interpreter has one main driver. Each ``call_sub`` gets another, with a machine of its own, so
calls made at the same time from different tasks cannot disturb each other's position.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from functools import partial
from math import inf
from time import perf_counter
from types import CoroutineType
from typing import Any, Final

import trio
from trio.lowlevel import (
    Task,
    checkpoint_if_cancelled,
    current_task,
    disable_ki_protection,
    enable_ki_protection,
    in_trio_task,
)

from .._errors import FATAL, hide_our_frames, split
from .._nursery import FlatNursery, encloses
from .._threads import Wakeup, call_in_thread
from .._time_slice import should_yield
from .._unsafe import __flags__
from ..di._injector import Injector, Threaded
from ..exceptions import InterruptKeepContext, InterruptNotice, search_exceptions
from ..machine import _key_rules
from ..machine._env import UNGUARDED, Timer
from ..machine._exits import Abort, Park, Raise, Suspend, Why
from ..machine._machine import Machine
from ..node._graph import address_of
from ..node.core import Node, Prechecked, is_threaded
from ..observers import StepEnded, StepStarted
from ..streaming._gate import Gate, current_host
from ._containment import contained
from ._engine import Engine
from ._guards import Expired, deadline_of, during_backoff, guarded, keep_time
from ._supervisor import UNSUPERVISED, Supervisor
from ._trio_internals import is_in_marked_sleep, mark_sleep

PC_CHECKPOINT: Final = "WorkflowInterpreter::each_node"

# This stands in place of a step's value where no step has ended, or none that a caller should see.
NO_STEP: Any = object()

# ``explore`` sets this to inject faults. In a run that has an observer, it is called in place of
# each node, inside any middleware. Its last argument starts the real node.
interceptor: ContextVar[Callable[[Driver, Node[Any], Callable[[], Any]], Any] | None]
interceptor = ContextVar("amrita_trio.interceptor", default=None)

# Ctrl-C is let in where nodes run, and is caught there like their errors. But it must never find
# the machine, which knows nothing of Trio, half-way through a move.
enable_ki_protection(Machine.begin)
enable_ki_protection(Machine.advance)


class Stopped(BaseException):
    """Carries a ``terminate()`` out of a step that it has left unfinished."""


class Parked(BaseException):
    """Halts the machine where it is, in a step that waits or in front of a step.

    A later run takes that step up again. No FINALLY runs.
    """

    def __init__(self, at_a_suspend: bool = False) -> None:
        self.halt = Suspend() if at_a_suspend else Park()


# These end a step without being the node's error, so no CATCH or RETRY ever sees them.
_ABORTS = (trio.Cancelled, InterruptNotice, Stopped, Expired, Parked, *FATAL)


class Driver:
    """Moves one machine. It owns the cancel scopes around the machine's steps.

    A driver is *under way* for the length of a call of ``drive``. Then ``task`` is set, and
    ``current_host`` is this driver in all the code that its nodes run. No cancel scope of the
    driver's stays open once ``drive`` has returned.
    """

    __slots__ = (
        "engine",
        "machine",
        "injector",
        "caller",
        "calls",
        "obeys",
        "task",
        "outer",
        "abort_cause",
        "supervisor",
        "_depth",
        "_guard",
        "_one_step_at_a_time",
        "_has_paused_at_each_node",
    )

    def __init__(
        self,
        engine: Engine,
        machine: Machine,
        injector: Injector,
        calls: list[Driver],
        caller: Driver | None = None,
    ) -> None:
        self.engine = engine
        self.machine = machine
        self.injector = injector  # It is the engine's, except within an injected call.
        self.caller = caller  # The driver whose node has made this ``call_sub``, if any.
        self.calls = calls  # The interpreter's other drivers that are under way, oldest first.
        # Whether a stop or an interrupt of the interpreter concerns this driver. It does not
        # concern an injected call, which is a ``call_sub`` that code outside the run has made.
        self.obeys: bool = machine is engine.machine if caller is None else caller.obeys
        self.task: Task | None = None
        self.abort_cause: BaseException | None = None  # What has begun the abort, if there is one.
        # An operator who has paused at PC_CHECKPOINT must not be offered the same boundary twice.
        self._has_paused_at_each_node = False

    @property
    def is_main(self) -> bool:
        return self.machine is self.engine.machine

    def encloses(self, task: Task) -> bool:
        """Whether this driver is under way, and its step cannot end before ``task`` does."""
        return self.task is not None and encloses(self.task, self._depth, task)

    def is_running(self, func: object) -> bool:
        """Whether the step in flight is that of a node with this function."""
        machine = self.machine
        return machine.step == "running" and machine.slots[machine.ip].func is func

    # The outer loop

    @enable_ki_protection
    async def drive(self, once: bool = False, nursery: FlatNursery | None = None) -> Any:
        """Run until the machine halts, and return ``NO_STEP``.

        With ``once``, return as soon as there is a step's value to show. ``nursery`` is the run's,
        and may only be given if no cancel scope lies between it and this call.
        """
        engine = self.engine
        machine = self.machine
        is_main = machine is engine.machine
        task = current_task()
        self.task = task
        self._depth = len(task.child_nurseries)
        self.outer = current_host.get()
        token = current_host.set(self)
        if is_main:
            supervisor = engine.supervisor
            engine.control.driving = True
        else:
            supervisor = UNSUPERVISED
            self.calls.append(self)
        self.supervisor: Supervisor = supervisor
        is_supervised = supervisor is not UNSUPERVISED
        self._one_step_at_a_time = once or is_supervised
        if engine.active_observers:
            machine.watch()
        value = NO_STEP
        has_stepped = False  # A step has ended since the supervisor was last told.
        try:
            if machine.key_log.size and machine.halt is None and not machine.is_being_left:
                _key_rules.begin(machine)
            while machine.halt is None or self._goes_past_a_suspend() or self._gives_up_holding():
                if machine.eventful and machine.halt is None:
                    machine.redirect()
                node = machine.settle()
                if machine.halt is not None:
                    continue
                if is_supervised and await supervisor.between_steps(has_stepped):
                    # It has saved, and meanwhile an operator may have moved the machine.
                    engine.start_slice()
                    has_stepped = False
                    continue
                guard = machine.frame.env.guard
                self._guard = guard
                try:
                    if guard is UNGUARDED:
                        value = await self._steps(node)
                    else:
                        value = await self._guarded_steps(node, nursery)
                except BaseException as error:
                    value = self._fail(error)
                has_stepped = value is not NO_STEP
                if once and has_stepped and self._may_return_to_the_caller():
                    break
                value = NO_STEP
            if machine.frame.env.guard is not UNGUARDED:
                keep_time(machine)
            if machine.name is not None:
                _key_rules.note_item(machine)
            if is_supervised:
                await supervisor.between_steps(has_stepped)
            return value
        finally:
            if machine.handled:
                engine.report_handled(machine)
            if is_main:
                engine.control.stop_driving()
            else:
                self.calls.remove(self)
            self.task = None
            current_host.reset(token)

    def _guarded_steps(self, node: Node[Any] | None, nursery: FlatNursery | None) -> Awaitable[Any]:
        """``_steps`` inside the cancel scopes of the guard, or else a RETRY's back-off."""
        guard = self._guard
        if guard.backoff is not None and deadline_of(guard.backoff) > trio.current_time():
            work = partial(self._back_off, node, guard.backoff)
            guard = during_backoff(guard)
        else:
            work = partial(self._steps, node)
        return guarded(guard, work, self.engine, self.machine, nursery)

    def _goes_past_a_suspend(self) -> bool:
        """Resume a machine that has suspended while an interrupt is pending.

        The interrupt will clear the position, so no later run could run the FINALLYs.
        """
        if type(self.machine.halt) is not Suspend:
            return False
        if not self.obeys or self.engine.state.notice is None:
            return False
        self.machine.resume()
        return True

    def _gives_up_holding(self) -> bool:
        """Unwind a machine that has been held while its run is being stopped or cancelled."""
        machine = self.machine
        if not (machine.held and isinstance(machine.halt, Raise)):
            return False
        # A child's cancellation may come from a TIMEOUT that holds. If it does not, the parent's
        # clean-up step runs the child's FINALLYs.
        is_cancelled = machine.parent is None and trio.current_effective_deadline() == -inf
        if not (is_cancelled or self.engine.state.halting):
            return False
        machine.give_up_holding()
        return True

    def _may_return_to_the_caller(self) -> bool:
        """A caller who is being cancelled will not come back for the FINALLYs that are owed."""
        machine = self.machine
        if self.abort_cause is None and machine.frame is machine.root:
            return True
        if isinstance(self.abort_cause, (trio.Cancelled, *FATAL)):
            return False
        return machine.halt is not None or trio.current_effective_deadline() > -inf

    # The inner loop

    @disable_ki_protection
    async def _steps(self, node: Node[Any] | None) -> Any:
        """Run ``node``, and the nodes after it while nothing comes between. Returns the last value.

        ``node`` is None if the machine has paused in a long stretch of control operations.
        """
        engine = self.engine
        machine = self.machine
        middleware = engine.middleware
        needs_attention = node is None or self.supervisor is not UNSUPERVISED or self._is_wanted()
        if needs_attention and not await self._at_boundary(node):
            return NO_STEP
        value = NO_STEP
        while node is not None:
            await checkpoint_if_cancelled()
            machine.begin()
            if engine.active_observers:
                value = await self._observed(node)
            elif middleware is not None:
                value = await middleware(engine.interpreter)
            elif node.is_coro:  # This is the usual case, so it is spared the call of ``call``.
                operands = machine.frame.env.operands
                value = await self.injector.start(node.func, node._signature, operands)
            elif self._shares_thread(node):
                value = await call_in_thread(partial(self._steps_in_a_thread, node), "nodes")
                engine.start_slice()
                if value is NO_STEP:
                    break
            else:
                value = self.call(node)
                if type(value) is CoroutineType:
                    value = await value
            node = self._end_step(value)
        return value

    def call(self, node: Node[Any]) -> Any:
        """Call the node. If the node is async, or the result is a coroutine, await the result."""
        if type(node) is Prechecked:
            node.check(self.engine.interpreter)
            node = node.node
        operands = self.machine.frame.env.operands
        threaded: Threaded = node.wrap_to_async and not node.is_coro
        if threaded and node.abandon_on_cancel:
            threaded = "abandon on cancel"
        if self.engine.active_observers:
            intercept = interceptor.get()
            if intercept is not None:
                start = partial(self.injector.start, node.func, node._signature, operands, threaded)
                return intercept(self, node, start)
        return self.injector.start(node.func, node._signature, operands, threaded)

    def _end_step(self, value: Any) -> Node[Any] | None:
        """Give the step's value to the machine. Returns the next node, if it can begin at once."""
        machine = self.machine
        guard = self._guard
        # A worker thread cannot be cancelled, so a step can end late and yet in good order.
        is_late = guard is not UNGUARDED and guard.note_expiry()
        node = machine.advance(value)
        if self._one_step_at_a_time or is_late or machine.frame.env.guard is not guard:
            return None
        if self._is_wanted():
            return None
        return node

    def _is_wanted(self) -> bool:
        """Whether a request, an operator or another task may be waiting for the next boundary."""
        engine = self.engine
        return (
            engine.control.alert
            or engine.gate.request is not None
            or perf_counter() > engine.slice_end
        )

    async def _observed(self, node: Node[Any]) -> Any:
        """Run one node, and tell the observers of its start and its end."""
        engine = self.engine
        machine = self.machine
        address = address_of(machine.graph, machine.ip)
        engine.report_handled(machine)
        engine.report(StepStarted, node, address, machine.attempt)
        try:
            if engine.middleware is not None:
                value = await engine.middleware(engine.interpreter)
            else:
                value = self.call(node)
                if node.is_coro or type(value) is CoroutineType:
                    value = await value
        except BaseException as error:
            engine.report(StepEnded, node, address, None, error)
            raise
        engine.report(StepEnded, node, address, value, None)
        return value

    # Worker threads

    def _shares_thread(self, node: Node[Any]) -> bool:
        """Whether ``node`` may run in one worker thread with its neighbours, which saves hops."""
        if self._one_step_at_a_time or not is_threaded(node) or __flags__.FORCE_NOT_WRAP_TO_ASYNC:
            return False
        # Providers belong on Trio's thread, and an abandoned thread must not move the machine.
        return not (node.abandon_on_cancel or node._signature.runs_providers())

    def _steps_in_a_thread(self, node: Node[Any] | None) -> Any:
        """Run ``node``, whose step has begun, and the threaded nodes after it.

        Returns ``NO_STEP`` if it has ended the last step itself. Otherwise it returns that step's
        value, for the task to go on with.
        """
        engine = self.engine
        machine = self.machine
        task = self.task
        assert task is not None
        engine.start_slice()
        mark_sleep(task, self)
        while node is not None:
            operands = machine.frame.env.operands
            # Each node gets a copy of the context, as it would in a thread of its own.
            value = copy_context().run(self.injector.start, node.func, node._signature, operands)
            if type(value) is CoroutineType or not is_in_marked_sleep(task, self):
                return value
            with engine.lock:
                node = self._end_step(value)
                if node is None or not self._shares_thread(node):
                    break
                trio.from_thread.check_cancelled()
                machine.begin()
        return NO_STEP

    # Between two steps

    async def _at_boundary(self, node: Node[Any] | None) -> bool:
        """See to whatever wants attention. Returns whether ``node`` is still to run."""
        machine = self.machine
        gate = self.engine.gate
        await self._give_way(node)
        if not (self.supervisor.has_permit or self._takes_up_waits()):
            await self.acquire_permit()
        if gate.request is not None and not machine.redirected:
            tags = machine.tags_of(node)
            if tags and await self.pause_at(gate, tags):
                self._has_paused_at_each_node = False
        if node is None:
            machine.pass_tags()
            return False
        self._obey()  # A request may have come while this was waiting.
        if machine.redirected:
            return False
        self._has_paused_at_each_node = False
        return True

    def _takes_up_waits(self) -> bool:
        """Whether the next step only goes back to waiting, for which a child needs no permit."""
        return not self.machine.redirected and any(self.machine.open_waits())

    async def acquire_permit(self) -> None:
        """After being idle, wait until the parent's ``limit`` lets this child run again."""
        await self.supervisor.acquire_permit(unless=self.is_hurried)

    async def _give_way(self, node: Node[Any] | None) -> None:
        """Give way to other tasks, to requests, to injected calls and to an operator, in turn."""
        engine = self.engine
        engine.report_handled(self.machine)
        if perf_counter() > engine.slice_end:
            if should_yield(node):
                await trio.lowlevel.checkpoint()
            engine.start_slice()
        await checkpoint_if_cancelled()
        self._obey()
        if not self.is_main:
            return
        await engine.control.give_way()
        if engine.gate.request is not None and node and not self._has_paused_at_each_node:
            self._has_paused_at_each_node = await self.pause_at(engine.gate, (PC_CHECKPOINT,))

    def _obey(self) -> None:
        """Raise if the run has been asked to park, to stop, or to be interrupted."""
        control = self.engine.control
        state = self.engine.state
        if self.supervisor.park_requested:
            self.supervisor.note_due_in(0)  # The next step is not waiting for anything.
            raise Parked
        if not (control.alert and self.obeys):
            return
        if self.is_main:
            # The alert is cleared first, so that a request from another thread is never missed.
            control.alert = False
            if state.halting or control.wanted:
                control.alert = True
        # A callee is part of a step. A stop lets the step finish, but an interrupt does not.
        if self.must_stop and (self.is_main or state.notice):
            raise self.stop_exception()

    @property
    def must_stop(self) -> bool:
        """Whether a stop or an interrupt is in force, and no FINALLY is holding it off."""
        return self.obeys and self.engine.state.halting and not self.in_cleanup

    def stop_exception(self) -> BaseException:
        """What to raise when ``must_stop`` is true."""
        return self.engine.state.notice or Stopped()

    @property
    def in_cleanup(self) -> bool:
        """Whether the machine is inside a FINALLY, or was called from inside one."""
        if self.machine.frame.env.guard.cleanup is not None:
            return True
        return self.caller is not None and self.caller.in_cleanup

    def is_hurried(self) -> bool:
        """Whether the run is on its way out. Then it does not pause, park or queue for a permit."""
        guard = self.machine.frame.env.guard
        if guard.aborting or (guard.cleanup is not None and guard.cleanup.started):
            return True
        if self.caller is not None:
            return self.caller.is_hurried()
        return self.obeys and self.engine.state.halting

    async def _back_off(self, node: Node[Any] | None, timer: Timer) -> Any:
        """Sleep until a RETRY's back-off is over, or until anything asks for attention."""
        await self._give_way(node)
        wakeup = Wakeup()
        with self.engine.control.listening(wakeup.set), self.engine.gate.sleeping(wakeup):
            self._obey()
            if not self.machine.redirected:
                await self._sleep_or_park(wakeup, deadline_of(timer))
        return NO_STEP

    async def _sleep_or_park(self, wakeup: Wakeup, deadline: float) -> None:
        supervisor = self.supervisor
        if self.is_hurried():
            await wakeup.wait(deadline)
            return
        # A child that backs off keeps its permit, or a MAP would start ever more items that fail.
        is_long = deadline - trio.current_time() >= supervisor.saver.parks_after
        try:
            supervisor.set_idle(is_long, keep_permit=True)
            if not supervisor.park_requested:
                await wakeup.wait(deadline)
        finally:
            supervisor.set_idle(False)
        if supervisor.park_requested:
            supervisor.note_due_in(deadline - trio.current_time())
            raise Parked

    async def pause_at(self, gate: Gate, tags: Collection[str | None]) -> bool:
        """Pause if an operator wants to at one of these tags. Returns whether it has paused.

        The pause lasts until the operator resumes it, or until the run is told to end.
        """
        drivers = list(drivers_here())
        if not drivers:
            return await gate.pause_at(tags)
        innermost = drivers[0]

        def a_finally_needs_this_node() -> bool:
            return any(driver.in_cleanup and driver.is_hurried() for driver in drivers)

        if a_finally_needs_this_node():
            return False
        pause = gate.enter(tags)
        if pause is None:
            return False
        innermost.machine.touch()  # To pause inside a Try is to have entered it.
        # Every interpreter that waits for this one stands still too, and can take injected calls.
        standing = [driver.engine.control for driver in drivers if driver.is_main]
        with ExitStack() as stack:
            stack.callback(gate.leave, pause)
            for control in standing:
                stack.enter_context(control.stand())
            # A request to any of these interpreters may end the pause, also in an injected call.
            for control in {driver.engine.control for driver in drivers}:
                stack.enter_context(control.listening(pause.wakeup.set))
            await pause.wait(unless=lambda: innermost.is_hurried() or a_finally_needs_this_node())
        for control in standing:
            await control.give_way()
        if not (pause.resumed or a_finally_needs_this_node()):
            raise innermost.stop_exception()
        return True

    # Failing

    def _fail(self, error: BaseException) -> Any:
        """Tell the machine about a node's error, a cause to abort, or a group that has both.

        Returns None if this has ended a step that the run goes on after, and otherwise ``NO_STEP``.
        """
        error = contained(error, self.task)
        if isinstance(error, GeneratorExit):  # The task is being destroyed, and cannot go on.
            raise error
        machine = self.machine
        in_step = machine.step == "running"
        self._guard.note_expiry()
        causes, failure = split(error, _ABORTS)
        if not in_step and machine.redirected and not (failure or isinstance(error, FATAL)):
            # An operator's jump goes first. A request or a cancellation stays in force, so it
            # raises again at the next boundary.
            return NO_STEP
        if failure is not None:
            hide_our_frames(failure)
        if causes:
            parks = [cause for cause in causes if isinstance(cause, Parked)]
            causes = [cause for cause in causes if not isinstance(cause, Parked)]
            if not (causes or failure):  # Anything else in the group goes before parking.
                machine.park(parks[0].halt)
                return NO_STEP
        if not causes:
            machine.throw(error if failure is None else failure)
        elif isinstance(error, InterruptKeepContext) and error is not self.engine.state.notice:
            machine.suspend()  # This is how a node of AmritaSense's asks for a SUSPEND.
        else:
            self._abort(causes, failure, in_step)
        if in_step and not isinstance(machine.halt, (Raise, Abort)):
            return None
        return NO_STEP

    def _abort(
        self, causes: list[BaseException], failure: BaseException | None, in_step: bool
    ) -> None:
        """Begin an abort for the strongest cause. The node's errors are raised when it is over."""
        cause = max(causes, key=_why)
        errors = search_exceptions(failure)
        errors += [fatal for fatal in causes if isinstance(fatal, FATAL)]
        timer = None
        if isinstance(cause, Expired):
            timer = cause.timer  # This abort ends at its TIMEOUT, and the run goes on from there.
        elif self.abort_cause is None or _why(cause) > _why(self.abort_cause):
            self.abort_cause = cause
        self.machine.abort(Abort(_why(cause), tuple(errors), timer, in_step))


def _why(cause: BaseException) -> Why:
    if isinstance(cause, InterruptNotice):
        return Why.INTERRUPT
    if isinstance(cause, Expired):
        return Why.EXPIRED
    if isinstance(cause, Stopped):
        return Why.STOP
    return Why.CANCEL


def drivers_here() -> Iterator[Driver]:
    """The drivers, of any interpreter, whose steps are waiting for this code. Innermost first."""
    # The context alone would not do, because a task keeps it when it is handed to another nursery.
    # In a worker thread there is no task to ask, so there the context has to be trusted.
    task = current_task() if in_trio_task() else None
    driver = current_host.get()
    while isinstance(driver, Driver):
        if driver.task is not None and (task is None or driver.encloses(task)):
            yield driver
        driver = driver.outer


def calling_driver(engine: Engine) -> Driver | None:
    """The driver of that interpreter from one of whose steps this is called, if there is one."""
    driver = current_host.get()
    task = current_task() if in_trio_task() else None
    if (
        task is not None
        and type(driver) is Driver
        and driver.task is task
        and driver.engine is engine
    ):
        return driver  # The usual case needs no search.
    for driver in drivers_here():
        if driver.engine is engine:
            return driver
    return None
