"""Short ways to call ``explore`` and ``state_machine``, and to look at what comes of it."""

import pytest

from amrita_trio.testing import Signal, explore, state_machine
from amrita_trio.testing._explore.interleaving import Interleaving
from amrita_trio.testing._explore.scheduler import Scheduler
from amrita_trio.testing._explore.simulation import Simulation
from amrita_trio.testing._explore.threads import ThreadSerializer


def failure(scenario, *arguments, **options):
    """The message with which ``explore`` fails. By default it tries only a few schedules."""
    options.setdefault("schedules", 5)
    with pytest.raises(AssertionError) as caught:
        explore(scenario, *arguments, **options)
    return str(caught.value)


def trials(make_run, *arguments, **options):
    """What a scenario that yields ``make_run()`` is told in each trial, the undisturbed first.

    By default all trials have the one order of tasks that the seed gives.
    """
    options.setdefault("schedules", 0)

    def scenario():
        trial = yield make_run()
        told.append(trial)

    told = []
    explore(scenario, *arguments, **options)
    return told


def replay(message, scenario):
    """Run the call that a failure's message ends with. Returns the new message."""
    call = message.partition("To replay it: ")[2]
    with pytest.raises(AssertionError) as caught:
        eval(call, {"explore": explore, scenario.__name__: scenario, "Signal": Signal})
    return str(caught.value)


def simulation_of(main):
    threads = ThreadSerializer()
    scheduler = Scheduler(Interleaving(threads), threads, seed=0, schedule=None, longest_loop=1)
    return Simulation(main, seed=0, scheduler=scheduler, instruments=[threads])


def run_rules(scenario, *rules, schedule=0, **options):
    """Step a state machine by hand. Each rule is the name of a method, and its arguments."""
    machine = state_machine(scenario, **options)()
    machine.begin(schedule=schedule)
    for name, *arguments in rules:
        getattr(machine, name)(*arguments)
    machine.teardown()
