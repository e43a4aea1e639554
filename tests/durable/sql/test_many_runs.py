"""Finding, retrying and cancelling all the runs that a filter matches."""

import pytest
import trio

from amrita_trio import IF, SUSPEND, Node, Try
from amrita_trio.durable import BulkResult, Failure, StoreError, run_durable
from amrita_trio.durable._sql import batches, many_runs
from amrita_trio.durable._sql.notifier import end_topic, work_topic
from tests.support.durable import Notes, note
from tests.support.store import (  # noqa: F401 - a fixture
    change,
    commit,
    connect,
    contents,
    postgres_only,
    query,
    sqlite_only,
    store_fixture,
)
from tests.support.virtual_store import Tap
from tests.support.workers import events, flow, outcome, until, until_it_is, working


@Node()
async def charge(state: Notes):
    raise ConnectionError("the bank is away")


ORDERS = flow(Try(note("reserve") >> charge).FINALLY(note("release")), "orders")
REFUNDS = flow(charge, "refunds")
NO_WORKER = "no worker is running workflow 'orders'; start one"


async def fail(store, run_ids, workflow=ORDERS):
    async with working(store, workflow):
        for run_id in run_ids:
            await store.start(workflow, run_id, Notes())
        for run_id in run_ids:
            await store.result(workflow, run_id)


async def ids(store, *status, **filters):
    return "".join(run.run_id for run in await store.list_runs(*status, **filters))


async def save_failure(store, run_id, node="charge", error="OSError", traceback=""):
    await commit(store, change("failed", failure=Failure(node, error, traceback)), run_id)


def before_the_batches(monkeypatch, interfere):
    """``interfere`` is awaited once the runs have been found, and before any is acted on."""
    for_each = batches.for_each

    async def interfere_first(*arguments):
        await interfere()
        return await for_each(*arguments)

    monkeypatch.setattr(batches, "for_each", interfere_first)


# Filters


async def test_the_text_of_an_error_is_only_text(store):
    texts = ["%", "_", "?", "'", '"', "\\", "\\n", "\n", "\0", "\1", "é", "É", "😀", "\udc80", "n"]
    texts += ["N", "u00e9", "0", "a_c", "abc", '", "traceback": "', "error"]
    errors = {chr(ord("a") + number): f"<{text}>" for number, text in enumerate(texts)}
    for run_id, error in errors.items():
        await save_failure(store, run_id, node=error[1:-1], error=error)
    for run_id, text in zip(errors, texts, strict=True):
        holding = "".join(other for other, error in errors.items() if text in error)
        assert await ids(store, error=text) == holding
        assert await ids(store, node=text) == run_id


async def test_each_filter_looks_in_its_own_place_and_all_must_match(store):
    await fail(store, "a")
    await fail(store, "b", REFUNDS)
    await save_failure(store, "c", node="bank", traceback="in charge: the bank is away")
    await save_failure(store, "d", node=None, error="cannot charge")
    await store.start(ORDERS, "e", Notes())
    assert await ids(store, node="charge") == "ab"
    assert await ids(store, node="char") == ""
    assert await ids(store, error="bank") == "ab"
    assert await ids(store, error="charge") == "d"
    assert await ids(store, "failed", workflow="refunds", node="charge", error="away") == "b"
    assert await ids(store, "pending", node="charge") == ""


@sqlite_only
@pytest.mark.parametrize("limit", [None, 1, 2, 3, 4])
async def test_candidates_that_do_not_match_do_not_end_a_listing(store, monkeypatch, limit):
    monkeypatch.setattr(many_runs, "_LISTED_AT_ONCE", 2)
    for run_id in "abcdefgh":
        await save_failure(store, run_id, error="away" if run_id in "deh" else "", traceback="away")
    assert await ids(store, error="away", limit=limit) == "deh"[:limit]
    assert await ids(store, error="away", after="d", limit=limit) == "eh"[:limit]


