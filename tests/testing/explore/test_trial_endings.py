"""When a trial starts its run again, when it sends an answer, and when its clock may jump."""

import threading

import pytest
import trio
import trio.testing

from amrita_trio import (
    ALIAS,
    ARCHIVED_NODES,
    FUN_BLOCK,
    INTERRUPT,
    SLEEP,
    WAIT,
    Node,
    WorkflowInterpreter,
)
from amrita_trio.observers import RunClaimed, RunStarted
from amrita_trio.testing import DurableRun, Signal, explore, state_machine
from amrita_trio.testing._explore import threads
from tests.support.exploring import failure, run_rules, simulation_of, trials
from tests.support.scenarios import Order, no_leak, node


def ending_and_run_count(graph, faults, at=None, resume=None, **options):
    """Of the last trial."""

    def make_run():
        facts.clear()
        return WorkflowInterpreter(graph, observers=[facts.append], **options)

    facts = []
    *_, trial = trials(make_run, faults, at=at, resume=resume)
    return trial.ending, sum(isinstance(fact, RunStarted) for fact in facts)


@pytest.mark.parametrize(
    ("fault", "on_error", "ending", "run_count"),
    [
        ("error", "unwind", "failed", 1),
        ("error", "hold", "stopped", 2),
        ("cancel", "hold", "cancelled", 1),
        ("terminate", "hold", "stopped", 1),
        ("interrupt", "hold", "interrupted", 1),
    ],
)
def test_only_a_held_run_gets_a_further_run_to_give_it_up(fault, on_error, ending, run_count):
    graph = node("a", 1) >> node("b")
    result = ending_and_run_count(graph, [fault], "start of 'a'", on_error=on_error)
    assert result == (ending, run_count)


def test_a_run_that_the_workflow_has_ended_is_not_resumed():
    async def stop(pc: WorkflowInterpreter):
        pc.terminate_all_forks(eol=False)

    assert ending_and_run_count(node("a") >> INTERRUPT, [], resume=True) == ("interrupted", 1)
    assert ending_and_run_count(Node(stop) >> node("b"), [], resume=True) == ("stopped", 1)


@pytest.mark.parametrize(
    ("fault", "ending"),
    [("terminate", "finished"), ("error", "finished"), ("interrupt", "interrupted")],
)
def test_a_fault_in_a_child_of_a_durable_run_goes_to_the_whole_run(fault, ending):
    graph = FUN_BLOCK(node("a"), resumable=True) >> node("b")
    place = "end of 'a' in FUN_BLOCK"
    _, trial = trials(lambda: DurableRun(graph, state=Order()), [fault], at=place)
    assert trial.ending == ending


def test_a_parked_run_is_taken_up_once_and_at_its_deadline():
    def note(fact):
        if isinstance(fact, RunClaimed):
            claims.append(trio.current_time())

    claims = []
    trials(lambda: DurableRun(SLEEP(0.5), state=Order(), observers=[note]), [])
    assert claims == [0, 0.5]


def test_an_injected_call_waits_for_the_step_that_is_running():
    async def callee():
        times.append(trio.current_time())

    times = []
    graph = node("a", 10) >> node("b") >> ARCHIVED_NODES(ALIAS(Node(callee), "callee"))
    run_rules(no_leak(graph), ("call", 1, "callee"))
    assert times == [10]


def test_a_coroutine_that_a_sync_node_returns_is_a_part_of_its_step():
    graph = Node(lambda: trio.sleep(1), wrap_to_async=False)
    assert explore(no_leak(graph), []).places == 3


def test_each_answer_is_sent_when_the_run_has_come_to_wait_for_its_name():
    class Noting(WorkflowInterpreter):
        def send(self, name, *arguments, **keywords):
            sent.append((name, trio.current_time()))
            return super().send(name, *arguments, **keywords)

    sent = []
    graph = SLEEP(1) >> WAIT("b") >> SLEEP(1) >> WAIT("c") >> SLEEP(1) >> WAIT("a")
    trials(lambda: Noting(graph), [], signals=[Signal(name) for name in "abc"])
    assert sent == [("b", 1), ("c", 2), ("a", 3)]


def test_an_unknown_fault_is_refused_after_a_known_one_too():
    with pytest.raises(ValueError, match="no 'flood' among the faults"):
        explore(no_leak(node("a")), ["cancel", "flood"])


def test_the_replay_has_a_budget_above_the_default():
    def scenario():
        yield WorkflowInterpreter(node("a"))
        raise OSError

    assert failure(scenario, budget=10**6).endswith("budget=1000000)")


def test_a_state_machine_is_named_after_the_call_that_makes_it():
    machine = state_machine(no_leak(node("a")), ["send"], signals=[Signal("go")])
    assert machine.__name__ == "state_machine(scenario, rules=['send'], signals=[Signal('go')])"


@pytest.mark.parametrize(("rules", "has_bug"), [(None, True), (["bug"], True), (["error"], False)])
def test_a_machine_that_names_other_rules_has_no_rule_for_bugs(rules, has_bug):
    """Even a rule that is not enabled would change what a seeded test draws."""
    assert hasattr(state_machine(no_leak(node("a")), rules), "bug") is has_bug


def test_the_clock_jumps_at_once_except_while_a_thread_works(monkeypatch):
    def note():
        thresholds.append(trio.lowlevel.current_clock().autojump_threshold)

    async def main():
        may_end = threading.Event()
        note()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.to_thread.run_sync, may_end.wait)
            for _ in range(10):
                await trio.lowlevel.checkpoint()
            note()
            may_end.set()
        note()

    thresholds = []
    monkeypatch.setattr(threads, "_THREAD_TIMEOUT", 0.01)
    simulation_of(main).finish()
    assert thresholds == [0, 0.01, 0]
