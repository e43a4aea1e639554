"""What a machine and its frames hold, as pairs [kind, data] that JSON can hold.

A position is [address, slots past its first], or null at the end of the graph. It is not a slot
number, so that the layout of the table is free to change. The user's own values are set aside in a
list, and the pair has only the index, so that a store need not write them again at every step.
"""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from typing import Any

import attrs

from .._values import decode, encode
from ..exceptions import SnapshotError
from ..node._graph import NodeComposeRendered, address_of, locate, table_of
from ._env import Clock, Timer
from ._exits import Abort, Finish, Jump, Operand, Park, Raise, Resume, Return, Suspend, Verdict, Why
from ._machine import Machine
from ._plain_data import load_error, save_error

_FOR_EVER = 1e12
Position = list[Any] | None


class UnsavableValue(SnapshotError):
    """A frame holds a value of the user's that cannot be saved."""


@attrs.frozen
class ValueCodec:
    """How values and time are stored. A deadline goes on passing while the process is down."""

    encode: Callable[[Any, str], Any] = encode
    decode: Callable[[Any, str], Any] = decode
    wall: Clock = lambda: time.time()

    def save_timer(self, timer: Timer, after: float | None = None) -> list[Any]:
        """One that has not started is saved as starting ``after`` seconds, if that is given."""
        if timer.clock == self.wall or timer.is_a_date:
            due: float | None = min(timer.deadline, _FOR_EVER)
        elif timer.started or after is not None:
            due = min(timer.remaining() + (after or 0.0), _FOR_EVER) + self.wall()
        else:
            due = None
        return [min(timer.seconds, _FOR_EVER), due, timer.expired]

    def load_timer(self, saved: list[Any]) -> Timer:
        seconds, due, expired = saved
        clock = None if due is None else self.wall
        return Timer(float(seconds), clock, float(due or 0), bool(expired))


@attrs.frozen
class Lost:
    """Stands for a node's value that could not be saved. A condition can still test it."""

    truth: bool
    why: str

    def __bool__(self) -> bool:
        return self.truth


def position_of(graph: NodeComposeRendered, slot: int) -> Position:
    if slot == len(table_of(graph).slots):
        return None
    address = address_of(graph, slot)
    return [list(address), slot - (locate(graph, address)[1] if address else 0)]


def slot_at(graph: NodeComposeRendered, position: Position) -> int:
    if position is None:
        return len(table_of(graph).slots)
    address, offset = position
    return (locate(graph, tuple(address))[1] if address else 0) + int(offset)


@attrs.define
class RecordCodec:
    machine: Machine
    value_codec: ValueCodec
    values: list[Any] = attrs.Factory(list)
    going_on: bool = False  # As if the next step had begun: the TIMEOUTs around it have started.
    gives_value: bool = False  # The value of a node may become that of the machine, as in a MAP.

    def save(self, value: object) -> list[Any]:
        graph = self.machine.graph
        match value:
            case None | bool() | int() | str():
                return ["plain", value]
            case Verdict(result):
                return self._save_verdict(result)
            case Operand(operand):
                try:
                    return self._set_aside(operand, "the operand of an into= body")
                except SnapshotError as error:
                    raise UnsavableValue(*error.args) from error
            case tuple():
                return ["tuple", [self.save(item) for item in value]]
            case BaseException():
                return ["error", save_error(value)]
            case Timer():
                return ["timer", self.value_codec.save_timer(value, self._starts_after(value))]
            case Jump(address, _, _, after):
                return ["jump", [list(address), after]]
            case Resume(jump):
                return ["resume", self.save(jump)]
            case Raise(error, trail):
                return ["raise", [save_error(error), [position_of(graph, at) for at in trail]]]
            case Abort(why, errors, timer):
                # The timer is that of a frame further out, which is loaded first.
                owners = [frame.timer for frame in self.machine.frames()][::-1]
                owner = None if timer is None else owners.index(timer)
                return ["abort", [why.name, self.save(errors), owner]]
            case Park():
                return ["plain", None]
            case Return() | Suspend() | Finish():
                return [type(value).__name__.lower(), None]
        raise NotImplementedError

    def _set_aside(self, value: object, what: str) -> list[Any]:
        self.values.append(self.value_codec.encode(value, what))
        return ["value", len(self.values) - 1]

    def _save_verdict(self, value: object) -> list[Any]:
        if not self.gives_value:
            return ["plain", truth(value)]
        if isinstance(value, Lost):
            return ["lost", [value.truth, value.why]]
        try:
            return self._set_aside(value, "the value of a child")
        except SnapshotError as error:  # It may well never be looked at again.
            return ["lost", [bool(truth(value)), str(error)]]

    def _starts_after(self, timer: Timer) -> float | None:
        guard = self.machine.frame.env.guard
        if timer.started or not self.going_on:
            return None
        if timer not in guard.timers + guard.outer_timers:
            return 0.0 if timer is guard.backoff else None
        return 0.0 if guard.backoff is None else max(0.0, guard.backoff.remaining())

    def load(self, saved: list[Any]) -> Any:
        graph, known = self.machine.graph, self.machine.table.error_types
        match saved:
            case ["plain", value]:
                return json.loads(json.dumps(value))
            case ["value", index]:
                return self.value_codec.decode(self.values[index], "a value that the run holds")
            case ["lost", [is_true, why]]:
                return Lost(bool(is_true), str(why))
            case ["tuple", items]:
                return tuple(map(self.load, items))
            case ["error", error]:
                return load_error(error, known)
            case ["timer", timer]:
                return self.value_codec.load_timer(timer)
            case ["jump", [address, after]]:
                return Jump.to(graph, tuple(address), bool(after))
            case ["resume", jump]:
                return Resume(self.load(jump))
            case ["raise", [error, trail]]:
                return Raise(load_error(error, known), tuple(slot_at(graph, at) for at in trail))
            case ["abort", [why, errors, owner]]:
                owners = [frame.timer for frame in self.machine.frames()][::-1]
                return Abort(Why[why], self.load(errors), None if owner is None else owners[owner])
            case ["return", None]:
                return Return()
            case ["suspend", None]:
                return Suspend()
            case ["finish", None]:
                return Finish()
        raise ValueError(f"unknown value {saved!r}")


def truth(value: object) -> bool | None:
    try:
        return bool(value)
    except Exception:  # Such as an array. Then no condition can be about to test it either.
        return None
