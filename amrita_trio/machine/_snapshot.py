"""A machine's state as plain data, and back.

Format 1. Positions are addresses and not slot numbers, and the graph is recognised by what its
addresses hold, so that the layout of the table is free to change.

    format      1
    graph       a digest of the graph's shape
    position    [address, slots past its first]; null at the end of the graph
    stack       the return stack, bottom first
    frames      outermost first: {"region": [position of its instruction, ordinal], "state": {...}}
    value, jump, tags, halt     the machine's fields of those names
    contexts, if_flag           only if there is a context, or the flag is set

Every value in ``state`` and in ``value``, ``jump``, ``tags`` and ``halt`` is a pair
[kind, data], as in ``_Codec``.
"""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Mapping
from typing import Any

from ..exceptions import NullPointerException, SnapshotError
from ..node._graph import NodeComposeRendered, Region, address_of, locate, table_of
from ..node.core import shape_of
from ..types import PointerVector, Stack
from ._contexts import Flags, InterpreterContext, Registers
from ._env import Timer
from ._exits import Abort, Finish, Jump, Raise, Resume, Return, Suspend, Verdict, Why
from ._machine import Machine
from ._plain_data import is_plain, load_error, save_error

FORMAT = 1


class UnsavableValue(SnapshotError):
    """A frame holds a value of the user's that JSON cannot."""


def take(machine: Machine, with_stack: bool, going_on: bool) -> dict[str, Any]:
    """With ``going_on``, as if the next step had begun: the TIMEOUTs around it have started."""
    codec = _Codec(machine, going_on)
    jump = machine.jump
    if machine.redirected and (edited := tuple(machine.lend(None))) != (jump and jump.address):
        jump = Jump.to(machine.graph, edited or (0,))
    frames = [
        {
            "region": [codec.position(frame.region.head), _ordinal(machine, frame.region)],
            "state": {key: codec.save(value) for key, value in frame.state(machine).items()},
        }
        for frame in machine.frames()
    ]
    snapshot = {
        "format": FORMAT,
        "graph": fingerprint(machine.graph),
        "position": codec.position(machine.ip),
        "stack": [list(entry) for entry in machine.registers.stack] if with_stack else [],
        "frames": frames[::-1],
        "value": codec.save(Verdict(machine.value)),
        "jump": codec.save(jump),
        "tags": codec.save(machine.tags),
        "halt": codec.save(machine.halt),
    }
    registers = machine.registers
    if registers.contexts or registers.if_flag:
        snapshot["contexts"] = [_save_context(machine, context) for context in registers.contexts]
        snapshot["if_flag"] = registers.if_flag
    return snapshot


def _save_context(machine: Machine, context: InterpreterContext) -> dict[str, Any]:
    """Extras and error classes are not data. They can only be noted as "the interpreter's own"."""
    registers = machine.registers
    extras = registers.offered.extras
    saved = (*(context.s_args or extras.args), *(context.s_kwargs or extras.kwargs).values())
    own = (*extras.args, *extras.kwargs.values())
    if [*map(id, saved)] != [*map(id, own)] or context.exception_ignored != registers.all_ignored:
        raise SnapshotError(
            f"the context for {list(context.ptr)} holds extras or ignored errors that have been "
            "replaced since, and those cannot be saved; restore it before the snapshot"
        )
    if not is_plain(context.extra):
        raise SnapshotError("a context's `extra` cannot be saved; keep to what JSON can hold")
    levels = {id(entry): level for level, entry in enumerate(registers.stack)}
    stack = [[list(entry), levels.get(id(entry))] for entry in context.stack or ()]
    return {
        "ptr": list(context.ptr),
        "flags": int(context.flags),
        "with_extras": context.s_args is not None or context.s_kwargs is not None,
        "stack": None if context.stack is None else stack,
        "extra": json.loads(json.dumps(context.extra)),
        "exception": None if context.exception is None else save_error(context.exception),
    }


def _load_context(machine: Machine, saved: Mapping[str, Any]) -> InterpreterContext:
    registers, ptr = machine.registers, PointerVector(map(int, saved["ptr"]))
    context = registers.save(ptr, saved["with_extras"], with_stack=saved["stack"] is not None)
    context.flags, context.extra = Flags(saved["flags"]), json.loads(json.dumps(saved["extra"]))
    if context.stack is not None:  # A call knows its return address by identity.
        context.stack.stack = [
            PointerVector(map(int, entry)) if level is None else registers.stack.stack[level]
            for entry, level in saved["stack"]
        ]
    if saved["exception"] is not None:
        error: Any = load_error(saved["exception"], machine.table.error_types)
        context.exception = error
    return context


def check_format(data: object, what: str) -> None:
    version = data.get("format") if isinstance(data, Mapping) else None
    if type(version) is not int or version < 1:
        raise SnapshotError(f"{what} is damaged, or is not what was saved; use an intact copy")
    if version > FORMAT:
        raise SnapshotError(
            f"{what} has format {version} and this release reads up to {FORMAT}; "
            "upgrade amrita-trio"
        )


