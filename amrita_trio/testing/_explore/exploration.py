"""What all the trials of one call of ``explore`` share."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from .fault_points import FaultPoint
from .findings import finish_and_check
from .scenario import format_call
from .schedules import Schedule
from .trial_runner import TrialRunner, TrialSettings

DEFAULT_BUDGET = 300_000


@attrs.frozen
class Fault:
    """One kind of fault, at the fault point that has the same name as ``point``."""

    kind: str
    point: FaultPoint


@attrs.define
class Exploration:
    """Makes the trials, all with the same settings and seed, and says how to replay a failure."""

    settings: TrialSettings
    seed: int
    budget: int
    on_trial: Callable[[Schedule | None], None]
    was_cut: bool = False  # Whether the budget has ended some trial.
    has_had_a_free_thread: bool = False

    def trial(self, schedule: Schedule | None, fault: Fault | None = None) -> TrialRunner:
        """Make a whole trial. If it fails, raise an ``AssertionError``."""
        __tracebackhide__ = True
        runner = self.begin(schedule)
        if fault is not None:
            runner.inject(fault.kind, fault.point.has_same_name)
        self.finish(runner, fault)
        return runner

    def begin(self, schedule: Schedule | None) -> TrialRunner:
        self.on_trial(schedule)
        return TrialRunner(self.settings, self.seed, schedule)

    def finish(self, runner: TrialRunner, fault: Fault | None = None) -> None:
        __tracebackhide__ = True
        finish_and_check(runner, lambda: f"To replay it: {self._replay_call(runner, fault)}")
        self.was_cut |= runner.was_cut
        self.has_had_a_free_thread |= runner.has_had_a_free_thread

    def _replay_call(self, runner: TrialRunner, fault: Fault | None) -> str:
        faults = []
        at = None
        if fault is not None and (runner.injected or runner.schedule is None):
            faults = [fault.kind]
            at = fault.point.name
        # A keyword that has its default is passed as None, which leaves it out.
        return format_call(
            "explore",
            self.settings.scenario,
            faults=faults,
            at=at,
            schedule=None if runner.schedule is None else runner.schedule.switches,
            signals=list(self.settings.signals) or None,
            resume=self.settings.resume,
            seed=self.seed or None,
            budget=None if self.budget == DEFAULT_BUDGET else self.budget,
        )
