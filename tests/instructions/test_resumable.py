"""FUN_BLOCK, BATCH_RUN, RACE and MAP, when their children are kept."""

import itertools
from contextlib import suppress
from contextvars import ContextVar

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    FUN_BLOCK,
    GOTO,
    IF,
    INTERRUPT,
    MAP,
    NOP,
    RACE,
    RET,
    RETRY,
    SLEEP,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    BreakLoop,
    Depends,
    IllegalState,
    Node,
    SnapshotError,
    Try,
    WorkflowInterpreter,
    to_mermaid,
)
from amrita_trio.instructions import _parallel
from tests.fuzz.lives import virtually
from tests.support.common import answers, live_tasks, moved, run, settle
from tests.support.durable import Notes, go, keep
from tests.support.exact import giving
from tests.support.memory_store import Crash, CrashingStore


@pytest.fixture(params=["kept", "restored"])
def again(request):
    """Gives the interpreter for the next run: the same, or one made from its snapshot."""
    return moved if request.param == "restored" else lambda pc: pc


async def lives(graph, log, again):
    """Run to the end, with a bar in the log at each suspension."""
    pc = await run(graph)
    while pc.is_suspended:
        log.append("|")
        await (pc := again(pc)).run()
    return log.text


def saying(log, word, sleep=0):
    async def say(item):
        log.append(f"{word}{item}")
        await trio.sleep(sleep)
        return item

    return Node(say, tag=word)


def shown(log):
    return Node(lambda results: log.append(results), wrap_to_async=False)


async def test_a_suspend_at_any_depth_suspends_the_run(log, again):
    a, b, c, d = log.nodes("a b c d")
    graph = FUN_BLOCK(a >> FUN_BLOCK(b >> SUSPEND >> c) >> SUSPEND) >> d
    assert await lives(graph, log, again) == "a b | c | d"


async def test_siblings_go_on_and_the_parent_halts_when_none_can(log, again, autojump_clock):
    slow = log.node("slow", sleep=5) >> SUSPEND >> log.node("last", sleep=1)
    graph = BATCH_RUN(SUSPEND >> log.node("a"), slow, log.node("z", sleep=9))
    text = await lives(graph, log, again)
    assert [sorted(life.split()) for life in text.split("|")] == [
        ["done", "done", "slow", "slow", "z", "z"],
        ["a", "done", "last", "last"],
    ]


async def test_a_map_draws_once_and_keeps_its_results(log, again):
    @Node()
    async def items():
        for item in range(3):
            log.append(f"draw{item}")
            yield item

    is_one = Node(lambda item: item == 1, wrap_to_async=False)
    body = saying(log, "a") >> IF(is_one, SUSPEND) >> saying(log, "b")
    assert await lives(MAP(items, body, limit=1, into=shown(log)), log, again) == (
        "draw0 draw1 draw2 a0 b0 a1 a2 b2 | b1 [0, 1, 2]"
    )


@pytest.mark.parametrize("tail", [lambda node: node >> SUSPEND, Try])
async def test_a_childs_value_outlasts_a_suspension(log, again, tail):
    body = tail(Node(lambda item: {"n": item}))
    body = body.FINALLY(SUSPEND >> log.node("f", "not this")) if tail is Try else body
    await lives(MAP(giving([7]), body, into=shown(log)), log, again)
    assert log[-1] == [{"n": 7}]


async def test_a_value_that_cannot_be_saved_matters_only_if_it_is_the_result(log):
    odd = Node(lambda: object()) >> SUSPEND
    assert await lives(MAP(giving([1]), odd >> NOP >> saying(log, "a")), log, moved) == "| a1"
    with pytest.RaisesGroup(pytest.RaisesExc(SnapshotError, match="value of a child")):
        await lives(MAP(giving([1]), odd), log, moved)


async def test_finished_work_is_not_repeated_after_a_panic(log, again):
    is_two = Node(lambda item: item == 2, wrap_to_async=False)
    body = saying(log, "a") >> IF(is_two, log.raising("x", OSError())) >> saying(log, "b")
    pc = WorkflowInterpreter(MAP(giving([1, 2, 3]), body, limit=1, into=shown(log), resumable=True))
    with pytest.RaisesGroup(pytest.RaisesExc(OSError, match="in item 1 of a MAP: 2")):
        await pc.run()
    await again(pc).run()
    assert log.text == "a1 b1 a2 x x b2 a3 b3 [1, 2, 3]"


