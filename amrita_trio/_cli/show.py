"""Show one run: why it failed or what it waits for, its state, its history and its diagram."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs

from .arguments import add_json_flag, count
from .console import Console, moment
from .status import Exit, Problem, unknown_run
from .store import add_store_flag, location_of, on_store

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
        if (source := on_store(location, lambda store: store.diagram(run_id))) is None:
            hint = "it gets one when a worker takes it up"
            raise Problem(f"run {run_id!r} has no diagram yet; {hint}", Exit.REFUSED)
        console.json({"diagram": source}) if console.as_json else _lines(console, source, "")
        return Exit.DONE

    async def read(store: SQLStore) -> tuple[RunInfo, list[StepRecord], str | None]:
        if (info := await store.inspect_run(run_id)) is None:
            raise unknown_run(run_id)
        return info, await store.history(run_id), await store.diagram(run_id)

    info, history, diagram = on_store(location, read)
    if console.as_json:
        recent = history[-(options.history or len(history)) :]
        console.json(attrs.asdict(info, recurse=False) | {"history": recent, "diagram": diagram})
        return Exit.DONE
    _summary(console, info)
    _heading(console, "State")
    console.data(info.state, _INDENT)
    if history:
        _history(console, history, options.history or _STEPS_SHOWN)
    if diagram is not None:
        _heading(console, "Diagram")
        _lines(console, diagram)
    return Exit.DONE


def _summary(console: Console, info: RunInfo) -> None:
    to_be_cancelled = info.cancel_requested and info.status not in ("cancelled", "finished")
    facts = {
        "Run": info.run_id,
        "Workflow": info.workflow,
        "Status": info.status + (", to be cancelled" if to_be_cancelled else ""),
        "Blocked": info.blocked,
        "Failed at": info.failure and info.failure.node,
        "Error": info.failure and info.failure.error,
        "Steps": info.steps,
        "Created": moment(info.created),
        "Updated": moment(info.updated),
        "Due": moment(info.due),
        "Owner": info.owner,
        "Crashes": info.crashes or None,
        "Signals not taken": info.signals or None,
    }
    console.table(fact for fact in facts.items() if fact[1] is not None)
    if info.failure is not None and info.failure.traceback:
        _heading(console, "Traceback")
        _lines(console, info.failure.traceback)
    if info.waits:
        _heading(console, "Waits for")
        rows = [
            ("(SLEEP)" if it.name is None else it.name, it.id, moment(it.deadline))
            for it in info.waits
        ]
        console.table([("SIGNAL", "WAIT ID", "DEADLINE"), *rows], _INDENT)


def _history(console: Console, history: Sequence[StepRecord], shown: int) -> None:
    cut = f" (the last {shown} of {len(history)}; see --history)" if len(history) > shown else ""
    _heading(console, f"History{cut}")
    rows = [
        (
            moment(it.started),
            f"{it.ended - it.started:.3f}",
            it.node if it.kind == "step" else f"({it.kind})",
            it.child,
            it.attempt,
            it.error,
        )
        for it in history[-shown:]
    ]
    console.table([("STARTED", "SECONDS", "NODE", "CHILD", "ATTEMPT", "ERROR"), *rows], _INDENT)


def _heading(console: Console, title: str) -> None:
    console.line()
    console.line(title)


def _lines(console: Console, text: str, indent: str = _INDENT) -> None:
    """Indented, so that a line of the user's cannot pass for a heading."""
    for line in text.rstrip("\n").split("\n"):
        console.line(indent + line)
