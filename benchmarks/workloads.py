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
    """amrita_trio or amrita_sense, with the two things that differ between them."""

    def __init__(self, name, sleep):
        self.module = importlib.import_module(name)
        self.FUN_BLOCK = importlib.import_module(f"{name}.instructions").FUN_BLOCK
        self.sleep = sleep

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


# name, workload, floor, goal
WORKLOADS = [
    ("chain of async nodes", async_chain, 6, 12),
    ("the same, two injected parameters", injected_chain, 6, 12),
    ("WHILE loop, a turn", while_loop, 12, 30),
    ("chain of default sync nodes", sync_chain, 15, 50),
    ("CALL", calls, 8, 20),
    ("FUN_BLOCK", fun_block, 3, 6),
    ("new interpreter and one-node run", new_interpreter, 1.5, 3),
    ("composing and rendering 100,000 nodes", build, 1, 2),
    ("the same, defining the nodes too", define_and_build, None, None),
    ("nodes that sleep 1 ms", waiting_chain, None, None),
    ("nodes that yield to the event loop", yielding_chain, None, None),
    ("sync and async nodes, alternating", alternating_chain, None, None),
]