@pytest.mark.parametrize("resumable", [False, True])
async def test_only_with_the_keyword_is_a_stopped_child_taken_up(log, again, resumable):
    stops = [lambda pc: None, lambda pc: pc.top_interpreter.terminate()]
    body = log.node("a") >> log.doing("stop", lambda pc: stops.pop()(pc)) >> log.node("b")
    pc = await run(FUN_BLOCK(body, resumable=resumable))
    await again(pc).run()
    assert log.text == ("a stop b" if resumable else "a stop a stop b")


async def test_a_failure_is_held_until_the_others_are_done(log, again):
    graph = BATCH_RUN(log.raising("x", OSError()), SUSPEND >> log.node("b"), fail_fast=False)
    pc = again(await run(graph))
    with pytest.RaisesGroup(OSError):
        await pc.run()
    await again(pc).run()
    assert log.text == "x b x"


async def test_a_held_failure_is_not_lost_when_the_instruction_is_left(log, again, mock_clock):
    batch = BATCH_RUN(log.raising("x", OSError()), SUSPEND >> SUSPEND, fail_fast=False)
    pc = await run(TIMEOUT(5, batch))
    mock_clock.jump(6)
    with pytest.RaisesGroup(OSError):
        await again(pc).run()
    assert trio.current_time() == 6


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("parks", [False, True])
def test_a_failure_that_a_timeout_keeps_from_a_childs_catch_is_raised(log, depth, parks):
    batch = BATCH_RUN(log.raising("x", OSError()), SLEEP(9), fail_fast=False)
    graph = Try(batch).CATCH(OSError, log.node("handler"))
    for _ in range(depth):
        graph = FUN_BLOCK(graph)
    graph, store = TIMEOUT(5, graph), CrashingStore()
    if parks:
        assert virtually(go, graph, store).due == 5
    with pytest.RaisesGroup(OSError):
        virtually(go, graph, store, start=5) if parks else virtually(run, graph)
    assert log.text == "x"


async def test_a_race_forgets_the_failures_before_its_winner(log, again):
    race = RACE(log.raising("x", OSError()), SUSPEND >> log.node("b", "won"))
    assert await lives(MAP(giving([0]), race, into=shown(log)), log, again) == "x | b ['won']"


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "way", ["race", "sibling", "timeout", "stop", "interrupt", "jump", "break"]
)
async def test_a_suspended_child_gets_its_finally_however_it_is_left(
    log, again, autojump_clock, way, nested
):
    child = Try(SUSPEND >> log.node("never")).FINALLY(log.node("f", sleep=1))
    child = FUN_BLOCK(child) if nested else child
    end = ALIAS(log.node("end"), "end")
    graphs = {
        "race": RACE(child, log.node("w", sleep=1)) >> end,
        "sibling": Try(BATCH_RUN(child, log.raising("w", OSError(), sleep=1))).CATCH(OSError, end),
        "timeout": Try(TIMEOUT(5, FUN_BLOCK(child))).CATCH(TimeoutError, end),
        "break": WHILE(answers(True)).ACTION(
            BATCH_RUN(child, log.raising("w", BreakLoop(), sleep=1))
        )
        >> end,
    }
    tasks = live_tasks()
    pc = await run(graphs.get(way) or FUN_BLOCK(child) >> end)
    if pc.is_suspended:
        autojump_clock.jump(1e6)
        pc = again(pc)
        if way == "stop":
            await pc.terminate()
        elif way == "jump":
            pc.jump_to(pc.find_addr_alias("end"))
        if way == "interrupt":
            async with pc.stepping() as steps:
                pc.interrupt()
                assert len([value async for value in steps]) == 1
        else:
            await pc.run()
    expected = ["f", "f done"] + ["end"] * (way not in ("stop", "interrupt"))
    assert [entry for entry in log if not entry.startswith("w")] == expected
    assert live_tasks() == tasks


async def test_the_limit_counts_children_that_run_and_not_those_that_wait(nursery, autojump_clock):
    running, peak = set(), []

    @Node()
    async def work(item):
        running.add(item)
        peak.append(len(running))
        await trio.sleep(1)
        running.remove(item)

    late = Try(TIMEOUT(100, WAIT("never"))).CATCH(TimeoutError, work)
    inner = BATCH_RUN(FUN_BLOCK(WAIT("go") >> work), SLEEP(1))
    pc = await nursery.start(
        WorkflowInterpreter(MAP(giving(range(9)), work >> inner >> late, 2)).run
    )
    await trio.sleep(50)
    assert len(pc.waits) == 9
    for _ in range(9):
        pc.send("go")
    await pc.wait
    assert (len(peak), max(peak)) == (27, 2)


