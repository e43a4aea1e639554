"""The ways in which control leaves a frame other than by reaching its end, and a machine's halts.

An *exit* is unwound: the machine looks for a frame that takes it. A *halt* says why a machine has
stopped moving. It is an exit that no frame has taken, or one of the three that involve no frame.

``RecordCodec.save`` stores an exit under the name of its class, in lower case, and the cause of an
abort under its name in ``Why``. Those stored names must never change.
"""

from __future__ import annotations

import enum
from typing import TypeAlias

import attrs

from ..exceptions import BreakLoop, search_exceptions
from ..node._graph import Address, NodeComposeRendered, locate
from ._env import Timer


@attrs.frozen
class Jump:
    """Go to the item at ``address`` or, with ``after``, to what follows that item.

    ``start`` and ``end`` are the item's slots. A frame stays open if it holds all of them.
    """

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
        """Go where the usual advance leads from ``address``: past a node, but into a container."""
        item, start, end = locate(graph, address)
        return cls(address, start, end, after=not isinstance(item, NodeComposeRendered))

    def within(self, start: int, end: int) -> bool:
        """Whether the whole target lies in this range of slots."""
        return start <= self.start and self.end <= end


@attrs.frozen
class Return:
    """Leave the innermost call."""


@attrs.frozen
class Resume:
    """Leave the innermost interrupt handler, and then take ``jump``. An IRET gives this."""

    jump: Jump


@attrs.frozen
class Raise:
    """An error, on its way to a CATCH or a RETRY. A ``BreakLoop`` travels to its loop this way."""

    error: BaseException
    # The other two fields are for the error's note. The trail is the slot that raised the error,
    # and then the slot of each CALL that led there, innermost first.
    trail: tuple[int, ...] = ()
    # The attempt that the innermost RETRY around that slot had come to.
    attempt: int | None = None

    @property
    def is_break(self) -> bool:
        """Whether the error is a ``BreakLoop``, or a group that has nothing else."""
        if isinstance(self.error, BaseExceptionGroup):
            return all(isinstance(leaf, BreakLoop) for leaf in search_exceptions(self.error))
        return isinstance(self.error, BreakLoop)


class Why(enum.IntEnum):
    """The cause of an ``Abort``. When two aborts meet in a FINALLY, the greater one goes on."""

    EXPIRED = 1  # The time of a TIMEOUT, or of a cancelled FINALLY, is up.
    STOP = 2
    CANCEL = 3
    INTERRUPT = 4


@attrs.frozen
class Abort:
    """An exit that no CATCH can stop, and that runs each FINALLY on its way."""

    why: Why
    # The errors that were under way in the frames that it has left. They are raised at its end.
    errors: tuple[BaseException, ...] = ()
    # With EXPIRED, the timer that has run out. The abort ends at that timer's frame.
    timer: Timer | None = None
    # Whether the abort began in the middle of a step.
    cut_short: bool = False

    def carrying(self, *errors: BaseException) -> Abort:
        """A copy that has these errors too."""
        return Abort(self.why, (*self.errors, *errors), self.timer, self.cut_short)


@attrs.frozen
class Suspend:
    """Halt with every frame in place, until the user starts another run."""


@attrs.frozen
class Park:
    """Halt with every frame in place, to go on at a signal, at a time, or in another process."""


@attrs.frozen
class Finish:
    """The machine has reached the end of its graph or, in a ``call_sub``, of its callee."""


FINISH = Finish()
Exit: TypeAlias = Jump | Return | Resume | Raise | Abort
Halt: TypeAlias = Exit | Suspend | Park | Finish
