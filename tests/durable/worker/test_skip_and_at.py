"""``retry`` with ``skip`` and with ``at``, carried out by workers on virtual time."""

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    DO,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    MAP,
    NOP,
    RACE,
    RET_FAR,
    RETRY,
    SLEEP,
    STEP_KEY,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import StoreError
from amrita_trio.durable._sql.handle import SQLRunHandle
from amrita_trio.exceptions import SnapshotError
from amrita_trio.machine import _past_keys
from tests.support.clocks import virtual_time_fixture  # noqa: F401
from tests.support.durable import Notes, go, keep, note
from tests.support.payments import Payments
from tests.support.repairs import OnCall, ending
from tests.support.virtual_store import virtual_store_fixture  # noqa: F401
from tests.support.workers import events, working

either_way = pytest.mark.parametrize("on_error", ["unwind", "hold"])


@pytest.fixture
def ops(store):
    return OnCall(store)


@pytest.fixture
def pay():
    return Payments()


def broken(name="bug", only=None):
    """A node that always fails, or does so ``only`` for these items."""

    async def body(state: Notes, item: str = ""):
        if only is None or item in only:
            raise KeyError(name)
        state.seen.append(name + item)

    return Node(body, tag=name)


def each(name):
    async def body(item: str, state: Notes):
        state.seen.append(name + item)

    return Node(body, tag=name)


def gives(*values, name="items"):
    """A node that gives these in turn, and then the last again and again."""
    to_come = list(values)

    async def body():
        return to_come.pop(0) if len(to_come) > 1 else to_come[0]

    return Node(body, tag=name)


def hangs(name="slow"):
    return Node(trio.sleep_forever, tag=name)


def dump(store):
    return list(store._memory.db.iterdump())


async def refused(ops, words, **request):
    before = dump(ops.store)
    for method in (ops.store.retry, ops.store.preview_retry):
        with pytest.raises(StoreError, match=words):
            await method("run", **request)
    assert dump(ops.store) == before


@pytest.fixture
def poison(monkeypatch):
    """A node that its worker never gets past: each save after it fails, as if it had died."""
    commit = SQLRunHandle.commit
    has_run = []

    async def die_after_it(self, change):
        if has_run:
            has_run.clear()
            raise StoreError("killed")
        return await commit(self, change)

    def make(only=""):
        async def body(state: Notes, item: str = ""):
            if item == only:
                has_run.append(True)
            else:
                state.seen.append("poison" + item)

        return Node(body, tag="poison")

    monkeypatch.setattr(SQLRunHandle, "commit", die_after_it)
    make.kill = lambda: has_run.append(True)
    return make


# Skipping


@either_way
async def test_skip_goes_on_after_the_step_that_failed(ops, virtual_time, on_error):
    await ops.start(note("a") >> broken() >> note("b"), on_error=on_error)
    assert ending(await ops.retry(skip=True)) == ("finished", "a b")
    story = "retried past 'bug' after its failure at 'bug': KeyError: 'bug'"
    assert await events(ops.store) == [("retry", story)]


@pytest.mark.parametrize(
    ("on_error", "seen"), [("hold", "lock b unlock"), ("unwind", "lock unlock lock b unlock")]
)
async def test_a_try_that_has_unwound_starts_again_and_passes_over_the_step(
    ops, virtual_time, on_error, seen
):
    graph = Try(note("lock") >> broken() >> note("b")).FINALLY(note("unlock"))
    await ops.start(graph, on_error=on_error)
    assert ending(await ops.retry(skip=True)) == ("finished", seen)


async def test_a_skipped_step_stays_skipped_when_its_try_starts_again(ops, virtual_time, pay):
    body = pay.step("charge") >> broken() >> pay.step("ship", OSError(), OSError()) >> broken("b2")
    await ops.start(Try(body).FINALLY(NOP))
    assert (await ops.retry(skip=True)).failure.node == "ship"
    assert (await ops.retry()).failure.node == "ship"
    assert (await ops.retry()).failure.node == "b2"
    assert (await ops.retry(skip=True)).status == "finished"
    assert pay.with_one_key() == {"charge", "ship"}


