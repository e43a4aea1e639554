import gc
import threading
import uuid

from . import shows


def watching(b, seen):
    return b.render(b.node("child", seen.append))


def marking(b, mark):
    async def middleware(pc):
        b.log.append(mark)
        return await pc._call()

    return middleware


@shows("fb.child")
async def a_child_of_its_own(b):
    seen = []
    inner = b.node(
        "child", lambda pc: seen.append((pc.parent, list(pc._pointer), len(pc._ret_addr_stack)))
    )
    pc = await b.run(b.PUSH_STACK([0]), b.NOP, b.FUN_BLOCK(b.render(inner)))
    assert seen == [(pc, [0], 0)]


@shows("fb.blocks", "fb.node", "fb.rendered")
async def the_parent_waits(b):
    block = b.FUN_BLOCK((b.node("x", sleep=5) >> b.node("y")).render())
    assert type(block).__name__ == "FuncBlock"
    await b.WorkflowInterpreter((b.node("before") >> block >> b.node("after")).render()).run()
    b.expect("before x /x y after")


@shows("fb.example")
async def the_whole_example(b):
    lines = ["[main] start", "  [sub] start", "  [sub] working...", "[main] sub-workflow finished"]
    first, second, third, last = map(b.node, lines)
    inner = (second >> third >> b.ALIAS(b.NOP, "done")).render()
    outer = first >> b.FUN_BLOCK(inner, one_time_interp=True) >> last >> b.ALIAS(b.NOP, "done")
    await b.WorkflowInterpreter(outer.render()).run()
    assert b.log == lines


@shows("fb.reuse")
async def one_child_for_two_calls(b):
    seen = []
    body = b.node("child", lambda pc: seen.append((pc, len(pc._ret_addr_stack))))
    block = b.FUN_BLOCK(b.render(body, b.PUSH_STACK([0])))
    pc = await b.run(block, block)
    (child,) = pc.sub_interpreters.values()
    assert seen == [(child, 0), (child, 0)]


@shows("fb.once")
async def a_child_for_each_call(b):
    seen = []
    body = b.node("child", lambda pc: seen.append(pc.id))
    block = b.FUN_BLOCK(b.render(body), one_time_interp=True)
    pc = await b.run(block, block)
    await b.sleep(1)
    gc.collect()
    assert len(set(seen)) == 2 and not pc.sub_interpreters
    assert not [o for o in gc.get_objects() if type(o) is type(pc) and o.id in seen]


async def with_middleware(b, **options):
    await b.run(b.FUN_BLOCK(b.render(b.node("child")), **options), middleware=marking(b, "outer"))


@shows("fb.mw_inherit")
async def inherited(b):
    await with_middleware(b)
    b.expect("outer outer child")


@shows("fb.mw_own")
async def removed_and_replaced(b):
    await with_middleware(b, middleware=None)
    await with_middleware(b, middleware=marking(b, "own"))
    b.expect("outer child outer own child")


@shows("fb.mw_flag")
async def not_shared(b):
    b.__flags__.NO_SHARED_MIDDLEWARE = True
    await with_middleware(b, middleware=b.UNSET)
    b.expect("outer child")


@shows("fb.io")
async def which_stream(b):
    seen, own = [], b.SuspendObjectStream()
    pc = await b.run(b.FUN_BLOCK(watching(b, seen)), b.FUN_BLOCK(watching(b, seen), object_io=own))
    assert [child.object_io for child in seen] == [pc.object_io, own]


@shows("fb.io_tasks")
async def two_producers(b):
    top = b.make(b.NOP)

    def producer(name):
        send = b.node(name, lambda pc: pc.object_io.yield_response(name), sleep=1)
        return top.fork_interpreter(b.render(send, send))

    async with b.running(producer("x"), producer("y")):
        pass
    await top.object_io.set_queue_done()
    assert sorted([item async for item in top.object_io.get_response_generator()]) == list("xxyy")


@shows("fb.io_threads", real_time=True)
async def an_interpreter_in_another_thread(b):
    pc = b.make(b.node("a", sleep=0.2), b.node("b"))
    worker = threading.Thread(target=b.run_loop, args=(pc.run,), daemon=True)

    async def start_worker():  # Not before the pause is asked for, or it could run past it.
        await b.sleep(0.01)
        worker.start()

    async with b.tasks() as start:
        start(start_worker)
        await pc.object_io.wait_to_suspend("NodeSuspend::b")
    b.expect("a /a")
    pc.object_io.resume()
    while worker.is_alive():
        await b.sleep(0.01)
    b.expect("a /a b")


