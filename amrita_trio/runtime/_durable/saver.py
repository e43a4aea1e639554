"""The ``Saver`` that an engine is given: the runtime's half of saving, with no I/O of its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from math import inf
from typing import Protocol

import trio

from ...machine._children import ChildTable
from ...machine._env import Clock
from .._core import InterpreterCore
from .positions import PositionWriter


class RunStorage(Protocol):
    """The I/O that a durable run needs while it is running.

    When the store fails, a method does not raise. It calls ``break_off`` or ``abort`` on the run's
    ``DurableInterpreter``, and returns. The exception is ``scan_state``.
    """

    async def scan_state(self) -> None:
        """Look over the user's state, so that values that are part of it are encoded as such.

        Raises if the state cannot be saved.
        """

    async def save_progress(self, steps: int) -> None:
        """Do what ``Saver.save_progress`` promises."""

    async def fetch_signals(self) -> None:
        """Deliver every signal that has been sent so far."""

    async def relay_signals(self) -> None:
        """Deliver signals as they reach the store, until this is cancelled or the run is broken."""


class Breaker:
    """Owns the fact that a run can no longer be saved, and halts the run when that happens.

    ``error`` is the first cause, or None. It is never cleared. A broken run goes no further, as if
    its process had died: no CATCH sees the error, and no FINALLY runs.
    """

    def __init__(self, core: InterpreterCore) -> None:
        self.error: Exception | None = None
        self._engine = core.engine
        # The steps of FINALLYs are shielded from the run's own scopes, so each has one here.
        self._scopes: set[trio.CancelScope] = set()

    def trip(self, error: Exception) -> None:
        """Park the run, and cancel the steps that its children and FINALLYs have in flight."""
        if self.error is None:
            self.error = error
        self._engine.request_park(cancel=True)
        for scope in self._scopes:
            scope.cancel("the run can no longer be saved")

    def raise_if_tripped(self) -> None:
        if self.error is not None:
            raise self.error

    @contextmanager
    def until_tripped(self) -> Iterator[None]:
        """A cancel scope that is cancelled when the breaker trips."""
        self.raise_if_tripped()
        with trio.CancelScope() as scope:
            self._scopes.add(scope)
            try:
                yield
            finally:
                self._scopes.remove(scope)


class EngineSaver:
    """The ``Saver`` for one call of the interpreter's ``run()``. That protocol has the contracts.

    It owns what ends with that call: the helper task that listens for signals, and ``due``, the
    earliest time on the store's clock at which some part of the run has asked to go on.
    """

    def __init__(
        self,
        core: InterpreterCore,
        positions: PositionWriter,
        breaker: Breaker,
        storage: RunStorage,
        *,
        clock: Clock,
        parks_after: float,
        listens_after: float,
    ) -> None:
        self.parks_after = parks_after
        self.due = inf
        self._core = core
        self._positions = positions
        self._breaker = breaker
        self._storage = storage
        self._clock = clock
        self._listens_after = listens_after
        self._is_listening = False

    def note_position(self, child_table: ChildTable | None, index: int) -> bool:
        try:
            if child_table is None:
                return self._positions.note_top(going_on=True, with_stack=True)
            return self._positions.note_child(child_table, index)
        except Exception as error:
            self._breaker.trip(error)
            return False

    async def note_items(self, child_table: ChildTable) -> None:
        try:
            with trio.CancelScope(shield=True):
                # The scan comes first, so that an item that is part of the state is known to be.
                await self._storage.scan_state()
                await self._positions.note_items(child_table)
        except Exception as error:
            self._breaker.trip(error)

    async def save_progress(self, steps: int) -> None:
        await self._storage.save_progress(steps)
        if not self._is_listening and self._listens_after < inf:
            self._start_listening(self._listens_after)

    def raise_if_broken(self) -> None:
        self._breaker.raise_if_tripped()

    def until_broken(self) -> AbstractContextManager[None]:
        return self._breaker.until_tripped()

    def listen_for_signals(self) -> None:
        if not self._is_listening:
            self._start_listening(delay=0.0)

    def _start_listening(self, delay: float) -> None:
        async def listen() -> None:
            await trio.sleep(delay)
            await self._storage.relay_signals()

        run = self._core.run
        if run is not None:
            self._is_listening = True
            run.start_helper(listen, "amrita_trio signals")

    async def fetch_signals(self) -> None:
        await self._storage.fetch_signals()

    def note_due_in(self, seconds: float) -> None:
        self.due = min(self.due, self._clock() + seconds)