async def test_a_child_that_backs_off_keeps_its_place(log, autojump_clock):
    body = saying(log, "a") >> RETRY(log.raising("x", OSError()), backoff=60)
    await run(MAP(giving([1, 2]), body, limit=1, resumable=True))
    assert log.text == "a1 x x a2 x"


async def test_a_suspension_releases_the_siblings_that_wait(log, again):
    pc = await run(BATCH_RUN(SUSPEND, Try(WAIT("x") >> log.node("b")).FINALLY(log.node("f"))))
    assert (pc.is_suspended, [wait.name for wait in pc.waits], log) == (True, ["x"], [])
    (pc := again(pc)).send("x", wait_id=pc.waits[0].id)
    await pc.run()
    assert log.text == "b f"


async def test_in_memory_a_waiting_child_keeps_what_its_run_has_opened(log, autojump_clock):
    def connection():
        log.append("open")
        yield "connection"
        log.append("close")

    use = Node(lambda it=Depends(connection, scope="workflow"): log.append("use"))
    await run(FUN_BLOCK(use >> SLEEP(60) >> use))
    assert log.text == "open use use close"


async def test_a_resumable_block_shares_context_variables_and_keeps_its_child():
    variable, seen = ContextVar("variable", default=0), []

    async def bump(pc: WorkflowInterpreter):
        variable.set(variable.get() + 1)
        seen.append(pc)

    block = FUN_BLOCK(Node(bump), resumable=True)
    await run(block >> block >> Node(lambda: seen.append(variable.get())))
    assert seen[0] is seen[1] and seen[2] == 2


async def test_children_that_end_on_their_own_have_no_result(log, again):
    def is_(number):
        return Node(lambda item: item == number, wrap_to_async=False)

    stop = log.doing("stop", lambda pc: pc.terminate())
    body = IF(is_(0), INTERRUPT).ELIF(is_(1), stop >> log.node("z")) >> SUSPEND >> saying(log, "b")
    graph = MAP(giving([0, 1, 2]), body, into=shown(log))
    assert await lives(graph, log, again) == "stop | b2 [None, None, 2]"


async def test_each_turn_of_a_loop_has_children_of_its_own(log, again):
    graph = WHILE(answers(1, 1)).ACTION(BATCH_RUN(log.node("a"), SUSPEND))
    assert await lives(graph, log, again) == "a | a |"


async def test_a_suspend_is_still_refused_inside_call_sub(log):
    call = log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("block")))
    with pytest.RaisesGroup(IllegalState):
        await run(call >> GOTO("end") >> ALIAS(FUN_BLOCK(SUSPEND), "block") >> ALIAS(NOP, "end"))


async def test_a_snapshot_at_a_pause_inside_a_child(log, nursery):
    graph = MAP(giving([1, 2]), saying(log, "a") >> saying(log, "b"), 1, shown(log), resumable=True)
    pc = await nursery.start(WorkflowInterpreter(graph).run)
    await pc.object_io.wait_to_suspend("b")
    other = WorkflowInterpreter(graph)
    other.restore(pc.snapshot())
    await other.run()
    assert log.text == "a1 b1 a2 b2 [1, 2]"


async def test_an_endless_source_is_refused_and_a_slow_one_can_be_stopped(nursery, monkeypatch):
    async def stuck():
        yield await trio.sleep_forever()

    monkeypatch.setattr(_parallel, "MAX_ITEMS", 300)
    with pytest.raises(OverflowError, match="at most 300"):
        await run(MAP(giving(iter(int, 1)), NOP, resumable=True))
    pc = await nursery.start(WorkflowInterpreter(MAP(Node(stuck), NOP, resumable=True)).run)
    await settle()
    await pc.terminate()
    assert pc.ending.kind == "stopped"


async def test_the_keyword_changes_no_address_tag_or_diagram(log, nursery):
    def graph(resumable):
        test = RACE(log.node("a"), resumable=resumable)
        each = MAP(giving([1]), log.node("b"), into=log.node("c"), resumable=resumable)
        return (Try(IF(ALIAS(test, "t"), ALIAS(each, "m")) >> test).FINALLY(NOP)).render()

    assert graph(True).alias2vector_map == graph(False).alias2vector_map
    assert to_mermaid(graph(True)) == to_mermaid(graph(False))
    pc = await nursery.start(WorkflowInterpreter(graph(True)).run)
    await pc.object_io.wait_to_suspend("Alias::t")
    assert repr(pc.current_node) == "RACE(a, resumable=True)"


