"""Where a machine stands, as a path that a step has again when its Try or TIMEOUT starts again.

A path is made of addresses, with strings between them:

    *address, "call", *address                  a CALL, and the place in its callee
    *address, "call", *target, name, *address   a step, and the place in what it runs by call_sub
    *address, "body 2", name, *address          an instruction, and the place in one of its bodies
    *address, "item", name, *address            a MAP, and the place in the child for one item
    *address, "step <tag>"                      the step itself

A child's *name* is "is <digest>" of its item or operands, because its index says nothing about
which item it has. A child that no restart can meet again, or whose item cannot be told from the
others, has the name "of <origin>". No other child ever has that.

A *scope* is a Try, TIMEOUT or RETRY: an instruction that a run may have to start again. A place is
*covered* if it lies in a scope, with no WHILE or DO between the two.
"""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal, Protocol
from weakref import WeakKeyDictionary

import attrs

from .._values import encode
from ..di._binding import Values
from ..exceptions import SnapshotError
from ..node._graph import Address, Loop, NodeComposeRendered, Table, address_of, locate
from ..node.core import Op, shape_of
from ._key_log import Entry, KeyLog, Path

CALL = "call"
ITEM = "item"
BODY = "body "
STEP = "step "
_BY_VALUE = "is "
_BY_ORIGIN = "of "
_SCOPES = ("Try", "TIMEOUT", "RETRY")
_PARTS_OF_SCOPES = (*_SCOPES, "CATCH", "THEN", "FINALLY")

# Which child of its parent's step a machine is: a body, an item, or the target of a call_sub.
Role = str | Address


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


@attrs.frozen
class Level:
    """The whole graph or one callee in progress, with the slot that the run has come to in it."""

    start: int
    end: int
    slot: int


@attrs.frozen
class Stop:
    """A container or an item on the way to a position."""

    path: Path
    covered: bool  # What lies inside it is.
    level: int
    head: int
    end: int
    kind: Literal["scope", "loop"] | None


class Placed(Protocol):
    """What the rules for keys need of a ``Machine``, which itself imports them."""

    graph: NodeComposeRendered
    table: Table
    key_log: KeyLog
    kept: bool
    role: Role
    name: str | None
    nothing_to_prune: range

    @property
    def parent(self) -> Placed | None: ...
    @property
    def operands(self) -> Values: ...
    @property
    def keeps_step(self) -> bool: ...
    def frames(self) -> Iterator[Any]: ...
    def levels(self) -> list[Level]: ...
    def key(self) -> str: ...
    def origin(self) -> str: ...
    def steps_done(self) -> int: ...
    def count_from(self, origin: str, count: int = 0) -> None: ...


@attrs.frozen
class _Survey:
    """What the rules need to know about a whole graph."""

    names: list[str]  # For each slot: its tag, and how many slots have had that tag so far.
    goto_loops: list[range]  # From the target of each GOTO that goes back, to that GOTO.


_surveys: WeakKeyDictionary[Table, _Survey] = WeakKeyDictionary()


def _survey(table: Table) -> _Survey:
    if table not in _surveys:
        survey = _Survey([], [])
        counts: Counter[str] = Counter()
        for slot, item in enumerate(table.slots):
            tag = shape_of(item)
            counts[tag] += 1
            survey.names.append(f"{tag!a} {counts[tag]}")
            target = item.goes_to() if isinstance(item, Op) else None
            if target is not None and target <= slot:
                survey.goto_loops.append(range(target, slot + 1))
        _surveys[table] = survey
    return _surveys[table]


def lineage(machine: Placed) -> list[Placed]:
    """The top machine first. Children may nest deeper than Python lets a function recurse."""
    line = [machine]
    while line[-1].parent is not None:
        line.append(line[-1].parent)
    return line[::-1]


def is_in_a_scope(machine: Placed) -> bool:
    """A quick test, which spares most steps the cost of a ``route``."""
    member: Placed | None = machine
    while member is not None:
        if member.kept and any(frame.region.kind in _PARTS_OF_SCOPES for frame in member.frames()):
            return True
        member = member.parent
    return False


def route(machine: Placed) -> list[list[Stop]]:
    """The stops in each machine of the lineage. Any of those that has no name yet gets one."""
    found: list[list[Stop]] = []
    path: Path = ()
    covered = False
    for member in lineage(machine):
        if found:
            step = found[-1][-1]
            link = link_to(member, step.path)
            if member.name is None:
                member.name = _take_name(member, link, step.covered)
            path = (*link, member.name)
        stops: list[Stop] = []
        for at, level, head, end, kind in _containers(member, path):
            if kind == "loop":
                covered = False
            elif kind == "scope" and member.kept:  # No run begins in any other machine.
                covered = True
            stops.append(Stop(at, covered, level, head, end, kind))
        found.append(stops)
    return found


