"""``explore``: one trial for each fault at each fault point of a scenario's run."""

from __future__ import annotations

import random
import sys
import time
from collections.abc import Hashable, Iterable, Sequence

import attrs

from ..._util import check_count, did_you_mean, name_of
from .fault_points import FaultPoint
from .findings import FAULTS, choose_faults, finish_and_check
from .scenario import Scenario, Signal, check_scenario, check_signals, format_call
from .trial_runner import TrialRunner, TrialSettings, can_inject

_DEFAULT_BUDGET = 300_000
_LONGEST_RUNS_PER_BUDGET = 100  # One run may use the budget divided by this.
_SECONDS_BETWEEN_UPDATES = 0.1


@attrs.frozen
class Report:
    """What ``explore`` has covered.

    ``untried`` counts the trials that the budget had no room for, and ``missed`` those whose run
    did not come to its place. With ``cut``, a run was cancelled for its length. ``waiting`` names
    the signals for which the undisturbed run was left waiting.
    """

    places: int
    trials: int
    untried: int = 0
    missed: int = 0
    cut: bool = False
    waiting: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        return not (self.untried or self.missed or self.cut or self.waiting)

    def __str__(self) -> str:
        sentences = [f"{self.trials:,} trials at {self.places:,} places passed."]
        if self.untried:
            sentences.append(f"The budget was reached with {self.untried:,} trials left.")
        if self.cut:
            sentences.append("The budget was reached in a run, which was cancelled there.")
        if self.missed:
            sentences.append(f"{self.missed:,} trials never came to their place, so runs differ.")
        if self.waiting:
            sentences.append(f"The run was left waiting for {', '.join(map(repr, self.waiting))}.")
        return " ".join(sentences)


def explore(
    scenario: Scenario,
    faults: Iterable[str] | None = None,
    *,
    signals: Iterable[Signal] = (),
    resume: bool | None = None,
    seed: int = 0,
    budget: int = _DEFAULT_BUDGET,
    at: str | None = None,
) -> Report:
    """Try each fault at each step's start, waits and end. The first failure is an AssertionError.

    ``scenario`` is a generator function: it yields an interpreter or a ``DurableRun``, and then
    checks what that did. With ``resume``, a run that a fault has ended goes on before the check; by
    default only a durable one does. ``seed`` picks the order of tasks. The trials together pass at
    most about ``budget`` places, and one run a hundredth of that. ``at`` names one place to try.
    """
    __tracebackhide__ = True
    check_scenario(scenario)
    max_points = max(1, check_count("budget", budget) // _LONGEST_RUNS_PER_BUDGET)
    settings = TrialSettings(scenario, check_signals(signals), resume, max_points)
    report = _Exploration(settings, seed, budget).run(faults, at)
    print(f"explore({name_of(scenario)}): {report}", file=sys.stderr)
    return report


@attrs.frozen
class _Exploration:
    """One call of ``explore``. All of its trials have the same settings and the same seed."""

    settings: TrialSettings
    seed: int
    budget: int

    def run(self, given_faults: Iterable[str] | None, at: str | None) -> Report:
        __tracebackhide__ = True
        undisturbed = TrialRunner(self.settings, self.seed)
        faults = choose_faults("faults", given_faults, FAULTS, undisturbed)
        self._finish(undisturbed, faults=[], at=None)
        points = undisturbed.points_passed
        if at is not None:
            points = [_find_point(at, points)]
        plan = _plan_trials(faults, points)

        passed = 0
        missed = 0
        budget_used = 0
        was_cut = undisturbed.was_cut
        with _ProgressLine(name_of(self.settings.scenario), len(plan)) as progress:
            for fault, point in plan:
                if budget_used >= self.budget:
                    break
                progress.show(passed + missed)
                runner = TrialRunner(self.settings, self.seed)
                runner.inject(fault, point.has_same_name)
                self._finish(runner, faults=[fault], at=point.name)
                if runner.injected:
                    passed += 1
                else:
                    missed += 1
                was_cut |= runner.was_cut
                budget_used += len(runner.points_passed)
        return Report(
            places=len(points),
            trials=passed,
            untried=len(plan) - passed - missed,
            missed=missed,
            cut=was_cut,
            waiting=tuple(undisturbed.left_waiting),
        )

    def _finish(self, runner: TrialRunner, faults: list[str], at: str | None) -> None:
        """Finish a trial. ``faults`` and ``at`` are the arguments that would repeat it."""
        __tracebackhide__ = True
        # A keyword that has its default is passed as None, which leaves it out.
        call = format_call(
            "explore",
            self.settings.scenario,
            faults=faults,
            at=at,
            signals=list(self.settings.signals) or None,
            resume=self.settings.resume,
            seed=self.seed or None,
            budget=None if self.budget == _DEFAULT_BUDGET else self.budget,
        )
        finish_and_check(runner, self.settings.scenario, f"To replay it: {call}")


def _find_point(name: str, points: Sequence[FaultPoint]) -> FaultPoint:
    by_name = {point.name: point for point in points}
    if name not in by_name:
        hint = did_you_mean(name, by_name, "leave out at=, to try every place that it has now")
        raise ValueError(f"the run does not come to {name!r}; {hint}")
    return by_name[name]


def _plan_trials(
    faults: Sequence[str], points: Sequence[FaultPoint]
) -> list[tuple[str, FaultPoint]]:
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
        plan += [(fault, point) for fault in faults if can_inject(fault, point)]
    return plan


@attrs.define
class _ProgressLine:
    """One line that is rewritten in place and wiped at the end, if stderr is a terminal."""

    _scenario_name: str
    _total: int
    _next_update: float = 0.0

    def __enter__(self) -> _ProgressLine:
        return self

    def __exit__(self, *_: object) -> None:
        self._write("")

    def show(self, done: int) -> None:
        now = time.monotonic()
        if now >= self._next_update:
            self._next_update = now + _SECONDS_BETWEEN_UPDATES
            self._write(f"explore({self._scenario_name}): trial {done + 1:,} of {self._total:,}")

    def _write(self, text: str) -> None:
        if sys.stderr.isatty():
            # Go back to the start of the line, and erase it.
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
