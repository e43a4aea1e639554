"""One interpreter of the model: its registers, its time limits, and how it waits and halts.

A child is in one of these states, which its parent reads:

    busy        It is running, or waits for something that will not take long, such as a permit.
    idle        It is in a WAIT or a SLEEP, or all of its own children are.
    suspended   It has halted at a SUSPEND.
    parked      It has halted in a wait, because a sibling has suspended.
    done        It has ended.

A real run ends when it halts, and a later run goes on. In the model the task merely blocks.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, Literal, Protocol

import attrs

from ..syntax import Address, SequenceItem, items_by_address
from .exits import ChildDiscarded, ErrorExit, ExpiryExit, JumpExit, ModelExit, TimeLimit
from .failures import Surroundings
from .inbox import ModelWait
from .providers import ModelScope
from .run import ModelRun

_State = Literal["busy", "idle", "suspended", "parked", "done"]


class SiblingGroup(Protocol):
    """The children of one instruction, as each of them sees that group."""

    parent: ModelInterpreter
    is_being_left: bool  # Once this is true, no child can suspend or win a RACE.

    def notify_parent(self) -> None:
        """Have the parent look at the states of its children again."""

    def request_permit(self, child: ModelInterpreter) -> None:
        """Queue the child, which is woken when it has its permit."""

    def release_permit(self, child: ModelInterpreter) -> None:
        """Take back the child's permit or its request, if it has either."""


@attrs.define(eq=False)
class ModelContext:
    """What an INT or a PUSH_CONTEXT has saved for an IRET."""

    address: Address
    if_flag: bool
    return_stack: list[list[int]] | None = None


