"""The parts that an interpreter's steps are run with."""

from __future__ import annotations

import logging
import threading
import uuid
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Any

import attrs
import trio

from .._logger import logger
from .._time_slice import TIME_SLICE
from .._util import name_of
from ..di._injector import Injector
from ..exceptions import InterruptNotice
from ..machine._machine import Machine
from ..node._graph import address_of
from ..observers import ErrorCaught, Fact, Observer, Retrying
from ..streaming._gate import Gate
from ._control import Control
from ._log import log_fact
from ._saver import Saver
from ._state import State
from ._supervisor import UNSUPERVISED, DurableSupervisor, Supervisor
from ._tree_node import TreeNode


@attrs.define(eq=False)
class Engine:
    """Holds what all the drivers of one interpreter share, and tells its observers the facts.

    It lasts as long as the interpreter. Each part owns its own state, and the engine adds no rule.
    """

    # The WorkflowInterpreter. It is here to be handed to users' code, and the runtime never uses it
    # to reach a private part.
    interpreter: Any
    machine: Machine
    injector: Injector
    gate: Gate
    middleware: Callable[[Any], Awaitable[Any]] | None
    observers: tuple[Observer, ...]
    state: State = attrs.Factory(State)
    control: Control = attrs.Factory(Control)
    tree: TreeNode[Any] = attrs.field(init=False)  # The interpreter's core sets it.
    # This is held to read or mark a position from outside, and by a worker thread that moves it.
    lock: threading.RLock = attrs.Factory(threading.RLock)
    active_observers: tuple[Observer, ...] = ()  # The observers, and the log if it wants this run.
    supervisor: Supervisor = UNSUPERVISED
    slice_end: float = 0.0  # The perf_counter() time at which the driver has to yield to Trio.
    _id: str | None = None

    @property
    def id(self) -> str:
        if self._id is None:  # It is made on demand, because that costs as much as five steps.
            self._id = uuid.uuid4().hex
        return self._id

    def start_slice(self) -> None:
        self.slice_end = perf_counter() + TIME_SLICE

    def request(self, notice: InterruptNotice | None) -> None:
        self.state.request(notice)
        self.control.changed()

    def save_with(self, saver: Saver) -> None:
        """Make the next run a durable one. Call this before each run."""
        self.supervisor = DurableSupervisor(self.machine, self.control, saver)

    def request_park(self, cancel: bool = False) -> None:
        """Have a durable run halt where it stands, with no FINALLY, once its steps have ended.

        With ``cancel``, the steps that its children have in flight are cancelled instead.
        """
        self.supervisor.request_park(cancel)

    def activate_observers(self) -> None:
        """Decide, for the run that is beginning, whether the log is one of the observers."""
        self.active_observers = self.observers
        if logger.isEnabledFor(logging.DEBUG):
            self.active_observers += (log_fact,)

    def report(self, kind: Callable[..., Fact], *fields: object) -> None:
        """Tell every observer of a fact. One that raises is logged, and does not harm the run."""
        fact = kind(self.id, trio.current_time(), *fields)
        for observer in self.active_observers:
            try:
                observer(fact)
            except Exception:
                logger.exception("observer %r failed at a %s", name_of(observer), name_of(kind))

    def report_handled(self, machine: Machine) -> None:
        """Report the errors that a CATCH or a RETRY has taken in the middle of a move."""
        while machine.handled:
            taken = machine.handled.pop(0)
            instruction = address_of(machine.graph, taken.slot)[:-1]
            if taken.attempt is None:
                self.report(ErrorCaught, instruction, taken.error)
            else:
                self.report(Retrying, instruction, taken.error, taken.attempt, taken.delay)
