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
from amrita_trio.testing._programs.syntax import TryItem, items_by_address
from tests.support.common import on_virtual_time
from tests.support.generated_programs import VALUES
from tests.support.memory_store import MemoryStore

FAULTS = ["crash", "panic", "terminate", "grace", "TIMEOUT", "cancel"]


@dataclass
class Diary:
    """The run's state. Each node writes to it as it begins, and again as it ends."""

    entries: list[str] = field(default_factory=list)


@dataclass
class TopStep:
    """A step of the top interpreter, with the state that it found.

    ``end`` becomes "done", "cut short" if the fault has ended it, or "failed" if the program has.
    """

    entries_before: list[str]
    end: str | None = None


class Glitch(Exception):
    pass


NEVER_CAUGHT = (Glitch, TimeoutError)


class Trial:
    """One durable run, with a fault in the middle of the node that has the number ``at``.

    The nodes are numbered across children and calls, so a fault can land deep inside a step.
    """

    def __init__(self, graph, fault=None, at=None):
        self.store = MemoryStore()
        self.nodes_begun = 0
        self.steps = []
        self.faulty_step = None
        self.diary = None  # The state of the latest call.
        self._graph = graph
        self._fault = fault
        self._at = at
        self._world = World()
        self._depth = 0
        self._scope = None

    async def call(self):
        """Call ``run_durable`` once. Returns None if that raises or is cancelled."""

        def note_the_state(diary: Diary):
            self.diary = diary
            return self

        self.store.dead = False
        with trio.CancelScope() as self._scope, suppress(Exception):
            return await run_durable(
                self._graph,
                self.store,
                run_id="run",
                state=Diary(),
                extra_args=[self._world, Depends(note_the_state)],
                middleware=self._around_each_node,
                exception_ignored=NEVER_CAUGHT,
            )

    async def _around_each_node(self, pc):
        entries = self.diary.entries
        if self._depth == 0:
            self.steps.append(TopStep(entries.copy()))
        self._depth += 1
        self.nodes_begun += 1
        try:
            entries.append(f"{pc.current_node.name} begins")
            if self.nodes_begun == self._at:
                self.faulty_step = self.steps[-1]
                await self._inject_fault(pc.top_interpreter)
            value = await pc.call_node()
            entries.append("ends")
            self.steps[-1].end = "done"
            return value
        except BaseException as error:
            self.steps[-1].end = "failed" if is_the_programs_own(error) else "cut short"
            raise
        finally:
            self._depth -= 1

    async def _inject_fault(self, top):
        match self._fault:
            case "panic":
                raise Glitch
            case "terminate":
                top.terminate_all_forks()
            case "grace":
                top.terminate_all_forks(grace=0)
            case "cancel":
                self._scope.cancel()
            case "crash":
                self.store.dead = True
                self._scope.cancel()
        await trio.sleep(2000 if self._fault == "TIMEOUT" else 1)


def is_the_programs_own(error):
    return any(
        isinstance(leaf, Exception) and type(leaf) not in NEVER_CAUGHT
        for leaf in search_exceptions(error)
    )


def has_a_finally(program):
    return any(
        isinstance(item, TryItem) and item.finally_body
        for item in items_by_address(program.body).values()
    )


def check_stored_state(trial, program, fault, stored):
    last = trial.steps[-1]
    if fault == "crash":
        assert stored == trial.faulty_step.entries_before
    elif last.end == "done" or trial.store.saves[-1].status == "finished":
        assert stored == trial.diary.entries
    elif last.end == "cut short" and not has_a_finally(program):
        assert stored == last.entries_before
    else:
        # A CATCH, a RETRY or a FINALLY without a step may have taken over.
        unfinished = takewhile(lambda step: step.end != "done", reversed(trial.steps))
        assert stored in (trial.diary.entries, *(step.entries_before for step in unfinished))


@settings(max_examples=settings().max_examples * 3)
@given(programs(size=8, **VALUES), st.sampled_from(FAULTS), st.data())
def test_a_step_that_is_cut_short_leaves_no_trace(program, fault, data):
    def wrap(node):
        # No node may run in a worker thread, because that looks idle to a virtual clock.
        inline = Node(node, wrap_to_async=False)
        return TIMEOUT(1000, inline) if fault == "TIMEOUT" else inline

    graph = program.build(wrap).render()

    async def main():
        undisturbed = Trial(graph)
        await undisturbed.call()
        if not undisturbed.nodes_begun:
            return
        trial = Trial(graph, fault, at=data.draw(st.integers(1, undisturbed.nodes_begun)))
        result = await trial.call()
        stored = trial.store.state(Diary()).entries
        if result is not None and fault != "crash":
            assert result.state.entries == stored
        check_stored_state(trial, program, fault, stored)

        # The next call goes on from just that state.
        trial.steps.clear()
        await trial.call()
        if trial.steps:
            assert trial.steps[0].entries_before == stored

    on_virtual_time(main)