# STEP_KEY


def keyed(keys, *errors):
    todo = list(errors)

    async def step(key=Depends(STEP_KEY)):
        keys.append(key)
        if todo:
            raise todo.pop()

    return Node(step)


async def test_every_step_has_a_key_of_its_own(log):
    keys = []
    step, call = keyed(keys), log.doing("call", lambda pc: pc.call_sub(pc.find_addr_alias("it")))
    block = FUN_BLOCK(step >> step)
    graph = (
        ALIAS(step, "it")
        >> WHILE(answers(1, 1)).ACTION(block >> call >> MAP(giving([1, 1]), block, resumable=True))
        >> BATCH_RUN(step, step)
        >> RETRY(keyed(keys, OSError()))
        >> log.doing("calls", lambda pc: twice(pc))
    )

    async def twice(pc):
        for _ in range(2):
            await pc.call_sub(pc.find_addr_alias("it"))

    pc = await run(graph)
    await pc.run()
    await run(graph)
    assert len(set(keys)) == len(keys) == 21 + 2 * 6


@pytest.mark.parametrize("wrap", [lambda x: x, FUN_BLOCK, lambda x: RACE(x, resumable=True)])
async def test_a_step_that_is_repeated_has_the_same_key(again, wrap):
    keys = []
    pc = WorkflowInterpreter(keyed(keys) >> wrap(keyed(keys, OSError())) >> keyed(keys))
    with pytest.raises((OSError, ExceptionGroup)):
        await pc.run()
    await again(pc).run()
    assert [keys.index(key) for key in keys] == [0, 1, 1, 3]


# Children that are left, and their waits


async def test_a_child_that_wakes_only_to_suspend_is_noticed_at_once(autojump_clock):
    for _ in range(20):  # It depends on which task Trio runs first.
        start = trio.current_time()
        pc = await run(BATCH_RUN(SLEEP(1) >> SUSPEND, SLEEP(100)))
        assert (pc.is_suspended, trio.current_time() - start) == (True, 1)


async def test_a_suspend_in_the_clean_up_does_not_skip_the_rest_of_a_finally(log, autojump_clock):
    tidy = SUSPEND >> Try(SUSPEND).CATCH(IllegalState, log.node("refused")) >> log.node("f")
    await run(RACE(Try(log.node("a")).FINALLY(tidy), log.node("w", sleep=1)))
    assert log[-2:] == ["refused", "f"]


@pytest.mark.parametrize("halt", [SUSPEND, SLEEP(9)], ids=["suspended", "waiting"])
async def test_an_error_in_the_clean_up_joins_the_one_that_caused_it(log, autojump_clock, halt):
    child = Try(halt).FINALLY(log.raising("f", KeyError()))
    with pytest.RaisesGroup(OSError, KeyError):
        await run(BATCH_RUN(child, log.raising("x", OSError(), sleep=1)))


async def test_a_child_that_interrupts_itself_during_a_stop_is_not_run_again(log, again):
    stop = log.doing("stop", lambda pc: pc.top_interpreter.terminate())
    pc = await run(FUN_BLOCK(stop >> INTERRUPT, resumable=True) >> log.node("z"))
    await again(pc).run()
    assert log.text == "stop z"


async def test_the_wait_of_a_child_that_has_failed_takes_no_signal(log, again, autojump_clock):
    failed = BATCH_RUN(WAIT("x", 50), log.raising("e", OSError(), sleep=1))
    pc = await run(RACE(failed, SLEEP(2) >> SUSPEND >> WAIT("x", into=shown(log))))
    assert pc.waits == []
    (pc := again(pc)).send("x", "mine")
    with trio.fail_after(1):
        await pc.run()
    assert log[-1] == "mine"


async def test_after_a_panic_the_waits_of_the_siblings_are_open_as_before(log, nursery, again):
    inner = BATCH_RUN(WAIT("x", into=shown(log)), WAIT("go") >> log.raising("e", OSError()))
    pc = WorkflowInterpreter(BATCH_RUN(inner, fail_fast=False))

    async def go():
        await settle()
        log.append(next(wait for wait in pc.waits if wait.name == "x"))
        pc.send("go")

    nursery.start_soon(go)
    with pytest.RaisesGroup(OSError):
        await pc.run()
    pc = again(pc)
    assert pc.waits == log[:1]
    pc.send("x", 1, wait_id=log[0].id)
    await pc.run()
    assert 1 in log


