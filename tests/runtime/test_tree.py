"""Forks, helpers, stopping and waiting."""

import itertools
import signal
import sys
import threading
from contextlib import aclosing
from dataclasses import dataclass

import pytest
import trio

from amrita_trio import (
    ARCHIVED_NODES,
    BATCH_RUN,
    DO,
    FUN_BLOCK,
    INTERRUPT,
    NOP,
    PUSH_STACK,
    RACE,
    RETRY,
    WHILE,
    BreakLoop,
    IllegalState,
    InterruptNotice,
    Node,
    NodeCompose,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
)
from tests.support.common import answers, live_tasks, raises_if, run, settle, values


def forking(log, *graphs):
    return log.doing("fork", lambda pc: [pc.start_fork(graph) for graph in graphs])


async def test_run_waits_for_forks_and_then_cancels_helpers(log, autojump_clock):
    async def helper(name):
        try:
            await trio.sleep_forever()
        finally:
            log.append((name, trio.current_time()))

    def start(pc):
        pc.start_soon(helper, "helper")
        child = pc.start_fork(log.node("child", sleep=3))
        assert child.is_running
        assert pc.sub_interpreters == {child.id: child}
        assert {task.name.split()[1] for task in live_tasks() - before} == {"helper", "fork"}

    before = live_tasks()
    pc = await run(log.doing("start", start))
    assert log == ["start", "child", "child done", ("helper", 3)]
    assert not pc.sub_interpreters
    assert live_tasks() == before


def test_a_threaded_node_can_fork_and_terminate(log):
    @Node()
    def node(pc: WorkflowInterpreter):
        child = pc.start_fork(log.node("child"))
        trio.from_thread.run(pc.wait_all_forks)
        trio.from_thread.run(pc.terminate)
        log.append(child.is_running)

    trio.run(run, node >> log.node("z"))
    assert log == ["child", False]


async def test_three_branches_failing_in_one_tick_are_all_reported(log, autojump_clock):
    async def gate():
        with trio.CancelScope(shield=True):
            await trio.sleep(1)
        raise next(errors)

    for make in (BATCH_RUN, RACE, lambda *bodies: forking(log, *bodies)):
        errors = iter([ValueError(), KeyError(), OSError()])
        with pytest.RaisesGroup(ValueError, KeyError, OSError):
            await run(make(Node(gate), FUN_BLOCK(Node(gate)), FUN_BLOCK(FUN_BLOCK(Node(gate)))))


async def test_a_failing_fork_cancels_the_run_which_can_go_on(log, autojump_clock):
    pc = WorkflowInterpreter(
        forking(log, log.raising("x", ValueError(), sleep=1)) >> log.node("a", sleep=5)
    )
    with pytest.RaisesGroup(ValueError) as caught:
        await pc.run()
    assert pc.get_exception() is caught.value
    assert trio.current_time() == 1
    await pc.run()
    assert log.count("fork") == 1
    assert log[-2:] == ["a", "a done"]


async def test_an_error_is_reported_once_even_if_a_node_waits_for_it(log, autojump_clock):
    async def wait_for_child(pc):
        with trio.CancelScope(shield=True):
            await pc.start_fork(log.raising("x", ValueError(), sleep=1)).wait

    with pytest.RaisesGroup(ValueError):
        await run(log.doing("wait", wait_for_child))


async def test_what_stays_bare(log, autojump_clock):
    with pytest.raises(ValueError):
        await run(
            forking(log, log.node("child", sleep=9)) >> log.raising("x", ValueError(), sleep=1)
        )
    assert trio.current_time() == 1
    for error in (BreakLoop, KeyError, KeyboardInterrupt):
        for make in (FUN_BLOCK, BATCH_RUN, RACE, lambda body: forking(log, body)):
            with pytest.raises(error):
                await run(make(log.raising("x", error())), exception_ignored=(KeyError,))


@pytest.mark.parametrize("busy", [False, True])
def test_a_real_ctrl_c_is_bare_and_runs_finally(log, busy, ctrl_c):
    async def press():
        signal.raise_signal(signal.SIGINT)
        await trio.sleep_forever()

    async def press_from_trio():
        trio.lowlevel.current_trio_token().run_sync_soon(signal.raise_signal, signal.SIGINT)

    body = Node(press) if busy else Node(press_from_trio) >> log.node("idle", sleep=1000)
    with pytest.raises(KeyboardInterrupt):
        trio.run(
            run,
            forking(log, log.node("c", sleep=1000)) >> Try(FUN_BLOCK(body)).FINALLY(log.node("f")),
        )
    assert log.count("f") == 1


