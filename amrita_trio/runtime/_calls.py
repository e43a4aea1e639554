"""``call_sub``: running part of the graph from Python code."""

from __future__ import annotations

from typing import Any

import trio

from .._errors import merged, reraise
from ..di._binding import Values
from ..exceptions import InterruptNotice
from ..node._graph import Address, address_of, callee_at
from ..types import PointerVector
from ._driver import Driver, Engine
from ._exits import Abort, Jump, Raise, Why
from ._machine import Machine
from ._notes import annotated, describe

# Python frames kept free, so that clean-up never runs into RecursionError itself.
_HEADROOM = 100
_SHALLOW = 4  # Calls nested no deeper than this are spared the check.


@trio.lowlevel.enable_ki_protection
async def call(engine: Engine, address: Address, operands: Values, caller: Driver | None) -> Any:
    origin = engine.focus() if caller is None else caller.machine
    graph, stack = origin.graph, origin.stack
    callee = callee_at(graph, address)
    entry = PointerVector(address_of(graph, origin.ip))
    try:
        if len(engine.drivers) > _SHALLOW:
            _check_python_depth()
        stack.push(entry)
    except OverflowError as error:
        raise OverflowError(
            f"calling {describe(graph, callee[0])}, {len(stack)} calls deep: {error}"
        ) from None
    machine = Machine(graph, stack, origin.ignored, callee, entry)
    machine.rewind(operands)
    driver = Driver(engine, machine, caller)
    jumped = False
    try:
        await driver.drive()
        if isinstance(machine.halt, Jump):
            # An injected call redirects whatever stands paused, or else the main position.
            jumped = (engine.focus() if caller is None else origin).mark(machine.halt)
    finally:
        if not jumped:
            stack.discard(entry)
    halt = machine.halt
    if isinstance(halt, Raise):
        reraise(annotated(graph, halt))
    if isinstance(halt, Abort):
        signal = driver.signal
        if halt.why is Why.INTERRUPT and not isinstance(signal, InterruptNotice):
            signal = InterruptNotice()
        errors = list(halt.errors)
        # Outside a step no machine needs to hear of a cancellation, and Trio will repeat it.
        if signal is not None and not (errors and caller is None and halt.why is Why.CANCEL):
            errors.insert(0, signal)
        reraise(merged(errors))
    if caller is None:
        await trio.lowlevel.cancel_shielded_checkpoint()
    return machine.value


def _check_python_depth() -> None:
    # Trying is the only way to know: C code and tracers use up the limit without adding frames.
    def descend(levels: int) -> None:
        if levels:
            descend(levels - 1)

    try:
        descend(_HEADROOM)
    except RecursionError:
        raise OverflowError(
            "Python's recursion limit is near; end the recursion, or use CALL"
        ) from None
