"""What observers and the log are told, and how a run's ending is named."""

import logging

import attrs
import pytest
import trio

from amrita_trio import (
    ARCHIVED_NODES,
    BATCH_RUN,
    FUN_BLOCK,
    INTERRUPT,
    MAP,
    NOP,
    RETRY,
    SUSPEND,
    TIMEOUT,
    Node,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.observers import (
    ChildStarted,
    Ending,
    ErrorCaught,
    MapProgress,
    Retrying,
    RunEnded,
    RunStarted,
    StepEnded,
    StepStarted,
)
from tests.support.common import raises_if, run, values


def only(kind, facts):
    return [fact for fact in facts if isinstance(fact, kind)]


async def test_a_run_is_told_fact_by_fact(log, autojump_clock):
    facts = []
    first = OSError(1)
    second = OSError(2)
    flaky = log.raising("x", first, second)
    handler = log.node("h", "handled")
    graph = Try(RETRY(flaky, attempts=2, backoff=3)).CATCH(OSError, handler)
    me = (await run(graph, observers=[facts.append])).id
    assert facts == [
        RunStarted(me, 0, (0,)),
        StepStarted(me, 0, flaky, (1, 1), 1),
        StepEnded(me, 0, flaky, (1, 1), None, first),
        Retrying(me, 0, (1,), first, 2, 3),
        StepStarted(me, 3, flaky, (1, 1), 2),
        StepEnded(me, 3, flaky, (1, 1), None, second),
        ErrorCaught(me, 3, (), second),
        StepStarted(me, 3, handler, (2,), None),
        StepEnded(me, 3, handler, (2,), "handled", None),
        RunEnded(me, 3, Ending("finished")),
    ]
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        facts[0].time = 1


async def test_an_error_that_no_step_raised_is_told_too(log, autojump_clock):
    facts = []
    graph = Try(TIMEOUT(1, log.node("a", sleep=5))).CATCH(TimeoutError, NOP)
    await run(graph, observers=[facts.append])
    assert isinstance(only(StepEnded, facts)[0].error, trio.Cancelled)
    assert [type(fact.error) for fact in only(ErrorCaught, facts)] == [TimeoutError]


async def test_children_inherit_observers_and_say_what_they_are(log):
    facts = []
    a = log.node("a")
    fork = log.doing("fork", lambda pc: pc.start_fork(a))
    graph = FUN_BLOCK(a) >> BATCH_RUN(a) >> MAP(Node(lambda: "xy"), a) >> fork
    pc = await run(graph, observers=[facts.append])
    children = only(ChildStarted, facts)
    assert [(fact.interpreter, fact.role) for fact in children] == [
        (pc.id, role)
        for role in ("FUN_BLOCK", "BATCH_RUN body 0", "MAP item 0", "MAP item 1", "fork")
    ]
    for child in children:
        told = [type(fact) for fact in facts if fact.interpreter == child.child]
        assert told == [RunStarted, StepStarted, StepEnded, RunEnded]


async def test_every_kind_of_step_is_told_once_and_on_trios_thread(log):
    names = []

    def observer(fact):
        if isinstance(fact, StepEnded) and trio.lowlevel.in_trio_task():
            names.append((fact.node.name, fact.value))

    async def middleware(pc):
        return f"<{await pc.call_node()}>"

    threaded = Node(lambda: "t")
    caller = log.doing("caller", lambda pc: pc.call_sub([3, 1]))
    graph = threaded >> threaded >> caller >> ARCHIVED_NODES(log.node("callee", "c"))
    await run(graph, observers=[observer])
    assert names == [("<lambda>", "t")] * 2 + [("callee", "c"), ("caller", "c")]
    assert await values(threaded, observers=[observer], middleware=middleware) == ["<t>"]
    assert names[4:] == [("<lambda>", "<t>")]


async def test_a_failing_observer_is_logged_and_disturbs_nobody(log, caplog):
    facts = []
    await run(log.node("a"), observers=[lambda fact: 1 / 0, facts.append])
    assert log == ["a"]
    assert len(facts) == 4
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError] * 4


def test_bad_observers_are_refused():
    async def waiting(fact):
        pass

    for observers, message in [(print, r"write \[print\]"), ([waiting], "plain"), ([5], "plain")]:
        with pytest.raises(TypeError, match=message):
            WorkflowInterpreter(NOP, observers=observers)