async def test_a_skipped_step_stays_skipped_in_the_next_attempt_of_a_retry(ops, virtual_time):
    graph = RETRY(note("a") >> broken() >> note("b", OSError()), on=OSError)
    await ops.start(graph, on_error="hold")
    assert ending(await ops.retry(skip=True)) == ("finished", "a a b")


async def test_a_skipped_step_stays_skipped_after_a_crash(ops, virtual_time, poison):
    calls = []

    async def first():
        calls.append(1)
        if len(calls) == 2:
            poison.kill()

    await ops.start(Try(Node(first) >> broken() >> note("b")).FINALLY(NOP))
    assert ending(await ops.retry(skip=True)) == ("finished", "b")
    assert len(calls) == 3


async def test_a_skipped_step_stays_skipped_unless_it_is_named(ops, virtual_time):
    graph = note("a") >> note("once", KeyError()) >> note("b", OSError(), OSError())
    await ops.start(graph)
    await ops.retry(skip=True)
    assert ending(await ops.retry(at="a")) == ("failed", "a a")
    assert ending(await ops.retry(at="once")) == ("finished", "a a once b")


async def test_a_step_that_was_skipped_in_a_child_can_be_named_too(ops, virtual_time):
    body = note("a") >> note("once", KeyError()) >> note("b", OSError(), OSError())
    await ops.start(TIMEOUT(60, FUN_BLOCK(body, resumable=True)))
    await ops.retry(skip=True)
    assert ending(await ops.retry(at="a")) == ("failed", "a a")
    assert ending(await ops.retry(at="once")) == ("finished", "a a once b")


async def test_the_failed_step_is_remembered_while_its_finally_is_parked(ops, virtual_time):
    await ops.start(Try(broken() >> note("b")).FINALLY(SLEEP(60)))
    assert ending(await ops.retry(skip=True)) == ("finished", "b")


async def test_a_step_of_a_finally_can_be_skipped(ops, virtual_time):
    graph = Try(note("a", OSError())).FINALLY(broken() >> note("unlock"))
    assert (await ops.start(graph)).failure.node == "bug"
    assert ending(await ops.retry(skip=True)) == ("finished", "a unlock")


@either_way
@pytest.mark.parametrize(
    "loop",
    [
        lambda more, body: WHILE(more).ACTION(body),
        lambda more, body: more >> DO(body).WHILE(more),
        lambda more, body: more >> ALIAS(body, "top") >> IF(more, GOTO("top")),
    ],
    ids=["WHILE", "DO", "GOTO"],
)
async def test_a_skip_is_for_one_turn_of_a_loop(ops, virtual_time, loop, on_error):
    body = Try(note("a", KeyError()) >> note("b")).FINALLY(NOP)
    await ops.start(loop(gives(True, True, False), body), on_error=on_error)
    assert ending(await ops.retry(skip=True)) == ("finished", "b a b")


@pytest.mark.parametrize(
    "loop",
    [WHILE(gives(True)).ACTION(broken()), ALIAS(broken(), "top") >> GOTO("top")],
    ids=["WHILE", "GOTO"],
)
async def test_a_skip_in_a_loop_that_starts_again_is_refused(ops, virtual_time, loop):
    await ops.start(Try(loop).FINALLY(NOP))
    await refused(ops, "'bug' is in a loop that starts again with its Try", skip=True)


@either_way
async def test_a_skip_is_for_one_call_of_a_subroutine(ops, virtual_time, on_error):
    body = note("a", KeyError()) >> note("b")
    graph = Try(CALL("f") >> CALL("f")).FINALLY(NOP) >> FN("f", body)
    await ops.start(graph, on_error=on_error)
    assert ending(await ops.retry(skip=True)) == ("finished", "b a b")


@pytest.mark.parametrize(("on_error", "seen"), [("hold", "a b"), ("unwind", "a a b")])
@pytest.mark.parametrize("slow", [hangs(), WAIT("never")], ids=["a node", "a WAIT"])
@pytest.mark.parametrize("wrap", [lambda body: body, lambda body: FUN_BLOCK(body, resumable=True)])
async def test_skip_passes_over_the_step_that_a_timeout_has_cut_short(
    ops, virtual_time, wrap, slow, on_error, seen
):
    await ops.start(TIMEOUT(5, wrap(note("a") >> slow >> note("b"))), on_error=on_error)
    assert ending(await ops.retry(skip=True)) == ("finished", seen)


