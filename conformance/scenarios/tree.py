import asyncio
import inspect
import uuid
from contextlib import suppress
from functools import partial

from . import instead, shows


def family(b, root_seconds=1):
    """A root, a child and a grandchild. Each runs one slow node and one quick one."""

    def graph(name, seconds):
        return b.render(b.node(name, sleep=seconds), b.node(f"{name}2"))

    top = b.WorkflowInterpreter(graph("t", root_seconds))
    child = top.fork_interpreter(graph("c", 2))
    return top, child, child.fork_interpreter(graph("g", 3))


def ended(b):
    return " ".join(entry for entry in b.log if len(entry) == 2)


@shows("tree.id")
async def ids(b):
    assert len({uuid.UUID(pc.id) for pc in family(b)}) == 3


@shows("tree.links")
async def links(b):
    top, child, grandchild = family(b)
    assert [pc.parent for pc in (top, child, grandchild)] == [None, top, child]
    assert top.top_interpreter is grandchild.top_interpreter is top
    assert top.sub_interpreters == {child.id: child}


@shows("tree.all")
async def descendants(b):
    top, child, grandchild = family(b)
    assert top.all_sub_interpreters == {child.id: child, grandchild.id: grandchild}
    with b.raises(Exception):
        len(child.all_sub_interpreters)


@shows("tree.parallel")
async def side_by_side(b):
    async with b.running(*family(b)):
        b.same(sorted(b.log), ["c", "g", "t"])


@shows("state.running")
async def before_during_and_after(b):
    top, _, _ = family(b)
    seen = [top.is_running]
    async with b.running(top):
        seen.append(top.is_running)
    b.same([*seen, top.is_running], [False, True, False])


@shows("state.running")
async def after_a_stop(b):
    b.same((await terminated_from_the_side(b)).is_running, False)


@shows("wait.self")
async def waiting_for_one(b):
    top, _, _ = family(b)
    async with b.running(top):
        await top.wait
        b.expect("t /t t2")


@shows("wait.idle")
async def waiting_while_idle(b):
    with b.raises(b.IllegalState):
        await b.make(b.NOP).wait


@shows("wait.result")
async def asking_without_waiting(b):
    top, _, _ = family(b)
    async with b.running(top):
        wait = top.wait
        b.same(wait.done(), False)
    assert wait.done(), "not done after the run"
    b.same(wait.result(), None)


async def both_futures(b, check):
    top, _, _ = family(b)
    async with b.running(top):
        check(top.wait)
        check(top.terminate_all_forks())


@shows("wait.future")
async def the_type_of_a_wait(b):
    def check(wait):
        assert isinstance(wait, asyncio.Future), "no asyncio.Future"

    await both_futures(b, check)


@shows(instead("wait.future"))
async def the_methods_of_a_wait(b):
    def check(wait):
        assert inspect.isawaitable(wait)
        assert all(hasattr(wait, name) for name in ("done", "result", "exception"))

    await both_futures(b, check)


@shows("wait.waiter")
async def the_private_name_of_the_wait(b):
    top, _, _ = family(b)
    async with b.running(top):
        assert inspect.isawaitable(top._waiter_fut) and not top._waiter_fut.done()
    top.reset()
    b.same(top._waiter_fut, None)


async def waited_for(b, method, root_seconds, **options):
    """What has ended when that method of the root returns."""
    b.log.clear()
    top, _, _ = members = family(b, root_seconds)
    async with b.running(*members):
        await getattr(top, method)(**options)
        return ended(b)


@shows("wait.forks", instead("wait.forks"))
async def waiting_for_children_and_not_for_theirs(b):
    b.same(await waited_for(b, "wait_all_forks", 1), "/t t2 /c c2")


@shows("wait.forks")
async def waiting_for_children_and_not_for_a_slow_root(b):
    b.same(await waited_for(b, "wait_all_forks", 9), "/c c2")


@shows(instead("wait.forks"))
async def waiting_for_a_slow_root_too(b):
    b.same(await waited_for(b, "wait_all_forks", 9), "/c c2 /g g2 /t t2")


@shows("wait.exclude")
async def waiting_without_a_slow_root(b):
    b.same(await waited_for(b, "wait_all_forks", 9, exclude_self=True), "/c c2")
    b.same(await waited_for(b, "wait_all", 9, exclude_self=True), "/c c2 /g g2")


