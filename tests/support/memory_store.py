"""Stores for tests on virtual time. They need no thread, and can act out a crash."""

import sqlite3
import time
import weakref
from contextlib import asynccontextmanager
from math import inf

import attrs
import trio

from amrita_trio import SignalRefused
from amrita_trio.durable import StoreError
from amrita_trio.durable._claim.document import RunDocument
from amrita_trio.durable._handle import RunHandle, Stored
from amrita_trio.durable._sql import documents, runs, signals, waits
from amrita_trio.durable._sql.notifier import signal_topic
from amrita_trio.durable._sqlite import memory
from amrita_trio.durable._sqlite.database import SQLiteTransaction
from amrita_trio.durable._state.keeper import StateKeeper

RUN_ID = "run"


class MemoryStore:
    """A store such as a user would write, for one run. It keeps every save, in ``saves``.

    While it is ``dead`` it drops each save in silence, as if the process had crashed before.
    """

    def __init__(self):
        self.saves = []
        self.dead = False

    @asynccontextmanager
    async def claim(self, run_id):
        yield self

    async def load(self):
        return self.saves[-1] if self.saves else None

    async def save(self, saved):
        if not self.dead:
            self.saves.append(saved)

    def state(self, like):
        """The state that was last saved, as an object of the same class as ``like``."""
        last = self.saves[-1]
        keeper = StateKeeper(like, None)
        RunDocument(Stored(last.status, last.steps, last.document, {}, ()), RUN_ID).load_into(
            keeper
        )
        return keeper.state


class Crash(StoreError):
    """What ``run_durable`` raises in place of the death of its process."""


class CrashingStore:
    """The package's own store in memory, for the one run "run", with an owner that can crash.

    ``fate(change)`` is asked before each commit. If it says "lost", the owner dies just before that
    commit, and if it says "last", just after. The owner is then ``dead``: all its calls raise
    ``Crash``, until the run is claimed again.

    The properties and ``send`` are synchronous, so they work in ``fate`` and outside Trio too.
    """

    def __init__(self, fate=lambda change: None):
        self.fate = fate
        self.dead = False
        self.refused_calls = 0  # How many calls have raised ``Crash``.
        self._store = memory.MemoryStore()
        self._db = self._store._backend.db
        _close_when_unused(self, self._db)

    @asynccontextmanager
    async def claim(self, run_id):
        assert run_id == RUN_ID
        self.dead = False
        async with self._store.claim(run_id) as handle:
            yield _MortalHandle(self, handle)

    def send(self, name, value=None, *, key=None, wait_id=None):
        """As ``store.send``. A script of signals may outlast the run, so then this drops them."""
        signal = signals.CheckedSignal.checked(name, value, key, wait_id)
        try:
            run = self._transact(lambda tx: signals.accept(tx, RUN_ID, signal))
        except SignalRefused:
            if self.status != "finished":
                raise
            return False
        self._store._backend.notifier.publish(signal_topic(RUN_ID))
        return run is not None

    async def until_due(self):
        """Wait until a worker would take the run up."""
        while True:
            next_signal = self._store.next_signal
            due = self._read(lambda tx, run: run.due)
            seconds = inf if due is None else due - time.time()
            if seconds <= 0:
                return
            with trio.move_on_after(seconds):
                await next_signal.wait()

    # What is stored

    @property
    def status(self):
        return self._read(lambda tx, run: run.status)

    @property
    def steps(self):
        return self._read(lambda tx, run: run.steps, default=0)

    @property
    def parts(self):
        return self._read(documents.read_parts, default={})

    @property
    def waits(self):
        """The open waits by id, oldest first."""
        return {wait.id: wait for wait in self._read(waits.of_run, default=[])}

    @property
    def signals(self):
        """The signals that have not been taken, by number."""
        stored = self._read(lambda tx, run: signals.read_after(tx, run, after=0), default=[])
        return {signal.number: signal for signal in stored}

    def _read(self, work, default=None):
        """Return ``work(tx, run)``, or ``default`` if the run has never been saved."""

        def find_and_work(tx):
            run = runs.find(tx, RUN_ID)
            return default if run is None else work(tx, run)

        return self._transact(find_and_work)

    def _transact(self, work):
        with self._db:
            self._db.execute("BEGIN")
            return work(SQLiteTransaction(self._db, StoreError))


class _MortalHandle(RunHandle):
    """Passes each call on to the real handle, for as long as the owner is alive."""

    def __init__(self, store, handle):
        self._store = store
        self._handle = handle

    async def open(self):
        return await self._handle.open()

    async def commit(self, change):
        await trio.lowlevel.cancel_shielded_checkpoint()
        self._raise_if_dead()
        fate = self._store.fate(change)
        batch = None
        if fate != "lost":
            self._check_that_it_fits(change)
            # A drawing is made in a thread, which looks idle to a virtual clock.
            batch = await self._handle.commit(attrs.evolve(change, drawing=None))
        if fate is not None:
            self._store.dead = True
        self._raise_if_dead()
        return batch

    def _check_that_it_fits(self, change):
        """The store forgives these mistakes, but an owner that makes one has lost track of it."""
        if change.opened or change.closed or change.status == "finished":
            stored = self._store.waits.keys()
            opened = {wait.id for wait in change.opened}
            assert not opened & stored
            assert set(change.closed) <= stored
            if change.status == "finished":
                assert opened | stored == set(change.closed)
        if change.taken:
            assert set(change.taken) <= self._store.signals.keys()

    async def look(self):
        self._raise_if_dead()
        return await self._handle.look()

    async def wait_for_signals(self):
        await self._handle.wait_for_signals()

    def _raise_if_dead(self):
        if self._store.dead:
            self._store.refused_calls += 1
            raise Crash


_databases: list[tuple[weakref.ref, sqlite3.Connection]] = []


def _close_when_unused(user, db):
    """Close ``db`` in some later call of this function, once ``user`` has been collected.

    Python warns of a connection that is collected while it is open. A finalizer could not close it,
    because that may run in a node's thread, and only the thread that opened a connection may.
    """
    for reference, earlier in list(_databases):
        if reference() is None:
            earlier.close()
            _databases.remove((reference, earlier))
    _databases.append((weakref.ref(user), db))
