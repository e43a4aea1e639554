"""What a scenario is given, what it yields, and what it is told afterwards."""

from __future__ import annotations

import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable
from typing import Any, TypeAlias

import attrs
import trio

from ..._util import check_seconds, check_text, name_of
from ...observers import EndingKind
from .._pasteable import Pasteable

Scenario: TypeAlias = Callable[..., Iterable[Any] | AsyncGenerator[Any, Any]]


class InjectedError(Exception):
    """What a node raises under the faults "error" and "bug"."""

    __module__ = "amrita_trio.testing"


@attrs.frozen(repr=False)
class Signal(Pasteable):
    """Sent ``at`` so many seconds into a trial, or else when the run rests in a WAIT for it."""

    name: str
    value: object = None
    at: float | None = attrs.field(default=None, kw_only=True)
    key: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        check_text("the name of a signal", self.name)
        if self.at is not None:
            check_seconds("at", self.at)


class DurableRun:
    """A durable run of a graph or a ``Workflow``, with ``run_durable``'s keywords."""

    def __init__(self, workflow: Any, *, state: Any, **options: Any) -> None:
        self.workflow, self.state, self.options = workflow, state, options


@attrs.frozen
class Trial:
    """What a scenario's ``yield`` gives. ``state`` is what a durable run has stored."""

    faults: tuple[str, ...]
    ending: EndingKind
    state: Any = None


def check_scenario(scenario: object) -> None:
    if not callable(scenario):
        raise TypeError(f"pass the scenario's function, without calling it, not {scenario!r:.200}")


def check_signals(signals: Iterable[Signal]) -> tuple[Signal, ...]:
    given = tuple(signals) if isinstance(signals, Iterable) else None
    if given is None or not all(isinstance(it, Signal) for it in given):
        raise TypeError(
            f"signals is a list such as [Signal('approval', True)], not {signals!r:.200}"
        )
    return given


def call_text(function: str, scenario: Scenario, **given: object) -> str:
    """The call, with those keywords that are not None."""
    keywords = [f"{name}={value!r}" for name, value in given.items() if value is not None]
    return f"{function}({', '.join([name_of(scenario), *keywords])})"


async def play(
    scenario: Scenario, nursery: trio.Nursery, run: Callable[[Any], Awaitable[Trial]]
) -> None:
    """As a context manager is driven: an error of ``run`` is raised at the ``yield``."""
    parameters = inspect.signature(scenario).parameters.values()
    wanted = [nursery for it in parameters if it.name == "nursery"]
    steps = scenario(nursery=nursery) if wanted else scenario()
    if not isinstance(steps, Generator | AsyncGenerator):
        if inspect.iscoroutine(steps):
            steps.close()
        raise TypeError(
            f"scenario {name_of(scenario)!r} must `yield` an interpreter, and check what it did"
        )
    if (subject := await _resume(steps, "send", None)) is _OVER:
        raise TypeError(f"scenario {name_of(scenario)!r} has ended without a `yield`; add one")
    try:
        trial = await run(subject)
    except BaseException as error:
        more = await _resume(steps, "throw", error)
    else:
        more = await _resume(steps, "send", trial)
    if more is not _OVER:
        problem = f"scenario {name_of(scenario)!r} yields twice; give each run a scenario"
        await _resume(steps, "throw", TypeError(problem))


_OVER = object()


async def _resume(steps: Any, how: str, value: object) -> object:
    try:
        if isinstance(steps, Generator):
            return getattr(steps, how)(value)
        return await getattr(steps, f"a{how}")(value)
    except (StopIteration, StopAsyncIteration):
        return _OVER
