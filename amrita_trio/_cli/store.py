"""The store that a subcommand works on, and what its errors mean for the exit status."""

from __future__ import annotations

import argparse
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import trio

from ..exceptions import SignalRefused, SnapshotError, search_exceptions
from .status import ExitStatus, Problem

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore

T = TypeVar("T")
STORE_VARIABLE = "AMRITA_TRIO_STORE"


def add_store_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--store",
        help="a SQLite file, a postgresql:// URL, or 'host=HOST dbname=DATABASE' "
        f"(default: ${STORE_VARIABLE})",
    )
    parser.epilog = (
        "Exit status: 0 done, 1 the awaited run failed or was cancelled, 2 a mistake in the "
        "command, 3 no such run, 4 the run refuses, 5 the store cannot be used, 6 timed out."
    )


def location_of(options: argparse.Namespace, *, create: bool = False) -> str:
    """The store that ``--store`` or the environment names. A file is given by its absolute path.

    This checks all that can be checked before any code of the user's is imported. A file has to
    exist, unless the subcommand may ``create`` it.
    """
    try:
        from ..durable import StoreError  # noqa: PLC0415 - an extra
        from ..durable._opening import is_file  # noqa: PLC0415 - an extra
    except ImportError as error:
        raise Problem('this needs the durable extra: pip install "amrita-trio[durable]"') from error
    location: str | None = options.store
    if location is None:
        location = os.environ.get(STORE_VARIABLE)
    if not location:
        raise Problem(f"no store is given; pass --store, or set {STORE_VARIABLE}")
    try:
        if not is_file(location):
            return location
    except StoreError as error:
        raise Problem(str(error)) from error
    if os.path.exists(location):
        return os.path.abspath(location)
    if not create:
        hint = "check the path; only `start` and `worker` create one"
        raise Problem(f"there is no store at {location!r}; {hint}", ExitStatus.STORE)
    if location == ":memory:":
        return location  # Opening it gives the error. As a path it would be an ordinary file.
    return os.path.abspath(location)


@asynccontextmanager
async def opened(location: str, **options: Any) -> AsyncIterator[SQLStore]:
    """``open_store``, with each error of the store, also in the block, raised as a ``Problem``."""
    from ..durable import StoreError, UnknownRun, open_store  # noqa: PLC0415 - an extra

    statuses = (
        (UnknownRun, ExitStatus.UNKNOWN_RUN),
        (SignalRefused, ExitStatus.REFUSED),
        (StoreError | SnapshotError, ExitStatus.STORE),
    )
    try:
        async with AsyncExitStack() as stack:
            try:
                store = await stack.enter_async_context(open_store(location, **options))
            except (StoreError, ValueError) as error:
                # A bad option or a missing extra is a mistake in the command, not in the store.
                if isinstance(error, ValueError) or isinstance(error.__cause__, ImportError):
                    raise Problem(str(error)) from error
                raise
            yield store
    except BaseException as error:
        # A store may have a nursery, and so may have wrapped the error in a group.
        first = search_exceptions([error])[0]
        if first is not error and isinstance(first, Problem | KeyboardInterrupt):
            raise first from None
        for kind, status in statuses:
            if isinstance(first, kind):
                raise Problem(str(first), status) from error
        raise


def on_store(location: str, work: Callable[[SQLStore], Awaitable[T]], **options: Any) -> T:
    """Run ``work`` on the store, which is opened with ``options``, in a ``trio.run`` of its own."""

    async def main() -> T:
        async with opened(location, **options) as store:
            try:
                return await work(store)
            except ValueError as error:  # An id or a name that no store can hold.
                raise Problem(str(error)) from error

    return trio.run(main)


async def inspect_existing_run(store: SQLStore, run_id: str) -> RunInfo:
    info = await store.inspect_run(run_id)
    if info is None:
        raise no_such_run(run_id)
    return info


def no_such_run(run_id: str) -> Problem:
    message = f"there is no run {run_id!r}; `amrita-trio runs` lists them"
    return Problem(message, ExitStatus.UNKNOWN_RUN)
