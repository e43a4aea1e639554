"""The values that a machine and its frames hold, in a form that JSON can hold.

Each value is stored as a pair [kind, data]. ``RecordCodec.save`` and ``RecordCodec.load`` list the
kinds, and their names are stored data.

A *position* is stored as [address, number of slots past the first slot of that address], or as null
at the end of the graph. It is not a slot number, so that the layout of the table is free to change.

The user's own values are set aside in a list, and their pairs have only the index. A store can then
keep that list apart, and need not write it again at every step.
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
from ._exits import Abort, Finish, Jump, Park, Raise, Resume, Return, Suspend, Why
from ._machine import Machine
from ._stored_errors import load_error, save_error

# JSON has no infinity, so a time without a limit is stored as this many seconds.
_FOR_EVER = 1e12

Position = list[Any] | None


class UnsavableValue(SnapshotError):
    """A frame holds a value of the user's that cannot be saved."""


@attrs.frozen
class NodeResult:
    """Marks a node's value, in what is to be saved. Usually only its truth is stored.

    That is enough for a condition that is about to test the value. The value itself is stored only
    if it may become the result of a child. One that an ``into()`` may pass on is an ``Operand``.
    """

    value: object


@attrs.frozen
class Operand:
    """Marks a value of the user's, in what is to be saved, that has to be stored whole."""

    value: object
    what: str = "an operand"  # What the error calls the value, if it cannot be saved.


@attrs.frozen
class Lost:
    """Stands for a node's value that could not be saved. A condition can still test it."""

    truth: bool
    why: str  # The message for the error that is raised if the value itself is needed.

    def __bool__(self) -> bool:
        return self.truth


def truth(value: object) -> bool | None:
    """The truth of a node's value, or None for one that has none, such as an array."""
    try:
        return bool(value)
    except Exception:
        return None  # No condition can be about to test such a value either.


def position_of(graph: NodeComposeRendered, slot: int) -> Position:
    if slot == len(table_of(graph).slots):
        return None
    address = address_of(graph, slot)
    first_slot = locate(graph, address)[1] if address else 0
    return [list(address), slot - first_slot]


def slot_at(graph: NodeComposeRendered, position: Position) -> int:
    if position is None:
        return len(table_of(graph).slots)
    address, offset = position
    first_slot = locate(graph, tuple(address))[1] if address else 0
    return first_slot + int(offset)


def _system_clock() -> float:
    # ``time.time`` itself cannot be the default clock of a codec, because every restored timer
    # would then pass for a date. See ``Timer.is_a_date``.
    return time.time()


@attrs.frozen
class ValueCodec:
    """How the user's values and points in time are stored.

    The second argument of ``encode`` and ``decode`` says what the value is, for error messages.
    Deadlines are stored on the ``wall`` clock, so they go on passing while the process is down.
    """

    encode: Callable[[Any, str], Any] = encode
    decode: Callable[[Any, str], Any] = decode
    wall: Clock = _system_clock

    def save_timer(self, timer: Timer, starts_after: float | None = None) -> list[Any]:
        """Returns [seconds, deadline on the wall clock, whether it has expired].

        A timer that has not started has no deadline, unless ``starts_after`` says in how many
        seconds it will start.
        """
        deadline: float | None
        if timer.clock == self.wall or timer.is_a_date:
            deadline = min(timer.deadline, _FOR_EVER)
        elif timer.started or starts_after is not None:
            remaining = timer.remaining() + (starts_after or 0.0)
            deadline = min(remaining, _FOR_EVER) + self.wall()
        else:
            deadline = None
        return [min(timer.seconds, _FOR_EVER), deadline, timer.expired]

    def load_timer(self, saved: list[Any]) -> Timer:
        seconds, deadline, expired = saved
        if deadline is None:
            return Timer(float(seconds), expired=bool(expired))
        return Timer(float(seconds), self.wall, float(deadline), bool(expired))