def restore(live: Machine, snapshot: Mapping[str, Any]) -> None:
    check_format(snapshot, "the snapshot")
    graph, own = live.graph if live.table.host is None else live.table.host, live.registers
    spare = Registers(Stack(own.stack.ovf), own.ignored, own.offered, Stack(own.contexts.ovf))
    if snapshot.get("graph") != fingerprint(graph):
        raise SnapshotError(
            "the graph's shape has changed since the snapshot: a node or instruction was added, "
            "removed, moved or renamed; finish the run with the old graph, or start it afresh"
        )
    try:  # On a spare machine first, so that bad data leaves the live one as it was.
        _load(Machine(graph, spare), snapshot)
    except (LookupError, NullPointerException, OverflowError, TypeError, ValueError) as error:
        raise SnapshotError(f"the snapshot is damaged ({error!r}); use an intact copy") from error
    live.rewind()
    if live.table.swappable:
        live.catch_up()
    _load(live, snapshot)


def _load(machine: Machine, snapshot: Mapping[str, Any]) -> None:
    codec = _Codec(machine)
    for entry in snapshot["stack"]:
        machine.registers.stack.push(PointerVector(map(int, entry)))
    for context in snapshot.get("contexts", ()):
        machine.registers.contexts.push(_load_context(machine, context))
    machine.registers.if_flag = bool(snapshot.get("if_flag"))
    for saved in snapshot["frames"]:
        head, ordinal = saved["region"]
        region = machine.table.regions[codec.slot(head)][ordinal]
        region.enter(machine, **{key: codec.load(value) for key, value in saved["state"].items()})
    fields = (codec.load(snapshot[key]) for key in ("value", "jump", "tags", "halt"))
    machine.place(codec.slot(snapshot["position"]), *fields)


def _ordinal(machine: Machine, region: Region) -> int:
    return [other.start for other in machine.table.regions[region.head]].index(region.start)


def fingerprint(graph: NodeComposeRendered) -> str:
    def shape(container: NodeComposeRendered) -> list[Any]:
        return [
            shape(item) if isinstance(item, NodeComposeRendered) else shape_of(item)
            for item in container
        ]

    table = table_of(graph)
    if table.fingerprint is None:
        described = json.dumps([shape(graph), sorted(table.aliases.items())])
        table.fingerprint = hashlib.sha256(described.encode()).hexdigest()
    return table.fingerprint


class _Codec:
    def __init__(self, machine: Machine, going_on: bool = False) -> None:
        self._machine = machine
        self._going_on = going_on
        self._graph = machine.graph

    def position(self, slot: int) -> list[Any] | None:
        if slot == len(self._machine.slots):
            return None
        address = address_of(self._graph, slot)
        return [list(address), slot - (locate(self._graph, address)[1] if address else 0)]

    def slot(self, position: list[Any] | None) -> int:
        if position is None:
            return len(self._machine.slots)
        address, offset = position
        return (locate(self._graph, tuple(address))[1] if address else 0) + int(offset)

    def save(self, value: object) -> list[Any]:
        match value:
            case Verdict(result):
                return ["plain", _truth(result)]
            case tuple():
                return ["tuple", [self.save(item) for item in value]]
            case BaseException():
                return ["error", save_error(value)]
            case Timer(seconds, clock, _, expired):
                # Wall-clock time, since a deadline goes on passing while the process is down.
                guard, left = self._machine.frame.env.guard, value.remaining()
                if clock is None and guard.backoff is not None:
                    left += max(0.0, guard.backoff.remaining())
                starts = self._going_on and value in guard.timers + guard.outer_timers
                due = time.time() + min(left, 1e12) if clock or starts else None
                return ["timer", [min(seconds, 1e12), due, expired]]
            case Jump(address, _, _, after):
                return ["jump", [list(address), after]]
            case Resume(jump):
                return ["resume", self.save(jump)]
            case Raise(error, trail):
                return ["raise", [save_error(error), [self.position(slot) for slot in trail]]]
            case Abort(why, errors, timer):
                # The timer is that of a frame further out, which is loaded first.
                owners = [frame.timer for frame in self._machine.frames()][::-1]
                owner = None if timer is None else owners.index(timer)
                return ["abort", [why.name, self.save(errors), owner]]
            case Return() | Suspend() | Finish():
                return [type(value).__name__.lower(), None]
        if not is_plain(value):
            raise UnsavableValue(
                "the operand of an into= body cannot be saved while that runs, because JSON cannot "
                "hold it; give plain lists, dicts, strings and numbers"
            )
        return ["plain", json.loads(json.dumps(value))]

    def load(self, saved: list[Any]) -> Any:
        known = self._machine.table.error_types
        match saved:
            case ["plain", value]:
                return json.loads(json.dumps(value))
            case ["tuple", items]:
                return tuple(map(self.load, items))
            case ["error", error]:
                return load_error(error, known)
            case ["timer", [seconds, due, expired]]:
                clock = None if due is None else time.time
                return Timer(float(seconds), clock, float(due or 0), bool(expired))
            case ["jump", [address, after]]:
                return Jump.to(self._graph, tuple(address), bool(after))
            case ["resume", jump]:
                return Resume(self.load(jump))
            case ["raise", [error, trail]]:
                return Raise(load_error(error, known), tuple(map(self.slot, trail)))
            case ["abort", [why, errors, owner]]:
                owners = [frame.timer for frame in self._machine.frames()][::-1]
                return Abort(Why[why], self.load(errors), None if owner is None else owners[owner])
            case ["return", None]:
                return Return()
            case ["suspend", None]:
                return Suspend()
            case ["finish", None]:
                return Finish()
        raise ValueError(f"unknown value {saved!r}")


def _truth(value: object) -> bool | None:
    try:
        return bool(value)
    except Exception:  # Such as an array. Then no condition can be about to test it either.
        return None
