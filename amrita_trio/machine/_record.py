"""One machine as plain data, and back. Its children have records of their own.

    position    where it stands; see ``_codec.py`` for this and for all pairs [kind, data]
    behind      the position before that one, if it stands on nothing that has an address
    stack       the return stack, bottom first
    frames      outermost first: {"region": [position of its instruction, ordinal], "kind", "state"}
    value, jump, tags, halt     pairs for the machine's fields of those names
    values      the user's values that the pairs refer to, if any
    step        [what its step keys are made from, how many have been], once one has been asked for
    name        what the key log calls this child, if it has had to
    held        true if it has failed without unwinding, and has not run since
    going_on    true in a store's record of the top machine, if its next step was about to begin
    contexts, if_flag           only if there is a context, or the flag is set

Format 1 has no ``behind``, ``kind``, ``values`` or ``step``. Format 2 has no ``name``, ``held`` or
``going_on``.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from ..exceptions import SnapshotError
from ..node._graph import NodeComposeRendered, Region, locate, table_of
from ..types import PointerVector
from ._codec import RecordCodec, ValueCodec, position_of, slot_at, truth
from ._contexts import Flags, InterpreterContext
from ._exits import Jump, Verdict
from ._machine import Machine
from ._plain_data import is_plain, load_error, save_error

Record = dict[str, Any]


def record_of(
    machine: Machine,
    value_codec: ValueCodec,
    *,
    going_on: bool = False,
    gives_value: bool = False,
    with_stack: bool = True,
) -> Record:
    codec, graph, ip = (
        RecordCodec(machine, value_codec, [], going_on, gives_value),
        machine.graph,
        machine.ip,
    )
    jump = machine.jump
    if machine.redirected and (edited := tuple(machine.lend(None))) != (jump and jump.address):
        jump = Jump.to(graph, edited or (0,))
    frames = [
        {
            "region": place_of(graph, frame.region),
            "kind": frame.region.kind,
            "state": {key: codec.save(value) for key, value in frame.state(machine).items()},
        }
        for frame in machine.frames()
    ]
    on_node = machine.node is not None  # Whose value will replace this one.
    record: Record = {
        "position": (position := position_of(graph, ip)),
        "stack": [list(entry) for entry in machine.registers.stack] if with_stack else [],
        "frames": frames[::-1],
        "value": codec.save(truth(machine.value) if on_node else Verdict(machine.value)),
        "jump": codec.save(jump),
        "tags": codec.save(machine.tags),
        "halt": codec.save(machine.halt),
    }
    hidden = not on_node and position and position[0] and ip >= locate(graph, position[0])[2]
    if ip and (hidden or ip == machine.frame.end):
        record["behind"] = position_of(graph, ip - 1)
    if codec.values:
        record["values"] = codec.values
    if (count := machine.step_count()) is not None:
        record["step"] = list(count)
    if machine.name is not None:
        record["name"] = machine.name
    if machine.held:
        record["held"] = True
    registers = machine.registers
    if registers.contexts or registers.if_flag:
        record["contexts"] = [_save_context(machine, context) for context in registers.contexts]
        record["if_flag"] = registers.if_flag
    return record


def place_of(graph: NodeComposeRendered, region: Region) -> list[Any]:
    starts = [other.start for other in table_of(graph).regions[region.head]]
    return [position_of(graph, region.head), starts.index(region.start)]


def load_record(machine: Machine, record: Mapping[str, Any], value_codec: ValueCodec) -> None:
    """Into a machine that stands at the top."""
    codec, graph = RecordCodec(machine, value_codec, record.get("values", [])), machine.graph
    for entry in record["stack"]:
        machine.registers.stack.push(PointerVector(map(int, entry)))
    for context in record.get("contexts", ()):
        machine.registers.contexts.push(_load_context(machine, context))
    machine.registers.if_flag = bool(record.get("if_flag"))
    for saved in record["frames"]:
        head, ordinal = saved["region"]
        region = machine.table.regions[slot_at(graph, head)][ordinal]
        region.enter(machine, **{key: codec.load(value) for key, value in saved["state"].items()})
    fields = (codec.load(record[key]) for key in ("value", "jump", "tags", "halt"))
    machine.place(slot_at(graph, record["position"]), *fields)
    machine.held = bool(record.get("held"))
    if "step" in record:
        origin, count = record["step"]
        machine.count_from(str(origin), int(count))
        machine.mark_restored()
    if "name" in record:
        machine.name = str(record["name"])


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
