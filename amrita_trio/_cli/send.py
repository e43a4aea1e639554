"""Send a signal to a run."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .._from_json import Misfit, convert
from ..exceptions import SnapshotError
from .arguments import JSON_FORMS, add_json_flag, read_json
from .status import ExitStatus, Problem
from .store import add_store_flag, location_of, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument("name", metavar="SIGNAL", help="the name that its WAIT has")
    parser.add_argument("payload", nargs="?", default="null", metavar="PAYLOAD", help=JSON_FORMS)
    parser.add_argument("--key", help="drop the signal if the run has had one with this key")
    parser.add_argument("--wait-id", metavar="ID", help="only for this wait, as `show` lists it")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options)
    run_id: str = options.run_id
    name: str = options.name
    value = _payload_from(read_json(options.payload, "the payload"))

    async def work(store: SQLStore) -> bool:
        try:
            return await store.send(run_id, name, value, key=options.key, wait_id=options.wait_id)
        except SnapshotError as error:
            raise Problem(str(error)) from error

    sent = on_store(location, work)
    if sent:
        outcome = f"sent {name!r} to run {run_id!r}"
    else:
        outcome = f"run {run_id!r} has had a signal with that key already"
    options.console.result(outcome, run_id=run_id, sent=sent)
    return ExitStatus.DONE


def _payload_from(data: Any) -> Any:
    """A payload has no annotation to go by, so its numbers become plain integers and floats."""
    try:
        return convert(data, Any)
    except Misfit as misfit:
        raise Problem(f"the payload cannot be sent as it is written: {misfit}") from misfit
