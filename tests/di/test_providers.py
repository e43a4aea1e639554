"""Generator providers: when they open, and that they close."""

from contextlib import asynccontextmanager, contextmanager

import pytest
import trio

from amrita_trio import (
    NOP,
    TIMEOUT,
    Depends,
    DependsInjectFailed,
    IllegalState,
    Node,
    Scope,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from tests.support.common import live_tasks, run, values


def resource(log, name, closing=1):
    async def provider():
        log.append(f"+{name}")
        try:
            yield name
        finally:
            await trio.sleep(closing)
            log.append(f"-{name}")

    return provider


async def test_a_generator_is_entered_once_for_each_scope(log, autojump_clock):
    run_wide = resource(log, "w")
    per_call = resource(log, "c")

    @Node()
    async def node(
        a=Depends(run_wide),
        b=Depends(per_call, scope="call"),
        c=Depends(per_call, scope=Scope.CALL),
    ):
        log.append(a + b + c)

    pc = await run(node >> node)
    await pc.run()
    assert log == ["+w", "+c", "wcc", "-c", "+c", "wcc", "-c", "-w"] * 2


@pytest.mark.parametrize("scope", ["call", "workflow"])
@pytest.mark.parametrize(
    "ending", ["finish", "error", "terminate", "interrupt", "cancel", "timeout"]
)
async def test_providers_close_in_reverse_on_every_way_out(log, scope, ending, autojump_clock):
    first = resource(log, "1")

    @contextmanager
    def second(_=Depends(first, scope=scope)):
        log.append("+2")
        try:
            yield 2
        finally:
            log.append("-2")

    @Node()
    async def node(
        pc: WorkflowInterpreter,
        a=Depends(second, scope=scope),
        b=Depends(resource(log, "3"), scope=scope),
    ):
        if ending == "error":
            raise ValueError
        if ending == "terminate":
            await pc.terminate(grace=0)
        if ending == "interrupt":
            pc.interrupt(grace=0)
        if ending == "cancel":
            outer.cancel()
        await trio.sleep(100 if ending == "timeout" else 1)

    before = live_tasks()
    raised = None
    with trio.CancelScope() as outer:
        try:
            await run(TIMEOUT(50, node))
        except (ValueError, TimeoutError) as error:
            raised = type(error)
    assert log.text == "+1 +2 +3 -3 -2 -1"
    assert raised is {"error": ValueError, "timeout": TimeoutError}.get(ending)
    assert outer.cancelled_caught == (ending == "cancel")
    assert live_tasks() == before


@pytest.mark.parametrize("scope", ["call", "workflow"])
async def test_a_provider_may_hold_a_nursery_and_a_scope(log, scope, autojump_clock):
    @asynccontextmanager
    async def service():
        with trio.fail_after(100):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(trio.sleep_forever)
                yield nursery
                nursery.cancel_scope.cancel()

    @Node()
    async def use(nursery=Depends(service, scope=scope)):
        await trio.sleep(2)
        log.append(len(nursery.child_tasks))

    @Node()
    async def fail(nursery=Depends(service, scope=scope)):
        raise ValueError

    await run(TIMEOUT(3, use) >> use)
    with pytest.raises(ValueError):
        await run(use >> fail)
    assert log == [1, 1, 1]


async def test_a_provider_sees_the_error_and_cannot_swallow_it(log, autojump_clock):
    def transaction():
        try:
            yield "tx"
        except ValueError:
            log.append("rollback")
        else:
            log.append("commit")

    await run(Node(lambda tx=Depends(transaction): None, wrap_to_async=False))
    with pytest.raises(ValueError):
        await run(Node(lambda tx=Depends(transaction): int(tx), wrap_to_async=False))
    assert log.text == "commit rollback"


async def test_a_finally_still_has_its_resource_under_cancellation(log, autojump_clock):
    provider = resource(log, "r")

    @Node()
    async def use(r=Depends(provider)):
        await trio.sleep(2)
        log.append("used")

    with trio.move_on_after(1):
        await run(Try(use).FINALLY(use))
    assert log.text == "+r used -r"


async def test_a_hanging_close_is_bounded_and_a_hanging_open_is_cancelled(log, autojump_clock):
    async def never_opens():
        try:
            await trio.sleep_forever()
        finally:
            log.append("gave up")
        yield

    @Node()
    async def node(a=Depends(resource(log, "slow", closing=1e6)), b=Depends(never_opens)):
        raise AssertionError

    with trio.move_on_after(1) as scope:
        await run(node, cleanup_timeout=5)
    assert (scope.cancelled_caught, trio.current_time(), log.text) == (True, 6, "+slow gave up")


async def test_errors_of_providers_are_reported(autojump_clock):
    def using(provider):
        async def node(x=Depends(provider)):
            await trio.sleep(10)

        return Node(node)

    async def bad_open():
        raise OSError
        yield

    async def bad_close():
        yield 1
        raise KeyError

    async def closes_early():
        with trio.move_on_after(1):
            yield 1

    with pytest.raises(OSError):
        await run(using(bad_open))
    with pytest.RaisesGroup(KeyError):
        await run(using(bad_close))
    with pytest.RaisesGroup(
        pytest.RaisesExc(DependsInjectFailed, match="while its value was in use")
    ):
        await run(using(closes_early))


async def test_a_scope_that_is_not_open_is_explained(log, autojump_clock):
    def using(scope):
        return Node(lambda x=Depends(resource(log, "r"), scope=scope): x, wrap_to_async=False)

    with pytest.raises(IllegalState, match=r"pc\.stepping"):
        await values(using("workflow"))
    with pytest.raises(DependsInjectFailed, match="no dispatch is in progress"):
        await run(using("dispatch"))
    async with WorkflowInterpreter(using("workflow") >> NOP).stepping() as steps:
        assert [value async for value in steps] == ["r"]
    assert log.text == "+r -r"


async def test_a_call_while_idle_has_a_workflow_scope_of_its_own(log, autojump_clock):
    pc = WorkflowInterpreter(Node(lambda x=Depends(resource(log, "r")): x, wrap_to_async=False))
    assert await pc.call_sub([0], interrupt=True) == "r"
    assert log.text == "+r -r"


async def test_an_error_of_a_provider_that_is_cancelled_while_opening_is_kept(autojump_clock):
    async def grumpy():
        try:
            await trio.sleep_forever()
        finally:
            raise OSError
        yield

    with pytest.raises(OSError), trio.move_on_after(1):
        await run(Node(lambda x=Depends(grumpy): x, wrap_to_async=False))
    assert trio.current_time() == 1


@pytest.mark.parametrize("scope", ["call", "workflow"])
async def test_a_provider_that_is_cancelled_just_as_it_opens_does_not_commit(log, scope):
    async def transaction():
        outer.cancel()
        try:
            yield "tx"
        except trio.Cancelled:
            log.append("rollback")
            raise
        log.append("commit")

    @Node()
    async def node(tx=Depends(transaction, scope=scope)):
        await trio.lowlevel.checkpoint()

    with trio.CancelScope() as outer:
        await run(node)
    assert outer.cancelled_caught
    assert log.text == "rollback"


async def test_a_provider_sees_the_error_of_the_fork_that_ended_the_run(log, autojump_clock):
    error = ValueError()
    seen = []

    async def transaction():
        try:
            yield "tx"
        except BaseException as cause:
            seen.extend(search_exceptions(cause))
            raise

    @Node()
    async def node(pc: WorkflowInterpreter, tx=Depends(transaction)):
        pc.start_fork(log.raising("x", error, sleep=1))
        await trio.sleep(5)

    with pytest.RaisesGroup(ValueError):
        await run(node)
    assert seen == [error]


def test_a_dependency_prints_as_it_is_written():
    def session():
        yield

    assert repr(Depends(session)).replace(session.__qualname__, "session") == "Depends(session)"
