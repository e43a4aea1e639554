"""What the instructions that transfer control should do: jumps, calls, returns and contexts."""

from __future__ import annotations

from contextlib import suppress
from typing import NoReturn

from ..syntax import Address, FunctionItem, InstructionItem, LoopItem, slots
from .exits import HandlerExit, JumpExit, ReturnExit
from .interpreter import ModelContext, ModelInterpreter

# The slots of FN and INTER_FN, after the head that skips them.
_FUNCTION_ENTRY = 1
_FUNCTION_BODY = 2
_FUNCTION_RETURN = 3


def run_transfer(pc: ModelInterpreter, item: InstructionItem, at: Address) -> None:
    """Run one of this module's instructions. Any other, such as NOP, does nothing."""
    match item.name:
        case "GOTO":
            raise JumpExit(item.targets[-1])
        case "PUSH_STACK" | "PUSH_RET":
            pc.return_stack.append(list(item.targets[0]))
        case "PUSH_AND_GOTO":
            pc.return_stack.append(list(item.targets[0]))
            raise JumpExit(item.targets[-1])
        case "CALL" if item.keywords:
            # With ``from_adr=None`` this is a push and a jump, which only a RET comes back from.
            pc.return_stack.append(list(at))
            raise JumpExit(item.targets[0])
        case "CALL":
            with pc.temporarily(surroundings=pc.surroundings.inside(at)):
                call(pc, at, item.targets[0])
        case "RET" | "RET_FAR":
            _return(pc, item)
        case "BREAK_LOOP" | "CONTINUE":
            _leave_loop_body(pc, item, at)
        case "PUSH_CONTEXT":
            # The only keyword that is generated is ``exclude_stack=False``.
            stack = pc.return_stack.copy() if item.keywords else None
            pc.contexts.append(ModelContext(item.targets[0], pc.if_flag, stack))
        case "INT":
            _int(pc, item, at)
        case "IRET":
            _iret(pc)


def call(pc: ModelInterpreter, origin: Address, target: Address) -> None:
    """Run the item at ``target``, with ``origin`` on the return stack.

    The entry is removed again however the call ends, except by a jump out of the callee. A later
    RET can then still use it.
    """
    entry = list(origin)
    pc.return_stack.append(entry)
    pc.open_calls.append(entry)
    pc.value = None
    if pc.items[target] is None and target[-1] == 0:
        target = target[:-1]  # The head of an instruction stands for all of it.
    container = target[:-1]
    has_jumped_out = False
    try:
        with suppress(ReturnExit):
            if isinstance(pc.items[container], FunctionItem) and target[-1] == _FUNCTION_ENTRY:
                pc.run_enclosed((*container, _FUNCTION_BODY), entry=target)
            elif pc.items[target] is not None:
                pc.run_enclosed(target)
    except JumpExit:
        has_jumped_out = True
        raise
    finally:
        pc.open_calls.pop()
        if not has_jumped_out:
            # The callee may have pushed further entries, or popped this one.
            pc.return_stack[:] = [other for other in pc.return_stack if other is not entry]


def _return(pc: ModelInterpreter, item: InstructionItem) -> NoReturn:
    """RET goes on after the address that it pops, and RET_FAR at it."""
    if not pc.return_stack:
        raise pc.new_error("IndexError")
    is_ret = item.name == "RET"
    if is_ret and pc.open_calls and pc.open_calls[-1] is pc.return_stack[-1]:
        raise ReturnExit
    raise JumpExit(tuple(pc.return_stack.pop()), after=is_ret)


def _leave_loop_body(pc: ModelInterpreter, item: InstructionItem, at: Address) -> NoReturn:
    """Jump to the end of the nearest loop in the text, or for CONTINUE to the end of its body."""
    for length in reversed(range(len(at))):
        container = at[:length]
        loop = pc.items[container]
        if not isinstance(loop, LoopItem):
            continue
        if item.name == "BREAK_LOOP":
            raise JumpExit((*container, len(slots(loop)) - 1))
        raise JumpExit((*container, loop.body_index + 1))
    # No such program is generated, but one can be parsed.
    raise ValueError(f"the {item.name} at {list(at)} is in no loop, so the program cannot run")


def _int(pc: ModelInterpreter, item: InstructionItem, at: Address) -> NoReturn:
    """Save a context and jump. A second target is the way back, which otherwise is the INT."""
    if pc.if_flag:
        raise pc.new_error("IllegalState")
    target = item.targets[0]
    way_back = item.targets[1] if len(item.targets) > 1 else at
    pc.contexts.append(ModelContext(way_back, if_flag=False))
    pc.if_flag = bool(item.keywords)  # The only keyword that is generated is ``if_state=True``.
    container = pc.items[target[:-1]]
    is_handler = isinstance(container, FunctionItem) and container.is_handler
    if is_handler and target[-1] == _FUNCTION_ENTRY:
        _run_handler(pc, target[:-1])
    raise JumpExit(target)


def _run_handler(pc: ModelInterpreter, function: Address) -> NoReturn:
    """Run an INTER_FN from within its INT, so that whatever encloses the INT stays entered."""
    parts = [(*function, index) for index in (_FUNCTION_ENTRY, _FUNCTION_BODY, _FUNCTION_RETURN)]
    jump = JumpExit((*function, _FUNCTION_ENTRY))
    with pc.temporarily(handler_contexts=[*pc.handler_contexts, pc.contexts[-1]]):
        while any(jump.leads_into(part) for part in parts):
            try:
                pc.run_item(function, jump)
            except JumpExit as next_jump:
                jump = next_jump
            except HandlerExit as handler_exit:
                raise handler_exit.jump from None
            else:
                # A jump has led past the closing IRET, so the run goes on after the function.
                raise JumpExit((*function, _FUNCTION_RETURN), after=True)
    raise jump


def _iret(pc: ModelInterpreter) -> NoReturn:
    if not pc.contexts:
        raise pc.new_error("IndexError")
    context = pc.contexts.pop()
    pc.if_flag = context.if_flag
    if context.return_stack is not None:
        pc.return_stack[:] = context.return_stack
    # The run goes on after the saved address, but a container there is entered and not skipped.
    item = pc.items[context.address]
    is_container = item is not None and bool(slots(item))
    jump = JumpExit(context.address, after=not is_container)
    if pc.handler_contexts and pc.handler_contexts[-1] is context:
        raise HandlerExit(jump)
    raise jump
