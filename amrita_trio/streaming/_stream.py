"""The stream that joins a workflow to the world outside it.

The stream is the public front of three private parts: a ``Gate`` for pauses, a ``Pipe`` for each
direction, and a ``Callback`` wherever the user wants one in place of the output pipe.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine
from contextlib import aclosing
from math import inf
from typing import Any, Final, Generic, Literal, NoReturn, ParamSpec, TypeAlias, TypeVar

import trio

from .._threads import require_trio
from .._util import check_count, check_iterable, check_seconds, iterate, name_of
from ..exceptions import StreamStateError
from ._callback import Callback
from ._gate import Gate, current_host
from ._pipe import Pipe, Reader

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")

CALLBACK_TYPE: TypeAlias = Callable[[T], Awaitable[Any]]
SUSPEND_ON_YIELD: Final = "SuspendObjectStream::yield_response"
SUSPEND_ON_PUSH: Final = "SuspendObjectStream::push_response"

# The names of the two pipes, as error messages give them.
OUTPUT = "stream"
_REVERSE = "reverse channel"


def _refused(name: str, advice: str) -> property:
    """A private attribute of AmritaSense that nothing here reads. To write it is an error."""

    def refuse(*_: object) -> NoReturn:
        raise AttributeError(f"a stream has no {name}; {advice}")

    return property(refuse, refuse)


class SuspendObjectStream(Generic[T]):
    """Pause control, an output queue and a reverse channel, for any number of interpreters.

    Each queue holds ``queue_size`` items; a sender waits ``queue_timeout`` seconds for room and
    then raises ``TimeoutError``. With ``overflow="drop_oldest"``, a full output queue makes room
    instead. Every method may be used from any thread's ``trio.run``.
    """

    def __init__(
        self,
        /,
        queue_size: int = 45,
        queue_timeout: float | None = 10.0,
        callback: CALLBACK_TYPE[T] | None = None,
        receive_callback: CALLBACK_TYPE[T] | None = None,
        *,
        overflow: Literal["wait", "drop_oldest"] = "wait",
    ) -> None:
        if queue_size != inf:
            check_count("queue_size", queue_size, least=0)
        if queue_timeout is not None:
            check_seconds("queue_timeout", queue_timeout)
        if overflow not in ("wait", "drop_oldest"):
            raise ValueError(f"overflow must be 'wait' or 'drop_oldest', not {overflow!r}")
        if overflow == "drop_oldest" and not queue_size:
            raise ValueError("overflow='drop_oldest' would drop every item; raise queue_size")
        self._gate = Gate()
        self._queue_size = queue_size
        self._queue_timeout = queue_timeout
        self._pipes: dict[str, Pipe[T]] = {}
        if overflow == "drop_oldest":
            self._pipes[OUTPUT] = Pipe(OUTPUT, queue_size, queue_timeout, drop_oldest=True)
        self._on_yield = None if callback is None else Callback(callback)
        self._on_push = None if receive_callback is None else Callback(receive_callback)

    def _pipe(self, name: str = OUTPUT) -> Pipe[T]:
        """A pipe is made on first use, since many streams serve only for pauses."""
        pipe = self._pipes.get(name)
        if pipe is None:
            # If two threads get here at once, setdefault gives both the same pipe.
            pipe = self._pipes.setdefault(name, Pipe(name, self._queue_size, self._queue_timeout))
        return pipe

    # Pauses

    async def wait_to_suspend(self, *tags: str, timeout: float | None = None) -> None:
        """Ask for one pause at any of ``tags`` (at any tag, if none), and wait until it begins.

        The pause holds every task that gets there in the same tick of Trio's scheduler.
        """
        for tag in tags:
            if not isinstance(tag, str):
                raise TypeError(
                    f"a tag is a string, not {tag!r}; pass node.tag for a node, "
                    "and a time limit as timeout="
                )
        if timeout is not None:
            check_seconds("timeout", timeout)
        require_trio()
        await self._gate.wait_for_pause(tags, timeout)

    def resume(self) -> None:
        """Release whatever is paused. Does nothing if nothing is."""
        self._gate.resume()

    async def pause_point(self, tag: str | None = None) -> bool:
        """Pause here if an operator has asked for ``tag``, and say whether that happened."""
        await trio.lowlevel.checkpoint()
        return await self._pause_at(tag)

    async def _pause_at(self, *tags: str | None) -> bool:
        if self._gate.request is None:
            return False
        host = current_host.get()
        if host is not None:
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
        if self._on_yield is not None:
            await self._on_yield(response)
        else:
            await self._pipe().put(response)

    async def yield_response_iteration(self, iterator: AsyncIterable[T]) -> None:
        """Send each item. A generator is closed, however this ends."""
        sent = False
        async with aclosing(iterate(check_iterable("what is sent", iterator))) as items:
            async for item in items:
                await self.yield_response(item)
                sent = True
        if not sent:  # Like any async function under Trio, this is always a checkpoint.
            await trio.lowlevel.checkpoint()

    async def push_object(self, obj: T) -> None:
        """Send an item to the receive callback if there is one, else to the queue."""
        await self._pause_at(SUSPEND_ON_PUSH, SUSPEND_ON_YIELD)
        if self._on_push is not None:
            await self._on_push(obj)
        else:
            await self._pipe().put(obj)

    def get_response_generator(self) -> Reader[T]:
        """The one iterator over the queue. It ends after ``set_queue_done()``."""
        return Reader(output_of(self))

    async def set_queue_done(self) -> None:
        """End the output. Never blocks and is never cancelled, so it is safe in ``finally``."""
        self._pipe().close()
        await trio.lowlevel.cancel_shielded_checkpoint()

    def discard(self) -> int:
        """Drop the output that is unread or waits to be taken, and say how many items that was."""
        outlets = (self._pipe(), self._on_yield, self._on_push)
        return sum(outlet.discard() for outlet in outlets if outlet is not None)

    def queue_closed(self) -> bool:
        return self._pipe().closed

    def set_callback_func(self, func: CALLBACK_TYPE[T]) -> None:
        """Give what ``yield_response`` sends to ``func``, in place of the queue."""
        if self._on_yield is not None or self._pipe().reader is not None:
            raise StreamStateError("this stream's output already has a callback or a consumer")
        self._on_yield = Callback(func)

    def set_callback_fun_sending(self, func: CALLBACK_TYPE[T]) -> None:
        """Give what ``push_object`` sends to ``func``, in place of the queue."""
        if self._on_push is not None:
            raise StreamStateError("this stream already has a receive callback")
        self._on_push = Callback(func)

    # The reverse channel, from the consumer of the output to the workflow

    async def send_to_producer(self, obj: T) -> None:
        await self._pipe(_REVERSE).put(obj)

    async def send_done_to_producer(self) -> None:
        self._pipe(_REVERSE).close()
        await trio.lowlevel.cancel_shielded_checkpoint()

    def get_producer_input_generator(self) -> Reader[T]:
        """The one iterator over what ``send_to_producer`` sends."""
        return Reader(self._pipe(_REVERSE))

    def discard_producer_input(self) -> int:
        """Drop what is unread in the reverse channel, and say how many items that was."""
        return self._pipe(_REVERSE).discard()

    # The private names that ported programs use

    _callback_fun = _refused("_callback_fun", "use set_callback_func(), or a new stream")
    _callback_fun_sending = _refused(
        "_callback_fun_sending", "use set_callback_fun_sending(), or a new stream"
    )
    _q_tout = _refused("_q_tout", "give queue_timeout to the constructor")
    _suspend_tags = _refused("_suspend_tags", "give the tags to wait_to_suspend()")
    _peer_done = _refused("_peer_done", "use send_done_to_producer()")
    _has_producer_input_consumer = _refused(
        "_has_producer_input_consumer", "keep the iterator of get_producer_input_generator()"
    )

    async def _wait_for_continue(self, tag: str | None = None) -> bool:
        return await self.pause_point(tag)

    @property
    def _has_consumer(self) -> bool:
        return self._pipe().reader is not None

    @property
    def _queue_done(self) -> bool:
        return self.queue_closed()

    @_queue_done.setter
    def _queue_done(self, done: bool) -> None:
        if done:
            self._pipe().close()
        else:
            self._pipe().check_open()  # A closed stream cannot be opened again.

    # For sync code. In a worker thread, each method blocks on its async twin. On Trio's thread
    # nothing may block, so it does what can be done without waiting.

    def yield_response_sync(self, response: T) -> None:
        if trio.lowlevel.in_trio_run():
            self._require_no_wait("yield_response", self._on_yield, SUSPEND_ON_YIELD)
            self._pipe().put_now(response)
        else:
            _block_on(self.yield_response, response)

    def push_object_sync(self, obj: T) -> None:
        if trio.lowlevel.in_trio_run():
            self._require_no_wait("push_object", self._on_push, SUSPEND_ON_PUSH, SUSPEND_ON_YIELD)
            self._pipe().put_now(obj)
        else:
            _block_on(self.push_object, obj)

    def send_to_producer_sync(self, obj: T) -> None:
        if trio.lowlevel.in_trio_run():
            self._require_no_wait("send_to_producer", None)
            self._pipe(_REVERSE).put_now(obj)
        else:
            _block_on(self.send_to_producer, obj)

    def pause_point_sync(self, tag: str | None = None) -> bool:
        if trio.lowlevel.in_trio_run():
            self._require_no_wait("pause_point", None, tag)
            return False
        return _block_on(self.pause_point, tag)

    def set_queue_done_sync(self) -> None:
        self._pipe().close()

    def send_done_to_producer_sync(self) -> None:
        self._pipe(_REVERSE).close()

    def _require_no_wait(
        self, method: str, callback: Callback[T] | None, *tags: str | None
    ) -> None:
        """Raise if the async ``method`` has work that its sync twin would have to wait for.

        That is so for a callback, for a pause at one of ``tags``, and for a subclass's override.
        """
        if callback is not None:
            reason = "the stream's callback"
        elif self._gate.is_requested(tags):
            reason = "the pause that an operator has asked for"
        elif getattr(type(self), method) is not getattr(SuspendObjectStream, method):
            reason = f"{type(self).__name__}.{method}()"
        else:
            return
        raise StreamStateError(
            f"{method}_sync() cannot wait for {reason} on Trio's thread; "
            f"await {method}() in an async function, or drop wrap_to_async=False"
        )


def _block_on(method: Callable[[T], Awaitable[R]], argument: T) -> R:
    """Run an async method to its end, from a thread that is not running Trio.

    A worker thread has it run in the task that waits for the thread, so that the cancellation and
    the interpreter of that task apply. A stream serves any loop, so any other thread makes one.
    """
    if _is_worker_thread():
        return trio.from_thread.run(method, argument)
    return trio.run(method, argument)


def _is_worker_thread() -> bool:
    """Whether Trio has started this thread. Raises ``Cancelled`` if its task has been cancelled."""
    try:
        trio.from_thread.check_cancelled()
    except RuntimeError:
        return False
    return True


# For the runtime. These are functions, so that they are no part of the public class.


def gate_of(stream: SuspendObjectStream[Any]) -> Gate:
    return stream._gate


def stream_around(gate: Gate) -> SuspendObjectStream[Any]:
    """A new stream that pauses at an existing gate."""
    stream: SuspendObjectStream[Any] = SuspendObjectStream()
    stream._gate = gate
    return stream


def output_of(stream: SuspendObjectStream[T]) -> Pipe[T]:
    """The output pipe, for someone who wants to read it."""
    if stream._on_yield is not None:
        raise StreamStateError("this stream's output goes to its callback; use one or the other")
    return stream._pipe()
