"""Providers where they meet children, MAPs, injected calls, threads and each other."""

import queue
import signal
import threading

import pytest
import trio

from amrita_trio import (
    ARCHIVED_NODES,
    FUN_BLOCK,
    MAP,
    NOP,
    RETRY,
    TIMEOUT,
    TRIGGER_EVENT,
    ConstructableEvent,
    Depends,
    DependsDeclarationError,
    DependsInjectFailed,
    Node,
    WorkflowInterpreter,
    on_event,
)
from tests.support.common import run, settle, values


class Connection:
    open = True


def connecting(log):
    def connect():
        connection = Connection()
        try:
            yield connection
        except BaseException:
            log.append("rollback")
            raise
        else:
            log.append("commit")
        finally:
            connection.open = False

    return connect


@pytest.mark.parametrize("scope", ["call", "workflow"])
async def test_a_provider_with_a_nursery_does_not_commit_cancelled_work(log, scope, autojump_clock):
    async def transaction():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.sleep_forever)
            yield "tx"
            nursery.cancel_scope.cancel()
        log.append("commit")

    @Node()
    async def work(tx=Depends(transaction, scope=scope)):
        await trio.sleep(9)

    with trio.move_on_after(1) as outer:
        await run(work)
    assert outer.cancelled_caught
    assert not log


async def test_a_transaction_gets_the_error_of_a_session_that_needs_it(log):
    def session(connection=Depends(connecting(log))):
        yield "session"
        raise OSError

    with pytest.RaisesGroup(OSError):
        await run(Node(lambda session=Depends(session): None))
    assert log == ["rollback"]


async def test_a_stop_that_leaves_a_step_half_done_does_not_commit(log):
    use = Node(lambda connection=Depends(connecting(log)): None)
    stop = log.doing("stop", lambda pc: pc.top_interpreter.terminate())
    await run(use >> FUN_BLOCK(stop >> use))
    await run(use >> stop >> use)
    assert log.text == "stop rollback stop commit"


@pytest.mark.parametrize("kind", ["generator", "async generator", "iterator", "list"])
@pytest.mark.plain_children("a resumable MAP reads all its items first")
async def test_the_items_of_a_map_keep_their_provider_while_they_run(log, kind):
    marker = Depends(connecting(log), scope="call")

    def generator(db=marker):
        yield db.open
        yield db.open

    async def async_generator(db=marker):
        yield db.open
        yield db.open

    items = {
        "generator": generator,
        "async generator": async_generator,
        "iterator": lambda db=marker: (db.open for _ in range(2)),
        "list": lambda db=marker: [db.open] * 2,
    }
    await run(MAP(Node(items[kind]), Node(lambda item: log.append(item))))
    assert log == (["commit", True, True] if kind == "list" else [True, True, "commit"])
    log.clear()
    with pytest.RaisesGroup(ZeroDivisionError):
        await run(MAP(Node(items[kind]), Node(lambda item: 1 / 0), limit=1))
    assert log == ["commit" if kind == "list" else "rollback"]


@pytest.mark.parametrize("through", [False, True])
async def test_a_cached_value_cannot_hold_one_that_closes_first(log, through):
    marker = Depends(connecting(log), scope="call")
    if through:
        marker = Depends(lambda db=marker: db)

    def repository(db=marker):
        return [db]

    with pytest.raises(DependsInjectFailed, match=r"'repository' needs .*closes with the call"):
        await run(Node(lambda repository=Depends(repository, use_cache=True): None))


@pytest.mark.parametrize("cached", [False, True])
async def test_a_run_wide_value_cannot_hold_one_of_a_dispatch(log, cached):
    class Ping(ConstructableEvent):
        constructor = classmethod(lambda cls: cls())

        def get_event_type(self):
            return "ping"

    marker = Depends(connecting(log))
    if cached:
        marker = Depends(lambda db=marker: db, use_cache=True)

    def client(db=marker):
        yield [db]

    @on_event("ping").handle()
    async def handler(db=marker, client=Depends(client, scope="workflow")):
        raise AssertionError

    with pytest.RaisesGroup(pytest.RaisesExc(DependsInjectFailed, match="with the dispatch")):
        await run(TRIGGER_EVENT(Ping))


@pytest.mark.parametrize("wrap", [lambda body: body, FUN_BLOCK])
async def test_a_kept_child_gets_the_values_of_the_run_that_starts_it(log, wrap):
    kept = []

    @Node()
    async def use(db: Connection):
        log.append(db.open)

    def start(pc):
        kept[:] = kept or [pc.fork_interpreter(wrap(use))]
        pc.start_fork(kept[0])

    pc = await run(log.doing("start", start), extra_args=[Depends(connecting(log))])
    await pc.run()
    await kept[0].run()
    assert log == ["start", True, "commit"] * 2 + [True, "commit"]


