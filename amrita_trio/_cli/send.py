"""Send a signal to a run."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .._from_json import Misfit, as_payload, convert
from ..exceptions import SignalRefused, SnapshotError
from .arguments import JSON_FORMS, add_json_flag, read_json
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore
    from ..types import Wait


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument("name", metavar="SIGNAL", help="the name that its WAIT has")
    parser.add_argument("payload", nargs="?", metavar="PAYLOAD", help=JSON_FORMS)
    parser.add_argument("--key", help="drop the signal if the run has had one with this key")
    parser.add_argument("--wait-id", metavar="ID", help="only for this wait, as `show` lists it")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options)
    run_id: str = options.run_id
    name: str = options.name
    data = None
    if options.payload is not None:
        data = read_json(options.payload, "the payload")

    async def work(store: SQLStore) -> bool:
        await _refuse_lost_digits(store, options, data)
        value = as_payload(data)
        try:
            return await store.send(run_id, name, value, key=options.key, wait_id=options.wait_id)
        except SnapshotError as error:
            raise Problem(str(error)) from error
        except SignalRefused as error:
            if not any(wait.expect for wait in await _waits_for(store, options)):
                raise
            raise Problem(f"{error}. {_hint(options)}", ExitStatus.REFUSED) from error

    sent = on_store(location, work)
    if sent:
        outcome = f"sent {name!r} to run {run_id!r}"
    else:
        outcome = f"run {run_id!r} has had a signal with that key already"
    options.console.result(outcome, run_id=run_id, sent=sent)
    return ExitStatus.DONE


async def _refuse_lost_digits(store: SQLStore, options: argparse.Namespace, data: Any) -> None:
    """A WAIT that expects no type gets plain floats, which cannot hold every number."""
    try:
        convert(data, Any)
    except Misfit as misfit:
        if not any(wait.expect for wait in await _waits_for(store, options)):
            raise Problem(
                f"the payload cannot be sent as it is written: {misfit}. For a Decimal, put the "
                "number in quotes"
            ) from misfit


async def _waits_for(store: SQLStore, options: argparse.Namespace) -> list[Wait]:
    """The open waits that the signal could go to."""
    info = await store.inspect_run(options.run_id)
    if info is None:
        return []
    named = [wait for wait in info.waits if wait.name == options.name]
    return [wait for wait in named if options.wait_id in (None, wait.id)]


def _hint(options: argparse.Namespace) -> str:
    if options.payload is None:
        return "The payload is null unless you give one, as JSON, after the signal's name"
    return "`amrita-trio show RUN` lists the open waits, and what each expects"
