"""The store that a subcommand works on, and what its errors mean for the exit status."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, TypeVar

import trio

from ..exceptions import SignalRefused, SnapshotError, search_exceptions
from .status import Exit, Problem

if TYPE_CHECKING:
    from ..durable import SQLStore

T = TypeVar("T")
VARIABLE = "AMRITA_TRIO_STORE"
_URL = re.compile("postgres(ql)?://")
# As a path, one of these would become a file with a password in its name.
_MISTYPED = re.compile(
    r"(?i)://|^\s*postgres(ql)?:|:[^/\\]*@|(^|\s)(host|dbname|user|password)\s*="
)


def add_store_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--store", help=f"a SQLite file or a postgresql:// URL (default: ${VARIABLE})"
    )
    parser.epilog = (
        "Exit status: 0 done, 1 the awaited run failed or was cancelled, 2 a mistake in the "
        "command, 3 no such run, 4 the run refuses, 5 the store cannot be used, 6 timed out."
    )


def location_of(options: argparse.Namespace, *, create: bool = False) -> str:
    """Checks all that can be checked before any code of the user's is imported."""
    try:
        from .. import durable  # noqa: F401, PLC0415 - an extra
    except ImportError as error:
        raise Problem('this needs the durable extra: pip install "amrita-trio[durable]"') from error
    location: str = os.environ.get(VARIABLE, "") if options.store is None else options.store
    if not location:
        raise Problem(f"no store is given; pass --store, or set {VARIABLE}")
    if _URL.match(location):
        return location
    if os.path.exists(location):
        return os.path.abspath(location)
    if _MISTYPED.search(location):
        raise Problem("the store is a SQLite file's path, or a URL that begins with postgresql://")
    if not create:
        hint = "check the path; only `start` and `worker` create one"
        raise Problem(f"there is no store at {location!r}; {hint}", Exit.STORE)
    return location if location == ":memory:" else os.path.abspath(location)


@asynccontextmanager
async def opened(location: str) -> AsyncIterator[SQLStore]:
    from ..durable import StoreError, UnknownRun, open_store  # noqa: PLC0415 - an extra

    meanings = (
        (UnknownRun, Exit.UNKNOWN_RUN),
        (SignalRefused, Exit.REFUSED),
        (StoreError | SnapshotError, Exit.STORE),
    )
    try:
        async with AsyncExitStack() as stack:
            try:
                store = await stack.enter_async_context(open_store(location))
            except (StoreError, ValueError) as error:
                if isinstance(error, ValueError) or isinstance(error.__cause__, ImportError):
                    raise Problem(str(error)) from error
                raise
            yield store
    except BaseException as error:
        first = search_exceptions([error])[0]  # A store may have a nursery.
        if first is not error and isinstance(first, Problem | KeyboardInterrupt):
            raise first from None
        for kind, status in meanings:
            if isinstance(first, kind):
                raise Problem(str(first), status) from error
        raise


def on_store(location: str, work: Callable[[SQLStore], Awaitable[T]]) -> T:
    async def main() -> T:
        async with opened(location) as store:
            try:
                return await work(store)
            except ValueError as error:  # An id or a name that no store can hold.
                raise Problem(str(error)) from error

    return trio.run(main)
