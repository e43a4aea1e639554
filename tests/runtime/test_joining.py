"""Waiting for other runs, and stopping them, where that could go round in a circle."""

import trio

from amrita_trio import Node, Try, WorkflowInterpreter
from amrita_trio.runtime._api import joining
from tests.support.common import run, settle


async def test_runs_that_stop_each_other_from_inner_tasks_do_not_deadlock(autojump_clock):
    def stopping(index):
        async def node():
            await trio.sleep(1 + index)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(interpreters[(index + 1) % 3].terminate)

        return WorkflowInterpreter(Node(node))

    interpreters = [stopping(index) for index in range(3)]
    with trio.fail_after(10):
        async with trio.open_nursery() as nursery:
            for pc in interpreters:
                nursery.start_soon(pc.run)
    assert trio.current_time() == 3
    assert joining._waits_under == {}


async def test_a_wait_beside_a_run_is_not_taken_for_one_inside_it(log, autojump_clock):
    async def stop_the_slow_one():
        await trio.sleep(2)
        await slow.terminate()
        log.append("stopped")

    async def run_the_slow_one():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stop_the_stopper)
            await slow.run()

    async def stop_the_stopper():
        await trio.sleep(1)
        await stopper.terminate()

    slow = WorkflowInterpreter(log.node("slow", sleep=5))
    stopper = WorkflowInterpreter(Node(stop_the_slow_one))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(stopper.run)
        nursery.start_soon(run_the_slow_one)
    assert log == ["slow", "slow done", "stopped"]


async def test_stopping_a_tree_passes_over_the_fork_of_a_finally_and_goes_on(log, autojump_clock):
    async def clean_up(pc: WorkflowInterpreter):
        pc.start_fork(log.node("spared", sleep=1) >> log.node("spared to the end"))
        other = pc.fork_interpreter(log.node("other", sleep=1) >> log.node("never"))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(other.run)
            await settle()
            await pc.terminate_all_forks(exclude_self=True)

    await run(Try(log.node("body")).FINALLY(Node(clean_up)))
    assert "spared to the end" in log
    assert "never" not in log