async def test_a_timeout_around_several_children_has_no_step_to_blame(ops, virtual_time):
    await ops.start(TIMEOUT(5, MAP(gives("xy"), hangs(), resumable=True)), on_error="hold")
    await refused(ops, "not that of any one step", skip=True)


@either_way
async def test_a_wait_that_has_timed_out_can_be_skipped(ops, virtual_time, on_error):
    await ops.start(WAIT("ok", timeout=5) >> note("b"), on_error=on_error)
    run = await ops.retry(skip=True)
    assert (ending(run), run.waits) == (("finished", "b"), ())


async def test_a_run_that_is_paused_in_a_wait_can_skip_it(ops, virtual_time):
    await ops.start(WAIT("ok") >> note("b"))
    assert await ops.store.pause("run")
    assert ending(await ops.retry(skip=True)) == ("finished", "b")


async def test_a_suspended_run_has_no_step_to_skip(ops, virtual_time):
    await ops.start(SUSPEND >> note("b"))
    await refused(ops, "no step has failed, so there is none to skip", skip=True)


async def test_the_error_of_an_instruction_is_no_step_to_skip(ops, virtual_time):
    await ops.start(note("a") >> RET_FAR())
    await refused(ops, "not that of any one step", skip=True)


@either_way
@pytest.mark.parametrize(
    ("graph", "user"),
    [
        (IF(broken(), NOP), "the condition of an IF"),
        (IF(gives(False), NOP).ELIF(note("a") >> broken(), NOP), "the condition of an IF"),
        (WHILE(RETRY(broken())).ACTION(NOP), "the condition of a WHILE"),
        (DO(NOP).WHILE(Try(broken()).FINALLY(note("a"))), "the condition of a DO"),
        (IF(CALL("f"), NOP) >> FN("f", broken()), "the condition of an IF"),
        (IF(RACE(broken(), resumable=True), NOP), "the condition of an IF"),
        (Try(NOP).FINALLY(IF(broken(), NOP)), "the condition of an IF"),
        (broken().into(keep), "an into"),
        (gives(1).into(broken()).into(keep), "an into"),
        (WAIT("ok", timeout=1, into=keep), "an into"),
        (SLEEP(broken()), "the first argument of a WAIT or a SLEEP"),
    ],
)
async def test_a_step_whose_value_is_needed_cannot_be_skipped(
    ops, virtual_time, graph, user, on_error
):
    await ops.start(graph, on_error=on_error)
    await refused(ops, f"{user} needs the value of .*, and a skipped step has none", skip=True)


@pytest.mark.parametrize(
    "graph",
    [
        IF(broken() >> gives(True), note("b")),
        IF(Try(gives(True)).FINALLY(broken()), note("b")),
        gives(1).into(broken()) >> note("b"),
    ],
)
async def test_a_step_beside_the_one_that_gives_the_value_can_be_skipped(ops, virtual_time, graph):
    await ops.start(graph, on_error="hold")
    assert ending(await ops.retry(skip=True)) == ("finished", "b")


# Skipping in children


@either_way
async def test_skip_is_for_the_failed_items_of_a_map(ops, virtual_time, on_error):
    body = broken(only="y") >> each("b")
    await ops.start(MAP(gives("xyz"), body, limit=1, resumable=True), on_error=on_error)
    assert ending(await ops.retry(skip=True)) == ("finished", "bugx bx by bugz bz")


async def test_an_item_whose_last_step_is_skipped_has_none_for_its_value(ops, virtual_time):
    async def double(item: int):
        return 2 // item

    await ops.start(MAP(gives([1, 0, 2]), Node(double), into=keep, resumable=True))
    assert (await ops.retry(skip=True)).state["seen"] == [[2, None, 1]]


