"""The stream that joins a workflow to the world outside it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine
from math import inf
from typing import Any, Final, Generic, ParamSpec, TypeAlias, TypeVar

import trio

from .._nursery import encloses
from .._util import check_count, check_seconds, name_of
from ..exceptions import StreamStateError
from ._gate import Gate, current_host
from ._pipe import Pipe, Reader

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")

CALLBACK_TYPE: TypeAlias = Callable[[T], Awaitable[Any]]
SUSPEND_ON_YIELD: Final = "SuspendObjectStream::yield_response"
SUSPEND_ON_PUSH: Final = "SuspendObjectStream::push_response"


class _Callback(Generic[T]):
    """Calls a function with one item at a time, whichever threads the items come from."""

    def __init__(self, func: CALLBACK_TYPE[T]) -> None:
        if not callable(func):
            raise TypeError(f"a stream's callback must be an async function, not {func!r}")
        self._func = func
        self._turn: Pipe[None] = Pipe("callback", size=1, timeout=None)
        self._caller: tuple[trio.lowlevel.Task, int] | None = None

    async def __call__(self, item: T) -> None:
        caller, task = self._caller, trio.lowlevel.current_task()
        if caller is not None and encloses(*caller, task):
            raise StreamStateError("a callback cannot send to itself; use a second stream")
        await self._turn.put(None)
        try:
            self._caller = (task, len(task.child_nurseries))
            await self._func(item)
        finally:
            self._caller = None
            self._turn.pop()


class SuspendObjectStream(Generic[T]):
    """Pause control, an output queue and a reverse channel, for any number of interpreters.

    Each queue holds ``queue_size`` items; a sender waits ``queue_timeout`` seconds for room and
    then raises ``TimeoutError``. Every method may be used from any thread's ``trio.run``.
    """

    def __init__(
        self,
        /,
        queue_size: int = 45,
        queue_timeout: float | None = 10.0,
        callback: CALLBACK_TYPE[T] | None = None,
        receive_callback: CALLBACK_TYPE[T] | None = None,
    ) -> None:
        if queue_size != inf:
            check_count("queue_size", queue_size, least=0)
        if queue_timeout is not None:
            check_seconds("queue_timeout", queue_timeout)
        self._gate = Gate()
        self._limits = (queue_size, queue_timeout)
        self._pipes: dict[str, Pipe[T]] = {}
        self._on_yield = None if callback is None else _Callback(callback)
        self._on_push = None if receive_callback is None else _Callback(receive_callback)

    def _pipe(self, name: str = "stream") -> Pipe[T]:
        return self._pipes.get(name) or self._pipes.setdefault(name, Pipe(name, *self._limits))

    # Suspension

    async def wait_to_suspend(self, *tags: str, timeout: float | None = None) -> None:
        """Ask for one pause at any of ``tags`` (at any tag, if none), and wait until it begins."""
        for tag in tags:
            if not isinstance(tag, str):
                raise TypeError(
                    f"a tag is a string, not {tag!r}; pass node.tag for a node, "
                    "and a time limit as timeout="
                )
        if timeout is not None:
            check_seconds("timeout", timeout)
        await self._gate.wait_for_pause(tags, timeout)

    def resume(self) -> None:
        """Release whatever is paused. Does nothing if nothing is."""
        self._gate.resume()

    async def pause_point(self, tag: str | None = None) -> bool:
        """Pause here if an operator has asked for ``tag``, and say whether that happened."""
        await trio.lowlevel.checkpoint()
        return await self._pause_at(tag)

    async def _wait_for_continue(self, tag: str | None = None) -> bool:
        return await self.pause_point(tag)  # AmritaSense's name for it.

    async def _pause_at(self, *tags: str | None) -> bool:
        if self._gate.request is None:
            return False
        if (host := current_host.get()) is not None:
            return await host.pause_at(self._gate, tags)
        return await self._gate.pause_at(tags)

    @staticmethod
    def suspend(
        func: Callable[P, Awaitable[R]], tag: str | None = None
    ) -> Callable[P, Coroutine[Any, Any, R]]:
        """Decorator: pass a pause point of the stream among the arguments, then call ``func``."""
        if not inspect.iscoroutinefunction(func):
            raise TypeError(f"{name_of(func)!r} cannot pause; define it with async def")

        @functools.wraps(func)
        async def pausing(*args: P.args, **kwargs: P.kwargs) -> R:
            for value in (*args, *kwargs.values()):
                if isinstance(value, SuspendObjectStream):
                    await value.pause_point(tag)
                    result: R = await func(*args, **kwargs)
                    return result
            raise TypeError(f"{name_of(func)!r} needs a SuspendObjectStream among its arguments")

        return pausing

    @staticmethod
    def suspend_with_tag(
        tag: str,
    ) -> Callable[[Callable[P, Awaitable[R]]], Callable[P, Coroutine[Any, Any, R]]]:
        """``suspend``, at a tag of your choice."""
        return lambda func: SuspendObjectStream.suspend(func, tag)

    # Output

    async def yield_response(self, response: T) -> None:
        """Send an item to the callback if there is one, else to the queue."""
        await self._pause_at(SUSPEND_ON_YIELD)
        await (self._on_yield or self._pipe().put)(response)

    async def yield_response_iteration(self, iterator: AsyncIterable[T]) -> None:
        async for item in iterator:
            await self.yield_response(item)

    async def push_object(self, obj: T) -> None:
        """Send an item to the receive callback if there is one, else to the queue."""
        await self._pause_at(SUSPEND_ON_PUSH, SUSPEND_ON_YIELD)
        await (self._on_push or self._pipe().put)(obj)

    def get_response_generator(self) -> Reader[T]:
        """The one iterator over the queue. It ends after ``set_queue_done()``."""
        return Reader(output_of(self))

    async def set_queue_done(self) -> None:
        """End the output. Never blocks and is never cancelled, so it is safe in ``finally``."""
        self._pipe().close()
        await trio.lowlevel.cancel_shielded_checkpoint()

    def queue_closed(self) -> bool:
        return self._pipe().closed

    def set_callback_func(self, func: CALLBACK_TYPE[T]) -> None:
        if self._on_yield is not None or self._pipe().reader is not None:
            raise StreamStateError("this stream's output already has a callback or a consumer")
        self._on_yield = _Callback(func)

    def set_callback_fun_sending(self, func: CALLBACK_TYPE[T]) -> None:
        if self._on_push is not None:
            raise StreamStateError("this stream already has a receive callback")
        self._on_push = _Callback(func)

    # The reverse channel

    async def send_to_producer(self, obj: T) -> None:
        await self._pipe("reverse channel").put(obj)

    async def send_done_to_producer(self) -> None:
        self._pipe("reverse channel").close()
        await trio.lowlevel.cancel_shielded_checkpoint()

    def get_producer_input_generator(self) -> Reader[T]:
        """The one iterator over what ``send_to_producer`` sends."""
        return Reader(self._pipe("reverse channel"))


def gate_of(stream: SuspendObjectStream[Any]) -> Gate:
    return stream._gate


def stream_around(gate: Gate) -> SuspendObjectStream[Any]:
    stream: SuspendObjectStream[Any] = SuspendObjectStream()
    stream._gate = gate
    return stream


def output_of(stream: SuspendObjectStream[T]) -> Pipe[T]:
    if stream._on_yield is not None:
        raise StreamStateError("this stream's output goes to its callback; use one or the other")
    return stream._pipe()
