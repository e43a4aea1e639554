"""Runs what a flow machine says may fire, in one nursery.

There are two kinds of task. A *reader* feeds the machine one input of the run. A *worker* calls the
functions that are ready. Starting a task costs as much as several firings, so a worker keeps taking
ready functions, and there is only ever one spare worker on its way. Trio gives the spare its turn
exactly when the others really wait.

The run is stuck when every task has ended or is a producer that is held back. The last task to get
there calls ``_resolve_standstill``, which lets something go on or ends the run.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import aclosing, asynccontextmanager
from functools import partial
from time import perf_counter
from typing import Any

import trio

from .._errors import add_note, merged, reraise, split
from .._nursery import Background, FlatNursery
from .._threads import call_in_thread, call_inline, require_trio
from .._time_slice import TIME_SLICE, should_yield
from .._util import iterate
from ..exceptions import search_exceptions
from ._definition import NOTHING
from ._machine import FlowMachine
from ._network import Firing, FunctionInstance, Network
from ._unused import warn_of_unused

_OUTPUT_BUFFER = 32  # A streamed run waits while so many of its outputs are unread.
_END_OF_INPUT = object()

# For how many real seconds a flow may work without yielding to Trio. This is a variable so that
# ``explore`` can make the flows of its trials independent of real time.
time_slice = trio.lowlevel.RunVar("amrita_trio.flow.time_slice", default=TIME_SLICE)


class FlowRun:
    """One run of a flow and, when streamed, the iterator over its ``(output, value)`` pairs.

    It owns the machine and the tasks. Whoever has changed the machine calls ``_wake_tasks`` before
    waiting for anything.
    """

    def __init__(self, network: Network, queue_limit: int, inputs: Mapping[str, Any]) -> None:
        self.machine = FlowMachine(network, queue_limit)
        self._network = network
        self._inputs = inputs
        self._values_read = dict.fromkeys(inputs, 0)
        self._is_streamed = False
        self._background = Background()
        self._slice_end = 0.0

        self._active_tasks = 0  # Those that have neither ended nor are in ``_held_producers``.
        self._has_spare_worker = False  # One has been started, and has not had its first turn.
        self._is_over = False
        self._held_sources: set[FunctionInstance] = set()  # To remove one is to let it go on.
        self._held_producers = trio.lowlevel.ParkingLot()
        self._waiting_for_room = trio.lowlevel.ParkingLot()  # Tasks, while the outputs are full.
        self._waiting_for_output = trio.lowlevel.ParkingLot()  # The consumers of the stream.

    async def drive(self) -> None:
        """Run the flow to its end. A lone error is raised bare."""
        require_trio()
        await trio.lowlevel.checkpoint_if_cancelled()
        self._nursery = FlatNursery()
        try:
            async with self._nursery:
                self.machine.start()
                for name in self._inputs:
                    self._start_task(self._read_input, name, name=f"input {name!r}")
                self._wake_tasks()
                self._resolve_standstills()
        except BaseExceptionGroup as group:
            reraise(merged(self._nursery.errors or [group]))
        warn_of_unused(self._network, self._inputs, self._values_read)

    # Streaming

    @asynccontextmanager
    async def streaming(self) -> AsyncIterator[AsyncIterator[tuple[str, Any]]]:
        """Run the flow in the background, for no longer than the block."""
        self._is_streamed = True
        async with self._background.scope() as nursery:
            on_end = self._waiting_for_output.unpark_all
            nursery.start_soon(self._background.run, self.drive, on_end, name="amrita_trio flow")
            yield self

    def __aiter__(self) -> FlowRun:
        return self

    async def __anext__(self) -> tuple[str, Any]:
        await trio.lowlevel.checkpoint()
        outputs = self.machine.outputs
        while not (outputs or self._background.done):
            await self._waiting_for_output.park()
        # The outputs from before an error come first.
        if outputs:
            self._waiting_for_room.unpark_all()
            return outputs.popleft()
        self._background.raise_error()
        raise StopAsyncIteration

    # Starting, waking and holding tasks

    def _start_task(self, work: Callable[..., Awaitable[None]], *args: Any, name: str) -> None:
        async def task() -> None:
            # An error cancels the whole run, so the count need not be kept after one.
            await work(*args)
            self._active_tasks -= 1
            self._resolve_standstills()

        self._active_tasks += 1
        self._nursery.start_soon(task, name=f"amrita_trio flow {self._network.top.path!r}: {name}")

    def _wake_tasks(self) -> None:
        """Wake whoever the machine's last change concerns."""
        machine = self.machine
        if machine.ready and not self._has_spare_worker:
            self._has_spare_worker = True
            self._start_task(self._work, name="worker")
        if machine.should_wake_producers:
            machine.should_wake_producers = False
            self._wake_producers()
        if machine.outputs:
            self._waiting_for_output.unpark_all()

    def _wake_producers(self) -> None:
        # They count as active at once, or the run would look stuck until they have had their turn.
        self._active_tasks += len(self._held_producers)
        self._held_producers.unpark_all()

    def _resolve_standstills(self) -> None:
        while not (self._active_tasks or self._is_over):
            self._resolve_standstill()

    def _resolve_standstill(self) -> None:
        if self._held_sources:
            # To hold sources back helps no longer, because something needs more of their values.
            self._held_sources.clear()
        else:
            self._is_over = not self.machine.end_stuck_invocations()
        self._wake_producers()
        self._wake_tasks()

    async def _hold_while(self, condition: Callable[[], object]) -> None:
        """Hold the calling producer back while ``condition()`` is true and the run is not over."""
        while condition() and not self._is_over:
            if self._active_tasks == 1:  # No other task would be left to wake this one.
                self._resolve_standstill()
            else:
                self._active_tasks -= 1
                await self._held_producers.park()

    async def _pace(self) -> None:
        """Wait for the stream's consumer if that is behind, and yield to Trio now and then."""
        while self._is_streamed and len(self.machine.outputs) >= _OUTPUT_BUFFER:
            self._waiting_for_output.unpark_all()
            await self._waiting_for_room.park()
        if perf_counter() > self._slice_end and should_yield():
            await trio.lowlevel.checkpoint()
            self._slice_end = perf_counter() + time_slice.get()
        else:
            await trio.lowlevel.checkpoint_if_cancelled()

    # The tasks

    @trio.lowlevel.disable_ki_protection  # This runs the user's iterator, which Ctrl-C must reach.
    async def _read_input(self, name: str) -> None:
        port = self._network.top.ports[name]
        async with aclosing(iterate(self._inputs[name])) as values:
            while True:
                await self._hold_while(lambda: not self.machine.wants_input(port))
                await self._pace()
                if self._is_over:
                    return
                value = await anext(values, _END_OF_INPUT)
                if value is _END_OF_INPUT:
                    return
                self._values_read[name] += 1
                self.machine.feed(port, value)
                self._wake_tasks()

    async def _work(self) -> None:
        self._has_spare_worker = False
        machine = self.machine
        while machine.ready:
            firing = machine.ready.popleft()
            self._wake_tasks()  # This also starts a spare, in case the function below waits.
            await self._pace()
            instance = firing.instance
            function = instance.function
            try:
                if function.is_source:
                    await self._run_source(firing)
                    result: object = NOTHING
                elif function.threaded:
                    call = partial(function.func, **firing.arguments)
                    result = await call_in_thread(
                        call, instance.path, abandon=function.abandon_on_cancel
                    )
                else:
                    result = await call_inline(partial(function.func, **firing.arguments))
                machine.finish(firing, result)
            except BaseException as error:
                _add_note_about_process(error, instance.path)
                raise
        self._wake_tasks()

    @trio.lowlevel.disable_ki_protection  # This runs the user's generator.
    async def _run_source(self, firing: Firing) -> None:
        source = firing.instance
        async with aclosing(source.function.func(**firing.arguments)) as values:
            async for value in values:
                self.machine.emit(firing, value)
                self._wake_tasks()
                if source.congestion:
                    self._held_sources.add(source)
                    await self._hold_while(
                        lambda: source.congestion and source in self._held_sources
                    )
                    self._held_sources.discard(source)
                await self._pace()


def _add_note_about_process(error: BaseException, path: str) -> None:
    _, real_errors = split(error, (trio.Cancelled,))
    for leaf in search_exceptions(real_errors):
        add_note(leaf, f"in process {path!r}")
