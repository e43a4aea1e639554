"""``explore`` with runs that hold at an error, and with an operator who retries them."""

import pytest
import trio
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from amrita_trio import MAP, RETRY, TIMEOUT, WHILE, Node, Try, WorkflowInterpreter
from amrita_trio.durable import Workflow
from amrita_trio.testing import DurableRun, explore, state_machine
from tests.support.exploring import failure, trials
from tests.support.scenarios import Bank, Order, acquire, node, pay_blindly, pay_with_a_key, release


def billing(graph, on_error):
    def scenario():
        bank = Bank()
        workflow = Workflow("billing", graph, state=Order, on_error=on_error)
        trial = yield DurableRun(workflow, state=Order(), extra_args=[bank])
        assert len(bank.payments) <= 1
        assert "interrupt" in trial.faults or (trial.ending, len(bank.payments)) == ("finished", 1)

    return scenario


def test_a_run_that_holds_repeats_no_finished_step_and_one_that_unwinds_does():
    graph = Try(pay_blindly >> node("ship")).FINALLY(node("unlock"))
    at = "start of 'ship'"
    assert explore(billing(graph, "hold"), ["error", "bug"], at=at).trials == 2
    assert "fails with 'bug' at start of 'ship'" in failure(
        billing(graph, "unwind"), ["bug"], at=at
    )


def test_a_loop_in_a_try_is_safe_only_in_a_run_that_holds():
    @Node()
    async def is_unpaid(order: Order):
        return not order.log

    graph = Try(WHILE(is_unpaid).ACTION(pay_with_a_key)).FINALLY(node("unlock"))
    assert explore(billing(graph, "hold"), ["error", "bug", "crash"]).complete
    assert "of 'pay_with_a_key'" in failure(billing(graph, "unwind"), ["error"])


def test_a_bug_outlasts_a_retry_and_the_operator_comes_an_hour_later():
    calls = []

    @Node()
    async def call():
        calls.append(trio.current_time())

    def scenario():
        calls.clear()
        graph = TIMEOUT(60, RETRY(call, attempts=3, backoff=0))
        trial = yield DurableRun(graph, state=Order(), on_error="hold")
        assert trial.ending == "finished"

    assert explore(scenario, ["bug"], at="end of 'call'").complete
    assert [round(time - calls[0]) for time in calls] == [0, 0, 0, 3600]


def test_a_bug_hits_every_item_of_a_map():
    @Node()
    async def items():
        return range(3)

    @Node()
    async def give_up(item: int, failed: list):
        failed.append(item)

    def scenario():
        failed.clear()
        graph = MAP(items, Try(node("pack")).CATCH(Exception, give_up), limit=1)
        yield WorkflowInterpreter(graph, extra_args=[failed])

    failed = []
    assert explore(scenario, ["bug"], at="end of 'pack' in MAP item 0").complete
    assert failed == [0, 1, 2]


@pytest.mark.parametrize(("on_error", "has_bugs"), [("hold", True), ("unwind", False)])
def test_by_default_bugs_are_tried_on_runs_that_hold(on_error, has_bugs):
    told = trials(lambda: DurableRun(node("a"), state=Order(), on_error=on_error))
    assert any(trial.faults == ("bug",) for trial in told) == has_bugs


@pytest.mark.parametrize("durable", [True, False])
def test_a_held_run_that_is_not_resumed_runs_its_finallys_before_the_check(durable):
    def scenario():
        held = []
        options = {"extra_args": [held], "on_error": "hold"}
        graph = Try(acquire >> work).FINALLY(release)
        calls.clear()
        if durable:
            yield DurableRun(graph, state=Order(), **options)
        else:
            yield WorkflowInterpreter(graph, **options)
        assert not held and len(calls) <= 1

    @Node()
    async def work():
        calls.append("work")

    calls = []
    assert explore(scenario, ["error"], resume=False).trials >= 4


def test_the_state_machine_has_bugs_too():
    graph = Try(pay_with_a_key >> node("ship")).FINALLY(node("unlock"))
    quick = settings(max_examples=30, stateful_step_count=5)
    machine = state_machine(billing(graph, "hold"), ["bug", "error", "crash"])
    run_state_machine_as_test(machine, settings=quick)
    blind = Try(pay_blindly >> node("ship")).FINALLY(node("unlock"))
    with pytest.raises(AssertionError, match="fails with 'bug'"):
        run_state_machine_as_test(state_machine(billing(blind, "unwind"), ["bug"]), settings=quick)
