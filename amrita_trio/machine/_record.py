"""One machine as plain data, and back. Its children have records of their own.

A *record* is a dict with these keys. ``_codec.py`` explains positions, and pairs [kind, data].

    position    where the machine stands
    behind      the position before that one, if the machine stands on nothing that has an address.
                Only ``_follow.py`` reads this, to find the position in a graph that has changed
    stack       the return stack, bottom first
    frames      outermost first: {"region": [position of its instruction, ordinal], "kind", "state"}
    value, jump, tags, halt
                a pair for each of the machine's fields of these names
    values      the user's values that the pairs refer to, if any
    step        [origin, count of steps done], from which step keys are made. It is there only after
                the machine has been given an origin
    name        what the key log calls this child, if the log has had to name it
    held        true if the machine has failed without unwinding, and has not run since
    going_on    true in a store's record of the top machine, if its next step was about to begin
    repair_notes
                what a durable run has noted for an operator, if anything. See ``_repair_notes.py``
    contexts, if_flag
                these two are there only if there is a context, or the flag is set

Format 1 has no ``behind``, ``kind``, ``values`` or ``step``. Format 2 has no ``name``, ``held``,
``going_on`` or ``repair_notes``.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

from ..exceptions import SnapshotError
from ..node._graph import NodeComposeRendered, Region, ValueSource, locate, regions_around, table_of
from ..types import PointerVector
from ._codec import (
    NodeResult,
    Operand,
    Position,
    RecordCodec,
    ValueCodec,
    position_of,
    slot_at,
    truth,
)
from ._contexts import Flags, InterpreterContext, Registers
from ._exits import Jump
from ._machine import CallFrame, Frame, Machine
from ._plain_data import is_plain
from ._stored_errors import load_error, save_error

Record = dict[str, Any]


# Saving


def record_of(
    machine: Machine,
    value_codec: ValueCodec,
    *,
    going_on: bool = False,
    gives_value: bool = False,
    with_stack: bool = True,
) -> Record:
    """The record of a machine. ``RecordCodec`` explains ``going_on`` and ``gives_value``.

    Raises ``SnapshotError`` if the machine holds something that cannot be saved.
    """
    codec = RecordCodec(machine, value_codec, [], going_on, gives_value)
    graph = machine.graph
    registers = machine.registers
    jump = _jump_for_the_pointer(machine) if machine.redirected else machine.jump
    frames = [
        {
            "region": reference_to_region(graph, frame.region),
            "kind": frame.region.kind,
            "state": {
                name: codec.save(_as_needed(value, machine, frame, frame.region.start))
                for name, value in frame.state(machine).items()
            },
        }
        for frame in machine.frames()
    ]
    position = position_of(graph, machine.ip)
    is_on_a_node = machine.node is not None
    # A node that is about to run will replace the value, so that need never be stored whole.
    value = truth(machine.value) if is_on_a_node else NodeResult(machine.value)
    record: Record = {
        "position": position,
        "stack": [list(entry) for entry in registers.stack] if with_stack else [],
        "frames": frames[::-1],
        "value": codec.save(_as_needed(value, machine, machine.frame, machine.ip)),
        "jump": codec.save(jump),
        "tags": codec.save(machine.tags),
        "halt": codec.save(machine.halt),
    }

    if not is_on_a_node and _stands_behind_an_item(machine, position):
        record["behind"] = position_of(graph, machine.ip - 1)
    if codec.values:
        record["values"] = codec.values
    step_count = machine.step_count()
    if step_count is not None:
        record["step"] = list(step_count)
    if machine.name is not None:
        record["name"] = machine.name
    if machine.held:
        record["held"] = True
    if machine.repair_notes is not None:
        notes = machine.repair_notes.as_data(machine)
        if notes:
            record["repair_notes"] = notes
    if registers.contexts or registers.if_flag:
        record["contexts"] = [_save_context(registers, context) for context in registers.contexts]
        record["if_flag"] = registers.if_flag
    return record


def _as_needed(value: object, machine: Machine, frame: Frame, slot: int) -> object:
    """Mark a node's value to be stored whole, if an instruction may be about to use it.

    The value is held at ``slot``, inside ``frame``. Anything else is returned as it is.
    """
    if isinstance(value, NodeResult):
        for source in _sources_around(machine, frame, slot):
            if source.may_use(value.value):
                return Operand(value.value, source.value_name)
    return value


def _sources_around(machine: Machine, frame: Frame, slot: int) -> Iterator[ValueSource]:
    """Each ``ValueSource`` around the slot, or around a call that has led there."""
    while True:
        if frame is machine.root or isinstance(frame, CallFrame):
            for region in regions_around(machine.table, slot, frame.region.start):
                if isinstance(region, ValueSource):
                    yield region
            if frame is machine.root:
                return
            slot = frame.region.head
        frame = frame.parent


def _jump_for_the_pointer(machine: Machine) -> Jump:
    """The jump to store for a machine that has a pending jump, or whose pointer has been edited."""
    address = tuple(machine.lend(None))
    if machine.jump is not None and machine.jump.address == address:
        return machine.jump
    return Jump.to(machine.graph, address or (0,))


def _stands_behind_an_item(machine: Machine, position: Position) -> bool:
    """Whether the machine is at the end of its frame, or on a hidden slot that follows an item."""
    if machine.ip == 0:
        return False
    if machine.ip == machine.frame.end:
        return True
    if position is None or not position[0]:
        return False
    _, _, end_of_item = locate(machine.graph, position[0])
    return machine.ip >= end_of_item


def reference_to_region(graph: NodeComposeRendered, region: Region) -> list[Any]:
    """The position of the region's instruction, and its index among that instruction's regions."""
    starts = [other.start for other in table_of(graph).regions[region.head]]
    return [position_of(graph, region.head), starts.index(region.start)]


def _save_context(registers: Registers, context: InterpreterContext) -> dict[str, Any]:
    # Extras and error classes are not data. A record can only say that a context has the same ones
    # as the interpreter, and the interpreter that restores it then puts in its own.
    has_same_extras = _has_the_interpreters_extras(registers, context)
    if not has_same_extras or context.exception_ignored != registers.all_ignored:
        raise SnapshotError(
            f"the context for {list(context.ptr)} holds extras or ignored errors that have been "
            "replaced since, and those cannot be saved; restore it before the snapshot"
        )
    if not is_plain(context.extra):
        raise SnapshotError("a context's `extra` cannot be saved; keep to what JSON can hold")

    stack = None
    if context.stack is not None:
        # The frame of a call knows its return address by identity. So for an entry that is also on
        # the machine's own stack, the record says at which level.
        levels = {id(entry): level for level, entry in enumerate(registers.stack)}
        stack = [[list(entry), levels.get(id(entry))] for entry in context.stack]
    return {
        "ptr": list(context.ptr),
        "flags": int(context.flags),
        "with_extras": context.s_args is not None or context.s_kwargs is not None,
        "stack": stack,
        "extra": json.loads(json.dumps(context.extra)),
        "exception": None if context.exception is None else save_error(context.exception),
    }


def _has_the_interpreters_extras(registers: Registers, context: InterpreterContext) -> bool:
    """Whether the context has the very same objects as extras, or has none."""
    extras = registers.offered.extras
    context_args = context.s_args or extras.args
    context_kwargs = context.s_kwargs or extras.kwargs
    context_ids = [id(value) for value in (*context_args, *context_kwargs.values())]
    own_ids = [id(value) for value in (*extras.args, *extras.kwargs.values())]
    return context_ids == own_ids


# Loading


def load_record(machine: Machine, record: Mapping[str, Any], value_codec: ValueCodec) -> None:
    """Make a machine that stands at the top of its graph stand where the record says.

    A damaged record can raise almost any error, and leave the machine half loaded.
    """
    codec = RecordCodec(machine, value_codec, record.get("values", []))
    graph = machine.graph
    registers = machine.registers

    # The stacks come first, because the frames of calls and of handlers refer to their entries.
    for address in record["stack"]:
        registers.stack.push(_pointer(address))
    for context in record.get("contexts", ()):
        registers.contexts.push(_load_context(machine, context))
    registers.if_flag = bool(record.get("if_flag"))

    for frame in record["frames"]:
        head, ordinal = frame["region"]
        region = machine.table.regions[slot_at(graph, head)][ordinal]
        state = {name: codec.load(pair) for name, pair in frame["state"].items()}
        region.enter(machine, **state)

    machine.place(
        slot_at(graph, record["position"]),
        codec.load(record["value"]),
        codec.load(record["jump"]),
        codec.load(record["tags"]),
        codec.load(record["halt"]),
    )
    _check_values_for_into(machine, record)
    machine.held = bool(record.get("held"))
    if "step" in record:
        origin, count = record["step"]
        machine.count_from(str(origin), int(count))
        machine.mark_restored()
    if "name" in record:
        machine.name = str(record["name"])
    if machine.repair_notes is not None:
        machine.repair_notes.load(record.get("repair_notes", {}), machine)


def _check_values_for_into(machine: Machine, record: Mapping[str, Any]) -> None:
    """A changed graph may have a new ``into()`` for a value that was not stored whole.

    A WAIT or a SLEEP needs no such check. It refuses a mere truth, and asks its node again.
    """
    held_values = []
    if "behind" in record:
        held_values.append((record["value"], machine.frame, machine.ip))
    for frame, saved in zip(machine.frames(), reversed(record["frames"]), strict=False):
        if "value" in saved["state"]:  # This is the value of a Try, during its FINALLY.
            held_values.append((saved["state"]["value"], frame, frame.region.start))
    for pair, frame, slot in held_values:
        is_only_a_truth = pair[0] != "value"
        sources = _sources_around(machine, frame, slot)
        if is_only_a_truth and any(source.may_use(True) for source in sources):
            raise SnapshotError(
                "the graph has a new into() for a value of which the run has kept only the truth; "
                "finish the run with the old graph"
            )


def _load_context(machine: Machine, saved: Mapping[str, Any]) -> InterpreterContext:
    registers = machine.registers
    has_stack = saved["stack"] is not None
    context = registers.save(_pointer(saved["ptr"]), saved["with_extras"], has_stack)
    context.flags = Flags(saved["flags"])
    context.extra = json.loads(json.dumps(saved["extra"]))
    if context.stack is not None:
        context.stack.stack = [
            _pointer(address) if level is None else registers.stack.stack[level]
            for address, level in saved["stack"]
        ]
    if saved["exception"] is not None:
        error: Any = load_error(saved["exception"], machine.table.error_types)
        context.exception = error
    return context


def _pointer(address: list[Any]) -> PointerVector:
    return PointerVector(map(int, address))
