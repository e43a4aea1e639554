"""Software interrupts, and the stack of contexts that they use.

An INT pushes a context that says where to come back to, and jumps to a handler. An IRET pops that
context, restores it, and jumps back.

A plain jump would leave the Trys, TIMEOUTs and loops around the INT, and enter them afresh on the
way back. So if the handler is an INTER_FN, whose end is known, the INT also pushes a frame, as a
CALL does. The frames around the INT then stay open while the handler runs.
"""

from __future__ import annotations

from typing import Any

import attrs

from .._util import also_named, written
from ..exceptions import IllegalState, NullPointerException
from ..machine._contexts import InterpreterContext
from ..machine._exits import Exit, Jump, Resume
from ..machine._machine import CallFrame, Frame, Machine
from ..node._graph import Address, NodeComposeRendered, Region, container_at, table_of
from ..node.core import NOP, BaseNode, Composable, Node, Op, check_composable
from ..node.self_compile import BuiltIn
from ..runtime.workflow import WorkflowInterpreter
from ..types import PointerVector
from ._jumps import AliasNode, Linked, Target, as_optional_target, as_target
from ._subroutines import Subroutine, fail_for_empty_stack


def _push_context(machine: Machine, op: Op, context: InterpreterContext) -> Exit | None:
    """Returns None, or the exit with which ``op`` fails if the stack of contexts is full."""
    contexts = machine.registers.contexts
    try:
        contexts.push(context)
    except OverflowError:
        problem = (
            f"{op.tag} overflows the stack of {contexts.ovf} contexts; "
            "let each handler reach its IRET, or pass a larger context_stack"
        )
        return machine.fail(OverflowError(problem))
    return None


# INT and IRET


@attrs.define(eq=False)
class _HandlerRegion(Region):
    """The slots of an INTER_FN, from its entry through its IRET, as the callee of one INT."""

    kind = "handler call"
    past_the_end: Jump

    def enter(self, machine: Machine, level: int | None = None, **state: Any) -> None:
        context = None if level is None else machine.registers.contexts.stack[level]
        _HandlerFrame(machine, self, context)


class _HandlerFrame(CallFrame):
    """Keeps the frames around an INT open while its INTER_FN runs.

    It knows the context that the INT has pushed. Only the IRET that pops this very context ends the
    frame with a ``Resume``.
    """

    __slots__ = ("context",)
    region: _HandlerRegion

    def __init__(
        self, machine: Machine, region: _HandlerRegion, context: InterpreterContext | None
    ) -> None:
        # The machine has to treat this frame as a call, but an INT puts nothing on the return
        # stack. So the constructor of ``CallFrame``, which takes such an entry, is passed over.
        Frame.__init__(self, machine, region)
        self.entry = None  # type: ignore[assignment]
        self.context = context

    def finish(self, machine: Machine) -> Any:
        # The region ends with an IRET, so only a jump to just after that reaches the end.
        return self.region.past_the_end

    def takes(self, machine: Machine, exit: Exit) -> bool:
        return isinstance(exit, Resume)

    def receive(self, machine: Machine, exit: Exit) -> Any:
        assert isinstance(exit, Resume)
        return exit.jump

    def state(self, machine: Machine) -> dict[str, Any]:
        for level, context in enumerate(machine.registers.contexts):
            if context is self.context:
                return {"level": level}
        return {"level": None}  # The handler has taken the context off the stack.


class _IntOp(Linked):
    """An INT. Its targets are the handler, and the address after which the run goes on."""

    __slots__ = ("_forbids_nesting", "_jump", "_return_address", "_handler")
    drawn = True

    def __init__(self, jump_to: Target, ret_to: Target | None, forbids_nesting: bool) -> None:
        super().__init__("INT", jump_to, ret_to)
        self._forbids_nesting = forbids_nesting

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        target, self._return_address = addresses
        self._jump = Jump.to(graph, target)
        self._handler: _HandlerRegion | None = None
        if _is_entry_of_an_inter_fn(graph, target):
            iret = (*target[:-1], Subroutine.RETURN_INDEX)
            handler = _HandlerRegion(past_the_end=Jump.to(graph, iret, after=True))
            handler.head = slot
            handler.start = self._jump.start
            handler.end = handler.past_the_end.end
            table_of(graph).regions[slot] = [handler]
            self._handler = handler

    def execute(self, machine: Machine) -> Exit | None:
        registers = machine.registers
        if registers.if_flag:
            problem = (
                f"{self.tag} is forbidden while if_flag is set; clear it, or use if_state=False"
            )
            return machine.fail(IllegalState(problem))
        pointer = PointerVector(self._return_address)
        context = registers.save(pointer, with_extras=False, with_stack=False)
        overflow = _push_context(machine, self, context)
        if overflow is not None:
            return overflow
        registers.if_flag = self._forbids_nesting
        if self._handler is not None:
            _HandlerFrame(machine, self._handler, context)
        return self._jump

    def called(self) -> tuple[int, int]:
        end = self._jump.end if self._handler is None else self._handler.end
        return self._jump.start, end


