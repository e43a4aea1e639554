"""A Hypothesis strategy for the schedules of a scenario.

Hypothesis has to draw a schedule before the trial begins, so that it can print it as an argument.
But a scenario's choices have names, which only running it can tell. So a short search, like that of
``explore``, collects the names first. A switch that a trial then does not come to has no effect,
and is shrunk away.
"""

from __future__ import annotations

from contextlib import suppress
from math import inf

from hypothesis import strategies as st

from .exploration import DEFAULT_BUDGET, Exploration
from .schedule_search import ScheduleSearch
from .schedules import Schedule
from .trial_runner import TrialSettings

_SEEDS = st.integers(0, 2**16)
_TRIALS_TO_COLLECT_CHOICES = 100
_MOST_SWITCHES = 50


def schedules_of(settings: TrialSettings) -> st.SearchStrategy[int | list[str]]:
    """Lists of switches, and seeds. A scenario that has no choices gets only seeds.

    This raises no failure of the scenario. Hypothesis has to meet that, so as to print its steps.
    """
    tried: list[Schedule | None] = []
    exploration = Exploration(settings, seed=0, budget=DEFAULT_BUDGET, on_trial=tried.append)
    search = ScheduleSearch(exploration, _TRIALS_TO_COLLECT_CHOICES, seconds=inf)
    with suppress(AssertionError):
        if exploration.trial(None).has_met_a_choice:
            search.search_without_faults(leaves_room_for_faults=False)
    if search.failing_switches is not None:
        # Few examples go without any fault, and a fault may hide the race. So do not leave the race
        # to chance.
        return st.just(search.failing_switches)

    choices = [choice for schedule in tried if schedule is not None for choice in schedule.choices]
    switches = [switch for choice in dict.fromkeys(choices) for switch in choice.switches()]
    if not switches:
        return _SEEDS
    # Left to itself, Hypothesis draws short lists, which seldom have the switches that a bug needs.
    least_sizes = st.integers(0, min(len(switches) // 2, _MOST_SWITCHES))
    any_switch = st.sampled_from(list(dict.fromkeys(switches)))
    lists = least_sizes.flatmap(lambda size: st.lists(any_switch, min_size=size))
    # Seeds stay, because they also shuffle the tasks that only a fault brings about.
    return lists | _SEEDS
