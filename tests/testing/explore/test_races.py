"""Classic races: ``explore`` and ``state_machine`` find each, and pass its mended form."""

import ast
import math

import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from amrita_trio import IF, NodeCompose, WorkflowInterpreter
from amrita_trio.testing import explore, state_machine
from tests.support import races
from tests.support.exploring import replay

each_race = pytest.mark.parametrize("race", races.RACES)


@each_race
def test_a_race_is_found_with_default_settings_and_replays(race, monkeypatch):
    # What the search finds must not depend on how busy this machine is.
    monkeypatch.setattr("amrita_trio.testing._explore.search._SECONDS_FOR_SCHEDULES", math.inf)
    scenario = race()
    with pytest.raises(AssertionError, match=r"^scenario fails with no fault") as caught:
        explore(scenario, signals=scenario.signals)
    message = str(caught.value)
    assert {replay(message, scenario) for _ in range(3)} == {message}


@each_race
def test_it_takes_the_search_to_find_the_race(race):
    scenario = race()
    assert explore(scenario, [], signals=scenario.signals).schedules == 0


@each_race
def test_the_mended_form_passes(race):
    scenario = race(mended=True)
    report = explore(scenario, [], signals=scenario.signals, schedules=30)
    assert report.complete and (report.all_schedules or report.schedules == 30)


def run_machine(scenario, examples=20):
    few_steps = settings(max_examples=examples, stateful_step_count=3)
    run_state_machine_as_test(state_machine(scenario, ["pause"]), settings=few_steps)


@pytest.mark.parametrize(
    ("race", "schedule"),
    [(races.unwaited_fork, []), (races.check_then_act, ["fork yields before 'sell'"])],
)
def test_the_state_machine_shrinks_a_race_to_the_switches_that_it_needs(race, schedule):
    with pytest.raises(AssertionError, match="It went in this order") as caught:
        run_machine(race())
    assert f"state.begin(schedule={schedule!r})" in caught.value.__notes__


def test_the_state_machine_draws_and_shrinks_a_race_that_takes_a_fault():
    def scenario():
        shop = races.Shop()
        buy = IF(races.in_stock, races.sell)
        graph = races.forking(buy, NodeCompose(*[races.browse] * 4, buy)) >> races.join
        trial = yield WorkflowInterpreter(graph, extra_args=[shop])
        assert shop.sold == 1 or not trial.faults

    with pytest.raises(AssertionError, match="fails with 'pause'") as caught:
        run_machine(scenario, examples=200)
    # Either buyer may be the one that is overtaken. For the second, it first has to go ahead.
    (begin,) = [note for note in caught.value.__notes__ if note.startswith("state.begin(")]
    switches = ast.literal_eval(begin.removeprefix("state.begin(schedule=").removesuffix(")"))
    assert sorted(switches) in (
        ["fork yields before 'sell'"],
        ["fork #2 goes ahead at its start", "fork #2 yields before 'sell'"],
    )


def test_the_state_machine_passes_a_mended_race():
    run_machine(races.check_then_act(mended=True))