@shows("fb.group")
async def two_levels_down(b):
    error = KeyError()
    with b.raises(BaseExceptionGroup) as caught:
        await b.run(b.FUN_BLOCK(b.render(b.FUN_BLOCK(b.render(b.failing("x", error))))))
    assert caught.value.exceptions == (error,)


@shows("fb.try")
async def caught_by_a_clause(b):
    block = b.FUN_BLOCK(b.render(b.failing("x", ValueError())))
    await b.run(b.NOP, b.Try(block).CATCH(ValueError, b.node("handler")), b.node("next"))
    b.expect("x handler next")


@shows("fb.try_kw")
async def caught_by_the_keyword(b):
    block = b.FUN_BLOCK(b.render(b.failing("x", ValueError())))
    await b.run(b.NOP, b.Try(block, CATCH=(ValueError, b.node("handler"))))
    b.expect("x handler")


def family(b):
    """A root, a child and a grandchild. Each runs one slow node and one quick one."""

    def graph(name, seconds):
        return b.render(b.node(name, sleep=seconds), b.node(f"{name}2"))

    top = b.WorkflowInterpreter(graph("t", 1))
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
    with b.raises((b.IllegalState, RuntimeError)):
        len(child.all_sub_interpreters)


@shows("tree.parallel", "state.running")
async def side_by_side(b):
    members = family(b)
    assert not any(pc.is_running for pc in members)
    async with b.running(*members):
        assert sorted(b.log) == ["c", "g", "t"] and all(pc.is_running for pc in members)
    assert not any(pc.is_running for pc in members)


@shows("wait.self")
async def waiting_for_one(b):
    top, _, _ = family(b)
    async with b.running(top):
        await top.wait
        b.expect("t /t t2")


@shows("wait.forks")
async def waiting_for_children(b):
    top, _, _ = members = family(b)
    async with b.running(*members):
        await top.wait_all_forks()
        assert "c2" in b.log


@shows("wait.all")
async def waiting_for_the_tree(b):
    top, _, _ = members = family(b)
    async with b.running(*members):
        await top.wait_all()
        assert ended(b) == "/t t2 /c c2 /g g2"


@shows("wait.exc")
async def errors_as_a_list(b):
    error, top = KeyError(), b.make(b.node("t", sleep=1))
    child = top.fork_interpreter(b.render(b.node("c", sleep=1), b.failing("x", error)))

    async def run_child():
        with b.raises(KeyError):
            await child.run()

    async with b.running(top) as start:
        start(run_child)
        await b.sleep(0.1)
        assert await top.wait_all(return_exc=True) == [None, error]


async def terminated_from_the_side(b):
    """The reference's terminate() never returns, so this looks at the run and not at the call."""
    top, _, _ = family(b)
    async with b.tasks() as start:
        start(top.run)
        await b.sleep(0.5)
        call = top.terminate_all_forks(eol=False)
        await b.sleep(0.1)
        assert top.pending_stop
    return top, call


@shows("term.stop")
async def a_graceful_stop(b):
    await terminated_from_the_side(b)
    b.expect("t /t")


@shows("state.pending")
async def pending_afterwards(b):
    top, _ = await terminated_from_the_side(b)
    assert top.pending_stop


@shows("term.await")
async def awaiting_the_stop(b):
    top, _, _ = family(b)
    async with b.running(top):
        await top.terminate()
        assert not top.is_running


@shows("term.eol")
async def leaving_the_tree(b):
    top, child, _ = family(b)
    await child.terminate(eol=False)
    assert child.id in top.sub_interpreters
    await child.terminate(eol=True)
    assert child.id not in top.sub_interpreters


@shows("term.forks")
async def stopping_the_children(b):
    top, child, _ = family(b)
    async with b.running(top, child):
        await top.terminate_all_forks(exclude_self=True)
        assert ended(b) == "/t t2 /c"


@shows("term.future")
async def marked_before_it_is_awaited(b):
    top, child, _ = family(b)
    stopped = top.terminate_all_forks(exclude_self=True)
    await b.sleep(1)
    assert child.pending_stop
    await stopped


@shows("term.all")
async def stopping_the_tree(b):
    top, _, _ = members = family(b)
    async with b.running(*members):
        await top.terminate_all()
        assert ended(b) == "/t /c /g"


@shows("term.root", "wait.root")
async def for_the_root_only(b):
    _, child, _ = family(b)
    for method in (child.terminate_all, child.wait_all):
        with b.raises(b.IllegalState):
            await method()
