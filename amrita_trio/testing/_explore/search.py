"""``explore``: one trial for each fault at each place of a scenario's run."""

from __future__ import annotations

import random
import sys
import time
from collections.abc import Iterable, Sequence

import attrs

from ..._util import check_count, did_you_mean, name_of
from .fault_points import FaultPoint
from .findings import FAULTS, chosen, verdict
from .scenario import Scenario, Signal, call_text, check_scenario, check_signals
from .trial_runner import TrialRunner, TrialSettings, applies

_BUDGET = 300_000
_SHARE_OF_A_RUN = 100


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
        notes = {
            f"The budget was reached with {self.untried:,} trials left": self.untried,
            "The budget was reached in a run, which was cancelled there": self.cut,
            f"{self.missed:,} trials never came to their place, so runs differ": self.missed,
            f"The run was left waiting for {', '.join(map(repr, self.waiting))}": self.waiting,
        }
        covered = f"{self.trials:,} trials at {self.places:,} places passed"
        return ". ".join([covered, *(note for note, holds in notes.items() if holds)]) + "."


def explore(
    scenario: Scenario,
    faults: Iterable[str] | None = None,
    *,
    signals: Iterable[Signal] = (),
    resume: bool | None = None,
    seed: int = 0,
    budget: int = _BUDGET,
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
    length = max(1, check_count("budget", budget) // _SHARE_OF_A_RUN)
    setting = TrialSettings(scenario, check_signals(signals), resume, length)
    keywords = {"signals": [*setting.signals] or None, "resume": resume, "seed": seed or None}
    keywords["budget"] = None if budget == _BUDGET else budget

    def finish(runner: TrialRunner, faults: list[str], at: str | None) -> None:
        __tracebackhide__ = True
        replay = call_text("explore", scenario, faults=faults, at=at, **keywords)
        verdict(runner, scenario, f"To replay it: {replay}")

    undisturbed = TrialRunner(setting, seed)
    faults = chosen("faults", faults, FAULTS, undisturbed)
    finish(undisturbed, [], None)
    places = undisturbed.places if at is None else [_named(at, undisturbed.places)]
    todo = [(fault, it) for it in _by_promise(places) for fault in faults if applies(fault, it)]
    done, missed, cut, spent = 0, 0, undisturbed.was_cut, 0
    with _ProgressLine(name_of(scenario), len(todo)) as progress:
        for fault, place in todo:
            if spent >= budget:
                break
            progress.show(done + missed)
            runner = TrialRunner(setting, seed)
            runner.inject(fault, place.is_like)
            finish(runner, [fault], place.name)
            done, missed = done + bool(runner.injected), missed + (not runner.injected)
            cut, spent = cut or runner.was_cut, spent + len(runner.places)
    waiting = tuple(undisturbed.left_waiting)
    report = Report(len(places), done, len(todo) - done - missed, missed, cut, waiting)
    print(f"explore({name_of(scenario)}): {report}", file=sys.stderr)
    return report


def _named(name: str, places: Sequence[FaultPoint]) -> FaultPoint:
    known = {place.name: place for place in places}
    if name not in known:
        hint = did_you_mean(name, known, "leave out at=, to try every place that it has now")
        raise ValueError(f"the run does not come to {name!r}; {hint}")
    return known[name]


def _by_promise(places: Sequence[FaultPoint]) -> list[FaultPoint]:
    """First each spot of the graph once, in order. Then its repeats, as a fair sample would."""
    first = {place.spot: place for place in reversed(places)}
    repeats = [place for place in places if first[place.spot] is not place]
    random.Random(0).shuffle(repeats)
    return [place for place in places if first[place.spot] is place] + repeats


@attrs.define
class _ProgressLine:
    """One line on a terminal, which is wiped at the end."""

    _name: str
    _total: int
    _next: float = 0.0

    def __enter__(self) -> _ProgressLine:
        return self

    def __exit__(self, *_: object) -> None:
        self._write("")

    def show(self, done: int) -> None:
        if (now := time.monotonic()) >= self._next:
            self._next = now + 0.1
            self._write(f"explore({self._name}): trial {done + 1:,} of {self._total:,}")

    def _write(self, text: str) -> None:
        if sys.stderr.isatty():
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
