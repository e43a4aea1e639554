"""One interpreter of the model, as far as time goes: its limits, its waits and its halts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, Literal, Protocol, TypeAlias

import attrs

from ..world import World
from .exits import ChildDiscarded, ExpiryExit, TimeLimit
from .failures import FailureNotes, Surroundings
from .providers import ModelScope
from .signals import ModelInbox, ModelWait

_State: TypeAlias = Literal["awake", "resting", "suspended", "parked", "done"]


@attrs.define
class ModelRun:
    """What all the interpreters of one run share, and what the model has noted about the run."""

    world: World
    inbox: ModelInbox
    delay: float
    exposed: set[int] = attrs.Factory(set)  # Indices in the trace after which a stop repeats work.
    # Lengths of the trace at which a child's error is on its way, and so in no snapshot.
    unsettled: set[int] = attrs.Factory(set)
    waits_in_a_call: bool = False  # Which a durable run refuses.
    # A held error was handled as its TIMEOUT expired. A parked run would have raised it.
    handles_at_a_deadline: bool = False
    failures: FailureNotes = attrs.Factory(FailureNotes)


class SiblingGroup(Protocol):
    """The children of one instruction, as each of them sees it."""

    parent: ModelInterpreter
    winding_down: bool

    def changed(self) -> None: ...
    def queue(self, child: ModelInterpreter) -> None: ...
    def release(self, child: ModelInterpreter) -> None: ...


class ModelInterpreter:
    def __init__(self, model_run: ModelRun, group: SiblingGroup | None) -> None:
        self.model_run, self.group = model_run, group
        self.world, self.timeline = model_run.world, model_run.inbox.timeline
        self.task = self.timeline.current
        self.span = ModelScope(self.world)  # Of the run, which a halt ends.
        self.steps = 0
        self.cancel = TimeLimit(inf)  # To cancel a child is to move this into the past.
        self.limits = [self.cancel]  # Those entered since the innermost FINALLY.
        self.outer_limits: list[TimeLimit] = []
        self.around = Surroundings()
        self.may_suspend = True
        self.in_call = False
        self.aborting = False  # In a FINALLY that an interrupt or an expiry is waiting for.
        self.owes = False  # In a Try that has a FINALLY.
        self.state: _State = "awake"
        self.placed = group is None
        self.dismissed = self.dropped = self.has_halted = False
        self.wait: ModelWait | None = None
        self.below: list[
            ModelInterpreter
        ] = []  # The children that it has begun and that are not done.
        self.held: list[str] = []  # The errors of its children, until the others are done.

    @contextmanager
    def within(self, **fields: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in fields}
        vars(self).update(fields)
        try:
            yield
        finally:
            vars(self).update(before)

    @contextmanager
    def exposing(self, exposed: bool = True, before: int = 1) -> Iterator[None]:
        start = self.timeline.surely_traced()
        try:
            yield
        finally:
            if exposed:
                self.model_run.exposed.update(range(start - before, len(self.world.trace)))

    @contextmanager
    def owing_errors(self, kinds: list[str]) -> Iterator[None]:
        """For a handler, after which the rest of its group goes on."""
        try:
            yield
        except ChildDiscarded:
            self.timeline.doubt_if(kinds, "a child that holds errors is dropped")
            raise

    def tree(self) -> Iterator[ModelInterpreter]:
        yield self
        for child in self.below:
            yield from child.tree()

    @property
    def halted(self) -> bool:
        return self.state in ("suspended", "parked")

    @property
    def _has_a_wait(self) -> bool:
        return any(branch.wait is not None for branch in self.tree())

    @property
    def hurried(self) -> bool:
        return self.aborting or any(it.deadline <= self.timeline.now for it in self.outer_limits)

    @property
    def refuses_to_suspend(self) -> bool:
        group = self.group
        inherited = group is not None and (group.winding_down or group.parent.refuses_to_suspend)
        return inherited or not self.may_suspend

    # Steps

    def check_limits(self) -> None:
        if late := [limit for limit in self.limits if limit.deadline <= self.timeline.now]:
            raise ExpiryExit(min(late, key=lambda limit: limit.deadline))

    def step(self) -> None:
        self.check_limits()
        if not self._has_a_wait:  # Taking one up needs no place.
            self.take_place()
        self.timeline.mark()
        self.steps += 1

    def take_place(self) -> None:
        while self.group is not None and not (self.placed or self.hurried):
            self.group.queue(self)
            self.block()
            self.check_limits()

    # Standing still

    def block(self, until: float = inf) -> None:
        limits = (limit.deadline for limit in self.limits + self.outer_limits)
        moments = [until, *(moment for moment in limits if moment > self.timeline.now)]
        soonest = min(moments)
        self.timeline.doubt_if(soonest < inf and moments.count(soonest) > 1, "two deadlines meet")
        self.timeline.block(soonest)

    def become(self, state: _State) -> None:
        if state != self.state:
            self.state = state
            if self.group is not None:
                if state != "awake":
                    self.group.release(self)
                self.group.changed()

    def rest(self, ready: Callable[[], object], deadline: float = inf) -> None:
        """Until ``ready()``, the deadline or a dismissal."""
        try:
            while not (ready() or self.dismissed) and self.timeline.now < deadline:
                self.become("awake" if self.hurried or self.in_call else "resting")
                self.block(deadline)
                self.check_limits()
        finally:
            self.become("awake")

    def halt(self, state: Literal["suspended", "parked"]) -> None:
        """This run ends here, and the next goes on."""
        self.span.close(failed=False)
        self.has_halted = True
        if self.group is None:
            end = self.timeline.now + self.model_run.delay
            while self.timeline.now < end:
                self.timeline.block(end)
            return
        self.become(state)
        while self.halted:
            self.timeline.block()
        self.dismissed = False
        if self.dropped:
            raise ChildDiscarded

    def wait_for(self, name: str | None, seconds: float | None) -> ModelWait:
        inbox = self.model_run.inbox
        self.step()
        self.wait = wait = inbox.open(name, seconds)
        self.model_run.waits_in_a_call |= any(branch.in_call for branch in self._line())
        try:
            while True:
                inbox.listen(wait)
                self.rest(lambda: wait.signal, wait.deadline)
                if not self.dismissed:
                    break
                self.halt("parked")
                self.step()
        except BaseException:
            inbox.leave(wait)
            raise
        finally:
            self.wait = None
        inbox.close(wait)
        return wait

    def _line(self) -> Iterator[ModelInterpreter]:
        yield self
        if self.group is not None:
            yield from self.group.parent._line()
