"""One holder of leases, such as a worker: it takes them, renews them, and says when one is lost.

``ownership.py`` has the rule about leases. This module is about keeping timed leases alive.

A lease is lost when the store says that its fence has moved on. If the store says nothing, the
holder has to guess, because another worker may be about to repeat the step. It gives the lease up
once that has run out, but only if it has had a *fair chance* to renew it. A process that was itself
held up, by a node that blocks or by threads that compute, first asks the store: a lease that nobody
has taken over is still good, and giving it up would repeat every step in flight for nothing.
"""

from __future__ import annotations

import os
import secrets
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from math import inf

import trio

from ..._logger import logger
from ..._nursery import FlatNursery
from .._store import RunOwned, StoreError
from . import ownership, queues
from .backend import Backend
from .claim_endings import LEFT, ClaimEnd
from .handle import SQLRunHandle
from .ownership import LockLease, TimedLease
from .queues import Wanted
from .runs import RunRow

_RELEASE_SECONDS = 5.0
_LATE_SECONDS = 0.05  # A task that wakes this late shows that the process is being held up.
_USUAL_LATENESS_SECONDS = 0.005
_WAKE_UPS_PER_RENEWAL = 20  # Whatever delays one wake-up delays a renewal about so many times.
_LONGEST_TICK_SECONDS = 0.5


