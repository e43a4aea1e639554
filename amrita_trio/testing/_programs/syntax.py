"""Generated workflows as plain data, so that they print well and shrink well.

A program is a tree of *items*. Each item has an address, which is the same as the address that the
rendered workflow has for it. ``slots`` is the table of those layouts.

The names of the records' fields are public in one respect: a printed program has them as keywords.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import attrs

Address: TypeAlias = tuple[int, ...]

# Every time in a generated program is a whole number of these parts of a second. Floats hold such
# times exactly, so the model and the engine agree on which of two moments comes first.
TICKS_PER_SECOND = 128

# This is longer than any wait of a generated program, and out of step with its delays.
_SECONDS_BETWEEN_ANSWERS = 997.0


@attrs.frozen
class ProviderSpec:
    """A provider, with the providers that it ``needs``.

    "plain" and "cached" are functions. The other kinds are generators, named after their scope. A
    provider that ``fails`` raises ``ValueError`` while the fuel lasts.
    """

    name: str
    kind: Literal["plain", "cached", "call", "workflow", "default"]
    is_async: bool = False
    needs: tuple[ProviderSpec, ...] = ()
    fails: bool = False

    @property
    def is_generator(self) -> bool:
        return self.kind not in ("plain", "cached")


@attrs.frozen
class NodeItem:
    """A node. It logs its name and, while the fuel lasts, has its ``effect``, which is one of:

        ()                              Nothing.
        ("raise", kind, ...)            Raise an error, or a group of several.
        ("break",), ("interrupt",)      Raise ``BreakLoop`` or ``InterruptNotice``.
        ("sleep", seconds)              Sleep.
        ("send", name, payload, key)    Send a signal to its own run.
        (method, argument, ...)         Call that ``jump_*`` or ``call_*`` method once per argument.

    A node with ``answers`` is a condition, and gives those in turn. A node also logs the values of
    its ``needs``, the time if it is ``timed`` and, if it ``looks``, an operand that is a list.
    One that ``takes`` logs any operand but None. One that is ``bound`` logs the argument that
    ``bind`` has given it, as ("position", argument) or ("keyword", argument) says.
    """

    name: str
    mode: Literal["async", "inline", "threaded"] = "async"
    effect: tuple[Any, ...] = ()
    answers: tuple[bool, ...] = ()
    needs: tuple[ProviderSpec, ...] = ()
    looks: bool = False
    timed: bool = False
    takes: bool = False
    bound: tuple[Literal["position", "keyword"], int] | None = None

    @property
    def sends(self) -> bool:
        return self.effect[:1] == ("send",)

    def trace_entry(self, seconds: float) -> str:
        """What the node logs when it runs so many seconds after the start."""
        if not self.timed:
            return self.name
        # A clock that did not start at zero adds rounding errors, which this removes.
        exact_seconds = round(seconds * TICKS_PER_SECOND) / TICKS_PER_SECOND
        return f"{self.name}@{exact_seconds}"


@attrs.frozen
class WaitItem:
    """WAIT for the signal whose name is ``argument``, or SLEEP for so many seconds.

    A tuple stands for a node that gives one of its values, chosen by the item of the MAP around it.
    """

    name: Literal["WAIT", "SLEEP"]
    argument: str | float | tuple[str | float, ...]
    timeout: float | None = None
    into: Item | None = None

    @property
    def into_index(self) -> int:
        """The slot of ``into``. A node for the argument comes before it."""
        return 2 if isinstance(self.argument, tuple) else 1


@attrs.frozen
class ScriptedSignal:
    """A signal that is sent from outside, ``at`` seconds into the run, with its payload as a list.

    Without a name it answers the oldest open WAIT, by that wait's id.
    """

    at: float
    name: str | None = None
    payload: tuple[int, ...] = ()
    key: str | None = None


@attrs.frozen
class InstructionItem:
    """An instruction that takes one slot. Its targets are reached by alias or by address."""

    name: str
    targets: tuple[Address, ...] = ()
    by_alias: bool = False
    keywords: tuple[tuple[str, Any], ...] = ()


@attrs.frozen
class SequenceItem:
    """Items in a row. ``archived`` ones are skipped unless a jump or a call leads into them."""

    items: tuple[Item, ...]
    archived: bool = False


@attrs.frozen
class ChainItem:
    """``a.into(b)``, perhaps with further targets. The first stage is never a chain itself."""

    stages: tuple[Item, ...]


Condition: TypeAlias = NodeItem | WaitItem | ChainItem


@attrs.frozen
class IfItem:
    """IF and its ELIFs, each a condition with a body, and perhaps an ELSE."""

    branches: tuple[tuple[Condition, Item], ...]
    otherwise: Item | None = None


@attrs.frozen
class LoopItem:
    """WHILE if the test comes first, and otherwise DO."""

    condition: Condition
    body: Item
    test_first: bool = True

    @property
    def condition_index(self) -> int:
        return 1 if self.test_first else 3

    @property
    def body_index(self) -> int:
        return 2 if self.test_first else 1


@attrs.frozen
class TryItem:
    """Try. Each CATCH is the name of an error's class, with a handler."""

    body: Item
    catches: tuple[tuple[str, Item], ...] = ()
    then: Item | None = None
    finally_body: Item | None = None


@attrs.frozen
class RetryItem:
    """RETRY, for every error but ``BreakLoop``."""

    body: Item
    attempts: int
    backoff: float = 0.0


@attrs.frozen
class TimeoutItem:
    """TIMEOUT."""

    body: Item
    seconds: float


