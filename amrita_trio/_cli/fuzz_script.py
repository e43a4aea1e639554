"""The script that ``fuzz`` prints for a failing program, and trying that in a new process."""

from __future__ import annotations

import keyword
import subprocess
import sys
from pathlib import Path

import attrs

from ..testing import Program
from .loading import _import

_SECONDS_TO_START = 20.0  # What a new process gets for its imports, beyond the run's own time.


@attrs.frozen
class ScriptWriter:
    """Writes scripts that check a program with these MODULE:NAME targets, which are loaded."""

    middleware: str | None
    observers: list[str]
    options: str | None
    timeout: float | None

    def write(self, program: Program) -> list[str]:
        imports: list[str] = []
        arguments = [repr(program)]
        if self.middleware is not None:
            arguments.append(f"middleware={_expression(self.middleware, imports)}")
        if self.observers:
            observers = [_expression(observer, imports) for observer in self.observers]
            arguments.append(f"observers=[{', '.join(observers)}]")
        if self.options is not None:
            arguments.append(f"options={_expression(self.options, imports)}")
        if self.timeout is not None:
            arguments.append(f"timeout={self.timeout!r}")
        return [
            *dict.fromkeys(imports),
            "from amrita_trio.testing import Program",
            "from amrita_trio.testing.fuzz import check_program",
            "",
            "check_program(",
            *(f"    {argument}," for argument in arguments),
            ")",
        ]


def _expression(target: str, imports: list[str]) -> str:
    """How the script refers to a target. The lines that this needs are added to ``imports``."""
    where, _, name = target.rpartition(":")
    module = _import(where)
    parts = module.__name__.split(".")
    if where.endswith(".py"):
        file = Path(where).absolute()
        depth = len(parts) if file.stem == "__init__" else len(parts) - 1
        folder = (file.parent.resolve() / file.name).parents[depth]
        if folder != Path.cwd():
            imports += ["import sys", f"sys.path.insert(0, {str(folder)!r})"]
    if all(part.isidentifier() and not keyword.iskeyword(part) for part in parts):
        imports.append(f"import {module.__name__}")
        return f"{module.__name__}.{name}"
    imports.append("import importlib")
    return f"importlib.import_module({module.__name__!r}).{name}"


def script_fails_with(headline: str, script: list[str], timeout: float) -> bool:
    """Whether the script fails in that way when it is run by itself, in the current folder."""
    try:
        done = subprocess.run(
            [sys.executable, "-B", "-X", "utf8", "-"],  # With -B it leaves no __pycache__.
            input="\n".join(script).encode(),
            capture_output=True,
            timeout=timeout + _SECONDS_TO_START,
        )
    except subprocess.TimeoutExpired as expired:  # It may have failed, and then not have exited.
        errors = expired.stderr or b""
    else:
        errors = done.stderr
    return f"AssertionError: {headline}".encode() in errors.splitlines()
