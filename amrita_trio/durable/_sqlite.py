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
import threading
import time
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any, Literal, Self, get_args

import attrs
import trio

from ._file_lock import BUSY_SECONDS, FileLock, connect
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
_ADVICE = {
    "SQLITE_FULL": "the disk is full; free some space and call again",
    "SQLITE_NOTADB": "the file is damaged or no database; restore a backup, or use another path",
    "SQLITE_CORRUPT": "the file is damaged; restore a backup",
    "SQLITE_CANTOPEN": "check that its folder exists and can be written",
}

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
        self._lock = threading.Lock()
        self._closed = False
        with self._explained():
            self._db = connect(self.path, BUSY_SECONDS)
            try:
                self._prepare(synchronous)
            except BaseException:
                self._db.close()
                raise

    def _prepare(self, synchronous: str) -> None:
        db = self._db
        with db:
            db.execute("BEGIN IMMEDIATE")
            (application,) = db.execute("PRAGMA application_id").fetchone()
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if not (application or db.execute("SELECT 1 FROM sqlite_master").fetchone()):
                db.execute(_SCHEMA)
                db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {_FORMAT}")
            elif application != _APPLICATION_ID:
                raise self._error("it is another program's database; use a file of its own")
            elif version > _FORMAT:
                raise self._error(
                    f"it has format {version} and this release reads up to {_FORMAT}; "
                    "upgrade amrita-trio"
                )
        # Changing the journal mode ignores the busy time-out, and another process may be at it.
        give_up = time.monotonic() + BUSY_SECONDS
        while True:
            try:
                db.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > give_up:
                    raise
                time.sleep(0.01)
        db.execute(f"PRAGMA synchronous = {synchronous}")

    def _error(self, problem: str) -> StoreError:
        return StoreError(f"store {str(self.path)!r}: {problem}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            advice = _ADVICE.get(getattr(error, "sqlite_errorname", ""))
            raise self._error(f"{error}: {advice}" if advice else str(error)) from error

    def close(self) -> None:
        with self._lock:
            self._closed = True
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
        def execute() -> list[Any]:
            with self._lock, self._explained():
                if self._closed:
                    raise self._error("it is closed; use it inside its `with` block")
                return self._db.execute(sql, parameters).fetchall()

        return await trio.to_thread.run_sync(execute, thread_name="amrita_trio store")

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
            await self._query("DELETE FROM runs WHERE run_id = ?", run_id)
        return bool(found)

    async def _read(self, run_id: str) -> tuple[Saved, float] | None:
        sql = "SELECT status, steps, document, updated, checksum FROM runs WHERE run_id = ?"
        for status, steps, document, updated, checksum in await self._query(sql, run_id):
            saved = Saved(status, steps, document)
            if checksum != _checksum(saved):  # SQLite checks its own structures, but not our text.
                raise self._error(f"run {run_id!r} is damaged; restore a backup, or delete the run")
            return saved, updated
        return None

    @asynccontextmanager
    async def claim(self, run_id: str) -> AsyncIterator[Claim]:
        """The ``Store`` protocol: own ``run_id`` for the length of the block."""
        name = hashlib.sha256(run_id.encode()).hexdigest()[:32]
        lock = FileLock(self.path.with_name(f"{self.path.name}-locks") / name)
        with self._explained():
            owned = await trio.to_thread.run_sync(lock.acquire)
        if not owned:
            raise RunOwned(
                f"run {run_id!r} is being run by another call or process; wait for it to end"
            )
        try:
            yield _Claim(self, run_id)
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(lock.release)


def _checksum(saved: Saved) -> int:
    return zlib.crc32(f"{saved.status} {saved.steps} {saved.document}".encode())


@attrs.frozen
class _Claim:
    store: SQLiteStore
    run_id: str

    async def load(self) -> Saved | None:
        found = await self.store._read(self.run_id)
        return None if found is None else found[0]

    async def save(self, saved: Saved) -> None:
        row = (
            self.run_id,
            saved.status,
            saved.steps,
            time.time(),
            saved.document,
            _checksum(saved),
        )
        await self.store._query(_SAVE, *row)
