"""``call_sub``: running part of the graph from Python code.

Each call gets a machine and a driver of its own, and shares the interpreter's registers. A call
from within a step is a part of that step. Any other is an *injected* call.
"""

from __future__ import annotations

from contextlib import AsyncExitStack
from typing import Any, NoReturn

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

# So many Python frames are kept free, so that clean-up never runs into RecursionError itself.
_SPARE_FRAMES = 100
# The check for those frames is slow, so it is made only when this many calls are under way.
_CALLS_BEFORE_CHECKING = 4


@trio.lowlevel.enable_ki_protection
async def call(
    core: InterpreterCore,
    address: Address,
    operands: Values,
    caller: Driver | None,
    injector: Injector,
) -> Any:
    """Run what is at ``address``, and return its last value. An injected call has no ``caller``."""
    engine = core.engine
    origin = core.current_machine() if caller is None else caller.machine
    if origin.table.swappable:
        origin.catch_up()
    graph = origin.graph
    callee = region_called(graph, address)

    return_stack = origin.registers.stack
    return_address = PointerVector(address_of(graph, origin.ip))
    try:
        if len(core.main.calls) >= _CALLS_BEFORE_CHECKING:
            _check_python_depth()
        return_stack.push(return_address)
    except OverflowError as error:
        raise OverflowError(
            f"calling {describe(graph, callee.start)}, {len(return_stack)} calls deep: {error}"
        ) from None

    machine = Machine(graph, origin.registers, callee, return_address, operands)
    if caller is not None:  # The step keys of the callee derive from those of the caller's step.
        machine.join(origin, address)
        machine.count_from((origin, origin.count_call()))
    driver = Driver(engine, machine, injector, core.main.calls, caller)
    has_jumped_out = False
    try:
        await driver.drive()
        halt = machine.halt
        if type(halt) is Jump:
            with engine.lock:
                # An injected call redirects whatever stands paused, or else the main position.
                target = core.current_machine() if caller is None else origin
                has_jumped_out = target.mark(Jump.to(target.graph, halt.address, halt.after))
    finally:
        if not has_jumped_out:  # After a jump the address stays on the stack, for a later RET.
            return_stack.discard(return_address)

    if type(halt) is Raise:
        reraise(annotated(graph, halt))
    if type(halt) is Abort:
        _raise_for_abort(halt, driver)
    return machine.value


def _raise_for_abort(abort: Abort, driver: Driver) -> NoReturn:
    """Raise what has aborted the callee, so that it aborts the caller too, with any errors."""
    cause = driver.abort_cause
    if abort.why is Why.INTERRUPT and not isinstance(cause, InterruptNotice):
        cause = InterruptNotice()  # An INTERRUPT instruction aborts without an exception.
    errors = list(abort.errors)
    if errors and driver.caller is None and abort.why is Why.CANCEL:
        # Outside a step no machine needs to hear of a cancellation, and Trio will repeat it.
        cause = None
    if cause is not None:
        errors.insert(0, cause)
    reraise(merged(errors))


async def inject(core: InterpreterCore, address: Address, operands: Values, lock: bool) -> Any:
    """Make a call from outside the interpreter's steps. With ``lock``, wait for a boundary first.

    The call shares the providers of the run in progress, for as long as that run can lend them.
    Otherwise it has providers of its own, which close when it ends.
    """
    require_trio()
    engine = core.engine
    with notices_to(core.request):
        async with AsyncExitStack() as stack:
            if lock:
                await stack.enter_async_context(engine.control)
            run = core.run
            lender = None
            if run is None:
                engine.activate_observers()  # A run would have done this as it began.
            elif run.can_lend_providers:
                lender = run
                stack.enter_context(run.tasks("a call").lending_providers())
            injector = engine.injector.for_a_call(within_run=lender is not None)
            stack.callback(injector.end)
            own_lifetime = await stack.enter_async_context(open_lifetime(injector.cleanup_timeout))

            def workflow_lifetime() -> Lifetime:
                # The run may have ended since the call began.
                if lender is not None and lender.can_lend_providers:
                    return lender.tasks("a call").lifetime
                return own_lifetime

            injector.lifetimes[Scope.WORKFLOW] = workflow_lifetime
            await injector.resolve_extras()
            return await call(core, address, operands, None, injector)


def _check_python_depth() -> None:
    """Raise ``OverflowError`` unless the spare frames are there.

    Trying is the only way to know, since C code and tracers use up the limit without adding frames.
    """

    def descend(levels: int) -> None:
        if levels:
            descend(levels - 1)

    try:
        descend(_SPARE_FRAMES)
    except RecursionError:
        raise OverflowError(
            "Python's recursion limit is near; end the recursion, or use CALL"
        ) from None
