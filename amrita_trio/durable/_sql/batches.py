"""Doing one transaction's work for each of many runs, without holding up anyone else.

Each run gets a call of its own, just as if the caller had asked for that run alone. So its row is
locked, and an error undoes nothing but its own changes. The calls of a *batch* are made together,
which lets the backend put them into one commit.

A run whose row someone else has locked is not waited for at first. It gets its turn after all the
others, with the backend's usual patience.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from math import inf

import trio

from ..._nursery import FlatNursery
from ...exceptions import SnapshotError
from .._store import StoreError
from .backend import in_groups

_BATCH = 100
_FIRST_PATIENCE_SECONDS = 1.0
# SQLite has no queue for its write lock. Other processes try for it every 2 ms, and would seldom
# find it free if one batch followed another at once.
_PAUSE_SECONDS = 0.005


async def for_each(
    run_ids: Sequence[str],
    act: Callable[[str], Awaitable[None]],
    check_store: Callable[[], Awaitable[object]],
) -> dict[str, str]:
    """Call ``act`` for each run. Returns the reason for each that it was refused for, by run id.

    ``act`` must have changed nothing if it is cancelled, as is true of a backend's calls.
    ``check_store`` must raise if the store cannot be used at all. That ends this call, where every
    batch would otherwise wait for the store in its turn.
    """
    done: set[str] = set()
    refused: dict[str, str] = {}

    async def attempt(run_id: str) -> None:
        try:
            await act(run_id)
        except (StoreError, SnapshotError, ValueError) as error:
            refused[run_id] = str(error)
        else:
            done.add(run_id)

    for patience in (_FIRST_PATIENCE_SECONDS, inf):
        left = [run_id for run_id in run_ids if run_id not in done and run_id not in refused]
        for number, batch in enumerate(in_groups(left, _BATCH)):
            if number > 0:
                await trio.sleep(_PAUSE_SECONDS)
            with trio.move_on_after(patience):
                async with FlatNursery() as nursery:
                    for run_id in batch:
                        nursery.start_soon(attempt, run_id, name="amrita_trio one of many runs")
            if not done.issuperset(batch):
                await check_store()
    return dict(sorted(refused.items()))
