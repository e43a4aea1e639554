"""However a run is repaired, no payment is made twice, and none is dropped unasked.

The loops of these programs count their turns in the state, as real ones do. So a payment is known
by its node and those counts. A new turn is another payment, but a loop that starts again is not.
"""

from contextlib import closing
from dataclasses import dataclass, field

import trio
import trio.testing
from hypothesis import example, given, settings
from hypothesis import strategies as st

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    CALL,
    DO,
    FN,
    FUN_BLOCK,
    GOTO,
    IF,
    NOP,
    STEP_KEY,
    WHILE,
    Depends,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import StoreError, run_durable
from amrita_trio.durable._sqlite.memory import MemoryStore
from amrita_trio.exceptions import SnapshotError
from tests.support.virtual_store import EveryShape

TURNS = 2


class Outage(Exception):
    pass


@dataclass
class Turns:
    of: dict[str, int] = field(default_factory=dict)


class Shop:
    """The graph for a plan, and what its nodes have done."""

    def __init__(self, plan):
        self.targets = []
        self.payments = []  # Each is (node, turns, key).
        self.failed = []  # Each is (node, turns).
        self.steps_until_outage = None
        self._names = (f"n{number}" for number in range(1000))
        self._subroutines = []
        flow = self._build(plan, loops=())
        self.graph = NodeCompose(*self._subroutines, flow, self._step())

    def _begin(self, name, turns):
        if self.steps_until_outage is not None:
            self.steps_until_outage -= 1
            if self.steps_until_outage < 0:
                self.steps_until_outage = None
                self.failed.append((name, turns))
                raise Outage

    def _step(self, resets=None):
        name = next(self._names)
        self.targets.append(name)

        async def step(state: Turns):
            self._begin(name, ())
            if resets is not None:
                state.of[resets] = 0

        return Node(step, name)

    def _payment(self, loops):
        name = next(self._names)
        self.targets.append(name)

        async def pay(state: Turns, key=Depends(STEP_KEY)):
            turns = tuple(state.of.get(loop, 0) for loop in loops)
            self._begin(name, turns)
            self.payments.append((name, turns, key))

        return Node(pay, name)

    def _loop(self, kind, plan, loops):
        name = next(self._names)

        async def count(state: Turns):
            state.of[name] = state.of.get(name, 0) + 1

        async def more(state: Turns):
            return state.of.get(name, 0) < TURNS

        load = self._step(resets=name)
        body = NodeCompose(self._build(plan, (*loops, name)), Node(count, f"count {name}"))
        condition = Node(more, f"more {name}")
        if kind == "WHILE":
            return load >> WHILE(condition).ACTION(body)
        if kind == "DO":
            return load >> DO(body).WHILE(condition)
        return load >> ALIAS(NOP, name) >> body >> IF(condition, GOTO(name))

    def _build(self, plan, loops):
        name = next(self._names)
        match plan:
            case "step":
                return self._step()
            case "pay":
                return self._payment(loops)
            case "call_sub":
                self._subroutines.append(ARCHIVED_NODES(ALIAS(self._payment(loops), f"{name}'s")))
                self.targets[-1] = name

                async def call(pc: WorkflowInterpreter):
                    await pc.call_sub(pc.find_addr_alias(f"{name}'s"))

                return Node(call, name)
            case "child":
                return FUN_BLOCK(self._payment(loops), resumable=True)
            case ("WHILE" | "DO" | "GOTO" as kind, body):
                return self._loop(kind, body, loops)
            case ("CALL", body):
                subroutine = FN(name, self._build(body, loops))
                self._subroutines.append(subroutine)
                return CALL(name)
            case ("Try", body):
                return Try(self._build(body, loops)).FINALLY(NOP)
            case ("chain", first, second):
                return NodeCompose(self._build(first, loops), self._build(second, loops))
            case ("detour", first, second):  # The two stand in the other order than they run.
                return NodeCompose(
                    GOTO(f"{name} first"),
                    ALIAS(NOP, f"{name} second"),
                    self._build(second, loops),
                    GOTO(f"{name} end"),
                    ALIAS(NOP, f"{name} first"),
                    self._build(first, loops),
                    GOTO(f"{name} second"),
                    ALIAS(NOP, f"{name} end"),
                )
        raise AssertionError(plan)

    async def run(self, store, outage_at):
        """Returns whether the run has finished."""
        self.steps_until_outage = outage_at
        try:
            await run_durable(self.graph, store, run_id="run", state=Turns(), on_error="hold")
        except* Outage:
            pass
        except* SnapshotError as refusals:
            assert "pass new_keys=True" in str(refusals.exceptions[0])
        return (await store.inspect_run("run")).status == "finished"

    def paid(self):
        return {(name, turns) for name, turns, _ in self.payments}


def new_store():
    store = MemoryStore()
    store._drawn = EveryShape()
    return closing(store)


async def go_to_places(plan, outage_at, rounds):
    shop = Shop(plan)
    with new_store() as store:
        has_finished = await shop.run(store, outage_at)
        for choice, outage_at in rounds:
            if has_finished:
                break
            at = shop.targets[choice % len(shop.targets)]
            try:
                preview = await store.preview_retry("run", at=at)
            except StoreError as refusal:
                assert "cannot be retried that way" in str(refusal)
                continue
            paid_before = shop.paid()
            count_before = len(shop.payments)
            await store.retry("run", at=at)
            has_finished = await shop.run(store, outage_at)
            again = {each[0] for each in shop.payments[count_before:] if each[:2] in paid_before}
            assert again <= {step.node for step in preview.repeats}
            assert len(set(shop.payments)) == len(shop.paid())


async def skip_a_step(plan, outage_at):
    untroubled = Shop(plan)
    with new_store() as store:
        assert await untroubled.run(store, None)
    shop = Shop(plan)
    with new_store() as store:
        if not await shop.run(store, outage_at):
            await store.retry("run", skip=True)
            assert await shop.run(store, None)
    # To skip the step that resets a count may rightly cost the turns of its loop.
    if set(shop.failed) <= untroubled.paid():
        assert shop.paid() == untroubled.paid() - set(shop.failed)


plans = st.recursive(
    st.sampled_from(["step", "step", "step", "pay", "pay", "call_sub", "child"]),
    lambda inner: (
        st.tuples(st.sampled_from(["WHILE", "DO", "GOTO", "CALL", "Try"]), inner)
        | st.tuples(st.sampled_from(["chain", "detour"]), inner, inner)
    ),
    max_leaves=5,
)
outages = st.integers(0, 6)


def on_virtual_time(trial, *args):
    trio.run(trial, *args, clock=trio.testing.MockClock(autojump_threshold=0))


@settings(max_examples=settings().max_examples // 2)
@example(("WHILE", ("chain", "step", "pay")), 3, [(0, None)])
@example(("GOTO", ("chain", "step", "pay")), 3, [(0, None)])
@example(("detour", "pay", "step"), 1, [(1, None)])
@example("call_sub", 1, [(0, None)])
@given(
    plans,
    outages,
    st.lists(st.tuples(st.integers(0, 11), st.none() | outages), min_size=1, max_size=3),
)
def test_at_never_makes_a_payment_under_a_second_key(plan, outage_at, rounds):
    on_virtual_time(go_to_places, plan, outage_at, rounds)


@settings(max_examples=settings().max_examples // 4)
@example(("GOTO", ("CALL", "pay")), 1)
@given(plans, outages)
def test_skip_drops_only_the_payment_that_has_failed(plan, outage_at):
    on_virtual_time(skip_a_step, plan, outage_at)
