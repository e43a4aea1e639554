"""The methods of a bundled store, and its ``Ledger``, on any ``Engine``."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from math import inf
from typing import get_args

import attrs

from . import _sql_runs as runs
from . import _sql_signals as signals
from ._ledger import Change, Ledger, Letter, Mail, Stored
from ._sql import Engine, Transaction
from ._sql_runs import Run, RunInfo
from ._store import Saved, Status


class SQLStore:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[Ledger]:
        """The ``Store`` protocol: own ``run_id`` for the length of the block."""
        _check_run_id(run_id)
        async with self._engine.own(run_id) as is_ours:
            yield _Ledger(self._engine, run_id, is_ours)

    async def send(
        self,
        run_id: str,
        name: str,
        value: object = None,
        *,
        key: str | None = None,
        wait_id: str | None = None,
    ) -> bool:
        """Keep a signal for the run's WAIT of that name. False if ``key`` has been used for it.

        With a ``wait_id`` it is for that wait alone, and is refused unless that can still take it.
        """
        _check_run_id(run_id)
        signal = signals.Signal.checked(name, value, key, wait_id)
        accepted = await self._engine.write(run_id, lambda tx: signals.accept(tx, run_id, signal))
        if accepted:
            self._engine.ring(run_id)
        return accepted

    async def list_runs(self, status: Status | None = None) -> list[RunInfo]:
        """Every run, or those with one status, by id and without their state."""
        if status not in (None, *get_args(Status)):
            raise ValueError(f"status must be one of {get_args(Status)}, not {status!r}")
        return await self._engine.read(lambda tx: runs.listing(tx, status))

    async def inspect_run(self, run_id: str) -> RunInfo | None:
        """One run with its state, or None if there is none. It may be running meanwhile."""
        if isinstance(run_id, str):
            _check_run_id(run_id)
        return await self._engine.read(lambda tx: runs.inspect(tx, run_id))

    async def delete_run(self, run_id: str) -> bool:
        """Forget a run, and say whether there was one. Raises ``RunOwned`` if it is running."""
        async with self.claim(run_id):
            return await self._engine.write(run_id, lambda tx: runs.delete(tx, run_id))


def _check_run_id(run_id: object) -> None:
    if not isinstance(run_id, str):
        raise TypeError(f"run_id must be a string, not {run_id!r}")
    try:
        run_id.encode()
    except UnicodeEncodeError as error:
        error.reason = "a run_id cannot hold a lone surrogate; escape it, as ascii() does"
        raise


# What a transaction found in the inbox: the time, the number of the last signal, and the letters.
_Found = tuple[float, int, Sequence[Letter]]


class _Ledger(Ledger):
    """Its calls may overlap. A letter counts as given only when a call returns it."""

    def __init__(self, engine: Engine, run_id: str, is_ours: Callable[[int], bool]) -> None:
        self._engine, self._run_id, self._is_ours = engine, run_id, is_ours
        self._given = 0
        self._promised = -inf  # The latest ``now`` of any mail.

    async def load(self) -> Saved | None:
        return await self._engine.read(lambda tx: runs.read_whole(tx, self._run_id))

    async def save(self, saved: Saved) -> None:
        def work(tx: Transaction) -> None:
            run, now = self._owned(tx), tx.now()
            run = runs.clear(tx, run) if run else runs.create(tx, self._run_id, saved.status, now)
            runs.write(tx, run, Change(saved.status, saved.steps, saved.document), now, None)

        await self._engine.write(self._run_id, work)

    async def open(self) -> tuple[Stored | None, Mail]:
        def work(tx: Transaction) -> tuple[Stored | None, _Found]:
            run = self._owned(tx)
            return None if run is None else runs.read(tx, run), _inbox(tx, run, 0)

        stored, found = await self._engine.write(self._run_id, work)
        self._given, self._promised = 0, -inf
        return stored, self._give(*found)

    async def commit(self, change: Change) -> Mail:
        given = self._given  # What an overlapping call gives, ``change`` cannot have allowed for.

        def work(tx: Transaction) -> _Found:
            run, now = self._owned(tx), tx.now()
            run = run or runs.create(tx, self._run_id, change.status, now)
            letters = signals.letters(tx, run, given)
            due = change.due if change.status == "waiting" else None
            if change.status == "waiting" and letters:
                due = now if due is None else min(due, now)
            runs.write(tx, run, change, now, due)
            return now, run.last_signal, letters

        return self._give(*await self._engine.write(self._run_id, work))

    async def look(self) -> Mail:
        given = self._given
        found = await self._engine.write(
            self._run_id, lambda tx: _inbox(tx, self._owned(tx), given)
        )
        return self._give(*found)

    async def doorbell(self) -> None:
        await self._engine.listen(self._run_id, self._given)

    def _owned(self, tx: Transaction) -> Run | None:
        run = runs.find(tx, self._run_id)
        if not self._is_ours(0 if run is None else run.fence):
            raise tx.error(
                f"run {self._run_id!r} is no longer owned here; save inside the claim's block, "
                "and in the process that entered it"
            )
        return run

    def _give(self, now: float, last_signal: int, letters: Sequence[Letter]) -> Mail:
        # A wall clock can be set back, and ``look`` has to keep its word even then.
        new = tuple(
            it if it.sent >= self._promised else attrs.evolve(it, sent=self._promised)
            for it in letters
            if it.number > self._given
        )
        self._given, self._promised = max(self._given, last_signal), max(self._promised, now)
        return Mail(now, new)


def _inbox(tx: Transaction, run: Run | None, after: int) -> _Found:
    if run is None:
        return tx.now(), 0, ()
    return tx.now(), run.last_signal, signals.letters(tx, run, after)