@attrs.frozen
class FunctionItem:
    """FN, or INTER_FN if it is the handler of an INT. Its entry is at index 1."""

    body: Item
    is_handler: bool = False


@attrs.frozen
class ChildrenItem:
    """An instruction that runs whole graphs. MAP runs its one graph for each of its ``items``.

    Each graph has addresses of its own, so no jump leads into one or out of one.
    """

    name: Literal["FUN_BLOCK", "BATCH_RUN", "RACE", "MAP"]
    graphs: tuple[SequenceItem, ...]
    into: Item | None = None
    resumable: bool = False
    items: int = 2
    limit: int | None = 1
    fail_fast: bool = True


@attrs.frozen
class HandlerSpec:
    """A handler of an event. Its ``effect`` is to pass, to stop the dispatch, or to raise."""

    name: str
    is_async: bool = True
    priority: int = 10
    block: bool = False
    effect: Literal["pass", "stop", "ValueError", "KeyError"] | None = None
    needs: tuple[ProviderSpec, ...] = ()


@attrs.frozen
class TriggerItem:
    """TRIGGER_EVENT, for an event of its own."""

    name: str
    handlers: tuple[HandlerSpec, ...]


Item: TypeAlias = (
    NodeItem
    | InstructionItem
    | SequenceItem
    | ChainItem
    | IfItem
    | LoopItem
    | TryItem
    | RetryItem
    | TimeoutItem
    | FunctionItem
    | ChildrenItem
    | TriggerItem
    | WaitItem
)

# Some instructions have a step of their own in slot 1, where a jump can land. These stand for those
# steps. They are never part of a program's tree.
MAP_ITEMS_STEP = InstructionItem("the node that gives a MAP its items")
WAIT_STEP = InstructionItem("the wait that follows the node for its argument")
EVENT_STEP = InstructionItem("the constructor of an event")


def slots(item: Item) -> list[Item | None]:
    """What stands at each index of a container. Returns an empty list for any other item.

    None stands for the engine's own control operations, such as the head and the end of a loop.
    """
    match item:
        case SequenceItem(items, archived=True):
            return [None, *items, None]
        case SequenceItem(items):
            return list(items)
        case ChainItem(stages):
            return [None, *stages, None]
        case IfItem(branches, otherwise):
            layout: list[Item | None] = []
            for condition, body in branches:
                layout += [None, condition, body]
            if otherwise is not None:
                layout += [None, otherwise]
            return [*layout, None]
        case LoopItem(condition, body, test_first=True):
            return [None, condition, body, None, None]
        case LoopItem(condition, body):
            return [None, body, None, condition, None]
        case TryItem(body, catches, then, finally_body):
            handlers = [handler for _, handler in catches]
            clauses = [*handlers, *_if_present(then), *_if_present(finally_body)]
            return [None, body, *clauses, None]
        case RetryItem(body) | TimeoutItem(body):
            return [None, body, None]
        case ChildrenItem("MAP", into=into):
            return [None, MAP_ITEMS_STEP, *_if_present(into), None]
        case WaitItem(argument=tuple(), into=into):
            return [None, WAIT_STEP, *_if_present(into), None]
        case WaitItem(into=into):
            return [None, *_if_present(into), None]
        case TriggerItem():
            return [None, EVENT_STEP, None]
        case FunctionItem(body, is_handler):
            return [None, None, body, InstructionItem("IRET" if is_handler else "RET")]
    return []


def _if_present(item: Item | None) -> list[Item]:
    return [] if item is None else [item]


def items_by_address(item: Item | None, at: Address = ()) -> dict[Address, Item | None]:
    """Everything in ``item`` by address, in the order of the text, without children's graphs."""
    found = {at: item}
    if item is not None:
        for index, inner in enumerate(slots(item)):
            found |= items_by_address(inner, (*at, index))
    return found


def _all_items(graph: SequenceItem) -> Iterator[Item | None]:
    """Everything in ``graph`` and in the graphs of its children."""
    for item in items_by_address(graph).values():
        yield item
        if isinstance(item, ChildrenItem):
            for child_graph in item.graphs:
                yield from _all_items(child_graph)


def all_triggers(graph: SequenceItem) -> list[TriggerItem]:
    return [item for item in _all_items(graph) if isinstance(item, TriggerItem)]


def shows_every_operand(graph: SequenceItem) -> bool:
    """Whether some node logs an operand of any type, and not only a list."""
    return any(isinstance(item, NodeItem) and item.takes for item in _all_items(graph))


def is_resumable(item: ChildrenItem) -> bool:
    """An instruction is resumable if it says so, or if any of its children may wait or suspend."""
    return item.resumable or any(_may_halt(graph) for graph in item.graphs)


def _may_halt(graph: SequenceItem) -> bool:
    for item in _all_items(graph):
        match item:
            case WaitItem() | InstructionItem("SUSPEND"):
                return True
    return False


def signals_in_order(script: tuple[ScriptedSignal, ...] | None) -> Iterator[ScriptedSignal]:
    """The script in order of time, merged with an endless series of answers so that each WAIT ends.

    A program that never waits has None as its script, and gets no signals at all.
    """
    if script is None:
        return iter(())
    # The extra tick keeps an answer from falling due together with anything else.
    answers = (
        ScriptedSignal(at=count * _SECONDS_BETWEEN_ANSWERS + 1 / TICKS_PER_SECOND)
        for count in itertools.count(1)
    )
    return heapq.merge(sorted(script, key=_time_of), answers, key=_time_of)


def _time_of(signal: ScriptedSignal) -> float:
    return signal.at
