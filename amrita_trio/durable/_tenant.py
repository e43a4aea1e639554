"""One holder of leases: it takes them, renews them together, and says when one is lost."""

from __future__ import annotations

import os
import secrets
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from .._nursery import FlatNursery
from ..runtime._log import logger
from . import _sql_leases as leases
from ._sql import Engine
from ._sql_leases import Wanted
from ._sql_ledger import Lease, SQLLedger, lost
from ._sql_runs import Run
from ._store import StoreError

_RELEASE_SECONDS = 5.0


class Tenant:
    def __init__(self, engine: Engine, drawn: set[str], seconds: float) -> None:
        self.engine = engine
        self.name = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(3)}"
        self._drawn, self._seconds = drawn, seconds
        self._held: dict[SQLLedger, Lease] = {}

    async def soonest(self, wanted: Wanted) -> float:
        return await self.engine.read(lambda tx: leases.soonest(tx, wanted))

    async def claim(self, wanted: Wanted, limit: int) -> list[SQLLedger]:
        asked, name, seconds = time.monotonic(), self.name, self._seconds
        found = await self.engine.change(lambda tx: leases.claim(tx, wanted, limit, name, seconds))
        return [self.hold(run, asked) for run in found]

    def hold(self, run: Run, asked: float) -> SQLLedger:
        lease = Lease(run, self._seconds, asked + self._seconds)
        self._held[ledger := SQLLedger(self.engine, self._drawn, run.run_id, lease)] = lease
        return ledger

    async def release(self, ledger: SQLLedger, crashed: bool = False) -> None:
        """If the store cannot be reached, the lease runs out by itself."""
        self._held.pop(ledger, None)
        with trio.CancelScope(shield=True) as scope, suppress(StoreError):
            if not self.engine.has_locks:  # Under a virtual clock a local file would never make it.
                scope.relative_deadline = _RELEASE_SECONDS
            await ledger.release(crashed)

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
                await trio.sleep(self._seconds / 8)
                old = {ledger: it for ledger, it in self._held.items() if it.wants_renewing}
                try:
                    await self._renew_these(old)
                except StoreError as error:
                    logger.warning("leases cannot be renewed: %s", error)

    async def _renew_these(self, old: dict[SQLLedger, Lease]) -> None:
        asked, fences = time.monotonic(), {it.run.id: it.run.fence for it in old.values()}
        if not fences:
            return
        kept = await self.engine.change(lambda tx: leases.renew(tx, fences, self._seconds))
        for ledger, lease in old.items():
            if kept.get(lease.run.id):
                lease.sure_until = max(lease.sure_until, asked + self._seconds)
            elif lease.run.id in kept:
                self._lose(ledger)

    async def _watch(self, scope: trio.CancelScope) -> None:
        """Apart from the renewals, since those may be stuck just when a lease runs out."""
        with scope:
            while True:
                now = time.monotonic()
                for ledger in [it for it, lease in self._held.items() if lease.sure_until <= now]:
                    self._lose(ledger)
                ends = (lease.sure_until - now for lease in self._held.values())
                await trio.sleep(min([self._seconds / 2, *ends]))

    def _lose(self, ledger: SQLLedger) -> None:
        if (lease := self._held.pop(ledger, None)) is not None and not lease.over:
            lease.lost = True
            if ledger.when_lost is not None:
                ledger.when_lost(lost(ledger.run_id))
