"""Waking the parked runs that new code may have given a reason to go on.

A signal wakes a run only if one of its stored waits has that name. But a deploy may have renamed
the wait, and only following the new graph can tell. So a worker that follows looks for the parked
runs of other shapes that have signals, and makes them due. Each then has the worker's own shape,
and is not found again.
"""

from __future__ import annotations

from collections.abc import Mapping

from .backend import Transaction, marks

_WOKEN_AT_ONCE = 100
_IS_PARKED = "status = 'waiting' AND lease_until IS NULL AND next_try IS NULL"
_IS_NOT_DUE = "(due IS NULL OR due > ?)"


def find_signalled(tx: Transaction, shapes: Mapping[str, str]) -> list[int]:
    """The row ids of some parked runs that have signals and are of another shape.

    ``shapes`` has the worker's own shape for each workflow that it follows.
    """
    now = tx.now()
    found: list[int] = []
    for workflow, shape in shapes.items():
        # "Another shape" is two ranges of the index, which pass over no run of this one.
        for side in ("<", ">"):
            rows = tx.rows(
                f"SELECT id FROM runs WHERE workflow = ? AND shape {side} ? AND inbox > 0 "
                f"AND {_IS_PARKED} AND {_IS_NOT_DUE} ORDER BY shape LIMIT {_WOKEN_AT_ONCE}",
                *(workflow, shape, now),
            )
            found += [row_id for (row_id,) in rows]
    return found[:_WOKEN_AT_ONCE]


def make_due(tx: Transaction, ids: list[int]) -> None:
    """The runs were found in an earlier transaction, so this checks that each is still parked."""
    now = tx.now()
    tx.do(
        "UPDATE runs SET due = ? WHERE id IN (SELECT id FROM runs "
        f"WHERE id IN ({marks(len(ids))}) AND {_IS_PARKED} AND {_IS_NOT_DUE}{tx.skip_locked})",
        *(now, *ids, now),
    )
