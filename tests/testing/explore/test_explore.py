"""``explore``: what it finds, what it says, and that a failure replays."""

import io
import random
import re
import sys
import threading
import time
from datetime import timedelta

import pytest
import trio

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    FUN_BLOCK,
    GOTO,
    MAP,
    NOP,
    RACE,
    RETRY,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    WHILE,
    Depends,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import Workflow
from amrita_trio.testing import DurableRun, InjectedError, Report, Signal, Trial, explore
from tests.support.common import ROOT
from tests.support.exploring import failure, replay, trials
from tests.support.processes import run_python
from tests.support.scenarios import (
    Order,
    acquire,
    leased,
    no_leak,
    node,
    paid_once,
    pay_blindly,
    pay_with_a_key,
    release,
)

FAULTS = ["terminate", "cancel", "interrupt", "error"]


@Node()
async def two():
    return [0, 1]


@Node()
async def always():
    return True


# What it finds


@pytest.mark.parametrize("position", [2, 6, 9])
@pytest.mark.parametrize("step", [{}, {"seconds": 0.01}, {"seconds": 30}, {"threaded": True}])
def test_a_leak_is_found_at_any_step_of_any_length(position, step):
    message = failure(no_leak(leased(position, **step)), ["terminate"])
    assert message.startswith("scenario fails with 'terminate' at start of 'acquire', address [")


@pytest.mark.parametrize("step", [{}, {"seconds": 30}, {"threaded": True}])
def test_the_mended_workflow_passes_every_fault(step):
    report = explore(no_leak(leased(6, mended=True, **step)))
    # Each of the 14 steps has a start and an end. The FINALLY waits, and so may the 12 plain steps.
    # No error is injected at the FINALLY's start or in its wait.
    waits = 13 if step else 1
    assert report == Report(places=28 + waits, trials=4 * (28 + waits) - 2) and report.complete


@pytest.mark.parametrize(
    ("role", "around"),
    [
        ("FUN_BLOCK", FUN_BLOCK),
        ("FUN_BLOCK", lambda body: FUN_BLOCK(body, middleware=None)),
        ("BATCH_RUN body 1", lambda body: BATCH_RUN(node("other", 5), body)),
        ("RACE body 0", lambda body: RACE(body, node("other", 500))),
        ("FUN_BLOCK in MAP item 0", lambda body: MAP(two, FUN_BLOCK(body), limit=1)),
    ],
)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_leak_is_found_inside_a_child(role, around, fault):
    message = failure(no_leak(around(leased(6, seconds=1))), [fault])
    assert re.match(f"scenario fails with '{fault}' at \\w+ of 'acquire' in {role},", message)


def test_a_leak_is_found_in_a_fork_or_a_call():
    @Node()
    async def start_fork(pc: WorkflowInterpreter):
        pc.start_fork(leased())

    @Node()
    async def call(pc: WorkflowInterpreter):
        await pc.call_sub(pc.find_addr_alias("body"))

    assert "'acquire' in fork" in failure(no_leak(start_fork), ["terminate"])
    calling = call >> GOTO("end") >> ALIAS(leased(), "body") >> ALIAS(NOP, "end")
    assert "of 'acquire'" in failure(no_leak(calling), ["cancel"])


@pytest.mark.parametrize("fault", ["cancel", "error"])
@pytest.mark.parametrize("in_a_task", [False, True])
def test_a_leak_at_one_wait_inside_a_step(fault, in_a_task):
    async def work(held):
        await trio.sleep(1)
        await trio.lowlevel.checkpoint()
        held.append("lease")
        await trio.sleep(1)
        held.clear()
        await trio.sleep(1)

    @Node()
    async def careless(held: list):
        if not in_a_task:
            return await work(held)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(work, held)

    assert f"'{fault}' at wait {3 + in_a_task} of 'careless'" in failure(no_leak(careless), [fault])
    assert explore(no_leak(careless), ["terminate", "interrupt"]).complete


