"""A machine's state as plain data, and back.

Format 1. Positions are addresses and not slot numbers, and the graph is recognised by what its
addresses hold, so that the layout of the table is free to change.

    format      1
    graph       a digest of the graph's shape
    position    [address, slots past its first]; null at the end of the graph
    stack       the return stack, bottom first
    frames      outermost first: {"region": [position of its instruction, ordinal], "state": {...}}
    value, jump, tags, halt     the machine's fields of those names

Every value in ``state`` and in the last four is a pair [kind, data], as in ``_Codec``.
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
from ._env import Timer
from ._exits import Abort, Finish, Jump, Raise, Return, Suspend, Verdict, Why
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
    return {
        "format": FORMAT,
        "graph": fingerprint(machine.graph),
        "position": codec.position(machine.ip),
        "stack": [list(entry) for entry in machine.stack] if with_stack else [],
        "frames": frames[::-1],
        "value": codec.save(Verdict(machine.value)),
        "jump": codec.save(jump),
        "tags": codec.save(machine.tags),
        "halt": codec.save(machine.halt),
    }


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
    if snapshot.get("graph") != fingerprint(live.graph):
        raise SnapshotError(
            "the graph's shape has changed since the snapshot: a node or instruction was added, "
            "removed, moved or renamed; finish the run with the old graph, or start it afresh"
        )
    try:  # On a spare machine first, so that bad data leaves the live one as it was.
        _load(Machine(live.graph, Stack(live.stack.ovf), live.ignored), snapshot)
    except (LookupError, NullPointerException, OverflowError, TypeError, ValueError) as error:
        raise SnapshotError(f"the snapshot is damaged ({error!r}); use an intact copy") from error
    live.rewind()
    _load(live, snapshot)


def _load(machine: Machine, snapshot: Mapping[str, Any]) -> None:
    codec = _Codec(machine)
    for entry in snapshot["stack"]:
        machine.stack.push(PointerVector(map(int, entry)))
    for saved in snapshot["frames"]:
        head, ordinal = saved["region"]
        region = machine.table.regions[codec.slot(head)][ordinal]
        region.enter(machine, **{key: codec.load(value) for key, value in saved["state"].items()})
    fields = (codec.load(snapshot[key]) for key in ("value", "jump", "tags", "halt"))
    machine.place(codec.slot(snapshot["position"]), *fields)


def _ordinal(machine: Machine, region: Region) -> int:
    return machine.table.regions[region.head].index(region)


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
