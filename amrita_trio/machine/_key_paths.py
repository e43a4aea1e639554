"""Paths: names for steps that stay the same when a Try or a TIMEOUT starts again.

Theory of operation
-------------------
A step's own key comes from a count of steps, so it differs after a restart. To give the step its
old key, the key log needs a name for the step that does not depend on a count. That name is the
step's *path*: the way from the top machine down to the step, as addresses with strings between.

    *address, "call", *address                  a CALL, and the position in its callee
    *address, "call", *target, name, *address   a step, and the position in its ``call_sub``
    *address, "body 2", name, *address          an instruction, and the position in its third body
    *address, "item", name, *address            a MAP, and the position in the child for one item
    *address, "step <tag>"                      the step itself

Each child has a *role*, which says how it hangs on its parent's step, and a *name*, which tells it
from the other children that have this role:

    ""              a body. Its role already says which one it is
    "is <digest>"   a digest of its item or its operands. An index would not do, because after a
                    restart the same item may stand elsewhere in the list
    "of <origin>"   a child that no restart can meet again, or whose item cannot be told from the
                    others. No other child ever has this name

For example, in ``Try(MAP(orders, check >> charge)).FINALLY(unlock)`` the Try is the whole graph,
its body has the address [1], and the MAP's step [1, 0]. In the child for one order, ``charge`` has
the address [1]. So the path of that step is

    (1, 0, "item", "is 9f2c...", 1, "step charge")

A *scope* is a Try, TIMEOUT or RETRY: an instruction that a run may have to start again. A position
is *covered* if it lies in a scope, with no WHILE or DO between the two. Only covered steps can be
repeated by a restart and be recognised, so only their keys are logged.

``route`` works all this out for the position at which a machine stands. It gives a ``Waypoint``
for each container on the way, with the path so far and whether its inside is covered.

Paths, and so all the strings above, are stored.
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
from ._key_log import KeyEntry, KeyLog, Path

# The origin of a run's step keys begins with this, which says that a plain child counts its keys by
# place. Release 1.1.0 counted all steps alike, and the runs that it has stored keep doing so.
BY_PLACE = "p"

CALL = "call"
ITEM = "item"
BODY = "body "
STEP = "step "
_NAMED_BY_VALUE = "is "
_NAMED_BY_ORIGIN = "of "

# These are kinds of regions. The second tuple has every kind of frame that a scope can have open.
_SCOPES = ("Try", "TIMEOUT", "RETRY")
_PARTS_OF_SCOPES = (*_SCOPES, "CATCH", "THEN", "FINALLY")

# Which child of its parent's step a machine is: a body, an item, or the target of a ``call_sub``.
Role = str | Address

ContainerKind = Literal["scope", "loop"] | None


class KeyedMachine(Protocol):
    """What paths and the rules for keys need of a ``Machine``, whose module imports them."""

    graph: NodeComposeRendered
    table: Table
    key_log: KeyLog
    position_is_kept: bool
    role: Role
    name: str | None
    nothing_to_prune: range
    repair_notes: Any

    @property
    def parent(self) -> KeyedMachine | None: ...
    @property
    def operands(self) -> Values: ...
    @property
    def step_has_frame(self) -> bool: ...
    def frames(self) -> Iterator[Any]: ...
    def levels(self) -> list[Level]: ...
    def key(self) -> str: ...
    def origin(self) -> str: ...
    def steps_done(self) -> int: ...
    def count_from(self, origin: str, count: int = 0) -> None: ...


@attrs.frozen
class Level:
    """The slots of the whole graph or of one callee in progress, and the run's slot among them.

    A machine has one level, and one more for each CALL that it is inside.
    """

    start: int
    end: int
    slot: int


@attrs.frozen
class Waypoint:
    """A container on the way to a machine's position or, last in each level, the item there."""

    path: Path
    covered: bool  # Whether the positions inside the container are covered.
    level: int  # The index of its ``Level`` among those of its machine.
    head: int  # Its first slot.
    end: int  # The slot after its last.
    kind: ContainerKind


# Keys, roles and origins. Stored keys are made from these texts, so they must never change.


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


def counted_key(origin: str, count: int) -> str:
    """The own key of a step, in a machine whose position is kept. Steps count from 1."""
    return f"{origin}:{count}"


def body_role(index: int) -> str:
    """The role of the child that runs the body with this index."""
    return f"{BODY}{index}"


def body_index(role: str) -> int | None:
    """Which of its instruction's graphs the child with this role runs. None if it is no role."""
    if role == ITEM:
        return 0
    if role.startswith(BODY):
        return int(role.removeprefix(BODY))
    return None


