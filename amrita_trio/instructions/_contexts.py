"""Software interrupts, and the stack of contexts that they use."""

from __future__ import annotations

from typing import Any

import attrs

from .._util import also_named, written
from ..exceptions import IllegalState, NullPointerException
from ..machine._contexts import InterpreterContext
from ..machine._exits import Exit, Jump, Resume
from ..machine._machine import CallFrame, Frame, Machine
from ..node._graph import Address, NodeComposeRendered, Region, locate, table_of
from ..node.core import NOP, BaseNode, Composable, Node, Op, check_composable
from ..node.self_compile import BuiltIn
from ..runtime.workflow import WorkflowInterpreter
from ..types import PointerVector
from ._jumps import AliasNode, Linked, Target, as_target
from ._subroutines import Function


def _push(machine: Machine, op: Op, context: InterpreterContext) -> Exit | None:
    try:
        machine.registers.contexts.push(context)
    except OverflowError:
        return machine.fail(
            OverflowError(
                f"{op.tag} overflows the stack of {machine.registers.contexts.ovf} contexts; "
                "let each handler reach its IRET, or pass a larger context_stack"
            )
        )
    return None


@attrs.define(eq=False)
class _Handler(Region):
    kind = "handler call"
    past_the_end: Jump

    def enter(self, machine: Machine, level: int | None = None, **state: Any) -> None:
        context = None if level is None else machine.registers.contexts.stack[level]
        _HandlerFrame(machine, self, context)


class _HandlerFrame(CallFrame):
    """Keeps the frames around an INT open while an INTER_FN runs, as a CALL would."""

    __slots__ = ("context",)
    region: _Handler

    def __init__(self, machine: Machine, region: _Handler, context: object) -> None:
        Frame.__init__(self, machine, region)
        self.entry, self.context = None, context  # type: ignore[assignment]

    def finish(self, machine: Machine) -> Any:
        return self.region.past_the_end  # Only a jump to just after the IRET comes here.

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return isinstance(exit, Resume)

    def receive(self, machine: Machine, exit: Exit) -> Any:
        assert isinstance(exit, Resume)
        return exit.jump

    def state(self, machine: Machine) -> dict[str, Any]:
        levels = (n for n, item in enumerate(machine.registers.contexts) if item is self.context)
        return {"level": next(levels, None)}


class _Int(Linked):
    __slots__ = ("_forbids", "_jump", "_back", "_handler")
    drawn = True

    def __init__(self, jump_to: Target, ret_to: Target | None, forbids: bool) -> None:
        super().__init__("INT", jump_to, ret_to)
        self._forbids = forbids

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        target, self._back = addresses
        self._jump, self._handler = Jump.to(graph, target), None
        around = (locate(graph, target[:-1])[0] if target[:-1] else graph).source
        if isinstance(around, Function) and around.name == "INTER_FN" and target[-1] == 1:
            self._handler = handler = _Handler(Jump.to(graph, (*target[:-1], 3), after=True))
            handler.head, handler.start = slot, self._jump.start
            handler.end = handler.past_the_end.end
            table_of(graph).regions[slot] = [handler]

    def execute(self, machine: Machine) -> Exit | None:
        registers = machine.registers
        if registers.if_flag:
            problem = (
                f"{self.tag} is forbidden while if_flag is set; clear it, or use if_state=False"
            )
            return machine.fail(IllegalState(problem))
        context = registers.save(PointerVector(self._back), with_extras=False, with_stack=False)
        if (overflow := _push(machine, self, context)) is not None:
            return overflow
        registers.if_flag = self._forbids
        if self._handler is not None:
            _HandlerFrame(machine, self._handler, context)
        return self._jump

    def called(self) -> tuple[int, int]:
        return self._jump.start, self._jump.end if self._handler is None else self._handler.end


def INT(jump_to: Target, ret_to: Target | None = None, if_state: bool = False) -> BaseNode:
    """Save a context and go to ``jump_to``. IRET goes on after ``ret_to``, or after this INT.

    With ``if_state``, no other INT is allowed until then.
    """
    if not isinstance(if_state, bool):
        raise TypeError(f"if_state must be True or False, not {if_state!r}")
    return _Int(as_target(jump_to), None if ret_to is None else as_target(ret_to), if_state)


class _Iret(Op):
    __slots__ = ()
    drawn = True

    def __repr__(self) -> str:
        return "IRET()"

    def execute(self, machine: Machine) -> Exit:
        contexts = machine.registers.contexts
        if not contexts:
            return machine.fail(IndexError("IRET found no context; reach it by way of an INT"))
        context = contexts.stack[-1]
        try:
            jump = Jump.past(machine.graph, tuple(context.ptr))
            machine.registers.restore(context)
        except (IllegalState, NullPointerException, TypeError) as error:
            return machine.fail(error)
        contexts.pop()
        handlers = (frame for frame in machine.frames() if isinstance(frame, _HandlerFrame))
        innermost = next(handlers, None)
        return Resume(jump) if innermost and innermost.context is context else jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return []


def IRET() -> BaseNode:
    """Pop a context and restore it. The run goes on after its address, or into its container."""
    return _Iret("IRET")


def INTER_FN(entrypoint: str, block: Composable) -> BuiltIn:
    """A named handler that the normal flow skips, and that ends with an IRET."""
    body = check_composable("the body of INTER_FN", block)
    return Function("INTER_FN", AliasNode(NOP, entrypoint), body, IRET())


class _PushContext(Linked):
    __slots__ = ("_address", "_keeps")
    drawn = True

    def __init__(self, target: Target | None, with_extras: bool, with_stack: bool) -> None:
        super().__init__("PUSH_CONTEXT", target)
        self._keeps = with_extras, with_stack

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        self._address = None if self._targets[0] is None else addresses[0]

    def execute(self, machine: Machine) -> Exit | None:
        stack = machine.registers.stack
        if self._address is None and not stack:
            problem = f"{self.tag} found the return stack empty; push an address before it"
            return machine.fail(IndexError(problem))
        ptr = PointerVector(stack.stack[-1] if self._address is None else self._address)
        overflow = _push(machine, self, machine.registers.save(ptr, *self._keeps))
        machine.ip += overflow is None
        return overflow


@also_named(alias_or_idata="address")
def PUSH_CONTEXT(
    address: Target | None, *, exclude_deps: bool = True, exclude_stack: bool = True
) -> BaseNode:
    """Push a context that points at ``address``, or at the top of the return stack. No jump."""
    target = None if address is None else as_target(address)
    return _PushContext(target, not exclude_deps, not exclude_stack)


class _PopContext(Node[InterpreterContext]):
    _written_as = None

    def __repr__(self) -> str:
        return written(self.name)


async def _pop(pc: WorkflowInterpreter[Any], /) -> InterpreterContext:
    if not pc.context_stack:
        raise IndexError("POP_CONTEXT found no context; push one before it")
    return pc.context_stack.pop()


_pop.__name__ = "POP_CONTEXT"


def POP_CONTEXT() -> Node[InterpreterContext]:
    """A step that pops a context without restoring it, and gives it as its value."""
    return _PopContext(_pop)


INTERRUPT_INTO = INT
INTERRUPT_RET = IRET