@sqlite_only
@pytest.mark.parametrize(
    ("method", "keywords", "error", "words"),
    [
        ("list_runs", {"error": ""}, ValueError, "error must not be empty"),
        ("list_runs", {"node": 3}, TypeError, "node must be a string"),
        ("retry_runs", {"error": OSError}, TypeError, "error must be a string"),
        ("retry_runs", {"status": "waiting"}, ValueError, "only failed and suspended runs"),
        ("retry_runs", {"status": None}, ValueError, "only failed and suspended runs"),
        ("retry_runs", {"dry_run": "yes"}, TypeError, "dry_run must be True or False"),
        ("cancel_runs", {}, ValueError, "would cancel every run"),
        ("cancel_runs", {"workflow": ""}, ValueError, "workflow must not be empty"),
        ("cancel_runs", {"status": "finished"}, ValueError, "cannot be cancelled"),
        ("cancel_runs", {"status": "broken"}, ValueError, "status must be one of"),
        ("cancel_runs", {"status": "failed", "force": "no"}, TypeError, "force must be True"),
        ("cancel_runs", {"status": "failed", "dry_run": None}, TypeError, "dry_run must be True"),
    ],
)
async def test_bad_arguments_change_nothing(store, method, keywords, error, words):
    await save_failure(store, "a")
    before = contents(store)
    with pytest.raises(error, match=words):
        await getattr(store, method)(**keywords)
    assert contents(store) == before


# Retrying


async def test_the_runs_that_match_are_retried_and_each_says_what_it_repeats(store, monkeypatch):
    monkeypatch.setattr(batches, "_BATCH", 2)
    monkeypatch.setattr(many_runs, "_IDS_AT_ONCE", 2)
    await fail(store, "abcde")
    await fail(store, "f", REFUNDS)
    previews = {run_id: await store.preview_retry(run_id) for run_id in "abcde"}
    assert [step.node for step in previews["a"].repeats][:1] == ["reserve"]

    before = contents(store)
    tried = await store.retry_runs(workflow="orders", dry_run=True)
    assert tried == BulkResult(run_ids=tuple("abcde"), previews=previews)
    assert contents(store) == before

    woken = []
    with store._backend.notifier.subscribe(work_topic("orders"), lambda: woken.append(True)):
        done = await store.retry_runs(workflow="orders", new_keys=True)
    assert done == BulkResult(run_ids=tuple("abcde"), previews=previews, blocked=(NO_WORKER,))
    assert woken
    assert (await ids(store, "pending"), await ids(store, "failed")) == ("abcde", "f")
    [(kind, story)] = await events(store, "e")
    assert kind == "retry" and "new keys" in story


@sqlite_only
async def test_runs_that_stand_alike_but_came_there_differently_have_their_own_previews(store):
    @Node()
    async def is_large(state: Notes) -> bool:
        return "large" in state.seen

    graph = Try(IF(is_large, note("weigh")) >> charge).FINALLY(note("release"))
    orders = flow(graph, "orders")
    async with working(store, orders):
        for run_id in ("large", "small"):
            await store.start(orders, run_id, Notes([run_id]))
            await store.result(orders, run_id)
    previews = (await store.retry_runs()).previews
    weighed = {
        run_id: "weigh" in [step.node for step in previews[run_id].repeats] for run_id in previews
    }
    assert weighed == {"large": True, "small": False}


@sqlite_only
async def test_suspended_runs_are_retried_only_if_they_are_asked_for(store):
    halting = flow(SUSPEND >> note("after"))
    async with working(store, halting):
        await store.start(halting, "run", Notes())
        await until_it_is(store, "suspended")
        assert await store.retry_runs() == BulkResult(run_ids=())
        done = await store.retry_runs("suspended")
        assert (done.run_ids, done.blocked) == (("run",), ())
        assert await outcome(store, halting) == ("finished", ["after"])


async def test_a_run_that_fails_again_meanwhile_is_not_retried_twice(store, monkeypatch):
    monkeypatch.setattr(batches, "_BATCH", 1)
    await fail(store, "abc", REFUNDS)
    for_each = batches.for_each

    async def wait_for_each_failure(run_ids, act, check_store):
        async def act_and_wait(run_id):
            await act(run_id)
            await store.result(REFUNDS, run_id)

        return await for_each(run_ids, act_and_wait, check_store)

    monkeypatch.setattr(batches, "for_each", wait_for_each_failure)
    monkeypatch.setattr(batches, "_FIRST_PATIENCE_SECONDS", 60)
    async with working(store, REFUNDS):
        assert (await store.retry_runs()).run_ids == tuple("abc")
    assert await ids(store, "failed") == "abc"
    assert [len(await events(store, run_id)) for run_id in "abc"] == [1, 1, 1]


async def test_a_run_that_no_longer_matches_under_its_lock_is_left_alone(store, monkeypatch):
    await fail(store, "abcd")

    async def interfere():
        await store.retry("a")
        await store.delete_run("b")
        query(store, "UPDATE runs SET failure = replace(failure, 'away', 'x') WHERE run_id = 'c'")

    before_the_batches(monkeypatch, interfere)
    done = await store.retry_runs(error="away")
    assert (done.run_ids, done.refused) == (("d",), {})
    assert await ids(store, "failed") == "c"


