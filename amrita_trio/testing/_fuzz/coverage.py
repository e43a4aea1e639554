"""Counting the steps that a program takes, and the instructions that it comes to.

The model does the counting. An observer on the real run would change the path that the engine
takes, and is not told of jumps. A run that has passed did what the model did.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from math import inf

import attrs

from .._programs.model.evaluator import Evaluator
from .._programs.model.exits import JumpExit
from .._programs.model.run import ModelRun
from .._programs.program import Program
from .._programs.syntax import (
    Address,
    ChainItem,
    ChildrenItem,
    FunctionItem,
    IfItem,
    InstructionItem,
    LoopItem,
    NodeItem,
    RetryItem,
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    TryItem,
    WaitItem,
)

_NAMES: dict[type, str] = {
    ChainItem: "into",
    IfItem: "IF",
    TryItem: "Try",
    RetryItem: "RETRY",
    TimeoutItem: "TIMEOUT",
    TriggerItem: "TRIGGER_EVENT",
}


@attrs.define
class Coverage:
    """What some programs have done. ``reached`` counts the programs that came to each instruction.

    The ``jump_*`` and ``call_*`` methods that nodes call are counted as instructions. ``steps`` has
    the calls of the programs' nodes, and not the steps that some instructions take by themselves.
    """

    programs: int = 0
    steps: int = 0
    reached: Counter[str] = attrs.Factory(Counter)

    def add(self, program: Program) -> None:
        run = run_counted(program)
        self.programs += 1
        self.steps += run.steps
        self.reached.update(run.reached)


def run_counted(program: Program, most_items: float = inf) -> CountedRun:
    """The model's run of ``program``. Raises ``OverflowError`` after ``most_items`` items."""
    run = CountedRun(program, most_items)
    _CountingEvaluator(program.body, run).attempt(())
    return run


class CountedRun(ModelRun):
    """A run of the model, with its counts. Its interpreters all add to them."""

    def __init__(self, program: Program, most_items: float) -> None:
        super().__init__(program.signals, program.delay)
        self.most_items = most_items
        self.steps = 0
        self.items_run = 0
        self.reached: set[str] = set()


class _CountingEvaluator(Evaluator):
    run: CountedRun

    def run_item(self, at: Address, jump: JumpExit | None = None) -> None:
        run = self.run
        run.items_run += 1
        if run.items_run > run.most_items:
            raise OverflowError("the program does not end")
        # A return leads to just after its call, and so does not run that call again.
        is_passed_over = jump is not None and jump.after and jump.address == at
        if at and not is_passed_over:
            run.reached.update(self._names_at(at))
            if isinstance(self.items[at], NodeItem):
                run.steps += 1
        super().run_item(at, jump)

    def _names_at(self, at: Address) -> Iterator[str]:
        """The instructions and methods that act when the item at this address is run."""
        # A function or an archive is skipped, unless a jump or a call leads to something inside it.
        match self.items[at[:-1]]:
            case FunctionItem(is_handler=is_handler):
                yield "INTER_FN" if is_handler else "FN"
            case SequenceItem(archived=True):
                yield "ARCHIVED_NODES"
        item = self.items[at]
        match item:
            case NodeItem(effect=effect, bound=bound):
                if bound is not None:
                    yield "bind"
                if effect and effect[0].startswith(("jump_", "call_")) and self.world.fuel > 0:
                    yield effect[0]
            # The items that stand for an instruction's own steps have a description for a name.
            case InstructionItem(name) | ChildrenItem(name) | WaitItem(name) if name.isupper():
                yield name
            case LoopItem(test_first=test_first):
                yield "WHILE" if test_first else "DO"
            case _ if type(item) in _NAMES:
                yield _NAMES[type(item)]
