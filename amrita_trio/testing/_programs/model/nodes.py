"""What a program's nodes and the handlers of its events should do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile, zip_longest
from typing import Any

from ..syntax import Address, HandlerSpec, NodeItem, ProviderSpec, TriggerItem
from .exits import ErrorExit, InterruptExit, JumpExit, ModelExit
from .interpreter import ModelInterpreter
from .providers import ModelProviderError, ModelScope, provide
from .transfers import call


@contextmanager
def _providing(
    pc: ModelInterpreter, needs: tuple[ProviderSpec, ...], default_scope: ModelScope
) -> Iterator[list[str]]:
    """Surround one call of a node or a handler with its providers. Gives their values."""
    call_scope = ModelScope(pc.world)
    try:
        yield provide(needs, call_scope, default_scope, pc.run_scope)
    except ModelProviderError:
        call_scope.close(has_failed=True)
        raise pc.new_error("ValueError") from None
    except ModelExit as pending:
        # A real node that asks for a jump returns normally.
        call_scope.close(has_failed=not isinstance(pending, JumpExit))
        raise
    call_scope.close(has_failed=False)


# Nodes


def run_node(pc: ModelInterpreter, item: NodeItem, at: Address) -> None:
    trace = pc.world.trace
    pc.begin_step()
    pc.run.failures.steps[len(trace)] = (at, pc.surroundings)
    pc.value = None
    # A stop lets the node finish, so it cannot fall between two entries of the same node.
    may_write_several_entries = bool(
        item.needs or item.looks or item.takes or item.bound or item.sends
    )
    with (
        pc.unsafe_to_stop(may_write_several_entries, entries_before=0),
        _providing(pc, item.needs, pc.run_scope) as values,
    ):
        trace.append(item.trace_entry(pc.timeline.now))
        if values:
            trace.append(" ".join([f"{item.name} has", *values]))
        if item.looks and isinstance(pc.operand, list):
            trace.append(f"{item.name} sees {pc.operand}")
        elif item.takes and pc.operand is not None:
            trace.append(f"{item.name} takes {pc.operand}")
        if item.bound:
            trace.append(f"{item.name} is bound to {item.bound[1]}")
        if item.answers:
            pc.value = pc.world._next_answer(item.name, item.answers)
            return
        jump = None
        if item.effect and pc.world._burn_fuel():
            jump = _have_effect(pc, item, at)
        pc.value = item.name
        if jump is not None:
            raise jump


def _have_effect(pc: ModelInterpreter, item: NodeItem, at: Address) -> JumpExit | None:
    """Returns the jump to make once the node has ended, if any."""
    match item.effect:
        case ("raise", *kinds):
            raise pc.new_error(*kinds)
        case ("break",):
            raise pc.new_error("BreakLoop")
        case ("interrupt",):
            raise InterruptExit
        case ("sleep", _):  # Only live programs have this, and the model does not time those.
            pc.world.trace.append(f"{item.name} got None")
        case ("send", name, payload, key):
            is_accepted = pc.run.inbox.send_from_node(name, payload, key)
            pc.world.trace.append(f"{item.name} sent {is_accepted}")
        case (method, *arguments):
            targets = [_resolve_target(method, argument, at) for argument in arguments]
            if any(not target or target not in pc.items for target in targets):
                raise pc.new_error("NullPointerException")
            if method.startswith("jump"):
                return JumpExit(targets[0])  # Of several jumps in one step, the first counts.
            return _call_from_node(pc, item, at, targets[0])
    return None


def _call_from_node(
    pc: ModelInterpreter, item: NodeItem, at: Address, target: Address
) -> JumpExit | None:
    """A jump out of the callee is returned, because the rest of the calling node still runs."""
    jump = None
    with (
        pc.unsafe_to_stop(),
        pc.temporarily(may_suspend=False, in_node_call=True, operand=None, handler_contexts=[]),
    ):
        try:
            with pc.temporarily(surroundings=pc.surroundings.inside(at, keeps_position=False)):
                call(pc, at, target)
        except JumpExit as jump_out:
            jump = jump_out
        except ErrorExit as error:
            # The error becomes the calling node's own, and that is where a run would hold.
            pc.value = None
            raise pc.new_error(*error.kinds) from None
        pc.world.trace.append(f"{item.name} got {pc.value}")
    return jump


def _resolve_target(method: str, argument: Any, at: Address) -> Address:
    """The address that a ``jump_*`` or ``call_*`` method means for the node at ``at``."""
    _, _, addressing = method.partition("_")
    match addressing:
        case "near":
            return (*at[:-1], argument)
        case "offset":
            return (*at[:-1], at[-1] + argument)
        case "to_top":
            return (argument,)
        case "offset_top":
            return (at[0] + argument,)
        case "offset_far":
            # The address ends in front of the first index that has become negative.
            sums = [index + offset for index, offset in zip_longest(at, argument, fillvalue=0)]
            return tuple(takewhile(lambda index: index >= 0, sums))
    return tuple(argument)


# Events


def construct_event(pc: ModelInterpreter, item: TriggerItem) -> None:
    pc.begin_step()
    pc.world.trace.append(f"{item.name} happens")
    pc.value = item.name


def run_trigger(pc: ModelInterpreter, item: TriggerItem) -> None:
    """Construct the event and dispatch it. A handler's error is raised after the rest have run."""
    dispatch_scope = ModelScope(pc.world)
    errors: list[str] = []
    with pc.unsafe_to_stop():
        construct_event(pc, item)
        pc.value = None
        for handler in sorted(item.handlers, key=lambda handler: handler.priority):
            try:
                _run_handler(pc, handler, item.name, dispatch_scope)
            except ErrorExit as error:
                errors += error.kinds
            except _HandlerDeclined:
                if handler.effect == "stop":
                    break
            else:
                if handler.block:
                    break
        dispatch_scope.close(has_failed=bool(errors))
    if errors:
        raise pc.new_error(*errors)


class _HandlerDeclined(ModelExit):
    """``pass_event`` and ``stop_process`` raise, so the handler's providers roll back."""


def _run_handler(
    pc: ModelInterpreter, handler: HandlerSpec, event: str, dispatch_scope: ModelScope
) -> None:
    with _providing(pc, handler.needs, dispatch_scope) as values:
        pc.world.trace.append(" ".join([f"{handler.name} handles {event}", *values]))
        if handler.effect in ("pass", "stop"):
            raise _HandlerDeclined
        if handler.effect is not None and pc.world._burn_fuel():
            raise pc.new_error(handler.effect)
