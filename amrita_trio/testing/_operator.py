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
    _scopes: list[trio.CancelScope] = attrs.field(factory=list, init=False)
    _seen: dict[str, str] = attrs.field(factory=dict, init=False)

    async def perform(self, action: Action) -> None:
        members = [self.top, *self.top.all_sub_interpreters.values()]
        pc = members[action.member % len(members)]
        grace, index = action.number, int(min(action.number, 3))
        with suppress(IllegalState, NullPointerException, SignalRefused):
            match action.kind:
                case "wait":
                    await trio.sleep(index / 2)
                case "run":
                    self._start(self._run, pc)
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
                    self._start(self._suspend, pc, 1 + index)
                case "resume":
                    pc.object_io.resume()
                case "call":
                    self._start(pc.call_sub, [index], interrupt=True)
                case "jump":
                    pc.jump_to([index])
                case "send":
                    pc.send("ab"[index % 2], [index], key="twice" if index == 2 else None)
                case "answer":  # By an id that it has seen at some time, so perhaps a stale one.
                    self._seen |= {wait.id: wait.name for wait in pc.waits if wait.name}
                    for wait_id, name in [*self._seen.items()][-1 - index :][:1]:
                        pc.send(name, [index], wait_id=wait_id)
        await trio.lowlevel.checkpoint()

    def _start(self, func: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        async def task() -> None:
            with scope:
                try:
                    await func(*args, **kwargs)
                except Exception as error:
                    self.errors.append(error)
            self._scopes.remove(scope)

        scope = trio.CancelScope()
        self._scopes.append(scope)
        self.nursery.start_soon(task)

    async def _run(self, pc: WorkflowInterpreter[Any]) -> None:
        if not pc.is_running:
            await pc.run()

    async def _suspend(self, pc: WorkflowInterpreter[Any], patience: float) -> None:
        with suppress(TimeoutError, StreamStateError):
            await pc.object_io.wait_to_suspend(timeout=patience)
