"""``WorkflowInterpreter``, the face of the runtime."""

from __future__ import annotations

import enum
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import TYPE_CHECKING, Any, Final, Generic, TypeAlias, TypeVar, TypeVarTuple, cast

import trio

from .._unsafe import __flags__
from .._util import check_error_types, check_seconds, name_of
from ..di._binding import Values
from ..di._injector import Injector
from ..di._signature import DependsFactory, Scope
from ..exceptions import IllegalState
from ..node.core import Composable, NodeComposeRendered, rendered
from ..streaming import SuspendObjectStream
from ..types import PointerVector, Stack
from . import _snapshot
from ._driver import PC_CHECKPOINT, Engine
from ._lifecycle import Lifecycle
from ._machine import Machine
from ._navigation import Navigation
from ._run import Run
from ._stepping import Steps, stepping
from ._streaming import streaming
from ._tree import TreeMember

__all__ = ["PC_CHECKPOINT", "UNSET", "Middleware", "WorkflowInterpreter"]

if TYPE_CHECKING:  # So that plain WorkflowInterpreter is a complete annotation.
    import typing_extensions

    io_T = typing_extensions.TypeVar(
        "io_T", bound=SuspendObjectStream[Any], default=SuspendObjectStream[Any], covariant=True
    )
else:
    io_T = TypeVar("io_T", bound=SuspendObjectStream, covariant=True)
Ts = TypeVarTuple("Ts")


class Unset(enum.Enum):
    UNSET = "UNSET"


_SEQUENCES = (tuple, list)
UNSET: Final = Unset.UNSET
Middleware: TypeAlias = Callable[["WorkflowInterpreter[Any]"], Awaitable[Any]]
Graph: TypeAlias = NodeComposeRendered | Composable


def check_wiring(middleware: object, object_io: object) -> None:
    if not (middleware is None or middleware is UNSET or callable(middleware)):
        raise TypeError(f"middleware must be `async def middleware(pc)`, not {middleware!r}")
    if not (object_io is None or isinstance(object_io, SuspendObjectStream)):
        raise TypeError(f"object_io must be a SuspendObjectStream instance, not {object_io!r}")


