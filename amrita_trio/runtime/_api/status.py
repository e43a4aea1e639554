"""The part of ``WorkflowInterpreter`` that has its status bits and its contexts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

from ..._util import also_named
from ...machine._contexts import Flags, InterpreterContext
from ...observers import Ending
from ...types import Stack
from .navigation import NavigationMethods

F = TypeVar("F", bound=Callable[..., Any])


class StatusMethods(NavigationMethods):
    """A view of the machine's registers and the last ending, in the terms of AmritaSense."""

    # Status bits

    @property
    def is_suspended(self) -> bool:
        """Whether the last run ended at a SUSPEND."""
        ending = self._core.engine.state.ending
        return ending is not None and ending.kind == "suspended"

    @property
    def flags(self) -> Flags:
        flags = Flags(0)
        if self.if_flag:
            flags |= Flags.IF
        if self.is_suspended:
            flags |= Flags.HLT
        if self.jump_marked:
            flags |= Flags.JMP
        return flags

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
        """Whether a jump has been asked for, and has not been taken yet."""
        return self._core.current_machine().jump is not None

    def unmarkup(self) -> None:
        """Turn the pending jump into an edit of the pointer.

        Within a node, the run then goes on behind the target of the jump, and not at it.
        """
        with self._core.engine.lock:
            self._core.current_machine().unmark()

    @staticmethod
    @also_named(fun="method")
    def markup(method: F) -> F:
        """Decorate a subclass's method that moves the pointer, so that the move is a jump.

        The first jump of a step wins, so the method is skipped if one is pending.
        """

        @functools.wraps(method)
        def jump(self: StatusMethods, /, *args: Any, **kwargs: Any) -> Any:
            if self.jump_marked:
                return None
            result = method(self, *args, **kwargs)
            self._jump_to_the_pointer()
            return result

        return cast("F", jump)

    def _jump_to_the_pointer(self) -> None:
        """An empty pointer, as after the end of a run, stands for the top."""
        self.jump_to(self.pointer or [0])

    @property
    def outer_interpreting(self) -> bool:
        """Whether a ``call_sub`` or a CALL is in progress."""
        if self._core.main.calls:
            return True
        frames = self._core.engine.machine.frames()
        return any(frame.entry is not None for frame in frames)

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
        """Return a context for the present state, without pushing it on ``context_stack``."""
        engine = self._core.engine
        registers = engine.machine.registers
        context = registers.save(self.pointer.copy(), not exclude_deps, not exclude_stack)
        error = engine.state.error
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
        if not engine.state.running:
            self._revise_ending(ctx.exception)

    def _revise_ending(self, error: BaseException | None) -> None:
        """Make ``error`` that of the last run, and clear ``is_suspended``."""
        state = self._core.engine.state
        if self.is_suspended or error is not state.error:
            ending = None if error is None else Ending("failed", error)
            state.go("revise", ending)

    def rebase_ptr(self, ptr: Iterable[int]) -> None:
        """Set the pointer without a jump: after a node, the run goes on behind that address."""
        self.pointer = ptr
