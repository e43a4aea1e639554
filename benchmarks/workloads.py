"""The workloads that both engines run, each written once against the names they share.

A workload takes the library and gives ``(run, units)``: an async function to time, and how many
units of work one call does. Every ``run`` checks that the work was really done.
"""

import importlib

N = 2_000


class Tally:
    def __init__(self):
        self.count = 0

    def expect(self, count):
        if self.count != count:
            raise AssertionError(f"{self.count} units were done, not {count}")
        self.count = 0


class Settings:
    step = 1


class Library:
    """amrita_trio or amrita_sense, with what differs between them."""

    def __init__(self, name, sleep, together):
        self.module = importlib.import_module(name)
        self.FUN_BLOCK = importlib.import_module(f"{name}.instructions").FUN_BLOCK
        self.Depends = importlib.import_module(f"{name}.hook.matcher").Depends
        self.POINTER_DEPENDS = importlib.import_module(f"{name}.runtime.deps").POINTER_DEPENDS
        self.sleep = sleep
        self.together = together  # Runs async functions side by side.

    def __getattr__(self, name):
        return getattr(self.module, name)


def async_node(lib, tally):
    @lib.Node()
    async def count():
        tally.count += 1

    return count


def sync_node(lib, tally):
    @lib.Node()
    def count():
        tally.count += 1

    return count


def running(lib, graph, tally, units, **options):
    """Each call makes an interpreter and runs it, so that first-use costs are counted."""
    graph = graph.render()

    async def run():
        await lib.WorkflowInterpreter(graph, **options).run()
        tally.expect(units)

    return run, units


def chain(lib, make_node, length=N):
    tally = Tally()
    nodes = [make_node(lib, tally) for _ in range(length)]
    return running(lib, lib.NodeCompose(*nodes), tally, length, extra_args=(tally, Settings()))


def loop(lib, tally, body, turns):
    @lib.Node()
    async def more():
        return tally.count < turns

    return lib.WHILE(more).ACTION(body)


def async_chain(lib):
    return chain(lib, async_node)


def injected_chain(lib):
    def injected_node(lib, _):
        @lib.Node()
        async def count(tally: Tally, settings: Settings):
            tally.count += settings.step

        return count

    return chain(lib, injected_node)


def while_loop(lib):
    tally = Tally()
    return running(lib, lib.NOP >> loop(lib, tally, async_node(lib, tally), N), tally, N)


def sync_chain(lib):
    return chain(lib, sync_node)


def calls(lib):
    tally = Tally()
    archive = lib.ARCHIVED_NODES(lib.ALIAS(async_node(lib, tally), "f"))
    # In 1.1.3 the instruction that runs one aliased node and comes back is named INVOKE.
    return running(lib, lib.NodeCompose(*(lib.INVOKE("f") for _ in range(N)), archive), tally, N)


def fun_block(lib):
    tally = Tally()
    block = lib.FUN_BLOCK(lib.NodeCompose(async_node(lib, tally)).render())
    pc = lib.WorkflowInterpreter(lib.NodeCompose(*[block] * 500).render())

    async def run():  # One interpreter: the reference ties a FUN_BLOCK to the first that runs it.
        await pc.run()
        tally.expect(500)

    return run, 500


def new_interpreter(lib):
    tally = Tally()
    graph = lib.NodeCompose(async_node(lib, tally)).render()

    async def run():
        for _ in range(300):
            await lib.WorkflowInterpreter(graph).run()
        tally.expect(300)

    return run, 300


def composing(lib, nodes):
    async def run():
        first, second, *rest = nodes()
        graph = first >> second
        for node in rest:
            graph = graph >> node
        if len(graph.render()) != 100_000:
            raise AssertionError("nodes were lost")

    return run, 100_000


def build(lib):
    nodes = [async_node(lib, Tally()) for _ in range(1_000)] * 100
    return composing(lib, lambda: nodes)


def define_and_build(lib):
    tally = Tally()
    return composing(lib, lambda: [async_node(lib, tally) for _ in range(100_000)])


def waiting_chain(lib):
    def waiting_node(lib, tally):
        @lib.Node()
        async def count():
            await lib.sleep(0.001)
            tally.count += 1

        return count

    return chain(lib, waiting_node, 50)


def yielding_chain(lib):
    def yielding_node(lib, tally):
        @lib.Node()
        async def count():
            await lib.sleep(0)
            tally.count += 1

        return count

    return chain(lib, yielding_node)


def alternating_chain(lib):
    makers = iter([sync_node, async_node] * 250)
    return chain(lib, lambda lib, tally: next(makers)(lib, tally), 500)


def repeated(lib, tally, make_item, length, units_each=1, **options):
    """``length`` items in a row, each of which counts ``units_each``."""
    graph = lib.NodeCompose(*(make_item() for _ in range(length)))
    run, _ = running(lib, graph, tally, length * units_each, extra_args=(tally,), **options)
    return run, length


def pc_node(lib, tally):
    @lib.Node()
    async def count(pc: lib.WorkflowInterpreter = lib.Depends(lib.POINTER_DEPENDS)):
        tally.count += pc.is_running

    return count


def takes_pc(lib):
    return chain(lib, pc_node)


def plain_provider(lib):
    def step_of(settings: Settings):
        return settings.step

    def node(lib, tally):
        @lib.Node()
        async def count(step: int = lib.Depends(step_of)):
            tally.count += step

        return count

    return chain(lib, node)


