"""What a scenario is given, what it yields, what it is told afterwards, and how it is driven."""

from __future__ import annotations

import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import trio

from ..._util import check_seconds, check_text, name_of
from ...observers import EndingKind
from .._pasteable import Pasteable

if TYPE_CHECKING:
    from ...durable import OutputEvent

Scenario: TypeAlias = Callable[..., Iterable[Any] | AsyncGenerator[Any, Any]]

_ENDED = object()


class InjectedError(Exception):
    """What a node raises under the faults "error" and "bug"."""

    __module__ = "amrita_trio.testing"


@attrs.frozen(repr=False)
class Signal(Pasteable):
    """A signal to send ``at`` so many seconds into a trial, or else when the run waits for it."""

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
        self.workflow = workflow
        self.state = state
        self.options = options


@attrs.frozen
class Trial:
    """What a scenario's ``yield`` gives. A durable run has stored the ``state`` and ``output``."""

    faults: tuple[str, ...]
    ending: EndingKind
    state: Any = None
    output: tuple[OutputEvent, ...] = attrs.field(default=(), kw_only=True, repr=False)


def check_scenario(scenario: object) -> None:
    if not callable(scenario):
        raise TypeError(f"pass the scenario's function, without calling it, not {scenario!r:.200}")


def check_signals(signals: Iterable[Signal]) -> tuple[Signal, ...]:
    if isinstance(signals, Iterable):
        given = tuple(signals)
        if all(isinstance(signal, Signal) for signal in given):
            return given
    raise TypeError(f"signals is a list such as [Signal('approval', True)], not {signals!r:.200}")


def format_call(function: str, scenario: Scenario, **keywords: object) -> str:
    """The source of a call of ``function`` for the scenario, without the keywords that are None."""
    arguments = [name_of(scenario)]
    for name, value in keywords.items():
        if value is not None:
            arguments.append(f"{name}={value!r}")
    return f"{function}({', '.join(arguments)})"


async def play_scenario(
    scenario: Scenario, nursery: trio.Nursery, run: Callable[[Any], Awaitable[Trial]]
) -> None:
    """Drive the scenario as a context manager is driven, with ``run`` as the body of the block.

    ``run`` gets what the scenario yields. Its result is the value of the ``yield``, and its error
    is raised there.
    """
    generator = _call_scenario(scenario, nursery)
    yielded = await _send(generator, None)
    if yielded is _ENDED:
        raise TypeError(f"scenario {name_of(scenario)!r} has ended without a `yield`; add one")
    try:
        trial = await run(yielded)
    except BaseException as error:
        yielded_again = await _throw(generator, error)
    else:
        yielded_again = await _send(generator, trial)
    if yielded_again is not _ENDED:
        # Throwing the error in lets the scenario clean up, and shows the line of the second yield.
        problem = f"scenario {name_of(scenario)!r} yields twice; give each run a scenario"
        await _throw(generator, TypeError(problem))


_AnyGenerator: TypeAlias = Generator[Any, Any, Any] | AsyncGenerator[Any, Any]


def _call_scenario(scenario: Scenario, nursery: trio.Nursery) -> _AnyGenerator:
    if "nursery" in inspect.signature(scenario).parameters:
        generator = scenario(nursery=nursery)
    else:
        generator = scenario()
    if isinstance(generator, Generator | AsyncGenerator):
        return generator
    if inspect.iscoroutine(generator):
        generator.close()  # Python would otherwise warn that it was never awaited.
    raise TypeError(
        f"scenario {name_of(scenario)!r} must `yield` an interpreter, and check what it did"
    )


async def _send(generator: _AnyGenerator, value: object) -> object:
    """Resume the generator with a value. Returns what it yields next, or ``_ENDED``."""
    try:
        if isinstance(generator, Generator):
            return generator.send(value)
        return await generator.asend(value)
    except (StopIteration, StopAsyncIteration):
        return _ENDED


async def _throw(generator: _AnyGenerator, error: BaseException) -> object:
    """Raise an error in the generator. Returns what it yields next, or ``_ENDED``."""
    try:
        if isinstance(generator, Generator):
            return generator.throw(error)
        return await generator.athrow(error)
    except (StopIteration, StopAsyncIteration):
        return _ENDED
