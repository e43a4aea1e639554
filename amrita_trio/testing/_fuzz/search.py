"""Trying programs until one fails, and finding out all that can be known about that one."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from ...observers import Fact
from ...runtime.workflow import WorkflowInterpreter
from .._programs.program import Program
from .checker import ProgramChecker
from .coverage import Coverage
from .generation import generate
from .mismatch import RunMismatch
from .shrinking import shrink
from .user_code import UserCode

_SUSPICIOUS_SECONDS = 1.0  # A program usually takes a few milliseconds.
_SECONDS_FOR_SHRINKING = 15.0
# Shrinking cannot afford the whole time-out for each program that hangs. It allows so many times
# as long as the slowest program that has passed, and at least so many seconds.
_SLOWNESS_ALLOWED = 5
_SHORTEST_TIMEOUT = 0.25


class Culprit(enum.Enum):
    USER = enum.auto()  # The program passes without the user's code.
    ENGINE = enum.auto()  # It fails without the user's code too.
    ENGINE_WITH_HOOKS = enum.auto()  # It fails with middleware and an observer that do nothing.


@attrs.frozen
class FailingProgram:
    """With ``is_smallest``, no single edit gives a smaller program that fails in the same way."""

    program: Program
    mismatch: RunMismatch
    is_smallest: bool = False


@attrs.define
class ProgramSearch:
    """One search. Its fields say what is known so far, so it can be reported at any moment."""

    code: UserCode
    checker: ProgramChecker
    on_progress: Callable[[], None] = lambda: None
    passed: Coverage = attrs.Factory(Coverage)
    failing: FailingProgram | None = None
    current: Program | None = None  # The program that the search has come to.
    cut_short: RunMismatch | None = None  # A run that was taking long when Ctrl-C came.
    _slowest: float = 0.0

    def run(self, seed: int, features: Mapping[str, Any], seconds: float, most: float) -> None:
        """Try programs until one fails, the time is up, or ``most`` have passed."""
        checker = self.checker
        must_stop = checker.limit(seconds)
        seen = set()
        for program in generate(seed, features, must_stop):
            if must_stop():
                return
            if hash(program) in seen:
                continue
            seen.add(hash(program))
            self.current = program
            started = checker.clock()
            mismatch = checker.check(program, self.code)
            duration = checker.clock() - started
            if checker.is_interrupted():  # That run has neither passed nor failed.
                if duration >= _SUSPICIOUS_SECONDS:
                    self.cut_short = mismatch
                return
            if mismatch is not None:
                self.failing = FailingProgram(program, mismatch)
                return
            self._slowest = max(self._slowest, duration)
            self.passed.add(program)
            self.on_progress()
            if self.passed.programs >= most:
                return

    def shrink(self) -> None:
        """Replace ``failing`` with ever smaller programs that fail in the same way."""
        assert self.failing is not None
        headline = self.failing.mismatch.headline
        timeout = max(_SHORTEST_TIMEOUT, _SLOWNESS_ALLOWED * self._slowest)
        checker = attrs.evolve(self.checker, timeout=min(timeout, self.checker.timeout))

        def still_fails(program: Program) -> bool:
            self.on_progress()
            mismatch = checker.check(program, self.code)
            if mismatch is None or mismatch.headline != headline or checker.is_interrupted():
                return False
            self.failing = FailingProgram(program, mismatch)
            return True

        must_stop = checker.limit(_SECONDS_FOR_SHRINKING)
        is_smallest = shrink(self.failing.program, still_fails, must_stop)
        self.failing = attrs.evolve(self.failing, is_smallest=is_smallest)


def find_culprit(program: Program, checker: ProgramChecker) -> Culprit:
    """Whose bug it is that ``program`` has failed with the user's code."""
    if checker.check(program, UserCode()) is not None:
        return Culprit.ENGINE
    # The engine takes other paths when it has middleware or observers.
    for idle in (UserCode(middleware=_call_the_node), UserCode(observers=(_ignore,))):
        if checker.check(program, idle) is not None:
            return Culprit.ENGINE_WITH_HOOKS
    return Culprit.USER


async def _call_the_node(pc: WorkflowInterpreter[Any]) -> Any:
    return await pc.call_node()


def _ignore(fact: Fact) -> None:
    pass