async def test_cancelling_a_parent_stops_looping_grandchildren(log, autojump_clock):
    loop = WHILE(log.node("turn", True)).ACTION(log.node("work", sleep=1))
    before = live_tasks()
    with trio.move_on_after(2.5):
        await run(forking(log, forking(log, loop, loop), FUN_BLOCK(loop)))
    count = len(log)
    await trio.sleep(10)
    assert log.count("turn") == 9
    assert len(log) == count
    assert live_tasks() == before


async def test_the_tree_and_what_children_inherit(log, autojump_clock):
    async def middleware(pc):
        log.append("mw")
        return await pc.call_node()

    @Node()
    async def node(n: int, word, pc: WorkflowInterpreter):
        log.append((n, word, pc))

    top = WorkflowInterpreter(
        node, middleware=middleware, extra_args=(1,), extra_kwargs={"word": "w"}
    )
    child = top.fork_interpreter()
    grandchild = child.fork_interpreter(middleware=None, object_io=SuspendObjectStream())
    await child.run()
    await grandchild.run()
    assert log == ["mw", (1, "w", child), (1, "w", grandchild)]
    assert (grandchild.parent, grandchild.top_interpreter) == (child, top)
    assert list(top.all_sub_interpreters.values()) == [child, grandchild]
    assert child.object_io is top.object_io is not grandchild.object_io
    with pytest.raises(IllegalState, match="top_interpreter"):
        len(child.all_sub_interpreters)
    await child.terminate(eol=False)
    await grandchild.terminate()
    assert list(top.all_sub_interpreters) == [child.id]
    assert repr(top) == f"<WorkflowInterpreter {top.id[:8]} idle>"


@pytest.mark.plain_children("a resumable child that has failed is not kept for reuse")
async def test_fun_block_reuses_a_child_per_interpreter_and_carries_nothing_over(
    log, autojump_clock
):
    seen = []
    body = log.doing("a", seen.append) >> PUSH_STACK([0]) >> log.raising("x", ValueError())
    graph = DO(Try(FUN_BLOCK(body)).CATCH(ValueError, NOP)).WHILE(answers(True, True)).render()
    first = await run(graph)
    second = await run(graph)
    assert log.text == "a x a x a x a x"
    assert [child.parent for child in seen] == [first] * 3 + [second]
    assert len(set(seen)) == 2
    once = await run(FUN_BLOCK(body, one_time_interp=True) >> FUN_BLOCK(body, one_time_interp=True))
    assert not once.sub_interpreters
    assert len(set(seen)) == 4


async def test_children_nest_deeply(log, autojump_clock):
    graph = log.raising("x", ValueError())
    for _ in range(300):
        graph = FUN_BLOCK(graph)
    with pytest.RaisesGroup(ValueError):
        await run(graph)


async def test_a_hundred_runs_of_one_graph_keep_apart(autojump_clock):
    class State:
        def __init__(self, number):
            self.number = number
            self.tries = 0
            self.turns = 0

    @Node()
    async def flaky(state: State):
        await trio.sleep(state.number % 7)
        state.tries += 1
        if state.tries % 3:
            raise OSError
        state.turns += 1

    @Node()
    async def more(state: State):
        return state.turns < state.number % 5

    graph = WHILE(more).ACTION(RETRY(FUN_BLOCK(flaky), backoff=1)).render()
    states = [State(number) for number in range(100)]
    async with trio.open_nursery() as nursery:
        for state in states:
            nursery.start_soon(WorkflowInterpreter(graph, extra_args=(state,)).run)
    assert [state.tries for state in states] == [3 * (number % 5) for number in range(100)]


async def test_stopping_only_a_block_lets_its_parent_go_on(log, autojump_clock):
    for stop in (log.doing("stop", lambda pc: pc.terminate()), log.node("stop") >> INTERRUPT):
        log.clear()
        await run(FUN_BLOCK(stop >> log.node("z")) >> log.node("after"))
        assert log.text == "stop after"


