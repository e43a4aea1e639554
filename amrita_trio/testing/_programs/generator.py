"""Drawing the tree of a program. ``targets.py`` then gives its jumps and calls their targets.

Users' seeded tests must keep finding the same programs. So the order of the draws, their bounds,
the order of each list of options and the use of the counter must all stay as they are. A new
feature may draw only when its keyword is on.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, Literal

import attrs

from .choices import Chooser
from .syntax import (
    TICKS_PER_SECOND,
    ChainItem,
    ChildrenItem,
    Condition,
    FunctionItem,
    HandlerSpec,
    IfItem,
    InstructionItem,
    Item,
    LoopItem,
    NodeItem,
    ProviderSpec,
    RetryItem,
    ScriptedSignal,
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    TryItem,
    WaitItem,
)
from .targets import ABSOLUTE_METHODS, with_targets

ProviderKind = Literal["plain", "cached", "call", "workflow"]

# The seconds that pass at a SUSPEND. A stored deadline also sees some real time pass, and that must
# be nothing beside this.
SUSPEND_DELAY = 10_000.0

_MAX_DEPTH = 4
_NO_TARGET_YET = ()
_RELATIVE_METHODS = [
    "jump_near",
    "jump_offset",
    "jump_to_top",
    "jump_offset_top",
    "call_near",
    "call_offset",
]
_VECTOR_METHODS = ["jump_offset_far", "call_offset_far"]
_TARGET_COUNTS = {"GOTO": 1, "CALL": 1, "PUSH_STACK": 1, "PUSH_AND_GOTO": 2, "RET_FAR": 0, "RET": 0}
_FAILURES = [("raise", "ValueError"), ("raise", "KeyError"), ("raise", "ValueError", "KeyError")]
_ANSWERS = [(True,), (False,), (False, True), (False, True, True), (True, False)]
_SIGNAL_NAMES = ["a", "a", "b"]


@attrs.frozen
class ProgramFeatures:
    """The keywords of ``programs``."""

    live: bool
    suspends: bool
    providers: tuple[ProviderKind, ...]
    events: bool
    into: bool
    delays: bool
    contexts: bool
    waits: bool
    resumable: bool
    chains: bool = False
    binds: bool = False


@attrs.frozen
class _Nesting:
    """Where an item stands: how deep in its graph, and whether BREAK_LOOP has a loop to leave."""

    depth: int
    in_loop: bool

    def deeper(self) -> _Nesting:
        return _Nesting(self.depth + 1, self.in_loop)


_DrawItem = Callable[[_Nesting], Item]


class ProgramGenerator:
    """Draws one program, and owns what its parts share: the size, the providers and a counter.

    Each item uses up one unit of the size. Once that is gone, only simple items are drawn. The
    counter gives unique names, and also keeps payloads and durations apart.
    """

    def __init__(
        self, draw_integer: Callable[[int, int], int], size: int, features: ProgramFeatures
    ) -> None:
        self._choose = Chooser(draw_integer)
        self._size_left = size
        self._features = features
        self._counter = itertools.count()
        # A worker thread looks idle to a virtual clock, which would then jump ahead of it.
        self._may_use_threads = not (features.live or features.waits)
        self._is_inside_into = False
        self._is_inside_target = False
        self._simple_forms = self._list_simple_forms()
        self._all_forms = self._simple_forms + self._list_compound_forms()
        self._providers: list[ProviderSpec] = []
        if features.providers:
            for _ in range(self._choose.integer(1, 4)):
                self._providers.append(self._provider())

    def _list_simple_forms(self) -> list[_DrawItem]:
        """The forms of item that need no size. One that is listed twice is drawn twice as often."""
        features = self._features
        forms: list[_DrawItem] = [self._plain_node] * 2
        forms += [self._node_with_effect] * 2
        forms += [self._transfer] * 2
        forms += [self._bare_instruction]
        if features.waits:
            forms += [self._waiting_item, self._waiting_item, self._sending_node]
        if features.resumable and features.suspends:
            forms += [self._suspend]
        return forms

    def _list_compound_forms(self) -> list[_DrawItem]:
        features = self._features
        forms: list[_DrawItem] = [self._sequence, self._archive, self._called_function]
        forms += [self._if, self._loop]
        forms += [self._try] * 3
        forms += [self._retry_or_timeout, self._plain_children]
        if features.events:
            forms += [self._trigger] * 2
        if features.into:
            forms += [self._map_with_into]
        if features.delays:
            forms += [self._timeout_around_suspend] * 2
        if features.contexts:
            forms += [self._int_with_handler, self._context_switch] * 2
        if features.waits:
            waiting: list[_DrawItem] = [self._waiting_item] * 3
            forms += [*waiting, self._timeout_around_waits] * 2
        if features.resumable:
            forms += [self._resumable_children] * 6
        if features.chains:
            forms += [self._chain] * 4
        return forms

    # Whole graphs

    def graph(self, *prefix: Item, lengths: tuple[int, int] = (2, 7)) -> SequenceItem:
        """A program's body or a child's, with its targets filled in. It begins with ``prefix``."""
        length = self._choose.integer(*lengths)
        drawn = [self._item(_Nesting(depth=1, in_loop=False)) for _ in range(length)]
        items = list(prefix)
        for item in drawn:
            # Most items get a catch-all, or else few programs would live past their first mistake.
            if self._choose.one_in(4):
                items.append(item)
            else:
                items.append(TryItem(item, catches=(("Exception", self._node()),)))
        return with_targets(SequenceItem(tuple(items)), self._choose)

    def script(self) -> tuple[ScriptedSignal, ...]:
        """The signals to send from outside."""
        pick = self._choose.pick
        count = self._choose.integer(0, 10)
        seconds = sorted(pick([0, 0, 2, 6, 15, 40, 1500]) for _ in range(count))
        signals = []
        for index, whole_seconds in enumerate(seconds):
            # Each signal has an odd tick of its own, and every duration is an even number of ticks.
            at = whole_seconds + (3 + 2 * index) / TICKS_PER_SECOND
            name = pick([*_SIGNAL_NAMES, *_SIGNAL_NAMES, None])
            payload = self._payload()
            key = pick([None, None, "k", "l"])
            signals.append(ScriptedSignal(at, name, payload, key))
        return tuple(signals)

    def _item(self, nesting: _Nesting) -> Item:
        self._size_left -= 1
        has_room = self._size_left > 0 and nesting.depth <= _MAX_DEPTH
        form: _DrawItem = self._choose.pick(self._all_forms if has_room else self._simple_forms)
        return form(nesting)

    def _inner(self, nesting: _Nesting) -> Item:
        return self._item(nesting.deeper())

    def _inner_or_none(self, nesting: _Nesting) -> Item | None:
        return self._inner(nesting) if self._choose.boolean() else None

    def _inner_items(self, nesting: _Nesting, fewest: int, most: int) -> tuple[Item, ...]:
        count = self._choose.integer(fewest, most)
        return tuple(self._inner(nesting) for _ in range(count))

    def _into_body(self, nesting: _Nesting) -> Item:
        """An inner item in which every node logs its operand."""
        was_inside_into = self._is_inside_into
        self._is_inside_into = True
        body = self._inner(nesting)
        self._is_inside_into = was_inside_into
        return body

    # Nodes

    def _node(self, effect: tuple[Any, ...] = (), answers: tuple[bool, ...] = ()) -> NodeItem:
        modes = ["async", "inline"]
        if self._may_use_threads:
            modes.append("threaded")
        mode = self._choose.pick(modes)
        looks = self._is_inside_into or (self._features.into and self._choose.one_in(4))
        name = f"n{next(self._counter)}"
        node = NodeItem(
            name, mode, effect, answers, self._needs(), looks, timed=self._features.waits
        )
        # A node outside any target may be called from one, and has to see its operand then.
        if self._is_inside_target or (self._features.chains and self._choose.one_in(4)):
            node = attrs.evolve(node, looks=False, takes=True)
        if self._features.binds and self._choose.one_in(4):
            way = self._choose.pick(["position", "keyword"])
            node = attrs.evolve(node, bound=(way, next(self._counter)))
        return node

    def _plain_node(self, nesting: _Nesting) -> Item:
        if self._features.live:
            return self._node(effect=("sleep", self._choose.integer(0, 3)))
        return self._node()

    def _node_with_effect(self, nesting: _Nesting) -> Item:
        return self._node(effect=self._effect())

    def _sending_node(self, nesting: _Nesting) -> Item:
        key = self._choose.pick([None, None, "own"])
        name = self._choose.pick(_SIGNAL_NAMES)
        return self._node(effect=("send", name, self._payload(), key))

    def _condition(self) -> Condition:
        # A WAIT also ends every loop, as only so many signals have a payload that is true.
        if self._features.waits and self._choose.one_in(5):
            return self._wait()
        test = self._node(answers=self._choose.pick(_ANSWERS))
        if self._features.chains and self._choose.one_in(5):
            return ChainItem((self._node(), attrs.evolve(test, looks=False, takes=True)))
        return test

    def _effect(self) -> tuple[Any, ...]:
        pick = self._choose.pick
        methods = [*ABSOLUTE_METHODS, *_RELATIVE_METHODS, *_VECTOR_METHODS]
        name = pick([*methods, *["raise", "raise", "break"] * 3, "interrupt"])
        if name == "raise":
            return tuple(pick(_FAILURES))
        if name in ABSOLUTE_METHODS:
            return (name, _NO_TARGET_YET)
        if name in _RELATIVE_METHODS:
            # A node may ask for two jumps, to try which of them counts.
            count = self._choose.integer(1, 2) if name.startswith("jump") else 1
            arguments = [pick([1, 0, 2, 3, -1, 4]) for _ in range(count)]
            return (name, *arguments)
        if name in _VECTOR_METHODS:
            length = self._choose.integer(1, 3)
            return (name, tuple(pick([0, 1, -1, -9]) for _ in range(length)))
        return (name,)

    # Providers and events

    def _provider(self) -> ProviderSpec:
        kind = self._choose.pick(self._features.providers)
        if kind == "workflow":
            kind = self._choose.pick(["workflow", "default"])
        candidates = [other for other in self._providers if _may_need(kind, other)]
        count = self._choose.integer(0, 2) if candidates else 0
        needs = tuple(self._choose.pick(candidates) for _ in range(count))
        is_async = self._choose.boolean()
        fails = self._choose.one_in(8)
        return ProviderSpec(f"p{len(self._providers)}", kind, is_async, needs, fails)

    def _needs(self) -> tuple[ProviderSpec, ...]:
        if not self._providers:
            return ()
        count = self._choose.pick([0, 1, 0, 2])
        return tuple(self._choose.pick(self._providers) for _ in range(count))

    def _trigger(self, nesting: _Nesting) -> Item:
        count = self._choose.pick([3, 4, 2, 1, 0])
        handlers = tuple(self._handler() for _ in range(count))
        return TriggerItem(f"e{next(self._counter)}", handlers)

    def _handler(self) -> HandlerSpec:
        return HandlerSpec(
            name=f"h{next(self._counter)}",
            # A sync handler runs in a worker thread.
            is_async=not self._may_use_threads or self._choose.boolean(),
            priority=self._choose.integer(1, 2),
            block=self._choose.boolean(),
            effect=self._choose.pick([None, "ValueError", "KeyError", None, "pass", "stop"]),
            needs=self._needs(),
        )

    # Jumps, calls and contexts

    def _bare_instruction(self, nesting: _Nesting) -> Item:
        names = ["NOP"] * 4 + ["INTERRUPT"]
        if self._features.suspends:
            names += ["SUSPEND"] * 4
        if nesting.in_loop:
            names += ["BREAK_LOOP", "CONTINUE"] * 2
        return InstructionItem(self._choose.pick(names))

    def _transfer(self, nesting: _Nesting) -> Item:
        """A jump, a call or a return."""
        name = self._choose.pick([*_TARGET_COUNTS, "GOTO", "CALL", "CALL"])
        targets = (_NO_TARGET_YET,) * _TARGET_COUNTS[name]
        instruction = InstructionItem(name, targets, by_alias=self._choose.boolean())
        # A return may lead backwards, so it always needs a condition that burns fuel.
        if name.startswith("RET") or self._choose.boolean():
            return _if_then(self._condition(), instruction)
        return instruction

    def _called_function(self, nesting: _Nesting) -> Item:
        call = InstructionItem("CALL", (_NO_TARGET_YET,), by_alias=True)
        return SequenceItem((call, FunctionItem(self._inner(nesting))))

    def _int_with_handler(self, nesting: _Nesting) -> Item:
        instruction = self._int()
        handler = FunctionItem(self._inner(nesting), is_handler=True)
        return SequenceItem((instruction, handler))

    def _int(self) -> InstructionItem:
        sets_flag = (("if_state", True),)
        keywords = self._choose.pick([(), (), sets_flag])
        targets = (_NO_TARGET_YET,) * self._choose.pick([1, 1, 2])
        return InstructionItem("INT", targets, self._choose.boolean(), keywords)

    def _context_switch(self, nesting: _Nesting) -> Item:
        condition = self._condition()
        saves_stack = (("exclude_stack", False),)
        push_keywords = self._choose.pick([(), saves_stack])
        options = [
            InstructionItem("IRET"),
            self._int(),
            InstructionItem("PUSH_CONTEXT", (_NO_TARGET_YET,), keywords=push_keywords),
            InstructionItem("CALL", (_NO_TARGET_YET,), keywords=(("from_adr", None),)),
        ]
        return _if_then(condition, self._choose.pick(options))

    # Structured control flow

    def _sequence(self, nesting: _Nesting) -> Item:
        return SequenceItem(self._inner_items(nesting, 2, 4))

    def _archive(self, nesting: _Nesting) -> Item:
        return SequenceItem(self._inner_items(nesting, 2, 4), archived=True)

    def _chain(self, nesting: _Nesting) -> Item:
        source = self._source(nesting)
        was_inside_target = self._is_inside_target
        self._is_inside_target = True
        targets = self._inner_items(nesting, 1, 2)
        self._is_inside_target = was_inside_target
        return ChainItem((source, *targets))

    def _source(self, nesting: _Nesting) -> Item:
        """What begins a chain. Often something happens between its last value and its end."""
        source = self._inner(nesting)
        match self._choose.integer(0, 3):
            case 1:
                return SequenceItem((self._node(), source))
            case 2:
                return TryItem(self._node(), finally_body=source)
        if isinstance(source, ChainItem):  # Its into() would lengthen it, and not nest it.
            return SequenceItem((source,))
        return source

    def _if(self, nesting: _Nesting) -> Item:
        count = self._choose.integer(1, 2)
        branches = tuple((self._condition(), self._inner(nesting)) for _ in range(count))
        return IfItem(branches, self._inner_or_none(nesting))

    def _loop(self, nesting: _Nesting) -> Item:
        body = self._inner(_Nesting(nesting.depth, in_loop=True))
        if not self._choose.one_in(4):
            return LoopItem(self._condition(), body, test_first=self._choose.boolean())
        # This loop has a call, and is followed by a callee that would break the loop of its caller.
        callee_nodes = (self._node(effect=self._effect()), self._node(effect=("break",)))
        call = InstructionItem("CALL", (_NO_TARGET_YET,))
        loop = LoopItem(self._condition(), SequenceItem((body, call)))
        return SequenceItem((loop, SequenceItem(callee_nodes, archived=True)))

    def _try(self, nesting: _Nesting) -> Item:
        body = self._inner(nesting)
        count = self._choose.integer(0, 2)
        kinds = [self._choose.pick(["Exception", "ValueError", "KeyError"]) for _ in range(count)]
        catches = tuple((kind, self._inner(nesting)) for kind in kinds)
        then = self._inner_or_none(nesting)
        # A Try needs a CATCH or a FINALLY.
        finally_body = self._inner_or_none(nesting) if catches else self._inner(nesting)
        return TryItem(body, catches, then, finally_body)

    def _retry_or_timeout(self, nesting: _Nesting) -> Item:
        if self._choose.boolean():
            return TimeoutItem(self._inner(nesting), self._timeout_seconds())
        backoff = self._choose.integer(0, 2) if self._features.live else 0
        body = self._inner(nesting)
        return RetryItem(body, attempts=self._choose.integer(1, 3), backoff=backoff)

    # Time

    def _timeout_seconds(self) -> float:
        """The limit of a TIMEOUT that only a live program or a SUSPEND's delay can use up."""
        if self._features.live:
            return self._choose.integer(0, 4)
        if not self._features.delays:
            return 1e9
        suspends_that_fit: int = self._choose.pick([0, 1, 0, 2])
        # No two limits end at nearly the same moment.
        margin = 100 * (1 + next(self._counter) % 99)
        return suspends_that_fit * SUSPEND_DELAY + margin

    def _duration(self) -> float:
        """The length of a SLEEP, or the limit of a WAIT or of a TIMEOUT around waits."""
        if self._features.live:
            return self._choose.integer(0, 4)
        whole_seconds: int = self._choose.pick([3, 1, 9, 20])
        # The fraction differs from one duration to the next, so that few fall due together.
        return whole_seconds + (1 + 7 * next(self._counter) % 63) / 64

    def _payload(self) -> tuple[int, ...]:
        if self._choose.one_in(5):
            return ()
        return (next(self._counter),)

    def _wait(self) -> WaitItem:
        name = self._choose.pick([*_SIGNAL_NAMES, ("a", "b"), ("b", "a", "a")])
        timeout = self._choose.pick([None, 0, "drawn", "drawn", "drawn"])
        if timeout == "drawn":
            timeout = self._duration()
        return WaitItem("WAIT", name, timeout)

    def _sleep_by_item(self) -> WaitItem:
        """A SLEEP that has another length for each item of a MAP."""
        return WaitItem("SLEEP", tuple(self._duration() for _ in range(3)))

    def _waiting_item(self, nesting: _Nesting) -> Item:
        wait = self._wait()
        match self._choose.integer(0, 5):
            case 0 | 1:
                return attrs.evolve(wait, into=self._into_body(nesting))
            case 2:
                return TryItem(wait, finally_body=self._inner(nesting))
            case 3:
                if self._choose.boolean():
                    return self._sleep_by_item()
                return WaitItem("SLEEP", self._duration())
        return wait

    def _suspend(self, nesting: _Nesting) -> Item:
        suspend = InstructionItem("SUSPEND")
        if self._choose.boolean():
            return TryItem(suspend, finally_body=self._inner(nesting))
        return suspend

    def _timeout_around_waits(self, nesting: _Nesting) -> Item:
        if self._features.resumable and self._choose.boolean():
            body = self._resumable_children(nesting)
        else:
            body = self._sequence(nesting)
        return TimeoutItem(body, self._duration())

    def _timeout_around_suspend(self, nesting: _Nesting) -> Item:
        items = list(self._inner_items(nesting, 0, 2))
        items.insert(self._choose.integer(0, len(items)), InstructionItem("SUSPEND"))
        body: Item = SequenceItem(tuple(items))
        if self._choose.one_in(3):
            before_finally = TryItem(body, finally_body=self._inner(nesting))
            inside_finally = TryItem(self._node(), finally_body=body)
            body = self._choose.pick([before_finally, inside_finally])
        return TimeoutItem(body, self._timeout_seconds())

    # Children

    def _plain_children(self, nesting: _Nesting) -> Item:
        name = self._choose.pick(["FUN_BLOCK", "FUN_BLOCK", "BATCH_RUN", "RACE", "MAP"])
        count = 1
        if self._features.live and name in ("BATCH_RUN", "RACE"):
            count = self._choose.integer(1, 3)
        return ChildrenItem(name, tuple(self.graph() for _ in range(count)))

    def _map_with_into(self, nesting: _Nesting) -> Item:
        graph = self.graph()
        return ChildrenItem("MAP", (graph,), into=self._into_body(nesting))

    def _resumable_children(self, nesting: _Nesting) -> Item:
        """An instruction with short children that are likely to halt. Most say ``resumable``."""
        pick = self._choose.pick
        live = self._features.live
        may_overlap = live or self._features.waits
        name = pick(["MAP", "FUN_BLOCK", "RACE", "BATCH_RUN", "MAP"])
        count = 1
        if may_overlap and name in ("RACE", "BATCH_RUN"):
            count = pick([2, 1, 3])
        limit = 1
        if name == "MAP":
            limits: list[int | None] = [1]
            if may_overlap:
                limits.append(None)
            if live:
                limits.append(2)
            limit = pick(limits)

        is_staggered = not live and (count > 1 or limit is None)
        graphs = tuple(self._short_child_graph(is_staggered) for _ in range(count))
        resumable = not self._choose.one_in(6)
        item = ChildrenItem(name, graphs, resumable=resumable, limit=limit)
        if name == "MAP":
            into = self._into_body(nesting) if self._choose.boolean() else None
            return attrs.evolve(item, into=into, items=pick([2, 3, 2, 1, 0]))
        if name == "BATCH_RUN":
            return attrs.evolve(item, fail_fast=self._choose.boolean())
        return item

    def _short_child_graph(self, is_staggered: bool) -> SequenceItem:
        """Staggered children begin with a SLEEP each, so that the order of their steps is known."""
        prefix: list[Item] = []
        if is_staggered:
            prefix.append(self._sleep_by_item())
        halts: list[Item] = []
        if self._features.suspends:
            halts.append(InstructionItem("SUSPEND"))
        if self._features.waits:
            halts.append(self._wait())
        match self._choose.integer(0, 4):
            case 1 | 2 if halts:  # The child halts while it owes a FINALLY.
                halt = self._choose.pick(halts)
                finally_body = self._item(_Nesting(_MAX_DEPTH, in_loop=False))
                prefix.append(TryItem(halt, finally_body=finally_body))
            case 3:  # The child may fail at once.
                condition = self._condition()
                failure = self._node(effect=self._choose.pick(_FAILURES))
                prefix.append(_if_then(condition, failure))
        return self.graph(*prefix, lengths=(1, 2))


def _if_then(condition: Condition, body: Item) -> IfItem:
    return IfItem(branches=((condition, body),))


def _may_need(kind: str, other: ProviderSpec) -> bool:
    """Whether a provider of this kind may depend on ``other``. None may outlive what it needs."""
    if kind in ("plain", "call"):  # These last no longer than anything else.
        return True
    if other.kind == "workflow" or (other.kind == "plain" and not other.needs):
        return True
    # For a handler, "cached" and the default scope last only as long as the dispatch.
    return kind != "workflow" and other.kind in ("cached", "default")
