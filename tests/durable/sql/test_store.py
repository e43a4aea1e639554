"""Whom the store's methods notify, and what they make of a run's lease and workflow."""

from contextlib import ExitStack
from functools import partial

import pytest
import trio

from amrita_trio import WAIT
from amrita_trio.durable import SQLStore, StoreError
from amrita_trio.durable._handle import RunHandle
from amrita_trio.durable._sql.notifier import Notifier, end_topic, signal_topic, work_topic
from amrita_trio.durable._sql.subscribers import Subscribers
from amrita_trio.types import Wait
from tests.support.clocks import WALL_START, virtual_time_fixture  # noqa: F401
from tests.support.common import raises_if
from tests.support.durable import Notes
from tests.support.store import change, commit
from tests.support.virtual_store import (  # noqa: F401
    column,
    set_columns,
    time_in,
    virtual_store_fixture,
)
from tests.support.workers import events, flow

ORDERS = flow(WAIT("x"))
LEASED = {"owner": "someone", "lease_until": WALL_START + 30, "due": WALL_START + 30}


@pytest.fixture
def topics(store, log):
    """The kinds of topic that are published during the test."""
    kinds = {"work": work_topic("flow"), "signal": signal_topic("run"), "end": end_topic("run")}
    with ExitStack() as stack:
        for kind, topic in kinds.items():
            stack.enter_context(store._backend.notifier.subscribe(topic, partial(log.append, kind)))
        yield log


async def started(store, **columns):
    await store.start(ORDERS, "run", Notes())
    set_columns(store, **{"steps": 0} | columns)


@pytest.mark.parametrize(
    ("columns", "topic"), [({}, "work"), (LEASED, "signal"), ({"workflow": None}, "signal")]
)
async def test_a_signal_is_told_to_the_workers_only_if_they_may_take_the_run(
    store, topics, columns, topic
):
    await started(store, **columns)
    for _ in range(2):
        await store.send("run", "x", key="once")
    assert topics == ["work", topic]


async def test_only_a_start_that_is_new_is_told_to_the_workers(store, topics):
    assert await store.start(ORDERS, "run", Notes())
    assert not await store.start(ORDERS, "run", Notes())
    assert topics == ["work"]


@pytest.mark.parametrize(
    ("workflow", "words"),
    [("a", "workflow 'a'"), ("z", "workflow 'z'"), (None, r"run_durable\(\)")],
)
async def test_an_id_that_is_anothers_cannot_be_started(store, workflow, words):
    await started(store, workflow=workflow)
    with pytest.raises(StoreError, match=f"belongs to {words}"):
        await store.start(ORDERS, "run", Notes())


@pytest.mark.parametrize(
    ("columns", "status", "due"),
    [
        ({}, "cancelled", None),
        ({"shape": "m"}, "pending", 5),
        ({"workflow": None}, "pending", 5),
        (LEASED, "pending", 30),
    ],
)
async def test_only_a_run_that_is_just_queued_is_cancelled_without_its_code(
    virtual_time, store, columns, status, due
):
    await started(store, stalls=2, **columns)
    await trio.sleep(5)
    assert await store.cancel("run")
    assert (column(store, "status"), time_in(store, "due")) == (status, due)
    assert time_in(store, "cancel_requested") == 5
    assert column(store, "stalls") == (2 if status == "cancelled" else 0)


async def test_force_keeps_the_time_of_the_first_request_to_cancel(virtual_time, store):
    await started(store, shape="m")
    await store.cancel("run")
    await trio.sleep(5)
    await store.cancel("run", force=True)
    assert (time_in(store, "cancel_requested"), time_in(store, "ended")) == (0, 5)


@pytest.mark.parametrize(
    ("due", "deadline", "expected"),
    [(-5, None, -5), (5, None, 0), (5, WALL_START + 5, 0), (5, WALL_START, 5)],
)
async def test_a_signal_in_time_brings_a_parked_run_forward_and_never_back(
    virtual_time, store, due, deadline, expected
):
    await commit(store, change("waiting", due=WALL_START + due, opened=[Wait("w", "x", deadline)]))
    await store.send("run", "x")
    assert time_in(store, "due") == expected


async def test_a_refused_runs_record_is_due_at_its_next_try(virtual_time, store):
    await started(store, due=None, next_try=WALL_START + 5)
    assert (await store.inspect_run("run")).due == WALL_START + 5


async def test_a_run_can_be_inspected_by_a_number_as_in_release_1_0(store):
    await commit(store, change(), "17")
    assert (await store.inspect_run(17)).run_id == "17"
    with pytest.raises(UnicodeEncodeError, match="lone surrogate; escape it"):
        await store.inspect_run("\udc80")


@pytest.mark.parametrize(
    ("lease", "is_refused"), [(0, True), (0.001, False), (1e9 - 1, False), (1e9, True), (2e9, True)]
)
async def test_a_lease_is_above_zero_and_finite(store, lease, is_refused):
    with raises_if(is_refused, ValueError, match="lease must be"):
        SQLStore(store._backend, lease)


async def test_a_retry_keeps_the_keys_and_pruning_keeps_failures_unless_they_are_told_not_to(store):
    await started(store, status="failed", ended=0)
    assert await store.prune(0) == 0
    assert await store.retry("run")
    assert await events(store) == [("retry", "retried")]


def test_a_notifier_or_a_handle_that_lacks_a_method_cannot_be_made():
    with pytest.raises(TypeError, match="_last_signals"):
        Notifier(Subscribers())
    with pytest.raises(TypeError, match=r"commit.*look.*open.*wait_for_signals"):
        RunHandle()


@pytest.mark.parametrize(
    ("setback", "cause"), [("the disk was full", "the disk was full"), (None, "its worker died")]
)
async def test_a_run_that_is_set_aside_says_what_stalled_it(store, setback, cause):
    await started(store, stalls=5, setback=setback)
    async with store.claim("run") as handle:
        failure = await handle.set_aside()
    assert f"no further 5 times in a row: {cause}" in failure.error


async def test_each_method_says_whether_it_has_changed_anything(store):
    await started(store)
    assert [await store.send("run", "x", key="once") for _ in range(2)] == [True, False]
    assert not await store.retry("run")
    assert [await store.cancel("run") for _ in range(2)] == [True, False]
    assert [await store.delete_run("run") for _ in range(2)] == [True, False]