async def test_a_finally_may_run_children_during_a_stop(log, autojump_clock):
    last = FUN_BLOCK(log.node("a", sleep=2) >> log.node("b"))
    pc = WorkflowInterpreter(Try(log.node("body", sleep=2) >> log.node("z")).FINALLY(last))
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        await trio.sleep(1)
        pc.terminate_all_forks()
        await trio.sleep(2)
        await pc.terminate_all()
    assert log == ["body", "body done", "a", "a done", "b"]


async def test_terminate_when_idle_and_during_the_last_node(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("a", sleep=2))
    await pc.terminate()
    assert pc.pending_stop
    await pc.run()
    assert not log
    assert not pc.pending_stop
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        await trio.sleep(1)
        await pc.terminate()
        assert pc.pending_stop
        assert not pc.is_running
    await pc.run()
    assert log == ["a", "a done"]
    await pc.run()
    assert len(log) == 4


async def test_grace_cancels_with_a_reason_and_does_not_linger(log, autojump_clock):
    @Node()
    async def stuck():
        try:
            await trio.sleep_forever()
        except trio.Cancelled as cancelled:
            log.append(cancelled.reason)
            raise

    for node, grace, end in [(stuck, 2, 3), (log.node("a", sleep=2), 100, 5)]:
        pc = WorkflowInterpreter(node)
        async with trio.open_nursery() as nursery:
            await nursery.start(pc.run)
            await trio.sleep(1)
            await pc.terminate(grace=grace)
        assert trio.current_time() == end
    assert "grace of 2 s ran out" in log[0]


async def test_wait_serves_many_and_shares_errors_but_not_cancellation(log, autojump_clock):
    pc = WorkflowInterpreter(log.raising("x", ValueError(), sleep=5))
    with pytest.raises(IllegalState, match="not running"):
        await pc.wait

    async def runner(patience, task_status):
        with trio.move_on_after(patience), pytest.raises(ValueError):
            await pc.run(task_status=task_status)

    async def waiter(patience):
        try:
            with trio.move_on_after(patience):
                await pc.wait
                log.append("ended")
        except ValueError:
            log.append("failed")

    for patience in (2, 9):
        async with trio.open_nursery() as nursery:
            await nursery.start(runner, patience)
            for waiting in (1, 9, 9):
                nursery.start_soon(waiter, waiting)
    assert log.text == "x ended ended x failed failed"
    with pytest.raises(IllegalState, match="cannot wait for itself"):
        await run(log.doing("wait", lambda pc: pc.wait))


async def test_wait_all_counts_idle_interpreters_and_gathers_errors(log, autojump_clock):
    top = WorkflowInterpreter(NOP)
    error = ValueError()
    idle = top.fork_interpreter()
    good = top.fork_interpreter(log.node("a", sleep=1))
    bad = good.fork_interpreter(log.raising("x", error, sleep=2))

    async def run_bad():
        with pytest.raises(ValueError):
            await bad.run()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(good.run)
        nursery.start_soon(run_bad)
        await top.wait_all_forks()
        assert trio.current_time() == 1
        with pytest.RaisesGroup(ValueError):
            await top.wait_all()
    await top.wait_all()
    assert await top.wait_all(return_exc=True, exclude_self=True) == [None, None, error]
    for method in (idle.wait_all, idle.terminate_all):
        with pytest.raises(IllegalState, match="top interpreter"):
            await method()


@pytest.mark.parametrize("method", ["wait_all", "wait_all_forks"])
async def test_a_wait_covers_a_fork_that_starts_meanwhile(log, method, nursery, autojump_clock):
    top = WorkflowInterpreter(NOP)

    async def start_another(_):
        await trio.sleep(1)
        await nursery.start(top.fork_interpreter(log.node("late", sleep=5)).run)

    await nursery.start(top.fork_interpreter(log.doing("early", start_another)).run)
    await getattr(top, method)()
    assert (log, trio.current_time()) == (["early", "late", "late done"], 6)


@pytest.mark.parametrize("method", ["terminate_all", "wait_all"])
async def test_interpreters_that_wait_for_each_other_do_not_deadlock(log, method, autojump_clock):
    async def wait(pc):
        await trio.sleep(1)
        await getattr(pc.top_interpreter, method)()

    node = log.doing("wait", wait)
    with trio.fail_after(5):
        await run(forking(log, node, node, node) >> node)
    assert log.count("wait") == 4


