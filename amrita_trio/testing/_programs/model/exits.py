"""The ways in which the model leaves an item early. Each is an exception."""

from __future__ import annotations

from typing import Any

import attrs

from ..syntax import Address


class ModelExit(Exception):
    pass


@attrs.define(eq=False)
class JumpExit(ModelExit):
    address: Address
    after: bool = False

    def inside(self, at: Address) -> bool:
        return self.address[: len(at)] == at


@attrs.define(eq=False)
class ErrorExit(ModelExit):
    kinds: list[str]
    stack: list[Any]  # As it would be left for a later run to go on with.

    @property
    def is_break(self) -> bool:
        return self.kinds == ["BreakLoop"]


@attrs.define(eq=False)
class InterruptExit(ModelExit):
    kinds: list[str] = attrs.Factory(list)  # Errors that were on their way out too.


@attrs.define(eq=False)
class TimeLimit:
    """One entry into a TIMEOUT, or the cancellation of a child."""

    deadline: float
    held: list[str] = attrs.Factory(list)  # The errors that children were holding when it expired.


@attrs.define(eq=False)
class ExpiryExit(ModelExit):
    """No step may start, and nothing but FINALLYs runs on the way out to that TIMEOUT."""

    limit: TimeLimit
    kinds: list[str] = attrs.Factory(list)
    # Errors that the abandoned items held. Unless a FINALLY or that TIMEOUT is reached, which a
    # cancellation need not do, the position is kept and they stay there.
    loose: list[str] = attrs.Factory(list)


class ReturnExit(ModelExit):
    pass


@attrs.define(eq=False)
class HandlerExit(ModelExit):
    """Leaves the innermost handler, and then jumps."""

    jump: JumpExit


class ChildDiscarded(BaseException):
    """Ends a halted child that owes nothing. No clause of its program sees this."""


def errors_in(exit: ModelExit | None) -> list[str]:
    if isinstance(exit, ExpiryExit):
        return exit.kinds + exit.loose
    if isinstance(exit, InterruptExit) or (isinstance(exit, ErrorExit) and not exit.is_break):
        return exit.kinds
    return []


def errors_of_a_run(end: ModelExit | None) -> list[str]:
    return end.kinds if isinstance(end, ErrorExit | InterruptExit | ExpiryExit) else []
