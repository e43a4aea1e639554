"""The nursery of a run, and the order in which what it holds is wound up."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

import trio

from .._nursery import FlatNursery
from ..di._lifetime import Lifetime
from ..streaming._gate import current_host


class Tasks:
    """Forks are waited for (or cancelled, after an error), then helpers are cancelled, then
    providers close, so that nothing loses a resource that it is still using."""

    def __init__(self, nursery: FlatNursery, cleanup_timeout: float) -> None:
        self.lifetime = Lifetime(nursery, cleanup_timeout)
        self._nursery = nursery
        self._cleanup_timeout = cleanup_timeout
        self._forks = self._guests = 0
        self._helpers: set[trio.CancelScope] = set()
        self._countdowns: list[trio.CancelScope] = []
        self._one_left = trio.lowlevel.ParkingLot()

    def start_fork(self, work: Callable[[], Awaitable[Any]], name: str) -> None:
        async def fork() -> None:
            current_host.set(None)
            try:
                await work()
            finally:
                self._forks -= 1
                if not self._forks:
                    self._one_left.unpark_all()

        self._forks += 1
        self._nursery.start_soon(fork, name=name)

    def start_helper(self, work: Callable[[], Awaitable[Any]], name: str) -> None:
        async def helper() -> None:
            current_host.set(None)
            try:
                with scope:
                    await work()
            finally:
                self._helpers.discard(scope)
                if not self._helpers:
                    self._one_left.unpark_all()

        self._helpers.add(scope := trio.CancelScope())
        self._nursery.start_soon(helper, name=name)

    @contextmanager
    def guest(self) -> Iterator[None]:
        """For an injected call, which runs in a task that is not ours, with our providers."""
        self._guests += 1
        try:
            yield
        finally:
            self._guests -= 1
            self._one_left.unpark_all()

    def cancel_after(self, seconds: float, reason: str) -> None:
        async def countdown() -> None:  # A deadline would not give the reason.
            with scope:
                await trio.sleep(seconds)
                self._nursery.cancel(reason)

        self._countdowns.append(scope := trio.CancelScope())
        self._nursery.start_soon(countdown, name="amrita_trio grace")

    async def join_forks(self) -> None:
        while self._forks:
            await self._one_left.park()

    async def wind_up(self, error: BaseException | None, stop: BaseException | None) -> None:
        """``stop`` is for the providers' eyes only: the run itself ends without an error."""
        if error is not None:
            self._nursery.cancel(f"the run ended with {type(error).__name__}")
        with trio.CancelScope(shield=True):
            while self._forks or self._helpers:
                for helper in self._helpers:
                    helper.cancel("the workflow has ended")
                await self._one_left.park()
            if self.lifetime.cache.locks:  # Some provider has been asked for.
                with trio.move_on_after(self._cleanup_timeout):
                    while self._guests:
                        await self._one_left.park()
        errors = self._nursery.errors
        errors += await self.lifetime.aclose(next(iter(errors), stop if error is None else error))
        for countdown in self._countdowns:
            countdown.cancel("the run ended within its grace")
