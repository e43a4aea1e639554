"""Forgetting the runs that ended long ago.

This is done a batch at a time, so that no transaction keeps the others waiting for long.
"""

from __future__ import annotations

from functools import partial

from . import runs
from .backend import Backend, Transaction
from .ownership import has_live_lease
from .runs import IS_UNDER_WAY, PLACEHOLDER, SELECT_RUNS, RunRow

PRUNED_AT_ONCE = 100


async def prune(backend: Backend, age: float, failed: bool, workflow: str | None) -> int:
    """Returns how many runs it has deleted. The arguments are those of ``SQLStore.prune``."""
    # A run that fails with a cancellation pending has an end time, but its FINALLYs are yet to run.
    condition = f"ended <= ? AND NOT ({IS_UNDER_WAY})"
    if not failed:
        condition += " AND status <> 'failed'"
    if workflow is not None:
        # The || keeps the index by workflow, which has every parked run too, from being chosen.
        condition += " AND workflow || '' = ?"
        return await _delete_all(backend, f"{condition} ORDER BY ended", age, workflow)
    # An owner that died before its first save has left a placeholder, which counts as no run.
    await _delete_all(backend, f"status = '{PLACEHOLDER}' AND created <= ? ORDER BY run_id", age)
    return await _delete_all(backend, f"{condition} ORDER BY ended", age)


async def _delete_all(backend: Backend, selection: str, age: float, *more: str) -> int:
    """Delete the selected rows that have no live lease, and return how many.

    The first parameter of ``selection`` is the time ``age`` seconds ago, and ``more`` are the rest.
    """

    def delete_batch(skipped: int, tx: Transaction) -> tuple[int, int]:
        rows = tx.rows(
            f"{SELECT_RUNS} WHERE {selection} LIMIT ? OFFSET ?{tx.skip_locked}",
            *(tx.now() - age, *more, PRUNED_AT_ONCE, skipped),
        )
        found = [RunRow(*row) for row in rows]
        unowned = [run.id for run in found if not has_live_lease(tx, run, backend.locks)]
        if unowned:
            runs.delete(tx, unowned)
        return len(found), len(unowned)

    total = 0
    spared = 0  # These rows stay at the head of the selection, so each later batch skips them.
    while True:
        found, deleted = await backend.change(partial(delete_batch, spared))
        if not found:
            return total
        total += deleted
        spared += found - deleted