def _containers(
    machine: Placed, path: Path
) -> Iterator[tuple[Path, int, int, int, Literal["scope", "loop"] | None]]:
    for number, level in enumerate(machine.levels()):
        if number:
            path = (*path, CALL)
        item: Any = machine.graph
        end = len(machine.table.slots)
        address = address_of(item, level.slot) if level.slot < end else ()
        for index in address:
            first, head, _ = locate(item, (0,))
            # The last slot of an instruction is a NOP, at which the run has left it.
            is_inside = level.start <= head and level.slot < end - 1
            is_instruction = is_inside and not isinstance(first, NodeComposeRendered)
            yield path, number, head, end, _kind(machine.table, head) if is_instruction else None
            item, _, end = locate(item, (index,))
            path = (*path, index)
        yield path, number, level.slot, end, None


def _kind(table: Table, head: int) -> Literal["scope", "loop"] | None:
    for region in table.regions.get(head, ()):
        if isinstance(region, Loop):
            return "loop"
        if region.kind in _SCOPES:
            return "scope"
    return None


def loops_among(machine: Placed, stops: list[Stop]) -> list[Stop]:
    """Each WHILE and DO, and the outermost stop that each GOTO takes the run through again."""
    found = [stop for stop in stops if stop.kind == "loop"]
    for loop in _survey(machine.table).goto_loops:
        for number, level in enumerate(machine.levels()):
            if loop.start < level.start or loop.stop > level.end:
                continue
            for stop in stops:
                # A GOTO that leaves a Try repeats its FINALLY too, although that stands behind it.
                is_whole = stop.end <= loop.stop or stop.kind == "scope"
                if stop.level == number and stop.head in loop and is_whole:
                    found.append(stop)
                    break
    return found


def is_at_a_head(machine: Placed) -> bool:
    """Whether the next thing that it does is to enter a scope."""
    return _kind(machine.table, machine.levels()[-1].slot) == "scope"


def place_name(machine: Placed) -> str:
    """The position, by tags, so that it stays the same when other nodes are added to the graph."""
    names = _survey(machine.table).names
    return " ".join(names[level.slot] for level in machine.levels())


def step_path(machine: Placed, step: Stop) -> Path:
    """With the tag, since a ``DLLCompose`` can put another node at the same address."""
    return (*step.path, STEP + shape_of(machine.table.slots[step.head]))


# The names of children


def link_to(child: Placed, step: Path) -> Path:
    if isinstance(child.role, str):
        return (*step, child.role)
    return (*step, CALL, *child.role)


def is_body(child: Placed) -> bool:
    return isinstance(child.role, str) and child.role != ITEM


def is_named_by_value(child: Placed) -> bool:
    return child.name is not None and child.name.startswith(_BY_VALUE)


def is_unrecognisable(part: int | str) -> bool:
    """Whether this part of a path is the name of a child that no other child can take over."""
    return isinstance(part, str) and part.startswith(_BY_ORIGIN)


def name_by_value(child: Placed) -> str | None:
    """From its item or its operands as they are now. None if those cannot be saved."""
    operands = child.operands
    given = operands.args[0] if child.role == ITEM else [operands.args, dict(operands.kwargs)]
    try:
        return _BY_VALUE + digest(json.dumps(encode(given, "an operand")))
    except SnapshotError:
        return None


def _take_name(child: Placed, link: Path, covered: bool) -> str:
    if covered and is_body(child):
        return ""  # Its role says which one it is.
    value = name_by_value(child) if covered else None
    name = None if value is None else claim_name(child, link, value)
    return _BY_ORIGIN + child.origin() if name is None else name


def claim_name(child: Placed, link: Path, value: str) -> str | None:
    """The name of the child that has had this value. None if two children cannot be told apart."""
    log = child.key_log
    known = log.get((*link, value))
    name = value if known is None else known.key
    for candidate in (value, name):
        entry = log.get((*link, candidate))
        if entry is not None and entry.holder not in (None, child.origin()):
            log.mark_as_loop((*link, name))
            return None
    entry = Entry(name, child.origin(), "name")
    has_room = log.put((*link, name), entry) and log.put((*link, value), entry)
    return name if has_room else None
