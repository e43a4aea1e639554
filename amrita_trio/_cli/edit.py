"""Change fields of the state of a run that nobody is running."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from .._from_json._misfit import Mismatch
from .arguments import JSON_FORMS, add_json_flag, add_workflow_arguments, read_json, workflow_of
from .console import Console
from .status import ExitStatus
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import SQLStore
    from ..durable._state.differences import StateDifference

_LONGEST_VALUE = 200  # A longer value is cut short, except under --json.


def configure(parser: argparse.ArgumentParser) -> None:
    add_workflow_arguments(parser)
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument("change", metavar="CHANGE", help=f"the fields to change: {JSON_FORMS}")
    parser.add_argument("--dry-run", action="store_true", help="check and print it; save nothing")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    location = location_of(options)
    from ..durable._sql.editing import edit_and_report  # noqa: PLC0415 - an extra
    from .changes import change_from, refusals_as_problems  # noqa: PLC0415 - it needs an extra

    data = read_json(options.change, "the change")
    workflow = workflow_of(options)
    change = change_from(data, workflow)
    console: Console = options.console
    run_id: str = options.run_id
    dry_run: bool = options.dry_run

    async def work(store: SQLStore) -> int:
        with refusals_as_problems():
            revision = await edit_and_report(store._backend, workflow, run_id, change, dry_run)
        changes = [_as_fields(difference) for difference in revision.differences]
        is_edited = bool(changes) and not dry_run
        if console.as_json:
            console.json({"run_id": run_id, "edited": is_edited, "changes": changes})
            return ExitStatus.DONE
        _show_changes(console, run_id, changes, dry_run)
        if is_edited:
            info = await inspect_existing_run(store, run_id)
            if info.status in ("failed", "suspended") and info.workflow is not None:
                console.aside(f"the run is still {info.status}; `amrita-trio retry` goes on")
        return ExitStatus.DONE

    return on_store(location, work)


def _as_fields(difference: StateDifference) -> dict[str, Any]:
    """A side on which the key or the item does not exist is left out."""
    from ..durable._state.differences import ABSENT  # noqa: PLC0415 - an extra

    fields = {"path": difference.path, "before": difference.before, "after": difference.after}
    return {name: value for name, value in fields.items() if value is not ABSENT}


def _show_changes(
    console: Console, run_id: str, changes: list[dict[str, Any]], dry_run: bool
) -> None:
    if not changes:
        console.line(f"this change leaves run {run_id!r} as it is")
        return
    console.line(f"would edit run {run_id!r}" if dry_run else f"edited run {run_id!r}")
    for change in changes:
        sides = [_side(console, change, name) for name in ("before", "after")]
        console.line(f"  {Mismatch(change['path'], ' -> '.join(sides))}")


def _side(console: Console, change: dict[str, Any], name: str) -> str:
    if name not in change:
        return "(absent)"
    # Passwords are hidden first, since JSON's escapes or the cut would disguise them.
    text = json.dumps(console._for_json(change[name]), ensure_ascii=False)
    if len(text) > _LONGEST_VALUE:
        return text[:_LONGEST_VALUE] + "..."
    return text
