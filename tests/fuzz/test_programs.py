"""Generated programs against the model, and every way of running one against every other."""

import functools
import json
import re
from math import inf
from unittest import mock

import attrs
import pytest
import trio
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st

import amrita_trio
from amrita_trio import (
    DO,
    FUN_BLOCK,
    NOP,
    PC_CHECKPOINT,
    DLLCompose,
    EventRegistry,
    IllegalState,
    Node,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.testing import Outcome, Program, Recorder, World, predict, programs
from amrita_trio.testing._programs.builder import WorkflowBuilder
from amrita_trio.testing._programs.model.evaluator import Evaluator
from amrita_trio.testing._programs.model.run import ModelRun
from amrita_trio.testing._programs.syntax import (
    HandlerSpec,
    InstructionItem,
    NodeItem,
    SequenceItem,
    TimeoutItem,
    TriggerItem,
    items_by_address,
)
from tests.support.generated_programs import PER_RUN, PER_STEP, VALUES, Tripwire, safe_stops

from .lives import quietly


def listening(test):
    """Keep the handlers of the test's program registered while the test runs."""

    @functools.wraps(test)
    async def wrapped(program, **arguments):
        with program.listening():
            await test(program, **arguments)

    return wrapped


def start(program, **options):
    """A new interpreter for the program, which has not run yet, and its world."""
    world = World()
    return WorkflowInterpreter(program.build(), extra_args=[world], **options), world


def resumable_points(program):
    """The indices in the trace after which a stop loses or repeats nothing."""
    model = ModelRun()
    # This leaves the run's providers open, so the trace lacks the entries of their closing.
    Evaluator(program.body, model).attempt(())
    return safe_stops(model)


@pytest.mark.timeout(settings().max_examples * 6)  # It has ten times the work of the others.
@settings(max_examples=settings().max_examples * 10)
@given(programs(suspends=True))
def test_a_run_does_what_the_model_says(program):
    assert trio.run(program.observe) == predict(program)


@pytest.mark.timeout(settings().max_examples * 3)
@settings(max_examples=settings().max_examples * 2)
@given(programs(size=10, delays=True, **PER_RUN, **VALUES))
def test_a_run_with_providers_events_into_and_delays_does_what_the_model_says(program):
    assert trio.run(program.observe, clock=trio.testing.MockClock()) == predict(program)
    assert EventRegistry().get_all() == {}


async def test_the_handlers_of_a_program_are_registered_once_and_only_for_the_block():
    program = Program(SequenceItem((TriggerItem("e", (HandlerSpec("h"),)),)))
    with program.listening():
        assert (await program.observe()).trace == ["e happens", "h handles e"]
        assert len(EventRegistry().get_all()) == 1
    assert EventRegistry().get_all() == {}
    with pytest.raises(IllegalState, match="listening"):
        await start(program)[0].run()


@pytest.mark.parametrize(
    ("delay", "trace", "errors"), [(0.5, ["pay"], []), (2, [], ["TimeoutError"])]
)
def test_time_passes_at_a_suspend(delay, trace, errors):
    late = TimeoutItem(SequenceItem((InstructionItem("SUSPEND"), NodeItem("pay"))), 1)
    program = Program(SequenceItem((late,)), delay)
    outcome = trio.run(program.observe, clock=trio.testing.MockClock())
    assert outcome == predict(program) == Outcome(trace, errors, [])
    with pytest.raises(RuntimeError, match="MockClock"):
        trio.run(program.observe)


@pytest.mark.parametrize("providers", [True, "call", ["dispatch"]])
def test_unknown_kinds_of_provider_are_refused(providers):
    with pytest.raises(ValueError, match="providers must be a list of some of"):
        programs(providers=providers)


@given(programs(**PER_RUN))
async def test_pass_through_middleware_changes_nothing(program):
    recorder = Recorder()
    outcome = await program.observe(middleware=recorder)
    assert outcome == predict(program)
    # A node whose provider fails does not run. It is the innermost to end with that error.
    innermost = {}
    for index, record in enumerate(recorder.records):
        innermost[getattr(record.result, "error", None)] = index
    not_run = [index for error, index in innermost.items() if re.fullmatch(r"p\d", str(error))]
    started = [name for index, name in enumerate(recorder.names) if index not in not_run]
    generated_nodes = [name for name in started if name.startswith("n")]
    assert generated_nodes == [event for event in outcome.trace if " " not in event]


@pytest.mark.parametrize("in_one_run", [True, False])
@settings(max_examples=settings().max_examples * 2 // 3)
@given(data=st.data())
async def test_stepping_changes_nothing(in_one_run, data):
    program = data.draw(programs(**PER_RUN if in_one_run else PER_STEP))
    pc, world = start(program)

    async def step():
        if in_one_run:
            async with pc.stepping() as steps:
                async for _ in steps:
                    pass
        else:
            async for _ in pc.run_step_by():
                pass

    with program.listening():
        await quietly(step)
    assert Outcome.of(pc, world) == predict(program)


@given(programs(**PER_RUN), st.sampled_from([(), (PC_CHECKPOINT,)]))
@listening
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


@given(programs(**PER_STEP), st.booleans())
@listening
async def test_stopping_and_running_again_changes_nothing(program, cancel):
    points = resumable_points(program)
    pc, world = start(program)

    def stop():
        if cancel:
            scope.cancel()
        else:
            pc.terminate_all_forks()

    world.trace = Tripwire(points, stop)
    for point in points:
        with trio.CancelScope() as scope:
            await pc.run()
        assert len(world.trace) == point + 1
    await quietly(pc.run)
    assert Outcome.of(pc, world) == predict(program)


@given(programs(**PER_STEP), st.booleans(), st.data())
@listening
async def test_a_stop_in_a_child_repeats_just_that_child_or_its_try(program, guarded, data):
    expected = predict(program).trace
    world = World()
    log = []
    inside = resumable_points(program)
    point = data.draw(st.sampled_from(["before", "after", *inside]))

    def mark(name):
        async def node():
            log.append(name)
            if name == "enter":
                # Each pass begins with a fresh world, and only the first is stopped.
                stops = [point] if log.count(name) == 1 else []
                world.__init__(trace=Tripwire(stops, stop))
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
    one_pass = ["enter", "leave"] if guarded else ["enter"]
    passes = 2 if point in inside else 1
    assert log == ["before", *one_pass * passes, "after"]


@given(programs(**PER_RUN), st.sampled_from(["fork", "block", "waiting forks"]))
@listening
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


@given(programs(**PER_STEP))
@listening
async def test_a_panic_then_run_changes_nothing(program):
    class Glitch(Exception):
        """An error that the test puts in, and that no generated program catches."""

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


@given(programs(size=12, delays=True, **PER_STEP, **VALUES))
def test_snapshot_and_restore_at_every_boundary_changes_nothing(program):
    pc, world = start(program, cleanup_timeout=inf)
    twin = program.build().render()
    clock = trio.testing.MockClock()

    async def step_on_new_interpreters():
        nonlocal pc
        no_step = object()
        while await anext(pc.run_step_by(), no_step) is not no_step or pc.is_suspended:
            delay = program.delay if pc.is_suspended else 0
            try:
                stored = json.dumps(pc.snapshot(), allow_nan=False)
            except SnapshotError as error:  # A jump has made an event or a range a MAP's result.
                if "into= body cannot be saved" not in str(error):
                    raise
                continue
            finally:
                clock.jump(delay)
            pc = WorkflowInterpreter(twin, extra_args=[world], cleanup_timeout=inf)
            pc.restore(json.loads(stored))

    with program.listening(), mock.patch("time.time", clock.current_time):
        trio.run(quietly, step_on_new_interpreters, clock=clock)
    assert Outcome.of(pc, world) == predict(program)


@pytest.mark.timeout(settings().max_examples * 3)
@settings(max_examples=settings().max_examples * 3)
@given(programs(size=12, suspends=True, contexts=True))
def test_software_interrupts_do_what_the_model_says(program):
    assert trio.run(program.observe) == predict(program)


@given(programs(size=12, contexts=True), st.data())
async def test_swapping_in_the_same_body_at_every_step_changes_nothing(program, data):
    inner = [item for at, item in items_by_address(program.body).items() if at]
    sequences = [item for item in inner if type(item) is SequenceItem and not item.archived]
    chosen = data.draw(st.sampled_from(sequences or [None]))
    swaps = []

    class WithSlot(WorkflowBuilder):
        """Puts the chosen sequence into a DLLCompose, and notes how to apply it again."""

        def _build_without_alias(self, item, at, part):
            built = super()._build_without_alias(item, at, part)
            if item is not chosen:
                return built
            dll = DLLCompose(built)
            swaps.append(functools.partial(dll.apply, built))
            return dll

    async def swapping(pc):
        for swap in swaps:
            swap()
        return await pc.call_node()

    graph = WithSlot(amrita_trio).graph(program.body)
    world = World()
    pc = WorkflowInterpreter(graph, extra_args=[world], middleware=swapping)
    await quietly(pc.run)
    assert Outcome.of(pc, world) == predict(program)
