"""Going on with the runs that earlier releases have stored in ``tests/fixtures``."""

from amrita_trio.durable import run_durable
from tests import format_subjects as subjects

from .common import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


async def advance(store, run_id, keys, calls=99):
    """Answer one wait at a time. Each run of the fixture has had as many calls as its id says."""
    graph = subjects.with_everything(keys)
    for _ in range(calls):
        result = await run_durable(graph, store, run_id=run_id, state=subjects.Ledger())
        if result.status == "finished":
            break
        if result.status == "waiting":
            await store.send(run_id, "ok", subjects.Tier.GOLD, key=f"{run_id} {result.waits[0].id}")
    return result
