"""``open_store``: the right store for a path or a connection string.

SQLite makes a file of any name. So a mistyped connection string would become a store that no other
machine can see, with a password in its name. Text that looks like a connection string is therefore
either given to PostgreSQL or refused, in words that quote none of it.
"""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from types import ModuleType
from typing import Any

import trio

from .._util import check_seconds
from ._sql.arguments import check_flag
from ._sql.store import SQLStore
from ._sqlite.store import SQLiteStore, resolved_path
from ._store import StoreError

# SQLAlchemy names a driver after the "+", which makes no difference to us.
_POSTGRES_SCHEME = re.compile(r"(?i)(postgres|postgresql(\+\w+)?)://")
# Other drivers also take host=, user= and password=. Only these two keys show that it is libpq's.
_POSTGRES_PAIRS = re.compile(r"(?s)(?=\w+\s*=)(.*\s)?(dbname|service)\s*=")

# Text that begins with "./", "../", one slash or a drive is a path, whatever else is in it. Two
# slashes may be a URL without its scheme.
_PLAINLY_A_PATH = re.compile(r"(\.{1,2}|[A-Za-z]:)?(\\|/(?!/))")
_CONNECTION_STRING = re.compile(
    r"""
      ^[a-z][\w+.-]+:/ | ://                                # A URL. One letter would be a drive.
    | ^(file|jdbc|odbc|pgsql|postgres|postgresql|sqlite3?): # A scheme without slashes.
    | ^(//)?[^/\\:]{2,}:.*@                                 # user:password@host
    | ^[^/\\]+@[^/\\]+/                                     # user@host/database
    | ^[\w.@-]{2,}:\d{4,5}(/|$)                             # host:port
    | (^|[\s;])(host|hostaddr|dbname|service|sslmode)\s*=   # The keys of libpq,
    | (^|[\s;])(server|database|data\ source|driver|dsn)\s*=  # and those of ODBC and .NET.
    | \b(password|pwd)\s*=
    | ^\$\{?\w+\}?$                                         # A variable that nothing has expanded.
    """,
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


@asynccontextmanager
async def open_store(
    where: str | os.PathLike[str], *, connect_wait: float = 0, create: bool = True, **options: Any
) -> AsyncIterator[SQLStore]:
    """The path of an SQLite file, or PostgreSQL's URL or ``host=... dbname=...`` string.

    It waits up to ``connect_wait`` seconds for a PostgreSQL server that is not up yet. Without
    ``create``, a store that does not exist is an error. The other options are those of the store.
    """
    check_seconds("connect_wait", connect_wait)
    check_flag("create", create)
    if is_file(where):
        if not create and not (os.path.isfile(where) and os.path.getsize(where) > 0):
            raise StoreError(f"there is no store at {os.fspath(where)!r}; check the path")
        # Opening a file blocks, and may have to migrate it.
        sqlite_store = await trio.to_thread.run_sync(partial(SQLiteStore, where, **options))
        with sqlite_store:
            yield sqlite_store
        return
    postgres = _import_postgres()
    opening = postgres.open_postgres(where, connect_wait=connect_wait, create=create, **options)
    async with opening as store:
        yield store


def checked_location(where: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """``where``, made ready to be opened later, in any thread and from any working directory."""
    if is_file(where):
        return resolved_path(where)
    _import_postgres()  # A child that was forked during another thread's import would hang in it.
    return where


def _import_postgres() -> ModuleType:
    """This is imported only when it is needed, since psycopg is an extra."""
    try:
        return importlib.import_module("._postgres.store", __package__)
    except ImportError as error:
        raise StoreError('PostgreSQL needs psycopg: install "amrita-trio[postgres]"') from error


def is_file(where: str | os.PathLike[str]) -> bool:
    """True for an SQLite file, and False for PostgreSQL. Raises ``StoreError`` if it is neither."""
    if not isinstance(where, str) or _PLAINLY_A_PATH.match(where):
        return True
    text = as_libpq_reads_it(where)
    if text.startswith("postgresql://"):
        return False
    if _POSTGRES_PAIRS.match(text):
        if os.path.isfile(where):
            # Connecting would silently leave behind the runs that are in that file.
            raise StoreError(
                "the store is a PostgreSQL connection string, but there is also a file of that "
                "name here, which may hold runs. To open the file, begin its name with ./ and to "
                "connect, move the file away"
            )
        return False
    if _CONNECTION_STRING.search(text) and not _is_on_disk(where):
        raise StoreError(
            "a store is the plain path of an SQLite file, a postgresql:// URL, or a string such as "
            "'host=HOST dbname=DATABASE' that has dbname= or service=. This one is not shown, as "
            "it may hold a password. If it is the name of a file, begin it with ./"
        )
    return True


def as_libpq_reads_it(text: str) -> str:
    """Strip the spaces and quotes that a settings file leaves, and use the usual scheme."""
    text = text.strip()
    if text.startswith(("'", '"')) and text.endswith(text[0]):
        text = text[1:-1].strip()
    scheme = _POSTGRES_SCHEME.match(text)
    if scheme is None:
        return text
    return "postgresql://" + text[scheme.end() :]


def _is_on_disk(path: str) -> bool:
    """Whether the file exists, or the folder that it begins with, as ``ada@example.org/`` may."""
    if os.path.isfile(path):
        return True
    return "/" in path and os.path.isdir(path.partition("/")[0])
