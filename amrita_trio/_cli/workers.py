"""List the live workers, with their code and load. With --check, serve as a health probe."""

from __future__ import annotations

import argparse
import socket
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import trio

from .arguments import add_json_flag, seconds
from .console import Console, timestamp
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import WorkerInfo, WorkflowCode

_TIMEOUT_SECONDS = 5.0
_DIGITS_OF_SHAPE = 8


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="print one line, and exit with 0 only if there is one"
    )
    parser.add_argument("--workflow", metavar="NAME", help="only workers that have this workflow")
    parser.add_argument("--this-host", action="store_true", help="only workers on this host")
    parser.add_argument(
        "--timeout",
        type=seconds,
        default=_TIMEOUT_SECONDS,
        metavar="TIME",
        help=f"how long the store may take to answer (default: {_TIMEOUT_SECONDS:g}s)",
    )
    add_store_flag(parser)
    add_json_flag(parser)
    parser.epilog = (
        "Exit status: 0 done, 1 --check has found no live worker, 2 a mistake in the command, "
        "5 the store cannot be used, 6 it has not answered in time."
    )


def run(options: argparse.Namespace) -> int:
    console: Console = options.console
    found = trio.run(_ask_store, location_of(options), options.timeout)
    which = ""
    if options.workflow is not None:
        found = [worker for worker in found if _has_workflow(worker, options.workflow)]
        which += f" with workflow {options.workflow!r}"
    if options.this_host:
        host = socket.gethostname()
        found = [worker for worker in found if worker.host == host]
        which += f" on host {host!r}"

    if console.as_json:
        console.json({"workers": found})
    elif options.check or not found:
        console.line(f"live workers{which}: {len(found)}")
    else:
        _show_table(console, found)
    if options.check and not found:
        return ExitStatus.NO_WORKER
    return ExitStatus.DONE


async def _ask_store(location: str, timeout: float) -> list[WorkerInfo]:
    """The store gets a thread that can be left behind.

    A cancellation would not do. It waits for a call that the database has been given, and for the
    opening of a file, either of which may take half a minute.
    """
    ask = partial(on_store, location, lambda store: store.workers(), create=False)
    with trio.move_on_after(timeout):
        return await trio.to_thread.run_sync(ask, abandon_on_cancel=True)
    hint = "check that its database is up, or raise --timeout"
    raise Problem(f"the store has not answered within {timeout:g} s; {hint}", ExitStatus.TIMED_OUT)


def _has_workflow(worker: WorkerInfo, name: str) -> bool:
    return any(code.workflow == name for code in worker.code)


def _show_table(console: Console, found: Sequence[WorkerInfo]) -> None:
    rows: list[Sequence[object]] = [("WORKER", "LOAD", "STARTED", "WORKFLOWS")]
    for worker in found:
        load = f"{worker.load}/{worker.concurrency}"
        code = ", ".join(map(_describe_code, worker.code))
        rows.append((worker.name, load, timestamp(worker.started), code))
    console.table(rows)


def _describe_code(code: WorkflowCode) -> str:
    shape = code.shape[:_DIGITS_OF_SHAPE]
    if code.follows:
        return f"{code.workflow} ({shape}, follows)"
    return f"{code.workflow} ({shape})"
