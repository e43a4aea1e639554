"""Each keyword and fault of ``explore`` and ``state_machine`` does what the manual says."""

import random
import time
from dataclasses import dataclass

import cattrs
import hypothesis
import pytest
import trio
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    SLEEP,
    SUSPEND,
    TIMEOUT,
    WAIT,
    Node,
    NodeCompose,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.durable import Workflow
from amrita_trio.observers import RunClaimed
from amrita_trio.testing import DurableRun, Report, Signal, Trial, explore, state_machine
from tests.support.exploring import failure, run_rules, trials
from tests.support.scenarios import Order, acquire, logging_node, no_leak, node, release

# The seed


@pytest.mark.parametrize("seed", [0, 5, 12])
def test_every_trial_seeds_random_with_the_seed(seed):
    def make_run():
        drawn.append(random.random())
        return WorkflowInterpreter(node("a"))

    drawn = []
    trials(make_run, ["cancel"], seed=seed)
    assert drawn == [random.Random(seed).random()] * 3


def test_every_trial_has_the_order_of_tasks_that_the_seed_picks():
    def orders(seed):
        def make_run():
            log = []
            logs.append(log)
            bodies = [logging_node(number, log) for number in range(8)]
            return WorkflowInterpreter(BATCH_RUN(*bodies) >> node("last"))

        logs = []
        trials(make_run, ["terminate"], at="end of 'last'", seed=seed)
        return logs

    undisturbed, with_fault = orders(seed=1)
    assert with_fault == undisturbed
    assert orders(seed=2)[1] != with_fault


def test_a_state_machines_schedule_is_its_seed():
    def scenario():
        drawn.append(random.random())
        yield WorkflowInterpreter(node("a"))

    drawn = []
    run_rules(scenario, schedule=7)
    assert drawn[-1] == random.Random(7).random()


def test_worker_threads_take_turns_and_the_clock_waits_for_them():
    def work():
        log.append("begins")
        time.sleep(0.01)
        log.append("ends")

    log = []
    graph = TIMEOUT(1, BATCH_RUN(Node(work), Node(work), Node(work)))
    assert trials(lambda: WorkflowInterpreter(graph), []) == [Trial((), "finished")]
    assert log == ["begins", "ends"] * 3


# The faults


@pytest.mark.parametrize(
    ("fault", "finishes"),
    [("terminate", True), ("interrupt", True), ("cancel", False), ("error", False)],
)
def test_only_terminate_and_interrupt_let_the_step_finish(fault, finishes):
    async def slow():
        await trio.sleep(1)
        log.append("slow")

    def make_run():
        log.clear()
        return WorkflowInterpreter(Node(slow) >> logging_node("next", log))

    log = []
    trials(make_run, [fault], at="wait 1 of 'slow'")
    assert log == (["slow"] if finishes else [])


@pytest.mark.parametrize("fault", ["error", "bug"])
@pytest.mark.parametrize(
    ("at", "trial_count"),
    [
        ("start of 'body'", 1),
        ("start of 'last'", 0),
        ("wait 1 of 'last'", 0),
        ("end of 'last'", 1),
    ],
)
def test_a_node_of_a_finally_raises_only_at_its_end(fault, at, trial_count):
    graph = Try(node("body")).FINALLY(node("last", 1))
    assert explore(no_leak(graph), [fault], at=at) == Report(places=1, trials=trial_count)


def test_the_steps_of_an_instruction_are_stopped_but_never_raise():
    scenario = no_leak(SLEEP(1))
    assert explore(scenario, ["error"]).trials == 0
    assert explore(scenario, ["cancel"]).trials >= 3


def test_no_error_is_injected_into_a_node_that_has_failed_by_itself():
    def divide():
        return 1 / 0

    graph = Try(Node(divide, wrap_to_async=False)).CATCH(Exception, node("handler"))
    assert explore(no_leak(graph), ["error"], at="end of 'divide'").trials == 0


def test_a_stopped_run_that_suspends_is_ended_so_that_its_finally_runs():
    def make_run():
        held.append([])
        return WorkflowInterpreter(graph, extra_args=[held[-1]])

    held = []
    graph = Try(acquire >> SUSPEND >> node("after")).FINALLY(release)
    told = trials(make_run, ["terminate", "cancel", "interrupt"])
    assert "suspended" not in [trial.ending for trial in told]
    assert not any(held)


# The report and the budget


