"""Places in a graph, and what its shape says of the control flow between them.

A store has a run's shape, but none of its code. The shape has the nesting of every instruction, so
it is enough to tell which step comes next and which loops lie around a step.

A *place* is a tuple of addresses: that of each CALL in progress, outermost first, and then that of
an item. Places sort in the order in which a run passes them, if it takes no jump and no loop. A
place *contains* all that lies in its item, and all that is called from there.

The items of an instruction's container are stored, and so never change:

    Try         head, body, each CATCH, THEN, FINALLY, NOP
    IF          IF, condition, body, ELIF, condition, body, ELSE, body, NOP
    WHILE       WHILE, condition, body, REPEAT, NOP
    DO          DO, body, WHILE, condition, NOP
    INTO        INTO, source, each target, NOP
    FN          FN, NOP with the alias, body, RET
    MAP         the step, the items, the body of into=, NOP
    WAIT        what gives the name, the step, the body of into=, NOP
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator
from typing import Any, Literal

import attrs

from ..node._graph import Address
from ..node.core import short_tag
from ._shape import (
    Tree,
    all_tags,
    has_bodies,
    is_a_node,
    is_a_try,
    is_a_wait,
    item_at,
    leaves,
    tag_of,
)

Place = tuple[Address, ...]

WHOLE_GRAPH: Place = ((),)

SCOPES = ("Try", "TIMEOUT", "RETRY")
SUBROUTINES = ("FN", "INTER_FN")
_SKIPPED_BLOCKS = (*SUBROUTINES, "ARCHIVED_NODES")
_HEADS = ("IF", "WHILE", "DO", "TIMEOUT", "RETRY", "INTO", *_SKIPPED_BLOCKS)

# The operations after which a run may go on anywhere in its graph.
_JUMPS = ("GOTO", "PUSH_AND_GOTO", "RET_FAR", "INT", "IRET")
# Those after which it does not just go on with the next item.
_DIVERSIONS = (*_JUMPS, "CALL", "RET", "BREAK_LOOP", "CONTINUE", "INTERRUPT", "SUSPEND")
_OPERATIONS = (*_DIVERSIONS, "PUSH_STACK", "PUSH_CONTEXT")

# A walk that has made so many moves is in a loop of pure control flow.
_LONGEST_WALK = 10_000

Part = Literal[
    "",
    "condition",
    "branch",
    "loop body",
    "Try body",
    "CATCH",
    "THEN",
    "FINALLY",
    "input",  # It gives a MAP its items, a WAIT its name, or a SLEEP its duration.
    "into",  # It takes the value of the item before it.
    "subroutine",
    "archived",
]


def contains(outer: Place, place: Place) -> bool:
    last = len(outer) - 1
    if len(place) <= last or place[:last] != outer[:last]:
        return False
    return place[last][: len(outer[last])] == outer[last]


def lies_between(place: Place, first: Place, last: Place) -> bool:
    """Whether the place is neither before ``first``, nor behind all that ``last`` contains."""
    return first <= place and (place <= last or contains(last, place))


def follows_in_its_call(place: Place, first: Place) -> bool:
    """Whether the place is not before ``first``, and is within all the calls that that is in."""
    calls = first[:-1]
    return place[: len(calls)] == calls and place >= first


def later_end(one: Place, other: Place) -> Place:
    """Of two places, the one whose item ends last."""
    if contains(one, other):
        return one
    if contains(other, one):
        return other
    return max(one, other)


def place_from(data: Any) -> Place:
    """The place that JSON has turned into lists."""
    return tuple(tuple(int(index) for index in address) for address in data)


def place_as_data(place: Place) -> list[list[int]]:
    return [list(address) for address in place]


# Items


def operation_of(item: Any) -> str:
    """Such as "GOTO" for the leaf "GOTO('end')". It is empty for anything but an operation."""
    if not isinstance(item, str):
        return ""
    name = item.partition("(")[0]
    return name if name in _OPERATIONS else ""


def is_a_step(item: Any) -> bool:
    if isinstance(item, list) or operation_of(item):
        return False
    return is_a_node(tag_of(item)) or is_a_wait(item)


def name_of(leaf: Any) -> str:
    """What the history calls the step."""
    return short_tag(tag_of(leaf))


def steps_in(item: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    for leaf_address, leaf in leaves(item, address):
        if is_a_step(leaf):
            yield leaf_address, leaf


def instruction_of(item: Any) -> str:
    """Such as "Try", for the container of an instruction. A SLEEP counts as a "WAIT"."""
    if not isinstance(item, list) or len(item) < 2:
        return ""
    first = item[0]
    if is_a_wait(first) or is_a_wait(item[1]):
        return "WAIT"
    if has_bodies(first) and name_of(first) == "MAP":
        return "MAP"
    if isinstance(first, str) and is_a_try(first):
        return "Try"
    return first if first in _HEADS else ""


def part_of(container: list[Any], index: int) -> Part:
    """Which part of its instruction the item at ``index`` is, if it is one that matters."""
    if index == len(container) - 1:
        return ""
    match instruction_of(container), index:
        case "WAIT", _:
            if is_a_wait(container[index]):
                return ""
            return "input" if index == 0 else "into"
        case _, 0:
            return ""
        case "Try", _:
            return _parts_of_try(container[0])[index - 1]
        case "IF", _:
            if index % 3 == 0:
                return ""
            is_a_condition = index % 3 == 1 and container[index - 1] != "ELSE"
            return "condition" if is_a_condition else "branch"
        case ("WHILE", 1) | ("DO", 3):
            return "condition"
        case ("WHILE", 2) | ("DO", 1):
            return "loop body"
        case "MAP", 1:
            return "input"
        case "MAP" | "INTO", _:
            return "into" if index > 1 else ""
        case "FN" | "INTER_FN", _:
            return "subroutine"
        case "ARCHIVED_NODES", _:
            return "archived"
    return ""


def _parts_of_try(head: str) -> list[Part]:
    _, catches, has_then, has_finally = head.split()
    parts: list[Part] = ["Try body"]
    for _ in range(int(catches)):
        parts.append("CATCH")
    if has_then == "True":
        parts.append("THEN")
    if has_finally == "True":
        parts.append("FINALLY")
    return parts


def index_of_part(container: list[Any], part: Part) -> int | None:
    for index in range(len(container)):
        if part_of(container, index) == part:
            return index
    return None


# What lies around a place


@attrs.frozen
class Enclosure:
    """An instruction around a place, and the part of it in which the place lies."""

    place: Place
    container: list[Any]
    index: int

    @property
    def instruction(self) -> str:
        return instruction_of(self.container)

    @property
    def part(self) -> Part:
        return part_of(self.container, self.index)

    def place_of_item(self, index: int) -> Place:
        return (*self.place[:-1], (*self.place[-1], index))

    @property
    def place_of_part(self) -> Place:
        return self.place_of_item(self.index)


def enclosures_of(graph: Tree, place: Place) -> list[Enclosure]:
    """The instructions that a run is inside at this place, outermost first."""
    found = []
    for level, address in enumerate(place):
        callee: Address = ()
        if level > 0:  # A call does not enter the instructions around its callee.
            callee = callee_of(graph, place[level - 1]) or ()
        container = graph["items"]
        for depth, index in enumerate(address):
            if depth >= len(callee) and instruction_of(container):
                found.append(Enclosure((*place[:level], address[:depth]), container, index))
            container = container[index]
    return found


def turn_around(graph: Tree, place: Place) -> Place:
    """The largest item around the place that no WHILE or DO can repeat without leaving it."""
    turn = WHOLE_GRAPH
    for enclosure in enclosures_of(graph, place):
        if enclosure.instruction in ("WHILE", "DO"):
            turn = enclosure.place_of_part
    return turn


def has_jumps(graph: Tree) -> bool:
    return any(jumps(graph, address, leaf) for address, leaf in leaves(graph["items"]))


def jumps(graph: Tree, address: Address, leaf: Any) -> bool:
    """Whether a run may go on anywhere in the graph after this leaf."""
    operation = operation_of(leaf)
    if operation in ("RET", "IRET") and _ends_a_subroutine(graph, address):
        return False  # Only a run that has come by some other jump gets here.
    return operation in (*_JUMPS, "RET")


def may_loop(step: Any) -> bool:
    """Whether some child of the step may come to one of its places twice."""
    return any(tag in ("WHILE", "DO") or operation_of(tag) in _JUMPS for tag in all_tags(step))


def diverts(leaf: Any) -> bool:
    return operation_of(leaf) in _DIVERSIONS


def _ends_a_subroutine(graph: Tree, address: Address) -> bool:
    container = item_at(graph["items"], address[:-1])
    return instruction_of(container) in SUBROUTINES and address[-1] == len(container) - 1


def is_in_a_goto_loop(graph: Tree, place: Place, inside: Place = WHOLE_GRAPH) -> bool:
    """Whether some GOTO goes back over the place, to a target below ``inside``."""
    for address, leaf in leaves(graph["items"]):
        if operation_of(leaf) != "GOTO":
            continue
        target = _target_of(graph, leaf)
        for level, own_address in enumerate(place):
            landing = (*place[:level], target)
            is_inside = contains(inside, landing) and landing != inside
            if is_inside and target <= own_address < address:
                return True
    return False


def _target_of(graph: Tree, leaf: str) -> Address:
    """The tag of a GOTO or a CALL has the ``repr`` of its alias or address."""
    target = ast.literal_eval(leaf.partition("(")[2].removesuffix(")"))
    if isinstance(target, str):
        return tuple(graph["aliases"][target])
    return tuple(target)


def callee_of(graph: Tree, call: Address) -> Address | None:
    """The item that the CALL at this address runs. None for the INT that has called a handler."""
    leaf = item_at(graph["items"], call)
    if operation_of(leaf) != "CALL":
        return None
    target = _target_of(graph, leaf)
    container = item_at(graph["items"], target[:-1])
    instruction = instruction_of(container)
    if instruction in SUBROUTINES and target[-1] == 1:
        return (*target[:-1], 2)
    if instruction and target[-1] == 0 and not isinstance(container[0], list):
        return target[:-1]  # A call to the head of an instruction runs the whole instruction.
    return target


def tags_by_home(graph: Tree) -> set[tuple[str, str]]:
    """Each tag, with where it stands: in the graph's own "flow", a "subroutine" or a "child"."""
    found = set()
    for address, step in steps_in(graph["items"]):
        parts = [enclosure.part for enclosure in enclosures_of(graph, (address,))]
        home = "flow"
        if has_bodies(step):
            home = "child"
        elif "subroutine" in parts or "archived" in parts:
            home = "subroutine"
        found |= {(tag, home) for tag in all_tags(step)}
    return found