@attrs.define
class RecordCodec:
    """Saves or loads the pairs of one record of one machine. It owns that record's ``values``."""

    machine: Machine
    value_codec: ValueCodec
    # The user's values that have been set aside, encoded.
    values: list[Any] = attrs.Factory(list)
    # Whether to save as if the next step had begun, so that the TIMEOUTs around it have started.
    going_on: bool = False
    # Whether the value of a node may become the machine's result, as in the child of a MAP.
    gives_value: bool = False

    def save(self, value: object) -> list[Any]:
        match value:
            case None | bool() | int() | str():
                return ["plain", value]
            case NodeResult(result):
                return self._save_node_result(result)
            case Operand(operand, what):
                try:
                    return self._store_in_values(operand, what)
                except SnapshotError as error:
                    raise UnsavableValue(*error.args) from error
            case tuple():
                return ["tuple", [self.save(item) for item in value]]
            case BaseException():
                return ["error", save_error(value)]
            case Timer():
                return ["timer", self.value_codec.save_timer(value, self._starts_after(value))]
            case Jump(address=address, after=after):
                return ["jump", [list(address), after]]
            case Resume(jump):
                return ["resume", self.save(jump)]
            case Raise(error, trail):
                positions = [position_of(self.machine.graph, slot) for slot in trail]
                return ["raise", [save_error(error), positions]]
            case Abort(why, errors, timer):
                # An abort knows its timer by identity, so it stores the index of the timer's frame.
                # That frame lies further out than the one with the abort, and is loaded first.
                timer_frame = None if timer is None else self._timers_of_frames().index(timer)
                return ["abort", [why.name, self.save(errors), timer_frame]]
            case Park():
                # A restored machine that was parked simply goes on, like one that has not halted.
                return ["plain", None]
            case Return():
                return ["return", None]
            case Suspend():
                return ["suspend", None]
            case Finish():
                return ["finish", None]
        raise NotImplementedError

    def load(self, pair: list[Any]) -> Any:
        graph = self.machine.graph
        error_types = self.machine.table.error_types
        match pair:
            case ["plain", value]:
                # The copy keeps the machine from sharing anything with the snapshot.
                return json.loads(json.dumps(value))
            case ["value", index]:
                return self.value_codec.decode(self.values[index], "a value that the run holds")
            case ["lost", [is_true, why]]:
                return Lost(bool(is_true), str(why))
            case ["tuple", items]:
                return tuple(self.load(item) for item in items)
            case ["error", error]:
                return load_error(error, error_types)
            case ["timer", timer]:
                return self.value_codec.load_timer(timer)
            case ["jump", [address, after]]:
                return Jump.to(graph, tuple(address), bool(after))
            case ["resume", jump]:
                return Resume(self.load(jump))
            case ["raise", [error, positions]]:
                trail = tuple(slot_at(graph, position) for position in positions)
                return Raise(load_error(error, error_types), trail)
            case ["abort", [why, errors, timer_frame]]:
                timer = None if timer_frame is None else self._timers_of_frames()[timer_frame]
                return Abort(Why[why], self.load(errors), timer)
            case ["return", None]:
                return Return()
            case ["suspend", None]:
                return Suspend()
            case ["finish", None]:
                return Finish()
        raise ValueError(f"unknown value {pair!r}")

    def _timers_of_frames(self) -> list[Timer | None]:
        """The timer of each of the machine's frames, outermost first."""
        return [frame.timer for frame in self.machine.frames()][::-1]

    def _store_in_values(self, value: object, what: str) -> list[Any]:
        self.values.append(self.value_codec.encode(value, what))
        return ["value", len(self.values) - 1]

    def _save_node_result(self, value: object) -> list[Any]:
        if not self.gives_value:
            return ["plain", truth(value)]
        if isinstance(value, Lost):
            return ["lost", [value.truth, value.why]]
        try:
            return self._store_in_values(value, "the value of a child")
        except SnapshotError as error:
            # A later node usually replaces the value, so this is an error only if none does.
            return ["lost", [bool(truth(value)), str(error)]]

    def _starts_after(self, timer: Timer) -> float | None:
        """In how many seconds the next step will start the timer. None if that does not apply."""
        if timer.started or not self.going_on:
            return None
        guard = self.machine.frame.env.guard
        if timer is guard.backoff:
            return 0.0
        if timer not in guard.timers + guard.outer_timers:
            return None
        # A TIMEOUT inside a RETRY starts when the back-off is over.
        return 0.0 if guard.backoff is None else max(0.0, guard.backoff.remaining())
