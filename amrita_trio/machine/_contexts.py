"""The registers of an interpreter, and the contexts in which INT and PUSH_CONTEXT save them."""

from __future__ import annotations

import enum
from typing import Any, Protocol

import attrs

from .._errors import ErrorTypes
from .._unsafe import __flags__
from ..di._binding import Values
from ..exceptions import BreakLoop, InterruptNotice
from ..types import PointerVector, Stack

# These two steer a run and report no fault, so no CATCH sees them, whatever the user has listed.
_ALWAYS_IGNORED = (InterruptNotice, BreakLoop)


class Flags(enum.IntFlag):
    """An interpreter's status bits."""

    NONE = 0
    IF = 1  # INT is forbidden.
    HLT = 2  # The last run ended at a SUSPEND.
    JMP = 4  # A jump is pending.


@attrs.define
class InterpreterContext:
    """An interpreter's state, as INT or PUSH_CONTEXT has saved it.

    ``s_args`` and ``s_kwargs`` are the extras, and ``stack`` is the return stack. Each is None if
    it was left out, and restoring the context then leaves that part of the interpreter as it is.
    """

    ptr: PointerVector
    exception_ignored: ErrorTypes
    s_args: tuple[Any, ...] | None = None
    s_kwargs: dict[str, Any] | None = None
    extra: dict[str, Any] = attrs.Factory(dict)
    stack: Stack[PointerVector] | None = None
    exception: Exception | None = None
    flags: Flags = Flags.NONE


class ExtrasOwner(Protocol):
    """Whoever keeps the interpreter's extras, which a context can save and replace."""

    extras: Values

    def replace(self, extras: Values) -> None: ...


class Registers:
    """The state that all the machines of one interpreter share.

    An interpreter has a main machine, and one more for each ``call_sub`` in progress. Each has its
    own position and frames, but all have the same return stack and the same contexts.
    """

    __slots__ = ("stack", "ignored", "if_flag", "offered", "_contexts")

    def __init__(
        self,
        stack: Stack[PointerVector],
        ignored: ErrorTypes,
        offered: ExtrasOwner,
        contexts: Stack[InterpreterContext] | None = None,
    ) -> None:
        self.stack = stack  # The return stack.
        self.ignored = ignored  # The user's list of the errors that no CATCH or RETRY may take.
        self.if_flag = False  # While this is set, INT is forbidden.
        self.offered = offered
        self._contexts = contexts

    @property
    def contexts(self) -> Stack[InterpreterContext]:
        # Few runs have any contexts, so their stack is made when it is first needed.
        if self._contexts is None:
            self._contexts = Stack()
        return self._contexts

    def clear(self) -> None:
        """Empty both stacks, and clear the flag."""
        self.if_flag = False
        if self.stack.stack:
            self.stack.clear()
        if self._contexts is not None:
            self._contexts.clear()

    def take_over(self, other: Registers) -> None:
        """Take the stacks and the flag of ``other``, which is not to be used again.

        A context that holds the extras of ``other`` gets this interpreter's extras instead.
        """
        self.clear()
        self.stack.stack += other.stack.stack
        self.if_flag = other.if_flag
        their_extras = other.offered.extras
        own_extras = self.offered.extras
        for context in other._contexts or ():
            if context.s_args is their_extras.args:
                context.s_args = own_extras.args
                context.s_kwargs = dict(own_extras.kwargs)
            self.contexts.push(context)

    @property
    def all_ignored(self) -> ErrorTypes:
        """The ignored errors as a context and the interpreter show them, built-in ones included."""
        if __flags__.DISABLE_EXC_IGNORED:
            return ()
        return (*self.ignored, *_ALWAYS_IGNORED)

    def ignore(self, types: ErrorTypes) -> None:
        """Set the ignored errors, from a tuple like that of ``all_ignored``."""
        # While ignoring is switched off, ``all_ignored`` is empty. Giving that back must not erase
        # the user's list.
        if types != self.all_ignored:
            self.ignored = tuple(kind for kind in types if kind not in _ALWAYS_IGNORED)

    def save(self, ptr: PointerVector, with_extras: bool, with_stack: bool) -> InterpreterContext:
        """Make a context that points at ``ptr``. The caller may push it."""
        flags = Flags.IF if self.if_flag else Flags.NONE
        context = InterpreterContext(ptr, self.all_ignored, flags=flags)
        if with_extras:
            extras = self.offered.extras
            context.s_args = extras.args
            context.s_kwargs = dict(extras.kwargs)
        if with_stack:
            context.stack = self.stack.copy()
        return context

    def restore(self, context: InterpreterContext) -> None:
        """Bring back all that the context holds but the position, which is the caller's job."""
        if context.s_args is not None or context.s_kwargs is not None:
            current = self.offered.extras
            args = current.args if context.s_args is None else context.s_args
            kwargs = current.kwargs if context.s_kwargs is None else context.s_kwargs
            self.offered.replace(Values(tuple(args), dict(kwargs)))
        self.ignore(context.exception_ignored)
        self.if_flag = bool(context.flags & Flags.IF)
        if context.stack is not None:
            self.stack.stack[:] = context.stack.stack
