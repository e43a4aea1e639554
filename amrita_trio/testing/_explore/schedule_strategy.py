"""A Hypothesis strategy for the schedules of a scenario.

Hypothesis has to draw a schedule before the trial begins, so that it can print it as an argument.
But a scenario's choices have names, which only running it can tell. So some probing trials collect
the names first. A switch that a trial then does not come to has no effect, and is shrunk away.
"""

from __future__ import annotations

import random
from collections.abc import Sequence
from contextlib import suppress

from hypothesis import strategies as st

from .findings import finish_and_check
from .schedules import Choice, ListedSchedule, RandomSchedule, Schedule
from .trial_runner import TrialRunner, TrialSettings

_SEEDS = st.integers(0, 2**16)
_RANDOM_PROBES = 10
_MOST_CHOICES_AT_ONCE = 200  # Hypothesis gives up on an example that takes too many draws.


def schedules_of(settings: TrialSettings) -> st.SearchStrategy[int | list[str]]:
    """Lists of switches, and seeds. A scenario that has no choices gets only seeds."""
    if not _probe(settings, None).has_met_a_choice:
        return _SEEDS
    choices = _collect_choices(settings)
    if not choices:
        return _SEEDS
    switches = [switch for choice in choices for switch in choice.switches()]
    few_switches = st.lists(st.sampled_from(switches), unique=True)
    # Seeds stay, because they also shuffle the tasks that only a fault brings about.
    return few_switches | _many_switches(choices[:_MOST_CHOICES_AT_ONCE]) | _SEEDS


def _many_switches(choices: Sequence[Choice]) -> st.SearchStrategy[list[str]]:
    """An option for each choice. Each shrinks to 0, which is no switch."""

    def switches_for(options: Sequence[int]) -> list[str]:
        pairs = zip(choices, options, strict=True)
        return [choice.switch(option) for choice, option in pairs if option]

    options = [st.integers(0, choice.option_count - 1) for choice in choices]
    return st.tuples(*options).map(switches_for)


def _collect_choices(settings: TrialSettings) -> list[Choice]:
    plainest = ListedSchedule([])
    _probe(settings, plainest)
    choices = {choice.name: choice for choice in plainest.choices}
    generator = random.Random(0)
    for _ in range(_RANDOM_PROBES):
        schedule = RandomSchedule(generator, len(plainest.choices))
        _probe(settings, schedule)
        for choice in schedule.choices:
            choices.setdefault(choice.name, choice)
    return list(choices.values())


def _probe(settings: TrialSettings, schedule: Schedule | None) -> TrialRunner:
    """Make a trial. A failure is left for Hypothesis to find, which will also shrink it."""

    def how_to_replay() -> str:
        argument = 0 if schedule is None else schedule.switches
        return f"To replay it, call begin(schedule={argument!r}) and teardown()."

    runner = TrialRunner(settings, seed=0, schedule=schedule)
    with suppress(AssertionError):
        finish_and_check(runner, how_to_replay)
    return runner
