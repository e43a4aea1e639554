"""Step keys when a Try or a TIMEOUT starts again."""

import json
from contextlib import suppress

import pytest
import trio

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    BATCH_RUN,
    CALL,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    INTERRUPT,
    MAP,
    NOP,
    RACE,
    RETRY,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    Node,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import SQLiteStore
from amrita_trio.machine import _key_log
from amrita_trio.runtime._api.base import core_of
from tests.fuzz.lives import virtually
from tests.support.common import answers, moved
from tests.support.durable import Notes, go
from tests.support.memory_store import Crash, CrashingStore


class Till(list):
    """The payments that were tried, each as its name and its key."""

    def pay(self, name, *errors):
        """A node that pays, and then raises the next of the errors. None stands for no error."""
        todo = list(errors)

        async def pay(item: str = "", key=Depends(STEP_KEY)):
            self.append((name + item, key))
            error = todo.pop(0) if todo else None
            if error is not None:
                raise error

        return Node(pay, tag=name)

    @property
    def text(self):
        """The payments as "name:number", where keys are numbered in the order of first use."""
        keys = list(dict.fromkeys(key for _, key in self))
        return " ".join(f"{name}:{keys.index(key)}" for name, key in self)


@pytest.fixture
def till():
    return Till()


@pytest.fixture(params=["the same interpreter", "a restored one"])
def again(request):
    """A function that gives the interpreter with which to go on after a run."""
    return moved if request.param == "a restored one" else lambda pc: pc


def bug(times=1):
    """A node that fails so many times, and then succeeds."""
    todo = [OSError()] * times

    async def bug():
        if todo:
            raise todo.pop()

    return Node(bug)


def restarting(body):
    """Wrap the body so that, after an error, the next run starts it again."""
    return Try(body).FINALLY(NOP)


def giving(*values):
    """A node that gives each of the values in turn."""
    todo = iter(values)
    return Node(lambda: next(todo), "items", wrap_to_async=False)


async def failed(graph, **options):
    pc = WorkflowInterpreter(graph, **options)
    with pytest.raises((OSError, ExceptionGroup)):
        await pc.run()
    return pc


async def finish(graph, again, **options):
    """Run the graph again after each failure, until it finishes."""
    pc = WorkflowInterpreter(graph, **options)
    for _ in range(9):
        with suppress(OSError, ExceptionGroup):
            await pc.run()
        if pc.ending.kind == "finished":
            return pc
        pc = again(pc)
    pytest.fail("the graph never finishes")


def by_call_sub(body):
    async def call(pc: WorkflowInterpreter):
        await pc.call_sub(pc.find_addr_alias("callee"))

    return Node(call) >> ARCHIVED_NODES(ALIAS(body, "callee"))


PLACES = {
    "plain": lambda body: body,
    "Try": restarting,
    "RETRY": lambda body: RETRY(body, on=KeyError),
    "CALL": lambda body: CALL("callee") >> FN("callee", body),
    "call_sub": by_call_sub,
    "FUN_BLOCK": FUN_BLOCK,
    "resumable": lambda body: FUN_BLOCK(body, resumable=True),
    "BATCH_RUN": lambda body: BATCH_RUN(NOP, body),
    "RACE": lambda body: RACE(body, resumable=True),
    "MAP": lambda body: MAP(giving(*[[1]] * 9), body),
    "resumable MAP": lambda body: MAP(giving(*[[1]] * 9), body, resumable=True),
}
anywhere = pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)


@anywhere
async def test_the_steps_of_a_try_that_starts_again_have_their_keys(till, again, place):
    body = place(till.pay("a") >> till.pay("b", OSError(), OSError()) >> till.pay("c"))
    await finish(restarting(body) >> till.pay("z"), again)
    assert till.text == "a:0 b:1 a:0 b:1 a:0 b:1 c:2 z:3"


@anywhere
async def test_the_steps_of_a_timeout_that_starts_again_have_their_keys(
    till, again, place, autojump_clock
):
    delay = giving(9, 0)

    async def hang():
        await trio.sleep(delay())

    await finish(TIMEOUT(1, place(till.pay("a") >> Node(hang))), again)
    assert till.text == "a:0 a:0"