async def test_terminate_all_forks_marks_at_once(log, autojump_clock):
    top = WorkflowInterpreter(NOP)
    child = top.fork_interpreter(log.node("a", sleep=2) >> log.node("z"))
    async with trio.open_nursery() as nursery:
        await nursery.start(child.run)
        await settle()
        stopped = top.terminate_all_forks(exclude_self=True)
        assert child.pending_stop
        assert not top.pending_stop
        await stopped
        assert log == ["a", "a done"]
        assert not top.sub_interpreters


async def test_every_source_of_an_interrupt(log, autojump_clock):
    async def raiser():
        await trio.sleep(1)
        raise InterruptNotice("enough")

    sources = {
        "helper": lambda pc: pc.start_soon(raiser),
        "method": lambda pc: pc.interrupt("enough"),
        "injected": lambda pc: nursery.start_soon(lambda: pc.call_sub([3, 1], interrupt=True)),
    }
    graph = (
        PUSH_STACK([0]) >> log.node("a", sleep=2) >> log.node("z") >> ARCHIVED_NODES(Node(raiser))
    )
    for name, source in sources.items():
        log.clear()
        pc = WorkflowInterpreter(graph)
        async with trio.open_nursery() as nursery:
            await nursery.start(pc.run)
            await settle()
            source(pc)
        assert (log, list(pc.pointer), len(pc.return_stack)) == (["a", "a done"], [], 0), name


async def test_interrupt_in_the_workflow_cancels_its_forks(log, autojump_clock):
    child = Try(log.node("c", sleep=1000)).FINALLY(log.node("f"))
    await run(forking(log, child) >> log.node("a", sleep=1) >> INTERRUPT)
    assert trio.current_time() == 1
    assert log[-1] == "f"


async def test_an_interrupt_while_idle_clears_the_crash_site(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("a") >> log.raising("x", ValueError()))
    with pytest.raises(ValueError):
        await pc.run()
    pc.interrupt()
    await pc.run()
    assert log.text == "a x a x"


@pytest.mark.parametrize(
    "stop", [lambda pc: pc.interrupt(grace=0), lambda pc: trio.run(lambda: pc.terminate(grace=0))]
)
def test_another_thread_can_interrupt_and_terminate(log, stop):
    started = threading.Event()
    pc = WorkflowInterpreter(log.doing("a", lambda pc: (started.set(), trio.sleep_forever())[1]))
    worker = threading.Thread(target=trio.run, args=(pc.run,), daemon=True)
    worker.start()
    started.wait()
    stop(pc)
    worker.join()
    assert not pc.is_running


async def test_misuse_damages_nothing(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("a", sleep=2) >> log.node("b"))
    with pytest.raises(IllegalState, match="needs a run in progress"):
        pc.start_fork(NOP)
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        await settle()
        for attempt in (
            pc.run,
            pc.run_step_by().__anext__,
            pc.stepping().__aenter__,
            pc.streaming().__aenter__,
        ):
            with pytest.raises(IllegalState, match="is running"):
                await attempt()
        for attempt in (pc.reset, pc.snapshot, lambda: pc.start_fork(WorkflowInterpreter(NOP))):
            with pytest.raises(IllegalState):
                attempt()
        with pytest.raises(TypeError, match="takes a function"):
            pc.start_soon(None)
    assert log == ["a", "a done", "b"]
    with pytest.raises(IllegalState, match="cannot be called"):
        await FUN_BLOCK(NOP)()


async def test_a_stopped_child_can_be_started_again(log, autojump_clock):
    top = WorkflowInterpreter(log.doing("start", lambda pc: pc.start_fork(child)))
    child = top.fork_interpreter(log.doing("a", lambda pc: pc.terminate()) >> log.node("b"))
    await top.run()
    await top.run()
    assert log.text == "start a start b"


