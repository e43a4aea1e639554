"""A store in one SQLite file.

Format 1 is the table below, marked by the file's application id and user version. Ownership is
not in it: the owner of a run holds an operating-system lock on a small file beside the database,
which the system releases the moment the process dies. So there is no lease to wait out.
"""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
import time
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Literal, Self, get_args

import attrs
import trio

from ._database import Busy, Database
from ._file_lock import FileLock
from ._store import Claim, RunOwned, Saved, Status, StoreError

_APPLICATION_ID = 0x616D7472
_FORMAT = 1
_SCHEMA = """CREATE TABLE runs (
    run_id TEXT PRIMARY KEY, status TEXT NOT NULL, steps INTEGER NOT NULL,
    updated REAL NOT NULL, document TEXT NOT NULL, checksum INTEGER NOT NULL
)"""
_SAVE = """INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (run_id) DO UPDATE SET
    status = excluded.status, steps = excluded.steps, updated = excluded.updated,
    document = excluded.document, checksum = excluded.checksum"""
_TIDYING_SECONDS = 1.0

Synchronous = Literal["FULL", "NORMAL"]


@attrs.frozen
class RunInfo:
    """A stored run. ``updated`` is in seconds since the epoch, ``state`` is plain data."""

    run_id: str
    status: Status
    steps: int
    updated: float
    state: Any = None


class SQLiteStore:
    """Runs kept in the SQLite file at ``path``, which is created if need be.

    With ``synchronous="FULL"`` a saved step survives a power cut. With ``"NORMAL"`` it survives
    the death of the process, but a power cut may take back the last few steps.
    """

    def __init__(self, path: str | os.PathLike[str], *, synchronous: Synchronous = "FULL") -> None:
        if synchronous not in get_args(Synchronous):
            raise ValueError(f"synchronous must be 'FULL' or 'NORMAL', not {synchronous!r}")
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError("a durable store needs a file; give its path")
        self.path = Path(path).resolve()
        self._locks = self.path.with_name(f"{self.path.name}-locks")
        self._folder = FileLock(self._locks / "folder")
        self._db = Database(self.path, synchronous, _prepare)

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()

    async def _query(self, sql: str, *parameters: object) -> list[Any]:
        return await self._db.run(lambda: self._db.execute(sql, *parameters))

    async def _change(self, sql: str, *parameters: object) -> None:
        def change() -> None:
            with self._alone():
                self._db.execute(sql, *parameters)

        await self._db.run(change)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep out every other store of this file.

        Or one could lock a run's file that another has just removed. Writes need it as well:
        SQLite's write lock is of the kind that a backup drops, and does not cover the checkpoint
        after a commit, which in many versions can lose data if it races with another writer.
        """
        lock = self._folder
        try:
            free = lock.acquire()
        except FileNotFoundError:
            self._locks.mkdir(exist_ok=True)
            free = lock.acquire()
        if not free:
            raise Busy
        try:
            yield
        finally:
            lock.release()

    async def list_runs(self, status: Status | None = None) -> list[RunInfo]:
        """Every run, or those with one status, by id and without their state."""
        if status not in (None, *get_args(Status)):
            raise ValueError(f"status must be one of {get_args(Status)}, not {status!r}")
        rows = await self._query(
            "SELECT run_id, status, steps, updated FROM runs "
            "WHERE status = coalesce(?, status) ORDER BY run_id",
            status,
        )
        return [RunInfo(*row) for row in rows]

    async def inspect_run(self, run_id: str) -> RunInfo | None:
        """One run with its state, or None if there is none. It may be running meanwhile."""
        if (found := await self._read(run_id)) is None:
            return None
        saved, updated = found
        return RunInfo(
            run_id, saved.status, saved.steps, updated, json.loads(saved.document)["state"]
        )

    async def delete_run(self, run_id: str) -> bool:
        """Forget a run, and say whether there was one. Raises ``RunOwned`` if it is running."""
        async with self.claim(run_id):
            found = await self._query("SELECT 1 FROM runs WHERE run_id = ?", run_id)
            await self._change("DELETE FROM runs WHERE run_id = ?", run_id)
        return bool(found)

    async def _read(self, run_id: str) -> tuple[Saved, float] | None:
        if isinstance(run_id, str):
            _encoded(run_id)
        sql = "SELECT status, steps, document, updated, checksum FROM runs WHERE run_id = ?"
        for status, steps, document, updated, checksum in await self._query(sql, run_id):
            saved = Saved(status, steps, document)
            if checksum != _checksum(saved):  # SQLite checks its own structures, but not our text.
                raise self._db.error(
                    f"run {run_id!r} is damaged; restore a backup, or delete the run"
                )
            return saved, updated
        return None

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[Claim]:
        """The ``Store`` protocol: own ``run_id`` for the length of the block."""
        lock = FileLock(self._locks / hashlib.sha256(_encoded(run_id)).hexdigest()[:32])

        def acquire() -> bool:
            with self._alone():
                return lock.acquire()

        def remove() -> None:
            with self._alone():
                lock.release()
                lock.path.unlink()

        try:
            if not await self._db.run(acquire):
                raise RunOwned(
                    f"run {run_id!r} is being run by another call or process; wait for it to end"
                )
            yield _Claim(self, run_id, lock)
        finally:
            try:
                if lock.held:  # A file that stays behind does no harm.
                    with trio.CancelScope(shield=True), suppress(StoreError):
                        await self._db.run(remove, _TIDYING_SECONDS)
            finally:
                lock.release()


def _prepare(db: sqlite3.Connection) -> str | None:
    """Make the table in an empty file. Gives the reason, if the file cannot be used."""
    if sqlite3.sqlite_version_info < (3, 24):
        return f"it needs SQLite 3.24, and this Python has {sqlite3.sqlite_version}; upgrade that"
    with db:
        # Not IMMEDIATE, so that opening a store need not wait for a writer. If another process
        # makes the table first, the write here is refused as busy and all of this is done again.
        db.execute("BEGIN")
        (application,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if not (application or db.execute("SELECT 1 FROM sqlite_master").fetchall()):
            db.execute(_SCHEMA)
            db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {_FORMAT}")
        elif application != _APPLICATION_ID:
            return "it is another program's database; use a file of its own"
        elif version > _FORMAT:
            return (
                f"it has format {version} and this release reads up to {_FORMAT}; "
                "upgrade amrita-trio"
            )
    return None


def _encoded(run_id: object) -> bytes:
    if not isinstance(run_id, str):
        raise TypeError(f"run_id must be a string, not {run_id!r}")
    try:
        return run_id.encode()
    except UnicodeEncodeError as error:
        error.reason = "a run_id cannot hold a lone surrogate; escape it, as ascii() does"
        raise


def _checksum(saved: Saved) -> int:
    return zlib.crc32(f"{saved.status} {saved.steps} {saved.document}".encode())


@attrs.frozen
class _Claim:
    store: SQLiteStore
    run_id: str
    lock: FileLock

    async def load(self) -> Saved | None:
        found = await self.store._read(self.run_id)
        return None if found is None else found[0]

    async def save(self, saved: Saved) -> None:
        if not self.lock.held:
            raise self.store._db.error(
                f"run {self.run_id!r} is no longer owned here; save inside the claim's block, "
                "and in the process that entered it"
            )
        row = (
            self.run_id,
            saved.status,
            saved.steps,
            time.time(),
            saved.document,
            _checksum(saved),
        )
        await self.store._change(_SAVE, *row)