def test_the_error_is_the_nodes_own_to_middleware_and_handlers():
    async def watch(pc):
        try:
            return await pc.call_node()
        except InjectedError as error:
            seen.append(str(error))
            raise

    seen = []
    graph = Try(node("a", 1)).CATCH(InjectedError, node("handler"))
    told = trials(lambda: WorkflowInterpreter(graph, middleware=watch), ["error"])
    assert seen == ["at start of 'a'", "at wait 1 of 'a'", "at end of 'a'"]
    assert told == [Trial((), "finished"), *[Trial(("error",), "finished")] * 3]


def test_a_node_that_raises_at_its_start_has_not_run():
    ran = []
    graph = Node(lambda: ran.append(1), wrap_to_async=False)
    trials(lambda: WorkflowInterpreter(graph), ["error"], at="start of '<lambda>'")
    assert ran == [1]


@pytest.mark.parametrize(
    ("fault", "ending"),
    [
        ("terminate", "stopped"),
        ("cancel", "cancelled"),
        ("interrupt", "interrupted"),
        ("error", "failed"),
    ],
)
def test_a_run_goes_on_after_its_fault_only_if_asked(fault, ending):
    def make():
        return WorkflowInterpreter(node("a", 1) >> node("b"))

    assert trials(make, [fault], at="wait 1 of 'a'")[1] == Trial((fault,), ending)
    assert trials(make, [fault], at="wait 1 of 'a'", resume=True)[1] == Trial((fault,), "finished")


def test_a_run_goes_on_after_a_suspend_and_a_stopped_one_still_runs_its_finally():
    assert explore(no_leak(Try(acquire >> SUSPEND >> node("a")).FINALLY(release))).complete
    scenario = no_leak(Try(SUSPEND).THEN(acquire).CATCH(KeyError, NOP) >> release)
    assert "'acquire'" in failure(scenario, ["terminate"])


def test_an_error_that_was_not_injected_is_raised_at_the_yield():
    @Node()
    async def give_back(held: list):
        held.remove("lease")

    def forgiving():
        try:
            yield WorkflowInterpreter(graph, extra_args=[[]])
        except ValueError:
            forgiven.append(True)

    graph = Try(acquire).FINALLY(give_back)
    forgiven = []
    message = failure(no_leak(graph), ["error"])
    assert "'error' at start of 'acquire'" in message and "ValueError" in message
    assert explore(forgiving, ["error"]).complete and forgiven == [True]


def test_an_error_that_is_raised_from_the_injected_one_is_no_finding():
    @Node()
    async def translate(exc_val: Exception):
        raise KeyError from exc_val

    assert explore(no_leak(Try(node("a")).CATCH(Exception, translate))).complete


def test_a_run_that_fails_by_itself():
    message = failure(no_leak(acquire), seed=3)
    assert message.startswith("scenario fails with no fault: AssertionError")
    assert message.endswith("explore(scenario, faults=[], seed=3)")


def test_a_run_that_a_fault_leaves_stuck():
    def scenario():
        ready = trio.Event()
        feed = node("slow", 1) >> Node(ready.set, wrap_to_async=False)
        yield WorkflowInterpreter(BATCH_RUN(feed, Node(ready.wait)))

    assert "never ends: it is stuck in 'BATCH_RUN', 'wait' in" in failure(scenario, ["terminate"])


# Durable runs


def test_a_crash_finds_a_step_that_is_not_safe_to_repeat():
    message = failure(paid_once(node("a") >> pay_blindly >> node("b")), ["crash"])
    assert "'crash' at end of 'pay_blindly'" in message
    mended = paid_once(node("a") >> pay_with_a_key >> SLEEP(timedelta(days=3)) >> node("b"))
    assert explore(mended, ["crash", "terminate", "cancel", "error"]).complete


@pytest.mark.parametrize("early", [True, False])
def test_a_crash_finds_a_child_that_changes_the_state_too_early(early):
    @Node()
    async def count(item: int, order: Order):
        if early:
            order.log.append("counted")
        await trio.sleep(item + 1)
        if not early:
            order.log.append("counted")

    def scenario():
        trial = yield DurableRun(
            Workflow("w", MAP(two, count, resumable=True), Order), state=Order()
        )
        assert trial.state.log == ["counted"] * 2

    if early:
        assert "'crash' at end of 'count' in MAP item 1" in failure(scenario, ["crash"])
    else:
        assert explore(scenario, ["crash"], schedules=10).complete


