"""Generated programs, cut short in every way and resumed: the state shows only finished steps."""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile

import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from amrita_trio import TIMEOUT, Depends, Node, search_exceptions
from amrita_trio.durable import run_durable
from amrita_trio.testing import World, programs
from amrita_trio.testing._programs.syntax import Guard, places
from tests.support.common import on_virtual_time
from tests.support.memory_store import MemoryStore

WAYS = ["crash", "panic", "terminate", "grace", "TIMEOUT", "cancel"]


@dataclass
class RunHandle:
    entries: list[str] = field(default_factory=list)


class Glitch(Exception):
    pass


NEVER_CAUGHT = (Glitch, TimeoutError)


class Trial:
    """Each node writes to the state as it begins and ends, and the ``at``-th is struck between.

    The nodes are numbered across children and calls, so a blow can land deep inside a step.
    """

    def __init__(self, graph, way=None, at=None):
        self.graph, self.way, self.at = graph, way, at
        self.store, self.world = MemoryStore(), World()
        self.nodes = self.depth = 0
        self.steps = []  # For each step of the top interpreter: the state before, and its end.
        self.struck = None  # The index of the step that was.

    async def middleware(self, pc):
        outermost, entries = not self.depth, self.ledger.entries
        if outermost:
            self.steps.append([entries.copy(), None])
        self.depth += 1
        self.nodes += 1
        try:
            entries.append(f"{pc.current_node.name} begins")
            if self.nodes == self.at:
                self.struck = len(self.steps) - 1
                await self.strike(pc.top_interpreter)
            value = await pc.call_node()
            entries.append("ends")
            self.steps[-1][1] = "done"
            return value
        except BaseException as error:
            own = [leaf for leaf in search_exceptions(error) if isinstance(leaf, Exception)]
            self.steps[-1][1] = (
                "struck" if all(type(leaf) in NEVER_CAUGHT for leaf in own) else "failed"
            )
            raise
        finally:
            self.depth -= 1

    async def strike(self, top):
        if self.way == "panic":
            raise Glitch
        if self.way in ("terminate", "grace"):
            top.terminate_all_forks(**({"grace": 0} if self.way == "grace" else {}))
        elif self.way != "TIMEOUT":
            self.store.dead = self.way == "crash"
            self.scope.cancel()
        await trio.sleep(2000 if self.way == "TIMEOUT" else 1)

    async def call(self):
        def note(ledger: RunHandle):
            self.ledger = ledger
            return self

        options = {"middleware": self.middleware, "exception_ignored": NEVER_CAUGHT}
        self.store.dead, extras = False, [self.world, Depends(note)]
        with trio.CancelScope() as self.scope, suppress(Exception):
            return await run_durable(
                self.graph,
                self.store,
                run_id="run",
                state=RunHandle(),
                extra_args=extras,
                **options,
            )


def has_a_finally(program):
    return any(isinstance(item, Guard) and item.last for item in places(program.body).values())


@settings(max_examples=settings().max_examples * 3)
@given(programs(size=8), st.sampled_from(WAYS), st.data())
def test_a_step_that_is_cut_short_leaves_no_trace(program, way, data):
    def wrap(node):  # A worker thread looks idle to a virtual clock.
        inline = Node(node, wrap_to_async=False)
        return TIMEOUT(1000, inline) if way == "TIMEOUT" else inline

    graph = program.build(wrap).render()

    async def main():
        await (undisturbed := Trial(graph)).call()
        if not undisturbed.nodes:
            return
        trial = Trial(graph, way, data.draw(st.integers(1, undisturbed.nodes)))
        result = await trial.call()
        stored, status = trial.store.state(RunHandle()).entries, trial.store.saves[-1].status
        assert result is None or way == "crash" or result.state.entries == stored
        before, end = trial.steps[trial.struck if way == "crash" else -1]
        if way == "crash":
            assert stored == before
        elif end == "done" or status == "finished":
            assert stored == trial.ledger.entries
        elif end == "struck" and not has_a_finally(program):
            assert stored == before
        else:  # A CATCH, a RETRY or a FINALLY without a step may have taken over.
            unfinished = takewhile(lambda step: step[1] != "done", reversed(trial.steps))
            assert stored in (trial.ledger.entries, *(found for found, _ in unfinished))

        # The next call goes on from just that state.
        trial.steps.clear()
        await trial.call()
        assert all(found == stored for found, _ in trial.steps[:1])

    on_virtual_time(main)