class WorkflowInterpreter(Navigation, TreeMember, Generic[io_T]):
    """Runs a graph, and holds the state of that run.

    ``exception_ignored`` lists errors that no CATCH sees. ``extra_args`` are injected by type and
    ``extra_kwargs`` by name. ``middleware`` is awaited in place of each node, and runs the node
    with ``call_node()``. ``cleanup_timeout`` bounds each FINALLY and provider under cancellation.
    """

    def __init__(
        self,
        node_compose: Graph,
        object_io: io_T | None = None,
        *,
        exception_ignored: tuple[type[BaseException], ...] = (),
        extra_args: tuple[Any, ...] | list[Any] = (),
        extra_kwargs: Mapping[str, Any] | None = None,
        addr_stack: Stack[PointerVector] | None = None,
        middleware: Middleware | None = None,
        parent_interpreter: WorkflowInterpreter[Any] | None = None,
        cleanup_timeout: float = 10.0,
    ) -> None:
        check_wiring(middleware, object_io)
        if not isinstance(extra_args, _SEQUENCES):
            raise TypeError(f"extra_args is a tuple of values: write ({extra_args!r},)")
        if not (addr_stack is None or isinstance(addr_stack, Stack)):
            raise TypeError(f"addr_stack must be a Stack, not {addr_stack!r}")
        if not (parent_interpreter is None or isinstance(parent_interpreter, WorkflowInterpreter)):
            raise TypeError(f"parent_interpreter must be an interpreter: {parent_interpreter!r}")
        machine = Machine(
            rendered("the workflow", node_compose),
            Stack() if addr_stack is None else addr_stack,
            check_error_types("exception_ignored", exception_ignored) if exception_ignored else (),
        )
        extras = Values((self, *extra_args), {**extra_kwargs} if extra_kwargs else {})
        self._object_io = cast("io_T", SuspendObjectStream()) if object_io is None else object_io
        self._middleware = middleware
        self._engine = Engine(
            self,
            machine,
            self._object_io._gate,
            Injector(extras, Scope.WORKFLOW, check_seconds("cleanup_timeout", cleanup_timeout)),
            None if middleware is None else partial(middleware, self),
            cleanup_timeout,
        )
        offered = (*extra_args, *extra_kwargs.values()) if extra_kwargs else extra_args
        self._life = Lifecycle(self._engine, bool(offered) and DependsFactory in map(type, offered))
        self._parent = parent_interpreter
        self._children = {}
        self._reusable: dict[object, WorkflowInterpreter[Any]] = {}  # FUN_BLOCK's children.
        if parent_interpreter is not None:
            parent_interpreter._children[self] = None

    def __repr__(self) -> str:
        return f"<WorkflowInterpreter {self.id[:8]} {'running' if self.is_running else 'idle'}>"

    @property
    def object_io(self) -> io_T:
        return self._object_io

    @property
    def middleware(self) -> Middleware | None:
        """Can be replaced between runs. Children made from then on inherit the new one."""
        return self._middleware

    @middleware.setter
    def middleware(self, middleware: Middleware | None) -> None:
        check_wiring(middleware, None)
        self._life.require_idle("replace the middleware")
        self._middleware = middleware
        self._engine.middleware = None if middleware is None else partial(middleware, self)
        while self._reusable:
            self._reusable.popitem()[1]._detach()

    # Running

    @trio.lowlevel.enable_ki_protection
    async def run(self, *, task_status: trio.TaskStatus[Any] = trio.TASK_STATUS_IGNORED) -> None:
        """Run to the end, or go on from where a panic, a stop or a SUSPEND left off."""
        run = self._life.begin()
        task_status.started(self)
        await self._life.execute(run, courteous=True)

    def run_step_by(self) -> Steps:
        """Iterate over the value of each step. Nothing is held between steps."""
        return Steps(self._life)

    def stepping(self) -> AbstractAsyncContextManager[Steps]:
        """``run_step_by()`` inside one run, so that forks, helpers and providers span steps."""
        return stepping(self._life)

    def streaming(self) -> AbstractAsyncContextManager[AsyncIterator[Any]]:
        """Run in the background and iterate over the output. Leaving the block cancels the run."""
        return streaming(self._life, self._object_io)

    @property
    def is_suspended(self) -> bool:
        """Whether the last run ended at a SUSPEND."""
        return self._life.suspended

    def get_exception(self) -> Exception | None:
        """The error that the last run ended with, if any."""
        error = self._life.error
        return error if isinstance(error, Exception) else None

    _panic_exc = property(get_exception)

    def reset(self) -> None:
        """Forget the position, the stack, the last error and any pending stop."""
        self._life.reset()

    def snapshot(self) -> dict[str, Any]:
        """The position and all control state, as JSON-ready data. Between steps only."""
        return _snapshot.take(self._life)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot of the same graph, so that ``run()`` goes on from there."""
        _snapshot.restore(self._life, snapshot)

    # Children and helpers

    def fork_interpreter(
        self,
        compose: Graph | None = None,
        middleware: Middleware | Unset | None = UNSET,
        object_io: SuspendObjectStream[Any] | None = None,
    ) -> WorkflowInterpreter[Any]:
        """Make a child, for you to run. It inherits whatever is not given, and the extras."""
        if middleware is UNSET:
            middleware = None if __flags__.NO_SHARED_MIDDLEWARE else self._middleware
        extras = self._engine.injector.extras
        return WorkflowInterpreter(
            self.get_graph() if compose is None else compose,
            self._object_io if object_io is None else object_io,
            exception_ignored=self._engine.machine.ignored,
            extra_args=extras.args[1:],
            extra_kwargs=extras.kwargs,
            middleware=middleware,
            parent_interpreter=self,
            cleanup_timeout=self._engine.cleanup_timeout,
        )

    @trio.lowlevel.enable_ki_protection
    def start_fork(self, fork: Graph | WorkflowInterpreter[Any]) -> WorkflowInterpreter[Any]:
        """Start a graph, or a child of this interpreter, in this run's nursery. Gives the child.

        ``run()`` waits for it, and its error cancels the rest of the run.
        """
        run = self._current_run("start_fork()")
        driver = self._engine.calling_driver()

        def start() -> WorkflowInterpreter[Any]:
            run.open_nursery("start_fork()")
            if not isinstance(fork, WorkflowInterpreter):
                child = self.fork_interpreter(rendered("the fork", fork))
                child._life.on_idle = child._detach
            elif fork._parent is self:
                child = fork
                self._children[child] = None
            else:
                raise IllegalState(
                    "that is not a child of this interpreter; use fork_interpreter()"
                )
            owned = child._life.begin()
            run.adopt(owned, in_cleanup=driver is not None and driver.in_cleanup)
            name = f"amrita_trio fork {child.id[:8]} of {self.id[:8]}"
            run.start_fork(owned, partial(child._life.execute, owned), name)
            return child

        return run.loop.call(start)

    @trio.lowlevel.enable_ki_protection
    def start_soon(
        self, async_fn: Callable[[*Ts], Awaitable[object]], *args: *Ts, name: str | None = None
    ) -> None:
        """Start a helper task in this run's nursery. It is cancelled when the workflow ends."""
        if not callable(async_fn):
            raise TypeError("start_soon takes a function: write start_soon(f, x), not f(x)")
        run = self._current_run("start_soon()")

        @trio.lowlevel.disable_ki_protection
        async def helper() -> None:
            await async_fn(*args)

        name = name or f"amrita_trio helper {name_of(async_fn)} of {self.id[:8]}"
        run.loop.call(lambda: run.start_helper(helper, name))

    def _current_run(self, what: str) -> Run:
        if self._life.run is None:
            raise IllegalState(
                f"{what} needs a run in progress; call it from a node, or inside "
                "`async with pc.stepping()`"
            )
        return self._life.run
