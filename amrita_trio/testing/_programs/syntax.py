"""Generated workflows as plain data, so that they print well and shrink well."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import attrs

Address: TypeAlias = tuple[int, ...]

_ROUND = 997.0  # Longer than any wait of a generated program, and out of step with its delays.


@attrs.frozen
class ProviderSpec:
    """The last three kinds are generators. One that ``fails`` does so while the fuel lasts."""

    name: str
    kind: Literal["plain", "cached", "call", "workflow", "default"]
    is_async: bool = False
    needs: tuple[ProviderSpec, ...] = ()
    fails: bool = False

    @property
    def yields(self) -> bool:
        return self.kind not in ("plain", "cached")


@attrs.frozen
class Leaf:
    """A node. It logs its name and, while the fuel lasts, does its ``deed``:

    ``("raise", kind...)``, ``("break",)``, ``("interrupt",)``, ``("sleep", seconds)``,
    ``("send", name, payload, key)``, or the name of a ``jump_*`` or ``call_*`` method with the
    argument of each call. A condition has ``answers``, which it gives in turn; without fuel it says
    no. It logs the values of its ``needs``, the time if it is ``timed`` and, if it ``looks``, an
    operand that is a list.
    """

    name: str
    mode: Literal["async", "inline", "threaded"] = "async"
    effect: tuple[Any, ...] = ()
    answers: tuple[bool, ...] = ()
    needs: tuple[ProviderSpec, ...] = ()
    looks: bool = False
    timed: bool = False

    @property
    def sends(self) -> bool:
        return self.effect[:1] == ("send",)

    def entry(self, seconds: float) -> str:
        # All times are multiples of this, but a clock that did not start at zero blurs them.
        return f"{self.name}@{round(seconds * 128) / 128}" if self.timed else self.name


@attrs.frozen
class WaitItem:
    """WAIT for this name, or SLEEP for these seconds.

    A tuple stands for a node that gives one of its values, chosen by the item of the MAP around it.
    """

    name: Literal["WAIT", "SLEEP"]
    given: str | float | tuple[str | float, ...]
    timeout: float | None = None
    into: Item | None = None


@attrs.frozen
class ScriptedSignal:
    """Sent from outside, ``at`` seconds into the run, with its payload as a list.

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
    items: tuple[Item, ...]
    archived: bool = False


@attrs.frozen
class IfItem:
    branches: tuple[tuple[Leaf | WaitItem, Item], ...]
    otherwise: Item | None = None


@attrs.frozen
class LoopItem:
    condition: Leaf | WaitItem
    body: Item
    test_first: bool = True


@attrs.frozen
class Guard:
    body: Item
    catches: tuple[tuple[str, Item], ...] = ()
    then: Item | None = None
    last: Item | None = None


@attrs.frozen
class WrapperItem:
    """RETRY with this many attempts and TIMEOUT with this many seconds."""

    name: Literal["RETRY", "TIMEOUT"]
    body: Item
    amount: float
    backoff: float = 0.0


@attrs.frozen
class FunctionItem:
    """FN, or INTER_FN for a ``handler``. Its entry is at index 1."""

    body: Item
    handler: bool = False


@attrs.frozen
class ChildrenItem:
    """An instruction that runs whole graphs. MAP runs its one graph for each of its ``items``."""

    name: Literal["FUN_BLOCK", "BATCH_RUN", "RACE", "MAP"]
    graphs: tuple[SequenceItem, ...]
    into: Item | None = None
    resumable: bool = False
    items: int = 2
    limit: int | None = 1
    fail_fast: bool = True


@attrs.frozen
class HandlerSpec:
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
    Leaf
    | InstructionItem
    | SequenceItem
    | IfItem
    | LoopItem
    | Guard
    | WrapperItem
    | FunctionItem
    | ChildrenItem
    | TriggerItem
    | WaitItem
)


def slots(item: Item) -> list[Item | None]:
    """What stands at each index of a container, with None for scaffolding. Empty for the rest."""
    match item:
        case SequenceItem(items, archived):
            return [None, *items, None] if archived else [*items]
        case IfItem(branches, otherwise):
            tests = [slot for test, body in branches for slot in (None, test, body)]
            return [*tests, *(() if otherwise is None else (None, otherwise)), None]
        case LoopItem(condition, body, test_first):
            return (
                [None, condition, body, None, None]
                if test_first
                else [None, body, None, condition, None]
            )
        case Guard(body, catches, then, last):
            clauses = [part for part in (then, last) if part is not None]
            return [None, body, *(handler for _, handler in catches), *clauses, None]
        case WrapperItem(_, body):
            return [None, body, None]
        case ChildrenItem("MAP", _, None):
            return [None, InstructionItem("the items"), None]
        case ChildrenItem("MAP", _, into):
            return [None, InstructionItem("the items"), into, None]
        case WaitItem(_, given, _, into):
            step = [InstructionItem("the wait")] if isinstance(given, tuple) else []
            return [None, *step, *(() if into is None else (into,)), None]
        case TriggerItem():
            return [None, InstructionItem("the event"), None]
        case FunctionItem(body, handler):
            return [None, None, body, InstructionItem("IRET" if handler else "RET")]
    return []


def places(item: Item | None, at: Address = ()) -> dict[Address, Item | None]:
    """Everything in ``item`` by address, in the order of the text."""
    found = {at: item}
    for index, inner in enumerate([] if item is None else slots(item)):
        found |= places(inner, (*at, index))
    return found


def may_halt(graph: SequenceItem) -> bool:
    return any(
        isinstance(item, WaitItem)
        or (isinstance(item, InstructionItem) and item.name == "SUSPEND")
        or (isinstance(item, ChildrenItem) and any(map(may_halt, item.graphs)))
        for item in places(graph).values()
    )


def is_resumable(item: ChildrenItem) -> bool:
    return item.resumable or any(map(may_halt, item.graphs))


def in_order(script: tuple[ScriptedSignal, ...]) -> Iterator[ScriptedSignal]:
    """The script, and for ever a round of answers, so that no WAIT lasts for ever."""
    rounds = (ScriptedSignal(count * _ROUND + 1 / 128) for count in itertools.count(1))
    return heapq.merge(sorted(script, key=_time_of), rounds, key=_time_of)


def _time_of(signal: ScriptedSignal) -> float:
    return signal.at


def triggers(graph: SequenceItem) -> Iterator[TriggerItem]:
    """Those of the children too."""
    for item in places(graph).values():
        if isinstance(item, TriggerItem):
            yield item
        for inner in item.graphs if isinstance(item, ChildrenItem) else ():
            yield from triggers(inner)