@pytest.mark.parametrize(("again", "seen"), [("zyx", "bugz bz by bugx bx"), ("xyy", "bugx bx by")])
async def test_a_map_that_starts_again_knows_the_item_by_its_value(ops, virtual_time, again, seen):
    body = broken(only="y") >> each("b")
    await ops.start(Try(MAP(gives("xy", again), body, limit=1, resumable=True)).FINALLY(NOP))
    assert ending(await ops.retry(skip=True))[1] == f"bugx bx {seen}"


@either_way
@pytest.mark.parametrize(
    "children",
    [
        lambda *bodies: BATCH_RUN(*bodies, fail_fast=False, resumable=True),
        lambda *bodies: FUN_BLOCK(
            BATCH_RUN(*bodies, fail_fast=False, resumable=True), resumable=True
        ),
    ],
)
async def test_skip_is_for_each_body_that_has_failed(ops, virtual_time, children, on_error):
    second = Try(broken("bug2") >> note("b")).FINALLY(NOP)
    run = await ops.start(children(broken() >> note("a"), second, note("c")), on_error=on_error)
    for _ in range(2):  # A held child halts its siblings, so they may fail one at a time.
        if run.status == "failed":
            run = await ops.retry(skip=True)
    assert (run.status, sorted(run.state["seen"])) == ("finished", ["a", "b", "c"])


@either_way
async def test_a_race_whose_bodies_have_all_failed_goes_on_in_each(ops, virtual_time, on_error):
    race = RACE(broken() >> SLEEP(5) >> gives(1), SLEEP(9) >> broken("bug2") >> gives(2))
    await ops.start(race.into(keep), on_error=on_error)
    assert (await ops.preview(skip=True)).skips == ("bug", "bug2")
    assert ending(await ops.retry(skip=True)) == ("finished", "2")


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (MAP(gives("x"), broken()), "the MAP is not resumable"),
        (MAP(broken(), NOP, resumable=True), "the MAP has failed outside its children"),
    ],
)
async def test_skip_never_drops_a_whole_map(ops, virtual_time, graph, cause):
    await ops.start(graph)
    await refused(ops, cause, skip=True)


# Runs that were set aside


@pytest.mark.parametrize(
    ("graph", "seen"),
    [
        (lambda poison: poison() >> note("b"), "b"),
        (lambda poison: Try(note("a") >> poison()).FINALLY(note("b")), "a b"),
        (lambda poison: FUN_BLOCK(poison() >> note("b"), resumable=True), "b"),
        (lambda poison: MAP(gives("xyz"), poison("y"), limit=1, resumable=True), "poisonx poisonz"),
    ],
)
async def test_skip_gets_a_run_past_the_step_that_kills_its_workers(
    ops, virtual_time, poison, graph, seen
):
    assert "set aside" in (await ops.start(graph(poison))).failure.error
    assert ending(await ops.retry(skip=True)) == ("finished", seen)


async def test_a_run_whose_owner_cannot_tell_the_poison_step_fails_and_can_be_retried(
    ops, virtual_time, poison
):
    slow_poison = poison("x") >> hangs()
    await ops.start(MAP(gives("xx"), slow_poison, resumable=True) >> note("b"))
    assert (await ops.preview(skip=True)).doubts
    run = await ops.retry(skip=True)
    assert "not carried out: 2 children were at work" in run.failure.error
    assert ending(await ops.retry(at="b")) == ("finished", "b")


async def test_a_run_that_has_not_begun_can_go_to_a_place_but_has_nothing_to_skip(
    ops, virtual_time
):
    ops.deploy(note("a") >> note("b"))
    await ops.store.start(ops.workflow, "run", Notes())
    assert await ops.store.pause("run")
    await refused(ops, "it has not begun, so there is no step to skip", skip=True)
    assert (await ops.preview()).doubts
    assert "no alias or tag 'bb'; did you mean 'b'" in (await ops.retry(at="bb")).failure.error
    assert ending(await ops.retry(at="b")) == ("finished", "b")


# Going to a place