@pytest.mark.plain_children("a resumable child that has failed is not kept for reuse")
async def test_the_log_tells_what_a_run_did_and_keeps_values_out(log, caplog, autojump_clock):
    flaky = log.raising("x\ny", OSError("one"), OSError("two"), KeyError("three"))
    body = Try(RETRY(flaky, attempts=2, backoff=1)).CATCH(OSError, log.node("h", "secret"))
    pc = WorkflowInterpreter(NOP >> body >> FUN_BLOCK(flaky), exception_ignored=(KeyError,))
    with caplog.at_level(logging.DEBUG, "amrita_trio"), pytest.raises(KeyError):
        await pc.run()
    (child,) = pc.sub_interpreters
    text = "\n".join(caplog.messages).replace(pc.id[:8], "top").replace(child[:8], "sub")
    assert text.splitlines() == [
        "top: run starts at [0]",
        r"top: node 'x\ny' at [1, 1, 1] starts, attempt 1",
        r"top: node 'x\ny' at [1, 1, 1] raised OSError('one')",
        "top: RETRY at [1, 1] takes OSError('one'); attempt 2 in 1 s",
        r"top: node 'x\ny' at [1, 1, 1] starts, attempt 2",
        r"top: node 'x\ny' at [1, 1, 1] raised OSError('two')",
        "top: Try at [1] catches OSError('two')",
        "top: node 'h' at [1, 2] starts",
        "top: node 'h' at [1, 2] is done",
        "top: node 'FUN_BLOCK' at [2] starts",
        "top: starts child sub as FUN_BLOCK",
        "sub: run starts at [0]",
        r"sub: node 'x\ny' at [0] starts",
        r"sub: node 'x\ny' at [0] raised KeyError('three')",
        "sub: run failed, a step was cut short: KeyError('three')",
        "top: node 'FUN_BLOCK' at [2] raised KeyError('three')",
        "top: run failed, a step was cut short: KeyError('three')",
    ]


@pytest.mark.parametrize(
    ("deed", "kind", "cut_short"),
    [
        ("nothing", "finished", False),
        ("SUSPEND", "suspended", False),
        ("terminate", "stopped", False),
        ("grace", "stopped", True),
        ("interrupt", "interrupted", False),
        ("INTERRUPT", "interrupted", False),
        ("cancel", "cancelled", True),
        ("raise", "failed", True),
    ],
)
@pytest.mark.parametrize("cleans_up", [False, True])
async def test_each_way_to_end_has_its_name(log, deed, kind, cut_short, cleans_up):
    error = ValueError()

    @Node()
    async def act(pc: WorkflowInterpreter):
        assert pc.ending is None
        if deed == "terminate":
            pc.terminate_all_forks()
        elif deed == "grace":
            pc.terminate_all_forks(grace=0)
        elif deed == "interrupt":
            pc.interrupt()
        elif deed == "cancel":
            scope.cancel()
        elif deed == "raise":
            raise error
        await trio.lowlevel.checkpoint()

    body = act >> {"SUSPEND": SUSPEND, "INTERRUPT": INTERRUPT}.get(deed, NOP) >> log.node("z")
    facts = []
    graph = Try(body).FINALLY(log.node("f")) if cleans_up else body
    pc = WorkflowInterpreter(graph, observers=[facts.append])
    with raises_if(deed == "raise", ValueError), trio.CancelScope() as scope:
        await pc.run()
    expected = Ending(kind, error if deed == "raise" else None, cut_short and not cleans_up)
    assert pc.ending == facts[-1].ending == expected
    pc.reset()
    assert pc.ending is None


def progress_of(facts):
    return [(fact.address, fact.done, fact.total) for fact in only(MapProgress, facts)]


@pytest.mark.parametrize("resumable", [False, True])
@pytest.mark.parametrize("series", [list, iter])
async def test_a_map_tells_its_progress(series, resumable, autojump_clock, caplog):
    items = Node(lambda: series([3, 1, 2]), wrap_to_async=False)
    facts = []
    graph = BATCH_RUN(NOP, resumable=True) >> MAP(items, Node(trio.sleep), 2, resumable=resumable)
    with caplog.at_level("DEBUG", "amrita_trio"):
        await WorkflowInterpreter(graph, observers=[facts.append]).run()
    total = 3 if resumable or series is list else None
    assert progress_of(facts) == [((1,), done, total) for done in range(4)]
    assert f"MAP at [1] has done 2 of {total or '?'}" in caplog.text


@pytest.mark.parametrize(("resumable", "again"), [(False, [0, 1, 2]), (True, [1, 2])])
async def test_a_map_that_goes_on_counts_what_it_has_kept(resumable, again, autojump_clock):
    items = Node(lambda: [1, 3], wrap_to_async=False)
    facts = []
    graph = MAP(items, Node(trio.sleep) >> Node(trio.lowlevel.checkpoint), resumable=resumable)
    pc = WorkflowInterpreter(graph, observers=[facts.append])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pc.run)
        await trio.sleep(2)
        await pc.terminate()
    await pc.run()
    assert [done for _, done, _ in progress_of(facts)] == [0, 1, *again]