def body_label(instruction: str, index: int) -> str:
    """What a BATCH_RUN or a RACE calls one of its children, such as "RACE body 0"."""
    return f"{instruction} {body_role(index)}"


def child_origin(parent_key: str, label: object) -> str:
    """The origin of a child that is not resumable, from the key of the step that runs it.

    ``label`` tells the child from the other children of that step.
    """
    return digest(f"{parent_key} {label}")


# Routes


def lineage(machine: KeyedMachine) -> list[KeyedMachine]:
    """The machine's ancestors, the top one first, and then the machine itself."""
    # This is a loop because children may nest deeper than Python lets a function recurse.
    machines = [machine]
    while machines[-1].parent is not None:
        machines.append(machines[-1].parent)
    return machines[::-1]


def is_in_a_scope(machine: KeyedMachine) -> bool:
    """False if the position is certainly not covered, which spares most steps a ``route``."""
    current: KeyedMachine | None = machine
    while current is not None:
        if current.position_is_kept:
            for frame in current.frames():
                if frame.region.kind in _PARTS_OF_SCOPES:
                    return True
        current = current.parent
    return False


def route(machine: KeyedMachine) -> list[list[Waypoint]]:
    """For each machine of the lineage, the waypoints to its position, outermost first.

    A path includes the names of children, so any child on the way that has no name gets one.
    """
    top, *descendants = lineage(machine)
    legs = [_waypoints_in(top, (), covered=False)]
    for child in descendants:
        parent_step = legs[-1][-1]
        role_path = path_to_role(child, parent_step.path)
        if child.name is None:
            child.name = _choose_name(child, role_path, parent_step.covered)
        legs.append(_waypoints_in(child, (*role_path, child.name), parent_step.covered))
    return legs


def own_waypoints(machine: KeyedMachine) -> list[Waypoint]:
    """The part of the ``route`` that lies in this machine's graph."""
    return route(machine)[-1]


def current_step(machine: KeyedMachine) -> Waypoint:
    """The end of the ``route``: the item at which the machine stands."""
    return route(machine)[-1][-1]


def _waypoints_in(machine: KeyedMachine, path: Path, covered: bool) -> list[Waypoint]:
    """The waypoints in one machine. ``path`` and ``covered`` describe the top of its graph."""
    waypoints = []
    for level_index, level in enumerate(machine.levels()):
        if level_index > 0:
            path = (*path, CALL)
        item: Any = machine.graph
        end = len(machine.table.slots)
        address = address_of(item, level.slot) if level.slot < end else ()
        for index in address:
            first_item, head, _ = locate(item, (0,))
            # A call does not enter the instructions around its callee. And the last slot of an
            # instruction is a NOP, at which the run has left the instruction.
            is_inside = level.start <= head and level.slot < end - 1
            kind = None
            # If the container begins with another container, the head belongs to the inner one.
            if is_inside and not isinstance(first_item, NodeComposeRendered):
                kind = _kind_of_instruction(machine.table, head)

            if kind == "loop":
                covered = False
            elif kind == "scope" and machine.position_is_kept:
                # A restart is a run that begins at a scope. A machine that is not kept always
                # begins at its top, so its own scopes cover nothing.
                covered = True
            waypoints.append(Waypoint(path, covered, level_index, head, end, kind))

            item, _, end = locate(item, (index,))
            path = (*path, index)
        waypoints.append(Waypoint(path, covered, level_index, level.slot, end, None))
    return waypoints


def _kind_of_instruction(table: Table, head: int) -> ContainerKind:
    for region in table.regions.get(head, ()):
        if isinstance(region, Loop):
            return "loop"
        if region.kind in _SCOPES:
            return "scope"
    return None


def is_about_to_enter_a_scope(machine: KeyedMachine) -> bool:
    return _kind_of_instruction(machine.table, machine.levels()[-1].slot) == "scope"


def step_path(machine: KeyedMachine, step: Waypoint) -> Path:
    """The path under which the key of ``step`` is logged.

    The path ends with the node's tag, because a ``DLLCompose`` can put another node at the address.
    """
    return (*step.path, STEP + shape_of(machine.table.slots[step.head]))


def tag_of_step(path: Path) -> str | None:
    """The tag with which the path of a step ends, or None for any other path."""
    last = path[-1] if path else None
    if isinstance(last, str) and last.startswith(STEP):
        return last.removeprefix(STEP)
    return None


# What takes a pass over a whole graph


@attrs.frozen
class _TableFacts:
    """What the rules need to know about all the slots of one table. It is worked out once."""

    # For each slot: its tag, and how many slots up to here have that tag.
    slot_names: list[str]
    # For each GOTO that goes back: the slots from its target to the GOTO itself.
    goto_loops: list[range]


