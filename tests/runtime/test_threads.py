"""Sync nodes in worker threads, beside everything else that happens on Trio's."""

import contextvars
import sys
import threading

import pytest
import trio

from amrita_trio import (
    ARCHIVED_NODES,
    FUN_BLOCK,
    POINTER_DEPENDS,
    TIMEOUT,
    Depends,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import run


@pytest.fixture
def eager_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


async def test_a_node_sees_its_own_address_whoever_else_is_looking(eager_switching):
    seen = []

    def looking(index):
        def node(pc: WorkflowInterpreter):
            seen.append(list(pc.pointer) == [index])

        return Node(node)

    pc = WorkflowInterpreter(NodeCompose(*map(looking, range(5000))))
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        while pc.is_running:
            for _ in range(200):
                assert pc.pointer is not None
            await trio.lowlevel.checkpoint()
    assert seen.count(True) == 5000


async def test_a_node_that_cancels_its_run_is_the_last(log, eager_switching):
    cancel = Node(lambda: trio.from_thread.run_sync(scope.cancel))
    graph = (cancel >> Node(lambda: log.append("next"))).render()
    for _ in range(300):
        with trio.CancelScope() as scope:
            await run(graph)
    assert not log


@pytest.mark.parametrize("place", ["TIMEOUT", "FINALLY", "callee with an operand"])
async def test_threaded_nodes_share_a_hop_wherever_they_are(log, place, monkeypatch):
    hops = []
    run_sync = trio.to_thread.run_sync

    async def counting(*args, **kwargs):
        hops.append(1)
        return await run_sync(*args, **kwargs)

    node = Node(lambda pc=Depends(POINTER_DEPENDS): log.append(threading.get_ident()))
    body = node >> node >> node
    graph = {
        "TIMEOUT": TIMEOUT(1e9, body),
        "FINALLY": Try(NodeCompose()).FINALLY(body),
    }.get(place, log.doing("call", lambda pc: pc.call_sub([1, 1], 5)) >> ARCHIVED_NODES(body))
    monkeypatch.setattr(trio.to_thread, "run_sync", counting)
    monkeypatch.setattr("amrita_trio.runtime._engine.TIME_SLICE", 1e9)
    await run(graph)
    assert len(hops) == 1
    assert len(log) >= 3
    assert threading.get_ident() not in log


@pytest.mark.parametrize("threaded", [False, True])
async def test_no_step_starts_after_one_that_outlasted_its_timeout(log, threaded, mock_clock):
    late = Node(lambda: mock_clock.jump(9), wrap_to_async=threaded)
    with pytest.raises(TimeoutError):
        await run(TIMEOUT(5, late >> Node(lambda: log.append("pay"), wrap_to_async=threaded)))
    assert not log


@pytest.mark.parametrize("depth", [1, 15, 16, 17, 40])
async def test_a_block_shares_context_variables_at_every_depth(depth):
    variable = contextvars.ContextVar("variable")

    @Node()
    async def change():
        variable.reset(token)
        variable.set("inner")

    graph = change
    token = variable.set("outer")
    for _ in range(depth):
        graph = FUN_BLOCK(graph)
    await run(graph)
    assert variable.get() == "inner"


async def test_one_node_may_open_a_scope_that_a_later_one_closes(log):
    scope = trio.CancelScope()
    opens = log.doing("open", lambda _: scope.__enter__())
    closes = log.doing("close", lambda _: scope.__exit__(None, None, None))
    block = FUN_BLOCK(log.node("child"))
    await run(block >> opens >> block >> closes >> block)
    assert log.text == "child open child close child"


@pytest.mark.parametrize("how", ["call_sub", "fork"])
async def test_more_sync_nodes_than_threads_can_each_wait_for_another(log, how):
    everyone = threading.Barrier(40, timeout=60)
    inner = Node(lambda: log.append("inner"))

    @Node()
    def outer(pc: WorkflowInterpreter):
        everyone.wait()
        if how == "fork":
            pc.start_fork(inner)
            trio.from_thread.run(pc.wait_all_forks)
        else:
            trio.from_thread.run(pc.call_sub, [1, 1])

    with trio.fail_after(30):
        async with trio.open_nursery() as nursery:
            for _ in range(40):
                nursery.start_soon(run, outer >> ARCHIVED_NODES(inner))
    assert len(log) == 40


async def test_a_timeout_need_not_wait_for_an_abandoned_thread(log, mock_clock):
    release = threading.Event()
    gone = threading.Event()

    @Node(abandon_on_cancel=True)
    def stuck():
        trio.from_thread.run_sync(mock_clock.jump, 2)
        release.wait(60)
        gone.set()

    quick = Node(lambda: log.append("quick"))
    try:
        with pytest.raises(TimeoutError):
            await run(TIMEOUT(1, quick >> stuck >> quick))
        assert not gone.is_set()
    finally:
        release.set()
    assert gone.wait(60)
    assert log == ["quick"]
    with pytest.raises(ValueError, match="worker thread"):
        Node(trio.sleep_forever, abandon_on_cancel=True)
