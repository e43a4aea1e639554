"""The strategy for programs: first a shape, then a target for each jump and call in it."""

from __future__ import annotations

import itertools
from typing import Any

import attrs
from hypothesis import strategies as st

from ._program import Program
from ._syntax import (
    Address,
    Children,
    Choice,
    Function,
    Guard,
    Instruction,
    Item,
    Leaf,
    Loop,
    Sequence,
    Wrapper,
    places,
)

_ABSOLUTE = ["jump_to", "jump_far_ptr", "call_sub", "call_sub"]
_RELATIVE = [
    "jump_near",
    "jump_offset",
    "jump_to_top",
    "jump_offset_top",
    "call_near",
    "call_offset",
]
_VECTOR = ["jump_offset_far", "call_offset_far"]
_TARGETS = {"GOTO": 1, "CALL": 1, "PUSH_STACK": 1, "PUSH_AND_GOTO": 2, "RET_FAR": 0, "RET": 0}
_FAILURES = [("raise", "ValueError"), ("raise", "KeyError"), ("raise", "ValueError", "KeyError")]
_ANSWERS = [(True,), (False,), (False, True), (False, True, True), (True, False)]


class _Author:
    def __init__(self, draw: st.DrawFn, size: int, live: bool, suspends: bool) -> None:
        self._draw = draw
        self._size = size
        self._live = live
        self._marks = ["NOP"] * 4 + ["INTERRUPT"] + ["SUSPEND"] * (4 * suspends)
        self._numbers = itertools.count()

    def pick(self, options: list[Any]) -> Any:
        return options[self.number(0, len(options) - 1)]

    def number(self, low: int, high: int) -> int:
        return self._draw(st.integers(low, high))

    def graph(self) -> Sequence:
        items = [self.item(depth=1, in_loop=False) for _ in range(self.number(2, 7))]
        # Most get a catch-all, or else few programs would live past their first mistake.
        body = Sequence(
            tuple(
                item if self.number(0, 3) == 3 else Guard(item, (("Exception", self.leaf()),))
                for item in items
            )
        )
        aimed: Sequence = self.aim(body, places(body))
        return aimed

    def sequence(self, depth: int, in_loop: bool, archived: bool = False) -> Sequence:
        length = self.number(2, 4)
        return Sequence(tuple(self.item(depth + 1, in_loop) for _ in range(length)), archived)

    def leaf(self, **fields: Any) -> Leaf:
        # A worker thread looks idle to a virtual clock, which would then jump ahead of it.
        mode = self.pick(["async", "inline"] if self._live else ["async", "inline", "threaded"])
        return Leaf(f"n{next(self._numbers)}", mode, **fields)

    def condition(self) -> Leaf:
        return self.leaf(answers=self.pick(_ANSWERS))

    def item(self, depth: int, in_loop: bool) -> Item:
        def inner(loop: bool = in_loop) -> Item:
            return self.item(depth + 1, loop)

        def maybe() -> Item | None:
            return inner() if self.number(0, 1) else None

        self._size -= 1
        simple = ["node", "node", "deed", "deed", "move", "move", "mark"]
        nested = [
            "sequence",
            "archive",
            "fn",
            "if",
            "loop",
            "try",
            "try",
            "try",
            "wrapper",
            "children",
        ]
        match self.pick(simple if self._size <= 0 or depth > 4 else simple + nested):
            case "node":
                return self.leaf(deed=("sleep", self.number(0, 3)) if self._live else ())
            case "deed":
                return self.leaf(deed=self.deed())
            case "move":
                name = self.pick([*_TARGETS, "GOTO", "CALL", "CALL"])
                move = Instruction(name, ((),) * _TARGETS[name], bool(self.number(0, 1)))
                if name.startswith("RET") or self.number(0, 1):
                    return Choice(((self.condition(), move),))
                return move
            case "mark":
                looping = ["BREAK_LOOP", "CONTINUE"] * 2 if in_loop else []
                return Instruction(self.pick([*self._marks, *looping]))
            case "sequence" | "archive" as kind:
                return self.sequence(depth, in_loop, archived=kind == "archive")
            case "fn":
                call = Instruction("CALL", ((),), by_alias=True)
                return Sequence((call, Function(inner())))
            case "if":
                branches = [(self.condition(), inner()) for _ in range(self.number(1, 2))]
                return Choice(tuple(branches), maybe())
            case "loop":
                body = inner(loop=True)
                if self.number(0, 3) == 3:  # A callee that may break the loop of its caller.
                    callee = Sequence(
                        (self.leaf(deed=self.deed()), self.leaf(deed=("break",))), True
                    )
                    call = Instruction("CALL", ((),))
                    return Sequence((Loop(self.condition(), Sequence((body, call))), callee))
                return Loop(self.condition(), body, bool(self.number(0, 1)))
            case "try":
                body = inner()
                kinds = [
                    self.pick(["Exception", "ValueError", "KeyError"])
                    for _ in range(self.number(0, 2))
                ]
                catches = tuple((kind, inner()) for kind in kinds)
                return Guard(body, catches, maybe(), maybe() if catches else inner())
            case "wrapper":
                if self.number(0, 1):
                    return Wrapper("TIMEOUT", inner(), self.number(0, 4) if self._live else 1e9)
                backoff = self.number(0, 2) if self._live else 0
                return Wrapper("RETRY", inner(), self.number(1, 3), backoff)
        name = self.pick(["FUN_BLOCK", "FUN_BLOCK", "BATCH_RUN", "RACE", "MAP"])
        count = self.number(1, 3) if self._live and name in ("BATCH_RUN", "RACE") else 1
        return Children(name, tuple(self.graph() for _ in range(count)))

    def deed(self) -> tuple[Any, ...]:
        name = self.pick(
            [*_ABSOLUTE, *_RELATIVE, *_VECTOR, *["raise", "raise", "break"] * 3, "interrupt"]
        )
        if name == "raise":
            failure: tuple[Any, ...] = self.pick(_FAILURES)
            return failure
        if name in _RELATIVE:
            count = self.number(1, 2) if name.startswith("jump") else 1
            return name, *(self.pick([1, 0, 2, 3, -1, 4]) for _ in range(count))
        if name in _VECTOR:
            return name, tuple(self.pick([0, 1, -1, -9]) for _ in range(self.number(1, 3)))
        return (name, ()) if name in _ABSOLUTE else (name,)

    def aim(self, item: Any, found: dict[Address, Item | None]) -> Any:
        """A copy of ``item`` with every target filled in."""
        if isinstance(item, Leaf):
            if item.deed and item.deed[0] in _ABSOLUTE:
                return attrs.evolve(item, deed=(item.deed[0], self.target(found)))
            return item
        if isinstance(item, Instruction):
            return self.aim_instruction(item, found) if item.targets else item
        if isinstance(item, tuple):
            return tuple(self.aim(part, found) for part in item)
        if isinstance(item, Sequence | Choice | Loop | Guard | Wrapper | Function):
            return type(item)(*self.aim(attrs.astuple(item, recurse=False), found))
        return item

    def target(self, found: dict[Address, Item | None]) -> Address:
        address: Address = self.pick([*_open_to_jumps(found), (99,), (0, -1), ()])
        return address

    def aim_instruction(self, move: Instruction, found: dict[Address, Item | None]) -> Instruction:
        at = next(address for address, item in found.items() if item is move)
        guarded = isinstance(found[at[:-1]], Choice) and at[-1] == 2
        # Only moves that burn fuel may go back, and none may land behind that toll.
        options = [
            address
            for address in _open_to_jumps(found)
            if (item := found[address]) is not None
            and not (isinstance(item, Leaf) and item.answers)
            and not isinstance(item, Instruction)
            and (guarded or address > at)
        ]
        entries = [(*address, 1) for address, item in found.items() if isinstance(item, Function)]
        options += [entry for entry in entries if guarded or entry > at] * 5
        if not options:
            return Instruction("NOP")
        return attrs.evolve(move, targets=tuple(self.pick(options) for _ in move.targets))


def _open_to_jumps(found: dict[Address, Item | None]) -> list[Address]:
    return [address for address in found if address]


@st.composite
def _programs(draw: st.DrawFn, size: int, live: bool, suspends: bool) -> Program:
    return Program(_Author(draw, size, live, suspends).graph())


def programs(
    size: int = 20, *, live: bool = False, suspends: bool = False
) -> st.SearchStrategy[Program]:
    """Workflows of about ``size`` items that use every kind of instruction, jump and call.

    ``live`` programs also sleep, time out and run children side by side. Their order of events is
    up to Trio, so ``predict`` does not cover them; run them on a virtual clock. ``suspends``
    adds SUSPEND, after which a run has to be started again.
    """
    return _programs(size, live, suspends)