class ModelInterpreter(abc.ABC):
    """Owns the state of one interpreter: the top one, which has no ``group``, or a child.

    The position is not a part of that state. It is the Python stack of the interpreter's task. The
    subclass in ``evaluator.py`` says how each kind of item is run.
    """

    def __init__(
        self, graph: SequenceItem, run: ModelRun, group: SiblingGroup | None = None
    ) -> None:
        self.graph = graph
        self.items = items_by_address(graph)
        self.run = run
        self.world = run.world
        self.timeline = run.timeline
        self.group = group
        self.task = self.timeline.current_task  # A child's parent replaces this.

        # Registers
        self.value: Any = None  # Of the last step.
        # The value has not come straight from its step, so a snapshot may not have held it.
        self.value_is_stray = False
        self.operand: Any = None
        self.return_stack: list[list[int]] = []
        # The entries that the calls in progress have pushed. These are compared by identity.
        self.open_calls: list[list[int]] = []
        self.contexts: list[ModelContext] = []
        self.if_flag = False  # While this is set, an INT is refused.
        self.run_scope = ModelScope(self.world)  # A halt closes this, as it ends a real run.
        self.step_count = 0

        # What encloses the present item. These are set with ``temporarily``.
        self.cancellation = TimeLimit(inf)  # To cancel a child is to move this into the past.
        self.limits = [self.cancellation]  # Those entered since the innermost FINALLY.
        self.outer_limits: list[TimeLimit] = []  # Those outside it, which cannot cut it short.
        self.handler_contexts: list[ModelContext] = []  # Of each INT whose INTER_FN is running.
        self.surroundings = Surroundings()
        self.may_suspend = True
        self.in_node_call = False  # In a call that a node has made.
        self.is_aborting = False  # In a FINALLY that an interrupt or an expiry is waiting for.
        self.owes_finally = False  # In a Try that has a FINALLY.
        self.children: list[ModelInterpreter] = []  # Those that have begun and are not done.
        self.held_errors: list[str] = []  # Of children that have failed, until the rest are done.

        # Waiting and halting
        self.state: _State = "busy"
        self.wait: ModelWait | None = None
        self.has_permit = group is None
        self.must_park = False  # The parent sets this.
        self.is_discarded = False  # The parent sets this.
        self.has_ever_halted = False

    # Running items

    @abc.abstractmethod
    def run_item(self, at: Address, jump: JumpExit | None = None) -> None:
        """Run the item at that address: from the target of ``jump`` if that is inside it."""

    def run_enclosed(
        self, at: Address, jump: JumpExit | None = None, entry: Address | None = None
    ) -> None:
        """Run an item, and take every jump that stays inside it or that goes to its ``entry``."""
        while True:
            try:
                self.run_item(at, jump)
                return
            except JumpExit as next_jump:
                if not (next_jump.leads_into(at) or next_jump.address == entry):
                    raise
                jump = next_jump

    def attempt(self, at: Address, jump: JumpExit | None = None) -> ModelExit | None:
        """As ``run_enclosed``, but returns the exit that leaves the item, if there is one."""
        try:
            self.run_enclosed(at, jump)
        except ModelExit as pending:
            return pending
        return None

    def new_error(self, *kinds: str) -> ErrorExit:
        """An exit for the caller to raise. This also notes whether a run would hold here."""
        self.run.failures.note_error(list(kinds), self.surroundings, len(self.world.trace))
        return ErrorExit(list(kinds), self.return_stack.copy())

    @contextmanager
    def temporarily(self, **attributes: Any) -> Iterator[None]:
        """Give attributes of this interpreter other values for the length of the block."""
        previous = {name: getattr(self, name) for name in attributes}
        vars(self).update(attributes)
        try:
            yield
        finally:
            vars(self).update(previous)

    @contextmanager
    def unsafe_to_stop(self, condition: bool = True, entries_before: int = 1) -> Iterator[None]:
        """If ``condition`` holds, note the entries that the block writes as unsafe for a stop.

        By default the last entry before the block is noted too, because a stop that is asked for
        there may take effect only inside the block.
        """
        start = self.timeline.certain_trace_length()
        try:
            yield
        finally:
            if condition:
                self.run.note_unsafe_stops(start - entries_before)

    # The tree

    def subtree(self) -> Iterator[ModelInterpreter]:
        """This interpreter and all below it."""
        yield self
        for child in self.children:
            yield from child.subtree()

    def _self_and_ancestors(self) -> Iterator[ModelInterpreter]:
        yield self
        if self.group is not None:
            yield from self.group.parent._self_and_ancestors()

    @property
    def is_halted(self) -> bool:
        return self.state in ("suspended", "parked")

    @property
    def refuses_to_suspend(self) -> bool:
        """A SUSPEND raises ``IllegalState`` where no later run could go on from it."""
        for interpreter in self._self_and_ancestors():
            if not interpreter.may_suspend:
                return True
            if interpreter.group is not None and interpreter.group.is_being_left:
                return True
        return False

    @property
    def _is_in_urgent_finally(self) -> bool:
        """Whether an abort waits for the present FINALLY. It needs no permit, and is never idle."""
        now = self.timeline.now
        return self.is_aborting or any(limit.deadline <= now for limit in self.outer_limits)

    # Steps

    def begin_step(self) -> None:
        self.check_limits()
        # To take up a wait again after a halt needs no permit.
        if all(interpreter.wait is None for interpreter in self.subtree()):
            self.acquire_permit()
        self.timeline.mark_progress()
        self.step_count += 1
        self.value_is_stray = False

    def check_limits(self) -> None:
        """Raise ``ExpiryExit`` for the limit that has expired first, if any has."""
        expired = [limit for limit in self.limits if limit.deadline <= self.timeline.now]
        if expired:
            raise ExpiryExit(min(expired, key=lambda limit: limit.deadline))

    def acquire_permit(self) -> None:
        if self.group is None:
            return
        while not (self.has_permit or self._is_in_urgent_finally):
            self.group.request_permit(self)
            self.block()
            self.check_limits()

    # Standing still

    def block(self, until: float = inf) -> None:
        """Block until that time, until the next of the limits expires, or until woken."""
        times = [until]
        for limit in self.limits + self.outer_limits:
            if limit.deadline > self.timeline.now:
                times.append(limit.deadline)
        soonest = min(times)
        self.timeline.doubt_if(soonest < inf and times.count(soonest) > 1, "two deadlines meet")
        self.timeline.block(soonest)

    def set_state(self, state: _State) -> None:
        """Only a busy child has a permit. The parent hears of every change."""
        if state == self.state:
            return
        self.state = state
        if self.group is not None:
            if state != "busy":
                self.group.release_permit(self)
            self.group.notify_parent()

    def idle_until(self, condition: Callable[[], bool], deadline: float = inf) -> None:
        """Wait until ``condition()`` holds, the deadline comes, or the parent asks for a park."""
        try:
            while not (condition() or self.must_park) and self.timeline.now < deadline:
                # An interpreter that could not be parked here does not count as idle.
                can_park = not (self._is_in_urgent_finally or self.in_node_call)
                self.set_state("idle" if can_park else "busy")
                self.block(deadline)
                self.check_limits()
        finally:
            self.set_state("busy")

    def halt(self, state: Literal["suspended", "parked"]) -> None:
        """End a real run here, and return when the next one goes on."""
        self.run_scope.close(has_failed=False)
        self.has_ever_halted = True
        if self.group is None:
            next_run = self.timeline.now + self.run.delay
            while self.timeline.now < next_run:
                self.timeline.block(next_run)
            return
        self.set_state(state)
        # No limit can expire for a run that has ended, so this blocks on the timeline directly.
        while self.is_halted:
            self.timeline.block()
        self.must_park = False
        if self.is_discarded:
            raise ChildDiscarded

    def wait_for(self, name: str | None, seconds: float | None) -> ModelWait:
        """Wait for a signal or, without a name, sleep. The result has the signal, if one came."""
        inbox = self.run.inbox
        self.begin_step()
        wait = inbox.create_wait(name, seconds)
        self.wait = wait
        if any(interpreter.in_node_call for interpreter in self._self_and_ancestors()):
            self.run.waits_in_a_call = True
        try:
            while True:
                inbox.open_wait(wait)
                self.idle_until(lambda: wait.signal is not None, wait.deadline)
                if not self.must_park:
                    break
                self.halt("parked")
                self.begin_step()
        except BaseException:
            inbox.abandon_wait(wait)
            raise
        finally:
            self.wait = None
        inbox.close_wait(wait)
        return wait