_facts_by_table: WeakKeyDictionary[Table, _TableFacts] = WeakKeyDictionary()


def _facts_about(table: Table) -> _TableFacts:
    if table not in _facts_by_table:
        facts = _TableFacts(slot_names=[], goto_loops=[])
        occurrences: Counter[str] = Counter()
        for slot, item in enumerate(table.slots):
            tag = shape_of(item)
            occurrences[tag] += 1
            facts.slot_names.append(f"{tag!a} {occurrences[tag]}")
            target = item.goto_target() if isinstance(item, Op) else None
            if target is not None and target <= slot:
                facts.goto_loops.append(range(target, slot + 1))
        _facts_by_table[table] = facts
    return _facts_by_table[table]


def place_name(machine: KeyedMachine) -> str:
    """The machine's position, said with tags, so that adding other nodes does not change it."""
    slot_names = _facts_about(machine.table).slot_names
    return " ".join(slot_names[level.slot] for level in machine.levels())


def loops_among(machine: KeyedMachine, waypoints: list[Waypoint]) -> list[Waypoint]:
    """Those of the machine's waypoints that the run can pass again and again.

    These are each WHILE and DO, and for each GOTO that goes back, the outermost waypoint that it
    repeats.
    """
    loops = [waypoint for waypoint in waypoints if waypoint.kind == "loop"]
    for repeated_slots in _facts_about(machine.table).goto_loops:
        for level_index, level in enumerate(machine.levels()):
            if repeated_slots.start < level.start or repeated_slots.stop > level.end:
                continue
            for waypoint in waypoints:
                if waypoint.level == level_index and _is_repeated_whole(waypoint, repeated_slots):
                    loops.append(waypoint)
                    break
    return loops


def _is_repeated_whole(waypoint: Waypoint, repeated_slots: range) -> bool:
    if waypoint.head not in repeated_slots:
        return False
    # A GOTO that leaves a Try also repeats the FINALLY, although that stands after the GOTO.
    return waypoint.end <= repeated_slots.stop or waypoint.kind == "scope"


# The names of children


def path_to_role(child: KeyedMachine, parent_step: Path) -> Path:
    """The path that the child shares with its siblings of the same role. Its name comes next."""
    if isinstance(child.role, str):
        return (*parent_step, child.role)
    return (*parent_step, CALL, *child.role)


def is_body(child: KeyedMachine) -> bool:
    return isinstance(child.role, str) and child.role != ITEM


def is_named_by_value(child: KeyedMachine) -> bool:
    return child.name is not None and child.name.startswith(_NAMED_BY_VALUE)


def is_unrecognisable(part: int | str) -> bool:
    """Whether this part of a path names a child whose keys no later child can take over."""
    return isinstance(part, str) and part.startswith(_NAMED_BY_ORIGIN)


def name_by_value(child: KeyedMachine) -> str | None:
    """The name for the child's item or operands as they are now. None if they cannot be saved."""
    operands = child.operands
    if child.role == ITEM:
        return name_of_item(operands.args[0])
    return name_of_item([operands.args, dict(operands.kwargs)])


def name_of_item(given: object) -> str | None:
    try:
        encoded = json.dumps(encode(given, "an operand"))
    except SnapshotError:
        return None
    return _NAMED_BY_VALUE + digest(encoded)


def _choose_name(child: KeyedMachine, role_path: Path, covered: bool) -> str:
    if covered:
        if is_body(child):
            return ""
        value_name = name_by_value(child)
        if value_name is not None:
            name = take_name(child, role_path, value_name)
            if name is not None:
                return name
    return _NAMED_BY_ORIGIN + child.origin()


def take_name(child: KeyedMachine, role_path: Path, value_name: str) -> str | None:
    """Make the child the holder of the name that goes with ``value_name``, and return that name.

    The two differ if an earlier child has changed its item into this value: the log then leads from
    the new value to the name under which that child's keys are kept.

    Returns None if the log is full, or if a sibling holds the name. Two children with equal items
    cannot be told apart after a restart, so the name is then marked as a loop.
    """
    log = child.key_log
    known = log.get((*role_path, value_name))
    name = value_name if known is None else known.key
    for candidate in (value_name, name):
        entry = log.get((*role_path, candidate))
        if entry is not None and entry.holder not in (None, child.origin()):
            log.mark_as_loop((*role_path, name))
            return None

    entry = KeyEntry(name, child.origin(), "name")
    if log.put((*role_path, name), entry) and log.put((*role_path, value_name), entry):
        return name
    return None