@pytest.mark.parametrize(("budget", "is_cut"), [(1000, False), (999, True)])
def test_one_run_may_pass_a_hundredth_of_the_budget(budget, is_cut):
    graph = NodeCompose(*[node(f"n{number}") for number in range(5)])
    report = explore(no_leak(graph), [], budget=budget)
    assert (report.places, report.cut) == (budget // 100, is_cut)


def test_by_default_a_run_is_cut_after_three_thousand_places():
    step = node("step")
    report = explore(no_leak(NodeCompose(*[step] * 1501)), [])
    assert (report.places, report.cut) == (3000, True)


def test_a_failure_says_that_the_run_was_cut():
    scenario = no_leak(acquire >> node("never"))
    assert "no fault, cancelled at its budget: " in failure(scenario, budget=200)


@pytest.mark.parametrize(
    ("fields", "sentence"),
    [
        ({"untried": 1200}, "The budget was reached with 1,200 trials left."),
        ({"cut": True}, "The budget was reached in a run, which was cancelled there."),
        ({"missed": 2}, "2 trials never came to their place, so runs differ."),
        ({"waiting": ("a", "b")}, "The run was left waiting for 'a', 'b'."),
    ],
)
def test_each_gap_makes_a_report_incomplete_and_is_named(fields, sentence):
    report = Report(places=2, trials=8, **fields)
    assert not report.complete
    assert str(report) == f"8 trials at 2 places passed. {sentence}"


def test_the_replay_has_every_keyword_that_was_given():
    signals = [Signal("a", at=1)]
    message = failure(no_leak(acquire), signals=signals, resume=False, seed=4, budget=5000)
    keywords = "signals=[Signal('a', at=1)], resume=False, seed=4, budget=5000"
    assert message.endswith(f"explore(scenario, faults=[], {keywords})")


# Durable runs


def test_a_durable_run_goes_on_after_a_fault_unless_told_not_to():
    def make_run():
        return DurableRun(node("a", 1) >> node("b"), state=Order())

    options = {"faults": ["cancel"], "at": "wait 1 of 'a'"}
    assert trials(make_run, **options)[1].ending == "finished"
    assert trials(make_run, **options, resume=False)[1].ending == "cancelled"


def test_a_durable_run_takes_the_keywords_of_run_durable_and_sends_only_once():
    @Node()
    async def note(answer: str, order: Order):
        order.log.append(answer)

    def make_run():
        graph = WAIT("a", into=note) >> SLEEP(86_400) >> WAIT("a", into=note)
        options = {"run_id": "mine", "send": {"a": "sent"}, "observers": [facts.append]}
        return DurableRun(graph, state=Order(), **options)

    facts = []
    (trial,) = trials(make_run, [])
    assert (trial.state, trial.ending) == (Order(["sent"]), "waiting")
    assert {fact.run_id for fact in facts if isinstance(fact, RunClaimed)} == {"mine"}


class Secret:
    """A value that only a converter can save."""

    def __init__(self, text):
        self.text = text


@dataclass
class Vault:
    """A state that needs a converter."""

    secret: Secret


def test_a_durable_run_of_a_workflow_uses_the_workflows_converter():
    converter = cattrs.Converter()
    converter.register_unstructure_hook(Secret, lambda secret: secret.text)
    converter.register_structure_hook(Secret, lambda text, _: Secret(text))
    workflow = Workflow("vault", node("a"), state=Vault, converter=converter)
    (trial,) = trials(lambda: DurableRun(workflow, state=Vault(Secret("kept"))), [])
    assert (trial.ending, trial.state.secret.text) == ("finished", "kept")


# The rules of the state machine


def three_steps(told, **options):
    def scenario():
        log = []
        graph = NodeCompose(*[logging_node(name, log) for name in "abc"])
        trial = yield WorkflowInterpreter(graph, **options)
        told.append((trial.faults, trial.ending, "".join(log)))

    return scenario


@pytest.mark.parametrize(
    ("rule", "after", "ending", "log"),
    [
        ("terminate", 0, "stopped", "a"),
        ("terminate", 2, "stopped", "ab"),
        ("interrupt", 2, "interrupted", "ab"),
        ("cancel", 1, "cancelled", "a"),
        ("error", 2, "failed", "a"),
        ("error", 3, "failed", "ab"),
    ],
)
def test_a_rule_lets_so_many_places_pass_and_then_acts(rule, after, ending, log):
    told = []
    run_rules(three_steps(told), (rule, after))
    assert told[-1] == ((rule,), ending, log)


def test_advance_only_lets_places_pass():
    told = []
    run_rules(three_steps(told), ("advance", 1), ("error", 0))
    assert told[-1] == (("error",), "failed", "a")


def test_the_state_machine_resumes_if_asked():
    told = []
    run_rules(three_steps(told), ("terminate", 0), resume=True)
    assert told[-1] == (("terminate",), "finished", "abc")


def test_after_a_restore_the_run_has_only_what_the_snapshot_holds():
    async def fail():
        raise KeyError("key")

    async def note(exc_val: KeyError):
        seen.append(exc_val)

    def scenario():
        seen.clear()
        yield WorkflowInterpreter(Try(Node(fail)).CATCH(KeyError, Node(note) >> Node(note)))

    seen = []
    run_rules(scenario, ("restore", 3))
    original, restored = seen
    assert restored is not original and restored.args == original.args


def search_until(is_done, machine):
    """Run the machine with one seed after another, so that the test does not depend on luck."""
    short = settings(max_examples=20, stateful_step_count=6)
    for number in range(50):
        run_state_machine_as_test(hypothesis.seed(number)(machine), settings=short)
        if is_done():
            return


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["error", "pause"], {"error", "pause"}),
        (None, {"terminate", "cancel", "interrupt", "error", "pause", "restore", "jump", "call"}),
    ],
)
def test_only_the_rules_that_are_named_are_used_and_by_default_all_that_fit(rules, expected):
    def scenario():
        trial = yield WorkflowInterpreter(NodeCompose(*[node(name, 1) for name in "abcdef"]))
        tried.update(trial.faults)

    tried = set()
    search_until(lambda: tried >= expected, state_machine(scenario, rules))
    assert tried == expected


def test_the_longest_pause_is_a_day():
    def scenario():
        trial = yield WorkflowInterpreter(NodeCompose(*[node(name) for name in "abcdef"]))
        if trial.faults == ("pause",):
            lengths.add(trio.current_time())

    lengths = set()
    search_until(lambda: 86_400 in lengths, state_machine(scenario, ["pause"]))
    assert max(lengths) == 86_400


def test_a_timeout_is_a_finding_after_a_jump_but_not_after_a_pause():
    def scenario():
        body = ALIAS(node("slow", 6), "slow") >> node("quick")
        yield WorkflowInterpreter(TIMEOUT(10, body))

    run_rules(scenario, ("pause", 0, 60))
    with pytest.raises(AssertionError, match="TimeoutError"):
        run_rules(scenario, ("jump", 3, "slow"))
