"""The driver: runs the nodes that a machine asks for, under Trio.

``_steps`` is the loop that every step goes through: begin, call, end. It keeps going until
``_end_step`` finds that something has to come between two steps: a request, a pause, the end of
the time slice, another TIMEOUT or FINALLY. Then ``drive`` opens the scopes that the next step
needs, and ``_at_boundary`` deals with the rest. It yields to Trio by the clock and not at each
node, because a checkpoint costs as much as several steps.

A worker thread that has run a node goes on with the next if that is threaded too and ``_end_step``
lets it. It decides nothing else, and moves the machine only under the engine's lock.

An interpreter has one main driver. Each ``call_sub`` gets another, with a machine of its own, so
calls made at the same time from different tasks cannot disturb each other's position.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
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
NO_STEP: Any = object()  # In place of a value: there is no step to end, or to show.

# Called in place of each node of a run that has an observer, inside any middleware. For tests.
interceptor: ContextVar[Callable[[Driver, Node[Any], Callable[[], Any]], Any] | None]
interceptor = ContextVar("amrita_trio.interceptor", default=None)

# Ctrl-C is let in where nodes run, and is caught there like their errors. But it must never find
# the machine, which knows nothing of Trio, half-way through a move.
enable_ki_protection(Machine.begin)
enable_ki_protection(Machine.advance)


class Stopped(BaseException):
    """Carries a ``terminate()`` out of a step that it left unfinished."""


class Parked(BaseException):
    """Halts the machine where it is. It leaves a step that waits, and that a later run takes up."""

    def __init__(self, at_a_suspend: bool = False) -> None:
        self.halt = Suspend() if at_a_suspend else Park()


_SIGNALS = (trio.Cancelled, InterruptNotice, Stopped, Expired, Parked, *FATAL)


class Driver:
    __slots__ = (
        "engine",
        "machine",
        "injector",
        "caller",
        "calls",
        "obeys",
        "task",
        "outer",
        "signal",
        "supervisor",
        "_depth",
        "_guard",
        "_once",
        "_passed_each_node",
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
        self.injector = injector  # The engine's, except within an injected call.
        self.caller = caller
        self.calls = calls  # The interpreter's other drivers that are under way, oldest first.
        # Whether requests to the interpreter concern it. Those of an injected call do not.
        self.obeys: bool = machine is engine.machine if caller is None else caller.obeys
        self.task: Task | None = None  # Where it is under way, if it is.
        self.signal: BaseException | None = None  # What began the abort, if there is one.
        self._passed_each_node = False

    @property
    def is_main(self) -> bool:
        return self.machine is self.engine.machine

    def encloses(self, task: Task) -> bool:
        return self.task is not None and encloses(self.task, self._depth, task)

    def is_running(self, func: object) -> bool:
        machine = self.machine
        return machine.step == "running" and machine.slots[machine.ip].func is func

    @enable_ki_protection
    async def drive(self, once: bool = False, nursery: FlatNursery | None = None) -> Any:
        """Run until the machine halts or, with ``once``, until there is a step's value to show.

        ``nursery`` is that of the run, if no cancel scope lies between it and this call.
        """
        engine, machine = self.engine, self.machine
        self.task = task = current_task()
        self._depth = len(task.child_nurseries)
        self.outer = current_host.get()
        token, is_main = current_host.set(self), machine is engine.machine
        supervisor = engine.supervisor if is_main else UNSUPERVISED
        self.supervisor: Supervisor = supervisor
        is_supervised = supervisor is not UNSUPERVISED
        self._once = once or is_supervised
        if is_main:
            engine.control.driving = True
        else:
            self.calls.append(self)
        if engine.active_observers:
            machine.watch()
        value, stepped = NO_STEP, False
        try:
            if machine.key_log.size and machine.halt is None and not machine.is_being_left:
                _key_rules.begin(machine)
            while machine.halt is None or self._goes_past_a_suspend() or self._gives_up_holding():
                if machine.eventful and machine.halt is None:
                    machine.redirect()
                node = machine.settle()
                if machine.halt is not None:
                    continue
                if is_supervised and await supervisor.between_steps(stepped):
                    engine.start_slice()
                    stepped = False
                    continue
                self._guard = guard = machine.frame.env.guard
                try:
                    if guard is UNGUARDED:
                        value = await self._steps(node)
                    elif guard.backoff and deadline_of(guard.backoff) > trio.current_time():
                        work = partial(self._back_off, node, guard.backoff)
                        value = await guarded(during_backoff(guard), work, engine, machine, nursery)
                    else:
                        work = partial(self._steps, node)
                        value = await guarded(guard, work, engine, machine, nursery)
                except BaseException as error:
                    value = self._fail(error)
                nothing_open = self.signal is None and machine.frame is machine.root
                if once and value is not NO_STEP and (nothing_open or self._may_rest()):
                    break
                value, stepped = NO_STEP, value is not NO_STEP
            if machine.frame.env.guard is not UNGUARDED:
                keep_time(machine)
            if machine.name is not None:
                _key_rules.note_item(machine)
            if is_supervised:
                await supervisor.between_steps(stepped)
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

    def _goes_past_a_suspend(self) -> bool:
        """An interrupt clears the position, so no later run could see to the FINALLYs."""
        if type(self.machine.halt) is not Suspend or not (self.obeys and self.engine.state.notice):
            return False
        self.machine.resume()
        return True

    def _gives_up_holding(self) -> bool:
        """A run that is being stopped or cancelled runs its FINALLYs, also if a step fails."""
        machine = self.machine
        if not (machine.held and isinstance(machine.halt, Raise)):
            return False
        # The parent of a child sees to that child's FINALLYs if it is really cancelled.
        cancelled = machine.parent is None and trio.current_effective_deadline() == -inf
        if not (cancelled or self.engine.state.halting):
            return False
        machine.give_up_holding()
        return True

    def _may_rest(self) -> bool:
        """False if the caller will not come back for the FINALLYs that are still to run."""
        if isinstance(self.signal, (trio.Cancelled, *FATAL)):
            return False
        return self.machine.halt is not None or trio.current_effective_deadline() > -inf

    # The step

    @disable_ki_protection
    async def _steps(self, node: Node[Any] | None) -> Any:
        """Run ``node``, and the nodes after it while nothing comes between. Give the last value."""
        engine, machine = self.engine, self.machine
        value, middleware = NO_STEP, engine.middleware
        if (
            node is None or self.supervisor is not UNSUPERVISED or self._wanted()
        ) and not await self._at_boundary(node):
            return NO_STEP
        while node is not None:
            await checkpoint_if_cancelled()
            machine.begin()
            if engine.active_observers:
                value = await self._observed(node)
            elif middleware is not None:
                value = await middleware(engine.interpreter)
            elif node.is_coro:
                operands = machine.frame.env.operands
                value = await self.injector.start(node.func, node._signature, operands)
            elif self._shares_thread(node):
                value = await call_in_thread(partial(self._in_worker, node), "nodes")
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
        """Call the node. If it is async or this gives a coroutine, that has to be awaited."""
        if type(node) is Prechecked:
            node.check(self.engine.interpreter)
            node = node.node
        operands = self.machine.frame.env.operands
        threaded: Threaded = node.wrap_to_async and not node.is_coro
        if threaded and node.abandon_on_cancel:
            threaded = "abandon on cancel"
        if self.engine.active_observers and (around := interceptor.get()) is not None:
            start = partial(self.injector.start, node.func, node._signature, operands, threaded)
            return around(self, node, start)
        return self.injector.start(node.func, node._signature, operands, threaded)

    def _end_step(self, value: Any) -> Node[Any] | None:
        """Give the next node, if it can begin at once."""
        machine, guard = self.machine, self._guard
        # A worker thread cannot be cancelled, so a step can end late and yet in good order.
        late = guard is not UNGUARDED and guard.note_expiry()
        node = machine.advance(value)
        if self._once or late or machine.frame.env.guard is not guard or self._wanted():
            return None
        return node

    def _wanted(self) -> bool:
        engine = self.engine
        return (
            engine.control.alert
            or engine.gate.request is not None
            or perf_counter() > engine.slice_end
        )

    async def _observed(self, node: Node[Any]) -> Any:
        engine, machine = self.engine, self.machine
        address = address_of(machine.graph, machine.ip)
        engine.report_handled(machine)
        engine.report(StepStarted, node, address, machine.attempt)
        try:
            if engine.middleware is not None:
                value = await engine.middleware(engine.interpreter)
            elif type(value := self.call(node)) is CoroutineType or node.is_coro:
                value = await value
        except BaseException as error:
            engine.report(StepEnded, node, address, None, error)
            raise
        engine.report(StepEnded, node, address, value, None)
        return value

    # Worker threads

    def _shares_thread(self, node: Node[Any]) -> bool:
        """Providers belong on Trio's thread, and an abandoned thread must not move the machine."""
        if self._once or not is_threaded(node) or __flags__.FORCE_NOT_WRAP_TO_ASYNC:
            return False
        return not (node.abandon_on_cancel or node._signature.runs_providers())

    def _in_worker(self, node: Node[Any] | None) -> Any:
        engine, machine, task = self.engine, self.machine, self.task
        assert task is not None
        engine.start_slice()
        mark_sleep(task, self)
        while node is not None:
            operands = machine.frame.env.operands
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
        """See to whatever wants attention, and say whether ``node`` is still to run."""
        machine, gate = self.machine, self.engine.gate
        await self._give_way(node)
        if not (self.supervisor.has_permit or self._takes_up_waits()):
            await self.acquire_permit()
        if gate.request is not None and not machine.redirected:
            tags = machine.tags_of(node)
            if tags and await self.pause_at(gate, tags):
                self._passed_each_node = False
        if node is None:
            machine.pass_tags()
            return False
        self._obey()
        if machine.redirected:
            return False
        self._passed_each_node = False
        return True

    def _takes_up_waits(self) -> bool:
        return not self.machine.redirected and any(self.machine.open_waits())

    async def acquire_permit(self) -> None:
        """After being idle, wait until the parent's ``limit`` lets this child run again."""
        await self.supervisor.acquire_permit(unless=self.is_hurried)

    async def _give_way(self, node: Node[Any] | None) -> None:
        """To other tasks, to requests, to injected calls and to an operator, in that order."""
        engine = self.engine
        engine.report_handled(self.machine)
        if perf_counter() > engine.slice_end:
            await trio.lowlevel.checkpoint()
            engine.start_slice()
        await checkpoint_if_cancelled()
        self._obey()
        if self.is_main:
            await engine.control.give_way()
            if engine.gate.request is not None and node and not self._passed_each_node:
                self._passed_each_node = await self.pause_at(engine.gate, (PC_CHECKPOINT,))

    def _obey(self) -> None:
        control, state = self.engine.control, self.engine.state
        if self.supervisor.park_requested:
            self.supervisor.note_due_in(0)
            raise Parked
        if not (control.alert and self.obeys):
            return
        if self.is_main:
            control.alert = False  # First, so that a request from another thread is never missed.
            if state.halting or control.wanted:
                control.alert = True
        # A callee is part of a step, and a stop lets the step finish.
        if self.must_stop and (self.is_main or state.notice):
            raise self.stop_signal()

    @property
    def must_stop(self) -> bool:
        return self.obeys and self.engine.state.halting and not self.in_cleanup

    def stop_signal(self) -> BaseException:
        return self.engine.state.notice or Stopped()

    @property
    def in_cleanup(self) -> bool:
        if self.machine.frame.env.guard.cleanup is not None:
            return True
        return self.caller is not None and self.caller.in_cleanup

    async def _back_off(self, node: Node[Any] | None, timer: Timer) -> Any:
        """Sleep until a RETRY's back-off is over, or until anything asks for attention."""
        await self._give_way(node)
        gate, wakeup = self.engine.gate, Wakeup()
        with self.engine.control.listening(wakeup.set), gate.sleeping(wakeup):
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

    def is_hurried(self) -> bool:
        """Whether the run is on its way out, so that no pause may hold it."""
        guard = self.machine.frame.env.guard
        if guard.aborting or (guard.cleanup is not None and guard.cleanup.started):
            return True
        if self.caller is not None:
            return self.caller.is_hurried()
        return self.obeys and self.engine.state.halting

    async def pause_at(self, gate: Gate, tags: Collection[str | None]) -> bool:
        """Pause if an operator wants to, until resumed or until the run is told to end."""
        drivers = list(drivers_here())
        if not drivers:
            return await gate.pause_at(tags)
        own = drivers[0]

        def must_go_on() -> bool:  # A FINALLY is waiting for this node, which therefore runs.
            return any(driver.in_cleanup and driver.is_hurried() for driver in drivers)

        pause = None if must_go_on() else gate.enter(tags)
        if pause is None:
            return False
        own.machine.touch()  # To pause inside a Try is to have entered it.
        # Every interpreter that waits for this one stands still too, and can take injected calls.
        controls = [driver.engine.control for driver in drivers if driver.is_main]
        with ExitStack() as stack:
            stack.callback(gate.leave, pause)
            for control in controls:
                stack.enter_context(control.stand())
            for control in {driver.engine.control for driver in drivers}:  # Injected calls too.
                stack.enter_context(control.listening(pause.wakeup.set))
            await pause.wait(unless=lambda: own.is_hurried() or must_go_on())
        for control in controls:
            await control.give_way()
        if not (pause.resumed or must_go_on()):
            raise own.stop_signal()
        return True

    # Failing

    def _fail(self, error: BaseException) -> Any:
        """Tell the machine about a node's error, a signal, or a group of both.

        Gives what there is to show: None for a step that the run goes on after.
        """
        error = contained(error, self.task)
        if isinstance(error, GeneratorExit):  # The task is being destroyed, and cannot go on.
            raise error
        machine = self.machine
        in_step = machine.step == "running"
        self._guard.note_expiry()
        signals, failure = split(error, _SIGNALS)
        if not in_step and machine.redirected and not (failure or isinstance(error, FATAL)):
            return NO_STEP  # The operator's jump goes first. The signal's cause will stay.
        if failure is not None:
            hide_our_frames(failure)
        if signals and (parked := [it for it in signals if isinstance(it, Parked)]):
            signals = [it for it in signals if not isinstance(it, Parked)]
            if not (signals or failure):
                machine.park(parked[0].halt)
                return NO_STEP
        if not signals:
            machine.throw(error if failure is None else failure)
        elif isinstance(error, InterruptKeepContext) and error is not self.engine.state.notice:
            machine.suspend()
        else:
            signal = max(signals, key=_why)
            errors = [*search_exceptions(failure), *(s for s in signals if isinstance(s, FATAL))]
            timer = signal.timer if isinstance(signal, Expired) else None
            if timer is None and (self.signal is None or _why(signal) > _why(self.signal)):
                self.signal = signal
            machine.abort(Abort(_why(signal), tuple(errors), timer, in_step))
        return None if in_step and not isinstance(machine.halt, (Raise, Abort)) else NO_STEP


def _why(signal: BaseException) -> Why:
    if isinstance(signal, InterruptNotice):
        return Why.INTERRUPT
    if isinstance(signal, Expired):
        return Why.EXPIRED
    return Why.STOP if isinstance(signal, Stopped) else Why.CANCEL


def drivers_here() -> Iterator[Driver]:
    """The drivers, of any interpreter, whose steps are waiting for this code. Innermost first."""
    # Context alone would not do: a task keeps it after being handed to some other nursery.
    task = current_task() if in_trio_task() else None
    driver = current_host.get()
    while isinstance(driver, Driver):
        if driver.task is not None and (task is None or driver.encloses(task)):
            yield driver
        driver = driver.outer


def calling_driver(engine: Engine) -> Driver | None:
    """That interpreter's driver from one of whose steps we are being called, if any."""
    driver = current_host.get()
    task = current_task() if in_trio_task() else False
    if type(driver) is Driver and driver.engine is engine and driver.task is task:
        return driver  # The usual case needs no search.
    return next((driver for driver in drivers_here() if driver.engine is engine), None)
