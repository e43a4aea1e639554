"""``call_sub``: running part of the graph from Python code."""

from __future__ import annotations

from contextlib import AsyncExitStack
from typing import Any

import trio

from ..._errors import merged, reraise
from ..._threads import require_trio
from ...di._binding import Values
from ...di._injector import Injector
from ...di._lifetime import Lifetime, open_lifetime
from ...di._signature import Scope
from ...exceptions import InterruptNotice
from ...machine._exits import Abort, Jump, Raise, Why
from ...machine._machine import Machine
from ...machine._notes import annotated, describe
from ...node._graph import Address, address_of, region_called
from ...types import PointerVector
from .._control import notices_to
from .._core import InterpreterCore
from .._driver import Driver

# Python frames kept free, so that clean-up never runs into RecursionError itself.
_HEADROOM = 100
_SHALLOW = 4  # Calls nested no deeper than this are spared the check.


@trio.lowlevel.enable_ki_protection
async def call(
    core: InterpreterCore,
    address: Address,
    operands: Values,
    caller: Driver | None,
    injector: Injector,
) -> Any:
    engine = core.engine
    origin = core.focus() if caller is None else caller.machine
    if origin.table.swappable:
        origin.catch_up()
    graph, stack = origin.graph, origin.registers.stack
    callee = region_called(graph, address)
    entry = PointerVector(address_of(graph, origin.ip))
    try:
        if len(core.main.calls) >= _SHALLOW:
            _check_python_depth()
        stack.push(entry)
    except OverflowError as error:
        raise OverflowError(
            f"calling {describe(graph, callee.start)}, {len(stack)} calls deep: {error}"
        ) from None
    machine = Machine(graph, origin.registers, callee, entry, operands)
    if caller is not None:
        machine.join(origin, address)
        machine.count_from((origin, origin.count_call()))
    driver = Driver(engine, machine, injector, core.main.calls, caller)
    jumped = False
    try:
        await driver.drive()
        if type(halt := machine.halt) is Jump:
            with engine.lock:
                # An injected call redirects whatever stands paused, or else the main position.
                target = core.focus() if caller is None else origin
                jumped = target.mark(Jump.to(target.graph, halt.address, halt.after))
    finally:
        if not jumped:
            stack.discard(entry)
    if type(halt) is Raise:
        reraise(annotated(graph, halt))
    if type(halt) is Abort:
        signal = driver.signal
        if halt.why is Why.INTERRUPT and not isinstance(signal, InterruptNotice):
            signal = InterruptNotice()
        errors = list(halt.errors)
        # Outside a step no machine needs to hear of a cancellation, and Trio will repeat it.
        if signal is not None and not (errors and caller is None and halt.why is Why.CANCEL):
            errors.insert(0, signal)
        reraise(merged(errors))
    return machine.value


async def inject(core: InterpreterCore, address: Address, operands: Values, lock: bool) -> Any:
    """A call from outside the interpreter's steps. It has the run's providers, or else its own."""
    require_trio()
    engine = core.engine

    def lifetime() -> Lifetime:
        return host.tasks("a call").lifetime if host and host.takes_guests else own

    with notices_to(core.request):
        async with AsyncExitStack() as stack:
            if lock:
                await stack.enter_async_context(engine.control)
            if (host := core.run) is None:
                engine.activate_observers()
            elif host.takes_guests:
                stack.enter_context(host.tasks("a call").guest())
            else:
                host = None
            injector = engine.injector.for_a_call(within_run=host is not None)
            injector.lifetimes[Scope.WORKFLOW] = lifetime
            stack.callback(injector.end)
            own = await stack.enter_async_context(open_lifetime(injector.cleanup_timeout))
            await injector.resolve_extras()
            return await call(core, address, operands, None, injector)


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