@pytest.mark.parametrize(
    ("on_error", "at", "seen"),
    [
        ("hold", "end", "a b unlock c"),
        ("hold", "later", "a b later unlock c"),
        ("hold", "b", "a b b once later unlock c"),
        ("hold", "a", "a b unlock a b once later unlock c"),
        ("hold", "guarded", "a b unlock b once later unlock c"),
        ("hold", "once", "a b once later unlock c"),
        ("unwind", "end", "a b unlock c"),
        ("unwind", "later", "a b unlock later unlock c"),
        ("unwind", "a", "a b unlock a b once later unlock c"),
    ],
)
async def test_at_goes_by_the_rules_of_a_jump(ops, virtual_time, on_error, at, seen):
    body = note("b") >> note("once", KeyError()) >> note("later")
    graph = (
        note("a") >> ALIAS(Try(body).FINALLY(note("unlock")), "guarded") >> ALIAS(note("c"), "end")
    )
    await ops.start(graph, on_error=on_error)
    assert ending(await ops.retry(at=at)) == ("finished", seen)
    [(_, story)] = await events(ops.store)
    assert story.startswith(f"retried at {at!r} after its failure at 'once'")


@pytest.mark.parametrize(
    ("graph", "finallys"),
    [
        (lambda halt: halt >> Try(note("a")).FINALLY(note("unlock")), ()),
        (lambda halt: Try(halt >> note("a")).FINALLY(note("unlock")), ("unlock",)),
        (lambda halt: Try(halt).FINALLY(note("unlock")) >> note("a"), ("unlock",)),
    ],
    ids=["in front of the Try", "in its body", "in front of the FINALLY"],
)
async def test_a_paused_run_owes_a_finally_if_it_has_entered_the_try(
    ops, virtual_time, graph, finallys
):
    async def halt():
        await ops.store.pause("run")

    assert (await ops.start(graph(Node(halt)) >> note("b"))).status == "suspended"
    assert (await ops.preview(at="b")).finallys == finallys
    assert (await ops.retry(at="b")).state["seen"] == [*finallys, "b"]


async def test_at_gives_up_the_rest_of_a_finally_that_has_failed(ops, virtual_time):
    await ops.start(Try(NOP).FINALLY(broken() >> note("unlock")) >> note("b"))
    assert (await ops.preview(at="b")).finallys == ()
    assert ending(await ops.retry(at="b")) == ("finished", "b")


async def test_at_moves_a_suspended_run(ops, virtual_time):
    await ops.start(Try(SUSPEND >> note("a")).FINALLY(note("unlock")) >> note("b"))
    assert ending(await ops.retry(at="b")) == ("finished", "unlock b")
    assert await events(ops.store) == [("retry", "retried at 'b'")]


@pytest.mark.parametrize("at", ["WAIT('ok')", "a"])
async def test_going_back_before_a_wait_asks_again(ops, virtual_time, pay, at):
    await ops.start(note("a") >> WAIT("ok", into=keep) >> pay.step("charge", OSError()))
    await ops.store.send("run", "ok", 1)
    assert (await ops.work()).status == "failed"
    assert [wait.name for wait in (await ops.retry(at=at)).waits] == ["ok"]
    await ops.store.send("run", "ok", 2)
    assert (await ops.work()).state["seen"][-1] == 2
    assert pay.text == "charge:0 charge:1"


@either_way
async def test_going_back_into_a_child_resumes_there(ops, virtual_time, pay, on_error):
    body = each("a") >> pay.step("charge") >> pay.step("ship", None, OSError())
    await ops.start(MAP(gives("xy"), body, limit=1, resumable=True), on_error=on_error)
    assert ending(await ops.retry(at="charge")) == ("finished", "ax ay")
    assert pay.text == "chargex:0 shipx:1 chargey:2 shipy:3 chargey:2 shipy:3"


async def test_at_leaves_children_by_way_of_their_finallys(ops, virtual_time):
    body = Try(broken()).FINALLY(each("unlock"))
    await ops.start(MAP(gives("x"), body, resumable=True) >> note("b"), on_error="hold")
    assert (await ops.preview(at="b")).finallys == ("unlock",)
    assert ending(await ops.retry(at="b")) == ("finished", "unlockx b")


