"""The ``amrita-trio`` command. A subcommand is a module with ``configure`` and ``run``."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from . import port
from .terminal import printable

SUBCOMMANDS = {"port": port}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))  # It quotes arguments, which a glob may have supplied.


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="amrita-trio", description="Tools for amrita_trio workflows.")
    choices = parser.add_subparsers(dest="subcommand", required=True)
    for name, module in SUBCOMMANDS.items():
        module.configure(choices.add_parser(name, help=module.__doc__, description=module.__doc__))
    options = parser.parse_args(arguments)
    try:
        status: int = SUBCOMMANDS[options.subcommand].run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # As under `| head`. Python would complain of it again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status