async def test_the_handlers_of_a_try_that_starts_again_have_their_keys(till, again):
    body = Try(till.pay("a", KeyError(), KeyError())).CATCH(KeyError, till.pay("sorry") >> bug())
    await finish(body.FINALLY(till.pay("unlock")), again)
    assert till.text == "a:0 sorry:1 unlock:2 a:0 sorry:1 unlock:2"


async def test_a_failed_durable_run_charges_once(till, tmp_path):
    graph = Try(till.pay("charge") >> bug()).FINALLY(till.pay("unlock"))
    with SQLiteStore(tmp_path / "runs.db") as store:
        with pytest.raises(OSError):
            await go(graph, store)
        assert (await go(graph, store)).status == "finished"
    assert till.text == "charge:0 unlock:1 charge:0 unlock:1"


@anywhere
async def test_another_branch_has_other_keys(till, again, place):
    pay = till.pay("a")
    choice = IF(answers(True, False, True), pay).ELSE(pay)
    await finish(restarting(place(choice >> till.pay("b") >> bug(2))), again)
    assert till.text == "a:0 b:1 a:2 b:1 a:0 b:1"


@pytest.mark.parametrize("place", [FUN_BLOCK, by_call_sub])
async def test_another_branch_has_other_keys_in_a_step_that_is_repeated_whole(till, again, place):
    pay = till.pay("a")
    choice = IF(answers(True), pay).ELSE(pay >> till.pay("b"))
    await finish(place(choice >> till.pay("c") >> bug()), again)
    assert till.text == "a:0 c:1 a:2 b:3 c:1"


async def test_each_call_of_a_function_has_its_own_keys(till, again):
    calls = IF(answers(True), CALL("f")) >> CALL("f") >> bug()
    await finish(restarting(calls) >> FN("f", till.pay("a")), again)
    assert till.text == "a:0 a:1 a:1"


async def test_a_try_in_a_loop_keeps_the_keys_of_its_turn(till, again):
    turn = restarting(till.pay("a") >> till.pay("b", None, OSError()))
    await finish(WHILE(answers(1, 1, 1)).ACTION(turn), again)
    assert till.text == "a:0 b:1 a:2 b:3 a:2 b:3 a:4 b:5"


LOOPS = {
    "WHILE": lambda more, turn: WHILE(more).ACTION(turn),
    "GOTO": lambda more, turn: ALIAS(NOP, "top") >> IF(more, turn >> GOTO("top")),
}


@pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)
async def test_a_loop_that_starts_again_cannot_know_its_turn(till, again, loop):
    """The first turn may have taken its item from a queue, so the next could be other work."""
    turns = loop(answers(1, 1), till.pay("a", OSError()))
    await finish(restarting(till.pay("before") >> turns), again)
    assert till.text == "before:0 a:1 before:0 a:2"


@pytest.mark.parametrize("resumable", [False, True])
async def test_an_item_has_its_keys_wherever_it_stands_in_the_list(till, again, resumable):
    each = MAP(giving(["x", "y"], ["y", "z"]), till.pay("a"), limit=1, resumable=resumable)
    await finish(restarting(each >> bug()), again)
    assert till.text == "ax:0 ay:1 ay:1 az:2"


@pytest.mark.parametrize("resumable", [False, True])
async def test_an_item_is_known_after_its_child_has_changed_it(till, again, resumable):
    async def mark(bill: dict):
        bill["paid"] = True

    bills = [{"id": 1}, {"id": 2}]
    each = MAP(giving(bills, bills), till.pay("a") >> Node(mark), limit=1, resumable=resumable)
    await finish(restarting(each >> bug()), again)
    assert till.text == "a:0 a:1 a:0 a:1"


async def test_equal_items_never_share_a_key(till, again):
    each = MAP(giving(["x", "x"], ["x"]), till.pay("a"), limit=1)
    await finish(restarting(each >> bug()), again)
    assert till.text == "ax:0 ax:1 ax:2"


async def test_a_retry_begins_with_the_keys_of_its_last_attempt(till, again):
    attempts = RETRY(till.pay("a", KeyError()), on=KeyError)
    await finish(restarting(attempts >> bug()), again)
    assert till.text == "a:0 a:1 a:1"


async def test_a_payment_that_was_made_keeps_its_key_through_a_passing_fault(till, again):
    attempts = RETRY(till.pay("a", None, KeyError()), on=KeyError)
    await finish(restarting(attempts >> bug()), again)
    assert till.text == "a:0 a:0 a:0"


