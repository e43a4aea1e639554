"""How children are started, taken up again, stopped and let go."""

import pytest
import trio

from amrita_trio import (
    BATCH_RUN,
    FUN_BLOCK,
    MAP,
    RACE,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    BreakLoop,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.exceptions import search_exceptions
from amrita_trio.observers import WaitEnded
from tests.support.common import fails, moved, run, settle, values


def items(count):
    return Node(lambda: range(count), wrap_to_async=False)


async def echo(item):
    return item


@pytest.mark.parametrize("resumable", [False, True])
async def test_a_large_map_lets_its_first_children_run_before_it_has_started_the_last(resumable):
    counts = []

    async def body(item, pc: WorkflowInterpreter):
        counts.append(len(pc.parent.sub_interpreters))
        return item

    results = await values(MAP(items(100), Node(body), resumable=resumable))
    assert results[-1] == list(range(100))
    assert counts[0] < 100


async def test_every_child_of_a_large_map_takes_its_wait_up_again(log, autojump_clock):
    pc = WorkflowInterpreter(MAP(items(40), SLEEP(5) >> log.node("woke")))
    with trio.move_on_after(1):
        await pc.run()
    await pc.run()
    assert log == ["woke"] * 40
    assert trio.current_time() == 5


async def test_a_map_of_maps_keeps_to_the_outer_limit_when_its_children_wake(autojump_clock):
    busy = []
    peaks = []

    async def work():
        busy.append(None)
        peaks.append(len(busy))
        await trio.sleep(1)
        busy.pop()

    inner = MAP(items(2), SLEEP(10) >> Node(work), limit=1)
    await run(MAP(items(3), inner, limit=1))
    assert peaks == [1] * 6
    assert trio.current_time() == 16


async def test_a_stop_reaches_a_child_that_is_queuing_for_a_permit(log, autojump_clock):
    pc = WorkflowInterpreter(MAP(items(2), SLEEP(1) >> log.node("work", sleep=5), limit=1))
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        await trio.sleep(2)
        await pc.terminate()
    assert log == ["work", "work done"]
    await pc.run()
    assert log == ["work", "work done"] * 2


async def test_a_parent_suspends_only_once_its_other_children_have_nothing_to_do(
    log, autojump_clock
):
    graph = BATCH_RUN(
        SUSPEND >> log.node("after"), WAIT("go") >> log.node("woke"), log.node("busy", sleep=3)
    )
    pc = await run(graph)
    assert pc.is_suspended
    assert log == ["busy", "busy done"]
    other = moved(pc)
    other.send("go")
    await other.run()
    assert other.ending.kind == "finished"
    assert sorted(log[2:]) == ["after", "woke"]


async def test_a_collected_error_waits_for_a_sibling_that_has_suspended(log):
    graph = BATCH_RUN(log.raising("bad", KeyError()), SUSPEND >> log.node("late"), fail_fast=False)
    pc = await run(graph)
    assert pc.is_suspended
    with pytest.raises(ExceptionGroup) as raised:
        await pc.run()
    assert [type(leaf) for leaf in search_exceptions(raised.value)] == [KeyError]
    assert log.text == "bad late"
    await pc.run()
    assert log.text == "bad late bad"


async def test_an_error_that_no_catch_could_see_is_not_collected(log, autojump_clock):
    graph = RACE(log.raising("bad", KeyError(), sleep=1), log.node("slow", sleep=5))
    pc = WorkflowInterpreter(graph, exception_ignored=(KeyError,))
    await fails(KeyError, pc.run)
    assert trio.current_time() == 1


async def test_only_an_error_that_reports_a_fault_is_told_its_item(log):
    with pytest.raises(ExceptionGroup) as raised:
        await run(MAP(items(1), log.raising("bad", KeyError())))
    assert "in item 0 of a MAP: 0" in raised.value.exceptions[0].__notes__
    with pytest.raises(BreakLoop) as left:
        await run(MAP(items(1), log.raising("leave", BreakLoop())))
    assert "in item" not in str(vars(left.value))


@pytest.mark.parametrize("how", ["interrupt", "terminate"])
async def test_a_child_that_is_ended_alone_leaves_its_siblings_running(log, autojump_clock, how):
    ending = log.doing("end", lambda pc: getattr(pc, how)()) >> log.node("never")
    pc = await run(BATCH_RUN(ending, log.node("slow", sleep=1)) >> log.node("next"))
    assert sorted(log) == ["end", "next", "slow", "slow done"]
    assert pc.ending.kind == "finished"


async def test_a_held_child_halts_its_cousins_after_their_step(log, autojump_clock):
    inner = BATCH_RUN(
        log.raising("bad", KeyError(), sleep=1), log.node("sibling", sleep=5), resumable=True
    )
    cousin = log.node("cousin", sleep=2) >> log.node("later")
    pc = WorkflowInterpreter(BATCH_RUN(inner, cousin, resumable=True), on_error="hold")
    await fails(ExceptionGroup, pc.run)
    assert sorted(log) == ["bad", "cousin", "cousin done", "sibling", "sibling done"]
    log.clear()
    await pc.run()
    assert sorted(log) == ["bad", "later"]


async def test_a_timeout_runs_the_finally_of_a_child_that_has_suspended(log, autojump_clock):
    child = Try(log.node("body") >> SUSPEND >> log.node("never")).FINALLY(log.node("clean"))
    pc = await run(TIMEOUT(5, FUN_BLOCK(child)))
    await trio.sleep(6)
    await fails(TimeoutError, pc.run)
    assert log.text == "body clean"


async def test_a_stop_ends_the_wait_for_the_next_item_of_a_map(log, autojump_clock):
    async def source():
        yield 1
        await trio.sleep_forever()

    graph = MAP(Node(lambda: source(), wrap_to_async=False), Node(echo), resumable=False)
    pc = WorkflowInterpreter(graph >> log.node("never"))
    async with trio.open_nursery() as nursery:
        await nursery.start(pc.run)
        await settle()
        await pc.terminate()
    assert (pc.ending.kind, pc.ending.cut_short) == ("stopped", True)
    assert log == []


async def test_a_plain_map_reads_an_item_only_when_a_child_can_start_on_it(log, autojump_clock):
    def source():
        for item in range(3):
            log.append(trio.current_time())
            yield item

    body = Node(lambda: trio.sleep(1), wrap_to_async=False)
    await run(MAP(Node(lambda: source(), wrap_to_async=False), body, limit=2, resumable=False))
    assert log == [0, 0, 1]


async def test_only_a_block_that_will_be_used_again_stays_in_the_tree(log):
    kept = await run(FUN_BLOCK(log.node("body")))
    once = await run(FUN_BLOCK(log.node("body"), one_time_interp=True))
    batch = await run(BATCH_RUN(log.node("body")))
    assert [len(pc.sub_interpreters) for pc in (kept, once, batch)] == [1, 0, 0]


async def test_a_kept_block_is_replaced_when_the_extras_are(log):
    async def body(name):
        log.append(name)

    pc = await run(FUN_BLOCK(Node(body)), extra_kwargs={"name": "old"})
    before = set(pc.sub_interpreters)
    pc._ava_kwargs["name"] = "new"
    await pc.run()
    assert log.text == "old new"
    assert len(pc.sub_interpreters) == 1
    assert set(pc.sub_interpreters) != before


async def test_most_levels_of_plain_blocks_share_their_parents_task():
    tasks = []

    async def note():
        tasks.append(trio.lowlevel.current_task())

    graph = Node(note)
    for _ in range(40):
        graph = Node(note) >> FUN_BLOCK(graph, resumable=False)
    await run(graph)
    assert tasks[0] is tasks[1] is tasks[2]
    assert 1 < len(set(tasks)) < 5


async def test_a_cancelled_childs_wait_leaves_its_signal_to_a_siblings_finally(log, autojump_clock):
    cleaning = Try(log.raising("bad", KeyError(), sleep=1)).FINALLY(log.node("first"))
    waiting = Try(WAIT("other")).FINALLY(WAIT("go") >> log.node("cleaned"))
    graph = BATCH_RUN(log.node("done"), WAIT("go") >> log.node("never"), waiting, cleaning)
    pc = WorkflowInterpreter(graph)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(fails, ExceptionGroup, pc.run)
        await trio.sleep(2)
        assert [wait.name for wait in pc.waits] == ["go"]
        pc.send("go")
    assert log[-1] == "cleaned"
    assert [wait.name for wait in pc.waits] == ["go"]


async def test_waits_that_open_again_take_their_signals_oldest_first(log, autojump_clock):
    def taking(name):
        return WAIT("go", into=Node(lambda value: log.append((name, value)), wrap_to_async=False))

    slow_to_leave = Try(SLEEP(9)).FINALLY(Node(lambda: trio.sleep(2), wrap_to_async=False))
    pc = WorkflowInterpreter(BATCH_RUN(SLEEP(1) >> taking("young"), taking("old"), slow_to_leave))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await trio.sleep(2)
        stopped = pc.terminate_all_forks(eol=False)
        await trio.sleep(1)
        pc.send("go", 1)
        pc.send("go", 2)
        await stopped
    assert pc.waits == []
    await pc.run()
    assert sorted(log) == [("old", 1), ("young", 2)]


async def test_a_timeout_that_holds_leaves_the_finally_of_a_child_owed(log, autojump_clock):
    child = Try(log.node("slow", sleep=5)).FINALLY(log.node("clean"))
    pc = WorkflowInterpreter(TIMEOUT(1, BATCH_RUN(child, resumable=True)), on_error="hold")
    await fails(TimeoutError, pc.run)
    assert log == ["slow"]
    pc.interrupt()
    await fails(TimeoutError, pc.run)
    assert log[:2] == ["slow", "clean"]


async def test_a_timeout_that_has_expired_lets_no_body_win_any_more(log, autojump_clock):
    async def stubborn():
        with trio.CancelScope(shield=True):
            await trio.sleep(2)

    pc = WorkflowInterpreter(TIMEOUT(1, RACE(Node(stubborn), log.node("slow", sleep=5))))
    await fails(TimeoutError, pc.run)
    assert trio.current_time() == 2


async def test_a_collected_error_is_raised_beside_a_later_one_after_a_suspend(log):
    late = SUSPEND >> Node(lambda: trio.lowlevel.checkpoint()) >> log.raising("late", OSError())
    pc = await run(BATCH_RUN(log.raising("early", KeyError()), late, fail_fast=False))
    with pytest.raises(ExceptionGroup) as raised:
        await pc.run()
    assert [type(leaf) for leaf in search_exceptions(raised.value)] == [KeyError, OSError]


async def test_a_plain_block_that_has_failed_starts_from_its_top(log):
    body = log.node("first") >> log.raising("bad", KeyError())
    pc = WorkflowInterpreter(FUN_BLOCK(body, resumable=False))
    await fails(ExceptionGroup, pc.run)
    (child,) = pc.sub_interpreters.values()
    assert list(child.pointer) == [0]
    await pc.run()
    assert log.text == "first bad first bad"


async def test_a_fork_that_has_stopped_keeps_its_wait_from_its_parent(log, autojump_clock):
    async def main(pc: WorkflowInterpreter):
        fork = pc.start_fork(WAIT("go"))
        await settle()
        log.append([len(each.waits) for each in (pc, fork)])
        await fork.terminate()
        log.append([len(each.waits) for each in (pc, fork)])

    await run(Node(main))
    assert log == [[1, 1], [0, 1]]


async def test_a_wait_goes_on_only_after_an_injected_call_has_ended(log, autojump_clock):
    graph = log.node("first") >> WAIT("go") >> log.node("callee", sleep=5)
    facts = []
    pc = WorkflowInterpreter(graph, observers=[facts.append])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await settle()
        nursery.start_soon(lambda: pc.call_sub([2], interrupt=True))
        await settle()
        pc.send("go")
    assert [fact.time for fact in facts if isinstance(fact, WaitEnded)] == [5]


async def test_every_child_of_a_large_group_starts_although_none_has_ended(log, autojump_clock):
    await run(BATCH_RUN(*[log.node("body", sleep=5)] * 70))
    assert log.count("body done") == 70
    assert trio.current_time() == 5


async def test_a_held_grandchild_does_not_halt_the_rivals_in_a_race(log, autojump_clock):
    failing = BATCH_RUN(log.raising("bad", KeyError(), sleep=1), resumable=True)
    rival = log.node("first", sleep=2) >> log.node("second")
    pc = await run(RACE(failing, rival, resumable=True), on_error="hold")
    assert log[-1] == "second"
    assert pc.ending.kind == "finished"
