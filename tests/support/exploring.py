"""Short ways to call ``explore`` and ``state_machine``, and to look at what comes of it."""

import pytest

from amrita_trio.testing import explore, state_machine


def failure(scenario, *arguments, **options):
    """The message with which ``explore`` fails."""
    with pytest.raises(AssertionError) as caught:
        explore(scenario, *arguments, **options)
    return str(caught.value)


def trials(make_run, *arguments, **options):
    """What a scenario that yields ``make_run()`` is told in each trial, the undisturbed first."""

    def scenario():
        trial = yield make_run()
        told.append(trial)

    told = []
    explore(scenario, *arguments, **options)
    return told


def run_rules(scenario, *rules, schedule=0, **options):
    """Step a state machine by hand. Each rule is the name of a method, and its arguments."""
    machine = state_machine(scenario, **options)()
    machine.begin(schedule=schedule)
    for name, *arguments in rules:
        getattr(machine, name)(*arguments)
    machine.teardown()
