"""Checking one generated program as ``amrita-trio fuzz`` does. Its scripts call this."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import trio

from .._util import check_seconds
from ._fuzz.checker import DEFAULT_TIMEOUT, ProgramChecker
from ._fuzz.user_code import UserCode
from ._programs.program import Program

__all__ = ["check_program"]


def check_program(
    program: Program,
    *,
    middleware: Callable[..., Any] | None = None,
    observers: Iterable[Callable[..., Any]] = (),
    options: Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None = None,
    timeout: float = DEFAULT_TIMEOUT,
) -> None:
    """Run ``program`` on virtual time, and raise ``AssertionError`` unless it does as predicted.

    It also fails if an observer raises, or if the run takes over ``timeout`` real seconds.
    ``options`` has further keywords for the interpreter. A class, or a function that needs no
    arguments, is first called to make the middleware, the observer or the options.
    """
    __tracebackhide__ = True
    if not isinstance(program, Program):
        raise TypeError(f"program must be a Program, as from Program.parse(text), not {program!r}")
    if not isinstance(observers, Iterable):
        raise TypeError("observers is a list: put the observer in brackets")
    if trio.lowlevel.in_trio_run():
        raise RuntimeError("check_program starts a Trio run of its own; call it from a plain `def`")
    checker = ProgramChecker(check_seconds("timeout", timeout))
    mismatch = checker.check(program, UserCode(middleware, tuple(observers), options))
    if mismatch is not None:
        raise AssertionError(str(mismatch))
