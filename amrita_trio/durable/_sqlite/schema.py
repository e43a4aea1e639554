"""The tables of an SQLite store, and how a file comes to have them.

The file's application id says that it is ours, and its user version gives the format. Format 1 was
one table, ``runs (run_id, status, steps, updated, document, checksum)``. Format 2 had the
tables below, and format 3 has the additions in ``_sql/schema.py`` as well. The file may also have
an application's tables, which a migration has to leave alone.

Format 2 called the column ``lease_until`` ``lease``. Every write of release 1.1.0 names that
column, so a process of that release which is still running cannot change a migrated store.

A commit rewrites every page that it touches. So pages are small, a running run changes no index,
and long columns come last, where reading the others need not pass them.

SQLite stores the text of each CREATE statement, comments included, so that text is a part of the
format. What it calls "the doorbell" is the poller in ``notifier.py``.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager

from .._sql.schema import ADDITIONS, FORMAT, RUN_COLUMNS_OF_FORMAT_3

_APPLICATION_ID = 0x616D7472
_PAGE_BYTES = 512

_TYPES = {"integer": "INTEGER", "real": "REAL", "text": "TEXT", "bytes": "BLOB"}

_RUNS = f"""
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- The "run" of the other tables. Never used again.
    run_id TEXT NOT NULL UNIQUE,
    workflow TEXT,
    shape TEXT,  -- The digest of its graph.
    status TEXT NOT NULL,
    steps INTEGER NOT NULL,
    created REAL NOT NULL,
    updated REAL NOT NULL,
    ended REAL,  -- When it failed, was cancelled or finished.
    due REAL,  -- When it has reason to go on. While it is leased, the end of the lease.
    owner TEXT,
    lease_until REAL,  -- When the owner's lease ends.
    fence INTEGER NOT NULL DEFAULT 0,  -- Changes with its owner.
    crashes INTEGER NOT NULL DEFAULT 0,
    cancel_requested REAL,
    last_signal INTEGER NOT NULL DEFAULT 0,  -- The highest "number" so far in each table.
    last_wait INTEGER NOT NULL DEFAULT 0,
    last_history INTEGER NOT NULL DEFAULT 0,
    inbox INTEGER NOT NULL DEFAULT 0,  -- Counts its rows in "signals".
    parts_checksum INTEGER NOT NULL DEFAULT 0,
    {", ".join(RUN_COLUMNS_OF_FORMAT_3).format(**_TYPES)},
    checksum INTEGER NOT NULL,
    traceparent TEXT,
    failure TEXT,  -- JSON.
    document BLOB NOT NULL
);
CREATE INDEX runs_by_status ON runs (status, run_id);
CREATE INDEX runs_by_workflow ON runs (workflow, run_id) WHERE workflow IS NOT NULL;
CREATE INDEX runs_due ON runs (workflow, due) WHERE due IS NOT NULL;
CREATE INDEX runs_ended ON runs (ended) WHERE ended IS NOT NULL;
"""

_OTHER_TABLES = """
CREATE TABLE shapes (digest TEXT PRIMARY KEY, drawing TEXT NOT NULL);

CREATE TABLE parts (
    run INTEGER NOT NULL,
    key BLOB NOT NULL,
    checksum INTEGER NOT NULL,
    body BLOB NOT NULL,
    UNIQUE (run, key)
);

CREATE TABLE waits (
    run INTEGER NOT NULL,
    id BLOB NOT NULL,
    number INTEGER NOT NULL,
    name BLOB,  -- NULL for a SLEEP.
    deadline REAL,
    PRIMARY KEY (run, id)
) WITHOUT ROWID;
CREATE INDEX waits_by_name ON waits (run, name, number, deadline);

CREATE TABLE signals (  -- Those not yet taken.
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- Grows in the order of commits, for the doorbell.
    run INTEGER NOT NULL,
    number INTEGER NOT NULL,
    name BLOB NOT NULL,
    wait_id BLOB,
    sent REAL NOT NULL,
    checksum INTEGER NOT NULL,
    traceparent TEXT,
    payload BLOB NOT NULL,
    UNIQUE (run, number)
);
CREATE INDEX signals_by_name ON signals (run, name, wait_id, number, sent);

CREATE TABLE signal_keys (
    run INTEGER NOT NULL,
    digest BLOB NOT NULL,  -- SHA-256.
    PRIMARY KEY (run, digest)
) WITHOUT ROWID;

