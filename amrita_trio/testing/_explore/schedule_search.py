"""The search for a schedule under which a scenario fails, and the shrinking of one that does.

Most races need only one or two switches. So the search first tries the schedule with no switch,
then all with one, then all with two, for as long as a whole level fits into its allowance. That is
known as delay bounding. The rest of the allowance goes to random schedules, which reach the deep
bugs. Some of those also get a fault.
"""

from __future__ import annotations

import random
import time
from collections.abc import Sequence

from .exploration import Exploration, Fault
from .report import counted
from .schedules import ListedSchedule, RandomSchedule, Schedule

# Of the allowance, so much is kept for random schedules, and so much for those with a fault.
_RANDOM_SHARE = 0.2
_FAULT_SHARE = 0.2
_MOST_TRIALS_TO_SHRINK = 300


class ScheduleSearch:
    """Owns the allowance for the schedules of one exploration, and what they have covered.

    The allowance is a number of trials. The search also ends once they have taken ``seconds``.
    """

    def __init__(
        self, exploration: Exploration, allowance: int, seconds: float, faults: Sequence[Fault]
    ) -> None:
        self.switches: int | None = None  # All schedules with up to so many have been tried.
        self.is_exhaustive = False

        self._exploration = exploration
        self._faults = faults
        self._allowance = allowance
        self._allowance_for_faults = int(allowance * _FAULT_SHARE) if faults else 0
        self._seconds_left = seconds
        self._generator = random.Random(exploration.seed)
        self._choice_count = 0  # Of the schedule that has no switch.
        self._systematic_count = 0  # The trials of the levels that are complete.
        self._unfinished_level_count = 0
        self._random_count = 0
        self._fault_count = 0

    @property
    def trial_count(self) -> int:
        systematic = self._systematic_count + self._unfinished_level_count
        return systematic + self._random_count + self._fault_count

    @property
    def _may_go_on(self) -> bool:
        # Each trial with such a thread costs a real second, and its order is not ours to choose.
        return self._seconds_left > 0 and not self._exploration.has_had_a_free_thread

    def search_without_faults(self) -> None:
        __tracebackhide__ = True
        allowance = self._allowance - self._allowance_for_faults
        if allowance:
            self._search_systematically(allowance - int(self._allowance * _RANDOM_SHARE))
        while self.trial_count < allowance and self._may_go_on and not self.is_exhaustive:
            self._try(RandomSchedule(self._generator, self._choice_count))
            self._random_count += 1

    def search_with_faults(self) -> None:
        __tracebackhide__ = True
        allowance = self._allowance_for_faults
        if self.is_exhaustive:  # A program that has few schedules would only get repeats.
            allowance = min(allowance, len(self._faults) * self._systematic_count)
        faults = list(self._faults)
        self._generator.shuffle(faults)
        for number in range(allowance):
            if not self._may_go_on:
                return
            schedule = RandomSchedule(self._generator, self._choice_count)
            has_injected = self._try(schedule, faults[number % len(faults)])
            if has_injected:
                self._fault_count += 1
            else:  # Under this schedule, the run has not come to the fault's place.
                self._random_count += 1

    def _search_systematically(self, allowance: int) -> None:
        __tracebackhide__ = True
        level: list[list[str]] = [[]]
        switch_count = 0
        while level:
            tried = []
            for switches in level:
                if not self._may_go_on:
                    return
                schedule = ListedSchedule(switches)
                self._try(schedule)
                self._unfinished_level_count += 1
                tried.append(schedule)
            self._systematic_count += len(tried)
            self._unfinished_level_count = 0
            if not switch_count:
                self._choice_count = len(tried[0].choices)
            self.switches = switch_count
            switch_count += 1
            # A part of a level would cover only the start of the run. Random schedules do better.
            if self._systematic_count + sum(map(_count_successors, tried)) > allowance:
                return
            level = [successor for schedule in tried for successor in _successors(schedule)]
        self.is_exhaustive = True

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
            return bool(runner.injected)
        # This is outside the handler, so that one failure does not become the context of the next.
        raise _Shrinker(self._exploration, failure, schedule.switches, fault).shrink()

    def __str__(self) -> str:
        parts = []
        if self.is_exhaustive:
            parts.append(f"all {self._systematic_count:,} that there are")
        elif self.switches == 0:
            parts.append("the one with no switch")
        elif self.switches is not None:
            limit = counted(self.switches, "switch", "es")
            parts.append(f"all {self._systematic_count:,} with up to {limit}")
        if self._unfinished_level_count:
            parts.append(f"{self._unfinished_level_count:,} with one more")
        if self._random_count:
            parts.append(f"{self._random_count:,} at random")
        if self._fault_count:
            parts.append(f"{self._fault_count:,} at random with a fault")

        sentences = []
        if self.trial_count:
            sentences.append(f"{counted(self.trial_count, 'schedule')} passed: {', '.join(parts)}.")
        else:
            sentences.append("The order of tasks was not searched; pass schedules=300 for that.")
        if self._exploration.has_had_a_free_thread and self._allowance:
            sentences.append("A thread blocked for over a second, which ended that search.")
        elif self._seconds_left <= 0:
            sentences.append("That search ran out of time; pass schedules= for a longer one.")
        return " ".join(sentences)


def _successors(schedule: Schedule) -> list[list[str]]:
    """The schedules with one more switch. It comes last, so that each is made only once."""
    return [
        [*schedule.switches, switch]
        for choice in schedule.choices_after_last_switch
        for switch in choice.switches()
    ]


def _count_successors(schedule: Schedule) -> int:
    return sum(choice.option_count - 1 for choice in schedule.choices_after_last_switch)


class _Shrinker:
    """Owns the smallest failing trial so far: its ``failure``, its switches and its fault."""

    def __init__(
        self,
        exploration: Exploration,
        failure: AssertionError,
        switches: list[str],
        fault: Fault | None,
    ) -> None:
        self._exploration = exploration
        self._failure = failure
        self._switches = switches
        self._fault = fault
        self._trials_left = _MOST_TRIALS_TO_SHRINK

    def shrink(self) -> AssertionError:
        """Returns the failure of a trial that needs its fault and each of its switches."""
        if not self._still_fails(self._switches, self._fault):
            self._failure.add_note(
                "The same schedule passed when it was tried again. So the scenario depends on "
                "something that explore does not control, or keeps something between trials."
            )
            return self._failure
        while self._take_something_out():
            pass
        return self._failure

    def _take_something_out(self) -> bool:
        if self._fault is not None and self._still_fails(self._switches, None):
            return True
        count_before = len(self._switches)
        size = count_before
        while size:
            self._take_out_runs_of(size)
            size //= 2
        return len(self._switches) < count_before

    def _take_out_runs_of(self, size: int) -> None:
        start = 0
        while start < len(self._switches):
            fewer = self._switches[:start] + self._switches[start + size :]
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
            self._failure = failure
            self._switches = schedule.switches  # These may be fewer still.
            self._fault = fault
            return True
        return False
