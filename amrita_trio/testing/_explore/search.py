"""``explore``: a trial for each fault at each fault point of a run, and for many schedules."""

from __future__ import annotations

import random
import sys
from collections.abc import Hashable, Iterable, Sequence
from math import inf

import attrs

from ..._util import check_count, did_you_mean, name_of
from .._progress import StatusLine
from .exploration import DEFAULT_BUDGET, Exploration, Fault
from .fault_points import FaultPoint
from .findings import FAULTS, choose_faults
from .report import Report
from .scenario import Scenario, Signal, check_scenario, check_signals
from .schedule_search import ScheduleSearch
from .schedules import ListedSchedule, check_switches
from .trial_runner import TrialSettings, can_inject

_LONGEST_RUNS_PER_BUDGET = 100  # One run may use the budget divided by this.
# By default there is one schedule for so much of the budget. A run has about as many schedules with
# one switch as it has points, so each point adds some more.
_BUDGET_PER_SCHEDULE = 1000
_SCHEDULES_PER_POINT = 2
# A scenario may be long, or slow in ways that the budget does not see. Unless the user has asked
# for a number of schedules, they get so much real time with the default budget.
_SECONDS_FOR_SCHEDULES = 5


def explore(
    scenario: Scenario,
    faults: Iterable[str] | None = None,
    *,
    signals: Iterable[Signal] = (),
    resume: bool | None = None,
    seed: int = 0,
    budget: int = DEFAULT_BUDGET,
    schedules: int | None = None,
    at: str | None = None,
    schedule: Iterable[str] | None = None,
) -> Report:
    """Try many orders of tasks, and each fault at each step's start, waits and end.

    The first failure is an AssertionError, which ends with the call that replays it.

    ``scenario`` is a generator function: it yields an interpreter or a ``DurableRun``, and then
    checks what that did. With ``resume``, a run that a fault has ended goes on before the check; by
    default only a durable one does. ``seed`` picks whatever is random. The trials of faults pass at
    most about ``budget`` places together, and one run a hundredth of that. ``schedules`` is the
    most orders of tasks to try. ``at`` names the one place to try, and ``schedule`` the one order.
    With ``at`` or with an empty list of faults, other orders are tried only if you ask for them.
    """
    __tracebackhide__ = True
    check_scenario(scenario)
    max_points = max(1, check_count("budget", budget) // _LONGEST_RUNS_PER_BUDGET)
    settings = TrialSettings(scenario, check_signals(signals), resume, max_points)
    if schedules is not None:
        check_count("schedules", schedules, least=0)
    switches = None
    if schedule is not None:
        switches = check_switches(schedule)
        if schedules is not None:
            raise TypeError("schedule= names the one schedule to try, so leave out schedules=")
    with StatusLine() as status_line:
        counter = _TrialCounter(status_line, name_of(scenario))
        exploration = Exploration(settings, seed, budget, counter.count_trial)
        report = _Search(exploration, counter, at, switches, schedules).run(faults)
    print(f"explore({name_of(scenario)}): {report}", file=sys.stderr)
    return report


@attrs.define
class _Search:
    """Makes the trials of one call of ``explore`` in their order, and counts them."""

    _exploration: Exploration
    _counter: _TrialCounter
    _at: str | None
    _switches: list[str] | None  # Of the one schedule that all trials follow, if there is one.
    _most_schedules: int | None
    _listed_schedules: list[ListedSchedule] = attrs.Factory(list)
    # The faults whose trials could have gone another way. A handler may be the first to fork.
    _faults_with_choices: list[Fault] = attrs.Factory(list)

    def run(self, given_faults: Iterable[str] | None) -> Report:
        __tracebackhide__ = True
        exploration = self._exploration
        undisturbed = exploration.begin(self._next_schedule())
        kinds = choose_faults("faults", given_faults, FAULTS, undisturbed)
        exploration.finish(undisturbed)
        points = undisturbed.points_passed
        if self._at is not None:
            points = [_find_point(self._at, points)]
        faults = _plan_faults(kinds, points)

        most_schedules = self._choose_most_schedules(kinds, len(points))
        search = ScheduleSearch(exploration, most_schedules, self._seconds_for_schedules())
        self._counter.total = len(faults)
        # A race that needs no fault comes first, or the trial of some fault might get its blame.
        if undisturbed.has_met_a_choice:
            self._counter.total += most_schedules
            search.search_without_faults(leaves_room_for_faults=bool(faults))
        passed, missed = self._try_faults(faults)
        search.search_with_faults(self._faults_with_choices)

        about_schedules = ""
        schedule_count = search.trial_count
        if self._switches is not None:
            about_schedules = "Only the given schedule was tried."
            schedule_count = 1
        elif undisturbed.has_met_a_choice or self._faults_with_choices:
            about_schedules = str(search)
        return Report(
            places=len(points),
            trials=passed,
            untried=len(faults) - passed - missed,
            missed=missed,
            cut=exploration.was_cut,
            waiting=tuple(undisturbed.left_waiting),
            schedules=schedule_count,
            switches=search.switches,
            all_schedules=search.is_exhaustive or not undisturbed.has_met_a_choice,
            unmet=self._unmet_switches(),
            about_schedules=about_schedules,
        )

    def _try_faults(self, faults: Sequence[Fault]) -> tuple[int, int]:
        """Returns how many trials have passed, and how many have not come to their place."""
        __tracebackhide__ = True
        passed = 0
        missed = 0
        budget_used = 0
        for fault in faults:
            if budget_used >= self._exploration.budget:
                break
            runner = self._exploration.trial(self._next_schedule(), fault)
            if runner.injected:
                passed += 1
                if runner.has_met_a_choice:
                    self._faults_with_choices.append(fault)
            else:
                missed += 1
            budget_used += len(runner.points_passed)
        return passed, missed

    def _choose_most_schedules(self, kinds: Sequence[str], point_count: int) -> int:
        if self._most_schedules is not None:
            return self._most_schedules
        # Such a call names its trials, as a replay does. With no faults, that is exactly one run.
        if not kinds or self._at is not None or self._switches is not None:
            return 0
        return self._exploration.budget // _BUDGET_PER_SCHEDULE + _SCHEDULES_PER_POINT * point_count

    def _seconds_for_schedules(self) -> float:
        if self._most_schedules is not None:
            return inf
        return _SECONDS_FOR_SCHEDULES * max(1, self._exploration.budget / DEFAULT_BUDGET)

    def _next_schedule(self) -> ListedSchedule | None:
        """The given schedule, afresh for one trial. With None, the trial follows its seed."""
        if self._switches is None:
            return None
        self._listed_schedules.append(ListedSchedule(self._switches))
        return self._listed_schedules[-1]

    def _unmet_switches(self) -> tuple[str, ...]:
        if not self._listed_schedules:
            return ()
        first, *others = self._listed_schedules
        return tuple(name for name in first.unmet if all(name in other.unmet for other in others))


def _find_point(name: str, points: Sequence[FaultPoint]) -> FaultPoint:
    by_name = {point.name: point for point in points}
    if name not in by_name:
        hint = did_you_mean(name, by_name, "leave out at=, to try every place that it has now")
        raise ValueError(f"the run does not come to {name!r}; {hint}")
    return by_name[name]


def _plan_faults(kinds: Sequence[str], points: Sequence[FaultPoint]) -> list[Fault]:
    """Each fault at each point where it can happen, with the most promising points first.

    The budget may not last for all. So the first visit to each site comes first, in the order of
    the run. The later visits follow shuffled, so that any prefix of them is a fair sample.
    """
    first_visits: dict[Hashable, FaultPoint] = {}
    later_visits = []
    for point in points:
        if point.site in first_visits:
            later_visits.append(point)
        else:
            first_visits[point.site] = point
    random.Random(0).shuffle(later_visits)

    plan = []
    for point in [*first_visits.values(), *later_visits]:
        plan += [Fault(kind, point) for kind in kinds if can_inject(kind, point)]
    return plan


@attrs.define
class _TrialCounter:
    """Shows how many trials have been made. Their total is known after the undisturbed run."""

    _status_line: StatusLine
    _scenario_name: str
    total: int | None = None
    _count: int = 0

    def count_trial(self, _schedule: object) -> None:
        if self.total is None:
            return
        self._count += 1
        total = max(self.total, self._count)  # To shrink a failure takes further trials.
        progress = f"trial {self._count:,} of {total:,}"
        self._status_line.show(f"explore({self._scenario_name}): {progress}")