def test_a_crash_runs_no_finally_and_cuts_one_short():
    @Node()
    async def body(log: list):
        log.append("body")

    @Node()
    async def last(log: list):
        await trio.sleep(1)
        log.append("last")

    def make():
        logs.append([])
        return DurableRun(Try(body).FINALLY(last), state=Order(), extra_args=[logs[-1]])

    logs = []
    trials(make, ["crash"])
    once = ["body", "last"]
    assert logs == [once, once, ["body", *once], once, once, [*once, "last"]]


def test_without_resuming_the_state_is_the_stored_one():
    @Node()
    async def write(state: Order):
        state.log.append("half")
        await trio.sleep(1)

    def make():
        return DurableRun(write >> write, state=Order())

    told = trials(make, ["cancel", "interrupt"], at="wait 1 of 'write' #2", resume=False)
    assert told[1] == Trial(("cancel",), "cancelled", Order(["half"]))
    assert told[2] == Trial(("interrupt",), "interrupted", Order(["half"] * 2))


def test_by_default_every_fault_that_the_scenario_allows_is_tried():
    told = trials(lambda: DurableRun(node("a"), state=Order()), at="end of 'a'")
    assert [trial.faults for trial in told] == [(), *((fault,) for fault in [*FAULTS, "crash"])]


# Signals


@Node()
async def note(answer: str, order: Order):
    order.log.append(f"{answer} at {trio.current_time():.0f}")


@pytest.mark.parametrize("durable", [False, True])
def test_signals_come_at_their_time_or_when_they_are_waited_for(durable):
    def scenario():
        order = Order()
        run = (
            DurableRun(graph, state=order)
            if durable
            else WorkflowInterpreter(graph, extra_args=[order])
        )
        trial = yield run
        assert (trial.state or order).log == ["x at 10", "y at 10", "early at 10", "late at 500"]

    graph = (
        SLEEP(10)
        >> WAIT("a", into=note)
        >> WAIT("a", into=note)
        >> WAIT("b", into=note)
        >> WAIT("b", 600, into=note)
    )
    signals = [Signal("a", "x"), Signal("b", "late", at=500), Signal("a", "y")]
    signals += [Signal("b", "early", at=0, key="k"), Signal("b", "again", at=1, key="k")]
    faults = ["terminate", "cancel"]
    if durable:
        faults.append("crash")
    assert explore(scenario, faults, signals=signals, resume=True, schedules=10).complete


@pytest.mark.parametrize(
    "kind", [WorkflowInterpreter, lambda graph: DurableRun(graph, state=Order())]
)
def test_a_run_that_is_left_waiting_is_reported(kind, capsys):
    told = trials(lambda: kind(WAIT("approval\x1b") >> node("never")), ["terminate"])
    assert told[0].ending == "waiting"
    assert capsys.readouterr().err.endswith("The run was left waiting for 'approval\\x1b'.\n")


def test_a_failure_names_the_signal_that_was_waited_for_and_replays_with_its_signals():
    scenario = paid_once(Try(WAIT("yes") >> node("a") >> pay_with_a_key).FINALLY(node("b")))
    message = failure(scenario, ["terminate"], signals=[Signal("yes", [1], key="k")], budget=9999)
    assert ", left waiting for 'yes': AssertionError" in message
    assert replay(message, scenario) == message


# Replaying


def racy():
    """Whether it fails depends on the order of tasks, on threads and on ``random``."""

    def worker(name):
        @Node()
        def step(log: list):
            time.sleep(jitter.random() / 2000)
            log.append((name, random.random(), time.time() - began))

        return step >> RETRY(Node(lambda: 1 / random.randrange(2)), 99, backoff=1, jitter=1) >> step

    log = []
    jitter = random.SystemRandom()
    began = time.time()
    yield WorkflowInterpreter(TIMEOUT(1e6, BATCH_RUN(*map(worker, "abc"))), extra_args=[log])
    assert len(log) in (0, 1, 2, 3, 6), str(hash(tuple(log)))


def test_the_replay_line_fails_thirty_times_in_thirty():
    message = failure(racy, ["cancel"])
    assert {replay(message, racy) for _ in range(30)} == {message}


