"""Finding what ``app:name`` stands for."""

from __future__ import annotations

import importlib
import os
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .._util import did_you_mean
from .status import Problem

if TYPE_CHECKING:
    from ..durable import Workflow

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


def load(target: str) -> Any:
    where, _, path = target.rpartition(":")
    if not (where and all(name.isidentifier() for name in path.split("."))):
        raise Problem(f"{target!r} is not MODULE:NAME; write it like app:orders or app.py:orders")
    found: Any = _module(where)
    for name in path.split("."):
        if not hasattr(found, name):
            hint = did_you_mean(name, dir(found), "name something that it defines")
            raise Problem(f"{where} has no {name!r}; {hint}")
        found = getattr(found, name)
    return found


def workflows_in(found: object) -> list[Workflow[Any]]:
    """Empty for anything but a ``Workflow`` or a list of them."""
    durable = sys.modules.get("amrita_trio.durable")  # Without it there can be none.
    items: list[Any] = [*found] if isinstance(found, list | tuple) else [found]
    return items if durable and all(isinstance(it, durable.Workflow) for it in items) else []


def load_workflows(target: str) -> list[Workflow[Any]]:
    if workflows := workflows_in(found := load(target)):
        return workflows
    raise Problem(
        f"{target} is a {type(found).__name__}, and must be a Workflow or a list of one or more; "
        "define one with Workflow(name, graph, state=YourState)"
    )


def choose(workflows: list[Workflow[Any]], name: str | None, target: str) -> Workflow[Any]:
    fitting = [it for it in workflows if name in (None, it.name)]
    if len(fitting) != 1:
        names = ", ".join(repr(it.name) for it in workflows)
        raise Problem(f"{target} holds {names}; choose one of them with --workflow")
    return fitting[0]


def _module(where: str) -> ModuleType:
    file = Path(where).absolute() if where.endswith(".py") else None
    _make_importable(Path.cwd())
    name = where if file is None else _name_for(file)
    try:
        with redirect_stdout(sys.stderr):  # What it prints is no part of the result.
            module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            hint = "run this in its folder, or give the path of its .py file"
            raise Problem(f"there is no module {name!r}; {hint}") from error
        raise Problem(f"{where} cannot be imported: {described(error)}") from error
    if file is not None and Path(module.__file__ or "").resolve() != file.resolve():
        raise Problem(f"another module is called {name!r} already; rename {where}")
    return module


def _name_for(file: Path) -> str:
    """Its ordinary name, because a saved state names the module of each of its classes."""
    if not os.path.isfile(file):
        raise Problem(f"there is no file {str(file)!r}; give a .py file or the name of a module")
    if "." in file.stem:
        raise Problem(f"Python cannot import {file.name!r}; rename it, with a dot only before py")
    names, folder = [] if file.stem == "__init__" else [file.stem], file.parent.resolve()
    while (folder / "__init__.py").is_file() and folder.name:
        names, folder = [folder.name, *names], folder.parent
    _make_importable(folder)
    return ".".join(names)


def _make_importable(folder: Path) -> None:
    if sys.path[:1] != [str(folder)]:
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()


def described(error: BaseException) -> str:
    """An error of the user's code, with the last line of theirs that it came through."""
    frames = traceback.extract_tb(error.__traceback__)
    others = (_PACKAGE, "<", os.path.dirname(importlib.__file__))
    theirs = [it for it in frames if not it.filename.startswith(others)]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
