"""``WorkflowInterpreter``, the public class of the runtime.

This module has its constructor, and the methods that start runs, children and helpers. The rest of
its methods come from the base classes in ``_api/``.
"""

from __future__ import annotations

import enum
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, Final, Generic, TypeAlias, TypeVar, TypeVarTuple, cast

import trio

from .._errors import ErrorTypes
from .._unsafe import __flags__
from .._util import check_error_types, check_seconds, name_of
from ..di._binding import Values
from ..di._injector import Injector
from ..di._signature import Scope, is_async
from ..exceptions import IllegalState
from ..machine._contexts import InterpreterContext, Registers
from ..machine._machine import Machine
from ..machine._on_error import OnError, check_on_error
from ..machine._snapshot import OnChange, check_on_change
from ..node.core import Composable, NodeComposeRendered, rendered
from ..observers import Ending, Observer
from ..streaming import SuspendObjectStream
from ..streaming._gate import Gate
from ..streaming._stream import gate_of, stream_around
from ..types import PointerVector, Stack, Wait
from ._api.base import core_of
from ._api.legacy import LegacyNames
from ._api.stepping import Steps, stepping
from ._api.streaming import streaming
from ._core import InterpreterCore
from ._driver import PC_CHECKPOINT, calling_driver
from ._engine import Engine
from ._signals import open_waits, send

__all__ = ["PC_CHECKPOINT", "UNSET", "Middleware", "WorkflowInterpreter"]

# For a type checker the variable has a default, so plain WorkflowInterpreter is a full annotation.
if TYPE_CHECKING:
    import typing_extensions

    io_T = typing_extensions.TypeVar(
        "io_T", bound=SuspendObjectStream[Any], default=SuspendObjectStream[Any], covariant=True
    )
else:
    io_T = TypeVar("io_T", bound=SuspendObjectStream, covariant=True)
Ts = TypeVarTuple("Ts")


class Unset(enum.Enum):
    """The type of ``UNSET``, which means "inherit the middleware" where None means "have none"."""

    UNSET = "UNSET"


_WORKFLOW = Scope.WORKFLOW  # Looking a member up in its enum would slow each constructor down.
UNSET: Final = Unset.UNSET
Middleware: TypeAlias = Callable[["WorkflowInterpreter[Any]"], Awaitable[Any]]
Graph: TypeAlias = NodeComposeRendered | Composable


def check_wiring(middleware: object, object_io: object) -> None:
    """Raise ``TypeError`` unless each is what an interpreter takes under that name, or None."""
    if not (middleware is None or middleware is UNSET or callable(middleware)):
        raise TypeError(f"middleware must be `async def middleware(pc)`, not {middleware!r}")
    if not (object_io is None or isinstance(object_io, SuspendObjectStream)):
        raise TypeError(f"object_io must be a SuspendObjectStream instance, not {object_io!r}")


def _check_extras(extra_args: object, extra_kwargs: object) -> None:
    if not isinstance(extra_args, (tuple, list)):
        raise TypeError(f"extra_args is a tuple of values: write ({extra_args!r},)")
    # Whatever ``**`` can unpack will do, and that asks only for this method.
    if extra_kwargs and not hasattr(extra_kwargs, "keys"):
        raise TypeError(f"extra_kwargs is a dict of values by name, not {extra_kwargs!r}")


def check_observers(observers: Iterable[Observer]) -> tuple[Observer, ...]:
    if not isinstance(observers, Iterable):
        raise TypeError(f"observers is a list of functions: write [{name_of(observers)}]")
    observers = tuple(observers)
    for observer in observers:
        if not callable(observer) or is_async(observer):
            raise TypeError(f"an observer must be a plain `def observer(fact)`, not {observer!r}")
    return observers


