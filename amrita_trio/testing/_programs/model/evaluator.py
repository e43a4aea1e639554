"""What a program should do, worked out by walking its tree with Python's own control flow.

A jump is an exception. It travels out to the nearest call or clause that holds its target, which
is where ``run_enclosed`` catches it. That then walks down again and skips everything in front of
the target.

So each kind of item can be run from any of its slots. In the methods below, ``jump`` is the jump
that is on its way down, if any, and ``start`` is the index of the slot that it leads into. Without
a jump ``start`` is 0. ``syntax.slots`` has the layout of each item.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import attrs

from ..syntax import (
    EVENT_STEP,
    MAP_ITEMS_STEP,
    WAIT_STEP,
    Address,
    ChainItem,
    ChildrenItem,
    FunctionItem,
    IfItem,
    InstructionItem,
    Item,
    LoopItem,
    NodeItem,
    RetryItem,
    ScriptedSignal,
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    TryItem,
    WaitItem,
    is_resumable,
    shows_every_operand,
    slots,
)
from .children import ModelChildren, collects_errors
from .exits import (
    ErrorExit,
    ExpiryExit,
    InterruptExit,
    JumpExit,
    ModelExit,
    TimeLimit,
    errors_in,
    errors_raised_by_run,
)
from .interpreter import ModelInterpreter, SiblingGroup
from .nodes import construct_event, run_node, run_trigger
from .run import ModelRun
from .transfers import run_transfer
from .try_clauses import run_try


def evaluate(
    body: SequenceItem, script: tuple[ScriptedSignal, ...] | None, delay: float
) -> ModelRun:
    """Run a program from its start to its end, and past every SUSPEND."""
    run = ModelRun(script, delay)
    top = Evaluator(body, run)
    ending = _run_whole_graph(top)
    run.errors = errors_raised_by_run(ending)
    # An interrupt leaves no return stack.
    if ending is None:
        run.return_stack = [tuple(entry) for entry in top.return_stack]
    elif isinstance(ending, ErrorExit):
        run.return_stack = [tuple(entry) for entry in ending.stack]
    return run


def _run_whole_graph(pc: ModelInterpreter) -> ModelExit | None:
    """Returns the exit that has ended the run, or None if it has finished."""
    ending = pc.attempt(())
    has_failed = isinstance(ending, ExpiryExit) or bool(errors_raised_by_run(ending))
    pc.run_scope.close(has_failed)
    return ending


class Evaluator(ModelInterpreter):
    """An interpreter of the model that knows how to run each kind of item."""

    def __init__(
        self, graph: SequenceItem, run: ModelRun, group: SiblingGroup | None = None
    ) -> None:
        super().__init__(graph, run, group)
        for item in self.items.values():
            if isinstance(item, InstructionItem) and item.name == "GOTO":
                run.failures.has_jumps = True

    def run_item(self, at: Address, jump: JumpExit | None = None) -> None:
        item = self.items[at]
        start = 0
        if jump is not None:
            self.run.failures.has_jumps = True
            if jump.leads_into(at):
                self.value_is_stray = True
            if not jump.leads_into(at):  # The target was in an earlier item, which has been run.
                jump = None
            elif jump.address != at:
                start = jump.address[len(at)]
            elif jump.after:
                return

        match item:
            case NodeItem():
                run_node(self, item, at)
            case InstructionItem():
                self._run_instruction(item, at)
            case SequenceItem(archived=True) | FunctionItem() if start == 0:
                pass  # These are skipped, unless a jump leads past their head.
            case SequenceItem() | FunctionItem():
                for index in range(start, len(slots(item))):
                    self.run_item((*at, index), jump)
            case ChainItem():
                self._run_chain(item, at, start, jump)
            case IfItem():
                self._run_if(item, at, start, jump)
            case LoopItem():
                with self.temporarily(surroundings=attrs.evolve(self.surroundings, in_loop=True)):
                    self._run_loop(item, at, start, jump)
            case TryItem():
                run_try(self, item, at, start, jump)
            case RetryItem() | TimeoutItem() if start > 1:
                pass  # The jump leads to the end, past the body.
            case RetryItem():
                self._run_retry(item, (*at, 1), jump)
            case TimeoutItem():
                self._run_timeout(item, (*at, 1), jump)
            case TriggerItem() if start == 0:
                run_trigger(self, item)
            case TriggerItem():
                self.run_item((*at, start))
            case WaitItem():
                if start == 0:
                    self._run_wait(item)
                elif start < item.into_index:
                    self.run_item((*at, start))
                self._run_into(item.into, (*at, item.into_index), start, jump)
            case ChildrenItem():
                if start == 0:
                    self._run_children(item, at)
                elif start == 1:
                    self.run_item((*at, start))
                self._run_into(item.into, (*at, 2), start, jump)

    def _run_instruction(self, item: InstructionItem, at: Address) -> None:
        # Only a jump or a call gets to an instruction's own step in this way. That step then runs
        # alone, without the rest of its instruction.
        container: Any = self.items[at[:-1]]
        if item is MAP_ITEMS_STEP:
            self.begin_step()
            numbers = range(container.items)
            self.value = numbers if container.into is None else list(numbers)
            self.value_is_stray = True
        elif item is EVENT_STEP:
            construct_event(self, container)
            self.value_is_stray = True
        elif item is WAIT_STEP:
            self.timeline.doubt_if(True, "a jump hands a stray value to a wait")
        elif item.name == "INTERRUPT":
            raise InterruptExit
        elif item.name == "SUSPEND":
            if self.refuses_to_suspend:
                raise self.new_error("IllegalState")
            self.step_count += 1  # To stop inside a Try is to have entered it.
            self.halt("suspended")
        else:
            run_transfer(self, item, at)

    def _run_chain(self, item: ChainItem, at: Address, start: int, jump: JumpExit | None) -> None:
        jumps_past_the_head = jump is not None and jump.after
        if start == 0 and not jumps_past_the_head:
            self.value = None
        if start <= 1:
            self.run_item((*at, 1), jump)
        for index in range(max(start, 2), len(item.stages) + 1):
            self._doubt_a_stray_operand()
            with self.temporarily(operand=self.value):
                self.run_enclosed((*at, index), jump)

    def _doubt_a_stray_operand(self) -> None:
        if self.value_is_stray and self.value is not None and shows_every_operand(self.graph):
            self.timeline.doubt_if(True, "a jump hands on a value that no snapshot holds")

    # Branches and loops

    def _test(self, condition: Address, jump: JumpExit | None) -> bool:
        self.run_item(condition, jump)
        return bool(self.value)

    def _run_if(self, item: IfItem, at: Address, start: int, jump: JumpExit | None) -> None:
        # Each branch takes three slots: its head, its condition and its body.
        else_head = 3 * len(item.branches)
        for head in range(0, else_head, 3):
            body = head + 2
            if start > body:
                continue
            if start == body or self._test((*at, head + 1), jump):
                self.run_item((*at, body), jump)
                return
        if item.otherwise is not None and start <= else_head + 1:
            self.run_item((*at, else_head + 1), jump)

    def _run_loop(self, item: LoopItem, at: Address, start: int, jump: JumpExit | None) -> None:
        if start == len(slots(item)) - 1:
            return
        skips_test = start == item.body_index or (start == 0 and not item.test_first)
        while skips_test or self._test((*at, item.condition_index), jump):
            try:
                with self.temporarily(surroundings=self.surroundings.catching("BreakLoop")):
                    self.run_item((*at, item.body_index), jump)
            except ErrorExit as error:
                if error.is_break:
                    return
                raise
            skips_test = False
            jump = None

    # RETRY and TIMEOUT

    def _run_retry(self, item: RetryItem, body: Address, jump: JumpExit | None) -> None:
        for attempt in range(1, int(item.attempts) + 1):
            is_last = attempt == int(item.attempts)
            surroundings = self.surroundings
            if not is_last:
                surroundings = surroundings.catching("Exception")
            if attempt > 1:
                surroundings = attrs.evolve(surroundings, in_later_attempt=True)
            try:
                with self.temporarily(surroundings=surroundings):
                    self.run_enclosed(body, jump)
                return
            except ErrorExit as error:
                if error.is_break or is_last:
                    raise
            jump = None

    def _run_timeout(self, item: TimeoutItem, body: Address, jump: JumpExit | None) -> None:
        limit = TimeLimit(self.timeline.now + item.seconds)
        with self.temporarily(limits=[*self.limits, limit]):
            pending = self.attempt(body, jump)
        if isinstance(pending, ExpiryExit):
            self.value_is_stray = True
        errors = errors_in(pending)
        if Counter(limit.held_errors) - Counter(errors):
            self.run.handles_at_a_deadline = True

        if isinstance(pending, ExpiryExit) and pending.limit is limit:
            # Errors that were on their way out are raised in place of the TimeoutError.
            raise self.new_error(*(errors or ["TimeoutError"]))
        # A body can end late without being cut short, as when its last step is in a FINALLY.
        is_late = limit.deadline <= self.timeline.now
        if is_late and not errors and not isinstance(pending, InterruptExit | ExpiryExit):
            raise self.new_error("TimeoutError")
        if pending is not None:
            raise pending

    # Waits and children

    def _run_wait(self, item: WaitItem) -> None:
        argument: Any = item.argument
        if isinstance(argument, tuple):
            self.begin_step()  # This is the node that gives the argument.
            map_item = self.operand if isinstance(self.operand, int) else 0
            argument = argument[map_item % len(argument)]
        self.value = None
        if item.name == "SLEEP":
            self.wait_for(None, argument)
            return
        signal = self.wait_for(argument, item.timeout).signal
        if signal is None:
            raise self.new_error("TimeoutError")
        self.value = list(signal.payload)

    def _run_into(self, into: Item | None, at: Address, start: int, jump: JumpExit | None) -> None:
        """Run an ``into`` body with the last value as its operand. That value stays the value."""
        into_index = at[-1]
        if into is None or start > into_index:
            return
        if start > 0:
            self._doubt_a_stray_operand()
        if start == into_index and self.has_ever_halted:
            is_visible = isinstance(self.value, list)
            self.timeline.doubt_if(is_visible, "a jump hands on a value that no snapshot holds")
        with self.temporarily(operand=self.value):
            self.run_enclosed(at, jump)
            self.value = self.operand

    def _run_children(self, item: ChildrenItem, at: Address) -> None:
        def make_child(group: SiblingGroup, index: int) -> Evaluator:
            return self._make_child(item, at, group, index)

        children = ModelChildren(self, item, make_child, _run_whole_graph)
        # An instruction that is not resumable is one step, and a stop inside it repeats it whole.
        with self.unsafe_to_stop(not is_resumable(item)):
            try:
                children.run()
            except ExpiryExit:
                if children.expired_during_step:
                    self.value = None
                raise
        self.value = None
        if children.errors:
            raise self.new_error(*children.errors)
        if item.name == "RACE":
            if not children.values:  # Every body has been interrupted.
                raise self.new_error("IllegalState")
            self.value = next(iter(children.values.values()))
        elif item.name == "MAP":
            self.value = [children.values.get(index) for index in range(item.items)]

    def _make_child(
        self, item: ChildrenItem, at: Address, group: SiblingGroup, index: int
    ) -> Evaluator:
        if item.name == "MAP":
            child = type(self)(item.graphs[0], self.run, group)
            child.operand = index
        else:
            child = type(self)(item.graphs[index], self.run, group)
            child.operand = self.operand
        child.surroundings = self.surroundings.inside((at, index), is_resumable(item))
        if collects_errors(item):
            child.surroundings = attrs.evolve(child.surroundings, siblings_outlive_errors=True)
        return child
