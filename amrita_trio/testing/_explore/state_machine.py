"""A Hypothesis state machine whose rules are the things that can happen to a scenario's run.

Each instance of the machine is one trial. The run is live, and stands still between two rules. Each
rule lets it pass ``after`` fault points, and acts at the next one.

What Hypothesis draws for a seed depends on the names of the rules and on their strategies. To
change either changes what users' seeded tests find.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, TypeAlias

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from ...node.core import NodeComposeRendered
from ...runtime.workflow import WorkflowInterpreter
from .findings import FAULTS, choose_faults, finish_and_check
from .scenario import Scenario, Signal, check_scenario, check_signals, format_call
from .schedule_strategy import schedules_of
from .schedules import ListedSchedule, check_switches
from .trial_runner import TrialRunner, TrialSettings, resolve_target

Target: TypeAlias = str | Sequence[int]

_RULES = (*FAULTS, "pause", "send", "restore", "jump", "call")
_MAX_POINTS = 3000


def _sampled_from_machine(choices: Callable[[Any], Sequence[Any]]) -> st.SearchStrategy[Any]:
    """A strategy for one of ``choices(machine)``, which are not known before ``begin`` has run."""
    return st.runner().flatmap(lambda machine: st.sampled_from(choices(machine)))


def _rule(**strategies: Any) -> Callable[[Callable[..., None]], Any]:
    """Make a method a rule that takes ``after``, and that is used only if its name is enabled."""
    # Half of the rules act right after the previous one, and the others anywhere in the run.
    soon = st.integers(0, 3)
    anywhere = _sampled_from_machine(lambda machine: range(machine._point_count + 1))
    after = soon | anywhere

    def decorate(method: Callable[..., None]) -> Any:
        if_enabled = precondition(lambda machine: method.__name__ in machine._enabled_rules)
        as_rule: Any = rule(after=after, **strategies)
        return if_enabled(as_rule(method))

    return decorate


class ScenarioMachine(RuleBasedStateMachine):
    """The base of what ``state_machine`` returns. Its subclass has the user's arguments.

    An instance owns the runner of one trial, from ``begin`` until ``teardown``.
    """

    _trial_settings: ClassVar[TrialSettings]
    _given_rules: ClassVar[Iterable[str] | None]
    _given_targets: ClassVar[list[Target] | None]
    # How many fault points an undisturbed run has. The first instance finds that out for all.
    _point_count: ClassVar[int | None] = None
    _runner: TrialRunner | None = None

    @property
    def pc(self) -> WorkflowInterpreter[Any] | None:
        """The top interpreter of the present run, for the invariants of a subclass."""
        if self._runner is None:
            return None
        return self._runner.run.pc

    def begin(self, schedule: int | Iterable[str]) -> None:
        """Start the trial. ``schedule`` is a list of switches, or else a seed."""
        if self._point_count is None:
            undisturbed = TrialRunner(self._trial_settings, seed=0)
            self._finish(undisturbed)
            type(self)._point_count = len(undisturbed.points_passed)

        if isinstance(schedule, int):
            runner = TrialRunner(self._trial_settings, seed=schedule)
        else:
            listed = ListedSchedule(check_switches(schedule))
            runner = TrialRunner(self._trial_settings, seed=0, schedule=listed)
        rules = choose_faults("rules", self._given_rules, _RULES, runner)
        self._enabled_rules = ["advance", *rules]
        # From here on teardown() finishes the trial, also if one of the checks below fails.
        self._runner = runner

        graph = runner.run.graph
        self._targets = self._given_targets or [*graph.alias2vector_map, *_all_addresses(graph)]
        for target in self._targets:
            graph.calc.find_addr(resolve_target(graph, target))  # This raises if there is none.

        if not self._trial_settings.signals and "send" in self._enabled_rules:
            if self._given_rules is not None:
                raise ValueError("the rule 'send' has nothing to send; pass signals=")
            self._enabled_rules.remove("send")

    # Hypothesis does not shrink its simplest example, which uses the first rule by name. So that
    # rule has to be harmless, or it would stay in every report.
    @_rule()
    def advance(self, after: int) -> None:
        self._inject("advance", after)

    @_rule()
    def terminate(self, after: int) -> None:
        self._inject("terminate", after)

    @_rule()
    def cancel(self, after: int) -> None:
        self._inject("cancel", after)

    @_rule()
    def interrupt(self, after: int) -> None:
        self._inject("interrupt", after)

    @_rule()
    def error(self, after: int) -> None:
        self._inject("error", after)

    @_rule()
    def crash(self, after: int) -> None:
        self._inject("crash", after)

    @_rule(seconds=st.sampled_from([0, 1, 60, 3600, 86_400]))
    def pause(self, after: int, seconds: float) -> None:
        self._inject("pause", after, seconds)

    @_rule(signal=_sampled_from_machine(lambda machine: machine._trial_settings.signals))
    def send(self, after: int, signal: Signal) -> None:
        self._inject("send", after, signal)

    @_rule()
    def restore(self, after: int) -> None:
        self._inject("restore", after)

    @_rule(to=_sampled_from_machine(lambda machine: machine._targets))
    def jump(self, after: int, to: Target) -> None:
        self._inject("jump", after, to)

    @_rule(to=_sampled_from_machine(lambda machine: machine._targets))
    def call(self, after: int, to: Target) -> None:
        self._inject("call", after, to)

    def teardown(self) -> None:
        __tracebackhide__ = True
        runner = self._runner
        self._runner = None
        if runner is not None:
            self._finish(runner)

    def _inject(self, kind: str, after: int, argument: object = None) -> None:
        assert self._runner is not None, "call begin() first"
        points_passed = itertools.count()
        self._runner.inject(kind, lambda point: next(points_passed) >= after, argument)

    def _finish(self, runner: TrialRunner) -> None:
        __tracebackhide__ = True
        how_to_replay = "To replay it, paste the steps that Hypothesis prints."
        finish_and_check(runner, lambda: how_to_replay)


class _MachineWithBugs(ScenarioMachine):
    """Adds the rule "bug", for a machine that has all rules or that names this one.

    Even a rule that is not enabled changes what Hypothesis draws. Seeded tests that name their
    rules must keep finding what they find with release 1.1.0, which lacks this rule.
    """

    @_rule()
    def bug(self, after: int) -> None:
        self._inject("bug", after)


def state_machine(
    scenario: Scenario,
    rules: Iterable[str] | None = None,
    *,
    signals: Iterable[Signal] = (),
    targets: Iterable[Target] | None = None,
    resume: bool | None = None,
) -> type[ScenarioMachine]:
    """A ``RuleBasedStateMachine`` for a scenario of ``explore``. Use its ``TestCase``.

    ``rules`` names those to use. ``targets`` are the aliases and addresses to jump to and to call,
    by default all that the graph has.
    """
    check_scenario(scenario)
    settings = TrialSettings(scenario, check_signals(signals), resume, _MAX_POINTS)
    rules = _check_optional_list("rules", rules)
    targets = _check_optional_list("targets", targets)
    # A report by Hypothesis begins with `state = <the name of the class>()`. If the class is named
    # after the call that makes it, the report can be pasted as it is.
    class_name = format_call(
        "state_machine",
        scenario,
        rules=rules,
        signals=list(settings.signals) or None,
        targets=targets,
        resume=resume,
    )
    base = ScenarioMachine
    if rules is None or "bug" in rules:
        base = _MachineWithBugs
    # To find the schedules runs the scenario, which has to wait until the test does.
    schedules = st.deferred(lambda: schedules_of(settings))
    attributes = {
        "begin": initialize(schedule=schedules)(base.begin),
        "_trial_settings": settings,
        "_given_rules": rules,
        "_given_targets": targets,
    }
    return type(class_name, (base,), attributes)


def _check_optional_list(keyword: str, given: Iterable[Any] | None) -> list[Any] | None:
    if given is None:
        return None
    if isinstance(given, str):
        raise TypeError(f"{keyword} is a list: write [{given!r}]")
    items = list(given)
    if not items:
        raise ValueError(f"{keyword} is empty; name some, or leave it out for all")
    return items


def _all_addresses(container: NodeComposeRendered) -> Iterator[list[int]]:
    for index, item in enumerate(container):
        yield [index]
        if isinstance(item, NodeComposeRendered):
            for inner_address in _all_addresses(item):
                yield [index, *inner_address]
