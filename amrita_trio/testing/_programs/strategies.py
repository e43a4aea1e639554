"""The strategy for programs: first a shape, then a target for each jump and call in it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, Literal, get_args

import attrs
from hypothesis import strategies as st

from .model.evaluator import run_model
from .program import Program
from .syntax import (
    Address,
    ChildrenItem,
    FunctionItem,
    Guard,
    HandlerSpec,
    IfItem,
    InstructionItem,
    Item,
    Leaf,
    LoopItem,
    ProviderSpec,
    ScriptedSignal,
    SequenceItem,
    TriggerItem,
    WaitItem,
    WrapperItem,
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
_DELAY = 10_000.0  # So long that the real time which a stored deadline sees is nothing beside it.
_NAMES = ["a", "a", "b"]

ProviderKind = Literal["plain", "cached", "call", "workflow"]


@attrs.frozen
class _ProgramFeatures:
    live: bool
    suspends: bool
    providers: tuple[ProviderKind, ...]
    events: bool
    into: bool
    delays: bool
    contexts: bool
    waits: bool
    resumable: bool


class _ProgramGenerator:
    def __init__(self, draw: st.DrawFn, size: int, features: _ProgramFeatures) -> None:
        self._draw = draw
        self._size = size
        self._features = features
        self._live = features.live
        self._marks = ["NOP"] * 4 + ["INTERRUPT"] + ["SUSPEND"] * (4 * features.suspends)
        self._numbers = itertools.count()
        self._extras = ["event"] * (2 * features.events) + ["into"] * features.into
        self._extras += ["late"] * (2 * features.delays)
        self._extras += ["handler", "context"] * (2 * features.contexts)
        self._extras += ["wait", "wait", "wait", "timed"] * (2 * features.waits)
        self._extras += ["brood"] * (6 * features.resumable)
        self._simple = ["node", "node", "deed", "deed", "move", "move", "mark"]
        self._simple += ["wait", "wait", "send"] * features.waits
        self._simple += ["halt"] * (features.resumable and features.suspends)
        # A worker thread looks idle to a virtual clock, which would then jump ahead of it.
        self._threads = not (features.live or features.waits)
        self._looking = False
        self._providers: list[ProviderSpec] = []
        for _ in range(self.number(1, 4) if features.providers else 0):
            self._providers.append(self.provider())

    def pick(self, options: list[Any]) -> Any:
        return options[self.number(0, len(options) - 1)]

    def number(self, low: int, high: int) -> int:
        return self._draw(st.integers(low, high))

    def graph(self, *first: Item, lengths: tuple[int, int] = (2, 7)) -> SequenceItem:
        items = [self.item(depth=1, in_loop=False) for _ in range(self.number(*lengths))]
        # Most get a catch-all, or else few programs would live past their first mistake.
        body = SequenceItem(
            tuple(
                item if self.number(0, 3) == 3 else Guard(item, (("Exception", self.leaf()),))
                for item in items
            )
        )
        body = SequenceItem((*first, *body.items))
        aimed: SequenceItem = self.aim(body, places(body))
        return aimed

    def sequence(self, depth: int, in_loop: bool, archived: bool = False) -> SequenceItem:
        length = self.number(2, 4)
        return SequenceItem(tuple(self.item(depth + 1, in_loop) for _ in range(length)), archived)

    def leaf(self, **fields: Any) -> Leaf:
        mode = self.pick(["async", "inline"] + ["threaded"] * self._threads)
        looks = self._looking or (self._features.into and self.number(0, 3) == 3)
        name, timed = f"n{next(self._numbers)}", self._features.waits
        return Leaf(name, mode, needs=self.needs(), looks=looks, timed=timed, **fields)

    def provider(self) -> ProviderSpec:
        kind = self.pick([*self._features.providers])
        if kind == "workflow":
            kind = self.pick(["workflow", "default"])
        # Nothing may outlive what it needs, and in a handler the default scope is the dispatch.
        may_need = [
            other
            for other in self._providers
            if kind in ("plain", "call")
            or other.kind == "workflow"
            or (other.kind == "plain" and not other.needs)
            or (kind != "workflow" and other.kind in ("cached", "default"))
        ]
        needs = tuple(self.pick(may_need) for _ in range(self.number(0, 2) if may_need else 0))
        name = f"p{len(self._providers)}"
        return ProviderSpec(name, kind, bool(self.number(0, 1)), needs, self.number(0, 7) == 7)

    def needs(self) -> tuple[ProviderSpec, ...]:
        count = self.pick([0, 1, 0, 2]) if self._providers else 0
        return tuple(self.pick(self._providers) for _ in range(count))

    def handler(self) -> HandlerSpec:
        return HandlerSpec(
            f"h{next(self._numbers)}",
            is_async=not self._threads or bool(self.number(0, 1)),
            priority=self.number(1, 2),
            block=bool(self.number(0, 1)),
            effect=self.pick([None, "ValueError", "KeyError", None, "pass", "stop"]),
            needs=self.needs(),
        )

    def seconds(self) -> float:
        if self._live:
            return self.number(0, 4)
        if not self._features.delays:
            return 1e9
        # Up to two SUSPENDs fit in, and no two limits end at nearly the same moment.
        suspends: int = self.pick([0, 1, 0, 2])
        return suspends * _DELAY + 100 * (1 + next(self._numbers) % 99)

    def condition(self) -> Leaf | WaitItem:
        # This too ends every loop, as only so many signals have a payload that is true.
        if self._features.waits and self.number(0, 4) == 4:
            return self.wait()
        return self.leaf(answers=self.pick(_ANSWERS))

    def duration(self) -> float:
        """Unless the program is live, no two are alike, so that few things fall due together."""
        if self._live:
            return self.number(0, 4)
        whole: int = self.pick([3, 1, 9, 20])
        return whole + (1 + 7 * next(self._numbers) % 63) / 64

    def wait(self) -> WaitItem:
        given = self.pick([*_NAMES, ("a", "b"), ("b", "a", "a")])
        return WaitItem("WAIT", given, self.pick([None, 0, 1, 1, 1]) and self.duration())

    def sleep(self) -> WaitItem:
        return WaitItem("SLEEP", tuple(self.duration() for _ in range(3)))

    def payload(self) -> tuple[int, ...]:
        return () if self.number(0, 4) == 4 else (next(self._numbers),)

    def script(self) -> tuple[ScriptedSignal, ...]:
        moments = [self.pick([0, 0, 2, 6, 15, 40, 1500]) for _ in range(self.number(0, 10))]
        return tuple(
            ScriptedSignal(
                moment + (3 + 2 * index) / 128,
                self.pick([*_NAMES, *_NAMES, None]),
                self.payload(),
                self.pick([None, None, "k", "l"]),
            )
            for index, moment in enumerate(sorted(moments))
        )

    def looking(self, depth: int, in_loop: bool) -> Item:
        before, self._looking = self._looking, True
        into = self.item(depth + 1, in_loop)
        self._looking = before
        return into

    def stake(self) -> list[Item]:
        """For the start of a child: a halt with a FINALLY at stake, a failure, or nothing."""
        halts: list[Item] = [InstructionItem("SUSPEND")] * self._features.suspends
        halts += [self.wait()] if self._features.waits else []
        match self.number(0, 4):
            case 1 | 2 if halts:
                return [Guard(self.pick(halts), last=self.item(depth=4, in_loop=False))]
            case 3:
                return [IfItem(((self.condition(), self.leaf(effect=self.pick(_FAILURES))),))]
        return []

    def child_group(self, depth: int, in_loop: bool) -> ChildrenItem:
        """Bodies that run side by side begin with a SLEEP each, which keeps their steps apart."""
        name = self.pick(["MAP", "FUN_BLOCK", "RACE", "BATCH_RUN", "MAP"])
        abreast = self._live or self._features.waits
        count = self.pick([2, 1, 3]) if abreast and name in ("RACE", "BATCH_RUN") else 1
        limit = self.pick([1, *[None] * abreast, *[2] * self._live]) if name == "MAP" else 1
        apart = not self._live and (count > 1 or limit is None)
        graphs = tuple(
            self.graph(*[self.sleep()] if apart else [], *self.stake(), lengths=(1, 2))
            for _ in range(count)
        )
        item = ChildrenItem(name, graphs, resumable=self.number(0, 5) < 5, limit=limit)
        if name == "MAP":
            into = self.looking(depth, in_loop) if self.number(0, 1) else None
            return attrs.evolve(item, into=into, items=self.pick([2, 3, 2, 1, 0]))
        return attrs.evolve(item, fail_fast=name != "BATCH_RUN" or bool(self.number(0, 1)))

    def item(self, depth: int, in_loop: bool) -> Item:
        def inner(loop: bool = in_loop) -> Item:
            return self.item(depth + 1, loop)

        def maybe() -> Item | None:
            return inner() if self.number(0, 1) else None

        self._size -= 1
        simple = self._simple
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
        match self.pick(simple if self._size <= 0 or depth > 4 else simple + nested + self._extras):
            case "event":
                handlers = tuple(self.handler() for _ in range(self.pick([3, 4, 2, 1, 0])))
                return TriggerItem(f"e{next(self._numbers)}", handlers)
            case "into":
                return ChildrenItem("MAP", (self.graph(),), self.looking(depth, in_loop))
            case "brood":
                return self.child_group(depth, in_loop)
            case "halt":
                halt = InstructionItem("SUSPEND")
                return Guard(halt, last=inner()) if self.number(0, 1) else halt
            case "wait":
                wait = self.wait()
                match self.number(0, 5):
                    case 0 | 1:
                        return attrs.evolve(wait, into=self.looking(depth, in_loop))
                    case 2:
                        return Guard(wait, last=inner())
                    case 3:
                        return (
                            self.sleep()
                            if self.number(0, 1)
                            else WaitItem("SLEEP", self.duration())
                        )
                return wait
            case "timed":
                resumable = self._features.resumable and self.number(0, 1)
                timed = (
                    self.child_group(depth, in_loop) if resumable else self.sequence(depth, in_loop)
                )
                return WrapperItem("TIMEOUT", timed, self.duration())
            case "send":
                key = self.pick([None, None, "own"])
                return self.leaf(effect=("send", self.pick(_NAMES), self.payload(), key))
            case "late":
                parts = [inner() for _ in range(self.number(0, 2))]
                parts.insert(self.number(0, len(parts)), InstructionItem("SUSPEND"))
                late: Item = SequenceItem(tuple(parts))
                if self.number(0, 2) == 2:
                    late = self.pick([Guard(late, last=inner()), Guard(self.leaf(), last=late)])
                return WrapperItem("TIMEOUT", late, self.seconds())
            case "handler":
                return SequenceItem((self.interrupt(), FunctionItem(inner(), handler=True)))
            case "context":
                return IfItem(((self.condition(), self.context_move()),))
            case "node":
                return self.leaf(effect=("sleep", self.number(0, 3)) if self._live else ())
            case "deed":
                return self.leaf(effect=self.effect())
            case "move":
                name = self.pick([*_TARGETS, "GOTO", "CALL", "CALL"])
                move = InstructionItem(name, ((),) * _TARGETS[name], bool(self.number(0, 1)))
                if name.startswith("RET") or self.number(0, 1):
                    return IfItem(((self.condition(), move),))
                return move
            case "mark":
                looping = ["BREAK_LOOP", "CONTINUE"] * 2 if in_loop else []
                return InstructionItem(self.pick([*self._marks, *looping]))
            case "sequence" | "archive" as kind:
                return self.sequence(depth, in_loop, archived=kind == "archive")
            case "fn":
                call = InstructionItem("CALL", ((),), by_alias=True)
                return SequenceItem((call, FunctionItem(inner())))
            case "if":
                branches = [(self.condition(), inner()) for _ in range(self.number(1, 2))]
                return IfItem(tuple(branches), maybe())
            case "loop":
                body = inner(loop=True)
                if self.number(0, 3) == 3:  # A callee that may break the loop of its caller.
                    callee = SequenceItem(
                        (self.leaf(effect=self.effect()), self.leaf(effect=("break",))), True
                    )
                    call = InstructionItem("CALL", ((),))
                    return SequenceItem(
                        (LoopItem(self.condition(), SequenceItem((body, call))), callee)
                    )
                return LoopItem(self.condition(), body, bool(self.number(0, 1)))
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
                    return WrapperItem("TIMEOUT", inner(), self.seconds())
                backoff = self.number(0, 2) if self._live else 0
                return WrapperItem("RETRY", inner(), self.number(1, 3), backoff)
        name = self.pick(["FUN_BLOCK", "FUN_BLOCK", "BATCH_RUN", "RACE", "MAP"])
        count = self.number(1, 3) if self._live and name in ("BATCH_RUN", "RACE") else 1
        return ChildrenItem(name, tuple(self.graph() for _ in range(count)))

    def interrupt(self) -> InstructionItem:
        keywords = self.pick([(), (), (("if_state", True),)])
        return InstructionItem(
            "INT", ((),) * self.pick([1, 1, 2]), bool(self.number(0, 1)), keywords
        )

    def context_move(self) -> InstructionItem:
        push = InstructionItem(
            "PUSH_CONTEXT", ((),), keywords=self.pick([(), (("exclude_stack", False),)])
        )
        call = InstructionItem("CALL", ((),), keywords=(("from_adr", None),))
        move: InstructionItem = self.pick([InstructionItem("IRET"), self.interrupt(), push, call])
        return move

    def effect(self) -> tuple[Any, ...]:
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
            if item.effect and item.effect[0] in _ABSOLUTE:
                return attrs.evolve(item, effect=(item.effect[0], self.target(found)))
            return item
        if isinstance(item, InstructionItem):
            return self.aim_instruction(item, found) if item.targets else item
        if isinstance(
            item, ChildrenItem | WaitItem
        ):  # Graphs are closed, and have been aimed already.
            return attrs.evolve(item, into=self.aim(item.into, found))
        if isinstance(item, tuple):
            return tuple(self.aim(part, found) for part in item)
        if isinstance(item, SequenceItem | IfItem | LoopItem | Guard | WrapperItem | FunctionItem):
            return type(item)(*self.aim(attrs.astuple(item, recurse=False), found))
        return item

    def target(self, found: dict[Address, Item | None]) -> Address:
        address: Address = self.pick([*_open_to_jumps(found), (99,), (0, -1), ()])
        return address

    def aim_instruction(
        self, move: InstructionItem, found: dict[Address, Item | None]
    ) -> InstructionItem:
        at = next(address for address, item in found.items() if item is move)
        guarded = isinstance(found[at[:-1]], IfItem) and at[-1] == 2
        # Only moves that burn fuel may go back, and none may land behind that toll.
        options = [
            address
            for address in _open_to_jumps(found)
            if (item := found[address]) is not None
            and not (isinstance(item, Leaf) and item.answers)
            and not isinstance(item, InstructionItem)
            and (guarded or address > at)
        ]
        entries = [
            (*address, 1) for address, item in found.items() if isinstance(item, FunctionItem)
        ]
        options += [entry for entry in entries if guarded or entry > at] * 5
        if not options:
            return InstructionItem("NOP")
        handlers = [entry for entry in entries if getattr(found[entry[:-1]], "handler", False)]
        if move.name == "INT" and (near := [it for it in handlers if guarded or it > at]):
            first = self.pick([near[0], *near, self.pick(options)])
            return attrs.evolve(move, targets=(first, self.pick(options))[: len(move.targets)])
        return attrs.evolve(move, targets=tuple(self.pick(options) for _ in move.targets))


def _open_to_jumps(found: dict[Address, Item | None]) -> list[Address]:
    return [address for address in found if address]


@st.composite
def _programs(draw: st.DrawFn, size: int, features: _ProgramFeatures) -> Program:
    generator, delay = _ProgramGenerator(draw, size, features), _DELAY if features.delays else 0.0
    return Program(generator.graph(), delay, generator.script() if features.waits else None)


def _has_one_outcome(program: Program) -> bool:
    return run_model(program)[0].timeline.doubt is None


def programs(
    size: int = 20,
    *,
    live: bool = False,
    suspends: bool = False,
    providers: Iterable[ProviderKind] = (),
    events: bool = False,
    into: bool = False,
    delays: bool = False,
    contexts: bool = False,
    waits: bool = False,
    resumable: bool = False,
) -> st.SearchStrategy[Program]:
    """Workflows of about ``size`` items that use every kind of instruction, jump and call.

    ``live`` programs also sleep, time out and run children side by side. Their order of events is
    up to Trio, so ``predict`` does not cover them; run them on a virtual clock. ``suspends``
    adds SUSPEND, after which a run has to be started again, and with ``delays`` time passes there.
    ``providers`` names the kinds that nodes and handlers may ask for. ``events`` adds
    TRIGGER_EVENT, and ``into`` adds MAPs that have one. ``contexts`` adds INT, IRET, INTER_FN,
    PUSH_CONTEXT and the CALL of AmritaSense 1.x. ``waits`` adds WAIT, SLEEP and signals, and needs
    a clock that jumps by itself. ``resumable`` adds children with that keyword, which with
    ``waits`` also run side by side.
    """
    known = get_args(ProviderKind)
    given = list(providers) if isinstance(providers, Iterable) else [providers]
    if any(kind not in known for kind in given):
        raise ValueError(f"providers must be a list of some of {known}, not {providers!r}")
    kinds = tuple(kind for kind in known if kind in given)  # A set's order would undo the seed.
    suspends |= delays
    features = _ProgramFeatures(
        live, suspends, kinds, events, into, delays, contexts, waits, resumable
    )
    drawn = _programs(size, features)
    # Children that have halted may go on side by side, and then the order is up to Trio.
    return drawn.filter(_has_one_outcome) if (suspends or waits) and not live else drawn
