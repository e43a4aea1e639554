"""What Try should do, with its CATCH, THEN and FINALLY.

The slots of a Try are its head, its body, each CATCH, its THEN, its FINALLY and its end. An exit
that leaves one of the first clauses is *pending* while the FINALLY runs, and is then raised again.
"""

from __future__ import annotations

from ..syntax import Address, TryItem, slots
from .exits import (
    ChildDiscarded,
    ErrorExit,
    ExpiryExit,
    InterruptExit,
    JumpExit,
    ModelExit,
    errors_in,
)
from .interpreter import ModelInterpreter

_BODY = 1
_FIRST_CATCH = 2


def run_try(
    pc: ModelInterpreter, item: TryItem, at: Address, start: int, jump: JumpExit | None
) -> None:
    """Run the Try from the slot ``start``, into which ``jump`` leads if there is one."""
    has_finally = item.finally_body is not None
    end = len(slots(item)) - 1
    finally_index = end - 1 if has_finally else end
    pending: ModelExit | None = None
    with (
        pc.unsafe_to_stop(has_finally),
        pc.temporarily(owes_finally=pc.owes_finally or has_finally),
    ):
        while start < finally_index:
            if start <= _BODY:
                pending = _run_from_body(pc, item, at, jump)
            else:
                # A jump has led into a CATCH or the THEN, so only the rest of that clause runs.
                pending = pc.attempt((*at, start), jump)
            start = finally_index
            jump = None
            # A jump from one clause to another does not leave the Try.
            for clause in range(_BODY, end):
                if isinstance(pending, JumpExit) and pending.leads_into((*at, clause)):
                    start = clause
                    jump = pending
                    pending = None
        if has_finally and start == finally_index:
            pending = _run_finally(pc, (*at, finally_index), jump, pending)
        if pending is not None:
            raise pending


def _run_from_body(
    pc: ModelInterpreter, item: TryItem, at: Address, jump: JumpExit | None
) -> ModelExit | None:
    """Run the body, and then the THEN or the CATCHes. Returns the exit that is then pending."""
    steps_before = pc.step_count
    caught_kinds = [kind for kind, _ in item.catches]
    with pc.temporarily(surroundings=pc.surroundings.catching(*caught_kinds)):
        pending = pc.attempt((*at, _BODY), jump)
    if isinstance(pending, ExpiryExit) and pc.step_count == steps_before:
        raise pending  # The Try was never entered, so its FINALLY does not run.
    if pending is None and item.then is not None:
        return pc.attempt((*at, _FIRST_CATCH + len(item.catches)))
    if isinstance(pending, ErrorExit) and not pending.is_break:
        return _run_catches(pc, item, at, pending)
    return pending


def _run_catches(
    pc: ModelInterpreter, item: TryItem, at: Address, error: ErrorExit
) -> ModelExit | None:
    """As with ``except*``, each CATCH takes its share of the errors that are left.

    Returns the exit that is then pending. Errors, whether uncaught or raised by a handler, come
    before any other exit of a handler.
    """
    uncaught = error.kinds
    raised: list[str] = []  # By the handlers so far.
    first_exit: ModelExit | None = None  # Of the handlers so far.
    for index, (caught_kind, _) in enumerate(item.catches, start=_FIRST_CATCH):
        taken = [kind for kind in uncaught if caught_kind in (kind, "Exception")]
        if not taken:
            continue
        uncaught = [kind for kind in uncaught if kind not in taken]
        is_only_handler = not uncaught and not raised and first_exit is None
        other_errors = raised + uncaught
        steps_before = pc.step_count
        try:
            with pc.unsafe_to_stop(not is_only_handler):
                handler_exit = pc.attempt((*at, index))
        except ChildDiscarded:
            pc.timeline.doubt_if(other_errors, "a child that holds errors is dropped")
            raise

        if isinstance(handler_exit, ExpiryExit):
            # A handler that has not had one step has not handled its errors.
            unhandled = taken if pc.step_count == steps_before else []
            stranded = handler_exit.stranded_kinds + unhandled + other_errors
            return ExpiryExit(handler_exit.limit, handler_exit.kinds, stranded)
        if is_only_handler:
            return handler_exit
        if isinstance(handler_exit, InterruptExit):
            return InterruptExit(handler_exit.kinds + other_errors)
        raised += errors_in(handler_exit)
        if first_exit is None:
            first_exit = handler_exit

    if uncaught == error.kinds:
        return error
    if raised or uncaught:
        return pc.new_error(*raised, *uncaught)
    if isinstance(first_exit, ErrorExit):
        # This is a break, as any other error is in ``raised``. It leaves from here, so make it
        # again with the present return stack.
        return pc.new_error("BreakLoop")
    return first_exit


def _run_finally(
    pc: ModelInterpreter, at: Address, jump: JumpExit | None, pending: ModelExit | None
) -> ModelExit | None:
    """Returns the exit that leaves the Try."""
    # A FINALLY does not change the value of its Try. One that is entered by a jump leaves none.
    value = pc.value if jump is None else None
    value_is_stray = pc.value_is_stray
    is_aborting = pc.is_aborting or isinstance(pending, InterruptExit | ExpiryExit)
    surroundings = pc.surroundings
    if is_aborting:
        # An error goes along with an abort, so the run does not hold at it.
        surroundings = surroundings.inside("an abort", keeps_position=False)
    with pc.temporarily(
        surroundings=surroundings,
        may_suspend=pc.may_suspend and not is_aborting,
        is_aborting=is_aborting,
        limits=[],
        outer_limits=pc.outer_limits + pc.limits,
    ):
        own_exit = pc.attempt(at, jump)
    if own_exit is not None:
        return _combine(pc, pending, own_exit)

    pc.value = value
    pc.value_is_stray = value_is_stray
    if isinstance(pending, ExpiryExit):
        # The position is gone now that a FINALLY has run, so no error can stay in it.
        return ExpiryExit(pending.limit, errors_in(pending))
    if isinstance(pending, ErrorExit):
        pending.stack = pc.return_stack.copy()
    return pending


def _combine(pc: ModelInterpreter, pending: ModelExit | None, own_exit: ModelExit) -> ModelExit:
    """The exit of a FINALLY replaces the pending one, unless that is an abort."""
    errors = errors_in(pending) + errors_in(own_exit)
    if isinstance(own_exit, InterruptExit) or isinstance(pending, InterruptExit):
        return InterruptExit(errors)
    if isinstance(pending, ExpiryExit):
        return ExpiryExit(pending.limit, errors)
    if isinstance(own_exit, ErrorExit) and errors_in(pending):
        own_exit.stack = pc.return_stack.copy()
    return own_exit
