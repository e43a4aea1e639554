"""``state_machine``: sequences that find what no single fault does, shrunk and replayed."""

import pytest
import trio
from hypothesis import settings
from hypothesis.stateful import RuleBasedStateMachine, invariant, run_state_machine_as_test

from amrita_trio import (
    ALIAS,
    BATCH_RUN,
    CALL,
    FN,
    MAP,
    NOP,
    TIMEOUT,
    WAIT,
    WHILE,
    Node,
    NullPointerException,
    SnapshotError,
    Try,
    WorkflowInterpreter,
)
from amrita_trio.testing import DurableRun, Signal, explore, state_machine
from tests.support.exploring import run_rules
from tests.support.scenarios import (
    Order,
    leased,
    logging_node,
    no_leak,
    node,
    paid_once,
    pay_blindly,
    pay_with_a_key,
)

SHORT = settings(max_examples=60, stateful_step_count=6)


def steps_that_fail(scenario, *arguments, **options):
    """The lines that Hypothesis prints, once they have been seen to fail when pasted."""
    with pytest.raises(AssertionError) as caught:
        run_state_machine_as_test(state_machine(scenario, *arguments, **options), settings=SHORT)
    printed = "\n".join(caught.value.__notes__).splitlines()
    lines = [line for line in printed if line.startswith("state")]
    names = {"state_machine": state_machine, "scenario": scenario, "Signal": Signal}
    for _ in range(30):
        with pytest.raises(AssertionError) as again:
            exec("\n".join(lines), names)
        assert str(again.value) == str(caught.value)
    return lines[1:-1]


def passes(scenario, *arguments, **options):
    run_state_machine_as_test(state_machine(scenario, *arguments, **options), settings=SHORT)


def test_the_result_is_a_state_machine_with_a_test_case():
    machine = state_machine(no_leak(leased(mended=True)), ["terminate", "cancel", "pause"])
    assert issubclass(machine, RuleBasedStateMachine)
    machine.TestCase.settings = SHORT
    machine.TestCase().runTest()


def test_a_bug_that_takes_two_faults():
    @Node()
    async def connect(pool: list):
        if not pool:
            raise ConnectionError("the pool is empty")
        connection = pool.pop()
        await trio.sleep(1)
        pool.append(connection)

    def scenario():
        yield WorkflowInterpreter(connect >> connect, extra_args=[["one", "two"]])

    assert explore(scenario, resume=True).complete
    steps = steps_that_fail(scenario, ["cancel", "terminate"], resume=True)
    assert [step.partition("(")[0] for step in steps] == ["state.begin", *["state.cancel"] * 2]


@pytest.mark.parametrize("schedule", range(8))
def test_a_restore_waits_for_an_injected_call(schedule):
    def scenario():
        graph = CALL("f") >> node("a") >> FN("f", node("b"))
        endings.append((yield WorkflowInterpreter(graph)).ending)

    endings = []
    state = state_machine(scenario)()
    state.begin(schedule=schedule)
    state.call(after=0, to="f")
    state.restore(after=0)
    state.teardown()
    assert endings[-1] == "finished"


def test_a_bug_that_takes_a_schedule():
    def scenario():
        log = []
        yield WorkflowInterpreter(BATCH_RUN(*(logging_node(name, log) for name in "abcd")))
        assert log[0] != "b"

    begin, *rest = steps_that_fail(scenario, ["pause"])
    assert rest == ["state.advance(after=0)"]  # Hypothesis takes at least one step.
    assert begin == "state.begin(schedule=['BATCH_RUN body 1 goes ahead at its start'])"


def test_a_signal_that_comes_twice():
    def scenario():
        paid = []
        bills = iter([True, True, False])
        pay = WAIT("yes", 60, into=logging_node("paid", paid))
        more = Node(bills.__next__, wrap_to_async=False)
        yield WorkflowInterpreter(WHILE(more).ACTION(Try(pay).CATCH(TimeoutError, NOP)))
        assert len(paid) <= 1

    steps = steps_that_fail(scenario, ["send"], signals=[Signal("yes", at=1)])
    assert steps[1:] == ["state.send(after=0, signal=Signal('yes', at=1))"]
    passes(scenario, ["send", "pause"], signals=[Signal("yes", at=1, key="message 7")])