def callee(log, seconds):
    """A node that holds a connection for so long, and returns whether it is still open."""

    @Node()
    async def use(db=Depends(connecting(log))):
        await trio.sleep(seconds)
        return db.open

    return use


async def test_an_injected_call_that_waited_for_the_last_step_runs(log, nursery, autojump_clock):
    for _ in range(20):  # Trio decides whether the call or the end of the run goes first.
        pc = WorkflowInterpreter(log.node("a", sleep=1) >> ARCHIVED_NODES(callee(log, 1)))
        await nursery.start(pc.run)
        await settle()
        assert await pc.call_sub([1, 1], interrupt=True) is True


async def test_a_run_closes_no_provider_under_an_injected_call(log, nursery, autojump_clock):
    pc = WorkflowInterpreter(log.node("a", sleep=1) >> ARCHIVED_NODES(callee(log, 5)))
    await nursery.start(pc.run)
    await settle()
    assert await pc.call_sub([1, 1]) is True


async def test_calls_made_while_idle_do_not_close_each_others_values(log, nursery, autojump_clock):
    marker = Depends(connecting(log))

    @Node()
    async def use(seconds: int, db=marker):
        await trio.sleep(seconds)
        return db.open

    pc = WorkflowInterpreter(use)
    nursery.start_soon(pc.call_sub, [0], 1)
    await settle()
    assert await pc.call_sub([0], 5) is True


@pytest.mark.parametrize("generator", [False, True])
async def test_providers_that_block_on_a_pool_hold_up_nothing(generator):
    pool = queue.Queue()
    served = []
    main = threading.get_ident()
    pool.put("the one connection")

    def take():
        assert threading.get_ident() != main
        return pool.get(timeout=60)

    def borrow():
        connection = take()
        yield connection
        assert threading.get_ident() != main
        pool.put(connection)

    options = {"scope": "call"} if generator else {}

    @Node()
    def use(connection=Depends(borrow if generator else take, wrap_to_async=True, **options)):
        served.append(connection)
        if not generator:
            pool.put(connection)

    async with trio.open_nursery() as nursery:
        for _ in range(60):  # More than there are threads.
            nursery.start_soon(run, use)
    assert len(served) == 60
    with pytest.raises(DependsDeclarationError, match="is async"):
        Depends(settle, wrap_to_async=True)


@pytest.mark.parametrize("use_cache", [False, True])
async def test_an_optional_provider_may_give_none(use_cache):
    def user():
        return None

    def no_one():
        yield None

    def asking(provider, **options):
        return Node(lambda user=Depends(provider, use_cache, **options): [user])

    assert await values(asking(user, optional=True)) == [[None]]
    assert await values(asking(no_one, optional=True, scope="call")) == [[None]]
    with pytest.raises(DependsInjectFailed, match="optional=True"):
        await run(asking(user, optional=True) >> asking(user))


@pytest.mark.parametrize("place", ["opening", "closing", "items", "when"])
def test_ctrl_c_reaches_all_code_of_the_users(log, place, ctrl_c):
    def busy(at):
        if at == place:
            signal.raise_signal(signal.SIGINT)
            log.append("went on")

    def provider():
        busy("opening")
        yield 1
        busy("closing")

    def items():
        busy("items")
        yield 1

    use = Node(lambda value=Depends(provider): None)
    graph = use >> TIMEOUT(1e9, MAP(Node(items), NOP))
    if place == "when":
        graph = RETRY(log.raising("x", OSError()), when=lambda error: busy("when"))
    with pytest.raises(KeyboardInterrupt):
        trio.run(run, graph)
    assert "went on" not in log


@pytest.mark.parametrize(("opening", "works"), [(5, True), (50, False)])
async def test_a_run_that_ends_while_a_call_opens_a_provider(
    log, nursery, opening, works, autojump_clock
):
    async def slow():
        await trio.sleep(opening)
        yield True

    use = Node(lambda value=Depends(slow): value, wrap_to_async=False)
    pc = WorkflowInterpreter(log.node("a", sleep=1) >> ARCHIVED_NODES(use))
    await nursery.start(pc.run)
    await settle()
    wait = pc.wait
    if works:
        assert await pc.call_sub([1, 1])
    else:
        with pytest.raises(DependsInjectFailed, match="its scope has ended"):
            await pc.call_sub([1, 1])
    await wait
    assert trio.current_time() == min(opening, 11)
