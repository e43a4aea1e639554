"""Running a ``Program``: its clock, its fuel, its threads and the registration of its handlers."""

import inspect
import threading

import pytest
import trio
import trio.testing

from amrita_trio import IllegalState, WorkflowInterpreter
from amrita_trio.observers import StepStarted
from amrita_trio.testing import Program, World, predict, programs
from amrita_trio.testing._programs.model.timeline import Timeline
from amrita_trio.testing._programs.providers import _make_function
from amrita_trio.testing._programs.syntax import ProviderSpec
from tests.support.common import on_virtual_time

FUEL = World().fuel


class ThreadNotingTrace(list):
    """A trace that also notes which of its entries were written outside Trio's thread."""

    def __init__(self):
        self.from_threads = []

    def append(self, entry):
        super().append(entry)
        if not trio.lowlevel.in_trio_run():
            self.from_threads.append(entry)


async def trace_of(program, world=None):
    world = world or World()
    await WorkflowInterpreter(program.build(), extra_args=[world]).run()
    return world.trace


@pytest.mark.parametrize("clock", [None, trio.testing.MockClock()], ids=["real", "standing"])
def test_a_program_with_waits_refuses_a_clock_that_does_not_jump(clock):
    with pytest.raises(RuntimeError, match="virtual time that passes by itself"):
        trio.run(Program.parse("a", signals=[]).observe, clock=clock)


def test_a_program_with_delays_refuses_the_real_clock():
    with pytest.raises(RuntimeError, match="with delays needs virtual time"):
        trio.run(Program.parse("a", delay=1.0).observe)


async def test_a_delay_moves_a_clock_that_does_not_jump_by_itself(mock_clock):
    outcome = await Program.parse("SUSPEND, a(timed=True)", delay=10.0).observe()
    assert outcome.trace == ["a@10.0"]


async def test_times_count_from_the_start_of_the_run(autojump_clock):
    await trio.sleep(0.1)
    outcome = await Program.parse("WAIT('a'), x", signals=[(0.25, "a")]).observe()
    assert outcome.trace == ["x@0.25"]


async def test_post_leaves_out_a_signal_that_is_due_just_now(autojump_clock, nursery):
    await trio.sleep(2)
    world = World()
    program = Program.parse("WAIT('a'), x", signals=[(2, "a"), (3, "a")])
    pc = WorkflowInterpreter(program.build(), extra_args=[world])
    nursery.start_soon(program.post, pc)
    await pc.run()
    assert world.trace == ["x@3.0"]


async def test_observe_raises_an_error_that_is_not_the_runs_own(autojump_clock):
    with pytest.RaisesGroup(TypeError):
        await Program.parse("WAIT('a')", signals=[(1, 5)]).observe()


@pytest.mark.parametrize(
    ("text", "entry", "count"),
    [
        ("plain, a('jump_to', (0,))", "a", FUEL + 1),
        ("RETRY([plain, a(needs=[p])], 99)", "p fails", FUEL),
        ("RETRY(TRIGGER_EVENT(e, plain, h(deed='KeyError')), 99)", "h handles e", FUEL + 1),
    ],
)
async def test_each_effect_burns_one_unit_of_fuel_and_ends_with_the_last(text, entry, count):
    program = Program.parse(text, providers="p('plain', fails=True)")
    outcome = await program.observe()
    assert (outcome.trace.count(entry), outcome.errors) == (count, [])
    assert predict(program) == outcome


async def test_only_threaded_nodes_and_sync_handlers_run_in_threads():
    text = "a, b(mode='inline'), c(mode='threaded'), TRIGGER_EVENT(e, g, h(is_async=False))"
    program = Program.parse(text)
    with program.listening():
        trace = await trace_of(program, World(trace=ThreadNotingTrace()))
    assert trace.from_threads == ["c", "h handles e"]


@pytest.mark.parametrize("mode", ["async", "inline", "threaded"])
@pytest.mark.parametrize("looks", [False, True])
def test_only_an_async_node_is_a_coroutine_function(mode, looks):
    nodes = []

    def note(node):
        nodes.append(node)
        return node

    Program.parse(f"a(mode={mode!r}, looks={looks})").build(note)
    assert [inspect.iscoroutinefunction(node.func) for node in nodes] == [mode == "async"]


@pytest.mark.parametrize("kind", ["plain", "call"])
@pytest.mark.parametrize("is_async", [False, True])
def test_a_provider_is_async_only_if_it_says_so(kind, is_async):
    func = _make_function(ProviderSpec("p", kind, is_async))
    assert (inspect.iscoroutinefunction(func) or inspect.isasyncgenfunction(func)) is is_async


def test_the_nodes_that_a_program_adds_by_itself_need_no_thread(monkeypatch):
    """A virtual clock would jump while it waited for the thread."""
    program = Program.parse("MAP([SLEEP((1, 2)), a])", signals=[])
    monkeypatch.delattr(trio.to_thread, "run_sync")
    assert on_virtual_time(program.observe).trace == ["a@1.0", "a@2.0"]


@pytest.mark.parametrize(("resumable", "trace"), [(False, "a a b"), (True, "a b")])
async def test_a_stop_repeats_a_child_unless_that_is_resumable(resumable, trace):
    def stop_at_a(fact):
        if isinstance(fact, StepStarted) and fact.node.name == "a" and not world.trace:
            pc.terminate_all_forks(eol=False)

    world = World()
    graph = Program.parse(f"FUN_BLOCK([a, b], resumable={resumable})").build()
    pc = WorkflowInterpreter(graph, extra_args=[world], observers=[stop_at_a])
    await pc.run()
    await pc.run()
    assert " ".join(world.trace) == trace


async def test_blocks_of_listening_may_overlap_and_the_last_removes_the_handlers():
    program = Program.parse("TRIGGER_EVENT(e, h)")
    for _ in range(2):
        with program.listening():
            with program.listening():
                assert await trace_of(program) == ["e happens", "h handles e"]
            assert await trace_of(program) == ["e happens", "h handles e"]
        with pytest.raises(IllegalState, match=r"runs inside `with program\.listening"):
            await trace_of(program)


def test_the_model_ends_the_threads_of_the_children_that_it_drops():
    before = set(threading.enumerate())
    predict(Program.parse("TIMEOUT(5, FUN_BLOCK([FUN_BLOCK([SUSPEND])]))", delay=10.0))
    new_threads = set(threading.enumerate()) - before
    for thread in new_threads:
        thread.join(5)
    assert [thread for thread in new_threads if thread.is_alive()] == []


def test_predict_raises_the_error_that_it_meets_in_a_child():
    with pytest.raises(ValueError, match="is in no loop"):
        predict(Program.parse("FUN_BLOCK([BREAK_LOOP])"))


def test_a_timeline_with_nothing_left_to_happen_fails_and_does_not_hang():
    with pytest.raises(AssertionError, match="nothing is left"):
        Timeline([], iter(())).block()


@pytest.mark.parametrize("providers", ["plain", ["plain", "global"], 5])
def test_unknown_kinds_of_provider_are_refused(providers):
    with pytest.raises(ValueError, match="providers must be a list of some of"):
        programs(providers=providers)


def test_the_features_of_programs_are_given_by_keyword():
    with pytest.raises(TypeError, match="positional"):
        programs(20, True)
    with pytest.raises(TypeError, match="positional"):
        Program.parse("a", "p('plain')")
