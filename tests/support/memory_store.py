"""Stores for virtual time, which need no thread."""

import json
import time
from contextlib import asynccontextmanager
from math import inf

import trio

from amrita_trio._values import encode
from amrita_trio.durable import StoreError
from amrita_trio.durable._claim.document import RunDocument
from amrita_trio.durable._handle import RunHandle, SignalBatch, Stored, StoredSignal
from amrita_trio.durable._state.keeper import StateKeeper


class MemoryStore:
    """One of the released protocol. Once ``dead``, it is as after a crash."""

    def __init__(self):
        self.saves, self.dead = [], False

    @asynccontextmanager
    async def claim(self, run_id):
        yield self

    async def load(self):
        return self.saves[-1] if self.saves else None

    async def save(self, saved):
        if not self.dead:
            self.saves.append(saved)

    def state(self, like):
        """What was last saved, as an object of the same class as ``like``."""
        last, keeper = self.saves[-1], StateKeeper(like, None)
        pages = RunDocument(Stored(last.status, last.steps, last.document, {}, ()), "run")
        pages.load_into(keeper)
        return keeper.state


class Crash(StoreError):
    pass


class MemoryLedger(RunHandle):
    """One run, with parts and signals. It checks that each change fits what it holds.

    ``fate(change)`` may say "lost" or "last": the process dies just before or after that commit.
    """

    def __init__(self, fate=lambda change: None):
        self.fate = fate
        self.status, self.steps, self.document, self.due = None, 0, None, None
        self.parts, self.waits, self.letters, self.keys = {}, {}, {}, set()
        self.sent = self.given = 0
        self.taken = []
        self.dead, self.bell = False, trio.Event()

    @asynccontextmanager
    async def claim(self, run_id):
        self.dead, self.given = False, 0
        yield self

    async def load(self):
        raise NotImplementedError

    async def save(self, saved):
        raise NotImplementedError

    async def open(self):
        parts, waits = dict(sorted(self.parts.items())), [*self.waits.values()]
        stored = self.status and Stored(self.status, self.steps, self.document, parts, waits)
        return stored, await self.look()

    async def commit(self, change):
        await trio.lowlevel.cancel_shielded_checkpoint()
        fate = "lost" if self.dead else self.fate(change)
        if fate != "lost":
            self._apply(change)
        self.dead = fate is not None
        return await self.look()

    def _apply(self, change):
        self.status, self.steps, self.document = change.status, change.steps, change.document
        self.due = change.due
        parts = self.parts | dict(change.parts)
        self.parts = {name: text for name, text in parts.items() if text is not None}
        for wait in change.opened:
            assert wait.id not in self.waits
            self.waits[wait.id] = wait
        for wait_id in change.closed:
            del self.waits[wait_id]
        self.taken += [self.letters.pop(number) for number in change.taken]
        # One that has come in during this very commit.
        if any(self._is_awaited(it) for it in self.letters.values() if it.number > self.given):
            self.due = time.time()

    async def look(self):
        if self.dead:
            raise Crash
        news = [letter for letter in self.letters.values() if letter.number > self.given]
        self.given = self.sent
        return SignalBatch(time.time(), news)

    async def wait_for_signals(self):
        while self.given == self.sent:
            await self.bell.wait()

    def send(self, name, value=None, *, key=None, wait_id=None):
        if key in self.keys:
            return False
        if key is not None:
            self.keys.add(key)
        self.sent += 1
        letter = StoredSignal(
            self.sent, name, json.dumps(encode(value, name)), wait_id, time.time()
        )
        self.letters[letter.number] = letter
        if self.status == "waiting" and self._is_awaited(letter):
            self.due = letter.sent
        self.bell.set()
        self.bell = trio.Event()
        return True

    def _is_awaited(self, letter):
        waits = (wait for wait in self.waits.values() if wait.name == letter.name)
        return any(wait.deadline is None or letter.sent < wait.deadline for wait in waits)

    async def until_due(self):
        while self.due is None or self.due > time.time():
            with trio.move_on_after(inf if self.due is None else self.due - time.time()):
                await self.bell.wait()
