"""Counting the steps that a program takes, and the instructions that it comes to.

The model does the counting. An observer on the real run would change the path that the engine
takes, and is not told of jumps. A run that has passed did what the model did.
"""

from __future__ import annotations

from collections import Counter

import attrs

from .._programs.model.evaluator import Evaluator
from .._programs.model.exits import JumpExit
from .._programs.model.interpreter import SiblingGroup
from .._programs.model.run import ModelRun
from .._programs.program import Program
from .._programs.syntax import (
    Address,
    ChildrenItem,
    FunctionItem,
    IfItem,
    InstructionItem,
    Item,
    LoopItem,
    NodeItem,
    RetryItem,
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    TryItem,
    WaitItem,
)

# No generated program comes near to running this many items, because its fuel runs out.
_MOST_ITEMS = 20_000
_NAMES = {
    IfItem: "IF",
    TryItem: "Try",
    RetryItem: "RETRY",
    TimeoutItem: "TIMEOUT",
    TriggerItem: "TRIGGER_EVENT",
}


@attrs.define
class Coverage:
    """What some programs have done. ``reached`` counts the programs that came to each instruction.

    The ``jump_*`` and ``call_*`` methods that nodes call are counted as instructions.
    """

    programs: int = 0
    steps: int = 0
    reached: Counter[str] = attrs.Factory(Counter)

    def add(self, program: Program) -> None:
        run = run_counted(program)
        self.programs += 1
        self.steps += run.steps
        self.reached.update(run.reached)


def run_counted(program: Program) -> CountedRun:
    """The model's run of ``program``. Raises ``OverflowError`` if that does not end."""
    run = CountedRun(program)
    _CountingEvaluator(program.body, run).attempt(())
    return run


class CountedRun(ModelRun):
    def __init__(self, program: Program) -> None:
        super().__init__(program.signals, program.delay)
        self.steps = 0
        self.items_run = 0
        self.reached: set[str] = set()


class _CountingEvaluator(Evaluator):
    run: CountedRun

    def begin_step(self) -> None:
        super().begin_step()
        self.run.steps += 1

    def run_item(self, at: Address, jump: JumpExit | None = None) -> None:
        run = self.run
        run.items_run += 1
        if run.items_run > _MOST_ITEMS:
            raise OverflowError("the program does not end")
        name = self._name_if_it_acts(at, jump)
        if name is not None:
            run.reached.add(name)
        super().run_item(at, jump)

    def _name_if_it_acts(self, at: Address, jump: JumpExit | None) -> str | None:
        """Returns None for an item that is no instruction, or that is passed over."""
        arrives = jump is not None and jump.leads_into(at)
        if arrives and jump is not None and jump.after and jump.address == at:
            return None
        # A function or an archive runs only if a jump or a call leads to something inside it.
        match self.items[at[:-1]] if at else None:
            case FunctionItem(is_handler=is_handler):
                self.run.reached.add("INTER_FN" if is_handler else "FN")
            case SequenceItem(archived=True):
                self.run.reached.add("ARCHIVED_NODES")
        item = self.items[at]
        if isinstance(item, NodeItem) and self.world.fuel <= 0:
            return None
        return _name_of(item)

    def _make_child(
        self, item: ChildrenItem, at: Address, group: SiblingGroup, index: int
    ) -> Evaluator:
        child = super()._make_child(item, at, group, index)
        child.__class__ = _CountingEvaluator  # The model makes its children of its own class.
        return child


def _name_of(item: Item | None) -> str | None:
    match item:
        case NodeItem(effect=(str(method), *_)) if method.startswith(("jump_", "call_")):
            return method
        # The items that stand for an instruction's own steps have a description for a name.
        case InstructionItem(name) | ChildrenItem(name) | WaitItem(name) if name.isupper():
            return name
        case LoopItem(test_first=test_first):
            return "WHILE" if test_first else "DO"
    return _NAMES.get(type(item))