class LeaseManager:
    """Owns a name, and the timed leases that have been taken in that name and not yet released.

    Inside ``renewing()``, each of those is either kept alive or reported to its handle's
    ``on_lost``, once. Each lasts ``seconds`` at a time.
    """

    def __init__(self, backend: Backend, drawn: set[str], seconds: float) -> None:
        self.backend = backend
        self.name = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(3)}"
        self.seconds = seconds
        # Whether this process's tasks have lately been waking late.
        self.is_held_up = False
        self._drawn = drawn
        self._leases: dict[SQLRunHandle, TimedLease] = {}
        # For each lease that wants renewing, the seconds that the process has been free to do so.
        self._chances: dict[SQLRunHandle, float] = {}

    @property
    def held(self) -> set[tuple[int, int]]:
        """The id and the fence of each row that it holds."""
        return {(lease.run.id, lease.run.fence) for lease in self._leases.values()}

    # Taking and releasing

    @asynccontextmanager
    async def timed_claim(self, run_id: str) -> AsyncIterator[SQLRunHandle]:
        """Own one run under a timed lease for the length of the block, or raise ``RunOwned``."""
        asked_at = time.monotonic()
        run = await self.backend.write(
            run_id, lambda tx: ownership.take_timed_lease(tx, run_id, self.name, self.seconds)
        )
        handle = self._hold(run, asked_at)
        try:
            async with self.renewing():
                yield handle
        finally:
            await self.release(handle)

    @asynccontextmanager
    async def lock_claim(
        self, run_id: str, is_lock_held: Callable[[], bool], found: RunRow | None
    ) -> AsyncIterator[SQLRunHandle]:
        """Own one run for the length of the block. The caller holds its lock meanwhile."""
        lease = LockLease(run_id, self.name, is_lock_held, found)
        handle = SQLRunHandle(self.backend, self._drawn, lease)
        try:
            yield handle
        finally:
            # Freeing the lock ends the lease, so this can only have a placeholder to remove. That
            # may have to wait for another connection's write, and is not worth delaying a
            # cancellation for: nobody sees a placeholder, and ``prune`` sweeps it up.
            if trio.current_effective_deadline() > -inf:
                try:
                    await handle.release()
                except StoreError as error:
                    logger.warning("the id %r keeps an empty row: %s", run_id, error)

    async def claim(self, wanted: Wanted, limit: int) -> list[SQLRunHandle]:
        """Lease up to ``limit`` runs that are due."""
        asked_at = time.monotonic()
        found = await self.backend.change(
            lambda tx: queues.claim(tx, wanted, limit, self.name, self.seconds)
        )
        return [self._hold(run, asked_at) for run in found]

    def _hold(self, run: RunRow, asked_at: float) -> SQLRunHandle:
        lease = TimedLease(run, self.seconds, sure_until=asked_at + self.seconds)
        handle = SQLRunHandle(self.backend, self._drawn, lease)
        self._leases[handle] = lease
        return handle

    async def release(self, handle: SQLRunHandle, end: ClaimEnd = LEFT) -> None:
        """This cannot be cancelled. If the store does not answer, the lease is left to lapse."""
        try:
            with trio.CancelScope(shield=True) as scope:
                # A local file gets no deadline, since a virtual clock would jump to it while the
                # store's thread is writing.
                if not self.backend.is_local:
                    scope.relative_deadline = _RELEASE_SECONDS
                await handle.release(end)
        except StoreError as error:
            logger.warning("the lease of run %r is left to run out: %s", handle.run_id, error)
        finally:
            self._leases.pop(handle, None)

    # Renewing

    @asynccontextmanager
    async def renewing(self) -> AsyncIterator[None]:
        """Keep the leases alive, also while the block is cleaning up after a cancellation."""
        renewal_scope = trio.CancelScope(shield=True)
        watch_scope = trio.CancelScope(shield=True)
        async with FlatNursery() as nursery:
            nursery.start_soon(self._keep_renewing, renewal_scope, name="amrita_trio lease renewal")
            nursery.start_soon(self._keep_watching, watch_scope, name="amrita_trio lease watch")
            try:
                yield
            finally:
                renewal_scope.cancel()
                watch_scope.cancel()

    async def _keep_renewing(self, scope: trio.CancelScope) -> None:
        with scope:
            while True:
                await trio.sleep(self.seconds / 8)
                try:
                    await self._renew_these(self._wanting_renewal())
                except StoreError as error:
                    logger.warning("leases cannot be renewed: %s", error)

    def _wanting_renewal(self) -> dict[SQLRunHandle, TimedLease]:
        return {handle: lease for handle, lease in self._leases.items() if lease.wants_renewing}

    async def _renew_these(self, leases: dict[SQLRunHandle, TimedLease]) -> None:
        if not leases:
            return
        asked_at = time.monotonic()
        fences = {lease.run.id: lease.run.fence for lease in leases.values()}
        is_ours = await self.backend.change(lambda tx: ownership.renew(tx, fences, self.seconds))
        for handle, lease in leases.items():
            # The store has answered, so the chance to renew is counted afresh. That also goes for
            # a row that was left out because it is locked, as by a long save of our own.
            self._chances.pop(handle, None)
            if lease.run.id not in is_ours:
                continue
            if is_ours[lease.run.id]:
                lease.note_renewal(asked_at)
            else:
                self._lose(handle, ownership.taken_over(handle.run_id))

    # Noticing that a lease is lost

    async def _keep_watching(self, scope: trio.CancelScope) -> None:
        """This is a task of its own, since renewals may be stuck just when a lease runs out."""
        tick = min(self.seconds / 16, _LONGEST_TICK_SECONDS)
        with scope:
            while True:
                before = time.monotonic()
                await trio.sleep(tick)
                now = time.monotonic()
                lateness = now - before - tick
                self._note_lateness(lateness)
                hindrance = _WAKE_UPS_PER_RENEWAL * max(0.0, lateness - _USUAL_LATENESS_SECONDS)
                self._add_to_chances(tick - hindrance)
                self._give_up_the_unrenewed(now)

    def _note_lateness(self, seconds: float) -> None:
        self.is_held_up = seconds > _LATE_SECONDS
        if self.is_held_up and seconds > self.seconds / 3 and self._leases:
            logger.warning(
                "this process was held up for %.1f s, and others may take over its runs after "
                "%g s. An async node may be blocking, threads may be computing, or the process "
                "may have been paused",
                seconds,
                self.seconds,
            )

    def _add_to_chances(self, seconds: float) -> None:
        """``seconds`` is negative if the process has mostly been held up."""
        self._chances = {
            handle: max(0.0, self._chances.get(handle, 0.0) + seconds)
            for handle in self._wanting_renewal()
        }

    def _give_up_the_unrenewed(self, now: float) -> None:
        for handle, chance in self._chances.items():
            has_run_out = self._leases[handle].sure_until <= now
            if has_run_out and chance >= self.seconds / 3:
                error = RunOwned(
                    f"run {handle.run_id!r} is no longer owned here: the store did not renew its "
                    f"lease of {self.seconds:g} s in time, so another owner may have taken over"
                )
                self._lose(handle, error)

    def _lose(self, handle: SQLRunHandle, error: RunOwned) -> None:
        lease = self._leases.get(handle)
        if lease is None or lease.is_released or lease.is_lost:
            return
        lease.is_lost = True
        if handle.on_lost is not None:
            handle.on_lost(error)
