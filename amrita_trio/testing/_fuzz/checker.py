"""Running one program with the user's code, and comparing what it does with the model."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import attrs
import trio
import trio.testing

from ..._errors import split
from ..._threads import LoopHandle
from ...exceptions import search_exceptions
from ...runtime.workflow import WorkflowInterpreter
from .._programs.prediction import predict
from .._programs.program import Outcome, Program
from .._programs.world import World
from .mismatch import RunMismatch, error_lines, error_text_lines, first_difference, position_after
from .user_code import CodeWatcher, UnusableCode, UserCode
from .virtual_time import ClockHolder
from .watchdog import Overrun, Watchdog

DEFAULT_TIMEOUT = 5.0

# The model has no limit for the time that a FINALLY takes. This limit is out of any program's
# reach, and yet the watchdog can jump past it to end a FINALLY that hangs.
_CLEANUP_TIMEOUT = 1e12
_DIFFERS = "The run differs from the model."
_HANGS = "The run did not end in time."


def _raise_at_once(mismatch: RunMismatch) -> NoReturn:
    raise AssertionError(str(mismatch))


@attrs.frozen
class ProgramChecker:
    """Gives each run ``timeout`` seconds of ``clock``, or until ``is_interrupted()``.

    If a run cannot be ended, ``check`` cannot return. ``give_up`` is then called in its stead.
    """

    timeout: float = DEFAULT_TIMEOUT
    clock: Callable[[], float] = time.monotonic
    is_interrupted: Callable[[], bool] = lambda: False
    give_up: Callable[[RunMismatch], NoReturn] = _raise_at_once

    def check(self, program: Program, code: UserCode) -> RunMismatch | None:
        """Returns None if the program passes."""
        expected = predict(program)
        run = _CheckedRun(program, code, self.limit(self.timeout), self.give_up)
        return run.compare_with(expected)

    def limit(self, seconds: float) -> Callable[[], bool]:
        """A function that says whether so many seconds from now have passed, or Ctrl-C has come."""
        deadline = self.clock() + seconds
        return lambda: self.clock() >= deadline or self.is_interrupted()


class _CheckedRun:
    """One run of a program, on a virtual clock and under a watchdog.

    ``Program.observe`` would not do. It keeps the trace to itself until the run has ended well, and
    takes no ``extra_args``.
    """

    def __init__(
        self,
        program: Program,
        code: UserCode,
        is_due: Callable[[], bool],
        give_up: Callable[[RunMismatch], NoReturn],
    ) -> None:
        self._program = program
        self._code = code
        self._world = World()
        self._clock = trio.testing.MockClock(autojump_threshold=0)
        self._watchdog = Watchdog(is_due, lambda: give_up(self._stuck()))
        self._watcher = CodeWatcher(self._watchdog.has_fired)
        self._run_error: BaseException | None = None

    def compare_with(self, expected: Outcome) -> RunMismatch | None:
        instruments = [ClockHolder(self._clock)]
        try:
            with self._watchdog.watching():
                actual = trio.run(self._run, clock=self._clock, instruments=instruments)
        except UnusableCode:
            raise
        except BaseException as error:
            interrupts, _ = split(error, (KeyboardInterrupt,))
            if not all(isinstance(interrupt, Overrun) for interrupt in interrupts):
                raise KeyboardInterrupt from None
            if self._watchdog.has_fired():
                return self._hang()
            return self._crash(error)
        if actual is None or self._watchdog.has_fired():
            return self._hang()
        return self._watcher.mistake or self._difference(expected, actual)

    async def _run(self) -> Outcome | None:
        """Returns None if the watchdog has cancelled the run."""
        with trio.CancelScope() as scope:
            self._let_the_watchdog_cancel(scope)
            pc = self._make_interpreter()
            try:
                with self._program.listening():
                    await self._program._run_to_end(pc, run_began=0.0)
            except Exception as error:
                if error is not pc.get_exception():
                    raise
                self._run_error = error
            return Outcome.of(pc, self._world)
        return None

    def _let_the_watchdog_cancel(self, scope: trio.CancelScope) -> None:
        def cancel() -> None:
            scope.cancel()
            self._clock.jump(_CLEANUP_TIMEOUT)

        self._watchdog.cancel = partial(LoopHandle().defer, cancel)

    def _make_interpreter(self) -> WorkflowInterpreter[Any]:
        graph = self._program.build().render()
        keywords = self._watcher.watch(self._code.keywords())
        keywords.setdefault("cleanup_timeout", _CLEANUP_TIMEOUT)
        try:
            extras = keywords.pop("extra_args", ())
            if isinstance(extras, list | tuple):  # The interpreter has advice for anything else.
                extras = [self._world, *extras]
            return WorkflowInterpreter(graph, extra_args=extras, **keywords)
        except (TypeError, ValueError) as error:
            raise UnusableCode(f"the options do not fit the interpreter: {error}") from None

    # The ways to fail

    def _difference(self, expected: Outcome, actual: Outcome) -> RunMismatch | None:
        lines = first_difference(expected, actual)
        if not lines:
            return None
        cause = self._watcher.middleware_error
        if cause is not None:
            return RunMismatch(f"{_DIFFERS} {cause.headline}", (*lines, *cause.details))
        for error in search_exceptions(self._run_error):
            if type(error).__name__ not in expected.errors:
                return RunMismatch(
                    _DIFFERS, (*lines, "The run ended with:", *error_text_lines(error))
                )
        return RunMismatch(_DIFFERS, tuple(lines))

    def _crash(self, error: BaseException) -> RunMismatch:
        first = search_exceptions([error])[0]
        details = (position_after(self._world.trace), *error_lines(first))
        return RunMismatch(f"The run was torn down by {type(first).__name__}.", details)

    def _hang(self) -> RunMismatch:
        details = (position_after(self._world.trace), *self._watcher.hanging)
        return RunMismatch(_HANGS, details, hangs=True)

    def _stuck(self) -> RunMismatch:
        hang = self._hang()
        reason = "Nothing could end it: a thread blocks, or some code catches BaseException."
        return attrs.evolve(hang, details=(*hang.details, reason))
