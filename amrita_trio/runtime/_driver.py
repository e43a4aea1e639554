"""The driver: runs the nodes that a machine asks for, under Trio.

``_step`` can do everything a step may need: pause, stop, time out, inject, call middleware.
Most steps need none of it, and ``_sprint`` runs those in a tight loop that falls back to ``_step``
as soon as anything asks for attention. It yields to Trio by the clock and not at each node,
because a checkpoint costs as much as ten nodes. For the same reason a worker thread keeps going
through consecutive threaded nodes: the machine is synchronous, so it can be driven from there.

Ctrl-C is let in only where nodes run and where it is caught like their errors. Elsewhere Trio
holds it back until the next checkpoint, so it never finds the machine half-way through a move.

An interpreter has one main driver. Each ``call_sub`` gets another, with a machine of its own, so
calls made at the same time from different tasks cannot disturb each other's position.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from math import inf
from time import perf_counter
from types import CoroutineType
from typing import Any, Final

import attrs
import outcome
import trio
from trio.lowlevel import checkpoint_if_cancelled, disable_ki_protection, enable_ki_protection

from .._errors import FATAL, split
from .._nursery import Anchor, FlatNursery
from .._threads import Wakeup
from .._unsafe import __flags__
from .._util import TIME_SLICE
from ..di._injector import Injector, call_in_thread, call_inline
from ..exceptions import IllegalState, InterruptKeepContext, InterruptNotice, search_exceptions
from ..node.core import Node
from ..streaming._gate import Gate, current_host
from ._control import Control
from ._exits import Abort, Raise, Suspend, Timer, Why
from ._guards import Expired, deadline_of, during_backoff, guarded
from ._machine import PLAIN, Env, Machine

PC_CHECKPOINT: Final = "WorkflowInterpreter::each_node"

_NO_STEP: Any = object()


class Stopped(BaseException):
    """Carries a ``terminate()`` out of a step that it left unfinished."""


_SIGNALS = (trio.Cancelled, InterruptNotice, Stopped, Expired, *FATAL)


@attrs.define(eq=False)
class Engine:
    """What the drivers of one interpreter share."""

    interpreter: Any
    machine: Machine
    gate: Gate
    injector: Injector
    middleware: Callable[[], Awaitable[Any]] | None
    cleanup_timeout: float
    control: Control = attrs.Factory(Control)
    drivers: list[Driver] = attrs.Factory(list)
    slice_end: float = 0.0
    depth: int = 0  # How many parents are waiting in a step for this interpreter.

    def start_slice(self) -> None:
        self.slice_end = perf_counter() + TIME_SLICE

    def calling_driver(self) -> Driver | None:
        """The driver from one of whose steps we are being called, if any."""
        return next((driver for driver in drivers_here() if driver.engine is self), None)

    def focus(self) -> Machine:
        """The machine that a pointer read or a jump is about: the caller's, else the newest."""
        if not self.drivers:
            return self.machine
        if len(self.drivers) == 1:
            return self.drivers[0].machine
        return (self.calling_driver() or self.drivers[-1]).machine


def drivers_here() -> Iterator[Driver]:
    """The drivers, of any interpreter, whose steps are waiting for this code. Innermost first."""
    # Context alone would not do: a task keeps it after being handed to some other nursery.
    task = trio.lowlevel.current_task() if trio.lowlevel.in_trio_task() else None
    driver = current_host.get()
    while isinstance(driver, Driver):
        if driver.anchor is not None and (task is None or driver.anchor.encloses(task)):
            yield driver
        driver = driver.outer