CREATE TABLE history (
    run INTEGER NOT NULL,
    slot INTEGER NOT NULL,  -- The number modulo the bound, so that a new row replaces the oldest.
    number INTEGER NOT NULL,
    started REAL NOT NULL,
    ended REAL NOT NULL,
    attempt INTEGER,
    node BLOB NOT NULL,
    child TEXT NOT NULL,
    error BLOB,
    PRIMARY KEY (run, slot)
) WITHOUT ROWID;
"""

_ADDITIONS = f"""
{ADDITIONS.format(**_TYPES)};
CREATE TABLE clock (wall_minus_monotonic REAL NOT NULL);
"""

_SCHEMA = _RUNS + _OTHER_TABLES + _ADDITIONS
_OUR_NAMES = re.findall(r"CREATE (?:TABLE|INDEX|UNIQUE INDEX) (\w+)", _SCHEMA)

_FROM_FORMAT_1 = f"""
ALTER TABLE runs RENAME TO format_1;
{_SCHEMA}
INSERT INTO runs (run_id, status, steps, created, updated, ended, checksum, document)
SELECT run_id, status, steps, updated, updated,
    CASE WHEN status IN ('failed', 'finished') THEN updated END, checksum, CAST(document AS BLOB)
FROM format_1 ORDER BY rowid;
DROP TABLE format_1;
"""

_KEPT_COLUMNS = """
    id, run_id, workflow, shape, status, steps, created, updated, ended, due, owner, fence, crashes,
    cancel_requested, last_signal, last_wait, last_history, inbox, parts_checksum, checksum,
    traceparent, failure, document
"""

# The table "runs" is copied, so that its long columns stay last. Its counter of ids moves with it,
# so that no id is used again.
_FROM_FORMAT_2 = f"""
DROP INDEX runs_by_status;
DROP INDEX runs_by_workflow;
DROP INDEX runs_due;
DROP INDEX runs_ended;
ALTER TABLE runs RENAME TO format_2;
{_RUNS}
UPDATE sqlite_sequence SET name = 'runs' WHERE name = 'format_2';
INSERT INTO runs ({_KEPT_COLUMNS}, lease_until, stalls)
SELECT {_KEPT_COLUMNS}, lease, crashes FROM format_2;
DROP TABLE format_2;
{_ADDITIONS}
"""


def prepare(
    db: sqlite3.Connection,
    alone: Callable[[], AbstractContextManager[None]],
    *,
    shared: bool = False,
) -> str | None:
    """Bring an empty or older file to this format. Returns the reason if it cannot be used.

    If it may be ``shared``, a file that has only an application's tables gets ours as well.
    """
    if sqlite3.sqlite_version_info < (3, 24):
        return f"it needs SQLite 3.24, and this Python has {sqlite3.sqlite_version}; upgrade that"
    db.execute(f"PRAGMA page_size = {_PAGE_BYTES}")  # A file that has pages keeps their size.
    with db:
        # This is not IMMEDIATE, so that opening a store need not wait for a writer. If another
        # process makes the tables first, our write is refused as busy and all this is done again.
        db.execute("BEGIN")
        (application,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        is_empty = not application and not db.execute("SELECT 1 FROM sqlite_master").fetchall()
        if shared and application != _APPLICATION_ID:
            clash = _clash_in(db, application, version)
            if clash is not None:
                return f"it cannot be shared, since {clash}"
            _commit_script(db, _SCHEMA)
        elif is_empty:
            _commit_script(db, _SCHEMA)
        elif application != _APPLICATION_ID:
            return (
                "it is another program's database; use a file of its own, or open it once with "
                "shared=True, which adds the store's tables to it"
            )
        elif version > FORMAT:
            return (
                f"it has format {version} and this release reads up to {FORMAT}; "
                "upgrade amrita-trio"
            )
        elif version < FORMAT:
            with alone():
                _commit_script(db, _FROM_FORMAT_2 if version == 2 else _FROM_FORMAT_1)
    return None


def _clash_in(db: sqlite3.Connection, application: int, version: int) -> str | None:
    """What an application's file is using that the store needs, and what to do about that."""
    for pragma, value in [("application_id", application), ("user_version", version)]:
        if value:
            return f"its {pragma} is in use, as {value}; give the store a file of its own"
    # Tables, views and indexes share one set of names, in which case does not count.
    found = db.execute("SELECT type, name FROM sqlite_master WHERE type != 'trigger' ORDER BY name")
    taken = [f"{kind} {name!r}" for kind, name in found if name.lower() in _OUR_NAMES]
    if taken:
        return (
            f"the store needs the name of its {' and its '.join(taken)}; rename yours, or give "
            "the store a file of its own"
        )
    return None


def _commit_script(db: sqlite3.Connection, script: str) -> None:
    """Run the script within the open transaction, mark the file as ours, and commit."""
    for statement in script.split(";\n"):  # ``executescript`` would commit before it began.
        db.execute(statement)
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT}")
    db.commit()