@pytest.mark.parametrize(("at", "seen"), [("a", "a a once c"), ("f", "a a once c"), ("c", "a c")])
async def test_at_stays_in_the_call_that_holds_the_place(ops, virtual_time, at, seen):
    await ops.start(CALL("f") >> note("c") >> FN("f", note("a") >> note("once", KeyError())))
    assert ending(await ops.retry(at=at)) == ("finished", seen)


async def test_the_node_that_gives_the_items_stands_for_its_map(ops, virtual_time):
    await ops.start(MAP(gives("x"), each("a")) >> note("once", KeyError()))
    assert ending(await ops.retry(at="items")) == ("finished", "ax ax once")


@pytest.mark.parametrize(
    ("at", "words"),
    [
        ("chrage", "no alias or tag 'chrage'; did you mean 'charge'"),
        ("ok", "did you mean \"WAIT\\('ok'\\)\""),
        ("zzz", "give an ALIAS or the name of a node, such as"),
        ("log", r"'log' names several places \(\[1\]; \[2\]\)"),
        ("inner", "'inner' is in a child of a FUN_BLOCK, and the run has no such child under way"),
        ("sub", "'sub' is in a subroutine that the run is not in"),
        ("f", "'f' is in a subroutine that the run is not in"),
        ("keep", "'keep' is in the target of an into"),
    ],
)
async def test_a_place_that_cannot_be_gone_to_is_refused(ops, virtual_time, at, words):
    graph = note("charge") >> note("log") >> note("log") >> FUN_BLOCK(note("inner"), resumable=True)
    await ops.start(graph >> broken() >> WAIT("ok", into=keep) >> FN("f", note("sub")))
    await refused(ops, words, at=at)


async def test_a_place_in_several_children_that_have_not_failed_is_refused(ops, virtual_time):
    await ops.start(MAP(gives("xy"), each("a") >> SUSPEND))
    await refused(ops, "2 of those are under way and none has failed", at="a")


# Keys


@either_way
@pytest.mark.parametrize(
    "wrap",
    [
        lambda charge, ship: charge >> ship,
        lambda charge, ship: Try(charge >> ship).FINALLY(NOP),
        lambda charge, ship: Try(charge).FINALLY(NOP) >> RETRY(ship, on=KeyError),
        lambda charge, ship: charge >> Try(ship).FINALLY(NOP),
        lambda charge, ship: IF(gives(True), charge) >> ship,
        lambda charge, ship: CALL("f") >> ship >> FN("f", charge),
        lambda charge, ship: Try(ALIAS(MAP(gives([""]), charge), "back") >> ship).FINALLY(NOP),
    ],
)
@pytest.mark.parametrize("new_keys", [False, True])
async def test_a_step_that_at_repeats_has_its_old_key(
    ops, virtual_time, pay, wrap, on_error, new_keys
):
    graph = wrap(pay.step("charge"), pay.step("ship", OSError(), OSError()))
    at = "back" if "back" in repr(graph) else "start"
    await ops.start(ALIAS(NOP, "start") >> graph >> pay.step("mail"), on_error=on_error)
    await ops.retry(at=at, new_keys=new_keys)
    assert (await ops.retry(at=at)).status == "finished"
    if new_keys:
        assert pay.text == "charge:0 ship:1 charge:2 ship:3 charge:2 ship:3 mail:4"
    else:
        assert pay.text == "charge:0 ship:1 charge:0 ship:1 charge:0 ship:1 mail:2"


async def test_keys_outlast_a_restart_that_follows_a_jump_back(ops, virtual_time, pay):
    inner = Try(pay.step("charge") >> pay.step("ship", OSError(), OSError())).FINALLY(pay.step("f"))
    await ops.start(note("a") >> inner)
    await ops.retry(at="a")
    assert (await ops.retry()).status == "finished"
    assert pay.with_one_key() == {"charge", "ship", "f"}


async def test_a_repeated_step_that_fails_keeps_its_key_in_the_next_attempt(ops, virtual_time, pay):
    await ops.start(RETRY(pay.step("charge", None, OSError())) >> note("once", KeyError()))
    await ops.retry(at="charge")
    assert pay.text == "charge:0 charge:0 charge:0"