# Walking to the next step


@attrs.frozen
class Walk:
    """Where a run gets from some place before it begins another step.

    ``step`` is None at the end of the graph, and also if the way is not ``known``. ``value_for``
    names what has taken the value that the run had when it set out, if anything has.
    """

    step: Place | None
    known: bool = True
    value_for: str | None = None


def walk_to_a_step(
    graph: Tree,
    place: Place,
    *,
    after: bool,
    passing: Collection[Place] = (),
    diverted: Collection[Place] = (),
) -> Walk:
    """Walk from ``place``, or from just ``after`` it.

    The run passes over the steps in ``passing``. The parts of Trys in ``diverted`` have an exit
    pending, so the shape does not say what follows them.
    """
    walker = _Walker(graph, place, after, diverted)
    for _ in range(_LONGEST_WALK):
        if walker.is_after:
            walk = walker.leave_item()
        elif walker.place in passing:
            walker.is_after = True
            continue
        else:
            walk = walker.enter_item()
        if walk is not None:
            return walk
    return Walk(None, known=False)


def use_of_value(graph: Tree, step: Place) -> Walk:
    """``walk_to_a_step`` from behind a step, but past any FINALLY, which keeps the Try's value."""
    # The value of a FINALLY's own steps is dropped at its end, so the walk stops there.
    around = enclosures_of(graph, step)
    finallys = [enclosure.place_of_part for enclosure in around if enclosure.part == "FINALLY"]
    walk = walk_to_a_step(graph, step, after=True, diverted=finallys)
    if walk.step is None or walk.value_for is not None:
        return walk
    for enclosure in enclosures_of(graph, walk.step):
        if enclosure.part == "FINALLY" and not contains(enclosure.place_of_part, step):
            return use_of_value(graph, enclosure.place)
    return walk


