"""Take up and drive the runs of these workflows, until SIGTERM or Ctrl-C."""

from __future__ import annotations

import argparse
import inspect
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any

import trio

from .._logger import logger
from .._termination import listening_for_sigterm
from ..exceptions import search_exceptions
from .arguments import count, seconds
from .loading import described, load, load_workflows
from .log import logging_to
from .status import Exit, Problem
from .store import add_store_flag, location_of, opened

if TYPE_CHECKING:
    from ..durable import Workflow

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
    for name, (kind, metavar, text) in _SETTINGS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=text)
    parser.add_argument(
        "--options",
        metavar="MODULE:NAME",
        help="keywords for the interpreter, such as extra_args and observers: a dict, or a "
        "function that gives one or a context manager of one",
    )
    parser.add_argument(
        "--log-level", choices=("debug", "info", "warning", "error"), default="info"
    )
    add_store_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options, create=True)
    with logging_to(options.console, options.log_level):
        loaded = {id(it): it for target in options.targets for it in load_workflows(target)}
        given = {} if options.options is None else load(options.options)
        flags = {name: it for name in _SETTINGS if (it := getattr(options, name)) is not None}
        try:
            trio.run(_until_signalled, location, [*loaded.values()], given, flags)
        except BaseExceptionGroup as group:
            if isinstance(first := search_exceptions([group])[0], Problem):
                raise first from None
            raise
    return Exit.DONE


async def _until_signalled(
    location: str, workflows: list[Workflow[Any]], given: object, flags: dict[str, Any]
) -> None:
    from ..durable import run_worker  # noqa: PLC0415 - an extra

    starting = trio.CancelScope()
    working = trio.CancelScope()
    # Once the worker runs, only it is cancelled: the store and the user's resources have to
    # outlast the grace, and then be closed in peace.
    to_cancel = starting

    def stop(number: signal.Signals) -> None:
        if not to_cancel.cancel_called:
            logger.info("%s: handing the runs back; Ctrl-C stops at once", number.name)
            to_cancel.cancel()
        elif number == signal.SIGINT:  # Supervisors may well send SIGTERM twice.
            os._exit(130)

    async def listen(signals: AsyncIterator[int]) -> None:
        async for _ in signals:
            stop(signal.SIGINT)

    with (
        trio.open_signal_receiver(signal.SIGINT) as interrupts,
        listening_for_sigterm(partial(stop, signal.SIGTERM), replace=True),
    ):
        async with trio.open_nursery() as nursery, AsyncExitStack() as stack:
            stack.callback(nursery.cancel_scope.cancel)
            stack.enter_context(starting)
            nursery.start_soon(listen, interrupts)
            store = await stack.enter_async_context(opened(location, connect_wait=inf))
            keywords = {**await _keywords(given, stack), **flags}
            await trio.lowlevel.checkpoint_if_cancelled()
            to_cancel = working
            with working:
                await _work(partial(run_worker, store, workflows, **keywords))


async def _work(worker: Callable[..., Awaitable[None]]) -> None:
    async with trio.open_nursery() as nursery:
        try:
            await nursery.start(worker)
        except (TypeError, ValueError) as error:
            raise Problem(f"the worker cannot start: {error}") from error


async def _keywords(given: Any, stack: AsyncExitStack) -> Mapping[str, Any]:
    try:
        found = given() if callable(given) else given
        if isinstance(found, AbstractAsyncContextManager):
            found = await stack.enter_async_context(found)
        elif isinstance(found, AbstractContextManager):
            found = stack.enter_context(found)
        elif inspect.isawaitable(found):
            found = await found
    except Exception as error:
        raise Problem(f"--options failed: {described(error)}") from error
    if not isinstance(found, Mapping):
        raise Problem(
            f"--options gives a {type(found).__name__}; make it a dict of the interpreter's "
            'keywords, such as {"extra_args": (client,)}'
        )
    return found
