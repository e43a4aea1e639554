import gc
import threading

from ..adapter import EACH_NODE, NAP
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
    b.same(seen, [(pc, [0], 0)])


@shows("fb.via")
async def the_child_is_a_fork(b):
    await b.spied("fork_interpreter", b.FUN_BLOCK(b.render(b.node("child")))).run()
    b.expect("fork_interpreter child")


@shows("fb.blocks")
async def the_parent_waits(b):
    await b.run(b.FUN_BLOCK(b.render(b.node("x", sleep=5), b.node("y"))), b.node("after"))
    b.expect("x /x y after")


@shows("fb.node")
async def in_a_chain(b):
    block = b.FUN_BLOCK(b.render(b.node("x")))
    b.same(type(block).__name__, "FuncBlock")
    await b.WorkflowInterpreter((b.node("before") >> block >> b.node("after")).render()).run()
    b.expect("before x after")


@shows("fb.example")
async def the_whole_example(b):
    lines = ["[main] start", "  [sub] start", "  [sub] working...", "[main] sub-workflow finished"]
    first, second, third, last = map(b.node, lines)
    inner = (second >> third >> b.ALIAS(b.NOP, "done")).render()
    outer = first >> b.FUN_BLOCK(inner, one_time_interp=True) >> last >> b.ALIAS(b.NOP, "done")
    await b.WorkflowInterpreter(outer.render()).run()
    b.same(b.log, lines)


@shows("fb.reuse")
async def one_child_for_two_calls(b):
    seen = []
    body = b.node("child", lambda pc: seen.append((pc, len(pc._ret_addr_stack))))
    block = b.FUN_BLOCK(b.render(body, b.PUSH_STACK([0])))
    pc = await b.run(block, block)
    b.same(seen, [(child, 0) for child in pc.sub_interpreters.values()] * 2)
    b.same(len(seen), 2)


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
    await with_middleware(b)
    b.expect("outer child")


@shows("fb.io")
async def which_stream(b):
    seen, own = [], b.SuspendObjectStream()
    pc = await b.run(b.FUN_BLOCK(watching(b, seen)), b.FUN_BLOCK(watching(b, seen), object_io=own))
    assert [child.object_io for child in seen] == [pc.object_io, own]


@shows("fb.own_pause")
async def pausing_only_the_child(b):
    own = b.SuspendObjectStream()
    pc = b.make(b.node("a"), b.FUN_BLOCK(b.render(b.node("child")), object_io=own), b.node("b"))
    async with b.paused(pc, EACH_NODE, stream=own):
        b.expect("a")
    b.expect("a child b")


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
    pc = b.make(*b.nodes("a b"))
    worker = threading.Thread(target=b.run_loop, args=(pc.run,), daemon=True)

    async def start_worker():  # Not before the pause is asked for, or it could run past it.
        await b.sleep(NAP)
        worker.start()

    async with b.tasks() as start:
        start(start_worker)
        await pc.object_io.wait_to_suspend("NodeSuspend::b")
    for _ in range(20):  # Until its loop is asleep, and so has to be woken.
        await b.sleep(NAP)
    b.expect("a")
    pc.object_io.resume()
    while worker.is_alive():
        await b.sleep(NAP)
    b.expect("a b")


@shows("fb.io_threads", real_time=True)
async def two_producers_in_two_threads(b):
    top = b.make(b.NOP)

    def producer(name):
        send = b.node(name, lambda pc: pc.object_io.yield_response(name), sleep=NAP)
        fork = top.fork_interpreter(b.render(send, send))
        return threading.Thread(target=b.run_loop, args=(fork.run,), daemon=True)

    threads = [producer("x"), producer("y")]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads):
        await b.sleep(NAP)
    await top.object_io.set_queue_done()
    b.same(sorted([item async for item in top.object_io.get_response_generator()]), list("xxyy"))


@shows("fb.group")
async def two_levels_down(b):
    error = KeyError()
    pc = b.make(b.FUN_BLOCK(b.render(b.FUN_BLOCK(b.render(b.failing("x", error))))))
    with b.raises(Exception) as caught:
        await pc.run()
    assert isinstance(caught.value, BaseExceptionGroup), f"got a bare {caught.value!r}"
    assert caught.value.subgroup(lambda leaf: leaf is error)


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