def _is_entry_of_an_inter_fn(graph: NodeComposeRendered, address: Address) -> bool:
    instruction = container_at(graph, address[:-1]).source
    is_an_inter_fn = isinstance(instruction, Subroutine) and instruction.name == "INTER_FN"
    return is_an_inter_fn and address[-1] == Subroutine.ENTRY_INDEX


def INT(jump_to: Target, ret_to: Target | None = None, if_state: bool = False) -> BaseNode:
    """Save a context and go to ``jump_to``. IRET goes on after ``ret_to``, or after this INT.

    With ``if_state``, no other INT is allowed until then.
    """
    if not isinstance(if_state, bool):
        raise TypeError(f"if_state must be True or False, not {if_state!r}")
    return _IntOp(as_target(jump_to), as_optional_target(ret_to), if_state)


class _IretOp(Op):
    """An IRET."""

    __slots__ = ()
    drawn = True

    def __repr__(self) -> str:
        return "IRET()"

    def execute(self, machine: Machine) -> Exit:
        contexts = machine.registers.contexts
        if not contexts:
            return machine.fail(IndexError("IRET found no context; reach it by way of an INT"))
        # A node may have spoilt the context. It is popped last, so that a failure leaves it there.
        context = contexts.stack[-1]
        try:
            jump = Jump.past(machine.graph, tuple(context.ptr))
            machine.registers.restore(context)
        except (IllegalState, NullPointerException, TypeError) as error:
            return machine.fail(error)
        contexts.pop()

        # Only the innermost handler can be returned from. Any other context is just a jump.
        for frame in machine.frames():
            if isinstance(frame, _HandlerFrame):
                return Resume(jump) if frame.context is context else jump
        return jump

    def edges(self, slot: int) -> list[tuple[int, str]]:
        return []


def IRET() -> BaseNode:
    """Pop a context and restore it. The run goes on after its address, or into its container."""
    return _IretOp("IRET")


def INTER_FN(entrypoint: str, block: Composable) -> BuiltIn:
    """A named handler that the normal flow skips, and that ends with an IRET."""
    body = check_composable("the body of INTER_FN", block)
    return Subroutine("INTER_FN", AliasNode(NOP, entrypoint), body, IRET())


# Pushing and popping contexts without a jump


class _PushContextOp(Linked):
    """A PUSH_CONTEXT. Without a target, its context points at the top of the return stack."""

    __slots__ = ("_address", "_with_extras", "_with_stack")
    drawn = True

    def __init__(self, target: Target | None, with_extras: bool, with_stack: bool) -> None:
        super().__init__("PUSH_CONTEXT", target)
        self._with_extras = with_extras
        self._with_stack = with_stack

    def _link(self, graph: NodeComposeRendered, slot: int, *addresses: Address) -> None:
        has_a_target = self._targets[0] is not None
        self._address = addresses[0] if has_a_target else None

    def execute(self, machine: Machine) -> Exit | None:
        registers = machine.registers
        if self._address is not None:
            pointer = PointerVector(self._address)
        elif registers.stack:
            pointer = PointerVector(registers.stack.stack[-1])
        else:
            return fail_for_empty_stack(machine, self)
        context = registers.save(pointer, self._with_extras, self._with_stack)
        overflow = _push_context(machine, self, context)
        if overflow is None:
            machine.ip += 1
        return overflow


@also_named(alias_or_idata="address")
def PUSH_CONTEXT(
    address: Target | None, *, exclude_deps: bool = True, exclude_stack: bool = True
) -> BaseNode:
    """Push a context that points at ``address``, or at the top of the return stack. No jump."""
    return _PushContextOp(
        as_optional_target(address), with_extras=not exclude_deps, with_stack=not exclude_stack
    )


class _PopContext(Node[InterpreterContext]):
    """A POP_CONTEXT. It is a node and no operation, because it has a value."""

    _written_as = None  # A composition shows it as a call, and not by its bare name.

    def __repr__(self) -> str:
        return written(self.name)


async def _pop_context(pc: WorkflowInterpreter[Any], /) -> InterpreterContext:
    if not pc.context_stack:
        raise IndexError("POP_CONTEXT found no context; push one before it")
    return pc.context_stack.pop()


# A node takes its name and its tag from its function, and stored shapes contain the tag.
_pop_context.__name__ = "POP_CONTEXT"


def POP_CONTEXT() -> Node[InterpreterContext]:
    """A step that pops a context without restoring it, and gives it as its value."""
    return _PopContext(_pop_context)


# AmritaSense's other names for these.
INTERRUPT_INTO = INT
INTERRUPT_RET = IRET
