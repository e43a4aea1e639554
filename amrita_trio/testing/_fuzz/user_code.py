"""The user's middleware, observers and options: making them for one run, and watching them.

They need watching because the run hides their errors. The engine only logs an observer's error, and
a generated Try catches that of the middleware, which then shows only as a wrong turn.
"""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import trio

from ..._util import name_of
from ...di._signature import is_async, is_generator
from ...observers import Fact, Observer
from ...runtime.workflow import Middleware, WorkflowInterpreter
from .mismatch import RunMismatch, error_lines, traceback_lines


class UnusableCode(TypeError):
    """What the user has given cannot serve as middleware, an observer or options, in any run."""


@attrs.frozen
class UserCode:
    """What the user has given. Any of it may be a *factory*, which makes the thing for each run."""

    middleware: Any = None
    observers: tuple[Any, ...] = ()
    options: Any = None

    def keywords(self) -> dict[str, Any]:
        """The interpreter's keywords for one run. Call this in Trio, which a factory may need."""
        options = {} if self.options is None else _made(self.options)
        if not isinstance(options, Mapping):
            raise UnusableCode(
                f"the options are a {type(options).__name__}; give a dict of the interpreter's "
                "keywords, or a plain function that returns one"
            )
        keywords = dict(options)
        middleware = keywords.pop("middleware", None)
        if self.middleware is not None:
            if middleware is not None:
                raise UnusableCode("the options have middleware too; give it in one place")
            middleware = _made(self.middleware)
        if self.middleware is not None or middleware is not None:
            _check_function(middleware, "middleware", "async def middleware(pc)")
            keywords["middleware"] = middleware

        observers = keywords.get("observers", ())
        if not isinstance(observers, list | tuple):
            raise UnusableCode("the observers in the options must be a list")
        keywords["observers"] = [*observers, *map(_made, self.observers)]
        for observer in keywords["observers"]:
            _check_function(observer, "an observer", "def observer(fact)")
            if is_async(observer):
                raise UnusableCode(
                    f"{name_of(observer)} is async, and nothing awaits an observer; "
                    "write `def observer(fact)`"
                )
        return keywords


def _made(given: Any) -> Any:
    """What ``given`` makes if it is a factory, and otherwise itself."""
    if not _is_factory(given):
        return given
    try:
        return given()
    except Exception as error:
        raise UnusableCode(f"{name_of(given)}() has failed") from error


def _is_factory(given: Any) -> bool:
    """Middleware and observers take an argument, so a plain function that needs none is neither."""
    if inspect.isclass(given):
        return True
    if not callable(given) or is_async(given) or is_generator(given):
        return False
    # What takes any number of arguments, as a decorator's wrapper does, needs none either.
    return _accepts(given, 0) and not _accepts(given, 100)


def _accepts(func: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        signature = inspect.signature(func, follow_wrapped=False)
        if any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values()):
            signature = inspect.signature(func)  # A wrapper takes what the function in it takes.
    except ValueError:  # Some built-in functions have no signature.
        return True
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _check_function(func: Any, role: str, form: str) -> None:
    if not callable(func):
        problem = f"{role} cannot be of type {type(func).__name__}"
    elif is_generator(func):
        problem = f"{name_of(func)} yields, which {role} must not"
    elif not _accepts(func, 1):
        problem = f"{name_of(func)} must take one argument to be {role}, and nothing is injected"
    else:
        return
    raise UnusableCode(
        f"{problem}; give `{form}`, or a class or function that makes one and needs no arguments"
    )


@attrs.define
class CodeWatcher:
    """Wraps the middleware and the observers of one run, and keeps the first error of each kind.

    A ``mistake`` fails the program by itself. A ``middleware_error`` may be meant to take the place
    of a node's error, so it only serves to explain a difference from the model.

    ``is_being_stopped`` says whether the watchdog is ending the run. What comes out of the user's
    code from then on is no error of theirs, but it shows where that code was ``hanging``.
    """

    is_being_stopped: Callable[[], bool]
    middleware_error: RunMismatch | None = None
    mistake: RunMismatch | None = None
    hanging: tuple[str, ...] = ()

    def watch(self, keywords: dict[str, Any]) -> dict[str, Any]:
        watched = {**keywords, "observers": list(map(self._observer, keywords["observers"]))}
        if "middleware" in keywords:
            watched["middleware"] = self._middleware(keywords["middleware"])
        return watched

    def _middleware(self, middleware: Middleware) -> Middleware:
        # The watchdog's next tick must not raise here, or the place of the hang would be lost.
        @trio.lowlevel.enable_ki_protection
        async def watched(pc: WorkflowInterpreter[Any]) -> Any:
            try:
                return await _call_middleware(middleware, pc)
            except BaseException as error:
                if not _comes_from_the_node(error):
                    self._note_middleware_error(middleware, error)
                raise

        return watched

    def _note_middleware_error(self, middleware: Middleware, error: BaseException) -> None:
        if self.is_being_stopped():
            self._note_hanging(error)
        elif isinstance(error, Exception):
            blame = _blame(f"The middleware {name_of(middleware)}", error)
            if isinstance(error, _AsyncMistake):
                self.mistake = self.mistake or blame
            else:
                self.middleware_error = self.middleware_error or blame

    def _observer(self, observer: Observer) -> Observer:
        def watched(fact: Fact) -> None:
            try:
                _refuse_coroutine(observer(fact), "Nothing awaits it. Make the observer sync.")
            except Exception as error:
                if self.mistake is None:
                    blame = _blame(f"The observer {name_of(observer)}", error)
                    given = f"It was given a {type(fact).__name__}. A run goes on in spite of this."
                    self.mistake = attrs.evolve(blame, details=(given, *blame.details))
            except BaseException as error:
                if self.is_being_stopped():
                    self._note_hanging(error)
                raise

        return watched

    @trio.lowlevel.enable_ki_protection
    def _note_hanging(self, error: BaseException) -> None:
        if not self.hanging:
            self.hanging = ("It was stopped here:", *traceback_lines(error))


class _AsyncMistake(TypeError):
    """Its arguments say what the user's code did, and how to mend that."""


def _blame(subject: str, error: Exception) -> RunMismatch:
    if isinstance(error, _AsyncMistake):
        deed, advice = error.args
        return RunMismatch(f"{subject} {deed}.", (advice,))
    return RunMismatch(f"{subject} raised {type(error).__name__}.", tuple(error_lines(error)))


@trio.lowlevel.disable_ki_protection
async def _call_middleware(middleware: Middleware, pc: WorkflowInterpreter[Any]) -> Any:
    """Raises a clear error for a missing ``async`` or ``await``."""
    pending = middleware(pc)
    if not inspect.isawaitable(pending):
        raise _AsyncMistake("cannot be awaited", "Write `async def middleware(pc)`.")
    value = await pending
    _refuse_coroutine(value, "An await is missing, as in `return await pc.call_node()`.")
    return value


def _refuse_coroutine(value: object, advice: str) -> None:
    if inspect.iscoroutine(value):
        value.close()  # Python would warn that it was never awaited.
        raise _AsyncMistake("returned a coroutine", advice)


def _comes_from_the_node(error: BaseException) -> bool:
    call_node = WorkflowInterpreter.call_node.__code__
    return any(frame.f_code is call_node for frame, _ in traceback.walk_tb(error.__traceback__))