@pytest.mark.parametrize("how", ["break", "raise", "aclose"])
@pytest.mark.parametrize("in_one_run", [False, True])
async def test_leaving_steps_early_holds_nothing(log, how, in_one_run, autojump_clock):
    pc = WorkflowInterpreter(NodeCompose(*log.nodes("a b c")))

    async def leave(steps):
        async for _ in steps:
            if how == "raise":
                raise ValueError
            if how == "break":
                break
            await steps.aclose()

    with raises_if(how == "raise", ValueError):
        if in_one_run:
            async with pc.stepping() as steps:
                await leave(steps)
        else:
            await leave(pc.run_step_by())
    assert not pc.is_running
    assert not pc._interpret_lock.locked()
    await pc.run()
    assert log.text == "a b c"


async def test_forks_need_stepping(log, autojump_clock):
    graph = forking(log, log.node("child", sleep=5)) >> log.node("a")
    with pytest.raises(IllegalState, match=r"async with pc.stepping\(\)"):
        await values(graph)
    async with WorkflowInterpreter(graph).stepping() as steps:
        assert len([value async for value in steps]) == 2
        assert log[-1] == "child done"
    async with WorkflowInterpreter(graph).stepping() as steps:
        await anext(steps)
    assert trio.current_time() == 5


async def test_a_node_error_leaves_stepping_bare(log, autojump_clock):
    with pytest.raises(ValueError):
        async with WorkflowInterpreter(log.raising("x", ValueError())).stepping() as steps:
            await anext(steps)


async def test_what_one_block_does_to_its_nursery_never_reaches_the_next(log, autojump_clock):
    quiet = FUN_BLOCK(log.node("q", sleep=1))
    cancelled = FUN_BLOCK(log.doing("c", lambda pc: pc.terminate(grace=0)))
    forker = FUN_BLOCK(forking(log, log.node("f", sleep=5)))
    failing = Try(FUN_BLOCK(forking(log, log.raising("x", OSError())))).CATCH(OSError, NOP)
    nurseries = trio.lowlevel.current_task().child_nurseries
    await run(quiet >> cancelled >> quiet >> forker >> quiet >> failing >> quiet)
    assert log.count("q done") == 4
    assert trio.current_time() == 9
    assert trio.lowlevel.current_task().child_nurseries == nurseries
    with pytest.raises(IllegalState, match="cannot be called"):
        await run(log.doing("call", lambda _: quiet()))


async def test_an_old_interrupt_neither_hides_a_new_one_nor_starts_a_run(log, autojump_clock):
    pc = WorkflowInterpreter(log.node("a"))
    pc.interrupt()
    async with pc.stepping():
        pass
    pc.interrupt()
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        pc.interrupt()
    assert not log


async def test_a_stray_stop_async_iteration_does_not_pass_for_the_end(log):
    graph = log.raising("x", StopAsyncIteration(), StopAsyncIteration())
    with pytest.raises(RuntimeError, match="escaped"):
        await values(graph)
    with pytest.raises(RuntimeError, match="escaped"):
        async with WorkflowInterpreter(graph).streaming() as items:
            await anext(items, None)


async def test_an_error_that_is_a_frozen_dataclass_comes_through(log):
    @dataclass(frozen=True)
    class Frozen(Exception):
        code: int

    with pytest.raises(Frozen, match="in node 'x'"):
        await run(Try(log.raising("x", Frozen(1))).FINALLY(NOP))


@pytest.mark.parametrize("in_one_run", [False, True])
async def test_steps_survive_a_timeout(log, in_one_run, autojump_clock):
    pc = WorkflowInterpreter(log.node("a", "a", sleep=2) >> log.node("b", "b"))
    stepping = pc.stepping() if in_one_run else aclosing(pc.run_step_by())
    async with stepping as steps:
        with trio.move_on_after(1):
            await anext(steps)
        assert [value async for value in steps] == ["a", "b"]


async def test_unrelated_terminations_take_no_notice_of_each_other(log, autojump_clock):
    async def calls_to_terminate(count):
        """How many function calls it takes to stop so many runs at once."""
        graph = log.node("a", sleep=5).render()
        calls = itertools.count()
        async with trio.open_nursery() as nursery:
            runs = [await nursery.start(WorkflowInterpreter(graph).run) for _ in range(count)]
            await settle()
            before = sys.getprofile()
            sys.setprofile(lambda *_: next(calls))
            try:
                for pc in runs:
                    nursery.start_soon(pc.terminate)
                await settle()
            finally:
                sys.setprofile(before)
        return next(calls)

    assert await calls_to_terminate(200) < 11 * await calls_to_terminate(20)
