"""Schedules: which way a trial goes wherever a real run could go more than one way.

Each such moment is a *choice*, with a name and with numbered options. Option 0 is what a fast
machine does: no interpreter yields, nothing is late, and the oldest task runs first. To take any
other option is a *switch*. So a schedule is a list of switches, such as:

    ["fork yields before 'act'", "fork #2 goes ahead at its start, by 2 places"]

Switches are named and not numbered. That lets a user read them. It also lets one be taken out of
the list without changing what the others mean, which is how a schedule is shrunk.

``scheduler.py`` says which choices there are. This module has no Trio.
"""

from __future__ import annotations

import random
import re
from collections import Counter
from collections.abc import Iterable

import attrs

_SWITCH = re.compile(r"(?P<name>.*?)(?:, by (?P<option>[1-9][0-9]{0,8}) places)?", re.DOTALL)


@attrs.frozen
class Choice:
    """A moment at which a run can go in ``option_count`` ways."""

    name: str
    option_count: int
    visit: int  # How often the trial has come to such a choice, this time included.

    def switch(self, option: int) -> str:
        """The switch that takes this option, which is not 0."""
        if option == 1:
            return self.name
        return f"{self.name}, by {option} places"

    def switches(self) -> list[str]:
        return [self.switch(option) for option in range(1, self.option_count)]


class Schedule:
    """Makes the choices of one trial, and keeps a record of them. A subclass picks the options."""

    def __init__(self) -> None:
        self.choices: list[Choice] = []  # All that the trial has come to, in order.
        self.switches: list[str] = []  # Those that it has made, in order.
        self._choices_up_to_last_switch = 0
        self._name_counts: Counter[str] = Counter()

    @property
    def choices_after_last_switch(self) -> list[Choice]:
        return self.choices[self._choices_up_to_last_switch :]

    def choose(self, name: str, option_count: int = 2) -> int:
        """Returns the option to take. A name that has been used before is given a number."""
        self._name_counts[name] += 1
        visit = self._name_counts[name]
        if visit > 1:
            name = f"{name} #{visit}"
        choice = Choice(name, option_count, visit)
        self.choices.append(choice)
        option = self._pick(choice)
        if option:
            self.switches.append(choice.switch(option))
            self._choices_up_to_last_switch = len(self.choices)
        return option

    def _pick(self, choice: Choice) -> int:
        raise NotImplementedError


class ListedSchedule(Schedule):
    """Makes the given switches, as far as the trial comes to them, and no others."""

    def __init__(self, switches: Iterable[str]) -> None:
        super().__init__()
        self._options: dict[str, int] = {}  # By the name of the choice, until that has come.
        for switch in switches:
            match = _SWITCH.fullmatch(switch)
            assert match is not None, "the pattern matches any text"
            self._options[match["name"]] = int(match["option"] or 1)

    @property
    def unmet(self) -> list[str]:
        """The names of the given switches that the trial has not come to."""
        return list(self._options)

    def _pick(self, choice: Choice) -> int:
        # Without some earlier switch, a task may have fewer others to go ahead of.
        return min(self._options.pop(choice.name, 0), choice.option_count - 1)


class RandomSchedule(Schedule):
    """Switches at random. ``choice_count`` is about how many choices a trial has."""

    def __init__(self, generator: random.Random, choice_count: int) -> None:
        super().__init__()
        self._generator = generator
        # Some bugs need one task to go far while another stands still, and others need many
        # switches. So each schedule has a rate of its own, from about two switches up to one at
        # every second choice, and each order of magnitude in between is equally likely.
        lowest_rate = 2 / max(choice_count, 4)
        self._rate = lowest_rate * (0.5 / lowest_rate) ** generator.random()

    def _pick(self, choice: Choice) -> int:
        if self._generator.random() >= self._rate:
            return 0
        return self._generator.randrange(1, choice.option_count)


def check_switches(schedule: Iterable[str]) -> list[str]:
    if isinstance(schedule, Iterable) and not isinstance(schedule, str):
        switches = list(schedule)
        if all(isinstance(switch, str) for switch in switches):
            return switches
    raise TypeError(
        f"schedule is a list of switches, as a failure prints it, and not {schedule!r:.200}"
    )
