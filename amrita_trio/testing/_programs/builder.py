"""Turning the tree of a generated program into a real workflow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import attrs

from .events import make_event_class
from .nodes import make_node
from .syntax import (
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
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    TryItem,
    WaitItem,
    items_by_address,
)
from .world import ERROR_CLASSES

# Builds an inner item, given the index of its slot. ``syntax.slots`` has the table of those.
_BuildPart: TypeAlias = Callable[[Item, int], Any]


@attrs.define
class WorkflowBuilder:
    """Builds with the names of ``library``, so that AmritaSense can run the same programs.

    ``wrap`` is applied to each node of the program.
    """

    library: Any
    wrap: Callable[[Any], Any] | None = None

    def graph(self, body: SequenceItem) -> Any:
        """Build a whole graph: a program's body, or that of a child."""
        aliased: set[Address] = set()
        for item in items_by_address(body).values():
            if isinstance(item, InstructionItem) and item.by_alias:
                aliased.update(item.targets)
        return self._build(body, (), aliased)

    def _build(self, item: Item, at: Address, aliased: set[Address]) -> Any:
        def part(inner: Item, index: int) -> Any:
            return self._build(inner, (*at, index), aliased)

        built = self._build_without_alias(item, at, part)
        if at in aliased:
            return self.library.ALIAS(built, _alias_for(at))
        return built

    def _build_without_alias(self, item: Item, at: Address, part: _BuildPart) -> Any:
        library = self.library
        match item:
            case NodeItem():
                node = make_node(item, library)
                return node if self.wrap is None else self.wrap(node)
            case InstructionItem():
                return self._build_instruction(item)
            case SequenceItem(items, archived=True):
                parts = [part(inner, index) for index, inner in enumerate(items, start=1)]
                return library.ARCHIVED_NODES(*parts)
            case SequenceItem(items):
                parts = [part(inner, index) for index, inner in enumerate(items)]
                return library.NodeCompose(*parts)
            case ChainItem(stages):
                chain = part(stages[0], 1)
                for index, target in enumerate(stages[1:], start=2):
                    chain = chain.into(part(target, index))
                return chain
            case IfItem():
                return self._build_if(item, part)
            case LoopItem(condition, body, test_first=True):
                loop = library.WHILE(part(condition, item.condition_index))
                return loop.ACTION(part(body, item.body_index))
            case LoopItem(condition, body):
                loop = library.DO(part(body, item.body_index))
                return loop.WHILE(part(condition, item.condition_index))
            case TryItem():
                return self._build_try(item, part)
            case RetryItem(body, attempts, backoff):
                return library.RETRY(part(body, 1), int(attempts), backoff=backoff)
            case TimeoutItem(body, seconds):
                return library.TIMEOUT(seconds, part(body, 1))
            case FunctionItem(body, is_handler):
                define = library.INTER_FN if is_handler else library.FN
                return define(_alias_for((*at, 1)), part(body, 2))
            case TriggerItem():
                return library.TRIGGER_EVENT(make_event_class(item))
            case WaitItem():
                return self._build_wait(item, part)
            case ChildrenItem():
                return self._build_children(item, part)

    def _build_instruction(self, item: InstructionItem) -> Any:
        instruction = getattr(self.library, item.name)
        if item.name in ("NOP", "INTERRUPT", "SUSPEND"):  # These are used without being called.
            return instruction
        spell = _alias_for if item.by_alias else list
        return instruction(*map(spell, item.targets), **dict(item.keywords))

    def _build_if(self, item: IfItem, part: _BuildPart) -> Any:
        built: Any = None
        head = 0  # Each branch takes three slots: its head, its condition and its body.
        for condition, body in item.branches:
            add_branch = self.library.IF if built is None else built.ELIF
            built = add_branch(part(condition, head + 1), part(body, head + 2))
            head += 3
        if item.otherwise is not None:
            built = built.ELSE(part(item.otherwise, head + 1))
        return built

    def _build_try(self, item: TryItem, part: _BuildPart) -> Any:
        built = self.library.Try(part(item.body, 1))
        index = 2
        for kind, handler in item.catches:
            built = built.CATCH(ERROR_CLASSES[kind], part(handler, index))
            index += 1
        if item.then is not None:
            built = built.THEN(part(item.then, index))
            index += 1
        if item.finally_body is not None:
            built = built.FINALLY(part(item.finally_body, index))
        return built

    def _build_wait(self, item: WaitItem, part: _BuildPart) -> Any:
        argument = item.argument
        if isinstance(argument, tuple):
            argument = self.library.Node(_choose_by_item(argument), wrap_to_async=False)
        if item.name == "SLEEP":
            return self.library.SLEEP(argument)
        into = None if item.into is None else part(item.into, item.into_index)
        return self.library.WAIT(argument, item.timeout, into)

    def _build_children(self, item: ChildrenItem, part: _BuildPart) -> Any:
        bodies = [self.graph(graph) for graph in item.graphs]
        # Keywords are passed only where they are needed, because not every instruction has each.
        options: dict[str, Any] = {}
        if item.resumable:
            options["resumable"] = True
        if item.name == "MAP":
            if item.into is not None:
                options["into"] = part(item.into, 2)
            items = self.library.Node(_give_items(item), wrap_to_async=False)
            return self.library.MAP(items, *bodies, limit=item.limit, **options)
        if not item.fail_fast:
            options["fail_fast"] = False
        return getattr(self.library, item.name)(*bodies, **options)


def _alias_for(address: Address) -> str:
    return "at " + ".".join(map(str, address))


def _give_items(map_item: ChildrenItem) -> Callable[[], Iterable[int]]:
    def items() -> Iterable[int]:
        if map_item.into is None:
            return range(map_item.items)
        # A jump to this node hands its value to ``into``, where it has to be savable.
        return list(range(map_item.items))

    return items


def _choose_by_item(values: tuple[Any, ...]) -> Callable[[int], Any]:
    def given(item: int = 0) -> Any:
        return values[item % len(values)]

    return given
