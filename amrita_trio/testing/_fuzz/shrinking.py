"""Making a program smaller, while it keeps failing.

Hypothesis shrinks the choices that a program was made from, so it can only arrive at programs that
the generator makes. Those have two items at least, each in a Try. It also loses a jump's target
whenever an item in front of that goes. So this module edits the tree itself, and moves each target
along with the item that it points at.

An edit may well give a program that is malformed or endless. ``_is_sound`` weeds those out.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from .._programs.program import Program
from .._programs.syntax import (
    Address,
    ChildrenItem,
    InstructionItem,
    Item,
    NodeItem,
    SequenceItem,
    items_by_address,
    slots,
)
from .._programs.targets import ABSOLUTE_METHODS
from .coverage import run_counted

# The fields whose tuples are lists of parts, of which any one can be left out.
_LISTS = ("items", "stages", "branches", "catches", "graphs", "handlers", "needs", "signals")
_SPARE_ITEMS = 200


def shrink(
    program: Program, still_fails: Callable[[Program], bool], must_stop: Callable[[], bool]
) -> bool:
    """Give ``still_fails`` ever smaller programs. The last that it accepts is the result.

    Returns whether every edit of that one has been tried.
    """
    # An endless program is costly to give up on, so none may run much longer than the first.
    most_items = run_counted(program).items_run + _SPARE_ITEMS
    tried = set()
    # After a success the edits are listed anew. Those at the start of the list have just been tried
    # in vain, so they are skipped until the next round.
    skipped = 0
    while True:
        candidates = itertools.islice(enumerate(_smaller_programs(program)), skipped, None)
        for index, candidate in candidates:
            if must_stop():
                return False
            if candidate in tried:
                continue
            tried.add(candidate)
            if _is_sound(candidate, most_items) and still_fails(candidate):
                program = candidate
                skipped = index
                break
        else:
            if skipped == 0:
                return True
            skipped = 0


def _is_sound(program: Program, most_items: int) -> bool:
    """Whether an edited program is fit to be compared with the model.

    It may be malformed in any way, or never end, or depend on the order of tasks.
    """
    try:
        # Some trees have no text of their own, such as a chain that begins with a chain.
        if eval(repr(program), {"Program": Program}) != program:
            return False
        with warnings.catch_warnings(action="error"):  # A warning would fail a pasted test.
            program.build().render()
        return run_counted(program, most_items).timeline.doubt is None
    except Exception:
        return False


def _smaller_programs(program: Program) -> Iterator[Program]:
    """The programs that one edit makes of this one, and whose text is shorter."""
    length = len(repr(program))
    bodies = (attrs.evolve(program, body=body) for body in _edited_graphs(program.body))
    for candidate in itertools.chain(bodies, _with_a_simpler_field(program)):
        if len(repr(candidate)) < length:
            yield candidate


def _edited_graphs(graph: SequenceItem) -> Iterator[SequenceItem]:
    """Outer items are edited first, because that removes the most."""
    items = items_by_address(graph)
    for at in sorted(items, key=len):
        item = items[at]
        if item is None:
            continue
        if isinstance(item, ChildrenItem):
            yield from item.graphs  # A child's graph is a program in its own right.
        for replacement in _replacements(item):
            if not at and (not isinstance(replacement, SequenceItem) or replacement.archived):
                replacement = SequenceItem((replacement,))
            yield _replace(graph, at, replacement)


def _replacements(item: Item) -> Iterator[Item]:
    """What could stand in the place of ``item``."""
    parts = [part for part in slots(item) if part is not None and _holds(item, part)]
    yield from parts
    yield from _with_a_simpler_field(item)
    if isinstance(item, SequenceItem):
        for index, inner in enumerate(item.items):
            if isinstance(inner, SequenceItem):
                flat = (*item.items[:index], *inner.items, *item.items[index + 1 :])
                yield attrs.evolve(item, items=flat)
    elif len(parts) > 1:
        yield SequenceItem(tuple(parts))
    if isinstance(item, ChildrenItem):
        for index, graph in enumerate(item.graphs):
            for edited in _edited_graphs(graph):
                yield attrs.evolve(item, graphs=_with_element(item.graphs, index, edited))


def _with_a_simpler_field(record: Any) -> Iterator[Any]:
    """Copies in which one field has its default, or a list has lost one part."""
    for field in attrs.fields(type(record)):
        value = getattr(record, field.name)
        if field.default is not attrs.NOTHING and value != field.default:
            yield attrs.evolve(record, **{field.name: field.default})
        if field.name in _LISTS and isinstance(value, tuple) and len(value) > 1:
            for index in range(len(value)):
                yield attrs.evolve(record, **{field.name: _with_element(value, index)})


def _with_element(elements: tuple[Any, ...], index: int, *new: Any) -> tuple[Any, ...]:
    """A copy with ``new`` in place of one element. Without ``new``, that element is left out."""
    return (*elements[:index], *new, *elements[index + 1 :])


def _holds(whole: Any, part: Item) -> bool:
    """Whether ``part`` is in the tree of ``whole``. The item of some slots is only implied."""
    if whole is part:
        return True
    if attrs.has(type(whole)):
        whole = attrs.astuple(whole, recurse=False)
    return isinstance(whole, tuple) and any(_holds(element, part) for element in whole)


def _replace(graph: SequenceItem, at: Address, replacement: Item) -> SequenceItem:
    """Put ``replacement`` at that address, and mend the targets that pointed into the old item."""
    old_items = items_by_address(graph)
    new_items = items_by_address(replacement, at)
    new_addresses = {id(item): to for to, item in new_items.items() if to and item is not None}

    def moved(target: Address) -> Address:
        if target[: len(at)] != at or target not in old_items:
            return target
        # Look for an item around the target, or the target itself, that the replacement has kept.
        for length in range(len(at), len(target) + 1):
            kept_at = new_addresses.get(id(old_items[target[:length]]))
            if kept_at is not None:
                return kept_at + target[length:]
        # Otherwise the target has gone, or is a slot without an item, such as a function's entry.
        if target in new_items:
            return target
        return at or (0,)  # Nothing can jump to the graph as a whole.

    def rebuilt(part: Any) -> Any:
        if part is old_items[at]:
            part = replacement
        match part:
            case InstructionItem(targets=targets):
                return attrs.evolve(part, targets=tuple(map(moved, targets)))
            case NodeItem(effect=(method, target)) if method in ABSOLUTE_METHODS:
                return attrs.evolve(part, effect=(method, moved(target)))
            case ChildrenItem(into=into):  # Its graphs have addresses of their own.
                return attrs.evolve(part, into=rebuilt(into))
            case tuple():
                return tuple(map(rebuilt, part))
        if attrs.has(type(part)):
            return type(part)(*rebuilt(attrs.astuple(part, recurse=False)))
        return part

    edited: SequenceItem = rebuilt(graph)
    return edited
