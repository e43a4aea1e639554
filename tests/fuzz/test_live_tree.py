"""Sequences of operator actions, thrown at a running tree on virtual time."""

from collections import Counter
from functools import partial

import pytest
import trio
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st

from amrita_trio import (
    FUN_BLOCK,
    BreakLoop,
    IllegalState,
    Node,
    NodeCompose,
    NullPointerException,
    Try,
    WorkflowInterpreter,
    search_exceptions,
)
from amrita_trio.testing import Action, Operator, World, operator_actions, programs
from tests.support.common import live_tasks, on_virtual_time

from .lives import alongside

EXPECTED = (
    ValueError,
    KeyError,
    IndexError,
    TimeoutError,
    BreakLoop,
    IllegalState,
    NullPointerException,
)
# How these errors begin. They come after a jump past the node that gives a wait its argument.
STRAY_VALUE = ("SLEEP takes seconds", "the name of a WAIT's signal")


def raise_the_engines_own(error):
    """Raise any error that a generated program could not have caused by itself."""
    for leaf in search_exceptions(error):
        is_stray = isinstance(leaf, TypeError) and str(leaf).startswith(STRAY_VALUE)
        if not (is_stray or isinstance(leaf, EXPECTED)):
            raise leaf


def with_finally(program, owing):
    """The program inside a Try. An interpreter is in ``owing`` until it has run the FINALLY."""

    @Node()
    async def enter(pc: WorkflowInterpreter):
        if not pc.return_stack:
            owing.add(pc)

    @Node()
    async def leave(pc: WorkflowInterpreter):
        await trio.sleep(1)
        owing.discard(pc)

    return NodeCompose(Try(enter >> FUN_BLOCK(program.build())).FINALLY(leave))


def answer(pc):
    for wait in pc.waits:
        if wait.name is not None:
            pc.send(wait.name, [])


async def keep_answering(pc):
    while True:
        await trio.sleep(10)
        pc.object_io.resume()
        answer(pc)


async def run_as_expected(pc):
    try:
        await pc.run()
    except Exception as error:
        raise_the_engines_own(error)


def live(**more):
    kinds = ["plain", "cached", "call", "workflow"]
    return programs(
        contexts=True, live=True, suspends=True, providers=kinds, events=True, into=True, **more
    )


@pytest.mark.parametrize("signals", [False, True])
@settings(max_examples=settings().max_examples * 3 // 2)
@given(
    data=st.data(),
    guard=st.booleans(),
    ending=st.sampled_from(["terminate", "interrupt", "cancel"]),
    watch=st.booleans(),
)
def test_any_actions_leave_a_tree_that_ends_cleanly(signals, data, guard, ending, watch):
    program = data.draw(live(size=8, waits=True, resumable=True) if signals else live(size=12))
    actions = data.draw(st.lists(operator_actions(signals=signals), min_size=3, max_size=25))
    operate(program, actions, guard, ending, watch)


def operate(program, actions, guard, ending, watch):
    """Perform the actions, end the tree in the way of ``ending``, and check what is left.

    ``guard`` puts a FINALLY around the program, and ``watch`` adds a check before each step.
    """
    owing = set()
    world = World(fuel=40)

    async def check_scope(pc):
        assert trio.current_effective_deadline() > float("-inf"), "a step began under cancellation"
        return await pc.call_node()

    async def main():
        graph = with_finally(program, owing) if guard else program.build()
        top = WorkflowInterpreter(
            graph, extra_args=[world], middleware=check_scope if watch else None
        )
        tasks = live_tasks()
        seen = {top}
        jumped_in_finally = False
        with trio.fail_after(100_000):
            async with trio.open_nursery() as nursery:
                operator = Operator(top, nursery)
                for action in [Action("run"), *actions]:
                    # To jump away from a FINALLY's node is to ask for it not to run.
                    if action.kind == "jump":
                        members = [top, *top.all_sub_interpreters.values()]
                        node = members[action.member % len(members)].current_node
                        jumped_in_finally |= node is not None and node.name == "leave"
                    await operator.perform(action)
                    seen.update(top.all_sub_interpreters.values())
                await trio.testing.wait_all_tasks_blocked()
                if ending == "cancel":
                    nursery.cancel_scope.cancel()
                elif ending == "interrupt":
                    for pc in seen:
                        pc.interrupt()
                else:
                    for pc in seen:
                        pc.terminate_all_forks()
                # An injected call is its caller's business, and no stop releases its pause.
                while ending != "cancel" and nursery.child_tasks:
                    await trio.sleep(1000)
                    top.object_io.resume()
                    for pc in seen:  # Nor does a stop end a wait in a FINALLY or a call.
                        answer(pc)
        assert live_tasks() == tasks
        assert not any(pc.is_running or pc._interpret_lock.locked() for pc in seen)
        # One that has suspended inside its Try owes the FINALLY to whichever run ends it.
        for pc in [pc for pc in owing if pc.is_suspended]:
            pc.terminate_all_forks()
            with trio.fail_after(100_000):
                await alongside(partial(keep_answering, pc), partial(run_as_expected, pc))
        assert not owing or jumped_in_finally
        raise_the_engines_own(operator.errors)
        # Whatever happened, the interpreter is fit for an ordinary run afterwards.
        top.reset()
        world.fuel = 0
        with trio.fail_after(100_000):
            await alongside(partial(keep_answering, top), partial(run_as_expected, top))

    with program.listening():
        on_virtual_time(main)
    events = [event.split()[:2] for event in world.trace if " " in event]
    opened = Counter(value for value, verb in events if verb == "opens")
    assert opened == Counter(value for value, verb in events if verb in ("commits", "rolls"))
