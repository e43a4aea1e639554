"""Which errors of a trial are findings, and how a finding is worded."""

import pytest
import trio

from amrita_trio import ALIAS, ARCHIVED_NODES, WAIT, Node, WorkflowInterpreter
from amrita_trio.testing import (
    DurableRun,
    InjectedError,
    Signal,
    explore,
    operator_actions,
    state_machine,
)
from amrita_trio.testing._explore.expected_errors import is_expected, is_injected
from tests.support.exploring import failure, run_rules, simulation_of, trials
from tests.support.scenarios import Order, no_leak, node


def raising(error):
    async def fail():
        raise error

    return Node(fail)


def cause_for(error):
    """How the first line of a failure describes that error of a node."""
    first_line, _ = failure(no_leak(raising(error))).split("\n")
    return first_line.removeprefix("scenario fails with no fault: ")


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(), "OSError"),
        (OSError("first\nsecond"), "OSError: first"),
        (OSError("a \x1b[2J b"), r"OSError: 'a \x1b[2J b'"),
        (OSError("x" * 1000), "OSError: " + "x" * 300),
        (
            ExceptionGroup("", [OSError(letter) for letter in "abcd"]),
            "OSError: a; OSError: b; OSError: c",
        ),
    ],
    ids=["no text", "two lines", "control characters", "long", "many"],
)
def test_the_cause_of_a_failure_is_one_short_printable_line(error, cause):
    assert cause_for(error) == cause


def test_a_failure_names_each_fault_with_its_place_and_any_address():
    def scenario():
        trial = yield WorkflowInterpreter(node("a") >> node("b"))
        if trial.faults:
            raise OSError

    with pytest.raises(AssertionError) as caught:
        run_rules(scenario, ("pause", 1, 5), ("cancel", 0))
    assert str(caught.value).splitlines()[0] == (
        "scenario fails with 'pause' at end of 'a', address [0]; then 'cancel' at a pause: OSError"
    )


def test_the_errors_of_a_run_and_of_an_injected_call_are_both_reported():
    async def fail_after_a_call():
        if has_called:
            raise KeyError

    async def callee():
        has_called.append(True)
        raise OSError

    has_called = []
    graph = node("a", 1) >> Node(fail_after_a_call) >> ARCHIVED_NODES(ALIAS(Node(callee), "it"))
    with pytest.raises(AssertionError, match="OSError; KeyError"):
        run_rules(no_leak(graph), ("call", 1, "it"))


def test_the_errors_of_a_scenario_and_of_its_task_are_both_reported():
    async def fail_at_the_end():
        try:
            await trio.sleep_forever()
        finally:
            raise KeyError

    def scenario(nursery):
        nursery.start_soon(fail_at_the_end)
        yield WorkflowInterpreter(node("a"))
        raise OSError

    message = failure(scenario)
    assert "OSError" in message and "KeyError" in message


def test_a_refused_list_of_faults_is_reported_and_not_the_scenarios_check():
    def scenario():
        trial = yield WorkflowInterpreter(node("a", 1))
        endings.append(trial.ending)
        raise OSError

    endings = []
    with pytest.raises(TypeError, match="faults is a list of names"):
        explore(scenario, 5)
    assert endings == ["cancelled"]


def test_a_durable_trial_that_ends_before_its_first_save_has_the_initial_state():
    def scenario():
        trial = yield DurableRun(node("a"), state=state)
        told.append((trial.ending, trial.state))

    state = Order(["initial"])
    told = []
    with pytest.raises(ValueError, match="no 'flood' among the faults"):
        explore(scenario, ["flood"])
    assert told == [("cancelled", state)]


def test_a_group_is_explained_only_if_each_of_its_errors_is():
    assert is_injected(ExceptionGroup("", [InjectedError(), InjectedError()]))
    mixed = ExceptionGroup("", [InjectedError(), IndexError()])
    assert not is_injected(mixed)
    assert not is_expected(mixed, ["error", "pause"])
    assert is_expected(mixed, ["jump", "error", "pause"])


@pytest.mark.parametrize("is_async", [False, True])
def test_a_scenario_may_handle_the_error_of_its_run(is_async):
    def scenario():
        with pytest.raises(OSError):
            yield WorkflowInterpreter(raising(OSError()))

    async def async_scenario():
        with pytest.raises(OSError):
            yield WorkflowInterpreter(raising(OSError()))

    assert explore(async_scenario if is_async else scenario, []).complete


def test_an_interpreter_that_has_run_outside_any_trial_is_accepted():
    async def scenario():
        pc = WorkflowInterpreter(node("a"), observers=[lambda fact: None])
        await pc.run()
        yield pc

    assert explore(scenario, []).complete


@pytest.mark.parametrize("durable", [False, True])
def test_timed_signals_are_sent_in_order_of_time_from_the_start_of_the_run(durable):
    async def note(payload: str):
        got.append((payload, trio.current_time()))

    async def scenario():
        await trio.sleep(100)
        graph = WAIT("go", into=Node(note)) >> WAIT("go", into=Node(note))
        yield DurableRun(graph, state=Order()) if durable else WorkflowInterpreter(graph)

    got = []
    explore(scenario, [], signals=[Signal("go", "late", at=0.75), Signal("go", "early", at=0.25)])
    assert got == [("early", 100.25), ("late", 100.75)]


def test_an_answer_is_sent_only_for_its_own_name_and_only_when_that_is_waited_for():
    async def note(payload: str):
        got.append(payload)

    graph = WAIT("b", into=Node(note)) >> WAIT("a", into=Node(note))
    signals = [Signal("a", "answer"), Signal("b", "timed", at=1), Signal("c", "unwanted")]
    got = []
    (trial,) = trials(lambda: WorkflowInterpreter(graph), [], signals=signals)
    assert (trial.ending, got) == ("finished", ["timed", "answer"])


def test_a_state_machine_has_no_interpreter_before_it_begins_or_after_it_ends():
    machine = state_machine(no_leak(node("a")))()
    assert machine.pc is None
    machine.begin(schedule=0)
    during = machine.pc
    machine.teardown()
    assert isinstance(during, WorkflowInterpreter)
    assert machine.pc is None


def test_a_simulation_that_is_interrupted_cancels_its_run_and_frees_trio():
    async def main():
        try:
            started.append(True)
            await trio.sleep(1)
        except trio.Cancelled:
            cancelled.append(True)
            raise

    def interrupt_once_started():
        if started:
            raise KeyboardInterrupt
        return False

    started = []
    cancelled = []
    simulation = simulation_of(main)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulation.run_until(interrupt_once_started)
        assert not trio.lowlevel.in_trio_run()
    finally:
        simulation.finish()
    assert cancelled


@pytest.mark.parametrize(
    "call",
    [
        lambda: explore(no_leak(node("a")), [], []),
        lambda: state_machine(no_leak(node("a")), None, []),
        lambda: DurableRun(node("a"), Order()),
        lambda: Signal("name", "value", 5),
        lambda: operator_actions(True),
    ],
    ids=["explore", "state_machine", "DurableRun", "Signal", "operator_actions"],
)
def test_options_are_given_by_keyword(call):
    with pytest.raises(TypeError, match="positional"):
        call()