@pytest.mark.parametrize("loser", [WAIT("x"), BATCH_RUN(WAIT("x"), SUSPEND)], ids=["run", "halt"])
@pytest.mark.parametrize("halt", [SUSPEND, SLEEP(9)], ids=["suspended", "waiting"])
async def test_a_losers_wait_leaves_the_signal_to_a_finally(log, autojump_clock, loser, halt):
    send = log.doing("send", lambda pc: pc.send("x", "bye"))
    tidy = Try(halt).FINALLY(SLEEP(1) >> send >> WAIT("x", into=shown(log)))
    await run(RACE(loser, tidy, log.node("w", sleep=1)))
    assert log[-2:] == ["send", "bye"]


async def test_a_stopped_childs_wait_leaves_the_signal_to_a_finally(log, nursery, autojump_clock):
    tidy = Try(SLEEP(9)).FINALLY(WAIT("x", into=shown(log)))
    pc = await nursery.start(WorkflowInterpreter(BATCH_RUN(WAIT("x"), tidy)).run)
    await settle()
    before = pc.waits[:]
    pc.terminate_all_forks()
    await settle()
    pc.send("x", "bye")
    await settle()
    assert (log, pc.is_running) == (["bye"], False)
    assert pc.waits == [wait for wait in before if wait.name == "x"]


# Durably, on virtual time


def test_a_run_with_many_nested_waits_parks_at_the_first_try():
    statuses = []

    def at_most_once(change):
        statuses.append(change.status)
        assert statuses.count("waiting") <= 1

    store = CrashingStore(at_most_once)
    result = virtually(go, MAP(giving(range(20)), FUN_BLOCK(WAIT("x"))), store)
    assert (result.status, len(result.waits), result.due) == ("waiting", 20, None)


def test_a_parked_run_is_not_due_for_the_wait_of_a_child_that_has_failed(log):
    failed = BATCH_RUN(WAIT("x", 5), log.raising("e", OSError(), sleep=1))
    result = virtually(go, RACE(failed, WAIT("y", 60)), store := CrashingStore())
    assert ([wait.name for wait in store.waits.values()], result.due) == (["y"], 60)


def test_a_loser_that_gets_to_its_end_does_not_win_after_a_crash(log):
    async def main(crash_at):
        saves = itertools.count()
        store = CrashingStore(lambda change: "last" if next(saves) == crash_at else None)
        late = Try(log.node("a", "late")).FINALLY(log.node("f", sleep=2))
        race = RACE(late, log.node("w", "won", sleep=1), resumable=True)
        graph = MAP(giving([0]), race, into=keep, resumable=True)
        with suppress(Crash):
            await go(graph, store)
        return (await go(graph, store)).state.seen

    assert [virtually(main, crash_at) for crash_at in range(9)] == [[["won"]]] * 9


def test_stored_signals_and_a_runs_own_keep_their_order(log):
    async def main():
        own = log.doing("send", lambda pc: pc.send("x", "second"))
        graph = SLEEP(2) >> own >> SLEEP(2) >> WAIT("x", into=keep) >> WAIT("x", into=keep)
        await go(graph, store := CrashingStore())
        store.send("x", "first")
        for _ in range(2):
            await store.until_due()
            result = await go(graph, store)
        return result.state.seen

    assert virtually(main) == ["first", "second"]


def test_a_failure_that_is_kept_is_saved_with_what_its_step_has_changed():
    @Node()
    async def fail(notes: Notes):
        notes.seen.append("tried")
        raise OSError

    async def main(crash_at):
        saves = itertools.count()
        store = CrashingStore(lambda change: "last" if next(saves) == crash_at else None)
        graph = RACE(fail, *[WAIT("x")] * 3)
        with suppress(Crash):
            await go(graph, store)
        return (await go(graph, store)).state.seen

    # It depends on which task Trio runs first.
    assert [virtually(main, turn % 3) for turn in range(60)] == [["tried"]] * 60


def test_a_try_that_begins_with_children_is_saved_as_entered(log):
    async def main():
        graph = TIMEOUT(5, FUN_BLOCK(Try(FUN_BLOCK(WAIT("x"))).FINALLY(log.node("f"))))
        await go(graph, store := CrashingStore())
        await store.until_due()
        with pytest.raises(TimeoutError):
            await go(graph, store)

    virtually(main)
    assert log.text == "f"


async def test_no_item_begins_after_a_failure():
    with pytest.RaisesGroup(IndexError):
        await run(MAP(giving(range(3)), RET(), limit=1, resumable=True))
