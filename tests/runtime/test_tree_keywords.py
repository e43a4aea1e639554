"""The defaults and keywords of the calls that make, stop and wait for the members of a tree."""

from contextlib import suppress
from contextvars import ContextVar

import pytest
import trio

from amrita_trio import (
    NOP,
    IllegalState,
    InterruptNotice,
    Node,
    SuspendObjectStream,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from tests.support.common import run, settle
from tests.support.exact import raises_exactly


async def start_family(nursery, log):
    """Start a top interpreter, its child and its grandchild, in steps of 1, 2 and 3 seconds."""
    top = WorkflowInterpreter(log.node("top", sleep=1) >> log.node("more"))
    child = top.fork_interpreter(log.node("child", sleep=2) >> log.node("more"))
    grandchild = child.fork_interpreter(log.node("grandchild", sleep=3) >> log.node("more"))
    family = [top, child, grandchild]
    for member in family:
        await nursery.start(member.run)
    await settle()
    return family


@pytest.mark.parametrize(
    ("method", "options", "seconds", "stopped"),
    [
        ("terminate", {}, 1, [True, False, False]),
        ("terminate", {"grace": 0.5}, 0.5, [True, False, False]),
        ("terminate_all_forks", {}, 2, [True, True, False]),
        ("terminate_all_forks", {"exclude_self": True}, 2, [False, True, False]),
        ("terminate_all_forks", {"grace": 0.5}, 0.5, [True, True, False]),
        ("terminate_all", {}, 3, [True, True, True]),
        ("terminate_all", {"exclude_self": True}, 3, [False, True, True]),
        ("terminate_all", {"grace": 0.5}, 0.5, [True, True, True]),
    ],
)
async def test_whom_a_call_stops_and_when_it_returns(
    log, nursery, autojump_clock, method, options, seconds, stopped
):
    family = await start_family(nursery, log)
    await getattr(family[0], method)(**options)
    assert trio.current_time() == seconds
    await trio.sleep(10)
    assert [member.ending.kind == "stopped" for member in family] == stopped


@pytest.mark.parametrize("method", ["terminate", "terminate_all_forks", "terminate_all"])
@pytest.mark.parametrize("is_running", [False, True])
@pytest.mark.parametrize(("options", "stays"), [({}, False), ({"eol": False}, True)])
async def test_eol_takes_a_child_out_of_the_tree(
    log, nursery, autojump_clock, method, is_running, options, stays
):
    top = WorkflowInterpreter(NOP)
    child = top.fork_interpreter(log.node("a", sleep=1))
    if is_running:
        await nursery.start(child.run)
        await settle()
    await getattr(child if method == "terminate" else top, method)(**options)
    assert top.sub_interpreters == ({child.id: child} if stays else {})


@pytest.mark.parametrize(
    ("method", "members"), [("wait_all_forks", ["child"]), ("wait_all", ["child", "grandchild"])]
)
async def test_whom_a_call_waits_for(log, nursery, autojump_clock, method, members):
    top = WorkflowInterpreter(log.node("top", sleep=9))
    child = top.fork_interpreter(log.node("child", sleep=1))
    grandchild = child.fork_interpreter(log.node("grandchild", sleep=2))
    for member in (top, child, grandchild):
        await nursery.start(member.run)
    wait = getattr(top, method)

    assert await wait(exclude_self=True) is None
    assert log[3:] == [f"{name} done" for name in members]
    assert await wait() is None
    assert trio.current_time() == 9
    assert await wait(return_exc=True) == [None] * (1 + len(members))


async def test_waiting_for_forks_raises_or_lists_their_errors(log, nursery, autojump_clock):
    error = OSError()
    top = WorkflowInterpreter(NOP)
    child = top.fork_interpreter(log.raising("x", error, sleep=1))

    async def run_child(task_status):
        with suppress(OSError):
            await child.run(task_status=task_status)

    await nursery.start(run_child)
    with pytest.RaisesGroup(OSError):
        await top.wait_all_forks()
    assert await top.wait_all_forks(return_exc=True) == [None, error]


async def test_an_interrupt_cancels_the_node_in_flight_after_its_grace(
    log, nursery, autojump_clock
):
    pc = await nursery.start(WorkflowInterpreter(log.node("a", sleep=100)).run)
    await trio.sleep(1)
    pc.interrupt(grace=2)
    await pc.wait
    assert (trio.current_time(), pc.ending.kind, log) == (3, "interrupted", ["a"])


def test_an_interrupt_notice_keeps_its_message():
    assert (InterruptNotice("enough").message, str(InterruptNotice("enough"))) == ("enough",) * 2
    assert (InterruptNotice().message, InterruptNotice().args) == (None, ())


async def test_a_helper_gets_its_arguments_and_its_name(log):
    async def helper(*args):
        log.append((args, trio.lowlevel.current_task().name))

    @Node()
    async def start(pc: WorkflowInterpreter):
        pc.start_soon(helper, 1, 2, name="mine")
        await settle()
        pc.start_soon(helper)
        await settle()

    pc = await run(start)
    assert log == [((1, 2), "mine"), ((), f"amrita_trio helper helper of {pc.id[:8]}")]


async def test_a_failing_helper_cancels_the_run(log, autojump_clock):
    async def helper():
        await trio.sleep(1)
        raise OSError

    start = log.doing("start", lambda pc: pc.start_soon(helper))
    with pytest.RaisesGroup(OSError):
        await run(start >> log.node("a", sleep=9))
    assert (log.text, trio.current_time()) == ("start a", 1)


async def test_a_fork_has_a_copy_of_the_context_variables(log):
    variable = ContextVar("variable")
    variable.set("parent's")

    @Node()
    async def change():
        log.append(variable.get())
        variable.set("fork's")

    await run(log.doing("fork", lambda pc: pc.start_fork(change)))
    assert (log, variable.get()) == (["fork", "parent's"], "parent's")


async def test_a_child_that_is_given_to_start_fork_stays_in_the_tree(log):
    top = WorkflowInterpreter(log.doing("fork", lambda pc: log.append(pc.start_fork(child))))
    child = top.fork_interpreter(log.node("a"))
    await top.run()
    assert log == ["fork", child, "a"]
    assert top.sub_interpreters == {child.id: child}


@pytest.mark.parametrize(("options", "seconds"), [({}, 10), ({"cleanup_timeout": 3}, 3)])
async def test_a_child_inherits_the_cleanup_timeout(log, autojump_clock, caplog, options, seconds):
    body = Try(NOP).FINALLY(log.node("f", sleep=100))
    child = WorkflowInterpreter(NOP, **options).fork_interpreter(body)
    with trio.move_on_after(1):
        await child.run()
    assert trio.current_time() == 1 + seconds
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert record.getMessage().startswith(
        f"a FINALLY was cut short after cleanup_timeout={seconds}"
    )


async def test_a_child_inherits_the_ignored_errors(log):
    body = Try(log.raising("x", KeyError())).CATCH(KeyError, log.node("handler"))
    child = WorkflowInterpreter(NOP, exception_ignored=(KeyError,)).fork_interpreter(body)
    with pytest.raises(KeyError):
        await child.run()
    assert log == ["x"]


async def test_a_child_does_not_inherit_on_error(log):
    body = Try(log.raising("x", KeyError())).FINALLY(log.node("f"))
    with pytest.raises(KeyError):
        await WorkflowInterpreter(NOP, on_error="hold").fork_interpreter(body).run()
    assert log.text == "x f"


def test_a_child_takes_the_middleware_and_the_stream_that_it_is_given(flags):
    async def inherited(pc): ...

    async def own(pc): ...

    stream = SuspendObjectStream()
    top = WorkflowInterpreter(NOP, middleware=inherited)
    child = top.fork_interpreter(middleware=own, object_io=stream)
    assert (child.middleware, child.object_io, child.get_graph()) == (own, stream, top.get_graph())
    assert top.fork_interpreter().middleware is inherited
    flags.NO_SHARED_MIDDLEWARE = True
    assert top.fork_interpreter().middleware is None
    assert top.fork_interpreter(middleware=own).middleware is own


def test_parent_interpreter_joins_the_tree():
    top = WorkflowInterpreter(NOP)
    child = WorkflowInterpreter(NOP, parent_interpreter=top)
    assert (top.parent, child.parent, top.top_interpreter) == (None, top, top)
    assert top.sub_interpreters == top.all_sub_interpreters == {child.id: child}


def test_search_exceptions_gives_each_leaf_once_and_in_order():
    first, second, third = KeyError(), OSError(), ValueError()
    group = ExceptionGroup("outer", [ExceptionGroup("inner", [first, second]), first])
    assert search_exceptions([group, None, "text", b"bytes", 5, (third,)]) == [first, second, third]
    assert search_exceptions(first) == [first]
    assert search_exceptions(None) == []


@pytest.mark.parametrize(
    ("misuse", "what"),
    [
        (lambda pc: pc.reset(), "reset"),
        (lambda pc: pc.run(), "start a run"),
        (lambda pc: pc.streaming().__aenter__(), "stream a run"),
        (lambda pc: pc.restore({}), "restore a snapshot"),
        (lambda pc: setattr(pc, "middleware", None), "replace the middleware"),
    ],
)
async def test_a_running_interpreter_says_what_it_cannot_do(log, misuse, what):
    message = (
        f"cannot {what}: this interpreter is running; await its terminate() or wait, "
        "or give the same graph to a second interpreter"
    )
    with raises_exactly(IllegalState, message):
        await run(log.doing("misuse", misuse))


@pytest.mark.parametrize(
    ("misuse", "kind", "message"),
    [
        (
            lambda pc: pc.wait,
            IllegalState,
            "this interpreter is not running; start it with `await nursery.start(pc.run)` "
            "or start_fork() before you wait",
        ),
        (
            lambda pc: pc.start_soon(trio.sleep, 1),
            IllegalState,
            "start_soon() needs a run in progress; call it from a node, or inside "
            "`async with pc.stepping()`",
        ),
        (
            lambda pc: pc.start_soon(None),
            TypeError,
            "start_soon takes a function: write start_soon(f, x), not f(x)",
        ),
        (
            lambda pc: pc.fork_interpreter().all_sub_interpreters,
            IllegalState,
            "all_sub_interpreters is for the top interpreter; "
            "use top_interpreter.all_sub_interpreters",
        ),
        (
            lambda pc: pc.interrupt(grace=-1),
            ValueError,
            "grace must be zero or more seconds, not -1",
        ),
        (
            lambda pc: pc.terminate_all_forks(grace=None),
            TypeError,
            "grace must be a number of seconds, not None",
        ),
        (
            lambda pc: WorkflowInterpreter(NOP, context_stack=[]),
            TypeError,
            "context_stack must be a Stack, not []",
        ),
    ],
)
def test_misuse_of_an_idle_interpreter_names_the_fix(misuse, kind, message):
    pc = WorkflowInterpreter(NOP)
    with raises_exactly(kind, message):
        misuse(pc)
    assert not pc.pending_stop
