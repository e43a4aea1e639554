"""One holder of leases: it takes them, renews them together, and says when one is lost.

A lease is lost when the store says that its fence has moved on. If the store says nothing, the
holder has to guess, because another worker may be about to repeat the step. It gives the lease up
once that has run out, but only if it has had a fair chance to renew it. A process that was itself
held up, by a node that blocks or by threads that compute, first asks the store: a lease that nobody
has taken over is still good, and giving it up would repeat every step in flight for nothing.
"""

from __future__ import annotations

import os
import secrets
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from ..._logger import logger
from ..._nursery import FlatNursery
from .._store import RunOwned, StoreError
from . import leases
from .backend import Backend
from .claim_endings import LEFT, ClaimEnd
from .handle import Lease, SQLRunHandle, taken_over
from .leases import Wanted
from .runs import Run

_RELEASE_SECONDS = 5.0
_LATE_SECONDS = 0.05  # A task that wakes this late shows that the process is being held up.
_USUAL_LATENESS_SECONDS = 0.005
_WAKE_UPS_PER_RENEWAL = 20  # Whatever delays one wake-up delays a renewal about so many times.
_LONGEST_TICK_SECONDS = 0.5


class LeaseManager:
    def __init__(self, backend: Backend, drawn: set[str], seconds: float) -> None:
        self.backend = backend
        self.name = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(3)}"
        self.seconds = seconds
        self.is_held_up = False
        self._drawn = drawn
        self._held: dict[SQLRunHandle, Lease] = {}
        # For each lease that wants renewing: the seconds that were free for that, less the delays.
        self._chances: dict[SQLRunHandle, float] = {}

    @property
    def held(self) -> set[tuple[int, int]]:
        """The id and the fence of each row that it holds."""
        return {(lease.run.id, lease.run.fence) for lease in self._held.values()}

    async def soonest(self, wanted: Wanted) -> float:
        return await self.backend.read(lambda tx: leases.soonest(tx, wanted))

    async def claim(self, wanted: Wanted, limit: int) -> list[SQLRunHandle]:
        asked = time.monotonic()
        found = await self.backend.change(
            lambda tx: leases.claim(tx, wanted, limit, self.name, self.seconds)
        )
        return [self.hold(run, asked) for run in found]

    def hold(self, run: Run, asked: float) -> SQLRunHandle:
        lease = Lease(run, self.seconds, asked + self.seconds)
        ledger = SQLRunHandle(self.backend, self._drawn, run.run_id, lease)
        self._held[ledger] = lease
        return ledger

    async def release(self, ledger: SQLRunHandle, end: ClaimEnd = LEFT) -> None:
        """If the store cannot be reached, the lease runs out by itself."""
        try:
            with trio.CancelScope(shield=True) as scope:
                # Under a virtual clock a local file would never make it in time.
                if not self.backend.has_locks:
                    scope.relative_deadline = _RELEASE_SECONDS
                await ledger.release(end)
        except StoreError as error:
            logger.warning("the lease of run %r is left to run out: %s", ledger.run_id, error)
        finally:
            self._held.pop(ledger, None)

    @asynccontextmanager
    async def renewing(self) -> AsyncIterator[None]:
        """It goes on through a cancellation, for as long as the block takes to clean up."""
        scopes = trio.CancelScope(shield=True), trio.CancelScope(shield=True)
        async with FlatNursery() as nursery:
            nursery.start_soon(self._renew, scopes[0], name="amrita_trio lease renewal")
            nursery.start_soon(self._watch, scopes[1], name="amrita_trio lease watch")
            try:
                yield
            finally:
                for scope in scopes:
                    scope.cancel()

    async def _renew(self, scope: trio.CancelScope) -> None:
        with scope:
            while True:
                await trio.sleep(self.seconds / 8)
                old = {ledger: it for ledger, it in self._held.items() if it.wants_renewing}
                try:
                    await self._renew_these(old)
                except StoreError as error:
                    logger.warning("leases cannot be renewed: %s", error)

    async def _renew_these(self, old: dict[SQLRunHandle, Lease]) -> None:
        asked = time.monotonic()
        fences = {lease.run.id: lease.run.fence for lease in old.values()}
        if not fences:
            return
        kept = await self.backend.change(lambda tx: leases.renew(tx, fences, self.seconds))
        for ledger, lease in old.items():
            if lease.run.id not in kept:
                # The store has answered, and the row is locked, as by a long save of our own.
                self._chances.pop(ledger, None)
                continue
            if kept[lease.run.id]:
                lease.sure_until = max(lease.sure_until, asked + self.seconds)
                self._chances.pop(ledger, None)
            else:
                self._lose(ledger, taken_over(ledger.run_id))

    async def _watch(self, scope: trio.CancelScope) -> None:
        """Apart from the renewals, since those may be stuck just when a lease runs out."""
        tick = min(self.seconds / 16, _LONGEST_TICK_SECONDS)
        with scope:
            while True:
                before = time.monotonic()
                await trio.sleep(tick)
                now = time.monotonic()
                lateness = now - before - tick
                self._note_lateness(lateness)
                hindrance = _WAKE_UPS_PER_RENEWAL * max(0.0, lateness - _USUAL_LATENESS_SECONDS)
                self._give_up_the_unrenewed(tick - hindrance, now)

    def _note_lateness(self, seconds: float) -> None:
        self.is_held_up = seconds > _LATE_SECONDS
        if seconds > max(self.seconds / 3, _LATE_SECONDS) and self._held:
            logger.warning(
                "this process was held up for %.1f s, and others may take over its runs after "
                "%g s. An async node may be blocking, threads may be computing, or the process "
                "may have been paused",
                seconds,
                self.seconds,
            )

    def _give_up_the_unrenewed(self, chance: float, now: float) -> None:
        self._chances = {
            ledger: max(0.0, self._chances.get(ledger, 0.0) + chance)
            for ledger, lease in self._held.items()
            if lease.wants_renewing
        }
        for ledger, seconds in self._chances.items():
            if self._held[ledger].sure_until <= now and seconds >= self.seconds / 3:
                error = RunOwned(
                    f"run {ledger.run_id!r} is no longer owned here: the store did not renew its "
                    f"lease of {self.seconds:g} s in time, so another owner may have taken over"
                )
                self._lose(ledger, error)

    def _lose(self, ledger: SQLRunHandle, error: RunOwned) -> None:
        lease = self._held.get(ledger)
        if lease is None or lease.over or lease.lost:
            return
        lease.lost = True
        if ledger.on_lost is not None:
            ledger.on_lost(error)
