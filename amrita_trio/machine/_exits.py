"""The ways in which control leaves a frame other than by reaching its end."""

from __future__ import annotations

import enum
from typing import TypeAlias

import attrs

from ..exceptions import BreakLoop, search_exceptions
from ..node._graph import Address, NodeComposeRendered, locate
from ._env import Timer


@attrs.frozen
class Jump:
    """Go to the item at ``address``, or to what follows it. Frames that hold it whole stay."""

    address: Address
    start: int
    end: int
    after: bool = False

    @classmethod
    def to(cls, graph: NodeComposeRendered, address: Address, after: bool = False) -> Jump:
        _, start, end = locate(graph, address)
        return cls(address, start, end, after)

    @classmethod
    def past(cls, graph: NodeComposeRendered, address: Address) -> Jump:
        """Where the usual advance leads from ``address``: behind a node, or into a container."""
        found, start, end = locate(graph, address)
        return cls(address, start, end, after=not isinstance(found, NodeComposeRendered))

    def within(self, start: int, end: int) -> bool:
        return start <= self.start and self.end <= end


@attrs.frozen
class Return:
    """Leave the innermost call."""


@attrs.frozen
class Resume:
    """Leave the innermost interrupt handler, and then jump."""

    jump: Jump


@attrs.frozen
class Raise:
    error: BaseException
    # Where it came from: the slot, then the slot of each CALL that led there.
    trail: tuple[int, ...] = ()
    attempt: int | None = None  # That of the innermost RETRY around it.

    @property
    def is_break(self) -> bool:
        if isinstance(self.error, BaseExceptionGroup):
            return all(isinstance(leaf, BreakLoop) for leaf in search_exceptions(self.error))
        return isinstance(self.error, BreakLoop)


class Why(enum.IntEnum):
    """When two aborts meet, the greater goes on."""

    EXPIRED = 1
    STOP = 2
    CANCEL = 3
    INTERRUPT = 4


@attrs.frozen
class Abort:
    """An exit that only FINALLY sees. Errors met on the way ride along, to be raised at the end."""

    why: Why
    errors: tuple[BaseException, ...] = ()
    timer: Timer | None = None  # The one that EXPIRED. Its frame ends the abort.
    cut_short: bool = False  # It began in the middle of a step.

    def carrying(self, *errors: BaseException) -> Abort:
        return Abort(self.why, (*self.errors, *errors), self.timer, self.cut_short)


@attrs.frozen
class Suspend:
    """Halt with every frame in place."""


@attrs.frozen
class Park:
    """The same, to go on when a signal or the time has come, or in another process."""


@attrs.frozen
class Finish:
    """The end of the graph, or of the callee."""


@attrs.frozen
class Verdict:
    """A node's value, for a snapshot. Its truth will do, unless a parent may get the value."""

    value: object


@attrs.frozen
class Operand:
    """A value of the user's that a snapshot has to hold whole."""

    value: object


FINISH = Finish()
Exit: TypeAlias = Jump | Return | Resume | Raise | Abort
Halt: TypeAlias = Exit | Suspend | Park | Finish
