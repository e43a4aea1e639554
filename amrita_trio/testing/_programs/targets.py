"""The second stage of generating a graph: choosing a target for each of its jumps and calls.

The first stage leaves the empty address in their place, because addresses are not known until the
shape of the whole graph is.

The choice has to keep the program finite. A node's jump burns fuel, so it may go anywhere. An
instruction burns none, so it may only go forward, unless it is the body of an IF, whose condition
burns fuel for it.
"""

from __future__ import annotations

from typing import Any

import attrs

from .choices import Chooser
from .syntax import (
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
    TryItem,
    WaitItem,
    items_by_address,
)

# The methods of an interpreter that take an address. "call_sub" is here twice for its weight.
ABSOLUTE_METHODS = ["jump_to", "jump_far_ptr", "call_sub", "call_sub"]

_MISSING_ADDRESSES = [(99,), (0, -1), ()]
_WEIGHT_OF_A_FUNCTION = 5


def with_targets(graph: SequenceItem, choose: Chooser) -> SequenceItem:
    """A copy of ``graph`` in which every target is filled in."""
    filled: SequenceItem = _TargetChooser(graph, choose).fill(graph)
    return filled


class _TargetChooser:
    """Knows the addresses of one graph, and chooses among them."""

    def __init__(self, graph: SequenceItem, choose: Chooser) -> None:
        self._choose = choose
        self._items = items_by_address(graph)
        # The empty address is the graph as a whole, to which nothing can jump.
        self._addresses = [address for address in self._items if address]

    def fill(self, part: Any) -> Any:
        """A copy with targets of ``part``, which is an item or any field of one."""
        match part:
            case NodeItem(effect=(method, *_)) if method in ABSOLUTE_METHODS:
                target = self._choose.pick(self._addresses + _MISSING_ADDRESSES)
                return attrs.evolve(part, effect=(method, target))
            case InstructionItem() if part.targets:
                return self._fill_instruction(part)
            case ChildrenItem() | WaitItem():
                # The graphs of children have addresses of their own, and have been filled already.
                return attrs.evolve(part, into=self.fill(part.into))
            case tuple():
                return tuple(self.fill(element) for element in part)
            case SequenceItem() | ChainItem() | IfItem() | LoopItem() | TryItem():
                return self._fill_fields(part)
            case RetryItem() | TimeoutItem() | FunctionItem():
                return attrs.evolve(part, body=self.fill(part.body))
        return part

    def _fill_fields(self, item: Any) -> Any:
        fields = attrs.astuple(item, recurse=False)
        return type(item)(*self.fill(fields))

    def _fill_instruction(self, instruction: InstructionItem) -> InstructionItem:
        at = next(address for address, item in self._items.items() if item is instruction)
        is_behind_condition = isinstance(self._items[at[:-1]], IfItem) and at[-1] == 2

        def is_allowed(target: Address) -> bool:
            return is_behind_condition or target > at

        options = [
            address
            for address in self._addresses
            if self._is_safe_target(address) and is_allowed(address)
        ]
        function_entries = []
        handler_entries = []
        for address, item in self._items.items():
            entry = (*address, 1)
            if isinstance(item, FunctionItem) and is_allowed(entry):
                function_entries.append(entry)
                if item.is_handler:
                    handler_entries.append(entry)
        options += function_entries * _WEIGHT_OF_A_FUNCTION
        if not options:
            return InstructionItem("NOP")

        pick = self._choose.pick
        if instruction.name == "INT" and handler_entries:
            # An INT mostly goes to a handler. Its second target, if it has one, is the way back.
            any_target = pick(options)
            handler = pick([handler_entries[0], *handler_entries, any_target])
            way_back = pick(options)
            targets = (handler, way_back)[: len(instruction.targets)]
        else:
            targets = tuple(pick(options) for _ in instruction.targets)
        return attrs.evolve(instruction, targets=targets)

    def _is_safe_target(self, address: Address) -> bool:
        """Whether an instruction may land here.

        It must not land between the head of an IF and a backward jump that is that IF's body, or
        the jump could be reached without burning fuel. Leaving out every control operation,
        condition and instruction makes sure of that.
        """
        item = self._items[address]
        if item is None or isinstance(item, InstructionItem):
            return False
        is_condition = isinstance(item, NodeItem) and bool(item.answers)
        return not is_condition
