"""Importing the user's code, to find what a target such as ``app:orders`` stands for."""

from __future__ import annotations

import argparse
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Mapping
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    redirect_stdout,
)
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .._util import did_you_mean
from .status import Problem

if TYPE_CHECKING:
    from ..durable import Workflow

# How the names of the files begin whose frames are not the user's: this package, frozen or
# generated code, and the import system.
_NOT_THE_USERS = (
    str(Path(__file__).parent.parent) + os.sep,
    "<",
    os.path.dirname(importlib.__file__),
)


def load(target: str) -> Any:
    """The object that ``MODULE:NAME`` names. MODULE may be a .py file, and NAME may have dots."""
    _module, found = load_with_module(target)
    return found


def load_with_module(target: str) -> tuple[ModuleType, Any]:
    """The module that ``MODULE:NAME`` names, and the object in it."""
    where, _, dotted_name = target.rpartition(":")
    names = dotted_name.split(".")
    if not where or not all(name.isidentifier() for name in names):
        raise Problem(f"{target!r} is not MODULE:NAME; write it like app:orders or app.py:orders")
    module = _import(where)
    found: Any = module
    for name in names:
        if not hasattr(found, name):
            hint = did_you_mean(name, dir(found), "name something that it defines")
            raise Problem(f"{where} has no {name!r}; {hint}")
        found = getattr(found, name)
    return module, found


def workflows_in(found: object) -> list[Workflow[Any]]:
    """A ``Workflow`` or a list of them, as a list. For anything else the result is empty."""
    # The package is not imported here, since it needs an extra. If the user's code has not imported
    # it either, there can be no Workflow.
    durable = sys.modules.get("amrita_trio.durable")
    if durable is None:
        return []
    items: list[Any] = list(found) if isinstance(found, list | tuple) else [found]
    if all(isinstance(item, durable.Workflow) for item in items):
        return items
    return []


def load_workflows(target: str) -> list[Workflow[Any]]:
    found = load(target)
    workflows = workflows_in(found)
    if not workflows:
        raise Problem(
            f"{target} is a {type(found).__name__}, and must be a Workflow or a list of one or "
            "more; define one with Workflow(name, graph, state=YourState)"
        )
    return workflows


def choose(workflows: list[Workflow[Any]], name: str | None, target: str) -> Workflow[Any]:
    """The workflow with that name or, if no name is given, the only one."""
    fitting = [workflow for workflow in workflows if name is None or workflow.name == name]
    if len(fitting) != 1:
        names = ", ".join(repr(workflow.name) for workflow in workflows)
        raise Problem(f"{target} holds {names}; choose one of them with --workflow")
    return fitting[0]


def add_options_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--options",
        metavar="MODULE:NAME",
        help="keywords for the interpreter, such as extra_args and observers: a dict, or a "
        "function that gives one or a context manager of one",
    )


async def keywords_from(user_options: Any, stack: AsyncExitStack) -> Mapping[str, Any]:
    """The keywords that the object of ``--options`` gives. A context is entered on ``stack``."""
    found = await value_of(user_options, stack, "--options")
    if not isinstance(found, Mapping):
        raise Problem(
            f"--options gives a {type(found).__name__}; make it a dict of the interpreter's "
            'keywords, such as {"extra_args": (client,)}'
        )
    return found


async def value_of(found: Any, stack: AsyncExitStack, what: str) -> Any:
    """Call a function, and then await its result or enter it on ``stack``, as the result needs.

    Any other object is its own value. ``what`` names it in errors.
    """
    try:
        if callable(found):
            found = found()
        if isinstance(found, AbstractAsyncContextManager):
            return await stack.enter_async_context(found)
        if isinstance(found, AbstractContextManager):
            return stack.enter_context(found)
        if inspect.isawaitable(found):
            return await found
    except Exception as error:
        raise Problem(f"{what} failed: {describe_error(error)}") from error
    return found


def describe_error(error: BaseException) -> str:
    """An error of the user's code, with the last line of theirs that it came through."""
    description = f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_the_users(frame.filename):
            return f"{description} ({frame.filename}, line {frame.lineno})"
    return description


def is_the_users(file_name: str) -> bool:
    return not file_name.startswith(_NOT_THE_USERS)


def _import(where: str) -> ModuleType:
    """Import a module that is given by its name or by the path of its file."""
    _make_importable(Path.cwd())
    if not where.endswith(".py"):
        return _import_by_name(where, where)
    file = Path(where).absolute()
    name = _make_file_importable(file)
    module = _import_by_name(name, where)
    if Path(module.__file__ or "").resolve() != file.resolve():
        raise Problem(f"another module is called {name!r} already; rename {where}")
    return module


def _import_by_name(name: str, as_given: str) -> ModuleType:
    try:
        with redirect_stdout(sys.stderr):  # What the module prints is no part of the result.
            return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        # What is missing may be the module or a package around it, or else something it imports.
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            hint = "run this in its folder, or give the path of its .py file"
            raise Problem(f"there is no module {name!r}; {hint}") from error
        raise Problem(f"{as_given} cannot be imported: {describe_error(error)}") from error


def _make_file_importable(file: Path) -> str:
    """Put the folder above the file's packages on the path, and return the module's dotted name.

    The module has to have its ordinary name, because a saved state names the module of each of its
    classes.
    """
    if not os.path.isfile(file):
        raise Problem(f"there is no file {str(file)!r}; give a .py file or the name of a module")
    if "." in file.stem:
        raise Problem(f"Python cannot import {file.name!r}; rename it, with a dot only before py")
    names = [] if file.stem == "__init__" else [file.stem]
    folder = file.parent.resolve()
    while (folder / "__init__.py").is_file() and folder.name:
        names.insert(0, folder.name)
        folder = folder.parent
    _make_importable(folder)
    return ".".join(names)


def _make_importable(folder: Path) -> None:
    if sys.path[:1] != [str(folder)]:
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
