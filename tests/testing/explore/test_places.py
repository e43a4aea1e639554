"""The places that ``explore`` finds in a run, their order, and how far its budget reaches."""

import io
import sys

import pytest
import trio

from amrita_trio import FUN_BLOCK, MAP, WHILE, Node, NodeCompose, Try, WorkflowInterpreter
from amrita_trio.testing import InjectedError, Report, explore
from amrita_trio.testing._explore import search
from amrita_trio.testing._explore.trial_runner import TrialRunner, TrialSettings
from amrita_trio.testing._progress import StatusLine
from tests.support.common import answers
from tests.support.exploring import trials
from tests.support.scenarios import no_leak, node


def places_of(graph):
    runner = TrialRunner(TrialSettings(no_leak(graph), (), None, max_points=100), seed=0)
    runner.finish()
    return runner.points_passed


def names_of(places):
    return [place.name for place in places]


def waiting(count):
    async def wait():
        for _ in range(count):
            await trio.sleep(1)

    return Node(wait)


def test_a_place_is_named_by_its_moment_its_node_and_the_count_of_that_nodes_calls():
    assert names_of(places_of(waiting(2) >> node("a") >> waiting(1))) == [
        *["start of 'wait'", "wait 1 of 'wait'", "wait 2 of 'wait'", "end of 'wait'"],
        *["start of 'a'", "end of 'a'"],
        *["start of 'wait' #2", "wait 1 of 'wait' #2", "end of 'wait' #2"],
    ]


def test_a_place_in_a_child_names_each_child_from_the_innermost():
    items = Node(lambda: [0, 1], wrap_to_async=False)
    names = names_of(places_of(MAP(items, FUN_BLOCK(node("a")), limit=1)))
    assert [name for name in names if name.startswith("start of 'a'")] == [
        "start of 'a' in FUN_BLOCK in MAP item 0",
        "start of 'a' in FUN_BLOCK in MAP item 1",
    ]
    assert [name for name in names if name.startswith("wait")] == []


def test_the_waits_of_a_callee_are_not_those_of_its_caller_too():
    async def call(pc: WorkflowInterpreter):
        await pc.call_sub([1])

    names = names_of(places_of(Node(call) >> waiting(1)))
    start = names.index("start of 'wait'")
    assert names[start : start + 3] == ["start of 'wait'", "wait 1 of 'wait'", "end of 'wait'"]


def test_the_waits_of_a_task_that_outlives_its_step_are_no_places():
    async def start(nursery: trio.Nursery):
        nursery.start_soon(trio.sleep, 1)

    def scenario(nursery):
        yield WorkflowInterpreter(Node(start) >> node("slow", 5), extra_args=[nursery])

    assert explore(scenario, []).places == 5


def test_the_first_visit_to_each_site_is_planned_first_and_the_others_are_shuffled():
    places = places_of(WHILE(answers(*[True] * 4)).ACTION(node("a")) >> waiting(5))
    planned = [fault.point for fault in search._plan_faults(["cancel"], places)]
    assert names_of(planned[:9]) == [
        *["start of '<lambda>'", "end of '<lambda>'", "start of 'a'", "end of 'a'"],
        *["start of 'wait'", "wait 1 of 'wait'", "wait 2 of 'wait'", "wait 3 of 'wait'"],
        "end of 'wait'",
    ]
    later = planned[9:]
    in_order_of_the_run = [place for place in places if place not in planned[:9]]
    assert later != in_order_of_the_run
    assert sorted(later, key=places.index) == in_order_of_the_run


@pytest.mark.parametrize(("budget", "trial_count"), [(12, 3), (13, 4)])
def test_no_trial_begins_once_the_budget_is_used_up(budget, trial_count, monkeypatch):
    """Each trial is resumed, and so passes all four places."""
    monkeypatch.setattr(search, "_LONGEST_RUNS_PER_BUDGET", 1)
    report = explore(no_leak(node("a") >> node("b")), ["terminate"], resume=True, budget=budget)
    assert report == Report(places=4, trials=trial_count, untried=4 - trial_count)


def test_the_smallest_budget_lets_a_run_pass_one_place():
    report = explore(no_leak(node("a")), [], budget=1)
    assert (report.places, report.cut) == (1, True)


def test_a_report_counts_the_trials_that_were_missed_apart_from_the_untried():
    def scenario():
        yield WorkflowInterpreter(node("same") >> node(next(names)))

    names = iter("abcde")
    assert explore(scenario, ["cancel"]) == Report(places=4, trials=2, missed=2)


def test_a_report_is_cut_if_only_a_trial_with_a_fault_was():
    def scenario():
        endless = WHILE(Node(lambda: True, wrap_to_async=False)).ACTION(node("b"))
        yield WorkflowInterpreter(Try(node("a")).CATCH(InjectedError, endless))

    assert explore(scenario, ["error"], budget=1000) == Report(places=2, trials=2, cut=True)


def test_each_fault_gives_the_run_a_new_allowance_of_places():
    graph = NodeCompose(*[node(name) for name in "abc"])
    keywords = {"at": "end of 'c'", "resume": True, "budget": 600}
    _, trial = trials(lambda: WorkflowInterpreter(graph), ["error"], **keywords)
    assert trial.ending == "finished"


def test_progress_is_shown_at_most_ten_times_a_second(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def scenario():
        yield WorkflowInterpreter(node("a") >> node(next(names)) >> node("c"))

    names = iter("bxxxxxx")  # The trials that miss their place are counted too.
    monkeypatch.setattr(sys, "stderr", Terminal())
    readings = iter([0.0, 0.05, 0.1, 0.15, 0.25, 0.3])
    monkeypatch.setattr(search, "StatusLine", lambda: StatusLine(clock=readings.__next__))
    explore(scenario, ["cancel"])
    _, *updates, _ = sys.stderr.getvalue().split("\r\x1b[K")
    assert updates == [f"explore(scenario): trial {number} of 6" for number in (1, 3, 5)]
