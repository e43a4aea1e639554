"""What ``explore`` and the state machine share: choosing faults, and wording a failure."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ..._util import did_you_mean, name_of
from ...exceptions import search_exceptions
from .scenario import Scenario
from .trial_runner import TrialRunner

FAULTS = ("terminate", "cancel", "interrupt", "error", "bug", "crash")


def chosen(
    what: str, given: Iterable[str] | None, known: Sequence[str], runner: TrialRunner
) -> list[str]:
    """By default all that the scenario allows. If they are refused, ``runner`` is abandoned.

    Only a run that holds promises to outlast a "bug", so any other has to ask for that fault.
    """
    possible = [it for it in known if it != "crash" or runner.subject.is_durable]
    if given is None:
        return [it for it in possible if it != "bug" or runner.subject.holds]
    try:
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise TypeError(f"{what} is a list of names: write [{given!r}]")
        names = list(dict.fromkeys(given))
        for name in (it for it in names if it not in possible):
            if name == "crash":
                raise ValueError("only a durable run outlives a 'crash'; yield a DurableRun")
            raise ValueError(
                f"there is no {name!r} among the {what}; "
                + did_you_mean(name, possible, f"choose from {possible}")
            )
    except BaseException:
        runner.abandon()
        raise
    return names


def verdict(runner: TrialRunner, scenario: Scenario, replay: str) -> None:
    """Finish the trial, and raise an ``AssertionError`` if it fails."""
    __tracebackhide__ = True
    try:
        runner.finish()
    except Exception as error:
        cause = "; ".join(map(_summary, search_exceptions(error)[:3]))
        raise AssertionError(f"{_story(runner, scenario)}: {cause}\n{replay}") from error
    except BaseException as error:  # Such as that of pytest.fail().
        error.add_note(f"{_story(runner, scenario)}\n{replay}")
        raise


def _summary(error: BaseException) -> str:
    line = str(error).partition("\n")[0][:300]
    return ": ".join(
        filter(None, [type(error).__name__, line if line.isprintable() else repr(line)])
    )


def _story(runner: TrialRunner, scenario: Scenario) -> str:
    strikes = [
        f"{kind!r} at {place.name}" + (f", address {list(place.address)}" if place.address else "")
        for kind, place in runner.injected
    ]
    story = f"{name_of(scenario)} fails with {'; then '.join(strikes) or 'no fault'}"
    if runner.left_waiting:
        return f"{story}, left waiting for {', '.join(map(repr, runner.left_waiting))}"
    return f"{story}, cancelled at its budget" if runner.was_cut else story
