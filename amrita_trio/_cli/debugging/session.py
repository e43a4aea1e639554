"""One run under the debugger, and the moves that the prompt makes with it.

Theory of operation
-------------------
The prompt reads its commands on Trio's thread, and blocks it. So no task runs while the user
thinks, as under pdb. The clock is stopped meanwhile, so no TIMEOUT or wait runs out either.

A move ends at a stop, at the end of the run, or *in a step*. It ends in a step when the run is
waiting for something that only the user can give, or after Ctrl-C. A watcher task looks for those
two cases, and cancels the move.

The debugger stops the run only while a move is waiting for that. So the session's task must not
yield to Trio between two moves, or the run could pass a breakpoint.

The interpreter is made to hold at errors. A panic then ends the run at the step that failed, with
its FINALLYs still owed, and the next move begins another run there.
"""

from __future__ import annotations

import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from math import inf
from types import FrameType
from typing import Any, TypeAlias

import trio
from trio.testing import MockClock, wait_all_tasks_blocked

from ..._nursery import FlatNursery
from ...debugger import Debugger, Stop, debug
from ...exceptions import StreamStateError
from ...machine._exits import Jump
from ...node._graph import address_of
from ...node.core import Node, StepWithChildren
from ...runtime._api.base import core_of
from ...runtime.workflow import WorkflowInterpreter
from ...streaming._stream import output_of
from ..console import Console
from ..status import ExitStatus
from . import views

Interpreter: TypeAlias = WorkflowInterpreter[Any]
DebuggerMove: TypeAlias = Callable[[Debugger], Awaitable[Stop | None]]

# The watcher looks at the run this often.
_POLL_SECONDS = 0.02
# After Ctrl-C, the step in flight gets this long to reach a stop.
_FINISHING_SECONDS = 0.2
# A move sits out a SLEEP that is no longer than this. It also gives a node that is running beside
# an open WAIT this long, because nothing shows whether that node depends on the signal.
_PATIENCE_SECONDS = 3.0


class StepRecorder:
    """Middleware that notes what the prompt wants to know about the steps so far."""

    def __init__(self, pc: Interpreter) -> None:
        self.last_value: object = None
        self.last_change = trio.current_time()  # When a step last began or ended.
        self.failed_nodes: set[Node[Any]] = set()
        self._users_middleware = pc.middleware

    async def __call__(self, pc: Interpreter) -> Any:
        node = pc.current_node
        self.last_change = trio.current_time()
        try:
            if self._users_middleware is None:
                value = await pc.call_node()
            else:
                value = await self._users_middleware(pc)
        except Exception:
            if node is not None:
                self.failed_nodes.add(node)
            raise
        finally:
            self.last_change = trio.current_time()
        self.last_value = value
        return value


class _OutputPrinter(trio.abc.Instrument):
    """Prints what the run streams, so that its queue never fills.

    A task that read the queue would take the place of the program's own consumer, and could still
    be holding an item when the prompt blocks Trio.
    """

    def __init__(self, pc: Interpreter, console: Console) -> None:
        self._pc = pc
        self._console = console

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        # The stream has a callback, or it is empty, or the prompt is about to meet a closed output.
        with suppress(StreamStateError, trio.WouldBlock, BrokenPipeError):
            pipe = output_of(self._pc.object_io)
            while pipe.reader is None:
                self._console.line(f"output: {views.repr_of(pipe.pop())}")


