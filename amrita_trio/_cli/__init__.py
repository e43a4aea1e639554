"""The ``amrita-trio`` command.

Each subcommand is a module. Its docstring is its help, ``configure(parser)`` adds its arguments,
and ``run(options)`` does its work and returns the exit status. ``options`` has the parsed arguments
and also ``console``, through which the subcommand prints.

Those modules import an extra only when they run, so that ``--help`` works on a plain install.
"""

from __future__ import annotations

import argparse
import os
import sys
import traceback
from collections.abc import Sequence
from typing import Any, NoReturn

from . import (
    cancel,
    conformance,
    debug,
    delete,
    diagram,
    edit,
    fork,
    fuzz,
    pause,
    port,
    prune,
    retry,
    runs,
    send,
    show,
    start,
    stats,
    tail,
    worker,
    workers,
)
from .console import Console
from .passwords import Passwords
from .status import ExitStatus, Problem
from .store import STORE_VARIABLE
from .terminal import printable

SUBCOMMANDS = {
    "worker": worker,
    "start": start,
    "runs": runs,
    "show": show,
    "tail": tail,
    "send": send,
    "pause": pause,
    "cancel": cancel,
    "retry": retry,
    "edit": edit,
    "fork": fork,
    "delete": delete,
    "prune": prune,
    "stats": stats,
    "workers": workers,
    "diagram": diagram,
    "debug": debug,
    "port": port,
    "conformance": conformance,
    "fuzz": fuzz,
}


class _SafeArgumentParser(argparse.ArgumentParser):
    """A parser whose errors show no password and no control character.

    argparse quotes the arguments that it rejects. A glob may have supplied them, and any of them
    may be a store's URL in the wrong place.
    """

    def __init__(self, arguments: Sequence[str], **options: Any) -> None:
        super().__init__(**options)
        self._arguments = arguments

    def error(self, message: str) -> NoReturn:
        without_passwords = Passwords(self._arguments).hide(message, message=True)
        super().error(printable(without_passwords))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    options = _parse(arguments)
    # Not every subcommand has --store and --json.
    store_flag = getattr(options, "store", None) or ""
    passwords = Passwords([store_flag, os.environ.get(STORE_VARIABLE, "")])
    options.console = Console(passwords, as_json=getattr(options, "json", False))
    try:
        status = _run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return int(ExitStatus.INTERRUPTED)
    except BrokenPipeError:
        # The reader has gone, as under `| head`. Python flushes once more as it exits, and would
        # complain then, so the rest of the output is sent nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(ExitStatus.BROKEN_PIPE)
    return status


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _SafeArgumentParser(
        arguments, prog="amrita-trio", description="Tools for amrita_trio workflows."
    )
    subparsers = parser.add_subparsers(dest="subcommand", required=True)
    parser_of = {}
    for name, module in SUBCOMMANDS.items():
        parser_of[name] = subparsers.add_parser(
            name, help=module.__doc__, description=module.__doc__, arguments=arguments
        )
        module.configure(parser_of[name])

    # parse_args() would refuse an optional positional argument, such as a payload, that comes after
    # a flag. parse_intermixed_args() takes that, but it supports no subparsers and loses a "--".
    if arguments and arguments[0] in SUBCOMMANDS and "--" not in arguments:
        name, *rest = arguments
        return parser_of[name].parse_intermixed_args(rest, argparse.Namespace(subcommand=name))
    return parser.parse_args(arguments)


def _run(options: argparse.Namespace) -> int:
    """Run the chosen subcommand, and turn its errors into messages and an exit status."""
    console: Console = options.console
    try:
        return int(SUBCOMMANDS[options.subcommand].run(options))
    except Problem as problem:
        console.aside(f"amrita-trio {options.subcommand}: {problem}")
        return int(problem.status)
    except BrokenPipeError:
        raise
    except (Exception, BaseExceptionGroup):  # Python's own report would not hide a password.
        for line in traceback.format_exc().rstrip("\n").split("\n"):
            console.aside(line)
        return int(ExitStatus.CRASHED)