def test_the_seed_picks_the_order_of_tasks():
    def order(seed):
        log = []
        graph = BATCH_RUN(*(Node(lambda n=n: log.append(n), wrap_to_async=False) for n in range(4)))
        trials(lambda: WorkflowInterpreter(graph), [], seed=seed)
        return tuple(log)

    assert order(1) == order(1) and len({order(seed) for seed in range(8)}) > 3


TWICE = """
import dataclasses, trio
from amrita_trio import BATCH_RUN, Node
from amrita_trio.testing import DurableRun, explore

@dataclasses.dataclass
class Table:
    rows: list

async def fill(table: Table):
    table.rows += [{"n": str(n)} for n in range(20_000)]

async def count(table: Table, turns: list):
    while table.rows[-1:] != ["end"]:
        turns.append(await trio.lowlevel.checkpoint())

async def end(table: Table):
    table.rows.append("end")

def scenario():
    graph = BATCH_RUN(Node(fill) >> Node(end), Node(count), resumable=True)
    yield DurableRun(graph, state=Table([]), extra_args=[turns := []])
    print(len(turns))

for _ in range(2):
    explore(scenario, [])
"""


def test_the_first_durable_trial_of_a_process_goes_as_the_next_does():
    done = run_python("-c", TWICE, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    first, second = done.stdout.split()
    assert first == second


def test_threads_may_call_back_and_may_wait_for_each_other(monkeypatch):
    def scenario():
        log = []
        go = threading.Event()

        def first():
            trio.from_thread.run(trio.sleep, 5)
            log.append(trio.from_thread.run_sync(trio.current_time))
            go.set()

        yield WorkflowInterpreter(TIMEOUT(6, BATCH_RUN(Node(first), Node(lambda: go.wait(60)))))
        assert log == [5]

    monkeypatch.setattr("amrita_trio.testing._explore.threads._THREAD_TIMEOUT", 0.3)
    assert explore(scenario, []).complete


# The scenario


def test_a_scenario_can_have_tasks_of_its_own_and_can_be_async():
    @Node()
    async def speak(pc: WorkflowInterpreter):
        await pc.object_io.yield_response("word")

    async def scenario(nursery):
        async def listen():
            async for word in pc.object_io.get_response_generator():
                heard.append(word)

        pc = WorkflowInterpreter(speak >> speak)
        heard = []
        await trio.sleep(1)
        nursery.start_soon(listen)
        trial = yield pc
        await trio.lowlevel.checkpoint()
        assert trial.faults or heard == ["word"] * 2

    assert explore(scenario, schedules=20).complete


def test_an_error_in_a_task_of_the_scenario_is_a_failure():
    def scenario(nursery):
        async def check():
            await trio.sleep(1)
            raise KeyError("from a task")

        nursery.start_soon(check)
        yield WorkflowInterpreter(node("a", 5))

    assert "no fault: KeyError: 'from a task'" in failure(scenario)


def test_a_failure_that_is_no_exception_gets_the_replay_as_a_note():
    def scenario():
        if (yield WorkflowInterpreter(node("a"))).faults:
            pytest.fail("no")

    with pytest.raises(pytest.fail.Exception) as caught:
        explore(scenario, ["cancel"])
    assert caught.value.__notes__[0].endswith("faults=['cancel'], at=\"start of 'a'\")")


def test_ctrl_c_ends_the_trial_and_leaves_trio_usable():
    def scenario():
        try:
            yield WorkflowInterpreter(Node(interrupt, wrap_to_async=False))
        finally:
            closed.append(True)

    def interrupt():
        raise KeyboardInterrupt

    closed = []
    with pytest.raises(KeyboardInterrupt):
        explore(scenario)
    assert closed == [True] and trio.run(trio.sleep, 0) is None


def test_providers_are_closed_whatever_happens():
    async def lease(held: list):
        held.append("lease")
        try:
            yield "lease"
        finally:
            held.clear()

    @Node()
    async def use(one: str = Depends(lease, scope="call")):
        await trio.sleep(1)

    assert explore(no_leak(use >> use)).complete


# What it says


def test_explore_says_what_it_covered_and_shows_progress_only_on_a_terminal(capsys, monkeypatch):
    class Terminal(io.StringIO):
        """A stream that claims to be a terminal."""

        def isatty(self):
            return True

    summary = "explore(scenario): 4 trials at 2 places passed.\n"
    explore(no_leak(node("a")), ["cancel", "terminate", "cancel"])
    assert capsys.readouterr() == ("", summary)
    monkeypatch.setattr(sys, "stderr", Terminal())
    explore(no_leak(node("a")), ["cancel", "terminate"])
    assert sys.stderr.getvalue().startswith("\r\x1b[Kexplore(scenario): trial 1 of 4")
    assert sys.stderr.getvalue().endswith(f"\r\x1b[K{summary}")


@pytest.mark.parametrize(
    "endless",
    [
        WHILE(always).ACTION(node("a", 1)),
        ALIAS(NOP, "top") >> GOTO("top"),
        Try(WHILE(always).ACTION(NOP)).FINALLY(WHILE(always).ACTION(NOP)),
    ],
)
def test_an_endless_workflow_reaches_the_budget(endless):
    report = explore(no_leak(node("first") >> endless), ["cancel"], budget=1000)
    assert report.cut and not report.complete and report.places <= 10
    assert "The budget was reached in a run" in str(report)


def test_a_small_budget_goes_to_each_site_before_any_repeat():
    def scenario():
        turns = iter(range(12, -1, -1))
        held = []
        loop = WHILE(Node(turns.__next__, wrap_to_async=False)).ACTION(node("a"))
        yield WorkflowInterpreter(loop >> ending, extra_args=[held])
        assert not held

    ending = acquire >> Try(node("b")).FINALLY(release)
    assert "'acquire'" in failure(scenario, budget=6000)
    ending = Try(acquire).FINALLY(release)
    report = explore(scenario, budget=6000)
    assert report.untried and not report.cut and report.trials + report.untried == 4 * 55 - 2
    assert f"with {report.untried} trials left" in str(report)


def test_runs_that_differ_are_reported():
    def scenario():
        yield WorkflowInterpreter(node(next(names)))

    names = iter("abc")
    report = explore(scenario, ["cancel"])
    assert (report.trials, report.missed, report.complete) == (0, 2, False)


# Mistakes


def returns():
    return WorkflowInterpreter(NOP)


async def awaits():
    pass


def never_yields():
    return
    yield


def yields_a_graph():
    yield node("a")


SHARED = WorkflowInterpreter(node("a"))


def shares():
    yield SHARED


@pytest.mark.parametrize(
    ("scenario", "options", "kind", "message"),
    [
        (returns, {}, TypeError, "must `yield` an interpreter"),
        (awaits, {}, TypeError, "must `yield` an interpreter"),
        (never_yields, {}, TypeError, "ended without a `yield`"),
        (never_yields(), {}, TypeError, "without calling it"),
        (yields_a_graph, {}, TypeError, "yields WorkflowInterpreter"),
        (shares, {}, ValueError, "make it inside the scenario"),
        (no_leak(NOP), {"faults": "cancel"}, TypeError, r"write \['cancel'\]"),
        (no_leak(NOP), {"faults": ["cancle"]}, ValueError, "did you mean 'cancel'"),
        (no_leak(NOP), {"faults": ["crash"]}, ValueError, "yield a DurableRun"),
        (no_leak(NOP), {"signals": ["yes"]}, TypeError, "a list such as"),
        (no_leak(NOP), {"budget": 0}, ValueError, "at least 1"),
        (no_leak(node("a")), {"at": "end of 'b'"}, ValueError, "did you mean \"end of 'a'\""),
    ],
)
def test_a_mistake_is_explained(scenario, options, kind, message):
    with pytest.raises(kind, match=message):
        explore(scenario, **options)
    assert not trio.lowlevel.in_trio_run()


def test_a_second_yield_and_a_bad_signal():
    def scenario():
        yield WorkflowInterpreter(NOP)
        yield WorkflowInterpreter(NOP)

    assert "yields twice" in failure(scenario)
    with pytest.raises(ValueError, match=r"^at must be zero or more"):
        Signal("a", at=-1)
    with pytest.raises(TypeError, match="name"):
        Signal(1)


async def test_explore_needs_a_sync_test():
    with pytest.raises(RuntimeError, match="plain `def` test"):
        explore(no_leak(NOP))