class WorkflowInterpreter(LegacyNames, Generic[io_T]):
    """Runs a graph, and holds the state of that run.

    ``exception_ignored`` lists errors that no CATCH sees. ``extra_args`` are injected by type and
    ``extra_kwargs`` by name. ``middleware`` is awaited in place of each node, and runs the node
    with ``call_node()``. ``cleanup_timeout`` bounds each FINALLY and provider under cancellation.
    Each of the ``observers`` is called with a record of everything that happens. With
    ``on_error="hold"``, an error that nothing takes runs no FINALLY, and the next run goes on with
    the step that failed.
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
        observers: Iterable[Observer] = (),
        context_stack: Stack[InterpreterContext] | None = None,
        on_error: OnError = "unwind",
    ) -> None:
        check_wiring(middleware, object_io)
        _check_extras(extra_args, extra_kwargs)
        if not (addr_stack is None or isinstance(addr_stack, Stack)):
            raise TypeError(f"addr_stack must be a Stack, not {addr_stack!r}")
        if not (context_stack is None or isinstance(context_stack, Stack)):
            raise TypeError(f"context_stack must be a Stack, not {context_stack!r}")
        if not (parent_interpreter is None or isinstance(parent_interpreter, WorkflowInterpreter)):
            raise TypeError(f"parent_interpreter must be an interpreter: {parent_interpreter!r}")
        graph = rendered("the workflow", node_compose)
        check_seconds("cleanup_timeout", cleanup_timeout)
        ignored: ErrorTypes = ()
        if exception_ignored:
            ignored = check_error_types("exception_ignored", exception_ignored)
        holds_at_errors = check_on_error(on_error) == "hold"
        checked_observers: tuple[Observer, ...] = ()
        if observers != ():
            checked_observers = check_observers(observers)

        # Most runs never stream, so the default stream is made on first use, around this gate.
        self._object_io = object_io
        gate = Gate() if object_io is None else gate_of(object_io)
        extras = Values((self, *extra_args), {**extra_kwargs} if extra_kwargs else {})
        injector = Injector(extras, _WORKFLOW, cleanup_timeout)
        if addr_stack is None:
            addr_stack = Stack()
        machine = Machine(graph, Registers(addr_stack, ignored, injector, context_stack))
        machine.holds = holds_at_errors
        engine = Engine(self, machine, injector, gate, middleware, checked_observers)
        parent = None if parent_interpreter is None else core_of(parent_interpreter)
        self._core = InterpreterCore(engine, parent)

    def __repr__(self) -> str:
        return f"<WorkflowInterpreter {self.id[:8]} {'running' if self.is_running else 'idle'}>"

    @property
    def object_io(self) -> io_T:
        """The stream that carries this interpreter's output and its pauses."""
        if self._object_io is None:
            engine = self._core.engine
            with engine.lock:  # Two threads must not each make one.
                if self._object_io is None:
                    self._object_io = cast("io_T", stream_around(engine.gate))
        return self._object_io

    @object_io.setter
    def object_io(self, stream: Any) -> None:
        # The constructor takes None for "a new stream", but here only a stream will do.
        check_wiring(None, UNSET if stream is None else stream)
        core = self._core
        self._object_io = stream
        core.engine.gate = gate_of(stream)
        core.drop_kept_children()
        core.engine.control.changed()  # An operator may be waiting at the new gate already.

    @property
    def middleware(self) -> Middleware | None:
        """The middleware can be replaced between runs. Later children inherit the new one."""
        return self._core.engine.middleware

    @middleware.setter
    def middleware(self, middleware: Middleware | None) -> None:
        check_wiring(middleware, None)
        core = self._core
        core.engine.state.require_idle("replace the middleware")
        core.engine.middleware = middleware
        core.drop_kept_children()

    _middleware = middleware  # This is the name that AmritaSense documents.

    # Running

    @trio.lowlevel.enable_ki_protection
    async def run(self, *, task_status: trio.TaskStatus[Any] = trio.TASK_STATUS_IGNORED) -> None:
        """Run to the end, or go on from where a panic, a stop or a SUSPEND left off."""
        run = self._core.begin()
        task_status.started(self)
        await run.execute(lets_others_start=True)

    def run_step_by(self) -> Steps:
        """Iterate over the value of each step. Nothing is held between steps."""
        return Steps(self._core)

    def stepping(self) -> AbstractAsyncContextManager[Steps]:
        """``run_step_by()`` inside one run, so that forks, helpers and providers span steps."""
        return stepping(self._core)

    def streaming(self) -> AbstractAsyncContextManager[AsyncIterator[Any]]:
        """Run in the background and iterate over the output. Leaving the block cancels the run."""
        return streaming(self._core, self.object_io)

    @property
    def ending(self) -> Ending | None:
        """How the last run ended. None during a run, and after ``reset()`` or ``restore()``."""
        return self._core.engine.state.ending

    def get_exception(self) -> Exception | None:
        """The error that the last run ended with, if any."""
        return self._panic_exc

    def reset(self) -> None:
        """Forget the position, the stack, the last error, any pending stop, and all signals."""
        self._core.reset()

    def snapshot(self) -> dict[str, Any]:
        """The position and all control state, as JSON-ready data. Between steps only."""
        return self._core.snapshot()

    def restore(self, snapshot: Mapping[str, Any], *, on_change: OnChange = "refuse") -> None:
        """Take up a snapshot, so that ``run()`` goes on from there.

        With ``on_change="follow"`` the graph may have another shape, if it still has that position.
        """
        self._core.restore(snapshot, check_on_change(on_change))

    # Signals

    def send(
        self, name: str, value: object = None, *, key: str | None = None, wait_id: str | None = None
    ) -> bool:
        """Give a signal to one WAIT of this interpreter or below it, now or later. Any thread may.

        Returns False, and drops the signal, if its ``key`` has been seen. With a ``wait_id`` the
        signal is for that wait alone, and ``SignalRefused`` is raised once that is over.
        """
        return send(self._core.tree.inbox, name, value, key, wait_id)

    @property
    def waits(self) -> list[Wait]:
        """The open waits of this interpreter and those below it, oldest first."""
        return open_waits(self._core.tree.inbox)

    # Children and helpers

    def fork_interpreter(
        self,
        compose: Graph | None = None,
        middleware: Middleware | Unset | None = UNSET,
        object_io: SuspendObjectStream[Any] | None = None,
        ava_args: Iterable[Any] | None = None,
        ava_kwargs: Mapping[str, Any] | None = None,
        *,
        extra_args: tuple[Any, ...] | list[Any] = (),
        extra_kwargs: Mapping[str, Any] | None = None,
    ) -> WorkflowInterpreter[Any]:
        """Make a child, for you to run. It inherits whatever is not given.

        ``extra_args`` and ``extra_kwargs`` are for the child and its descendants. They come before
        the parent's extras, which it has too. ``ava_args`` and ``ava_kwargs`` are AmritaSense's
        form of them, in which a ``Depends`` does not wait for those of the parent.
        """
        _check_extras(extra_args, extra_kwargs)
        engine = self._core.engine
        if middleware is UNSET:
            middleware = None if __flags__.NO_SHARED_MIDDLEWARE else engine.middleware
        # An injected call has an injector of its own, and a child that it makes inherits from that.
        driver = calling_driver(engine)
        injector = engine.injector if driver is None else driver.injector
        inherited = injector.extras
        own_kwargs = {**(extra_kwargs or {})}
        overrides = Values((*extra_args, *(ava_args or ())), {**(ava_kwargs or {}), **own_kwargs})
        child: WorkflowInterpreter[Any] = WorkflowInterpreter(
            self.get_graph() if compose is None else compose,
            self.object_io if object_io is None else object_io,
            exception_ignored=engine.machine.registers.ignored,
            extra_args=(*overrides.args, *inherited.args[1:]),  # The first is the parent itself.
            extra_kwargs={**inherited.kwargs, **overrides.kwargs},
            middleware=middleware,
            parent_interpreter=self,
            cleanup_timeout=engine.injector.cleanup_timeout,
            observers=engine.observers,
        )
        childs_injector = core_of(child).engine.injector
        childs_injector.inherit_from(injector, overrides)
        childs_injector.resolve_after_inherited([*extra_args, *own_kwargs.values()])
        return child

    @trio.lowlevel.enable_ki_protection
    def start_fork(
        self,
        fork: Graph | WorkflowInterpreter[Any],
        *,
        extra_args: tuple[Any, ...] | list[Any] = (),
        extra_kwargs: Mapping[str, Any] | None = None,
    ) -> WorkflowInterpreter[Any]:
        """Start a graph, or a child of this interpreter, in this run's nursery. Gives the child.

        ``run()`` waits for it, and its error cancels the rest of the run. A graph can be given
        extras of its own, as by ``fork_interpreter``.
        """
        _check_extras(extra_args, extra_kwargs)
        # A subclass may override fork_interpreter without these keywords, so it gets them only if
        # they are used.
        extras: dict[str, Any] = {}
        if extra_args or extra_kwargs:
            extras = {"extra_args": extra_args, "extra_kwargs": extra_kwargs}
        run = self._core.current_run("start_fork()")
        driver = calling_driver(run.engine)  # Only the caller's own thread can find this.

        def start() -> WorkflowInterpreter[Any]:
            tasks = run.tasks("start_fork()")
            child = self._child_to_fork(fork, extras)
            core = core_of(child)
            owned = core.begin(run.loop)
            core.tree.attach()  # An earlier terminate() may have taken the child out of the tree.
            if child is not fork:  # We have made the child, for this one run.
                owned.when_over(core.tree.detach)
            owned.when_over(run.engine.supervisor.stay_awake())
            run.adopt(owned, "fork", in_cleanup=driver is not None and driver.in_cleanup)
            tasks.start_fork(owned.execute, f"amrita_trio fork {child.id[:8]} of {self.id[:8]}")
            return child

        return run.loop.call(start)

    def _child_to_fork(
        self, fork: Graph | WorkflowInterpreter[Any], extras: Mapping[str, Any]
    ) -> WorkflowInterpreter[Any]:
        """Make a child for a graph, or check that an interpreter is a child already."""
        if not isinstance(fork, WorkflowInterpreter):
            return self.fork_interpreter(rendered("the fork", fork), **extras)
        if extras:
            raise TypeError(
                "a child gets its extras when it is made; pass them to fork_interpreter(), "
                "or give start_fork() a graph"
            )
        if fork.parent is not self:
            raise IllegalState("that is not a child of this interpreter; use fork_interpreter()")
        return fork

    @trio.lowlevel.enable_ki_protection
    def start_soon(
        self, async_fn: Callable[[*Ts], Awaitable[object]], *args: *Ts, name: str | None = None
    ) -> None:
        """Start a helper task in this run's nursery. It is cancelled when the workflow ends."""
        if not callable(async_fn):
            raise TypeError("start_soon takes a function: write start_soon(f, x), not f(x)")
        run = self._core.current_run("start_soon()")

        @trio.lowlevel.disable_ki_protection
        async def helper() -> None:
            await async_fn(*args)

        name = name or f"amrita_trio helper {name_of(async_fn)} of {self.id[:8]}"
        run.loop.call(lambda: run.start_helper(helper, name))
