"""What FUN_BLOCK, BATCH_RUN, RACE and MAP should do."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, Protocol

from ..syntax import ChildrenItem, is_resumable
from .branch import ModelInterpreter, SiblingGroup
from .exits import ChildDiscarded, ExpiryExit, ModelExit, errors_of_a_run


class ChildFactory(Protocol):
    def __call__(
        self, group: SiblingGroup, index: int
    ) -> tuple[ModelInterpreter, Callable[[], tuple[ModelExit | None, Any]]]:
        """A child, and what runs it and gives its exit and its value."""


class ModelChildren:
    def __init__(self, parent: ModelInterpreter, item: ChildrenItem, spawn: ChildFactory) -> None:
        self.parent, self.timeline = parent, parent.timeline
        self.values: dict[int, Any] = {}  # Of those that got to their end, first come first.
        self.errors: list[str] = []
        self.winding_down = self.was_cut_short = False
        self._resumable = is_resumable(item)
        self._loose: list[str] = []  # What the positions of cancelled children still hold.
        self._spawn = spawn
        self._race = item.name == "RACE"
        self._patient = self._race or not item.fail_fast
        self._limited = item.name == "MAP" and item.limit is not None
        self._free = item.limit if self._limited and item.limit else inf
        self._size = item.items if item.name == "MAP" else len(item.graphs)
        self._new = deque(range(self._size))
        self._children: list[ModelInterpreter] = []
        self._queue: deque[ModelInterpreter] = deque()
        self._handover: set[int] = set()  # What is known to whoever gets a place.
        self._news = False
        self._over = False  # The children that are left are to be cancelled.
        self._troubled: int | None = None  # The length of the trace at the first error.

    # The parent's side

    def run(self) -> None:
        """Leaves the outcome in ``values`` and ``errors``, unless a limit of the parent's ends."""
        parent = self.parent
        parent.step()
        try:
            with parent.within(below=self._children, held=[]):
                self._run()
        finally:
            if self._troubled is not None:
                parent.model_run.exposed.update(range(self._troubled - 1, len(parent.world.trace)))

    def _run(self) -> None:
        parent, halted = self.parent, False
        try:
            while self._tend():
                halted = True
                parent.halt("parked" if parent.dismissed else "suspended")
                parent.step()
                halted = False
        except ChildDiscarded:
            self._drop(self._children)
            raise
        except ExpiryExit as expiry:
            self.was_cut_short = not halted
            self.winding_down = expiry.limit is not parent.cancel
            expiry.limit.held += [kind for below in parent.tree() for kind in below.held]
            if halted:  # No step is under way that could raise the errors that are held.
                expiry.loose, self.errors = self.errors, []
            self._cancel()
            raised = bool(self.errors) and not halted
            with parent.within(aborting=parent.aborting or not raised):
                self._wind_down()
            if not raised:
                expiry.kinds += [kind for kind in self.errors if kind != "BreakLoop"]
                expiry.loose += self._loose
                raise
        else:
            self._cancel()
            self._wind_down()

    def _tend(self) -> bool:
        """One step of the parent. Says whether it ends in a halt."""
        parent, children = self.parent, self._children
        self._handover = self.timeline.known()
        self._queue = deque(children)
        self._thaw(children)
        halting = False
        while not self._over:
            if self._free and (self._queue or self._new):
                parent.take_place()
            self._hand_out()
            states = {child.state for child in children}
            if "awake" in states or (halting and "resting" in states):
                parent.block()
                parent.check_limits()
            elif "resting" not in states:
                return bool(children)
            elif "suspended" in states or parent.dismissed:
                halting = True
                for child in children:
                    child.dismissed = child.state == "resting"
                    self.timeline.wake(child.task)
            else:
                self._news = False
                parent.rest(lambda: self._news)
        return False

    def _thaw(self, children: list[ModelInterpreter]) -> None:
        # Those that have no place yet go first, to show whether they do anything without one.
        for child in children[::-1]:
            child.state = "awake"
            self.timeline.wake(child.task)

    def _hand_out(self) -> None:
        while self._free and (self._queue or self._new):
            child = self._queue.popleft() if self._queue else self._begin(self._new.popleft())
            if child.state == "awake":
                self._free -= 1
                child.placed = True
                self.timeline.wake(child.task, self._handover)

    def _begin(self, index: int) -> ModelInterpreter:
        child, work = self._spawn(self, index)
        child.task = self.timeline.start(partial(self._live, index, child, work))
        self._children.append(child)
        return child

    def _cancel(self) -> None:
        """Those that are running. The others have to wait until these are done."""
        self._over, start = True, len(self.parent.world.trace)
        for child in self._children:
            child.cancel.deadline = -inf
            if not child.halted:
                self.timeline.wake(child.task)
            for below in child.tree() if child.halted else ():
                if below.wait is not None:
                    self.parent.model_run.inbox.leave(below.wait)
        self._join(start)

    def _wind_down(self) -> None:
        owing = [it for it in self._children if any(below.owes for below in it.tree())]
        self._drop([child for child in self._children if child not in owing])
        if owing:
            parent = self.parent
            with parent.within(limits=[], outer_limits=parent.outer_limits + parent.limits):
                parent.take_place()
            self.winding_down = True
            self._queue.clear()
            self._thaw(owing)
            self._join(len(self.parent.world.trace))

    def _join(self, start: int) -> None:
        model_run = self.parent.model_run
        if all(child.halted for child in self._children) and not self.errors:
            return
        while not all(child.halted for child in self._children):
            self._new.clear()
            self._hand_out()
            self.timeline.block()
        model_run.exposed.update(range(start - 1, len(model_run.world.trace)))
        if self.errors:
            model_run.unsettled.update(range(start, len(model_run.world.trace) + 1))

    def _drop(self, children: list[ModelInterpreter]) -> None:
        for child in (children := children.copy()):
            lost = any(below.held for below in child.tree())
            self.timeline.doubt_if(lost, "a child that holds errors is dropped")
            child.dropped = True
        self._thaw(children)
        while any(child.state != "done" for child in children):
            self.timeline.block()

    # The children's side

    def changed(self) -> None:
        self._news = True
        self.timeline.wake(self.parent.task)

    def queue(self, child: ModelInterpreter) -> None:
        if child not in self._queue:
            if self._limited:
                self.timeline.use(self)
            self._queue.append(child)
            self.changed()

    def release(self, child: ModelInterpreter) -> None:
        if child in self._queue:
            self._queue.remove(child)
        if child.placed:
            child.placed = False
            self._free += 1
            if self._limited:
                self.timeline.use(self)
                self._handover = self.timeline.known()

    def _live(
        self, index: int, child: ModelInterpreter, work: Callable[[], tuple[ModelExit | None, Any]]
    ) -> None:
        try:
            end, value = work()
        except ChildDiscarded:
            pass
        else:
            self._ended(index, child, end, value)
        self._children.remove(child)
        child.become("done")

    def _ended(
        self, index: int, child: ModelInterpreter, end: ModelExit | None, value: Any
    ) -> None:
        kinds, timeline = errors_of_a_run(end), self.timeline
        won = end is None and self._race and not (self.values or self.winding_down)
        self.winding_down |= won
        if end is None:
            self.values[index] = value
        elif isinstance(end, ExpiryExit) and self._resumable:
            self._loose += end.loose
        if kinds and self._troubled is None:
            self._troubled = len(child.world.trace)
        self.errors = [kind for kind in self.errors + kinds if not won or kind == "BreakLoop"]
        self.parent.held = self.errors
        timeline.doubt_if("BreakLoop" in self.errors and self.errors[1:], "a break meets an error")
        if won or (kinds and not self._patient) or "BreakLoop" in kinds:
            others = (it for it in self._children if it is not child and it.state == "awake")
            busy = any(it.placed or timeline.is_ready(it.task) for it in others)
            unseen = self._size > 1 and not timeline.marks <= timeline.known()
            timeline.doubt_if((busy or unseen) and not self._over, "a child is cancelled mid-way")
            self._over = True
        timeline.mark()