@pytest.mark.parametrize("dry_run", [False, True])
async def test_a_refused_run_is_reported_and_stops_no_other(store, dry_run):
    await fail(store, "abdez")
    with pytest.raises(ConnectionError):
        await run_durable(charge, store, run_id="c", state=Notes())
    query(
        store,
        "UPDATE runs SET checksum = checksum + 1 WHERE run_id = 'b'",
        "UPDATE runs SET failure = '{' WHERE run_id = 'e'",
    )
    async with store.claim("d") as handle:
        await handle.open()
        done = await store.retry_runs(dry_run=dry_run)
    assert done.run_ids == tuple(done.previews) == ("a", "z")
    assert list(done.refused) == list("bcde")
    for run_id, words in zip("bcde", ["damaged", "run_durable", "held by", "damaged"], strict=True):
        assert words in done.refused[run_id]
    assert await ids(store, "pending") == ("" if dry_run else "az")


async def test_a_place_that_only_some_runs_have(store):
    await fail(store, "a")
    await fail(store, "b", REFUNDS)
    done = await store.retry_runs(at="reserve")
    assert done.run_ids == ("a",)
    assert done.previews["a"].node == "reserve"
    assert "'reserve'" in done.refused["b"]
    assert await ids(store, "failed") == "b"


@postgres_only
@pytest.mark.parametrize("is_freed", [True, False])
async def test_a_locked_run_is_neither_missed_nor_waited_for_by_others(
    store, monkeypatch, is_freed
):
    monkeypatch.setattr(batches, "_BATCH", 1)
    monkeypatch.setattr(batches, "_FIRST_PATIENCE_SECONDS", 0.05)
    await fail(store, "abc")
    if not is_freed:
        monkeypatch.setattr(
            "amrita_trio.durable._postgres.connection_worker._PATIENCE_SECONDS", 0.2
        )

    async def free_after_the_others(db):
        await until(lambda: len(query(store, "SELECT 1 FROM runs WHERE status = 'pending'")) == 2)
        db.execute("ROLLBACK")

    with connect(store) as db:
        db.execute("BEGIN")
        db.execute("SELECT 1 FROM runs WHERE run_id = 'a' FOR UPDATE")
        async with trio.open_nursery() as nursery:
            if is_freed:
                nursery.start_soon(free_after_the_others, db)
            done = await store.retry_runs()
    if is_freed:
        assert (done.run_ids, done.refused) == (tuple("abc"), {})
    else:
        assert done.run_ids == tuple("bc")
        assert "is locked" in done.refused["a"]


@sqlite_only
async def test_an_outage_ends_the_call_and_says_how_far_it_got(store, monkeypatch):
    monkeypatch.setattr(batches, "_BATCH", 2)
    await fail(store, "abcdefgh")
    writes = Tap(store._backend, "write")
    changes = Tap(store._backend, "change")

    def go_away():
        writes.error = StoreError("away")
        changes.error = StoreError("away")

    with (
        store._backend.notifier.subscribe(work_topic("orders"), go_away),
        pytest.raises(StoreError, match=r"away\. Runs that were changed before that: 2"),
    ):
        await store.retry_runs()
    assert len(writes.times) == 4
    assert await ids(store, "pending") == "ab"


# Cancelling


async def test_the_runs_that_match_are_cancelled_by_way_of_their_finallys(store):
    holding = flow(ORDERS.graph, "orders", on_error="hold")
    await fail(store, "ab", holding)
    await fail(store, "c", REFUNDS)
    await store.start(holding, "d", Notes())
    await store.start(holding, "e", Notes())
    await store.cancel("e")

    before = contents(store)
    tried = await store.cancel_runs(workflow="orders", dry_run=True)
    assert tried == BulkResult(run_ids=tuple("abd"))
    assert contents(store) == before

    done = await store.cancel_runs(workflow="orders")
    assert done.run_ids == tuple("abd")
    [reason] = done.blocked
    assert reason.startswith(NO_WORKER)
    async with working(store, holding):
        assert await outcome(store, holding, "b") == ("cancelled", ["reserve", "release"])
    assert not (await store.inspect_run("c")).cancel_requested


async def test_force_ends_the_runs_at_once_and_tells_whoever_waits(store, monkeypatch):
    await fail(store, "abc")
    before_the_batches(monkeypatch, lambda: store.cancel("b", force=True))
    ended = []
    with store._backend.notifier.subscribe(end_topic("c"), lambda: ended.append(True)):
        done = await store.cancel_runs(node="charge", force=True)
    assert done == BulkResult(run_ids=("a", "c"))
    assert ended
    assert await ids(store, "cancelled") == "abc"