class Driver:
    __slots__ = (
        "engine",
        "machine",
        "caller",
        "is_main",
        "anchor",
        "outer",
        "signal",
        "in_flight",
        "shown",
        "sprinting",
        "spare",
        "obeys",
        "_passed_each_node",
    )

    def __init__(self, engine: Engine, machine: Machine, caller: Driver | None = None) -> None:
        self.engine = engine
        self.machine = machine
        self.caller = caller
        self.is_main = machine is engine.machine
        self.anchor: Anchor | None = None
        self.signal: BaseException | None = None  # What began the abort, if there is one.
        self.in_flight = False
        self.sprinting = False
        # Opening and closing a nursery is half the cost of a FUN_BLOCK. So during a sprint, where
        # no other scope lies between steps, a child leaves an unused one open for the next child.
        self.spare: FlatNursery | None = None
        self.shown: Any = None  # The value of the last step on the general path.
        # Whether requests to the interpreter concern it. Those of an injected call do not.
        self.obeys: bool = self.is_main or (caller is not None and caller.obeys)
        self._passed_each_node = False

    @property
    def in_cleanup(self) -> bool:
        if self.machine.frame.env.cleanup is not None:
            return True
        return self.caller is not None and self.caller.in_cleanup

    def is_running(self, func: object) -> bool:
        if self.anchor is None or self.machine.halt is not None:
            return False
        return getattr(self.machine.slots[self.machine.ip], "func", None) is func

    @enable_ki_protection
    async def drive(self, one_step: bool = False) -> bool:
        """Run until the machine halts. With ``one_step``, return True once there is one to show."""
        engine, machine, control = self.engine, self.machine, self.engine.control
        self.anchor, self.outer = Anchor(trio.lowlevel.current_task()), current_host.get()
        token = current_host.set(self)
        engine.drivers.append(self)
        if self.is_main:
            control.busy = True
        may_sprint = not (one_step or engine.middleware or __flags__.NO_DEPENDENCY_META_CACHE)
        try:
            while machine.halt is None:
                if machine.eventful:
                    machine.redirect()
                if may_sprint:
                    self.sprinting = True
                    try:
                        await self._sprint()
                    except BaseException as error:
                        self._fail(error)
                    self.sprinting = False
                    if (spare := self.spare) is not None:
                        self.spare = None
                        await spare.__aexit__(None, None, None)
                if machine.halt is None and await self._step() and one_step and self._may_rest():
                    return True
            return False
        finally:
            if self.is_main:
                control.set_busy(False)
            engine.drivers.remove(self)
            self.anchor = None
            current_host.reset(token)

    def _may_rest(self) -> bool:
        """False if the caller will not come back for the FINALLYs that are still to run."""
        if isinstance(self.signal, (trio.Cancelled, *FATAL)):
            return False
        return self.machine.halt is not None or trio.current_effective_deadline() > -inf

    # The fast path

    @disable_ki_protection
    async def _sprint(self) -> None:
        engine, machine = self.engine, self.machine
        control, gate, fixed = engine.control, engine.gate, engine.injector.fixed
        advance = machine.advance
        node = machine.settle()
        while (
            node is not None
            and machine.frame.env is PLAIN
            and not control.alert
            and gate.request is None
        ):
            if perf_counter() > engine.slice_end:
                await trio.lowlevel.checkpoint()
                engine.start_slice()
                continue
            await checkpoint_if_cancelled()
            arguments = fixed.get(node._signature) or engine.injector.fix(node._signature)
            if arguments is None:
                return
            args, kwargs = arguments
            if node._is_async:
                machine.steps += 1
                self.in_flight = True
                value = await (node.func(*args, **kwargs) if args or kwargs else node.func())
            else:
                if node.wrap_to_async and not __flags__.FORCE_NOT_WRAP_TO_ASYNC:
                    last = await trio.to_thread.run_sync(
                        self._hop, node, thread_name="amrita_trio nodes"
                    )
                    engine.start_slice()
                    if last is None:
                        node = machine.settle()
                        continue
                    self.in_flight = True
                    value = last.unwrap()
                else:
                    machine.steps += 1
                    self.in_flight = True
                    value = node.func(*args, **kwargs)
                if type(value) is CoroutineType:
                    value = await value
            self.in_flight = False
            node = advance(value)

    def _hop(self, node: Node[Any] | None) -> outcome.Outcome[Any] | None:
        """In a worker thread: run threaded nodes. Returns an outcome that needs the driver."""
        engine, machine = self.engine, self.machine
        control, gate, injector = engine.control, engine.gate, engine.injector
        slice_end = perf_counter() + TIME_SLICE
        while (
            node is not None
            and node.wrap_to_async
            and not node._is_async
            and machine.frame.env is PLAIN
            and not control.alert
            and gate.request is None
        ):
            arguments = injector.fixed.get(node._signature) or injector.fix(node._signature)
            if arguments is None:
                break
            trio.from_thread.check_cancelled()
            machine.steps += 1
            try:
                value = copy_context().run(node.func, *arguments[0], **arguments[1])
            except BaseException as error:
                return outcome.Error(error)
            if type(value) is CoroutineType:
                return outcome.Value(value)
            node = machine.advance(value)
            if perf_counter() > slice_end:
                break
        return None

    # The general path

    async def _step(self) -> bool:
        """Try to run the next node, and say whether there is a step to show for it."""
        engine, machine = self.engine, self.machine
        machine.redirect()
        node = machine.settle()
        if machine.halt is not None:
            return False
        env = machine.frame.env
        if env.backoff is not None:
            env = during_backoff(env, env.backoff)
        try:
            if env.timers or env.cleanup:
                attempt = partial(self._attempt, node, env)
                value = await guarded(env, attempt, engine.cleanup_timeout, engine.control.changed)
            else:
                value = await self._attempt(node, env)
        except BaseException as error:
            ran, self.shown = self.in_flight, None
            self._fail(error)
            return ran and not isinstance(machine.halt, Raise | Abort)
        if value is _NO_STEP:
            return False
        self.in_flight, self.shown = False, value
        machine.advance(value)
        return True

    @disable_ki_protection
    async def _attempt(self, node: Node[Any] | None, env: Env) -> Any:
        engine, machine, control = self.engine, self.machine, self.engine.control
        if perf_counter() > engine.slice_end:
            await trio.lowlevel.checkpoint()
            engine.start_slice()
        await checkpoint_if_cancelled()
        self._check_requests()
        if self.is_main:
            await control.give_way()
            if engine.gate.request is not None and node and not self._passed_each_node:
                self._passed_each_node = await self.pause_at(engine.gate, (PC_CHECKPOINT,))
        if env.backoff is not None and not machine.redirected:
            await self._back_off(env.backoff)
            return _NO_STEP
        if engine.gate.request is not None and not machine.redirected:
            tags = machine.tags_of(node)
            if tags and await self.pause_at(engine.gate, tags):
                self._passed_each_node = False
        if node is None:
            machine.tags = ()
            return _NO_STEP
        self._check_requests()
        if machine.redirected:
            return _NO_STEP
        await checkpoint_if_cancelled()
        self._passed_each_node = False
        self.in_flight = True
        machine.steps += 1
        return await (engine.middleware or self.call_node)()

    async def call_node(self) -> Any:
        node: Node[Any] = self.machine.slots[self.machine.ip]
        invoke = call_in_thread if node.wrap_to_async and not node._is_async else call_inline
        operands = self.machine.frame.env.operands
        return await self.engine.injector.call(node.func, node._signature, operands, invoke)

    def _check_requests(self) -> None:
        control = self.engine.control
        if not (control.alert and self.obeys):
            return
        if self.is_main:
            control.alert = False  # First, so that a request from another thread is never missed.
            if control.halting or (control.lock is not None and control.lock.wanted):
                control.alert = True
        # A callee is part of a step, and a stop lets the step finish.
        if control.halting and (self.is_main or control.notice) and not self.in_cleanup:
            raise control.notice or Stopped()

    async def _back_off(self, timer: Timer) -> None:
        """Sleep until a RETRY's back-off is over, or until anything asks for attention."""
        gate = self.engine.gate
        with self.engine.control.listening(Wakeup()) as wakeup:
            self._check_requests()
            gate.sleepers.add(wakeup)
            try:
                await wakeup.wait(deadline_of(timer))
            finally:
                gate.sleepers.discard(wakeup)

    def is_hurried(self) -> bool:
        """Whether the run is on its way out, so that no pause may hold it."""
        env = self.machine.frame.env
        if env.aborting or (env.cleanup is not None and env.cleanup.clock is not None):
            return True
        if self.caller is not None:
            return self.caller.is_hurried()
        return self.obeys and self.engine.control.halting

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
        own.machine.steps += 1  # To pause inside a Try is to have entered it.
        # Every interpreter that waits for this one stands still too, and can take injected calls.
        controls = [driver.engine.control for driver in drivers if driver.is_main]
        with ExitStack() as stack:
            stack.callback(gate.leave, pause)
            for control in controls:
                stack.enter_context(control.paused(pause.wakeup))
            await pause.wait(unless=lambda: own.is_hurried() or must_go_on())
        for control in controls:
            await control.give_way()
        if not (pause.resumed or must_go_on()):
            raise own.engine.control.notice or Stopped()
        return True

    # Failing

    def _fail(self, error: BaseException) -> None:
        """Tell the machine about an exception: a node's error, a signal, or a group of both."""
        if isinstance(error, GeneratorExit):  # The task is being destroyed, and cannot go on.
            raise error
        machine = self.machine
        ran, self.in_flight = self.in_flight, False
        signals, failure = split(error, _SIGNALS)
        if ran:
            machine.value = None
        elif machine.redirected and not (failure or isinstance(error, FATAL)):
            return  # The operator's jump goes first. The signal's cause will still be there.
        if isinstance(error, InterruptKeepContext) and error is not self.engine.control.notice:
            if machine.may_suspend and not machine.frame.env.aborting:
                if not machine.redirect(after_step=True):
                    machine.ip += 1
                machine.halt = machine.halt or Suspend()
                return
            signals, failure = [], IllegalState(CANNOT_SUSPEND)
        if ran:
            machine.drop_jump()
        if failure is not None and not signals:
            machine.unwind(machine.fail(failure))
            return
        signal = max(signals, key=_why)
        errors = [*search_exceptions(failure), *(s for s in signals if isinstance(s, FATAL))]
        timer = signal.timer if isinstance(signal, Expired) else None
        if timer is None and (self.signal is None or _why(signal) > _why(self.signal)):
            self.signal = signal
        machine.unwind(Abort(_why(signal), tuple(errors), timer))


CANNOT_SUSPEND = (
    "cannot SUSPEND here: a later run() cannot go on inside call_sub, inside the child of an "
    "instruction, or inside a FINALLY that is ending the run; use CALL, or suspend further out"
)


def _why(signal: BaseException) -> Why:
    if isinstance(signal, InterruptNotice):
        return Why.INTERRUPT
    if isinstance(signal, Expired):
        return Why.EXPIRED
    return Why.STOP if isinstance(signal, Stopped) else Why.CANCEL
