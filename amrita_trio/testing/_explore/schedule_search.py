"""The search for a schedule under which a scenario fails, and the shrinking of one that does.

Most races need only one or two switches. So the search first tries the schedule with no switch,
then all with one, then all with two, for as long as a whole *level* fits. That is known as delay
bounding. The trials that are left go to random schedules, which reach the deep bugs, and to
schedules with a fault.
"""

from __future__ import annotations

import random
import time
from collections import Counter
from collections.abc import Sequence
from typing import Literal, TypeAlias

from ..._util import counted
from .exploration import Exploration, Fault
from .schedules import ListedSchedule, RandomSchedule, Schedule

_Kind: TypeAlias = Literal["whole level", "part of a level", "random", "with a fault"]

# The systematic trials may use this share of all. The random ones fill up to the second share, and
# so leave the rest for those with a fault.
_SHARE_FOR_LEVELS = 0.6
_SHARE_WITHOUT_FAULTS = 0.8
_MOST_SCHEDULES_PER_FAULT = 10
_MOST_TRIALS_TO_SHRINK = 300


class ScheduleSearch:
    """Makes up to ``most_trials`` trials of schedules, and knows what they have covered.

    The search also ends once its trials have taken so many real ``seconds``.
    """

    def __init__(self, exploration: Exploration, most_trials: int, seconds: float) -> None:
        self.switches: int | None = None  # All schedules with up to so many have been tried.
        self.is_exhaustive = False
        self.failing_switches: list[str] | None = None  # Of the failure that has been raised.

        self._exploration = exploration
        self._most_trials = most_trials
        self._seconds_left = seconds
        self._generator = random.Random(exploration.seed)
        self._trial_counts: Counter[_Kind] = Counter()
        self._plain_choice_count = 0  # Of the last trial that has had no switch.
        self._runs_differ = False

    @property
    def trial_count(self) -> int:
        return self._trial_counts.total()

    def _has_room(self, share: float) -> bool:
        """Whether another trial may be made, if so far they may use this share of all."""
        # Each trial with such a thread costs a real second, and its order is not ours to choose.
        if self._exploration.has_had_a_free_thread or self._seconds_left <= 0:
            return False
        return self.trial_count < share * self._most_trials

    def search_without_faults(self, leaves_room_for_faults: bool) -> None:
        __tracebackhide__ = True
        self._search_levels()
        share = _SHARE_WITHOUT_FAULTS if leaves_room_for_faults else 1
        while self._has_room(share) and not self.is_exhaustive:
            self._try(self._random_schedule())
            self._trial_counts["random"] += 1

    def search_with_faults(self, faults: Sequence[Fault]) -> None:
        """Half of the trials at most take one fault each with no switch. The others are random."""
        __tracebackhide__ = True
        faults = self._generator.sample(faults, len(faults))
        plain_count = min(len(faults), (self._most_trials - self.trial_count + 1) // 2)
        for number in range(len(faults) * _MOST_SCHEDULES_PER_FAULT):
            if not self._has_room(1):
                return
            schedule = ListedSchedule([]) if number < plain_count else self._random_schedule()
            if self._try(schedule, faults[number % len(faults)]):
                self._trial_counts["with a fault"] += 1
            else:  # Under this schedule, the run has not come to the fault's place.
                self._trial_counts["random"] += 1

    def _random_schedule(self) -> Schedule:
        return RandomSchedule(self._generator, self._plain_choice_count)

    def _search_levels(self) -> None:
        __tracebackhide__ = True
        level: list[list[str]] = [[]]
        switch_count = 0
        while level:
            tried = self._try_level(level)
            if len(tried) < len(level):
                return
            self._trial_counts["whole level"] += self._trial_counts.pop("part of a level")
            self.switches = switch_count
            switch_count += 1
            # A sample of the schedules with one switch is worth having. But a deeper level is so
            # large that random schedules, which try many switches at once, do better than a sample.
            total = self.trial_count + sum(map(_count_successors, tried))
            fits = total <= _SHARE_FOR_LEVELS * self._most_trials
            if switch_count > 1 and not fits:
                return
            level = self._next_level(tried)
        self.is_exhaustive = True

    def _next_level(self, level: list[ListedSchedule]) -> list[list[str]]:
        """The schedules with one more switch. It comes last, so that each is made only once.

        The room or the time may run out within the level. So it is shuffled, and the later turns of
        a loop come after all that is new.
        """
        successors = [
            (choice.visit, [*schedule.switches, switch])
            for schedule in level
            for choice in schedule.choices_after_last_switch
            for switch in choice.switches()
        ]
        self._generator.shuffle(successors)
        successors.sort(key=lambda pair: pair[0])
        return [switches for _, switches in successors]

    def _try_level(self, level: list[list[str]]) -> list[ListedSchedule]:
        """Returns the schedules that there was room for."""
        __tracebackhide__ = True
        tried: list[ListedSchedule] = []
        for switches in level:
            if not self._has_room(_SHARE_FOR_LEVELS):
                break
            schedule = ListedSchedule(switches)
            self._try(schedule)
            self._trial_counts["part of a level"] += 1
            if schedule.unmet:  # An earlier trial went the same way, and did come to that choice.
                self._runs_differ = True
                break
            tried.append(schedule)
        return tried

    def _try(self, schedule: Schedule, fault: Fault | None = None) -> bool:
        """Make a trial, and raise the shrunk failure if it fails. Says if a fault was injected."""
        __tracebackhide__ = True
        start = time.monotonic()
        try:
            runner = self._exploration.trial(schedule, fault)
        except AssertionError as error:
            failure = error
        else:
            self._seconds_left -= time.monotonic() - start
            if not schedule.switches:
                self._plain_choice_count = len(schedule.choices)
            return bool(runner.injected)
        # This is outside the handler, so that one failure does not become the context of the next.
        shrinker = _Shrinker(self._exploration, failure, schedule.switches, fault)
        shrinker.shrink()
        self.failing_switches = shrinker.switches
        raise shrinker.failure

    def __str__(self) -> str:
        if not self._most_trials:
            return "The order of tasks was not searched; pass schedules=300 for that."
        sentences = []
        if self.trial_count:
            schedules = counted(self.trial_count, "schedule")
            sentences.append(f"{schedules} passed: {', '.join(self._describe_trials())}.")
        if self._runs_differ:
            sentences.append("Runs differ under the same schedule, so a failure may not replay.")
        if self._exploration.has_had_a_free_thread:
            sentences.append(
                "A thread blocked for over a second, which ended the search for races."
            )
        elif self._seconds_left <= 0:
            sentences.append("That search ran out of time; pass schedules= for a longer one.")
        return " ".join(sentences)

    def _describe_trials(self) -> list[str]:
        counts = self._trial_counts
        parts = []
        if self.is_exhaustive:
            parts.append(f"all {counts['whole level']:,} that there are")
        elif self.switches == 0:
            parts.append("the one with no switch")
        elif self.switches is not None:
            limit = counted(self.switches, "switch", "es")
            parts.append(f"all {counts['whole level']:,} with up to {limit}")
        if counts["part of a level"]:
            parts.append(f"{counts['part of a level']:,} with one more")
        if counts["random"]:
            parts.append(f"{counts['random']:,} at random")
        if counts["with a fault"]:
            parts.append(f"{counts['with a fault']:,} with a fault")
        return parts


def _count_successors(schedule: Schedule) -> int:
    return sum(choice.option_count - 1 for choice in schedule.choices_after_last_switch)


class _Shrinker:
    """Owns the smallest failing trial so far: its ``failure``, its ``switches`` and its fault."""

    def __init__(
        self,
        exploration: Exploration,
        failure: AssertionError,
        switches: list[str],
        fault: Fault | None,
    ) -> None:
        self._exploration = exploration
        self.failure = failure
        self.switches = switches
        self._fault = fault
        self._trials_left = _MOST_TRIALS_TO_SHRINK

    def shrink(self) -> None:
        """Find a failing trial that needs its fault and each of its switches."""
        if not self._still_fails(self.switches, self._fault):
            self.failure.add_note(
                "The same schedule passed when it was tried again. So the scenario depends on "
                "something that explore does not control, or keeps something between trials."
            )
            return
        while self._take_something_out():
            pass

    def _take_something_out(self) -> bool:
        if self._fault is not None and self._still_fails(self.switches, None):
            return True
        count_before = len(self.switches)
        size = count_before
        while size:
            self._take_out_runs_of(size)
            size //= 2
        return len(self.switches) < count_before

    def _take_out_runs_of(self, size: int) -> None:
        start = 0
        while start < len(self.switches):
            fewer = self.switches[:start] + self.switches[start + size :]
            if not self._still_fails(fewer, self._fault):
                start += size

    def _still_fails(self, switches: list[str], fault: Fault | None) -> bool:
        """Make the trial, and keep it if it fails."""
        if not self._trials_left:
            return False
        self._trials_left -= 1
        schedule = ListedSchedule(switches)
        try:
            self._exploration.trial(schedule, fault)
        except AssertionError as failure:
            self.failure = failure
            self.switches = schedule.switches  # These may be fewer still.
            self._fault = fault
            return True
        return False
