"""A MAP's limit holds across the claims of a run whose items are backing off."""

from amrita_trio import MAP, RETRY, Node
from tests.support.durable import Notes
from tests.support.store import query, sqlite_only, store_fixture  # noqa: F401
from tests.support.workers import flow, until, until_it_is, working


@sqlite_only
async def test_items_that_back_off_get_their_permits_again_when_the_run_is_taken_up(store):
    started = set()

    @Node()
    async def items():
        return range(100)

    @Node()
    async def flaky(item):
        started.add(item)
        raise OSError

    def is_parked():
        return query(store, "SELECT count(*) FROM runs WHERE due > 1 AND owner IS NULL") == [(1,)]

    # The limit is more than the scheduler starts in one turn.
    workflow = flow(MAP(items, RETRY(flaky, backoff=600), limit=40, resumable=True))
    await store.start(workflow, "run", Notes())
    async with working(store, workflow):
        await until_it_is(store, "waiting")
    for _ in range(4):
        query(store, "UPDATE runs SET due = 1")
        async with working(store, workflow):
            await until(is_parked)
    assert started == set(range(40))
