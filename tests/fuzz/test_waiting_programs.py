"""Generated programs that wait and keep their children, against the model, on virtual time."""

import copy
import json
from collections import Counter
from functools import partial
from math import inf

import pytest
import trio
import trio.testing
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from amrita_trio import IllegalState, SnapshotError, WorkflowInterpreter
from amrita_trio.observers import StepEnded, StepStarted
from amrita_trio.testing import Outcome, Program, World, predict, programs
from amrita_trio.testing._programs.prediction import run_model
from amrita_trio.testing._programs.syntax import (
    ChildrenItem,
    NodeItem,
    ScriptedSignal,
    SequenceItem,
    WaitItem,
)
from tests.support.generated_programs import (
    PER_RUN,
    PER_STEP,
    VALUES,
    Tripwire,
    noting_keys,
    safe_stops,
)
from tests.support.memory_store import CrashingStore

from .lives import Worker, alongside, quietly, virtually

FEW = settings(max_examples=settings().max_examples * 2 // 3)
# How the names begin of the steps during which a snapshot can be taken.
SAVABLE_STEPS = ("WAIT", "SLEEP", "the clean-up")
# A relay uses at most so many interpreters. In a long program they cover only one stretch.
MOST_LIVES = 30


def waiting(**more):
    return st.one_of(
        programs(size=10, waits=True, resumable=True, delays=True, **more),
        programs(size=10, waits=True, resumable=True, suspends=True),
    )


def interpreter(graph, world, **options):
    return WorkflowInterpreter(graph, extra_args=[world], cleanup_timeout=inf, **options)


@given(waiting(**PER_RUN))
def test_a_run_does_what_the_model_says(program):
    assert virtually(program.observe, start=12.3) == predict(program)


@FEW
@given(programs(size=10, resumable=True, delays=True, into=True))
def test_a_run_with_threads_in_its_resumable_children_does_what_the_model_says(program):
    assert trio.run(program.observe, clock=trio.testing.MockClock()) == predict(program)


def test_a_script_sends_early_late_and_twice_and_a_round_answers_the_rest():
    show = NodeItem("n", looks=True, timed=True)
    waits = SequenceItem((WaitItem("SLEEP", 5), *[WaitItem("WAIT", "a", into=show)] * 3))
    script = (
        ScriptedSignal(1, "a", (1,), "k"),
        ScriptedSignal(2, "a", (2,), "k"),
        ScriptedSignal(9, "a", (3,)),
    )
    program = Program(waits, signals=script)
    trace = ["n@5.0", "n sees [1]", "n@9.0", "n sees [3]", "n@997.0078125", "n sees []"]
    assert virtually(program.observe) == predict(program) == Outcome(trace, [], [])
    with pytest.raises(RuntimeError, match="autojump_threshold"):
        trio.run(program.observe, clock=trio.testing.MockClock())


@FEW
@given(waiting(**PER_STEP), st.sampled_from(["terminate", "cancel", "panic"]))
def test_no_finished_step_is_repeated_after_a_stop_at_every_boundary(program, way):
    class Glitch(Exception):
        """An error that the test puts in, and that no generated program catches."""

    points = set(safe_stops(run_model(program)))
    due = []
    scope = None

    def trip():
        if way == "panic":
            due.append(len(world.trace) + 1)
        elif way == "cancel":
            scope.cancel()
        else:
            pc.terminate_all_forks()

    async def glitchy(pc):
        if due and due.pop() == len(world.trace):
            raise Glitch
        return await pc.call_node()

    world = World(trace=Tripwire(points, trip))
    options = {"middleware": glitchy, "exception_ignored": (Glitch,)} if way == "panic" else {}
    pc = interpreter(program.build(), world, **options)

    async def lives():
        nonlocal scope
        while True:
            with trio.CancelScope() as scope:
                await quietly(pc.run)
            if pc.is_suspended:
                await trio.sleep(program.delay)
            elif pc.ending.kind not in ("stopped", "cancelled") and not isinstance(
                pc.get_exception(), Glitch
            ):
                return

    with program.listening():
        virtually(alongside, partial(program.post, pc), lives)
    assert Outcome.of(pc, world) == predict(program)


class Relay:
    """Runs a program as far as its next pause, wait or SUSPEND, and hands it to a new interpreter.

    The time with one interpreter is a *life*. The old interpreter is cancelled in a world of its
    own, so that its FINALLYs count for nothing. The first handover comes after about ``share`` of
    the trace.
    """

    def __init__(self, program, share):
        self.program = program
        self.graph = program.build().render()
        model = run_model(program)
        self.unsafe_snapshots = model.unsafe_snapshots
        self.first_handover = int(share * max(0, len(model.world.trace) - MOST_LIVES / 2))
        self.world = World()
        self.now = 0.0
        self.stored = None
        self.visits = Counter()  # How many lives have begun at each time and length of the trace.
        self.outcome = None

    def count_steps(self, fact):
        if isinstance(fact, StepStarted | StepEnded):
            node = fact.node
            if not (getattr(node, "resumable", False) or node.name.startswith(SAVABLE_STEPS)):
                self.steps_in_flight += 1 if isinstance(fact, StepStarted) else -1

    async def live(self):
        self.world_of_life = self.world
        self.steps_in_flight = 0
        self.began = self.now, len(self.world.trace)
        self.visits[self.began] += 1
        # Skip one more handover each time that a life begins here, or none would get any further.
        self.handovers_to_skip = self.visits[self.began]
        self.pc = pc = interpreter(self.graph, self.world, observers=[self.count_steps])
        if self.stored is not None:
            pc.restore(json.loads(self.stored))
        async with trio.open_nursery() as outer:
            outer.start_soon(self.program.post, pc)
            outer.start_soon(self.pause_everywhere)
            with trio.CancelScope() as self.scope:
                await alongside(self.look_now_and_then, self.run)
            outer.cancel_scope.cancel()

    async def run(self):
        pc = self.pc
        await quietly(pc.run)
        while pc.is_suspended and self.world_of_life is self.world:
            end = trio.current_time() + self.program.delay
            self.handovers_to_skip = 0
            await trio.sleep_until(end)
            self.hand_over()
            await quietly(pc.run)
        if self.world_of_life is self.world:
            self.outcome = Outcome.of(pc, self.world)

    async def pause_everywhere(self):
        while self.visits.total() < MOST_LIVES:
            await self.pc.object_io.wait_to_suspend()
            await trio.testing.wait_all_tasks_blocked()
            if self.pc.is_running:  # The child that paused may have lost its RACE since.
                self.hand_over()
            self.pc.object_io.resume()

    async def look_now_and_then(self):
        for seconds in (1 / 256, 2, 4, 8, 16):  # Nothing else is ever due at these moments.
            await trio.sleep(seconds)
            # A life that began at such a moment is between two ticks, and would land on one.
            began_on_a_tick = self.began[0] * 128 % 1 == 0
            if self.pc.is_running and began_on_a_tick:
                self.hand_over()

    def hand_over(self):
        """End this life with a snapshot, unless it has ended or no snapshot is possible now."""
        old = self.world_of_life
        if old is not self.world or self.steps_in_flight or len(old.trace) in self.unsafe_snapshots:
            return
        if len(old.trace) < self.first_handover or self.visits.total() >= MOST_LIVES:
            return
        if self.began == (trio.current_time(), len(old.trace)) and self.handovers_to_skip:
            self.handovers_to_skip -= 1
            return
        try:
            self.stored = json.dumps(self.pc.snapshot(), allow_nan=False)
        except IllegalState:  # In a call, which a MAP makes for its items.
            return
        except SnapshotError as error:  # A jump has made an event or a range a MAP's result.
            if "cannot be saved" not in str(error):
                raise
            return
        self.world = copy.deepcopy(old)
        self.now = trio.current_time()
        old.fuel = 0
        self.scope.cancel()


@FEW
@given(waiting(**PER_STEP, **VALUES), st.floats(0, 1))
def test_snapshot_and_restore_at_every_boundary_and_in_waits_changes_nothing(program, share):
    relay = Relay(program, share)
    with program.listening():
        while relay.outcome is None:
            virtually(relay.live, start=relay.now)
    assert relay.outcome == predict(program)


class StoredRunSender:
    """What ``Program.post`` needs of an interpreter, for a run that is in a store."""

    def __init__(self, worker, store):
        self.worker = worker
        self.store = store
        self.send = store.send

    @property
    def waits(self):
        """The open waits that have no signal yet. The store lists the answered ones too."""
        if self.worker.pc.is_running:
            return self.worker.pc.waits
        signals = list(self.store.signals.values())
        unanswered = []
        for wait in self.store.waits.values():
            answer = signal_for(wait, signals)
            if answer is not None:
                signals.remove(answer)
            elif trio.current_time() < deadline_of(wait):
                unanswered.append(wait)
        return unanswered


def deadline_of(wait):
    return inf if wait.deadline is None else wait.deadline


def signal_for(wait, signals):
    """The stored signal that the wait will take when its run goes on, if there is one."""
    for signal in signals:
        if signal.wait_id == wait.id:
            return signal
    for signal in signals:
        if signal.wait_id is None and signal.name == wait.name and signal.sent < deadline_of(wait):
            return signal
    return None


def durably(program, fates, model):
    """Check a durable run against the model, and return its trace.

    ``fates`` are for the first, second and later tries of each save that records progress. With
    "lost" the process dies just before the save, and with "last" just after it.
    """
    keys = set()
    tries = Counter()
    saved_trace_lengths = []

    def fate(change):
        is_progress = change.steps > store.steps or change.opened
        # A crash would lose a child's error if this save or the last one is made while it is held.
        lengths = {len(worker.state.trace), *saved_trace_lengths[-1:]}
        chosen = None
        if change.status == "running" and is_progress and not lengths & model.unsafe_snapshots:
            save = (change.steps, len(change.opened))
            tries[save] += 1
            chosen = fates[min(tries[save], len(fates)) - 1]
        if chosen != "lost":
            saved_trace_lengths.append(len(worker.state.trace))
        return chosen

    store = CrashingStore(fate)
    worker = Worker(program.build(noting_keys(keys)).render(), store, World, program.delay)
    post = partial(program.post, StoredRunSender(worker, store))
    errors = virtually(alongside, post, worker.work)
    expected = predict(program)
    assert (worker.state.trace, errors) == (expected.trace, expected.errors)
    # Each step has had one key, however often it was repeated, and no two steps have had the same.
    assert len(keys) == len({step for step, _ in keys}) == len({key for _, key in keys})
    if not errors:
        left = [json.loads(signal.payload) for signal in store.signals.values()]
        assert len(left) == sum(not signal.is_from_node for signal in model.inbox.queued)
    return worker.state.trace


@FEW
@given(waiting(contexts=True, **VALUES), st.sampled_from([("last",), ("lost", "last"), (None,)]))
def test_a_durable_run_that_parks_at_every_wait_and_crashes_at_every_save(program, fates):
    model = run_model(program)
    assume(not (model.waits_in_a_call or model.handles_at_a_deadline))
    durably(program, fates, model)


@pytest.mark.parametrize("around", ["RACE([{}], [SLEEP(1)])", "TIMEOUT(1, FUN_BLOCK([{}]))"])
@pytest.mark.parametrize("inside", ["[{}]", "FUN_BLOCK([{}])"])
@pytest.mark.parametrize("fate", [None, "last"])
def test_a_finally_under_way_cannot_suspend_once_its_instruction_is_left(around, inside, fate):
    last = inside.format("SLEEP(5), Try(SUSPEND).CATCH(Exception, refused)")
    text = f"Try({around.format(f'Try(NOP).FINALLY({last})')}).CATCH(Exception, NOP)"
    program = Program.parse(text, signals=[])
    assert virtually(program.observe) == predict(program) == Outcome(["refused@5.0"], [], [])
    assert durably(program, (fate,), run_model(program)) == ["refused@5.0"]


def test_a_body_that_ends_with_its_finally_after_a_break_does_not_undo_it():
    race = "RACE([Try(NOP).FINALLY([SLEEP(5), last])], [SLEEP(1), n('break')])"
    program = Program.parse(f"WHILE(c).ACTION([{race}, skipped]), z", signals=[])
    trace = ["c@0.0", "n@1.0", "last@5.0", "z@5.0"]
    assert virtually(program.observe) == predict(program) == Outcome(trace, [], [])


@pytest.mark.parametrize("body", ["NOP", "SUSPEND"])
@pytest.mark.parametrize("fate", [None, "last"])
def test_a_body_that_ends_after_the_timeout_hides_no_error_of_the_others(body, fate):
    failing = "[Try(WAIT('a')).FINALLY(n('raise', 'KeyError'))]"
    late = f"[SLEEP(1), Try({body}).FINALLY([SLEEP(5), last])]"
    program = Program.parse(f"TIMEOUT(4, RACE({failing}, {late}))", delay=10.0, signals=[])
    outcome = virtually(program.observe)
    assert (outcome, outcome.errors) == (predict(program), ["KeyError"])
    durably(program, (fate,), run_model(program))


def test_children_that_are_cut_short_leave_no_value_for_a_jump_to_hand_on():
    program = Program.parse(
        "WAIT('a'), Try(TIMEOUT(3, FUN_BLOCK([SLEEP(9)]))).FINALLY(GOTO([2, 1])),"
        "WAIT('a', into=n(looks=True))",
        signals=[(1, "a", (1,))],
    )
    assert virtually(program.observe) == predict(program) == Outcome(["n@4.0"], [], [])


@pytest.mark.parametrize("rest", ["IF(WAIT('a'), yes)", "WHILE(WAIT('a')).ACTION(yes('break'))"])
def test_a_jump_to_the_end_of_a_condition_tests_the_last_value(rest):
    program = Program.parse(f"n('jump_to', (1, 1, 1)), {rest}", signals=[])
    assert virtually(program.observe) == predict(program) == Outcome(["n@0.0", "yes@0.0"], [], [])


@pytest.mark.parametrize(("seconds", "unsafe"), [(9, {0, 1, 2}), (11_000, {1, 2})])
def test_a_stop_may_find_a_sibling_in_a_try_that_it_enters_at_that_instant(seconds, unsafe):
    text = f"BATCH_RUN([SLEEP({seconds}), Try(SUSPEND).FINALLY(f)], [SLEEP(3), SUSPEND, a, b])"
    model = run_model(Program.parse(text, delay=10_000.0, signals=[]))
    assert model.unsafe_stops - {-1} == unsafe


def test_the_model_doubts_the_order_when_one_child_wakes_another():
    send = NodeItem("s", effect=("send", "a", (1,), None))
    sender = SequenceItem((WaitItem("SLEEP", 1), send, NodeItem("x")))
    waiter = SequenceItem((WaitItem("WAIT", "a"), NodeItem("y")))
    both = ChildrenItem("BATCH_RUN", (sender, waiter), resumable=True, limit=None)
    model = run_model(Program(SequenceItem((both,)), signals=()))
    assert model.timeline.doubt == "one child wakes another"


def test_the_model_doubts_the_order_when_a_child_takes_up_its_wait_as_another_breaks():
    text = "MAP([WAIT('a'), Try(SUSPEND).FINALLY(n('break'))])"
    model = run_model(Program.parse(text, delay=10_000.0, signals=[]))
    assert model.timeline.doubt == "a child is cancelled mid-way"