@pytest.mark.parametrize("rule", ["jump", "call"])
def test_a_jump_or_a_call_that_breaks_an_order(rule):
    def scenario():
        log = []
        ship = node("pack") >> logging_node("shipped", log)
        yield WorkflowInterpreter(node("check") >> logging_node("paid", log) >> ALIAS(ship, "ship"))
        assert log[:1] != ["shipped"]

    assert steps_that_fail(scenario, [rule])[1:] == [f"state.{rule}(after=0, to='ship')"]
    assert steps_that_fail(scenario, [rule], targets=[[0], [2, 1]])[1].endswith("to=[2, 1])")
    passes(scenario, [rule], targets=[[0], [1]])


def test_every_address_is_a_target_and_the_engines_refusals_are_no_findings():
    @Node()
    async def handle(exc_val: Exception):
        pass

    graph = (CALL("f") >> Try(node("a")).CATCH(KeyError, handle) >> FN("f", node("b"))).render()
    machine = state_machine(no_leak(graph))
    run_state_machine_as_test(machine, settings=SHORT)
    state = machine()
    state.begin(schedule=0)
    state.teardown()
    for target in ["f", [0], [2, 2], [2, 3]]:
        assert target in state._targets


def test_a_nodes_own_error_is_a_finding_though_the_engine_raises_that_class_too():
    def take():
        return order[0]

    def scenario():
        order.clear()
        yield WorkflowInterpreter(node("a") >> logging_node(1, order) >> Node(take))

    order = []
    run_rules(scenario)
    with pytest.raises(AssertionError, match=r"'jump' at start of 'a'.*IndexError"):
        run_rules(scenario, ("jump", 0, [2]))


def test_a_pause_takes_its_time_and_is_a_place_too():
    def scenario():
        trial = yield WorkflowInterpreter(TIMEOUT(100, node("a") >> node("b")))
        seen.append((trial.faults, trial.ending, trio.current_time()))

    seen = []
    run_rules(scenario, ("pause", 0, 60))
    run_rules(scenario, ("pause", 0, 3600))
    run_rules(scenario, ("pause", 1, 60), ("cancel", 0))
    assert seen[1::2] == [
        (("pause",), "finished", 60),
        (("pause",), "failed", 100),
        (("pause", "cancel"), "cancelled", 0),
    ]


def test_a_restore_goes_through_json_and_goes_on():
    def scenario():
        log = []
        items = Node(lambda: [kind(), kind()], wrap_to_async=False)
        yield WorkflowInterpreter(MAP(items, logging_node("item", log), resumable=True, limit=1))
        assert log == ["item"] * 2

    kind = int
    passes(scenario, ["restore"])
    kind = object
    with pytest.raises(AssertionError, match="'restore' at") as caught:
        passes(scenario, ["restore"])
    assert isinstance(caught.value.__cause__, SnapshotError)


def test_a_durable_scenario():
    assert "state.crash(" in steps_that_fail(paid_once(node("a") >> pay_blindly), ["crash"])[1]
    rules = ["crash", "terminate", "cancel", "error", "pause", "restore", "send"]
    passes(paid_once(WAIT("go") >> pay_with_a_key), rules, signals=[Signal("go")])


def test_every_rule_at_once_leaves_no_hang_and_no_error():
    def scenario():
        yield DurableRun(BATCH_RUN(WAIT("go"), node("a", 1)) >> node("b"), state=Order())

    passes(scenario, signals=[Signal("go")])


def test_an_invariant_sees_the_run_as_it_stands():
    class Watching(state_machine(no_leak(leased(mended=True)), ["pause"])):
        """Notes the node at which the run stands between two rules."""

        @invariant()
        def note(self):
            if self.pc.is_running:
                standing.add(self.pc.current_node and self.pc.current_node.name)

    standing = set()
    run_state_machine_as_test(Watching, settings=SHORT)
    assert len(standing) > 5


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"rules": "jump"}, TypeError, r"write \['jump'\]"),
        ({"rules": []}, ValueError, "rules is empty"),
        ({"rules": ["jmup"]}, ValueError, "did you mean 'jump'"),
        ({"rules": ["crash"]}, ValueError, "DurableRun"),
        ({"rules": ["send"]}, ValueError, "pass signals="),
        ({"targets": ["nowhere"]}, NullPointerException, "no alias 'nowhere'"),
        ({"targets": [[7]]}, NullPointerException, "nothing at"),
    ],
)
def test_a_mistake_is_explained(options, kind, message):
    with pytest.raises(kind, match=message):
        passes(no_leak(node("a")), **options)
    assert not trio.lowlevel.in_trio_run()
