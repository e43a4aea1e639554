"""Runs what a flow machine says may fire, in one nursery.

Starting a task costs several firings, so a worker keeps taking ready functions, and there is only
ever one spare worker on its way. The spare gets its turn exactly when the others really wait.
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
from .._util import TIME_SLICE, iterate
from ..exceptions import search_exceptions
from ._definition import NOTHING
from ._machine import FlowMachine
from ._network import Cell, Firing, Network
from ._unused import warn_of_unused

_OUTPUT_BUFFER = 32

# For how many real seconds a flow may work without yielding to Trio. This is a variable so that
# ``explore`` can make the flows of its trials independent of real time.
time_slice = trio.lowlevel.RunVar("amrita_trio.flow.time_slice", default=TIME_SLICE)


class FlowRun:
    """One run of a flow and, when streamed, the iterator over its ``(output, value)`` pairs."""

    def __init__(self, network: Network, limit: int, inputs: Mapping[str, Any]) -> None:
        self.machine = FlowMachine(network, limit)
        self._network = network
        self._inputs = inputs
        self._counts = dict.fromkeys(inputs, 0)  # How many values each input has given.
        self._bounded = False
        self._background = Background()
        self._live = 0  # Tasks that are neither finished nor waiting in ``_sources``.
        self._spare = False
        self._over = False
        self._held: set[Cell] = set()
        self._sources = trio.lowlevel.ParkingLot()
        self._senders = trio.lowlevel.ParkingLot()
        self._consumers = trio.lowlevel.ParkingLot()
        self._slice_end = 0.0

    async def drive(self) -> None:
        """Run the flow to its end. A lone error is raised bare."""
        require_trio()
        await trio.lowlevel.checkpoint_if_cancelled()
        self._nursery = FlatNursery()
        try:
            async with self._nursery:
                self.machine.start()
                for name in self._inputs:
                    self._spawn(self._read, name, name=f"input {name!r}")
                self._attend()
                self._check_stuck()
        except BaseExceptionGroup as group:
            reraise(merged(self._nursery.errors or [group]))
        warn_of_unused(self._network, self._inputs, self._counts)

    @asynccontextmanager
    async def streaming(self) -> AsyncIterator[AsyncIterator[tuple[str, Any]]]:
        self._bounded = True
        async with self._background.scope() as nursery:
            wake = self._consumers.unpark_all
            nursery.start_soon(self._background.run, self.drive, wake, name="amrita_trio flow")
            yield self

    def __aiter__(self) -> FlowRun:
        return self

    async def __anext__(self) -> tuple[str, Any]:
        await trio.lowlevel.checkpoint()
        outputs = self.machine.outputs
        while not (outputs or self._background.done):
            await self._consumers.park()
        if outputs:
            self._senders.unpark_all()
            return outputs.popleft()
        self._background.raise_error()
        raise StopAsyncIteration

    def _spawn(self, task: Callable[..., Awaitable[None]], *args: Any, name: str) -> None:
        async def counted() -> None:
            await task(*args)
            self._live -= 1
            self._check_stuck()

        self._live += 1
        self._nursery.start_soon(
            counted, name=f"amrita_trio flow {self._network.top.path!r}: {name}"
        )

    def _attend(self) -> None:
        """Wake whoever the machine's last change concerns."""
        machine = self.machine
        if machine.ready and not self._spare:
            self._spare = True
            self._spawn(self._work, name="worker")
        if machine.relieved:
            machine.relieved = False
            self._wake_sources()
        if machine.outputs:
            self._consumers.unpark_all()

    def _wake_sources(self) -> None:
        self._live += len(self._sources)
        self._sources.unpark_all()

    def _check_stuck(self) -> None:
        while not (self._live or self._over):
            self._unstick()

    def _unstick(self) -> None:
        if self._held:  # Holding sources back helps no longer: something needs more of them.
            self._held.clear()
        else:
            self._over = not self.machine.unstick()
        self._wake_sources()
        self._attend()

    async def _hold_while(self, condition: Callable[[], object]) -> None:
        while condition() and not self._over:
            if self._live == 1:  # Nobody would be left to wake us.
                self._unstick()
            else:
                self._live -= 1
                await self._sources.park()

    async def _breathe(self) -> None:
        while self._bounded and len(self.machine.outputs) >= _OUTPUT_BUFFER:
            self._consumers.unpark_all()
            await self._senders.park()
        if perf_counter() > self._slice_end:
            await trio.lowlevel.checkpoint()
            self._slice_end = perf_counter() + time_slice.get()
        else:
            await trio.lowlevel.checkpoint_if_cancelled()

    @trio.lowlevel.disable_ki_protection  # It runs the user's iterator, and Ctrl-C ends the run.
    async def _read(self, name: str) -> None:
        port = self._network.top.ports[name]
        async with aclosing(iterate(self._inputs[name])) as source:
            while True:
                await self._hold_while(lambda: not self.machine.has_room(port))
                await self._breathe()
                if self._over or (value := await anext(source, _END)) is _END:
                    return
                self._counts[name] += 1
                self.machine.feed(port, value)
                self._attend()

    async def _work(self) -> None:
        self._spare = False
        machine = self.machine
        while machine.ready:
            firing = machine.ready.popleft()
            cell, arguments = firing.cell, firing.arguments
            self._attend()
            await self._breathe()
            function = cell.function
            try:
                if function.is_source:
                    result = await self._pump(firing)
                elif function.threaded:
                    call, abandon = partial(function.func, **arguments), function.abandon_on_cancel
                    result = await call_in_thread(call, cell.path, abandon=abandon)
                else:
                    result = await call_inline(partial(function.func, **arguments))
                machine.finish(firing, result)
            except BaseException as error:
                for leaf in search_exceptions(split(error, (trio.Cancelled,))[1]):
                    add_note(leaf, f"in process {cell.path!r}")
                raise
        self._attend()

    @trio.lowlevel.disable_ki_protection
    async def _pump(self, firing: Firing) -> object:
        cell = firing.cell
        async with aclosing(cell.function.func(**firing.arguments)) as source:
            async for value in source:
                self.machine.emit(firing, value)
                self._attend()
                if cell.congestion:
                    self._held.add(cell)
                    await self._hold_while(lambda: cell.congestion and cell in self._held)
                    self._held.discard(cell)
                await self._breathe()
        return NOTHING


_END = object()
