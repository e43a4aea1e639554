"""Short ways to call ``explore`` and look at what comes of it."""

import pytest

from amrita_trio.testing import explore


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
