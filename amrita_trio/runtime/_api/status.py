"""The part of ``WorkflowInterpreter`` that has its status bits and its contexts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from ...machine._contexts import Flags, InterpreterContext
from ...observers import Ending
from ...types import Stack
from .navigation import Navigation

F = TypeVar("F", bound=Callable[..., Any])


class Status(Navigation):
    @property
    def is_suspended(self) -> bool:
        """Whether the last run ended at a SUSPEND."""
        ending = self._core.engine.state.ending
        return ending is not None and ending.kind == "suspended"

    @property
    def flags(self) -> Flags:
        bits = {Flags.IF: self.if_flag, Flags.HLT: self.is_suspended, Flags.JMP: self.jump_marked}
        return Flags(sum(bit for bit, is_set in bits.items() if is_set))

    @property
    def if_flag(self) -> bool:
        """While it is set, an INT raises ``IllegalState``."""
        return self._core.engine.machine.registers.if_flag

    @if_flag.setter
    def if_flag(self, value: bool) -> None:
        if not isinstance(value, bool):
            raise TypeError(f"if_flag must be True or False, not {value!r}")
        self._core.engine.machine.registers.if_flag = value

    @property
    def jump_marked(self) -> bool:
        return self._core.focus().jump is not None

    def unmarkup(self) -> None:
        """Make the pending jump an edit of the pointer: a node is followed by the usual advance."""
        with self._core.engine.lock:
            self._core.focus().unmark()

    @staticmethod
    def markup(method: F) -> F:
        """For a subclass's own jump: run it unless one is pending, and land where it points."""

        @functools.wraps(method)
        def jump(self: Status, /, *args: Any, **kwargs: Any) -> Any:
            if self.jump_marked:
                return None
            result = method(self, *args, **kwargs)
            self.jump_to(self.pointer or [0])
            return result

        return cast("F", jump)

    @property
    def outer_interpreting(self) -> bool:
        """Whether a ``call_sub`` or a CALL is in progress."""
        frames = self._core.engine.machine.frames()
        return bool(self._core.main.calls) or any(frame.entry is not None for frame in frames)

    def resume_from_halt(self) -> bool:
        """Clear ``is_suspended``, and say whether anything follows the position."""
        engine = self._core.engine
        if self.is_suspended:
            engine.state.go("revise")
        return engine.machine.ip < len(engine.machine.slots)

    # Contexts

    @property
    def context_stack(self) -> Stack[InterpreterContext]:
        return self._core.engine.machine.registers.contexts

    def dump_interpreter(
        self, exclude_deps: bool = True, exclude_stack: bool = True
    ) -> InterpreterContext:
        """A context for the present state. It is pushed nowhere."""
        engine = self._core.engine
        registers, error = engine.machine.registers, engine.state.error
        context = registers.save(self.pointer.copy(), not exclude_deps, not exclude_stack)
        context.exception = error if isinstance(error, Exception) else None
        context.flags = self.flags & ~Flags.HLT
        return context

    def rebase_context(self, ctx: InterpreterContext) -> None:
        """Restore a context. Its address counts as an edit of the pointer."""
        if not isinstance(ctx, InterpreterContext):
            raise TypeError(f"rebase_context takes what dump_interpreter() gives, not {ctx!r}")
        engine = self._core.engine
        engine.machine.registers.restore(ctx)
        self.unmarkup()
        self.rebase_ptr(ctx.ptr)
        if ctx.flags & Flags.JMP:
            self.jump_to(ctx.ptr)
        if not engine.state.running and (
            self.is_suspended or ctx.exception is not engine.state.error
        ):
            error = ctx.exception
            engine.state.go("revise", None if error is None else Ending("failed", error))

    def rebase_ptr(self, ptr: Iterable[int]) -> None:
        """Set the pointer without a jump: after a node, the run goes on behind that address."""
        self.pointer = ptr