class _Walker:
    """Stands at an item of a shape, or just after it. Each move returns None, or the result."""

    def __init__(self, graph: Tree, place: Place, after: bool, diverted: Collection[Place]) -> None:
        self.is_after = after
        self._graph = graph
        self._diverted = diverted
        self._calls = list(place[:-1])
        self._address = place[-1]
        self._value_for: str | None = None
        self._has_first_value = after

    @property
    def place(self) -> Place:
        return (*self._calls, self._address)

    def _go(self, address: Address, after: bool = False) -> None:
        self._address = address
        self.is_after = after

    def _result(self, step: Place | None, known: bool = True) -> Walk:
        return Walk(step, known, self._value_for)

    def _give_value_to(self, user: str) -> None:
        if self._has_first_value and self._value_for is None:
            self._value_for = user

    def enter_item(self) -> Walk | None:
        item = item_at(self._graph["items"], self._address)
        operation = operation_of(item)
        if isinstance(item, list) and item:
            self._go((*self._address, 0))
        elif is_a_step(item):
            return self._result(self.place)
        elif item in _SKIPPED_BLOCKS:
            self._go(self._address[:-1], after=True)
        elif item == "REPEAT":
            self._go((*self._address[:-1], 1))
        elif operation == "CALL":
            self._has_first_value = False
            self._calls.append(self._address)
            self._go(callee_of(self._graph, self._address) or ())
        elif operation == "GOTO" and self._is_a_plain_jump(item):
            self._go(_target_of(self._graph, item))
        elif operation == "RET" and self._calls and not self._owes_a_finally():
            self._go(self._calls.pop(), after=True)
        elif diverts(item):
            return self._result(None, known=False)
        else:
            if item == "INTO":
                self._has_first_value = False
            self.is_after = True
        return None

    def _is_a_plain_jump(self, goto: str) -> bool:
        return not self._calls and not self._owes_a_finally(_target_of(self._graph, goto))

    def _owes_a_finally(self, target: Address | None = None) -> bool:
        """Whether a FINALLY may run on the way to ``target``, or out of the innermost call."""
        for enclosure in enclosures_of(self._graph, self.place):
            if len(enclosure.place) <= len(self._calls) or enclosure.instruction != "Try":
                continue
            if target is None or not contains(enclosure.place_of_part, (target,)):
                return True
        return False

    def leave_item(self) -> Walk | None:
        if self.place in self._diverted:
            return self._result(None, known=False)
        if self._calls:
            callee = callee_of(self._graph, self._calls[-1])
            if callee is None and not self._address:
                return self._result(None, known=False)
            if callee == self._address:
                self._go(self._calls.pop(), after=True)
                return None
        if not self._address:
            return self._result(None)

        outer = self._address[:-1]
        index = self._address[-1]
        container = item_at(self._graph["items"], outer)
        instruction = instruction_of(container)
        part = part_of(container, index)
        if part == "condition":
            self._give_value_to(f"the condition of {_with_article(instruction)}")
            return self._result(None, known=False)
        if part == "input":
            self._give_value_to(f"the first argument of {_with_article(instruction)}")
        following = _index_after(container, index)
        if following is None:
            self._go(outer, after=True)
            return None
        if part_of(container, following) == "into":
            self._give_value_to("an into")
        self._go((*outer, following))
        return None


def _with_article(instruction: str) -> str:
    if instruction == "WAIT":
        return "a WAIT or a SLEEP"
    return "an IF" if instruction == "IF" else f"a {instruction}"


def _index_after(container: list[Any], index: int) -> int | None:
    """The item of the container that follows this one, or None if the run leaves the container."""
    part = part_of(container, index)
    if part == "Try body":
        return index_of_part(container, "THEN") or index_of_part(container, "FINALLY")
    if part in ("CATCH", "THEN"):
        return index_of_part(container, "FINALLY")
    if part == "branch" or index + 1 == len(container):
        return None
    if instruction_of(container) == "MAP" and index == 0:
        return 2  # The step has called its items itself.
    return index + 1
