"""Take up and drive the runs of these workflows, until SIGTERM or Ctrl-C."""

from __future__ import annotations

import argparse
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

import trio

from .._logger import logger
from .._termination import listening_for_sigterm
from ..exceptions import search_exceptions
from .arguments import count, seconds
from .loading import add_options_flag, keywords_from, load, load_workflows
from .log import logging_to
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, opened

if TYPE_CHECKING:
    from ..durable import Workflow

# The keywords of ``run_worker`` that have a flag, each with its parser, placeholder and help.
_SETTINGS = {
    "concurrency": (count, "N", "runs at a time (default: 100)"),
    "lease": (seconds, "TIME", "after which a silent worker's runs go to others (default: 30s)"),
    "grace": (seconds, "TIME", "for the steps in flight, once told to stop (default: 20s)"),
    "max_crashes": (count, "N", "claims in a row that may get nowhere with a run (default: 5)"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets", nargs="+", metavar="MODULE:NAME", help="a Workflow, or a list of them"
    )
    for name, (parse, metavar, text) in _SETTINGS.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=parse, metavar=metavar, help=text)
    add_options_flag(parser)
    parser.add_argument(
        "--log-level", choices=("debug", "info", "warning", "error"), default="info"
    )
    add_store_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options, create=True)
    with logging_to(options.console, options.log_level):
        workflows = _load_all(options.targets)
        user_options = {} if options.options is None else load(options.options)
        flags = {name: getattr(options, name) for name in _SETTINGS}
        given_flags = {name: value for name, value in flags.items() if value is not None}
        try:
            trio.run(_work_until_stopped, location, workflows, user_options, given_flags)
        except BaseExceptionGroup as group:
            first = search_exceptions([group])[0]
            if isinstance(first, Problem):
                raise first from None
            raise
    return ExitStatus.DONE


def _load_all(targets: list[str]) -> list[Workflow[Any]]:
    """The workflows of all the targets. One that several targets hold is listed once."""
    by_identity = {}
    for target in targets:
        for workflow in load_workflows(target):
            by_identity[id(workflow)] = workflow
    return list(by_identity.values())


async def _work_until_stopped(
    location: str, workflows: list[Workflow[Any]], user_options: object, flags: dict[str, Any]
) -> None:
    """Open the store and the user's resources, and run a worker until SIGTERM or Ctrl-C."""
    from ..durable import run_worker  # noqa: PLC0415 - an extra

    # While things are still being opened, a stop cancels everything. Once the worker runs, it
    # cancels only the worker: the store and the user's resources have to outlast the grace, and
    # then be closed without being cancelled.
    everything = trio.CancelScope()
    only_the_worker = trio.CancelScope()
    to_cancel = everything

    def stop(os_signal: signal.Signals) -> None:
        if not to_cancel.cancel_called:
            logger.info("%s: handing the runs back; Ctrl-C stops at once", os_signal.name)
            to_cancel.cancel()
        elif os_signal == signal.SIGINT:  # Not SIGTERM, which a supervisor may well send twice.
            os._exit(ExitStatus.INTERRUPTED)

    async def stop_at_each(interrupts: AsyncIterator[int]) -> None:
        async for _ in interrupts:
            stop(signal.SIGINT)

    with (
        trio.open_signal_receiver(signal.SIGINT) as interrupts,
        listening_for_sigterm(partial(stop, signal.SIGTERM), replace=True),
    ):
        async with trio.open_nursery() as nursery, AsyncExitStack() as stack:
            # This comes first on the stack, so that Ctrl-C is heard until all else is closed.
            stack.callback(nursery.cancel_scope.cancel)
            stack.enter_context(everything)
            nursery.start_soon(stop_at_each, interrupts)
            store = await stack.enter_async_context(opened(location, connect_wait=inf))
            keywords = {**await keywords_from(user_options, stack), **flags}
            await trio.lowlevel.checkpoint_if_cancelled()
            to_cancel = only_the_worker
            with only_the_worker:
                await _run_worker(partial(run_worker, store, workflows, **keywords))


async def _run_worker(worker: Callable[..., Awaitable[None]]) -> None:
    """``nursery.start`` tells a bad keyword, which raises before the start, from a later error."""
    async with trio.open_nursery() as nursery:
        try:
            await nursery.start(worker)
        except (TypeError, ValueError) as error:
            raise Problem(f"the worker cannot start: {error}") from error
