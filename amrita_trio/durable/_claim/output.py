"""Collects what a claimed run yields, and decides the fate of each item.

Theory of operation
-------------------
An item belongs to the attempt at a step that has yielded it. That attempt is *open* until either a
save has its end, after which no crash can repeat it, or it is retracted.

Steps nest. A node may call others, and a plain FUN_BLOCK or MAP is one step whose children have
steps of their own. No position is saved in there, so if the outer step fails, the finished steps
inside it are repeated as well. Hence each step, and each run of an interpreter, is a *scope*:

- A scope that ends well hands its open attempts to the scope around it.
- A step that ends with an error retracts those that it has, its own among them.
- When a task asks for a save, its machine's position has been noted. The attempts that its scope
  has been handed are then *noted* too, and the next save closes them. A WAIT and a MAP are saved
  in the middle of their step, so that settles what the source of a MAP has yielded.

The innermost scope is in a context variable. So an item from a thread or a task that a node has
started finds that node's step, and steps that run at the same time do not get mixed up.

What outlives the step that has started it, as a fork does, has no position that could be saved.
Its attempts are closed as soon as they end well, and an item outside of any step is never open.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from functools import partial

import attrs

from ..._threads import LoopHandle
from ..._values import bounded_json, encode
from ...exceptions import BreakLoop, InterruptNotice, search_exceptions
from ...node.core import short_tag
from ...observers import Fact, RunEnded, RunStarted, StepEnded, StepStarted
from .._handle import NewEvent, OutputChange
from .._output import LARGEST_ITEM_MEGABYTES

# With so much waiting to be stored, a sender has to wait for the store.
_BUFFERED_EVENTS = 2000
_BUFFERED_BYTES = 2**20


@attrs.define(eq=False)
class _OutputScope:
    """One attempt at a step, or one run of an interpreter."""

    recorder: OutputRecorder
    start: StepStarted | RunStarted
    outer: _OutputScope | None
    name: str | None = None  # A step is given its name by its first item.
    open_attempts: list[str] = attrs.Factory(list)
    runs: dict[_OutputScope, None] = attrs.Factory(dict)  # Those that it has begun, until they end.
    has_ended: bool = False

    def take_attempts(self) -> list[str]:
        attempts = self.open_attempts
        self.open_attempts = []
        self.name = None
        return attempts

    def can_decide(self) -> bool:
        """Whether a save or an error is still to come. Neither is, for the run of a fork."""
        if type(self.start) is RunStarted and self.outer is not None and self.outer.has_ended:
            return False
        return not self.has_ended


_innermost: ContextVar[_OutputScope | None] = ContextVar("amrita_trio.output_scope", default=None)


class OutputRecorder:
    """Owns the events that are not stored yet, and the list of the open attempts.

    It is an observer of the run, and the tap of the run's stream. ``last_offset`` is that of the
    run's last stored event. Nobody else appends while this owner has its lease, so the recorder
    knows the offset of each event.
    """

    def __init__(self, last_offset: int, kept: int) -> None:
        # Whoever stores the events sets these two. One says that there is something to store, and
        # the other stores it before it returns.
        self.on_change: Callable[[], None] = lambda: None
        self.flush: Callable[[], Awaitable[None]] | None = None
        self.has_changed = False
        self._last_offset = last_offset
        self._kept = kept
        self._loop = LoopHandle()
        self._events: list[NewEvent] = []
        self._buffered_bytes = 0
        self._first_offset_of_open: dict[str, int] = {}
        self._noted: list[str] = []

    # The tap

    async def wait_for_room(self) -> None:
        is_full = len(self._events) >= _BUFFERED_EVENTS or self._buffered_bytes >= _BUFFERED_BYTES
        if is_full and self.flush is not None and self._loop.is_current:
            await self.flush()

    def take(self, item: object) -> None:
        # The item is encoded at once, since the sender may go on to change it.
        self._loop.post(partial(self._add_item, _as_json(item), self._scope_here()))

    def _add_item(self, payload: str, scope: _OutputScope | None) -> None:
        offset = self._last_offset + 1
        while scope is not None and type(scope.start) is RunStarted:
            scope = scope.outer
        if scope is None or scope.has_ended:
            self._append(NewEvent("item", f"#{offset}", payload))
            return
        if scope.name is None:
            assert type(scope.start) is StepStarted
            scope.name = f"{short_tag(scope.start.node.tag)}#{offset}"
            scope.open_attempts.append(scope.name)
            self._first_offset_of_open[scope.name] = offset
        self._append(NewEvent("item", scope.name, payload))

    def _append(self, event: NewEvent) -> None:
        self._events.append(event)
        self._last_offset += 1
        self._buffered_bytes += len(event.payload)
        self._note_change()

    def _note_change(self) -> None:
        if not self.has_changed:
            self.has_changed = True
            self.on_change()

    # Observing

    def observe(self, fact: Fact) -> None:
        if type(fact) is StepStarted or type(fact) is RunStarted:
            self._begin_scope(fact)
        elif type(fact) is StepEnded:
            self._end_scope(StepStarted, fact.interpreter, _has_finished(fact))
        elif type(fact) is RunEnded:
            self._end_scope(RunStarted, fact.interpreter, has_finished=True)

    def _scope_here(self) -> _OutputScope | None:
        scope = _innermost.get()
        return scope if scope is not None and scope.recorder is self else None

    def _begin_scope(self, fact: StepStarted | RunStarted) -> None:
        scope = _OutputScope(self, fact, self._scope_here())
        if scope.outer is not None and type(fact) is RunStarted:
            scope.outer.runs[scope] = None
        _innermost.set(scope)

    def _end_scope(self, kind: type[Fact], interpreter: str, has_finished: bool) -> None:
        scope = self._scope_here()
        # A node may have begun to step through a child, and left it at that.
        while scope is not None and not _began_with(scope, kind, interpreter):
            scope = scope.outer
        if scope is None:
            return
        scope.has_ended = True
        _innermost.set(scope.outer)
        attempts = scope.take_attempts()
        for fork in scope.runs:  # What it has finished so far shares the fate of this step.
            attempts += fork.take_attempts()
        if scope.outer is None:
            return  # The run is over without having noted them. Its last save decides.
        scope.outer.runs.pop(scope, None)
        if not has_finished:
            self._retract(attempts)
        elif scope.outer.can_decide():
            scope.outer.open_attempts += attempts
        else:
            self._close(attempts)

    def _retract(self, attempts: list[str]) -> None:
        self._close(attempts)
        for name in attempts:
            self._append(NewEvent("retracted", name))

    def _close(self, attempts: list[str]) -> None:
        for name in attempts:
            del self._first_offset_of_open[name]
            self._note_change()

    # Saving

    def note_position(self) -> None:
        """Call this in the task whose machine has just had its position noted."""
        scope = self._scope_here()
        if scope is not None:
            self._noted += scope.take_attempts()

    def close_noted(self) -> None:
        """Call this for a save, which has every position that has been noted."""
        self._close(self._noted)
        self._noted = []

    def close_all(self) -> None:
        """Call this if the run has finished. After any other end the store retracts the rest."""
        self._close(list(self._first_offset_of_open))

    def drain(self) -> OutputChange | None:
        """Take what has changed since the last call. Returns None if nothing has."""
        if not self.has_changed:
            return None
        change = OutputChange(self._events, dict(self._first_offset_of_open), self._kept)
        self.has_changed = False
        self._events = []
        self._buffered_bytes = 0
        return change


def _began_with(scope: _OutputScope, kind: type[Fact], interpreter: str) -> bool:
    return type(scope.start) is kind and scope.start.interpreter == interpreter


def _has_finished(step: StepEnded) -> bool:
    """A node that raises in order to leave a loop or the run has done what it meant to do."""
    if step.error is None:
        return True
    leaves = search_exceptions(step.error)
    return all(isinstance(leaf, BreakLoop | InterruptNotice) for leaf in leaves)


def _as_json(item: object) -> str:
    what = "an item of stored output"
    advice = "yield it in pieces, or keep it elsewhere and yield where it is"
    return bounded_json(encode(item, what), what, LARGEST_ITEM_MEGABYTES, advice)