async def test_a_step_that_may_have_paid_before_a_crash_has_its_old_key(
    ops, virtual_time, pay, poison
):
    def kill_twice():
        if len(pay) <= 2:
            poison.kill()

    async def charge(key=Depends(STEP_KEY)):
        pay.append(("charge", key))
        kill_twice()

    ops.options = {"max_crashes": 2}
    assert (await ops.start(note("a") >> Node(charge))).status == "failed"
    assert ending(await ops.retry(at="a")) == ("finished", "a a")
    assert pay.text == "charge:0 charge:0 charge:0"


@pytest.mark.parametrize("request_", [{"skip": True}, {"at": "mail"}], ids=str)
async def test_the_next_step_does_not_get_the_key_of_the_one_that_failed(
    ops, virtual_time, pay, request_
):
    await ops.start(pay.step("charge", OSError()) >> pay.step("mail"))
    await ops.retry(**request_)
    assert pay.text == "charge:0 mail:1"


async def test_going_back_within_a_turn_gives_the_keys_of_that_turn(ops, virtual_time, pay):
    body = pay.step("charge") >> pay.step("ship", None, OSError())
    await ops.start(WHILE(gives(True, True, True, False)).ACTION(body))
    await ops.retry(at="charge")
    assert pay.text == "charge:0 ship:1 charge:2 ship:3 charge:2 ship:3 charge:4 ship:5"


@pytest.mark.parametrize(
    ("paying", "reason"),
    [
        (lambda charge: WHILE(gives(True, False, True, False)).ACTION(charge), "it is in a loop"),
        (lambda charge: MAP(gives([""]), charge), "the keys of children are kept only within"),
        (lambda charge: charge >> Payments().step("other"), "its old key is no longer kept"),
    ],
)
async def test_a_jump_that_could_pay_twice_needs_new_keys(
    ops, virtual_time, pay, paying, reason, monkeypatch
):
    monkeypatch.setattr(_past_keys, "MAX_PLACES", 1)
    await ops.start(note("a") >> paying(pay.step("charge")) >> note("once", KeyError()))
    run = await ops.retry(at="a")
    assert (ending(run), pay.text) == (("failed", "a"), "charge:0")
    assert f"'charge' would run again, and could have its effect twice, since {reason}" in (
        run.failure.error
    )
    assert ending(await ops.retry(at="a", new_keys=True)) == ("finished", "a a once")
    assert pay.text == "charge:0 charge:1"


async def test_a_step_never_gets_the_key_of_an_earlier_turn(ops, virtual_time, pay):
    body = Try(pay.step("check", None, OSError()) >> pay.step("charge")).FINALLY(NOP)
    await ops.start(WHILE(gives(True, True, False)).ACTION(body))
    await ops.retry(at="charge")
    assert pay.text == "check:0 charge:1 check:2 charge:3"


async def test_a_jump_in_a_loop_that_a_node_makes_needs_new_keys(ops, virtual_time, pay):
    async def again(pc: WorkflowInterpreter):
        pc.jump_to([0])

    body = Try(pay.step("check", None, OSError()) >> pay.step("charge")).FINALLY(NOP)
    await ops.start(body >> Node(again))
    assert "it is in a loop" in (await ops.retry(at="charge")).failure.error


# New code


@either_way
async def test_a_skip_follows_the_step_into_a_new_graph(ops, virtual_time, pay, on_error):
    charge = pay.step("charge")
    await ops.start(Try(charge >> broken() >> note("b")).FINALLY(NOP), on_error=on_error)
    graph = note("x") >> Try(note("y") >> charge >> broken() >> note("b")).FINALLY(NOP)
    ops.deploy(graph, on_error=on_error, on_change="follow")
    seen = "b" if on_error == "hold" else "y b"
    assert ending(await ops.retry(skip=True)) == ("finished", seen)
    assert len(set(pay)) == 1


