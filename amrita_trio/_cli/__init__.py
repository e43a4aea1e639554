"""The ``amrita-trio`` command. A subcommand is a module with ``configure`` and ``run``.

Those modules import an extra only when they run, so that ``--help`` works on a plain install.
"""

from __future__ import annotations

import argparse
import os
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from . import cancel, diagram, port, prune, retry, runs, send, show, start, worker
from .console import Console
from .passwords import Passwords
from .status import Exit, Problem
from .store import VARIABLE
from .terminal import printable

SUBCOMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (worker, start, runs, show, send, cancel, retry, prune, diagram, port)
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, arguments: Sequence[str], **options: Any) -> None:
        super().__init__(**options)
        self._arguments = arguments

    def error(self, message: str) -> NoReturn:
        """It quotes arguments. A glob may have supplied them, and any may be a misplaced store."""
        super().error(printable(Passwords(self._arguments).hide(message, message=True)))


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(arguments, prog="amrita-trio", description="Tools for amrita_trio workflows.")
    choices = parser.add_subparsers(dest="subcommand", required=True)
    add = partial(choices.add_parser, arguments=arguments)
    for name, module in SUBCOMMANDS.items():
        module.configure(add(name, help=module.__doc__, description=module.__doc__))
    if arguments and arguments[0] in SUBCOMMANDS and "--" not in arguments:
        # The usual way would refuse a payload that comes after a flag.
        chosen = argparse.Namespace(subcommand=arguments[0])
        return choices.choices[arguments[0]].parse_intermixed_args(arguments[1:], chosen)
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(sys.argv[1:] if arguments is None else arguments)
    passwords = Passwords([getattr(options, "store", None) or "", os.environ.get(VARIABLE, "")])
    options.console = Console(passwords, getattr(options, "json", False))
    try:
        status = _run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # As under `| head`. Python would complain of it again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _run(options: argparse.Namespace) -> int:
    try:
        return int(SUBCOMMANDS[options.subcommand].run(options))
    except Problem as problem:
        options.console.aside(f"amrita-trio {options.subcommand}: {problem}")
        return int(problem.status)
    except BrokenPipeError:
        raise
    except (Exception, BaseExceptionGroup):  # Python's own report would not hide a password.
        for line in traceback.format_exc().rstrip("\n").split("\n"):
            options.console.aside(line)
        return int(Exit.CRASHED)