@pytest.mark.parametrize("wait", [WAIT("order"), FUN_BLOCK(WAIT("order"))], ids=["here", "child"])
async def test_what_follows_a_new_signal_is_new_work(till, again, wait):
    pc = WorkflowInterpreter(restarting(till.pay("a") >> wait >> till.pay("b") >> bug()))
    pc.send("order")
    pc.send("order")
    with pytest.raises(OSError):
        await pc.run()
    await again(pc).run()
    assert till.text == "a:0 b:1 a:0 b:2"


async def test_a_signal_leaves_the_keys_of_a_sibling_alone(till, again, autojump_clock):
    late = Node(lambda: trio.sleep(1), "late", wrap_to_async=False) >> till.pay("b")
    pc = WorkflowInterpreter(restarting(BATCH_RUN(WAIT("order") >> till.pay("a"), late) >> bug()))
    pc.send("order")
    pc.send("order")
    with pytest.raises(OSError):
        await pc.run()
    await again(pc).run()
    assert till.text == "a:0 b:1 a:2 b:1"


@anywhere
async def test_a_retry_with_new_keys_changes_them_once(till, again, place):
    pc = await failed(restarting(place(till.pay("a") >> bug(2))))
    core_of(pc).prepare_retry(new_keys=True)
    pc = again(pc)
    with pytest.raises((OSError, ExceptionGroup)):
        await pc.run()
    await again(pc).run()
    assert till.text == "a:0 a:1 a:1"


@pytest.mark.parametrize("end", [NOP, INTERRUPT])
async def test_a_run_from_the_top_has_new_keys(till, again, end):
    pc = WorkflowInterpreter(restarting(till.pay("a") >> end))
    await pc.run()
    await again(pc).run()
    assert till.text == "a:0 a:1"


async def test_a_run_after_a_reset_has_new_keys(till):
    pc = await failed(restarting(till.pay("a") >> bug()))
    pc.reset()
    await pc.run()
    assert till.text == "a:0 a:1"


async def test_stepping_gives_the_same_keys_as_running(till):
    pc = await failed(restarting(till.pay("a") >> restarting(till.pay("b")) >> bug()))
    async for _ in pc.run_step_by():
        pass
    assert till.text == "a:0 b:1 a:0 b:1"


async def test_a_run_of_release_1_1_0_keeps_the_keys_that_it_would_have_had(till):
    pay = till.pay("a")
    maps = MAP(giving([1]), pay, resumable=True) >> MAP(giving([1]), pay)
    pc = WorkflowInterpreter(Try(pay >> FUN_BLOCK(pay >> pay) >> maps).FINALLY(pay))
    pc.restore(pc.snapshot() | {"format": 2, "step": ["0" * 32, 7]})
    await pc.run()
    keys = " ".join(key[:8] for _, key in till)
    assert keys == "645d4c4f 7e4a48dd 4db04ee4 7d67c4a4 98e6ee33 a810e7ce"


# A graph that has changed


@anywhere
async def test_keys_follow_their_steps_into_a_new_graph(till, place):
    a = till.pay("a")
    b = till.pay("b")
    new = till.pay("new")
    old = await failed(restarting(place(a >> b) >> bug()))
    pc = WorkflowInterpreter(till.pay("first") >> restarting(place(new >> b >> a) >> bug(0)))
    pc.restore(json.loads(json.dumps(old.snapshot())), on_change="follow")
    await pc.run()
    assert till.text == "a:0 b:1 new:2 b:1 a:0"


@pytest.mark.parametrize("wrap", [lambda step: step, RETRY])
async def test_an_alias_hands_a_key_to_a_step_that_was_renamed(till, wrap):
    old = await failed(restarting(ALIAS(wrap(till.pay("a")), "pay") >> bug()))
    pc = WorkflowInterpreter(restarting(ALIAS(wrap(till.pay("b")), "pay") >> bug(0)))
    pc.restore(old.snapshot(), on_change="follow")
    await pc.run()
    assert till.text == "a:0 b:0"


async def test_an_alias_hands_no_key_to_a_step_that_has_joined_the_old_one(till):
    old = await failed(restarting(ALIAS(till.pay("a"), "pay") >> bug()))
    pc = WorkflowInterpreter(restarting(ALIAS(till.pay("b") >> till.pay("a"), "pay") >> bug(0)))
    pc.restore(old.snapshot(), on_change="follow")
    await pc.run()
    assert till.text == "a:0 b:1 a:0"