@shows("wait.all")
async def waiting_for_the_tree(b):
    b.same(await waited_for(b, "wait_all", 1), "/t t2 /c c2 /g g2")
    b.same(await waited_for(b, "wait_all", 9), "/c c2 /g g2 /t t2")


@shows("wait.exc")
async def errors_as_a_list(b):
    async def run_to_its_error(pc):
        with suppress(KeyError):
            await pc.run()

    for method in ("wait_all_forks", "wait_all"):
        error, top = KeyError(), b.make(b.node("t", sleep=1))
        good = top.fork_interpreter(b.render(b.node("good", sleep=1)))
        bad = top.fork_interpreter(b.render(b.node("bad", sleep=1), b.failing("x", error)))
        async with b.running(top, good) as start:
            start(run_to_its_error, bad)
            await b.sleep(0.1)
            found = await getattr(top, method)(return_exc=True)
            assert isinstance(found, list) and set(found) == {None, error}, found


async def terminated_from_the_side(b):
    """Looks at the run and not at the call, whose return is a claim of its own."""
    top, _, _ = family(b)
    async with b.tasks(abandon=True) as start, b.running(top):
        start(partial(top.terminate, eol=True))
    return top


@shows("term.stop")
async def a_graceful_stop(b):
    await terminated_from_the_side(b)
    b.expect("t /t")


@shows("state.pending")
async def before_and_after_a_stop(b):
    seen = [b.make(b.NOP).pending_stop, (await terminated_from_the_side(b)).pending_stop]
    b.same(seen, [False, True])


@shows("term.await")
async def awaiting_the_stop(b):
    top, _, _ = family(b)
    async with b.running(top):
        await top.terminate()
        assert not top.is_running


@shows("term.eol")
async def leaving_the_tree(b):
    for eol in (False, True):
        top, child, _ = family(b)
        async with b.running(child):
            await child.terminate(eol=eol)
        b.same(child.id in top.sub_interpreters, not eol)


@shows("term.eol")
async def leaving_the_tree_with_the_others(b):
    for method in ("terminate_all_forks", "terminate_all"):
        for eol in (False, True):
            top, child, _ = members = family(b)
            async with b.running(*members):
                await getattr(top, method)(eol=eol)
            b.same(child.id in top.sub_interpreters, not eol)


async def stopped_by(b, method, **options):
    """The members that were stopped. Whether the call returns is a claim of its own."""
    b.log.clear()
    top, _, _ = members = family(b)

    async def stop():
        await getattr(top, method)(**options)

    async with b.tasks(abandon=True) as start, b.running(*members):
        start(stop)
    return "".join(name for name in "tcg" if f"{name}2" not in b.log)


@shows("term.forks")
async def stopping_just_the_children(b):
    b.same(await stopped_by(b, "terminate_all_forks", eol=True), "c")


@shows(instead("term.forks"))
async def stopping_the_children_and_their_parent(b):
    b.same(await stopped_by(b, "terminate_all_forks", eol=True), "tc")


@shows("term.exclude")
async def stopping_without_the_root(b):
    b.same(await stopped_by(b, "terminate_all_forks", exclude_self=True), "c")
    b.same(await stopped_by(b, "terminate_all", exclude_self=True), "cg")


@shows("term.future")
async def marked_at_once_and_awaited_later(b):
    top, child, _ = family(b)
    async with b.running(child):
        stopped = top.terminate_all_forks()
        await b.sleep(0.1)
        b.same(child.pending_stop, True)
        b.same(stopped.done(), False)
        await stopped
        b.same((child.is_running, stopped.done()), (False, True))


@shows("term.all")
async def stopping_the_tree(b):
    b.same(await stopped_by(b, "terminate_all", eol=True), "tcg")


@shows("term.all_await")
async def awaiting_the_stop_of_the_tree(b):
    top, _, _ = members = family(b)
    async with b.running(*members):
        await top.terminate_all(eol=True)


@shows("term.root")
async def stopping_the_tree_from_a_child(b):
    with b.raises(b.IllegalState):
        await family(b)[1].terminate_all()


@shows("wait.root")
async def waiting_for_the_tree_from_a_child(b):
    _, child, _ = members = family(b)
    async with b.running(*members):
        with b.raises(b.IllegalState):
            await child.wait_all()