def under_middleware(lib):
    tally = Tally()

    async def middleware(pc):
        tally.count += 1
        return await pc._call()  # The name that both libraries have.

    return repeated(lib, tally, lambda: async_node(lib, tally), N, 2, middleware=middleware)


def call_sub(lib):
    tally = Tally()

    @lib.Node()
    async def add(amount: int):
        tally.count += amount

    def caller():
        @lib.Node()
        async def call(pc: lib.WorkflowInterpreter = lib.Depends(lib.POINTER_DEPENDS)):
            await pc.call_sub([N, 1], 1)

        return call

    archive = lib.ARCHIVED_NODES(lib.ALIAS(add, "add"))
    return running(lib, lib.NodeCompose(*(caller() for _ in range(N)), archive), tally, N)


def jumps(lib):
    tally = Tally()

    def jumper():
        @lib.Node()
        async def jump(pc: lib.WorkflowInterpreter = lib.Depends(lib.POINTER_DEPENDS)):
            tally.count += 1
            pc.jump_offset(2)

        return jump

    skipped = async_node(lib, tally)
    items = [item for _ in range(N) for item in (jumper(), skipped)]
    return running(lib, lib.NodeCompose(*items, lib.NOP), tally, N)


def caught_errors(lib):
    tally = Tally()

    @lib.Node()
    async def fail():
        raise KeyError("missing")

    return repeated(lib, tally, lambda: lib.Try(fail).CATCH(KeyError, async_node(lib, tally)), 500)


def try_finally(lib):
    tally = Tally()

    def guarded():
        return lib.Try(async_node(lib, tally)).FINALLY(async_node(lib, tally))

    return repeated(lib, tally, guarded, 500, units_each=2)


def streams_tokens(lib):
    tally = Tally()

    def speaker():
        @lib.Node()
        async def speak(pc: lib.WorkflowInterpreter = lib.Depends(lib.POINTER_DEPENDS)):
            await pc.object_io.yield_response("token")

        return speak

    graph = lib.NodeCompose(*(speaker() for _ in range(N))).render()

    async def run():
        pc = lib.WorkflowInterpreter(graph)

        async def produce():
            await pc.run()
            await pc.object_io.set_queue_done()

        async def consume():
            async for token in pc.object_io.get_response_generator():
                tally.count += token == "token"

        await lib.together(produce, consume)
        tally.expect(N)

    return run, N


def lone_fun_block(lib):
    tally = Tally()
    block = lib.FUN_BLOCK(lib.NodeCompose(async_node(lib, tally)).render())
    items = [item for _ in range(500) for item in (pc_node(lib, tally), block)]
    pc = lib.WorkflowInterpreter(lib.NodeCompose(*items).render())

    async def run():
        await pc.run()
        tally.expect(1000)

    return run, 500


def step_by_step(lib):
    tally = Tally()
    graph = lib.NodeCompose(*(async_node(lib, tally) for _ in range(N))).render()

    async def run():
        async for _ in lib.WorkflowInterpreter(graph).run_step_by():
            tally.count += 1
        tally.expect(2 * N)

    return run, N


def request(lib):
    tally = Tally()

    def step_of(settings: Settings):
        return settings.step

    @lib.Node()
    async def injected(tally: Tally, settings: Settings):
        tally.count += settings.step

    @lib.Node()
    async def provided(step: int = lib.Depends(step_of)):
        tally.count += step

    @lib.Node()
    def threaded(tally: Tally):
        tally.count += 1

    plain, with_pc = async_node(lib, tally), pc_node(lib, tally)
    graph = lib.NodeCompose(
        *(with_pc, injected, threaded, sync_node(lib, tally), provided, plain),
        *(with_pc, sync_node(lib, tally), threaded, injected, provided, plain),
    ).render()

    async def run():
        for _ in range(100):
            await lib.WorkflowInterpreter(graph, extra_args=(tally, Settings())).run()
        tally.expect(1200)

    return run, 100


# name, workload, floor, goal
EVERYDAY = [
    ("node that takes pc", takes_pc, 10, 30),
    ("node with a plain provider", plain_provider, 8, 20),
    ("any node under middleware", under_middleware, 4, 8),
    ("call_sub with an operand", call_sub, 4, 8),
    ("node that jumps", jumps, 5, 15),
    ("error taken by a CATCH", caught_errors, 3, 6),
    ("Try with a FINALLY", try_finally, 2, 8),
    ("node that streams a token", streams_tokens, 5, 12),
    ("a FUN_BLOCK between other nodes", lone_fun_block, 3, 6),
    ("run_step_by", step_by_step, 1, 3),
    ("a request: new interpreter, 12 mixed nodes", request, 2.5, 4),
]
SIMPLE = [
    ("chain of async nodes", async_chain, 6, 12),
    ("the same, two injected parameters", injected_chain, 6, 12),
    ("WHILE loop, a turn", while_loop, 12, 30),
    ("chain of default sync nodes", sync_chain, 15, 50),
    ("CALL", calls, 8, 20),
    ("one FUN_BLOCK after another", fun_block, 2, 6),
    ("new interpreter and one-node run", new_interpreter, 1.5, 3),
    ("composing and rendering 100,000 nodes", build, 1, 2),
    ("the same, defining the nodes too", define_and_build, None, None),
    ("nodes that sleep 1 ms", waiting_chain, None, None),
    ("nodes that yield to the event loop", yielding_chain, None, None),
    ("sync and async nodes, alternating", alternating_chain, None, None),
]
WORKLOADS = EVERYDAY + SIMPLE