async def test_children_are_told_apart_by_what_is_in_them(till):
    a = FUN_BLOCK(till.pay("a"))
    b = FUN_BLOCK(till.pay("b"))
    old = await failed(restarting(a >> b >> bug()))
    pc = WorkflowInterpreter(restarting(b >> FUN_BLOCK(till.pay("new")) >> a >> bug(0)))
    pc.restore(old.snapshot(), on_change="follow")
    await pc.run()
    assert till.text == "a:0 b:1 b:1 new:2 a:0"


async def test_a_payment_that_cannot_be_found_again_is_not_made_twice(till):
    a = till.pay("a")
    old = await failed(restarting(a >> bug()))
    pc = WorkflowInterpreter(restarting(a >> a >> bug(0)))
    with pytest.raises(SnapshotError, match="'a', whose step key is needed again"):
        pc.restore(old.snapshot(), on_change="follow")


# Crashes


def store_that_crashes_after_the_first_payment(till):
    """A store whose owner dies once, just before the commit that would have saved that step."""
    has_crashed = False

    def fate(change):
        nonlocal has_crashed
        if len(till) == 1 and not has_crashed:
            has_crashed = True
            return "lost"
        return None

    return CrashingStore(fate)


@pytest.mark.parametrize("place", [lambda body: body, FUN_BLOCK, PLACES["resumable"]])
def test_a_step_that_a_crash_has_hidden_has_its_key_after_a_timeout(till, place):
    store = store_that_crashes_after_the_first_payment(till)
    graph = TIMEOUT(5, Node(lambda: None, wrap_to_async=False) >> place(till.pay("a")))

    async def main():
        with pytest.raises(Crash):
            await go(graph, store)
        await trio.sleep(9)
        with pytest.raises(TimeoutError):
            await go(graph, store)
        await go(graph, store)

    virtually(main)
    assert till.text == "a:0 a:0"


def test_a_crash_in_a_finally_gives_its_key_to_no_step_of_the_body(till):
    async def stop(pc: WorkflowInterpreter, state: Notes):
        await pc.terminate()

    store = store_that_crashes_after_the_first_payment(till)
    body = IF(answers(True), Node(stop)) >> till.pay("a") >> till.pay("b")
    graph = Try(body).FINALLY(till.pay("unlock"))

    async def main():
        with pytest.raises(Crash):
            await go(graph, store)
        while (await go(graph, store)).status != "finished":
            pass

    virtually(main)
    assert till.text == "unlock:0 unlock:0 a:1 b:2 unlock:0"


# What is remembered


async def test_nothing_is_remembered_outside_a_try_or_after_it(till):
    pc = WorkflowInterpreter(till.pay("a") >> SUSPEND >> restarting(till.pay("b")) >> SUSPEND)
    for _ in range(2):
        await pc.run()
        assert "key_log" not in pc.snapshot()


@pytest.mark.parametrize("loop", LOOPS.values(), ids=LOOPS)
async def test_what_is_remembered_does_not_grow_with_the_turns_of_a_loop(till, loop):
    turn = till.pay("a") >> restarting(MAP(giving(*[[n] for n in range(50)]), till.pay("b")))
    pc = WorkflowInterpreter(restarting(loop(answers(*[1] * 50), turn) >> SUSPEND))
    await pc.run()
    assert len(pc.snapshot().get("key_log", [])) < 5


async def test_beyond_the_bound_a_step_gets_a_new_key(till, again, monkeypatch):
    monkeypatch.setattr(_key_log, "MAX_ENTRIES", 2)
    await finish(restarting(till.pay("a") >> till.pay("b") >> till.pay("c") >> bug()), again)
    assert till.text == "a:0 b:1 c:2 a:0 b:1 c:3"


@pytest.mark.parametrize("row", [7, [[None], False], [[0], False, "key"], [[0], 0, "a", "b", "c"]])
async def test_a_damaged_log_is_refused(till, row):
    pc = await failed(restarting(till.pay("a") >> bug()))
    with pytest.raises(SnapshotError, match="damaged"):
        pc.restore(pc.snapshot() | {"key_log": [row]})
