"""The tasks in the nursery of a run, and the order in which they are wound up."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import trio

from .._nursery import FlatNursery
from ..di._lifetime import Lifetime
from ..streaming._gate import current_host


class Tasks:
    """Owns the forks, helpers and providers of one run, and the countdowns of its graces.

    They end in that order, so that nothing loses a resource that it is still using. Forks are
    waited for, or cancelled after an error. Then helpers are cancelled, and then providers close.
    """

    def __init__(self, nursery: FlatNursery, cleanup_timeout: float) -> None:
        self.lifetime = Lifetime(nursery, cleanup_timeout)
        self._nursery = nursery
        self._cleanup_timeout = cleanup_timeout
        self._fork_count = 0
        self._injected_call_count = 0
        self._helper_scopes: set[trio.CancelScope] = set()
        self._countdown_scopes: list[trio.CancelScope] = []
        # The run's own task waits here for forks, helpers or injected calls to end.
        self._waiting_for_ends = trio.lowlevel.ParkingLot()

    def start_fork(self, work: Callable[[], Awaitable[Any]], name: str) -> None:
        async def fork() -> None:
            current_host.set(None)  # The task is no part of the step that has started it.
            try:
                await work()
            finally:
                self._fork_count -= 1
                if not self._fork_count:
                    self._waiting_for_ends.unpark_all()

        self._fork_count += 1
        self._nursery.start_soon(fork, name=name)

    def start_helper(self, work: Callable[[], Awaitable[Any]], name: str) -> None:
        scope = trio.CancelScope()

        async def helper() -> None:
            current_host.set(None)  # The task is no part of the step that has started it.
            try:
                with scope:
                    await work()
            finally:
                self._helper_scopes.discard(scope)
                if not self._helper_scopes:
                    self._waiting_for_ends.unpark_all()

        self._helper_scopes.add(scope)
        self._nursery.start_soon(helper, name=name)

    @contextmanager
    def lending_providers(self) -> Iterator[None]:
        """Keep the providers open for an injected call, whose task is outside our nursery.

        Once the run has ended, the call has ``cleanup_timeout`` seconds before they close anyway.
        """
        self._injected_call_count += 1
        try:
            yield
        finally:
            self._injected_call_count -= 1
            self._waiting_for_ends.unpark_all()

    def cancel_after(self, seconds: float, reason: str) -> None:
        """Cancel the whole run in so many seconds. A deadline could not give the reason."""
        scope = trio.CancelScope()

        async def countdown() -> None:
            with scope:
                await trio.sleep(seconds)
                self._nursery.cancel(reason)

        self._countdown_scopes.append(scope)
        self._nursery.start_soon(countdown, name="amrita_trio grace")

    async def join_forks(self) -> None:
        while self._fork_count:
            await self._waiting_for_ends.park()

    async def wind_up(self, error: BaseException | None, stop: BaseException | None) -> None:
        """End every task. The providers' errors are added to those of the nursery.

        ``error`` is what the run is ending with. ``stop`` is the exception of a stop that has cut
        a step short. Only the providers see that, since the run itself ends without an error.
        """
        if error is not None:
            self._nursery.cancel(f"the run ended with {type(error).__name__}")
        with trio.CancelScope(shield=True):
            await self._end_forks_and_helpers()
            if self.lifetime.has_been_used:
                await self._wait_for_injected_calls()
        task_errors = self._nursery.errors
        cause: BaseException | None
        if task_errors:
            cause = task_errors[0]  # This has cancelled the run, so it is the real cause.
        elif error is not None:
            cause = error
        else:
            cause = stop
        task_errors.extend(await self.lifetime.aclose(cause))
        for scope in self._countdown_scopes:
            scope.cancel("the run ended within its grace")

    async def _end_forks_and_helpers(self) -> None:
        while self._fork_count or self._helper_scopes:
            for scope in self._helper_scopes:
                scope.cancel("the workflow has ended")
            await self._waiting_for_ends.park()

    async def _wait_for_injected_calls(self) -> None:
        with trio.move_on_after(self._cleanup_timeout):
            while self._injected_call_count:
                await self._waiting_for_ends.park()