class Session:
    """Owns the debugged run, its clock, and what Ctrl-C means at each moment."""

    def __init__(
        self, pc: Interpreter, debugger: Debugger, steps: StepRecorder, clock: MockClock
    ) -> None:
        self.pc = pc
        self.debugger = debugger
        self.steps = steps
        self.clock = clock
        self.was_interrupted = False  # Ctrl-C has come during the last move.
        self.panic: Exception | None = None  # The error that the last move has ended with.
        self._move_scope = trio.CancelScope()
        self._sits_out_waits = False
        self._has_an_unseen_ctrl_c = False

    # Where the run stands

    @property
    def current(self) -> Interpreter:
        """The interpreter that stands at the stop, or else the top one."""
        stop = self.debugger.stop
        return self.pc if stop is None else stop.interpreter

    @property
    def is_in_a_step(self) -> bool:
        return self.pc.is_running and self.debugger.stop is None

    @property
    def is_over(self) -> bool:
        """Whether the run has ended with no position to go on from."""
        ending = self.pc.ending
        return ending is not None and ending.kind in ("finished", "interrupted")

    def running_interpreters(self) -> list[Interpreter]:
        tree = [self.pc]
        for interpreter in tree:  # The list grows as children are found.
            tree += interpreter.sub_interpreters.values()
        return [interpreter for interpreter in tree if interpreter.is_running]

    def busy_interpreters(self) -> list[Interpreter]:
        """Those that are at a node of the user's, and not at a wait or waiting for children."""
        busy = []
        for interpreter in self.running_interpreters():
            node = interpreter.current_node
            is_at_a_wait = core_of(interpreter).current_machine().frame.wait is not None
            if not (node is None or is_at_a_wait or isinstance(node, StepWithChildren)):
                busy.append(interpreter)
        return busy

    # Between moves

    @contextmanager
    def standing_still(self) -> Iterator[None]:
        """Within the block the clock stands still, and Ctrl-C raises at once."""
        self.clock.rate = 0
        try:
            with _handling_ctrl_c(signal.default_int_handler):
                yield
        finally:
            self.clock.rate = 1

    def jump_to(self, address: tuple[int, ...]) -> None:
        self.current.unmarkup()  # Otherwise a jump that the user's Python has made would win.
        self.current.jump_to(address)

    def jump_past_the_node(self) -> None:
        """Have the run go on as if the node had returned None."""
        self.current.unmarkup()
        machine = core_of(self.current).current_machine()
        machine.mark(Jump.past(machine.graph, address_of(machine.graph, machine.ip)))

    # Moving

    async def move(self, move: DebuggerMove, *, sits_out_waits: bool = False) -> None:
        """Make one of the debugger's moves. It may also end in a step, or at a panic."""
        trios_handler = signal.getsignal(signal.SIGINT)

        def on_ctrl_c(number: int, frame: FrameType | None) -> None:
            if self._has_an_unseen_ctrl_c and callable(trios_handler):
                # The watcher has not run since the last one, so a node is blocking Trio's thread.
                trios_handler(number, frame)
            self._has_an_unseen_ctrl_c = True
            self.was_interrupted = True

        self.was_interrupted = False
        self._has_an_unseen_ctrl_c = False
        self._sits_out_waits = sits_out_waits
        self.steps.last_change = trio.current_time()
        with _handling_ctrl_c(on_ctrl_c):
            try:
                await self._move_until_wanted(move)
            except Exception as error:
                self.panic = error

    async def _move_until_wanted(self, move: DebuggerMove) -> None:
        failed_node = None
        if self.panic is not None and not self.pc.jump_marked:
            failed_node = self.pc.current_node
        self.panic = None

        with trio.CancelScope() as self._move_scope:
            if failed_node is not None:
                # The new run first has to come to the node at which the user has seen it stand.
                stop = await self.debugger.step()
                if stop is None or stop.node is not failed_node:
                    return
            await move(self.debugger)
            return

        if self.was_interrupted and self.is_in_a_step:
            with trio.move_on_after(_FINISHING_SECONDS):
                await self.debugger.step()
        if self.pc.get_exception() is not None:
            # The run has failed just as the move was cancelled. This only raises its error.
            await self.debugger.step()

    async def watch(self) -> None:
        """End each move that the user has interrupted, or that cannot go on without the user."""
        while True:
            with trio.move_on_after(_POLL_SECONDS):
                await wait_all_tasks_blocked()
                if not self._sits_out_waits and self._needs_the_user():
                    self._move_scope.cancel()
            if self._has_an_unseen_ctrl_c:
                self._has_an_unseen_ctrl_c = False
                self._move_scope.cancel()
            await trio.sleep(_POLL_SECONDS)

    def _needs_the_user(self) -> bool:
        """Whether a run whose tasks are all blocked may be waiting for a signal, or for long."""
        waits = self.pc.waits
        if not waits:
            return False
        now = trio.current_time()
        wants_a_signal = any(wait.name is not None for wait in waits)
        if self.busy_interpreters():
            return wants_a_signal and now - self.steps.last_change > _PATIENCE_SECONDS
        return wants_a_signal or self.next_deadline() - now > _PATIENCE_SECONDS

    def next_deadline(self) -> float:
        """When the first of the open waits will be over, unless a signal comes."""
        deadlines = [wait.deadline for wait in self.pc.waits if wait.deadline is not None]
        return min(deadlines, default=inf)


async def run_session(
    pc: Interpreter,
    clock: MockClock,
    console: Console,
    interact: Callable[[Session], Awaitable[None]],
) -> ExitStatus:
    """Start ``pc`` under the debugger, call ``interact``, and then end what is left of the run."""
    core_of(pc).engine.machine.holds = True
    steps = StepRecorder(pc)
    pc.middleware = steps
    trio.lowlevel.add_instrument(_OutputPrinter(pc, console))
    with ExitStack() as while_leaving:
        try:
            async with _running_owed_finallys(pc), debug(pc) as debugger, FlatNursery() as nursery:
                session = Session(pc, debugger, steps, clock)
                nursery.start_soon(session.watch, name="amrita-trio debug watcher")
                try:
                    await interact(session)
                finally:
                    # Clean-up can take long, and a thread may never return.
                    while_leaving.enter_context(_handling_ctrl_c(_exit_at_once))
                if session.is_in_a_step and session.busy_interpreters():
                    console.aside("Cancelling the steps in flight; Ctrl-C exits at once.")
                nursery.cancel("the user has quit")
        except Exception as error:
            if error is not pc.get_exception():
                raise
            # The run has failed before its first stop, or else in its clean-up.
            for line in views.traceback_of(error):
                console.aside(line)
            return ExitStatus.RUN_FAILED
    if session.panic is not None:
        return ExitStatus.RUN_FAILED
    return ExitStatus.DONE


@asynccontextmanager
async def _running_owed_finallys(pc: Interpreter) -> AsyncIterator[None]:
    """After the block, run the FINALLYs of a run that was left at a panic or at a SUSPEND."""
    try:
        yield
    finally:
        engine = core_of(pc).engine
        if (engine.machine.held or pc.is_suspended) and engine.machine.owes_cleanup:
            # The next run is stopped, so it starts no other step. One that was cancelled from the
            # start could not even open the providers among its extras.
            await pc.terminate()
            with trio.move_on_after(engine.injector.cleanup_timeout):
                await pc.run()


@contextmanager
def _handling_ctrl_c(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """``trio.open_signal_receiver`` would not do, since it is deaf while Trio is blocked."""
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _exit_at_once(number: int, frame: FrameType | None) -> None:
    os._exit(ExitStatus.INTERRUPTED)
