"""The ways in which the model leaves an item early. Each is an exception.

The model makes no real errors. It has only their *kinds*, which are the names of their classes. A
group of errors is a list of kinds.
"""

from __future__ import annotations

import attrs

from ..syntax import Address


class ModelExit(Exception):
    """The base of every exit that the clauses of a program can see."""


@attrs.define(eq=False)
class JumpExit(ModelExit):
    """A jump to ``address`` or, with ``after``, to whatever follows the item there."""

    address: Address
    after: bool = False

    def leads_into(self, container: Address) -> bool:
        """Whether the target is the item at ``container``, or is somewhere inside that."""
        return self.address[: len(container)] == container


@attrs.define(eq=False)
class ErrorExit(ModelExit):
    """Errors on their way out. ``stack`` is the return stack that a panic would leave."""

    kinds: list[str]
    stack: list[list[int]]

    @property
    def is_break(self) -> bool:
        return self.kinds == ["BreakLoop"]


@attrs.define(eq=False)
class InterruptExit(ModelExit):
    """An interrupt. ``kinds`` are errors that were on their way out too, and go along with it."""

    kinds: list[str] = attrs.Factory(list)


@attrs.define(eq=False)
class TimeLimit:
    """One entry into a TIMEOUT. A child also has one, which expires when the child is cancelled."""

    deadline: float
    # The errors that instructions inside were holding for their children when this expired.
    held_errors: list[str] = attrs.Factory(list)


@attrs.define(eq=False)
class ExpiryExit(ModelExit):
    """``limit`` has expired. Nothing but FINALLYs runs on the way out to its TIMEOUT.

    ``kinds`` are errors that are certain to be raised. ``stranded_kinds`` are errors that the
    abandoned items still held. Those are raised only if a FINALLY or the TIMEOUT is reached. A
    cancellation need not reach either, and then the position is kept, with those errors in it.
    """

    limit: TimeLimit
    kinds: list[str] = attrs.Factory(list)
    stranded_kinds: list[str] = attrs.Factory(list)


class ReturnExit(ModelExit):
    """A RET that ends the innermost call."""


@attrs.define(eq=False)
class HandlerExit(ModelExit):
    """An IRET that leaves the innermost INTER_FN, and then makes ``jump``."""

    jump: JumpExit


class ChildDiscarded(BaseException):
    """Ends a halted child that owes no FINALLY. No clause of its program sees this."""


def errors_in(pending: ModelExit | None) -> list[str]:
    """The errors that an exit carries past a FINALLY or a TIMEOUT. A break is not one of them."""
    if isinstance(pending, ExpiryExit):
        return pending.kinds + pending.stranded_kinds
    if isinstance(pending, InterruptExit):
        return pending.kinds
    if isinstance(pending, ErrorExit) and not pending.is_break:
        return pending.kinds
    return []


def errors_raised_by_run(ending: ModelExit | None) -> list[str]:
    """The errors that a run raises when this exit ends it. Here a stray break is one."""
    if isinstance(ending, ErrorExit | InterruptExit | ExpiryExit):
        return ending.kinds
    return []
