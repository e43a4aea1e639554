"""A Hypothesis state machine whose rules are the things that can happen to a scenario's run.

The run is live, and stands still between two rules. Each lets it pass so many places, and acts at
the next one.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, TypeAlias

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from ...node.core import NodeComposeRendered
from ...runtime.workflow import WorkflowInterpreter
from .findings import FAULTS, chosen, verdict
from .scenario import Scenario, Signal, call_text, check_scenario, check_signals
from .trial_runner import TrialRunner, TrialSettings, address_in

Target: TypeAlias = str | Sequence[int]

_RULES = (*FAULTS, "pause", "send", "restore", "jump", "call")
_LENGTH = 3000


def _own(choices: Callable[[Any], Sequence[Any]]) -> st.SearchStrategy[Any]:
    return st.runner().flatmap(lambda machine: st.sampled_from(choices(machine)))


def _rule(**arguments: Any) -> Callable[[Callable[..., None]], Any]:
    # Half of the rules come hard on the heels of the last, and the others anywhere in the run.
    after = st.integers(0, 3) | _own(lambda machine: range(machine._places + 1))

    def decorate(method: Callable[..., None]) -> Any:
        is_on = precondition(lambda machine: method.__name__ in machine._enabled)
        as_rule: Any = rule(after=after, **arguments)
        return is_on(as_rule(method))

    return decorate


class ScenarioMachine(RuleBasedStateMachine):
    _setting: ClassVar[TrialSettings]
    _rules: ClassVar[Iterable[str] | None]
    _given_targets: ClassVar[list[Target] | None]
    _places: ClassVar[int | None] = None  # Those of an undisturbed run.
    _runner: TrialRunner | None = None

    @property
    def pc(self) -> WorkflowInterpreter[Any] | None:
        """The top interpreter of the present run, for the invariants of a subclass."""
        return None if self._runner is None else self._runner.subject.pc

    @initialize(schedule=st.integers(0, 2**16))
    def begin(self, schedule: int) -> None:
        if self._places is None:
            self._finish(undisturbed := TrialRunner(self._setting, 0))
            type(self)._places = len(undisturbed.places)
        runner = TrialRunner(self._setting, schedule)
        self._enabled = ["advance", *chosen("rules", self._rules, _RULES, runner)]
        self._runner, graph = runner, runner.subject.graph
        self._targets = self._given_targets or [*graph.alias2vector_map, *_addresses(graph)]
        for target in self._targets:
            graph.calc.find_addr(address_in(graph, target))
        if not self._setting.signals and "send" in self._enabled:
            if self._rules is not None:
                raise ValueError("the rule 'send' has nothing to send; pass signals=")
            self._enabled.remove("send")

    # Hypothesis does not shrink its simplest example, so the first rule by name has to be harmless.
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

    @_rule(signal=_own(lambda machine: machine._setting.signals))
    def send(self, after: int, signal: Signal) -> None:
        self._inject("send", after, signal)

    @_rule()
    def restore(self, after: int) -> None:
        self._inject("restore", after)

    @_rule(to=_own(lambda machine: machine._targets))
    def jump(self, after: int, to: Target) -> None:
        self._inject("jump", after, to)

    @_rule(to=_own(lambda machine: machine._targets))
    def call(self, after: int, to: Target) -> None:
        self._inject("call", after, to)

    def teardown(self) -> None:
        __tracebackhide__ = True
        runner, self._runner = self._runner, None
        if runner is not None:
            self._finish(runner)

    def _inject(self, kind: str, after: int, argument: object = None) -> None:
        assert self._runner is not None, "call begin() first"
        passed = itertools.count()
        self._runner.inject(kind, lambda _: next(passed) >= after, argument)

    def _finish(self, runner: TrialRunner) -> None:
        __tracebackhide__ = True
        verdict(
            runner, self._setting.scenario, "To replay it, paste the steps that Hypothesis prints."
        )


class _MachineWithBugs(ScenarioMachine):
    """Even a rule that is off changes what Hypothesis draws, and so what a seeded test finds.

    This rule is newer than the others, so a machine that names its rules has it only on request.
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
    setting = TrialSettings(scenario, check_signals(signals), resume, _LENGTH)
    rules, targets = _kept("rules", rules), _kept("targets", targets)
    # Hypothesis reports `state = <the name of the class>()`, which this name makes true.
    name = call_text(
        "state_machine",
        scenario,
        rules=rules,
        signals=[*setting.signals] or None,
        targets=targets,
        resume=resume,
    )
    fields = {"_setting": setting, "_rules": rules, "_given_targets": targets}
    base = _MachineWithBugs if rules is None or "bug" in rules else ScenarioMachine
    return type(name, (base,), fields)


def _kept(what: str, given: Iterable[Any] | None) -> list[Any] | None:
    if isinstance(given, str):
        raise TypeError(f"{what} is a list: write [{given!r}]")
    if (kept := None if given is None else list(given)) == []:
        raise ValueError(f"{what} is empty; name some, or leave it out for all")
    return kept


def _addresses(container: NodeComposeRendered) -> Iterator[list[int]]:
    for index, item in enumerate(container):
        yield [index]
        if isinstance(item, NodeComposeRendered):
            yield from ([index, *rest] for rest in _addresses(item))
