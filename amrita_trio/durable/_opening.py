"""``open_store``: the right store for a path or a URL."""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import trio

from ._sql_store import SQLStore
from ._sqlite import SQLiteStore
from ._store import StoreError

_URL = re.compile(r"\s*([A-Za-z][\w+.-]+):/")


@asynccontextmanager
async def open_store(where: str | os.PathLike[str], **options: Any) -> AsyncIterator[SQLStore]:
    """The path of an SQLite file, or a ``postgresql://`` URL. The options are that store's."""
    scheme = match[1].lower() if isinstance(where, str) and (match := _URL.match(where)) else None
    if scheme in ("postgresql", "postgres"):
        try:
            postgres = importlib.import_module("._postgres", __package__)
        except ImportError as error:
            raise StoreError('PostgreSQL needs psycopg: install "amrita-trio[postgres]"') from error
        async with postgres.open_postgres(where, **options) as store:
            yield store
    elif scheme is not None or (isinstance(where, str) and re.search(r"\bpassword *=", where)):
        # It may hold a password, so it is neither shown nor made the name of a file.
        raise StoreError("a store is the path of an SQLite file, or a postgresql:// URL")
    else:
        with await trio.to_thread.run_sync(partial(SQLiteStore, where, **options)) as store:
            yield store
