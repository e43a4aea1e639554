"""Contexts: what INT and PUSH_CONTEXT save, and IRET brings back."""

from __future__ import annotations

import enum
from typing import Any, Protocol

import attrs

from .._errors import ErrorTypes
from .._unsafe import __flags__
from ..di._binding import Values
from ..exceptions import BreakLoop, InterruptNotice
from ..types import PointerVector, Stack

_ALWAYS_IGNORED = (InterruptNotice, BreakLoop)


class Flags(enum.IntFlag):
    NONE = 0
    IF = 1  # INT is forbidden.
    HLT = 2  # The last run ended at a SUSPEND.
    JMP = 4  # A jump is pending.


@attrs.define
class InterpreterContext:
    """A saved state. What is None was left out, and stays as it is when this is restored."""

    ptr: PointerVector
    exception_ignored: ErrorTypes
    s_args: tuple[Any, ...] | None = None
    s_kwargs: dict[str, Any] | None = None
    extra: dict[str, Any] = attrs.Factory(dict)
    stack: Stack[PointerVector] | None = None
    exception: Exception | None = None
    flags: Flags = Flags.NONE


class Extras(Protocol):
    extras: Values

    def replace(self, extras: Values) -> None: ...


class Registers:
    """What all the machines of one interpreter share."""

    __slots__ = ("stack", "ignored", "if_flag", "offered", "_contexts")

    def __init__(
        self,
        stack: Stack[PointerVector],
        ignored: ErrorTypes,
        offered: Extras,
        contexts: Stack[InterpreterContext] | None = None,
    ) -> None:
        self.stack = stack
        self.ignored = ignored
        self.if_flag = False
        self.offered = offered
        self._contexts = contexts

    @property
    def contexts(self) -> Stack[InterpreterContext]:
        if self._contexts is None:  # Few runs have any.
            self._contexts = Stack()
        return self._contexts

    def clear(self) -> None:
        self.if_flag = False
        if self.stack.stack:
            self.stack.clear()
        if self._contexts is not None:
            self._contexts.clear()

    def take_over(self, other: Registers) -> None:
        """The stacks and the flag. A context that held the other's extras now holds these."""
        self.clear()
        self.stack.stack += other.stack.stack
        self.if_flag = other.if_flag
        theirs, ours = other.offered.extras, self.offered.extras
        for context in other._contexts or ():
            if context.s_args is theirs.args:
                context.s_args, context.s_kwargs = ours.args, dict(ours.kwargs)
            self.contexts.push(context)

    @property
    def all_ignored(self) -> ErrorTypes:
        return () if __flags__.DISABLE_EXC_IGNORED else (*self.ignored, *_ALWAYS_IGNORED)

    def ignore(self, types: ErrorTypes) -> None:
        if types != self.all_ignored:
            self.ignored = tuple(kind for kind in types if kind not in _ALWAYS_IGNORED)

    def save(self, ptr: PointerVector, with_extras: bool, with_stack: bool) -> InterpreterContext:
        context = InterpreterContext(ptr, self.all_ignored, flags=Flags(self.if_flag))
        if with_extras:
            extras = self.offered.extras
            context.s_args, context.s_kwargs = extras.args, dict(extras.kwargs)
        if with_stack:
            context.stack = self.stack.copy()
        return context

    def restore(self, context: InterpreterContext) -> None:
        """All but the position."""
        if context.s_args is not None or context.s_kwargs is not None:
            now = self.offered.extras
            args = now.args if context.s_args is None else context.s_args
            kwargs = now.kwargs if context.s_kwargs is None else context.s_kwargs
            self.offered.replace(Values(tuple(args), dict(kwargs)))
        self.ignore(context.exception_ignored)
        self.if_flag = bool(context.flags & Flags.IF)
        if context.stack is not None:
            self.stack.stack[:] = context.stack.stack
