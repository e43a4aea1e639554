"""Show one run: why it failed or what it waits for, its state, its history and its diagram."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs

from .arguments import add_json_flag, count
from .console import Console, timestamp
from .status import ExitStatus, Problem
from .store import add_store_flag, inspect_existing_run, location_of, on_store

if TYPE_CHECKING:
    from ..durable import RunInfo, SQLStore, StepRecord

_STEPS_SHOWN = 20
_INDENT = "  "


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run_id", metavar="RUN")
    parser.add_argument(
        "--history",
        type=count,
        metavar="N",
        help=f"the last N steps (default: {_STEPS_SHOWN}, and with --json all that are kept)",
    )
    parser.add_argument("--diagram", action="store_true", help="print only the Mermaid source")
    add_store_flag(parser)
    add_json_flag(parser)


def run(options: argparse.Namespace) -> int:
    console: Console = options.console
    run_id: str = options.run_id
    location = location_of(options)
    if options.diagram:
        _show_only_diagram(console, location, run_id)
        return ExitStatus.DONE

    async def read(store: SQLStore) -> tuple[RunInfo, list[StepRecord], str | None]:
        info = await inspect_existing_run(store, run_id)
        return info, await store.history(run_id), await store.diagram(run_id)

    info, history, diagram = on_store(location, read)
    if console.as_json:
        if options.history is not None:
            history = history[-options.history :]
        console.json({**attrs.asdict(info, recurse=False), "history": history, "diagram": diagram})
        return ExitStatus.DONE

    _show_summary(console, info)
    if info.failure is not None and info.failure.traceback:
        _show_heading(console, "Traceback")
        _show_text(console, info.failure.traceback)
    if info.in_flight:
        _show_steps_in_flight(console, info)
    if info.waits:
        _show_waits(console, info)
    _show_heading(console, "State")
    console.readable_json(info.state, _INDENT)
    if history:
        _show_history(console, history, options.history or _STEPS_SHOWN)
    if diagram is not None:
        _show_heading(console, "Diagram")
        _show_text(console, diagram)
    return ExitStatus.DONE


def _show_only_diagram(console: Console, location: str, run_id: str) -> None:
    source = on_store(location, lambda store: store.diagram(run_id))
    if source is None:
        hint = "it gets one when a worker takes it up"
        raise Problem(f"run {run_id!r} has no diagram yet; {hint}", ExitStatus.REFUSED)
    if console.as_json:
        console.json({"diagram": source})
    else:
        _show_text(console, source, indent="")


def _show_summary(console: Console, info: RunInfo) -> None:
    status: str = info.status
    if info.cancel_requested and status not in ("cancelled", "finished"):
        status += ", to be cancelled"
    elif info.pause_requested and status in ("pending", "running", "waiting"):
        status += ", to be paused"
    failure = info.failure
    facts = {  # Those that are None are left out.
        "Run": info.run_id,
        "Workflow": info.workflow,
        "Status": status,
        "Blocked": info.blocked,
        "Failed at": failure.node if failure else None,
        "Error": failure.error if failure else None,
        "Steps": info.steps,
        "Created": timestamp(info.created),
        "Updated": timestamp(info.updated),
        "Due": timestamp(info.due),
        "Owner": info.owner,
        "Crashes": info.crashes or None,
        "Signals not taken": info.signals or None,
    }
    console.table((label, value) for label, value in facts.items() if value is not None)


def _show_steps_in_flight(console: Console, info: RunInfo) -> None:
    _show_heading(console, "In flight")
    rows: list[Sequence[object]] = [("NODE", "CHILD", "SINCE")]
    rows += [(step.node, step.child, timestamp(step.since)) for step in info.in_flight]
    console.table(rows, _INDENT)


def _show_waits(console: Console, info: RunInfo) -> None:
    _show_heading(console, "Waits for")
    rows: list[Sequence[object]] = [("SIGNAL", "WAIT ID", "DEADLINE", "EXPECTS")]
    for wait in info.waits:
        name = "(SLEEP)" if wait.name is None else wait.name
        rows.append((name, wait.id, timestamp(wait.deadline), wait.expect))
    if not any(wait.expect for wait in info.waits):
        rows = [row[:-1] for row in rows]
    console.table(rows, _INDENT)


def _show_history(console: Console, history: Sequence[StepRecord], most: int) -> None:
    title = "History"
    if len(history) > most:
        title += f" (the last {most} of {len(history)}; see --history)"
    _show_heading(console, title)
    shown = history[-most:]
    has_events = any(record.kind != "step" for record in shown)
    story = "ERROR OR EVENT" if has_events else "ERROR"
    heading = ("STEP", "STARTED", "SECONDS", "NODE", "CHILD", "ATTEMPT", story)
    rows: list[Sequence[object]] = [heading]
    for record in shown:
        started = timestamp(record.started)
        seconds = f"{record.ended - record.started:.3f}"
        what = (_label(record), record.child, record.attempt, record.error)
        rows.append((record.step, started, seconds, *what))
    if all(record.step is None for record in shown):  # Release 1.1.0 recorded no numbers.
        rows = [row[1:] for row in rows]
    console.table(rows, _INDENT)


def _label(record: StepRecord) -> str:
    """Such as "ship", "(retry)" or "ship (killed)"."""
    if record.kind == "step":
        return record.node
    return f"{record.node} ({record.kind})".lstrip()


def _show_heading(console: Console, title: str) -> None:
    console.line()
    console.line(title)


def _show_text(console: Console, text: str, indent: str = _INDENT) -> None:
    """The indent keeps a line of the user's from passing for a heading."""
    for line in text.rstrip("\n").split("\n"):
        console.line(indent + line)