@pytest.mark.parametrize("request_", [{"skip": True}, {"at": "mail"}], ids=str)
@pytest.mark.parametrize(
    "graph",
    [
        lambda a, gone, mail: Try(NodeCompose(a, *gone, mail)).FINALLY(NOP),
        lambda a, gone, mail: Try(NodeCompose(a, *gone)).FINALLY(NOP) >> mail,
    ],
    ids=["in the middle", "at the end"],
)
async def test_a_run_can_be_moved_off_a_step_that_the_new_graph_has_lost(
    ops, virtual_time, pay, graph, request_
):
    mail = pay.step("mail")
    await ops.start(graph(note("a"), [pay.step("gone", OSError())], mail), on_error="hold")
    ops.deploy(graph(note("a"), [], mail), on_error="hold", on_change="follow")
    assert ending(await ops.retry(**request_)) == ("finished", "a")
    assert pay.text == "gone:0 mail:1"


async def test_a_skip_in_a_child_follows_its_body_into_a_new_graph(ops, virtual_time):
    body = broken() >> note("b")
    await ops.start(Try(BATCH_RUN(body, resumable=True)).FINALLY(NOP))
    graph = Try(BATCH_RUN(SLEEP(1) >> note("c"), note("a") >> body)).FINALLY(NOP)
    ops.deploy(graph, on_change="follow")
    assert ending(await ops.retry(skip=True)) == ("finished", "a b c")


async def test_at_can_name_a_place_that_only_the_graph_of_a_live_worker_has(ops, virtual_time, pay):
    charge = pay.step("charge")
    once = note("once", KeyError())
    await ops.start(charge >> once)
    ops.deploy(note("new") >> charge >> once, on_change="follow")
    await refused(ops, "no alias or tag 'new'", at="new")
    async with working(ops.store, ops.workflow):
        await trio.sleep(1)
        assert (await ops.preview()).doubts
        assert await ops.store.retry("run", at="nwe")
        assert "did you mean 'new'" in (await ops.until_at_rest()).failure.error
        assert await ops.store.retry("run", at="new")
        assert ending(await ops.until_at_rest()) == ("finished", "new once")
    assert pay.text == "charge:0 charge:0"


# Requests


async def test_a_later_retry_replaces_a_request_that_has_not_been_carried_out(
    ops, virtual_time, pay
):
    await ops.start(note("a") >> pay.step("charge", OSError()) >> note("b"))
    assert await ops.store.retry("run", at="b", new_keys=True)
    assert await ops.store.retry("run", skip=True)
    assert await ops.store.retry("run")
    assert not await ops.store.retry("run")
    assert ending(await ops.work()) == ("finished", "a b")
    assert pay.text == "charge:0 charge:1"
    assert [story for _, story in await events(ops.store)][1:] == [
        "retried past 'charge' with new keys",
        "retried with new keys",
    ]


async def test_a_request_outlasts_an_edit(ops, virtual_time):
    await ops.start(Try(broken() >> note("b")).FINALLY(NOP))
    await ops.store.edit(ops.workflow, "run", lambda state: state.seen.append("before"))
    await ops.store.retry("run", skip=True)
    await ops.store.edit(ops.workflow, "run", lambda state: state.seen.append("after"))
    assert ending(await ops.work()) == ("finished", "before after b")


async def test_a_cancellation_overrules_a_jump_that_has_not_been_taken(ops, virtual_time):
    graph = Try(broken()).FINALLY(note("unlock")) >> note("b")
    await ops.start(graph, on_error="hold")
    await ops.store.retry("run", at="b")
    await ops.store.cancel("run")
    await refused(ops, "is being cancelled", skip=True)
    assert ending(await ops.work()) == ("cancelled", "unlock")


async def test_the_next_run_durable_carries_out_the_request(store, virtual_time):
    graph = note("a") >> broken() >> note("b")
    with pytest.raises(KeyError):
        await go(graph, store)
    assert await store.retry("run", skip=True)
    assert (await store.inspect_run("run")).status == "failed"
    assert (await go(graph, store)).state.seen == ["a", "b"]


async def test_run_durable_raises_a_request_that_it_cannot_carry_out(store, virtual_time, pay):
    graph = ALIAS(MAP(gives([""]), pay.step("charge")), "all") >> note("once", KeyError())
    with pytest.raises(KeyError):
        await go(graph, store)
    await store.retry("run", at="all")
    with pytest.raises(SnapshotError, match="the retry with at='all' was not carried out"):
        await go(graph, store)
    assert (await go(graph, store)).state.seen == ["once"]
