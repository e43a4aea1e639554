"""What ``explore`` and the state machine share: choosing faults, and wording a failure."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from ..._util import did_you_mean, name_of
from ...exceptions import search_exceptions
from .trial_runner import TrialRunner

FAULTS = ("terminate", "cancel", "interrupt", "error", "bug", "crash")

_MOST_ERRORS_SHOWN = 3
_LONGEST_ERROR_TEXT = 300


def choose_faults(
    keyword: str, given: Iterable[str] | None, known: Sequence[str], runner: TrialRunner
) -> list[str]:
    """The names that the user has ``given`` for ``keyword``, or by default all that fit the run.

    Which of the ``known`` names fit depends on what the scenario has yielded, so this needs a trial
    that has begun. If the names are refused, that trial is abandoned.
    """
    possible = list(known)
    if not runner.run.is_durable:
        possible.remove("crash")
    if given is None:
        # Only a run that holds promises to outlast a bug, so any other has to ask for that fault.
        if not runner.run.holds_at_errors:
            possible.remove("bug")
        return possible
    try:
        return _check_names(keyword, given, possible)
    except BaseException:
        runner.abandon()
        raise


def _check_names(keyword: str, given: Iterable[str], possible: list[str]) -> list[str]:
    """Returns the names in their order, each once."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"{keyword} is a list of names: write [{given!r}]")
    names = list(dict.fromkeys(given))
    for name in names:
        if name in possible:
            continue
        if name == "crash":
            raise ValueError("only a durable run outlives a 'crash'; yield a DurableRun")
        hint = did_you_mean(name, possible, f"choose from {possible}")
        raise ValueError(f"there is no {name!r} among the {keyword}; {hint}")
    return names


def finish_and_check(runner: TrialRunner, how_to_replay: Callable[[], str]) -> None:
    """Finish the trial. If it fails, raise an ``AssertionError`` that says what has happened."""
    __tracebackhide__ = True
    try:
        runner.finish()
    except Exception as error:
        leaves = search_exceptions(error)[:_MOST_ERRORS_SHOWN]
        cause = "; ".join(_describe_error(leaf) for leaf in leaves)
        message = f"{_describe_trial(runner)}: {cause}\n{_describe_order(runner)}{how_to_replay()}"
        raise AssertionError(message) from error
    except BaseException as error:
        # The errors of pytest.fail() and of Ctrl-C must keep their class.
        error.add_note(f"{_describe_trial(runner)}\n{_describe_order(runner)}{how_to_replay()}")
        raise


def _describe_error(error: BaseException) -> str:
    class_name = type(error).__name__
    first_line = str(error).partition("\n")[0][:_LONGEST_ERROR_TEXT]
    if not first_line:
        return class_name
    if not first_line.isprintable():
        first_line = repr(first_line)
    return f"{class_name}: {first_line}"


def _describe_order(runner: TrialRunner) -> str:
    """The lines that show the interleaving, unless there was only one way for things to go."""
    if not runner.has_met_a_choice:
        return ""
    return f"It went in this order:\n{runner.interleaving}\n"


def _describe_trial(runner: TrialRunner) -> str:
    faults = []
    for kind, point in runner.injected:
        fault = f"{kind!r} at {point.name}"
        if point.address:
            fault += f", address {list(point.address)}"
        faults.append(fault)
    scenario_name = name_of(runner.settings.scenario)
    description = f"{scenario_name} fails with {'; then '.join(faults) or 'no fault'}"
    if runner.left_waiting:
        description += f", left waiting for {', '.join(map(repr, runner.left_waiting))}"
    elif runner.was_cut:
        description += ", cancelled at its budget"
    return description
