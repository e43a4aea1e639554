"""One call of ``fuzz``: loading the user's code, searching, and printing the report.

``fuzz.py`` imports this only when it runs, because this needs the testing extra.
"""

from __future__ import annotations

import argparse
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from math import inf
from typing import Any, NoReturn

from ..testing._fuzz.checker import DEFAULT_TIMEOUT, ProgramChecker
from ..testing._fuzz.features import parse_features, switches
from ..testing._fuzz.mismatch import RunMismatch
from ..testing._fuzz.search import FailingProgram, ProgramSearch, find_culprit
from ..testing._fuzz.user_code import UnusableCode, UserCode
from ..testing._progress import StatusLine
from .console import Console
from .fuzz_report import FuzzFinding, coverage_lines, finding_lines, totals
from .fuzz_script import ScriptWriter, script_fails_with
from .loading import describe_error, load
from .status import ExitStatus, Problem

_DEFAULT_SECONDS = 30.0


class FuzzSession:
    """Holds all that is known so far, so that it can be reported however the search ends."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._console: Console = options.console
        try:
            self._features = parse_features(options.features)
        except ValueError as error:
            raise Problem(f"--features: {error}") from error
        self._seconds: float = options.seconds
        if options.seconds is None:
            self._seconds = _DEFAULT_SECONDS if options.programs is None else inf
        middleware = next(iter(options.middleware), None)
        self._writer = ScriptWriter(middleware, options.observer, options.options, options.timeout)

        self._is_interrupted = False
        self._checker = ProgramChecker(
            timeout=options.timeout or DEFAULT_TIMEOUT,
            clock=time.monotonic,
            is_interrupted=lambda: self._is_interrupted,
            give_up=self._report_and_exit,
        )
        self._search = ProgramSearch(UserCode(), self._checker, self._show_progress)
        self._finding: FuzzFinding | None = None
        self._began = time.monotonic()
        self._status_line = StatusLine(clock=time.monotonic)
        self._stdout = sys.stdout
        # Handlers that the user's module gives to the log keep this stream, so it is never closed.
        self._nowhere = io.TextIOWrapper(_Discard(), "utf-8", "replace", write_through=True)

    def run(self) -> int:
        options = self._options
        with self._users_code_contained():
            self._search.code = self._load()
        # The seed comes first, so that it is known even if the process is killed.
        self._console.line(f"Fuzzing with --seed {options.seed} --features {options.features}")
        sys.stdout.flush()
        try:
            with self._users_code_contained(), self._status_line, self._noting_ctrl_c():
                self._search_and_investigate()
        except UnusableCode as error:
            cause = "" if error.__cause__ is None else f": {describe_error(error.__cause__)}"
            raise Problem(f"{error}{cause}") from error
        return self._report()

    def _load(self) -> UserCode:
        writer = self._writer
        return UserCode(
            middleware=None if writer.middleware is None else _load_something(writer.middleware),
            observers=tuple(map(_load_something, writer.observers)),
            options=None if writer.options is None else _load_something(writer.options),
        )

    def _search_and_investigate(self) -> None:
        search = self._search
        self._began = time.monotonic()
        search.run(
            self._options.seed, self._features, self._seconds, most=self._options.programs or inf
        )
        original = search.failing
        if original is None:
            return
        search.shrink()
        assert search.failing is not None
        self._finding = FuzzFinding(search.failing)
        self._try_the_script(self._finding)
        # If the user's code keeps state, a failure may spoil all later runs, and mislead shrinking.
        if self._finding.script_fails is False and original.program != search.failing.program:
            self._finding = FuzzFinding(original)
            self._try_the_script(self._finding)

        self._status_line.show("Trying the program without your code", at_once=True)
        culprit = find_culprit(self._finding.failing.program, self._checker)
        if not self._is_interrupted:
            self._finding.culprit = culprit

    def _try_the_script(self, finding: FuzzFinding) -> None:
        if self._is_interrupted:
            return
        self._status_line.show("Trying the script in a new process", at_once=True)
        script = self._writer.write(finding.failing.program)
        fails = script_fails_with(finding.failing.mismatch.headline, script, self._checker.timeout)
        if not self._is_interrupted:
            finding.script_fails = fails

    def _show_progress(self) -> None:
        search = self._search
        if search.failing is None:
            limit = "" if self._seconds == inf else f" of {self._seconds:g}"
            text = f"{self._elapsed():.0f}{limit} s: {totals(search.passed)} passed"
        else:
            size = len(repr(search.failing.program))
            text = f"A program has failed. Shrinking it: {size:,} characters"
        self._status_line.show(text)

    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    # Reporting

    def _report(self) -> ExitStatus:
        passed = self._search.passed
        failing = self._search.failing
        lines = []
        if passed.programs:
            left_out = [name for name in switches() if name not in self._features]
            lines += coverage_lines(passed, left_out)
        if self._is_interrupted:
            lines.append("Stopped by Ctrl-C.")
        if self._search.cut_short is not None:
            lines.append(f"Program {passed.programs + 1:,} was taking long, and may hang.")
            lines += [f"  {line}" for line in self._search.cut_short.details]
        seed = f"The seed was {self._options.seed}."

        if failing is not None:
            finding = self._finding or FuzzFinding(failing)
            script = self._writer.write(finding.failing.program)
            if passed.programs:
                lines.append(f"{totals(passed)} passed first. {seed}")
            lines += ["", *finding_lines(finding, passed.programs + 1, script)]
            status = ExitStatus.RUN_FAILED
        elif passed.programs:
            lines.append(f"{totals(passed)} passed in {self._elapsed():.1f} s. {seed}")
            status = ExitStatus.DONE
        else:
            lines.append(f"No program was run to its end, so nothing is known. {seed}")
            status = ExitStatus.TIMED_OUT
        for line in lines:
            self._console.line(line)
        if self._is_interrupted and failing is None:
            return ExitStatus.INTERRUPTED
        return status

    def _report_and_exit(self, mismatch: RunMismatch) -> NoReturn:
        """End the process, because a run has hold of the main thread and cannot be ended."""
        search = self._search
        if not self._is_interrupted:
            if search.failing is None:
                assert search.current is not None
                search.failing = FailingProgram(search.current, mismatch)
            self._finding = self._finding or FuzzFinding(search.failing)
            # Trio is running in this thread, so a further run needs another.
            program = self._finding.failing.program
            culprit = ThreadPoolExecutor().submit(find_culprit, program, ProgramChecker())
            with suppress(TimeoutError):
                self._finding.culprit = culprit.result(self._checker.timeout)
        status = ExitStatus.BROKEN_PIPE
        try:
            self._status_line.wipe()
            with redirect_stdout(self._stdout):
                status = self._report()
                sys.stdout.flush()
        finally:
            os._exit(status)

    # The process

    @contextmanager
    def _users_code_contained(self) -> Iterator[None]:
        """Discard what the user's code prints, and leave no __pycache__ beside it."""
        with ExitStack() as stack:
            stack.enter_context(redirect_stdout(self._nowhere))
            stack.enter_context(redirect_stderr(self._nowhere))
            stack.callback(setattr, sys, "dont_write_bytecode", sys.dont_write_bytecode)
            sys.dont_write_bytecode = True
            yield

    @contextmanager
    def _noting_ctrl_c(self) -> Iterator[None]:
        """Ctrl-C only sets a flag. As an error it could be caught by the code under test."""

        def note(*_: object) -> None:
            self._is_interrupted = True

        with ExitStack() as stack:
            in_main_thread = threading.current_thread() is threading.main_thread()
            if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, note))
            yield


def _load_something(target: str) -> object:
    """A None would pass for "not given", and the search would then test nothing of the user's."""
    found = load(target)
    if found is None:
        raise Problem(f"{target} is None; name a function or a class")
    return found


class _Discard(io.BytesIO):
    """Unlike the null device, this needs no closing."""

    def write(self, data: Any) -> int:
        return len(data)
