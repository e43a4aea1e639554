"""Changing the state of a run that nobody is running.

The change is the user's code, which may be slow, and a transaction may be done twice. So an edit
reads the run in one transaction, calls the change, and writes in another. It takes no lease, which
would touch the run's due time, and count as a crash if the operator's process died. Instead the
second transaction checks that the run still has the save that the first has read.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._handle import Stored
from .._revision import Revision, check_change, revise
from .._store import FINAL, RunOwned, RunRefuses, event_record
from .._workflow import Workflow, check_workflow
from . import documents, history, runs, saves
from .arguments import check_run_id
from .backend import Backend, RunLocks, Transaction
from .ownership import has_live_lease
from .runs import RunRow

S = TypeVar("S")


async def edit(
    backend: Backend, workflow: Workflow[S], run_id: str, change: Callable[[S], object]
) -> S:
    revision = await edit_and_report(backend, workflow, run_id, change, dry_run=False)
    return revision.state


async def edit_and_report(
    backend: Backend,
    workflow: Workflow[S],
    run_id: str,
    change: Callable[[S], object],
    dry_run: bool,
) -> Revision[S]:
    """A ``dry_run`` refuses all that the edit would refuse, and writes nothing."""
    name = check_workflow(workflow).name
    check_run_id(run_id)
    check_change(change)

    def read(tx: Transaction) -> tuple[RunRow, Stored]:
        run = _require_editable(tx, run_id, name, backend.locks)
        return run, saves.read(tx, run)

    # Only a write can tell whether a lease is live.
    seen, stored = await backend.write(run_id, read)
    revision = await revise(workflow, stored, run_id, change)

    def write(tx: Transaction) -> None:
        run = _require_editable(tx, run_id, name, backend.locks)
        is_same_save = (
            run.id == seen.id
            and run.steps == seen.steps
            and run.parts_checksum == seen.parts_checksum
            and documents.read_document(tx, run) == stored.document
        )
        if not is_same_save:
            raise RunRefuses(
                f"run {run_id!r} has moved on, or has been edited, since this edit read it, so "
                "nothing is changed; look at it again, and repeat the edit if it still applies"
            )
        _save(tx, run, stored, revision)

    if revision.differences and not dry_run:
        await backend.write(run_id, write)
    return revision


def check_belongs(run: RunRow, workflow: str) -> None:
    """A run that ``run_durable`` began has no workflow, so any will do."""
    if run.workflow not in (workflow, None):
        raise RunRefuses(f"run {run.run_id!r} belongs to workflow {run.workflow!r}; pass that")


def _require_editable(
    tx: Transaction, run_id: str, workflow: str, locks: RunLocks | None
) -> RunRow:
    run = runs.require(tx, run_id)
    check_belongs(run, workflow)
    if run.status in FINAL:
        raise RunRefuses(
            f"run {run_id!r} is {run.status}, so no step would see an edit; fork it, or start "
            "another"
        )
    if has_live_lease(tx, run, locks):
        raise RunOwned(
            f"run {run_id!r} is being run, so it cannot be edited; pause it, edit it once it is "
            "suspended, and then retry it"
        )
    return run


def _save(tx: Transaction, run: RunRow, stored: Stored, revision: Revision[S]) -> None:
    edited = revision.stored
    parts: dict[str, str | None] = dict.fromkeys(stored.parts.keys() - edited.parts.keys())
    for name, text in edited.parts.items():
        if text != stored.parts.get(name):
            parts[name] = text
    now = tx.now()
    record = event_record("edit", now, f"edited {revision.changed_fields}")
    columns = {
        "updated": now,
        # A lease that has lapsed is still good until the fence moves. The rest of it stays in the
        # row, so that the next owner records its holder's death and unsaved work as usual.
        "fence": run.fence + 1,
        "last_history": history.add(tx, run, [record]),
    }
    saves.replace(tx, run, edited.document, parts, columns)
