"""What FUN_BLOCK, BATCH_RUN, RACE and MAP should do.

The rules, as the manual has them:

1. Children begin in order. Under a MAP's ``limit``, a child needs a permit for its steps. It gives
   that up while it is idle or halted, and a child that has begun gets one before a new child does.
2. If one child has suspended and none is busy, the idle ones are parked, and the parent suspends.
   The parent's next run goes on with all of them.
3. The outcome is decided by the winner of a RACE, by a ``BreakLoop``, or by the first error unless
   the instruction collects its errors. A limit of the parent's that expires decides it too.
4. Then the running children are cancelled. Once they are done, each halted child that owes a
   FINALLY is run again, cancelled, and the other halted ones are discarded.
5. A winner makes the errors of the others void, except for a ``BreakLoop``.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

from ..syntax import ChildrenItem, is_resumable
from .exits import ChildDiscarded, ExpiryExit, ModelExit, errors_raised_by_run
from .interpreter import ModelInterpreter, SiblingGroup


class ModelChildren:
    """Owns the children of one execution of an instruction, and their permits. A ``SiblingGroup``.

    ``make_child`` gets this group and an index. ``run_child`` runs a child to its end, and returns
    the exit that has ended it.
    """

    def __init__(
        self,
        parent: ModelInterpreter,
        item: ChildrenItem,
        make_child: Callable[[SiblingGroup, int], ModelInterpreter],
        run_child: Callable[[ModelInterpreter], ModelExit | None],
    ) -> None:
        self.parent = parent
        self.values: dict[int, Any] = {}  # By index, in the order in which the children finished.
        self.errors: list[str] = []
        self.is_being_left = False
        self.expired_during_step = False  # As opposed to while the parent was halted.

        self._timeline = parent.timeline
        self._make_child = make_child
        self._run_child = run_child
        self._is_race = item.name == "RACE"
        self._is_resumable = is_resumable(item)
        self._collects_errors = collects_errors(item)
        self._child_count = item.items if item.name == "MAP" else len(item.graphs)

        self._not_begun = deque(range(self._child_count))
        self._children: list[ModelInterpreter] = []  # Those that have begun and are not done.
        self._is_decided = False
        self._has_news = False  # Whether a child has changed since the parent became idle.
        self._stranded_errors: list[str] = []  # What the positions of cancelled children hold.
        self._trace_length_at_first_error: int | None = None

        self._has_limit = item.name == "MAP" and item.limit is not None
        self._free_permits = item.limit if self._has_limit and item.limit else inf
        self._permit_queue: deque[ModelInterpreter] = deque()
        # The marks that a child sees by getting a permit: those of whoever has made one free.
        self._marks_of_permit: set[int] = set()

    # The parent's side

    def run(self) -> None:
        """Leaves the outcome in ``values`` and ``errors``, unless a parent's limit expires."""
        parent = self.parent
        parent.begin_step()
        try:
            with parent.temporarily(children=self._children, held_errors=[]):
                self._run_until_all_done()
        finally:
            if self._trace_length_at_first_error is not None:
                parent.run.note_unsafe_stops(self._trace_length_at_first_error - 1)

    def _run_until_all_done(self) -> None:
        parent = self.parent
        is_parent_halted = False
        try:
            while self._supervise():
                is_parent_halted = True
                parent.halt("parked" if parent.must_park else "suspended")
                parent.begin_step()
                is_parent_halted = False
        except ChildDiscarded:
            self._discard(self._children.copy())
            raise
        except ExpiryExit as expiry:
            self._leave_on_expiry(expiry, is_parent_halted)
        else:
            self._cancel_running_children()
            self._end_halted_children()

    def _supervise(self) -> bool:
        """Run the children for one step of the parent. Returns whether the parent has to halt."""
        parent = self.parent
        self._marks_of_permit = self._timeline.seen_marks()
        self._permit_queue = deque(self._children)
        self._resume(self._children)
        is_parking = False
        while not self._is_decided:
            if self._can_grant_permit():
                parent.acquire_permit()  # A child's step also counts against its parent's limit.
            self._grant_permits()
            states = {child.state for child in self._children}
            if "busy" in states or (is_parking and "idle" in states):
                parent.block()
                parent.check_limits()
            elif "idle" not in states:
                return bool(self._children)  # Any that are left have halted.
            elif "suspended" in states or parent.must_park:
                is_parking = True
                for child in self._children:
                    child.must_park = child.state == "idle"
                    self._timeline.wake(child.task)
            else:
                self._has_news = False
                parent.idle_until(lambda: self._has_news)
        return False

    def _resume(self, halted: list[ModelInterpreter]) -> None:
        # The last children are those that get no permit yet. They go first, which shows whether
        # they do anything without one.
        for child in reversed(halted):
            child.state = "busy"
            self._timeline.wake(child.task)

    def _can_grant_permit(self) -> bool:
        return bool(self._free_permits and (self._permit_queue or self._not_begun))

    def _grant_permits(self) -> None:
        while self._can_grant_permit():
            if self._permit_queue:
                child = self._permit_queue.popleft()
            else:
                child = self._begin_child(self._not_begun.popleft())
            if child.state == "busy":
                self._free_permits -= 1
                child.has_permit = True
                self._timeline.wake(child.task, self._marks_of_permit)

    def _begin_child(self, index: int) -> ModelInterpreter:
        child = self._make_child(self, index)
        child.task = self._timeline.create_task(partial(self._child_main, index, child))
        self._children.append(child)
        return child

    # Leaving the instruction

    def _leave_on_expiry(self, expiry: ExpiryExit, is_parent_halted: bool) -> None:
        """End all children, and raise ``expiry`` unless the step has errors to raise instead."""
        parent = self.parent
        self.expired_during_step = not is_parent_halted
        # A TIMEOUT leaves the instruction for good. After a cancellation a later run might go on.
        self.is_being_left = expiry.limit is not parent.cancellation
        for interpreter in parent.subtree():
            expiry.limit.held_errors += interpreter.held_errors
        if is_parent_halted:
            # No step is under way that could raise the errors that are held.
            expiry.stranded_kinds = self.errors
            self.errors = []
        self._cancel_running_children()
        step_raises_errors = bool(self.errors) and not is_parent_halted
        with parent.temporarily(is_aborting=parent.is_aborting or not step_raises_errors):
            self._end_halted_children()
        if not step_raises_errors:
            expiry.kinds += [kind for kind in self.errors if kind != "BreakLoop"]
            expiry.stranded_kinds += self._stranded_errors
            raise expiry

    def _cancel_running_children(self) -> None:
        """Cancel all children, and wait for those that are not halted."""
        self._is_decided = True
        trace_length = len(self.parent.world.trace)
        for child in self._children:
            child.cancellation.deadline = -inf
            if not child.is_halted:
                self._timeline.wake(child.task)
                continue
            # The waits of a halted child can take no signal from now on.
            for interpreter in child.subtree():
                if interpreter.wait is not None:
                    self.parent.run.inbox.abandon_wait(interpreter.wait)
        self._wait_for_running_children(trace_length)

    def _end_halted_children(self) -> None:
        """Discard the children that owe no FINALLY, and let the others run theirs."""
        parent = self.parent
        owing = [child for child in self._children if _owes_any_finally(child)]
        self._discard([child for child in self._children if child not in owing])
        if not owing:
            return
        # This is clean-up, so no limit cuts the parent's wait for its permit short.
        with parent.temporarily(limits=[], outer_limits=parent.outer_limits + parent.limits):
            parent.acquire_permit()
        self.is_being_left = True
        self._permit_queue.clear()
        self._resume(owing)
        self._wait_for_running_children(len(parent.world.trace))

    def _wait_for_running_children(self, trace_length: int) -> None:
        """``trace_length`` is from when the wait began. What follows it is noted as unsafe."""
        run = self.parent.run
        if not self._has_running_children() and not self.errors:
            return
        while self._has_running_children():
            self._not_begun.clear()
            self._grant_permits()
            self._timeline.block()
        run.note_unsafe_stops(trace_length - 1)
        if self.errors:
            run.unsafe_snapshots.update(range(trace_length, len(run.world.trace) + 1))

    def _has_running_children(self) -> bool:
        return not all(child.is_halted for child in self._children)

    def _discard(self, halted: list[ModelInterpreter]) -> None:
        """End these children's tasks, without running anything of their programs."""
        for child in halted:
            loses_errors = any(interpreter.held_errors for interpreter in child.subtree())
            self._timeline.doubt_if(loses_errors, "a child that holds errors is dropped")
            child.is_discarded = True
        self._resume(halted)
        while any(child.state != "done" for child in halted):
            self._timeline.block()

    # The children's side

    def notify_parent(self) -> None:
        self._has_news = True
        self._timeline.wake(self.parent.task)

    def request_permit(self, child: ModelInterpreter) -> None:
        if child in self._permit_queue:
            return
        if self._has_limit:
            self._timeline.use(self)
        self._permit_queue.append(child)
        self.notify_parent()

    def release_permit(self, child: ModelInterpreter) -> None:
        if child in self._permit_queue:
            self._permit_queue.remove(child)
        if not child.has_permit:
            return
        child.has_permit = False
        self._free_permits += 1
        if self._has_limit:
            self._timeline.use(self)
            self._marks_of_permit = self._timeline.seen_marks()

    def _child_main(self, index: int, child: ModelInterpreter) -> None:
        try:
            ending = self._run_child(child)
        except ChildDiscarded:
            pass
        else:
            self._note_ending(index, child, ending)
        self._children.remove(child)
        child.set_state("done")

    def _note_ending(self, index: int, child: ModelInterpreter, ending: ModelExit | None) -> None:
        has_won = ending is None and self._is_race and not (self.values or self.is_being_left)
        if ending is None:
            self.values[index] = child.value
        elif isinstance(ending, ExpiryExit) and self._is_resumable:
            self._stranded_errors += ending.stranded_kinds

        kinds = errors_raised_by_run(ending)
        if kinds and self._trace_length_at_first_error is None:
            self._trace_length_at_first_error = len(child.world.trace)
        self.errors = self.errors + kinds
        if has_won:
            self.is_being_left = True
            self.errors = [kind for kind in self.errors if kind == "BreakLoop"]
        self.parent.held_errors = self.errors
        is_mixed = "BreakLoop" in self.errors and len(self.errors) > 1
        self._timeline.doubt_if(is_mixed, "a break meets an error")

        if has_won or "BreakLoop" in kinds or (kinds and not self._collects_errors):
            self._decide(by=child)
        self._timeline.mark_progress()

    def _decide(self, by: ModelInterpreter) -> None:
        """The other children are to be cancelled. How far a busy one gets first is up to Trio."""
        is_sibling_moving = any(
            sibling.has_permit or self._timeline.is_ready(sibling.task)
            for sibling in self._children
            if sibling is not by and sibling.state == "busy"
        )
        has_sibling_moved = self._child_count > 1 and not self._timeline.has_seen_all_progress()
        if not self._is_decided:
            is_racy = is_sibling_moving or has_sibling_moved
            self._timeline.doubt_if(is_racy, "a child is cancelled mid-way")
        self._is_decided = True


def collects_errors(item: ChildrenItem) -> bool:
    """Whether the other children go on when one has failed."""
    return item.name == "RACE" or not item.fail_fast


def _owes_any_finally(child: ModelInterpreter) -> bool:
    return any(interpreter.owes_finally for interpreter in child.subtree())
