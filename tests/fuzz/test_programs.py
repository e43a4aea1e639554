"""Generated programs against the model, and every way of running one against every other."""

import json
from contextlib import suppress

import attrs
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from amrita_trio import DO, FUN_BLOCK, NOP, PC_CHECKPOINT, Node, Try, WorkflowInterpreter
from amrita_trio.testing import Outcome, Recorder, World, predict, programs
from amrita_trio.testing._model import Model


def start(program, **options):
    world = World()
    return WorkflowInterpreter(program.build(), extra_args=[world], **options), world


async def quietly(async_fn):
    with suppress(Exception):  # The outcome has the error, from get_exception().
        await async_fn()


def resumable_points(program):
    """The indices in the trace after which a stop loses or repeats nothing."""
    model = Model(program.body, World())
    model.attempt(())
    return [index for index in range(len(model.world.trace) - 1) if index not in model.exposed]


@pytest.mark.timeout(settings().max_examples * 6)  # It has ten times the work of the others.
@settings(max_examples=settings().max_examples * 10)
@given(programs(suspends=True))
def test_a_run_does_what_the_model_says(program):
    assert trio.run(program.observe) == predict(program)


@given(programs())
async def test_pass_through_middleware_changes_nothing(program):
    recorder = Recorder()
    outcome = await program.observe(middleware=recorder)
    assert outcome == predict(program)
    leaves = [name for name in recorder.names if name.startswith("n")]
    assert leaves == [event for event in outcome.trace if " " not in event]


@given(programs(), st.booleans())
async def test_stepping_changes_nothing(program, in_one_run):
    pc, world = start(program)

    async def step():
        if in_one_run:
            async with pc.stepping() as steps:
                async for _ in steps:
                    pass
        else:
            async for _ in pc.run_step_by():
                pass

    await quietly(step)
    assert Outcome.of(pc, world) == predict(program)


@given(programs(), st.sampled_from([(), (PC_CHECKPOINT,)]))
async def test_a_pause_at_every_node_changes_nothing(program, tags):
    pc, world = start(program)
    pauses = set()

    async def operator():
        while True:
            await pc.object_io.wait_to_suspend(*tags)
            pauses.add(len(world.trace))
            pc.object_io.resume()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(operator)
        await quietly(pc.run)
        nursery.cancel_scope.cancel()
    assert Outcome.of(pc, world) == predict(program)
    assert pauses >= {point + 1 for point in resumable_points(program)}


class Tripwire(list):
    """A trace that calls ``trip`` from within the node that writes one of these entries."""

    def __init__(self, points, trip):
        self.points, self.trip = points, trip

    def append(self, event):
        if len(self) in self.points:
            self.trip() if trio.lowlevel.in_trio_task() else trio.from_thread.run_sync(self.trip)
        super().append(event)


@given(programs(), st.booleans())
async def test_stopping_and_running_again_changes_nothing(program, cancel):
    points = resumable_points(program)
    pc, world = start(program)
    world.trace = Tripwire(points, lambda: scope.cancel() if cancel else pc.terminate_all_forks())
    for point in points:
        with trio.CancelScope() as scope:
            await pc.run()
        assert len(world.trace) == point + 1
    await quietly(pc.run)
    assert Outcome.of(pc, world) == predict(program)


@given(programs(), st.booleans(), st.data())
async def test_a_stop_in_a_child_repeats_just_that_child_or_its_try(program, guarded, data):
    expected, world, log = predict(program).trace, World(), []
    inside = resumable_points(program)
    point = data.draw(st.sampled_from(["before", "after", *inside]))

    def mark(name):
        async def node():
            log.append(name)
            if name == "enter":
                world.__init__(trace=Tripwire([point] if log.count(name) == 1 else [], stop))
            if name == point:
                stop()

        return Node(node)

    def stop():
        pc.terminate_all_forks(eol=False)

    child = Try(FUN_BLOCK(program.build())).CATCH(Exception, NOP)
    once = DO(mark("enter") >> child).WHILE(Node(bool))  # The loop takes a stray BreakLoop.
    middle = Try(once).FINALLY(mark("leave")) if guarded else FUN_BLOCK(once)
    graph = mark("before") >> middle >> mark("after")
    pc = WorkflowInterpreter(graph, extra_args=[world])
    await pc.run()
    if point in inside:
        assert world.trace == expected[: point + 1]
    await pc.run()
    assert world.trace == expected
    assert log == ["before", *["enter", "leave"][: 1 + guarded] * (1 + (point in inside)), "after"]


@given(programs(), st.sampled_from(["fork", "block", "waiting forks"]))
async def test_a_program_does_the_same_as_a_child(program, how):
    async def helper(child):
        try:
            await trio.sleep_forever()
        finally:  # Helpers serve the forks too, so only a fork's failure may end them first.
            assert not child.is_running

    @Node()
    async def fork(pc: WorkflowInterpreter):
        pc.start_soon(helper, pc.start_fork(program.build()))
        for _ in range(2 if how == "waiting forks" else 0):
            pc.start_fork(Node(lambda: pc.wait_all(return_exc=True), wrap_to_async=False))

    @Node()
    async def cancel_itself(pc: WorkflowInterpreter):
        pc.interrupt(grace=0)

    world = World()
    graph = FUN_BLOCK(cancel_itself) >> FUN_BLOCK(program.build()) if how == "block" else fork
    pc = WorkflowInterpreter(graph, extra_args=[world])
    await quietly(pc.run)
    assert Outcome.of(pc, world) == attrs.evolve(predict(program), stack=[])


@given(programs())
async def test_a_panic_then_run_changes_nothing(program):
    class Glitch(Exception):
        pass

    todo = [point + 1 for point in resumable_points(program)]
    count = len(todo)

    async def glitchy(pc):
        if todo and len(world.trace) == todo[0] and pc.parent is None:
            todo.pop(0)
            raise Glitch
        return await pc.call_node()

    pc, world = start(program, middleware=glitchy, exception_ignored=(Glitch,))
    for _ in range(count):
        await quietly(pc.run)
        assert isinstance(pc.get_exception(), Glitch)
    await quietly(pc.run)
    assert Outcome.of(pc, world) == predict(program)


@given(programs(suspends=True))
async def test_snapshot_and_restore_at_every_boundary_changes_nothing(program):
    pc, world = start(program)
    twin = program.build().render()

    async def step_on_new_interpreters():
        nonlocal pc
        while await anext(pc.run_step_by(), ...) is not ... or pc.is_suspended:
            stored = json.dumps(pc.snapshot(), allow_nan=False)
            pc = WorkflowInterpreter(twin, extra_args=[world])
            pc.restore(json.loads(stored))

    await quietly(step_on_new_interpreters)
    assert Outcome.of(pc, world) == predict(program)
