"""What an operator can do to a running tree of interpreters."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any, Literal

import attrs
import trio

from ..exceptions import IllegalState, NullPointerException, SignalRefused, StreamStateError
from ..runtime.workflow import WorkflowInterpreter
from ._pasteable import Pasteable

# The order matters: ``operator_actions`` shrinks towards the first, and a seed picks by position.
ActionKind = Literal[
    "wait",
    "run",
    "fork",
    "terminate",
    "terminate_all",
    "interrupt",
    "cancel",
    "suspend",
    "resume",
    "call",
    "jump",
    "send",
    "answer",
]
_LARGEST_INDEX = 3


@attrs.frozen(repr=False)
class Action(Pasteable):
    """``member`` picks an interpreter of the tree. ``number`` is seconds or a top-level index."""

    kind: ActionKind
    member: int = 0
    number: float = inf


@attrs.define
class Operator:
    """Carries out actions on the tree under ``top``. Whatever could block goes into ``nursery``.

    An action that the tree rightly refuses does nothing. The errors of the runs and calls that the
    operator starts are gathered in ``errors``.
    """

    top: WorkflowInterpreter[Any]
    nursery: trio.Nursery
    errors: list[Exception] = attrs.Factory(list)
    # One scope for each of the operator's tasks that is still running, oldest first.
    _scopes: list[trio.CancelScope] = attrs.field(factory=list, init=False)
    # The signal's name for each wait id that an "answer" has come across, oldest first.
    _seen_waits: dict[str, str] = attrs.field(factory=dict, init=False)

    async def perform(self, action: Action) -> None:
        members = [self.top, *self.top.all_sub_interpreters.values()]
        pc = members[action.member % len(members)]
        with suppress(IllegalState, NullPointerException, SignalRefused):
            await self._perform_on(pc, action)
        await trio.lowlevel.checkpoint()

    async def _perform_on(self, pc: WorkflowInterpreter[Any], action: Action) -> None:
        grace = action.number
        index = int(min(action.number, _LARGEST_INDEX))
        match action.kind:
            case "wait":
                await trio.sleep(index / 2)
            case "run":
                self._start(_run_unless_running, pc)
            case "fork":
                pc.start_fork(pc.get_graph())
            case "terminate":
                self._start(pc.terminate, grace=grace)
            case "terminate_all":
                self._start(self.top.terminate_all, grace=grace)
            case "interrupt":
                pc.interrupt(grace=grace)
            case "cancel":
                if self._scopes:
                    self._scopes[action.member % len(self._scopes)].cancel()
            case "suspend":
                self._start(_ask_for_pause, pc, timeout=1 + index)
            case "resume":
                pc.object_io.resume()
            case "call":
                self._start(pc.call_sub, [index], interrupt=True)
            case "jump":
                pc.jump_to([index])
            case "send":
                # Generated programs wait for "a" and "b". One signal has a key, so that sending it
                # again tries the refusal of duplicates.
                key = "twice" if index == 2 else None
                pc.send("ab"[index % 2], [index], key=key)
            case "answer":
                self._answer(pc, index)

    def _answer(self, pc: WorkflowInterpreter[Any], index: int) -> None:
        """Answer a wait by its id: the newest that has been seen, or one up to ``index`` before it.

        The id may be stale, or another interpreter's, which is worth trying too.
        """
        for wait in pc.waits:
            if wait.name:
                self._seen_waits[wait.id] = wait.name
        recent = list(self._seen_waits.items())[-1 - index :]
        if recent:
            wait_id, name = recent[0]
            pc.send(name, [index], wait_id=wait_id)

    def _start(self, func: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        """Call ``func`` in a new task, which a later "cancel" action can cancel."""
        scope = trio.CancelScope()

        async def task() -> None:
            with scope:
                try:
                    await func(*args, **kwargs)
                except Exception as error:
                    self.errors.append(error)
            self._scopes.remove(scope)

        self._scopes.append(scope)
        self.nursery.start_soon(task)


async def _run_unless_running(pc: WorkflowInterpreter[Any]) -> None:
    if not pc.is_running:
        await pc.run()


async def _ask_for_pause(pc: WorkflowInterpreter[Any], timeout: float) -> None:
    with suppress(TimeoutError, StreamStateError):
        await pc.object_io.wait_to_suspend(timeout=timeout)
